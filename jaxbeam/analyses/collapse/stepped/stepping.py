"""Raising the load from stage to stage, without derivatives. Each turn of the one loop is a Newton iteration.

A stage opens by *choosing* its hinges: one that would turn against its moment is taken out, until the rest can follow a
rising load or the frame has collapsed. Then the load rises. Within a stage it may go back as well, so its end is
bracketed, and found by Newton's method on the margins or by bisection.

A hinge stays where it forms. When the peak beside it has risen a little above the strength, a new one takes over there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.collapse.response import self_stresses
from jaxbeam.analyses.collapse.sites import most_hinges
from jaxbeam.analyses.collapse.stepped import judging
from jaxbeam.analyses.collapse.stepped.equations import IDLE, Kinked, Loaded, Posed, Vector, linearised, loaded
from jaxbeam.analyses.collapse.stepped.judging import PEAK, Site
from jaxbeam.analyses.collapse.stepped.stages import (
    BUCKLES,
    FOLDS,
    HELD,
    UNLOADS,
    YIELDS,
    Closing,
    Stage,
    closed,
    room_for_kink,
    without,
)
from jaxbeam.analyses.elastic.linearising import linear_structure
from jaxbeam.analyses.status import RUNNING, Status, first_ending
from jaxbeam.elements.beam import NOWHERE
from jaxbeam.model import geometry
from jaxbeam.numerics.arrays import Counts, choose, divide
from jaxbeam.numerics.loops import with_row

OVERSHOOT = 1e-5  # of the plastic moment, beside a hinge
_KINKS = 8  # a member, beyond one for each load
_REACHED, _CROSSED = 1e-10, 1e-9  # margins
_NARROW = 1e-10  # a bracket, over the load
_BACKWARDS = 1e-7  # a turn, over the greatest
_TRIES = 9

Turns = Float[Array, " slot"]


class Trace(NamedTuple):
    status: Counts
    stages: Stage  # with a row for each
    taken: Counts
    unstable: Bool[Array, ""]
    turns: Turns  # of the mechanism
    least_margin: Float[Array, ""]


class _Climb(NamedTuple):
    """Within a stage."""

    base: Vector  # the last equilibrium short of its end
    rate: Vector
    trial: Vector
    tries: Counts
    first: Bool[Array, ""]  # the trial is at the load at which the stage opened
    high: Float[Array, ""]  # a load beyond its end
    beyond: Counts  # the kind of closing that lies below that
    floor: Float[Array, "sign kind piece member"]  # the margins that were negative as it opened


class _Search(NamedTuple):
    trace: Trace
    kinked: Kinked
    climb: _Climb
    choosing: Bool[Array, ""]
    newest: Counts  # the slot of the hinge that opened the stage
    turns: Turns  # the last rates that had the right signs
    idling: Counts  # changes of the hinges since the load last rose
    iterations: Counts


class _Point(NamedTuple):
    """What one iteration shows. `z` and `found` are corrected."""

    z: Vector
    found: Loaded
    rate: Vector
    rates: Loaded
    converged: Bool[Array, ""]
    definite: Bool[Array, ""]
    stable: Bool[Array, ""]
    pushed: Turns  # when the newest hinge turns under a fixed load
    nulls: Float[Array, "2 2 row"]  # for `FOLDS` and `BUCKLES`, the left and the right


def trace(posed: Posed, status: Counts, room: int) -> Trace:
    layout, zero = posed.frame.layout, jnp.zeros((), int)
    slots, loads = most_hinges(layout), np.bincount(geometry.owners(layout.point_loads), minlength=1).max()
    angle, z = jnp.zeros((_KINKS + loads, len(layout.members))), jnp.zeros(posed.sections[1] + slots + 1)
    holding = jnp.array(any(load.constant for load in layout.loads))
    kinked = Kinked(angle + NOWHERE, angle, jnp.full(slots, IDLE), jnp.zeros(slots), holding)

    found = jax.tree.map(jnp.zeros_like, jax.eval_shape(loaded, posed, kinked, z))
    closing = Closing(zero, Site(z[0], zero, zero, zero, z[0]), zero, zero, zero, z[:-1], z[:-1])
    stage = Stage(closed(posed, kinked, z, found, closing)[0], *kinked[2:], closing)
    stages = jax.tree.map(lambda a: jnp.broadcast_to(a, (room, *a.shape)), stage)
    start = Trace(jnp.where(status == Status.OK, RUNNING, status), stages, zero, holding & False, kinked.sign, z[0] + 1)
    climb = _opened(z, jnp.zeros((2, 3, *found.pieces.start.shape)))
    search = _Search(start, kinked, climb, jnp.array(True), zero + IDLE, kinked.sign, zero, zero)
    iterate = functools.partial(_iterate, posed, self_stresses(linear_structure(posed.frame)))
    return lax.while_loop(lambda search: search.trace.status == RUNNING, iterate, search).trace


def _opened(z: Vector, floor: Array) -> _Climb:
    return _Climb(z, 0 * z, z, jnp.array(0), jnp.array(True), jnp.array(jnp.inf), jnp.array(FOLDS), 0 * floor)


def _iterate(posed: Posed, relief: Array, search: _Search) -> _Search:
    point = _examine(posed, search)
    chosen, (climbed, stage) = _choose(posed, relief, search, point), _climb(posed, search, point)
    stages, taken = search.trace.stages, search.trace.taken
    following = choose(search.choosing, *(s._replace(trace=s.trace._replace(stages=None)) for s in (chosen, climbed)))  # pyright: ignore[reportArgumentType]
    trace, room = following.trace, len(stages.sign)
    ended = jnp.where((trace.status == Status.OK) & following.kinked.holding, Status.OVERLOADED, trace.status)
    endings = [(trace.taken >= room, Status.BUFFER_FULL), (search.iterations > 300 * room, Status.NO_CONVERGENCE)]
    trace = trace._replace(status=first_ending(ended, endings), stages=with_row(stages, taken, stage))
    return following._replace(trace=trace, iterations=search.iterations + 1)


def _examine(posed: Posed, search: _Search) -> _Point:
    z, turns = search.climb.trial, posed.sections[1]
    found, slopes, held = linearised(posed, search.kinked, z)
    factors, size = jax.vmap(lu_factor)(jnp.stack([slopes.rows[:, :-1], held[:, :-1]])), len(found.rows)
    arbitrary = np.random.default_rng(0).normal(size=size)
    causes = jnp.stack([-found.rows, -slopes.rows[:, -1], jnp.arange(size) == turns + search.newest, arbitrary], axis=1)
    rights = jax.vmap(lambda own: lu_solve(own, causes))(factors)
    # It waits for the first solve, because independent batched LAPACK calls can hang.
    lefts = jax.vmap(lambda own: lu_solve(own, arbitrary + 0 * jnp.isnan(rights).sum(), trans=1))(factors)
    nulls = jnp.nan_to_num(jnp.stack([lefts, rights[..., 3]], axis=1))
    signs = jnp.sign(jnp.diagonal(factors[0], axis1=1, axis2=2)) * jnp.where(factors[1] == np.arange(size), 1, -1)
    definite = judging.is_definite(posed, held[:, :-1] + 0 * nulls.max())

    correction, rate = jnp.append(rights[0, :, 0], 0.0), jnp.append(rights[0, :, 1], 1.0)
    return _Point(
        z=z + correction,
        found=jax.tree.map(lambda a, slope: a + slope @ correction, found, slopes),
        rate=rate,
        rates=jax.tree.map(lambda slope: slope @ rate, slopes),
        converged=abs(correction).max() <= 1e-7 * abs(z[:-1]).max(),
        definite=definite,
        stable=definite & (signs.prod() > 0),
        pushed=rights[0, turns:, 2],
        nulls=divide(nulls, abs(nulls).max(axis=2, keepdims=True)),
    )


def _choose(posed: Posed, relief: Array, search: _Search, point: _Point) -> _Search:
    """Of the hinges that would turn backwards, take out the one that stops first on the way from the last rates."""
    kinked, newest = search.kinked, search.newest
    moves, null = judging.mechanism(relief, kinked)
    rises, rates = point.stable & ~moves, point.rate[posed.sections[1] : -1]
    motion = jnp.where(moves, null, point.pushed)
    motion = jnp.where(newest == IDLE, 0.0, motion * jnp.sign(motion[newest]) / abs(motion).max())
    backwards = jnp.where(rises, _turns_backwards(posed, point), motion < -_BACKWARDS) & (kinked.sign != 0)
    way = jnp.where(rises, rates - search.turns, motion)
    distance = jnp.where(backwards, search.turns / -way, jnp.inf)
    slot, unloads = distance.argmin(), backwards.any()

    # Where no choice lets the load rise, they go round in a circle.
    circles = search.idling > 4 * len(rates) + 8
    ends = circles | (~rises & ~unloads)
    trace = search.trace._replace(status=jnp.where(ends, Status.OK, RUNNING), unstable=~moves | unloads, turns=motion)
    return search._replace(
        trace=trace,
        kinked=choose(unloads & ~ends, without(kinked, slot), kinked),
        choosing=unloads,
        newest=jnp.where(unloads & (slot == newest), IDLE, newest),
        turns=jnp.where(unloads, jnp.maximum(search.turns + distance[slot] * way, 0.0), search.turns),
        idling=search.idling + unloads,
    )


def _turns_backwards(posed: Posed, point: _Point) -> Bool[Array, " slot"]:
    return point.rate[posed.sections[1] : -1] < -1e-2 * _BACKWARDS * abs(point.rate[:-1]).max()


def _climb(posed: Posed, search: _Search, point: _Point) -> tuple[_Search, Stage]:
    """Also the stage's record, should it close here."""
    kinked, climb, load, turns = search.kinked, search.climb, point.z[-1], slice(posed.sections[1], -1)
    sites, actual, margins, slopes = _margins(posed, kinked, point)
    floor = jnp.where(climb.first, jnp.minimum(margins, 0.0), climb.floor)
    margins -= floor

    low = climb.base[-1]
    predicted = (load - low) * climb.rate
    near = climb.first | (
        abs(point.z - climb.base - predicted).max() <= abs(predicted[:-1]).max() + 1e-5 * abs(climb.base[:-1]).max()
    )
    sound = point.converged & near & (point.stable | climb.first)
    failed = ~sound & (point.converged | (climb.tries >= _TRIES))
    crossed, reverses = margins < -_CROSSED, _turns_backwards(posed, point) & ~climb.first
    short = sound & ~crossed.any() & ~reverses.any()
    past = (sound | failed) & ~short
    cause = jnp.where(
        sound,
        jnp.where(crossed.any(), YIELDS, UNLOADS),
        jnp.where(point.converged & near & ~point.definite, BUCKLES, FOLDS),
    )
    low, high, beyond = (
        jnp.where(short, load, low),
        jnp.where(past, load, climb.high),
        jnp.where(past, cause, climb.beyond),
    )
    narrow = high - low <= _NARROW * load

    due = (margins <= _REACHED) & (slopes < 0)
    yields, held = short & due.any(), short & kinked.holding & (load == 1)
    closes = yields | held | (narrow & (high < jnp.inf) & jnp.where(beyond >= FOLDS, short, sound & past))
    kind = jnp.where(yields, YIELDS, jnp.where(held, HELD, beyond))
    worst = jnp.where(yields, jnp.where(due, slopes, 0.0), margins).argmin()
    site = jax.tree.map(lambda a: a.ravel()[worst], sites)
    *room, has_room = room_for_kink(kinked, site.member)
    closing = Closing(kind, site, (kinked.sign == 0).argmax(), *room, *point.nulls[1 * (kind == BUCKLES)])
    numbers, after = closed(posed, kinked, point.z, point.found, closing)
    after = choose(kind == UNLOADS, without(after, reverses.argmax()), after)

    rise = _rise(posed, point, margins, slopes)
    ahead = jnp.where(
        short, load + rise, jnp.where(crossed & (slopes < 0) & sound, load - margins / slopes, jnp.inf).min()
    )
    ahead = jnp.where((ahead > low) & (ahead < high), ahead, (low + high) / 2)
    ahead = jnp.where(narrow, jnp.where(beyond >= FOLDS, low, high), ahead)
    ahead = jnp.where(kinked.holding, jnp.minimum(ahead, 1.0), ahead)
    base, rate = choose(short, (point.z, point.rate), (climb.base, climb.rate))
    trial = (base + (ahead - low) * rate).at[-1].set(ahead)
    onward = _Climb(base, rate, trial, jnp.array(0), jnp.array(False), high, beyond, floor)
    climb = choose(sound | failed, onward, climb._replace(trial=point.z, tries=climb.tries + 1))

    endings = [
        (short & ~judging.is_resolved(posed, point.found.pieces), Status.UNRESOLVED),
        (closes & (kind == YIELDS) & ~(has_room & (kinked.sign == 0).any()), Status.NO_CONVERGENCE),
        (failed & (search.climb.first | (load == low)), Status.NO_CONVERGENCE),
        (closes & (kind >= FOLDS), Status.OK),
        (short & ~closes & (ahead == jnp.inf), Status.NO_COLLAPSE),
    ]
    trace = search.trace._replace(
        status=first_ending(search.trace.status, endings),
        taken=search.trace.taken + closes,
        unstable=jnp.array(True),
        least_margin=jnp.where(closes, actual.min(), search.trace.least_margin),
    )
    opening = point.z.at[turns].set(0.0).at[-1].multiply(kind != HELD)
    following = search._replace(
        trace=trace,
        kinked=choose(closes, after, kinked),
        climb=choose(closes, _opened(opening, floor), climb),
        choosing=closes,
        newest=jnp.where(kind == YIELDS, closing.slot, IDLE),
        turns=jnp.maximum(point.rate[turns], 0.0),
        idling=jnp.where(short & ~search.climb.first, 0, search.idling),
    )
    return following, Stage(numbers, *kinked[2:], closing)


