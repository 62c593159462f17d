"""A first-order collapse. It holds the factor and the trace; the rest is worked out when it is first asked for."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.model.frame import load_cases
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.results.collapse import TURNS, Collapse, Event, Hinge, spots
from jaxbeam.results.result import PaddedTable, Rows, for_each_design, last_row
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import Status, has_numbers, nan_if_failed
from jaxbeam.solvers.plasticity.event_log import EventLog, first_order_log
from jaxbeam.solvers.plasticity.event_to_event import EventTrace, HingeHistory, HingeRotations, retrace
from jaxbeam.solvers.plasticity.least_deflections import Kinematics, RotationSharing
from jaxbeam.solvers.plasticity.sites import NO_SITE, YieldSites, problem_of, reduce_to_sites
from jaxbeam.solvers.plasticity.work_equation import Work, plastic_state, work_equation


class _PostProcessed(NamedTuple):
    sites: YieldSites
    history: HingeHistory
    log: EventLog
    motion: HingeRotations  # of the mechanism
    events: PaddedTable
    mechanism: PaddedTable


class FirstOrderCollapse(Collapse):
    """A collapse in first-order theory, where the static and the kinematic theorem meet."""

    trace: EventTrace

    @property
    def events(self) -> Rows[Event]:
        post = self._post_processed(_post_process)
        return self._events(
            post.events, lambda i: _step_state(self, post, post.log.step_of(i)), lambda i: _hinges_at(self, post, i)
        )

    @property
    def mechanism(self) -> Rows[Hinge]:
        return Rows(self._post_processed(_post_process).mechanism, self._hinge)

    @property
    def mode(self) -> Shape:
        """The displacements of the mechanism, for those rotations."""
        moved = _mechanism_state(self, self._post_processed(_post_process))
        return Shape(moved.status, moved.frame, moved.node_displacements, moved.fields, title=self.title)

    @property
    def state(self) -> State:
        return _step_state(self, self._post_processed(_post_process), last_row(self.trace.taken)).titled(self.title)

    @property
    def utilisation(self) -> Float[Array, "*batch"]:
        return _utilisation(self, self.state.extremes)

    @property
    def work(self) -> Work:
        return _work(self, self._post_processed(_post_process).motion)

    @property
    def reached(self) -> Float[Array, "*batch case"]:
        return self.trace.ending.diagram.weights

    def steps(self) -> Iterator[tuple[float, State]]:
        factors = np.asarray(self._post_processed(_post_process).history.weights)[:, -1]
        for step in np.flatnonzero(np.asarray(self.trace.steps.size)[: int(self.trace.taken)] > 0).tolist():
            yield float(factors[step]), _step_state(self, self._post_processed(_post_process), step)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"work": self.work.to_dict()}


@for_each_design
def _post_process(result: FirstOrderCollapse) -> _PostProcessed:
    trace = result.trace._replace(taken=jnp.where(has_numbers(result.status), result.trace.taken, 0))
    problem = problem_of(result.frame)
    sites = reduce_to_sites(problem)[0]
    history, ending = retrace(sites, trace)
    sharing = RotationSharing(problem.structure, sites, Kinematics.of(problem.structure))
    history, motion = sharing.history(history, trace), sharing.mechanism(history, trace, ending)
    events = first_order_log(sites, history, trace.taken)
    preload, factor = (history.weights[events.step] @ load_cases(sites.layout)).T
    columns = _spots(result, sites, events.hinge, events.section, history.xi[events.step, events.section])
    columns |= {"forms": events.forms, "factor": factor, "held": preload + (len(sites.gross) == 1)}

    number = jnp.where(motion.site == NO_SITE, 0, events.owner[trace.taken - 1, motion.site])
    same = number[:, None] == number
    turn = same @ (sites.where(motion.site).sign * motion.angle)
    motion = motion._replace(angle=motion.angle / turn.max(), rotation_moment=motion.rotation_moment / turn.max())
    turn /= turn.max()
    turns = (turn > TURNS) & (same.argmax(axis=1) == np.arange(len(number))) & (trace.taken > 0)
    # A hinge is named as its event names it, whichever of its sites turns.
    site = events.leaders(trace.taken - 1)[number - 1]
    hinges = _spots(result, sites, number, site, history.xi[trace.taken - 1, site])
    hinges |= {"rotation": sites.where(site).sign * turn, "yielding": turns}
    order = jnp.argsort(jnp.where(turns, number, len(events.step) + 1))
    mechanism = PaddedTable(turns.sum(), {name: column[order] for name, column in hinges.items()})
    return _PostProcessed(sites, history, events, motion, PaddedTable(events.size, columns), mechanism)


def _spots(result: FirstOrderCollapse, sites: YieldSites, number: Array, site: Array, xi: Array) -> dict[str, Array]:
    where = sites.where(site)
    return spots(result.frame, number, where.member, xi, where.sign * sites.Mp[where.member])


def _turns_until(post: _PostProcessed, step: Counts) -> HingeRotations:
    turns = post.history.turns
    counts = jnp.arange(len(turns.site))[:, None] <= step
    return turns._replace(site=jnp.where(counts, turns.site, NO_SITE))


def _state_after(result: FirstOrderCollapse, post: _PostProcessed, step: Counts) -> State:
    turns = jax.tree.map(jnp.ravel, _turns_until(post, step))
    status = jnp.where((step < 0) & has_numbers(result.status), Status.ABSENT, result.status)
    return plastic_state(result.frame, status, post.sites, post.history.weights[step], turns)


_step_state = for_each_design(_state_after)


@for_each_design
def _mechanism_state(result: FirstOrderCollapse, post: _PostProcessed) -> State:
    return plastic_state(result.frame, result.status, post.sites, jnp.zeros_like(post.sites.gross), post.motion)


@for_each_design
def _hinges_at(result: FirstOrderCollapse, post: _PostProcessed, event: Int[Array, ""]) -> PaddedTable:
    sites, turns, log, hinges = post.sites, post.history.turns, post.log, post.log.hinges(event)
    owner = jnp.where(turns.site == NO_SITE, 0, jnp.take_along_axis(log.owner, turns.site, axis=1))
    rotation = log.totals(owner, sites.where(turns.site).sign * turns.angle, log.step[event])
    xi = post.history.xi[hinges.step, hinges.section]
    columns = _spots(result, sites, jnp.arange(len(xi)) + 1, hinges.section, xi)
    columns |= {"rotation": sites.where(hinges.section).sign * rotation, "yielding": hinges.yielding}
    return PaddedTable(hinges.size, columns)


@for_each_design
def _utilisation(result: FirstOrderCollapse, extremes: Float[Array, "2 field member"]) -> Lanes:
    return jnp.max(abs(extremes[:, 2]) / result.frame.members["Mp"])


@for_each_design
def _work(result: FirstOrderCollapse, mechanism: HingeRotations) -> Work:
    return Work(*(nan_if_failed(result.status) * part for part in work_equation(problem_of(result.frame), mechanism)))
