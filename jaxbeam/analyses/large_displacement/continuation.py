"""Raising the load from zero without leaving the path.

One loop does it all, and each of its turns is one Newton iteration. Every design has its own load factor, step and
mesh, so none waits for another to finish a step. Arrays end in an axis of designs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.large_displacement import meshing
from jaxbeam.analyses.large_displacement.linearising import linearise
from jaxbeam.analyses.large_displacement.measures import measure
from jaxbeam.analyses.large_displacement.stepping import NEARLY_THERE, Stride, Trial, Verdict, judge, next_stride
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns
from jaxbeam.analyses.shooting.tangent import Scratch
from jaxbeam.analyses.status import RUNNING, Status, first_ending
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, choose, divide
from jaxbeam.numerics.loops import Index, stacked_while_loop

_LEFT = RUNNING - 1
# A stalled search is at a limit point if a member's relative change per relative load is above this.
_GIVING_WAY = 100


class Settings(NamedTuple):
    tolerance: float
    max_intervals: int
    max_iterations: int


class Outcome(NamedTuple):
    """The last equilibrium found, and how the search ended."""

    unknowns: Unknowns
    mesh: Mesh
    status: Int[Array, "*design"]
    factor: Float[Array, "*design"]
    holding: Bool[Array, "*design"]  # `factor` is that of the constant loads: the others never came on
    negatives: Int[Array, "*design"]  # pivots
    bifurcation: Float[Array, "*design"]  # the factor just past the first; 0 under constant loads; inf if none
    blame: Float[Array, "member *design"]  # highest for the member that a failure concerns
    iterations: Int[Array, "*design"]


class _Search(NamedTuple):
    found: Outcome
    rate: Unknowns  # of `found.unknowns` with the load factor
    stride: Stride
    trial: Unknowns
    segments: Counts  # for the trial
    halved: Mask  # the members whose second halves wait to be filled in
    scratch: Scratch


def unloaded(problem: tuple[Structure, Counts], settings: Settings) -> Outcome:
    structure, status = problem
    unknowns, designs = Unknowns.zero(structure, settings.max_intervals), len(status)
    zero, count = jnp.zeros(designs), jnp.zeros(designs, int)
    mesh = meshing.first_mesh(structure.beam, settings.max_intervals)
    return Outcome(unknowns, mesh, status, zero, zero > 0, count, zero + jnp.inf, unknowns.end[0], count)


def raise_load(problem: tuple[Structure, Counts], spare: Index, settings: Settings) -> tuple[Outcome, Mask]:
    """Bring on the constant loads, then the others, in the designs whose status is OK.

    Each stage stops when no more than `spare` designs are left. The mask that is returned names those.
    """
    structure, start = problem[0], unloaded(problem, settings)

    def stage(found: Outcome, holding: Mask | bool) -> tuple[Outcome, None]:
        def structure_at(factor: Lanes) -> Structure:
            return structure.scaled(jnp.where(holding, factor, 1.0), jnp.where(holding, 0.0, factor))

        goes = found.status == Status.OK
        status, factor, holds = choose(goes, (RUNNING, 0.0, holding), (found.status, found.factor, found.holding))
        found = found._replace(status=status, factor=factor, holding=holds)
        search = _Search(
            found,
            start.unknowns,
            Stride.first(len(goes)),
            found.unknowns,
            found.mesh.segments,
            start.blame > 0,
            Scratch.like(start.unknowns, cases=2),
        )
        iterate = functools.partial(_iterate, structure_at, settings)
        found = stacked_while_loop(lambda s: jnp.sum(s.found.status == RUNNING) > spare, iterate, search).found
        return found._replace(status=jnp.where(found.status == RUNNING, _LEFT, found.status)), None

    if any(load.constant for load in structure.layout.loads):
        found, _ = lax.scan(stage, start, jnp.array([True, False]))
    else:
        found, _ = stage(start, False)
    return found, found.status == _LEFT


def _iterate(structure_at: Callable[[Lanes], Structure], settings: Settings, search: _Search) -> _Search:
    found, running = search.found, search.found.status == RUNNING
    step = _step(search.stride, found.factor)
    factor = jnp.where(step == 1 - found.factor, 1.0, found.factor + step)
    mesh = Mesh(found.mesh.intervals, search.segments).where(running, segments=0)

    tangent, residuals, gauge = linearise(
        structure_at, factor, search.trial, mesh, reversible=False, into=search.scratch.transfers
    )
    changes, negatives, scratch = tangent.cancel_in(search.scratch, residuals)
    beam, void = tangent.structure.beam, ~running | search.halved.any(axis=0)
    sizes = measure(beam, mesh.intervals, step, found.unknowns, search.rate, search.trial, changes)
    crowding = meshing.crowding(beam, gauge, mesh, settings.tolerance)
    trial = Trial(factor, sizes, gauge.error.max(axis=0), crowding.max(axis=0), negatives != found.negatives, void)
    accepted, rejected, _ = verdict = judge(search.stride, trial, settings.tolerance)

    has_room = 2 * mesh.intervals <= settings.max_intervals
    # A trial that is all but right, and yet too long for its intervals, may be so however short the step.
    cramped = rejected & (sizes.correction < NEARLY_THERE) & (crowding > 1)
    halved = has_room & (cramped | (accepted & (factor < 1) & (crowding > meshing.HALVE_AT)))
    stride = next_stride(search.stride, trial, verdict, 1 - found.factor, halved.any(axis=0))
    reached = jnp.where(accepted, factor, found.factor)
    step = _step(stride, reached)
    base, rate, guess = _advance(search, changes, mesh.intervals, verdict, step)
    starts = meshing.spread(meshing.fill(guess.starts, residuals.starts, search.halved), halved)
    distance = jnp.where(verdict.anew, divide(step, reached + step), sizes.correction)
    segments = meshing.next_segments(beam, gauge, mesh, settings.tolerance, distance, step * sizes.speeds, accepted)

    crushed = accepted & (gauge.strain <= -1)
    stalled = stride.stalled(reached) & (stride.step < 1 - reached)
    settled = accepted | (search.stride.resting & ~void) | (stalled & cramped)
    unresolved = settled & ~has_room & (crowding > meshing.FULL_AT)
    blame = jnp.where(accepted, factor * sizes.sensitivity, found.blame)
    endings = [
        (crushed.any(axis=0), Status.CRUSHED),
        (accepted & (factor == 1), Status.OK),
        (unresolved.any(axis=0), Status.UNRESOLVED),
        (stalled & (blame.max(axis=0) > _GIVING_WAY), Status.LIMIT_POINT),
        (stalled | (rejected & search.stride.resting), Status.NO_CONVERGENCE),
        (found.iterations + 1 >= settings.max_iterations, Status.NO_CONVERGENCE),
    ]
    passed = jnp.where(accepted & trial.crossed, jnp.where(found.holding, 0.0, factor), jnp.inf)
    found = Outcome(
        unknowns=base,
        mesh=Mesh(found.mesh.intervals * (1 + halved), jnp.where(accepted, mesh.segments, found.mesh.segments)),
        status=first_ending(found.status, endings),
        factor=reached,
        holding=found.holding,
        negatives=jnp.where(accepted, negatives, found.negatives),
        bifurcation=jnp.minimum(found.bifurcation, passed),
        blame=jnp.where(crushed | (unresolved & (reached < 1)), jnp.inf, blame),
        iterations=found.iterations + running,
    )
    segments = jnp.where(rejected | void, found.mesh.segments, segments)
    return _Search(found, rate, stride, guess._replace(starts=starts), segments, halved, scratch)


def _step(stride: Stride, factor: Lanes) -> Lanes:
    return jnp.where(stride.resting, 0.0, jnp.minimum(stride.step, 1 - factor))


def _advance(
    search: _Search, changes: Unknowns, intervals: Counts, verdict: Verdict, step: Lanes
) -> tuple[Unknowns, Unknowns, Unknowns]:
    """The equilibrium, its rate and the trial for the next iteration."""

    def corrected(trial: Array, change: Array) -> Array:
        return jnp.where(verdict.repeated, trial, trial + change[:, 0])

    def rebased(base: Array, trial: Array, change: Array) -> Array:
        return jnp.where(verdict.accepted, corrected(trial, change), base)

    def tried(trial: Array, change: Array, base: Array, rate: Array) -> Array:
        return jnp.where(verdict.anew, base + step * rate, corrected(trial, change))

    base = search.found.unknowns.updated(intervals, rebased, search.trial, changes)
    rate = search.rate.updated(intervals, lambda old, change: jnp.where(verdict.accepted, change[:, 1], old), changes)
    return base, rate, search.trial.updated(intervals, tried, changes, base, rate)
