"""The joints of a plane frame: their supports, springs, links and loads."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import AtEnds, AtNodes, Free, dof_map
from jaxbeam.assembly.plane_links import Arms, Links, links_of, offsets_of
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout, joint_springs
from jaxbeam.model.rows import RIGID
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import Counts, Lanes, leading
from jaxbeam.numerics.condensation import Affine
from jaxbeam.numerics.dense import matmul
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.rotations import Operation


class JointFactors(NamedTuple):
    solve: Callable[[Float[Array, "free case *lanes"]], Float[Array, "free case *lanes"]]
    sign_count: Counts


class Joints(NamedTuple):
    """The numbers that belong to nodes. None stands for zero, and compiles to less."""

    axis: Vector | None  # x of each support
    springs: AtNodes | None
    settle: AtNodes | None
    loads: Float[Array, "dof load *lanes"] | None
    follower: Float[Array, "load *lanes"] | None
    second_order: Lanes | None = None  # in a linearised theory, the weight of the turn of follower loads and of arms
    semi_rigid: Float[Array, "2 member *lanes"] | None = None
    offsets: Arms | None = None  # by end and member
    links: Links | None = None

    @property
    def has_arms(self) -> bool:
        return self.offsets is not None or self.links is not None

    def turned(self, layout: Layout, displacements: AtNodes, second_order: Lanes | float | None) -> "Joints":
        """The joints for small motions from these displacements, in the theory that `second_order` stands for."""
        if not self.has_arms:
            return self
        turns, offsets, links = displacements[2], self.offsets, self.links
        offsets = offsets and offsets.turned(turns[layout.end_nodes], second_order)
        links = links and links._replace(arms=links.arms.turned(turns[layout.link_nodes[0]], second_order))
        return self._replace(offsets=offsets, links=links, second_order=jnp.zeros_like(turns[0]))

    def geometric_stiffness(self, layout: Layout, free: Free, end_forces: AtEnds) -> Float[Array, "node *lanes"]:
        """That of the arms against the nodes' rotations, under the multipliers and these global forces on members."""
        total = jnp.zeros((len(layout.nodes), *free.shape[1:]))
        if self.offsets is not None:
            forces = self.turn_ends(layout, end_forces, to_global=False)
            total = total.at[layout.end_nodes].add(-self.offsets.vector.dot(Vector(forces[:6:3], forces[1:6:3])))
        if self.links is not None:
            total = total.at[layout.link_nodes[0]].add(self.links.pull(dof_map(layout).at_links(free)))
        return total

    def scaled(self, layout: Layout, preload: Lanes | float, factor: Lanes | float) -> "Joints":
        """The joints with the constant loads times `preload`, and the others and the settlements times `factor`."""
        joints = self if self.settle is None else self._replace(settle=self.settle * factor)
        if self.loads is None:
            return joints
        constant = leading([load.constant for load in layout.nodal_loads], self.loads[0])
        return joints._replace(loads=self.loads * jnp.where(constant, preload, factor))

    def displacements(self, layout: Layout, free: Free) -> tuple[AtEnds, AtNodes]:
        """The displacements of the members' ends and of the nodes, in the supports' axes."""
        dofs = dof_map(layout)
        at_ends, at_nodes = dofs.scatter(free)
        if self.settle is None:
            return at_ends, at_nodes
        imposed = jnp.where(leading(dofs.is_fixed, at_nodes), self.settle, 0.0)
        return at_ends + dofs.to_ends(imposed), at_nodes + imposed

    def applied(self, layout: Layout, displacements: AtNodes) -> AtNodes:
        """The nodal loads, in the supports' axes."""
        total = jnp.zeros_like(displacements)
        if self.loads is None:
            return total
        on, loads = geometry.owners(layout.nodal_loads), self.loads
        if self.follower is not None:
            turn = self.follower * displacements[2, on]
            weight = self.second_order
            by = Vector.at_angle(turn) if weight is None else Vector(jnp.ones_like(turn), weight * turn)
            loads = _turned(loads, by)
        return self.from_global(total.at[:, on].add(loads))

    def spring_forces(self, displacements: AtNodes) -> AtNodes:
        """What the springs apply to the nodes, in the supports' axes."""
        if self.springs is None:
            return jnp.zeros_like(displacements)
        return -self.springs * (displacements if self.settle is None else displacements - self.settle)

    def rigid_contacts(self, layout: Layout) -> Bool[Array, "dof node *lanes"] | bool:
        """Where a spring stands for a rigid one-way support. Its force is what the node lacks, as for any rigid one."""
        one_way = any(name.startswith("one_way") for name in layout.tables["nodes"])
        return self.springs is not None and one_way and self.springs >= RIGID

    def assemble(
        self, layout: Layout, free: Free, moves: tuple[AtEnds, AtNodes], on_ends: AtEnds, on_nodes: AtNodes
    ) -> Free:
        """The sum of these resistances on each unknown, with that of semi-rigid joints; and the links' misfits."""
        dofs = dof_map(layout)
        if self.semi_rigid is not None:
            moments = self.semi_rigid * (moves[0][2::3] - moves[1][2, dofs.ends.T])
            on_ends, on_nodes = on_ends.at[2::3].add(moments), on_nodes.at[2, dofs.ends.T].add(-moments)
        if self.links is None:
            return dofs.gather(on_ends, on_nodes)
        misfit = self.links.misfit(moves[1][:, layout.link_nodes], dofs.at_links(free), self.second_order)
        return dofs.gather(on_ends, on_nodes, misfit)

    def with_links(self, layout: Layout, free: Free, on_nodes: AtNodes) -> AtNodes:
        """Add what the nodes apply to the links."""
        if self.links is None:
            return on_nodes
        return on_nodes.at[:, layout.link_nodes].add(self.links.resistance(dof_map(layout).at_links(free)))

    def factorise(self, layout: Layout, members: Array, nodes: Array) -> JointFactors:
        """The stiffness, from the blocks of the members and of the nodes."""
        dofs, links, blocks = dof_map(layout), self.links, [members, nodes]
        if self.semi_rigid is not None:
            springs = self.semi_rigid.reshape(1, 1, -1, *self.semi_rigid.shape[2:])
            blocks.append(leading(np.array([[1, -1], [-1, 1]]), springs) * springs)
        if links is None:
            factors = dofs.band.factorise(*blocks)
            return JointFactors(lambda right: dofs.band.solve(factors, right), factors.sign_count)
        factors = dofs.band.factorise(*blocks, links.blocks())

        def augmented(right: Free) -> Free:
            on_ends, on_nodes = dofs.scatter(jnp.zeros_like(right))
            on_nodes = on_nodes.at[:, layout.link_nodes].add(links.augmentation(dofs.at_links(right)))
            return right + dofs.gather(on_ends, on_nodes)

        # Each multiplier has a negative pivot of its own.
        sign_count = factors.sign_count - dofs.multipliers
        return JointFactors(lambda right: dofs.band.solve(factors, jax.vmap(augmented, 1, 1)(right)), sign_count)

    def is_rotation(self, layout: Layout) -> Bool[np.ndarray, " free"]:
        return dof_map(layout).is_rotation

    def apply(self, layout: Layout, operation: Operation, first: Free, second: Free) -> Free:
        return operation.on_numbers(first, second)

    def node_displacements(self, layout: Layout, free: Free) -> AtNodes:
        return self.to_global(self.displacements(layout, free)[1])

    def node_resistance(self, layout: Layout, displacements: AtNodes) -> AtNodes:
        """The springs' resistance less the nodal loads."""
        return -self.spring_forces(displacements) - self.applied(layout, displacements)

    def residual(
        self, layout: Layout, free: Free, end_displacements: AtEnds, end_forces: AtEnds
    ) -> tuple[AtEnds, Free]:
        moves = self.displacements(layout, free)
        turned, resistance = self.turned(layout, moves[1], self.second_order), self.node_resistance(layout, moves[1])
        return self.rows(layout, turned, (free, end_displacements, end_forces), moves, resistance)

    def rows(
        self,
        layout: Layout,
        turned: "Joints",
        unknowns: tuple[Free, AtEnds, AtEnds],
        moves: tuple[AtEnds, AtNodes],
        resistance: AtNodes,
    ) -> tuple[AtEnds, Free]:
        """The misfit of the members' ends, and the out-of-balance forces on the joints, whose arms are `turned`."""
        free, end_displacements, end_forces = unknowns
        misfit = self.turn_ends(layout, moves[0], to_global=True) - end_displacements
        on_ends = turned.turn_ends(layout, end_forces, to_global=False)
        return misfit, self.assemble(layout, free, moves, on_ends, turned.with_links(layout, free, resistance))

    def linearised(
        self, layout: Layout, free: Free, end_forces: AtEnds, coupling: Lanes | float | None = None
    ) -> "TangentJoints":
        """`coupling` is that of a linearised theory, if it is not `second_order`."""
        at_nodes = self.displacements(layout, free)[1]

        def stiffness(direction: Float[Array, " dof"]) -> Array:
            push = jnp.broadcast_to(leading(direction, at_nodes), at_nodes.shape)
            return jax.jvp(lambda u: self.node_resistance(layout, u), (at_nodes,), (push,))[1]

        nodes = jax.vmap(stiffness, out_axes=1)(jnp.eye(len(at_nodes)))
        if not self.has_arms:
            return TangentJoints(self, nodes)
        turned = self.turned(layout, at_nodes, self.second_order if coupling is None else coupling)
        weight = 1.0 if self.second_order is None else self.second_order
        return TangentJoints(turned, nodes.at[2, 2].add(weight * turned.geometric_stiffness(layout, free, end_forces)))

    def reactions(self, layout: Layout, free: Free, end_forces: AtEnds) -> AtNodes:
        displacements = self.displacements(layout, free)[1]
        needed = lacking(layout, self, displacements, end_forces)
        needed = self.turned(layout, displacements, self.second_order).with_links(layout, free, needed)
        rigid = leading(dof_map(layout).is_fixed, needed) | self.rigid_contacts(layout)
        return self.to_global(jnp.where(rigid, needed, self.spring_forces(displacements)))

    def held_by_contact(self, layout: Layout) -> Bool[Array, " free"] | bool:
        if (contacts := self.rigid_contacts(layout)) is False:
            return False
        return dof_map(layout).gather(jnp.zeros((6, len(layout.members))), 1.0 * jnp.asarray(contacts)) > 0

    def to_global(self, values: AtNodes) -> AtNodes:
        return values if self.axis is None else _turned(values, self.axis)

    def from_global(self, values: AtNodes) -> AtNodes:
        return values if self.axis is None else _turned(values, self.axis.mirrored)

    def turn_ends(
        self, layout: Layout, values: Float[Array, "2*dof ..."], *, to_global: bool
    ) -> Float[Array, "2*dof ..."]:
        """Take displacements from the supports' axes to the members' ends in global axes, or forces back."""
        if self.offsets is None:
            return self._turn_ends(layout, values, to_global=to_global)
        # Any axes of cases lie between the ends' and the members'.
        cases = tuple(range(1, 1 + values.ndim - self.offsets.vector.x.ndim))
        arms: Arms = jax.tree.map(lambda a: jnp.expand_dims(a, cases), self.offsets)
        if to_global:
            x, y = arms.sweep(values[6:], self.second_order)
            return self._turn_ends(layout, values[:6].at[::3].add(x).at[1::3].add(y), to_global=True)
        forces = self._turn_ends(layout, values, to_global=False)
        return jnp.concatenate([forces, arms.moment(Vector(forces[::3], forces[1::3]))])

    def turn_stiffness(self, layout: Layout, matrix: Float[Array, "2*dof 2*dof ..."]) -> Array:
        """The members' stiffness, from global axes at their ends to the supports' axes."""
        rows = self.turn_ends(layout, matrix, to_global=False).swapaxes(0, 1)
        moving = self._replace(offsets=self.offsets and Arms(self.offsets.vector))
        return moving.turn_ends(layout, rows, to_global=False).swapaxes(0, 1)

    def _turn_ends(self, layout: Layout, values: Array, *, to_global: bool) -> Array:
        if self.axis is None:
            return values
        x, y = self.axis.x, self.axis.y if to_global else -self.axis.y
        halves = zip(jnp.split(values, 2), dof_map(layout).ends.T, strict=True)
        return jnp.concatenate([_turned(half, Vector(x[nodes], y[nodes])) for half, nodes in halves])


