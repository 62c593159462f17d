"""State propagation: the transfer function of a member, as a `lax.scan` over its segments."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp

from jaxbeam.elements.rod import Interval
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.loops import Carry, Index, bounded_scan

if TYPE_CHECKING:
    from jaxbeam.elements.loaded_member import LoadedMember

MOST_SEGMENTS = 24  # in an interval


class Segment(NamedTuple):
    """What a propagation shows of each step. A step that only pads the loop has no length."""

    start: Any
    expansion: Any
    piece: Counts
    xi: Lanes
    dxi: Lanes


def scan_segments(
    cross: Callable[[Carry, Index, Any], tuple[Carry, Any]],
    start: Carry,
    segments: Any,
    count: Counts | int,
    *,
    length: int,
    stops_early: bool = False,
) -> tuple[Carry, Any]:
    """Carry a state over the first `count` of `length` segments, by `cross(state, index, segment)`.

    The scan skips the rest one by one. `stops_early` is a short cut that has no reverse-mode derivative.
    """
    return bounded_scan(jnp.asarray(count), cross, start, segments, length=length, reverse_mode=not stops_early)


def propagate(
    beam: "LoadedMember",
    state: Any,
    interval: Interval,
    observe: Callable[[Any, Segment], Any] = lambda observed, _: observed,
    observed: Any = None,
    *,
    reverse_mode: bool = False,
    expand: Callable[[Any, Counts, Lanes, Lanes], Any] | None = None,
) -> tuple[Any, Any]:
    """The state at the end of a stretch from that at its start. `observe` folds each segment into `observed`.

    `expand` stands in for the member's own series, and has no reverse-mode derivative.
    """
    stops_early = not reverse_mode and (expand is not None or beam.has_cheap_segments)
    expand = expand or functools.partial(beam.expand, reverse_mode=reverse_mode)
    start, end, first_piece, last_piece, segments = interval
    has_breaks = len(beam.breaks) > 0

    def step(carry: tuple[Any, Lanes, Counts, Any], taken: Index, _: None) -> tuple[tuple, None]:
        state, xi, piece, observed = carry
        passed = taken - (piece - first_piece)
        target = start + (end - start) * (passed + 1) / jnp.maximum(segments, 1)
        following = piece
        if has_breaks:
            ahead = beam.break_position(piece)
            meets = (piece < last_piece) & ((ahead <= target) | (passed + 1 == segments))
            target, following = jnp.where(meets, ahead, target), piece + meets
        target = jnp.where(passed < segments, target, xi)
        expansion = expand(state, piece, xi, target - xi)
        observed = observe(observed, Segment(state, expansion, piece, xi, target - xi))
        return (beam.cross(expansion.end, piece, following), target, following, observed), None

    carry = (state, start + jnp.zeros_like(beam.length), first_piece + jnp.zeros(beam.length.shape, int), observed)
    steps = segments + last_piece - first_piece
    length = MOST_SEGMENTS + len(beam.breaks)
    (state, *_, observed), _ = scan_segments(step, carry, None, steps, length=length, stops_early=stops_early)
    return state, observed
