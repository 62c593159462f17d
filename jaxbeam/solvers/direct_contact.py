"""The active-set method for contact, under the direct stiffness method.

All the constraints that are violated are exchanged at once, for as long as that lowers their number, and then one at a
time. A frame that has lost too many supports is held by the weak springs of its factorisation, so its motion shows
which supports it would fall on.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxbeam.assembly.contact import Contact, has_contact
from jaxbeam.assembly.direct.resolution import DirectResolution
from jaxbeam.assembly.direct.stiffness import Displacements, Response, Stiffness
from jaxbeam.assembly.direct.structure import Prestress, Structure
from jaxbeam.assembly.series_fields import SeriesFields
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.model.frame import Frame
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import flat, tree_where
from jaxbeam.numerics.implicit import without_tangents
from jaxbeam.results.state import State
from jaxbeam.results.status import RUNNING, Status, first_termination, set_running
from jaxbeam.solvers.contact_rules import Margins, changes, exchanged, most_rounds, sampled_edges, with_edges

_PATIENCE = 4  # rounds in which no fewer are in the wrong
_MOST_FALLS = 8
_SAMPLES = 48  # of the gap, for each piece


class _Trial(NamedTuple):
    following: Contact
    is_still: Bool[Array, ""]  # the edges
    status: Int[Array, ""]


class _Search(NamedTuple):
    contact: Contact
    before: Contact
    status: Int[Array, ""]
    rounds: Int[Array, ""]
    fewest: Int[Array, ""]
    idle: Int[Array, ""]
    falls: Int[Array, ""]


def linear_contact(
    frame: Frame, status: Int[Array, ""], resolution: DirectResolution
) -> tuple[Contact | None, Int[Array, ""]]:
    """The contact in linear theory, if anything can let go, and the status."""
    if not has_contact(frame.layout):
        return None, status

    def trial(contact: Contact, _: Contact, together: Array) -> _Trial:
        structure = Structure(frame, resolution, contact)
        response = structure.respond(structure.stiffness(), structure.load_case())
        unbalanced = jnp.where(contact.has_let_go, Status.OVERTURNED, Status.ILL_CONDITIONED)
        return _updated(
            structure, response, together, jnp.where(structure.is_balanced(response), Status.OK, unbalanced)
        )

    return without_tangents(lambda: _search(frame, status, Contact.closed(frame.layout, resolution.edges), trial))


def second_order_contact(
    frame: Frame,
    status: Int[Array, ""],
    resolution: DirectResolution,
    start: Contact,
    solve: Callable[[Frame, Contact, Array], tuple[State, Array, Response, Displacements]],
) -> tuple[Contact, Int[Array, ""]]:
    """The search starts from linear theory's contact. An unstable frame gets the supports that it moves towards."""

    def trial(contact: Contact, before: Contact, together: Array) -> _Trial:
        state, _, response, fall = solve(frame, contact, jnp.array(Status.OK))
        structure = Structure(frame, resolution, contact)
        stands = (state.status == Status.OK) | (state.status == Status.UNRESOLVED)
        rates = _margins(structure, response._replace(displacements=fall), is_change=True)
        # It falls away from what it has just let go of.
        opening = (rates.support_gaps * (contact.released & ~before.released)).sum()
        way = jnp.where(opening + rates.member_gaps @ (contact.slack & ~before.slack) < 0, -1.0, 1.0)
        rates = rates._replace(support_gaps=way * rates.support_gaps, member_gaps=way * rates.member_gaps)
        caught = exchanged(contact, rates._replace(force=jnp.array(jnp.inf)), 1)._replace(loose=jnp.array(True))
        standing = _updated(structure, response, together, jnp.array(Status.OK))
        return tree_where(stands, standing, _Trial(caught, jnp.array(True), state.status))

    return without_tangents(lambda: _search(frame, status, start, trial))


def falling(structure: Structure, elastic: Stiffness, prestress: Prestress, start: Displacements) -> Displacements:
    """The motion that the geometric stiffness makes of this one, by a few steps of the power method."""

    def amplified(_: int, moved: Displacements) -> Displacements:
        loads = jax.tree.map(jnp.negative, structure.geometric_product(prestress, moved))
        moved = elastic.solve(loads).displacements
        return jax.tree.map(lambda a: a / (abs(flat(moved.nodes)).max() + 1e-300), moved)

    return without_tangents(lambda: lax.fori_loop(0, 3, amplified, start))


