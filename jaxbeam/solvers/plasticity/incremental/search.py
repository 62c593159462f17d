"""Raising the load from stage to stage, without derivatives. Each turn of the one loop is a Newton iteration.

A stage opens by *choosing* its hinges, as an active-set method does: one that would turn against its moment is taken
out, until the rest can follow a rising load or the frame has collapsed. Then the load rises to the stage's event. It
may go back as well, so the event is bracketed, and located by Newton's method on the yield margins or by bisection.

A hinge stays where it forms. When the peak beside it has risen a little above the strength, a new one takes over there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.force_method import unit_frame_response
from jaxbeam.assembly.shooting.beam_column import linear_structure
from jaxbeam.elements.loaded_member import NOWHERE
from jaxbeam.model import geometry
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Counts, Mask, divide, tree_where
from jaxbeam.numerics.loops import with_row
from jaxbeam.results.status import RUNNING, Status, first_failure, first_termination, set_running
from jaxbeam.solvers.plasticity.incremental.equations import (
    IDLE,
    LOAD,
    HingeProblem,
    HingeResidual,
    HingeUnknowns,
    PlasticState,
    YieldSite,
    follows_tapers,
    hinge_mechanism,
    hinge_residual,
    is_definite,
    is_resolved,
    linearised_residual,
    slenderness,
    yield_sites,
)
from jaxbeam.solvers.plasticity.incremental.stages import (
    BESIDE,
    BUCKLES,
    LIMIT_POINT,
    PRELOADED,
    UNLOADS,
    YIELDS,
    Stage,
    StageEvent,
    close_stage,
    free_kink,
    without_hinge,
)
from jaxbeam.solvers.plasticity.least_deflections import YieldedSections, companions, most_companions
from jaxbeam.solvers.plasticity.sites import PEAK, most_hinges

_BACKWARDS = 1e-7  # a turn, over the greatest

SlotRotations = Float[Array, " slot"]

OVERSHOOT = 1e-5  # of the plastic moment, beside a hinge
_REACHED, _CROSSED, _AT_YIELD = 1e-10, 1e-9, 1e-8  # margins
_NARROW = 1e-10  # a bracket, over the load
_OFF_PREDICTOR = 1e-5  # by how much of its size an equilibrium may miss a predictor that does not move
_NOISE = 1e-9  # in a rate, over the greatest
_TRIES = 9  # Newton iterations at one load

_KINKS = 8  # a member, beyond one for each load
_CONVERGED = 1e-7  # a correction, over the unknowns


class StageTrace(NamedTuple):
    status: Counts
    stages: Stage  # with a row for each
    taken: Counts
    unstable: Bool[Array, ""]
    turns: SlotRotations  # of the mechanism
    least_margin: Float[Array, ""]


class EventBracket(NamedTuple):
    """The bracket round the event within a stage."""

    base: HingeUnknowns  # the last equilibrium short of its end
    rate: HingeUnknowns
    trial: HingeUnknowns
    tries: Counts
    first: Bool[Array, ""]  # the trial is at the load at which the stage opened
    high: Float[Array, ""]  # a load beyond its end
    beyond: Counts  # the kind of closing that lies below that
    floor: Float[Array, "sign kind piece member"]  # the margins that were negative as it opened


class IncrementalState(NamedTuple):
    trace: StageTrace
    hinges: PlasticState
    bracket: EventBracket
    choosing: Bool[Array, ""]
    newest: Counts  # the slot of the hinge that opened the stage
    turns: SlotRotations  # the last rates that had the right signs
    idling: Counts  # changes of the hinges since the load last rose
    iterations: Counts


class HingeIterate(NamedTuple):
    """What one iteration shows. `z` and `residual` are corrected."""

    z: HingeUnknowns
    residual: HingeResidual
    rate: HingeUnknowns
    rates: HingeResidual
    converged: Bool[Array, ""]
    definite: Bool[Array, ""]
    stable: Bool[Array, ""]
    pushed: SlotRotations  # when the newest hinge turns under a fixed load
    nulls: Float[Array, "2 2 row"]  # for `LIMIT_POINT` and `BUCKLES`, the left and the right


def open_bracket(z: HingeUnknowns, floor: Array) -> EventBracket:
    tries, first, high, beyond = map(jnp.array, (0, True, jnp.inf, LIMIT_POINT))
    return EventBracket(z, 0 * z, z, tries, first, high, beyond, 0 * floor)


def newton_iteration(problem: HingeProblem, state: IncrementalState) -> HingeIterate:
    z, turns = state.bracket.trial, problem.offsets[1]
    residual, slopes, frozen = linearised_residual(problem, state.hinges, z)
    factors, size = lapack.lu(jnp.stack([slopes.rows[:, :LOAD], frozen[:, :-1]])), len(residual.rows)
    arbitrary = np.random.default_rng(0).normal(size=size)
    newest = jnp.arange(size) == turns + state.newest
    causes = jnp.stack([-residual.rows, -slopes.rows[:, LOAD], newest, arbitrary], axis=1)
    rights = factors.solve(jnp.stack([causes, causes]))
    lefts = factors.solve_transposed(jnp.stack([causes, causes])[..., 3:])[..., 0]
    nulls = jnp.nan_to_num(jnp.stack([lefts, rights[..., 3]], axis=1))
    definite = is_definite(problem, frozen[:, :-1])

    correction, rate = jnp.append(rights[0, :, 0], 0.0), jnp.append(rights[0, :, 1], 1.0)
    return HingeIterate(
        z=z + correction,
        residual=jax.tree.map(lambda a, slope: a + slope @ correction, residual, slopes),
        rate=rate,
        rates=jax.tree.map(lambda slope: slope @ rate, slopes),
        converged=abs(correction).max() <= _CONVERGED * abs(z[:LOAD]).max(),
        definite=definite,
        stable=definite & (factors.determinant_sign.prod() > 0),
        pushed=rights[0, turns:, 2],
        nulls=divide(nulls, abs(nulls).max(axis=2, keepdims=True)),
    )


def turns_backwards(problem: HingeProblem, iterate: HingeIterate) -> Bool[Array, " slot"]:
    return iterate.rate[problem.rotations] < -1e-2 * _BACKWARDS * abs(iterate.rate[:LOAD]).max()


class _StageTest(NamedTuple):
    """Where an iterate lies in its stage."""

    sites: YieldSite
    actual: Array  # their yield margins
    margins: Array  # the same, with what they may overshoot
    slopes: Array  # their rates with the load
    floor: Array
    reverses: Bool[Array, " slot"]
    is_equilibrium: Mask  # a stable one, on the stage's own branch
    failed: Mask
    is_short: Mask  # of the event
    is_past: Mask
    cause: Counts  # the kind of event that it is past


def locate_event(
    problem: HingeProblem, state: IncrementalState, iterate: HingeIterate
) -> tuple[IncrementalState, Stage]:
    """Narrow the bracket by one iterate. The stage's record counts only if it closes here."""
    hinges, old, load, sample = state.hinges, state.bracket, iterate.z[LOAD], _sample(problem, state, iterate)
    bracket, narrow = _narrowed(problem, state, iterate, sample)
    due = (sample.margins <= _REACHED) & (sample.slopes < 0)
    yields, preloaded = sample.is_short & due.any(), sample.is_short & hinges.preloading & (load == 1)
    is_there = jnp.where(bracket.beyond >= LIMIT_POINT, sample.is_short, sample.is_equilibrium & sample.is_past)
    closes = yields | preloaded | (narrow & (bracket.high < jnp.inf) & is_there)
    kind = jnp.where(yields, YIELDS, jnp.where(preloaded, PRELOADED, bracket.beyond))
    first_site = jnp.where(yields, jnp.where(due, sample.slopes, 0.0), sample.margins).argmin()
    stage, after, fits = _closed(problem, hinges, iterate, sample, kind, first_site)

    terminations = [
        (sample.is_short & ~is_resolved(problem, iterate.residual.pieces), Status.UNRESOLVED),
        (closes & (kind == YIELDS) & ~fits, Status.NO_CONVERGENCE),
        # A hinge that moves on gives up its overshoot, and a frame at its peak finds no equilibrium without that.
        (sample.failed & old.first & (state.trace.taken > 0) & problem.rules.feel_axial_force, Status.OK),
        (sample.failed & ~sample.is_short & (old.first | (load == bracket.base[LOAD])), Status.NO_CONVERGENCE),
        (closes & (kind >= LIMIT_POINT), Status.OK),
        (sample.is_short & ~closes & (bracket.trial[LOAD] == jnp.inf), Status.NO_COLLAPSE),
    ]
    trace = state.trace._replace(
        status=first_termination(state.trace.status, terminations),
        taken=state.trace.taken + closes,
        unstable=jnp.array(True),
        least_margin=jnp.where(closes, sample.actual.min(), state.trace.least_margin),
    )
    unconverged = old._replace(trial=iterate.z, tries=old.tries + 1)
    bracket = tree_where(sample.is_equilibrium | sample.failed, bracket, unconverged)
    opening = iterate.z.at[problem.rotations].set(0.0).at[LOAD].multiply(kind != PRELOADED)
    following = state._replace(
        trace=trace,
        hinges=tree_where(closes, after, hinges),
        bracket=tree_where(closes, open_bracket(opening, sample.floor), bracket),
        choosing=closes,
        newest=jnp.where(kind == YIELDS, stage.event.slot, IDLE),
        turns=jnp.maximum(iterate.rate[problem.rotations], 0.0),
        idling=jnp.where(sample.is_short & ~old.first, 0, state.idling),
    )
    return following, stage


