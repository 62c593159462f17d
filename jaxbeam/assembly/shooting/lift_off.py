"""Where members leave or meet their foundations: the roots of the gap, in one pass over the segments' polynomials."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.contact import ROUNDING, Edges
from jaxbeam.assembly.shooting.fields import ShootingFields
from jaxbeam.assembly.shooting.residual import Station
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.loaded_member import NOWHERE
from jaxbeam.elements.propagation import Segment, propagate
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Lanes, divide, leading
from jaxbeam.numerics.brackets import bracketed_root
from jaxbeam.numerics.dense import materialised, pick
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.numerics.planar import Vector
from jaxbeam.runtime.batching import in_plain_chunks

_CELLS = 8  # in a segment, which spans less than a wave
_SHORTEST = 1e-7  # a segment that is searched, as a fraction of the member. Its neighbours reach over a shorter one.


class _Pass(NamedTuple):
    found: Edges
    is_lifted: Bool[Array, "member *lanes"]  # at the last point


def lift_off_edges(fields: ShootingFields, most: int) -> Edges:
    """The first `most` of each member. A gap of mere rounding is contact."""

    def blank(fields: ShootingFields) -> Edges:
        shape = fields.beam.length.shape
        return Edges(jnp.zeros(shape, bool), jnp.full((most, *shape), NOWHERE), jnp.zeros(shape, int))

    return in_plain_chunks(lambda fields: _search(fields, blank(fields)), blank, len(fields.beam.length))(fields)


def _search(fields: ShootingFields, blank: Edges) -> Edges:
    beam, mesh, rows = cast(Beam, fields.beam), fields.mesh, fields.starts

    def greatest(so_far: Lanes, index: Index, start: Station) -> tuple[Lanes, None]:
        size = _size_of_gap(beam, StateVector(*start), index / mesh.intervals, beam.length / mesh.intervals)
        return jnp.maximum(so_far, jnp.where(index < mesh.intervals, size, 0.0)), None

    at_end = _size_of_gap(beam, StateVector(*fields.end), jnp.ones_like(beam.length), beam.length / mesh.intervals)
    level = ROUNDING * bounded_scan(mesh.intervals, greatest, at_end, rows, length=len(rows))[0].max(0)

    def visit(state: _Pass, index: Index, start: Station) -> tuple[_Pass, None]:
        interval = beam.interval(index, *mesh)
        return propagate(beam, StateVector(*start), interval, lambda *at: _cross(beam, level, *at), state)[1], None

    is_lifted = beam.axis(0 * beam.length).cross(Vector(*rows[0, :2])) > level
    start = _Pass(blank._replace(starts_lifted=is_lifted), is_lifted)
    return bounded_scan(mesh.intervals, visit, start, rows, length=len(rows))[0].found


def _size_of_gap(beam: Beam, state: StateVector, xi: Lanes, reach: Lanes) -> Lanes:
    """About the greatest within `reach` of a section."""
    bending = abs(state.m) / beam.section.EI * reach / 30
    return abs(beam.axis(xi).cross(Vector(state.ux, state.uy))) + reach / 3 * (abs(state.rz) + bending)


def _cross(beam: Beam, level: Lanes, state: _Pass, segment: Segment) -> _Pass:
    """Add the edges in one segment. The gap is sampled evenly and near its extremes, where a narrow stretch lies."""

    def gap(at: Lanes) -> Lanes:
        return beam.deflection_within(segment.expansion, at, segment.xi + at * segment.dxi) - level

    def with_slope(at: Lanes) -> tuple[Lanes, Lanes]:
        return materialised(jax.jvp(gap, (at,), (jnp.ones_like(at),)))

    even = leading(np.linspace(0, 1, _CELLS + 1), segment.xi[None]) + jnp.zeros_like(segment.xi)
    values, slopes = with_slope(even)
    turns = slopes[:-1] * slopes[1:] < 0
    between = materialised(even[:-1] + jnp.where(turns, divide(slopes[:-1], slopes[:-1] - slopes[1:]), 0.5) / _CELLS)
    places, values = _interleaved(even, between), _interleaved(values, materialised(gap(between)))
    lifted = jnp.concatenate(
        [state.is_lifted[None], jnp.where(segment.dxi > _SHORTEST, values[1:] > 0, state.is_lifted)]
    )
    cells, numbers = (leading(np.arange(len(rows)), rows) for rows in (lifted[1:], state.found.positions))

    def add_first(state: tuple[Edges, Bool[Array, "cell *lanes"]]) -> tuple[Edges, Array]:
        (starts_lifted, positions, count), crosses = state
        cell, exists = crosses.argmax(0), crosses.any(0)
        ends, gaps = (pick(a, jnp.stack([cell, cell + 1])) for a in (places, values))
        beyond = divide(_SHORTEST, segment.dxi)
        at = bracketed_root(with_slope, ends, gaps, (beyond * (ends[0] == 0), beyond * (ends[1] == 1)))
        edge = materialised(jnp.clip(segment.xi + at * segment.dxi, 0.0, 1.0))
        positions = jnp.where(exists & (numbers == count), edge, positions)
        return Edges(starts_lifted, positions, count + exists), crosses & (cells != cell)

    found, _ = lax.while_loop(lambda state: state[1].any(), add_first, (state.found, lifted[1:] != lifted[:-1]))
    return _Pass(found, lifted[-1])


def _interleaved(outer: Float[Array, "n+1 *lanes"], inner: Float[Array, "n *lanes"]) -> Float[Array, "2*n+1 *lanes"]:
    return jnp.concatenate([jnp.stack([outer[:-1], inner], axis=1).reshape(-1, *inner.shape[1:]), outer[-1:]])
