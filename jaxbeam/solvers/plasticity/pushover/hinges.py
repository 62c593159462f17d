"""The hinges of a frame, and the plastic deformation that they leave in its members.

A member has a *slot* for a hinge at each end, and a few for hinges inside it. A bar yields in the first of those, whose
angle is its strain. An inner hinge has two *edges*, each of which moves outwards in a step for as long as the moment
rises that way. If one moves, the hinge travels with the peak of the moment and leaves a *trail*. If both do, as in a
member that hangs on its tension, it spreads to a plastic *zone*. If neither does, it leaves a kink, its *core*.

A trail and a zone have a uniform curvature with the right total and centroid, which is exact on both sides of them. A
*station* is a point at which the moment may have a corner: a point load, or a core.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.beam import Beam, PlasticDeformation
from jaxbeam.elements.loaded_member import NOWHERE, LineLoads
from jaxbeam.model.frame import Layout
from jaxbeam.numerics.arrays import Lanes, Mask, divide, leading, tree_where
from jaxbeam.solvers.arc_length.metric import InternalVariables
from jaxbeam.solvers.plasticity.event_log import simple_joints
from jaxbeam.solvers.plasticity.pushover.strength import ByMember, Strength

BySlot = Float[Array, "slot member *lanes"]
Inner = Float[Array, "inner member *lanes"]
Edges = Float[Array, "2 inner member *lanes"]
Ends = Float[Array, "2 member *lanes"]

# Fractions of a member's length.
INSET = 1e-9  # by which an inner hinge keeps clear of an end, and a moving edge of a station
SAME = 1e-8  # between two positions that are one
_APART = 1e-12  # puts an edge outside whatever shares its position
_MOVED = 1e-7
_NARROWEST = 2e-8  # half of a trail
_NEAR = 0.05  # within which hinges share a slot in turn, and their hardening

_TRAIL_TURN = 0.3, 20.0  # the most in a trail's curvature, and that more for each unit of its width
_DAMPED = 2.0  # the heading of a hinge that has turned back


class Hinges(NamedTuple):
    """After the last accepted step."""

    sign: BySlot  # of the moment, or zero if the slot does not yield
    angle: BySlot
    inherited: BySlot  # the rotation of the same hinge in other slots
    reduction: BySlot  # of the plastic moment, by the axial force
    position: Inner  # `NOWHERE` if the slot is unused
    edges: Edges
    is_free: Bool[Array, "2 inner member *lanes"]  # the edge may move
    core: Inner
    zone: Inner
    centroid: Inner  # of the trail, which has the rest of the angle
    extent: Edges  # of the trail
    heading: Inner

    @staticmethod
    def none(inner: int, lanes: tuple[int, ...]) -> "Hinges":
        slots, zero = jnp.zeros((2 + inner, *lanes)), jnp.zeros((inner, *lanes))
        edges, extent = jnp.stack([zero, zero]) + 0.5, jnp.stack([zero + NOWHERE, zero - NOWHERE])
        return Hinges(slots, slots, slots, slots + 1, zero + NOWHERE, edges, edges < 0, zero, zero, zero, extent, zero)

    @property
    def variables(self) -> InternalVariables:
        return InternalVariables(self.angle, self.edges)

    @property
    def positions(self) -> BySlot:
        return jnp.concatenate([end_positions(self.position[0]), self.position])

    @property
    def is_spread(self) -> Mask:
        return self.edges[1] > self.edges[0]

    @property
    def trail(self) -> Inner:
        return self.angle[2:] - self.core - self.zone

    def travel(self, variables: InternalVariables) -> Edges:
        return outwards(self.edges) * (variables.positions - self.edges)

    def lead(self, variables: InternalVariables) -> Inner:
        """The second edge's share of the travel."""
        travel = lax.stop_gradient(self.travel(variables))
        return (travel[1] + _APART) / (travel.sum(axis=0) + 2 * _APART)

    def shares(self, variables: InternalVariables) -> Edges:
        """Of a step's rotation, at each edge: by the trapezoidal rule, or by backward Euler once that has swung."""
        second = jnp.where(self.heading == _DAMPED, self.lead(variables), 0.5)
        return jnp.stack([1 - second, second])

    def stations(self, beam: Beam) -> Float[Array, "station member *lanes"]:
        cores = jnp.where(self.core != 0, self.position, NOWHERE)
        if beam.points is None:
            return cores
        loads = [jnp.where(number < 0, NOWHERE, beam.break_position(number)) for number in beam.points.number]
        return jnp.concatenate([jnp.stack(loads), cores])

    def clearance(self, beam: Beam) -> Edges:
        """How far each edge may move in this step."""
        stations, way = self.stations(beam)[:, None, None], outwards(self.edges)
        beyond = way * (stations - self.edges)
        to_station = functools.reduce(jnp.minimum, jnp.where((beyond > SAME) & (stations <= 1), beyond, NOWHERE))
        clearance = jnp.minimum(to_station, jnp.where(way > 0, 1 - self.edges, self.edges)) - INSET
        return jnp.where(self.is_free & (self.sign[2:] != 0) & (clearance > INSET), clearance, 0.0)

    def admissible(self, beam: Beam, variables: InternalVariables) -> InternalVariables:
        travel = jnp.clip(self.travel(variables), 0.0, self.clearance(beam))
        return variables._replace(positions=self.edges + outwards(travel) * travel)

    def at_ends(self) -> Bool[Array, "2 slot member *lanes"]:
        """Which slots lie at each end."""
        return abs(self.positions - end_positions(self.position[0])[:, None]) < SAME


