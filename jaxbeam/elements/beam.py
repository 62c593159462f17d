"""A loaded member in a plane."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.elements.loaded_member import LineLoads, LoadedMember, Slots
from jaxbeam.elements.rod import StateRows
from jaxbeam.elements.state_vector import (
    Expansion,
    ExtraLoads,
    FollowerAxes,
    FollowerLoad,
    RodProperties,
    StateVector,
    Tapers,
    Trapezoid,
    Values,
)
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.planar import Vector, arc_chord
from jaxbeam.numerics.rotations import Operation
from jaxbeam.numerics.taylor import Series


class PointLoads(NamedTuple):
    """Point loads (fx, fy, mz), in global axes before they turn."""

    value: Float[Array, "3 load *lanes"]
    number: Int[Array, "load *lanes"]  # of the break
    constant: Slots
    follower: Slots | None
    arm: Vector | None  # from the centroid to the point of action

    def between(self, first: Counts, last: Counts) -> Float[Array, "3 load *lanes"]:
        return jnp.where((first <= self.number) & (self.number < last), self.value, 0.0)


class Uplift(NamedTuple):
    """Where a member is off its tensionless foundation. It leaves or meets it at each of these breaks."""

    tensionless: Mask
    at_start: Mask
    number: Int[Array, "edge *lanes"]
    residual_modulus: Lanes  # the modulus that is left where it is off


class PlasticDeformation(NamedTuple):
    """A hinge that has stood still leaves a kink, one that has travelled a trail of curvature, and a bar a strain."""

    angle: Float[Array, "kink *lanes"]
    number: Int[Array, "kink *lanes"]  # of the break
    curvature: LineLoads  # with no axis of components
    strain: Lanes | None = None

    def times(self, factor: Lanes | float) -> "PlasticDeformation":
        trail = self.curvature._replace(value=self.curvature.value * factor, slope=self.curvature.slope * factor)
        strain = None if self.strain is None else self.strain * factor
        return PlasticDeformation(self.angle * factor, self.number, trail, strain)


class Beam(eqx.Module, LoadedMember):
    """A plane member and its loads, as a `Rod`. A subclass adds a theory."""

    dimension: ClassVar[int] = 2
    kinds: ClassVar[Any] = Values
    lines: ClassVar[tuple[str, ...]] = ("dead", "followers", "weight", "projected", "thermal")

    length: Lanes
    tangent: Vector  # at the start, undeformed
    section: RodProperties
    breaks: Float[Array, "break *lanes"]
    dead: LineLoads | None = None
    followers: LineLoads | None = None
    follower_axes: FollowerAxes | None = None
    points: PointLoads | None = None
    weight: LineLoads | None = None  # of a tapered member, at mid-length
    projected: LineLoads | None = None  # on an arc, with the sign of the projection
    thermal: LineLoads | None = None
    uplift: Uplift | None = None
    plastic: PlasticDeformation | None = None

    @property
    def n_dof(self) -> int:
        return 3

    @property
    def has_varying_loads(self) -> bool:
        return self.weight is not None or self.projected is not None

    @property
    def chord(self) -> Float[Array, "2 *lanes"]:
        curvature = 0.0 if self.section.curvature is None else self.section.curvature
        return jnp.stack(arc_chord(self.tangent, self.length, curvature))

    def apply(self, operation: Operation, first: StateRows, second: StateRows) -> StateRows:
        """Rotations in a plane compose by addition."""
        return operation.on_numbers(first, second)

    def state_at(self, rows: StateRows, xi: Lanes) -> StateVector:
        return StateVector(*rows)

    def rows_at(self, state: StateVector, xi: Lanes) -> StateRows:
        return jnp.stack(state)

    def initial_estimate(self) -> Any:
        return None

    def scaled(self, preload: Lanes | float, factor: Lanes | float) -> Self:
        """A plastic deformation goes with the factor, so that `inside_ends` can cross it backwards."""
        return dataclasses.replace(super().scaled(preload, factor), plastic=self.plastic and self.plastic.times(factor))

    def cross(self, state: StateVector, first: Counts, last: Counts) -> StateVector:
        state = state if self.points is None else self.cross_loads(state, self.points, first, last)
        if self.plastic is None:
            return state
        is_passed = (first <= self.plastic.number) & (self.plastic.number < last)
        return state._replace(rz=state.rz + jnp.where(is_passed, self.plastic.angle, 0.0).sum(0))

    @abc.abstractmethod
    def cross_loads(self, state: StateVector, points: PointLoads, first: Counts, last: Counts) -> StateVector:
        """As `cross`, for the point loads alone."""

    def with_breaks(self, marks: Float[Array, "mark *lanes"]) -> tuple[Self, Int[Array, "mark *lanes"]]:
        """The member with further breaks, and their numbers. Of those that share a position, the last given is last."""
        every, old = jnp.concatenate([self.breaks, marks]), len(self.breaks)
        fixed, index = jax.lax.stop_gradient(every), leading(np.arange(len(every)), every)
        numbers = jnp.sum((fixed[:, None] < fixed) | (fixed[:, None] == fixed) & (index[:, None] < index), axis=0)
        breaks = jnp.where(numbers[:, None] == index, every[:, None], 0.0).sum(0)
        passed = jnp.sum(self.breaks[:, None] <= marks, axis=0)

        def piece(before: Counts) -> Counts:
            return before + jnp.sum(passed[:, None] < before, axis=0)

        def renumbered(loads: LineLoads) -> LineLoads:
            return loads._replace(first_piece=piece(loads.first_piece), end_piece=piece(loads.end_piece))

        lines = {name: renumbered(loads) for name in self.lines if (loads := getattr(self, name))}
        points = self.points and self.points._replace(number=piece(self.points.number + 1) - 1)
        return dataclasses.replace(self, breaks=breaks, points=points, **lines), numbers[old:]

    def axis(self, xi: Lanes) -> Vector:
        """The undeformed tangent."""
        if self.section.curvature is None:
            return self.tangent
        return self.tangent.turned(Vector.at_angle(self.section.curvature * self.length * xi))

    @abc.abstractmethod
    def deflection_within(self, expansion: Expansion, at: Lanes, xi: Lanes) -> Lanes:
        """Along the undeformed local y. It is a small part of the work of `values_within`."""

    def line_loads(self, piece: Counts, xi: Lanes, dxi: Lanes) -> tuple[Trapezoid | None, FollowerLoad | None]:
        """The line loads on the segment that starts at `xi` and takes `dxi` of the length."""
        dead = self.dead and self.dead.summed(piece, xi, dxi)
        followers = self.followers and self.followers.over(piece, xi, dxi)
        return dead, followers and self.follower_axes and FollowerLoad(followers, self.follower_axes)

    def section_over(self, piece: Counts, xi: Lanes, dxi: Lanes) -> RodProperties:
        """The properties over that segment."""
        tapers = Tapers(*(taper and taper.over(xi, dxi) for taper in self.section.tapers))
        section = self.section._replace(tapers=tapers)
        if self.uplift is None:
            return section
        lifted = self.uplift.at_start ^ (jnp.sum(self.uplift.number < piece, axis=0) % 2 == 1)
        return section._replace(foundation=jnp.where(lifted, self.uplift.residual_modulus, section.foundation))  # pyright: ignore[reportArgumentType]

    def extra_loads(self, piece: Counts, xi: Lanes, dxi: Lanes, order: int) -> ExtraLoads:
        varying = None
        if self.weight is not None and self.section.tapers.mass is not None:
            mass = self.section.tapers.mass.over(xi, dxi)[:order]
            mass = jnp.concatenate([mass, jnp.zeros((order - len(mass), *mass.shape[1:]))])
            varying = mass[:, None] * self.weight.summed(piece, xi, dxi).value[:2]
        if self.projected is not None:
            # qx goes with the tangent's y, and qy with its x.
            projection, loads = self.axis_series(xi, dxi, order)[:, ::-1], self.projected.summed(piece, xi, dxi)
            shifted = jnp.concatenate([0 * projection[:1], projection[:-1]])
            projected = projection * loads.value[:2] + shifted * loads.change[:2]
            varying = projected if varying is None else varying + projected
        thermal = self.thermal and self.thermal.summed(piece, xi, dxi)
        if self.plastic is None:
            return ExtraLoads(varying, thermal)
        curvature = Trapezoid(*(part.sum(0) for part in self.plastic.curvature.over(piece, xi, dxi)))
        return ExtraLoads(varying, thermal, curvature, self.plastic.strain)

    def axis_series(self, xi: Lanes, dxi: Lanes, order: int) -> Series:
        """The Taylor series of the undeformed tangent's two components, over a segment."""
        axis, power = self.axis(xi), np.arange(order)
        angle = 0 * dxi if self.section.curvature is None else self.section.curvature * self.length * dxi
        sizes = jnp.cumprod(jnp.concatenate([1 + 0 * angle[None], angle / leading(power[1:], angle[None])]), axis=0)
        quarters = Vector(*(leading(np.array(signs)[power % 4], sizes) for signs in ([1, 0, -1, 0], [0, 1, 0, -1])))
        return sizes[:, None] * jnp.stack(quarters.turned(axis), axis=1)

    def pressure(self, deflection: Lanes, moment: Lanes, xi: Lanes, *, loaded: bool = True) -> Lanes:
        """The pressure of the foundation, in a state that is `loaded` or in a perturbation."""
        section = self.section
        pressure = jnp.zeros_like(deflection) if section.foundation is None else 0.0 - section.foundation * deflection
        if self.uplift is not None:
            pressure = jnp.where(self.uplift.tensionless & (pressure < 0), 0.0, pressure)
        if section.layer is None:
            return pressure
        EI, depth = (1.0 if taper is None else taper.at(xi) for taper in (section.tapers.EI, section.tapers.depth))
        bend = moment / (section.EI * EI)
        if self.thermal is not None and loaded:
            # The positions may have more axes than the lanes.
            axes = [-1 - self.length.ndim - i for i in range(xi.ndim - self.length.ndim)]
            spread = jax.tree.map(lambda a: jnp.expand_dims(a, axes), self)
            bend += spread.thermal.summed(spread.breaks_before(xi, inclusive=xi < 1), xi, xi).value[1] / depth
        return pressure + section.layer * bend

    def layer_shear(self, turn: Lanes) -> Lanes | float:
        """The part of a section's shear that the foundation's layer carries, with the opposite sign."""
        return 0.0 if self.section.layer is None else self.section.layer * turn
