"""The metric of arc length, and the loads that find the critical mode. Arrays end in an axis of designs, or in none.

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
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.rod import Rod
from jaxbeam.numerics.arrays import Counts, Lanes, divide, leading
from jaxbeam.numerics.rotations import DIFFERENCE, RETRACT

Motion = Float[Array, "station row member *lanes"]


class InternalVariables(NamedTuple):
    """The unknowns of a frame that has a history."""

    angles: Float[Array, "angle member *lanes"]  # part of their member's motion
    positions: Float[Array, "2 position member *lanes"]  # along it, and no part of the arc length


class PathPoint(NamedTuple):
    """A point of a path, or a direction along one. Only directions may be added."""

    unknowns: Unknowns
    factor: Lanes
    internal: InternalVariables | None = None

    @property
    def variables(self) -> InternalVariables:
        """Those of a path that has them."""
        assert self.internal is not None
        return self.internal

    def plus(self, times: Lanes | float, other: "PathPoint") -> "PathPoint":
        return jax.tree.map(lambda a, b: a + times * b, self, other)

    def scaled(self, number: Lanes | float) -> "PathPoint":
        return jax.tree.map(lambda a: a * number, self)


class Scales(NamedTuple):
    motion: Float[Array, "member *lanes"]
    factor: Lanes


class Reach(NamedTuple):
    """The motions by which a path is measured."""

    first: Lanes | float = 0.3  # at which it is expected to bend
    greatest: float = 1.0  # beyond which the steps stop growing


class ArcLengthMetric(NamedTuple):
    structure: Structure
    intervals: Counts
    reach: Reach = Reach()

    @property
    def rod(self) -> Rod:
        return self.structure.rod

    def retract(self, point: PathPoint, step: PathPoint) -> PathPoint:
        unknowns = point.unknowns.combined(self.structure, RETRACT, step.unknowns)
        return PathPoint(unknowns, *jax.tree.map(jnp.add, point[1:], step[1:]))

    def chord(self, start: PathPoint, end: PathPoint) -> PathPoint:
        unknowns = end.unknowns.combined(self.structure, DIFFERENCE, start.unknowns)
        return PathPoint(unknowns, *jax.tree.map(jnp.subtract, end[1:], start[1:]))

    def interpolate(
        self, start: tuple[PathPoint, PathPoint], end: tuple[PathPoint, PathPoint], length: Lanes, fraction: Lanes
    ) -> PathPoint:
        """Hermite's cubic between two points, each with its tangent."""
        (first, first_tangent), (last, last_tangent), rest = start, end, 1 - fraction
        bent = first_tangent.scaled(rest).plus(-fraction, last_tangent).scaled(length * fraction * rest)
        return self.retract(first, bent.plus(fraction**2 * (3 - 2 * fraction), self.chord(first, last)))

    def _stations(self, unknowns: Unknowns) -> tuple[Float[Array, "station row member *lanes"], Array]:
        stations = jnp.concatenate([unknowns.end[None], unknowns.starts])
        return stations, leading(jnp.arange(len(stations)), stations) <= self.intervals

    def motion(self, unknowns: Unknowns) -> Motion:
        (stations, exists), rod, d, n = self._stations(unknowns), self.rod, self.rod.dimension, self.rod.n_dof
        bending = stations[:, n + d :] * rod.length / (5 * rod.section.EI)
        parts = jnp.concatenate([stations[:, :d] / rod.length.max(0), stations[:, d:n], bending], axis=1)
        return jnp.where(exists, parts, 0.0) / jnp.sqrt(self.intervals + 1)

    def sizes(self, unknowns: Unknowns) -> Float[Array, "member *lanes"]:
        return jnp.sqrt((self.motion(unknowns) ** 2).sum(axis=(0, 1)))

    def force(self, unknowns: Unknowns) -> Float[Array, "member *lanes"]:
        """The greatest resultant."""
        stations, exists = self._stations(unknowns)
        forces = stations[:, self.rod.n_dof :][:, : self.rod.dimension]
        return jnp.sqrt(jnp.where(exists, forces**2, 0.0).sum(1).max(0))

    def thrust(self, unknowns: Unknowns) -> Lanes:
        """The greatest force, over about that which could buckle its member."""
        return (self.force(unknowns) * self.rod.length**2 / (3 * self.rod.section.EI)).max(0)

    def dot(self, scales: Scales, a: PathPoint, b: PathPoint) -> Lanes:
        by_member = (self.motion(a.unknowns) * self.motion(b.unknowns)).sum(axis=(0, 1))
        if a.internal is not None and b.internal is not None:
            by_member += (a.internal.angles * b.internal.angles).sum(axis=0)
        by_member /= scales.motion**2
        return by_member.sum(0) / np.sqrt(len(by_member)) + a.factor * b.factor / scales.factor**2

    def unit(self, scales: Scales, direction: PathPoint) -> PathPoint:
        return direction.scaled(divide(1.0, jnp.sqrt(self.dot(scales, direction, direction))))

    def grown(self, scales: Scales, point: PathPoint) -> Scales:
        """A member that moves little is measured against those that move much, and one that cannot against rounding."""
        reached, most = jnp.maximum(scales.motion, self.sizes(point.unknowns)), self.reach.greatest
        if point.internal is not None:
            reached = jnp.maximum(reached, abs(point.internal.angles).max(axis=0))
        least = jnp.maximum(0.1 * reached.max(0), 1e-4 * jnp.minimum(1.0, self.thrust(point.unknowns)))
        return Scales(jnp.clip(reached, jnp.minimum(least, most), most), jnp.maximum(scales.factor, abs(point.factor)))

    def _moves(self, unknowns: Unknowns) -> Float[Array, "interval dof member *lanes"]:
        """The displacements at the end of each interval."""
        index = leading(jnp.arange(len(unknowns.starts)), unknowns.starts)
        following = jnp.where(index + 1 == self.intervals, unknowns.end, jnp.roll(unknowns.starts, -1, axis=0))
        return jnp.where(index < self.intervals, following[:, : self.rod.n_dof], 0.0)

    def _lever(self, rows: int) -> Float[Array, "row member *lanes"]:
        """The member's length for a translation, and one for any other row."""
        return jnp.where(leading(np.arange(rows) < self.rod.dimension, self.rod.length[None]), self.rod.length, 1.0)

    def _springs(self) -> Float[Array, "dof member *lanes"]:
        weight = self.rod.section.EI / self.rod.length / self.intervals
        return weight / self._lever(self.rod.n_dof) ** 2

    def work(self, a: Unknowns, b: Unknowns) -> Lanes:
        """The work of `mode_loads(a)` on b, which is symmetric."""
        return (self._springs() * self._moves(a) * self._moves(b)).sum(axis=(0, 1, 2))

    def mode_loads(self, mode: Unknowns) -> Unknowns:
        """The residual of loads in proportion to a mode, as its inertia is."""
        loads = -self._springs() * self._moves(mode)
        return Unknowns(jnp.concatenate([jnp.zeros_like(loads), loads], axis=1), 0 * mode.end, 0 * mode.free)

    def normal(self, mode: Unknowns) -> Unknowns:
        size = divide(1.0, jnp.sqrt(self.work(mode, mode)))
        return jax.tree.map(lambda a: a * size, mode)

    def random_mode(self, like: Unknowns) -> Unknowns:
        """A shape with no symmetry."""
        random, lever = np.random.default_rng(0), self._lever(len(like.end))

        def noise(a: Array) -> Any:
            shape = a.shape[: a.ndim - self.rod.length.ndim + 1]
            return leading(random.normal(size=shape), a) * lever

        return self.normal(Unknowns(noise(like.starts), noise(like.end), jnp.zeros_like(like.free)))
