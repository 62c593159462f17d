"""Models that several tests use. Each keeps one layout whatever its numbers, so it compiles once."""

import dataclasses
import itertools

import jax
import numpy as np

import jaxbeam as jb


def cantilever(fx=0.0, fy=0.0, mz=0.0, qx=0.0, qy=0.0, EA=1e8, EI=1.0, tip=(1.0, 0.0), root=(0.0, 0.0)):
    return jb.Model(
        nodes={"A": root, "B": tip},
        members={"AB": jb.Member("A", "B", jb.Section(E=1.0, A=EA, I=EI))},
        supports={"A": "fixed"},
        loads=[jb.NodalLoad("B", fx=fx, fy=fy, mz=mz), jb.LineLoad("AB", qx=qx, qy=qy)],
    )


def truss_toggle(load, rise, spring=0.0, EA=1.0, EI=1e3):
    """Two pin-ended bars over a span of 2, with a vertical spring under their apex."""
    section, pins = jb.Section(E=1.0, A=EA, I=EI), ("start", "end")
    return jb.Model(
        nodes={"A": (-1.0, 0.0), "B": (0.0, rise), "C": (1.0, 0.0)},
        members={"AB": jb.Member("A", "B", section, release=pins), "CB": jb.Member("C", "B", section, release=pins)},
        supports={"A": "pinned", "B": jb.Support(springs={"uy": spring}), "C": "pinned"},
        loads=[jb.NodalLoad("B", fy=-load)],
    )


def everything(numbers, length=1.0, force=1.0):
    """A closed loop with a branch, and every kind of member, support and load. `numbers` are 90, from −1 to 1.

    `length` and `force` are the units.
    """
    numbers = iter(numbers)

    def near(middle, spread):
        return middle + spread * next(numbers)

    def point(x, y):
        return length * near(x, 0.15), length * near(y, 0.15)

    def section():
        return jb.Section(E=near(1, 0.3) * force / length**2, A=near(300, 200) * length**2, I=near(1, 0.3) * length**4)

    def forces():
        return {"fx": near(0, 1) * force, "fy": near(0, 1) * force, "mz": near(0, 0.5) * force * length}

    def line():
        return near(0, 1) * force / length, near(0, 1) * force / length

    def follows():
        return {"follower": near(0.5, 0.5), "offset": (near(0, 0.2) * length, 0.0)}

    return jb.Model(
        nodes={"A": point(0, 0), "B": point(0, 1.5), "C": point(1.5, 1.5), "D": point(1.5, 0), "E": point(3, 1.5)},
        members={
            "AB": jb.Member("A", "B", section()),
            "CB": jb.Member("C", "B", section(), arc=near(0.5, 1.5)),
            "CD": jb.Member("C", "D", section(), release="end"),
            "DA": jb.Member("D", "A", section(), arc=near(0, 0.5), foundation=near(3, 2) * force / length**2),
            "EC": jb.Member("E", "C", section()),
        },
        supports={
            "A": jb.Support(
                "pinned", springs={"rz": near(3, 2) * force * length}, settle={"uy": near(0, 0.1) * length}
            ),
            "D": jb.Support(
                "roller",
                angle=near(0, 0.5),
                springs={"ux": near(3, 2) * force / length},
                settle={"ux": near(0, 0.2) * length, "uy": near(0, 0.1) * length},
            ),
        },
        loads=[
            jb.NodalLoad("B", **forces(), follower=near(0.5, 0.5)),
            jb.NodalLoad("D", **forces(), constant=True),
            jb.PointLoad("CB", near(0.6, 0.5) * length, **forces(), local=True, **follows()),
            jb.PointLoad("CB", near(0.6, 0.5) * length, **forces(), constant=True),
            jb.PointLoad("EC", near(0.6, 0.5) * length, **forces()),
            jb.LineLoad("AB", qx=line(), qy=line(), mz=near(0, 0.5) * force, local=True, end=near(0.8, 0.3) * length),
            jb.LineLoad("CB", qy=line(), start=near(0.3, 0.2) * length, end=near(0.9, 0.2) * length, **follows()),
            jb.LineLoad("CB", qx=line(), qy=line(), local=True),
            jb.LineLoad("CD", qy=line(), start=near(0.3, 0.2) * length, constant=True),
            jb.LineLoad("EC", qy=line(), local=True, follower=near(0.8, 0.2)),
        ],
    )


