"""A first-order collapse of a space frame. Of all its numbers only the factor has a derivative."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.balance import require_accuracy
from jaxbeam.model.frame import Frame, load_cases, members_at_once
from jaxbeam.numerics.arrays import Counts, Tree, divide, tree_take
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.results.collapse import TURNS, Collapse, Event, Hinge, space_spots
from jaxbeam.results.result import PaddedTable, Rows, for_each_design, last_row
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import Status, has_numbers, nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.plasticity.event_log import EventLog
from jaxbeam.solvers.plasticity.space.elastic_frame import ElasticFrame, Kinks, Resultants
from jaxbeam.solvers.plasticity.space.event_to_event import Limit, proved_factor, trace_events
from jaxbeam.solvers.plasticity.space.history import History, Snapshot, kinks_of
from jaxbeam.solvers.plasticity.space.sections import Forces, Sites, YieldSections
from jaxbeam.solvers.plasticity.work_equation import Work


class SpaceCollapse(Collapse):
    sections: YieldSections
    limit: Limit
    history: History

    @property
    def events(self) -> Rows[Event]:
        log = self._post_processed(_log)
        return self._events(_events(self, log), lambda i: _state(self, log.step_of(i)), lambda i: _hinges(self, log, i))

    @property
    def mechanism(self) -> Rows[Hinge]:
        return Rows(_mechanism(self, self._post_processed(_log)), self._hinge)

    @property
    def mode(self) -> Shape:
        """The displacements of the mechanism, for those rotations."""
        return _mode(self).titled(self.title)

    @property
    def state(self) -> State:
        return _state(self, last_row(self.history.size)).titled(self.title)

    @property
    def utilisation(self) -> Float[Array, "*batch"]:
        return _utilisation(self)

    @property
    def work(self) -> Work:
        return _work(self)

    @property
    def reached(self) -> Float[Array, "*batch case"]:
        return self.limit.forces.weights

    def steps(self) -> Iterator[tuple[float, State]]:
        factors = np.asarray(self.history.rows.forces.weights)[:, 1]
        for row in range(1, int(self.history.size)):
            yield float(factors[row]), _state(self, row)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"work": self.work.to_dict()}


@compiled_in_chunks(members_at_once(256))
def space_collapse(
    frame: Frame, status: Int[Array, ""], *, interaction: str | None, slots: int, steps: int
) -> SpaceCollapse:
    elastic, cases = ElasticFrame(frame), load_cases(frame.layout)
    effects = jax.vmap(lambda weights: elastic.effect(elastic.structure.load_case(tuple(weights))))(jnp.asarray(cases))
    sections = YieldSections.of(elastic, effects, tuple(cases.argmax(axis=1).tolist()), interaction)
    status = require_accuracy(status, effects.is_balanced.all())
    fixed = lax.stop_gradient(sections)
    limit, history = trace_events(ElasticFrame(lax.stop_gradient(frame)), fixed, status, slots, steps)
    assert history is not None
    status, factor = proved_factor(elastic, sections, limit)
    return SpaceCollapse(status, frame, nan_if_failed(status) * factor, fixed, limit, history)


def _underived(result: SpaceCollapse, numbers: Tree) -> Tree:
    """The numbers, with NaN for their derivatives."""

    def marked(a: Array) -> Array:
        return without_derivative(lax.stop_gradient(a), result.frame.numbers) if a.dtype == float else a

    return jax.tree.map(marked, numbers)


@for_each_design
def _log(result: SpaceCollapse) -> EventLog:
    return result.history.log(result.sections.member, result.history.size * has_numbers(result.status))


def _spots(result: SpaceCollapse, number: Array, row: Array, section: Array) -> dict[str, Array]:
    sections, rows = result.sections, result.history.rows
    place, piece = jnp.divmod(section, len(sections.dxi))
    at = 1.0 * place
    if sections.has_peaks:
        at = jnp.where(place < 2, at, rows.inner[row, jnp.maximum(place - 2, 0), piece])

    def resultants(row: Counts, piece: Counts, at: Array) -> Resultants:
        # Only its own member's self-stress is read.
        own = rows.forces.self_stress[row, :, sections.member[piece], None]
        alone = dataclasses.replace(sections, member=0 * sections.member)
        return alone.worst_resultants(
            Sites(0 * piece[None], piece[None], at[None], jnp.ones((4, 1), bool)), Forces(rows.forces.weights[row], own)
        )[:, 0]

    forces = jax.vmap(resultants, out_axes=1)(jnp.broadcast_to(row, piece.shape), piece, at)
    return space_spots(result.frame, number, sections.member[piece], sections.xi(piece, at), forces)


def _deformations(kink: Resultants) -> dict[str, Array]:
    return {"extension": kink[0], "rotation": kink[1], "rotation_y": -kink[2], "twist": kink[3]}


@for_each_design
def _events(result: SpaceCollapse, log: EventLog) -> PaddedTable:
    held, factor = result.history.rows.forces.weights[log.step].T
    held = jnp.where((factor > 0) | (0 not in result.sections.stages), 1.0, held)
    columns = {"forms": log.forms, "factor": jnp.minimum(factor, result.factor), "held": held}
    return PaddedTable(log.size, _underived(result, _spots(result, log.hinge, log.step, log.section) | columns))


@for_each_design
def _hinges(result: SpaceCollapse, log: EventLog, event: Counts) -> PaddedTable:
    hinges, rows = log.hinges(event), result.history.rows
    formed = jnp.zeros_like(log.step).at[log.hinge - 1].max(log.step * log.forms)
    place, piece = jnp.divmod(hinges.section, len(result.sections.dxi))
    kinks = rows.size[hinges.step, :, place, piece] - rows.size[formed, :, place, piece]
    columns = _spots(result, jnp.arange(len(place)) + 1, hinges.step, hinges.section) | _deformations(kinks.T)
    return PaddedTable(hinges.size, _underived(result, columns | {"yielding": hinges.yielding}))


def _rates(result: SpaceCollapse) -> tuple[Float[Array, " slot"], Kinks, Float[Array, "place piece"]]:
    """The mechanism's multipliers and kinks, and the size of each kink: its greatest rotation, or a bar's strain."""
    sections, limit = result.sections, result.limit
    kinks = kinks_of(sections, limit.sites, limit.places, limit.rates)
    sizes = jnp.maximum(abs(kinks.size[1:]).max(0), abs(kinks.size[0]) / sections.span)
    return jax.tree.map(lambda a: divide(a, sizes.max()), (limit.rates, kinks, sizes))


@for_each_design
def _mechanism(result: SpaceCollapse, log: EventLog) -> PaddedTable:
    (_, kinks, sizes), row = _rates(result), result.history.size - 1
    number, turns = log.owner[row], (sizes.ravel() > TURNS) & has_numbers(result.status)
    order = jnp.argsort(jnp.where(turns, number, number.max() + 1))
    columns = _spots(result, number[order], row, order) | _deformations(kinks.size.reshape(4, -1)[:, order])
    return PaddedTable(turns.sum(), _underived(result, columns | {"yielding": turns[order]}))


def _displaced(result: SpaceCollapse, status: Counts, weights: Float[Array, "2"], kinks: Kinks) -> State:
    elastic = ElasticFrame(lax.stop_gradient(result.frame))
    state = elastic.state(status, elastic.structure.load_case(tuple(weights)), kinks)
    return eqx.tree_at(lambda state: state.frame, _underived(result, state), result.frame)


@for_each_design
def _state(result: SpaceCollapse, row: Counts) -> State:
    snapshot: Snapshot = tree_take(result.history.rows, row)
    status = jnp.where((row < 0) & has_numbers(result.status), Status.ABSENT, result.status)
    return _displaced(result, status, snapshot.forces.weights, snapshot.kinks)


@for_each_design
def _mode(result: SpaceCollapse) -> Shape:
    moved = _displaced(result, result.status, jnp.zeros(2), _rates(result)[1])
    return Shape(moved.status, moved.frame, moved.node_displacements, moved.fields)


@for_each_design
def _utilisation(result: SpaceCollapse) -> Float[Array, ""]:
    return _underived(result, nan_if_failed(result.status) * result.sections.candidates(result.limit.forces)[1].max())


@for_each_design
def _work(result: SpaceCollapse) -> Work:
    """Any stresses that balance a load do its work on the mechanism, and a unit multiplier absorbs a unit of work."""
    rates = nan_if_failed(result.status) * _rates(result)[0]
    return _underived(result, Work(rates.sum(), *result.sections.loading(result.limit.sites) @ rates))
