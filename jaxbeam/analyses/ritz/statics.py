"""The linear state of a space frame."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.options import is_plain
from jaxbeam.analyses.ritz.fields import in_global_axes, shape_of
from jaxbeam.analyses.ritz.numbering import numbering
from jaxbeam.analyses.ritz.refining import tail_work, with_intervals
from jaxbeam.analyses.ritz.system import Fineness, linear_response
from jaxbeam.analyses.shooting.outcomes import numerical_failure
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import Status, poison
from jaxbeam.errors import AnalysisError
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.runtime.compiling import compiled

# Values at a point converge half as fast as eigenvalues do.
_TERMS = 20
_TAIL = 1e-13


def space_linear(model: Model, frame: Frame, status: Int[Array, ""], max_intervals: int | None) -> State:
    state, tails, intervals = with_intervals(model, max_intervals, functools.partial(_solve, frame, status))
    if is_plain(frame, state.status) and (ended := Status(int(state.status))) != Status.OK:
        raise AnalysisError(numerical_failure(ended, frame, tails, intervals))
    return state.titled(model.title)


@compiled
def _solve(frame: Frame, status: Int[Array, ""], *, intervals: int) -> tuple[State, Float[Array, " member"]]:
    linear, dofs = linear_response(frame, Fineness(_TERMS, intervals), load_stiffness=False), numbering(frame.layout)
    stiffness, moved, forces = linear.stiffness, linear.response.sum(1), linear.forces.sum(1)
    resisted = stiffness @ moved
    tails = tail_work(linear.elements.plan.tail, stiffness, moved, moved)
    # A settlement may move the frame without straining it, and a temperature may strain it without moving it.
    energy = (
        abs(moved * resisted).sum()
        + 1e-12 * (stiffness.inner[:, 1, 1] * (moved[dofs.at_nodes[:, :3]] ** 2).max()).sum()
        + 1e-9 * (linear.loads.members.vector.sum(0) ** 2 / jnp.diagonal(stiffness.inner, axis1=1, axis2=2)).sum()
    )
    ended = jnp.where(tails.sum() <= _TAIL * energy, Status.OK, Status.UNRESOLVED)
    status = jnp.where(status == Status.OK, jnp.where(linear.is_balanced, ended, Status.ILL_CONDITIONED), status)

    spread = jax.tree.map(lambda a: a.sum(0), linear.loads.spread)
    relative = (stiffness.relative(linear.response) + linear.lost).sum(-1)
    shape = shape_of(frame, status, linear.elements, linear.sampled, stiffness, moved, spread, relative)
    sprung = -dofs.by_slot(frame, "springs") * (moved[dofs.at_nodes] - dofs.by_slot(frame, "settle")) * linear.used
    held = jnp.where(dofs.fixed, (resisted - forces)[dofs.at_nodes], sprung)
    reactions = in_global_axes(frame, jnp.concatenate([held[:, :6], held[:, 6:].sum(1, keepdims=True)], axis=1))
    return State(status, frame, shape.node_displacements, shape.fields, poison(status) * reactions, None), tails
