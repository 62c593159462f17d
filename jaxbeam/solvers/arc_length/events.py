"""What continuation asks of a frame whose equations have a history, and change at events.

The frame has internal variables beside its unknowns, and a *memory* that only an accepted step changes. Each Newton
iteration moves its iterate along the path to the first event that it foresees, so a step ends on one. The path then
restarts where it stands: it finds its new tangent, and any event that follows from that. Arrays end in an axis of
designs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.truncation import ErrorEstimate
from jaxbeam.numerics.arrays import Counts, Lanes, Mask
from jaxbeam.solvers.arc_length.metric import InternalVariables, PathPoint, Reach

StructureAt = Callable[[Lanes], Structure]

AT_ONCE = 1e-8  # an event that is this near happens where the path stands


class Corrections(NamedTuple):
    """One solve with the tangent."""

    step: PathPoint  # Newton's, at a fixed load factor
    rate: PathPoint  # with the load factor
    mode: Unknowns  # after a step of inverse iteration
    sign_count: Counts
    estimate: ErrorEstimate
    gaps: Lanes
    linearisation: Any = None  # what `PathEvents.detect` needs of it


class EventDetection(NamedTuple):
    """The events ahead of an iterate. Distances are along its unit tangent."""

    distance: Lanes  # to the first; negative if that has been passed
    within: Lanes  # the distance from which a move along the tangent is exact enough
    forecast: Lanes  # the distance for the next step, if this one ends here
    is_lost: Mask  # one has been passed that the tangent does not lead back to
    details: Any


class Arrival(NamedTuple):
    """An accepted step."""

    point: PathPoint
    detection: EventDetection
    has_moved: Mask
    is_first: Mask  # of its stage
    at_event: Mask
    slope: Lanes  # of the load factor, over its scale
    is_unstable: Mask
    passes_critical: Mask
    preloading: Mask
    row: Counts  # of the record, for its first entry


class Transition(NamedTuple):
    memory: Any
    point: PathPoint
    switches: Mask  # the equations have changed
    status: Counts  # `RUNNING`, unless the path ends here


class PathEvents(Protocol):
    @property
    def reach(self) -> Reach: ...

    @property
    def accuracy(self) -> float:
        """The loosest tolerance of a step."""
        ...

    def initial(self, structure: Structure) -> tuple[InternalVariables, Any]:
        """The variables and the memory of the unloaded frame."""
        ...

    def corrections(
        self,
        structure_at: StructureAt,
        memory: Any,
        cycles: Mask,
        trial: PathPoint,
        mesh: Mesh,
        loads: Unknowns,
        tolerance: Lanes,
    ) -> Corrections:
        """`loads` are those of the inverse iteration. If Newton's method `cycles`, the positions are to be held."""
        ...

    def admissible(self, structure: Structure, memory: Any, point: PathPoint) -> PathPoint:
        """The point with its internal variables within their bounds."""
        ...

    def detect(
        self, memory: Any, linearisation: Any, point: PathPoint, change: PathPoint, tangent: PathPoint, gone: Lanes
    ) -> EventDetection:
        """The iterate is `change` from the trial. It has `gone` so far in its step, or stands if that is NaN."""
        ...

    def commit(self, structure: Structure, memory: Any, arrival: Arrival) -> Transition: ...

    def entry(self, memory: Any) -> Any:
        """What the record keeps of the step that has left this memory."""
        ...
