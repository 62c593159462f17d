"""The result of the stepped solver: from its stages to the events that an engineer would list."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.hinges import Event, Hinge
from jaxbeam.analyses.collapse.result import Collapse, spots
from jaxbeam.analyses.collapse.stepped.equations import Posed, Rules, displaced, weights
from jaxbeam.analyses.collapse.stepped.iteration import Trace
from jaxbeam.analyses.collapse.stepped.stages import YIELDS, Stage, with_derivatives
from jaxbeam.analyses.collapse.stepped.stepping import trace
from jaxbeam.analyses.result import for_each_design
from jaxbeam.analyses.rows import Rows, Table
from jaxbeam.analyses.shooting.equations import Mesh
from jaxbeam.analyses.shooting.outcomes import state_of
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import Status, has_numbers, poison
from jaxbeam.model import geometry
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.batching import one_by_one
from jaxbeam.numerics.compiling import compiled
from jaxbeam.numerics.implicit import without_derivative

# A hinge that unloads this near to one that forms, as a share of that one's member, has only moved.
_BESIDE = 0.03


class _Chronicle(NamedTuple):
    """By stage and slot, as each stage closes."""

    number: Int[Array, "stage slot"]  # 0 if idle
    member: Int[Array, "stage slot"]
    sign: Float[Array, "stage slot"]
    events: Int[Array, " event"]  # flat, over (stage, whether it unloads, slot)
    size: Counts


class Stepped(Collapse):
    posed: Posed
    trace: Trace

    @property
    def unstable(self) -> Bool[Array, "*batch"]:
        return self.trace.unstable & has_numbers(self.status)

    @property
    def events(self) -> Rows[Event]:
        return self._events(_events(self), lambda i: _event_state(self, i), lambda i: _hinges(self, i))

    @property
    def mechanism(self) -> Rows[Hinge]:
        return Rows(_mechanism(self), self._hinge)

    @property
    def state(self) -> State:
        return _stage_state(self, self.trace.taken - 1).titled(self.title)

    @property
    def utilisation(self) -> Float[Array, "*batch"]:
        return poison(self.status) * without_derivative(1 - self.trace.least_margin, self.frame.numbers)

    @property
    def reached(self) -> Float[Array, "*batch case"]:
        return _reached(self)

    def steps(self) -> Iterator[tuple[float, State]]:
        for i in range(int(self.trace.taken)):
            yield float(self.trace.stages.numbers.z[i, -1] * ~self.trace.stages.holding[i]), _stage_state(self, i)


@compiled
def stepped(frame: Frame, status: Int[Array, ""], *, rules: Rules, room: int) -> Stepped:
    posed, members = Posed(frame, rules), len(frame.layout.members)
    found = one_by_one(lambda task: trace(*task, room=room), 30000 * members**2)(lax.stop_gradient((posed, status)))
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


def _state(result: Stepped, index: Counts) -> State:
    stage, one = _stage(result, index), jnp.ones(len(result.frame.layout.members), int)
    kinked = stage.kinked._replace(place=geometry.share_of(stage.numbers.place, 1.0))
    structure, unknowns, _ = displaced(result.posed, kinked, stage.numbers.z)
    status = jnp.where((index < 0) & has_numbers(result.status), Status.ABSENT, result.status)
    return state_of(result.frame, status, structure, unknowns, Mesh(one, one), judged=False)


_stage_state = for_each_design(_state)


def _chronicle(result: Stepped) -> _Chronicle:
    frame, stages = lax.stop_gradient((result.frame, result.trace.stages))
    taken, (room, slots) = result.trace.taken * has_numbers(result.status), stages.sign.shape
    closing, index = stages.closing, jnp.arange(room)[:, None]
    new = (closing.kind == YIELDS)[:, None] & (closing.slot[:, None] == jnp.arange(slots)) & (index < taken)
    member = jnp.where(new, closing.site.member[:, None], stages.hinges % len(frame.layout.members))
    sign = jnp.where(new, closing.site.sign[:, None], stages.sign) * (index < taken)
    leaves = (sign != 0) & (jnp.roll(stages.sign, -1, axis=0) == 0) & (index < taken - 1)

    where = spots(frame, member, member, stages.numbers.spots, sign)
    apart = abs((where["x"] + 1j * where["y"]) - (new * (where["x"] + 1j * where["y"])).sum(axis=1, keepdims=True))
    beside = leaves & ~new & (new & ~leaves).any(axis=1, keepdims=True)
    beside &= apart < _BESIDE * geometry.lengths(frame)[closing.site.member][:, None]
    moved = beside & (jnp.cumsum(beside, axis=1) == 1)
    forms, unloads = new & ~leaves & ~moved.any(axis=1, keepdims=True), leaves & ~new & ~moved

    def number(before: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        new, moved, fresh, used = row
        return (jnp.where(new, (moved * before).sum() + fresh, before) * used,) * 2  # pyright: ignore[reportReturnType]

    fresh = jnp.cumsum(forms.any(axis=1)) * forms.any(axis=1)
    numbers = lax.scan(number, jnp.zeros(slots, int), (new, moved, fresh, sign != 0))[1]
    happens = jnp.stack([forms, unloads], axis=1).ravel()
    return _Chronicle(numbers, member, sign, jnp.nonzero(happens, size=2 * room)[0], happens.sum())


def _spots(result: Stepped, story: _Chronicle, stage: Array, slot: Array) -> dict[str, Array]:
    numbers = result.trace.stages.numbers
    columns = (a[stage, slot] for a in (story.number, story.member, numbers.spots, numbers.moments))
    return spots(result.frame, *columns)


def _taken_apart(story: _Chronicle) -> tuple[Array, ...]:
    """Each event's stage, whether it is an unloading, and its slot."""
    return jnp.unravel_index(story.events, (len(story.sign), 2, story.sign.shape[1]))


