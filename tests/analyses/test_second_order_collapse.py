"""`collapse` with the axial effects of the exact beam-column, and with a strength that falls with the axial force."""

from pathlib import Path

import jax
import numpy as np
import pytest
from displacement_control import peak_factor
from scipy.optimize import brentq

import jaxbeam as jb
from jaxbeam.report.text import format_result


def column(thrust, side, Mp=1.0, Np=4.0):
    members = {"AB": jb.Member("A", "B", jb.Section(1, 1e6, 1, Mp=Mp, Np=Np))}
    return jb.Model({"A": (0, 0), "B": (0, 1)}, members, {"A": "fixed"}, [jb.NodalLoad("B", fx=side, fy=-thrust)])


def exact(thrust, side, Mp=1.0, Np=4.0):
    def margin(factor):
        u = (factor * thrust) ** 0.5
        return Mp * (1 - (factor * thrust / Np) ** 2) - factor * side * np.tan(u) / u

    return brentq(margin, 1e-6, 2.467 / thrust, xtol=1e-14)


def solve(model):
    return jb.collapse(model, second_order=True, interaction="rectangle")


def test_a_cantilever_column_forms_a_mechanism_buckles_or_is_squashed():
    result = solve(column(1.0, 0.3))
    assert (result.factor, result.kind) == (pytest.approx(exact(1.0, 0.3), rel=1e-10), "mechanism")
    assert result.mechanism[0].moment == pytest.approx(-(1 - (exact(1.0, 0.3) / 4) ** 2))
    perfect = solve(column(1.0, 0.0))
    assert (perfect.factor, perfect.kind, len(perfect.events)) == (pytest.approx(np.pi**2 / 4), "instability", 0)
    assert "by loss of stability" in format_result(perfect)
    assert solve(column(1.0, 0.0, Np=2.0)).factor == pytest.approx(2, rel=1e-9)


@pytest.mark.slow
def test_derivatives_of_a_batch():
    designs = np.array([[1, 0.3, 1, 4], [1, 0, 1, 4.0]])
    found = jax.jit(jax.vmap(jax.grad(lambda x: solve(column(*x)).factor)))(designs)
    expected = [(exact(*designs[0] + h) - exact(*designs[0] - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(found, [expected, [-(np.pi**2) / 4, 0, 0, 0]], atol=1e-7)


def portal(weight, EI=8.0, line=0.0):
    legs, beam = jb.Section(1, 1e4 * EI, EI, Mp=1.0), jb.Section(1, 1e4 * EI, 1.5 * EI, Mp=1.2)
    return jb.Model(
        nodes={"A": (0, 0), "B": (0, 1), "C": (2, 1), "D": (2, 0)},
        members={"AB": jb.Member("A", "B", legs), "BC": jb.Member("B", "C", beam), "DC": jb.Member("D", "C", legs)},
        supports={"A": "fixed", "D": "fixed"},
        loads=[
            jb.NodalLoad("B", fx=0.6, fy=-weight),
            jb.NodalLoad("C", fy=-weight),
            jb.PointLoad("BC", 1.0, fy=-1.0),
            jb.LineLoad("BC", qy=-line, end=0.9),
        ],
    )


@pytest.mark.parametrize(
    ("weight", "kind", "factor"),
    [(0.5, "mechanism", 3.5534637), (6.0, "instability", 2.9370759), (25.0, "instability", 1.5368672)],
)
def test_a_portal_matches_opensees(weight, kind, factor):
    result = jb.collapse(portal(weight), second_order=True)
    assert (result.factor, result.kind) == (pytest.approx(factor, rel=1e-5), kind)
    assert result.utilisation == pytest.approx(1, abs=1e-8)


def test_a_stiff_frame_has_the_first_order_history_with_its_travelling_hinge():
    model = portal(0.0, EI=1e9, line=6.0)
    first, second = jb.collapse(model), jb.collapse(model, second_order=True)
    assert second.factor == pytest.approx(float(first.factor), rel=1e-5)
    np.testing.assert_allclose(second.events.factor, first.events.factor, rtol=1e-4)
    np.testing.assert_allclose(np.sort(second.mechanism.x), np.sort(first.mechanism.x), atol=4e-3)
    np.testing.assert_allclose(
        second.events[-1].hinges.rotation, first.events[-1].hinges.rotation, rtol=5e-3, atol=1e-14
    )


@pytest.mark.slow
def test_derivatives_through_a_history():
    def numbers(x):
        result = jb.collapse(portal(*x), second_order=True)
        return jax.numpy.array([result.factor, result.events[1].factor, result.state.displacement("B").ux])

    x = np.array([1.5, 8.0, 0.2])
    expected = [(numbers(x + h) - numbers(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(numbers))(x).T, expected, rtol=1e-5)
    assert len(jb.collapse(portal(*x), second_order=True).plot().axes) == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"interaction": "square"}, "unknown rule"),
        ({"interaction": "linear"}, "needs a squash load"),
        ({"second_order": 1}, "true or false"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.collapse(portal(1.0), **options)


@pytest.mark.slow
def test_rafters_snap_at_the_peak_of_displacement_control():
    file = Path(__file__).parents[1] / "cases" / "faults" / "collapse_at_peak.toml"
    assert jb.run(file).factor == pytest.approx(peak_factor(jb.load(file), [6, 16, 16, 6], "C", -0.3, 1500), rel=5e-4)
