"""Forces and displacements along members, as a Legendre series on each piece."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbeam.elements.state_vector import SpaceValues, Values
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.model.frame import Frame
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import divide, tree_take

# A shorter piece only parts two loads at one position, or is the layer of a section that does not warp.
_REAL = 1e-7
_AT_ONCE = 100_000  # coefficients; the peaks of more are sought a field at a time

Series = Float[Array, "field member piece term"]


def as_drawn(frame: Frame, series: Series, members: Any = slice(None)) -> Series:
    """With the shears and moments of sections that are as drawn turned from the principal axes to the members'."""
    if "drawn" not in frame.members:
        return series
    values, angle = SpaceValues(*series), frame.members["drawn"][members][:, None, None]
    return jnp.stack(values.turned(-angle))


class SeriesFields(eqx.Module):
    division: Division
    series: Series

    @property
    def detail(self) -> int:
        return self.series.shape[-2]

    @property
    def is_real(self) -> Bool[Array, "member piece"]:
        return self.division.dxi > _REAL

    def named(self, values: Array) -> Any:
        return (Values if len(values) == len(Values._fields) else SpaceValues)(*values)

    def ends(self) -> tuple[Any, Any]:
        member = jnp.arange(self.series.shape[1])
        return self.along(member, 0.0 * member), self.along(member, 0.0 * member + 1)

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        return self.named(self.at(member, xi))

    def at(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Float[Array, "field point"]:
        start, dxi = self.division.start[member], self.division.dxi[member]
        number, real = np.arange(dxi.shape[1]), dxi > _REAL
        reached = real & (start <= xi[:, None] + _REAL / 2)
        piece = jnp.maximum(jnp.where(reached, number, 0).max(axis=1), real.argmax(axis=1))
        at = (xi - self.division.start[member, piece]) / self.division.dxi[member, piece]
        return (self.series[:, member, piece] * legendre.polynomials(at, self.series.shape[-1])).sum(-1)

    def at_stations(self, stations: np.ndarray) -> Float[Array, "field place"]:
        """Of the first member: at its start, at its end, and at these fractions of each piece, or NaN if it is none."""
        values, is_real = self.series[:, 0] @ legendre.polynomials(stations, self.series.shape[-1]).T, self.is_real[0]
        inside = jnp.where(is_real[:, None], values, jnp.nan).reshape(len(values), -1)
        return jnp.hstack([values[:, jnp.argmax(is_real), :1], values[:, -1 - jnp.argmax(is_real[::-1]), -1:], inside])

    def extremes(self) -> tuple[Any, Any]:
        def peaks(series: Array) -> Array:
            return legendre.global_maximum(jnp.stack([series, -series]), self.is_real).value

        highest, lowest = (
            peaks(self.series) if self.series.size <= _AT_ONCE else lax.map(peaks, self.series).swapaxes(0, 1)
        )
        return self.named(highest), self.named(-lowest)

    def for_sampling(self) -> tuple[Self, int]:
        return self, self.detail * (1 + self.series.shape[-1] // 8)

    def of_members(self, members: Int[ArrayLike, " chosen"]) -> Self:
        return dataclasses.replace(self, division=tree_take(self.division, members), series=self.series[:, members])

    def cut(self, xi: Float[Array, "cut member piece"]) -> Self:
        """The same values, with each piece divided at those of its positions that lie in it."""
        (start, dxi), terms = self.division, self.series.shape[-1]
        inside = jnp.sort(jnp.clip(divide(xi - start, dxi), 0, 1), axis=0)
        first = jnp.moveaxis(jnp.concatenate([0 * inside[:1], inside]), 0, -1)
        width = jnp.diff(first, append=1.0)
        basis = legendre.polynomials(first[..., None] + width[..., None] * legendre.gauss(terms)[0], terms)
        series = jnp.einsum("qn,mpcqt,fmpt->fmpcn", legendre.projection(terms), basis, self.series)
        parts = start[..., None] + dxi[..., None] * first, dxi[..., None] * width
        division = Division(*(part.reshape(len(start), -1) for part in parts))
        return dataclasses.replace(self, division=division, series=series.reshape(*series.shape[:2], -1, terms))

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        return dataclasses.replace(self, series=self.series / size[..., None, None, None, None])
