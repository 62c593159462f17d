"""A frame with some of its one-way supports and tensionless foundations let go."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.joints import Joints, joints
from jaxbeam.elements.beam import Beam, Lift
from jaxbeam.elements.packing import beams, marked_beams
from jaxbeam.model.packing import Frame, Layout

# What has let go keeps this share of the softest member's stiffness, while a loose frame falls on something else.
_TRACE = 1e-5


class Contact(NamedTuple):
    released: Bool[Array, "3 node"]
    starts_lifted: Bool[Array, " member"]
    edges: Float[Array, "edge member"]  # the places at which a member leaves or meets its foundation, ascending
    loose: Bool[Array, ""]


def lifts(layout: Layout) -> bool:
    return any(column.name == "tensionless" or column.name.startswith("one_way") for column in layout.columns)


def in_contact(frame: Frame, theory: Callable[..., Beam], contact: Contact | None) -> tuple[Beam, Joints]:
    own = joints(frame)
    if contact is None:
        return beams(frame, theory), own
    beam, numbers = marked_beams(frame, theory, contact.edges)
    longest = lax.stop_gradient(beam.length.sum())
    trace = _TRACE * contact.loose * lax.stop_gradient(beam.rod.EI.min()) / longest ** jnp.array([3, 3, 1])
    if len(contact.edges):
        bed = trace[0] / longest + jnp.zeros_like(beam.length)
        lift = Lift(jnp.asarray(frame.members.given("tensionless")), contact.starts_lifted, numbers, bed)
        beam = dataclasses.replace(beam, lift=lift)
    springs = None if own.springs is None else jnp.where(contact.released, trace[:, None], own.springs)
    return beam, own._replace(springs=springs)
