"""A straight member's forces, as a polynomial on each of its pieces."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.beam_column.basic_system import piece_bounds
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.loops import Index, bounded_scan

Polynomials = Float[Array, "power piece member"]
# Where loads share a position, or one stands on an end, a piece this short parts them.
SHORTEST_PIECE = 1e-9


class PiecewiseForces(NamedTuple):
    """The polynomials are in the fraction of the piece passed."""

    start: Float[Array, "piece member"]
    dxi: Float[Array, "piece member"]
    moment: Polynomials
    axial: Polynomials


def piecewise_forces(beam: Beam, start: StateVector, order: int) -> tuple[StateVector, PiecewiseForces]:
    """The state at the end, and the forces along the member. Each piece is one segment."""
    bounds = piece_bounds(beam)
    rows = bounds[:-1], jnp.diff(bounds, axis=0)

    def cross(state: StateVector, piece: Index, row: tuple[Lanes, Lanes]) -> tuple[StateVector, tuple[Array, Array]]:
        series = beam.expand(state, piece, *row, order=order)
        # The axial force is a quadratic, but for the weight of a tapered member.
        axial = series.terms.fx[: 3 if beam.weight is None else None, 0]
        return beam.cross(series.end, piece, piece + 1), (series.terms.m[:, 0], axial)

    pieces = beam.breaks_before(1.0, inclusive=True) + 1
    end, (moment, axial) = bounded_scan(pieces, cross, start, rows, length=len(rows[0]), reverse_mode=True)
    return end, PiecewiseForces(*rows, moment.swapaxes(0, 1), axial.swapaxes(0, 1))
