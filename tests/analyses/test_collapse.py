"""Closed forms, the events, and the errors. Nearly all share one layout."""

import json

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxbeam as jb
from jaxbeam.report.text import format_result

EI, MP, L = 2e4, 100.0, 10.0


def two_spans(q=0.0, force=0.0, at=5.0, held=0.0, axial=0.0, Mp=MP, settle=0.0):
    """Loads on the first span. The second is drawn from right to left."""
    section = jb.Section(E=EI, A=100.0, I=1.0, Mp=Mp)
    return jb.Model(
        nodes={"A": (0.0, 0.0), "B": (L, 0.0), "C": (2 * L, 0.0)},
        members={"AB": jb.Member("A", "B", section), "CB": jb.Member("C", "B", section)},
        supports={"A": "pinned", "B": jb.Support("roller", settle={"uy": settle}), "C": "roller"},
        loads=[
            jb.LineLoad("AB", qy=-q, qx=axial),
            jb.PointLoad("AB", at, fy=-force),
            jb.LineLoad("AB", qy=-held, constant=True),
        ],
    )


def test_point_load_by_hand():
    result = jb.collapse(two_spans(force=1.0))
    first, second = result.events
    assert (first.kind, first.member, first.at, first.moment) == ("form", "AB", 5.0, MP)
    assert first.factor == pytest.approx(64 / 13 * MP / L, rel=1e-12)
    assert first.state.along("AB", 5.0).uy == pytest.approx(-23 / 1536 * first.factor * L**3 / EI, rel=1e-12)
    assert (second.x, second.moment, second.factor) == pytest.approx((L, -MP, 6 * MP / L), rel=1e-12)
    # The slopes of the two spans meet at B, where the second hinge has not yet turned.
    assert second.hinges.rotation == pytest.approx([7 / 12 * MP * L / EI, 0.0], abs=1e-14)
    assert result.mechanism.rotation == pytest.approx([1.0, -0.5], rel=1e-12)
    assert result.mode.along("AB", 5.0).uy == pytest.approx(-L / 4, rel=1e-12)
    assert result.work == pytest.approx((1.5 * MP, 0.0, L / 4), abs=1e-12)
    assert result.state.reaction("C").fy == pytest.approx(-MP / L, rel=1e-12)


def test_a_travelling_hinge_leaves_the_right_rotation_and_deflection():
    """With the hinge at x, statics gives q and the support moment, and compatibility at B the rate of turning."""

    def turn_per_length(x):
        load_rate, moment_rate = -4 * MP / x**3, -2 * MP * L / x**2 + 2 * MP * L**2 / x**3
        return L / x * (load_rate * L**3 / 24 + moment_rate * 2 * L / 3) / EI

    first, last = 7 * L / 16, (2**0.5 - 1) * L
    result = jb.collapse(two_spans(q=1.0))
    assert result.factor == pytest.approx((6 + 4 * 2**0.5) * MP / L**2, rel=1e-12)
    assert (result.events[0].at, result.mechanism[0].at) == pytest.approx((first, last), rel=1e-11)
    assert result.events[1].hinges[0].rotation == pytest.approx(quad(turn_per_length, last, first)[0], rel=1e-10)

    # Inside the trail, at 4.25, the plastic curvature is approximated by a straight line.
    for s, tolerance in ((2.0, 1e-10), (4.25, 2e-5), (7.0, 1e-10)):
        elastic = (float(result.factor) * s * (L**3 - 2 * L * s**2 + s**3) / 24 - MP * s * (L**2 - s**2) / (6 * L)) / EI
        plastic = quad(lambda x, s=s: turn_per_length(x) * min(s, x) * (1 - max(s, x) / L), last, first, points=[4.25])
        assert result.state.along("AB", s).uy == pytest.approx(-elastic - plastic[0], rel=tolerance)
    assert (result.utilisation, result.work.factor) == pytest.approx((1.0, float(result.factor)), rel=1e-11)


