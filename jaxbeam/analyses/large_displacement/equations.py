"""The equations of a deflected frame.

Each member is cut into equal intervals. The unknowns are the whole state at the start of each interval and at the end
of each member, and the joints' free displacements. The equations say that the transfer function carries each state to
the next, that the members' ends meet the joints, and that the joints are in equilibrium. Forces are unknowns beside
displacements, so Newton's method does not slow down as EA L²/EI grows.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.joints import AtEnds, AtNodes, Free, Joints, joints, numbering
from jaxbeam.elements.elastica.beam import Beam, Stretch, interval, march
from jaxbeam.elements.elastica.gauge import Gauge
from jaxbeam.elements.elastica.packing import beams
from jaxbeam.elements.elastica.segment import Cut
from jaxbeam.model.packing import Frame, Layout
from jaxbeam.numerics.arrays import Lanes, Mask, leading
from jaxbeam.numerics.loops import Index, scan_first

Station = Float[Array, "6 member *lanes"]


class Structure(eqx.Module):
    layout: Layout = eqx.field(static=True)
    beam: Beam
    joints: Joints

    @staticmethod
    def of(frame: Frame) -> "Structure":
        return Structure(frame.layout, beams(frame), joints(frame))

    def scaled(self, held: Lanes | float, factor: Lanes | float) -> "Structure":
        return Structure(self.layout, self.beam.scaled(held, factor), self.joints.scaled(self.layout, held, factor))


class Mesh(NamedTuple):
    """How each member is divided. Both counts are data, not shapes."""

    intervals: Int[Array, "member *lanes"]  # a power of two
    segments: Int[Array, "member *lanes"]  # in each interval


class Unknowns(NamedTuple):
    """Also the shape of the residual: the intervals' gaps, the ends' misfits, and the joints' imbalance."""

    starts: Float[Array, "interval 6 member *lanes"]  # rows beyond a member's intervals are idle
    end: Station
    free: Free

    @property
    def end_displacements(self) -> AtEnds:
        return jnp.concatenate([self.starts[0, :3], self.end[:3]])

    @property
    def end_forces(self) -> AtEnds:
        """What the joints apply to the members."""
        return jnp.concatenate([-self.starts[0, 3:], self.end[3:]])


def residual(unknowns: Unknowns, parameters: tuple[Structure, Mesh]) -> Unknowns:
    structure, mesh = parameters

    def shoot(following: Station, index: Index, start: Station) -> tuple[Station, Station]:
        reached, _ = march(structure.beam, Cut(*start), interval(structure.beam, index, *mesh), reversible=True)
        return gap(start, jnp.stack(reached), following, index < mesh.intervals)

    rows = unknowns.starts
    _, gaps = scan_first(mesh.intervals, shoot, unknowns.end, rows, length=len(rows), reverse=True, reversible=True)
    return Unknowns(gaps, *joint_residual(structure, unknowns))


def gap(start: Station, reached: Station, following: Station, exists: Mask) -> tuple[Station, Station]:
    """Going through the intervals from the last: the state that the next one aims at, and this one's gap."""
    return jnp.where(exists, start, following), jnp.where(exists, reached - following, 0.0)


def joint_residual(structure: Structure, unknowns: Unknowns) -> tuple[AtEnds, Free]:
    at_ends, at_nodes = structure.joints.displacements(structure.layout, unknowns.free)
    return joint_rows(structure, unknowns, at_ends, node_resistance(structure, at_nodes))


def node_resistance(structure: Structure, displacements: AtNodes) -> AtNodes:
    """The springs' resistance less the nodal loads."""
    return -structure.joints.spring_forces(displacements) - structure.joints.applied(structure.layout, displacements)


def joint_rows(structure: Structure, unknowns: Unknowns, at_ends: AtEnds, resistance: AtNodes) -> tuple[AtEnds, Free]:
    layout, turn = structure.layout, structure.joints.turn_ends
    misfit = turn(layout, at_ends, to_global=True) - unknowns.end_displacements
    return misfit, numbering(layout).collect(turn(layout, unknowns.end_forces, to_global=False), resistance)


class Shot(NamedTuple):
    """The transfer over one interval, with its derivatives."""

    reached: Station
    matrix: Float[Array, "6 6 member *lanes"]
    rate: Station  # with the load factor
    gauge: Gauge


def shoot_with_tangent(
    beam_at: Callable[[Lanes], Beam], factor: Lanes, start: Station, stretch: Stretch, gauge: Gauge, *, reversible: bool
) -> Shot:
    """`beam_at` gives the members at a load factor."""
    beam = beam_at(factor)
    # Without a foundation, moving the start moves the end alike: ux and uy need no tangent directions.
    trivial = 2 if beam.rod.foundation is None else 0

    def reach(start: Station, factor: Lanes) -> tuple[Station, Gauge]:
        loaded = beam_at(factor)
        end, seen = march(loaded, Cut(*start), stretch, lambda g, s: g.read(beam, s), gauge, reversible=reversible)
        return jnp.stack(end), seen

    def along(direction: Float[Array, "7"]) -> tuple[Station, Station, Gauge]:
        push = jnp.broadcast_to(leading(direction[:6], start), start.shape), jnp.full_like(factor, direction[6])
        return jax.jvp(reach, (start, factor), push, has_aux=True)

    reached, columns, gauge = jax.vmap(along, out_axes=(None, 1, None))(jnp.eye(7)[trivial:])
    identity = jnp.broadcast_to(leading(jnp.eye(6, trivial), columns), (6, trivial, *start.shape[1:]))
    return Shot(reached, jnp.concatenate([identity, columns[:, :-1]], axis=1), columns[:, -1], gauge)
