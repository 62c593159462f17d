"""The second-order state of a space frame under follower loads, by the Ritz method."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.balance import require_accuracy, require_reliable_pivots
from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.follower_loads import has_dead_loads_only
from jaxbeam.assembly.ritz.error_estimate import tail_work
from jaxbeam.assembly.ritz.fields import shape_of, support_reactions
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.assembly.ritz.static_solver import static_solver
from jaxbeam.assembly.ritz.system import (
    LinearSolution,
    Resolution,
    bubble_scale,
    dense_chunk_width,
    linear_response,
)
from jaxbeam.elements.thin_walled import packing
from jaxbeam.elements.thin_walled.member import DistributedLoads
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import tree_take, tree_where
from jaxbeam.numerics.krylov import Vector
from jaxbeam.results.state import State
from jaxbeam.results.status import Status, first_failure, nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.stress_iteration import StressProblem, Weight, iterate_stresses

# Values at a point converge half as fast as eigenvalues do.
_TERMS = 20
_TAIL = 1e-13


@compiled_in_chunks(dense_chunk_width)
def ritz_second_order(frame: Frame, status: Int[Array, ""], *, intervals: int) -> tuple[State, Float[Array, " member"]]:
    """The tangent stiffness of linear theory's stresses is factorised. The unknowns are the forces that it lacks."""
    linear = linear_response(frame, Resolution(_TERMS, intervals)).summed()
    elastic, loads, scale = linear.stiffness, tree_take(linear.loads, 0), bubble_scale(linear.stiffness)

    @jax.jit
    def geometric(moved: Array, lost: Array) -> FrameMatrix:
        return linear.load_stiffness(moved[:, 0], (elastic.relative(moved) + lost)[..., 0], loads, deflected=True)

    under_linear = geometric(linear.response, linear.lost)
    held = lax.stop_gradient((under_linear + under_linear.T) * 0.5)
    solve, sizes = static_solver(elastic + held, scale, definite=False).solve, lax.stop_gradient(_force_sizes(linear))
    given = linear.forces - (elastic + held) @ linear.imposed

    @jax.jit
    def respond(unknowns: Vector) -> tuple[Array, Array]:
        moved, lost = solve(given - (sizes * unknowns)[:, None])
        return moved + linear.imposed, lost

    def substitute(unknowns: Vector, weight: Weight) -> Vector:
        moved, lost = respond(unknowns)
        return ((geometric(moved, lost) * weight + held * -1.0) @ moved)[:, 0] / sizes

    def is_stable(unknowns: Vector, weight: Weight, is_linear: Bool[Array, ""]) -> Bool[Array, ""]:
        tangent = (
            elastic + geometric(*tree_where(is_linear, (linear.response, linear.lost), respond(unknowns))) * weight
        )
        is_definite = tangent.factorise(scale, definite=True).definite
        if not any("follower" in table for table in frame.loads):
            return is_definite
        # Under follower loads the tangent is not symmetric, and only the sign of its determinant has a meaning.
        return jnp.where(has_dead_loads_only(frame), is_definite, tangent.factorise(scale).sign > 0)

    problem = StressProblem(substitute, is_stable, jnp.zeros_like(sizes), is_seeded=False)
    unknowns, ended = iterate_stresses(problem, require_accuracy(status, linear.is_balanced))
    moved, lost = respond(unknowns)
    forces = linear.forces - (sizes * unknowns)[:, None] - held @ moved
    solution, spread = dataclasses.replace(linear, forces=forces, response=moved, lost=lost), loads.spread
    if frame.layout.line_loads:
        members = packing.thin_walled_members(frame, _TERMS, intervals)
        jets = jnp.einsum("mqjn,mn->mqj", linear.sampled.derivatives, elastic.local(moved)[..., 0])
        turns = jax.vmap(lambda element, at: jax.vmap(element.motion)(at).turn)(members.elements, jets)
        spread = spread._replace(couples=spread.couples + packing.turned_couples(frame, members, turns))
    ended = require_accuracy(require_reliable_pivots(frame, ended, Status.BUCKLED), solution.is_balanced)
    return _state(solution, ended, spread)


def _force_sizes(linear: LinearSolution) -> Vector:
    """For each unknown, the force whose work would be as great as the strain energy, were it alone to move."""
    stiffness, dofs, moved = linear.stiffness, dof_map(linear.frame.layout), linear.response[:, 0]
    energy = _energy(linear, stiffness @ moved)
    diagonal = jnp.diagonal(stiffness.inner, axis1=1, axis2=2)
    ends, length = stiffness.transformation.shape[1], linear.elements.length.max()
    # At the joints the softest member sets it.
    powers = np.append(
        np.tile(np.digitize(dofs.names, [3, 6]), len(dofs.pins)), np.ones(len(dofs.free) - dofs.fixed.size)
    )
    joints = jnp.sqrt(diagonal[:, 1:3].min()) * length**powers
    return jnp.sqrt(jnp.where(energy > 0, energy, 1.0)) * jnp.append(joints, jnp.sqrt(diagonal[:, ends:]))


def _energy(solution: LinearSolution, resisted: Vector) -> Array:
    """A settlement may move the frame without straining it, and a temperature may strain it without moving it."""
    inner, moved, dofs = solution.stiffness.inner, solution.response[:, 0], dof_map(solution.frame.layout)
    return (
        abs(moved * resisted).sum()
        + 1e-12 * (inner[:, 1, 1] * (moved[dofs.at_nodes[:, :3]] ** 2).max()).sum()
        + 1e-9 * (solution.loads.members.vector[0] ** 2 / jnp.diagonal(inner, axis1=1, axis2=2)).sum()
    )


def _state(
    solution: LinearSolution, status: Int[Array, ""], spread: DistributedLoads
) -> tuple[State, Float[Array, " member"]]:
    """The state of one case, and the work of each member's last terms."""
    frame, stiffness, moved, forces = solution.frame, solution.stiffness, solution.response[:, 0], solution.forces[:, 0]
    resisted, dofs = stiffness @ moved, dof_map(frame.layout)
    tails = tail_work(solution.elements.basis.tail, stiffness, moved, moved)
    status = first_failure(status, (~(tails.sum() <= _TAIL * _energy(solution, resisted)), Status.UNRESOLVED))

    relative = (stiffness.relative(solution.response) + solution.lost)[..., 0]
    shape = shape_of(frame, status, solution.elements, solution.sampled, stiffness, moved, (spread, relative))
    stretch = (stiffness.at_nodes(moved) - dofs.by_slot(frame, "settle")) * solution.used
    reactions = nan_if_failed(status) * support_reactions(frame, resisted - forces, stretch)
    return State(status, frame, shape.node_displacements, shape.fields, reactions, has_dead_loads_only(frame)), tails
