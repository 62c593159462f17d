"""The active-set method for contact: which one-way supports, and which stretches of tensionless foundations, bear.

The frame is solved with a trial contact, whose gaps and reactions give the next. For a foundation that is Newton's
method, as its pressure is zero where the contact changes. Supports let go one at a time, the hardest pull first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.joints import reactions
from jaxbeam.assembly.shooting.fields import ShootingFields
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns, residual
from jaxbeam.assembly.shooting.structure import Contact, Structure, has_contact
from jaxbeam.assembly.shooting.tangent_transfer import rod_jacobian
from jaxbeam.elements.beam import NOWHERE
from jaxbeam.model.packing import Frame
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import divide, tree_where
from jaxbeam.numerics.implicit import implicit_root
from jaxbeam.numerics.planar import Vector
from jaxbeam.results.status import RUNNING, Status, first_termination

_NARROWEST = 1e-3  # the stretch that this is held against, at the least


class ShootingSolution(Protocol):
    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def mesh(self) -> Mesh: ...

    @property
    def status(self) -> Int[Array, ""]: ...

    def _replace(self, **fields: Any) -> Self: ...


Solution = TypeVar("Solution", bound=ShootingSolution)

_MOST_EDGES = 48
_SAMPLES = 12  # of the gap, for each interval within the capacity
_ROUNDING = 1e-10  # a gap or a pull, over the largest displacement or force
_STILL = 1e-7  # a move of an edge, over the narrowest stretch; the error is its square


class _ActiveSet(NamedTuple):
    solution: Any
    contact: Contact
    status: Int[Array, ""]
    rounds: Int[Array, ""]
    rested: Bool[Array, ""]  # the loose frame has come to rest, so there is nothing more for it to fall on


def solve_contact(
    frame: Frame, structure_at: Callable[[Frame, Contact | None], Structure], solve: Callable[[Structure], Solution]
) -> tuple[Solution, Structure]:
    """What `solve` finds at the right contact, and the structure that has it. `solve` takes no derivatives."""
    if not has_contact(frame.layout):
        return solve(structure := structure_at(frame, None)), structure
    fixed, members = lax.stop_gradient(frame), len(frame.layout.members)
    solve_at = jax.jit(lambda contact: solve(structure_at(fixed, contact)))

    def improve(search: _ActiveSet) -> _ActiveSet:
        contact = search.contact
        solution: Any = solve_at(contact)
        following, same, is_overfull = _updated_contact(fixed, structure_at(fixed, contact), solution, contact)
        solved = solution.status == Status.OK
        # The frame may have failed only because it has yet to fall on another support.
        has_let_go = contact.released.any() | contact.starts_lifted.any() | (contact.edges < 1).any()
        has_fallen = contact.loose | search.rested
        falls = ~solved & has_let_go & ~has_fallen & (solution.status != Status.UNRESOLVED)
        failure = jnp.where(has_fallen & (solution.status != Status.UNRESOLVED), Status.OVERTURNED, solution.status)
        failure = jnp.where(contact.loose & (solution.status != Status.NO_CONVERGENCE), solution.status, failure)
        terminations = [
            (~solved & ~falls, failure),
            (solved & same & is_overfull, Status.UNRESOLVED),
            (solved & same & ~contact.loose, Status.OK),
            (search.rounds > 200 + 4 * len(frame.layout.supports), Status.NO_CONVERGENCE),
        ]
        status = first_termination(search.status, terminations)
        following = tree_where(falls, contact, following)._replace(loose=falls | (contact.loose & ~same))
        rested = search.rested | (contact.loose & same)
        contact = tree_where(status == RUNNING, following, contact)
        return _ActiveSet(solution, contact, status, search.rounds + 1, rested)

    edges = jnp.full((_MOST_EDGES * ("tensionless" in frame.members), members), NOWHERE)
    closed = Contact(jnp.zeros((3, len(frame.layout.nodes)), bool), jnp.zeros(members, bool), edges, jnp.array(False))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_at, closed))
    search = _ActiveSet(blank, closed, jnp.array(RUNNING), jnp.array(0), jnp.array(False))
    solution, contact, status, *_ = lax.while_loop(lambda search: search.status == RUNNING, improve, search)
    solution, structure = solution._replace(status=status), structure_at(frame, contact)
    if not len(edges):
        return solution, structure

    # First derivatives do not feel the motion of the edges, but second ones do.
    mesh = solution.mesh.where(status == Status.OK)
    unknowns = implicit_root(residual, rod_jacobian, solution.unknowns, (structure, mesh))
    edges = _edges_with_derivatives(contact.edges, structure, unknowns, mesh)
    return solution, structure_at(frame, contact._replace(edges=edges))


def _updated_contact(
    frame: Frame, structure: Structure, solution: ShootingSolution, contact: Contact
) -> tuple[Contact, Array, Array]:
    """The next active set; whether it is the same; and whether a member has more edges than the capacity."""
    unknowns = solution.unknowns
    mesh = solution.mesh.where(solution.status == Status.OK)
    length = structure.beam.length.max()
    lever, ends = jnp.stack([1.0, 1.0, length])[:, None], jnp.stack([unknowns.starts[0], unknowns.end])
    motion, action = (abs(ends[:, :3]) * lever).max(), (abs(ends[:, 3:]) / lever).max()
    joints, senses = structure.joints, jnp.stack([frame.nodes[f"one_way.{dof}"] for dof in DOFS[2]])
    moves = joints.displacements(frame.layout, unknowns.free)[1]
    tension = -senses * joints.from_global(reactions(frame.layout, joints, moves, unknowns.end_forces)) / lever
    gaps = senses * (moves if joints.settle is None else moves - joints.settle) * lever
    tension = jnp.where(contact.released, 0.0, tension)
    lands = contact.released & (gaps < -_ROUNDING * motion)
    worst = jnp.arange(tension.size).reshape(tension.shape) == tension.argmax()
    pulls = worst & (tension > _ROUNDING * jnp.maximum(action, abs(tension).max()))
    released = (contact.released & ~lands) | (pulls & ~lands.any())
    following, same = contact._replace(released=released), (released == contact.released).all()
    if not len(contact.edges):
        return following, same, jnp.array(False)

    fields = ShootingFields(structure.beam, unknowns.starts, unknowns.end, mesh)
    starts_lifted, edges, is_overfull = _edges(frame, fields)
    widths = jnp.diff(jnp.minimum(edges, 1.0), axis=0, prepend=0.0, append=1.0)
    narrowest = jnp.maximum(jnp.where(widths > 0, widths, 1.0).min(axis=0), _NARROWEST)
    same &= (starts_lifted == contact.starts_lifted).all() & (abs(edges - contact.edges) <= _STILL * narrowest).all()
    return following._replace(starts_lifted=starts_lifted, edges=edges), same, is_overfull


def _gap(fields: ShootingFields, positions: Float[Array, "point member"]) -> tuple[Array, Array]:
    """The gap along the undeformed local y, and its rate with the position."""
    member = jnp.broadcast_to(jnp.arange(positions.shape[1]), positions.shape).ravel()

    def gap(positions: Array) -> Array:
        values = fields.along(member, positions.ravel())
        move = Vector(values.ux.reshape(positions.shape), values.uy.reshape(positions.shape))
        return fields.beam.axis(positions).cross(move)

    return jax.jvp(gap, (positions,), (jnp.ones_like(positions),))


def _edges(frame: Frame, fields: ShootingFields) -> tuple[Bool[Array, " member"], Float[Array, "edge member"], Array]:
    """The edges of contact, by samples of the gap and Newton's method. A gap of mere rounding is contact."""
    count, members = _SAMPLES * len(fields.starts), len(frame.layout.members)
    gaps = _gap(fields, jnp.asarray(np.linspace(0, 1, count + 1)[:, None] * np.ones(members)))[0]
    level = _ROUNDING * abs(gaps).max()
    lifted = (gaps > level) & frame.members.given("tensionless")
    changes = lifted[1:] != lifted[:-1]
    cell = jnp.argsort(~changes, axis=0, stable=True)[:_MOST_EDGES]
    cell = jnp.pad(cell, ((0, _MOST_EDGES - len(cell)), (0, 0)))
    exists = jnp.arange(_MOST_EDGES)[:, None] < changes.sum(axis=0)
    before, after = (jnp.take_along_axis(gaps, cell + i, axis=0) - level for i in range(2))

    def polish(_: int, positions: Array) -> Array:
        gap, slope = _gap(fields, positions)
        return jnp.clip(positions - divide(gap - level, slope), cell / count, (cell + 1) / count)

    positions = lax.fori_loop(0, 4, polish, (cell + jnp.clip(divide(before, before - after), 0, 1)) / count)
    return lifted[0], jnp.where(exists, positions, NOWHERE), (changes.sum(axis=0) > _MOST_EDGES).any()


def _edges_with_derivatives(edges: Array, structure: Structure, unknowns: Unknowns, mesh: Mesh) -> Array:
    """The same edges, with the derivatives that keep the gap closed there."""
    gap, slope = _gap(ShootingFields(structure.beam, unknowns.starts, unknowns.end, mesh), jnp.minimum(edges, 1.0))
    return edges - (edges < 1) * divide(gap - lax.stop_gradient(gap), lax.stop_gradient(slope))
