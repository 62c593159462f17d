"""From the end of a search to a state, or to the words for a failure."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.balance import balances, breakdown
from jaxbeam.analyses.joints import numbering, reactions
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns, joint_residual, residual
from jaxbeam.analyses.shooting.fields import Fields
from jaxbeam.analyses.shooting.tangent import Tangent
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import Status, has_numbers, poison
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Number
from jaxbeam.numerics.implicit import implicit_root


def equilibrium(
    frame: Frame,
    status: Int[Array, ""],
    structure: Structure,
    root: Unknowns,
    mesh: Mesh,
    jacobian: Callable[[Unknowns, tuple[Structure, Mesh]], Tangent],
    *,
    judged: bool,
) -> State:
    """The state at a root, with derivatives. `judged` says that the search has counted its unstable modes."""
    mesh = mesh.where(has_numbers(status))
    unknowns = implicit_root(residual, jacobian, root, (structure, mesh))
    return state_of(frame, status, structure, unknowns, mesh, judged=judged)


def joints_balance(frame: Frame, structure: Structure, unknowns: Unknowns, factor: Number = 1.0) -> Bool[Array, ""]:
    """The structure's loads are those of the load `factor`."""
    structure, unknowns = jax.lax.stop_gradient((structure, unknowns))
    lacking, ends = joint_residual(structure, unknowns)[1], unknowns.end_forces.reshape(2, 3, -1)
    dofs, contacts = numbering(frame.layout), structure.joints.rigid_contacts(frame.layout)
    if contacts is not False:
        lacking = jnp.where(dofs.collect(jnp.zeros_like(unknowns.end), 1.0 * jnp.asarray(contacts)) > 0, 0.0, lacking)
    turns = dofs.rotations
    return balances(frame, (lacking[~turns], lacking[turns]), (ends[:, :2], ends[:, 2]), factor)


def state_of(
    frame: Frame, status: Int[Array, ""], structure: Structure, unknowns: Unknowns, mesh: Mesh, *, judged: bool
) -> State:
    at_nodes = structure.joints.displacements(frame.layout, unknowns.free)[1]
    return State(
        status=status,
        frame=frame,
        node_displacements=poison(status) * structure.joints.to_global(at_nodes),
        fields=Fields(structure.beam, unknowns.starts, unknowns.end, mesh),
        node_reactions=poison(status) * reactions(frame.layout, structure.joints, at_nodes, unknowns.end_forces),
        conservative=has_dead_loads_only(frame) if judged else None,
    )


def has_dead_loads_only(frame: Frame) -> Bool[Array, ""]:
    return jnp.all(jnp.concatenate([loads["follower"] == 0 for loads in frame.loads]))


def is_unstable(frame: Frame, negative_pivots: Int[Array, ""]) -> Bool[Array, ""]:
    # Under follower loads the tangent is not symmetric, and only the sign of its determinant has a meaning.
    return jnp.where(has_dead_loads_only(frame), negative_pivots > 0, negative_pivots % 2 == 1)


def unresolved(member: str, room: int) -> str:
    return f"{member} needs more than {room} intervals. Raise max_intervals."


def numerical_failure(status: Status, frame: Frame, needed: Float[Array, " member"], room: int) -> str:
    if status == Status.OVERTURNED:
        return status.message
    if status == Status.UNRESOLVED:
        return unresolved(frame.place("members", int(np.argmax(needed))), room)
    return breakdown(status, frame)