def draw(seed):
    return np.random.default_rng(seed).uniform(-1, 1, 90)


def engineered(x=1.0, loads=0.4, follower=None):
    """A frame with tapers, shear, semi-rigid joints, a two-parameter foundation, heat, gravity and projected loads.

    `x` changes a number of each.
    """
    material = {"density": 0.002, "expansion": 1e-3 * x, "G": 0.4}
    haunch = jb.Section(
        1, jb.Taper(400, 200 * x), jb.Taper(3 * x, 1.2, 0.7), depth=jb.Taper(0.3, 0.1), As=jb.Taper(150, 60), **material
    )
    arch, sill = (
        jb.Section(1, jb.Taper(200, 300), 1.3, As=90 * x, depth=0.2, **material),
        jb.Section(1, 300, 1, depth=0.2, **material),
    )
    return jb.Model(
        nodes={"A": (0, 0), "B": (0.2, 1.5), "C": (1.7, 1.6), "D": (1.8, 0)},
        members={
            "AB": jb.Member("A", "B", haunch, springs={"start": 9 * x}),
            "CB": jb.Member("C", "B", arch, arc=1.2, springs={"end": 4.0}),
            "DC": jb.Member("D", "C", haunch),
            "AD": jb.Member("A", "D", sill, foundation=5.0, foundation_shear=2 * x, springs={"start": 3.0, "end": 6.0}),
        },
        supports={"A": jb.Support("fixed", settle={"rz": 0.02 * loads}), "D": jb.Support(springs={"uy": 30})},
        loads=[
            jb.Gravity(gx=0.2 * loads, gy=-x * loads, constant=True),
            jb.LineLoad("CB", qy=(-loads, -2 * loads * x), mz=0.1 * loads, projected=True),
            jb.LineLoad("AB", qx=loads, qy=-loads, projected=True),
            jb.NodalLoad("B", fx=0.5 * loads, fy=-loads, follower=follower),
            jb.Temperature(
                "AB", uniform=(5 * loads, 20 * loads), difference=(10 * loads, -5 * loads), start=0.3, end=1.1
            ),
            jb.Temperature("CB", uniform=20 * loads, difference=8 * loads),
            jb.Temperature("AD", uniform=-4 * loads, difference=(0, 9 * loads)),
        ],
        masses={"C": 0.3},
    )


