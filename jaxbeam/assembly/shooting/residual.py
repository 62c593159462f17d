"""The residual of multiple shooting.

Each member is cut into equal intervals. The unknowns are the whole state at the start of each interval and at the end
of each member, and the joints' free displacements. The equations say that the transfer function carries each state to
the next, that the members' ends meet the joints, and that the joints are in equilibrium. Forces are unknowns beside
displacements (a mixed formulation), so Newton's method does not slow down as EA L²/EI grows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.assembly.dofs import AtEnds, Free
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.rod import Rod
from jaxbeam.numerics.arrays import Counts, Mask, leading
from jaxbeam.numerics.loops import Index, bounded_scan, update_rows
from jaxbeam.numerics.rotations import DIFFERENCE, RETRACT, Operation

Station = Float[Array, "2*dof member *lanes"]  # the state vector where two intervals meet


class Unknowns(NamedTuple):
    """The unknowns, or a residual: the intervals' gaps, the ends' misfits, and the joints' imbalance."""

    starts: Float[Array, "interval 2*dof member *lanes"]  # rows beyond a member's intervals are idle
    end: Station
    free: Free

    @staticmethod
    def zero(structure: Structure, capacity: int) -> "Unknowns":
        lanes, rows = structure.rod.length.shape, 2 * structure.rod.n_dof
        free = jnp.zeros((len(structure.connections.is_rotation(structure.layout)), *lanes[1:]))
        return Unknowns(jnp.zeros((capacity, rows, *lanes)), jnp.zeros((rows, *lanes)), free)

    def updated(self, intervals: Counts, update: Callable[..., Array], *others: "Unknowns") -> "Unknowns":
        """Each part becomes `update(that part, *those of others)`. The rows of idle intervals are skipped."""
        starts, *rest = zip(self, *others, strict=True)
        return Unknowns(update_rows(intervals, update, *starts), *(update(*parts) for parts in rest))

    def retracted(
        self, structure: Structure, intervals: Counts, update: Callable[..., Array], *others: "Unknowns"
    ) -> "Unknowns":
        """As `updated`, for an `update` that takes first the function by which that part is moved."""
        starts, end, free = zip(self, *others, strict=True)
        of_state = functools.partial(update, functools.partial(structure.rod.apply, RETRACT))
        at_joints = functools.partial(structure.connections.apply, structure.layout, RETRACT)
        return Unknowns(update_rows(intervals, of_state, *starts), of_state(*end), update(at_joints, *free))

    def combined(self, structure: Structure, operation: Operation, other: "Unknowns") -> "Unknowns":
        """Apply an operation to every part."""
        apply = functools.partial(structure.rod.apply, operation)
        free = structure.connections.apply(structure.layout, operation, self.free, other.free)
        return Unknowns(jax.vmap(apply)(self.starts, other.starts), apply(self.end, other.end), free)

    def as_case(self) -> "Unknowns":
        """The unknowns with an axis of cases, which holds this one."""
        return Unknowns(self.starts[:, :, None], self.end[:, None], self.free[:, None])

    def case(self, index: int) -> "Unknowns":
        return Unknowns(self.starts[:, :, index], self.end[:, index], self.free[:, index])

    @property
    def end_displacements(self) -> AtEnds:
        n = len(self.end) // 2
        return jnp.concatenate([self.starts[0, :n], self.end[:n]])

    @property
    def end_forces(self) -> AtEnds:
        """What the joints apply to the members."""
        n = len(self.end) // 2
        return jnp.concatenate([-self.starts[0, n:], self.end[n:]])

    def dual(self, intervals: Counts) -> "Unknowns":
        """The weights that turn a residual into the virtual work that it does on these unknowns.

        Under dead loads that work is symmetric, so the dual of a null vector is a left null vector.
        """
        is_last = leading(jnp.arange(len(self.starts)), self.starts) + 1 >= intervals
        moves, forces = jnp.split(jnp.where(is_last, self.end, jnp.roll(self.starts, -1, axis=0)), 2, axis=1)
        return Unknowns(jnp.concatenate([-forces, moves], axis=1), self.end_forces, self.free)


def residual(unknowns: Unknowns, parameters: tuple[Structure, Mesh]) -> Unknowns:
    structure, mesh = parameters
    return Unknowns(gaps(structure.rod, mesh, unknowns.starts, unknowns.end), *joint_residual(structure, unknowns))


def gaps(rod: Rod, mesh: Mesh, starts: Float[Array, "interval row *lanes"], end: Float[Array, "row *lanes"]) -> Array:
    """By how much the transfer over each interval misses the next state."""

    def shoot(following: Station, index: Index, start: Station) -> tuple[Station, Station]:
        reached, _ = rod.transfer(start, rod.interval(index, *mesh), None, reverse_mode=True)
        return gap(start, rod.apply(DIFFERENCE, reached, following), following, index < mesh.intervals)

    return bounded_scan(mesh.intervals, shoot, end, starts, length=len(starts), reverse=True, reverse_mode=True)[1]


def gap(start: Station, missed: Station, following: Station, exists: Mask) -> tuple[Station, Station]:
    """Going through the intervals from the last: the state that the next one aims at, and this one's gap."""
    return jnp.where(exists, start, following), jnp.where(exists, missed, 0.0)


def joint_residual(structure: Structure, unknowns: Unknowns) -> tuple[AtEnds, Free]:
    return structure.connections.residual(
        structure.layout, unknowns.free, unknowns.end_displacements, unknowns.end_forces
    )
