""""""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.model.packing import Frame, Layout
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import leading
from jaxbeam.numerics.banded import BandMatrix

AtNodes = Float[Array, "3 node *lanes"]
AtEnds = Float[Array, "6 member *lanes"]
Free = Float[Array, "free *lanes"]

IN_PLANE = np.array([0, 1, 5])  # of the six motions of a body


class PlaneDofs:
    """The free degrees of freedom: those of the nodes, in their supports' axes, then one for each released end.

    A semi-rigid end is a released one, with a spring to its node. A node at which every member is hinged is a *pin*.
    It has no rotation, unless a support gives it one.
    """

    def __init__(self, layout: Layout) -> None:
        self.ends, released = np.array(layout.ends).T, np.array(layout.released).T
        self.fixed = np.array(layout.fixed).T
        nodes = len(layout.nodes)
        self.pins: Bool[np.ndarray, " node"] = ~(self.fixed[2] | layout.given("nodes", "springs.rz"))
        self.pins[self.ends[~released | layout.semi_rigid.T]] = False

        free = ~self.fixed
        free[2] &= ~self.pins
        self.at_nodes = np.where(free, np.cumsum(free.T).reshape(nodes, 3).T - 1, -1)
        self.size = int(free.sum() + released.sum())
        self.at_ends = self.at_nodes[:, self.ends].transpose(1, 0, 2)
        self.at_ends[:, 2][released] = np.arange(free.sum(), self.size)
        self.at_ends = self.at_ends.reshape(6, -1)
        self.rotations = ~np.isin(np.arange(self.size), self.at_nodes[:2])
        self.released = np.repeat(released, 3, axis=0) & (np.arange(6) % 3 == 2)[:, None]
        self.hinged = self.released & ~np.repeat(layout.semi_rigid.T, 3, axis=0)
        pairs = np.where(layout.semi_rigid.T, [self.at_ends[2::3], self.at_nodes[2, self.ends]], -1).reshape(2, -1)
        self.band = BandMatrix(self.size, self.at_ends, self.at_nodes, *([pairs] if layout.semi_rigid.any() else []))

    def scatter(self, free: Free) -> tuple[AtEnds, AtNodes]:
        """The values at members' ends and at nodes, zero where there is no freedom."""
        padded = jnp.concatenate([free, jnp.zeros((1, *free.shape[1:]))])
        return padded[self.at_ends], padded[self.at_nodes]

    def gather(self, at_ends: AtEnds, at_nodes: AtNodes) -> Free:
        """The sum on each free degree of freedom: the transpose of `scatter`."""
        indices = np.concatenate([self.at_ends.ravel(), self.at_nodes.ravel()])
        values = jnp.concatenate([a.reshape(-1, *a.shape[2:]) for a in (at_ends, at_nodes)])
        return jnp.zeros((self.size, *values.shape[1:])).at[indices[indices >= 0]].add(values[indices >= 0])

    def to_ends(self, at_nodes: AtNodes) -> AtEnds:
        """Hand the nodes' values to the members' ends, but for the rotation of a released one."""
        values = jnp.concatenate([at_nodes[:, nodes] for nodes in self.ends])
        return jnp.where(leading(self.released, values), 0.0, values)

    def to_nodes(self, at_ends: AtEnds) -> AtNodes:
        """The sum at each node of the forces on the ends there."""
        values = jnp.where(leading(self.hinged, at_ends), 0.0, at_ends)
        total = jnp.zeros((3, len(self.pins), *values.shape[2:]))
        return total.at[:, self.ends[0]].add(values[:3]).at[:, self.ends[1]].add(values[3:])


plane_dofs = functools.lru_cache(maxsize=64)(PlaneDofs)


