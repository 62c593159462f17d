"""`collapse`."""

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxbeam.analyses.collapse.first_order import FirstOrderCollapse
from jaxbeam.analyses.collapse.incremental import incremental_collapse
from jaxbeam.analyses.driver import Capacity, Failure, validate
from jaxbeam.analyses.registry import registered
from jaxbeam.errors import ModelError, unknown
from jaxbeam.limits import require_counts, require_flag
from jaxbeam.model.checks import require_field
from jaxbeam.model.frame import Frame, Layout, members_at_once
from jaxbeam.model.model import Model
from jaxbeam.model.profiles import tapers
from jaxbeam.numerics.arrays import Counts, Mask
from jaxbeam.numerics.loops import Index
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.status import RUNNING, Status, nan_if_failed
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.plasticity.event_to_event import EventTrace, trace_events, unloaded_trace
from jaxbeam.solvers.plasticity.incremental.equations import INTERACTIONS, CollapseRules
from jaxbeam.solvers.plasticity.sites import PlasticProblem, most_hinges, problem_of
from jaxbeam.solvers.plasticity.work_equation import collapse_factor

# The pieces of a member that a plain call goes on to. The last is for steep tapers, if there are few members.
_PIECES, _FEW = (24, 96), 40
_MOST_HISTORY = 2**23  # steps × members, to which a plain call grows the history by itself: about 2 GB


@registered
def collapse(
    model: Model,
    *,
    second_order: bool = False,
    interaction: str | None = None,
    max_steps: int | None = None,
    max_intervals: int | None = None,
) -> Collapse:
    """The load factor at which a plane frame collapses, and every hinge on the way there.

    Members are elastic until |M| reaches `Mp`, and perfectly plastic in bending from then on; displacements are small.
    The method is Watanabe and Kawase's, from event to event, with hinges that may unload and that follow the peak of
    the moment as it moves. Constant loads are applied first.

    Args:
        model: A plane model of straight members, each with an `Mp`.
        second_order: Members are the exact beam-columns of `second_order`, so the frame may lose its stability before
            it is a mechanism. The result's `kind` says which.
        interaction: How the axial force lowers `Mp`, with n = |N|/`Np`: "rectangle" by 1 − n², "i_beam" by
            1.18 (1 − n) up to 1, or "linear" by 1 − n.
        max_steps: The capacity of the history. An event takes a step or two, and a travelling hinge more. The default
            grows with the model, and a call outside `jit` and `vmap` raises it as it needs.
        max_intervals: With either option above or with a taper, the pieces of a member: 4, 8 if one tapers, up to 96.

    Raises:
        ModelError: The model is invalid, lacks an `Mp`, or is a mechanism before it is loaded.
        AnalysisError: The constant loads alone make it collapse, or no factor does.
    """
    frame, status, _ = problem = validate(model, "collapse")
    require_flag("second_order", second_order)
    require_counts(max_steps=max_steps, max_intervals=max_intervals)
    if interaction is not None:
        if not isinstance(interaction, str) or interaction not in INTERACTIONS:
            raise ModelError(f"interaction: {unknown('rule', interaction, INTERACTIONS)}")
        require_field(frame, "Np", "interaction needs a squash load. Give its section an Np, or a shape and fy.")

    def attempt(capacity: Capacity) -> tuple[Collapse, None]:
        if not (second_order or interaction is not None or tapers(frame)):
            return _solve(frame, status, capacity=capacity.steps), None
        rules = CollapseRules(second_order, interaction, capacity.intervals)
        return incremental_collapse(frame, status, rules=rules, capacity=capacity.steps), None

    finer = _PIECES[: 1 + (tapers(frame) and len(model.members) <= _FEW)]
    pieces = [min(max_intervals, _PIECES[-1])] if max_intervals else [4 + 4 * tapers(frame), *finer]
    usual = _usual_capacity(frame.layout)
    longer = max(usual, min(16 * usual, _MOST_HISTORY // len(model.members)))
    return problem.solve(attempt, _explain, pieces, [max_steps] if max_steps else sorted({usual, longer}))


def _usual_capacity(layout: Layout) -> int:
    return 4 * (most_hinges(layout) + len(layout.members)) + 2 * len(layout.loads) + 96 * bool(layout.line_loads)


@compiled_in_chunks(members_at_once(4096))
def _solve(frame: Frame, status: Int[Array, ""], *, capacity: int) -> Collapse:
    def start(task: tuple[PlasticProblem, Counts]) -> EventTrace:
        return unloaded_trace(*task, capacity)

    def search(task: tuple[PlasticProblem, Counts], spare: Index) -> tuple[EventTrace, Mask]:
        traced = trace_events(task[0], start(task), spare)
        return traced, traced.status == RUNNING

    problem = problem_of(frame)
    trace = in_chunks(search, start, len(frame.layout.members))(jax.lax.stop_gradient((problem, status)))
    return FirstOrderCollapse(trace.status, frame, nan_if_failed(trace.status) * collapse_factor(problem, trace), trace)


def _explain(failure: Failure) -> str:
    status, factors = failure.status, np.asarray(failure.result.reached)
    where = f"at load factor {factors[-1]:.6g}"
    if status == Status.OVERLOADED:
        return (
            f"the structure collapses under the constant loads alone, at {factors[0]:.6g} of their value. "
            "Lower them, or let the factor scale them."
        )
    if status == Status.BUFFER_FULL:
        return f"the history fills max_steps = {failure.capacity.steps} {where}, before collapse. Raise max_steps."
    if status == Status.UNRESOLVED:
        remedy = "Raise max_intervals, up to 96, or divide the member."
        return f"{where} a member tapers too steeply, or is too taut, for its pieces. {remedy}"
    if status != Status.NO_COLLAPSE:
        return failure.numerical(where=f" {where}")
    if not _has_scaled_load(failure.frame):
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
