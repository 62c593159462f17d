"""A loaded member in a plane."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.elements.loaded_member import LineLoads, LoadedMember, Slots
from jaxbeam.elements.rod import StateRows
from jaxbeam.elements.state_vector import (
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

    def axis(self, xi: Lanes) -> Vector:
        """The undeformed tangent."""
        if self.section.curvature is None:
            return self.tangent
        return self.tangent.turned(Vector.at_angle(self.section.curvature * self.length * xi))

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
        return ExtraLoads(varying, self.thermal and self.thermal.summed(piece, xi, dxi))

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
