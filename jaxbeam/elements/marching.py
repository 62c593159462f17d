"""The march of a member's transfer function from one place to another, a segment at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.cut import Cut, Expansion
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.loops import Index, scan_first

MOST_SEGMENTS = 24


class Stretch(NamedTuple):
    """Part of a member, and the number of equal segments to cross it in. Breaks divide those further."""

    start: Lanes
    end: Lanes
    first_piece: Counts
    last_piece: Counts
    segments: Counts  # none leaves the state as it is


class Segment(NamedTuple):
    """What a march shows of each step. A step that only pads the loop has no share."""

    start: Cut
    expansion: Expansion
    piece: Counts
    place: Lanes
    share: Lanes


def interval(beam: Beam, index: Index | Counts, intervals: Counts, segments: Counts) -> Stretch:
    """One of a member's equal intervals. A break on a boundary belongs to the interval after it, if there is one."""
    start, end = index / intervals, (index + 1) / intervals
    first, last = beam.breaks_before(start), beam.breaks_before(end, inclusive=index + 1 == intervals)
    exists = index < intervals
    return Stretch(start, end, first, jnp.where(exists, last, first), jnp.where(exists, segments, 0))


def march(
    beam: Beam,
    cut: Cut,
    stretch: Stretch,
    watch: Callable[[Any, Segment], Any] = lambda seen, _: seen,
    seen: Any = None,
    *,
    reversible: bool = False,
) -> tuple[Cut, Any]:
    """The state at the end of a stretch from that at its start. `watch` folds each segment into `seen`."""
    start, end, first_piece, last_piece, segments = stretch
    has_breaks = len(beam.breaks) > 0

    def step(state: tuple[Cut, Lanes, Counts, Any], taken: Index, _: None) -> tuple[tuple, None]:
        cut, place, piece, seen = state
        passed = taken - (piece - first_piece)
        target = start + (end - start) * (passed + 1) / jnp.maximum(segments, 1)
        following = piece
        if has_breaks:
            ahead = beam.break_place(piece)
            meets = (piece < last_piece) & ((ahead <= target) | (passed + 1 == segments))
            target, following = jnp.where(meets, ahead, target), piece + meets
        target = jnp.where(passed < segments, target, place)
        expansion = beam.expand(cut, piece, place, target - place, reversible=reversible)
        seen = watch(seen, Segment(cut, expansion, piece, place, target - place))
        return (beam.cross(expansion.end, piece, following), target, following, seen), None

    state = (cut, start + jnp.zeros_like(beam.length), first_piece + jnp.zeros(beam.length.shape, int), seen)
    steps = segments + last_piece - first_piece
    (cut, *_, seen), _ = scan_first(steps, step, state, length=MOST_SEGMENTS + len(beam.breaks), reversible=reversible)
    return cut, seen
