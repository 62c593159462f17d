"""The first loss of stability along the path of `large_displacement`.

The state changes with the load, so each sample of the scan is a solve of its own. A `Survey` says where each batch of
them goes: over a range that grows until one is unstable, round the first that is, and wherever a window might hide.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxbeam.assembly.balance import require_accuracy, require_reliable_pivots
from jaxbeam.assembly.follower_loads import is_conservative
from jaxbeam.assembly.ritz.discretisation import Discretisation, about_state
from jaxbeam.assembly.ritz.dynamics import Damping, DynamicSystem, ReducedSystem, reduced_basis, reduced_system
from jaxbeam.assembly.ritz.error_estimate import RESIDUAL_WORK, rounding_work, tail_work
from jaxbeam.assembly.ritz.system import Resolution, SystemMatrices, linear_response
from jaxbeam.assembly.shooting.fields import is_unstable, joints_balance, state_at_root
from jaxbeam.assembly.shooting.mesh import DEFAULT_CAPACITY, Mesh
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import elastica_structure
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import tree_take, tree_where
from jaxbeam.results.status import Status
from jaxbeam.solvers.flutter.instability import DIVERGENCE, FLUTTER, STABLE, Instability
from jaxbeam.solvers.flutter.margins import MOST_ROUNDS, SAMPLES, Survey, stability_margins
from jaxbeam.solvers.flutter.prediction import predict_onset
from jaxbeam.solvers.flutter.search import null_vectors
from jaxbeam.solvers.flutter.undeformed import UndeformedProblem
from jaxbeam.solvers.load_control.continuation import LoadControlSettings, load_control

_TOLERANCE = 1e-10  # of each equilibrium
_FAR = 250.0
_SINGULAR = 1e-5  # the residual of a null vector


class DeflectedProblem(NamedTuple):
    """A `StabilityProblem` about the equilibrium at the load `factor`."""

    frame: Frame
    damping: Damping | None
    factor: Array
    root: Unknowns
    mesh: Mesh

    def discretisation(self, resolution: Resolution, factor: Array | None = None) -> Discretisation:
        """`factor` has the state's value, and serves to carry a derivative along the path."""
        factor = self.factor if factor is None else self.factor + factor - lax.stop_gradient(factor)
        structure = elastica_structure(self.frame).scaled(1.0, factor)
        state = state_at_root(self.frame, jnp.zeros((), int), structure, self.root, self.mesh, judged=False)
        return about_state(state, factor, resolution, is_conservative(self.frame))

    def dynamics(self, resolution: Resolution) -> "_AlongPath":
        return _AlongPath(self, resolution)

    def loaded(self, resolution: Resolution, factor: Array) -> tuple[DynamicSystem, Array]:
        """The motions at any load factor, and their own factor there. That is NaN beyond a limit point."""
        problem, status, _ = _equilibrium(*lax.stop_gradient((self.frame, self.damping, factor)), resolution)
        system = problem._replace(frame=self.frame).discretisation(resolution, factor).system
        return DynamicSystem(system, self.damping), jnp.where(status == Status.OK, 1.0, jnp.nan)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["problem"], meta_fields=["resolution"])
@dataclasses.dataclass(frozen=True)
class _AlongPath:
    """Its `Dynamics`, in which the state moves with the load factor."""

    problem: DeflectedProblem
    resolution: Resolution

    @property
    def damping(self) -> Damping | None:
        return self.problem.damping

    @property
    def system(self) -> SystemMatrices:
        return self.problem.discretisation(self.resolution).system

    def dynamic_stiffness(self, factor: Array, omega: Array) -> Any:
        system = self.problem.discretisation(self.resolution, factor).system
        return DynamicSystem(system, self.damping).dynamic_stiffness(jnp.ones(()), omega)


class _Scan(NamedTuple):
    survey: Survey
    factors: Array  # of the next round
    goes_on: Bool[Array, ""]
    sample: Any  # the first that is unstable, or else the last
    rounds: Int[Array, ""]


