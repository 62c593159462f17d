"""Raising the load from stage to stage, without derivatives. Each turn of the one loop is a Newton iteration.

A stage opens by *choosing* its hinges: one that would turn against its moment is taken out, until the rest can follow a
rising load or the frame has collapsed. Then the load climbs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbeam.analyses.collapse.least_deflections import most_companions
from jaxbeam.analyses.collapse.response import self_stresses
from jaxbeam.analyses.collapse.sites import most_hinges
from jaxbeam.analyses.collapse.stepped import judging
from jaxbeam.analyses.collapse.stepped.climbing import climb_on
from jaxbeam.analyses.collapse.stepped.equations import IDLE, Kinked, Posed, loaded
from jaxbeam.analyses.collapse.stepped.iteration import (
    BACKWARDS,
    Point,
    Search,
    Trace,
    examine,
    opened,
    turns_backwards,
)
from jaxbeam.analyses.collapse.stepped.judging import Site
from jaxbeam.analyses.collapse.stepped.stages import (
    Closing,
    Stage,
    closed,
    without,
)
from jaxbeam.analyses.elastic.linearising import linear_structure
from jaxbeam.analyses.status import RUNNING, Status, first_ending
from jaxbeam.elements.beam import NOWHERE
from jaxbeam.model import geometry
from jaxbeam.numerics.arrays import Counts, choose
from jaxbeam.numerics.loops import with_row

_KINKS = 8  # a member, beyond one for each load


def trace(posed: Posed, status: Counts, room: int) -> Trace:
    layout, zero = posed.frame.layout, jnp.zeros((), int)
    slots, loads = most_hinges(layout), np.bincount(geometry.owners(layout.point_loads), minlength=1).max()
    angle, z = jnp.zeros((_KINKS + loads, len(layout.members))), jnp.zeros(posed.sections[1] + slots + 1)
    holding = jnp.array(any(load.constant for load in layout.loads))
    kinked = Kinked(angle + NOWHERE, angle, jnp.full(slots, IDLE), jnp.zeros(slots), holding)

    found = jax.tree.map(jnp.zeros_like, jax.eval_shape(loaded, posed, kinked, z))
    site = Site(z[0], zero, zero, zero, z[0])
    peaks, companions = (Site(*(jnp.full(count, a) for a in site)) for count in (slots, most_companions(layout)))
    closing = Closing(zero, site, zero, zero, zero, z[:-1], z[:-1], peaks, companions)
    stage = Stage(closed(posed, kinked, z, found, closing)[0], *kinked[2:], closing)
    stages = jax.tree.map(lambda a: jnp.broadcast_to(a, (room, *a.shape)), stage)
    start = Trace(jnp.where(status == Status.OK, RUNNING, status), stages, zero, holding & False, kinked.sign, z[0] + 1)
    climb = opened(z, jnp.zeros((2, 3, *found.pieces.start.shape)))
    search = Search(start, kinked, climb, jnp.array(True), zero + IDLE, kinked.sign, zero, zero)
    iterate = functools.partial(_iterate, posed, self_stresses(linear_structure(posed.frame)))
    return lax.while_loop(lambda search: search.trace.status == RUNNING, iterate, search).trace


def _iterate(posed: Posed, relief: Array, search: Search) -> Search:
    point = examine(posed, search)
    chosen, (climbed, stage) = _choose(posed, relief, search, point), climb_on(posed, search, point)
    stages, taken = search.trace.stages, search.trace.taken
    following = choose(search.choosing, *(s._replace(trace=s.trace._replace(stages=None)) for s in (chosen, climbed)))  # pyright: ignore[reportArgumentType]
    trace, room = following.trace, len(stages.sign)
    ended = jnp.where((trace.status == Status.OK) & following.kinked.holding, Status.OVERLOADED, trace.status)
    ended = jnp.where((taken == 0) & ~judging.follows_tapers(posed, point.rates.pieces), Status.UNRESOLVED, ended)
    endings = [(trace.taken >= room, Status.BUFFER_FULL), (search.iterations > 300 * room, Status.NO_CONVERGENCE)]
    trace = trace._replace(status=first_ending(ended, endings), stages=with_row(stages, taken, stage))
    return following._replace(trace=trace, iterations=search.iterations + 1)


def _choose(posed: Posed, relief: Array, search: Search, point: Point) -> Search:
    """Of the hinges that would turn backwards, take out the one that stops first on the way from the last rates."""
    kinked, newest = search.kinked, search.newest
    moves, null = judging.mechanism(relief, kinked)
    rises, rates = point.stable & ~moves, point.rate[posed.sections[1] : -1]
    motion = jnp.where(moves, null, point.pushed)
    motion = jnp.where(newest == IDLE, 0.0, motion * jnp.sign(motion[newest]) / abs(motion).max())
    backwards = jnp.where(rises, turns_backwards(posed, point), motion < -BACKWARDS) & (kinked.sign != 0)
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
