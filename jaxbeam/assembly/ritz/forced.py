"""A frame's equations of small motion under loads, M ü + C u̇ + T u = F g(t), where T is the tangent stiffness.

The columns of F are the load cases; the inertia under a unit acceleration of the ground, along each axis that moves;
and the loads that make up a moving force.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.ritz.linked_nodes import damper_matrix
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.assembly.ritz.static_solver import StaticSolver, static_solver
from jaxbeam.assembly.ritz.system import Grouping, Resolution, assemble_system, element_masses, linear_response
from jaxbeam.elements.thin_walled.member import Derivatives, DistributedLoads, Element
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, nodal_masses
from jaxbeam.numerics.arrays import tree_take
from jaxbeam.numerics.lobpcg import Block
from jaxbeam.results.state import Shape

_REGULARISATION = 1e-9


class Columns(NamedTuple):
    """What is static about the loads."""

    grouping: Grouping
    prestressing: int = 0  # the first cases, which give their geometric stiffness
    follows: bool = False  # whether any load of those may follow
    ground: tuple[int, ...] = ()  # the axes


class Damping(NamedTuple):
    """Rayleigh's coefficients, and the ratio of every mode. None stands for zero."""

    stiffness: Any = None
    mass: Any = None
    ratio: Any = None

    @property
    def coefficients(self) -> tuple[Any, ...]:
        return tuple(0.0 if value is None else value for value in self)

    @property
    def is_valid(self) -> Any:
        return jnp.all(jnp.array([(value >= 0) & (value < jnp.inf) for value in self if value is not None], bool))


class ForcedSystem(NamedTuple):
    frame: Frame
    elements: Element
    derivatives: Derivatives
    stiffness: FrameMatrix
    geometric: FrameMatrix | None
    mass: FrameMatrix
    dampers: FrameMatrix | None
    scale: Float[Array, "member bubble"]
    used: Bool[Array, "node slot"]
    forces: Block
    imposed: Block  # by the settlements
    spread: DistributedLoads  # by load case
    is_balanced: Any  # under the stresses of the geometric stiffness

    @property
    def tangent(self) -> FrameMatrix:
        return self.stiffness if self.geometric is None else self.stiffness + self.geometric

    @property
    def motion_rows(self) -> Float[Array, "member point 6 dof"]:
        return jax.vmap(Element.motion_rows)(self.elements, self.derivatives)

    @property
    def weights(self) -> Float[Array, "member point"]:
        return jax.vmap(lambda element: element.weights)(self.elements)

    def solver(self, *, follows: bool) -> StaticSolver:
        return static_solver(self.tangent, self.scale, definite=not follows, symmetric=not follows)

    def statics(self, solver: StaticSolver) -> Block:
        """The static response to each column."""
        return self.imposed + solver.solve(self.forces - self.tangent @ self.imposed)[0]

    def viscous(self, damping: Damping) -> FrameMatrix | None:
        """The damping that acts within the structure: all but that which goes with the mass."""
        if damping.stiffness is None:
            return self.dampers
        internal = self.stiffness * damping.stiffness
        return internal if self.dampers is None else internal + self.dampers

    def with_loads(self, forces: Block) -> "ForcedSystem":
        imposed = jnp.pad(self.imposed, ((0, 0), (0, forces.shape[1])))
        return self._replace(forces=jnp.hstack([self.forces, forces]), imposed=imposed)

    def load_vectors(self, on_members: Float[Array, "member dof column"], on_nodes: Any = None) -> Block:
        """`on_nodes` are by node, motion and column, in global axes."""
        forces = self.stiffness.unconstrained.assemble(on_members)
        if on_nodes is not None:
            triples = jnp.reshape(on_nodes, (len(on_nodes), -1, 3, on_nodes.shape[-1]))
            turned = (geometry.support_axes(self.frame).mT[:, None] @ triples).reshape(on_nodes.shape)
            forces = forces.at[dof_map(self.frame.layout).at_nodes[:, : on_nodes.shape[1]]].add(turned)
        return self.stiffness.constrained(forces, forces=True)

    def sizes(self, block: Block) -> Float[Array, " column"]:
        """The greatest translation of each motion."""
        along = jnp.einsum("mqin,mnc->mqic", self.motion_rows[:, 1::2, :3], self.stiffness.local(block))
        nodes = self.stiffness.constrained(block)[dof_map(self.frame.layout).at_nodes[:, : self.frame.layout.dimension]]
        return jnp.maximum(abs(along).max((0, 1, 2)), abs(nodes).max((0, 1)))

    def tails(self, block: Block) -> Float[Array, "member column"]:
        """Twice the strain energy of each member's last terms."""
        tail = self.elements.basis.tail
        diagonal = tail * jnp.diagonal(self.stiffness.inner, axis1=1, axis2=2)[:, -len(tail) :]
        return (diagonal[..., None] * abs(self.stiffness.split(block)[1]) ** 2).sum(1)

    def fitted(self, shapes: list[Shape]) -> Block:
        """The unknowns that come nearest to the displacements of these shapes, by least squares."""
        layout, dofs, rows = self.frame.layout, dof_map(self.frame.layout), self.motion_rows
        length = lax.stop_gradient(self.elements.length)
        levers = jnp.where(np.arange(6) < 3, 1.0, length[:, None] ** 2)
        weighted = rows * ((self.weights / length[:, None])[..., None] * levers[:, None])[..., None]
        at_nodes = jnp.tile(levers.mean(0)[dofs.motions], (len(layout.nodes), 1)) * dofs.exists[:, : len(dofs.motions)]
        inner, spare = jnp.einsum("mqia,mqib->mab", weighted, rows), len(dofs.names) - len(dofs.motions)
        nodes = jnp.pad(at_nodes, ((0, 0), (0, spare)))[..., None] * np.eye(len(dofs.names))
        gram = self.stiffness.with_blocks(inner, nodes)

        xi = jax.vmap(lambda element: element.gauss.xi(element.finest))(self.elements)
        members, names = jnp.repeat(jnp.arange(len(xi)), xi.shape[1]), ("ux", "uy", "uz", "rx", "ry", "rz")
        sampled = [shape.fields.along(members, xi.ravel()) for shape in shapes]
        motions = jnp.array([[getattr(values, name, 0 * values.ux) for name in names] for values in sampled])
        on_members = jnp.einsum("mqia,cimq->mac", weighted, motions.reshape(len(shapes), 6, *xi.shape))
        moved = jnp.stack([shape.node_displacements[: len(dofs.motions)].T for shape in shapes], axis=-1)
        right = self.load_vectors(on_members, at_nodes[..., None] * moved)

        # Some unknowns move nothing. A trace of stiffness holds them, and the refinement removes its effect on others.
        diagonal, stiffest = jnp.diagonal(inner, axis1=1, axis2=2), abs(self.stiffness.inner[:, :3, :3]).max()
        held = dataclasses.replace(gram, inner=inner + _REGULARISATION * diagonal[..., None] * np.eye(inner.shape[1]))
        held = lax.stop_gradient(held + self.stiffness * (_REGULARISATION / stiffest))
        factored = held.factorise(lax.rsqrt(jnp.diagonal(held.inner, axis1=1, axis2=2)[:, -self.scale.shape[1] :]))
        free = self.stiffness.free[:, None]
        first = self.imposed.sum(1, keepdims=True) + 0 * right
        return lax.fori_loop(0, 4, lambda _, x: x + factored.solve(free * (right - gram @ x)), first)


