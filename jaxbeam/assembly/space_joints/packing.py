"""The joints of a packed space model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxbeam.assembly.dofs import dof_map, idle_rotations, link_rows, warping_slots
from jaxbeam.assembly.space_joints.joints import NodalLoads, SpaceJoints
from jaxbeam.assembly.space_joints.links import space_links
from jaxbeam.elements.space_rod.packing import direction_of, vector_of, warping_members
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, joint_springs

_IDLE_STIFFNESS = 1e-6  # against a node's turn that nothing resists, over that of the softest member


def space_joints(frame: Frame, counted: int | None = None) -> SpaceJoints:
    """The turns of the node `counted` are counted, whatever holds it."""
    layout, dofs, nodes = frame.layout, dof_map(frame.layout), np.arange(len(frame.layout.nodes))
    fixed = lax.stop_gradient(frame)
    lengths = geometry.lengths(fixed)
    softest = (fixed.members["E"] * jnp.minimum(fixed.members["I"], fixed.members["Iy"]) / lengths).min()
    springs, settle = (
        dofs.by_slot(frame, field).T if _is_given(frame, field) else None for field in ("springs", "settle")
    )
    joints = SpaceJoints(
        is_counted=_counted_nodes(frame, counted),
        axes=geometry.support_axes(frame).transpose(1, 2, 0) if "angle" in frame.nodes else None,
        springs=springs,
        settle=settle,
        idle=_IDLE_STIFFNESS * softest * idle_rotations(frame) if dofs.may_idle.any() else None,
        loads=None,
        arms=geometry.rigid_arms(frame),
        end_axes=geometry.end_axes(frame) if dofs.own_rotations.any() else None,
        semi_rigid=joint_springs(frame).T if layout.semi_rigid.any() else None,
        warping=None,
        warping_length=None,
        links=space_links(frame),
    )
    if layout.nodal_loads:
        table, on = frame.nodal_loads, geometry.owners(layout.nodal_loads)
        force, couple = (joints.from_global(on, vector_of(table, kind)) for kind in "fm")
        couples = (couple, direction_of(couple)) if any(f"m{axis}" in table for axis in "xyz") else (None, None)
        joints = joints._replace(loads=NodalLoads(force, *couples, table.get("follower")))
    if not layout.warps:
        return joints
    slots, size = warping_slots(layout, geometry.end_axes(fixed)[0].T).T - 6, lengths.mean()
    takes = jax.nn.one_hot(slots, dofs.warps, axis=0) * warping_members(fixed)
    is_idle = jnp.zeros((dofs.warps, len(nodes))).at[:, layout.end_nodes].add(takes) == 0
    springs = jnp.zeros(dofs.fixed.T.shape) if springs is None else springs
    return joints._replace(
        springs=springs.at[6:].set(springs[6:] / size**2 + softest * is_idle),
        settle=None if settle is None else settle.at[6:].multiply(size),
        warping=takes * geometry.lengths(frame) / size,
        warping_length=size,
    )


def _is_given(frame: Frame, field: str) -> bool:
    return any(column.startswith(f"{field}.") for column in frame.nodes.columns)


def _counted_nodes(frame: Frame, counted: int | None) -> Bool[Array, " node"] | None:
    layout, dofs, nodes = frame.layout, dof_map(frame.layout), np.arange(len(frame.layout.nodes))
    turns, rows = (dofs.exists & ~dofs.fixed)[:, 3:6], link_rows(layout)[3:]
    is_sprung = np.any([layout.given("nodes", f"springs.r{axis}") for axis in "xyz"], axis=0)
    is_whole = np.all([layout.given("links", f"rigid.r{axis}") for axis in "xyz"], axis=0)
    is_linked = np.isin(nodes, layout.link_nodes[:, rows.any(axis=0) & ~is_whole])
    known = turns.any(axis=1) & (~turns.all(axis=1) | is_sprung | is_linked | dofs.may_idle | (nodes == counted))
    if "follower" not in frame.nodal_loads:
        return jnp.asarray(known) if known.any() else None
    share = frame.nodal_loads["follower"]
    return jnp.asarray(known).at[geometry.owners(layout.nodal_loads)].max((share != 0) & (share != 1))
