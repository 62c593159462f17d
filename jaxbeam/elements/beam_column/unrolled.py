"""A straight member's forces as a polynomial on each of its pieces."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.beam_column.simple_span import piece_bounds
from jaxbeam.elements.cut import Cut
from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.loops import Index, scan_first

Polynomials = Float[Array, "power piece member"]
# Where loads share a place, or one stands on an end, a piece this short parts them.
LEAST_SHARE = 1e-9


class Unrolled(NamedTuple):
    """The polynomials are in the share of the piece passed."""

    start: Float[Array, "piece member"]
    share: Float[Array, "piece member"]
    moment: Polynomials
    axial: Polynomials
    remainder: Float[Array, "piece member"]  # the last term of the turn


def unrolled(beam: Beam, start: Cut, order: int) -> tuple[Cut, Unrolled]:
    """Each piece is one segment. Also the state at the end."""
    bounds = piece_bounds(beam)
    rows = bounds[:-1], jnp.diff(bounds, axis=0)

    def cross(cut: Cut, piece: Index, row: tuple[Lanes, Lanes]) -> tuple[Cut, tuple[Array, Array, Array]]:
        series = beam.expand(cut, piece, *row, order=order)
        # The axial force is a quadratic, but for the weight of a tapered member.
        return beam.cross(series.end, piece, piece + 1), (
            series.terms.m[:, 0],
            series.terms.fx[: 3 if beam.weight is None else None, 0],
            series.last_term.rz[0],
        )

    pieces = beam.breaks_before(1.0, inclusive=True) + 1
    end, (moment, axial, remainder) = scan_first(pieces, cross, start, rows, length=len(bounds) - 1, reversible=True)
    return end, Unrolled(*rows, moment.swapaxes(0, 1), axial.swapaxes(0, 1), remainder)
