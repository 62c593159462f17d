"""The small motions of a space frame about a deflected state."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import AtNodes, both_ends, dof_map, with_rate_of_twist
from jaxbeam.assembly.links import rigid_rows
from jaxbeam.assembly.ritz import linked_nodes as linked
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.assembly.ritz.system import Resolution, SystemMatrices, assemble_system
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.assembly.shooting.fields import ShootingFields
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.space_joints.joints import Slots, SpaceJoints
from jaxbeam.assembly.space_joints.links import SpaceLinks
from jaxbeam.assembly.space_joints.packing import space_joints
from jaxbeam.assembly.space_joints.tangent import SpaceTangent
from jaxbeam.elements.elastica.linearised import within
from jaxbeam.elements.space_rod import linearised
from jaxbeam.elements.space_rod.linearised import LinearisedSpaceRod
from jaxbeam.elements.space_rod.member import SpaceRod
from jaxbeam.elements.space_rod.packing import point_loads
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.elements.thin_walled.packing import thin_walled_members
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, load_weights, nodal_masses
from jaxbeam.numerics import legendre, rotations
from jaxbeam.numerics.arrays import tree_take
from jaxbeam.numerics.dense import contract
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import nan_if_failed

Reader = Callable[[Int[Array, ""], Float[Array, " unknown"]], Shape]


def about_space_state(
    state: State, factor: Array, resolution: Resolution, symmetric: Any
) -> tuple[SystemMatrices, np.ndarray, Reader]:
    """The parts of a `Discretisation`."""
    frame, layout, fields = state.frame, state.frame.layout, cast(ShootingFields, state.fields)
    rod, (elements, bound) = cast(SpaceRod, fields.beam), thin_walled_members(frame, *resolution[:2])
    division = jax.vmap(lambda element: element.finest)(elements)
    xi = division.start[..., None] + division.dxi[..., None] * within(elements.basis.points)
    member = jnp.repeat(jnp.arange(len(xi)), xi[0].size)
    base = linearised.base_state(tree_take(rod, (..., member)), fields.states(member, xi.ravel()), xi.ravel())
    base = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0).reshape(*xi.shape, *a.shape[:-1]), base)
    of_member = functools.partial(linearised.linearised_space_rod, terms=resolution.terms)
    rods = jax.vmap(of_member, (-1, 0, 0))(rod, base, division.dxi)

    inner, n = jax.vmap(LinearisedSpaceRod.geometric_stiffness)(rods), rod.n_dof
    if layout.point_loads:
        on, loads = geometry.owners(layout.point_loads), point_loads(frame)
        piece = bound[-len(on) :] * elements.basis.layers
        loads = loads._replace(value=loads.value * load_weights(layout.point_loads, factor))
        matrices = linearised.load_stiffness(loads, jnp.moveaxis(base.directors[on, piece, 0], 0, -1) - loads.axes)
        inner = inner.at[on].add(jnp.einsum("lia,ijl,ljb->lab", (rows := rods.motion[on, piece, 0]), matrices, rows))
    # The joints take moments about fixed axes, which differ from the conjugates of rotation vectors.
    ends, joints = Unknowns(fields.starts, fields.end, jnp.zeros(0)), space_joints(frame).scaled(layout, 1.0, factor)
    moments = ends.end_forces.reshape(2, n, -1)[:, 3:6]
    skew = jnp.einsum("ijk,ekm->meij", np.cross(np.eye(3)[:, None], np.eye(3)), moments / 2)
    inner = inner.at[:, : 2 * n, : 2 * n].add(both_ends(jnp.pad(skew, [(0, 0), (0, 0), (3, n - 6), (3, n - 6)])))

    at_nodes, touched = joints.located(layout, state.node_displacements, ends.end_displacements)
    loaded = joints.tangent_at(layout, at_nodes, touched, ends.end_forces)
    elastic = joints._replace(loads=None).tangent_at(layout, at_nodes, touched, 0 * ends.end_forces)
    transformation = jnp.eye(2 * n) + jnp.zeros((len(xi), 1, 1)) if loaded.ends is None else loaded.ends.T
    stiffness = FrameMatrix(
        layout, transformation, jax.vmap(LinearisedSpaceRod.stiffness)(rods), _outer(frame, elastic)
    )
    geometric = FrameMatrix(layout, transformation, inner, _outer(frame, loaded) - stiffness.outer)
    if joints.links is not None:
        unbalanced = joints.left_to_links(layout, at_nodes, touched, ends.end_forces)
        links, springs, holding, of_forces = _links(frame, joints, joints.links, at_nodes, unbalanced)
        alone = [linked.at_nodes(layout, jnp.moveaxis(each.nodes, -1, 0)) for each in (elastic, loaded)]
        stiffness = dataclasses.replace(stiffness, links=links, among=jnp.stack([springs + alone[0], holding]))
        among = jnp.stack([of_forces + alone[1] - alone[0], 0 * holding])
        geometric = dataclasses.replace(geometric, links=links, among=among)

    spins = joints.spins(at_nodes, jnp.eye(3)[..., None])
    mass = jax.vmap(functools.partial(LinearisedSpaceRod.mass, rotary_inertia=resolution.rotary_inertia))
    masses = mass(rods, elements.section.mass, elements.section.rotary), _node_masses(frame, at_nodes[3:6], spins)
    system = assemble_system(frame, stiffness, masses[0], [geometric], symmetric, masses[1])

    def shape(status: Int[Array, ""], vector: Array) -> Shape:
        fields = _fields(frame, rods, division, stiffness.local(vector[:, None])[..., 0])
        moved = stiffness.at_nodes(vector).T
        moved = joints.in_global_axes(layout, jnp.concatenate([moved[:3], (spins * moved[3:6]).sum(1)]))
        moved = with_rate_of_twist(frame, moved, jnp.stack([end.warp for end in fields.ends()]))
        return Shape(status, frame, nan_if_failed(status) * moved, fields)

    return system, linearised.tail_terms(rod, xi.shape[1], resolution.terms), shape


def _links(
    frame: Frame, joints: SpaceJoints, links: SpaceLinks, at_nodes: Slots, unbalanced: AtNodes
) -> tuple[linked.LinkedNodes, linked.Square, linked.Square, linked.Square]:
    """What `linked_nodes` gives, and the geometric stiffness of the links' forces."""
    layout, slots, rigid = frame.layout, linked.linked_slots(frame.layout), rigid_rows(frame.layout)
    motions = jnp.concatenate([at_nodes[:6, nodes] for nodes in layout.link_nodes])
    unloaded, unknowns = jnp.pad(motions, ((0, 6), (0, 0))), slots.of_links.swapaxes(0, 1).reshape(12, -1)
    rows = joints.link_tangent(layout, links, unloaded)[12:, :12] / links.unit[:, None]
    nodes, springs, holding = linked.linked_nodes(frame, rows.reshape(6, 2, 6, -1).swapaxes(1, 2))

    forces = jnp.where(rigid, 0.0, links.stiffness) * joints.link_stretch(layout, links, unloaded)
    left = unbalanced[:, slots.nodes].T.ravel().at[unknowns].add(-contract(rows, forces[:, None]))
    forces = forces.at[rigid].set(nodes.inverse.T @ left)
    blocks = joints.link_tangent(layout, links, jnp.concatenate([motions, forces / links.unit]))[:12, :12]
    return nodes, springs, holding, jnp.zeros_like(springs).at[unknowns[:, None], unknowns].add(blocks)


