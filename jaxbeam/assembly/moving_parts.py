"""A frame in large motion, as three kinds of part: members, nodes and links.

Each kind says how its `Kinematics` follow from its unknowns. Every row of those has a constant mass, stiffness or
damping, so the forces are simple, and the transposed Jacobian takes them back to the unknowns. Arrays end in the parts.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.links import link_arms, link_dampers, link_stiffness, rigid_rows, stiffness_beside
from jaxbeam.assembly.ritz.forced import Columns
from jaxbeam.assembly.ritz.system import Resolution, by_case
from jaxbeam.assembly.space_joints.joints import SpaceJoints
from jaxbeam.assembly.space_joints.packing import space_joints
from jaxbeam.elements.dynamic_rod import Kinematics, Rod, RodBasis, Strains, as_rows
from jaxbeam.elements.elastica.linearised import within
from jaxbeam.elements.packing import Slots
from jaxbeam.elements.space_rod.packing import direction_of, has_wagner_effect, warping_members
from jaxbeam.elements.space_rod.series import semi_tangential
from jaxbeam.elements.thin_walled import packing
from jaxbeam.elements.thin_walled.mechanics import LoadAction
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout, joint_springs, nodal_masses
from jaxbeam.numerics import attitudes
from jaxbeam.numerics.arrays import tree_take
from jaxbeam.numerics.attitudes import Attitude, sweep
from jaxbeam.numerics.dense import contract


class PartLoads(NamedTuple):
    """At the points, in the undeformed global axes. A part has a slot for each of its loads."""

    force: Float[Array, "axis point slot lane"]
    couple: Float[Array, "rotation point slot lane"]
    arm: Float[Array, "axis point slot lane"] | None
    follower: Float[Array, "slot lane"] | None
    case: Int[Array, "slot lane"]

    def turned(self, turn: Attitude, factors: Float[Array, " column"]) -> tuple[Array, Array]:
        """The forces on the points; and the couples, as their bodies see them."""
        turn, (force, couple, arm, follower, case) = turn[:, :, None], self
        followed = None if follower is None else attitudes.of_vector(follower * attitudes.as_vector(turn))
        force = force if followed is None else force + sweep(followed, force)
        if len(turn) > 1:
            both = jnp.stack([couple, direction_of(couple)], axis=1)
            swept = sweep(turn[:, None], both)
            carried = 0 * both if followed is None else sweep(followed[:, None], both)
            gap = (swept - carried)[:, 1]
            couple = semi_tangential(2 * couple + (swept + carried)[:, 0], contract(gap, gap))
        couple = couple if arm is None else couple + attitudes.moment_of(arm + sweep(turn, arm), force)
        force, couple = (contract(jnp.moveaxis(a, 2, 0), factors[case]) for a in (force, couple))
        return force, couple if len(turn) == 1 else couple + sweep(attitudes.inverse(turn[:, :, 0]), couple)


class Properties(NamedTuple):
    """For each row of the `Kinematics`."""

    mass: Float[Array, "axis point lane"]
    inertia: Float[Array, "rotation rotation point lane"] | None  # in the undeformed global axes
    stiffness: Float[Array, "row lane"]
    is_tied: Bool[Array | np.ndarray, "tie lane"]
    loads: PartLoads | None = None
    free: Float[Array, "case row lane"] | None = None  # the strains of heat
    dampers: Float[Array, "row lane"] | None = None
    penalty: Float[Array, "2 tie lane"] | None = None  # a stiffness and a mass, for the ties of rigid links


class Joints(eqx.Module):
    """From the slots of nodes to global displacements."""

    layout: Layout = eqx.field(static=True)
    space: SpaceJoints | None
    axes: Float[Array, "3 3 node"] | None  # of the supports, as columns
    arms: Float[Array, "2 2 member"] | None  # in a plane

    def motion(self, nodes: Any, slots: Array) -> Float[Array, "dof ..."]:
        triples = jnp.split(slots[: 3 * self.layout.dimension - 3], self.layout.dimension - 1)
        if self.axes is not None:
            triples = [contract(self.axes[:, :, nodes].swapaxes(0, 1), triple[:, None]) for triple in triples]
        return jnp.concatenate(triples)

    def ends(self, outer: Float[Array, "touched member"]) -> tuple[Float[Array, "dof 2 member"], Array]:
        """The displacements of the members' ends, and the turns of their semi-rigid joints."""
        layout, touched = self.layout, jnp.stack(jnp.split(outer, 2), axis=1)
        if self.space is not None:
            ends, hinges = self.space.displacements_of_ends(layout, touched), touched[-2:]
        else:
            ends, hinges = self.motion(layout.end_nodes, touched), touched[-1:] - touched[2]
            ends = ends if self.arms is None else ends.at[:2].add(sweep(ends[2:], self.arms))
            if (is_own := dof_map(layout).own_rotations[..., 0].T).any():
                ends = jnp.concatenate([ends[:2], jnp.where(is_own, touched[-1:], ends[2:])])
        return ends, hinges.reshape(-1, outer.shape[-1])[: None if layout.semi_rigid.any() else 0]


