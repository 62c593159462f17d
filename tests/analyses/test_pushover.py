"""`collapse` on the path solver: past the peak, at large displacements, and with what the first-order solver lacks."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pushed_frames import frame, numbers
from scipy.integrate import solve_bvp
from scipy.optimize import brentq, minimize_scalar

import jaxbeam as jb
from jaxbeam.report.text import format_result

EA, EI, MP = 1e6, 1.6e4, 166.0
STEEL = jb.Section(1, EA, EI, Mp=MP, Np=1375.0)


def column(side=1.0, weight=300.0):
    loads = [jb.NodalLoad("B", fy=-weight, constant=True), jb.NodalLoad("B", fx=side)]
    return jb.Model({"A": (0, 0), "B": (0, 4)}, {"AB": jb.Member("A", "B", STEEL)}, {"A": "fixed"}, loads)


def sway(value, node="B"):
    return {"node": node, "dof": "ux", "value": value}


def hinged_elastica(weight, tip_sway=None):
    """The side load and the hinge's rotation with Mp at the foot: as that forms, or at this sway."""

    def rates(_, y, p):
        angle, moment, (side, _) = y[2], y[3], p
        stretch = 1 + (side * np.sin(angle) - weight * np.cos(angle)) / EA
        lever = side * np.cos(angle) + weight * np.sin(angle)
        return [stretch * np.sin(angle), stretch * np.cos(angle), moment / EI, -stretch * lever]

    def ends(foot, tip, p):
        return [*foot[:2], foot[2] - p[1], foot[3] - MP, tip[3], p[1] if tip_sway is None else tip[0] - tip_sway]

    s = np.linspace(0, 4, 50)
    return solve_bvp(rates, ends, s, [0 * s, s, 0 * s, MP * (1 - s / 4)], [30.0, 0.0], tol=1e-10, max_nodes=10**5).p


def test_a_column_falls_from_its_peak_as_the_elastica_does():
    result = jb.collapse(column(), large_displacement=True, until=sway(1.0))
    (peak, _), (left, rotation) = hinged_elastica(300.0), hinged_elastica(300.0, 1.0)
    assert (result.factor, result.final.factor) == pytest.approx((peak, left), rel=1e-6)
    assert (result.kind, result.ending, len(result.events), result.critical_hinge.number) == (
        "mechanism",
        "until",
        1,
        0,
    )
    assert (result.hinges[0].rotation, result.hinges[0].moment) == pytest.approx((-rotation, -MP), rel=1e-6)
    assert result.factors[result.event_rows[0]] == result.factor == result.factors.max()
    assert result.displacement("B").ux[-1] == pytest.approx(1.0)
    assert (len(result.hinges_at(0)), result.hinges_at(int(result.event_rows[0]))[0].rotation) == (0, 0)
    assert len(json.loads(json.dumps(result.to_dict()))["states"]) == len(result.to_dataframe("states"))
    assert "The curve ends at" in format_result(result)
    assert len(result.plot().axes) == 3


def test_a_goal_that_is_missed_says_why():
    with pytest.raises(jb.PathError, match="the load moves it the other way") as caught:
        jb.collapse(column(side=-1.0), large_displacement=True, until=sway(0.1))
    assert caught.value.path.factor == pytest.approx(hinged_elastica(300.0)[0], rel=1e-6)
    with pytest.raises(jb.AnalysisError, match="constant loads alone"):
        jb.collapse(column(weight=3000.0), large_displacement=True, until=sway(0.1))