def outwards(like: Array) -> Array:
    return leading(np.array([-1.0, 1.0]), like)


def end_positions(like: ByMember) -> Ends:
    return jnp.stack([jnp.zeros_like(like), jnp.ones_like(like)])


def hinged(
    beam: Beam, strength: Strength, hinges: Hinges, variables: InternalVariables
) -> tuple[Beam, Int[Array, "2 inner member *lanes"]]:
    """The loaded members with their plastic deformation inside, and the numbers of the breaks at the hinges' edges."""
    bends, is_spread, yields = ~strength.bars, hinges.is_spread, hinges.sign[2:] != 0
    flow, has_trail = (variables.angles[2:] - hinges.angle[2:]) * yields, (hinges.extent[1] > hinges.extent[0]) & bends
    turn, edges = flow * bends, jnp.where(yields, variables.positions, hinges.edges) + _APART * outwards(hinges.edges)
    half = jnp.maximum(jnp.minimum(*(outwards(edges) * (hinges.extent - hinges.centroid))), _NARROWEST)
    trail = jnp.clip(hinges.centroid + outwards(edges) * half, INSET / 2, 1 - INSET / 2)
    # Every break costs a segment. So a hinge that cannot move has one, or shares those of its point loads.
    is_exact = abs(beam.breaks[:, None] - hinges.position) < _APART
    stands = ~hinges.is_free.any(axis=0) & ~is_spread
    is_loaded = stands & is_exact.any(axis=0) & (hinges.position < 1)
    marks = [
        jnp.where(yields & ~stands | is_spread, edges, NOWHERE),
        jnp.where(((hinges.core != 0) | yields & stands) & ~is_loaded, hinges.position, NOWHERE)[None],
        jnp.where(has_trail, trail, NOWHERE),
    ]
    marked, numbers = beam.with_breaks(_merged(jnp.concatenate(marks)))
    numbers, there = numbers.reshape(5, *turn.shape), marked.breaks[:, None] - hinges.position
    first, last = jnp.sum(there <= -_APART, axis=0), jnp.sum(there < _APART, axis=0) - 1
    numbers = numbers.at[:3].set(jnp.where(stands & (first <= last), jnp.stack([first, last, first]), numbers[:3]))

    def curvature(angle: Inner, bounds: Edges, exists: Mask) -> Inner:
        return divide(angle * exists, (bounds[1] - bounds[0]) * exists * beam.length)

    # A series is good for only so much of a turn, so a narrow trail has the rest in two kinks.
    trails, most = hinges.trail * has_trail, _TRAIL_TURN[0] + _TRAIL_TURN[1] * (trail[1] - trail[0])
    curved = jnp.clip(trails, -most, most)
    value = jnp.concatenate([curvature(hinges.zone + turn, edges, is_spread), curvature(curved, trail, has_trail)])
    patches = LineLoads(value, 0 * value, 0 * value, _merged(numbers[::3]) + 1, _merged(numbers[1::3]) + 1, 0 * value)
    kinks = [*(hinges.shares(variables) * turn * ~is_spread), hinges.core * bends, *[(trails - curved) / 2] * 2]
    strain = None if strength.is_bar is None else (hinges.angle[2] + flow[0]) * strength.is_bar
    plastic = PlasticDeformation(jnp.concatenate(kinks), _merged(numbers), patches, strain)
    return dataclasses.replace(marked, plastic=plastic), numbers[:2]


def _merged(rows: Array) -> Array:
    return rows.reshape(-1, *rows.shape[2:])


def stepped(beam: Beam, hinges: Hinges, variables: InternalVariables) -> Hinges:
    """The hinges once the step to these variables is accepted."""
    turn, edges, travel = variables.angles[2:] - hinges.angle[2:], variables.positions, hinges.travel(variables)
    clearance, is_spread = hinges.clearance(beam), hinges.is_spread
    arrives = (clearance > 0) & (travel > clearance - _APART)
    moves = (travel > _MOVED) | arrives
    stays = hinges._replace(angle=variables.angles, core=hinges.core + turn * ~is_spread)
    stays = stays._replace(zone=hinges.zone + turn * is_spread)
    spreads = stays._replace(core=hinges.core, zone=hinges.zone + turn, edges=edges, is_free=hinges.is_free & ~arrives)

    centroid = jnp.where(is_spread, edges.mean(axis=0), (hinges.shares(variables) * edges).sum(axis=0))
    ahead = jnp.clip(edges + INSET * outwards(edges) * arrives, INSET, 1 - INSET)
    position = jnp.where(moves[1], ahead[1], jnp.where(moves[0], ahead[0], centroid))
    way = jnp.where(moves[1], 1.0, -1.0)
    heading = jnp.where((hinges.heading == _DAMPED) | (hinges.heading == -way), _DAMPED, way)
    travels = _moved(spreads._replace(heading=heading), centroid, position, ~arrives.any(axis=0))

    leaves = moves.any(axis=0) | is_spread & (abs(turn) > _MOVED * abs(hinges.zone))
    return _chosen(moves.all(axis=0), spreads, _chosen(leaves, travels, stays))


