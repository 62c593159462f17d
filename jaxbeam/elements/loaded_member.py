"""What members in a plane and in space share: their loads, and how a state is carried past them.

A position ξ is a fraction of the undeformed length, from 0 to 1. Point loads and the ends of partial line loads are
*breaks*, numbered in order along the member; *piece* j lies between breaks j − 1 and j. No segment spans a break. Which
side of a break a section is on is told by its piece, never by its position: so loads may share a position, and the
derivative with respect to a load's position is right wherever it stands.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.elements.propagation import Segment, propagate
from jaxbeam.elements.rod import Interval, StateRows
from jaxbeam.elements.state_vector import RodProperties, Trapezoid
from jaxbeam.elements.truncation import ErrorEstimate
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.loops import Index
from jaxbeam.numerics.rotations import Operation

NOWHERE = 2.0  # the position of a break that only pads an array

SAME_POSITION = 1e-12  # two positions that differ by rounding alone

Slots = Float[Array, "load *lanes"]


class LineLoads(NamedTuple):
    """Line loads, such as (qx, qy, m), or free strains, linear in the position."""

    value: Float[Array, "component load *lanes"]  # at `start`
    slope: Float[Array, "component load *lanes"]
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


class LoadedMember:
    """The part of a `Rod` that needs no theory. Between segments a theory may keep its state in a form of its own."""

    dimension: ClassVar[int]
    lines: ClassVar[tuple[str, ...]]  # the attributes that are `LineLoads`, or None
    kinds: ClassVar[Any]  # the type of its values

    length: Lanes
    section: RodProperties
    breaks: Float[Array, "break *lanes"]
    points: Any

    @property
    def is_loaded(self) -> bool:
        return any(getattr(self, name) is not None for name in (*self.lines, "points"))

    @property
    def has_cheap_segments(self) -> bool:
        """Whether skipping the idle segments of a scan would cost over a tenth of crossing the others."""
        return True

    def interval(self, index: Index | Counts, intervals: Counts, segments: Counts) -> Interval:
        """A break on a boundary belongs to the interval after it, if there is one."""
        start, end, exists = index / intervals, (index + 1) / intervals, index < intervals
        first, last = self.breaks_before(start), self.breaks_before(end, inclusive=index + 1 == intervals)
        return Interval(start, end, first, jnp.where(exists, last, first), jnp.where(exists, segments, 0))

    def transfer(
        self, state: StateRows, interval: Interval, estimate: Any, *, reverse_mode: bool
    ) -> tuple[StateRows, Any]:
        def observe(estimate: Any, segment: Segment) -> Any:
            return estimate and self.updated_estimate(estimate, segment)

        start = self.state_at(state, interval.start)
        end, estimate = propagate(self, start, interval, observe, estimate, reverse_mode=reverse_mode)
        return self.rows_at(end, interval.end), estimate

    def updated_estimate(self, estimate: ErrorEstimate, segment: Segment) -> ErrorEstimate:
        raise NotImplementedError

    def breaks_before(self, xi: Lanes | float, *, inclusive: Mask | bool = False) -> Counts:
        return jnp.sum((self.breaks < xi) | (inclusive & (self.breaks == xi)), axis=0)

    def break_position(self, number: Counts) -> Lanes:
        numbers = leading(jnp.arange(len(self.breaks)), self.breaks)
        return jnp.sum(jnp.where(numbers == number, self.breaks, 0.0), axis=0)

    def scaled(self, preload: Lanes | float, factor: Lanes | float) -> Self:
        """The member with the constant loads times `preload`, and the others times `factor`."""

        def weight(loads: Any) -> Slots:
            return jnp.where(loads.constant > 0, preload, factor)

        def lines(loads: LineLoads | None) -> LineLoads | None:
            return loads and loads._replace(value=loads.value * weight(loads), slope=loads.slope * weight(loads))

        points = self.points and self.points._replace(value=self.points.value * weight(self.points))
        return dataclasses.replace(
            cast(Any, self), points=points, **{name: lines(getattr(self, name)) for name in self.lines}
        )

    def inside_ends(self, start: Any, end: Any) -> tuple[Any, Any]:
        """Go from the states at the joints to those within the loads that stand on the member's ends."""
        start = self.cross(start, jnp.zeros(self.length.shape, int), self.breaks_before(0.0, inclusive=True))
        # Crossing loads backwards is crossing their opposites.
        opposite = self.scaled(-1.0, -1.0)
        return start, opposite.cross(end, self.breaks_before(1.0), self.breaks_before(1.0, inclusive=True))

    @abc.abstractmethod
    def apply(self, operation: Operation, first: StateRows, second: StateRows) -> StateRows: ...

    @abc.abstractmethod
    def state_at(self, rows: StateRows, xi: Lanes) -> Any:
        """The theory's form of a state vector."""

    @abc.abstractmethod
    def rows_at(self, state: Any, xi: Lanes) -> StateRows: ...

    @abc.abstractmethod
    def cross(self, state: Any, first: Counts, last: Counts) -> Any:
        """Carry `state` over the breaks numbered from `first` to just before `last`, which share one position."""

    @abc.abstractmethod
    def expand(
        self, state: Any, piece: Counts, xi: Lanes, dxi: Lanes, *, order: int = 0, reverse_mode: bool = True
    ) -> Any:
        """The series over `dxi` of the length from `xi`, to this `order` or by default to the theory's own."""

    @abc.abstractmethod
    def values(self, state: Any, xi: Lanes) -> Any:
        """What is reported of a section."""

    @abc.abstractmethod
    def values_within(self, expansion: Any, at: Lanes, xi: Lanes) -> Any:
        """What is reported at the fraction `at` of a segment, which is `xi` on the member."""