def forced_system(frame: Frame, resolution: Resolution, columns: Columns) -> ForcedSystem:
    linear, layout = linear_response(frame, resolution, columns.grouping), frame.layout
    stiffness, elements, geometric, is_balanced = linear.stiffness, linear.elements, None, True
    if columns.prestressing:
        held = linear.summed(columns.prestressing)
        geometric = held.load_stiffness(
            held.response[:, 0], stiffness.local(held.response)[..., 0], tree_take(held.loads, 0)
        )
        is_balanced = held.is_balanced
    masses = element_masses(elements, linear.sampled, resolution)
    matrices = assemble_system(frame, stiffness, masses, [geometric or stiffness], not columns.follows)
    system = ForcedSystem(
        frame=frame,
        elements=elements,
        derivatives=linear.sampled.derivatives,
        stiffness=stiffness,
        geometric=geometric and matrices.geometric_reference,
        mass=matrices.mass,
        dampers=(stiffness * 0.0).plus(among=damper_matrix(frame)) if "dampers" in layout.fields else None,
        scale=matrices.scale,
        used=linear.used,
        forces=linear.forces,
        imposed=linear.imposed,
        spread=linear.loads.spread,
        is_balanced=is_balanced,
    )
    if not columns.ground:
        return system
    axes, per_length = np.array(columns.ground), jax.vmap(lambda one: one.sections().mass + 0 * one.weights)(elements)
    on_members = jnp.einsum("mq,mqia->mai", per_length * system.weights, system.motion_rows[:, :, axes])
    on_nodes = nodal_masses(frame).T[:, :3, None] * np.eye(3)[:, axes]
    return system.with_loads(-system.load_vectors(on_members, on_nodes))
