"""A first-order collapse. It holds the factor and the trace; the rest is worked out when it is first asked for."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.collapse.chronicle import Chronicle, chronicle
from jaxbeam.analyses.collapse.hinges import Event, Hinge
from jaxbeam.analyses.collapse.history import History, Turns, retrace
from jaxbeam.analyses.collapse.least_deflections import Kinematics
from jaxbeam.analyses.collapse.result import Collapse, spots
from jaxbeam.analyses.collapse.sharing import Sharing
from jaxbeam.analyses.collapse.sites import NO_SITE, Sites, problem_of, reduce_to_sites
from jaxbeam.analyses.collapse.states import hinged_state
from jaxbeam.analyses.collapse.tracing import Trace
from jaxbeam.analyses.collapse.work import Work, work_equation
from jaxbeam.analyses.result import for_each_design, last_row
from jaxbeam.analyses.rows import Rows, Table
from jaxbeam.analyses.state import Shape, State
from jaxbeam.analyses.status import Status, has_numbers, poison
from jaxbeam.model.packing import load_cases
from jaxbeam.numerics.arrays import Counts, Lanes, namespace

# A hinge that turns less than this share of the greatest is not part of the mechanism.
_TURNS = 1e-7


class _Story(NamedTuple):
    sites: Sites
    history: History
    chronicle: Chronicle
    motion: Turns  # of the mechanism
    events: Table
    mechanism: Table


class Proved(Collapse):
    """In first-order theory, where the static and the kinematic theorem meet."""

    trace: Trace

    @property
    def events(self) -> Rows[Event]:
        story = self._story(_tell)
        return self._events(story.events, lambda i: _event_state(self, story, i), lambda i: _hinges_at(self, story, i))

    @property
    def mechanism(self) -> Rows[Hinge]:
        return Rows(self._story(_tell).mechanism, self._hinge)

    @property
    def mode(self) -> Shape:
        """The displacements of the mechanism, for those rotations."""
        moved = _mechanism_state(self, self._story(_tell))
        return Shape(moved.status, moved.frame, moved.node_displacements, moved.fields, title=self.title)

    @property
    def state(self) -> State:
        return _step_state(self, self._story(_tell), last_row(self.trace.taken)).titled(self.title)

    @property
    def utilisation(self) -> Float[Array, "*batch"]:
        return _utilisation(self, self.state.extremes)

    @property
    def work(self) -> Work:
        return _work(self, self._story(_tell).motion)

    @property
    def reached(self) -> Float[Array, "*batch case"]:
        return self.trace.ending.stress.weights

    def steps(self) -> Iterator[tuple[float, State]]:
        factors = np.asarray(self._story(_tell).history.weights)[:, -1]
        for step in np.flatnonzero(np.asarray(self.trace.steps.size)[: int(self.trace.taken)] > 0).tolist():
            yield float(factors[step]), _step_state(self, self._story(_tell), step)

    def to_dict(self) -> dict[str, Any]:
        whole, work = super().to_dict(), jax.device_get(self.work)
        return whole | {"work": {key: float(getattr(work, key)) for key in (*Work._fields, "factor")}}


@for_each_design
def _tell(result: Proved) -> _Story:
    trace = result.trace._replace(taken=jnp.where(has_numbers(result.status), result.trace.taken, 0))
    problem = problem_of(result.frame)
    sites = reduce_to_sites(problem)[0]
    history, ending = retrace(sites, trace)
    sharing = Sharing(problem.structure, sites, Kinematics.of(problem.structure))
    history, motion = sharing.history(history, trace), sharing.mechanism(history, trace, ending)
    events = chronicle(sites, history, trace.taken)
    held, factor = (history.weights[events.step] @ load_cases(sites.layout)).T
    columns = _spots(result, sites, events.hinge, events.site, history.place[events.step, events.site])
    columns |= {"forms": events.forms, "factor": factor, "held": held + (len(sites.gross) == 1)}

    number = jnp.where(motion.site == NO_SITE, 0, events.owner[trace.taken - 1, motion.site])
    same = number[:, None] == number
    turn = same @ (sites.where(motion.site).sign * motion.angle)
    motion = motion._replace(angle=motion.angle / turn.max(), levered=motion.levered / turn.max())
    turn /= turn.max()
    turns = (turn > _TURNS) & (same.argmax(axis=1) == np.arange(len(number))) & (trace.taken > 0)
    # A hinge is named as its event names it, whichever of its sites turns.
    site = _leading_sites(sites, events, trace.taken - 1)[number - 1]
    hinges = _spots(result, sites, number, site, history.place[trace.taken - 1, site])
    hinges |= {"rotation": sites.where(site).sign * turn, "yielding": turns}
    order = jnp.argsort(jnp.where(turns, number, len(events.step) + 1))
    mechanism = Table(turns.sum(), {name: column[order] for name, column in hinges.items()})
    return _Story(sites, history, events, motion, Table(events.size, columns), mechanism)


def _spots(result: Proved, sites: Sites, number: Array, site: Array, place: Array) -> dict[str, Array]:
    where = sites.where(site)
    return spots(result.frame, number, where.member, place, where.sign * sites.capacity[where.member])


def _leading_sites(sites: Sites, events: Chronicle, step: Counts) -> Int[Array, " hinge"]:
    first = jnp.full(len(events.step) + 1, sites.size - 1).at[events.owner[step]].min(sites.ranks)
    return jnp.argsort(sites.ranks)[first[1:]]


def _turns_until(story: _Story, step: Counts) -> Turns:
    turns = story.history.turns
    counts = jnp.arange(len(turns.site))[:, None] <= step
    return turns._replace(site=jnp.where(counts, turns.site, NO_SITE))


def _state_after(result: Proved, story: _Story, step: Counts) -> State:
    turns = jax.tree.map(jnp.ravel, _turns_until(story, step))
    status = jnp.where((step < 0) & has_numbers(result.status), Status.ABSENT, result.status)
    return hinged_state(result.frame, status, story.sites, story.history.weights[step], turns)


_step_state = for_each_design(_state_after)


def _event_state(result: Proved, story: _Story, event: Counts) -> State:
    xp = namespace(event, story.chronicle.step)
    step = xp.take_along_axis(xp.asarray(story.chronicle.step), xp.maximum(event, 0)[..., None], -1)[..., 0]
    return _step_state(result, story, xp.where(event < 0, -1, step))


@for_each_design
def _mechanism_state(result: Proved, story: _Story) -> State:
    return hinged_state(result.frame, result.status, story.sites, jnp.zeros_like(story.sites.gross), story.motion)


@for_each_design
def _hinges_at(result: Proved, story: _Story, event: Int[Array, ""]) -> Table:
    sites, history, events = story[:3]
    step, room, rows = events.step[event], len(events.step), jnp.arange(len(events.step))
    past = rows <= event

    # A hinge that has unloaded stays where it did so.
    closed = jnp.where(past & ~events.forms, events.hinge - 1, room)
    when = jnp.full(room, step).at[closed].set(events.step, mode="drop")
    site = _leading_sites(sites, events, step).at[closed].set(events.site, mode="drop")

    turns = _turns_until(story, step)
    turning = jnp.where(turns.site == NO_SITE, 0, events.owner[rows[:, None], turns.site])
    sense = sites.where(site).sign
    rotation = sense * jnp.zeros(room + 1).at[turning].add(sites.where(turns.site).sign * turns.angle)[1:]
    columns = _spots(result, sites, rows + 1, site, history.place[when, site])
    columns |= {"rotation": rotation, "yielding": jnp.ones(room, bool).at[closed].set(False, mode="drop")}
    return Table(jnp.sum(past & events.forms), columns)


@for_each_design
def _utilisation(result: Proved, extremes: Float[Array, "2 field member"]) -> Lanes:
    return jnp.max(abs(extremes[:, 2]) / result.frame.members["Mp"])


@for_each_design
def _work(result: Proved, mechanism: Turns) -> Work:
    return Work(*(poison(result.status) * part for part in work_equation(problem_of(result.frame), mechanism)))
