"""`equilibrium_path`, and its result, which holds the solver's record and makes a state when one is asked for."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.driver import Capacity, Failure, greatest_beta_length, validate
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.balance import require_accuracy
from jaxbeam.assembly.follower_loads import is_conservative
from jaxbeam.assembly.shooting.critical_point import CriticalPoint
from jaxbeam.assembly.shooting.mesh import DEFAULT_CAPACITY, ELASTICA_BETA_LENGTH
from jaxbeam.assembly.shooting.structure import elastica_structure
from jaxbeam.errors import PathError
from jaxbeam.limits import require_counts
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.model import Model
from jaxbeam.model.showing import MEANS
from jaxbeam.numerics.arrays import Counts, Mask, tree_take
from jaxbeam.numerics.loops import Index
from jaxbeam.numerics.rotations import TO_CHANGES
from jaxbeam.results.result import PaddedTable, Result, Rows, for_each_design, last_row, size_if_solved
from jaxbeam.results.state import Displacement, PathState, Reaction
from jaxbeam.results.states import States, at_nodes_of
from jaxbeam.results.status import RUNNING, Status, has_numbers
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled, compiled_in_chunks, is_transformed
from jaxbeam.runtime.progress import QUIET_SECONDS, bar
from jaxbeam.solvers.arc_length.continuation import ArcLengthState, follow_path, initial_state
from jaxbeam.solvers.arc_length.critical_points import LIMIT
from jaxbeam.solvers.arc_length.problem import PathProblem
from jaxbeam.solvers.arc_length.record import (
    CriticalEntry,
    Goal,
    PathEntry,
    PathRecord,
    entries_balance,
    entry_state,
    fields_of,
    read_goal,
)
from jaxbeam.solvers.arc_length.sensitivity import ElasticEquations, critical_point, regular_point

# The capacities under a transform, where every design takes it all, and in a plain call.
_TRACED, _PLAIN = Capacity(8, 64), Capacity(DEFAULT_CAPACITY, 600)
_FINEST = 256  # intervals, a member
# Much of a path's time goes on starting small kernels, so its chunks are wider than the cache alone would have them.
_WIDER = 6
_MOST_INTERVALS = 2**24  # in all the states of a path, which take 0.8 GB
_SLICE = 200  # iterations between two reports of progress


class Path(Result):
    """The equilibria that follow one another from the unloaded frame."""

    frame: Frame
    goal: Goal
    record: PathRecord

    @property
    def factors(self) -> Float[Array, "*batch state"]:
        """The load factors of the `states`. Under a transform or for a batch, NaN pads them."""
        table = PaddedTable(self._size(self.record.entries.size), {"factor": _factors(self)})
        return Rows(table, lambda row, _: row).factor

    @property
    def states(self) -> States:
        """The critical points are among them. Derivatives hold the load factor, but the last one's hold the goal."""
        table = PaddedTable(self._size(self.record.entries.size), {"factor": self.record.entries.rows.point.factor})
        return States(
            table, lambda _, index: _state(self, index).titled(self.title), self.frame, lambda: _at_nodes(self)
        )

    def displacement(self, node: str) -> Displacement:
        """Each component is an array over the `states`, like the `factors`."""
        return self.states.displacement(node)

    def reaction(self, node: str) -> Reaction:
        """Each component is an array over the `states`, like the `factors`."""
        return self.states.reaction(node)

    @property
    def final(self) -> PathState:
        return _state(self, last_row(self.record.entries.size)).titled(self.title)

    @property
    def critical_points(self) -> Rows[CriticalPoint]:
        """The limit points and bifurcations in order, with the derivatives of critical points."""
        table = PaddedTable(self._size(self.record.criticals.size), {"row": self.record.criticals.rows.row})
        return Rows(table, lambda _, index: _critical(self, index).titled(self.title))

    def animate(self, file: Any, *, seconds: float = 5.0) -> None:
        """Write a GIF of the frame as it follows the path."""
        MEANS["animate"](self, file, seconds)

    def to_dict(self) -> dict[str, Any]:
        return self._heading() | {
            "factors": np.asarray(self.factors).tolist(),
            "critical_points": [point.to_dict() for point in self.critical_points],
            "final": self.final.to_dict(),
            "states": [state.to_dict() for state in self.states],
        }

    def _size(self, size: Counts) -> Counts:
        return size_if_solved(size, self.status)


def _entry(path: Path, row: Counts, exists: Array) -> tuple[Int[Array, ""], PathEntry]:
    status = jnp.where(has_numbers(path.status) & ~exists, Status.ABSENT, path.status)
    entry: PathEntry = tree_take(path.record.entries.rows, row)
    return status, entry._replace(mesh=entry.mesh.where(has_numbers(status)))


