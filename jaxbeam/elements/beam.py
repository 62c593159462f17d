"""A loaded member.

A place is a share of the undeformed length, from 0 to 1. Point loads and the ends of partial line loads are
*breaks*, numbered in order along the member; *piece* j lies between breaks j − 1 and j. No segment spans a break.
Which side of a break a section is on is told by its piece, never by its place: so loads may share a place, and the
derivative with respect to a load's position is right wherever it stands.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.elements.cut import Carriage, Cut, Expansion, Extras, Rod, Tapers, Trapezoid, Turning, Values
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.series import Series

NOWHERE = 2.0  # the place of a break that only pads an array

_LINES = ("dead", "turning", "weight", "projected", "heat")

Slots = Float[Array, "load *lanes"]


class Lines(NamedTuple):
    """Line loads (qx, qy, m), or free strains, linear in the place."""

    value: Float[Array, "3 load *lanes"]  # at `start`
    slope: Float[Array, "3 load *lanes"]
    start: Slots
    opens: Int[Array, "load *lanes"]  # the first piece loaded
    closes: Int[Array, "load *lanes"]  # the first piece beyond
    constant: Slots

    def over(self, piece: Counts, place: Lanes, share: Lanes) -> Trapezoid:
        acts = (self.opens <= piece) & (piece < self.closes)
        value = self.value + self.slope * (place - self.start)
        return Trapezoid(jnp.where(acts, value, 0.0), jnp.where(acts, self.slope * share, 0.0))

    def summed(self, piece: Counts, place: Lanes, share: Lanes) -> Trapezoid:
        return Trapezoid(*(part.sum(1) for part in self.over(piece, place, share)))


class Points(NamedTuple):
    """Point loads (fx, fy, mz), in global axes before they turn."""

    value: Float[Array, "3 load *lanes"]
    number: Int[Array, "load *lanes"]  # of the break
    constant: Slots
    follower: Slots | None
    arm: Vector | None  # from the centroid to the point of action

    def between(self, first: Counts, last: Counts) -> Float[Array, "3 load *lanes"]:
        return jnp.where((first <= self.number) & (self.number < last), self.value, 0.0)


class Lift(NamedTuple):
    """Where a member is off its tensionless foundation. It leaves or meets it at each of these breaks."""

    tensionless: Mask
    at_start: Mask
    number: Int[Array, "edge *lanes"]
    trace: Lanes  # the modulus that is left where it is off


class Beam(eqx.Module):
    """A member and its loads. A subclass adds a theory."""

    length: Lanes
    tangent: Vector  # at the start, undeformed
    rod: Rod
    breaks: Float[Array, "break *lanes"]
    dead: Lines | None = None
    turning: Lines | None = None
    carriage: Carriage | None = None
    points: Points | None = None
    weight: Lines | None = None  # of a tapered member, at mid-length
    projected: Lines | None = None  # on an arc, with the sign of the projection
    heat: Lines | None = None
    lift: Lift | None = None

    @property
    def is_loaded(self) -> bool:
        return any(getattr(self, name) is not None for name in (*_LINES, "points"))

    @property
    def has_shaped_loads(self) -> bool:
        return self.weight is not None or self.projected is not None

    def axis(self, place: Lanes) -> Vector:
        """The undeformed tangent."""
        if self.rod.curvature is None:
            return self.tangent
        return self.tangent.turned(Vector.at_angle(self.rod.curvature * self.length * place))

    def breaks_before(self, place: Lanes | float, *, inclusive: Mask | bool = False) -> Counts:
        return jnp.sum((self.breaks < place) | (inclusive & (self.breaks == place)), axis=0)

    def break_place(self, number: Counts) -> Lanes:
        numbers = leading(jnp.arange(len(self.breaks)), self.breaks)
        return jnp.sum(jnp.where(numbers == number, self.breaks, 0.0), axis=0)

    def scaled(self, held: Lanes | float, factor: Lanes | float) -> Self:
        """With the constant loads times `held`, and the others times `factor`."""

        def weight(loads: Lines | Points) -> Slots:
            return jnp.where(loads.constant > 0, held, factor)

        def lines(loads: Lines | None) -> Lines | None:
            return loads and loads._replace(value=loads.value * weight(loads), slope=loads.slope * weight(loads))

        points = self.points and self.points._replace(value=self.points.value * weight(self.points))
        return dataclasses.replace(self, points=points, **{name: lines(getattr(self, name)) for name in _LINES})

    def line_loads(self, piece: Counts, place: Lanes, share: Lanes) -> tuple[Trapezoid | None, Turning | None]:
        """On the segment that starts at `place` and takes `share` of the length."""
        dead = self.dead and self.dead.summed(piece, place, share)
        return dead, self.turning and self.carriage and Turning(self.turning.over(piece, place, share), self.carriage)

    def rod_over(self, piece: Counts, place: Lanes, share: Lanes) -> Rod:
        """As that segment has it."""
        rod = self.rod._replace(tapers=Tapers(*(taper and taper.over(place, share) for taper in self.rod.tapers)))
        if self.lift is None:
            return rod
        lifted = self.lift.at_start ^ (jnp.sum(self.lift.number < piece, axis=0) % 2 == 1)
        return rod._replace(foundation=jnp.where(lifted, self.lift.trace, rod.foundation))  # pyright: ignore[reportArgumentType]

    def extras(self, piece: Counts, place: Lanes, share: Lanes, order: int) -> Extras:
        shaped = None
        if self.weight is not None and self.rod.tapers.mass is not None:
            mass = self.rod.tapers.mass.over(place, share)[:order]
            mass = jnp.concatenate([mass, jnp.zeros((order - len(mass), *mass.shape[1:]))])
            shaped = mass[:, None] * self.weight.summed(piece, place, share).value[:2]
        if self.projected is not None:
            # qx goes with the tangent's y, and qy with its x.
            seen, loads = self.axis_series(place, share, order)[:, ::-1], self.projected.summed(piece, place, share)
            own = seen * loads.value[:2] + jnp.concatenate([0 * seen[:1], seen[:-1]]) * loads.change[:2]
            shaped = own if shaped is None else shaped + own
        return Extras(shaped, self.heat and self.heat.summed(piece, place, share))

    def axis_series(self, place: Lanes, share: Lanes, order: int) -> Series:
        """Of the undeformed tangent's two components, over a segment."""
        axis, power = self.axis(place), np.arange(order)
        angle = 0 * share if self.rod.curvature is None else self.rod.curvature * self.length * share
        sizes = jnp.cumprod(jnp.concatenate([1 + 0 * angle[None], angle / leading(power[1:], angle[None])]), axis=0)
        quarters = Vector(*(leading(np.array(signs)[power % 4], sizes) for signs in ([1, 0, -1, 0], [0, 1, 0, -1])))
        return sizes[:, None] * jnp.stack(quarters.turned(axis), axis=1)

    def inside_ends(self, start: Cut, end: Cut) -> tuple[Cut, Cut]:
        """From the states at the joints to those within the loads that stand on the member's ends."""
        start = self.cross(start, jnp.zeros(self.length.shape, int), self.breaks_before(0.0, inclusive=True))
        # Crossing loads backwards is crossing their opposites.
        return start, self.scaled(-1.0, -1.0).cross(
            end, self.breaks_before(1.0), self.breaks_before(1.0, inclusive=True)
        )

    def pressure(self, deflection: Lanes, moment: Lanes, place: Lanes, *, loaded: bool = True) -> Lanes:
        """Of the foundation, in a state that is `loaded` or in a disturbance."""
        rod = self.rod
        pressure = jnp.zeros_like(deflection) if rod.foundation is None else 0.0 - rod.foundation * deflection
        if self.lift is not None:
            pressure = jnp.where(self.lift.tensionless & (pressure < 0), 0.0, pressure)
        if rod.layer is None:
            return pressure
        EI, depth = (1.0 if taper is None else taper.at(place) for taper in (rod.tapers.EI, rod.tapers.depth))
        bend = moment / (rod.EI * EI)
        if self.heat is not None and loaded:
            # The places may have more axes than the lanes.
            spread = jax.tree.map(
                lambda a: jnp.expand_dims(
                    a, [a.ndim - self.length.ndim + i for i in range(place.ndim - self.length.ndim)]
                ),
                self,
            )
            bend += spread.heat.summed(spread.breaks_before(place, inclusive=place < 1), place, place).value[1] / depth
        return pressure + rod.layer * bend

    def layer_shear(self, turn: Lanes) -> Lanes | float:
        """The part of a section's shear that the foundation's layer carries, with the opposite sign."""
        return 0.0 if self.rod.layer is None else self.rod.layer * turn

    @abc.abstractmethod
    def cross(self, cut: Cut, first: Counts, last: Counts) -> Cut:
        """Carry `cut` over the breaks from number `first` up to, but not including, `last`, which share one place."""

    @abc.abstractmethod
    def expand(
        self, cut: Cut, piece: Counts, place: Lanes, share: Lanes, *, order: int | None = None, reversible: bool = True
    ) -> Expansion:
        """The series of the segment that starts at `place` and takes `share` of the length."""

    @abc.abstractmethod
    def values(self, cut: Cut, place: Lanes) -> Values:
        """What is reported of a section."""

    @abc.abstractmethod
    def values_within(self, expansion: Expansion, at: Lanes, place: Lanes) -> Values:
        """The same, at the share `at` of a segment, which is `place` on the member."""
