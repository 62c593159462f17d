"""A frame as shooting sees it: its members as a `Rod` and its joints, less any contacts that have let go."""

import dataclasses
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxbeam.assembly.contact import Contact
from jaxbeam.assembly.joints import Joints, joints_of
from jaxbeam.assembly.shooting.connections import Connections
from jaxbeam.assembly.space_joints.packing import space_joints
from jaxbeam.elements.beam import Beam, Uplift
from jaxbeam.elements.elastica.member import Elastica
from jaxbeam.elements.packing import beams, marked_beams
from jaxbeam.elements.rod import Rod
from jaxbeam.elements.space_rod.packing import space_rods
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.numerics.arrays import Lanes, Mask

# What has let go keeps this fraction of the softest member's stiffness, while a loose frame falls on something else.
_RESIDUAL_STIFFNESS = 1e-5
_SLACK_STIFFNESS = 1e-11  # of its own, that a slack member always keeps: its ends would have no direction without


class Structure(eqx.Module):
    layout: Layout = eqx.field(static=True)
    rod: Rod
    connections: Connections

    @property
    def joints(self) -> Joints:
        """The connections, for code that serves plane frames only."""
        return cast(Joints, self.connections)

    @property
    def beam(self) -> Beam:
        """The members, for code that serves plane frames only."""
        return cast(Beam, self.rod)

    def scaled(self, preload: Lanes | float, factor: Lanes | float) -> "Structure":
        joints = self.connections.scaled(self.layout, preload, factor)
        return Structure(self.layout, self.rod.scaled(preload, factor), joints)

    def in_stage(self, preloading: Mask | bool, factor: Lanes) -> "Structure":
        """The constant loads come on first, while `preloading`, and then the others."""
        return self.scaled(jnp.where(preloading, factor, 1.0), jnp.where(preloading, 0.0, factor))


def in_contact(frame: Frame, theory: Callable[..., Beam], contact: Contact | None) -> tuple[Beam, Joints]:
    joints = joints_of(frame)
    if contact is None:
        return beams(frame, theory), joints
    beam, numbers = marked_beams(frame, theory, contact.edges)
    longest = lax.stop_gradient(beam.length.sum())
    softest = lax.stop_gradient(beam.section.EI.min()) / longest ** jnp.array([3, 3, 1])
    residual_stiffness = _RESIDUAL_STIFFNESS * contact.loose * softest
    if "slackens" in frame.members:
        left = jnp.where(contact.slack, jnp.where(contact.loose, _RESIDUAL_STIFFNESS, _SLACK_STIFFNESS), 1.0)
        section = beam.section._replace(EA=beam.section.EA * left, EI=beam.section.EI * left)
        beam = dataclasses.replace(beam, section=section)
    if len(contact.edges):
        modulus = residual_stiffness[0] / longest + jnp.zeros_like(beam.length)
        uplift = Uplift(jnp.asarray(frame.members.given("tensionless")), contact.starts_lifted, numbers, modulus)
        beam = dataclasses.replace(beam, uplift=uplift)
    if joints.springs is not None:
        joints = joints._replace(springs=jnp.where(contact.released, residual_stiffness[:, None], joints.springs))
    return beam, joints


def elastica_structure(frame: Frame, contact: Contact | None = None, *, counted: int | None = None) -> Structure:
    """For large displacements. In space the turns of the node `counted` are counted, as they always are in a plane."""
    if frame.layout.dimension == 3:
        return Structure(frame.layout, space_rods(frame), space_joints(frame, counted))
    return Structure(frame.layout, *in_contact(frame, Elastica, contact))