def _sample(problem: HingeProblem, state: IncrementalState, iterate: HingeIterate) -> _StageTest:
    bracket, load, low = state.bracket, iterate.z[LOAD], state.bracket.base[LOAD]
    sites, actual, margins, slopes = _margins(problem, state.hinges, iterate)
    # A peak that opens the stage at yield may be the twin of a travelling hinge, and overshoots as that one does.
    twin = (sites.kind == PEAK) & (actual < _AT_YIELD) & (margins == actual)
    floor = jnp.where(bracket.first, jnp.minimum(margins, -OVERSHOOT * twin), bracket.floor)
    margins, predicted = margins - floor, (load - low) * bracket.rate
    allowed = abs(predicted[:LOAD]).max() + _OFF_PREDICTOR * abs(bracket.base[:LOAD]).max()
    on_branch = iterate.converged & (bracket.first | (abs(iterate.z - bracket.base - predicted).max() <= allowed))
    is_equilibrium = on_branch & (iterate.stable | bracket.first)
    failed = ~is_equilibrium & (iterate.converged | (bracket.tries >= _TRIES))
    crossed, reverses = (margins < -_CROSSED).any(), turns_backwards(problem, iterate) & ~bracket.first
    # At a limit point the last equilibrium is so nearly singular that solving for it again may call it unstable.
    is_short = (is_equilibrium & ~crossed & ~reverses.any()) | (on_branch & (load == low) & ~bracket.first)
    instability = jnp.where(on_branch & ~iterate.definite, BUCKLES, LIMIT_POINT)
    cause = jnp.where(is_equilibrium, jnp.where(crossed, YIELDS, UNLOADS), instability)
    is_past = (is_equilibrium | failed) & ~is_short
    return _StageTest(sites, actual, margins, slopes, floor, reverses, is_equilibrium, failed, is_short, is_past, cause)


