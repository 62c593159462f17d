"""The transformation from the degrees of freedom that a member touches to its end displacements in local axes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import IN_PLANE, both_ends, dof_map
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.model.geometry import support_axes
from jaxbeam.model.member import ENDS
from jaxbeam.model.packing import Frame

# One less the cosine of the greatest kink that warping passes: about a twelfth of a degree.
_IN_LINE = 1e-6


def node_motions(frame: Frame, elements: Element) -> Float[Array, "member 2 6 touched"]:
    """The translations and rotations of each end's node, in the member's local axes there."""
    dofs = dof_map(frame.layout)
    axes = jax.vmap(lambda element: jnp.stack([element.axes_at(0.0), element.axes_at(1.0)]))(elements)
    axes = axes @ support_axes(frame)[dofs.ends] if "angle" in frame.nodes else axes
    turn = (np.eye(2)[:, None, :, None] * axes[:, :, None, :, None]).reshape(*axes.shape[:2], 6, 6)
    return jnp.asarray(turn) @ np.eye(6)[:, dofs.motions] @ np.eye(len(dofs.motions), dofs.touched.shape[1] // 2)


def transformations(
    frame: Frame, elements: Element
) -> tuple[Float[Array, "member end touched"], Bool[Array, "node slot"]]:
    """The elements' end values from all that they touch. Also which of the nodes' slots are in use."""
    dofs, rows = dof_map(frame.layout), node_motions(frame, elements)
    width, slots = rows.shape[-1], len(dofs.names)
    if dofs.released.any():
        frees = dofs.released[..., None] & (np.arange(6) > 3) | dofs.ball_joints[dofs.ends][..., None] & (
            np.arange(6) == 3
        )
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


def end_turns(frame: Frame, elements: Element, transformation: Array) -> tuple[Turns, Turns]:
    """The rotations of each end's node, and of the end itself: about the local axes, or about z alone in a plane."""
    node = both_ends(node_motions(frame, elements)[:, :, 3:]).reshape(len(transformation), 2, 3, -1)
    end = transformation.reshape(len(transformation), 2, -1, transformation.shape[-1])
    return (node, end[:, :, 3:6]) if frame.layout.dimension == 3 else (node[:, :, 2:], end[:, :, 2:])


def joint_turns(frame: Frame, elements: Element, transformation: Array) -> tuple[Float[Array, "member 2"], Turns]:
    """The stiffness of each semi-rigid joint, and its bending rotations."""
    node, end = end_turns(frame, elements, transformation)
    return jnp.stack([frame.members[f"springs.{name}"] for name in ENDS], axis=1), (end - node)[:, :, -2:]
