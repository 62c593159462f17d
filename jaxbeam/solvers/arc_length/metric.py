"""Lengths along a path, and the loads that find its softest mode. Arrays end in an axis of designs, or in none.

A member's *motion* is its displacements over the longest length, its rotations and its bending, at the ends of its
intervals. The path is measured in each member's motion and in the load factor, each over the most that it has reached;
so a shallow toggle and a deep arch take about as many steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.elements.beam import Beam
from jaxbeam.numerics.arrays import Counts, Lanes, leading, safe_divide

Motion = Float[Array, "station 4 member *lanes"]


class PathPoint(NamedTuple):
    """On a path; or a direction along one."""

    unknowns: Unknowns
    factor: Lanes

    def plus(self, times: Lanes | float, other: "PathPoint") -> "PathPoint":
        return jax.tree.map(lambda a, b: a + times * b, self, other)

    def scaled(self, number: Lanes | float) -> "PathPoint":
        return jax.tree.map(lambda a: a * number, self)


class Scales(NamedTuple):
    motion: Float[Array, "member *lanes"]
    factor: Lanes


class ArcLengthMetric(NamedTuple):
    beam: Beam
    intervals: Counts

    def _stations(self, unknowns: Unknowns) -> tuple[Float[Array, "station 6 member *lanes"], Array]:
        stations = jnp.concatenate([unknowns.end[None], unknowns.starts])
        return stations, leading(jnp.arange(len(stations)), stations) <= self.intervals

    def motion(self, unknowns: Unknowns) -> Motion:
        (stations, exists), beam = self._stations(unknowns), self.beam
        parts = [
            stations[:, :2] / beam.length.max(0),
            stations[:, 2:3],
            stations[:, 5:] * beam.length / (5 * beam.section.EI),
        ]
        return jnp.where(exists, jnp.concatenate(parts, axis=1), 0.0) / jnp.sqrt(self.intervals + 1)

    def sizes(self, unknowns: Unknowns) -> Float[Array, "member *lanes"]:
        return jnp.sqrt((self.motion(unknowns) ** 2).sum(axis=(0, 1)))

    def force(self, unknowns: Unknowns) -> Float[Array, "member *lanes"]:
        """The greatest resultant."""
        stations, exists = self._stations(unknowns)
        return jnp.sqrt(jnp.where(exists, stations[:, 3:5] ** 2, 0.0).sum(1).max(0))

    def thrust(self, unknowns: Unknowns) -> Lanes:
        """The greatest force, over about that which could buckle its member."""
        return (self.force(unknowns) * self.beam.length**2 / (3 * self.beam.section.EI)).max(0)

    def dot(self, scales: Scales, a: PathPoint, b: PathPoint) -> Lanes:
        by_member = (self.motion(a.unknowns) * self.motion(b.unknowns)).sum(axis=(0, 1)) / scales.motion**2
        return by_member.sum(0) / np.sqrt(len(by_member)) + a.factor * b.factor / scales.factor**2

    def unit(self, scales: Scales, direction: PathPoint) -> PathPoint:
        return direction.scaled(safe_divide(1.0, jnp.sqrt(self.dot(scales, direction, direction))))

    def grown(self, scales: Scales, point: PathPoint) -> Scales:
        """A member that moves little is measured against those that move much, and one that cannot against rounding."""
        reached = jnp.maximum(scales.motion, self.sizes(point.unknowns))
        least = jnp.maximum(0.1 * reached.max(0), 1e-4 * jnp.minimum(1.0, self.thrust(point.unknowns)))
        return Scales(jnp.clip(reached, jnp.minimum(least, 1.0), 1.0), jnp.maximum(scales.factor, abs(point.factor)))

    def _moves(self, unknowns: Unknowns) -> Float[Array, "interval 3 member *lanes"]:
        """At the end of each interval."""
        index = leading(jnp.arange(len(unknowns.starts)), unknowns.starts)
        following = jnp.where(index + 1 == self.intervals, unknowns.end, jnp.roll(unknowns.starts, -1, axis=0))
        return jnp.where(index < self.intervals, following[:, :3], 0.0)

    def _springs(self) -> Float[Array, "3 member *lanes"]:
        weight = self.beam.section.EI / self.beam.length / self.intervals
        return jnp.stack([weight / self.beam.length**2, weight / self.beam.length**2, weight])

    def work(self, a: Unknowns, b: Unknowns) -> Lanes:
        """That of `mode_loads(a)` on b, which is symmetric."""
        return (self._springs() * self._moves(a) * self._moves(b)).sum(axis=(0, 1, 2))

    def mode_loads(self, mode: Unknowns) -> Unknowns:
        """The residual of loads in proportion to a mode, as its inertia is."""
        loads = -self._springs() * self._moves(mode)
        return Unknowns(jnp.concatenate([jnp.zeros_like(loads), loads], axis=1), 0 * mode.end, 0 * mode.free)

    def normal(self, mode: Unknowns) -> Unknowns:
        size = safe_divide(1.0, jnp.sqrt(self.work(mode, mode)))
        return jax.tree.map(lambda a: a * size, mode)

    def random_mode(self, like: Unknowns) -> Unknowns:
        """A shape with no symmetry."""
        random, lever = np.random.default_rng(0), jnp.stack([*[self.beam.length] * 2, *[1 + 0 * self.beam.length] * 4])

        def noise(a: Array) -> Any:
            shape = a.shape[: a.ndim - self.beam.length.ndim + 1]
            return leading(random.normal(size=shape), a) * lever

        return self.normal(Unknowns(noise(like.starts), noise(like.end), jnp.zeros_like(like.free)))


def hermite_interpolation(
    first: PathPoint, first_rate: PathPoint, last: PathPoint, last_rate: PathPoint, length: Lanes, fraction: Lanes
) -> PathPoint:
    """Hermite's cubic."""
    rest = 1 - fraction
    bent = first_rate.scaled(rest).plus(-fraction, last_rate).scaled(length * fraction * rest)
    return bent.plus(1 - fraction**2 * (3 - 2 * fraction), first).plus(fraction**2 * (3 - 2 * fraction), last)
