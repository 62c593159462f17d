"""The result of a collapse on the path solver: from its record to its curve, events, hinges and states."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.balance import has_lost_stiffness, require_accuracy
from jaxbeam.assembly.follower_loads import has_dead_loads_only, is_conservative
from jaxbeam.assembly.joints import joints_of
from jaxbeam.assembly.shooting.beam_column import linear_structure
from jaxbeam.assembly.shooting.critical_point import CriticalPoint
from jaxbeam.assembly.shooting.fields import joints_balance, state_of
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.structure import Structure, elastica_structure
from jaxbeam.elements.beam_column.error_estimate import PathBeamColumn
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.elements.packing import beams
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.showing import MEANS
from jaxbeam.numerics.arrays import Counts, Mask, divide, tree_take, tree_where
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.results.collapse import ENDINGS, KINDS, TURNS, Collapse, Ending, Event, Hinge, spots
from jaxbeam.results.result import PaddedTable, Rows, for_each_design, named
from jaxbeam.results.state import Displacement, PathState, Reaction, Shape, State
from jaxbeam.results.states import States, at_nodes_of
from jaxbeam.results.status import RUNNING, Status, has_numbers, nan_if_failed
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.arc_length.continuation import PathProblem, follow_path, initial_state
from jaxbeam.solvers.arc_length.critical_points import LIMIT
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint
from jaxbeam.solvers.arc_length.record import CriticalEntry, Goal, PathEntry, PathRecord, StepEntry, fields_of
from jaxbeam.solvers.arc_length.sensitivity import critical_point
from jaxbeam.solvers.plasticity.pushover.event_log import PushoverLog, by_section, pushover_log
from jaxbeam.solvers.plasticity.pushover.events import FIRST_ORDER, LARGE_DISPLACEMENT, Memory, PlasticHinges, Rules
from jaxbeam.solvers.plasticity.pushover.hinges import BySlot, Hinges
from jaxbeam.solvers.plasticity.pushover.mechanism import Linkage
from jaxbeam.solvers.plasticity.pushover.sensitivity import History, StepEquations, with_derivatives
from jaxbeam.solvers.plasticity.pushover.strength import Strength
from jaxbeam.solvers.plasticity.work_equation import Work

_WIDER = 6  # as for an elastic path


class Options(NamedTuple):
    """Those that are numbers."""

    goal: Goal
    hardening: Float[Array, " member"] | None
    rotation_limit: Float[Array, " member"] | None


class Pushover(Collapse):
    options: Options
    record: PathRecord
    rules: Rules = eqx.field(static=True)

    @property
    def kind_index(self) -> Int[Array, "*batch"]:
        return _kind(self)

    @property
    def ending_index(self) -> Int[Array, "*batch"]:
        return self.record.memory.ending

    @property
    def ending(self) -> Any:
        """Why the curve ends: "until", "peak", "rotation_limit" or "squash". None if traced."""
        return named(ENDINGS, self.ending_index)

    @property
    def critical_hinge(self) -> Hinge:
        """The one that has ended the curve by its limit of rotation, or by being squashed. Else its number is 0."""
        return Rows(_critical_hinge(self, self._log), self._hinge).first_or_blank()

    @property
    def events(self) -> Rows[Event]:
        log = self._log
        return self._events(_events(self, log), lambda i: _event_state(self, log, i), lambda i: _hinges(self, log, i))

    @property
    def event_rows(self) -> Int[Array, "*batch event"]:
        """The index of each event among the `states`. The first stands for those under the constant loads."""
        return Rows(_event_rows(self, self._log), lambda row, _: row).row

    @property
    def hinges(self) -> Rows[Hinge]:
        """All that have formed, with their positions and rotations at the end of the curve."""
        return self.hinges_at(-1)

    def hinges_at(self, state: int) -> Rows[Hinge]:
        """The same in one of the `states`, by its index."""
        return Rows(_hinges_in_state(self, self._log, state), self._hinge)

    @property
    def goal(self) -> Goal:
        return self.options.goal

    @property
    def mechanism(self) -> Rows[Hinge]:
        return Rows(_mechanism(self, self._log), self._hinge)

    @property
    def state(self) -> PathState:
        return _peak_state(self).titled(self.title)

    @property
    def final(self) -> PathState:
        return _final_state(self).titled(self.title)

    @property
    def factors(self) -> Float[Array, "*batch state"]:
        """The load factors of the `states`. Under a transform or for a batch, NaN pads them."""
        return Rows(_curve(self), lambda row, _: row).factor

    @property
    def states(self) -> States:
        """From the constant loads alone to the end of the curve, with every event and critical point among them."""
        return States(
            _curve(self), lambda _, i: _curve_state(self, i).titled(self.title), self.frame, lambda: _at_nodes(self)
        )

    def displacement(self, node: str) -> Displacement:
        """Each component is an array over the `states`, like the `factors`."""
        return self.states.displacement(node)

    def reaction(self, node: str) -> Reaction:
        """Each component is an array over the `states`, like the `factors`."""
        return self.states.reaction(node)

    @property
    def critical_points(self) -> Rows[CriticalPoint]:
        """The limit points and bifurcations between the events, in order."""
        return Rows(_criticals(self), lambda _, index: _critical(self, index).titled(self.title))

    @property
    def utilisation(self) -> Float[Array, "*batch"]:
        return _utilisation(self)

    @property
    def reached(self) -> Float[Array, "*batch case"]:
        return _reached(self)

    def steps(self) -> Iterator[tuple[float, State]]:
        size, step = int(self.record.entries.size), jax.device_get(_steps(self))
        factors = np.asarray(self.record.entries.rows.point.factor) * ~step.preloading
        for row in np.flatnonzero(step.has_moved[:size]):
            yield float(factors[row]), _state(self, row)

    def animate(self, file: Any, *, seconds: float = 5.0) -> None:
        """Write a GIF of the frame and its hinges as it follows the curve."""
        MEANS["animate"](self, file, seconds)

    def so_far(self) -> "Pushover | None":
        """The part of a curve that was traced before it failed."""
        record, size = self.record, self.record.entries.size
        listed = record.criticals.rows.row[: int(record.criticals.size)] < size
        record = record._replace(criticals=record.criticals._replace(size=listed.sum()))
        kept = dataclasses.replace(self, status=0 * self.status, record=record)
        return dataclasses.replace(kept, factor=record.entries.rows.point.factor[_peak_row(kept)]) if size else None

    def to_dict(self) -> dict[str, Any]:
        culprit = self.critical_hinge
        return super().to_dict() | {
            "ending": self.ending,
            "critical_hinge": culprit.to_dict() if culprit.number else None,
            "hinges": [hinge.to_dict() for hinge in self.hinges],
            "factors": np.asarray(self.factors).tolist(),
            "critical_points": [point.to_dict() for point in self.critical_points],
            "final": self.final.to_dict(),
            "states": [] if self.rules.stops else [state.to_dict() for state in self.states],
        }

    @property
    def _log(self) -> PushoverLog:
        return self._post_processed(_post_process)


class FirstOrderPushover(Pushover):
    """With perfectly plastic hinges, whose mechanism proves the factor."""

    @property
    def mode(self) -> Shape:
        """The displacements of the mechanism."""
        return _mode(self).titled(self.title)

    @property
    def work(self) -> Work:
        return _work(self)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"work": self.work.to_dict()}


def _structure(frame: Frame, theory: int) -> Structure:
    if theory == LARGE_DISPLACEMENT:
        return elastica_structure(frame)
    weight = jnp.full(len(frame.layout.members), 1.0 * theory)
    beam = beams(frame, functools.partial(PathBeamColumn, theory=Theory(weight, weight)))
    return Structure(frame.layout, beam, joints_of(frame)._replace(second_order=weight[0]))


def _strength(frame: Frame, options: Options, rules: Rules) -> Strength:
    return Strength.of(frame, rules.interaction, options.hardening, options.rotation_limit)


@compiled_in_chunks(members_at_once(128))
def pushover(
    frame: Frame, options: Options, status: Int[Array, ""], *, rules: Rules, intervals: int, steps: int
) -> Pushover:
    def follow(task: PathProblem, _spare: Index) -> tuple[PathRecord, Mask]:
        record = follow_path(task, initial_state(task, intervals, steps)).record.designs_last()
        return record, record.status == RUNNING

    def start(task: PathProblem) -> PathRecord:
        return initial_state(task, intervals, steps).record.designs_last()

    structure, strength, goal = _structure(frame, rules.theory), _strength(frame, options, rules), options.goal
    status = jnp.where(_are_valid(options), status, Status.INVALID_MODEL)
    events = PlasticHinges.of(*lax.stop_gradient((structure, strength)), rules)
    problem = PathProblem(structure, goal, None, is_conservative(frame), status, jnp.array(False), events)
    record = in_chunks(follow, start, len(frame.layout.members) / _WIDER)(lax.stop_gradient(problem))
    record = record.unpacked(structure, intervals, events)

    # A path that stops at a critical point has gone a little beyond it.
    memory: Memory = record.memory
    size = jnp.where(memory.ending == Ending.PEAK, memory.peak + 1, jnp.minimum(record.entries.size, steps))
    is_proved = (
        rules.theory == FIRST_ORDER and rules.stops and not rules.interaction and all(a is None for a in options[1:])
    )
    result = (FirstOrderPushover if is_proved else Pushover)(
        record.status, frame, memory.factor, options, record, rules
    )
    is_accurate = _are_balanced(result, size) & ~((_kind_of(result) == 1) & has_lost_stiffness(frame))
    status = require_accuracy(record.status, is_accurate)
    has_arrived = memory.ending == Ending.UNTIL
    history = History(
        structure, strength, goal, record.entries.rows, size * has_numbers(status), memory.peak, has_arrived
    )
    record = record._replace(entries=record.entries._replace(rows=with_derivatives(history), size=size))
    result = dataclasses.replace(result, status=status, record=record)
    return dataclasses.replace(result, factor=nan_if_failed(status) * _peak_factor(result))


def _are_valid(options: Options) -> Bool[Array, ""]:
    hardening, limit = options.hardening, options.rotation_limit
    is_valid = jnp.isfinite(options.goal.value) & (limit is None or (limit > 0).all())
    return is_valid & (hardening is None or ((hardening >= 0) & jnp.isfinite(hardening)).all())


def _are_balanced(result: Pushover, size: Counts) -> Bool[Array, ""]:
    frame = lax.stop_gradient(result.frame)
    structure = _structure(frame, result.rules.theory)

    def visit(so_far: Mask, index: Index, row: tuple[PathPoint, Mask]) -> tuple[Mask, None]:
        point, preloading = row
        loaded = structure.in_stage(preloading, point.factor)
        balances = joints_balance(frame, loaded, point.unknowns, point.factor * ~preloading)
        return so_far & (balances | (index >= size)), None

    rows = result.record.entries.rows.point, _steps(result).preloading
    return bounded_scan(size, visit, jnp.array(True), lax.stop_gradient(rows), length=len(rows[1]))[0]


def _steps(result: Pushover) -> StepEntry:
    return result.record.entries.rows.step


def _peak_row(result: Pushover) -> Counts:
    peak = result.record.memory.peak
    return jnp.where((peak < 0) | (peak >= result.record.entries.size), result.record.entries.size - 1, peak)


def _kind_of(result: Pushover) -> Counts:
    memory: Memory = result.record.memory
    is_mechanism = (memory.mechanism != 0).any() | (result.rules.theory == FIRST_ORDER)
    without_peak = jnp.where(memory.ending == Ending.ROTATION_LIMIT, *map(KINDS.index, ("rotation_limit", "rising")))
    return jnp.where(memory.peak < 0, without_peak, ~is_mechanism) * has_numbers(result.status)


_kind = for_each_design(_kind_of)


@for_each_design
def _reached(result: Pushover) -> Float[Array, "2"]:
    factor = result.record.memory.factor
    return jnp.where(result.record.preloading, jnp.stack([factor, 0.0]), jnp.stack([1.0, factor]))


def _equations(result: Pushover, row: Counts) -> tuple[StepEquations, PathEntry]:
    entries, frame = result.record.entries.rows, result.frame
    entry: PathEntry = tree_take(entries, jnp.maximum(row, 0))
    hinges = tree_take(_steps(result).history.hinges, jnp.maximum(row - 1, 0))
    structure, strength = _structure(frame, result.rules.theory), _strength(frame, result.options, result.rules)
    mesh, preloading = entry.mesh.where(has_numbers(result.status)), _steps(result).preloading[row]
    return StepEquations(structure, mesh, strength, hinges, preloading), entry


def _point_at_peak(result: Pushover) -> PathPoint:
    row, criticals = _peak_row(result), result.record.criticals
    (equations, entry), first = _equations(result, row), tree_take(criticals.rows, 0)
    if result.rules.theory == FIRST_ORDER:
        return entry.point
    is_critical = (criticals.size > 0) & (first.row == row)
    metric = ArcLengthMetric(lax.stop_gradient(equations.structure), equations.mesh.intervals)
    mode = tree_where(is_critical, first.mode, metric.random_mode(first.mode))
    critical = critical_point(lax.stop_gradient(entry.point), equations, mode, (first.kind == LIMIT) | ~is_critical)
    return tree_where(is_critical, critical, entry.point)


def _peak_factor(result: Pushover) -> Float[Array, ""]:
    return _point_at_peak(result).factor


def _state_in_row(result: Pushover, row: Counts, point: PathPoint | None = None) -> PathState:
    (equations, entry), frame = _equations(result, row), result.frame
    unknowns, factor, variables = entry.point if point is None else point
    assert variables is not None
    status = jnp.where(has_numbers(result.status) & (row < 0), Status.ABSENT, result.status)
    loaded = equations.frame.structure_at(factor)
    structure = Structure(frame.layout, equations.frame.beam(factor, variables)[0], loaded.connections)
    state = state_of(frame, status, structure, unknowns, equations.mesh, judged=False)
    modes = jnp.where(has_dead_loads_only(frame) & has_numbers(status), entry.sign_count, -1)
    factor = nan_if_failed(status) * jnp.where(equations.preloading, 0.0, factor)
    return PathState(**fields_of(state), factor=factor, unstable_modes=modes)


_state = for_each_design(_state_in_row)


@for_each_design
def _peak_state(result: Pushover) -> PathState:
    return _state_in_row(result, _peak_row(result), _point_at_peak(result))


@for_each_design
def _final_state(result: Pushover) -> PathState:
    last = result.record.entries.size - 1
    return _state_in_row(result, last, _point_at_peak(result) if result.rules.stops else None)


def _curve_rows(result: Pushover) -> tuple[Int[Array, " state"], Counts]:
    """The entries that are states of the curve, and how many."""
    steps, size = _steps(result), result.record.entries.size
    is_loading = ~steps.preloading & (jnp.arange(len(steps.preloading)) < size)
    is_state = is_loading & (steps.has_moved | (jnp.cumsum(is_loading) == 1))
    return jnp.argsort(~is_state, stable=True), is_state.sum() * has_numbers(result.status)


@for_each_design
def _curve(result: Pushover) -> PaddedTable:
    rows, size = _curve_rows(result)
    return PaddedTable(size, {"factor": result.record.entries.rows.point.factor[rows]})


@for_each_design
def _curve_state(result: Pushover, index: Counts) -> PathState:
    return _state_in_row(result, jnp.where(index < 0, -1, _curve_rows(result)[0][index]))


@for_each_design
def _at_nodes(result: Pushover) -> Float[Array, "2 dof node state"]:
    rows, size = _curve_rows(result)
    return at_nodes_of(lambda index: _state_in_row(result, rows[index]), size, len(rows))


@for_each_design
def _criticals(result: Pushover) -> PaddedTable:
    """Their rows are among the states."""
    criticals, (rows, size) = result.record.criticals, _curve_rows(result)
    among = jnp.argmax((rows == criticals.rows.row[:, None]) & (jnp.arange(len(rows)) < size), axis=1)
    return PaddedTable(criticals.size * has_numbers(result.status), {"row": among})


@for_each_design
def _critical(result: Pushover, index: Counts) -> CriticalPoint:
    critical: CriticalEntry = tree_take(result.record.criticals.rows, index)
    (equations, entry), is_limit = _equations(result, critical.row), critical.kind == LIMIT
    point = critical_point(lax.stop_gradient(entry.point), equations, critical.mode, is_limit)
    state = _state_in_row(result, jnp.where(index < 0, -1, critical.row), point)
    return CriticalPoint(**fields_of(state), is_limit=is_limit, multiplicity=critical.modes, null_vector=critical.mode)


@for_each_design
def _utilisation(result: Pushover) -> Float[Array, ""]:
    steps, row = _steps(result), _peak_row(result)
    least = steps.history.least_margin[row + steps.is_critical[row]]
    least = jnp.where((steps.history.hinges.sign[row] != 0).any(), jnp.minimum(least, 0.0), least)
    return nan_if_failed(result.status) * without_derivative(1 - least, result.frame.numbers)


def _log_of(result: Pushover) -> PushoverLog:
    size, steps = result.record.entries.size * has_numbers(result.status), _steps(result)
    return pushover_log(result.frame.layout, steps, size, len(steps.has_moved))


_post_process = for_each_design(_log_of)


def _spots(result: Pushover, log: PushoverLog, step: Array, section: Array) -> dict[str, Array]:
    strength, members = _strength(result.frame, result.options, result.rules), len(result.frame.layout.members)

    def moments(hinges: Hinges) -> tuple[Array, Array, Array]:
        xi = hinges.positions
        Mp = strength.plastic_moment(jnp.minimum(xi, 1.0)) * ~strength.bars
        return xi, Mp * hinges.left, Mp * strength.hardened(0 * xi, 1 + 0 * xi, hinges.angle + hinges.inherited)

    xi, plastic, hardened = (
        by_section(a)[log.row[step], section] for a in jax.vmap(moments)(_steps(result).history.hinges)
    )
    moment = log.sign[step, section] * plastic + hardened
    return spots(result.frame, log.events.owner[step, section], section % members, jnp.minimum(xi, 1.0), moment)


@for_each_design
def _events(result: Pushover, log: PushoverLog) -> PaddedTable:
    events, row = log.events, log.events.step // 2
    factor, preloading = result.record.entries.rows.point.factor[row], _steps(result).preloading[row]
    columns = {"forms": events.forms, "factor": factor * ~preloading, "held": jnp.where(preloading, factor, 1.0)}
    return PaddedTable(events.size, _spots(result, log, events.step, events.section) | columns)


@for_each_design
def _event_rows(result: Pushover, log: PushoverLog) -> PaddedTable:
    rows, size = _curve_rows(result)
    entries = jnp.where(jnp.arange(len(rows)) < size, rows, len(rows))
    return PaddedTable(log.events.size, {"row": jnp.searchsorted(entries, log.events.step // 2).astype(int)})


@for_each_design
def _event_state(result: Pushover, log: PushoverLog, event: Counts) -> PathState:
    return _state_in_row(result, jnp.where(event < 0, -1, log.events.step[event] // 2))


def _hinge_table(result: Pushover, log: PushoverLog, event: Counts, step: Counts) -> PaddedTable:
    """The hinges that have formed by an event, as they are at a step that is no earlier."""
    events, angles = log.events, by_section(_steps(result).history.hinges.angle)
    hinges = events.hinges(event, step)
    turns = jnp.diff(angles, axis=0, prepend=0.0) * log.sign[::2]
    rotation = log.sign[hinges.step, hinges.section] * events.totals(events.owner[::2], turns, step // 2)
    columns = _spots(result, log, hinges.step, hinges.section) | {"rotation": rotation, "yielding": hinges.yielding}
    return PaddedTable(hinges.size, columns)


@for_each_design
def _hinges(result: Pushover, log: PushoverLog, event: Counts) -> PaddedTable:
    return _hinge_table(result, log, event, log.events.step[event])


def _last_hinges(result: Pushover, log: PushoverLog) -> PaddedTable:
    return _hinge_table(result, log, log.events.size - 1, log.at_point[-1])


@functools.partial(for_each_design, shared=1)
def _hinges_in_state(result: Pushover, log: PushoverLog, index: Counts) -> PaddedTable:
    (rows, size), events = _curve_rows(result), log.events
    step = log.at_point[rows[jnp.where(index < 0, size + index, index)]]
    past = jnp.sum((events.step <= step) & (jnp.arange(len(events.step)) < events.size))
    return _hinge_table(result, log, past - 1, step)


@for_each_design
def _critical_hinge(result: Pushover, log: PushoverLog) -> PaddedTable:
    memory: Memory = result.record.memory
    number = log.events.owner[log.at_point[-1], memory.culprit]
    exists = (memory.ending >= Ending.ROTATION_LIMIT) & has_numbers(result.status)
    return PaddedTable(1 * exists, tree_take(_last_hinges(result, log).columns, number[None] - 1))


@for_each_design
def _mechanism(result: Pushover, log: PushoverLog) -> PaddedTable:
    step, rates = log.at_point[_peak_row(result)], lax.stop_gradient(result.record.memory.mechanism).ravel()
    number, sign = log.events.owner[step], log.sign[step]
    turns = jax.ops.segment_sum(sign * rates, number, len(log.events.step) + 1)[number] * (number > 0)
    turning = (turns > TURNS * turns.max()) & log.events.leads[step] & (_kind_of(result) == 0)
    order = jnp.argsort(jnp.where(turning, number, number.max() + 1))
    rotation = without_derivative(sign * divide(turns, turns.max()), result.frame.numbers)[order]
    table = _spots(result, log, step, order) | {"rotation": rotation, "yielding": turning[order]}
    return PaddedTable(turning.sum(), table)


def _rates(result: Pushover, log: PushoverLog) -> tuple[Hinges, BySlot]:
    """The hinges at the end, and their rotations in the mechanism."""
    hinges, rates = (
        tree_take(_steps(result).history.hinges, result.record.entries.size - 1),
        result.record.memory.mechanism,
    )
    step = log.at_point[-1]
    turns = jax.ops.segment_sum(abs(rates.ravel()), log.events.owner[step], len(log.events.step) + 1)
    return lax.stop_gradient((hinges, divide(rates, turns[1:].max())))


@for_each_design
def _mode(result: Pushover) -> Shape:
    (hinges, rates), frame = _rates(result, _log_of(result)), lax.stop_gradient(result.frame)
    structure, strength = linear_structure(frame).scaled(0.0, 0.0), _strength(frame, result.options, result.rules)
    moved, unknowns = Linkage.of(structure).moved(structure, strength, hinges, rates)
    one, unknowns = (
        jnp.ones(rates.shape[1], int),
        jax.tree.map(lambda a: without_derivative(a, result.frame.numbers), unknowns),
    )
    state = state_of(frame, result.status, moved, unknowns, Mesh(one, one), judged=False)
    return Shape(state.status, frame, state.node_displacements, state.fields)


@for_each_design
def _work(result: Pushover) -> Work:
    """Any forces that balance a load do its work on the mechanism."""
    (hinges, rates), fixed = _rates(result, _log_of(result)), lax.stop_gradient(result)
    strength, length = _strength(fixed.frame, fixed.options, fixed.rules), geometry.lengths(fixed.frame)
    member, xi = np.indices(rates.shape)[1].ravel(), jnp.minimum(hinges.positions, 1.0)

    def work(row: Counts) -> Array:
        axial, _, moment, *_ = (
            a.reshape(rates.shape) for a in _state_in_row(fixed, row).fields.along(member, xi.ravel())
        )
        return jnp.sum(rates * jnp.where(strength.bars, axial * length, moment))

    constant, whole = jax.vmap(work)(jnp.stack([_curve_rows(fixed)[0][0], _peak_row(fixed)]))
    parts = jnp.sum(abs(rates) * strength.capacity(xi, length)), constant, (whole - constant) / fixed.factor
    return Work(*(nan_if_failed(result.status) * without_derivative(part, result.frame.numbers) for part in parts))