def first_loss_on_path(
    frame: Frame, damping: Damping | None, resolution: Resolution, n_modes: int, unit: Array, limit: Array
) -> tuple[Instability, DeflectedProblem]:
    """`unit` is about the factor at which the loads rival the stiffness. `limit` is NaN if the user gave none."""
    end = jnp.where(jnp.isnan(limit), _FAR * unit, limit)

    @functools.partial(jax.jit, inline=True)
    def sample(factor: Array) -> tuple[tuple[Instability, DeflectedProblem], Array]:
        problem, status, sign_count = _equilibrium(frame, damping, factor, resolution)
        reduced, in_unknowns = _reduced(problem, resolution, n_modes)
        prediction = predict_onset(reduced, 1 / reduced.factor_unit, jnp.asarray(n_modes), n_modes + 1, jnp.ones(()))
        margins = stability_margins(reduced, 1 / reduced.factor_unit, n_modes)
        # The sign of a determinant does not show two modes that diverge together, as those of a round column do.
        twins = (sign_count > 0) & (margins[:2] < 0).all() & (prediction.growth <= 0)
        diverges = (status != Status.OK) | is_unstable(frame, sign_count) | twins
        flutters = (prediction.growth > 0) & ~is_conservative(frame)
        kind = jnp.where(diverges, DIVERGENCE, jnp.where(flutters, FLUTTER, STABLE))
        omega = jnp.where(kind == FLUTTER, prediction.omega, 0.0)
        matrix = reduced.dynamic_stiffness(1 / reduced.factor_unit, omega)
        right, left = null_vectors(matrix)
        # Newton's method may fail at a critical point for no other reason than that it is one.
        singular = (status == Status.LIMIT_POINT) | (jnp.linalg.norm(matrix @ right) < _SINGULAR)
        singular &= status != Status.ILL_CONDITIONED
        solved = jnp.where(problem.factor == 0, Status.BUCKLED, Status.OK)
        status = jnp.where(singular | (status == Status.OK), solved, status)
        vectors = in_unknowns(right), in_unknowns(left)
        margins = margins.at[2:].multiply(~is_conservative(frame))
        return (Instability(kind, problem.factor, omega * reduced.omega_unit, *vectors, status), problem), margins

    def scan(state: _Scan) -> _Scan:
        samples, margins = jax.vmap(sample)(state.factors)
        is_lost = samples[0].kind != STABLE
        survey = state.survey.with_samples(state.factors, margins, is_lost)
        first = jnp.where(is_lost.any(), jnp.where(is_lost, state.factors, jnp.inf).argmin(), SAMPLES - 1)
        is_news = is_lost.any() | (survey.lost == jnp.inf) & (state.factors[-1] == survey.factors[survey.size - 1])
        kept = tree_where(is_news, tree_take(samples, first), state.sample)
        return _Scan(survey, *survey.next_factors(unit, end), kept, state.rounds + 1)

    blank, margins = jax.tree.map(jnp.zeros_like, jax.eval_shape(sample, end))
    factors = jnp.minimum(unit, end) * np.linspace(0, 1, SAMPLES)
    start = _Scan(Survey.empty(len(margins)), factors, jnp.array(True), blank, jnp.zeros((), int))
    last = lax.while_loop(lambda state: state.goes_on & (state.rounds < MOST_ROUNDS), scan, start)
    instability, problem = last.sample
    status = jnp.where(last.goes_on, Status.NO_CONVERGENCE, instability.status)
    status = jnp.where(last.survey.lost <= 1e-9 * unit, Status.BUCKLED, status)
    return instability._replace(status=status), problem


def _equilibrium(
    frame: Frame, damping: Damping | None, factor: Array, resolution: Resolution
) -> tuple[DeflectedProblem, Int[Array, ""], Int[Array, ""]]:
    """The equilibrium at a load factor, or the last before one that cannot be reached; its status and sign count."""
    settings = LoadControlSettings(_TOLERANCE, shooting_capacity(resolution.intervals), max_iterations=5000)

    structure = elastica_structure(frame).scaled(1.0, factor)
    result = load_control(structure, jnp.zeros((), int), settings)
    problem = DeflectedProblem(
        frame, damping, factor * result.factor * ~result.preloading, result.unknowns, result.mesh
    )
    is_accurate = joints_balance(frame, structure, result.unknowns, factor)
    return problem, require_accuracy(result.status, is_accurate), result.sign_count


def _reduced(problem: DeflectedProblem, resolution: Resolution, n_modes: int) -> tuple[ReducedSystem, Any]:
    dynamics, in_unknowns = DynamicSystem(problem.discretisation(resolution).system, problem.damping).dense_if_small()
    basis = reduced_basis(dynamics, 3 * n_modes, 3 * n_modes)
    return reduced_system(dynamics, basis), lambda vector: in_unknowns(basis @ vector)


def deflected_instability(
    task: tuple[UndeformedProblem, Array], *, resolution: Resolution, n_modes: int
) -> tuple[Instability, Array, DeflectedProblem]:
    problem, limit = task
    # The loads rival the stiffness when their stresses do, or when they turn a section through a radian.
    linear, matrices = linear_response(problem.frame, resolution), problem.discretisation(resolution).system
    axes = problem.frame.layout.dimension
    ends = linear.stiffness.local(linear.response)[:, : linear.elements.basis.ends]
    turns = abs(ends[..., -1].reshape(len(ends), 2, -1)[..., axes : 3 * axes - 3]).max()
    rate = jnp.maximum(turns, matrices.geometric_reference.size_beside(matrices.stiffness))
    unit = 1 / jnp.where(rate > 0, rate, 1.0)
    instability, state = first_loss_on_path(problem.frame, problem.damping, resolution, n_modes, unit, limit)
    matrices, tail, _ = state.discretisation(resolution)
    matrix = DynamicSystem(matrices, problem.damping).dynamic_stiffness(jnp.ones(()), instability.omega)
    # The search brackets the loss of stability and has no eigenpair to check, so only rounding is in question.
    is_stable, vectors = instability.kind == STABLE, (instability.left, instability.right)
    status = require_accuracy(instability.status, is_stable | (rounding_work(matrix, *vectors) <= RESIDUAL_WORK))
    status = require_reliable_pivots(problem.frame, status, Status.OK, Status.BUCKLED)
    return instability._replace(status=status), jnp.where(is_stable, 0.0, tail_work(tail, matrix, *vectors)), state


def shooting_capacity(pieces: int) -> int:
    """The capacity for a state whose small motions have so many `pieces` a member, each of several intervals."""
    return max(DEFAULT_CAPACITY, 1 << (8 * int(pieces) - 1).bit_length())
