"""A frame's small motions, about its undeformed shape or about a deflected state, with what it takes to read them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.joints import joints_of, lacking
from jaxbeam.assembly.links import LinkRows
from jaxbeam.assembly.ritz.deflected_space import about_space_state
from jaxbeam.assembly.ritz.ends import offset_stiffness, transformations
from jaxbeam.assembly.ritz.fields import in_global_axes, shape_of
from jaxbeam.assembly.ritz.linked_nodes import linked_nodes, linked_slots
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.assembly.ritz.system import (
    Resolution,
    SystemMatrices,
    assemble_stiffness,
    assemble_system,
    free_system,
    nodal_terms,
    system_matrices,
    unloaded_elements,
)
from jaxbeam.assembly.series_fields import SeriesFields
from jaxbeam.assembly.shooting.fields import ShootingFields
from jaxbeam.elements.elastica.linearised import LinearisedRod, linearised_rod, sample_positions, tail_terms
from jaxbeam.elements.state_vector import Values
from jaxbeam.elements.thin_walled import packing
from jaxbeam.elements.thin_walled.mechanics import LoadAction, SectionMotion, load_terms
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, load_cases, load_weights
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import leading
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import nan_if_failed


class Discretisation(NamedTuple):
    system: SystemMatrices
    tail: Bool[np.ndarray, " bubble"]  # the terms that show the error
    shape: Callable[[Int[Array, ""], Float[Array, " unknown"]], Shape]  # from a status and a vector


def about_undeformed(
    frame: Frame, resolution: Resolution, symmetric: Any, shift: Array | None = None
) -> Discretisation:
    """A free frame has a `shift`."""
    if shift is None:
        matrices = system_matrices(frame, symmetric, resolution=resolution)
    else:
        matrices = free_system(frame, resolution, shift)
    members, sampled = unloaded_elements(frame, resolution)

    def shape(status: Int[Array, ""], vector: Array) -> Shape:
        return shape_of(frame, status, members.elements, sampled, matrices.stiffness, vector)

    return Discretisation(matrices, members.elements.basis.tail, shape)


def about_state(state: State, factor: Array, resolution: Resolution, symmetric: Any) -> Discretisation:
    """Small motions of a frame in equilibrium at `factor`. All load stiffness is in `geometric_reference`."""
    if state.frame.layout.dimension == 3:
        return Discretisation(*about_space_state(state, factor, resolution, symmetric))
    frame, members = state.frame, packing.thin_walled_members(state.frame, resolution.terms, resolution.intervals)
    elements, layout = members.elements, frame.layout
    positions = jax.vmap(sample_positions)(elements)
    sampled = state.fields.along(np.repeat(np.arange(len(positions)), positions[0].size), positions.ravel())  # pyright: ignore[reportArgumentType]
    values = Values(*(a.reshape(positions.shape) for a in sampled))
    free = jnp.zeros(positions.shape)
    if (thermal := packing.free_strains(frame, members)) is not None:
        thermal = thermal[..., 0] * load_weights(layout.line_loads, factor)[:, None]
        thermal = thermal.reshape(len(thermal), elements.basis.pieces, -1)
        free = free.at[geometry.owners(layout.line_loads), :, 1:].add(thermal)
    rods = jax.vmap(linearised_rod)(elements, values, free)

    straight = elements.basis._replace(curved=False)
    unturned = dataclasses.replace(elements, axes=0 * elements.axes + np.eye(3), basis=straight)
    elastic = jax.vmap(LinearisedRod.stiffness)(rods)
    turns = state.node_displacements[2]
    stiffness = assemble_stiffness(frame, unturned, *transformations(frame, unturned, turns), elastic, turns)
    inner = jax.vmap(LinearisedRod.geometric_stiffness)(rods)
    if layout.line_loads:
        on, actions = geometry.owners(layout.line_loads), packing.line_actions(frame, members)
        piece, point = np.indices((elements.basis.pieces, elements.basis.points)).reshape(2, -1)
        weights = rods.weights[on][:, piece, point + 1] * load_weights(layout.line_loads, factor)[:, None]
        inner = inner.at[on].add(_load_stiffness(rods, values, (on[:, None], piece, point + 1), actions, weights))
    if layout.point_loads:
        on = geometry.owners(layout.point_loads)
        actions = jax.tree.map(lambda a: a[:, None], packing.point_actions(frame, members))
        where = on[:, None], members.bound[-len(on) :, None], 0
        weights = load_weights(layout.point_loads, factor)[:, None]
        inner = inner.at[on].add(_load_stiffness(rods, values, where, actions, weights))

    followers = jnp.tensordot(load_cases(layout) @ jnp.stack([1.0, factor]), nodal_terms(frame, turns).follower, 1)
    geometric = _with_arms(state, factor, unturned, stiffness.with_blocks(inner, -followers))
    mass = jax.vmap(functools.partial(LinearisedRod.mass, rotary_inertia=resolution.rotary_inertia))(rods)
    matrices = assemble_system(frame, stiffness, mass, [geometric], symmetric)
    return Discretisation(matrices, tail_terms(elements), functools.partial(_shape, frame, elements, rods, stiffness))


def _with_arms(state: State, factor: Array, elements: Element, geometric: FrameMatrix) -> FrameMatrix:
    """Add the geometric stiffness of offsets and links. The `elements` have the global axes."""
    frame, layout, turns = state.frame, state.frame.layout, state.node_displacements[2]
    if not (layout.links or "offsets" in layout.fields):
        return geometric
    fields = cast(ShootingFields, state.fields)
    forces = jnp.stack([-fields.starts[0, 3:], fields.end[3:]])
    geometric = geometric.plus(offset_stiffness(frame, elements, forces[:, :2].transpose(2, 0, 1), turns))
    if geometric.links is None:
        return geometric
    joints, nodes = joints_of(frame).scaled(layout, 1.0, factor), linked_slots(layout).nodes
    moved = joints.from_global(state.node_displacements)
    unbalanced = joints.from_global(state.node_reactions) - lacking(layout, joints, moved, jnp.concatenate(forces))
    springs = linked_nodes(frame, LinkRows(frame).matrix)[1]
    unbalanced = unbalanced[:, nodes].T.ravel() - springs @ moved[:, nodes].T.ravel()
    return geometric.plus(among=geometric.links.geometric_stiffness(frame, unbalanced, turns))


def _load_stiffness(rods: LinearisedRod, values: Values, where: tuple, actions: LoadAction, weights: Array) -> Array:
    """The load stiffness of each load, from its actions in the undeformed local axes at the points `where`."""

    def at_point(action: LoadAction, across: Array, turn: Array, rows: Float[Array, "3 dof"]) -> Array:
        angle = jnp.arctan2(-across[0], across[1])
        force = packing.about_z(action.force, angle + action.follower * turn)
        arm = packing.about_z(action.arm, angle + turn)
        terms = load_terms(action._replace(force=force, arm=arm), _in_plane, 3, along_fibre=False)
        return rows.T @ (terms.height - terms.follower) @ rows

    rows = jnp.concatenate([rods.move[where], rods.turn[where][:, :, None]], axis=2)
    densities = jax.vmap(jax.vmap(at_point))(actions, rods.across[where], values.rz[where], rows)
    return jnp.einsum("lq,lqij->lij", weights, densities)


def _in_plane(values: Float[Array, "3"]) -> SectionMotion:
    return SectionMotion(values.at[2].set(0.0), values.at[:2].set(0.0), jnp.zeros(3), jnp.zeros(3))


def _shape(
    frame: Frame, elements: Element, rods: LinearisedRod, stiffness: FrameMatrix, status: Int[Array, ""], vector: Array
) -> Shape:
    """The forces are changes in those of the state, and the shear is dM/ds."""
    dofs, points, section = stiffness.local(vector[:, None])[..., 0], elements.basis.points, rods.section

    def series(rows: Array, size: Array | float = 1.0) -> Float[Array, "member piece term"]:
        values = jnp.einsum("mpqn,mn->mpq", rows, dofs)
        return (values * leading(size, values))[..., 1:] @ legendre.projection(points)

    moment, lengths = series(rods.bend, section.EI), elements.length[:, None] * elements.division.dxi
    shear = moment @ legendre.derivative(1, points, points).T / lengths[..., None]
    moves = series(rods.move[:, :, :, 0]), series(rods.move[:, :, :, 1]), series(rods.turn)
    pressure = series(jax.vmap(lambda member: member.deflection)(rods), -section.foundation)
    if section.layer is not None:
        pressure += series(rods.bend, section.layer)
    axial = series(rods.strain, section.EA)
    fields = SeriesFields(elements.division, jnp.stack([axial, shear, moment, *moves, pressure]))
    return Shape(status, frame, nan_if_failed(status) * in_global_axes(frame, stiffness.at_nodes(vector)), fields)
