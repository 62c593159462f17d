"""Collapse and shakedown of space frames: closed forms, the plane solver, and linear programmes of the theorems."""

import dataclasses

import jax
import numpy as np
import pytest
from space_limit_analysis import building, limit_factor

import jaxbeam as jb
from jaxbeam.report.balance import balance

STRENGTHS = {"Mp": 100.0, "Mpy": 40.0, "Tp": 30.0, "Np": 1000.0}
SECTION = jb.Section(2e8, 0.01, 1e-4, G=8e7, Iy=4e-5, J=2e-5, **STRENGTHS)
C = 2**0.5 - 1


def cantilever(section=SECTION, **tip):
    loads = [jb.NodalLoad("B", **dict.fromkeys(("fx", "fy", "fz", "mx"), 0.0) | tip)]
    return jb.Model({"A": (0, 0, 0), "B": (2, 0, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, loads)


def portal(dimension, section=SECTION, side=10.0):
    nodes = {name: (*at, 0)[:dimension] for name, at in zip("ABCD", [(0, 0), (0, 4), (8, 4.5), (8, 0)], strict=True)}
    members = {pair: jb.Member(*pair, section) for pair in ("AB", "BC", "DC")}
    loads = [jb.LineLoad("BC", qy=-3.0, constant=True), jb.LineLoad("BC", qy=-5.0, case="snow")]
    return jb.Model(nodes, members, {"A": "fixed", "D": "pinned"}, [*loads, jb.NodalLoad("B", fx=side, case="wind")])


@pytest.mark.parametrize(
    ("tip", "interaction", "utilisation"),
    [
        ({"fy": 10.0}, None, 0.2),
        ({"fy": 10.0, "fz": -2.0, "fx": 500.0}, None, 0.3),
        ({"fy": 10.0, "mx": 3.0}, None, 0.2 + C * 0.1),
        ({"fz": 1.0, "mx": -9.0}, None, C * 0.05 + 0.3),
        ({"fy": 10.0, "fz": 2.0, "fx": -200.0}, "linear", 0.5),
        ({"fy": 10.0, "fx": 200.0}, "i_beam", 0.2 / 1.18 + 0.2),
        ({"fy": 37.5, "fx": 500.0}, "rectangle", 1.0),
    ],
)
def test_the_yield_surface(tip, interaction, utilisation):
    assert jb.collapse(cantilever(**tip), interaction=interaction).factor == pytest.approx(1 / utilisation, rel=1e-10)


def test_a_plane_frame_has_the_same_history_in_space():
    plane, space = jb.collapse(portal(2)), jb.collapse(portal(3))
    assert space.factor == pytest.approx(float(plane.factor), rel=1e-7)
    assert [(event.kind, event.x) for event in space.events] == [
        (event.kind, pytest.approx(event.x, abs=0.03)) for event in plane.events
    ]
    np.testing.assert_allclose(space.events.factor, plane.events.factor, rtol=3e-5)
    assert abs(np.asarray(space.state.node_displacements)[2:5]).max() < 1e-12
    assert space.utilisation == pytest.approx(1, abs=2e-7)
    assert space.work.factor == pytest.approx(float(plane.factor), rel=1e-7)
    ours, theirs = (result.state.along("BC", np.array([1.0, 6.5])) for result in (space, plane))
    for key in ("ux", "uy", "rz", "M", "N"):
        np.testing.assert_allclose(getattr(ours, key), getattr(theirs, key), rtol=2e-3)
    np.testing.assert_allclose(*(np.sort(abs(result.mechanism.rotation)) for result in (space, plane)), rtol=1e-3)
    assert jb.shakedown(portal(3)).factor == pytest.approx(float(jb.shakedown(portal(2)).factor), rel=1e-7)


def test_a_clamped_channel_yields_about_its_weak_axis():
    section = jb.Section.channel(0.2, 0.08, 0.006, 0.01, 2e8, G=8e7, fy=275e3)
    loads, clamped = [jb.LineLoad("AB", qz=-1.0)], {"A": "fixed", "B": "fixed"}
    result = jb.collapse(dataclasses.replace(cantilever(section), supports=clamped, loads=loads))
    unit = section.Mpy / 2**2
    np.testing.assert_allclose(result.events.factor, np.array([12, 12, 16]) * unit, rtol=1e-9)
    deflection = unit * 2**4 / (2e8 * section.Iy) * (12 + 5 * 4) / 384
    assert result.state.along("AB", 1.0).uz == pytest.approx(-deflection, rel=1e-8)
    assert sorted(abs(result.mechanism.rotation_y)) == pytest.approx([0.5, 0.5, 1.0])
    assert result.mode.along("AB", 0.5).uz == pytest.approx(-0.25)
    hinge = result.events[-1].hinges[0]
    assert abs(hinge.rotation_y) == pytest.approx(4 * unit * 2**3 / (24 * 2e8 * section.Iy), rel=1e-8)
    assert hinge.rotation_y * hinge.My > 0


def test_a_right_angled_bent_twists():
    """The torque of each leg is a moment of the other, so that PL = 2 (M + T) at the supports."""
    section = dataclasses.replace(SECTION, Tp=100.0)
    nodes = {"A": (0, 0, 0), "B": (3, 0, 0), "C": (3, 3, 0)}
    members = {"AB": jb.Member("A", "B", section), "BC": jb.Member("B", "C", section)}
    bent = jb.Model(nodes, members, {"A": "fixed", "C": "fixed"}, [jb.NodalLoad("B", fz=-1.0)], up="z")
    # Heyman's 2√2 Mp/L for a circle, on which the octagon has a corner.
    assert jb.collapse(bent).factor == pytest.approx(2 * 2**0.5 * 100 / 3, rel=1e-10)
    section = dataclasses.replace(section, J=0.0, Tp=None)
    untwisted = dataclasses.replace(bent, members={pair: jb.Member(*pair, section) for pair in members})
    assert jb.collapse(untwisted).factor == pytest.approx(2 * 100 / 3, rel=1e-10)


def test_a_truss_yields_bar_by_bar():
    rod, feet = jb.Section(2e8, 1e-3, Np=100.0), {"A": (3, 0, 4), "B": (-3, 0, 4), "C": (0, 3, 4), "D": (0, -3, 4)}
    feet["E"] = (0, 0, 4)
    members = {name: jb.Member(name, "O", rod, kind="bar") for name in feet}
    truss = jb.Model(feet | {"O": (0, 0, 0)}, members, dict.fromkeys(feet, "pinned"), [jb.NodalLoad("O", fz=-1.0)])
    result = jb.collapse(truss)
    assert (result.events[0].member, result.events[0].N) == ("E", pytest.approx(100))
    assert result.events[0].factor == pytest.approx(100 * (1 + 4 * 0.8**3))
    assert result.factor == pytest.approx(100 * (1 + 4 * 0.8))
    assert result.state.displacement("O").uz == pytest.approx(-100 * 5 / 2e5 / 0.8)


@pytest.mark.parametrize(
    ("shape", "interaction", "seeds"),
    [
        ({"lines": False, "braced": True}, "linear", 2),
        pytest.param({}, None, 10, marks=pytest.mark.slow),
        pytest.param({"skew": 0}, "rectangle", 3, marks=pytest.mark.slow),
        pytest.param({"storeys": 2, "braced": True}, "i_beam", 3, marks=pytest.mark.slow),
    ],
)
def test_random_buildings_against_linear_programmes(shape, interaction, seeds):
    for seed, ranges in zip(
        range(seeds), [{"wind": (0, 1), "live": (0.5, 1)}, {"wind": (-1, 1), "live": (0, 1)}] * 5, strict=False
    ):
        model = building(seed, **shape)
        result = jb.collapse(model, interaction=interaction)
        assert result.factor == pytest.approx(limit_factor(model, interaction), rel=2e-6)
        assert balance(result.state, "linear", float(result.factor)).residual < 1e-9
        found = jb.shakedown(model, ranges=ranges, interaction=interaction).factor
        assert found == pytest.approx(limit_factor(model, interaction, ranges), rel=2e-6)


def test_the_state_is_continuous_and_the_mechanism_rigid():
    channel = jb.Section.channel(0.3, 0.1, 0.01, 0.016, 2e8, G=8e7, fy=9e5, Tp=40.0)
    model = building(3, lines=False)
    members = {name: dataclasses.replace(member, section=channel) for name, member in model.members.items()}
    result = jb.collapse(dataclasses.replace(model, members=members))
    at_ends = {(hinge.member, hinge.at > 1) for hinge in result.events if not 1e-9 < hinge.at < 3.2}
    whole = [(name, last) for name in members for last in (False, True) if (name, last) not in at_ends]
    for shape in (result.state, result.mode):
        for name, last in whole:
            inside, node = getattr(shape.members[name], end := "end" if last else "start"), getattr(members[name], end)
            expected = shape.displacement(node)[:6]
            np.testing.assert_allclose(
                [getattr(inside, key) for key in shape.displacement(node)._fields[:6]], expected, atol=1e-7
            )
    assert abs(np.asarray(result.mode.extremes)[:, :7]).max() < 1e-6


def test_alternating_plasticity():
    result = jb.shakedown(
        dataclasses.replace(cantilever(), loads=[jb.NodalLoad("B", fy=10.0, fz=2.0, case="wind")]),
        ranges={"wind": (-1, 1)},
        shape_factor=1.5,
    )
    assert (result.kind, result.sections[0].at) == ("alternating", 0)
    assert result.factor == pytest.approx(1 / (1.5 * 0.3))


@pytest.mark.parametrize("analysis", [jb.collapse, jb.shakedown])
def test_the_gradient_of_the_factor(analysis):
    def factor(x):
        section = dataclasses.replace(SECTION, Mp=100 * x[0], Tp=30 * x[1], Iy=4e-5 * x[2])
        nodes = {"A": (0, 0, 0), "B": (3 * x[3], 0, 0.2), "C": (3, 4, 0)}
        members = {pair: jb.Member(*pair, section) for pair in ("AB", "BC")}
        loads = [jb.PointLoad("BC", 1.5 * x[4], fz=-9.0, case="a"), jb.NodalLoad("B", fz=-4 * x[5], fx=5.0, case="b")]
        return analysis(jb.Model(nodes, members, {"A": "fixed", "C": "fixed"}, loads, up="z")).factor

    differences = [(factor(1 + step) - factor(1 - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(jax.grad(factor)(np.ones(6)), differences, atol=1e-6)


@pytest.mark.slow
def test_transforms():
    def numbers(side, steps=None):
        result = jb.collapse(portal(3, side=side), max_steps=steps)
        return result.factor, result.events[0].factor, result.state.displacement("B").ux, result.status

    sides = np.array([2.0, 10.0, 40.0])
    expected = np.transpose([numbers(side) for side in sides.tolist()])
    np.testing.assert_allclose(jax.jit(jax.vmap(numbers))(sides), expected, rtol=1e-6)
    assert jax.jit(lambda side: numbers(side, 2)[3])(10.0) == jb.Status.BUFFER_FULL
    slope, *others = jax.jacfwd(lambda side: numbers(side)[:3])(10.0)
    assert slope == pytest.approx(
        float(jax.grad(lambda side: jb.collapse(portal(2, side=side)).factor)(10.0)), rel=1e-3
    )
    assert np.isnan(others).all()
    assert np.isnan(jax.jacfwd(jax.jacfwd(lambda side: numbers(side)[0]))(10.0))


def test_errors_name_their_causes():
    for change, message in [
        ({"Mpy": None}, "plastic moment about y"),
        ({"Tp": None}, "plastic torque, unless J = 0"),
        ({"Tp": -1.0}, "Tp"),
        ({"I": jb.Taper(1e-4, 2e-4)}, "cannot honour a taper in a space model"),
    ]:
        with pytest.raises(jb.ModelError, match=message):
            jb.collapse(cantilever(dataclasses.replace(SECTION, **change), fy=1.0))
    with pytest.raises(jb.ModelError, match="second_order is for plane models"):
        jb.collapse(cantilever(fy=1.0), second_order=True)
    with pytest.raises(jb.ModelError, match="in space only"):
        jb.shakedown(portal(2), interaction="linear")
    with pytest.raises(jb.AnalysisError, match="never collapse"):
        jb.collapse(cantilever(fx=1.0))
    with pytest.raises(jb.AnalysisError, match=r"constant loads alone, at 0\.5 "):
        jb.collapse(dataclasses.replace(cantilever(), loads=[jb.NodalLoad("B", fy=100.0, constant=True)]))


def test_shapes_give_their_strengths():
    def moduli(section):
        return section.Mpy, 3**0.5 * section.Tp

    assert moduli(jb.Section.rectangle(2, 5, 1, fy=1)) == pytest.approx((5, 4 * (15 - 2) / 6))
    assert moduli(jb.Section.circle(2, 1, fy=1)) == pytest.approx((4 / 3, 2 * np.pi / 3))
    assert moduli(jb.Section.box(10, 6, 0.2, 0.3, 1, fy=1)) == pytest.approx((16.304, 2 * 9.7 * 5.8 * 0.2))
    assert moduli(jb.Section.i_beam(10, 6, 0.2, 0.3, 1, fy=1)) == pytest.approx((5.4, 0.74))
    assert jb.Section.catalogue("RHS 200x100x5", 1, length="cm", fy=1).Mpy == pytest.approx(114, rel=5e-3)  # EN 10210-2
