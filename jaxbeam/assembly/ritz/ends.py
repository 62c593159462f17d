"""How the ends of Ritz elements move with their nodes: through arms, hinges and shared warping."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import both_ends, dof_map, warping_slots
from jaxbeam.assembly.links import arm_stiffness
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.model.frame import Frame
from jaxbeam.model.geometry import rigid_arms, support_axes
from jaxbeam.numerics.planar import Vector


def local_arms(frame: Frame, elements: Element, turns: Array | None) -> Float[Array, "member 2 3"] | None:
    """The offsets, in the members' local axes at their ends. The nodes of a plane frame may have made `turns`."""
    if (arms := rigid_arms(frame)) is None:
        return None
    if turns is not None:
        arms = jnp.stack(Vector(*arms).turned(Vector.at_angle(turns[frame.layout.end_nodes])))
    return jnp.einsum("meij,jem->mei", _end_axes(elements)[..., : len(arms)], arms)


def _end_axes(elements: Element) -> Float[Array, "member 2 3 3"]:
    return jax.vmap(lambda element: jnp.stack([element.axes_at(0.0), element.axes_at(1.0)]))(elements)


def node_motions(frame: Frame, elements: Element) -> Float[Array, "member 2 6 touched"]:
    """The translations and rotations of each end's node, in the member's local axes there."""
    dofs, axes = dof_map(frame.layout), _end_axes(elements)
    axes = axes @ support_axes(frame)[dofs.ends] if "angle" in frame.nodes else axes
    turn = (np.eye(2)[:, None, :, None] * axes[:, :, None, :, None]).reshape(*axes.shape[:2], 6, 6)
    return jnp.asarray(turn) @ np.eye(6)[:, dofs.motions] @ np.eye(len(dofs.motions), dofs.touched.shape[1] // 2)


def transformations(
    frame: Frame, elements: Element, turns: Float[Array, " node"] | None = None
) -> tuple[Float[Array, "member end touched"], Bool[Array, "node slot"]]:
    """The elements' end values from all that they touch. Also which of the nodes' slots are in use."""
    dofs, rows, twists = dof_map(frame.layout), node_motions(frame, elements), frame.layout.twists[:, None]
    width, slots = rows.shape[-1], len(dofs.names)
    if (arms := local_arms(frame, elements, turns)) is not None:
        rows = rows.at[:, :, :3].add(jnp.cross(rows[:, :, 3:], arms[..., None], axis=2))
    if dofs.own_rotations.any():
        frees = np.pad(dofs.own_rotations, ((0, 0), (0, 0), (6 - dofs.own_rotations.shape[2], 0)))
        rows = jnp.where(frees[..., None], np.eye(6, width, width - 6), rows)
    if dofs.space and not twists.all():
        rows *= (twists | (np.arange(6) != 3))[:, None, :, None]
    if not dofs.warps:
        return both_ends(rows[:, :, dofs.motions]), jnp.asarray(dofs.exists)

    slot = warping_slots(frame.layout, elements.axes[:, None, 0])
    used = jnp.asarray(dofs.exists & (np.arange(slots) < 6)).at[dofs.ends, slot].max(twists)
    return both_ends(
        jnp.concatenate([rows, jax.nn.one_hot(jnp.where(twists, slot, -1), width)[:, :, None]], axis=2)
    ), used


Turns = Float[Array, "member 2 axis touched"]


def end_turns(frame: Frame, elements: Element, transformation: Array) -> tuple[Turns, Turns]:
    """The rotations of each end's node, and of the end itself: about the local axes, or about z alone in a plane."""
    node = both_ends(node_motions(frame, elements)[:, :, 3:]).reshape(len(transformation), 2, 3, -1)
    end = transformation.reshape(len(transformation), 2, -1, transformation.shape[-1])
    return (node, end[:, :, 3:6]) if frame.layout.dimension == 3 else (node[:, :, 2:], end[:, :, 2:])


def offset_stiffness(
    frame: Frame, elements: Element, forces: Float[Array, "member 2 axis"], turns: Float[Array, " node"] | None = None
) -> Float[Array, "member touched touched"] | float:
    """The geometric stiffness of the arms, under the local forces that they apply to the members."""
    if (arms := local_arms(frame, elements, turns)) is None:
        return 0.0
    node = node_motions(frame, elements)[:, :, 3:]
    stiffness = arm_stiffness(arms.T, -(forces @ np.eye(forces.shape[2], 3)).T)
    return both_ends(jnp.einsum("meai,abem,mebj->meij", node, stiffness, node))
