"""`large_displacement` stays on the path from zero load: it stops at limit points, and tells of bifurcations."""

import re

import jax
import numpy as np
import pytest
from frames import cantilever, truss_toggle
from scipy.optimize import brentq
from scipy.special import ellipk

import jaxbeam as jb

EULER = np.pi**2 / 4


def factor_reached(model):
    with pytest.raises(jb.AnalysisError, match="limit point") as failure:
        jb.large_displacement(model)
    return float(re.search(r"limit point at (?:load factor )?([\d.e-]+)", str(failure.value))[1])


def toggle_load(drop, rise, spring):
    return 2 * (1 / np.hypot(1, rise - drop) - 1 / np.hypot(1, rise)) * (rise - drop) + spring * drop


def test_no_toggle_snaps_in_silence_however_flat_its_loop():
    random, count = np.random.default_rng(0), 600
    rise = 10 ** random.uniform(-3, -0.3, count)
    # The spring is a share of that which just removes the snap.
    share = 1 + random.choice([-1, 1], count) * 10 ** random.uniform(-4, 0, count)
    spring = share * 2 * (1 - 1 / np.hypot(1, rise))
    peak = toggle_load(np.linspace(0, 1, 20001)[:, None] * rise, rise, spring).max(axis=0)
    load = peak * (1 + random.choice([-0.9, 1, 1e3], count) * 10 ** random.uniform(-5, 0, count))

    states = jax.jit(jax.vmap(lambda *x: jb.large_displacement(truss_toggle(*x))))(load, rise, spring)
    snaps, drop = (share < 1) & (load > peak), -np.asarray(states.displacement("B").uy)
    assert 100 < snaps.sum() < 500
    np.testing.assert_array_equal(states.status, np.where(snaps, jb.Status.LIMIT_POINT, jb.Status.OK))
    np.testing.assert_allclose(toggle_load(drop, rise, spring), np.where(snaps, np.nan, load), rtol=1e-7)
    assert np.all((drop < rise)[(share < 1) & ~snaps])


def lee_frame(load, held):
    section = jb.Section(E=720, A=6, I=2)
    return jb.Model(
        nodes={"A": (0, 0), "B": (0, 120), "D": (120, 120)},
        members={"AB": jb.Member("A", "B", section), "DB": jb.Member("D", "B", section)},
        supports={"A": "pinned", "D": "pinned"},
        loads=[jb.PointLoad("DB", 96, fy=-load), jb.PointLoad("DB", 96, fy=-held, constant=True)],
    )


LEE = 1.8556727538  # by collocation; NAFEMS NL7 gives 1.8552


@pytest.mark.parametrize(("load", "held"), [(1.8557, 0), (3, 0), (1e6, 0), (2, 1), (1, 4)])
def test_the_message_gives_the_limit_of_lees_frame(load, held):
    expected = (LEE - held) / load if held < LEE else LEE / held
    assert factor_reached(lee_frame(load, held)) == pytest.approx(expected, rel=5e-6)


def test_lees_frame_just_below_its_limit():
    assert jb.large_displacement(lee_frame(LEE * (1 - 1e-7), 0)).displacement("B").rz < 0


@pytest.mark.parametrize("angle", [0.0, 1.0])
@pytest.mark.parametrize("times", [1.001, 2.0, 10.0, 100.0])
def test_a_perfect_column_stays_straight_and_says_that_it_is_unstable(times, angle):
    x, y = np.cos(angle), np.sin(angle)
    with pytest.warns(jb.UnstableWarning, match="unstable") as caught:
        state = jb.large_displacement(cantilever(fx=-times * EULER * x, fy=-times * EULER * y, tip=(x, y)))
    assert float(re.search(r"factor (\d+(\.\d+)?)", str(caught[0].message))[1]) == pytest.approx(1 / times, rel=3e-3)
    assert state.status == jb.Status.UNSTABLE
    assert not state.stable
    assert abs(state.displacement("B").rz) < 1e-12


@pytest.mark.parametrize("imperfection", [1e-8, -1e-8])
@pytest.mark.parametrize("times", [1.2, 12.0])
def test_a_nearly_perfect_column_buckles_to_its_side(times, imperfection):
    state = jb.large_displacement(cantilever(fx=-times * EULER, fy=imperfection * times * EULER, EA=1e12))
    m = brentq(lambda m: ellipk(m) ** 2 - times * EULER, 0, 1 - 1e-12, xtol=1e-15)
    assert state.displacement("B").rz == pytest.approx(np.sign(imperfection) * 2 * np.arcsin(m**0.5), rel=1e-6)
    assert state.stable


def test_a_mode_inside_a_member_is_found_to_six_digits():
    def clamped(load, foundation):
        members = {"AB": jb.Member("A", "B", jb.Section(1, 1e12, 1), foundation=foundation)}
        supports = {"A": "fixed", "B": jb.Support(["uy", "rz"])}
        return jb.large_displacement(
            jb.Model({"A": (0, 0), "B": (1, 0)}, members, supports, [jb.NodalLoad("B", fx=-load)])
        )

    # With k = 9π⁴, the modes cos πx − cos 3πx and 3 sin πx − sin 3πx buckle together at 10π².
    loads = np.pi**2 * np.outer([4, 10], [1 - 1e-6, 1 + 1e-6]).ravel()
    stable = jax.vmap(lambda *x: clamped(*x).stable)(loads, np.pi**4 * np.array([0, 0, 9, 9]))
    assert stable.tolist() == [True, False, True, False]


@pytest.mark.slow
def test_a_symmetric_arch_under_pressure_keeps_its_bifurcation():
    def arch(half, share):
        members = {"AB": jb.Member("A", "B", jb.Section(1, 1e8, 1), arc=-2 * half)}
        pressure = jb.LineLoad("AB", qy=-share * ((np.pi / half) ** 2 - 1), local=True, follower=1)
        nodes = {"A": (-np.sin(half), 0), "B": (np.sin(half), 0)}
        return jb.large_displacement(jb.Model(nodes, members, {"A": "pinned", "B": "pinned"}, [pressure]))

    for half in (0.5, np.pi / 2, 2.5):
        below = arch(half, 0.9999)
        assert (below.status, below.stable) == (jb.Status.OK, None)
        with pytest.warns(jb.UnstableWarning):
            above = arch(half, 1.0001)
        assert not above.stable


@pytest.mark.slow
def test_arches_under_pressure_pass_their_bifurcation_whatever_the_rounding():
    for half, area in np.random.default_rng(0).uniform((0.7, 8), (2.5, 12), (40, 2)):
        critical = (np.pi / half) ** 2 - 1
        arch = jb.Model(
            nodes={"A": (-np.sin(half), 0), "B": (np.sin(half), 0)},
            members={"AB": jb.Member("A", "B", jb.Section(1, 10**area, 1), arc=-2 * half)},
            supports={"A": "pinned", "B": "pinned"},
            loads=[jb.LineLoad("AB", qy=-1, local=True, follower=1)],
        )
        (point,) = jb.equilibrium_path(arch, until={"factor": 1.2 * critical}).critical_points
        assert (point.kind, point.factor) == ("bifurcation", pytest.approx(critical, rel=1e-5))
