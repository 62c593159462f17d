"""Rigid arms and links of a plane frame, through any rotation.

The force in each row of a link is an unknown, a Lagrange multiplier. It is scaled to a displacement, and the row's
constraint to a force, so that both stand among those of the joints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.assembly.links import (
    link_arms,
    link_flexibility,
    link_stiffness,
    multiplier_unit,
    rigid_rows,
    stiffness_beside,
)
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.model.rows import RIGID
from jaxbeam.numerics.arrays import Lanes, leading
from jaxbeam.numerics.planar import Vector

Rows = Float[Array, "3 link *lanes"]
Pairs = Float[Array, "3 2 link *lanes"]  # at the leader and the follower, in their supports' axes


class Arms(NamedTuple):
    """Vectors that turn with their nodes. A `second_order` weight stands for a linearised theory, as in `Joints`."""

    vector: Vector
    lever: Vector | None = None  # the arm in the equations of equilibrium, where a linearised theory has another

    def sweep(self, turn: Lanes, second_order: Lanes | float | None) -> Vector:
        """The displacement of the tips."""
        if second_order is None:
            return self.vector.turned(Vector(-2 * jnp.sin(turn / 2) ** 2, jnp.sin(turn)))
        return Vector(-self.vector.y * turn, self.vector.x * turn)

    def moment(self, force: Vector) -> Lanes:
        return (self.vector if self.lever is None else self.lever).cross(force)

    def turned(self, turn: Lanes, second_order: Lanes | float | None) -> "Arms":
        """The arms as small further motions see them."""
        if second_order is None:
            return Arms(self.vector.turned(Vector.at_angle(turn)))
        return Arms(self.vector, self.vector.turned(Vector(jnp.ones_like(turn), second_order * turn)))


class Links(NamedTuple):
    arms: Arms  # in global axes
    axis: Vector | None  # x of the supports at both nodes
    carried: Float[Array, "2 link *lanes"]  # one for a translation that the leader's rotation moves
    stiffness: Rows
    unit: Rows  # the force of a multiplier of one
    beside: Rows  # the stiffness beside the link

    @property
    def flexibility(self) -> Rows:
        return link_flexibility(self.stiffness, self.unit, self.beside)

    def forces(self, multipliers: Rows) -> Rows:
        """What the followers apply to the links, in global axes."""
        return self.unit * (self.stiffness > 0) * multipliers

    def _on_arms(self, multipliers: Rows) -> Vector:
        return Vector(*self.forces(multipliers)[:2] * self.carried)

    def pull(self, multipliers: Rows) -> Float[Array, "link *lanes"]:
        """The geometric stiffness against the leader's rotation."""
        return self.arms.vector.dot(self._on_arms(multipliers))

    def resistance(self, multipliers: Rows) -> Pairs:
        """What the nodes apply to the links."""
        forces = self.forces(multipliers)
        x, y, moment = jnp.stack([-forces.at[2].add(self.arms.moment(self._on_arms(multipliers))), forces], axis=1)
        return jnp.stack([*(Vector(x, y) if self.axis is None else Vector(x, y).turned(self.axis.mirrored)), moment])

    def misfit(self, moves: Pairs, multipliers: Rows, second_order: Lanes | float | None) -> Rows:
        """The residual of the constraints."""
        x, y = moves[:2] if self.axis is None else Vector(*moves[:2]).turned(self.axis)
        swept = self.carried * jnp.stack(self.arms.sweep(moves[2, 0], second_order))
        stretch = jnp.stack([x[1] - x[0] - swept[0], y[1] - y[0] - swept[1], moves[2, 1] - moves[2, 0]])
        return self.forces(stretch) - self.unit**2 * self.flexibility * multipliers

    def augmentation(self, misfit: Rows) -> Pairs:
        """The multiple of the constraints that is added to the nodes' equations, so that no pivot there is zero."""
        return self.resistance(misfit / (self.unit**2 * (2 * self.flexibility + 1 / self.beside)))

    def blocks(self) -> Float[Array, "9 9 link *lanes"]:
        """The augmented matrix of small motions, on the nodes' displacements and the multipliers."""

        def column(unknowns: Float[Array, "9"]) -> Array:
            unknowns = leading(unknowns, self.unit) + 0 * self.unit[0]
            moves, multipliers = unknowns[:6].reshape(3, 2, *unknowns.shape[1:]), unknowns[6:]
            misfit = self.misfit(moves, multipliers, 0.0)
            on_nodes = self.resistance(multipliers) + self.augmentation(misfit)
            return jnp.concatenate([*on_nodes, misfit])

        return jax.vmap(column, out_axes=1)(jnp.eye(9))

    def of_unit_stiffness(self, length: Lanes) -> "Links":
        """The same links for a frame of this size whose bending stiffnesses are near one."""
        unit = jnp.stack([length**-2, length**-2, 1.0])[:, None] + 0 * self.unit
        stiffness = jnp.where(self.stiffness >= RIGID, RIGID, unit * (self.stiffness > 0))
        return self._replace(stiffness=stiffness, unit=unit, beside=100 * unit)


def links_of(frame: Frame) -> Links | None:
    if not frame.layout.links:
        return None
    nodes, rigid, fixed = frame.layout.link_nodes, rigid_rows(frame.layout), lax.stop_gradient(frame)
    return Links(
        arms=Arms(Vector(*link_arms(frame))),
        axis=Vector.at_angle(frame.nodes["angle"][nodes]) if "angle" in frame.nodes else None,
        carried=jnp.asarray(1.0 * (rigid[:2] & rigid[2])),
        stiffness=link_stiffness(frame),
        unit=multiplier_unit(frame),
        beside=stiffness_beside(fixed, nodes),
    )


def offsets_of(frame: Frame) -> Arms | None:
    """The arms of the members' ends, in the axes of their nodes' supports."""
    if (arms := geometry.rigid_arms(frame)) is None:
        return None
    return Arms(Vector(*arms).turned(Vector.at_angle(-frame.nodes["angle"][frame.layout.end_nodes])))