def portal(dimension, load=1.0, *, flat=False, Cw=0.004, inside=True):
    """Straight, uniform members with every feature that they can have. In space it is skew, unless it is `flat`."""
    out = float(dimension == 3 and not flat)

    def in_space(**fields):
        return fields if dimension == 3 else {}

    def section(I, warping=1.0, **more):
        open_shape = {"shear_centre": (0.03 * out, -0.05 * out), "wagner": (0.1, -0.05), "Cw": Cw and Cw * warping}
        more |= in_space(J=0.9 + 400 * flat, Iy=0.7 * I + 400 * flat, **open_shape)
        return jb.Section(1.0, 300.0, I, G=0.4, density=0.003, expansion=1e-3, depth=0.2, **more)

    points = [(0, 0, 0), (0.1, 1, 0.1), (1.5, 1.2, 0.4), (1.7, 0, 0.1), (0.15, 1.5, 0.15)]
    nodes = {name: (x, y, z * out)[:dimension] for name, (x, y, z) in zip("ABCDE", points, strict=True)}
    members = {
        "AB": jb.Member("A", "B", section(1.0)),
        "BC": jb.Member("B", "C", section(1.5, As=80.0), springs={"end": 6.0}),
        "DC": jb.Member("D", "C", section(0.8, 0.0)),
        "EB": jb.Member("E", "B", section(1.2, 0.01)),
        "EC": jb.Member("E", "C", section(0.3), release="end"),
    }
    foot = jb.Support(["ux", "uy", *in_space(uz=0, rx=0)], springs={"rz": 2.0}, settle={"uy": -0.002 * load}, angle=0.2)
    loads = [
        jb.NodalLoad("B", fx=0.1 * load, fy=-load, mz=0.05 * load, **in_space(fz=0.05 * out * load)),
        jb.LineLoad("BC", qy=(-load, -0.4 * load), mz=0.1 * load, offset=(0.1, 0.04 * out)),
        jb.LineLoad("DC", qx=-0.5 * load, qy=0.2 * load, local=True, **in_space(mx=0.03 * out * load)),
        jb.Temperature("AB", uniform=2 * load, difference=(3 * load, load)),
    ]
    within = [
        jb.PointLoad("BC", 0.5, fy=-0.7 * load, mz=0.1 * load, offset=(-0.1, 0.0), **in_space(mx=0.02 * out * load)),
        jb.LineLoad("BC", qy=(0.0, -load), start=0.5, end=1.1),
        jb.PointLoad("AB", 0.0, fx=0.2 * load),
    ]
    return jb.Model(nodes, members, {"A": "fixed", "D": foot}, loads + within * inside, masses={"E": 0.4})


def by_the_general_method(model):
    """A change of the method alone: to shooting in a plane, and in space to the thin-walled element but in `linear`."""
    if model.dimension == 3:
        return dataclasses.replace(model, loads=[*model.loads, jb.NodalLoad(next(iter(model.supports)), follower=1.0)])
    name, member = next(iter(model.members.items()))
    return dataclasses.replace(model, members=model.members | {name: dataclasses.replace(member, foundation=0.0)})


def with_tapers_and_foundations(model):
    """For a `portal`."""

    def changed(name, section, **fields):
        member = model.members[name]
        return {name: dataclasses.replace(member, section=dataclasses.replace(member.section, **section), **fields)}

    haunch = {"A": jb.Taper(400, 200), "I": jb.Taper(3, 1.2, 0.7), "Iy": jb.Taper(1, 0.5), "As": jb.Taper(150, 60)}
    members = changed("BC", haunch | {"J": jb.Taper(1.5, 0.6)}) | changed("DC", {}, foundation=300.0)
    members |= changed("AB", {"depth": jb.Taper(0.3, 0.1), "I": jb.Taper(2, 1)}, foundation=30.0, foundation_shear=2.0)
    weight = jb.Gravity(gy=0.3 * model.loads[0].fy)
    return dataclasses.replace(model, members=model.members | members, loads=[*model.loads, weight])


def building(bays, storeys, deep=None, I=1.0, **fields):
    """A regular frame of square sections, under its floors' loads and a wind. In space it is so many bays `deep`."""
    counts = (bays, storeys) if deep is None else (bays, storeys, deep)
    places = list(itertools.product(*(range(count + 1) for count in counts)))
    section = jb.Section(1.0, 2e3, I, density=1e-3, G=0.4, Iy=I, J=1.7, **fields)
    pairs = [(a, tuple(np.add(a, step).tolist())) for a in places for step in np.eye(len(counts), dtype=int)]
    members = {f"{a}-{b}": jb.Member(str(a), str(b), section) for a, b in pairs if b in places and b[1]}
    loads = [jb.LineLoad(f"{a}-{b}", qy=-0.2) for a, b in pairs if b in places and a[1] == b[1] > 0]
    loads.append(jb.NodalLoad(str(places[-1]), fx=0.05))
    return jb.Model({str(a): a for a in places}, members, {str(a): "fixed" for a in places if not a[1]}, loads)


