"""The active-set method for contact: which one-way supports, ties, struts and stretches of foundations bear.

The frame is solved with a trial contact, whose gaps and reactions give the next. For a foundation that is Newton's
method, as its pressure is zero where the contact changes. Under shooting the others let go one at a time,
the hardest pull first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.contact import Contact, has_contact
from jaxbeam.assembly.shooting.fields import ShootingFields
from jaxbeam.assembly.shooting.lift_off import lift_off_edges
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns, residual
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.assembly.shooting.tangent_transfer import rod_jacobian
from jaxbeam.elements.beam import Beam
from jaxbeam.model.frame import Frame
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import divide, tree_where
from jaxbeam.numerics.checkpoints import checkpoint
from jaxbeam.numerics.implicit import stationary_value
from jaxbeam.numerics.planar import Vector
from jaxbeam.results.status import RUNNING, Status, first_termination
from jaxbeam.runtime.adjoints import implicit_root_in_lanes
from jaxbeam.solvers.contact_rules import Margins, exchanged, is_same, most_rounds, with_edges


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
    fixed = lax.stop_gradient(frame)

    @jax.jit
    def solve_at(contact: Contact) -> tuple[Any, Structure]:
        return solve(structure := structure_at(fixed, contact)), structure

    def improve(search: _ActiveSet) -> _ActiveSet:
        contact = search.contact
        solution, structure = solve_at(contact)
        following, same, is_overfull = _updated_contact(fixed, structure, solution, contact)
        solved = solution.status == Status.OK
        # The frame may have failed only because it has yet to fall on another support.
        has_fallen = contact.loose | search.rested
        falls = ~solved & contact.has_let_go & ~has_fallen & (solution.status != Status.UNRESOLVED)
        failure = jnp.where(has_fallen & (solution.status != Status.UNRESOLVED), Status.OVERTURNED, solution.status)
        failure = jnp.where(contact.loose & (solution.status != Status.NO_CONVERGENCE), solution.status, failure)
        terminations = [
            (~solved & ~falls, failure),
            (solved & same & is_overfull, Status.UNRESOLVED),
            (solved & same & ~contact.loose, Status.OK),
            (search.rounds > most_rounds(frame.layout), Status.NO_CONVERGENCE),
        ]
        status = first_termination(search.status, terminations)
        following = tree_where(falls, contact, following)._replace(loose=falls | (contact.loose & ~same))
        rested = search.rested | (contact.loose & same)
        contact = tree_where(status == RUNNING, following, contact)
        return _ActiveSet(solution, contact, status, search.rounds + 1, rested)

    closed = Contact.closed(frame.layout, _MOST_EDGES)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_at, closed)[0])
    search = _ActiveSet(blank, closed, jnp.array(RUNNING), jnp.array(0), jnp.array(False))
    solution, contact, status, *_ = checkpoint(lax.while_loop(lambda search: search.status == RUNNING, improve, search))
    solution, structure = solution._replace(status=status), structure_at(frame, contact)
    if not len(contact.edges):
        return solution, structure

    # First derivatives do not feel the motion of the edges, but second ones do.
    given = contact.edges, structure, solution.unknowns, solution.mesh.where(status == Status.OK)
    edges = stationary_value(_edges_with_derivatives, contact.edges, given)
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
    tension = -senses * joints.from_global(joints.reactions(frame.layout, unknowns.free, unknowns.end_forces)) / lever
    gaps = senses * (moves if joints.settle is None else moves - joints.settle) * lever
    # What stiffness a slack member keeps shows the sign of its stretch.
    pulls = frame.members["slackens"] * structure.beam.axis(0 * structure.beam.length).dot(Vector(*unknowns.end[3:5]))
    slack_gaps = -pulls / structure.beam.section.EA * structure.beam.length
    following = exchanged(contact, Margins(tension, gaps, -pulls, slack_gaps, action, motion), 0)
    same = is_same(following, contact)
    if not len(contact.edges):
        return following, same, jnp.array(False)
    fields = ShootingFields(structure.beam, unknowns.starts, unknowns.end, mesh)
    following, is_still, is_overfull = with_edges(frame, following, lift_off_edges(fields, len(contact.edges)))
    return following, same & is_still, is_overfull


def _gap(fields: ShootingFields, positions: Float[Array, "point member"]) -> tuple[Array, Array]:
    """The gap along the undeformed local y, and its rate with the position."""
    member = jnp.broadcast_to(jnp.arange(positions.shape[1]), positions.shape).ravel()

    def gap(positions: Array) -> Array:
        values = fields.along(member, positions.ravel())
        move = Vector(values.ux.reshape(positions.shape), values.uy.reshape(positions.shape))
        return cast(Beam, fields.beam).axis(positions).cross(move)

    return jax.jvp(gap, (positions,), (jnp.ones_like(positions),))


def _edges_with_derivatives(given: tuple[Array, Structure, Unknowns, Mesh]) -> Array:
    """The same edges, with the derivatives that keep the gap closed there."""
    edges, structure, root, mesh = given
    unknowns = implicit_root_in_lanes(residual, rod_jacobian, len(structure.layout.members), root, (structure, mesh))
    gap, slope = _gap(ShootingFields(structure.beam, unknowns.starts, unknowns.end, mesh), jnp.minimum(edges, 1.0))
    return edges - (edges < 1) * divide(gap - lax.stop_gradient(gap), lax.stop_gradient(slope))