def _search(
    frame: Frame, status: Int[Array, ""], start: Contact, trial: Callable[[Contact, Contact, Array], _Trial]
) -> tuple[Contact, Int[Array, ""]]:
    def improve(search: _Search) -> _Search:
        following, is_still, ended = trial(search.contact, search.before, search.idle < _PATIENCE)
        wrong, falls = changes(following, search.contact), search.falls + following.loose
        terminations = [
            ((wrong == 0) & is_still | (falls > _MOST_FALLS), ended),
            (search.rounds > most_rounds(frame.layout), jnp.where(ended == Status.OK, Status.NO_CONVERGENCE, ended)),
        ]
        ended = first_termination(search.status, terminations)
        is_better = (wrong < search.fewest) & (search.idle < _PATIENCE) | (wrong == 0)
        fewest = jnp.where(is_better & (wrong > 0), wrong, search.fewest)
        idle = jnp.where(is_better, 0, search.idle + 1)
        contact = tree_where(ended == RUNNING, following._replace(loose=jnp.array(False)), search.contact)
        return _Search(contact, search.contact, ended, search.rounds + 1, fewest, idle, falls)

    zero = jnp.zeros((), int)
    first = _Search(
        start, start, set_running(status), zero, zero + start.released.size + start.slack.size + 1, zero, zero
    )
    last = lax.while_loop(lambda search: search.status == RUNNING, improve, first)
    return last.contact, last.status


def _updated(structure: Structure, response: Response, together: Array, status: Int[Array, ""]) -> _Trial:
    contact, frame, pieces = structure.contact, structure.frame, structure.pieces
    assert contact is not None
    following = exchanged(contact, _margins(structure, response), together)
    if not len(contact.edges):
        return _Trial(following, jnp.array(True), status)
    motion, eccentricity = structure.members.motion(*response.displacements[1:3])[0], structure.sections.eccentricity
    deflection = motion.deflection[:, :1] + (
        0.0 if eccentricity is None else pieces.spread(eccentricity[:1]) * motion.twist
    )
    series = jnp.hstack([deflection, pieces.derivative(deflection) * pieces.spread(pieces.span)])
    division = Division(pieces.to_grid(pieces.start).T, pieces.to_grid(pieces.dxi).T)
    fields = SeriesFields(division, pieces.to_grid(series).transpose(1, 3, 2, 0))

    def gap(positions: Array) -> tuple[Array, Array]:
        member = jnp.broadcast_to(jnp.arange(positions.shape[1]), positions.shape).ravel()
        value, slope = fields.at(member, positions.ravel()).reshape(2, *positions.shape)
        return value, slope

    found = sampled_edges(gap, _SAMPLES * (1 + structure.resolution.varying), *following.edges.shape)
    following, is_still, is_overfull = with_edges(frame, following, found)
    return _Trial(following, is_still, jnp.where((status == Status.OK) & is_overfull, Status.UNRESOLVED, status))


def _margins(structure: Structure, response: Response, *, is_change: bool = False) -> Margins:
    """If the motion `is_change`, the gaps are their changes."""
    frame, moved, motions = structure.frame, response.displacements, structure.connectivity.numbering.motions
    case, length = structure.load_case(), structure.pieces.span.max()
    lever = jnp.where(np.arange(motions) < frame.layout.dimension, 1.0, length)[:, None]
    senses = jnp.stack([frame.nodes[f"one_way.{dof}"] for dof in DOFS[frame.layout.dimension][:motions]])
    ground = 0.0 if case.settle is None or is_change else case.settle[:motions]
    free = 0.0 if case.span.free is None or is_change else structure.pieces.integral(case.span.free.axial)[0]
    pulls = 0 * senses if structure.connectors is None else structure.connectors.on_ground(response.connector_forces)
    return Margins(
        senses * pulls / lever,
        senses * (moved.nodes[:motions] - ground) * lever,
        -frame.members["slackens"] * response.forces[0],
        -frame.members["slackens"] * (moved.ends[0, 1] - moved.ends[0, 0] - free),
        response.accuracy.carried,
        (abs(moved.nodes[:motions]) * lever).max(),
    )
