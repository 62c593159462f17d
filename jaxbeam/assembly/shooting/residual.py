"""The equations of a plane frame.

Each member is cut into equal intervals. The unknowns are the whole state at the start of each interval and at the end
of each member, and the joints' free displacements. The equations say that the transfer function carries each state to
the next, that the members' ends meet the joints, and that the joints are in equilibrium. Forces are unknowns beside
displacements, so Newton's method does not slow down as EA L²/EI grows.

A frame with some of its one-way supports and tensionless foundations let go.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import AtEnds, AtNodes, Free, dof_map
from jaxbeam.assembly.joints import Joints, joints_of
from jaxbeam.elements.beam import Beam, Uplift
from jaxbeam.elements.packing import beams, marked_beams
from jaxbeam.elements.propagation import propagate, shooting_interval
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.model.packing import Frame, Layout
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.loops import Index, bounded_scan, update_rows

Station = Float[Array, "6 member *lanes"]

# What has let go keeps this share of the softest member's stiffness, while a loose frame falls on something else.
_RESIDUAL_STIFFNESS = 1e-5


DEFAULT_CAPACITY = 32  # shooting intervals, a member


class Structure(eqx.Module):
    layout: Layout = eqx.field(static=True)
    beam: Beam
    joints: Joints

    def scaled(self, constant_factor: Lanes | float, factor: Lanes | float) -> "Structure":
        return Structure(
            self.layout,
            self.beam.scaled(constant_factor, factor),
            self.joints.scaled(self.layout, constant_factor, factor),
        )


class Mesh(NamedTuple):
    """How each member is divided. Both counts are data, not shapes."""

    intervals: Int[Array, "member *lanes"]  # a power of two
    segments: Int[Array, "member *lanes"]  # in each interval

    def where(self, mask: Mask, segments: int = 1) -> "Mesh":
        """One interval for the other designs, so that a design which has ended does not lengthen the loops."""
        return Mesh(jnp.where(mask, self.intervals, 1), jnp.where(mask, self.segments, segments))


def power_of_two(needed: Lanes, capacity: int) -> Counts:
    """The least power of two that is at least `needed`, or the greatest that there is room for."""
    return 1 << jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(needed))), 0, capacity.bit_length() - 1).astype(int)


class Unknowns(NamedTuple):
    """Also the shape of the residual: the intervals' gaps, the ends' misfits, and the joints' imbalance."""

    starts: Float[Array, "interval 6 member *lanes"]  # rows beyond a member's intervals are idle
    end: Station
    free: Free

    @staticmethod
    def zero(structure: Structure, capacity: int) -> "Unknowns":
        lanes = structure.beam.length.shape
        free = jnp.zeros((dof_map(structure.layout).size, *lanes[1:]))
        return Unknowns(jnp.zeros((capacity, 6, *lanes)), jnp.zeros((6, *lanes)), free)

    def updated(self, intervals: Counts, update: Callable[..., Array], *others: "Unknowns") -> "Unknowns":
        """Each part becomes `update(that part, *those of others)`. The rows of idle intervals are skipped."""
        starts, *rest = zip(self, *others, strict=True)
        return Unknowns(update_rows(intervals, update, *starts), *(update(*parts) for parts in rest))

    def as_case(self) -> "Unknowns":
        """With an axis of cases, which holds this one."""
        return Unknowns(self.starts[:, :, None], self.end[:, None], self.free[:, None])

    def case(self, index: int) -> "Unknowns":
        return Unknowns(self.starts[:, :, index], self.end[:, index], self.free[:, index])

    @property
    def end_displacements(self) -> AtEnds:
        return jnp.concatenate([self.starts[0, :3], self.end[:3]])

    @property
    def end_forces(self) -> AtEnds:
        """What the joints apply to the members."""
        return jnp.concatenate([-self.starts[0, 3:], self.end[3:]])

    def dual(self, intervals: Counts) -> "Unknowns":
        """The weights that turn a residual into the virtual work that it does on these unknowns.

        Under dead loads that work is symmetric, so the dual of a null vector is a left null vector.
        """
        is_last = leading(jnp.arange(len(self.starts)), self.starts) + 1 >= intervals
        following = jnp.where(is_last, self.end, jnp.roll(self.starts, -1, axis=0))
        return Unknowns(jnp.concatenate([-following[:, 3:], following[:, :3]], axis=1), self.end_forces, self.free)


