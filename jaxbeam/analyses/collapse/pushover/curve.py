"""The states of a pushover, from the record of its path: its curve, its peak and its critical points."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.follower_loads import has_dead_loads_only
from jaxbeam.assembly.joints import joints_of
from jaxbeam.assembly.shooting.critical_point import CriticalPoint
from jaxbeam.assembly.shooting.fields import state_of
from jaxbeam.assembly.shooting.structure import Structure, elastica_structure
from jaxbeam.elements.beam_column.error_estimate import PathBeamColumn
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.elements.packing import beams
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import Counts, tree_take, tree_where
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.results.collapse import KINDS, Collapse, Ending
from jaxbeam.results.result import PaddedTable, for_each_design
from jaxbeam.results.state import PathState
from jaxbeam.results.states import at_nodes_of
from jaxbeam.results.status import Status, has_numbers, nan_if_failed
from jaxbeam.solvers.arc_length.critical_points import LIMIT
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint
from jaxbeam.solvers.arc_length.record import CriticalEntry, Goal, PathEntry, PathRecord, StepEntry, fields_of
from jaxbeam.solvers.arc_length.sensitivity import critical_point
from jaxbeam.solvers.plasticity.pushover.events import FIRST_ORDER, LARGE_DISPLACEMENT, Memory, Rules
from jaxbeam.solvers.plasticity.pushover.sensitivity import StepEquations
from jaxbeam.solvers.plasticity.pushover.strength import Strength


class Options(NamedTuple):
    """Those that are numbers."""

    goal: Goal
    hardening: Float[Array, " member"] | None
    rotation_limit: Float[Array, " member"] | None


class RecordedPath(Collapse):
    options: Options
    record: PathRecord
    rules: Rules = eqx.field(static=True)


def structure_of(frame: Frame, theory: int) -> Structure:
    if theory == LARGE_DISPLACEMENT:
        return elastica_structure(frame)
    weight = jnp.full(len(frame.layout.members), 1.0 * theory)
    beam = beams(frame, functools.partial(PathBeamColumn, theory=Theory(weight, weight)))
    return Structure(frame.layout, beam, joints_of(frame)._replace(second_order=weight[0]))


def strength_of(frame: Frame, options: Options, rules: Rules) -> Strength:
    return Strength.of(frame, rules.interaction, options.hardening, options.rotation_limit)


def steps_of(result: RecordedPath) -> StepEntry:
    return result.record.entries.rows.step


def peak_row(result: RecordedPath) -> Counts:
    peak = result.record.memory.peak
    return jnp.where((peak < 0) | (peak >= result.record.entries.size), result.record.entries.size - 1, peak)


def kind_of(result: RecordedPath) -> Counts:
    memory: Memory = result.record.memory
    is_mechanism = (memory.mechanism != 0).any() | (result.rules.theory == FIRST_ORDER)
    without_peak = jnp.where(memory.ending == Ending.ROTATION_LIMIT, *map(KINDS.index, ("rotation_limit", "rising")))
    return jnp.where(memory.peak < 0, without_peak, ~is_mechanism) * has_numbers(result.status)


kind_index = for_each_design(kind_of)


@for_each_design
def reached(result: RecordedPath) -> Float[Array, "2"]:
    factor = result.record.memory.factor
    return jnp.where(result.record.preloading, jnp.stack([factor, 0.0]), jnp.stack([1.0, factor]))


def _equations(result: RecordedPath, row: Counts) -> tuple[StepEquations, PathEntry]:
    entries, frame = result.record.entries.rows, result.frame
    entry: PathEntry = tree_take(entries, jnp.maximum(row, 0))
    hinges = tree_take(steps_of(result).history.hinges, jnp.maximum(row - 1, 0))
    structure, strength = structure_of(frame, result.rules.theory), strength_of(frame, result.options, result.rules)
    mesh, preloading = entry.mesh.where(has_numbers(result.status)), steps_of(result).preloading[row]
    return StepEquations(structure, mesh, strength, hinges, preloading), entry


def _point_at_peak(result: RecordedPath) -> PathPoint:
    row, criticals = peak_row(result), result.record.criticals
    (equations, entry), first = _equations(result, row), tree_take(criticals.rows, 0)
    if result.rules.theory == FIRST_ORDER:
        return entry.point
    is_critical = (criticals.size > 0) & (first.row == row)
    metric = ArcLengthMetric(lax.stop_gradient(equations.structure), equations.mesh.intervals)
    mode = tree_where(is_critical, first.mode, metric.random_mode(first.mode))
    critical = critical_point(lax.stop_gradient(entry.point), equations, mode, (first.kind == LIMIT) | ~is_critical)
    return tree_where(is_critical, critical, entry.point)


def peak_factor(result: RecordedPath) -> Float[Array, ""]:
    return _point_at_peak(result).factor


def state_in_row(result: RecordedPath, row: Counts, point: PathPoint | None = None) -> PathState:
    (equations, entry), frame = _equations(result, row), result.frame
    point = entry.point if point is None else point
    unknowns, factor, variables = point.unknowns, point.factor, point.variables
    status = jnp.where(has_numbers(result.status) & (row < 0), Status.ABSENT, result.status)
    loaded = equations.frame.structure_at(factor)
    structure = Structure(frame.layout, equations.frame.beam(factor, variables)[0], loaded.connections)
    state = state_of(frame, status, structure, unknowns, equations.mesh, judged=False)
    modes = jnp.where(has_dead_loads_only(frame) & has_numbers(status), entry.sign_count, -1)
    factor = nan_if_failed(status) * jnp.where(equations.preloading, 0.0, factor)
    return PathState(**fields_of(state), factor=factor, unstable_modes=modes)


row_state = for_each_design(state_in_row)


@for_each_design
def peak_state(result: RecordedPath) -> PathState:
    return state_in_row(result, peak_row(result), _point_at_peak(result))


@for_each_design
def final_state(result: RecordedPath) -> PathState:
    last = result.record.entries.size - 1
    return state_in_row(result, last, _point_at_peak(result) if result.rules.stops else None)


def curve_rows(result: RecordedPath) -> tuple[Int[Array, " state"], Counts]:
    """The entries that are states of the curve, and how many."""
    steps, size = steps_of(result), result.record.entries.size
    is_loading = ~steps.preloading & (jnp.arange(len(steps.preloading)) < size)
    is_state = is_loading & (steps.has_moved | (jnp.cumsum(is_loading) == 1))
    return jnp.argsort(~is_state, stable=True), is_state.sum() * has_numbers(result.status)


@for_each_design
def factors(result: RecordedPath) -> PaddedTable:
    rows, size = curve_rows(result)
    return PaddedTable(size, {"factor": result.record.entries.rows.point.factor[rows]})


@for_each_design
def curve_state(result: RecordedPath, index: Counts) -> PathState:
    return state_in_row(result, jnp.where(index < 0, -1, curve_rows(result)[0][index]))


@for_each_design
def at_nodes(result: RecordedPath) -> Float[Array, "2 dof node state"]:
    rows, size = curve_rows(result)
    return at_nodes_of(lambda index: state_in_row(result, rows[index]), size, len(rows))


@for_each_design
def critical_rows(result: RecordedPath) -> PaddedTable:
    """Their rows are among the states."""
    criticals, (rows, size) = result.record.criticals, curve_rows(result)
    among = jnp.argmax((rows == criticals.rows.row[:, None]) & (jnp.arange(len(rows)) < size), axis=1)
    return PaddedTable(criticals.size * has_numbers(result.status), {"row": among})


@for_each_design
def critical_state(result: RecordedPath, index: Counts) -> CriticalPoint:
    critical: CriticalEntry = tree_take(result.record.criticals.rows, index)
    (equations, entry), is_limit = _equations(result, critical.row), critical.kind == LIMIT
    point = critical_point(lax.stop_gradient(entry.point), equations, critical.mode, is_limit)
    state = state_in_row(result, jnp.where(index < 0, -1, critical.row), point)
    return CriticalPoint(**fields_of(state), is_limit=is_limit, multiplicity=critical.modes, null_vector=critical.mode)


@for_each_design
def utilisation(result: RecordedPath) -> Float[Array, ""]:
    steps, row = steps_of(result), peak_row(result)
    least = steps.history.least_margin[row + steps.is_critical[row]]
    least = jnp.where((steps.history.hinges.sign[row] != 0).any(), jnp.minimum(least, 0.0), least)
    return nan_if_failed(result.status) * without_derivative(1 - least, result.frame.numbers)
