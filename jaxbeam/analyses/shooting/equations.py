"""The equations of a plane frame.

Each member is cut into equal intervals. The unknowns are the whole state at the start of each interval and at the end
of each member, and the joints' free displacements. The equations say that the transfer function carries each state to
the next, that the members' ends meet the joints, and that the joints are in equilibrium. Forces are unknowns beside
displacements, so Newton's method does not slow down as EA L²/EI grows.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.joints import AtEnds, AtNodes, Free, Joints, numbering
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.cut import Cut
from jaxbeam.elements.marching import interval, march
from jaxbeam.model.packing import Layout
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.loops import Index, scan_first, update_first

Station = Float[Array, "6 member *lanes"]


class Structure(eqx.Module):
    layout: Layout = eqx.field(static=True)
    beam: Beam
    joints: Joints

    def scaled(self, held: Lanes | float, factor: Lanes | float) -> "Structure":
        return Structure(self.layout, self.beam.scaled(held, factor), self.joints.scaled(self.layout, held, factor))


class Mesh(NamedTuple):
    """How each member is divided. Both counts are data, not shapes."""

    intervals: Int[Array, "member *lanes"]  # a power of two
    segments: Int[Array, "member *lanes"]  # in each interval

    def where(self, mask: Mask, segments: int = 1) -> "Mesh":
        """One interval for the other designs, so that a design which has ended does not lengthen the loops."""
        return Mesh(jnp.where(mask, self.intervals, 1), jnp.where(mask, self.segments, segments))


def halvings(needed: Lanes, room: int) -> Counts:
    """The least power of two that is at least `needed`, or the greatest that there is room for."""
    return 1 << jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(needed))), 0, room.bit_length() - 1).astype(int)


class Unknowns(NamedTuple):
    """Also the shape of the residual: the intervals' gaps, the ends' misfits, and the joints' imbalance."""

    starts: Float[Array, "interval 6 member *lanes"]  # rows beyond a member's intervals are idle
    end: Station
    free: Free

    @staticmethod
    def zero(structure: Structure, room: int) -> "Unknowns":
        lanes = structure.beam.length.shape
        free = jnp.zeros((numbering(structure.layout).size, *lanes[1:]))
        return Unknowns(jnp.zeros((room, 6, *lanes)), jnp.zeros((6, *lanes)), free)

    def updated(self, intervals: Counts, update: Callable[..., Array], *others: "Unknowns") -> "Unknowns":
        """Each part becomes `update(that part, *those of others)`. The rows of idle intervals are skipped."""
        starts, *rest = zip(self, *others, strict=True)
        return Unknowns(update_first(intervals, update, *starts), *(update(*parts) for parts in rest))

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
        reached, _ = march(beam, Cut(*start), interval(beam, index, *mesh), reversible=True)
        return gap(start, jnp.stack(reached), following, index < mesh.intervals)

    return scan_first(mesh.intervals, shoot, end, starts, length=len(starts), reverse=True, reversible=True)[1]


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
    return misfit, structure.joints.gathered(
        layout, moves, turn(layout, unknowns.end_forces, to_global=False), resistance
    )
