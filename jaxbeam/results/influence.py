"""The result of `influence`: a function of the position along a path, as a Legendre series on each piece."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbeam.errors import ModelError
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import Lanes, as_floats, divide, is_traced
from jaxbeam.results.result import Result, for_each_design

_SHORTEST = 1e-9  # a piece, over the path
_CELLS = 64  # of a piece. The error of an area falls with their fourth power.


class Extreme(NamedTuple):
    value: Lanes
    position: Lanes  # along the path; for a train, of its first axle


class Extremes(NamedTuple):
    max: Extreme
    min: Extreme


class InfluenceLine(NamedTuple):
    bounds: Float[Array, " bound"]
    series: Float[Array, "piece term"]

    @property
    def is_real(self) -> Bool[Array, " piece"]:
        """The others have no length but for rounding."""
        return self.bounds[1:] - self.bounds[:-1] > _SHORTEST * (self.bounds[-1] - self.bounds[0])

    def at(self, position: Lanes) -> Lanes:
        """The value at a position: just beyond a jump."""
        margin, number = 1e-12 * self.bounds[-1], np.arange(len(self.series))
        latest = lax.cummax(jnp.where(self.is_real, number, self.is_real.argmax() * (number == 0)))
        piece = latest[jnp.clip(jnp.searchsorted(self.bounds, position + margin, side="right") - 1, 0, len(number) - 1)]
        within = jnp.clip(divide(position - self.bounds[piece], jnp.diff(self.bounds)[piece]), -1, 2)
        value = (self.series[piece] * legendre.polynomials(within, self.series.shape[1])).sum(axis=-1)
        return value * ((position >= -margin) & (position <= self.bounds[-1] + margin))

    def extremes(self) -> Extremes:
        """The greatest and the least value. At a jump, the limit from either side counts."""
        value, piece, at = legendre.global_maximum(jnp.stack([self.series, -self.series]), self.is_real)
        position = self.bounds[piece] + at * jnp.diff(self.bounds)[piece]
        return Extremes(Extreme(value[0], position[0]), Extreme(-value[1], position[1]))

    def areas(self) -> Float[Array, "2"]:
        """The integrals of its positive part and of its negative one. Its roots are found from samples."""
        terms, grid = self.series.shape[1], np.linspace(0, 1, _CELLS + 1)
        values = self.series @ legendre.polynomials(grid, terms).T
        before, after = values[:, :-1], values[:, 1:]
        roots = grid[:-1] + jnp.where(before * after < 0, divide(before, before - after), 0.5) / _CELLS
        cuts = jnp.append(
            jnp.dstack([grid[:-1] + 0 * roots, roots]).reshape(len(roots), -1), 1 + 0 * roots[:, :1], axis=1
        )
        integral = self.series @ legendre.derivative(-1, terms, terms + 1).T
        parts = (
            jnp.diff((integral[:, None] * legendre.polynomials(cuts, terms + 1)).sum(-1))
            * jnp.diff(self.bounds)[:, None]
        )
        return jnp.stack([jnp.where(parts > 0, parts, 0.0).sum(), jnp.where(parts < 0, parts, 0.0).sum()])

    def under(self, axles: Float[Array, "axle 2"]) -> "InfluenceLine":
        """The sum for axles of (distance behind the first, load). It is one polynomial until an axle meets a bound."""
        (behind, loads), terms = axles.T, self.series.shape[1]
        bounds = jnp.sort((self.bounds[:, None] + behind).ravel())
        positions = bounds[:-1, None] + jnp.diff(bounds)[:, None] * legendre.gauss(terms)[0]
        return InfluenceLine(bounds, self.at(positions[..., None] - behind) @ loads @ legendre.projection(terms))


class Influence(Result):
    """One response of a frame, against the position of a unit force along a path."""

    line: InfluenceLine
    standing: Float[Array, "*batch"]  # the response to the model's own loads, which the line leaves out
    axles: Float[Array, "*batch axle 2"] | None
    subject: str = eqx.field(static=True)

    @property
    def length(self) -> Float[Array, "*batch"]:
        return _length(self)

    @property
    def max(self) -> Extreme:
        return _extremes(self).max

    @property
    def min(self) -> Extreme:
        return _extremes(self).min

    @property
    def train(self) -> Extremes | None:
        """The extremes under the `axles` that the analysis was given, if any."""
        return None if self.axles is None else _own_train(self)

    def at(self, position: ArrayLike) -> Float[Array, "..."]:
        """The values at any distances along the path: just beyond a jump, and zero off the path."""
        return _at(self, as_floats(position))

    def under(self, axles: Any) -> Extremes:
        """The extremes as a train crosses from the path's start. Each axle is (distance behind the first, load)."""
        return _train(self, checked_axles(axles))

    def to_dict(self) -> dict[str, Any]:
        def plain(extremes: Extremes) -> dict[str, Any]:
            return {key: jax.tree.map(float, extreme)._asdict() for key, extreme in extremes._asdict().items()}

        heading, train, positions = self._heading(), self.train, self.samples()
        line = {"position": positions.tolist(), "value": np.asarray(self.at(positions)).tolist()}
        rest = {"standing": float(self.standing), "train": train and plain(train), "line": line}
        return heading | plain(_extremes(self)) | rest

    def samples(self, count: int = 20) -> Float[np.ndarray, " point"]:
        """For one design, positions that divide each piece of the line, with both sides of any jump."""
        line = jax.device_get(self.line)
        bounds, is_real = line.bounds, line.is_real
        fractions = np.clip(np.linspace(0, 1, count + 1), 0, 1 - 1e-9)
        return (bounds[:-1, None] + np.diff(bounds)[:, None] * fractions)[is_real].ravel()


def checked_axles(axles: Any) -> Float[Array, "axle 2"]:
    array: Any
    try:
        array = as_floats(axles)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.shape[1] != 2 or not len(array) or not (is_traced(array) or np.isfinite(array).all()):
        raise ModelError(f"axles must be a list of [distance behind the first axle, load], not {axles!r:.60}.")
    return array


def _for_each_line(function: Callable[..., Any], shared: int = 0) -> Callable[..., Any]:
    """The subject holds a name, so it is kept out of the program's key as the title is."""
    program = for_each_design(function, shared=shared)
    return lambda result, *arguments: program(dataclasses.replace(result, subject=""), *arguments)


_length = _for_each_line(lambda result: result.line.bounds[-1])
_extremes = _for_each_line(lambda result: result.line.extremes())
_own_train = _for_each_line(lambda result: result.line.under(result.axles).extremes())
_train = _for_each_line(lambda result, axles: result.line.under(axles).extremes(), shared=1)
_at = _for_each_line(lambda result, position: result.line.at(position), shared=1)
