"""The joints of a plane frame: their degrees of freedom, supports and loads, and how members hang on them."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.model import geometry
from jaxbeam.model.member import ENDS
from jaxbeam.model.packing import Frame, Layout
from jaxbeam.model.rows import RIGID
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import Lanes, leading
from jaxbeam.numerics.banded import Band, Factors
from jaxbeam.numerics.planar import Vector

AtNodes = Float[Array, "3 node *lanes"]
AtEnds = Float[Array, "6 member *lanes"]
Free = Float[Array, "free *lanes"]


class Numbering:
    """The free degrees of freedom: those of the nodes, in their supports' axes, then one for each released end.

    A semi-rigid end is a released one, with a spring to its node. A node at which every member is hinged is a *pin*.
    It has no rotation, unless a support gives it one.
    """

    def __init__(self, layout: Layout) -> None:
        self.ends, released = np.array(layout.ends).T, np.array(layout.released).T
        self.fixed = np.array(layout.fixed).T
        nodes = len(layout.nodes)
        self.pins: Bool[np.ndarray, " node"] = ~(self.fixed[2] | layout.given("nodes", "springs.rz"))
        self.pins[self.ends[~released | layout.semi_rigid.T]] = False

        free = ~self.fixed
        free[2] &= ~self.pins
        self.at_nodes = np.where(free, np.cumsum(free.T).reshape(nodes, 3).T - 1, -1)
        self.size = int(free.sum() + released.sum())
        self.at_ends = self.at_nodes[:, self.ends].transpose(1, 0, 2)
        self.at_ends[:, 2][released] = np.arange(free.sum(), self.size)
        self.at_ends = self.at_ends.reshape(6, -1)
        self.rotations = ~np.isin(np.arange(self.size), self.at_nodes[:2])
        self.released = np.repeat(released, 3, axis=0) & (np.arange(6) % 3 == 2)[:, None]
        self.hinged = self.released & ~np.repeat(layout.semi_rigid.T, 3, axis=0)
        pairs = np.where(layout.semi_rigid.T, [self.at_ends[2::3], self.at_nodes[2, self.ends]], -1).reshape(2, -1)
        self.band = Band(self.size, self.at_ends, self.at_nodes, *([pairs] if layout.semi_rigid.any() else []))

    def spread(self, free: Free) -> tuple[AtEnds, AtNodes]:
        """The values at members' ends and at nodes, zero where there is no freedom."""
        padded = jnp.concatenate([free, jnp.zeros((1, *free.shape[1:]))])
        return padded[self.at_ends], padded[self.at_nodes]

    def collect(self, at_ends: AtEnds, at_nodes: AtNodes) -> Free:
        """The sum on each free degree of freedom: the transpose of `spread`."""
        places = np.concatenate([self.at_ends.ravel(), self.at_nodes.ravel()])
        values = jnp.concatenate([a.reshape(-1, *a.shape[2:]) for a in (at_ends, at_nodes)])
        return jnp.zeros((self.size, *values.shape[1:])).at[places[places >= 0]].add(values[places >= 0])

    def to_ends(self, at_nodes: AtNodes) -> AtEnds:
        """Hand the nodes' values to the members' ends, but for the rotation of a released one."""
        values = jnp.concatenate([at_nodes[:, nodes] for nodes in self.ends])
        return jnp.where(leading(self.released, values), 0.0, values)

    def to_nodes(self, at_ends: AtEnds) -> AtNodes:
        """The sum at each node of the forces on the ends there."""
        values = jnp.where(leading(self.hinged, at_ends), 0.0, at_ends)
        total = jnp.zeros((3, len(self.pins), *values.shape[2:]))
        return total.at[:, self.ends[0]].add(values[:3]).at[:, self.ends[1]].add(values[3:])


numbering = functools.lru_cache(maxsize=64)(Numbering)


