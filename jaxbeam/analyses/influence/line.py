"""A function of the position along a path, as a Legendre series on each piece. It is zero off the path."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import Lanes, divide


class Extreme(NamedTuple):
    value: Lanes
    position: Lanes  # along the path; for a train, of its first axle


class Extremes(NamedTuple):
    max: Extreme
    min: Extreme


class Line(NamedTuple):
    bounds: Float[Array, " bound"]
    series: Float[Array, "piece term"]

    @property
    def counts(self) -> Bool[Array, " piece"]:
        """The others have no length but for rounding."""
        return self.bounds[1:] - self.bounds[:-1] > 1e-9 * (self.bounds[-1] - self.bounds[0])

    def at(self, position: Lanes) -> Lanes:
        """Just beyond a jump."""
        margin, number = 1e-12 * self.bounds[-1], np.arange(len(self.series))
        reached = self.counts & (self.bounds[:-1] <= position[..., None] + margin)
        piece = jnp.maximum(jnp.where(reached, number, 0).max(axis=-1), self.counts.argmax())
        within = jnp.clip(divide(position - self.bounds[piece], jnp.diff(self.bounds)[piece]), -1, 2)
        value = (self.series[piece] * legendre.polynomials(within, self.series.shape[1])).sum(axis=-1)
        return value * ((position >= -margin) & (position <= self.bounds[-1] + margin))

    def extremes(self) -> Extremes:
        """At a jump, the limit from either side counts."""
        value, piece, at = legendre.highest(jnp.stack([self.series, -self.series]), self.counts)
        position = self.bounds[piece] + at * jnp.diff(self.bounds)[piece]
        return Extremes(Extreme(value[0], position[0]), Extreme(-value[1], position[1]))

    def under(self, axles: Float[Array, "axle 2"]) -> "Line":
        """The sum for axles of (distance behind the first, load). It is one polynomial until an axle meets a bound."""
        (behind, loads), terms = axles.T, self.series.shape[1]
        bounds = jnp.sort((self.bounds[:, None] + behind).ravel())
        positions = bounds[:-1, None] + jnp.diff(bounds)[:, None] * legendre.gauss(terms)[0]
        return Line(bounds, self.at(positions[..., None] - behind) @ loads @ legendre.projection(terms))
