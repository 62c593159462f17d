"""Bars, ties and struts; and contact in space."""

import dataclasses

import numpy as np
import pytest
from frames import assert_derivative
from scipy.optimize import brentq, minimize

import jaxbeam as jb

ROD = jb.Section(100.0, 2.0, density=0.5, expansion=1e-3)
BEAM = jb.Section(100.0, 50.0, 1.0, G=40.0, Iy=2.0, J=1.5)


def toggle(load=0.0, rise=0.75, kind="bar"):
    nodes = {"A": (-1, 0), "B": (0, rise), "C": (1, 0)}
    members = {name: jb.Member(*name, ROD, kind=kind) for name in ("AB", "CB")}
    return jb.Model(nodes, members, {"A": "pinned", "C": "pinned"}, [jb.NodalLoad("B", fy=-load)])


def test_a_tripod_has_the_forces_of_statics_and_its_weight_goes_to_the_nodes():
    feet = np.array([(1, 0, 0), (-1, 0, 1), (-0.5, 0, -2)])
    top = np.array([0.2, 2, 0.1])
    nodes = {0: tuple(top)} | {i: tuple(foot) for i, foot in enumerate(feet, 1)}
    members = {i: jb.Member(i, 0, ROD, kind="bar") for i in (1, 2, 3)}
    loads = [jb.NodalLoad(0, fx=1, fz=-2), jb.Gravity(gy=-3)]
    state = jb.linear(jb.Model(nodes, members, dict.fromkeys((1, 2, 3), "pinned"), loads))
    lengths = np.linalg.norm(top - feet, axis=1)
    along = (top - feet) / lengths[:, None]
    forces = np.linalg.solve(along.T, [1, -1.5 * lengths.sum(), -2])
    assert [state.members[i].start.N for i in (1, 2, 3)] == pytest.approx(forces, rel=1e-12)
    assert state.displacement(0)[:3] == pytest.approx(np.linalg.solve(along, forces * lengths / 200), rel=1e-12)
    assert state.stresses.max == pytest.approx(forces / 2, rel=1e-12)
    assert sum(state.reaction(i).fy for i in (1, 2, 3)) == pytest.approx(3 * lengths.sum())
    assert not np.any(state.extremes[:, 1:7])


def test_a_truss_buckles_as_a_whole_and_never_within_a_bar():
    """With sin = 0.6 and cos = 0.8 the apex snaps at 2 EA sin³/cos², and sways at 2 EA cos²/sin."""
    assert jb.buckling(toggle(1.0), modes=2).factors == pytest.approx([400 * 0.216 / 0.64, 400 * 0.64 / 0.6], rel=1e-9)
    with pytest.raises(jb.AnalysisError, match="only 2 buckling modes"):
        jb.buckling(toggle(1.0), modes=3)


def test_a_bar_vibrates_exactly_along_itself_and_as_a_rigid_body_across():
    def residual(omega):
        wave = omega * np.sqrt(0.5 / 100)
        return 0.36 * 200 * wave / np.tan(1.25 * wave) - 0.64 * omega**2 * 1.25 / 3

    expected = brentq(residual, 1, 17)
    assert jb.vibration(toggle()).omega[0] == pytest.approx(expected, rel=1e-9)
    assert jb.stability(toggle(1.0)).factor == pytest.approx(400 * 0.216 / 0.64, rel=1e-6)


def test_a_truss_at_large_displacements():
    def load(drop):
        length = np.hypot(1, 0.75 - drop)
        return 400 * (1 - length / 1.25) * (0.75 - drop) / length

    assert jb.large_displacement(toggle(load(0.2))).displacement("B").uy == pytest.approx(-0.2, rel=1e-8)


