"""Forces and displacements anywhere along the members of a solved frame, from the series themselves."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.shooting.equations import Mesh, Station
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.cut import Cut, Expansion, Values
from jaxbeam.elements.marching import Segment, Stretch, interval, march
from jaxbeam.numerics.arrays import Counts, Lanes, choose, divide, leading
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.loops import Index, scan_first

_COUNT = len(Values._fields)
_NEAR = 1e-3  # a segment that serves only for the derivatives at its start


class _Spot(NamedTuple):
    """A section of a member."""

    place: Lanes
    piece: Counts
    interval: Counts


class Fields(eqx.Module):
    """The states at the intervals' starts, from which the rest follows. A place runs from 0 to 1 along a member."""

    beam: Beam
    starts: Float[Array, "interval 6 *columns member"]
    end: Float[Array, "6 *columns member"]
    mesh: Mesh

    @property
    def detail(self) -> int:
        return int(np.asarray(self.mesh.intervals).max())

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        """A mode is the second column."""
        size = size[..., None, None]
        starts, end = self.starts.at[..., 1, :].divide(size[..., None]), self.end.at[..., 1, :].divide(size)
        return dataclasses.replace(self, starts=starts, end=end)

    def ends(self) -> tuple[Values, Values]:
        """Just inside the start and the end of every member."""
        beam, zero = self.beam, jnp.zeros_like(self.beam.length)
        start, end = beam.inside_ends(Cut(*self.starts[0]), Cut(*self.end))
        return beam.values(start, zero), beam.values(end, zero + 1.0)

    def along(self, member: Int[Array, " point"], place: Float[Array, " point"]) -> Values:
        """Just beyond a point load, unless it is on the member's end."""
        beam, intervals = self._beams(member), self.mesh.intervals[member]
        index = jnp.clip(jnp.floor(jnp.nan_to_num(place) * intervals).astype(int), 0, intervals - 1)
        cut = self._cut(member, _Spot(place, beam.breaks_before(place, inclusive=place < 1), index))
        return beam.values(cut, place)

    def extremes(self) -> tuple[Values, Values]:
        """The highest and the lowest of each field in every member."""
        values, spots = _search(lax.stop_gradient(self))
        highest, lowest = known_value(lambda given: given[0].at_extremes(given[1]), values, (self, spots))
        return Values(*highest), Values(*lowest)

    def at_extremes(self, spots: _Spot) -> Float[Array, "2 field member"]:
        """The values at the spots that the search found, with the derivatives of extremes."""
        shape = spots.place.shape
        member = jnp.broadcast_to(jnp.arange(shape[-1]), shape).ravel()
        which = jnp.broadcast_to(jnp.arange(_COUNT)[:, None], shape).ravel()
        beam, (place, piece, index) = self._beams(member), (a.ravel() for a in spots)

        # An extreme at the edge of a piece moves with that edge.
        low = beam.break_place(piece - 1)
        high = jnp.where(piece < beam.breaks_before(1.0, inclusive=True), beam.break_place(piece), 1.0)
        at_low, at_high = place <= low + 1e-12, place >= high - 1e-12
        place = jnp.where(at_low, low, jnp.where(at_high, high, place))
        cut = self._cut(member, _Spot(place, piece, index))
        near = beam.expand(cut, piece, place, jnp.full_like(place, _NEAR), order=2)
        value, slope, bend = _with_derivatives(beam, near, place, _NEAR, which, jnp.zeros_like(place))
        # One inside a piece moves as its slope changes. This term is zero, and so is its first derivative.
        drift = divide((slope - lax.stop_gradient(slope)) ** 2, 2 * lax.stop_gradient(bend) * ~(at_low | at_high))
        return (value - drift).reshape(shape)

    def _beams(self, member: Int[Array, " point"]) -> Beam:
        return jax.tree.map(lambda a: a[..., member], self.beam)

    def _cut(self, member: Int[Array, " point"], spot: _Spot) -> Cut:
        beam, start = self._beams(member), spot.interval / self.mesh.intervals[member]
        stretch = Stretch(start, spot.place, beam.breaks_before(start), spot.piece, self.mesh.segments[member])
        return march(
            beam, Cut(*jnp.moveaxis(self.starts[spot.interval, ..., member], 0, -1)), stretch, reversible=True
        )[0]


def _with_derivatives(
    beam: Beam, expansion: Expansion, place: Lanes, share: Lanes | float, which: Counts, at: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Field number `which`, and its first two derivatives, at the share `at` of a segment."""

    def field(at: Lanes) -> Lanes:
        values = beam.values_within(expansion, at, place + at * share)
        return lax.select_n(jnp.broadcast_to(which, at.shape).astype(jnp.int32), *values)

    one = jnp.ones_like(at)
    (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(field, (at,), (one,)), (at,), (one,))
    return value, slope, bend


def _search(fields: Fields) -> tuple[Lanes, _Spot]:
    """The highest and the lowest of each field, and where they are, in arrays of the shape (2, field, member).

    Newton's method looks for the stationary points of each segment's polynomials from several starts.
    """
    beam, mesh = fields.beam, fields.mesh
    shape = (2, _COUNT, len(beam.length))
    # The last two candidates are the segment's ends, and stay there.
    starts = jnp.broadcast_to(jnp.append(jnp.linspace(0, 1, 7), jnp.arange(2))[:, None, None], (9, *shape[1:]))
    moves = leading(jnp.arange(9) < 7, starts)
    which = jnp.arange(_COUNT)[:, None]

    def visit(best: tuple[Lanes, _Spot], index: Index, start: Station) -> tuple[tuple[Lanes, _Spot], None]:
        def watch(best: tuple[Lanes, _Spot], segment: Segment) -> tuple[Lanes, _Spot]:
            def polish(_: int, state: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes, Lanes]:
                at = state[0]
                value, slope, bend = _with_derivatives(beam, segment.expansion, segment.place, segment.share, which, at)
                return jnp.where(moves, jnp.clip(at - divide(slope, bend), 0, 1), at), at, value

            _, at, value = lax.fori_loop(0, 8, polish, (starts, starts, starts))
            signed = jnp.stack([value, -value], axis=1)
            at = jnp.take_along_axis(at[:, None], signed.argmax(axis=0)[None], axis=0)[0]
            spot = _Spot(segment.place + at * segment.share, segment.piece, index)
            return choose((signed.max(axis=0) > best[0]) & (segment.share > 0), (signed.max(axis=0), spot), best)

        return march(beam, Cut(*start), interval(beam, index, *mesh), watch, best)[1], None

    nowhere = jnp.full(shape, -jnp.inf), _Spot(jnp.zeros(shape), jnp.zeros(shape, int), jnp.zeros(shape, int))
    rows = fields.starts
    signed, spots = scan_first(mesh.intervals, visit, nowhere, rows, length=len(rows))[0]
    return 0.0 + signed * leading(np.array([1.0, -1.0]), signed), spots
