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
from jaxbeam.assembly.links import LinkRows, link_stiffness, stiffness_beside
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.model.rows import RIGID
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.segments import gathered

ByRow = Float[Array, "motion connector"]

PENALTY = 1e4  # times the stiffness beside a rigid row. Each round of the refinement gains as much.


def one_way_nodes(layout: Layout) -> Int[np.ndarray, " node"]:
    return np.flatnonzero(np.any([layout.given("nodes", f"one_way.{dof}") for dof in DOFS[layout.dimension]], axis=0))


def connector_nodes(layout: Layout) -> Int[np.ndarray, "2 connector"]:
    """Those of the links, of the one-way supports, and of the holds. The last two have one node twice."""
    alone = np.concatenate([one_way_nodes(layout), np.flatnonzero(dof_map(layout).may_idle)])
    return np.hstack([layout.link_nodes, [alone, alone]])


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
        self._rows = LinkRows(frame)
        beside = lax.stop_gradient(stiffness_beside(frame, self.nodes))
        kinds = [_Rows(self._rows.matrix, link_stiffness(frame))] if self._links else []
        kinds += [self._ground_rows(released)] * bool(len(self._grounded))
        kinds += [self._hold_rows(beside)] if dof_map(layout).may_idle.any() else []
        matrix, stiffness = (jnp.concatenate(parts, axis=-1) for parts in zip(*kinds, strict=True))
        self.is_rigid, exists = stiffness >= RIGID, stiffness > 0
        self.matrix = matrix * exists[:, None, None]
        self.stiffness: ByRow = jnp.where(self.is_rigid, PENALTY * beside, jnp.where(exists, stiffness, 1.0))
        self.flexibility: ByRow = jnp.where(self.is_rigid, 0.0, 1 / self.stiffness)

    @property
    def of_links(self) -> Bool[np.ndarray, " connector"]:
        return np.arange(self.nodes.shape[1]) < self._links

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
        count, matrix = len(self._names), self._rows.geometric_stiffness(forces[:, : self._links])
        return jnp.zeros((count, 2, count, 2, self.nodes.shape[1])).at[:, 0, :, 0, : self._links].set(matrix)


def _on_one_node(matrix: Any) -> Float[Array, "motion motion 2 connector"]:
    return jnp.stack([matrix, 0 * matrix], axis=2)
