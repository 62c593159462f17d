"""The links of a space frame, through rotations of any size. Their multipliers are scaled as those in a plane."""

from typing import NamedTuple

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
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.numerics import rotations
from jaxbeam.numerics.arrays import leading

Rows = Float[Array, "6 link *lanes"]


class SpaceLinks(NamedTuple):
    arms: Float[Array, "3 link *lanes"]
    stiffness: Rows
    unit: Rows  # the force of a multiplier of one
    beside: Rows  # the stiffness beside the link

    def forces(self, multipliers: Rows) -> Rows:
        return self.unit * (self.stiffness > 0) * multipliers

    def deformation(self, layout: Layout, leader: Rows, follower: Rows) -> Rows:
        """From the global displacements and rotation vectors of the nodes."""
        rigid, apart = leading(rigid_rows(layout), leader), follower - leader
        swept = rotations.sweep(leader[3:] * rigid[3:], self.arms)
        turn = jnp.where(rigid[3:].all(axis=0), rotations.composed(follower[3:], -leader[3:]), apart[3:])
        return jnp.concatenate([apart[:3] - rigid[:3] * swept, turn])

    def misfit(self, deformation: Rows, multipliers: Rows) -> Rows:
        """The residual of the constraints."""
        return self.forces(deformation) - self.unit**2 * self._flexibility * multipliers

    @property
    def penalty(self) -> Rows:
        """The weight with which the constraints are added to the nodes' equations."""
        return 1 / (self.unit**2 * (2 * self._flexibility + 1 / self.beside))

    @property
    def _flexibility(self) -> Rows:
        return link_flexibility(self.stiffness, self.unit, self.beside)


def space_links(frame: Frame) -> SpaceLinks | None:
    if not frame.layout.links:
        return None
    beside = stiffness_beside(lax.stop_gradient(frame), frame.layout.link_nodes)
    return SpaceLinks(link_arms(frame), link_stiffness(frame), multiplier_unit(frame), beside)