class Joints(NamedTuple):
    """The numbers that belong to nodes. None stands for zero, and compiles to less."""

    axis: Vector | None  # x of each support
    springs: AtNodes | None
    settle: AtNodes | None
    loads: Float[Array, "3 load *lanes"] | None
    follower: Float[Array, "load *lanes"] | None
    gain: Lanes | None = None  # in a linearised theory, the weight of the first-order turn of follower loads
    semi_rigid: Float[Array, "2 member *lanes"] | None = None

    def scaled(self, layout: Layout, held: Lanes | float, factor: Lanes | float) -> "Joints":
        """With the constant loads times `held`, and the others and the settlements times `factor`."""
        joints = self if self.settle is None else self._replace(settle=self.settle * factor)
        if self.loads is None:
            return joints
        constant = leading([load.constant for load in layout.nodal_loads], self.loads[0])
        return joints._replace(loads=self.loads * jnp.where(constant, held, factor))

    def displacements(self, layout: Layout, free: Free) -> tuple[AtEnds, AtNodes]:
        """Of the members' ends and of the nodes, in the supports' axes."""
        dofs = numbering(layout)
        at_ends, at_nodes = dofs.spread(free)
        if self.settle is None:
            return at_ends, at_nodes
        imposed = jnp.where(leading(dofs.fixed, at_nodes), self.settle, 0.0)
        return at_ends + dofs.to_ends(imposed), at_nodes + imposed

    def applied(self, layout: Layout, displacements: AtNodes) -> AtNodes:
        """The nodal loads, in the supports' axes."""
        total = jnp.zeros_like(displacements)
        if self.loads is None:
            return total
        on, loads = geometry.owners(layout.nodal_loads), self.loads
        if self.follower is not None:
            turn = self.follower * displacements[2, on]
            by = Vector.at_angle(turn) if self.gain is None else Vector(jnp.ones_like(turn), self.gain * turn)
            loads = _turned(loads, by)
        return self.from_global(total.at[:, on].add(loads))

    def spring_forces(self, displacements: AtNodes) -> AtNodes:
        """What the springs apply to the nodes, in the supports' axes."""
        if self.springs is None:
            return jnp.zeros_like(displacements)
        return -self.springs * (displacements if self.settle is None else displacements - self.settle)

    def rigid_contacts(self, layout: Layout) -> Bool[Array, "3 node *lanes"] | bool:
        """Where a spring stands for a rigid one-way support. Its force is what the node lacks, as for any rigid one."""
        one_way = any(name.startswith("one_way") for name in layout.tables["nodes"])
        return self.springs is not None and one_way and self.springs >= RIGID

    def gathered(self, layout: Layout, moves: tuple[AtEnds, AtNodes], on_ends: AtEnds, on_nodes: AtNodes) -> Free:
        """The sum of these resistances on each free degree of freedom, with that of semi-rigid joints to the moves."""
        dofs = numbering(layout)
        if self.semi_rigid is not None:
            moments = self.semi_rigid * (moves[0][2::3] - moves[1][2, dofs.ends])
            on_ends, on_nodes = on_ends.at[2::3].add(moments), on_nodes.at[2, dofs.ends].add(-moments)
        return dofs.collect(on_ends, on_nodes)

    def factor(self, layout: Layout, members: Array, nodes: Array) -> Factors:
        """The stiffness, from the blocks of the members and of the nodes."""
        if self.semi_rigid is None:
            return numbering(layout).band.factor(members, nodes)
        springs = self.semi_rigid.reshape(1, 1, -1, *self.semi_rigid.shape[2:])
        return numbering(layout).band.factor(members, nodes, leading(np.array([[1, -1], [-1, 1]]), springs) * springs)

    def to_global(self, values: AtNodes) -> AtNodes:
        return values if self.axis is None else _turned(values, self.axis)

    def from_global(self, values: AtNodes) -> AtNodes:
        return values if self.axis is None else _turned(values, self.axis.mirrored)

    def turn_ends(self, layout: Layout, values: Float[Array, "6 ..."], *, to_global: bool) -> Float[Array, "6 ..."]:
        """Turn values at the members' ends from the supports' axes to the global ones, or back."""
        if self.axis is None:
            return values
        x, y = self.axis.x, self.axis.y if to_global else -self.axis.y
        start, end = numbering(layout).ends
        return jnp.concatenate(
            [_turned(values[:3], Vector(x[start], y[start])), _turned(values[3:], Vector(x[end], y[end]))]
        )


def joints(frame: Frame) -> Joints:
    nodes, loads = frame.nodes, frame.nodal_loads

    def by_dof(field: str) -> AtNodes | None:
        columns = [f"{field}.{dof}" for dof in DOFS[2]]
        return jnp.stack([nodes[c] for c in columns]) if any(c in nodes for c in columns) else None

    return Joints(
        axis=Vector.at_angle(nodes["angle"]) if "angle" in nodes else None,
        springs=by_dof("springs"),
        settle=by_dof("settle"),
        loads=jnp.stack([loads["fx"], loads["fy"], loads["mz"]]) if frame.layout.nodal_loads else None,
        follower=loads.get("follower"),
        semi_rigid=jnp.stack([frame.members[f"springs.{end}"] for end in ENDS])
        if frame.layout.semi_rigid.any()
        else None,
    )


def reactions(layout: Layout, joints: Joints, displacements: AtNodes, end_forces: AtEnds) -> AtNodes:
    """In global axes, from displacements in the supports' axes and the global forces on the members' ends."""
    dofs = numbering(layout)
    needed = joints.from_global(dofs.to_nodes(end_forces)) - joints.applied(layout, displacements)
    rigid = leading(dofs.fixed, needed) | joints.rigid_contacts(layout)
    return joints.to_global(jnp.where(rigid, needed, joints.spring_forces(displacements)))


def _turned(values: Float[Array, "3 ..."], by: Vector) -> Float[Array, "3 ..."]:
    return jnp.stack([*Vector(values[0], values[1]).turned(by), values[2]])