def test_a_settlement_moves_the_events_but_not_the_collapse():
    result = jb.collapse(two_spans(force=1.0, settle=5e-3))
    at_support = 3 * L / 32 + 3 * EI * 5e-3 / L**2
    assert (result.events[0].x, result.events[0].factor) == pytest.approx((L, MP / at_support), rel=1e-12)
    assert result.factor == pytest.approx(6 * MP / L, rel=1e-12)


def test_a_hinge_may_form_under_the_constant_loads():
    result = jb.collapse(two_spans(q=1.0, held=11.0))
    assert (result.events[0].factor, result.events[0].held) == pytest.approx((0.0, 512 / 49 / 11), rel=1e-12)
    assert result.factor == pytest.approx(6 + 4 * 2**0.5 - 11, rel=1e-10)


def test_dictionary_table_and_plot():
    result = jb.collapse(two_spans(force=1.0))
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert {"kind", "factor", "member", "at", "x", "y", "moment", "state"} <= data["events"][0].keys()
    assert data["events"][1]["state"]["members"]["CB"]["end"]["M"] == pytest.approx(MP)
    assert [hinge["x"] for hinge in data["mechanism"]] == pytest.approx([5.0, 10.0])
    assert "Collapse load factor 60\n" in format_result(result)
    curve = result.plot().axes[-1].lines[0]
    assert curve.get_ydata()[-2:] == pytest.approx([640 / 13, 60.0])


@pytest.mark.parametrize(
    ("loads", "words"),
    [
        ({}, "no load for the factor to scale"),
        ({"settle": 0.01}, "no load for the factor to scale"),
        ({"axial": 3.0}, "carried by axial forces"),
        ({"force": 1.0, "at": L}, "carried by axial forces and supports"),
        ({"q": 1.0, "held": 20.0}, "constant loads alone, at 0.582843"),
    ],
)
def test_loads_with_no_answer(loads, words):
    with pytest.raises(jb.AnalysisError, match=words):
        jb.collapse(two_spans(**loads))


@pytest.mark.parametrize(
    ("member", "words"),
    [
        ({"section": jb.Section(1, 1, 1)}, 'member "AB": collapse needs a plastic moment'),
        ({"release": "start"}, "is a mechanism"),
    ],
)
def test_models_that_are_refused(member, words):
    members = {"AB": jb.Member("A", "B", **{"section": jb.Section(1, 1, 1, Mp=1)} | member)}
    with pytest.raises(jb.ModelError, match=words):
        jb.collapse(jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "fixed"}, [jb.NodalLoad("B", fy=1)]))


@pytest.mark.slow
def test_each_design_of_a_batch_has_its_own_status_and_events():
    q, force, held, Mp = np.transpose([(0, 1, 0, MP), (0, 0, 0, MP), (1, 0, 99, MP), (0, 1, 0, -1), (1, 0, 0, MP)])
    results = jax.vmap(lambda q, force, held, Mp: jb.collapse(two_spans(q, force, 5.0, held, Mp=Mp), max_steps=5))(
        q, force, held, Mp
    )
    status = jb.Status
    expected = [status.OK, status.NO_COLLAPSE, status.OVERLOADED, status.INVALID_MODEL, status.BUFFER_FULL]
    assert results.status.tolist() == expected
    np.testing.assert_allclose(results.factor, [60, *[np.nan] * 4], rtol=1e-12)
    assert results.events.size.tolist() == [2, 0, 0, 0, 0]
    np.testing.assert_allclose(results.events[-1].x, [L, *[np.nan] * 4], rtol=1e-12)
    assert np.isnan(results.events[2].factor).all()


@pytest.mark.slow
def test_the_gradient_of_the_factor_by_hand():
    """A force at a collapses the span at Mp (L + a) / (a (L − a)), less the work of the held load."""

    def by_hand(x):
        force, a, held, Mp = x
        return (Mp * (L + a) / (a * (L - a)) - held * L / 2) / force

    def traced(x):
        return jb.collapse(two_spans(force=x[0], at=x[1], held=x[2], Mp=x[3])).factor

    x = np.array([2.0, 4.0, 1.0, MP])
    np.testing.assert_allclose(jax.jit(jax.grad(traced))(x), jax.grad(by_hand)(x), rtol=1e-11)
