"""Melan's theorem as a linear programme: the greatest factor at which some residual moment keeps every section elastic.

There are three *families* of constraints at every place: on the greatest moment, the least, and the range between.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.beam_column.unrolled import LEAST_SHARE
from jaxbeam.numerics.arrays import Lanes, divide
from jaxbeam.numerics.exchange import Cut, Vertex, maximise_first
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.numerics.piecewise import Piecewise
from jaxbeam.numerics.series import evaluate

RANGE = 2  # the third family
_STARTS = 9  # a piece. Each is led to a peak of the moment under the loads that are worst there.


class Section(NamedTuple):
    family: Int[Array, "..."]
    piece: Int[Array, "..."]
    member: Int[Array, "..."]
    at: Lanes  # in the piece


class Programme(NamedTuple):
    """The unknowns are the factor and the weights of the residual moments, all near one."""

    start: Float[Array, "piece member"]
    share: Float[Array, "piece member"]
    moments: Float[Array, "power group piece member"]  # elastic, of each group of loads
    strength: Piecewise  # by member
    residuals: Float[Array, "weight 2 member"]  # at the ends
    ranges: Float[Array, "2 group"]
    scaled: Bool[Array, " group"]
    shape_factor: Float[Array, ""]
    unit: Float[Array, ""]  # of the factor

    def place(self, section: Section) -> Lanes:
        return self.start[section.piece, section.member] + self.share[section.piece, section.member] * section.at

    def parts(self, section: Section, residuals: Array) -> tuple[Lanes, Lanes, Lanes]:
        """Of one section, over its strength: what the factor scales, what the residual moments add, and the limit."""
        family, piece, member, at = section
        moments, place, sign = (
            evaluate(self.moments[:, :, piece, member], at),
            self.place(section),
            1 - 2 * (family == 1),
        )
        low, high = self.ranges
        worst = jnp.where(sign * moments > 0, high, low) * sign * moments
        worst = jnp.where(family == RANGE, self.shape_factor / 2 * (high - low) * abs(moments), worst)
        residual = (
            (family != RANGE) * sign * (residuals[..., 0, member] * (1 - place) + residuals[..., 1, member] * place)
        )
        strength = self.strength.of(member).at(place)
        return self.unit * (worst @ self.scaled) / strength, residual / strength, 1 - worst @ ~self.scaled / strength

    def excess(self, section: Section, factor: Array, residual: Array) -> Lanes:
        scaled, own, limit = self.parts(section, residual)
        return factor * scaled + own - limit

    def peaks(self, factor: Array, residual: Array) -> tuple[Section, Float[Array, " section"]]:
        """Every local maximum of the excess, and both edges of each piece; with their excesses."""
        family, piece, member, start = jnp.asarray(np.indices((3, *self.start.shape, _STARTS + 2)).reshape(4, -1))

        def climb(section: Section, moves: Array) -> tuple[Section, Lanes]:
            def slope(at: Array) -> Array:
                return jax.jvp(lambda at: self.excess(section._replace(at=at), factor, residual), (at,), (1.0,))[1]

            def polish(_: int, at: Array) -> Array:
                rise, bend = jax.jvp(slope, (at,), (1.0,))
                return jnp.clip(at - divide(rise, bend * (moves & (bend < 0))), 0, 1)

            section = section._replace(at=lax.fori_loop(0, 5, polish, section.at))
            real = self.share[section.piece, section.member] > LEAST_SHARE
            return section, jnp.where(real, self.excess(section, factor, residual), -jnp.inf)

        at = jnp.where(start < _STARTS, start / (_STARTS - 1), start - _STARTS)
        return jax.vmap(climb)(Section(family, piece, member, at), start < _STARTS)

    def residual(self, point: Array) -> Float[Array, "2 member"]:
        return jnp.tensordot(point[1:], self.residuals, 1)


def solve(programme: Programme) -> Vertex:
    def most_broken(point: Array) -> Cut:
        sections, excesses = programme.peaks(point[0], programme.residual(point))
        section = jax.tree.map(lambda a: a[excesses.argmax()], sections)
        scaled, residuals, limit = programme.parts(section, programme.residuals)
        return Cut(jnp.append(scaled, residuals), limit, section)

    size = 1 + len(programme.residuals)
    return maximise_first(most_broken, size, 100 * (size + programme.start.shape[1]))


@jax.custom_jvp
def factor_of(programme: Programme, vertex: Vertex) -> Float[Array, ""]:
    """In the programme's unit. Its first derivative is that of the constraints that hold it, and it has no second."""
    return vertex.point[0]


@factor_of.defjvp
def _(primals: tuple[Programme, Vertex], tangents: tuple[Programme, Vertex]) -> tuple[Array, Array]:
    programme, vertex = primals

    def excesses(own: Programme) -> Array:
        return jax.vmap(own.excess, (0, None, None))(vertex.cuts.label, vertex.point[0], own.residual(vertex.point))

    multipliers = without_derivative(vertex.multipliers, programme)
    return factor_of(programme, vertex), -multipliers @ jax.jvp(excesses, (programme,), tangents[:1])[1]