def braced(wind, weight=3.0, storeys=2, area=2.0, pinned=True):
    """Each storey has two crossing ties. With `pinned` joints only those resist sway."""
    nodes = {f"{side}{i}": (4 * (side == "R"), 3 * i) for i in range(storeys + 1) for side in "LR"}
    tie, members = dataclasses.replace(ROD, A=area), {}
    for i in range(1, storeys + 1):
        pairs = {f"l{i}": (f"L{i - 1}", f"L{i}"), f"r{i}": (f"R{i - 1}", f"R{i}"), f"b{i}": (f"L{i}", f"R{i}")}
        members |= {name: jb.Member(*pair, BEAM, release=["both"] * pinned) for name, pair in pairs.items()}
        members |= {f"up{i}": jb.Member(f"L{i - 1}", f"R{i}", tie, kind="tie")}
        members |= {f"down{i}": jb.Member(f"R{i - 1}", f"L{i}", tie, kind="tie")}
    loads = [jb.NodalLoad(f"L{storeys}", fx=wind, fy=-weight), jb.NodalLoad(f"R{storeys}", fy=-weight)]
    return jb.Model(nodes, members, {"L0": "pinned", "R0": "pinned"}, loads)


def with_bars(model, slack):
    kept = {name: member for name, member in model.members.items() if not name.startswith(slack)}
    return dataclasses.replace(model, members={name: as_bar(member) for name, member in kept.items()})


def as_bar(member):
    return dataclasses.replace(member, kind="bar") if member.kind == "tie" else member


@pytest.mark.parametrize("wind", [0.5, -1e-4, 0.0])
def test_cross_bracing_under_gravity(wind):
    state = jb.linear(braced(wind))
    for storey in (1, 2):
        forces = [state.members[f"{way}{storey}"].start.N for way in ("up", "down")]
        assert forces == pytest.approx([max(wind, 0) * 1.25, max(-wind, 0) * 1.25], rel=1e-9, abs=1e-12)
    slack = "down2" if wind > 0 else "up2"
    assert state.members[slack].end.ux == pytest.approx(
        float(state.displacement("L2" if wind > 0 else "R2").ux), abs=1e-12
    )


@pytest.mark.parametrize("wind", [0.5, -1e-4, 0.0])
def test_cross_bracing_in_second_order_leans_on_one_tie(wind):
    state = jb.second_order(braced(wind))
    taut = [name for name, values in state.members.items() if name[0] in "ud" and values.start.N > 1e-9]
    assert len(taut) == 2
    assert not wind or taut == (["up1", "up2"] if wind > 0 else ["down1", "down2"])
    slack = tuple(name for name in state.members if name[0] in "ud" and name not in taut)
    expected = jb.second_order(with_bars(braced(wind), slack)).node_displacements
    np.testing.assert_allclose(state.node_displacements, expected, rtol=1e-7, atol=1e-12)


def test_ties_at_large_displacements():
    found, expected = (
        jb.large_displacement(m) for m in (braced(2.0, storeys=1), with_bars(braced(2.0, storeys=1), "down"))
    )
    np.testing.assert_allclose(found.node_displacements, expected.node_displacements, rtol=1e-7, atol=1e-12)
    assert abs(found.members["down1"].start.N) < 1e-9


def test_many_ties_and_struts_minimise_the_energy():
    random = np.random.default_rng(3)
    anchors, senses = random.normal(size=(24, 3)), random.choice([1, -1], 24)
    nodes = {"hub": (0, 0, 0)} | {i: tuple(point) for i, point in enumerate(anchors)}
    members = {i: jb.Member(i, "hub", ROD, kind="tie" if sense > 0 else "strut") for i, sense in enumerate(senses)}
    heats, force, lengths = random.normal(size=24), np.array([1.0, -2.0, 0.5]), np.linalg.norm(anchors, axis=1)
    loads = [jb.NodalLoad("hub", fx=1, fy=-2, fz=0.5), *(jb.Temperature(i, uniform=t) for i, t in enumerate(heats))]

    def forces(move):
        return 200 * senses * np.maximum(senses * (-anchors @ move / lengths**2 - 1e-3 * heats), 0)

    def energy(move):
        return (forces(move) ** 2 * lengths).sum() / 400 - force @ move, -forces(move) / lengths @ anchors - force

    best = minimize(energy, np.zeros(3), jac=True, tol=1e-14).x
    state = jb.linear(jb.Model(nodes, members, dict.fromkeys(range(24), "pinned"), loads))
    assert [state.members[i].end.N for i in range(24)] == pytest.approx(forces(best), abs=1e-7)


