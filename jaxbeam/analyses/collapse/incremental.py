"""The result of an incremental collapse: from its stages to its events, hinges and states."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.balance import has_lost_stiffness, require_accuracy
from jaxbeam.assembly.shooting.beam_column import linear_structure
from jaxbeam.assembly.shooting.fields import joints_balance, state_of
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.elements.loaded_member import NOWHERE
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.numerics.arrays import Counts, divide, tree_take
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.results.collapse import TURNS, Collapse, Event, Hinge, spots
from jaxbeam.results.result import PaddedTable, Rows, for_each_design, last_row
from jaxbeam.results.state import State
from jaxbeam.results.status import Status, has_numbers, nan_if_failed
from jaxbeam.runtime.batching import one_by_one
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.plasticity.incremental.equations import (
    LOAD,
    CollapseRules,
    HingeProblem,
    displaced_frame,
    load_factors,
)
from jaxbeam.solvers.plasticity.incremental.event_log import StageLog, own_rotations, redistributed, stage_log
from jaxbeam.solvers.plasticity.incremental.search import StageTrace, trace_stages
from jaxbeam.solvers.plasticity.incremental.stages import Stage, with_derivatives
from jaxbeam.solvers.plasticity.least_deflections import Kinematics


class IncrementalCollapse(Collapse):
    problem: HingeProblem
    trace: StageTrace

    @property
    def unstable(self) -> Bool[Array, "*batch"]:
        return self.trace.unstable & has_numbers(self.status)

    @property
    def events(self) -> Rows[Event]:
        post = self._post_processed(_post_process)
        table = _events(self, post.log)
        return self._events(table, lambda i: _event_state(self, post, i), lambda i: _hinges(self, post, i))

    @property
    def mechanism(self) -> Rows[Hinge]:
        return Rows(_mechanism(self, self._post_processed(_post_process).log), self._hinge)

    @property
    def state(self) -> State:
        return _stage_state(self, self._post_processed(_post_process), last_row(self.trace.taken)).titled(self.title)

    @property
    def utilisation(self) -> Float[Array, "*batch"]:
        return _utilisation(self)

    @property
    def reached(self) -> Float[Array, "*batch case"]:
        return _reached(self)

    def steps(self) -> Iterator[tuple[float, State]]:
        stages = jax.device_get(self.trace.stages)
        for i in range(int(self.trace.taken)):
            factor = stages.numbers.z[i, LOAD] * ~stages.preloading[i]
            yield float(factor), _stage_state(self, self._post_processed(_post_process), i)


@compiled_in_chunks(members_at_once(256))
def incremental_collapse(
    frame: Frame, status: Int[Array, ""], *, rules: CollapseRules, capacity: int
) -> IncrementalCollapse:
    problem, members = HingeProblem(frame, rules), len(frame.layout.members)
    search = functools.partial(trace_stages, capacity=capacity)
    trace = one_by_one(lambda task: search(*task), lax.stop_gradient((problem, status)), 30000 * members**2)
    last = tree_take(trace.stages, trace.taken - 1)
    factor = load_factors(last.hinges, last.numbers.z)[1]
    structure, unknowns, _ = displaced_frame(lax.stop_gradient(problem), last.hinges, last.numbers.z)
    is_accurate = joints_balance(frame, structure, unknowns, factor) & ~(trace.unstable & has_lost_stiffness(frame))
    trace = trace._replace(status=require_accuracy(trace.status, is_accurate))
    trace = trace._replace(stages=with_derivatives(problem, trace.stages, trace.taken * has_numbers(trace.status)))
    factor = nan_if_failed(trace.status) * trace.stages.numbers.z[trace.taken - 1, LOAD]
    return IncrementalCollapse(trace.status, frame, factor, problem, trace)


def _stage(result: IncrementalCollapse, index: Counts) -> Stage:
    return tree_take(result.trace.stages, index)


@for_each_design
def _reached(result: IncrementalCollapse) -> Float[Array, "2"]:
    stage = _stage(result, jnp.maximum(result.trace.taken - 1, 0))
    return load_factors(stage.hinges, stage.numbers.z)


class _PostProcessed(NamedTuple):
    log: StageLog
    changes: Float[Array, "stage column"]  # of the rotations, for the least deflections
    shifts: Float[Array, "stage free"]  # of the displacements, likewise


@for_each_design
def _post_process(result: IncrementalCollapse) -> _PostProcessed:
    stages, taken = result.trace.stages, result.trace.taken * has_numbers(result.status)
    log = stage_log(result.frame.layout, stages, taken)
    return _PostProcessed(log, *redistributed(result.problem, stages, log, taken))


def _state(result: IncrementalCollapse, post: _PostProcessed, index: Counts) -> State:
    stage, problem, one = _stage(result, index), result.problem, jnp.ones(len(result.frame.layout.members), int)
    xi, angle = _added_kinks(result, post, index)
    xi = geometry.relative_position(jnp.vstack([stage.numbers.xi, xi]), 1.0)
    hinges = stage.hinges._replace(xi=xi, angle=jnp.vstack([stage.numbers.angle, angle]))
    free = problem.offsets[0]
    z = stage.numbers.z.at[:free].add(post.shifts[index] / problem.scales(len(stage.sign))[:free])
    structure, unknowns, _ = displaced_frame(problem, hinges, z)
    status = jnp.where((index < 0) & has_numbers(result.status), Status.ABSENT, result.status)
    return state_of(result.frame, status, structure, unknowns, Mesh(one, one), judged=False)


def _added_kinks(result: IncrementalCollapse, post: _PostProcessed, last: Counts) -> tuple[Array, Array]:
    """The positions and angles, by kink and member, of the changes up to a stage. A hinge has a kink for each sign."""
    log, numbers = post.log, result.trace.stages.numbers
    rows, members = numbers.xi.shape[1:]
    angle = log.sign * post.changes * (jnp.arange(len(log.sign))[:, None] <= last)

    def summed(values: Array) -> Float[Array, "hinge member"]:
        kink = 2 * log.events.owner + (angle > 0)
        return jnp.zeros((2 * len(log.events.step) + 2, members)).at[kink, log.member].add(values)

    total, used = summed(angle), summed(abs(angle)) > 1e-12 * result.problem.units[2]
    xi = jnp.clip(divide(summed(abs(angle) * numbers.spots), summed(abs(angle)) * used), 0, 1)
    order = jnp.argsort(~used, axis=0)[:rows]
    return tuple(jnp.take_along_axis(a, order, axis=0) for a in (jnp.where(used, xi, NOWHERE), total * used))  # pyright: ignore[reportReturnType]


@for_each_design
def _utilisation(result: IncrementalCollapse) -> Float[Array, ""]:
    return nan_if_failed(result.status) * without_derivative(1 - result.trace.least_margin, result.frame.numbers)


_stage_state = for_each_design(_state)


def _spots(result: IncrementalCollapse, log: StageLog, stage: Array, column: Array) -> dict[str, Array]:
    numbers = result.trace.stages.numbers
    columns = log.events.owner, log.member, numbers.spots, numbers.moments
    return spots(result.frame, *tree_take(columns, (stage, column)))


@for_each_design
def _events(result: IncrementalCollapse, log: StageLog) -> PaddedTable:
    stages, events = result.trace.stages, log.events
    held, factor = jax.vmap(load_factors)(stages.hinges, stages.numbers.z)[events.step].T
    columns = {"forms": events.forms, "factor": factor, "held": held}
    return PaddedTable(events.size, _spots(result, log, events.step, events.section) | columns)


def _event_state(result: IncrementalCollapse, post: _PostProcessed, event: Counts) -> State:
    return _stage_state(result, post, _event_stage(result, post.log, event))


@for_each_design
def _event_stage(_result: IncrementalCollapse, log: StageLog, event: Counts) -> Counts:
    return jnp.where(event < 0, -1, log.events.step[event])


@for_each_design
def _hinges(result: IncrementalCollapse, post: _PostProcessed, event: Counts) -> PaddedTable:
    log, events, hinges = post.log, post.log.events, post.log.events.hinges(event)
    turns = own_rotations(result.problem, result.trace.stages, log) + post.changes
    rotation = log.sign[hinges.step, hinges.section] * events.totals(events.owner, turns, events.step[event])
    columns = _spots(result, log, hinges.step, hinges.section) | {"rotation": rotation, "yielding": hinges.yielding}
    return PaddedTable(hinges.size, columns)


@for_each_design
def _mechanism(result: IncrementalCollapse, log: StageLog) -> PaddedTable:
    frame, trace = lax.stop_gradient((result.frame, result.trace))
    last, kinematics = trace.taken - 1, Kinematics.of(linear_structure(frame))
    sections, number = tree_take((log.sections(trace.stages), log.events.owner), last)
    turns = jnp.pad(jnp.maximum(trace.turns, 0.0), (0, len(number) - len(trace.turns))) * (number > 0)
    turns += kinematics.redistribution(sections, turns, kinematics.moved(sections, turns), ~trace.unstable)
    turns = (number[:, None] == number) @ turns
    turning = (turns > TURNS * turns.max()) & log.events.leads[last] & ~trace.unstable
    order = jnp.argsort(jnp.where(turning, number, number.max() + 1))
    rotation = without_derivative(log.sign[last] * divide(turns, turns.max()), result.frame.numbers)[order]
    table = _spots(result, log, last, order) | {"rotation": rotation, "yielding": turning[order]}
    return PaddedTable(turning.sum(), table)