def _narrowed(
    problem: HingeProblem, state: IncrementalState, iterate: HingeIterate, sample: _StageTest
) -> tuple[EventBracket, Mask]:
    """The bracket with this sample in it and a new trial, and whether it has closed."""
    old, load, margins, slopes = state.bracket, iterate.z[LOAD], sample.margins, sample.slopes
    base, rate = tree_where(sample.is_short, (iterate.z, iterate.rate), (old.base, old.rate))
    low, (high, beyond) = base[LOAD], tree_where(sample.is_past, (load, sample.cause), (old.high, old.beyond))
    narrow = high - low <= _NARROW * load
    back = jnp.where((margins < -_CROSSED) & (slopes < 0) & sample.is_equilibrium, load - margins / slopes, jnp.inf)
    ahead = jnp.where(sample.is_short, load + _rise(problem, iterate, margins, slopes), back.min())
    ahead = jnp.where((ahead > low) & (ahead < high), ahead, (low + high) / 2)
    ahead = jnp.where(narrow, jnp.where(beyond >= LIMIT_POINT, low, high), ahead)
    ahead = jnp.where(state.hinges.preloading, jnp.minimum(ahead, 1.0), ahead)
    trial = (base + (ahead - low) * rate).at[LOAD].set(ahead)
    return EventBracket(base, rate, trial, jnp.array(0), jnp.array(False), high, beyond, sample.floor), narrow


