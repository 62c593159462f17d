"""The degrees of freedom of a plane or space frame, and their equation numbers.

A node has a *slot* for each of its degrees of freedom, in its support's axes. If the frame warps, it has one for the
warping of every member that meets it; members in line share one, and leave the other idle. A released end has rotations
of its own, and a semi-rigid end is a released one with a spring to its node.

A release frees the bending rotations and the warping, and keeps the twist. A node at which every member is released is
a *pin*, which has only the rotations that its support gives it. With none it is a ball joint, and frees the twist too.
A release by axis frees just what it names, and a bar has all three rotations of its own.

In a plane the multipliers of the links follow the displacements. If that frame has offsets, the values at a member's
ends, in the supports' axes, have two more rows: the rotations of its nodes, which swing the arms.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.model.member import ENDS
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import leading
from jaxbeam.numerics.banded import BandMatrix
from jaxbeam.numerics.dense import matmul
from jaxbeam.numerics.segments import gathered, ranks, rows_by_owner, segment_sum

AtNodes = Float[Array, "dof node *lanes"]
AtEnds = Float[Array, "2*dof member *lanes"]
Free = Float[Array, "free *lanes"]  # by equation number

IN_PLANE = np.array([0, 1, 5])  # of the six motions of a rigid body
# One less the cosine of the greatest kink that warping passes: about a twelfth of a degree.
IN_LINE = 1e-6


class DofMap:
    """Shooting reads it by equation number, and the Ritz method by slot."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.space = layout, layout.dimension == 3
        self.ends, self.released = np.array(layout.ends), np.array(layout.released)
        self.motions = np.arange(6) if self.space else IN_PLANE
        nodes, rotations = len(layout.nodes), np.flatnonzero(self.motions >= 3)
        degree = np.bincount(self.ends.ravel(), minlength=nodes)
        self.warps = int(degree.max()) if layout.warps else 0
        self.names = np.append(np.arange(len(self.motions)), [6] * self.warps).astype(int)  # of the slots, in DOFS
        self.fixed: Bool[np.ndarray, "node slot"] = np.array(layout.fixed)[:, self.names]
        self._is_freed = np.zeros_like(self.fixed)  # the slots of the ends that are released in warping
        member, end = np.nonzero(np.transpose([layout.given("members", f"warp_release.{end}") for end in ENDS]))
        if self.warps:
            self._is_freed[self.ends[member, end], 6 + self.rank[member, end]] = True
        self.fixed &= ~self._is_freed
        sprung = np.transpose([layout.given("nodes", f"springs.{name}") for name in DOFS[layout.dimension]])
        supported = (self.fixed | sprung[:, self.names])[:, rotations]
        by_axis = [[layout.given("members", f"release.{end}.r{axis}") for axis in "xyz"] for end in ENDS]
        freed = np.transpose(by_axis, (2, 0, 1)) | layout.given("members", "bar")[:, None, None]
        has_arm = np.transpose([layout.given("members", f"offsets.{end}.x") for end in ENDS])
        self.linked = linked = _linked(layout)
        holds = ~(self.released | freed.all(axis=2)) | layout.semi_rigid | has_arm
        self.pins = (np.bincount(self.ends[holds], minlength=nodes) == 0) & ~linked[:, rotations].all(axis=1)
        self.ball_joints = self.pins & ~supported.any(axis=1)
        self.exists = np.arange(len(self.names)) < len(self.motions) + degree[:, None]
        self.exists[:, rotations] &= ~self.pins[:, None] | supported | linked[:, rotations]
        # A node that belongs to links alone has only what they or its support hold.
        alone = degree == 0
        self.exists[alone, : len(self.motions)] = (
            linked | (self.fixed | sprung[:, self.names])[:, : len(self.motions)]
        )[alone]

        self.own_rotations: Bool[np.ndarray, "member 2 axis"] = np.repeat(self.released[..., None], len(rotations), 2)
        self.spins: Any = np.zeros(len(self.ends), bool)
        self.may_idle = np.zeros(nodes, bool)  # whether a node may have a rotation that nothing resists
        if self.space:
            self.own_rotations[..., 0] = self.ball_joints[self.ends] | ~layout.twists[:, None]
            self.own_rotations |= freed
            self.spins = self.own_rotations[..., 0].all(axis=1)
            # By each end and local axis, whether the member resists a turn of the node.
            self.resists = ~self.own_rotations | layout.semi_rigid[..., None] & (np.arange(3) > 0)
            is_partial = (freed.any(axis=2) | ~layout.twists[:, None]) & ~freed.all(axis=2)
            is_whole = np.bincount(self.ends[self.resists.all(axis=2) | has_arm], minlength=nodes) > 0
            self.may_idle[self.ends[is_partial]] = True
            self.may_idle &= ~is_whole & ~linked[:, rotations].any(axis=1) & ~supported.all(axis=1)
            # A member that is free at both ends could spin, so its twist is held at its start.
            self.own_rotations[self.spins, 0, 0] = False

        # A Ritz vector has the nodes' slots, then the rotations of all ends if any is released, and then the bubbles.
        of_ends = self.own_rotations[..., : len(rotations) * self.own_rotations.any()]
        self.free = np.concatenate([(self.exists & ~self.fixed).ravel(), of_ends.ravel()])
        rows = link_rows(layout) & (not self.space)
        self.multipliers = int(rows.sum())
        self.size = int(self.free.sum()) + self.multipliers
        self.link_equations = np.where(rows, self.free.sum() + np.cumsum(rows).reshape(rows.shape) - 1, -1)
        self.equations = np.where(self.free, np.cumsum(self.free) - 1, -1)
        self.at_nodes = np.arange(self.fixed.size).reshape(self.fixed.shape)
        at_ends = self.fixed.size + np.arange(of_ends.size).reshape(of_ends.shape)
        # A member *touches* the slots of both its nodes and its own rotations, whether it uses them or not.
        self.touched = np.concatenate([self.at_nodes[self.ends], at_ends], axis=2).reshape(len(self.ends), -1)

        # The equation numbers of the rigid-body motions of nodes and of members' ends. −1 stands for none.
        self.node_equations: Int[np.ndarray, "dof node"] = self.equations[self.at_nodes[:, : len(self.motions)]].T
        self._is_own = _end_rows(np.pad(self.own_rotations, ((0, 0), (0, 0), (layout.dimension, 0))))
        self.end_equations = _end_rows(self.node_equations.T[self.ends])
        self.end_equations.T[self._is_own.T] = self.equations[at_ends[of_ends]]
        self.has_arms = not self.space and bool(has_arm.any())
        if self.has_arms:
            swings = np.where(has_arm, self.node_equations[2, self.ends], -1)
            self.end_equations = np.vstack([self.end_equations, swings.T])
        translations = np.append(self.node_equations[: layout.dimension], self.link_equations[:2])
        self.is_rotation = ~np.isin(np.arange(self.size), translations)
        self.is_fixed: Bool[np.ndarray, "dof node"] = self.fixed[:, : len(self.motions)].T

    @functools.cached_property
    def band(self) -> BandMatrix:
        """The pattern for blocks of members and of nodes; then of semi-rigid joints and of links, if there are any."""
        count, semi_rigid = len(self.motions), self.layout.semi_rigid.T
        end, node = self.end_equations[[count - 1, 2 * count - 1]], self.node_equations[-1, self.ends.T]
        springs = [np.where(semi_rigid, [end, node], -1).reshape(2, -1)] * int(semi_rigid.any())
        links = [np.vstack([*self.node_equations[:, self.layout.link_nodes], self.link_equations])]
        blocks = self.end_equations, self.node_equations, *springs, *links * bool(self.multipliers)
        return BandMatrix(self.size, *blocks, multipliers=self.multipliers)

    @functools.cached_property
    def touched_band(self) -> BandMatrix:
        """The pattern for one block of all that each member touches."""
        return BandMatrix(self.size - self.multipliers, self.equations[self.touched].T)

    @functools.cached_property
    def rank(self) -> Int[np.ndarray, "member 2"]:
        """The number of each end among those at its node."""
        return ranks(self.ends.ravel()).reshape(self.ends.shape)

    def scatter(self, free: Free) -> tuple[AtEnds, AtNodes]:
        """The values at members' ends and at nodes, zero where there is no freedom."""
        padded = jnp.concatenate([free, jnp.zeros((1, *free.shape[1:]))])
        return padded[self.end_equations], padded[self.node_equations]

    def at_links(self, free: Free) -> Float[Array, "dof link *lanes"]:
        """The multipliers."""
        return jnp.concatenate([free, jnp.zeros((1, *free.shape[1:]))])[self.link_equations]

    def gather(self, at_ends: AtEnds, at_nodes: AtNodes, at_links: Array | None = None) -> Free:
        """The sum on each free degree of freedom: the transpose of `scatter`."""
        parts = [(self.end_equations[: len(at_ends)], at_ends), (self.node_equations, at_nodes)]
        parts += [] if at_links is None else [(self.link_equations, at_links)]
        indices = np.concatenate([equations.ravel() for equations, _ in parts])
        values = jnp.concatenate([a.reshape(-1, *a.shape[2:]) for _, a in parts])
        return jnp.zeros((self.size, *values.shape[1:])).at[indices[indices >= 0]].add(values[indices >= 0])

    def to_ends(self, at_nodes: AtNodes) -> AtEnds:
        """Hand the nodes' values to the members' ends, but for the rotations of a released one."""
        values = jnp.concatenate([at_nodes[:, nodes] for nodes in self.ends.T])
        values = jnp.where(leading(self._is_own, values), 0.0, values)
        return jnp.concatenate([values, at_nodes[2, self.ends.T]]) if self.has_arms else values

    def to_nodes(self, at_ends: AtEnds) -> AtNodes:
        """The sum at each node of the forces on the ends there."""
        hinged = self._is_own & ~np.repeat(self.layout.semi_rigid.T, len(self.motions), axis=0)
        start, end = jnp.split(jnp.where(leading(hinged, at_ends), 0.0, at_ends), 2)
        total = jnp.zeros((len(start), len(self.pins), *start.shape[2:]))
        return total.at[:, self.ends[:, 0]].add(start).at[:, self.ends[:, 1]].add(end)

    def all_free(self, bubbles: int) -> Bool[np.ndarray, " unknown"]:
        return np.append(self.free, np.ones(len(self.ends) * bubbles, bool))

    def by_slot(self, frame: Frame, field: str) -> Float[Array, "node slot"]:
        names = DOFS[frame.layout.dimension]
        values = jnp.stack([frame.nodes[f"{field}.{name}"] for name in names], axis=1)
        return values[:, self.names] * (self.exists & ~self._is_freed)

    @property
    def passes_warping(self) -> Bool[np.ndarray, "member 2"]:
        return ~self.released & ~self._is_freed[self.ends, 6 + self.rank] & self.layout.twists[:, None]

    def on_members(self, blocks: Float[Array, "node slot slot"]) -> Float[Array, "member touched touched"]:
        """Each node's block, handed to the first member that meets it."""
        spare = self.touched.shape[1] // 2 - len(self.names)
        at_ends = blocks[self.ends] * (self.rank == 0)[..., None, None]
        at_ends = jnp.pad(at_ends, ((0, 0), (0, 0), (0, spare), (0, spare)))
        return both_ends(at_ends)