def residual(unknowns: Unknowns, parameters: tuple[Structure, Mesh]) -> Unknowns:
    structure, mesh = parameters
    return Unknowns(gaps(structure.beam, mesh, unknowns.starts, unknowns.end), *joint_residual(structure, unknowns))


def gaps(beam: Beam, mesh: Mesh, starts: Float[Array, "interval 6 *lanes"], end: Float[Array, "6 *lanes"]) -> Array:
    """By how much the transfer over each interval misses the next state."""

    def shoot(following: Station, index: Index, start: Station) -> tuple[Station, Station]:
        reached, _ = propagate(beam, StateVector(*start), shooting_interval(beam, index, *mesh), reverse_mode=True)
        return gap(start, jnp.stack(reached), following, index < mesh.intervals)

    return bounded_scan(mesh.intervals, shoot, end, starts, length=len(starts), reverse=True, reverse_mode=True)[1]


def gap(start: Station, reached: Station, following: Station, exists: Mask) -> tuple[Station, Station]:
    """Going through the intervals from the last: the state that the next one aims at, and this one's gap."""
    return jnp.where(exists, start, following), jnp.where(exists, reached - following, 0.0)


def joint_residual(structure: Structure, unknowns: Unknowns) -> tuple[AtEnds, Free]:
    moves = structure.joints.displacements(structure.layout, unknowns.free)
    return joint_rows(structure, unknowns, moves, node_resistance(structure, moves[1]))


def node_resistance(structure: Structure, displacements: AtNodes) -> AtNodes:
    """The springs' resistance less the nodal loads."""
    return -structure.joints.spring_forces(displacements) - structure.joints.applied(structure.layout, displacements)


def joint_rows(
    structure: Structure, unknowns: Unknowns, moves: tuple[AtEnds, AtNodes], resistance: AtNodes
) -> tuple[AtEnds, Free]:
    layout, turn = structure.layout, structure.joints.turn_ends
    misfit = turn(layout, moves[0], to_global=True) - unknowns.end_displacements
    return misfit, structure.joints.assemble(
        layout, moves, turn(layout, unknowns.end_forces, to_global=False), resistance
    )


class Contact(NamedTuple):
    released: Bool[Array, "3 node"]
    starts_lifted: Bool[Array, " member"]
    edges: Float[Array, "edge member"]  # the places at which a member leaves or meets its foundation, ascending
    loose: Bool[Array, ""]


def has_contact(layout: Layout) -> bool:
    return any(column.name == "tensionless" or column.name.startswith("one_way") for column in layout.columns)


def in_contact(frame: Frame, theory: Callable[..., Beam], contact: Contact | None) -> tuple[Beam, Joints]:
    joints = joints_of(frame)
    if contact is None:
        return beams(frame, theory), joints
    beam, numbers = marked_beams(frame, theory, contact.edges)
    longest = lax.stop_gradient(beam.length.sum())
    residual_stiffness = (
        _RESIDUAL_STIFFNESS * contact.loose * lax.stop_gradient(beam.section.EI.min()) / longest ** jnp.array([3, 3, 1])
    )
    if len(contact.edges):
        modulus = residual_stiffness[0] / longest + jnp.zeros_like(beam.length)
        uplift = Uplift(jnp.asarray(frame.members.given("tensionless")), contact.starts_lifted, numbers, modulus)
        beam = dataclasses.replace(beam, uplift=uplift)
    springs = (
        None if joints.springs is None else jnp.where(contact.released, residual_stiffness[:, None], joints.springs)
    )
    return beam, joints._replace(springs=springs)