def _state_in_row(path: Path, row: Counts) -> PathState:
    status, entry = _entry(path, row, row >= 0)
    is_last = row == path.record.entries.size - 1
    point = regular_point(entry.point, ElasticEquations(elastica_structure(path.frame), entry.mesh), path.goal, is_last)
    return entry_state(path.frame, status, entry, point)


_state = for_each_design(_state_in_row)


@for_each_design
def _at_nodes(path: Path) -> Float[Array, "2 dof node state"]:
    record = path.record.entries
    return at_nodes_of(functools.partial(_state_in_row, path), record.size, len(record.rows.sign_count))


@for_each_design
def _factors(path: Path) -> Float[Array, " state"]:
    last = path.record.entries.size - 1
    return path.record.entries.rows.point.factor.at[last].set(_state_in_row(path, last).factor)


@for_each_design
def _critical(path: Path, index: Counts) -> CriticalPoint:
    critical: CriticalEntry = tree_take(path.record.criticals.rows, index)
    (status, entry), is_limit = _entry(path, critical.row, index >= 0), critical.kind == LIMIT
    point = critical_point(
        entry.point, ElasticEquations(elastica_structure(path.frame), entry.mesh), critical.mode, is_limit
    )
    state = entry_state(path.frame, status, entry, point)
    mode = entry.point.unknowns.combined(path.goal.structure(path.frame), TO_CHANGES, critical.mode)
    return CriticalPoint(**fields_of(state), is_limit=is_limit, multiplicity=critical.modes, null_vector=mode)


@registered
def equilibrium_path(
    model: Model,
    *,
    until: Mapping[str, Any] | None = None,
    switch: int | None = None,
    max_steps: int | None = None,
    max_intervals: int | None = None,
) -> Path:
    """Follow a frame's equilibria from no load through every snap, and locate the critical points.

    The members are those of `large_displacement`. Constant loads come on first. A long plain call shows its progress in
    a terminal or a notebook.

    Args:
        model: A plane or a space model.
        until: `{"factor": 3.0}`, or `{"node": "B", "dof": "uy", "value": -0.1}`. The path ends as it first gets there.
            It sets out with a negative factor if that is the way to the goal.
        switch: Leave along the branch of this bifurcation, counted from 1.
        max_steps: The capacity for states: 600 by default, and 64 under a transform.
        max_intervals: The capacity for shooting intervals, a member. A plain call takes what it needs, up to 256. Under
            a transform there are 8, enough for L √(N/EI) up to 20.

    Raises:
        ModelError: The model or an option is invalid, or the model is a mechanism.
        PathError: The goal or the bifurcation was not reached. Its `path` is what was traced.
    """
    frame, status, _ = validated = validate(model, "equilibrium_path")
    goal = read_goal(frame, until)
    require_counts(switch=switch, max_steps=max_steps, max_intervals=max_intervals)
    is_plain = not is_transformed(frame.numbers, goal.value)
    intervals, steps, _ = _PLAIN if is_plain else _TRACED
    while intervals < min(_FINEST, greatest_beta_length(model) / ELASTICA_BETA_LENGTH):
        intervals *= 2
    # Every state is kept, with all its intervals, so the finest attempt is bounded by their memory.
    fitting = _MOST_INTERVALS // (len(model.members) * int(max_steps or steps))
    finest = min(_FINEST, 1 << max(1, fitting).bit_length() - 1) if is_plain else intervals
    ladder = [max_intervals] if max_intervals else sorted({intervals, max(intervals, finest)})
    problem = frame, goal, switch and np.int64(switch), status

    def attempt(capacity: Capacity) -> tuple[Path, None]:
        if not is_plain:
            return _solve(*problem, intervals=capacity.intervals, steps=capacity.steps), None
        not_failed = [Status.OK] + [Status.UNRESOLVED] * (capacity.intervals < ladder[-1])
        path = _with_progress((*problem, np.True_), capacity.intervals, capacity.steps)
        has_reversed = goal.dof_and_node and np.asarray(path.record.entries.rows.point.factor)[:2].min() < 0
        if int(path.status) in not_failed or not has_reversed:
            return path, None
        # The displacement may yet come round to its goal under a rising load, as it does after a snap-back.
        rising = _with_progress((*problem, np.False_), capacity.intervals, capacity.steps)
        return rising if int(rising.status) in not_failed else path, None

    explain = functools.partial(_explain, switch)
    return validated.solve(attempt, explain, ladder, [max_steps or steps], may_raise=is_plain)


