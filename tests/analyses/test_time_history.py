"""Linear histories, against the inverse Laplace transform of the dynamic stiffness, and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamic_stiffness import PORTAL, TUNED, history
from scipy.integrate import solve_ivp
from scipy.optimize import newton

import jaxbeam as jb

PULSE, TIMES = [[0, 0], [0.05, 1], [0.12, -0.4], [0.2, 0]], np.array([0.03, 0.1, 0.25, 0.6])
RAYLEIGH = {"stiffness": 0.001, "mass": 0.5}


def cantilever(*loads, density=0.0, masses=None):
    """L = EI = 1, so its tip has the stiffness 3."""
    member = jb.Member("A", "B", jb.Section(1.0, 1e6, 1.0, density=density))
    return jb.Model({"A": (0, 0), "B": (1, 0)}, {"AB": member}, {"A": "fixed"}, loads, masses=masses or {})


OSCILLATOR = cantilever(
    jb.NodalLoad("B", fy=3.0, case="push"), masses={"B": 3.0}
)  # ω = 1, and a static deflection of 1


def oscillation(load, times, ratio=0.0, omega=1.0, start=(0.0, 0.0)):
    def rates(time, y):
        return y[1], load(time) - 2 * ratio * omega * y[1] - omega**2 * y[0]

    return solve_ivp(rates, (0, times[-1]), start, "DOP853", times, rtol=1e-13, atol=1e-14, max_step=0.1).y[0]


def near(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("model", [PORTAL, TUNED], ids=["portal", "with a damper"])
def test_a_pulse_and_a_moving_ground(model):
    ground = {"ux": np.array(PULSE) * [1, 2]}
    result = jb.time_history(model, times=TIMES, functions={"pulse": PULSE}, ground=ground, damping=RAYLEIGH)
    moved, held, ends = history(model, PULSE, TIMES, ground=(2.0, 0.0), **RAYLEIGH)
    near(np.transpose(list(result.states.displacements.values()), (2, 0, 1)), moved, 2e-5)
    near(np.transpose(result.states.reaction("A")), held[:, 0], 1e-4)
    near([[member.end.M for member in state.members.values()] for state in result.states], ends[..., 5], 1e-4)


def test_the_envelope_has_the_peaks_between_the_reports():
    ground, times = {"ux": np.array(PULSE) * [1, 2]}, np.linspace(0, 0.6, 1201)
    result = jb.time_history(PORTAL, times=TIMES, functions={"pulse": PULSE}, ground=ground, damping=RAYLEIGH)
    moved, held, _ = history(PORTAL, PULSE, times, ground=(2.0, 0.0), **RAYLEIGH)
    sway, foot = result.envelope.displacements["C"].ux, result.envelope.members["AB"].start.M
    near([sway.max, sway.min], [moved[:, 2, 0].max(), moved[:, 2, 0].min()], 1e-4)
    near([foot.min, foot.max], [-held[:, 0, 2].max(), -held[:, 0, 2].min()], 1e-4)
    assert sway.min_time == pytest.approx(times[moved[:, 2, 0].argmin()], abs=5e-4)
    assert sway.min < 1.1 * result.states.displacement("C").ux.min() < 0


def test_a_function_of_time_and_a_sudden_load():
    times, damping = np.array([1.0, 5.0, 20.0]), {"ratio": 0.02}
    shaken = jb.time_history(OSCILLATOR, times=times, functions={"push": np.sin}, damping=damping)
    near(shaken.states.displacement("B").uy, oscillation(np.sin, times, 0.02), 1e-4)
    sudden = jb.time_history(OSCILLATOR, times=times)
    near(sudden.states.displacement("B").uy, 1 - np.cos(times), 1e-8)
    near(sudden.velocities.displacement("B").uy, np.sin(times), 1e-8)
    near(sudden.states.along("AB", [0.0, 0.5]).M, np.outer(1 - np.cos(times), [3, 1.5]), 1e-8)
    near(sudden.velocities.along("AB", 0.5).uy, 5 / 16 * np.sin(times), 1e-8)
    near(sudden.at([2.0]).states.reaction("A").mz, [3 * np.cos(2.0) - 3], 1e-8)


def test_it_starts_from_values_at_nodes_or_goes_on_from_a_history():
    times, start = np.array([1.0, 5.0, 20.0]), {"state": {"B": {"uy": 0.3}}, "velocities": {"B": {"uy": -2.0}}}
    first = jb.time_history(OSCILLATOR, times=times, initial=start)
    second = jb.time_history(
        OSCILLATOR, times=times, initial={"state": first.states[0], "velocities": first.velocities[0]}
    )
    for result, since in ((first, times), (second, times + 1)):
        near(result.states.displacement("B").uy, 1 - 0.7 * np.cos(since) - 2 * np.sin(since), 1e-7)


@pytest.mark.slow
def test_it_starts_from_a_mode():
    model, times = cantilever(density=1e-6), np.array([0.1, 0.5, 2.0])
    result = jb.time_history(model, times=times, initial=jb.vibration(model, modes=2).modes[1])
    near(result.states.displacement("B").uy, np.cos(4.694091132974**2 * times), 1e-5)


def beck(thrust):
    loads = jb.NodalLoad("B", fx=-thrust, follower=1.0, constant=True), jb.NodalLoad("B", fy=1e-3)
    return cantilever(*loads, density=1e-6)


def test_above_the_flutter_load_it_grows_at_the_rate_of_the_root():
    def frequency_equation(s):
        a, b = np.sqrt(np.sqrt(121 - s**2) + np.array([-11, 11]))
        return 22**2 - 2 * s**2 + a * b * (22 * np.sinh(a) * np.sin(b) + 2 * a * b * np.cosh(a) * np.cos(b))

    root = newton(frequency_equation, 3 + 11j, tol=1e-12)
    times = 6 + np.array([0, 2 * np.pi / root.imag])
    first, second = jb.time_history(beck(22.0), times=times).states.displacement("B").uy
    assert np.log(second / first) / np.diff(times)[0] == pytest.approx(root.real, rel=1e-4)
    with pytest.raises(jb.AnalysisError, match="overflow"):
        jb.time_history(beck(22.0), times=[1.0, 400.0])


def test_derivatives_by_the_damping_a_table_and_a_stiffness_that_splits_a_repeated_frequency():
    def sway(x):
        section, load = jb.Section(1.0, 1e6, x[0], G=1.0, J=1.0, Iy=1.0), jb.NodalLoad("B", fy=3.0, case="push")
        members = {"AB": jb.Member("A", "B", section, roll=0.4)}
        model = jb.Model({"A": (0, 0, 0), "B": (1, 0, 0)}, members, {"A": "fixed"}, [load], masses={"B": 3.0})
        table = [[0.0, 0.0], [x[1], x[2]], [4.0, 0.5]]
        result = jb.time_history(model, times=[9.0], functions={"push": table}, damping={"ratio": x[3]})
        tip = result.states.displacement("B")
        return tip.uy[0] + 2 * tip.uz[0] + result.envelope.displacements["B"].uy.max

    def expected(x):
        times = np.linspace(0, 9, 9001)
        weak, strong = (
            oscillation(lambda time: np.interp(time, [0, x[1], 4], [0, x[2], 0.5]), times, x[3], omega)
            for omega in (np.sqrt(x[0]), 1.0)
        )
        uy, uz = weak * np.cos(0.4) ** 2 + strong * np.sin(0.4) ** 2, (weak - strong) * np.sin(0.8) / 2
        return uy[-1] + 2 * uz[-1] + uy.max()

    x = np.array([1.0, 1.5, 2.0, 0.05])
    differences = [(expected(x + step) - expected(x - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    near(jax.grad(sway)(x), differences, 3e-4)


@pytest.mark.slow
def test_failures_are_statuses_in_a_batch():
    def design(thrust, end):
        result = jb.time_history(beck(thrust), times=jnp.array([1.0, end]), damping={"mass": 1.0})
        return result.status, result.states.displacement("B").uy[-1]

    statuses, tips = jax.vmap(design)(np.array([0.0, 30.0, 0.0]), np.array([400.0, 400.0, 0.5]))
    assert list(statuses) == [jb.Status.OK, jb.Status.OVERFLOW, jb.Status.INVALID_MODEL]
    np.testing.assert_allclose(tips, [1e-3 / 3, np.nan, np.nan])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": None}, "needs times"),
        ({"times": [1, 3, 2]}, "2 in row 3 follows 3"),
        ({"times": [-1, 2]}, "negative"),
        ({"times": []}, "one or more"),
        ({"functions": {"posh": PULSE}}, 'load case "posh".*push'),
        ({"functions": PULSE}, "dictionary by load case"),
        ({"functions": {"push": [[0, 0], [0, 1]]}}, "times must ascend"),
        ({"functions": {"push": [[0, 0], [1]]}}, r"rows \[time, factor\]"),
        ({"functions": {"push": lambda time: "one"}}, "returns a number"),
        ({"ground": {"rz": PULSE}}, "rz"),
        ({"ground": {"ux": [[0, 0], [1, np.inf]]}}, "not finite, in row 2"),
        ({"moving": {"axles": [(0, 1)]}}, '"speed"'),
        ({"moving": {"axles": [(0, 1)], "speed": 0}}, "speed"),
        ({"initial": {"state": {"C": {"uy": 1}}}}, 'node "C"'),
        ({"initial": {"state": {"A": {"uy": 1}}}}, "free of its support"),
        ({"initial": {"velocity": {}}}, "velocities"),
        ({"large_displacement": True, "damping": {"ratio": 0.05}}, "no ratio"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.time_history(OSCILLATOR, **{"times": [1.0]} | options)


def test_a_model_needs_mass_and_must_stand():
    with pytest.raises(jb.ModelError, match="no mass"):
        jb.time_history(dataclasses.replace(OSCILLATOR, masses={}), times=[1.0])
    with pytest.raises(jb.AnalysisError, match="above the buckling load"):
        jb.time_history(cantilever(jb.NodalLoad("B", fx=-3, constant=True), density=1e-6), times=[1.0])