class Part(eqx.Module):
    joints: Joints
    properties: Properties

    @property
    def outer(self) -> Int[np.ndarray, "slot lane"]:
        """Its places among the slots of the joints."""
        raise NotImplementedError

    @property
    def inner(self) -> int:
        """How many unknowns of its own it has, beside the multipliers."""
        return 0

    def kinematics(self, unknowns: Float[Array, "unknown lane"]) -> Kinematics:
        """From its slots, and then its own."""
        raise NotImplementedError


class Members(Part):
    rod: Rod
    free: Strains | None  # by case

    @property
    def outer(self) -> Int[np.ndarray, "slot lane"]:
        return dof_map(self.joints.layout).touched.T

    @property
    def inner(self) -> int:
        return int(sum(map(np.prod, self.rod.shapes)))

    def kinematics(self, unknowns: Float[Array, "unknown lane"]) -> Kinematics:
        ends, hinges = self.joints.ends(unknowns[: len(self.outer)])
        move, turn, strains, ties = self.rod.deformed(ends, unknowns[len(self.outer) :])
        return Kinematics(_merged(move), _merged(turn), jnp.concatenate([as_rows(strains), hinges]), ties)


class Nodes(Part):
    settle: Float[Array, "slot node"]

    @property
    def outer(self) -> Int[np.ndarray, "slot lane"]:
        return dof_map(self.joints.layout).at_nodes.T

    def kinematics(self, unknowns: Float[Array, "unknown lane"]) -> Kinematics:
        space, moved = self.joints.space, self.joints.motion(np.arange(unknowns.shape[1]), unknowns)[:, None]
        idle = [] if space is None or space.idle is None else [contract(space.idle, unknowns[3:6, None])]
        move, turn = jnp.split(moved, [self.joints.layout.dimension])
        strains = jnp.concatenate([unknowns - self.settle, *idle])
        return Kinematics(move, attitudes.of_vector(turn), strains, unknowns[:0])


class Links(Part):
    arms: Float[Array, "axis link"]

    @property
    def outer(self) -> Int[np.ndarray, "slot lane"]:
        layout = self.joints.layout
        return np.vstack([dof_map(layout).at_nodes[nodes, : 3 * layout.dimension - 3].T for nodes in layout.link_nodes])

    def kinematics(self, unknowns: Float[Array, "unknown lane"]) -> Kinematics:
        layout, space, rigid = self.joints.layout, self.joints.space, rigid_rows(self.joints.layout)
        leader, follower = map(self.joints.motion, layout.link_nodes, jnp.split(unknowns, 2))
        if space is not None and space.links is not None:
            apart = space.links.deformation(layout, leader, follower)
        else:
            apart = (follower - leader).at[:2].add(-1.0 * rigid[:2] * sweep(leader[2:] * rigid[2:], self.arms))
        move, turn = jnp.split(leader[:, None][:, :0], [layout.dimension])
        return Kinematics(move, attitudes.of_vector(turn), apart, apart * rigid)


def _merged(values: Float[Array, "... piece point member"]) -> Float[Array, "... point member"]:
    return values.reshape(*values.shape[:-3], -1, values.shape[-1])


