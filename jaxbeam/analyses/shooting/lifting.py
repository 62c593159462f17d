"""Finding which one-way supports and which stretches of tensionless foundations are in contact.

The frame is solved with a trial contact, whose gaps and reactions give the next. For a foundation that is Newton's
method, as its pressure is zero where the contact changes. Supports let go one at a time, the hardest pull first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.joints import reactions
from jaxbeam.analyses.shooting.contact import Contact, lifts
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns, residual
from jaxbeam.analyses.shooting.fields import Fields
from jaxbeam.analyses.status import RUNNING, Status, first_ending
from jaxbeam.elements.beam import NOWHERE
from jaxbeam.model.packing import Frame
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import choose, divide
from jaxbeam.numerics.implicit import implicit_root
from jaxbeam.numerics.planar import Vector

Found = TypeVar("Found")  # a named tuple with `unknowns`, `mesh` and `status`

_MOST_EDGES = 48
_SAMPLES = 12  # of the gap, for each interval that there is room for
_ROUNDING = 1e-10  # a gap or a pull, over the largest displacement or force
_STILL = 1e-7  # a move of an edge, over the narrowest stretch; the error is its square


class _Search(NamedTuple):
    found: Any
    contact: Contact
    status: Int[Array, ""]
    rounds: Int[Array, ""]
    rested: Bool[Array, ""]  # the loose frame has come to rest, so there is nothing more for it to fall on


def settled(
    frame: Frame,
    posed: Callable[[Frame, Contact | None], Structure],
    solve: Callable[[Structure], Found],
    jacobian: Any,
) -> tuple[Found, Structure]:
    """What `solve` finds at the right contact, and the structure that has it. `solve` takes no derivatives."""
    if not lifts(frame.layout):
        return solve(structure := posed(frame, None)), structure
    fixed, members = lax.stop_gradient(frame), len(frame.layout.members)
    solve_at = jax.jit(lambda contact: solve(posed(fixed, contact)))

    def improve(search: _Search) -> _Search:
        contact = search.contact
        found: Any = solve_at(contact)
        following, same, crowded = _next(fixed, posed(fixed, contact), found, contact)
        solved = found.status == Status.OK
        # The frame may have failed only because it has yet to fall on another support.
        has_let_go = contact.released.any() | contact.starts_lifted.any() | (contact.edges < 1).any()
        has_fallen = contact.loose | search.rested
        falls = ~solved & has_let_go & ~has_fallen & (found.status != Status.UNRESOLVED)
        failure = jnp.where(has_fallen & (found.status != Status.UNRESOLVED), Status.OVERTURNED, found.status)
        failure = jnp.where(contact.loose & (found.status != Status.NO_CONVERGENCE), found.status, failure)
        endings = [
            (~solved & ~falls, failure),
            (solved & same & crowded, Status.UNRESOLVED),
            (solved & same & ~contact.loose, Status.OK),
            (search.rounds > 200 + 4 * len(frame.layout.supports), Status.NO_CONVERGENCE),
        ]
        status = first_ending(search.status, endings)
        following = choose(falls, contact, following)._replace(loose=falls | (contact.loose & ~same))
        rested = search.rested | (contact.loose & same)
        return _Search(found, choose(status == RUNNING, following, contact), status, search.rounds + 1, rested)

    edges = jnp.full((_MOST_EDGES * ("tensionless" in frame.members), members), NOWHERE)
    held = Contact(jnp.zeros((3, len(frame.layout.nodes)), bool), jnp.zeros(members, bool), edges, jnp.array(False))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_at, held))
    search = _Search(blank, held, jnp.array(RUNNING), jnp.array(0), jnp.array(False))
    found, contact, status, *_ = lax.while_loop(lambda search: search.status == RUNNING, improve, search)
    found, structure = found._replace(status=status), posed(frame, contact)
    if not len(edges):
        return found, structure

    # First derivatives do not feel the motion of the edges, but second ones do.
    mesh = found.mesh.where(status == Status.OK)
    unknowns = implicit_root(residual, jacobian, found.unknowns, (structure, mesh))
    return found, posed(frame, contact._replace(edges=_moving(contact.edges, structure, unknowns, mesh)))


def _next(frame: Frame, structure: Structure, found: Any, contact: Contact) -> tuple[Contact, Array, Array]:
    """Also whether it is the same contact, and whether a member has more edges than there is room for."""
    unknowns, mesh, length = found.unknowns, found.mesh.where(found.status == Status.OK), structure.beam.length.max()
    lever, ends = jnp.stack([1.0, 1.0, length])[:, None], jnp.stack([unknowns.starts[0], unknowns.end])
    motion, action = (abs(ends[:, :3]) * lever).max(), (abs(ends[:, 3:]) / lever).max()
    joints, senses = structure.joints, jnp.stack([frame.nodes[f"one_way.{dof}"] for dof in DOFS[2]])
    moves = joints.displacements(frame.layout, unknowns.free)[1]
    pulls = -senses * joints.from_global(reactions(frame.layout, joints, moves, unknowns.end_forces)) / lever
    gaps = senses * (moves if joints.settle is None else moves - joints.settle) * lever
    pulls = jnp.where(contact.released, 0.0, pulls)
    lands = contact.released & (gaps < -_ROUNDING * motion)
    worst = jnp.arange(pulls.size).reshape(pulls.shape) == pulls.argmax()
    released = (contact.released & ~lands) | (
        worst & (pulls > _ROUNDING * jnp.maximum(action, abs(pulls).max())) & ~lands.any()
    )
    following, same = contact._replace(released=released), (released == contact.released).all()
    if not len(contact.edges):
        return following, same, jnp.array(False)

    starts_lifted, edges, crowded = _edges(frame, Fields(structure.beam, unknowns.starts, unknowns.end, mesh))
    stretches = jnp.diff(jnp.minimum(edges, 1.0), axis=0, prepend=0.0, append=1.0)
    narrowest = jnp.maximum(jnp.where(stretches > 0, stretches, 1.0).min(axis=0), 1e-3)
    same &= (starts_lifted == contact.starts_lifted).all() & (abs(edges - contact.edges) <= _STILL * narrowest).all()
    return following._replace(starts_lifted=starts_lifted, edges=edges), same, crowded


def _gap(fields: Fields, places: Float[Array, "point member"]) -> tuple[Array, Array]:
    """Along the undeformed local y, and its rate with the place."""
    member = jnp.broadcast_to(jnp.arange(places.shape[1]), places.shape).ravel()

    def gap(places: Array) -> Array:
        values = fields.along(member, places.ravel())
        return fields.beam.axis(places).cross(Vector(values.ux.reshape(places.shape), values.uy.reshape(places.shape)))

    return jax.jvp(gap, (places,), (jnp.ones_like(places),))


def _edges(frame: Frame, fields: Fields) -> tuple[Bool[Array, " member"], Float[Array, "edge member"], Array]:
    """From samples of the gap, polished by Newton's method. A gap that is only rounding counts as contact."""
    count, members = _SAMPLES * len(fields.starts), len(frame.layout.members)
    gaps = _gap(fields, jnp.asarray(np.linspace(0, 1, count + 1)[:, None] * np.ones(members)))[0]
    level = _ROUNDING * abs(gaps).max()
    lifted = (gaps > level) & frame.members.given("tensionless")
    changes = lifted[1:] != lifted[:-1]
    cell = jnp.argsort(~changes, axis=0, stable=True)[:_MOST_EDGES]
    cell = jnp.pad(cell, ((0, _MOST_EDGES - len(cell)), (0, 0)))
    exists = jnp.arange(_MOST_EDGES)[:, None] < changes.sum(axis=0)
    before, after = (jnp.take_along_axis(gaps, cell + i, axis=0) - level for i in range(2))

    def polish(_: int, places: Array) -> Array:
        gap, slope = _gap(fields, places)
        return jnp.clip(places - divide(gap - level, slope), cell / count, (cell + 1) / count)

    places = lax.fori_loop(0, 4, polish, (cell + jnp.clip(divide(before, before - after), 0, 1)) / count)
    return lifted[0], jnp.where(exists, places, NOWHERE), (changes.sum(axis=0) > _MOST_EDGES).any()


def _moving(edges: Array, structure: Structure, unknowns: Unknowns, mesh: Mesh) -> Array:
    """The same edges, with the derivatives that keep the gap closed there."""
    gap, slope = _gap(Fields(structure.beam, unknowns.starts, unknowns.end, mesh), jnp.minimum(edges, 1.0))
    return edges - (edges < 1) * divide(gap - lax.stop_gradient(gap), lax.stop_gradient(slope))