def _margins(posed: Posed, kinked: Kinked, point: _Point) -> tuple[Site, Array, Array, Array]:
    """Every site's margin; the same with what it may overshoot; and its rate, which is zero if it is rounding."""
    pieces, rates = point.found.pieces, point.rates.pieces
    sites, exists = judging.sites(posed, pieces)
    margins, slopes = jax.jvp(lambda pieces: sites.margin(posed, pieces), (pieces,), (rates,))
    beside = ((sites.member[..., None] == kinked.members) & (sites.sign[..., None] == kinked.sign)).any(axis=-1)
    gross = (abs(rates.moment[0]) + abs(rates.axial[0]) * geometry.lengths(posed.frame)).max() / posed.frame.members[
        "Mp"
    ]
    margins = jnp.where(exists, margins, 1.0)
    return (
        sites,
        margins,
        margins + OVERSHOOT * (beside & (sites.kind == PEAK)),
        slopes * (exists & (abs(slopes) > 1e-9 * gross)),
    )


def _rise(posed: Posed, point: _Point, margins: Array, slopes: Array) -> Float[Array, ""]:
    """To where the first margin would be spent, but not so far that the state could change in kind."""
    rise = jnp.where((slopes < 0) & (margins > _REACHED), margins / -slopes, jnp.inf).min()
    if not posed.rules.feel_axial_force:
        return rise
    axial = point.rates.pieces.axial[0]
    axial *= abs(axial) > 1e-9 * abs(axial).max()
    pace = jnp.maximum(-axial, 0.0) * judging.slenderness(posed) * posed.rules.second_order
    if posed.rules.interaction is not None:
        pace = jnp.maximum(pace, 4 * abs(axial) / posed.frame.members["Np"])
    return jnp.minimum(rise, 0.3 * point.z[-1] + 1 / pace.max())
