"""Models that several tests use. Each keeps one layout whatever its numbers, so it compiles once."""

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
