"""The links of a frame of Ritz elements, as dense matrices on the motions of the nodes that they join.

A projector takes any displacements to ones that obey the rigid rows. Every matrix acts through it, and the stiffness
also resists what it removes, so that the eigen-solvers need know of no constraint.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.links import LinkRows, link_dampers, link_stiffness, rigid_rows, stiffness_beside
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.numerics import lapack

Square = Float[Array, "linked linked"]

_REGULARISATION = 1e-8  # lets rows be redundant. Three rounds of refinement remove its effect on the others.


class LinkedSlots(NamedTuple):
    nodes: Int[np.ndarray, " node"]
    unknowns: Int[np.ndarray, " linked"]
    of_links: Int[np.ndarray, "motion 2 link"]  # among those


@functools.lru_cache(maxsize=64)
def linked_slots(layout: Layout) -> LinkedSlots:
    dofs, nodes = dof_map(layout), np.unique(layout.link_nodes)
    count = len(dofs.motions)
    of_links = count * np.searchsorted(nodes, layout.link_nodes) + np.arange(count)[:, None, None]
    return LinkedSlots(nodes, dofs.at_nodes[nodes, :count].ravel(), of_links)


def at_nodes(layout: Layout, blocks: Float[Array, "node slot slot"]) -> Square:
    """The blocks of the nodes that no member meets."""
    dofs, nodes = dof_map(layout), linked_slots(layout).nodes
    count, alone = len(dofs.motions), np.diag(~np.isin(nodes, dofs.ends))
    return (blocks[nodes, :count, None, :count] * alone[:, None, :, None]).reshape(count * len(nodes), -1)


class LinkedNodes(NamedTuple):
    constraints: Float[Array, "row linked"]
    inverse: Float[Array, "linked row"]  # a right inverse, which moves no support

    def project(self, values: Float[Array, "linked column"]) -> Float[Array, "linked column"]:
        return values - self.inverse @ (self.constraints @ values)

    def project_forces(self, values: Float[Array, "linked column"]) -> Float[Array, "linked column"]:
        return values - self.constraints.T @ (self.inverse.T @ values)

    def geometric_stiffness(
        self, frame: Frame, unbalanced: Float[Array, " linked"], turns: Float[Array, " node"] | None = None
    ) -> Square:
        """That of the rigid links, which carry the forces that the nodes leave `unbalanced`."""
        rows, leaders = LinkRows(frame, turns), linked_slots(frame.layout).of_links[:, 0]
        forces = jnp.zeros(rows.rigid.shape).at[rows.rigid].set(self.inverse.T @ unbalanced)
        return jnp.zeros((len(unbalanced),) * 2).at[leaders[:, None], leaders].add(rows.geometric_stiffness(forces))


def _on_linked(layout: Layout, rows: Float[Array, "motion motion 2 link"]) -> Float[Array, "motion link linked"]:
    slots, (motions, links) = linked_slots(layout), rigid_rows(layout).shape
    matrix = jnp.zeros((motions, links, len(slots.unknowns)))
    return matrix.at[np.arange(motions).reshape(-1, 1, 1, 1), np.arange(links), slots.of_links].add(rows)


def _weighted(matrix: Float[Array, "motion link linked"], coefficients: Float[Array, "motion link"]) -> Square:
    return jnp.einsum("rli,rlj->ij", matrix * coefficients[..., None], matrix)


def damper_matrix(frame: Frame) -> Square:
    return _weighted(_on_linked(frame.layout, LinkRows(frame).matrix), link_dampers(frame))


def linked_nodes(frame: Frame, rows: Float[Array, "motion motion 2 link"]) -> tuple[LinkedNodes, Square, Square]:
    """From the links' `rows`. Also the stiffness of their springs, and that against what the projector removes."""
    layout, rigid, fixed = frame.layout, rigid_rows(frame.layout), lax.stop_gradient(frame)
    slots, motion, matrix = linked_slots(layout), np.indices(rigid.shape)[0], _on_linked(layout, rows)
    springs = _weighted(matrix, jnp.where(rigid, 0.0, link_stiffness(frame)))

    lever = jnp.where(np.arange(len(rigid)) < layout.dimension, geometry.lengths(fixed).mean(), 1.0)
    constraints, free = matrix[rigid], dof_map(layout).free[slots.unknowns]
    holding = (constraints.T * stiffness_beside(fixed, layout.link_nodes)[rigid]) @ constraints
    weighted = (jnp.tile(lever, len(slots.nodes)) ** 2 * free)[:, None] * constraints.T
    products = constraints @ weighted + _REGULARISATION * jnp.diag(lever[motion[rigid]] ** 2)
    inverse = first = lapack.cholesky(products).solve(weighted.T).T if len(constraints) else weighted
    for _ in range(2):
        inverse += first - first @ (constraints @ inverse)
    return LinkedNodes(constraints, inverse), springs, holding * np.outer(free, free)
