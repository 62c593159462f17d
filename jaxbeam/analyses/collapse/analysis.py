"""`collapse`."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.collapse.first_order import FirstOrderCollapse
from jaxbeam.analyses.collapse.pushover.curve import Options
from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.analyses.collapse.pushover.solve import pushover
from jaxbeam.analyses.collapse.space import space_collapse
from jaxbeam.analyses.driver import Capacity, Failure, Validated, greatest_beta_length, validate
from jaxbeam.analyses.registry import PLASTIC, check_strengths, exceeds, registered
from jaxbeam.assembly.shooting.mesh import ELASTICA_BETA_LENGTH
from jaxbeam.errors import AnalysisError, ModelError, PathError, unknown
from jaxbeam.limits import require_counts, require_flag, require_number
from jaxbeam.model import geometry
from jaxbeam.model.fields import name_of
from jaxbeam.model.frame import Frame, Layout, members_at_once
from jaxbeam.model.model import Model
from jaxbeam.model.profiles import tapers
from jaxbeam.numerics.arrays import Counts, Mask, as_floats
from jaxbeam.numerics.loops import Index
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.status import RUNNING, Status, nan_if_failed
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.arc_length.record import Goal, read_goal
from jaxbeam.solvers.plasticity.event_to_event import EventTrace, trace_events, unloaded_trace
from jaxbeam.solvers.plasticity.pushover.events import LARGE_DISPLACEMENT, Rules
from jaxbeam.solvers.plasticity.sites import PlasticProblem, most_hinges, problem_of
from jaxbeam.solvers.plasticity.space.event_to_event import slot_ladder, too_many_sites
from jaxbeam.solvers.plasticity.work_equation import collapse_factor

_MOST_HISTORY = 2**23  # steps × members, to which a plain call grows the history by itself: about 2 GB
_MOST_PUSHOVER = 2**21  # the same on the path solver
_MOST_IN_SPACE = 2**21  # steps × pieces at first: about 0.5 GB
# Up to so many members, a design counts as no more lanes than this: the loops over its hinges need a wide batch.
_MOST_IN_LANES, _LANES = 100, 16
_INTERVALS = 8, 32, 256  # of a member
_NEVER = 1e300  # the load factor that is the goal of a path without one


@registered
def collapse(
    model: Model,
    *,
    second_order: bool = False,
    large_displacement: bool = False,
    until: Mapping[str, Any] | None = None,
    interaction: str | None = None,
    hardening: Any = None,
    rotation_limit: Any = None,
    max_steps: int | None = None,
    max_intervals: int | None = None,
) -> Collapse:
    """The load factor at which a frame collapses, and every hinge on the way there; with `until`, its capacity curve.

    Members are elastic until |M| reaches `Mp`, and plastic in bending from then on. A bar yields at its `Np`. The
    method is Watanabe and Kawase's, from event to event, with hinges that may unload and that follow the peak of the
    moment as it moves. Constant loads are applied first.

    A space frame yields on a surface in its two moments and its torque, in first-order theory.

    Args:
        model: A model whose members each have an `Mp`, or are bars. In space they need `Mpy` and `Tp` too.
        second_order: Members are the exact beam-columns of `second_order`, so the frame may lose its stability before
            it is a mechanism. The result's `kind` says which.
        large_displacement: Members are the elastica of `large_displacement`.
        until: Go on past the peak to this goal, as `equilibrium_path` takes it: a pushover.
        interaction: How the axial force lowers `Mp`, with n = |N|/`Np`: "rectangle" by 1 − n², "i_beam" by
            1.18 (1 − n) up to 1, or "linear" by 1 − n.
        hardening: The fraction of `Mp` that a hinge gains a radian: one number, or a mapping by member.
        rotation_limit: The plastic rotation at which a hinge ends the analysis, given in the same way.
        max_steps: The capacity of the history. An event takes a step or two, and a travelling hinge more. The default
            grows with the model, and a call outside `jit` and `vmap` raises it as it needs.
        max_intervals: On the path solver, the capacity for a member's shooting intervals, with which that for its
            inner hinges grows. The default is 2 to 8, which a plain call raises as it needs.

    Raises:
        ModelError: The model is invalid, lacks an `Mp`, or is a mechanism before it is loaded.
        AnalysisError: The constant loads alone make it collapse, or no factor does.
        PathError: The goal was not reached. Its `path` is what was traced.
    """
    frame, status, _ = problem = validate(model, "collapse")
    require_flag("second_order", second_order)
    require_flag("large_displacement", large_displacement)
    if second_order and large_displacement:
        raise ModelError("second_order and large_displacement are two theories. Choose one.")
    require_counts(max_steps=max_steps, max_intervals=max_intervals)
    check_strengths(frame, "collapse", interaction)
    if model.dimension == 3:
        beyond = {"second_order": second_order or None, "large_displacement": large_displacement or None}
        beyond |= {"until": until, "hardening": hardening, "rotation_limit": rotation_limit}
        for option in (option for option, given in beyond.items() if given is not None):
            raise ModelError(
                f"{option} is for plane models. In space, collapse is of first order and ends at the mechanism."
            )
        return _in_space(problem, interaction, max_steps)

    theory = LARGE_DISPLACEMENT if large_displacement else int(second_order)
    if (
        theory
        or _needs_path(frame)
        or any(given is not None for given in (until, interaction, hardening, rotation_limit))
    ):
        goal = Goal(None, as_floats(_NEVER)) if until is None else read_goal(frame, until)
        limit = _by_member(frame, "rotation_limit", rotation_limit, np.inf)
        options = Options(goal, _by_member(frame, "hardening", hardening, 0.0), limit)
        rules = Rules(
            theory,
            interaction,
            _inner_slots(frame),
            None if until is None else "displacement" if goal.dof_and_node else "factor",
        )
        return _on_path(model, problem, options, rules, max_steps, max_intervals)

    def attempt(capacity: Capacity) -> tuple[Collapse, None]:
        return _solve(frame, status, capacity=capacity.steps), None

    usual = _usual_capacity(frame.layout)
    longer = max(usual, min(16 * usual, _MOST_HISTORY // len(model.members)))
    return problem.solve(attempt, _explain, steps=[max_steps] if max_steps else sorted({usual, longer}))


def _needs_path(frame: Frame) -> bool:
    """Whether the frame has what the first-order solver lacks."""
    bars_yield = (frame.members.given("bar") & frame.members.given("Np")).any()
    return tapers(frame) or bool(bars_yield) or exceeds(frame, PLASTIC)


def _by_member(frame: Frame, option: str, given: Any, otherwise: float) -> Float[Array, " member"] | None:
    if given is None:
        return None
    names, check = frame.names.members, functools.partial(require_number, positive=otherwise > 0)
    if not isinstance(given, Mapping):
        return as_floats(check(option, given)) * np.ones(len(names))
    given = {name_of(name): check(f"{option} of {name!r}", value) for name, value in given.items()}
    for name in given.keys() - set(names):
        raise ModelError(f"{option}: {unknown('member', name, names)}")
    return as_floats([given.get(name, otherwise) for name in names])


def _inner_slots(frame: Frame) -> int:
    """For the hinges that a member is likely to have inside it."""
    layout, members = frame.layout, len(frame.layout.members)
    points = np.bincount(geometry.owners(layout.point_loads), minlength=members)
    has_line_load = np.bincount(geometry.owners(layout.line_loads), minlength=members) > 0
    waves = geometry.is_curved(layout) | frame.members.given("foundation")
    return int(np.clip(points + has_line_load + 3 * waves, 1, 4).max())


def _on_path(
    model: Model, problem: Validated, options: Options, rules: Rules, steps: int | None, intervals: int | None
) -> Pushover:
    layout = problem.frame.layout
    is_stocky = rules.theory == LARGE_DISPLACEMENT and layout.fields.isdisjoint(("foundation", "arc", "bar"))
    first = 8 if tapers(problem.frame) else 2 if is_stocky else 4
    while first < min(_INTERVALS[-1], greatest_beta_length(model) / ELASTICA_BETA_LENGTH):
        first *= 2

    def attempt(capacity: Capacity) -> tuple[Pushover, None]:
        doublings = (capacity.intervals // min(4 * first, 16)).bit_length()
        more = rules._replace(inner_slots=rules.inner_slots + 2 * doublings)
        sizes = {"intervals": capacity.intervals, "steps": capacity.steps}
        return pushover(problem.frame, options, problem.status, rules=more, **sizes), None

    most = _MOST_PUSHOVER // len(layout.members)
    usual = 48 + 3 * most_hinges(layout) + len(layout.members) + 2 * len(layout.loads) + 64 * bool(layout.line_loads)
    usual = min(usual + 64 * (not rules.stops), max(256, most // 2))
    lengths = [steps] if steps else sorted({usual, max(usual, min(8 * usual, most))})
    finer = [size for size in _INTERVALS if first < size <= max(8, 8 * most // lengths[0])]
    return problem.solve(attempt, _explain_path, [intervals] if intervals else [first, *finer], lengths)


def _in_space(problem: Validated, interaction: str | None, steps: int | None) -> Collapse:
    frame, status, _ = problem

    def attempt(capacity: Capacity) -> tuple[Collapse, None]:
        return space_collapse(
            frame, status, interaction=interaction, slots=capacity.intervals, steps=capacity.steps
        ), None

    pieces = len(frame.layout.members) + len(frame.layout.point_loads)
    usual = min(32 + 6 * pieces, max(256, _MOST_IN_SPACE // pieces))
    return problem.solve(attempt, _explain, slot_ladder(frame), [steps] if steps else [usual, 4 * usual])


def _usual_capacity(layout: Layout) -> int:
    return 4 * (most_hinges(layout) + len(layout.members)) + 2 * len(layout.loads) + 96 * bool(layout.line_loads)


@compiled_in_chunks(members_at_once(4096))
def _solve(frame: Frame, status: Int[Array, ""], *, capacity: int) -> Collapse:
    def start(task: tuple[PlasticProblem, Counts]) -> EventTrace:
        return unloaded_trace(*task, capacity)

    def search(task: tuple[PlasticProblem, Counts], spare: Index) -> tuple[EventTrace, Mask]:
        traced = trace_events(task[0], start(task), spare)
        return traced, traced.status == RUNNING

    problem, members = problem_of(frame), len(frame.layout.members)
    lanes = min(members, _LANES) if members <= _MOST_IN_LANES else members
    trace = in_chunks(search, start, lanes)(jax.lax.stop_gradient((problem, status)))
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
    if status == Status.UNRESOLVED and failure.frame.layout.dimension == 3:
        return too_many_sites(failure.capacity.intervals)
    if status == Status.UNRESOLVED:
        remedy = f"Raise max_intervals above {failure.capacity.intervals}, or divide the member."
        return f"{where} a member needs more intervals, or has more hinges than it can hold. {remedy}"
    if status == Status.CRUSHED:
        return f"{where} a member is compressed to zero length."
    if status != Status.NO_COLLAPSE:
        return failure.numerical(where=f" {where}")
    if not _has_scaled_load(failure.frame):
        return (
            "the structure can never collapse: there is no load for the factor to scale. Add one that is not constant."
        )
    if np.any(failure.frame.members["foundation"]):
        return "the structure does not collapse: its foundation stays elastic, and carries any load. Give an until."
    return (
        "the structure can never collapse: the loads that the factor scales are carried by axial forces and supports "
        "alone, and hinges form in bending only. Add a load that bends it, or use buckling."
    )


def _explain_path(failure: Failure) -> AnalysisError:
    result: Pushover = failure.result
    if result.rules.stops or result.record.preloading or failure.status == Status.ILL_CONDITIONED:
        return AnalysisError(_explain(failure))
    why = _explain(failure).replace(", before collapse. Raise", ". Check the goal, or raise")
    if failure.status == Status.ABSENT:
        why = "the load moves it the other way. Change the sign of the goal, or of the load."
    if failure.status == Status.NO_CONVERGENCE and result.record.memory.peak >= 0:
        why = (
            f"no convergence past the peak, at load factor {float(result.reached[-1]):.6g}. A hinge may be jumping "
            "along a member that is nearly squashed, or whose moment is nearly uniform. The error's path has the curve."
        )
    if failure.status == Status.LIMIT_POINT:
        why = f"the frame is a mechanism at load factor {float(result.reached[-1]):.6g}. Name a displacement instead."
    if abs(float(result.reached[-1])) > 1e100 or not _has_scaled_load(failure.frame):
        why = "nothing moves it. Add a load that is not constant."
    return PathError(f"the curve never reaches {result.options.goal.describe(failure.frame)}: {why}", result.so_far())


def _has_scaled_load(frame: Frame) -> bool:
    for table in frame.loads:
        scaled = ~np.array([load.constant for load in getattr(frame.layout, table.name)], bool)
        sizes = [table[column] for column in table.columns if column[:2] in ("fx", "fy", "qx", "qy", "mz")]
        if any(np.any(size * scaled) for size in sizes):
            return True
    return False
