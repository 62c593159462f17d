"""The degrees of freedom of a frame of thin-walled elements, and how each member's ends hang on them.

A vector holds the nodes' values in their supports' axes, the rotations of released ends, and then the bubbles. In space
a node has a warping for every member that meets it; members in line share one, and leave the other idle.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.model.member import ENDS
from jaxbeam.model.packing import Frame, Layout
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.banded import Band

IN_PLANE = np.array([0, 1, 5])  # of the six motions of a body
# One less the cosine of the greatest kink that warping passes: about a twelfth of a degree.
_IN_LINE = 1e-6


class Numbering:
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
        self.balls = self.pins & ~(self.fixed | sprung)[:, turning].any(axis=1)
        self.exists = np.arange(len(self.names)) < len(self.motions) + degree[:, None]
        self.exists[:, turning] &= ~self.pins[:, None] | (self.fixed | sprung)[:, turning]

        # A bar between two balls could spin, so its twist is held at its start.
        self.spins = self.balls[self.ends].all(axis=1) & self.space
        own = np.repeat(self.released[..., None], len(turning) * self.released.any(), axis=2)
        if self.space and self.released.any():
            own[..., 0] = self.balls[self.ends]
            own[self.spins, 0, 0] = False
        free = np.concatenate([(self.exists & ~self.fixed).ravel(), own.ravel()])
        self.free, self.at_nodes = free, np.arange(self.fixed.size).reshape(self.fixed.shape)
        at_own = self.fixed.size + np.arange(own.size).reshape(own.shape)
        self.touched = np.concatenate([self.at_nodes[self.ends], at_own], axis=2).reshape(len(self.ends), -1)
        self.band_places = np.where(free, np.cumsum(free) - 1, -1)[self.touched]
        self.band = Band(int(free.sum()), self.band_places.T)

    def all_free(self, bubbles: int) -> Bool[np.ndarray, " unknown"]:
        return np.append(self.free, np.ones(len(self.ends) * bubbles, bool))

    def by_slot(self, frame: Frame, field: str) -> Float[Array, "node slot"]:
        names = DOFS[frame.layout.dimension]
        return jnp.stack([frame.nodes[f"{field}.{name}"] for name in names], axis=1)[:, self.names] * self.exists

    def on_members(self, blocks: Float[Array, "node slot slot"]) -> Float[Array, "member touched touched"]:
        """Each node's block, handed to the first member that meets it."""
        spare = self.touched.shape[1] // 2 - len(self.names)
        own = jnp.pad(blocks[self.ends] * (self.rank == 0)[..., None, None], ((0, 0), (0, 0), (0, spare), (0, spare)))
        return both_ends(own)


numbering = functools.lru_cache(maxsize=64)(Numbering)


def both_ends(blocks: Float[Array, "member 2 i j"]) -> Float[Array, "member 2*i 2*j"]:
    count, _, rows, columns = blocks.shape
    return (blocks[:, :, :, None] * np.eye(2)[:, None, :, None]).reshape(count, 2 * rows, 2 * columns)


def support_axes(frame: Frame) -> Float[Array, "node 3 3"]:
    """As columns."""
    cos, sin, zero = jnp.cos(frame.nodes["angle"]), jnp.sin(frame.nodes["angle"]), 0 * frame.nodes["angle"]
    return jnp.stack([cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1], axis=1).reshape(-1, 3, 3)


def node_motions(frame: Frame, elements: Element) -> Float[Array, "member 2 6 touched"]:
    """The translations and rotations of each end's node, in the member's local axes there."""
    dofs = numbering(frame.layout)
    axes = jax.vmap(lambda element: jnp.stack([element.axes_at(0.0), element.axes_at(1.0)]))(elements)
    axes = axes @ support_axes(frame)[dofs.ends] if "angle" in frame.nodes else axes
    turn = (np.eye(2)[:, None, :, None] * axes[:, :, None, :, None]).reshape(*axes.shape[:2], 6, 6)
    return jnp.asarray(turn) @ np.eye(6)[:, dofs.motions] @ np.eye(len(dofs.motions), dofs.touched.shape[1] // 2)


def links(frame: Frame, elements: Element) -> tuple[Float[Array, "member end touched"], Bool[Array, "node slot"]]:
    """The elements' end values from all that they touch. Also which of the nodes' slots are in use."""
    dofs, rows = numbering(frame.layout), node_motions(frame, elements)
    width, slots = rows.shape[-1], len(dofs.names)
    if dofs.released.any():
        frees = dofs.released[..., None] & (np.arange(6) > 3) | dofs.balls[dofs.ends][..., None] & (np.arange(6) == 3)
        rows = jnp.where(frees[..., None], np.eye(6, width, width - 6), rows)
    if not dofs.space:
        return both_ends(rows[:, :, IN_PLANE]), jnp.asarray(dofs.exists)

    leaving = jnp.zeros((len(dofs.pins), dofs.warps, 3))
    leaving = leaving.at[dofs.ends, dofs.rank].set(
        elements.axes[:, None, 0] * (np.array([1, -1]) * ~dofs.released)[..., None]
    )
    cosines = jnp.einsum("meki,mei->mek", leaving[dofs.ends], leaving[dofs.ends, dofs.rank])
    slot = 6 + jnp.argmax((cosines < _IN_LINE - 1) | (np.arange(dofs.warps) == dofs.rank[..., None]), axis=2)
    used = jnp.asarray(dofs.exists & (np.arange(slots) < 6)).at[dofs.ends, slot].set(True)
    return both_ends(jnp.concatenate([rows, jax.nn.one_hot(slot, width)[:, :, None]], axis=2)), used


Turns = Float[Array, "member 2 axis touched"]


def end_turns(frame: Frame, elements: Element, link: Array) -> tuple[Turns, Turns]:
    """The rotations of each end's node, and of the end itself: about the local axes, or about z alone in a plane."""
    node = both_ends(node_motions(frame, elements)[:, :, 3:]).reshape(len(link), 2, 3, -1)
    end = link.reshape(len(link), 2, -1, link.shape[-1])
    return (node, end[:, :, 3:6]) if frame.layout.dimension == 3 else (node[:, :, 2:], end[:, :, 2:])


def joint_turns(frame: Frame, elements: Element, link: Array) -> tuple[Float[Array, "member 2"], Turns]:
    """The stiffness of each semi-rigid joint, and its bending rotations."""
    node, end = end_turns(frame, elements, link)
    return jnp.stack([frame.members[f"springs.{name}"] for name in ENDS], axis=1), (end - node)[:, :, -2:]