class TangentJoints(NamedTuple):
    joints: Joints  # with their arms turned
    nodes: Float[Array, "dof dof node *lanes"]  # the stiffness of springs, of follower loads and of arms

    def matvec(self, layout: Layout, free: Free, end_displacements: AtEnds, end_forces: AtEnds) -> tuple[AtEnds, Free]:
        moves = dof_map(layout).scatter(free)
        resistance = matmul(self.nodes, moves[1][:, None])[:, 0]
        return self.joints.rows(layout, self.joints, (free, end_displacements, end_forces), moves, resistance)

    def solve(self, layout: Layout, members: Affine, misfit: Array, imbalance: Array) -> tuple[Array, Array, Counts]:
        dofs, joints = dof_map(layout), self.joints
        factors = joints.factorise(layout, joints.turn_stiffness(layout, members.matrix), self.nodes)
        fixed_end_forces = joints.turn_ends(layout, members(misfit), to_global=False).swapaxes(1, 2)
        nothing = jnp.zeros((len(self.nodes), len(layout.nodes), *fixed_end_forces.shape[2:]))
        free = factors.solve(-imbalance - dofs.gather(fixed_end_forces, nothing))
        moves = joints.turn_ends(layout, dofs.scatter(free)[0].swapaxes(1, 2), to_global=True) + misfit
        return free, moves, factors.sign_count


