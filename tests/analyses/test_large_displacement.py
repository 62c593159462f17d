"""Solutions against closed forms and against collocation."""

import collocation
import jax
import numpy as np
import pytest
from frames import cantilever, draw, everything
from scipy.optimize import brentq
from scipy.special import ellipe, ellipeinc, ellipk, ellipkinc

import jaxbeam as jb


@pytest.mark.parametrize("seed", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_a_frame_with_every_feature_matches_collocation(seed):
    model = everything(draw(seed))
    state = jb.large_displacement(model)
    collocation.Solution(model, steps=3).assert_matches(state, 2e-8)
    assert state.stable is None


@pytest.mark.parametrize(("length", "force"), [(1e-7, 1e-9), (1e5, 1e8)])
def test_units_change_nothing(length, force):
    plain, scaled = (jb.large_displacement(everything(draw(1), *units)) for units in ((1, 1), (length, force)))
    np.testing.assert_allclose(
        scaled.displacement("E"), np.multiply(plain.displacement("E"), (length, length, 1)), 1e-11
    )
    np.testing.assert_allclose(
        scaled.reaction("A"), np.multiply(plain.reaction("A"), (force, force, force * length)), 1e-11
    )


@pytest.mark.parametrize(("load", "EA", "angle"), [(0.3, 1e10, 0), (10, 1e10, 2.1), (10, 1e13, 0.9), (80, 1e12, -1)])
def test_tip_force_matches_elliptic_integrals_in_any_direction(load, EA, angle):
    def between(complete, incomplete, slope):
        m = (1 + np.sin(slope)) / 2
        return complete(m) - incomplete(np.arcsin((2 * m) ** -0.5), m)

    slope = brentq(lambda slope: between(ellipk, ellipkinc, slope) - load**0.5, 1e-3, np.pi / 2 - 1e-6, xtol=1e-15)
    tip = (2 * np.sin(slope) / load) ** 0.5 + 1j * (1 - 2 * between(ellipe, ellipeinc, slope) / load**0.5)
    axis = np.exp(1j * angle)
    force, move = 1j * axis * load, axis * (tip - 1)
    state = jb.large_displacement(cantilever(fx=force.real, fy=force.imag, EA=EA, tip=(axis.real, axis.imag)))
    np.testing.assert_allclose(state.displacement("B"), (move.real, move.imag, slope), atol=3e-8)
    assert state.stable


@pytest.mark.parametrize("load", [0.0, 1e-100, 1e-12])
def test_a_small_load_keeps_all_its_digits(load):
    found = jb.large_displacement(cantilever(qy=load, root=(1e6, 1e6), tip=(1e6 + 1, 1e6))).displacement("B")
    np.testing.assert_allclose(found[1:], (load / 8, load / 6), rtol=1e-12)


def test_twenty_turns():
    state, s = jb.large_displacement(cantilever(mz=40 * np.pi)), np.linspace(0, 1, 21) ** 2
    found = state.along("AB", s)
    np.testing.assert_allclose(found.rz, 40 * np.pi * s, atol=1e-8)
    np.testing.assert_allclose(found.uy, (1 - np.cos(40 * np.pi * s)) / (40 * np.pi), atol=1e-10)


@pytest.mark.slow
def test_a_taut_member_gets_more_intervals_in_a_plain_call_and_a_status_in_jit():
    # Far from the root the bar hangs straight. Near it, the shape is that of an infinite elastica.
    load, EA = 1e5, 1e14
    reach, drop = (2 / load) ** 0.5, 1 - (2 - 2**0.5) / load**0.5
    state = jb.large_displacement(cantilever(fy=-load, EA=EA))
    np.testing.assert_allclose(state.displacement("B"), (reach - 1, -drop, -np.pi / 2), rtol=1e-8)
    assert state.reaction("A").mz == pytest.approx(load * reach, rel=1e-7)
    assert jax.jit(jb.large_displacement)(cantilever(fy=-load, EA=EA)).status == jb.Status.UNRESOLVED
    with pytest.raises(jb.AnalysisError, match='member "AB" needs more than 32 intervals'):
        jb.large_displacement(cantilever(fy=-load, EA=EA), max_intervals=32)


def test_loads_on_the_ends_of_a_member_with_no_free_joint():
    loads = [jb.PointLoad("AB", at, fy=-1e-9 * size) for at, size in ((0.0, 5), (0.1, 2), (0.1, 6), (0.2, 7))]
    members = {"AB": jb.Member("A", "B", jb.Section(1, 1, 1))}
    state = jb.large_displacement(
        jb.Model({"A": (0.1, 0), "B": (0.3, 0)}, members, {"A": "fixed", "B": "fixed"}, loads)
    )
    inside = state.members["AB"]
    found = state.reaction("A").fy, state.reaction("B").fy, inside.start.V, inside.end.V, inside.max.V, inside.max.M
    np.testing.assert_allclose(found, 1e-9 * np.array([9, 11, 4, -4, 4, 0.2]), rtol=1e-9)
    np.testing.assert_allclose(state.along("AB", [[0.0, 0.2]]).V, [[4e-9, -4e-9]], rtol=1e-9)


def test_bad_questions():
    state = jb.large_displacement(cantilever(fy=1))
    with pytest.raises(jb.ModelError, match=r'unknown node "b"\. Did you mean "B"'):
        state.displacement("b")
    with pytest.raises(jb.ModelError, match="unknown supported node"):
        state.reaction("B")
    with pytest.raises(jb.ModelError, match=r's = 1\.5 is off member "AB"'):
        state.along("AB", [0.5, 1.5])
    with pytest.raises(jb.ModelError, match="tolerance"):
        jb.large_displacement(cantilever(), tolerance=0.0)


def test_failures_that_are_not_critical_points():
    with pytest.raises(jb.AnalysisError, match='member "AB" is compressed to zero length'):
        jb.large_displacement(cantilever(fx=-2, EA=1))
    with pytest.raises(jb.AnalysisError, match="no convergence in 3 iterations"):
        jb.large_displacement(cantilever(fy=10), max_iterations=3)