def _problem(
    frame: Frame, goal: Goal, switch: Int[Array, ""] | None, status: Int[Array, ""], may_reverse_load: Mask
) -> PathProblem:
    status = jnp.where(jnp.isfinite(goal.value), status, Status.INVALID_MODEL)
    return PathProblem(goal.structure(frame), goal, switch, is_conservative(frame), status, may_reverse_load)


@compiled_in_chunks(members_at_once(256))
def _solve(
    frame: Frame, goal: Goal, switch: Int[Array, ""] | None, status: Int[Array, ""], *, intervals: int, steps: int
) -> Path:
    # Paths are too long to be traced twice, so a chunk waits for its slowest.
    def follow(task: PathProblem, _spare: Index) -> tuple[PathRecord, Mask]:
        record = follow_path(task, initial_state(task, intervals, steps)).record.designs_last()
        return record, record.status == RUNNING

    def start(task: PathProblem) -> PathRecord:
        return initial_state(task, intervals, steps).record.designs_last()

    solve = in_chunks(follow, start, len(frame.layout.members) / _WIDER)
    record = solve(jax.lax.stop_gradient(_problem(frame, goal, switch, status, jnp.array(True))))
    record = record.unpacked(elastica_structure(frame), intervals)
    return _checked(frame, goal, record)


def _checked(frame: Frame, goal: Goal, record: PathRecord) -> Path:
    is_accurate = entries_balance(frame, record.entries.rows, record.entries.size, axis=0)
    return Path(require_accuracy(record.status, is_accurate), frame, goal, record)


@compiled
def _start(*problem: Any, intervals: int, steps: int) -> tuple[PathProblem, ArcLengthState]:
    task = jax.tree.map(lambda a: a[..., None], _problem(*problem))
    return task, initial_state(task, intervals, steps)


@compiled
def _go_on(task: PathProblem, state: ArcLengthState) -> ArcLengthState:
    return follow_path(task, state, state.iterations.max() + _SLICE)


@compiled
def _finish(frame: Frame, goal: Goal, state: ArcLengthState) -> Path:
    record = jax.tree.map(lambda a: a[..., 0], state.record.designs_last())
    record = record.unpacked(elastica_structure(frame), len(state.trial.mode.starts))
    return _checked(frame, goal, record)


def _with_progress(problem: tuple[Frame, Goal, Any, Any, Any], intervals: int, steps: int) -> Path:
    """Follow the path in slices, between which Python can report, and can be interrupted."""
    task, state = _start(*problem, intervals=intervals, steps=steps)
    state = _go_on(task, state)
    with bar(desc="equilibrium_path", unit=" states", delay=QUIET_SECONDS, leave=False) as progress:
        while np.asarray(state.record.status)[0] == RUNNING:
            state = _go_on(task, state)
            progress.set_postfix(factor=np.asarray(state.base.point.factor)[0], refresh=False)
            progress.update(int(np.asarray(state.record.entries.size)[0]) - progress.n)
    return _finish(problem[0], problem[1], state)


def _explain(switch: int | None, failure: Failure) -> PathError:
    path = failure.result
    status, record, goal = failure.status, path.record, path.goal.describe(path.frame)
    if status == Status.ILL_CONDITIONED:
        return PathError(failure.numerical(), None)
    if record.preloading:
        why = "a limit point" if status == Status.LIMIT_POINT else f"a failure. {status.message}"
        return PathError(f"the constant loads alone bring the structure to {why.removesuffix('.')}.", None)

    capacity = len(record.entries.rows.sign_count)
    entries = record.entries._replace(size=jnp.minimum(record.entries.size, capacity))
    rows = record.criticals.rows.row[: int(record.criticals.size)]
    kept = record._replace(entries=entries, criticals=record.criticals._replace(size=jnp.sum(rows < entries.size)))
    so_far = dataclasses.replace(path, status=0 * path.status, record=kept)
    if status == Status.ABSENT:
        message = f"switch = {switch}, but the path passes {record.bifurcations} bifurcations before it reaches {goal}."
        return PathError(f"{message} Lower switch, or go further.", so_far)
    why = {
        Status.BUFFER_FULL: f"it fills max_steps = {capacity}. Check the goal, or raise max_steps.",
        Status.UNRESOLVED: "a member needs more intervals. Check the goal, or raise max_intervals.",
        Status.CLOSED_BRANCH: "the branch closes on itself. Choose a goal that lies on it, or another bifurcation.",
        Status.CRUSHED: "a member is compressed to zero length.",
    }.get(status, f"it stops: {failure.numerical()}")
    last = float(entries.rows.point.factor[max(int(entries.size) - 1, 0)])
    if abs(last) > 1e100:
        why = "nothing has moved it. Add a load that is not constant."
    message = f"the path never reaches {goal}: at load factor {last:.6g} {why}"
    return PathError(message, so_far if entries.size else None)