def test_a_hinge_hardens_up_to_its_limit_of_rotation():
    result = jb.collapse(column(), hardening={"AB": 2.0}, rotation_limit=0.05)
    assert (result.kind, result.ending, result.critical_hinge.member) == ("rotation_limit", "rotation_limit", "AB")
    assert (result.factor, result.critical_hinge.moment) == pytest.approx((1.1 * MP / 4, -1.1 * MP), rel=1e-9)
    assert result.final.displacement("B").ux == pytest.approx(1.1 * MP * 16 / (3 * EI) + 0.2, rel=1e-9)
    assert "reaches its limit of rotation" in format_result(result)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"second_order": True, "large_displacement": True}, "two theories"),
        ({"hardening": -1.0}, "hardening must be"),
        ({"rotation_limit": {"AB": 0.0}}, "rotation_limit of 'AB' must be"),
        ({"hardening": {"BA": 1.0}}, "unknown member"),
        ({"until": {"node": "A", "dof": "ux", "value": 1}}, "is held"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.collapse(column(), **options)


def three_bars():
    bars = {name + "D": jb.Member(name, "D", jb.Section(2e8, 1e-3, Np=100.0), kind="bar") for name in "ABC"}
    nodes = {"A": (-1, 1), "B": (0, 1), "C": (1, 1), "D": (0, 0)}
    return jb.Model(nodes, bars, dict.fromkeys("ABC", "pinned"), [jb.NodalLoad("D", fy=-1)])


def test_bars_yield_at_their_squash_load():
    result = jb.collapse(three_bars())
    np.testing.assert_allclose(result.events.factor, 100 * (1 + np.array([0.5, 1, 1]) * 2**0.5), rtol=1e-9)
    assert (result.kind, result.work.factor) == ("mechanism", pytest.approx(float(result.factor), rel=1e-5))
    np.testing.assert_allclose(result.mechanism.rotation, [1, 0.5, 0.5], atol=1e-4)
    np.testing.assert_allclose(result.mode.displacement("D")[:2], (0, -1), atol=1e-4)


@pytest.mark.slow
def test_yielded_bars_hang_on_their_tension():
    result = jb.collapse(three_bars(), large_displacement=True, until={"node": "D", "dof": "uy", "value": -0.2})
    assert (result.kind, result.factor) == ("rising", pytest.approx(100 * (1 + 2.4 / np.hypot(1, 1.2)), rel=1e-8))


def test_an_arch_has_its_hinges_at_the_true_peaks():
    """Its thrust is the redundant. The crown's moment is PR/2 − HR, and that at φ is PR (1 − cos φ)/2 − HR sin φ."""
    members = {name: jb.Member(*name, STEEL, arc=-np.pi / 2) for name in ("AC", "CB")}
    nodes, pins = {"A": (-5, 0), "C": (0, 5), "B": (5, 0)}, {"A": "pinned", "B": "pinned"}
    result = jb.collapse(jb.Model(nodes, members, pins, [jb.NodalLoad("C", fy=-1)]))
    assert result.factor == pytest.approx(8 * MP / 5, rel=1e-9)
    np.testing.assert_allclose(
        sorted(zip(result.events.x, result.events.y, strict=True)), [(-4, 3), (0, 5), (4, 3)], atol=1e-6
    )


@pytest.mark.slow
def test_a_pile_yields_under_its_load_and_then_beside_it():
    beta, member = (5e3 / (4 * EI)) ** 0.25, jb.Member("A", "B", STEEL, foundation=5e3)
    pile = jb.Model(
        {"A": (0, 0), "B": (60, 0)}, {"AB": member}, {"A": jb.Support("ux")}, [jb.PointLoad("AB", 30, fy=-1)]
    )

    def hogging(force):
        """On each half, which has Mp and half the force at its end."""

        def moment(t):
            return np.exp(-t) * (MP * (np.cos(t) + np.sin(t)) - force / (2 * beta) * np.sin(t))

        return minimize_scalar(moment, bounds=(0, 2.5), options={"xatol": 1e-10}).fun

    second = brentq(lambda force: hogging(force) + MP, 400, 2000, xtol=1e-10)
    result = jb.collapse(pile, until={"factor": 1.01 * second})
    np.testing.assert_allclose(result.events.factor, [4 * beta * MP, second, second], rtol=1e-8)
    assert result.kind == "rising"


@pytest.mark.slow
def test_the_critical_points_of_a_toggle_that_stays_elastic_are_those_of_its_path():
    members = {name: jb.Member(*name, jb.Section(1, EA, 400.0, Mp=1e3)) for name in ("AB", "BC")}
    nodes, until = {"A": (0, 0), "B": (3, 0.2), "C": (6, 0)}, {"node": "B", "dof": "uy", "value": -0.45}
    toggle = jb.Model(nodes, members, {"A": "fixed", "C": "fixed"}, [jb.NodalLoad("B", fy=-1)])
    result, path = jb.collapse(toggle, large_displacement=True, until=until), jb.equilibrium_path(toggle, until=until)
    expected = [(point.kind, pytest.approx(float(point.factor), rel=1e-6)) for point in path.critical_points]
    assert [(point.kind, point.factor) for point in result.critical_points] == expected
    assert (result.kind, result.factor) == ("instability", expected[0][1])


def loaded_frame(seed, **shape):
    """With line loads, under which hinges travel."""
    model, until = frame(numbers(seed, **shape).tolist(), **shape)
    beams = [name for name in model.members if name[0] == "b"]
    loads = [*model.loads, *(jb.LineLoad(name, qy=-2.0) for name in beams)]
    return dataclasses.replace(model, loads=loads), until


def test_first_order_histories_are_those_of_the_event_to_event_solver():
    for seed in range(6):
        model = loaded_frame(seed, bays=2)[0]
        exact, found = jb.collapse(model), jb.collapse(model, hardening=0.0)
        assert found.factor == pytest.approx(float(exact.factor), rel=1e-9)
        np.testing.assert_allclose(found.events.factor, exact.events.factor, rtol=1e-6)
        np.testing.assert_array_equal(found.events.forms, exact.events.forms)


# The peak and the last factor of seeded portals in OpenSeesPy, as `benchmarks/pushover.py` models them.
IN_OPENSEES = [(33.42704, 28.08827), (26.48891, 23.39494), (33.86970, 28.64070), (39.74140, 36.74762)]


def pushed(design, **options):
    model, until = frame(design, **options)
    return jb.collapse(model, large_displacement=True, until=until)


def test_portals_match_opensees_and_stocky_ones_tend_to_first_order():
    for seed, (peak, left) in enumerate(IN_OPENSEES):
        result = pushed(numbers(seed).tolist())
        assert (result.factor, result.final.factor) == (pytest.approx(peak, rel=1e-4), pytest.approx(left, rel=1e-5))
    design = numbers(0).tolist()
    first_order = float(jb.collapse(frame(design)[0]).factor)
    losses = [1 - float(pushed(design, stiffer=stiffer).factor) / first_order for stiffer in (1e2, 1e3)]
    assert 0 < losses[1] < 1e-4
    assert losses[0] == pytest.approx(10 * losses[1], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "peak", "left"), [(87, 13.1063, 5.9336), (116, 14.6720, None), (235, 12.5827, 1.187)])
