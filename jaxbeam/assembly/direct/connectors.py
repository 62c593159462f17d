"""What joins nodes, or a node and the ground, beside the members: links, one-way supports, and holds on idle rotations.

Each *connector* has a row for each motion of a rigid body, and takes a lane after the members' in the mixed equations.
A rigid row has no flexibility, so its force is a Lagrange multiplier and its constraint is exact. Only the
factorisation sees it as a penalty.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import dof_map, idle_rotations
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.model.rows import RIGID
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import cross, divide
from jaxbeam.numerics.dense import matmul
from jaxbeam.numerics.segments import gathered, rows_by_owner

ByRow = Float[Array, "motion connector"]

PENALTY = 1e4  # times the stiffness beside a rigid row. Each round of the refinement gains as much.


def one_way_nodes(layout: Layout) -> Int[np.ndarray, " node"]:
    return np.flatnonzero(np.any([layout.given("nodes", f"one_way.{dof}") for dof in DOFS[layout.dimension]], axis=0))


def connector_nodes(layout: Layout) -> Int[np.ndarray, "2 connector"]:
    """Those of the links, of the one-way supports, and of the holds. The last two have one node twice."""
    alone = np.concatenate([one_way_nodes(layout), np.flatnonzero(dof_map(layout).may_idle)])
    return np.hstack([np.array([link[1:] for link in layout.links], int).reshape(-1, 2).T, [alone, alone]])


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


class _Rows(NamedTuple):
    matrix: Float[Array, "motion motion 2 connector"]  # on the nodes' motions
    stiffness: ByRow  # `RIGID` for a rigid row, and zero for one that is absent


class Connectors:
    """`released` says which one-way supports have let go."""

    def __init__(self, frame: Frame, released: Bool[Array, "dof node"] | None = None) -> None:
        layout = frame.layout
        self.frame, self.nodes, self._grounded = frame, connector_nodes(layout), one_way_nodes(layout)
        self._names, self._links = DOFS[layout.dimension][:6], len(layout.links)
        self._is_turn = (np.arange(len(self._names)) >= layout.dimension)[:, None]
        self._rigid = np.array([layout.given("links", f"rigid.{name}") for name in self._names])
        self._arms = jnp.diff(gathered(geometry.coordinates(frame), self.nodes[:, : self._links]), axis=1)[:, 0]
        self._axes = geometry.support_axes(frame).transpose(1, 2, 0) if "angle" in frame.nodes else None
        beside = lax.stop_gradient(self._stiffness_beside())
        kinds = [self._link_rows()] * bool(self._links) + [self._ground_rows(released)] * bool(len(self._grounded))
        kinds += [self._hold_rows(beside)] if dof_map(layout).may_idle.any() else []
        matrix, stiffness = (jnp.concatenate(parts, axis=-1) for parts in zip(*kinds, strict=True))
        self.is_rigid, exists = stiffness >= RIGID, stiffness > 0
        self.matrix = matrix * exists[:, None, None]
        self.stiffness: ByRow = jnp.where(self.is_rigid, PENALTY * beside, jnp.where(exists, stiffness, 1.0))
        self.flexibility: ByRow = jnp.where(self.is_rigid, 0.0, 1 / self.stiffness)

    @property
    def of_links(self) -> Bool[np.ndarray, " connector"]:
        return np.arange(self.nodes.shape[1]) < self._links

    def _stiffness_beside(self) -> ByRow:
        """About that of the stiffest member or spring at either node."""
        frame, lengths = self.frame, geometry.lengths(self.frame)
        of, ends = frame.members, frame.layout.end_nodes
        bending = 12 * jnp.maximum(of["I"], of["Iy"]) / lengths**2 * ~of.given("bar")
        members = of["E"] * jnp.maximum(of["A"], bending) / lengths + of["foundation"] * lengths
        at_nodes = gathered(jnp.tile(members, 2), rows_by_owner(ends.ravel(), len(frame.layout.nodes))).max(0)
        levers = jnp.where(self._is_turn, lengths.max() ** 2, 1.0)
        springs = jnp.stack([frame.nodes[f"springs.{name}"] for name in self._names])
        at_nodes = jnp.maximum(at_nodes, (jnp.where(springs < RIGID, springs, 0.0) / levers).max(0))
        beside = gathered(at_nodes, self.nodes).max(0)
        return jnp.where(beside > 0, beside, members.max()) * levers

    def _from_global(self, matrix: Array, nodes: Int[np.ndarray, "2 connector"]) -> Array:
        """Rows on the global motions, as rows on those in the supports' axes."""
        if self._axes is None:
            return matrix
        turn = gathered(self._axes, nodes)
        return jnp.concatenate(
            [matmul(part, turn) for part in jnp.split(matrix, len(self._names) // 3, axis=1)], axis=1
        )

    def _link_rows(self) -> _Rows:
        count, axes = len(self._names), self.frame.layout.dimension
        carried = arm_matrix(self._arms) * (self._rigid[:axes, None] & self._rigid[axes:])
        unit = np.eye(count)[..., None] + np.zeros(self._links)
        matrix = jnp.stack([-jnp.asarray(unit).at[:axes, axes:].add(carried), unit], axis=2)
        springs = jnp.stack([self.frame.links[f"springs.{name}"] for name in self._names])
        return _Rows(self._from_global(matrix, self.nodes[:, : self._links]), jnp.where(self._rigid, RIGID, springs))

    def _ground_rows(self, released: Any) -> _Rows:
        nodes, at = self.frame.nodes, self._grounded
        springs = jnp.stack([nodes[f"springs.{name}"] * nodes.given(f"one_way.{name}") for name in self._names])
        springs = springs if released is None else jnp.where(released, 0.0, springs)
        return _Rows(_on_one_node(np.eye(len(self._names))[..., None] + np.zeros(len(at))), gathered(springs, at))

    def _hold_rows(self, beside: ByRow) -> _Rows:
        at = np.flatnonzero(dof_map(self.frame.layout).may_idle)
        matrix = jnp.pad(gathered(idle_rotations(self.frame), at), ((3, 0), (3, 0), (0, 0)))
        return _Rows(_on_one_node(matrix), 1e-3 * beside[:, -len(at) :] * self._is_turn)

    def imposed(self, settle: Float[Array, "slot node"]) -> ByRow:
        """The rows' deformations that the ground's movement asks for."""
        acts = abs(self.matrix).sum((1, 2)) > 0
        moved = gathered(settle[: len(self._names)], self._grounded)
        return acts * jnp.pad(moved, ((0, 0), (self._links, acts.shape[1] - self._links - len(self._grounded))))

    def on_ground(self, forces: Any) -> Float[Array, "motion node"]:
        """What the nodes apply to their one-way supports."""
        of_supports = forces[:, self._links : self._links + len(self._grounded)]
        return jnp.zeros((len(forces), len(self.frame.layout.nodes))).at[:, self._grounded].set(of_supports)

    def elastic_blocks(self, *, rigid: bool) -> Float[Array, "motion 2 motion 2 connector"]:
        """The stiffness, with the penalties of the `rigid` rows or without."""
        stiffness = self.stiffness if rigid else divide(1.0, self.flexibility)
        return jnp.einsum("riac,rc,rjbc->iajbc", self.matrix, stiffness, self.matrix)

    def geometric_blocks(self, forces: ByRow) -> Float[Array, "motion 2 motion 2 connector"]:
        """That of the rigid links, which turn with their first nodes."""
        axes, count = self.frame.layout.dimension, len(self._names)
        pulls, turns = forces[:axes, : self._links] * self._rigid[:axes], self._rigid[axes:]
        matrix = jnp.pad(arm_stiffness(self._arms, pulls) * (turns[:, None] & turns), ((axes, 0), (axes, 0), (0, 0)))
        for _ in range(2):
            matrix = self._from_global(matrix[:, :, None], self.nodes[:1, : self._links])[:, :, 0].swapaxes(0, 1)
        return jnp.zeros((count, 2, count, 2, self.nodes.shape[1])).at[:, 0, :, 0, : self._links].set(matrix)


def _on_one_node(matrix: Any) -> Float[Array, "motion motion 2 connector"]:
    return jnp.stack([matrix, 0 * matrix], axis=2)
