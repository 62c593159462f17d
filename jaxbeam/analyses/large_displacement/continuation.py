"""Raising the load from zero without leaving the path.

One loop does it all, and each of its turns is one Newton iteration. Every design has its own load factor, step and
mesh, so none waits for another to finish a step. Arrays end in an axis of designs.

A step stands if Newton's method contracts, the end tangents account for the chord, and the number of unstable modes
is unchanged. That number may change only over a short step with no kink: a bifurcation. Towards a limit point the steps
shrink to nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.joints import numbering
from jaxbeam.analyses.large_displacement import meshing
from jaxbeam.analyses.large_displacement.equations import Mesh, Structure, Unknowns, halve_intervals
from jaxbeam.analyses.large_displacement.measures import Measures, measure
from jaxbeam.analyses.large_displacement.tangent import linearise
from jaxbeam.analyses.status import Status
from jaxbeam.elements.elastica.gauge import Gauge
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, choose, divide
from jaxbeam.numerics.loops import Index, row_of, scan_first, with_row

_RUNNING = -1
_ITERATIONS_A_STEP = 12
_STRAIGHT_ENOUGH = 0.4  # a snap gives at most 1/3
_LARGEST_TURN = 2.0  # predicted for one step, in radians
_CROSSING = (1e-6, 1e-3)  # the steps that may pass a bifurcation, as shares of the load factor
_STALLED = 1e-9  # a step, likewise
_ROUGH = 1e-2  # the error of truncation above which an iteration is thrown away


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
    culprit: Int[Array, "*design"]  # the member that a failure concerns
    iterations: Int[Array, "*design"]


class _Search(NamedTuple):
    found: Outcome
    rate: Unknowns  # of `found.unknowns` with the load factor
    speed: Lanes  # the motion of that rate
    at_limit: Mask  # the rate is all but infinite
    trial: Unknowns
    segments: Counts  # for the trial
    step: Lanes
    resting: Mask  # the step waits while the equilibrium and its rate are found on a new mesh
    tries: Counts  # iterations on this step
    setbacks: Counts  # steps rejected in a row
    correction: Lanes  # the last one, relative
    allowed_turn: Lanes  # the most that the next one may move


def raise_load(problem: tuple[Structure, Counts], settings: Settings) -> Outcome:
    """Bring on the constant loads, then the others. Designs whose status is not OK are left alone."""
    structure, status = problem
    members, designs = structure.beam.length.shape
    unloaded = Unknowns(
        starts=jnp.zeros((settings.max_intervals, 6, members, designs)),
        end=jnp.zeros((6, members, designs)),
        free=jnp.zeros((numbering(structure.layout).size, designs)),
    )
    zero, count = jnp.zeros(designs), jnp.zeros(designs, int)
    mesh = meshing.first_mesh(structure.beam, settings.max_intervals)
    found = Outcome(unloaded, mesh, status, zero, zero > 0, count, zero + jnp.inf, count, count)

    def stage(found: Outcome, holding: Mask | bool) -> tuple[Outcome, None]:
        def structure_at(factor: Lanes) -> Structure:
            return structure.scaled(jnp.where(holding, factor, 1.0), jnp.where(holding, 0.0, factor))

        goes = found.status == Status.OK
        found = found._replace(
            status=jnp.where(goes, _RUNNING, found.status),
            factor=jnp.where(goes, 0.0, found.factor),
            holding=jnp.where(goes, holding, found.holding),
        )
        search = _Search(
            found, unloaded, zero, zero > 0, found.unknowns, found.mesh.segments, zero + 1, goes, count, count, zero, zero + jnp.inf
        )
        iterate = functools.partial(_iterate, structure_at, settings)
        return lax.while_loop(lambda s: jnp.any(s.found.status == _RUNNING), iterate, search).found, None

    if any(load.constant for load in structure.layout.loads):
        return lax.scan(stage, found, jnp.array([True, False]))[0]
    return stage(found, False)[0]


class _Verdict(NamedTuple):
    accepted: Mask
    rejected: Mask
    repeated: Mask  # the same trial again, in more segments
    crossed: Mask


def _iterate(structure_at: Callable[[Lanes], Structure], settings: Settings, search: _Search) -> _Search:
    found = search.found
    running = found.status == _RUNNING
    step = jnp.where(search.resting, 0.0, search.step)
    factor = jnp.where(step >= 1 - found.factor, 1.0, found.factor + step)
    # A design that has ended must not lengthen the loops of the others.
    mesh = Mesh(jnp.where(running, found.mesh.intervals, 1), jnp.where(running, search.segments, 0))

    tangent, residuals, gauge = linearise(structure_at, factor, search.trial, mesh, reversible=False)
    changes, negatives = tangent.cancel(residuals)
    beam = tangent.structure.beam
    sizes = measure(beam, mesh.intervals, step, found.unknowns, search.rate, search.trial, changes)
    crowding = meshing.crowding(beam, gauge, mesh, settings.tolerance)

    verdict = _judge(search, settings.tolerance, factor, sizes, gauge, crowding, negatives != found.negatives)
    accepted, rejected = verdict.accepted & running, verdict.rejected & running
    verdict, anew = verdict._replace(accepted=accepted, rejected=rejected), accepted | rejected
    has_room = 2 * mesh.intervals <= settings.max_intervals
    halved = accepted & (factor < 1) & (crowding > meshing.HALVE_AT) & has_room
    resting = jnp.where(anew, halved.any(axis=0), search.resting)

    reached = jnp.where(accepted, factor, found.factor)
    speed = jnp.where(accepted, sizes.speeds.max(axis=0), search.speed)
    at_limit = jnp.where(accepted, factor * sizes.sensitivity.max(axis=0) > 100, search.at_limit)
    planned = _next_step(search, verdict, sizes, speed)
    next_step = jnp.minimum(planned, 1 - reached)

    base, rate, trial = _advance(search, changes, mesh.intervals, verdict, jnp.where(resting, 0.0, next_step))
    trial = trial._replace(
        starts=lax.cond(halved.any(), lambda: halve_intervals(beam, trial.starts, mesh, halved), lambda: trial.starts)
    )

    full = jnp.where(has_room, 0.0, crowding)
    stalled = (anew & (planned < _STALLED * reached)) | (planned < 1e-30)
    status = jnp.select(
        [
            ~running,
            accepted & (gauge.strain.min(axis=0) <= -1),
            accepted & (factor == 1),
            (accepted | search.resting) & (full.max(axis=0) > meshing.FULL_AT),
            stalled & at_limit,
            stalled | (rejected & search.resting) | (found.iterations + 1 >= settings.max_iterations),
        ],
        [found.status, Status.CRUSHED, Status.OK, Status.UNRESOLVED, Status.LIMIT_POINT, Status.NO_CONVERGENCE],
        _RUNNING,
    )
    blame = jnp.select([status == Status.CRUSHED, status == Status.UNRESOLVED], [-gauge.strain, full], sizes.sensitivity)
    passed = jnp.where(found.holding, 0.0, factor)
    found = Outcome(
        unknowns=base,
        mesh=Mesh(found.mesh.intervals * (1 + halved), jnp.where(accepted, mesh.segments, found.mesh.segments)),
        status=status,
        factor=reached,
        holding=found.holding,
        negatives=jnp.where(accepted, negatives, found.negatives),
        bifurcation=jnp.where(accepted & verdict.crossed, jnp.minimum(found.bifurcation, passed), found.bifurcation),
        culprit=jnp.where(accepted | (running & (status == Status.UNRESOLVED)), blame.argmax(axis=0), found.culprit),
        iterations=found.iterations + running,
    )

    predicted = jnp.where(resting, jnp.inf, next_step * speed)
    distance = jnp.where(anew, divide(next_step, reached + next_step) * ~resting, sizes.correction)
    segments = _next_segments(search, verdict, gauge, mesh, distance, next_step * sizes.speeds, settings.tolerance)
    turn = 0.9 * sizes.turn + 30 * gauge.error.max(axis=0) * sizes.motion
    allowed_turn = jnp.where(anew, predicted, jnp.where(verdict.repeated, search.allowed_turn, turn))
    return _Search(
        found=found,
        rate=rate,
        speed=speed,
        at_limit=at_limit,
        trial=trial,
        segments=segments,
        step=next_step,
        resting=resting,
        tries=jnp.where(anew, 0, search.tries + 1),
        setbacks=jnp.where(accepted, 0, search.setbacks + rejected),
        correction=jnp.where(anew | verdict.repeated, 0.0, sizes.correction),
        allowed_turn=allowed_turn,
    )


def _judge(
    search: _Search, tolerance: float, factor: Lanes, sizes: Measures, gauge: Gauge, crowding: Lanes, crossed: Mask
) -> _Verdict:
    error, correction = gauge.error.max(axis=0), sizes.correction
    # The correction is applied, so what remains is at most the correction times the rate of contraction.
    contracted = (correction <= 1e3 * tolerance) & (correction**2 <= tolerance * search.correction)
    converged = (error <= tolerance) & (contracted | (correction <= max(10 * tolerance, 1e-9)))
    rough = error > _ROUGH

    short = search.step <= _CROSSING[1] * factor
    may_cross = short & ((search.step >= _CROSSING[0] * factor) | (factor == 1))
    on_path = search.resting | jnp.where(crossed, may_cross & sizes.smooth, sizes.straightness >= _STRAIGHT_ENOUGH)
    # Written so that a NaN fails.
    fits = search.resting | (crowding.max(axis=0) <= 1)
    contracts = converged | (sizes.turn <= search.allowed_turn + sizes.noise)
    hopeful = fits & (rough | (contracts & (search.resting | ~crossed | may_cross)))

    accepted = converged & on_path & fits
    rejected = ~accepted & (converged | ~hopeful | (search.tries >= _ITERATIONS_A_STEP))
    return _Verdict(accepted, rejected, rough & ~rejected, crossed)


def _next_step(search: _Search, verdict: _Verdict, sizes: Measures, speed: Lanes) -> Lanes:
    growth = jnp.clip(0.5 / (1 - jnp.minimum(sizes.straightness, 0.9)), 1.0, 4.0)
    growth = jnp.where(search.setbacks > 0, 1.0, growth)
    # Near a limit point 1/speed² falls linearly to zero, which tells how far off it is.
    room = jnp.where(sizes.softening > 1, jnp.maximum(0.8 / (sizes.softening - 1), 0.1), jnp.inf)
    # Uneven cuts keep a load that is a round multiple of a critical one from landing on it.
    cut = jnp.where(search.setbacks > 0, 0.23, 0.43)
    change = jnp.where(verdict.accepted & ~search.resting, jnp.minimum(growth, room), jnp.where(verdict.rejected, cut, 1))
    return jnp.minimum(search.step * change, _LARGEST_TURN / speed)


def _next_segments(
    search: _Search, verdict: _Verdict, gauge: Gauge, mesh: Mesh, distance: Lanes, turns: Lanes, tolerance: float
) -> Counts:
    """Early iterations can be coarse: two on from a correction of `distance`, Newton's own error is its fourth power."""
    needed = meshing.segments_for(gauge, mesh, jnp.clip(1e-2 * distance**4, tolerance, max(1e-4, tolerance)))
    for_step = jnp.maximum(needed, 2 * jnp.minimum(turns, _LARGEST_TURN) / mesh.intervals)
    # Within a step the count only rises, so that it cannot go back and forth.
    needed = jnp.where(verdict.accepted, for_step, jnp.maximum(needed, mesh.segments))
    return jnp.where(verdict.rejected, search.found.mesh.segments, meshing.whole_segments(needed))


def _advance(
    search: _Search, changes: Unknowns, intervals: Counts, verdict: _Verdict, step: Lanes
) -> tuple[Unknowns, Unknowns, Unknowns]:
    """The equilibrium, its rate and the trial for the next iteration."""

    def update(base: Array, rate: Array, trial: Array, change: Array) -> tuple[Array, Array, Array]:
        corrected = jnp.where(verdict.repeated, trial, trial + change[:, 0])
        base, rate = choose(verdict.accepted, (corrected, change[:, 1]), (base, rate))
        return base, rate, jnp.where(verdict.accepted | verdict.rejected, base + step * rate, corrected)

    def update_row(rows: tuple[Array, ...], index: Index, change: Array) -> tuple[tuple[Array, ...], None]:
        return with_row(rows, index, update(*row_of(rows, index), change)), None

    old = search.found.unknowns, search.rate, search.trial
    starts, _ = scan_first(intervals, update_row, tuple(u.starts for u in old), changes.starts, length=len(changes.starts))
    ends, free = update(*(u.end for u in old), changes.end), update(*(u.free for u in old), changes.free)
    base, rate, trial = map(Unknowns, starts, ends, free)
    return base, rate, trial
