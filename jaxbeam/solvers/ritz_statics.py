"""The linear state of a space frame, by the Ritz method."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.ritz.error_estimate import tail_work
from jaxbeam.assembly.ritz.fields import in_global_axes, shape_of
from jaxbeam.assembly.ritz.system import Resolution, linear_response
from jaxbeam.model.packing import Frame
from jaxbeam.results.state import State
from jaxbeam.results.status import Status, first_failure, nan_if_failed
from jaxbeam.runtime.compiling import compiled

# Values at a point converge half as fast as eigenvalues do.
_TERMS = 20
_TAIL = 1e-13


@compiled
def ritz_linear(frame: Frame, status: Int[Array, ""], *, intervals: int) -> tuple[State, Float[Array, " member"]]:
    linear, dofs = linear_response(frame, Resolution(_TERMS, intervals), load_stiffness=False), dof_map(frame.layout)
    stiffness, moved, forces = linear.stiffness, linear.response.sum(1), linear.forces.sum(1)
    resisted = stiffness @ moved
    tails = tail_work(linear.elements.basis.tail, stiffness, moved, moved)
    # A settlement may move the frame without straining it, and a temperature may strain it without moving it.
    energy = (
        abs(moved * resisted).sum()
        + 1e-12 * (stiffness.inner[:, 1, 1] * (moved[dofs.at_nodes[:, :3]] ** 2).max()).sum()
        + 1e-9 * (linear.loads.members.vector.sum(0) ** 2 / jnp.diagonal(stiffness.inner, axis1=1, axis2=2)).sum()
    )
    is_resolved = tails.sum() <= _TAIL * energy
    status = first_failure(status, (~linear.is_balanced, Status.ILL_CONDITIONED), (~is_resolved, Status.UNRESOLVED))

    spread = jax.tree.map(lambda a: a.sum(0), linear.loads.spread)
    relative = (stiffness.relative(linear.response) + linear.lost).sum(-1)
    shape = shape_of(frame, status, linear.elements, linear.sampled, stiffness, moved, spread, relative)
    sprung = -dofs.by_slot(frame, "springs") * (moved[dofs.at_nodes] - dofs.by_slot(frame, "settle")) * linear.used
    at_supports = jnp.where(dofs.fixed, (resisted - forces)[dofs.at_nodes], sprung)
    bimoments = at_supports[:, 6:].sum(1, keepdims=True)
    reactions = in_global_axes(frame, jnp.concatenate([at_supports[:, :6], bimoments], axis=1))
    return State(status, frame, shape.node_displacements, shape.fields, nan_if_failed(status) * reactions, None), tails
