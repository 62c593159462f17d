"""What multiple shooting and continuation ask of a member, in a plane or in space.

A *state vector* has 2n rows: a section's translations, rotations and any warping, then their conjugate forces.
Finite rotations in space cannot be added. So the solvers move a state only by `RETRACT`, and compare two only by
`DIFFERENCE`. An increment, such as a Newton correction or a tangent to the path, is an ordinary vector.
"""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

from jaxtyping import Array, Float

from jaxbeam.elements.state_vector import RodProperties
from jaxbeam.elements.truncation import ErrorEstimate
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.loops import Index
from jaxbeam.numerics.rotations import Operation

StateRows = Float[Array, "row member *lanes"]


class Interval(NamedTuple):
    """Part of a member, and the number of equal segments to cross it in. Breaks divide those further."""

    start: Lanes
    end: Lanes
    first_piece: Counts
    last_piece: Counts
    segments: Counts  # none leaves the state as it is


class Rod(Protocol):
    """The members of a frame with their loads, as a pytree with a lane for each."""

    dimension: ClassVar[int]  # translations of a section
    length: Lanes
    section: RodProperties

    @property
    def n_dof(self) -> int: ...

    @property
    def chord(self) -> Float[Array, "axis *lanes"]:
        """The vector from the start to the end, undeformed."""
        ...

    @property
    def is_loaded(self) -> bool: ...

    def scaled(self, preload: Lanes | float, factor: Lanes | float) -> Self: ...

    def interval(self, index: Index | Counts, intervals: Counts, segments: Counts) -> Interval:
        """One of the member's equal shooting intervals."""
        ...

    def initial_estimate(self) -> ErrorEstimate | None:
        """That before any transfer, if the theory keeps one."""
        ...

    def transfer(
        self, state: StateRows, interval: Interval, estimate: Any, *, reverse_mode: bool
    ) -> tuple[StateRows, Any]:
        """The transfer function: the state at the interval's end. It updates the `estimate`, unless that is None."""
        ...

    def apply(self, operation: Operation, first: StateRows, second: StateRows) -> StateRows:
        """An operation on each row of two states, or of a state and an increment."""
        ...
