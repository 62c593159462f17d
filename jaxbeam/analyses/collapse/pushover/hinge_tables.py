"""The events, the hinges and the mechanism of a pushover, from the record of its path."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbeam.analyses.collapse.pushover.curve import (
    RecordedPath,
    curve_rows,
    kind_of,
    peak_row,
    state_in_row,
    steps_of,
    strength_of,
)
from jaxbeam.assembly.shooting.beam_column import linear_structure
from jaxbeam.assembly.shooting.fields import state_of
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.model import geometry
from jaxbeam.numerics.arrays import Counts, divide, tree_take
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.results.collapse import TURNS, Ending, spots
from jaxbeam.results.result import PaddedTable, for_each_design
from jaxbeam.results.state import PathState, Shape
from jaxbeam.results.status import has_numbers, nan_if_failed
from jaxbeam.solvers.plasticity.pushover.event_log import PushoverLog, by_section, pushover_log
from jaxbeam.solvers.plasticity.pushover.events import Memory
from jaxbeam.solvers.plasticity.pushover.hinges import BySlot, Hinges
from jaxbeam.solvers.plasticity.pushover.mechanism import Linkage
from jaxbeam.solvers.plasticity.work_equation import Work


def _log_of(result: RecordedPath) -> PushoverLog:
    size, steps = result.record.entries.size * has_numbers(result.status), steps_of(result)
    return pushover_log(result.frame.layout, steps, size, len(steps.has_moved))


post_process = for_each_design(_log_of)


def _spots(result: RecordedPath, log: PushoverLog, step: Array, section: Array) -> dict[str, Array]:
    strength, members = strength_of(result.frame, result.options, result.rules), len(result.frame.layout.members)

    def moments(hinges: Hinges) -> tuple[Array, Array, Array]:
        xi = hinges.positions
        Mp = strength.plastic_moment(jnp.minimum(xi, 1.0)) * ~strength.bars
        return xi, Mp * hinges.reduction, Mp * strength.hardened(0 * xi, 1 + 0 * xi, hinges.angle + hinges.inherited)

    xi, plastic, hardened = (
        by_section(a)[log.row[step], section] for a in jax.vmap(moments)(steps_of(result).history.hinges)
    )
    moment = log.sign[step, section] * plastic + hardened
    return spots(result.frame, log.events.owner[step, section], section % members, jnp.minimum(xi, 1.0), moment)


@for_each_design
def event_table(result: RecordedPath, log: PushoverLog) -> PaddedTable:
    events, row = log.events, log.events.step // 2
    factor, preloading = result.record.entries.rows.point.factor[row], steps_of(result).preloading[row]
    columns = {"forms": events.forms, "factor": factor * ~preloading, "held": jnp.where(preloading, factor, 1.0)}
    return PaddedTable(events.size, _spots(result, log, events.step, events.section) | columns)


@for_each_design
def event_rows(result: RecordedPath, log: PushoverLog) -> PaddedTable:
    rows, size = curve_rows(result)
    entries = jnp.where(jnp.arange(len(rows)) < size, rows, len(rows))
    return PaddedTable(log.events.size, {"row": jnp.searchsorted(entries, log.events.step // 2).astype(int)})


@for_each_design
def event_state(result: RecordedPath, log: PushoverLog, event: Counts) -> PathState:
    return state_in_row(result, jnp.where(event < 0, -1, log.events.step[event] // 2))


def _hinge_table(result: RecordedPath, log: PushoverLog, event: Counts, step: Counts) -> PaddedTable:
    """The hinges that have formed by an event, as they are at a step that is no earlier."""
    events, angles = log.events, by_section(steps_of(result).history.hinges.angle)
    hinges = events.hinges(event, step)
    turns = jnp.diff(angles, axis=0, prepend=0.0) * log.sign[::2]
    rotation = log.sign[hinges.step, hinges.section] * events.totals(events.owner[::2], turns, step // 2)
    columns = _spots(result, log, hinges.step, hinges.section) | {"rotation": rotation, "yielding": hinges.yielding}
    return PaddedTable(hinges.size, columns)


@for_each_design
def hinges_at_event(result: RecordedPath, log: PushoverLog, event: Counts) -> PaddedTable:
    return _hinge_table(result, log, event, log.events.step[event])


def _last_hinges(result: RecordedPath, log: PushoverLog) -> PaddedTable:
    return _hinge_table(result, log, log.events.size - 1, log.at_point[-1])


@functools.partial(for_each_design, shared=1)
def hinges_in_state(result: RecordedPath, log: PushoverLog, index: Counts) -> PaddedTable:
    (rows, size), events = curve_rows(result), log.events
    step = log.at_point[rows[jnp.where(index < 0, size + index, index)]]
    past = jnp.sum((events.step <= step) & (jnp.arange(len(events.step)) < events.size))
    return _hinge_table(result, log, past - 1, step)


@for_each_design
def critical_hinge(result: RecordedPath, log: PushoverLog) -> PaddedTable:
    memory: Memory = result.record.memory
    number = log.events.owner[log.at_point[-1], memory.culprit]
    exists = (memory.ending >= Ending.ROTATION_LIMIT) & has_numbers(result.status)
    return PaddedTable(1 * exists, tree_take(_last_hinges(result, log).columns, number[None] - 1))


@for_each_design
def mechanism(result: RecordedPath, log: PushoverLog) -> PaddedTable:
    step, rates = log.at_point[peak_row(result)], lax.stop_gradient(result.record.memory.mechanism).ravel()
    number, sign = log.events.owner[step], log.sign[step]
    turns = jax.ops.segment_sum(sign * rates, number, len(log.events.step) + 1)[number] * (number > 0)
    turning = (turns > TURNS * turns.max()) & log.events.leads[step] & (kind_of(result) == 0)
    order = jnp.argsort(jnp.where(turning, number, number.max() + 1))
    rotation = without_derivative(sign * divide(turns, turns.max()), result.frame.numbers)[order]
    table = _spots(result, log, step, order) | {"rotation": rotation, "yielding": turning[order]}
    return PaddedTable(turning.sum(), table)


def _rates(result: RecordedPath, log: PushoverLog) -> tuple[Hinges, BySlot]:
    """The hinges at the end, and their rotations in the mechanism."""
    hinges = tree_take(steps_of(result).history.hinges, result.record.entries.size - 1)
    rates = result.record.memory.mechanism
    step = log.at_point[-1]
    turns = jax.ops.segment_sum(abs(rates.ravel()), log.events.owner[step], len(log.events.step) + 1)
    return lax.stop_gradient((hinges, divide(rates, turns[1:].max())))


@for_each_design
def mechanism_mode(result: RecordedPath) -> Shape:
    (hinges, rates), frame = _rates(result, _log_of(result)), lax.stop_gradient(result.frame)
    structure, strength = linear_structure(frame).scaled(0.0, 0.0), strength_of(frame, result.options, result.rules)
    moved, unknowns = Linkage.of(structure).moved(structure, strength, hinges, rates)
    one = jnp.ones(rates.shape[1], int)
    unknowns = jax.tree.map(lambda a: without_derivative(a, result.frame.numbers), unknowns)
    state = state_of(frame, result.status, moved, unknowns, Mesh(one, one), judged=False)
    return Shape(state.status, frame, state.node_displacements, state.fields)


@for_each_design
def mechanism_work(result: RecordedPath) -> Work:
    """Any forces that balance a load do its work on the mechanism."""
    (hinges, rates), fixed = _rates(result, _log_of(result)), lax.stop_gradient(result)
    strength, length = strength_of(fixed.frame, fixed.options, fixed.rules), geometry.lengths(fixed.frame)
    member, xi = np.indices(rates.shape)[1].ravel(), jnp.minimum(hinges.positions, 1.0)

    def work(row: Counts) -> Array:
        axial, _, moment, *_ = (
            a.reshape(rates.shape) for a in state_in_row(fixed, row).fields.along(member, xi.ravel())
        )
        return jnp.sum(rates * jnp.where(strength.bars, axial * length, moment))

    constant, whole = jax.vmap(work)(jnp.stack([curve_rows(fixed)[0][0], peak_row(fixed)]))
    parts = jnp.sum(abs(rates) * strength.capacity(xi, length)), constant, (whole - constant) / fixed.factor
    return Work(*(nan_if_failed(result.status) * without_derivative(part, result.frame.numbers) for part in parts))
