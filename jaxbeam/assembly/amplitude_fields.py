"""Values along members that have no sign: the peaks of combined modes, and the amplitudes of a harmonic response.

The square of such a value is a polynomial, whose extremes are found exactly.
"""

import dataclasses
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxbeam.assembly.series_fields import SeriesFields
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import safe_sqrt

Part = Literal["complex", "amplitude", "phase"]


def squared(series: Float[Array, "part *lanes term"], weights: Float[Array, "part part"] | None = None) -> Array:
    """The series of the sum of the parts' squares, or of their quadratic form."""
    points = 2 * series.shape[-1] - 1
    values = series @ legendre.polynomials(legendre.gauss(points)[0], series.shape[-1]).T
    others = values if weights is None else jnp.tensordot(weights, values, 1)
    return (values * others).sum(0) @ legendre.projection(points)


def part_of(values: Complex[Array, "..."], part: Part) -> Array:
    """The phase is from −π to π, and zero where nothing moves."""
    if part != "phase":
        return values if part == "complex" else safe_sqrt(values.real**2 + values.imag**2)
    return jnp.arctan2(jnp.where(values.imag == 0, 0.0, values.imag), jnp.where(values == 0, 1.0, values.real))


class _Unsigned(eqx.Module):
    base: SeriesFields

    has_signs = False

    @property
    def detail(self) -> int:
        return self.base.detail

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        raise NotImplementedError

    def ends(self) -> tuple[Any, Any]:
        member = jnp.arange(self.base.series.shape[1])
        return self.along(member, 0.0 * member), self.along(member, 0.0 * member + 1)

    def for_sampling(self) -> tuple[Self, int]:
        return self, self.base.for_sampling()[1]

    def of_members(self, members: Int[ArrayLike, " chosen"]) -> Self:
        return dataclasses.replace(self, base=self.base.of_members(members))


class PeakFields(_Unsigned):
    """The `base` has the squares."""

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        return self.base.named(safe_sqrt(self.base.at(member, xi)))

    def extremes(self) -> tuple[Any, Any]:
        highest, lowest = (self.base.named(safe_sqrt(jnp.stack(side))) for side in self.base.extremes())
        return highest, lowest

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        return dataclasses.replace(self, base=self.base.divided(size**2))


class HarmonicFields(_Unsigned):
    """The `base` is complex. The extremes are the values where the amplitude is greatest and least."""

    part: Part = eqx.field(static=True)

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        return self.base.named(part_of(self.base.at(member, xi), self.part))

    def extremes(self) -> tuple[Any, Any]:
        series = self.base.series
        square = squared(jnp.stack([series.real, series.imag]))
        _, piece, at = legendre.global_maximum(jnp.stack([square, -square]), self.base.is_real)
        chosen = jnp.take_along_axis(series[None], piece[..., None, None], axis=-2)[..., 0, :]
        highest, lowest = part_of((chosen * legendre.polynomials(at, series.shape[-1])).sum(-1), self.part)
        return self.base.named(highest), self.base.named(lowest)

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        return dataclasses.replace(self, base=self.base.divided(size))
