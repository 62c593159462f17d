"""Raising the load from zero without leaving the path.

One loop does it all, and each of its turns is one Newton iteration. Every design has its own load factor, step and
mesh, so none waits for another to finish a step. Arrays end in an axis of designs.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.shooting.jacobian import Workspace
from jaxbeam.assembly.shooting.mesh import (
    Mesh,
    Refinement,
    fill_halves,
    halve_intervals,
    initial_mesh,
    next_segments,
    refinement_indicator,
)
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.assembly.shooting.tangent_transfer import linearise
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, tree_where
from jaxbeam.numerics.loops import Index, stacked_while_loop
from jaxbeam.results.status import RUNNING, Status, first_termination
from jaxbeam.runtime.batching import PROBE, in_chunks
from jaxbeam.solvers.load_control.step_control import (
    LoadStepControl,
    LoadStepDecision,
    LoadStepTrial,
    decide_load_step,
    next_load_step,
    step_norms,
)

_POSTPONED = RUNNING - 1
# A stalled search is at a limit point if a member's relative change per relative load is above this.
_LIMIT_POINT_SENSITIVITY = 100


class LoadControlSettings(NamedTuple):
    tolerance: float
    max_intervals: int
    max_iterations: int


class LoadControlResult(NamedTuple):
    """The last equilibrium found, and how the search ended."""

    unknowns: Unknowns
    mesh: Mesh
    status: Int[Array, "*design"]
    factor: Float[Array, "*design"]
    preloading: Bool[Array, "*design"]  # `factor` is that of the constant loads: the others never came on
    sign_count: Int[Array, "*design"]
    bifurcation: Float[Array, "*design"]  # the factor just past the first; 0 under constant loads; inf if none
    blame: Float[Array, "member *design"]  # highest for the member that a failure concerns
    iterations: Int[Array, "*design"]
    speed: Float[Array, "*design"]  # motion per load factor


class _LoadControlState(NamedTuple):
    result: LoadControlResult
    rate: Unknowns  # of `result.unknowns` with the load factor
    control: LoadStepControl
    trial: Unknowns
    segments: Counts  # for the trial
    halved: Mask  # the members whose second halves wait to be filled in
    workspace: Workspace


def load_control(structure: Structure, status: Counts, settings: LoadControlSettings) -> LoadControlResult:
    """The equilibrium under the full load, without derivatives. Under `vmap` the designs are solved in chunks."""
    solve = functools.partial(raise_load, settings=settings)
    blank = functools.partial(unloaded_result, settings=settings)
    effort = operator.attrgetter("speed") if structure.layout.dimension == 3 else None
    return in_chunks(solve, blank, len(structure.layout.members), effort)(lax.stop_gradient((structure, status)))


def unloaded_result(problem: tuple[Structure, Counts], settings: LoadControlSettings) -> LoadControlResult:
    structure, status = problem
    unknowns, designs = Unknowns.zero(structure, settings.max_intervals), len(status)
    zero, count = jnp.zeros(designs), jnp.zeros(designs, int)
    mesh = initial_mesh(structure.rod, settings.max_intervals)
    never, blame = zero + jnp.inf, unknowns.end[0]
    return LoadControlResult(unknowns, mesh, status, zero, zero > 0, count, never, blame, count, zero)


def raise_load(
    problem: tuple[Structure, Counts], spare: Index, settings: LoadControlSettings
) -> tuple[LoadControlResult, Mask]:
    """Bring on the constant loads, then the others, in the designs whose status is OK.

    Each stage stops when no more than `spare` designs are left. The mask that is returned names those.
    """
    structure, start = problem[0], unloaded_result(problem, settings)

    def goes_on(state: _LoadControlState) -> Mask:
        running = jnp.sum(state.result.status == RUNNING)
        return jnp.where(spare == PROBE, (running > 0) & (state.result.iterations.max() == 0), running > spare)

    def stage(result: LoadControlResult, preloading: Mask | bool) -> tuple[LoadControlResult, None]:
        goes = result.status == Status.OK
        stopped = result.status, result.factor, result.preloading
        status, factor, holds = tree_where(goes, (RUNNING, 0.0, preloading), stopped)
        result = result._replace(status=status, factor=factor, preloading=holds)
        control, workspace = LoadStepControl.first(len(goes)), Workspace.like(start.unknowns, cases=2)
        trial, segments, halved = result.unknowns, result.mesh.segments, start.blame > 0
        state = _LoadControlState(result, start.unknowns, control, trial, segments, halved, workspace)
        iterate = functools.partial(_iterate, functools.partial(structure.in_stage, preloading), settings)
        result = stacked_while_loop(goes_on, iterate, state).result
        return result._replace(status=jnp.where(result.status == RUNNING, _POSTPONED, result.status)), None

    if any(load.constant for load in structure.layout.loads):
        result, _ = lax.scan(stage, start, jnp.array([True, False]))
    else:
        result, _ = stage(start, False)
    return result, result.status == _POSTPONED


def _iterate(
    structure_at: Callable[[Lanes], Structure], settings: LoadControlSettings, state: _LoadControlState
) -> _LoadControlState:
    result, running = state.result, state.result.status == RUNNING
    step = _step(state.control, result.factor)
    factor = jnp.where(step == 1 - result.factor, 1.0, result.factor + step)
    mesh = Mesh(result.mesh.intervals, state.segments).where(running, segments=0)

    is_void = ~running | state.halved.any(axis=0)
    buffer, tolerance = state.workspace.transfers, jnp.where(is_void, 1.0, settings.tolerance)
    tangent, residuals, estimate = linearise(structure_at, factor, state.trial, mesh, tolerance=tolerance, into=buffer)
    changes, sign_count, workspace = tangent.corrections_in(state.workspace, residuals)
    rod = tangent.structure.rod
    sizes = step_norms(rod, mesh.intervals, step, result.unknowns, state.rate, state.trial, changes)
    indicator = refinement_indicator(rod, estimate, mesh, settings.tolerance)
    crossed = sign_count != result.sign_count
    trial = LoadStepTrial(factor, sizes, estimate.error.max(axis=0), indicator.max(axis=0), crossed, is_void)
    accepted, rejected, _ = decision = decide_load_step(state.control, trial, settings.tolerance)

    can_refine = 2 * mesh.intervals <= settings.max_intervals
    goes_on = accepted & (factor < 1)
    too_coarse, halved, is_full = Refinement.after(indicator, sizes.correction, goes_on, rejected, can_refine)
    control = next_load_step(state.control, trial, decision, 1 - result.factor, halved.any(axis=0))
    reached = jnp.where(accepted, factor, result.factor)
    step = _step(control, reached)
    base, rate, guess = _advance(tangent.structure, state, changes, mesh, decision, step)
    starts = halve_intervals(fill_halves(rod, guess.starts, residuals.starts, state.halved), halved)
    distance = jnp.where(decision.starts_step, divide(step, reached + step), sizes.correction)
    segments = next_segments(rod, estimate, mesh, settings.tolerance, distance, step * sizes.speeds, accepted)

    crushed = accepted & (estimate.strain <= -1)
    stalled = control.stalled(reached) & (control.step < 1 - reached)
    settled = accepted | (state.control.remeshing & ~is_void) | (stalled & too_coarse)
    unresolved = settled & is_full
    blame = jnp.where(accepted, factor * sizes.sensitivity, result.blame)
    terminations = [
        (crushed.any(axis=0), Status.CRUSHED),
        (accepted & (factor == 1), Status.OK),
        (unresolved.any(axis=0), Status.UNRESOLVED),
        (stalled & (blame.max(axis=0) > _LIMIT_POINT_SENSITIVITY), Status.LIMIT_POINT),
        (stalled | (rejected & state.control.remeshing), Status.NO_CONVERGENCE),
        (result.iterations + 1 >= settings.max_iterations, Status.NO_CONVERGENCE),
    ]
    passed = jnp.where(accepted & trial.crossed, jnp.where(result.preloading, 0.0, factor), jnp.inf)
    result = LoadControlResult(
        unknowns=base,
        mesh=Mesh(result.mesh.intervals, jnp.where(accepted, mesh.segments, result.mesh.segments)).halved(halved),
        status=first_termination(result.status, terminations),
        factor=reached,
        preloading=result.preloading,
        sign_count=jnp.where(accepted, sign_count, result.sign_count),
        bifurcation=jnp.minimum(result.bifurcation, passed),
        blame=jnp.where(crushed | (unresolved & (reached < 1)), jnp.inf, blame),
        iterations=result.iterations + running,
        speed=control.speed,
    )
    segments = jnp.where(rejected | is_void | halved, result.mesh.segments, segments)
    return _LoadControlState(result, rate, control, guess._replace(starts=starts), segments, halved, workspace)


def _step(control: LoadStepControl, factor: Lanes) -> Lanes:
    return jnp.where(control.remeshing, 0.0, jnp.minimum(control.step, 1 - factor))


def _advance(
    structure: Structure,
    state: _LoadControlState,
    changes: Unknowns,
    mesh: Mesh,
    decision: LoadStepDecision,
    step: Lanes,
) -> tuple[Unknowns, Unknowns, Unknowns]:
    """The equilibrium, its rate and the trial for the next iteration: the corrector's, or the tangent predictor's."""

    def corrected(retract: Callable, trial: Array, change: Array) -> Array:
        return jnp.where(decision.repeated, trial, retract(trial, change[:, 0]))

    def rebased(retract: Callable, base: Array, trial: Array, change: Array) -> Array:
        return jnp.where(decision.accepted, corrected(retract, trial, change), base)

    def tried(retract: Callable, trial: Array, change: Array, base: Array, rate: Array) -> Array:
        return jnp.where(decision.starts_step, retract(base, step * rate), corrected(retract, trial, change))

    intervals = mesh.intervals
    base = state.result.unknowns.retracted(structure, intervals, rebased, state.trial, changes)
    rate = state.rate.updated(intervals, lambda old, change: jnp.where(decision.accepted, change[:, 1], old), changes)
    return base, rate, state.trial.retracted(structure, intervals, tried, changes, base, rate)
