"""The start of a history at large displacements, from a state and velocities of any analysis."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.equations_of_motion import EquationsOfMotion, PartState, Unknowns
from jaxbeam.elements.dynamic_rod import Kinematics
from jaxbeam.elements.elastica.linearised import within
from jaxbeam.model.frame import Frame
from jaxbeam.numerics import attitudes
from jaxbeam.numerics.arrays import divide
from jaxbeam.results.state import Shape
from jaxbeam.solvers.dynamics.time_stepping import Scales

_CLOSING_ROUNDS = 12


def starting_point(
    frame: Frame,
    equations: EquationsOfMotion,
    state: Shape | None,
    velocities: Shape | None,
    factors: Array,
    rate: Array,
) -> tuple[Unknowns, tuple[PartState, ...], tuple[Kinematics, ...], Unknowns | None]:
    """The unknowns, the parts' states and forces, and what holds the frame there beside the constant loads."""
    start, moving, states, forces, held = jnp.zeros(len(equations.free)), [None, None], [], [], []
    if state is not None:
        start = _closed(equations, _fitted(frame, equations, state, factors), rate)
    if velocities is not None:
        moving = [_at_points(frame, equations, velocities), velocities.node_displacements[:, None]]
    for part, (unknowns, _), given in zip(equations.parts, equations.split(start), [*moving, None], strict=False):
        at, backwards = jax.vjp(part.kinematics, unknowns)
        rest, axes = jax.tree.map(jnp.zeros_like, at), len(at.move)
        move, turn = rest.move, rest.turn[: 2 * axes - 3]
        if given is not None:
            if not isinstance(given, jax.Array):
                given = jnp.stack([getattr(given, name) for name in given._fields if name[0] in "ur"])
            move, turn = jnp.split(given[: 3 * axes - 3].reshape(-1, *move.shape[1:]), [axes])
            turn = attitudes.spin(*jax.jvp(attitudes.of_vector, (attitudes.as_vector(at.turn),), (turn,)))
        states.append(PartState(move, turn, at.strain, at.tie, rest.strain))
        forces.append(rest._replace(strain=part.properties.stiffness * at.strain))
        held.append(backwards(equations.loaded(part, forces[-1], at.turn, factors))[0])
    return start, tuple(states), tuple(forces), None if state is None else equations.gathered(held)


def _at_points(frame: Frame, equations: EquationsOfMotion, shape: Shape) -> Any:
    """Its values at the rods' points, in the principal axes."""
    rod = equations.members.rod
    xi = rod.start[:, None] + rod.dxi[:, None] * within(rod.basis.points)[:, None]
    values = shape.fields.along(jnp.tile(jnp.arange(xi.shape[-1]), xi[..., 0].size), xi.ravel())
    values = type(values)(*(a.reshape(xi.shape) for a in values))
    return values.turned(frame.members["drawn"]) if "drawn" in frame.members else values


def _fitted(frame: Frame, equations: EquationsOfMotion, state: Shape, factors: Array) -> Unknowns:
    members, nodes, layout, dofs = equations.members, equations.nodes, frame.layout, dof_map(frame.layout)
    joints, count = members.joints, len(dofs.motions)
    ends = jnp.array([[getattr(end, name) for name in end._fields if name[0] in "urw"] for end in state.fields.ends()])
    moved = state.node_displacements[:count]
    if joints.space is None:
        slots = moved if joints.axes is None else (joints.axes * moved[:, None]).sum(0)
        own = ends[:, 2:]
    else:
        slots, touched = joints.space.located(layout, moved, jnp.concatenate(ends[:, :6]))
        own = touched[-3:].swapaxes(0, 1)
        if joints.space.warping is not None and joints.space.warping_length is not None:
            shares = (joints.space.warping > 0) * 1.0
            totals = (jnp.zeros_like(slots[6:]).at[:, layout.end_nodes].add(a) for a in (shares * ends[:, 6], shares))
            slots = slots.at[6:].set(joints.space.warping_length * divide(*totals))
    given = jnp.concatenate([slots.T.ravel(), own.transpose(2, 0, 1).ravel()])[: len(dofs.free)]
    settled = jnp.pad((nodes.settle.T * dofs.fixed).ravel(), (0, len(dofs.free) - dofs.fixed.size))
    outer = jnp.where(dofs.free, given, settled)
    free = members.free and jax.tree.map(lambda a: jnp.tensordot(factors[: len(a)], a, 1), members.free)
    inner = members.rod.unknowns_of(_at_points(frame, equations, state), ends[0, layout.dimension : count], free)
    return jnp.pad(jnp.concatenate([outer, inner.ravel()]), (0, len(equations.free) - len(outer) - inner.size))


def _closed(equations: EquationsOfMotion, fitted: Unknowns, rate: Array) -> Unknowns:
    """The nearest unknowns, in strain energy, that meet the ties. A state of linear theory is far from meeting them."""
    targets = [part.kinematics(at) for part, (at, _) in zip(equations.parts, equations.split(fitted), strict=True)]

    def residual(unknowns: Unknowns) -> Unknowns:
        rows = []
        for part, (own, multipliers), target in zip(equations.parts, equations.split(unknowns), targets, strict=True):
            (at, backwards), (mass, _, stiffness, is_tied, *_) = jax.vjp(part.kinematics, own), part.properties
            forces = Kinematics(
                rate**2 * mass * (at.move - target.move),
                0 * at.turn,
                stiffness * (at.strain - target.strain),
                multipliers,
            )
            rows.append(jnp.concatenate([*backwards(forces), jnp.where(is_tied, at.tie, multipliers)]))
        return equations.gathered(rows)

    fixed, first = lax.stop_gradient((equations, fitted))
    matrices = fixed.matrices(first, tuple(jax.tree.map(jnp.zeros_like, targets)), None)
    matrix = fixed.factorised(tuple(each._replace(damping=0 * each.damping) for each in matrices), rate[None])
    closed = lax.fori_loop(
        0, _CLOSING_ROUNDS, lambda _, at: at - fixed.solve(matrix, residual(at)[:, None])[:, 0], fitted
    )
    return closed * ~Scales.of(equations).is_multiplier