@for_each_design
def _events(result: Stepped) -> Table:
    story, stages = _chronicle(result), result.trace.stages
    stage, unloads, slot = _taken_apart(story)
    held, factor = jax.vmap(weights)(stages.kinked, stages.numbers.z)[stage].T
    return Table(
        story.size, _spots(result, story, stage, slot) | {"forms": unloads == 0, "factor": factor, "held": held}
    )


@for_each_design
def _event_state(result: Stepped, event: Counts) -> State:
    return _state(result, jnp.where(event < 0, -1, _taken_apart(_chronicle(result))[0][event]))


@for_each_design
def _hinges(result: Stepped, event: Counts) -> Table:
    story, stages = _chronicle(result), result.trace.stages
    (stage, unloads, slot), (room, slots) = _taken_apart(story), story.sign.shape
    past, number = jnp.arange(len(stage)) <= event, story.number[stage, slot]
    owner = jnp.where(jnp.arange(room)[:, None] <= stage[event], story.number, 0)
    latest = jnp.zeros(room + 1, int).at[owner.ravel()].max(jnp.arange(owner.size))[1:]
    turns = stages.numbers.z[:, -1 - slots : -1] * result.posed.units[2] * (stages.sign != 0)
    rotation = story.sign.ravel()[latest] * jnp.zeros(room + 1).at[owner].add(turns)[1:]
    yielding = jnp.ones(room + 1, bool).at[number * (past & (unloads == 1))].set(False)[1:]
    columns = _spots(result, story, *jnp.divmod(latest, slots)) | {"rotation": rotation, "yielding": yielding}
    return Table(jnp.sum(past & (unloads == 0)), columns)


@for_each_design
def _mechanism(result: Stepped) -> Table:
    story, found = _chronicle(result), result.trace
    sign, number = story.sign[found.taken - 1], story.number[found.taken - 1]
    turning = (found.turns > 1e-7) & (sign != 0) & ~found.unstable
    order = jnp.argsort(jnp.where(turning, number, number.max() + 1))
    rotation = without_derivative(sign * found.turns, result.frame.numbers)[order]
    columns = _spots(result, story, found.taken - 1, order) | {"rotation": rotation, "yielding": turning[order]}
    return Table(turning.sum(), columns)
