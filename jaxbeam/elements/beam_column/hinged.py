"""A straight member with plastic rotations in it."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.elements.beam import Lines
from jaxbeam.elements.beam_column.member import BeamColumn
from jaxbeam.elements.beam_column.simple_span import DEGREE
from jaxbeam.elements.cut import Cut, Expansion, Trapezoid
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.series import Power


class Kinks(NamedTuple):
    angle: Float[Array, "kink *lanes"]
    number: Int[Array, "kink *lanes"]  # of the break


class Hinged(BeamColumn):
    """A hinge that has stood still leaves a kink, and one that has travelled a trail of curvature."""

    kinks: Kinks = eqx.field(kw_only=True)
    trails: Lines | None = eqx.field(default=None, kw_only=True)
    slack: Lanes | None = eqx.field(default=None, kw_only=True)  # zero, but a derivative that holds N cancels it here
    order: int = eqx.field(default=DEGREE, static=True, kw_only=True)

    def scaled(self, held: Lanes | float, factor: Lanes | float) -> Self:
        """The plastic rotations go with the factor."""
        trails = self.trails and self.trails._replace(
            value=self.trails.value * factor, slope=self.trails.slope * factor
        )
        kinks = self.kinks._replace(angle=self.kinks.angle * factor)
        return dataclasses.replace(super().scaled(held, factor), kinks=kinks, trails=trails)

    def free_curvature(self, piece: Counts, place: Lanes, share: Lanes) -> Trapezoid | None:
        return self.trails and Trapezoid(*(part.sum(0) for part in self.trails.over(piece, place, share)))

    def axial_force(self, ft: Lanes, power: Power) -> Lanes:
        return ft[0] if self.slack is None else ft[0] - self.slack * (power == 0)

    def cross(self, cut: Cut, first: Counts, last: Counts) -> Cut:
        crossed = (first <= self.kinks.number) & (self.kinks.number < last)
        turn = jnp.where(crossed, self.kinks.angle, 0.0).sum(0)
        # The base class comes back here to cross a state that has no columns.
        if self.points is not None and not self._has_columns(cut):
            return super().cross(cut, first, last)
        cut = super().cross(cut, first, last)
        return cut._replace(rz=cut.rz + turn)

    def expand(
        self, cut: Cut, piece: Counts, place: Lanes, share: Lanes, *, order: int | None = None, reversible: bool = True
    ) -> Expansion:
        return super().expand(cut, piece, place, share, order=order or self.order, reversible=reversible)