dof_map = functools.lru_cache(maxsize=64)(DofMap)


def link_rows(layout: Layout) -> Bool[np.ndarray, "motion link"]:
    names = DOFS[layout.dimension][:6]
    return np.array([layout.given("links", f"rigid.{dof}") | layout.given("links", f"springs.{dof}") for dof in names])


def _linked(layout: Layout) -> Bool[np.ndarray, "node motion"]:
    nodes = np.arange(len(layout.nodes))
    return np.transpose([np.isin(nodes, layout.link_nodes[:, rows]) for rows in link_rows(layout)])


def idle_rotations(frame: Frame) -> Float[Array, "3 3 node"]:
    """The projector on the turns of each node that no member and no support resists, in the support's axes."""
    dofs, frame = dof_map(frame.layout), lax.stop_gradient(frame)
    axes = geometry.end_axes(frame).transpose(3, 2, 0, 1) @ geometry.support_axes(frame)[dofs.ends]
    at_ends = jnp.einsum("mea,meai,meaj->ijme", 1.0 * dofs.resists, axes, axes)
    resisted = segment_sum(at_ends.reshape(3, 3, -1), dofs.ends.ravel(), len(dofs.pins))
    held = dofs.fixed[:, 3:6] | ~dofs.exists[:, 3:6] | (dofs.by_slot(frame, "springs")[:, 3:6] > 0)
    unit = np.eye(3)[..., None]
    resisted += unit * held.T
    # High powers leave only the eigenvalues that are one to rounding.
    powers = lax.fori_loop(0, 42, lambda _, a: matmul(a, a), unit - resisted / (1 + jnp.trace(resisted)))
    return powers * dofs.may_idle


