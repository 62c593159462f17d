"""A loaded member.

A position ξ is a fraction of the undeformed length, from 0 to 1. Point loads and the ends of partial line loads are
*breaks*, numbered in order along the member; *piece* j lies between breaks j − 1 and j. No segment spans a break. Which
side of a break a section is on is told by its piece, never by its position: so loads may share a position, and the
derivative with respect to a load's position is right wherever it stands.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.elements.propagation import Segment, propagate
from jaxbeam.elements.rod import Interval, StateRows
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
from jaxbeam.numerics.loops import Index
from jaxbeam.numerics.planar import Vector, arc_chord
from jaxbeam.numerics.taylor import Series

NOWHERE = 2.0  # the position of a break that only pads an array

SAME_POSITION = 1e-12  # two positions that differ by rounding alone
_LINES = ("dead", "followers", "weight", "projected", "thermal")

Slots = Float[Array, "load *lanes"]


class LineLoads(NamedTuple):
    """Line loads (qx, qy, m), or free strains, linear in the position."""

    value: Float[Array, "3 load *lanes"]  # at `start`
    slope: Float[Array, "3 load *lanes"]
    start: Slots
    first_piece: Int[Array, "load *lanes"]  # the first piece loaded
    end_piece: Int[Array, "load *lanes"]  # the first piece beyond
    constant: Slots

    def over(self, piece: Counts, xi: Lanes, dxi: Lanes) -> Trapezoid:
        acts = (self.first_piece <= piece) & (piece < self.end_piece)
        value = self.value + self.slope * (xi - self.start)
        return Trapezoid(jnp.where(acts, value, 0.0), jnp.where(acts, self.slope * dxi, 0.0))

    def summed(self, piece: Counts, xi: Lanes, dxi: Lanes) -> Trapezoid:
        return Trapezoid(*(part.sum(1) for part in self.over(piece, xi, dxi)))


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


class Beam(eqx.Module):
    """A plane member and its loads, as a `Rod`. A subclass adds a theory."""

    dimension: ClassVar[int] = 2
    n_dof: ClassVar[int] = 3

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
    def is_loaded(self) -> bool:
        return any(getattr(self, name) is not None for name in (*_LINES, "points"))

    @property
    def has_varying_loads(self) -> bool:
        return self.weight is not None or self.projected is not None

    @property
    def has_cheap_segments(self) -> bool:
        """Whether skipping the idle segments of a scan would cost over a tenth of crossing the others."""
        return True

    @property
    def chord(self) -> Float[Array, "2 *lanes"]:
        curvature = 0.0 if self.section.curvature is None else self.section.curvature
        return jnp.stack(arc_chord(self.tangent, self.length, curvature))

    def retract(self, state: StateRows, increment: StateRows) -> StateRows:
        """Rotations in a plane compose by addition."""
        return state + increment

    def difference(self, state: StateRows, other: StateRows) -> StateRows:
        return state - other

    def interval(self, index: Index | Counts, intervals: Counts, segments: Counts) -> Interval:
        """A break on a boundary belongs to the interval after it, if there is one."""
        start, end, exists = index / intervals, (index + 1) / intervals, index < intervals
        first, last = self.breaks_before(start), self.breaks_before(end, inclusive=index + 1 == intervals)
        return Interval(start, end, first, jnp.where(exists, last, first), jnp.where(exists, segments, 0))

    def transfer(
        self, state: StateRows, interval: Interval, estimate: Any, *, reverse_mode: bool
    ) -> tuple[StateRows, Any]:
        def observe(estimate: Any, segment: Segment) -> Any:
            return estimate and estimate.update(self, segment)

        end, estimate = propagate(self, StateVector(*state), interval, observe, estimate, reverse_mode=reverse_mode)
        return jnp.stack(end), estimate

    def initial_estimate(self) -> Any:
        return None

    def axis(self, xi: Lanes) -> Vector:
        """The undeformed tangent."""
        if self.section.curvature is None:
            return self.tangent
        return self.tangent.turned(Vector.at_angle(self.section.curvature * self.length * xi))

    def breaks_before(self, xi: Lanes | float, *, inclusive: Mask | bool = False) -> Counts:
        return jnp.sum((self.breaks < xi) | (inclusive & (self.breaks == xi)), axis=0)

    def break_position(self, number: Counts) -> Lanes:
        numbers = leading(jnp.arange(len(self.breaks)), self.breaks)
        return jnp.sum(jnp.where(numbers == number, self.breaks, 0.0), axis=0)

    def scaled(self, preload: Lanes | float, factor: Lanes | float) -> Self:
        """The member with the constant loads times `preload`, and the others times `factor`."""

        def weight(loads: LineLoads | PointLoads) -> Slots:
            return jnp.where(loads.constant > 0, preload, factor)

        def lines(loads: LineLoads | None) -> LineLoads | None:
            return loads and loads._replace(value=loads.value * weight(loads), slope=loads.slope * weight(loads))

        points = self.points and self.points._replace(value=self.points.value * weight(self.points))
        return dataclasses.replace(self, points=points, **{name: lines(getattr(self, name)) for name in _LINES})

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

    def inside_ends(self, start: StateVector, end: StateVector) -> tuple[StateVector, StateVector]:
        """Go from the states at the joints to those within the loads that stand on the member's ends."""
        start = self.cross(start, jnp.zeros(self.length.shape, int), self.breaks_before(0.0, inclusive=True))
        # Crossing loads backwards is crossing their opposites.
        opposite = self.scaled(-1.0, -1.0)
        return start, opposite.cross(end, self.breaks_before(1.0), self.breaks_before(1.0, inclusive=True))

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

    @abc.abstractmethod
    def cross(self, state: StateVector, first: Counts, last: Counts) -> StateVector:
        """Carry `state` over the breaks numbered from `first` to just before `last`, which share one position."""

    @abc.abstractmethod
    def expand(
        self, state: StateVector, piece: Counts, xi: Lanes, dxi: Lanes, *, order: int = 0, reverse_mode: bool = True
    ) -> Expansion:
        """The series over `dxi` of the length from `xi`, to this `order` or by default to the theory's own."""

    @abc.abstractmethod
    def values(self, state: StateVector, xi: Lanes) -> Values:
        """What is reported of a section."""

    @abc.abstractmethod
    def values_within(self, expansion: Expansion, at: Lanes, xi: Lanes) -> Values:
        """What is reported at the fraction `at` of a segment, which is `xi` on the member."""