def _closed(
    problem: HingeProblem, hinges: PlasticState, iterate: HingeIterate, sample: _StageTest, kind: Counts, index: Counts
) -> tuple[Stage, PlasticState, Mask]:
    """The stage as an event of this `kind` at the site `index` closes it; the hinges after; whether a new one fits."""
    site = jax.tree.map(lambda a: a.ravel()[index], sample.sites)
    kink, merged, has_kink = free_kink(hinges, site.member)
    new = site._replace(sign=site.sign * (kind == YIELDS))
    peaks, others = _at_yield(problem, hinges, iterate, new, sample.sites, sample.actual)
    left, right = iterate.nulls[1 * (kind == BUCKLES)]
    event = StageEvent(kind, site, (hinges.sign == 0).argmax(), kink, merged, left, right, peaks, others)
    numbers, after = close_stage(problem, hinges, iterate.z, iterate.residual, event)
    after = tree_where(kind == UNLOADS, without_hinge(after, sample.reverses.argmax()), after)
    stage = Stage(numbers, hinges.kinks, hinges.sign, hinges.preloading, event)
    return stage, after, has_kink & (hinges.sign == 0).any()


def _margins(
    problem: HingeProblem, hinges: PlasticState, iterate: HingeIterate
) -> tuple[YieldSite, Array, Array, Array]:
    """Every site's margin; the same with what it may overshoot; and its rate, which is zero if it is rounding."""
    pieces, rates = iterate.residual.pieces, iterate.rates.pieces
    sites, exists = yield_sites(problem, pieces)
    margins, slopes = jax.jvp(lambda pieces: sites.margin(problem, pieces), (pieces,), (rates,))
    beside = ((sites.member[..., None] == hinges.members) & (sites.sign[..., None] == hinges.sign)).any(axis=-1)
    gross = (abs(rates.moment[0]) + abs(rates.axial[0]) * geometry.lengths(problem.frame)).max()
    slopes *= exists & (abs(slopes) > _NOISE * gross / problem.frame.members["Mp"])
    margins = jnp.where(exists, margins, 1.0)
    return sites, margins, margins + OVERSHOOT * (beside & (sites.kind == PEAK)), slopes


def _at_yield(
    problem: HingeProblem, hinges: PlasticState, iterate: HingeIterate, new: YieldSite, sites: YieldSite, margins: Array
) -> tuple[YieldSite, YieldSite]:
    """The peaks that the hinges follow, and the sections at yield that are no hinge nor the `new` one."""
    pieces, at_yield = iterate.residual.pieces, margins < jnp.where(sites.kind == PEAK, 2 * OVERSHOOT, _AT_YIELD)
    sites = jax.tree.map(jnp.ravel, sites._replace(sign=sites.sign * at_yield))
    old = YieldedSections(hinges.members, hinges.of_hinges(hinges.xi), hinges.sign)
    all_hinges = jax.tree.map(jnp.append, old, YieldedSections(new.member, new.xi(pieces), new.sign))
    others = YieldedSections(sites.member, sites.xi(pieces), sites.sign)
    index, exists = companions(all_hinges, others, most_companions(problem.frame.layout), BESIDE)
    alike = (old.member[:, None] == sites.member) & (old.moment[:, None] * sites.sign > 0) & (sites.kind == PEAK)
    apart = jnp.where(alike, abs(old.xi[:, None] - others.xi), jnp.inf)

    def chosen(index: Array, exists: Array) -> YieldSite:
        return YieldSite(*(a[index] for a in sites))._replace(sign=sites.sign[index] * exists)

    return chosen(apart.argmin(axis=1), apart.min(axis=1) < BESIDE), chosen(index, exists)


def _rise(problem: HingeProblem, iterate: HingeIterate, margins: Array, slopes: Array) -> Float[Array, ""]:
    """The rise of the load that spends the first margin, but too little to change the state in kind."""
    rise = jnp.where((slopes < 0) & (margins > _REACHED), margins / -slopes, jnp.inf).min()
    if not problem.rules.feel_axial_force:
        return rise
    axial = iterate.rates.pieces.axial[0]
    axial *= abs(axial) > _NOISE * abs(axial).max()
    rate = jnp.maximum(-axial, 0.0) * slenderness(problem) * problem.rules.second_order
    if problem.rules.interaction is not None:
        rate = jnp.maximum(rate, 4 * abs(axial) / problem.frame.members["Np"])
    return jnp.minimum(rise, 0.3 * iterate.z[LOAD] + 1 / rate.max())


