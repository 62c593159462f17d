"""Each search by itself, with no analysis around it, on a problem whose answer is in the textbooks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from frames import cantilever

import jaxbeam as jb
from jaxbeam.assembly.ritz.dynamics import ReducedSystem
from jaxbeam.assembly.shooting.beam_column import linear_structure, with_theory
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.model.packing import pack
from jaxbeam.results.status import Status
from jaxbeam.runtime.compiling import compiled
from jaxbeam.solvers.beam_column_newton import solve_static, unloaded_solution
from jaxbeam.solvers.flutter.margins import SAMPLES, Survey, stability_margins
from jaxbeam.solvers.flutter.onset import first_flutter
from jaxbeam.solvers.plasticity.event_to_event import trace_events, unloaded_trace
from jaxbeam.solvers.plasticity.sites import problem_of
from jaxbeam.solvers.wittrick_williams import Eigenproblem, find_mode


def designs(problem, count=1):
    """Copies on a last axis, with their statuses."""
    return jax.tree.map(lambda a: jnp.stack([a] * count, axis=-1), (problem, jnp.array(int(Status.OK))))


@compiled
def newton(frame):
    structure, status = designs(with_theory(linear_structure(frame), Theory(jnp.ones(()), jnp.ones(()))))
    return solve_static(structure, unloaded_solution(structure, status, 4), second_order=True)


def test_newtons_method_amplifies_a_columns_sway_and_stops_above_eulers_load():
    solution = newton(pack(cantilever(fx=-1.0, fy=1e-3, EA=1e6)))
    assert solution.status == Status.OK
    assert np.asarray(solution.unknowns.end)[1].item() == pytest.approx(1e-3 * (np.tan(1) - 1), rel=1e-10)
    assert newton(pack(cantilever(fx=-2.5, fy=1e-3, EA=1e6))).status == Status.BUCKLED


def test_the_sign_count_brackets_each_of_eulers_loads():
    @compiled
    def lowest_three(frame):
        task = *designs(Eigenproblem(linear_structure(frame), None), 3), jnp.arange(1, 4)
        return find_mode(task, 0, capacity=8)[0].value

    found = lowest_three(pack(cantilever(fx=-1.0)))
    np.testing.assert_allclose(found, (np.pi / 2 * np.array([1, 3, 5])) ** 2, rtol=1e-8)


def test_the_events_of_a_clamped_beam_loaded_at_a_third_of_its_span():
    @compiled
    def trace(frame, *, capacity):
        problem, status = designs(problem_of(frame))
        return trace_events(problem, unloaded_trace(problem, status, capacity), 0)

    member = {"AB": jb.Member("A", "B", jb.Section(1, 1e4, 1, Mp=1))}
    load = jb.PointLoad("AB", 1, fy=-1)
    frame = pack(jb.Model({"A": (0, 0), "B": (3, 0)}, member, dict.fromkeys("AB", "fixed"), [load]))
    whole, cut_short = trace(frame, capacity=12), trace(frame, capacity=1)
    assert (whole.status, cut_short.status) == (Status.OK, Status.BUFFER_FULL)
    factors = [np.asarray(found.ending.diagram.weights).item() for found in (cut_short, whole)]
    assert factors == pytest.approx([9 / 4, 3], rel=1e-12)


@pytest.mark.parametrize("damping", [None, 0.1])
def test_the_flutter_load_of_zieglers_double_pendulum(damping):
    """A little damping in the hinges lowers it (Herrmann and Jong, 1965)."""
    stiffness, mass, follower = np.array([[[2.0, -1], [-1, 1]], [[3, 1], [1, 1]], [[-1, 1], [0, 0]]])
    basis = np.linalg.inv(np.linalg.cholesky(stiffness)).T
    viscous = damping and damping * np.eye(2)
    system = ReducedSystem(np.eye(2), basis.T @ follower @ basis, basis.T @ mass @ basis, viscous, 1.0, 1.0)
    onset = compiled(lambda system: first_flutter(system, jnp.array(10.0), 2, jnp.inf))(system)
    assert onset.exists and onset.status == Status.OK
    expected = 7 / 2 - np.sqrt(2) if damping is None else 41 / 28 + damping**2 / 2
    assert onset.factor == pytest.approx(expected, rel=1e-6)


@compiled
def survey_round(survey, factors, coupling, damping):
    """Two modes whose ω² part by 3 sin(λ − 2.3456), with a skew coupling. The third only adds a crossing at λ = 1.2."""

    def sample(factor):
        half = 1.5 * jnp.sin(factor - 2.3456)
        stiffness = jnp.array([[5 + half, coupling, 0], [-coupling, 5 - half, 0], [0, 0, 7.5663 - factor]])
        viscous = None if damping is None else damping * jnp.eye(3)
        reduced = ReducedSystem(stiffness, 0 * stiffness, jnp.eye(3), viscous, 1.0, 1.0)
        return stability_margins(reduced, 0.0, 2), coupling**2 - half**2 > (0 if damping is None else 5 * damping**2)

    survey = survey.with_samples(factors, *jax.vmap(sample)(factors))
    return survey, *survey.next_factors(1.0, 2.5)


@pytest.mark.parametrize(("coupling", "damping"), [(0.0, None), (1e-4, None), (1e-3, 4e-4), (1e-3, 5e-4)])
def test_a_survey_finds_a_window_of_flutter_between_its_samples(coupling, damping):
    survey, factors, goes_on, rounds = Survey.empty(4), np.linspace(0, 1, SAMPLES), True, 0
    while goes_on and (rounds := rounds + 1) < 25:
        survey, factors, goes_on = survey_round(survey, factors, coupling, damping)
    excess = coupling**2 - 5 * (damping or 0.0) ** 2
    assert not goes_on
    assert survey.lost == (pytest.approx(2.3456 - np.arcsin(excess**0.5 / 1.5), rel=1e-7) if excess > 0 else np.inf)