def joints_of(frame: Frame) -> Joints:
    nodes, loads, is_plane = frame.nodes, frame.nodal_loads, frame.layout.dimension == 2
    names = DOFS[frame.layout.dimension][: len(dof_map(frame.layout).motions)]
    components = [{"u": "f", "r": "m"}[kind] + axis for kind, axis in names]

    def by_dof(field: str) -> AtNodes | None:
        columns = [f"{field}.{dof}" for dof in names]
        return jnp.stack([nodes[c] for c in columns]) if any(c in nodes for c in columns) else None

    return Joints(
        axis=Vector.at_angle(nodes["angle"]) if "angle" in nodes else None,
        springs=by_dof("springs"),
        settle=by_dof("settle"),
        loads=jnp.stack([loads[name] for name in components]) if frame.layout.nodal_loads else None,
        follower=loads.get("follower"),
        semi_rigid=joint_springs(frame).T if frame.layout.semi_rigid.any() else None,
        offsets=offsets_of(frame) if is_plane else None,
        links=links_of(frame) if is_plane else None,
    )


def lacking(layout: Layout, joints: Joints, displacements: AtNodes, end_forces: AtEnds) -> AtNodes:
    """What the nodes lack to balance their loads and the global forces on the members' ends, in the supports' axes."""
    needed = joints.from_global(dof_map(layout).to_nodes(end_forces)) - joints.applied(layout, displacements)
    if joints.offsets is None:
        return needed
    forces = joints.turned(layout, displacements, joints.second_order).turn_ends(layout, end_forces, to_global=False)
    return needed.at[2, layout.end_nodes].add(forces[6:])


def _turned(values: Float[Array, "dof ..."], by: Vector) -> Float[Array, "dof ..."]:
    """Turn each triple about z. In a plane the rotation stands where z would."""
    triples = [values[first : first + 3] for first in range(0, len(values), 3)]
    return jnp.stack([part for rows in triples for part in (*Vector(rows[0], rows[1]).turned(by), rows[2])])
