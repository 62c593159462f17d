"""The joints of a frame: their supports, springs and loads.

Follower loads and semi-rigid joints are those of a plane, about z. All else holds for any degrees of freedom.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import AtEnds, AtNodes, Free, dof_map
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout, joint_springs
from jaxbeam.model.rows import RIGID
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import Lanes, leading
from jaxbeam.numerics.banded import Factors
from jaxbeam.numerics.planar import Vector


class Joints(NamedTuple):
    """The numbers that belong to nodes. None stands for zero, and compiles to less."""

    axis: Vector | None  # x of each support
    springs: AtNodes | None
    settle: AtNodes | None
    loads: Float[Array, "dof load *lanes"] | None
    follower: Float[Array, "load *lanes"] | None
    second_order: Lanes | None = None  # in a linearised theory, the weight of the first-order turn of follower loads
    semi_rigid: Float[Array, "2 member *lanes"] | None = None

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

    def assemble(self, layout: Layout, moves: tuple[AtEnds, AtNodes], on_ends: AtEnds, on_nodes: AtNodes) -> Free:
        """The sum of these resistances on each free degree of freedom, with that of semi-rigid joints to the moves."""
        dofs = dof_map(layout)
        if self.semi_rigid is not None:
            moments = self.semi_rigid * (moves[0][2::3] - moves[1][2, dofs.ends.T])
            on_ends, on_nodes = on_ends.at[2::3].add(moments), on_nodes.at[2, dofs.ends.T].add(-moments)
        return dofs.gather(on_ends, on_nodes)

    def factorise(self, layout: Layout, members: Array, nodes: Array) -> Factors:
        """The stiffness, from the blocks of the members and of the nodes."""
        if self.semi_rigid is None:
            return dof_map(layout).band.factorise(members, nodes)
        springs = self.semi_rigid.reshape(1, 1, -1, *self.semi_rigid.shape[2:])
        return dof_map(layout).band.factorise(members, nodes, leading(np.array([[1, -1], [-1, 1]]), springs) * springs)

    def to_global(self, values: AtNodes) -> AtNodes:
        return values if self.axis is None else _turned(values, self.axis)

    def from_global(self, values: AtNodes) -> AtNodes:
        return values if self.axis is None else _turned(values, self.axis.mirrored)

    def turn_ends(
        self, layout: Layout, values: Float[Array, "2*dof ..."], *, to_global: bool
    ) -> Float[Array, "2*dof ..."]:
        """Turn values at the members' ends from the supports' axes to the global ones, or back."""
        if self.axis is None:
            return values
        x, y = self.axis.x, self.axis.y if to_global else -self.axis.y
        halves = zip(jnp.split(values, 2), dof_map(layout).ends.T, strict=True)
        return jnp.concatenate([_turned(half, Vector(x[nodes], y[nodes])) for half, nodes in halves])


def joints_of(frame: Frame) -> Joints:
    nodes, loads = frame.nodes, frame.nodal_loads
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
    )


def reactions(layout: Layout, joints: Joints, displacements: AtNodes, end_forces: AtEnds) -> AtNodes:
    """The global reactions, from displacements in the supports' axes and global forces on the members' ends."""
    dofs = dof_map(layout)
    needed = joints.from_global(dofs.to_nodes(end_forces)) - joints.applied(layout, displacements)
    rigid = leading(dofs.is_fixed, needed) | joints.rigid_contacts(layout)
    return joints.to_global(jnp.where(rigid, needed, joints.spring_forces(displacements)))


def _turned(values: Float[Array, "dof ..."], by: Vector) -> Float[Array, "dof ..."]:
    """Turn each triple about z. In a plane the rotation stands where z would."""
    triples = [values[first : first + 3] for first in range(0, len(values), 3)]
    return jnp.stack([part for rows in triples for part in (*Vector(rows[0], rows[1]).turned(by), rows[2])])