class RitzDofs:
    """A member *touches* the slots of both its nodes and its own end rotations, whether it uses them or not.

    A release frees the bending rotations and the warping, and keeps the twist. A node at which every member is released
    is a pin, which has no rotation. Unless a support holds one there, it frees the twist as well. A
    semi-rigid end is a released one, with springs on its bending rotations.
    """

    def __init__(self, layout: Layout) -> None:
        names, self.ends, self.released = DOFS[layout.dimension], np.array(layout.ends), np.array(layout.released)
        self.space, nodes = layout.dimension == 3, len(layout.nodes)
        self.motions = np.arange(6) if self.space else IN_PLANE
        turning = np.flatnonzero(self.motions >= 3)
        degree = np.bincount(self.ends.ravel(), minlength=nodes)
        self.warps = int(degree.max()) if self.space else 0
        self.rank = np.zeros(self.ends.size, int)  # of each end among those at its node
        self.rank[np.argsort(self.ends.ravel(), kind="stable")] = np.concatenate([np.arange(n) for n in degree])
        self.rank = self.rank.reshape(self.ends.shape)

        self.names = np.append(np.arange(len(self.motions)), [6] * self.warps).astype(int)  # of the slots, in DOFS
        columns = [layout.tables["nodes"].get(f"springs.{name}") for name in names]
        sprung = np.array([(False,) * nodes if c is None else c.given for c in columns]).T[:, self.names]
        self.fixed: Bool[np.ndarray, "node slot"] = np.array(layout.fixed)[:, self.names]
        self.pins = np.bincount(self.ends[~self.released | layout.semi_rigid], minlength=nodes) == 0
        self.ball_joints = self.pins & ~(self.fixed | sprung)[:, turning].any(axis=1)
        self.exists = np.arange(len(self.names)) < len(self.motions) + degree[:, None]
        self.exists[:, turning] &= ~self.pins[:, None] | (self.fixed | sprung)[:, turning]

        # A bar between two balls could spin, so its twist is held at its start.
        self.spins = self.ball_joints[self.ends].all(axis=1) & self.space
        end_rotations = np.repeat(self.released[..., None], len(turning) * self.released.any(), axis=2)
        if self.space and self.released.any():
            end_rotations[..., 0] = self.ball_joints[self.ends]
            end_rotations[self.spins, 0, 0] = False
        free = np.concatenate([(self.exists & ~self.fixed).ravel(), end_rotations.ravel()])
        self.free, self.at_nodes = free, np.arange(self.fixed.size).reshape(self.fixed.shape)
        at_own = self.fixed.size + np.arange(end_rotations.size).reshape(end_rotations.shape)
        self.touched = np.concatenate([self.at_nodes[self.ends], at_own], axis=2).reshape(len(self.ends), -1)
        self.band_indices = np.where(free, np.cumsum(free) - 1, -1)[self.touched]
        self.band = BandMatrix(int(free.sum()), self.band_indices.T)

    def all_free(self, bubbles: int) -> Bool[np.ndarray, " unknown"]:
        return np.append(self.free, np.ones(len(self.ends) * bubbles, bool))

    def by_slot(self, frame: Frame, field: str) -> Float[Array, "node slot"]:
        names = DOFS[frame.layout.dimension]
        return jnp.stack([frame.nodes[f"{field}.{name}"] for name in names], axis=1)[:, self.names] * self.exists

    def on_members(self, blocks: Float[Array, "node slot slot"]) -> Float[Array, "member touched touched"]:
        """Each node's block, handed to the first member that meets it."""
        spare = self.touched.shape[1] // 2 - len(self.names)
        at_ends = jnp.pad(
            blocks[self.ends] * (self.rank == 0)[..., None, None], ((0, 0), (0, 0), (0, spare), (0, spare))
        )
        return both_ends(at_ends)


ritz_dofs = functools.lru_cache(maxsize=64)(RitzDofs)


def both_ends(blocks: Float[Array, "member 2 i j"]) -> Float[Array, "member 2*i 2*j"]:
    count, _, rows, columns = blocks.shape
    return (blocks[:, :, :, None] * np.eye(2)[:, None, :, None]).reshape(count, 2 * rows, 2 * columns)