def warping_slots(layout: Layout, tangents: Float[Array, "member #2 3"]) -> Int[Array, "member 2"]:
    """The slot that each end's warping has at its node: that of the first end in line with it."""
    dofs = dof_map(layout)
    outwards = tangents * (np.array([1, -1]) * dofs.passes_warping)[..., None]
    leaving = jnp.zeros((len(dofs.pins), dofs.warps, 3)).at[dofs.ends, dofs.rank].set(outwards)
    cosines = jnp.einsum("meki,mei->mek", leaving[dofs.ends], leaving[dofs.ends, dofs.rank])
    return 6 + jnp.argmax((cosines < IN_LINE - 1) | (np.arange(dofs.warps) == dofs.rank[..., None]), axis=2)


def with_rate_of_twist(frame: Frame, at_nodes: Float[Array, "6 node"], at_ends: Float[Array, "2 member"]) -> AtNodes:
    """Add each node's `warp`: that of the first member to meet it. If none warps, a support makes it zero."""
    layout = frame.layout
    warp = gathered(at_ends.T.ravel(), rows_by_owner(dof_map(layout).ends.ravel(), len(layout.nodes))[0])
    if not layout.warps:
        warp = jnp.where(np.array(layout.fixed)[:, 6] | (frame.nodes["springs.warp"] > 0), 0.0, warp)
    return jnp.concatenate([at_nodes, warp[None]])


def _end_rows(values: Shaped[np.ndarray, "member 2 dof"]) -> Shaped[np.ndarray, "2*dof member"]:
    return values.reshape(len(values), -1).T


def both_ends(blocks: Float[Array, "member 2 i j"]) -> Float[Array, "member 2*i 2*j"]:
    count, _, rows, columns = blocks.shape
    return (blocks[:, :, :, None] * np.eye(2)[:, None, :, None]).reshape(count, 2 * rows, 2 * columns)
