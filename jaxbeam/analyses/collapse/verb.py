"""`collapse`."""

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxbeam.analyses.collapse import tracing
from jaxbeam.analyses.collapse.result import Collapse
from jaxbeam.analyses.collapse.sites import Problem, most_hinges, problem_of
from jaxbeam.analyses.collapse.work import collapse_factor
from jaxbeam.analyses.ledger import recorded
from jaxbeam.analyses.screening import is_plain, refuse_fields, require_count, screen_plane
from jaxbeam.analyses.shooting.outcomes import conditioning
from jaxbeam.analyses.status import RUNNING, Status, poison
from jaxbeam.errors import AnalysisError
from jaxbeam.model.checks import require_field
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame, Layout
from jaxbeam.numerics.arrays import Counts, Mask, is_traced
from jaxbeam.numerics.batching import in_chunks
from jaxbeam.numerics.compiling import compiled
from jaxbeam.numerics.loops import Index

_REFUSED = {
    "arc": "collapse takes straight members only. Replace the arc by chords.",
    "foundation": "collapse cannot honour a foundation. Replace it by springs at nodes.",
    "follower": "collapse works on the undeformed shape, so it cannot honour a follower load. Make it a dead load.",
}


@recorded
def collapse(model: Model, *, max_steps: int | None = None) -> Collapse:
    """The load factor at which a plane frame becomes a mechanism, and every hinge on the way there.

    Members are elastic until |M| reaches `Mp`, and perfectly plastic in bending from then on; displacements are small.
    The method is Watanabe and Kawase's, from event to event, with hinges that may unload and that follow the peak of
    the moment as it moves. Constant loads are applied first.

    Args:
        model: A plane model of straight members, each with an `Mp`.
        max_steps: Room for the history. An event takes a step or two, and a travelling hinge a few more. The default
            grows with the model, and a call outside `jit` and `vmap` makes more room as it needs.

    Raises:
        ModelError: The model is invalid, lacks an `Mp`, or is a mechanism before it is loaded.
        AnalysisError: The constant loads alone make it collapse, or no factor does.
    """
    frame, status = screen_plane(model, "collapse")
    require_field(
        frame, "Mp", "collapse needs a plastic moment. Give its section an Mp, or make it from a shape and fy."
    )
    status = refuse_fields(frame, status, _REFUSED)
    if max_steps is not None:
        require_count("max_steps", max_steps)
    result = _solve(frame, status, room=int(max_steps or _usual_room(frame.layout)))
    if max_steps is None and not is_traced(result.status) and int(result.status) == Status.BUFFER_FULL:
        result = _solve(frame, status, room=16 * _usual_room(frame.layout))
    if is_plain(frame, result.status) and int(result.status) != Status.OK:
        raise AnalysisError(_failure(result))
    return result.titled(model.title)


def _usual_room(layout: Layout) -> int:
    return 4 * (most_hinges(layout) + len(layout.members)) + 2 * len(layout.loads) + 96 * bool(layout.line_loads)


@compiled
def _solve(frame: Frame, status: Int[Array, ""], *, room: int) -> Collapse:
    def start(posed: tuple[Problem, Counts]) -> tracing.Trace:
        return tracing.unloaded(*posed, room)

    def search(posed: tuple[Problem, Counts], spare: Index) -> tuple[tracing.Trace, Mask]:
        found = tracing.trace(posed[0], start(posed), spare)
        return found, found.status == RUNNING

    problem = problem_of(frame)
    trace = in_chunks(search, start, len(frame.layout.members))(jax.lax.stop_gradient((problem, status)))
    return Collapse(trace.status, frame, poison(trace.status) * collapse_factor(problem, trace), trace)


def _failure(result: Collapse) -> str:
    status, weights = Status(int(result.status)), np.asarray(result.trace.ending.stress.weights)
    if status == Status.OVERLOADED:
        return (
            f"the structure collapses under the constant loads alone, at {weights[0]:.6g} of their value. "
            "Lower them, or let the factor scale them."
        )
    if status == Status.BUFFER_FULL:
        room = len(result.trace.steps.size)
        return (
            f"the history fills max_steps = {room} at load factor {weights[-1]:.6g}, before collapse. Raise max_steps."
        )
    if status != Status.NO_COLLAPSE:
        return f"no convergence at load factor {weights[-1]:.6g}. {conditioning(result.frame)}"
    frame = jax.device_get(result.frame)
    if not _has_scaled_load(frame):
        return (
            "the structure can never collapse: there is no load for the factor to scale. Add one that is not constant."
        )
    return (
        "the structure can never collapse: the loads that the factor scales are carried by axial forces and supports "
        "alone, and hinges form in bending only. Add a load that bends it, or use buckling."
    )


def _has_scaled_load(frame: Frame) -> bool:
    for table in frame.loads:
        scaled = ~np.array([load.constant for load in getattr(frame.layout, table.name)], bool)
        sizes = [table[column] for column in table.columns if column[:2] in ("fx", "fy", "qx", "qy", "mz")]
        if any(np.any(size * scaled) for size in sizes):
            return True
    return False