def _chosen(inner: Mask, these: Hinges, those: Hinges) -> Hinges:
    """A choice for each inner slot. The two agree in what all slots have."""
    return Hinges(*those[:4], *tree_where(inner, these[4:], those[4:]))


def _moved(hinges: Hinges, zone_centroid: Inner, position: Inner, is_free: Mask) -> Hinges:
    """The hinges at a new position, with their cores and zones in their trails."""
    lever = hinges.trail * hinges.centroid + hinges.core * hinges.position + hinges.zone * zone_centroid
    low, high = jnp.minimum(hinges.extent[0], hinges.edges[0]), jnp.maximum(hinges.extent[1], hinges.edges[1])
    centroid = divide(lever, hinges.angle[2:])
    centroid = jnp.where(centroid < low, low, jnp.where(centroid > high, high, centroid))
    return hinges._replace(
        position=position,
        edges=jnp.stack([position, position]),
        is_free=jnp.broadcast_to(is_free, hinges.is_free.shape),
        core=0 * position,
        zone=0 * position,
        centroid=centroid,
        extent=jnp.stack([low, jnp.maximum(high, low + _APART)]),
    )


def placed(hinges: Hinges, strength: Strength, sign: ByMember, xi: ByMember, is_free: Mask) -> tuple[Hinges, Mask]:
    """With a new inner hinge in each member that has a `sign`. Also the slots taken: none if all are in use."""
    distance, number = abs(hinges.position - xi), leading(np.arange(len(hinges.position)), hinges.position)
    is_unused, is_there = hinges.position == NOWHERE, (distance < _MOVED) & ~hinges.is_spread
    is_near = (distance < _NEAR + hinges.edges[1] - hinges.edges[0]) | (hinges.extent[0] < xi) & (xi < hinges.extent[1])
    is_near &= hinges.angle[2:] * sign >= 0
    cost = jnp.where((is_there | is_near) & (hinges.sign[2:] == 0), distance, jnp.where(is_unused, NOWHERE, jnp.inf))
    cost = jnp.where(strength.bars, number, cost)
    taken = (number == cost.argmin(axis=0)) & (cost < jnp.inf) & (sign != 0)

    position = jnp.where(is_there & (hinges.core != 0), hinges.position, xi)
    there = hinges._replace(position=position, edges=jnp.stack([position, position]))
    moved = _moved(hinges, hinges.edges.mean(axis=0), position, is_free)
    new = _chosen(is_unused | is_there | strength.bars, there, moved)
    new = new._replace(is_free=jnp.broadcast_to(is_free, new.is_free.shape), heading=0 * new.heading)
    new = _chosen(taken, new, hinges)
    return new._replace(sign=hinges.sign.at[2:].set(jnp.where(taken, sign, hinges.sign[2:]))), taken


@functools.lru_cache(maxsize=64)
def _twins(layout: Layout) -> tuple[Int[np.ndarray, " end"], Int[np.ndarray, " end"]]:
    nodes, sense = (a.ravel() for a in simple_joints(layout))
    ends, twin = np.flatnonzero(sense), np.arange(len(sense))
    first, second = ends[np.argsort(nodes[ends], kind="stable")].reshape(-1, 2).T
    twin[first], twin[second] = second, first
    return twin, sense * sense[twin]


def from_twin(layout: Layout, values: Ends) -> Ends:
    """Moments or rotations at the other end at each simple joint, with this end's convention. Zero at other joints."""
    twin, sense = _twins(layout)
    rows = _merged(values)
    return (rows[twin] * leading(sense, rows)).reshape(values.shape)


def rotation_near(layout: Layout, strength: Strength, hinges: Hinges, angles: BySlot, xi: Lanes) -> Lanes:
    """That of the hinge at these positions, which have one axis in front. Equal members share one at a simple joint."""
    ends = end_positions(angles[0])

    def near(xi: Lanes, angles: BySlot) -> Lanes:
        return jnp.sum(angles * ((abs(hinges.positions - xi[:, None]) < _NEAR) | strength.bars), axis=1)

    Mp = lax.stop_gradient(strength.plastic_moment(ends))
    is_equal = abs(abs(from_twin(layout, Mp)) - Mp) < SAME * Mp
    return near(xi, angles.at[:2].add(from_twin(layout, near(ends, angles)) * is_equal))


def with_inheritance(layout: Layout, strength: Strength, hinges: Hinges, formed: Mask) -> Hinges:
    inherited = rotation_near(layout, strength, hinges, hinges.angle, hinges.positions) - hinges.angle
    return hinges._replace(inherited=jnp.where(formed, inherited, hinges.inherited))