def test_ties_that_cannot_hold_are_an_error():
    with pytest.raises(jb.AnalysisError, match="slack"):
        jb.linear(toggle(1.0, kind="tie"))
    with pytest.raises(jb.ModelError, match="buckling cannot honour a tie"):
        jb.buckling(toggle(1.0, kind="tie"))


@pytest.mark.parametrize("analysis", [jb.linear, pytest.param(jb.second_order, marks=pytest.mark.slow)])
def test_the_gradient_through_ties(analysis):
    assert_derivative(lambda x: analysis(braced(0.5 * x, area=2 * x**2)).displacement("L2").ux)


def test_a_bar_takes_loads_along_itself_only():
    hanging = jb.Model(
        {"A": (0, 0), "B": (0, -2)},
        {"AB": jb.Member("A", "B", ROD, kind="bar")},
        {"A": "pinned", "B": jb.Support("ux")},
    )
    state = jb.linear(dataclasses.replace(hanging, loads=[jb.LineLoad("AB", qy=-3)]))
    assert (state.members["AB"].start.N, state.displacement("B").uy) == pytest.approx((6, -0.03))
    with pytest.raises(jb.ModelError, match="only dead loads along its axis"):
        jb.linear(dataclasses.replace(hanging, loads=[jb.LineLoad("AB", qx=1)]))
    with pytest.raises(jb.ModelError, match="a beam needs I"):
        jb.Model(hanging.nodes, {"AB": jb.Member("A", "B", ROD)})


@pytest.mark.slow
def test_a_tied_portal_collapses_as_one_with_a_hinged_beam_for_its_tie():
    def tied(**tie):
        section = jb.Section(1.0, 1e3, 1.0, Mp=1.0)
        nodes = {"A": (0, 0), "B": (0, 1), "C": (1, 1.4), "D": (2, 1), "E": (2, 0)}
        members = {name: jb.Member(*name, section) for name in ("AB", "BC", "CD", "DE")}
        loads = [jb.LineLoad("BC", qy=-1), jb.NodalLoad("B", fx=0.3)]
        return jb.Model(
            nodes, members | {"BD": jb.Member("B", "D", section, **tie)}, {"A": "pinned", "E": "pinned"}, loads
        )

    assert jb.collapse(tied(kind="bar")).factor == pytest.approx(
        float(jb.collapse(tied(release="both")).factor), rel=1e-9
    )


def footing(dimension, x=1.0):
    """Its far end lifts off the soil, and lands on a stop."""
    member = jb.Member("A", "B", BEAM, foundation=400.0 * x, tensionless=True)
    out = ["uz", "rx", "ry"] * (dimension == 3)
    stop = jb.Support(one_way="-uy", settle={"uy": 2e-4})
    loads = [jb.PointLoad("AB", 0.8, fy=-1.0), jb.NodalLoad("B", fx=-2.0)]
    return jb.Model(
        {"A": (0, 0, 0)[:dimension], "B": (4, 0, 0)[:dimension]},
        {"AB": member},
        {"A": jb.Support(["ux", *out]), "B": stop},
        loads,
    )


@pytest.mark.parametrize("analysis", [jb.linear, pytest.param(jb.second_order, marks=pytest.mark.slow)])
def test_contact_means_in_space_what_it_does_in_a_plane(analysis):
    flat, solid = (analysis(footing(dimension)) for dimension in (2, 3))
    assert flat.reaction("B").fy < -1e-3 and flat.along("AB", 3.5).pressure == 0
    assert solid.reaction("B").fy == pytest.approx(float(flat.reaction("B").fy), rel=1e-7)
    for field in ("uy", "M", "pressure"):
        found, expected = (getattr(state.along("AB", np.linspace(0, 4, 9)), field) for state in (solid, flat))
        np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())


def test_the_gradient_through_contact_in_space():
    assert_derivative(lambda x: jb.linear(footing(3, x)).displacement("A").uy)


def test_a_footing_in_space_overturns():
    model = footing(3)
    with pytest.raises(jb.AnalysisError, match="lifts off"):
        jb.linear(dataclasses.replace(model, supports={"A": model.supports["A"]}, loads=[jb.PointLoad("AB", 1, fy=1)]))