def trace_stages(problem: HingeProblem, status: Counts, capacity: int) -> StageTrace:
    layout, zero = problem.frame.layout, jnp.zeros((), int)
    slots, loads = most_hinges(layout), np.bincount(geometry.owners(layout.point_loads), minlength=1).max()
    angle, z = jnp.zeros((_KINKS + loads, len(layout.members))), jnp.zeros(problem.offsets[1] + slots + 1)
    preloading = jnp.array(any(load.constant for load in layout.loads))
    hinges = PlasticState(angle + NOWHERE, angle, jnp.full(slots, IDLE), jnp.zeros(slots), preloading)

    residual = jax.tree.map(jnp.zeros_like, jax.eval_shape(hinge_residual, problem, hinges, z))
    site = YieldSite(z[0], zero, zero, zero, z[0])
    peaks, companions = (YieldSite(*(jnp.full(count, a) for a in site)) for count in (slots, most_companions(layout)))
    event = StageEvent(zero, site, zero, zero, zero, z[:LOAD], z[:LOAD], peaks, companions)
    stage = Stage(close_stage(problem, hinges, z, residual, event)[0], hinges.kinks, hinges.sign, preloading, event)
    stages = jax.tree.map(lambda a: jnp.broadcast_to(a, (capacity, *a.shape)), stage)
    start = StageTrace(set_running(status), stages, zero, preloading & False, hinges.sign, z[0] + 1)
    bracket = open_bracket(z, jnp.zeros((2, 3, *residual.pieces.start.shape)))
    state = IncrementalState(start, hinges, bracket, jnp.array(True), zero + IDLE, hinges.sign, zero, zero)
    iterate = functools.partial(_iterate, problem, unit_frame_response(linear_structure(problem.frame))[0])
    return lax.while_loop(lambda state: state.trace.status == RUNNING, iterate, state).trace


def _iterate(problem: HingeProblem, influence: Array, state: IncrementalState) -> IncrementalState:
    iterate = newton_iteration(problem, state)
    chosen = _choose_hinges(problem, influence, state, iterate)
    advanced, stage = locate_event(problem, state, iterate)
    stages, taken = state.trace.stages, state.trace.taken
    chosen, advanced = (s._replace(trace=s.trace._replace(stages=None)) for s in (chosen, advanced))
    following = tree_where(state.choosing, chosen, advanced)
    trace, capacity = following.trace, len(stages.sign)
    ended = first_failure(trace.status, (following.hinges.preloading, Status.OVERLOADED))
    ended = jnp.where((taken == 0) & ~follows_tapers(problem, iterate.rates.pieces), Status.UNRESOLVED, ended)
    terminations = [
        (trace.taken >= capacity, Status.BUFFER_FULL),
        (state.iterations > 300 * capacity, Status.NO_CONVERGENCE),
    ]
    trace = trace._replace(status=first_termination(ended, terminations), stages=with_row(stages, taken, stage))
    return following._replace(trace=trace, iterations=state.iterations + 1)


def _choose_hinges(
    problem: HingeProblem, influence: Array, state: IncrementalState, iterate: HingeIterate
) -> IncrementalState:
    """Of the hinges that would turn backwards, take out the one that stops first on the way from the last rates."""
    hinges, newest = state.hinges, state.newest
    moves, null = hinge_mechanism(influence, hinges)
    rises, rates = iterate.stable & ~moves, iterate.rate[problem.rotations]
    motion = jnp.where(moves, null, iterate.pushed)
    motion = jnp.where(newest == IDLE, 0.0, motion * jnp.sign(motion[newest]) / abs(motion).max())
    backwards = jnp.where(rises, turns_backwards(problem, iterate), motion < -_BACKWARDS) & (hinges.sign != 0)
    way = jnp.where(rises, rates - state.turns, motion)
    distance = jnp.where(backwards, state.turns / -way, jnp.inf)
    slot, unloads = distance.argmin(), backwards.any()

    # Where no choice lets the load rise, they go round in a circle.
    circles = state.idling > 4 * len(rates) + 8
    ends = circles | (~rises & ~unloads)
    trace = state.trace._replace(status=jnp.where(ends, Status.OK, RUNNING), unstable=~moves | unloads, turns=motion)
    return state._replace(
        trace=trace,
        hinges=tree_where(unloads & ~ends, without_hinge(hinges, slot), hinges),
        choosing=unloads,
        newest=jnp.where(unloads & (slot == newest), IDLE, newest),
        turns=jnp.where(unloads, jnp.maximum(state.turns + distance[slot] * way, 0.0), state.turns),
        idling=state.idling + unloads,
    )
