"""The equations of the joints.

A node's unknowns are its displacement and its rotation vector, in its support's axes. If it turns freely, its rotations
are composed, and its increments are spins. If a support, a spring, a link or a load refers to a component of that
vector, then the components are added, and so count the turns.

A released end has a rotation vector of its own, relative to its node and about the member's local axes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import AtEnds, AtNodes, Free, dof_map
from jaxbeam.assembly.space_joints.links import SpaceLinks
from jaxbeam.assembly.space_joints.numbering import numbering_of, scatter
from jaxbeam.assembly.space_joints.tangent import Block, SpaceTangent
from jaxbeam.elements.space_rod.series import components_along, semi_tangential
from jaxbeam.model import geometry
from jaxbeam.model.frame import Layout
from jaxbeam.numerics import rotations
from jaxbeam.numerics.arrays import Lanes, cross, leading
from jaxbeam.numerics.dense import contract
from jaxbeam.numerics.rotations import DIFFERENCE, TO_CHANGES, Matrix, Operation, Triple

Slots = Float[Array, "slot node *lanes"]
Touched = Float[Array, "touched 2 member *lanes"]  # at each end, its node's slots and then its own rotation


class NodalLoads(NamedTuple):
    """In the supports' axes."""

    force: Triple
    couple: Triple | None
    couple_axis: Triple | None
    follower: Lanes | None


