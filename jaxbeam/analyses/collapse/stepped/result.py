"""The result of the stepped solver: from its stages to the events that an engineer would list."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.balance import has_lost_stiffness, refusing
from jaxbeam.analyses.collapse.hinges import Event, Hinge
from jaxbeam.analyses.collapse.least_deflections import Kinematics
from jaxbeam.analyses.collapse.result import Collapse, spots
from jaxbeam.analyses.collapse.stepped.chronicle import Chronicle, chronicle, own_rotations, redistributed
from jaxbeam.analyses.collapse.stepped.equations import Posed, Rules, displaced, weights
from jaxbeam.analyses.collapse.stepped.iteration import Trace
from jaxbeam.analyses.collapse.stepped.stages import Stage, with_derivatives
from jaxbeam.analyses.collapse.stepped.stepping import trace
from jaxbeam.analyses.elastic.linearising import linear_structure
from jaxbeam.analyses.result import for_each_design, last_row
from jaxbeam.analyses.rows import Rows, Table
from jaxbeam.analyses.shooting.equations import Mesh
from jaxbeam.analyses.shooting.outcomes import joints_balance, state_of
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import Status, has_numbers, poison
from jaxbeam.elements.beam import NOWHERE
from jaxbeam.model import geometry
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Counts, divide
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.runtime.batching import one_by_one
from jaxbeam.runtime.compiling import compiled


class Stepped(Collapse):
    posed: Posed
    trace: Trace

    @property
    def unstable(self) -> Bool[Array, "*batch"]:
        return self.trace.unstable & has_numbers(self.status)

    @property
    def events(self) -> Rows[Event]:
        story = self._story(_tell)
        table = _events(self, story.chronicle)
        return self._events(table, lambda i: _event_state(self, story, i), lambda i: _hinges(self, story, i))

    @property
    def mechanism(self) -> Rows[Hinge]:
        return Rows(_mechanism(self, self._story(_tell).chronicle), self._hinge)

    @property
    def state(self) -> State:
        return _stage_state(self, self._story(_tell), last_row(self.trace.taken)).titled(self.title)

    @property
    def utilisation(self) -> Float[Array, "*batch"]:
        return _utilisation(self)

    @property
    def reached(self) -> Float[Array, "*batch case"]:
        return _reached(self)

    def steps(self) -> Iterator[tuple[float, State]]:
        stages = jax.device_get(self.trace.stages)
        for i in range(int(self.trace.taken)):
            factor = stages.numbers.z[i, -1] * ~stages.holding[i]
            yield float(factor), _stage_state(self, self._story(_tell), i)


@compiled
def stepped(frame: Frame, status: Int[Array, ""], *, rules: Rules, room: int) -> Stepped:
    posed, members = Posed(frame, rules), len(frame.layout.members)
    found = one_by_one(lambda task: trace(*task, room=room), lax.stop_gradient((posed, status)), 30000 * members**2)
    last = jax.tree.map(lambda a: a[found.taken - 1], found.stages)
    factor = weights(last.kinked, last.numbers.z)[1]
    sound = joints_balance(frame, *displaced(lax.stop_gradient(posed), last.kinked, last.numbers.z)[:2], factor)
    found = found._replace(status=refusing(found.status, sound & ~(found.unstable & has_lost_stiffness(frame))))
    found = found._replace(stages=with_derivatives(posed, found.stages, found.taken * has_numbers(found.status)))
    return Stepped(
        found.status, frame, poison(found.status) * found.stages.numbers.z[found.taken - 1, -1], posed, found
    )


def _stage(result: Stepped, index: Counts) -> Stage:
    return jax.tree.map(lambda a: a[index], result.trace.stages)


@for_each_design
def _reached(result: Stepped) -> Float[Array, "2"]:
    stage = _stage(result, jnp.maximum(result.trace.taken - 1, 0))
    return weights(stage.kinked, stage.numbers.z)


class _Story(NamedTuple):
    chronicle: Chronicle
    changes: Float[Array, "stage column"]  # of the rotations, for the least deflections
    shifts: Float[Array, "stage free"]  # of the displacements, likewise


@for_each_design
def _tell(result: Stepped) -> _Story:
    stages, taken = result.trace.stages, result.trace.taken * has_numbers(result.status)
    story = chronicle(result.frame.layout, stages, taken)
    return _Story(story, *redistributed(result.posed, stages, story, taken))


def _state(result: Stepped, story: _Story, index: Counts) -> State:
    stage, posed, one = _stage(result, index), result.posed, jnp.ones(len(result.frame.layout.members), int)
    place, angle = _added_kinks(result, story, index)
    kinked = stage.kinked._replace(
        place=geometry.share_of(jnp.vstack([stage.numbers.place, place]), 1.0),
        angle=jnp.vstack([stage.numbers.angle, angle]),
    )
    free = posed.sections[0]
    z = stage.numbers.z.at[:free].add(story.shifts[index] / posed.scales(len(stage.sign))[:free])
    structure, unknowns, _ = displaced(posed, kinked, z)
    status = jnp.where((index < 0) & has_numbers(result.status), Status.ABSENT, result.status)
    return state_of(result.frame, status, structure, unknowns, Mesh(one, one), judged=False)


def _added_kinks(result: Stepped, story: _Story, last: Counts) -> tuple[Array, Array]:
    """The places and angles, by kink and member, of the changes up to a stage. A hinge has a kink for each sign."""
    told, numbers = story.chronicle, result.trace.stages.numbers
    rows, members = numbers.place.shape[1:]
    angle = told.sign * story.changes * (jnp.arange(len(told.sign))[:, None] <= last)

    def summed(values: Array) -> Float[Array, "hinge member"]:
        return jnp.zeros((2 * len(told.events) + 2, members)).at[2 * told.number + (angle > 0), told.member].add(values)

    total, used = summed(angle), summed(abs(angle)) > 1e-12 * result.posed.units[2]
    place = jnp.clip(divide(summed(abs(angle) * numbers.spots), summed(abs(angle)) * used), 0, 1)
    order = jnp.argsort(~used, axis=0)[:rows]
    return tuple(jnp.take_along_axis(a, order, axis=0) for a in (jnp.where(used, place, NOWHERE), total * used))  # pyright: ignore[reportReturnType]


@for_each_design
def _utilisation(result: Stepped) -> Float[Array, ""]:
    return poison(result.status) * without_derivative(1 - result.trace.least_margin, result.frame.numbers)


_stage_state = for_each_design(_state)


def _spots(result: Stepped, story: Chronicle, stage: Array, column: Array) -> dict[str, Array]:
    numbers = result.trace.stages.numbers
    return spots(
        result.frame, *(a[stage, column] for a in (story.number, story.member, numbers.spots, numbers.moments))
    )


@for_each_design
def _events(result: Stepped, story: Chronicle) -> Table:
    stages, (stage, unloads, column) = result.trace.stages, story.taken_apart()
    held, factor = jax.vmap(weights)(stages.kinked, stages.numbers.z)[stage].T
    own = {"forms": unloads == 0, "factor": factor, "held": held}
    return Table(story.size, _spots(result, story, stage, column) | own)


def _event_state(result: Stepped, story: _Story, event: Counts) -> State:
    return _stage_state(result, story, _event_stage(result, story.chronicle, event))


@for_each_design
def _event_stage(_result: Stepped, story: Chronicle, event: Counts) -> Counts:
    return jnp.where(event < 0, -1, story.taken_apart()[0][event])


@for_each_design
def _hinges(result: Stepped, story: _Story, event: Counts) -> Table:
    told = story.chronicle
    (stage, unloads, column), (room, columns), most = told.taken_apart(), told.sign.shape, len(told.events)
    past, number = jnp.arange(most) <= event, told.number[stage, column]
    owner = jnp.where(jnp.arange(room)[:, None] <= stage[event], told.number, 0)
    latest = jnp.zeros(most + 1, int).at[(owner * told.leads).ravel()].max(jnp.arange(owner.size))[1:]
    turns = own_rotations(result.posed, result.trace.stages, told) + story.changes
    rotation = told.sign.ravel()[latest] * jnp.zeros(most + 1).at[owner].add(turns)[1:]
    yielding = jnp.ones(most + 1, bool).at[number * (past & (unloads == 1))].set(False)[1:]
    table = _spots(result, told, *jnp.divmod(latest, columns)) | {"rotation": rotation, "yielding": yielding}
    return Table(jnp.sum(past & (unloads == 0)), table)


@for_each_design
def _mechanism(result: Stepped, story: Chronicle) -> Table:
    frame, found = lax.stop_gradient((result.frame, result.trace))
    last, kinematics = found.taken - 1, Kinematics.of(linear_structure(frame))
    sections, number = jax.tree.map(lambda a: a[last], (story.sections(found.stages), story.number))
    turns = jnp.pad(jnp.maximum(found.turns, 0.0), (0, len(number) - len(found.turns))) * (number > 0)
    turns += kinematics.redistribution(sections, turns, kinematics.moved(sections, turns), ~found.unstable)
    turns = (number[:, None] == number) @ turns
    turning = (turns > 1e-7 * turns.max()) & story.leads[last] & ~found.unstable
    order = jnp.argsort(jnp.where(turning, number, number.max() + 1))
    rotation = without_derivative(story.sign[last] * divide(turns, turns.max()), result.frame.numbers)[order]
    table = _spots(result, story, last, order) | {"rotation": rotation, "yielding": turning[order]}
    return Table(turning.sum(), table)
