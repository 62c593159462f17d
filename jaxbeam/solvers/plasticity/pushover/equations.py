"""The equations of a frame while its set of hinges stays the same.

Beside those of multiple shooting, each hinge has its yield condition, and each of its edges a complementarity
condition: it stands while the margin rises outwards from it, and else moves to where that is level.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbeam.assembly.dofs import AtEnds
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Station, Unknowns, gap, joint_residual
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.propagation import Segment, propagate
from jaxbeam.elements.rod import Interval
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, variation
from jaxbeam.numerics.forward_mode import by_dense_blocks
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.solvers.arc_length.events import StructureAt
from jaxbeam.solvers.arc_length.metric import InternalVariables, PathPoint
from jaxbeam.solvers.plasticity.pushover.hinges import INSET, BySlot, Ends, Hinges, hinged, outwards
from jaxbeam.solvers.plasticity.pushover.sections import EdgeStates, Probes, observe_edges
from jaxbeam.solvers.plasticity.pushover.strength import Demand, Strength

# A hinge resists its rotation within a step by this fraction of its member's stiffness. That shares the rotations out
# where they are not unique, and gives a mechanism a tangent.
_VISCOSITY = 1e-10
_LEVEL = 1e-8  # a slope of the margin at which an edge still stands
CURVATURE = 10.0  # a usual one of the margin
# A curvature that an edge's travel within a step adds to it. Under a uniform moment a hinge would have no position.
DRAG = 1e-3


class Crossing(NamedTuple):
    """What a transfer over one interval takes."""

    beam: Beam
    numbers: Counts  # of the breaks at the hinges' edges
    interval: Interval
    start: Station

    @property
    def has_edges(self) -> Mask:
        return (self.interval.first_piece <= self.numbers) & (self.numbers < self.interval.last_piece)

    def observed(self, observe: Callable[[Any, Segment], Any], observed: Any) -> tuple[Station, EdgeStates, Any]:
        """The state reached, those at the edges that lie in the interval, and what else is observed."""
        beam, numbers, interval, start = self
        numbers = jnp.where(self.has_edges, numbers, -1)

        def both(seen: tuple[EdgeStates, Any], segment: Segment) -> tuple[EdgeStates, Any]:
            return observe_edges(numbers, seen[0], segment), observe(seen[1], segment)

        seen = jnp.zeros((len(start), *numbers.shape)), observed
        end, (edges, observed) = propagate(beam, StateVector(*start), interval, both, seen)
        return jnp.stack(end), edges, observed

    def reached(self) -> tuple[Station, EdgeStates]:
        return self.observed(lambda *_: None, None)[:2]


class Sections(NamedTuple):
    """What the hinges' conditions depend on."""

    edges: EdgeStates
    start: Station
    end: Station
    variables: InternalVariables
    factor: Lanes


class Readings(NamedTuple):
    """The demands inside the ends and outside the edges, and their slopes."""

    on_ends: Demand
    on_edges: Demand
    from_ends: Demand
    from_edges: Demand
    axial: Ends


class Conditions(NamedTuple):
    residual: InternalVariables  # that of a rotation is a moment, which rises with it in a stable frame
    margins: BySlot
    reduction: BySlot