def test_tall_frames_pass_grazing_events_and_uniform_moments(seed, peak, left):
    """From `in_opensees`, with 4 elements a member and 1,000 steps. It stops short in one; its hinges cannot travel."""
    model, until = frame(numbers(seed, 10, 3).tolist(), 10, 3)
    result = jb.collapse(model, large_displacement=True, until=until)
    assert result.factor == pytest.approx(peak, rel=3e-4)
    assert result.displacement(until["node"]).ux[-1] == pytest.approx(until["value"])
    assert left is None or result.final.factor == pytest.approx(left, abs=3e-3 * peak)


def test_derivatives_respect_the_history():
    def answers(x):
        model, until = loaded_frame(3)
        beam = dataclasses.replace(model.members["b1_1"].section, Mp=200 * x[0])
        members = model.members | {"b1_1": dataclasses.replace(model.members["b1_1"], section=beam)}
        loads = [*model.loads[:-1], jb.LineLoad("b1_1", qy=-2 * x[1])]
        model = dataclasses.replace(model, members=members, loads=loads)
        result = jb.collapse(model, large_displacement=True, until=until | {"value": 0.3 * x[2]})
        last = result.hinges[1]
        return jnp.array([result.factor, result.events[1].factor, result.final.factor, last.rotation, last.at])

    x, direction = np.ones(3), np.array([0.7, -0.4, 0.5])
    expected = (answers(x + 1e-4 * direction) - answers(x - 1e-4 * direction)) / 2e-4
    np.testing.assert_allclose(jax.jvp(answers, (x,), (direction,))[1], expected, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_a_batch_has_a_status_for_each_design(tmp_path):
    def design(weight, steps):
        result = jb.collapse(column(weight=weight), large_displacement=True, until=sway(1.0), max_steps=steps)
        return result.status, result.final.factor

    weights = np.array([300.0, 3000.0, 100.0])
    status, left = jax.jit(jax.vmap(lambda weight: design(weight, 40)))(weights)
    assert status.tolist() == [jb.Status.OK, jb.Status.OVERLOADED, jb.Status.OK]
    np.testing.assert_allclose(
        left, [hinged_elastica(300.0, 1.0)[0], np.nan, hinged_elastica(100.0, 1.0)[0]], rtol=1e-6
    )
    assert jax.vmap(lambda weight: design(weight, 4))(weights[:1])[0] == jb.Status.BUFFER_FULL
    jb.collapse(column(), large_displacement=True, until=sway(1.0)).animate(tmp_path / "out.gif", seconds=0.5)
    assert (tmp_path / "out.gif").read_bytes()[:3] == b"GIF"
