"""A frame with hinges as a problem for the path solver, and the checks of its answer."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxbeam.analyses.collapse.pushover.curve import Options, kind_of, peak_factor, steps_of, strength_of, structure_of
from jaxbeam.analyses.collapse.pushover.result import FirstOrderPushover, Pushover
from jaxbeam.assembly.balance import has_lost_stiffness, require_accuracy
from jaxbeam.assembly.follower_loads import is_conservative
from jaxbeam.assembly.shooting.fields import joints_balance
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.numerics.arrays import Counts, Mask
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.results.collapse import Ending
from jaxbeam.results.status import RUNNING, Status, has_numbers, nan_if_failed
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.arc_length.continuation import follow_path, initial_state
from jaxbeam.solvers.arc_length.metric import PathPoint
from jaxbeam.solvers.arc_length.problem import PathProblem
from jaxbeam.solvers.arc_length.record import PathRecord
from jaxbeam.solvers.plasticity.pushover.events import FIRST_ORDER, Memory, PlasticHinges, Rules
from jaxbeam.solvers.plasticity.pushover.sensitivity import History, with_derivatives

_WIDER = 6  # as for an elastic path


@compiled_in_chunks(members_at_once(128))
def pushover(
    frame: Frame, options: Options, status: Int[Array, ""], *, rules: Rules, intervals: int, steps: int
) -> Pushover:
    def follow(task: PathProblem, _spare: Index) -> tuple[PathRecord, Mask]:
        record = follow_path(task, initial_state(task, intervals, steps)).record.designs_last()
        return record, record.status == RUNNING

    def start(task: PathProblem) -> PathRecord:
        return initial_state(task, intervals, steps).record.designs_last()

    structure, strength, goal = structure_of(frame, rules.theory), strength_of(frame, options, rules), options.goal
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
    is_accurate = _are_balanced(result, size) & ~((kind_of(result) == 1) & has_lost_stiffness(frame))
    status = require_accuracy(record.status, is_accurate)
    has_arrived = memory.ending == Ending.UNTIL
    history = History(
        structure, strength, goal, record.entries.rows, size * has_numbers(status), memory.peak, has_arrived
    )
    record = record._replace(entries=record.entries._replace(rows=with_derivatives(history), size=size))
    result = dataclasses.replace(result, status=status, record=record)
    return dataclasses.replace(result, factor=nan_if_failed(status) * peak_factor(result))


def _are_valid(options: Options) -> Bool[Array, ""]:
    hardening, limit = options.hardening, options.rotation_limit
    is_valid = jnp.isfinite(options.goal.value) & (limit is None or (limit > 0).all())
    return is_valid & (hardening is None or ((hardening >= 0) & jnp.isfinite(hardening)).all())


def _are_balanced(result: Pushover, size: Counts) -> Bool[Array, ""]:
    frame = lax.stop_gradient(result.frame)
    structure = structure_of(frame, result.rules.theory)

    def visit(so_far: Mask, index: Index, row: tuple[PathPoint, Mask]) -> tuple[Mask, None]:
        point, preloading = row
        loaded = structure.in_stage(preloading, point.factor)
        balances = joints_balance(frame, loaded, point.unknowns, point.factor * ~preloading)
        return so_far & (balances | (index >= size)), None

    rows = result.record.entries.rows.point, steps_of(result).preloading
    return bounded_scan(size, visit, jnp.array(True), lax.stop_gradient(rows), length=len(rows[1]))[0]
