"""Offsets and links in the analyses that shoot, or that use the force method or Ritz elements."""

import dataclasses

import numpy as np
import pytest
from frames import assert_derivative
from scipy.optimize import brentq

import jaxbeam as jb

POST = jb.Section(1.0, 500.0, 1.0, density=2e-3, Mp=0.3)
BOTH = pytest.mark.parametrize("by", ["link", "offset"])


def bracket(by, x=1.0, arc=None, follower=None, size=1.0):
    """Two posts whose tops are joined by a skew arm, with a hinge at its tip. The arm may be a stiff member."""
    nodes = {"A": (0, 0), "B": (0, 1), "C": (0.3 * x, 1.2), "D": (1.2, 0)}
    members, links = {"AB": jb.Member("A", "B", POST, arc=arc), "DC": jb.Member("D", "C", POST, release="end")}, []
    if by == "member":
        members["BC"] = jb.Member("B", "C", jb.Section(1e6, 100.0, 1.0, Mp=1e3))
    elif by == "link":
        links = [jb.Link(["C", "B"], rigid=True)]
    else:
        del nodes["C"]
        members["DC"] = jb.Member("D", "B", POST, release="end", offsets={"end": (0.3 * x, 0.2)})
    loads = [jb.NodalLoad("B", fx=0.4 * size, fy=-0.8 * size, follower=follower), jb.LineLoad("DC", qy=-0.3 * size)]
    supports = {"A": "fixed", "B": jb.Support(springs={"ux": 0.5}, angle=0.4), "D": "fixed"}
    return jb.Model(nodes, members, supports, loads, {"B": 0.2}, links=links)


def summary(state):
    return [*state.displacement("B"), *state.reaction("D"), *state.reaction("A")]


def assert_like_a_stiff_member(by, read, tolerance=2e-5, **options):
    found, expected = (np.array(read(bracket(each, **options))) for each in (by, "member"))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * 1e-2 * abs(expected).max())


def cantilever(by, load, arm=0.5):
    if by == "offset":
        member = jb.Member("A", "C", POST, offsets={"end": (-arm, 0)})
        return jb.Model({"A": (0, 0), "C": (1 + arm, 0)}, {"AB": member}, {"A": "fixed"}, [load])
    nodes, links = {"A": (0, 0), "B": (1, 0), "C": (1 + arm, 0)}, [jb.Link(["B", "C"], rigid=True)]
    return jb.Model(nodes, {"AB": jb.Member("A", "B", POST)}, {"A": "fixed"}, [load], links=links)


@BOTH
def test_an_arm_swings_round_with_a_strip_that_rolls_up(by):
    tip = (np.exp(4j) - 1) / 4j + 0.5 * np.exp(4j) - 1.5
    state = jb.large_displacement(cantilever(by, jb.NodalLoad("C", mz=4.0)))
    assert state.displacement("C") == pytest.approx((tip.real, tip.imag, 4.0), rel=1e-8)


@BOTH
def test_a_path_finds_the_bifurcation_of_a_post_with_an_arm(by):
    """With the post's shortening, it buckles where k a tan k L = 1 − P/EA and k² = P (1 − P/EA)."""

    def misfit(load):
        k = np.sqrt(load * (1 - load / 500))
        return 0.5 * k * np.tan(k) - (1 - load / 500)

    path = jb.equilibrium_path(cantilever(by, jb.NodalLoad("C", fx=-1.0)), until={"factor": 1.5})
    assert path.critical_points[0].factor == pytest.approx(brentq(misfit, 0.1, 2), rel=1e-7)


@BOTH
def test_large_displacements_and_the_vibration_about_them(by):
    assert_like_a_stiff_member(by, lambda model: summary(jb.large_displacement(model)), size=12.0)
    assert_like_a_stiff_member(by, lambda model: jb.vibration(model, modes=2, about="deflected").omega, size=12.0)


@BOTH
@pytest.mark.slow
def test_beside_an_arc(by):
    assert_like_a_stiff_member(by, lambda model: summary(jb.linear(model)), arc=0.5)
    assert_like_a_stiff_member(by, lambda model: summary(jb.second_order(model)), arc=0.5)
    assert_like_a_stiff_member(by, lambda model: jb.buckling(model, modes=2).factors, arc=0.5)


@BOTH
def test_stability(by):
    assert_like_a_stiff_member(by, lambda model: jb.stability(model).factor, follower=1.0)


@pytest.mark.slow
@BOTH
def test_collapse(by):
    assert jb.collapse(cantilever(by, jb.NodalLoad("C", fy=-1.0))).factor == pytest.approx(0.3 / 1.5, rel=1e-10)
    assert_like_a_stiff_member(by, lambda model: [jb.collapse(model).factor, *summary(jb.collapse(model).state)])


@pytest.mark.slow
@BOTH
def test_second_order_collapse(by):
    assert_like_a_stiff_member(by, lambda model: jb.collapse(model, second_order=True).factor)


GRADIENTS = {
    "large_displacement": lambda by, x: jb.large_displacement(bracket(by, x, size=12.0)).reaction("D").fx,
    "collapse": lambda by, x: jb.collapse(bracket(by, x)).factor,
    "second_order": lambda by, x: jb.second_order(bracket(by, x, arc=0.5, size=3.0)).reaction("D").fx,
    "buckling": lambda by, x: jb.buckling(bracket(by, x, arc=0.5)).factors[0],
    "stability": lambda by, x: jb.stability(bracket(by, x, follower=1.0)).factor,
}


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(
    "analysis", [pytest.param(name, marks=[pytest.mark.slow] * (i > 1)) for i, name in enumerate(GRADIENTS)]
)
def test_the_gradient_with_respect_to_an_arm(analysis, by):
    assert_derivative(lambda x: GRADIENTS[analysis](by, x), rel=1e-5, step=1e-3)


def test_a_rigid_beam_on_two_supports_passes_its_forces_to_both():
    """Its link is redundant along it, and it carries a cantilever."""
    nodes, links = {"A": (0, 0), "B": (2, 0), "C": (3, 0)}, [jb.Link(["A", "B"], rigid=True)]
    members, loads = {"BC": jb.Member("B", "C", POST)}, [jb.NodalLoad("C", mz=1.0)]
    model = jb.Model(nodes, members, {"A": "pinned", "B": "pinned"}, loads, links=links)
    state = jb.large_displacement(model)
    assert (state.reaction("A").fy, state.reaction("B").fy, state.displacement("C").rz) == pytest.approx((0.5, -0.5, 1))
    assert jb.collapse(model).factor == pytest.approx(0.3)
    pushed = dataclasses.replace(model, loads=[jb.NodalLoad("C", fx=-1.0, follower=1.0)])
    assert jb.stability(pushed).factor == pytest.approx(20.0509536, rel=1e-6)


def test_springs_between_nodes_at_large_displacements():
    """A spring on the rotation alone is a semi-rigid joint."""
    nodes = {"A": (0, 0), "B": (1, 0), "C": (1, 0), "D": (2, 0)}
    members = {name: jb.Member(*name, POST) for name in ("AB", "CD")}
    links = [jb.Link(["B", "C"], rigid=["ux", "uy"], springs={"rz": 2.0})]
    state = jb.large_displacement(jb.Model(nodes, members, {"A": "fixed"}, [jb.NodalLoad("D", mz=1.0)], links=links))
    tip = (np.exp(1j) - 1) / 1j * (1 + np.exp(1.5j)) - 2
    assert state.displacement("D") == pytest.approx((tip.real, tip.imag, 2.5), rel=1e-8)