class HingedFrame(NamedTuple):
    """A frame within one step."""

    structure_at: StructureAt
    strength: Strength
    hinges: Hinges
    mesh: Mesh
    forming: Mask | None = None  # slots that do not turn yet. One that is free lies on the peak.
    is_cautious: Mask | bool = False  # the edges stay where they are

    def beam(self, factor: Lanes, variables: InternalVariables) -> tuple[Beam, Counts]:
        return hinged(self.structure_at(factor).beam, self.strength, self.hinges, variables)

    def crossing(self, marked: tuple[Beam, Counts], index: Index, start: Station) -> Crossing:
        return Crossing(*marked, marked[0].interval(index, *self.mesh), start)

    def readings(self, sections: Sections) -> Readings:
        beam, numbers = self.beam(sections.factor, sections.variables)
        at_ends = Probes.inside_ends(beam, sections.start, sections.end)
        outside = Probes.outside_edges(beam, numbers, sections.edges, sections.variables.positions)
        both = jax.tree.map(lambda *a: jnp.concatenate(a), at_ends, outside).demand_and_slope(beam, self.strength)
        parted = [
            jax.tree.map(part, each)
            for each in both
            for part in (lambda a: a[:2], lambda a: a[2:].reshape(numbers.shape))
        ]
        return Readings._make([*parted, jax.vmap(beam.values)(at_ends.state, at_ends.xi)[0]])

    def conditions(self, sections: Sections) -> Conditions:
        (at_ends, sides, _, slopes, _), variables = self.readings(sections), sections.variables
        hinges, strength, beam = self.hinges, self.strength, self.structure_at(sections.factor).beam
        sign, travel = hinges.sign, hinges.travel(variables)
        # A hinge that stands under a point load yields on its weaker side.
        weaker = jnp.diff(sides.margin(sign[2:]), axis=0)[0] < 0
        lead = jnp.where(travel.sum(axis=0) > INSET, hinges.lead(variables), weaker)
        demand = Demand(
            *(jnp.concatenate([a, b[0] + lead * (b[1] - b[0])]) for a, b in zip(at_ends, sides, strict=True))
        )
        margins = strength.hardened(demand.margin(sign), sign, variables.angles + hinges.inherited)
        capacity, turn = self.capacity(beam), variables.angles - hinges.angle
        stands = sign == 0 if self.forming is None else (sign == 0) | self.forming
        rotations = jnp.where(stands, turn, sign * capacity * margins + _viscosity(beam, strength, capacity) * turn)

        clearance, way = hinges.clearance(beam), outwards(travel)
        level = (way * slopes.margin(sign[2:]) + _LEVEL) / CURVATURE
        moving = level + DRAG / CURVATURE * travel
        moving = jnp.where(moving > travel - clearance, moving, travel - clearance)
        moving = jnp.where((moving < travel) & (clearance > 0), moving, travel)
        moving = jnp.where(self.is_cautious, variation(travel), moving)
        if self.forming is not None:
            on_peak = jnp.stack([level[0], travel.sum(axis=0)])
            moving = jnp.where(self.forming[2:], jnp.where((clearance > 0).all(axis=0), on_peak, travel), moving)
        return Conditions(InternalVariables(rotations, way * moving), margins, demand.reduction)

    def capacity(self, beam: Beam) -> BySlot:
        return lax.stop_gradient(self.strength.capacity(jnp.minimum(self.hinges.positions, 1.0), beam.length))

    def residual(self, point: PathPoint, differentiable: Callable = by_dense_blocks) -> tuple[PathPoint, Conditions]:
        """For one design."""
        (unknowns, factor, _), variables = point, point.variables
        marked = self.beam(factor, variables)

        def shoot(carry: tuple[Station, EdgeStates], index: Index, start: Station) -> tuple[tuple, Station]:
            reached, edges = differentiable(Crossing.reached, self.crossing(marked, index, start))
            following, missed = gap(start, reached - carry[0], carry[0], index < self.mesh.intervals)
            return (following, carry[1] + edges), missed

        rows, carry = unknowns.starts, (unknowns.end, jnp.zeros((len(unknowns.end), *variables.positions.shape)))
        (_, edges), gaps = bounded_scan(
            self.mesh.intervals, shoot, carry, rows, length=len(rows), reverse=True, reverse_mode=True
        )
        misfit, imbalance = joint_residual(self.structure_at(factor), unknowns)
        conditions = self.conditions(Sections(edges, rows[0], unknowns.end, variables, factor))
        unknowns = Unknowns(gaps, misfit + end_kinks(variables.angles), imbalance)
        return PathPoint(unknowns, 0 * factor, conditions.residual), conditions


def end_kinks(angles: BySlot) -> AtEnds:
    """By how much the members' ends have turned on their joints."""
    zero = jnp.zeros_like(angles[0])
    return jnp.stack([zero, zero, angles[0], zero, zero, -angles[1]])


def _viscosity(beam: Beam, strength: Strength, capacity: BySlot) -> BySlot:
    return _VISCOSITY * jnp.minimum(lax.stop_gradient(strength.stiffness(beam)), 100 * capacity)