def moving_parts(frame: Frame, resolution: Resolution, columns: Columns) -> tuple[Part, ...]:
    """The members, the nodes, and any links."""
    layout, dofs, axes = frame.layout, dof_map(frame.layout), frame.layout.dimension
    space = space_joints(frame) if axes == 3 else None
    supports = geometry.support_axes(frame).transpose(1, 2, 0) if "angle" in frame.nodes else None
    joints = Joints(layout, space, supports, None if space else geometry.rigid_arms(frame))
    springs, settle = (dofs.by_slot(frame, field).T for field in ("springs", "settle"))
    if space is not None:
        springs, settle = (0 * springs if given is None else given for given in (space.springs, space.settle))
        if space.idle is not None:
            springs = jnp.vstack([springs, 0 * springs[:3] + 1 / (abs(space.idle).max() + 1e-300)])
    masses, nodal = nodal_masses(frame), layout.nodal_loads
    has_inertia = any(f"mass.r{axis}" in frame.nodes for axis in "xyz")
    inertia = (masses[axes:] * np.eye(len(masses) - axes)[..., None])[:, :, None] if has_inertia else None
    actions = tree_take(packing.load_actions(frame.nodal_loads, "f"), (slice(None), None))
    loads = _slotted(frame, columns, nodal, len(layout.nodes), actions)
    on_nodes = Properties(masses[:axes, None], inertia, springs, np.zeros((0, len(layout.nodes)), bool), loads)
    parts: tuple[Part, ...] = _members(frame, joints, resolution, columns), Nodes(joints, on_nodes, settle)
    if not layout.links:
        return parts
    rigid, fixed = rigid_rows(layout), lax.stop_gradient(frame)
    heaviest = jnp.maximum(masses.max(), parts[0].properties.mass[0].sum(0).max())
    levers = jnp.where(np.arange(len(rigid))[:, None] < axes, 1.0, geometry.lengths(fixed).max() ** 2)
    penalty = jnp.stack([stiffness_beside(fixed, layout.link_nodes), lax.stop_gradient(heaviest) * levers + 0 * rigid])
    springs, dampers = jnp.where(rigid, 0.0, link_stiffness(frame)), link_dampers(frame)
    massless = jnp.zeros((axes, 0, len(layout.links)))
    on_links = Properties(massless, None, springs, rigid, dampers=dampers, penalty=penalty)
    return *parts, Links(joints, on_links, link_arms(frame))


def _slotted(frame: Frame, columns: Columns, loads: tuple, owners: int, actions: LoadAction) -> PartLoads | None:
    """The `actions` are by load and point, in global axes."""
    if not loads:
        return None
    slots, axes = Slots(geometry.owners(loads), owners, np.ones(len(loads), bool)), frame.layout.dimension
    force, couple, arm = (slots(jnp.transpose(a)) for a in actions[:3])
    has_arm, follows = ("offset" in frame.layout.fields, "follower" in frame.layout.fields)
    follower = slots(actions.follower[:, 0]) if follows else None
    cases = slots(columns.grouping.of(loads))
    return PartLoads(force[:axes], couple[6 - 2 * axes :], arm[:axes] if has_arm else None, follower, cases)


def _members(frame: Frame, joints: Joints, resolution: Resolution, columns: Columns) -> Members:
    layout, basis, of, axes = frame.layout, RodBasis(resolution.terms), frame.members, frame.layout.dimension
    elements, bound = packing.thin_walled_members(frame, basis.points - 3, resolution.intervals)
    elements = dataclasses.replace(elements, basis=elements.basis._replace(warps=False))
    members, (start, dxi) = packing.ThinWalledMembers(elements, bound), (a.T for a in elements.division)
    xi = start[:, None] + dxi[:, None] * within(basis.points)[:, None]
    local = jnp.asarray(geometry.axes_at(frame, np.arange(len(layout.members)), xi))
    at = jax.vmap(jax.vmap(jax.vmap(Element.section_at), (None, 0)), (None, 0))(elements, xi)

    shear = [] if at.GAs is None else [*jnp.moveaxis(at.GAs, -1, 0)]
    rigidities = Strains(
        jnp.stack([at.EA, *(jnp.where(GAs > 0, GAs, at.EA) for GAs in shear)]),
        jnp.stack([at.GJ, at.EIy, at.EI][6 - 2 * axes :]),
        (at.ECw * warping_members(frame))[None] if layout.warps else None,
        at.foundation[None] if "foundation" in of else None,
        None if at.layer is None else at.layer[None],
    )
    shears = jnp.stack(shear)[:, 0, 0] > 0 if shear else None
    rod = Rod(basis, elements.length, start, dxi, local[:axes, :axes], rigidities, shears)
    about_y, about_z, _ = jnp.moveaxis(at.rotary, -1, 0) * rod.weights
    inertia = about_z[None, None] if resolution.rotary_inertia else None
    if axes == 3:
        gyration = has_wagner_effect(frame) * (at.EI + at.EIy) / at.EA + at.ys**2 + at.zs**2
        by, bz, bw = jnp.moveaxis(at.wagner, -1, 0)
        rod = dataclasses.replace(
            rod,
            by_twist=jnp.stack([gyration, at.zs, -at.ys, bw, bz, -by]),
            curvature=geometry.total_turns(frame) / elements.length if geometry.is_curved(layout).any() else None,
            warps=warping_members(frame) if layout.warps else None,
        )
        moments = jnp.stack(
            [about_y + about_z, resolution.rotary_inertia * about_y, resolution.rotary_inertia * about_z]
        )
        inertia = contract(local[:, :, None] * moments[:, None, None], local[:, None])

    hinges = jnp.tile(joint_springs(frame).T, (axes - 1, 1))[: None if layout.semi_rigid.any() else 0]
    free, is_tied = _free_strains(frame, members, columns, rod), jnp.ones((3 * axes - 3, len(layout.members)), bool)
    properties = Properties(
        mass=_merged(jnp.stack([at.mass * rod.weights] * axes)),
        inertia=None if inertia is None else _merged(inertia),
        stiffness=jnp.concatenate([as_rows(jax.tree.map(lambda a: a * rod.weights, rigidities)), hinges]),
        is_tied=is_tied if rod.warps is None else jnp.vstack([is_tied, *[rod.warps] * (len(dxi) + 1)]),
        loads=_member_loads(frame, members, columns, rod, local),
        free=None if free is None else jnp.pad(as_rows(free), ((0, 0), (0, len(hinges)), (0, 0))),
    )
    return Members(joints, properties, rod, free)


