"""A straight member with plastic rotations in it, and its forces as a polynomial on each of its pieces."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.beam_column.basic_system import DEGREE, piece_bounds
from jaxbeam.elements.beam_column.member import BeamColumn
from jaxbeam.elements.loaded_member import LineLoads
from jaxbeam.elements.state_vector import StateVector, Trapezoid
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.numerics.taylor import Power

Polynomials = Float[Array, "power piece member"]
# Where loads share a position, or one stands on an end, a piece this short parts them.
SHORTEST_PIECE = 1e-9


class PlasticRotations(NamedTuple):
    angle: Float[Array, "kink *lanes"]
    number: Int[Array, "kink *lanes"]  # of the break


class PlasticBeamColumn(BeamColumn):
    """A hinge that has stood still leaves a kink, and one that has travelled a trail of curvature."""

    plastic_rotations: PlasticRotations | None = eqx.field(default=None, kw_only=True)
    plastic_curvature: LineLoads | None = eqx.field(default=None, kw_only=True)
    slack: Lanes | None = eqx.field(default=None, kw_only=True)  # zero, but a derivative that holds N cancels it here
    order: int = eqx.field(default=DEGREE, static=True, kw_only=True)

    def scaled(self, preload: Lanes | float, factor: Lanes | float) -> Self:
        """The plastic rotations go with the factor, so that `inside_ends` can cross them backwards."""
        kinks, trail = self.plastic_rotations, self.plastic_curvature
        kinks = kinks and kinks._replace(angle=kinks.angle * factor)
        trail = trail and trail._replace(value=trail.value * factor, slope=trail.slope * factor)
        return dataclasses.replace(super().scaled(preload, factor), plastic_rotations=kinks, plastic_curvature=trail)

    def free_curvature(self, piece: Counts, xi: Lanes, dxi: Lanes) -> Trapezoid | None:
        trail = self.plastic_curvature
        return trail and Trapezoid(*(part.sum(0) for part in trail.over(piece, xi, dxi)))

    def axial_force(self, ft: Lanes, power: Power) -> Lanes:
        return ft[0] if self.slack is None else ft[0] - self.slack * (power == 0)

    def cross(self, state: StateVector, first: Counts, last: Counts) -> StateVector:
        assert self.plastic_rotations is not None
        angle, number = self.plastic_rotations
        turn = jnp.where((first <= number) & (number < last), angle, 0.0).sum(0)
        # The base class comes back here to cross a state that has no columns.
        if self.points is not None and not self._has_columns(state):
            return super().cross(state, first, last)
        state = super().cross(state, first, last)
        return state._replace(rz=state.rz + turn)


class PiecewiseForces(NamedTuple):
    """The polynomials are in the fraction of the piece passed."""

    start: Float[Array, "piece member"]
    dxi: Float[Array, "piece member"]
    moment: Polynomials
    axial: Polynomials
    remainder: Float[Array, "piece member"]  # the last term of the turn


def piecewise_forces(beam: Beam, start: StateVector, order: int) -> tuple[StateVector, PiecewiseForces]:
    """The state at the end, and the forces along the member. Each piece is one segment."""
    bounds = piece_bounds(beam)
    rows = bounds[:-1], jnp.diff(bounds, axis=0)

    def cross(
        state: StateVector, piece: Index, row: tuple[Lanes, Lanes]
    ) -> tuple[StateVector, tuple[Array, Array, Array]]:
        series = beam.expand(state, piece, *row, order=order)
        # The axial force is a quadratic, but for the weight of a tapered member.
        axial = series.terms.fx[: 3 if beam.weight is None else None, 0]
        return beam.cross(series.end, piece, piece + 1), (series.terms.m[:, 0], axial, series.last_term.rz[0])

    pieces = beam.breaks_before(1.0, inclusive=True) + 1
    end, (moment, axial, remainder) = bounded_scan(pieces, cross, start, rows, length=len(rows[0]), reverse_mode=True)
    return end, PiecewiseForces(*rows, moment.swapaxes(0, 1), axial.swapaxes(0, 1), remainder)