def _outer(frame: Frame, tangent: SpaceTangent) -> Float[Array, "member touched touched"]:
    blocks = dof_map(frame.layout).on_members(jnp.moveaxis(tangent.nodes, -1, 0))
    return blocks if tangent.geometric is None else blocks + jnp.moveaxis(tangent.geometric, -1, 0)


def _node_masses(frame: Frame, rotation: Array, spins: Float[Array, "3 3 node"]) -> Float[Array, "node slot slot"]:
    """Rotary inertia turns with its node."""
    masses, slots = nodal_masses(frame), len(dof_map(frame.layout).names)
    own = spins + rotations.sweep(-rotation[:, None], spins)
    blocks = jnp.zeros((masses.shape[1], slots, slots)).at[:, :3, :3].set(masses[:3].T[..., None] * np.eye(3))
    return blocks.at[:, 3:6, 3:6].set(jnp.einsum("kin,kn,kjn->nij", own, masses[3:], own))


def _fields(
    frame: Frame, rods: LinearisedSpaceRod, division: Division, dofs: Float[Array, "member dof"]
) -> SeriesFields:
    """The forces are changes in those of the state, and the shears are the slopes of the moments."""
    points, lengths = rods.weights.shape[-1] - 1, geometry.lengths(frame)[:, None] * division.dxi

    def values(rows: Array) -> Float[Array, "component member piece point"]:
        return jnp.einsum("mpqin,mn->impq", rows, dofs)

    def series(values: Array) -> Array:
        return values[..., 1:] @ legendre.projection(points)

    def slope(series: Array) -> Array:
        return series @ legendre.derivative(1, points, points).T / lengths[..., None]

    motion, twist, (N, _, _, torque, My, M) = values(rods.motion), values(rods.twist)[0], values(rods.resultants)
    bimoment = series(-rods.ECw[:, None, None] * values(rods.warping).sum(0))
    torque, (N, My, M) = series(torque + rods.base.wagner * twist) + slope(bimoment), map(series, (N, My, M))
    across = geometry.axes_at(
        frame, np.arange(len(dofs))[:, None, None], division.start[..., None] + division.dxi[..., None] * within(points)
    )[1]
    pressure = series(-frame.members["foundation"][:, None, None] * (across * motion[:3]).sum(0))
    whole = jnp.stack([N, slope(M), slope(My), torque, My, M, bimoment, *series(motion), series(twist), pressure])
    return SeriesFields(division, as_drawn(frame, whole))
