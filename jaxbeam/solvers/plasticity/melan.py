"""Melan's theorem as a linear programme: the greatest factor at which some residual moment keeps every section elastic.

There are three *families* of constraints at every position: on the greatest moment, the least, and the range between.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.beam_column.piecewise_forces import SHORTEST_PIECE
from jaxbeam.numerics.arrays import Lanes, divide, slope_and_curvature, tree_take
from jaxbeam.numerics.dual_simplex import Constraint, Vertex, dual_simplex
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.numerics.piecewise import Piecewise
from jaxbeam.numerics.taylor import evaluate

RANGE = 2  # the third family
_STARTS = 9  # a piece. Each is led to a peak of the moment under the loads that are worst there.


class YieldConstraint(NamedTuple):
    family: Int[Array, "..."]
    piece: Int[Array, "..."]
    member: Int[Array, "..."]
    at: Lanes  # in the piece


class MelanProgramme(NamedTuple):
    """The unknowns are the factor and the weights of the residual moments, all near one."""

    start: Float[Array, "piece member"]
    dxi: Float[Array, "piece member"]
    moments: Float[Array, "power group piece member"]  # elastic, of each group of loads
    strength: Piecewise  # by member
    residuals: Float[Array, "weight 2 member"]  # at the ends
    ranges: Float[Array, "2 group"]
    scaled: Bool[Array, " group"]
    shape_factor: Float[Array, ""]
    unit: Float[Array, ""]  # of the factor

    def xi(self, section: YieldConstraint) -> Lanes:
        return self.start[section.piece, section.member] + self.dxi[section.piece, section.member] * section.at

    def parts(self, section: YieldConstraint, residuals: Array) -> tuple[Lanes, Lanes, Lanes]:
        """A section's scaled moment, its residual moment and its limit, over its strength."""
        family, piece, member, at = section
        moments, xi, sign = (evaluate(self.moments[:, :, piece, member], at), self.xi(section), 1 - 2 * (family == 1))
        low, high = self.ranges
        worst = jnp.where(sign * moments > 0, high, low) * sign * moments
        worst = jnp.where(family == RANGE, self.shape_factor / 2 * (high - low) * abs(moments), worst)
        residual = (family != RANGE) * sign * (residuals[..., 0, member] * (1 - xi) + residuals[..., 1, member] * xi)
        strength = self.strength.of(member).at(xi)
        return self.unit * (worst @ self.scaled) / strength, residual / strength, 1 - worst @ ~self.scaled / strength

    def excess(self, section: YieldConstraint, factor: Array, residual: Array) -> Lanes:
        scaled, from_residual, limit = self.parts(section, residual)
        return factor * scaled + from_residual - limit

    def peaks(self, factor: Array, residual: Array) -> tuple[YieldConstraint, Float[Array, " section"]]:
        """Every local maximum of the excess, and both edges of each piece; with their excesses."""
        family, piece, member, start = jnp.asarray(np.indices((3, *self.start.shape, _STARTS + 2)).reshape(4, -1))

        def climb(section: YieldConstraint, moves: Array) -> tuple[YieldConstraint, Lanes]:
            def polish(_: int, at: Array) -> Array:
                rise, bend = slope_and_curvature(lambda at: self.excess(section._replace(at=at), factor, residual), at)
                return jnp.clip(at - divide(rise, bend * (moves & (bend < 0))), 0, 1)

            section = section._replace(at=lax.fori_loop(0, 5, polish, section.at))
            real = self.dxi[section.piece, section.member] > SHORTEST_PIECE
            return section, jnp.where(real, self.excess(section, factor, residual), -jnp.inf)

        at = jnp.where(start < _STARTS, start / (_STARTS - 1), start - _STARTS)
        return jax.vmap(climb)(YieldConstraint(family, piece, member, at), start < _STARTS)

    def residual(self, point: Array) -> Float[Array, "2 member"]:
        return jnp.tensordot(point[1:], self.residuals, 1)


def solve_programme(programme: MelanProgramme) -> Vertex:
    def most_violated(point: Array) -> Constraint:
        sections, excesses = programme.peaks(point[0], programme.residual(point))
        section = tree_take(sections, excesses.argmax())
        scaled, residuals, limit = programme.parts(section, programme.residuals)
        return Constraint(jnp.append(scaled, residuals), limit, section)

    size = 1 + len(programme.residuals)
    return dual_simplex(most_violated, size, 100 * (size + programme.start.shape[1]))


@jax.custom_jvp
def factor_of(programme: MelanProgramme, vertex: Vertex) -> Float[Array, ""]:
    """The factor, in the programme's unit. Its derivative is that of the active constraints; it has no second."""
    return vertex.point[0]


@factor_of.defjvp
def _(primals: tuple[MelanProgramme, Vertex], tangents: tuple[MelanProgramme, Vertex]) -> tuple[Array, Array]:
    programme, vertex = primals

    def excesses(varied: MelanProgramme) -> Array:
        factor, residual = vertex.point[0], varied.residual(vertex.point)
        return jax.vmap(varied.excess, (0, None, None))(vertex.active.label, factor, residual)

    multipliers = without_derivative(vertex.multipliers, programme)
    return factor_of(programme, vertex), -multipliers @ jax.jvp(excesses, (programme,), tangents[:1])[1]