def _by_piece(values: Float[Array, "load point 3"], rod: Rod) -> Float[Array, "load piece point 3"]:
    """From the Gauss points, with zeros at the pieces' starts."""
    return jnp.pad(values.reshape(len(values), len(rod.dxi), -1, 3), ((0, 0), (0, 0), (1, 0), (0, 0)))


def _free_strains(frame: Frame, members: packing.ThinWalledMembers, columns: Columns, rod: Rod) -> Strains | None:
    if (free := packing.free_strains(frame, members)) is None:
        return None
    summed = by_case(columns.grouping, frame.layout.line_loads, len(rod.length), _by_piece(free, rod))
    stretch, bend, bend_z = summed.transpose(4, 0, 2, 3, 1)
    zeros = jax.tree.map(lambda a: jnp.zeros((len(summed), *a.shape)), rod.rigidities)
    curvature = jnp.stack([0 * bend, -bend_z, bend][-zeros.curvature.shape[1] :], axis=1)
    return zeros._replace(stretch=zeros.stretch.at[:, 0].set(stretch), curvature=curvature)


def _member_loads(
    frame: Frame, members: packing.ThinWalledMembers, columns: Columns, rod: Rod, local: Array
) -> PartLoads | None:
    """The line loads have been multiplied by the weights."""
    layout, tables = frame.layout, []
    if layout.line_loads:
        actions, weights = packing.line_actions(frame, members), jnp.moveaxis(rod.weights, -1, 0)[..., None]
        force, couple, arm = (_by_piece(a, rod) for a in actions[:3])
        weights = weights[geometry.owners(layout.line_loads)]
        tables.append(LoadAction(force * weights, couple * weights, arm, actions.follower[:, 0]))
    if layout.point_loads:
        actions, piece = packing.point_actions(frame, members), members.bound[-len(layout.point_loads) :]
        place = jax.nn.one_hot(piece, len(rod.dxi))[..., None, None] * np.eye(rod.basis.points + 1, 1)
        force, couple, arm = (place * a[:, None, None] for a in actions[:3])
        tables.append(LoadAction(force, couple, arm, actions.follower))
    if not tables:
        return None
    loads = layout.line_loads + layout.point_loads
    force, couple, arm, follower = jax.tree.map(lambda *a: jnp.concatenate(a), *tables)
    on = geometry.owners(loads)
    # In space the elements are straight, and have resolved a global load along the axes of their start.
    given = true = local.transpose(4, 2, 3, 0, 1)[on]
    if layout.dimension == 3:
        given = jnp.where(geometry.flags(loads)[0].reshape(-1, 1, 1, 1, 1), true, members.elements.axes[on, None, None])

    def in_global(vector: Array, axes: Array) -> Array:
        return jnp.einsum("lpqi,lpqij->lpqj", vector, axes).reshape(len(on), -1, 3)

    actions = LoadAction(in_global(force, given), in_global(couple, given), in_global(arm, true), follower[:, None])
    return _slotted(frame, columns, loads, len(layout.members), actions)
