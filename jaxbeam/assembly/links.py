"""Rigid arms and links under small displacements, in a plane or in space."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.model.rows import RIGID
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import cross, divide
from jaxbeam.numerics.dense import matmul
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.segments import gathered, rows_by_owner

ByLink = Float[Array, "motion link"]

# A rigid row's flexibility, over that of the stiffest part beside it. It lets redundant links share their forces.
RIGID_FLEXIBILITY = 1e-12


def arm_matrix(arm: Float[Array, "axis *lanes"]) -> Float[Array, "axis rotation *lanes"]:
    """The translation of a rigid arm's tip from the rotation of its root."""
    if len(arm) == 2:
        return jnp.stack([-arm[1], arm[0]])[:, None]
    return jnp.stack([cross(unit.reshape(3, *[1] * (arm.ndim - 1)), arm) for unit in np.eye(3)], axis=1)


def arm_stiffness(arm: Float[Array, "axis *lanes"], force: Array) -> Float[Array, "rotation rotation *lanes"]:
    """The geometric stiffness of a rigid arm with this force on its tip."""
    pull = (arm * force).sum(0)
    if len(arm) == 2:
        return pull[None, None]
    outer = arm[:, None] * force
    return pull * np.eye(3).reshape(3, 3, *[1] * pull.ndim) - (outer + outer.swapaxes(0, 1)) / 2


def rigid_rows(layout: Layout) -> Bool[np.ndarray, "motion link"]:
    return np.array([layout.given("links", f"rigid.{name}") for name in DOFS[layout.dimension][:6]])


def link_stiffness(frame: Frame) -> ByLink:
    """`RIGID` for a rigid row, and zero for one that is absent."""
    springs = jnp.stack([frame.links[f"springs.{name}"] for name in DOFS[frame.layout.dimension][:6]])
    return jnp.where(rigid_rows(frame.layout), RIGID, springs)


def link_dampers(frame: Frame) -> ByLink:
    return jnp.stack([frame.links[f"dampers.{name}"] for name in DOFS[frame.layout.dimension][:6]])


def link_flexibility(stiffness: Array, unit: Array, beside: Array) -> Array:
    """A row that does not act is given any, so that its multiplier is zero."""
    return jnp.where(stiffness >= RIGID, RIGID_FLEXIBILITY / beside, divide(1.0, stiffness) + (stiffness == 0) / unit)


def multiplier_unit(frame: Frame) -> ByLink:
    """The force that a Lagrange multiplier of one stands for."""
    fixed, rows = lax.stop_gradient(frame), rigid_rows(frame.layout)
    of, lengths = fixed.members, geometry.lengths(fixed)
    softest = (of["E"] * jnp.minimum(of["I"] / lengths**3, of["A"] / lengths)).min()
    return softest * jnp.where(
        np.arange(len(rows))[:, None] < frame.layout.dimension, 1.0, lengths.mean() ** 2 + 0 * rows
    )


def link_arms(frame: Frame) -> Float[Array, "axis link"]:
    """From each link's leader to its follower."""
    return jnp.diff(gathered(geometry.coordinates(frame), frame.layout.link_nodes), axis=1)[:, 0]


def stiffness_beside(frame: Frame, nodes: Int[np.ndarray, "2 link"]) -> ByLink:
    """About that of the stiffest member or spring at either node."""
    layout, of, lengths = frame.layout, frame.members, geometry.lengths(frame)
    names = DOFS[layout.dimension][:6]
    bending = 12 * jnp.maximum(of["I"], of["Iy"]) / lengths**2 * ~of.given("bar")
    members = of["E"] * jnp.maximum(of["A"], bending) / lengths + of["foundation"] * lengths
    at_nodes = gathered(jnp.tile(members, 2), rows_by_owner(layout.end_nodes.ravel(), len(layout.nodes))).max(0)
    levers = jnp.where(np.arange(len(names))[:, None] >= layout.dimension, lengths.max() ** 2, 1.0)
    springs = jnp.stack([frame.nodes[f"springs.{name}"] for name in names])
    at_nodes = jnp.maximum(at_nodes, (jnp.where(springs < RIGID, springs, 0.0) / levers).max(0))
    beside = gathered(at_nodes, nodes).max(0)
    return jnp.where(beside > 0, beside, members.max()) * levers


class LinkRows:
    """The links' deformations, a row for each global motion. The nodes of a plane frame may have made `turns`."""

    def __init__(self, frame: Frame, turns: Float[Array, " node"] | None = None) -> None:
        self.nodes, self.rigid, self._arms = frame.layout.link_nodes, rigid_rows(frame.layout), link_arms(frame)
        if turns is not None:
            self._arms = jnp.stack(Vector(*self._arms).turned(Vector.at_angle(turns[self.nodes[0]])))
        self._axes = geometry.support_axes(frame).transpose(1, 2, 0) if "angle" in frame.nodes else None

    def _from_global(self, matrix: Array, nodes: Int[np.ndarray, "2 link"]) -> Array:
        """Rows on the global motions, as rows on those in the supports' axes."""
        if self._axes is None:
            return matrix
        turn, triples = gathered(self._axes, nodes), jnp.split(matrix, len(self.rigid) // 3, axis=1)
        return jnp.concatenate([matmul(triple, turn) for triple in triples], axis=1)

    @property
    def matrix(self) -> Float[Array, "motion motion 2 link"]:
        """The rows, on the motions of the leader and of the follower."""
        axes = len(self._arms)
        carried = arm_matrix(self._arms) * (self.rigid[:axes, None] & self.rigid[axes:])
        unit = np.eye(len(self.rigid))[..., None] + np.zeros(self.nodes.shape[1])
        matrix = jnp.stack([-jnp.asarray(unit).at[:axes, axes:].add(carried), unit], axis=2)
        return self._from_global(matrix, self.nodes)

    def geometric_stiffness(self, forces: ByLink) -> Float[Array, "motion motion link"]:
        """That of the rigid links, on the motions of their leaders, with which they turn."""
        axes = len(self._arms)
        pulls, turns = forces[:axes] * self.rigid[:axes], self.rigid[axes:]
        matrix = jnp.pad(arm_stiffness(self._arms, pulls) * (turns[:, None] & turns), ((axes, 0), (axes, 0), (0, 0)))
        for _ in range(2):
            matrix = self._from_global(matrix[:, :, None], self.nodes[:1])[:, :, 0].swapaxes(0, 1)
        return matrix
