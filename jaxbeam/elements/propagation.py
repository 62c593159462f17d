"""The march of a member's transfer function from one place to another, a segment at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.state_vector import Expansion, StateVector
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.loops import Index, bounded_scan

MOST_SEGMENTS = 24


class Interval(NamedTuple):
    """Part of a member, and the number of equal segments to cross it in. Breaks divide those further."""

    start: Lanes
    end: Lanes
    first_piece: Counts
    last_piece: Counts
    segments: Counts  # none leaves the state as it is


class Segment(NamedTuple):
    """What a march shows of each step. A step that only pads the loop has no share."""

    start: StateVector
    expansion: Expansion
    piece: Counts
    xi: Lanes
    dxi: Lanes


def shooting_interval(beam: Beam, index: Index | Counts, intervals: Counts, segments: Counts) -> Interval:
    """One of a member's equal intervals. A break on a boundary belongs to the interval after it, if there is one."""
    start, end = index / intervals, (index + 1) / intervals
    first, last = beam.breaks_before(start), beam.breaks_before(end, inclusive=index + 1 == intervals)
    exists = index < intervals
    return Interval(start, end, first, jnp.where(exists, last, first), jnp.where(exists, segments, 0))


def propagate(
    beam: Beam,
    state: StateVector,
    interval: Interval,
    observe: Callable[[Any, Segment], Any] = lambda observed, _: observed,
    observed: Any = None,
    *,
    reverse_mode: bool = False,
) -> tuple[StateVector, Any]:
    """The state at the end of a stretch from that at its start. `observe` folds each segment into `observed`."""
    start, end, first_piece, last_piece, segments = interval
    has_breaks = len(beam.breaks) > 0

    def step(carry: tuple[StateVector, Lanes, Counts, Any], taken: Index, _: None) -> tuple[tuple, None]:
        state, xi, piece, observed = carry
        passed = taken - (piece - first_piece)
        target = start + (end - start) * (passed + 1) / jnp.maximum(segments, 1)
        following = piece
        if has_breaks:
            ahead = beam.break_position(piece)
            meets = (piece < last_piece) & ((ahead <= target) | (passed + 1 == segments))
            target, following = jnp.where(meets, ahead, target), piece + meets
        target = jnp.where(passed < segments, target, xi)
        expansion = beam.expand(state, piece, xi, target - xi, reverse_mode=reverse_mode)
        observed = observe(observed, Segment(state, expansion, piece, xi, target - xi))
        return (beam.cross(expansion.end, piece, following), target, following, observed), None

    carry = (state, start + jnp.zeros_like(beam.length), first_piece + jnp.zeros(beam.length.shape, int), observed)
    steps = segments + last_piece - first_piece
    (state, *_, observed), _ = bounded_scan(
        steps, step, carry, length=MOST_SEGMENTS + len(beam.breaks), reverse_mode=reverse_mode
    )
    return state, observed