class SpaceJoints(NamedTuple):
    """The numbers that belong to nodes and to members' ends. None stands for zero, and compiles to less."""

    is_counted: Bool[Array, "node *lanes"] | None  # the node's rotations are added
    axes: Matrix | None  # of each support, as columns
    springs: Slots | None
    settle: Slots | None
    idle: Matrix | None  # the stiffness against turns that nothing else resists
    loads: NodalLoads | None
    arms: Float[Array, "3 2 member *lanes"] | None
    end_axes: Float[Array, "3 3 2 member *lanes"] | None  # if any end is released
    semi_rigid: Float[Array, "2 member *lanes"] | None
    warping: Float[Array, "slot 2 member *lanes"] | None  # each end's row of warping, from its node's slots
    warping_length: Lanes | None  # a slot holds the rate of twist times this
    links: SpaceLinks | None

    @property
    def is_direct(self) -> bool:
        """Whether the members' ends have just the unknowns of their nodes."""
        return all(part is None for part in (self.is_counted, self.axes, self.arms, self.end_axes, self.warping))

    def is_rotation(self, layout: Layout) -> Bool[np.ndarray, " free"]:
        return numbering_of(layout).is_rotation

    def held_by_contact(self, layout: Layout) -> bool:
        return False

    def scaled(self, layout: Layout, preload: Lanes | float, factor: Lanes | float) -> "SpaceJoints":
        joints = self if self.settle is None else self._replace(settle=self.settle * factor)
        if self.loads is None:
            return joints
        force, couple = self.loads[:2]
        weight = jnp.where(leading([load.constant for load in layout.nodal_loads], force[0]), preload, factor)
        loads = self.loads._replace(force=force * weight, couple=None if couple is None else couple * weight)
        return joints._replace(loads=loads)

    def apply(self, layout: Layout, operation: Operation, first: Free, second: Free) -> Free:
        rows = numbering_of(layout).nodes[3:6]
        if not len(nodes := np.flatnonzero((rows >= 0).all(axis=0))):
            return operation.on_numbers(first, second)
        turned = self._turn(nodes, operation, first[rows := rows[:, nodes]], second[rows])
        return operation.on_numbers(first, second).at[rows].set(turned, unique_indices=True)

    def _turn(self, nodes: np.ndarray, operation: Operation, first: Triple, second: Triple) -> Triple:
        if self.is_counted is None:
            return operation.on_rotations(first, second)
        is_counted = self.is_counted[nodes]
        composed = operation.on_rotations(jnp.where(is_counted, 0.0, first), second)
        return jnp.where(is_counted, operation.on_numbers(first, second), composed)

    def _changes(self, nodes: np.ndarray, values: Array, increments: Array) -> Array:
        """The changes of the unknowns at these nodes, which come first in `values`, from their increments."""
        return increments.at[3:6].set(self._turn(nodes, TO_CHANGES, values[3:6], increments[3:6]))

    def _conjugate(self, nodes: np.ndarray, rotation: Triple, moment: Triple) -> Triple:
        """What does the work of a moment on the increments of a node's rotation."""
        if self.is_counted is None:
            return moment
        return rotations.spin_of(jnp.where(self.is_counted[nodes], -rotation, 0.0), moment)

    def _to_global(self, nodes: np.ndarray, vector: Triple) -> Triple:
        return vector if self.axes is None else contract(self.axes[:, :, nodes].swapaxes(0, 1), vector[:, None])

    def from_global(self, nodes: np.ndarray, vector: Triple) -> Triple:
        return vector if self.axes is None else contract(self.axes[:, :, nodes], vector[:, None])

    def _motion(self, nodes: np.ndarray, values: Array) -> Float[Array, "6 ..."]:
        return jnp.concatenate([self._to_global(nodes, values[:3]), self._to_global(nodes, values[3:6])])

    def _at_nodes(self, layout: Layout, free: Free) -> Slots:
        values = scatter(free, numbering_of(layout).nodes)
        if self.settle is None:
            return values
        return values + jnp.where(leading(dof_map(layout).fixed.T, values), self.settle, 0.0)

    def _touched(self, layout: Layout, free: Free) -> Touched:
        at_nodes = self._at_nodes(layout, free)
        own = scatter(free, numbering_of(layout).ends[len(at_nodes) :])
        return jnp.concatenate([at_nodes[:, layout.end_nodes], own])

    def node_displacements(self, layout: Layout, free: Free) -> AtNodes:
        return self.in_global_axes(layout, self._at_nodes(layout, free))

    def in_global_axes(self, layout: Layout, at_nodes: Slots) -> AtNodes:
        return self._motion(np.arange(len(layout.nodes)), at_nodes)

    def spins(self, at_nodes: Slots, increments: Float[Array, "3 case node"]) -> Float[Array, "3 case node"]:
        """Those that go with increments of the nodes' rotations."""
        counted = 0 * at_nodes[3:6] if self.is_counted is None else jnp.where(self.is_counted, at_nodes[3:6], 0.0)
        return rotations.spin_of(counted[:, None], increments)

    def located(self, layout: Layout, nodes: AtNodes, ends: AtEnds) -> tuple[Slots, Touched]:
        """The unknowns from the global displacements of the nodes and the ends, but for warping, which is linear."""
        own = [self.from_global(np.arange(len(layout.nodes)), nodes[first : first + 3]) for first in (0, 3)]
        at_nodes = jnp.pad(jnp.concatenate(own), ((0, dof_map(layout).warps), (0, 0)))
        if self.end_axes is None:
            return at_nodes, at_nodes[:, layout.end_nodes]
        relative = rotations.composed(-self._carried(layout, nodes[3:6, layout.end_nodes]), _by_end(ends)[3:6])
        return at_nodes, jnp.concatenate([at_nodes[:, layout.end_nodes], components_along(relative, self.end_axes)])

    def _carried(self, layout: Layout, values: Triple) -> Triple:
        """Zero at an end that passes no moment to its node, whose own rotation is then absolute."""
        return jnp.where(leading(dof_map(layout).resists.any(axis=2).T, values[0]), values, 0.0)

    def displacements_of_ends(self, layout: Layout, touched: Touched) -> Float[Array, "dof 2 member *lanes"]:
        move, rotation = jnp.split(self._motion(layout.end_nodes, touched), 2)
        if self.arms is not None:
            move += rotations.sweep(rotation, self.arms)
        if self.end_axes is not None:
            rotation = rotations.composed(self._carried(layout, rotation), contract(touched[-3:, None], self.end_axes))
        warp = [] if self.warping is None else [contract(self.warping, touched[6 : 6 + len(self.warping)])[None]]
        return jnp.concatenate([move, rotation, *warp])

    def _end_moments(self, layout: Layout, touched: Touched, forces: Array) -> Triple:
        """The global moments about the nodes, of the forces on the ends."""
        moment = forces[3:6] if self.end_axes is None else self._carried(layout, forces[3:6])
        if self.arms is None:
            return moment
        rotation = self._to_global(layout.end_nodes, touched[3:6])
        return moment + cross(self.arms + rotations.sweep(rotation, self.arms), forces[:3])

    def _end_resistance(self, layout: Layout, touched: Touched, forces: Array) -> Touched:
        """What does the work of the forces on the ends, on the increments of all that they touch."""
        nodes = layout.end_nodes
        moment = self.from_global(nodes, self._end_moments(layout, touched, forces))
        rows = [self.from_global(nodes, forces[:3]), self._conjugate(nodes, touched[3:6], moment)]
        rows += [] if self.warping is None else [self.warping * forces[6]]
        if self.end_axes is not None:
            rotation, own = self._carried(layout, self._to_global(nodes, touched[3:6])), touched[-3:]
            moment = forces[3:6] + rotations.sweep(-rotation, forces[3:6])
            rows.append(rotations.spin_of(-own, contract(self.end_axes.swapaxes(0, 1), moment[:, None])))
        return jnp.concatenate(rows)

    def _joint_springs(self, touched: Touched) -> Touched:
        return jnp.zeros_like(touched).at[-2:].set(0.0 if self.semi_rigid is None else self.semi_rigid * touched[-2:])

    def _applied(self, layout: Layout, at_nodes: Slots) -> AtNodes:
        """The nodal loads, in the supports' axes."""
        total = jnp.zeros_like(at_nodes[:6])
        if self.loads is None:
            return total
        (force, couple, axis, follower), on = self.loads, geometry.owners(layout.nodal_loads)
        rotation = at_nodes[3:6, on]

        def followed(vector: Triple) -> Triple | float:
            return 0.0 if follower is None else rotations.sweep(follower * rotation, vector)

        total = total.at[:3, on].add(force + followed(force))
        if couple is None or axis is None:
            return total
        gap = rotations.sweep(rotation, axis) - followed(axis)
        couples = 2 * couple + followed(couple) + rotations.sweep(rotation, couple)
        return total.at[3:, on].add(semi_tangential(couples, contract(gap, gap)))

    def _spring_forces(self, at_nodes: Slots) -> Slots:
        """What the nodes apply to their springs."""
        if self.springs is None:
            return jnp.zeros_like(at_nodes)
        return self.springs * (at_nodes if self.settle is None else at_nodes - self.settle)

    def _node_resistance(self, layout: Layout, at_nodes: Slots) -> Slots:
        applied, rotation = self._applied(layout, at_nodes), at_nodes[3:6]
        moment = self._conjugate(np.arange(len(layout.nodes)), rotation, applied[3:])
        if self.idle is not None:
            moment -= contract(self.idle, rotation[:, None])
        return self._spring_forces(at_nodes).at[:6].add(-jnp.concatenate([applied[:3], moment]))

    def _at_links(self, layout: Layout, free: Free) -> Float[Array, "18 link *lanes"]:
        """The leader's unknowns, the follower's, and the multipliers."""
        at_nodes = self._at_nodes(layout, free)[:6]
        multipliers = scatter(free, numbering_of(layout).links[12:])
        return jnp.concatenate([*(at_nodes[:, nodes] for nodes in layout.link_nodes), multipliers])

    def _link_changes(self, layout: Layout, values: Array, increments: Array) -> Array:
        parts = zip(layout.link_nodes, jnp.split(values, 3), jnp.split(increments, 3), strict=False)
        return jnp.concatenate([*(self._changes(*part) for part in parts), increments[12:]])

    def _link_resistance(self, layout: Layout, links: SpaceLinks, values: Array) -> Array:
        """That to the increments of both nodes, and the residuals of the constraints."""

        def deformation(increments: Array) -> Array:
            return self.link_stretch(layout, links, values + self._link_changes(layout, values, increments))

        stretch, backwards = jax.vjp(deformation, jnp.zeros_like(values))
        return jnp.concatenate([backwards(links.forces(values[12:]))[0][:12], links.misfit(stretch, values[12:])])

    def residual(
        self, layout: Layout, free: Free, end_displacements: AtEnds, end_forces: AtEnds
    ) -> tuple[AtEnds, Free]:
        numbering, touched = numbering_of(layout), self._touched(layout, free)
        ends, other = self.displacements_of_ends(layout, touched), _by_end(end_displacements)
        misfit = (ends - other).at[3:6].set(DIFFERENCE.on_rotations(ends[3:6], other[3:6]))
        parts = [
            (numbering.ends, self._end_resistance(layout, touched, _by_end(end_forces)) + self._joint_springs(touched)),
            (numbering.nodes, self._node_resistance(layout, self._at_nodes(layout, free))),
        ]
        if self.links is not None:
            parts.append((numbering.links, self._link_resistance(layout, self.links, self._at_links(layout, free))))
        return jnp.concatenate([misfit[:, 0], misfit[:, 1]]), numbering.gather(*parts)

    def tangent_at(self, layout: Layout, at_nodes: Slots, touched: Touched, end_forces: AtEnds) -> SpaceTangent:
        """Without the links."""
        nodes = np.arange(len(layout.nodes))
        if self.springs is None and self.idle is None and self.is_counted is None and _are_forces(self.loads):
            tangent = SpaceTangent(jnp.zeros((len(at_nodes), *at_nodes.shape)))
        else:
            of_nodes = functools.partial(self._node_resistance, layout)
            tangent = SpaceTangent(_jacobian(of_nodes, at_nodes, functools.partial(self._changes, nodes)))
        if not self.is_direct:
            forces, resistance = _by_end(end_forces), functools.partial(self._end_resistance, layout)
            transposed = _jacobian(functools.partial(resistance, touched), forces, lambda _, increments: increments)
            changes = functools.partial(self._changes, layout.end_nodes)
            geometric = _jacobian(lambda at: resistance(at, forces) + self._joint_springs(at), touched, changes)
            tangent = tangent._replace(ends=_diagonal(transposed), geometric=_diagonal(geometric))
        return tangent

    def linearised(self, layout: Layout, free: Free, end_forces: AtEnds) -> SpaceTangent:
        tangent = self.tangent_at(layout, self._at_nodes(layout, free), self._touched(layout, free), end_forces)
        if self.links is None:
            return tangent
        blocks = self.link_tangent(layout, self.links, self._at_links(layout, free))
        return tangent._replace(links=blocks, augmentation=blocks[:12, 12:] * self.links.penalty)

    def link_tangent(self, layout: Layout, links: SpaceLinks, values: Float[Array, "18 link *lanes"]) -> Block:
        of_links = functools.partial(self._link_resistance, layout, links)
        return _jacobian(of_links, values, functools.partial(self._link_changes, layout))

    def link_stretch(self, layout: Layout, links: SpaceLinks, values: Float[Array, "18 link *lanes"]) -> Array:
        return links.deformation(layout, *map(self._motion, layout.link_nodes, jnp.split(values, 3)))

    def left_to_links(self, layout: Layout, at_nodes: Slots, touched: Touched, end_forces: AtEnds) -> AtNodes:
        """The forces on the nodes that the members and the springs of supports do not balance."""
        on_ends = self._end_resistance(layout, touched, _by_end(end_forces))[:6]
        return -self._node_resistance(layout, at_nodes)[:6].at[:, layout.end_nodes].add(on_ends)

    def reactions(self, layout: Layout, free: Free, end_forces: AtEnds) -> AtNodes:
        """Once its node has turned, a support that holds some rotations may apply a moment about any axis."""
        dofs, nodes, at_nodes = dof_map(layout), np.arange(len(layout.nodes)), self._at_nodes(layout, free)
        ends, forces = layout.end_nodes, _by_end(end_forces)
        moments = self._end_moments(layout, self._touched(layout, free), forces)
        on_ends = jnp.concatenate([self.from_global(ends, forces[:3]), self.from_global(ends, moments)])
        lacking = (-self._applied(layout, at_nodes)).at[:, ends].add(on_ends)
        if self.links is not None:
            values, by_spins = self._at_links(layout, free), self._replace(is_counted=None)
            on_links = by_spins._link_resistance(layout, self.links, values)[:12]
            lacking = lacking.at[:, layout.link_nodes].add(_by_end(on_links))
        is_held = dofs.fixed[:, :6].T | [
            layout.given("nodes", f"springs.{kind}{axis}") for kind in "ur" for axis in "xyz"
        ]
        is_held[3:] = is_held[3:].any(axis=0)
        reactions = self._motion(nodes, jnp.where(leading(is_held, lacking), lacking, 0.0))
        if self.warping is None or self.warping_length is None:
            return jnp.concatenate([reactions, jnp.zeros_like(reactions[:1])])
        holds = leading(dofs.fixed[:, 6] | layout.given("nodes", "springs.warp"), at_nodes[0])
        bimoments = jnp.zeros_like(at_nodes[6:]).at[:, ends].add(self.warping * forces[6]).sum(0) * self.warping_length
        return jnp.concatenate([reactions, jnp.where(holds, bimoments, 0.0)[None]])


def _are_forces(loads: NodalLoads | None) -> bool:
    return loads is None or (loads.couple is None and loads.follower is None)


def _by_end(values: Float[Array, "2*row member *lanes"]) -> Float[Array, "row 2 member *lanes"]:
    return jnp.stack(jnp.split(values, 2), axis=1)


def _jacobian(function: Callable[[Array], Array], at: Array, changes: Callable[[Array, Array], Array]) -> Array:
    """A matrix for each lane, with a column for the increment of each row."""

    def column(unit: Float[Array, " row"]) -> Array:
        return jax.jvp(function, (at,), (changes(at, jnp.broadcast_to(leading(unit, at), at.shape)),))[1]

    return jax.vmap(column, out_axes=1)(jnp.eye(len(at)))


def _diagonal(blocks: Float[Array, "row column 2 member *lanes"]) -> Block:
    start, end = blocks[:, :, 0], blocks[:, :, 1]
    zero = jnp.zeros_like(start)
    return jnp.concatenate([jnp.concatenate([start, zero], axis=1), jnp.concatenate([zero, end], axis=1)])