def assert_derivative(function, at=1.0, rel=1e-6, step=1e-4):
    """Reverse mode against central differences of the fourth order."""
    values = np.array([function(at + step * k) for k in (-2, -1, 1, 2)], float)
    expected = values @ [1, -8, 8, -1] / (12 * step)
    assert expected != 0
    np.testing.assert_allclose(jax.grad(function)(at), expected, rtol=rel)


def office(bays=(3, 2), storeys=3, up="y"):
    """A steel building in kN and m, of 87 beams and columns and 6 braces."""
    steel = {"E": 2.1e8, "G": 8.1e7, "density": 7.85}
    column, beam = (
        jb.Section.i_beam(*sizes, **steel) for sizes in ((0.24, 0.24, 0.01, 0.017), (0.35, 0.17, 0.008, 0.013))
    )
    grid = list(np.ndindex(bays[0] + 1, bays[1] + 1, storeys + 1))
    name = "N{}_{}_{}".format
    nodes = {name(i, j, k): (6 * i, 3.5 * k, 5 * j) if up != "z" else (6 * i, 5 * j, 3.5 * k) for i, j, k in grid}
    down, across = ("z", "y") if up == "z" else ("y", "z")
    members, loads = {}, [jb.Gravity(**{f"g{down}": -9.81}, case="dead")]
    for i, j, k in (place for place in grid if place[2]):
        here = name(i, j, k)
        members[f"C{here[1:]}"] = jb.Member(name(i, j, k - 1), here, column)
        if i:
            members[girder := f"G{here[1:]}"] = jb.Member(name(i - 1, j, k), here, beam)
            loads += [jb.LineLoad(girder, **{f"q{down}": -q}, case=case) for case, q in (("dead", 6), ("live", 4))]
        if j:
            members[f"B{here[1:]}"] = jb.Member(name(i, j - 1, k), here, beam)
        else:
            loads.append(jb.NodalLoad(here, **{f"f{across}": 8}, case="wind"))
        if j == 1 and i in (0, bays[0]):
            members[f"D{here[1:]}"] = jb.Member(
                name(i, 0, k - 1), here, jb.Section.tube(0.1, 0.005, **steel), kind="bar"
            )
    supports = {name(i, j, k): "fixed" for i, j, k in grid if not k}
    combinations = {"floors": {"dead": 1.35, "live": 1.5}, "storm": {"dead": 1.0, "wind": 1.5}}
    return jb.Model(nodes, members, supports, loads, title="Office", combinations=combinations, up=up)


def haunched_portal():
    steel = {"E": 2.1e8, "density": 7.85, "expansion": 1.2e-5, "fy": 3.55e5}
    post, rafter, haunch = (
        jb.Section.i_beam(depth, 0.2, 0.009, 0.014, **steel) for depth in (0.45, 0.35, jb.Taper(0.7, 0.35))
    )
    nodes = {"A": (0, 0), "B": (0, 6), "H": (2, 6.3), "C": (10, 7.5), "J": (18, 6.3), "D": (20, 6), "E": (20, 0)}
    sections = {"AB": post, "BH": haunch, "HC": rafter, "JC": rafter, "DJ": haunch, "ED": post}
    loads = [
        jb.Gravity(gy=-9.81, case="dead"),
        jb.LineLoad("AB", qx=3, case="wind"),
        jb.Temperature("HC", uniform=30, case="heat"),
    ]
    for name in ("BH", "HC", "JC", "DJ"):
        loads += [jb.LineLoad(name, qy=-2.5, case="dead"), jb.LineLoad(name, qy=-6, projected=True, case="snow")]
    combinations = {
        "winter": {"dead": 1.35, "snow": 1.5},
        "storm": {"dead": 1.0, "wind": 1.5},
        "service": {"dead": 1.0, "snow": 1.0, "heat": 1.0},
    }
    members = {name: jb.Member(*name, section) for name, section in sections.items()}
    return jb.Model(nodes, members, {"A": "pinned", "E": "pinned"}, loads, title="Portal", combinations=combinations)
