"""The equations of a frame while its set of hinges stays the same, and their tangent.

Beside those of multiple shooting, each hinge has its yield condition, and each of its edges a complementarity
condition: it stands while the margin rises outwards from it, and else moves to where that is level. The tangent
eliminates these unknowns member by member, so the joints' stiffness keeps its band, and its pivots with the hinges'
count the unstable modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.assembly.dofs import AtEnds
from jaxbeam.assembly.shooting.jacobian import Cases, ShootingJacobian
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Station, Unknowns, gap, joint_residual
from jaxbeam.assembly.shooting.tangent_transfer import joint_cases, trivial_columns
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.propagation import Segment, propagate
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.condensation import Affine
from jaxbeam.numerics.dense import contract, matmul
from jaxbeam.numerics.loops import Index, bounded_scan, row_of
from jaxbeam.solvers.arc_length.events import StructureAt
from jaxbeam.solvers.arc_length.metric import InternalVariables, PathPoint
from jaxbeam.solvers.plasticity.pushover.hinges import INSET, BySlot, Hinges, hinged, outwards
from jaxbeam.solvers.plasticity.pushover.sections import EdgeStates, Probes, observe_edges
from jaxbeam.solvers.plasticity.pushover.strength import Strength

# A hinge resists its rotation within a step by this fraction of its member's stiffness. That shares the rotations out
# where they are not unique, and gives a mechanism a tangent.
_VISCOSITY = 1e-10
_ROUNDING = 1e-15  # of the member's greatest stiffness, which the tangent adds to that
_LEVEL = 1e-8  # a slope of the margin at which an edge still stands
_CURVATURE = 10.0  # a usual one of the margin
_FLATTEST = 1e-7  # the least pivot of an edge
_DIRECTIONS = 4  # that one pass of forward autodiff takes


class HingedFrame(NamedTuple):
    """A frame within one step."""

    structure_at: StructureAt
    strength: Strength
    hinges: Hinges
    mesh: Mesh

    def beam(self, factor: Lanes, variables: InternalVariables) -> tuple[Beam, Counts]:
        return hinged(self.structure_at(factor).beam, self.strength, self.hinges, variables)

    def shoot(
        self,
        marked: tuple[Beam, Counts],
        index: Index,
        start: Station,
        observe: Callable[[Any, Beam, Segment], Any],
        observed: Any,
        *,
        reverse_mode: bool,
    ) -> tuple[Station, EdgeStates, Any]:
        """Over one interval: the state reached, those at the edges that lie in it, and what else is observed."""
        beam, numbers = marked
        interval = beam.interval(index, *self.mesh)
        numbers = jnp.where((interval.first_piece <= numbers) & (numbers < interval.last_piece), numbers, -1)

        def both(seen: tuple[EdgeStates, Any], segment: Segment) -> tuple[EdgeStates, Any]:
            return observe_edges(numbers, seen[0], segment), observe(seen[1], beam, segment)

        seen = jnp.zeros((len(start), *numbers.shape)), observed
        end, (edges, observed) = propagate(beam, StateVector(*start), interval, both, seen, reverse_mode=reverse_mode)
        return jnp.stack(end), edges, observed

    def conditions(
        self, edges: EdgeStates, start: Station, end: Station, variables: InternalVariables, factor: Lanes
    ) -> InternalVariables:
        """The residual of the hinges. That of a rotation is a moment, which rises with it in a stable frame."""
        (beam, numbers), hinges, strength = self.beam(factor, variables), self.hinges, self.strength
        sign, travel = hinges.sign, hinges.travel(variables)
        at_ends = Probes.inside_ends(beam, start, end).demand(beam, strength).margin(sign[:2])
        outside = Probes.outside_edges(beam, numbers, edges, variables.positions).demand_and_slope(beam, strength)
        margins, slopes = (a.margin(jnp.concatenate([sign[2:]] * 2)).reshape(travel.shape) for a in outside)
        # A hinge that stands under a point load yields on its weaker side.
        lead = jnp.where(travel.sum(axis=0) > INSET, hinges.lead(variables), margins[1] < margins[0])
        margins = jnp.concatenate([at_ends, (1 - lead) * margins[0] + lead * margins[1]])
        margins = strength.hardened(margins, sign, variables.angles + hinges.inherited)
        capacity, turn = self.capacity(beam), variables.angles - hinges.angle
        rotations = jnp.where(sign == 0, turn, sign * capacity * margins + _viscosity(beam, strength, capacity) * turn)

        room = hinges.room(self.structure_at(factor).beam)
        level = (outwards(travel) * slopes + _LEVEL) / _CURVATURE
        moving = jnp.where(level > travel - room, level, travel - room)
        return InternalVariables(
            rotations, outwards(travel) * jnp.where((moving < travel) & (room > 0), moving, travel)
        )

    def capacity(self, beam: Beam) -> BySlot:
        return lax.stop_gradient(self.strength.capacity(jnp.minimum(self.hinges.positions, 1.0), beam.length))

    def residual(self, point: PathPoint) -> PathPoint:
        unknowns, factor, variables = point
        assert variables is not None
        marked = self.beam(factor, variables)

        def shoot(carry: tuple[Station, EdgeStates], index: Index, start: Station) -> tuple[tuple, Station]:
            reached, edges, _ = self.shoot(marked, index, start, lambda *_: None, None, reverse_mode=True)
            following, missed = gap(start, reached - carry[0], carry[0], index < self.mesh.intervals)
            return (following, carry[1] + edges), missed

        rows, carry = unknowns.starts, (unknowns.end, jnp.zeros((len(unknowns.end), *variables.positions.shape)))
        (_, edges), gaps = bounded_scan(
            self.mesh.intervals, shoot, carry, rows, length=len(rows), reverse=True, reverse_mode=True
        )
        misfit, imbalance = joint_residual(self.structure_at(factor), unknowns)
        conditions = self.conditions(edges, rows[0], unknowns.end, variables, factor)
        return PathPoint(Unknowns(gaps, misfit + _end_kinks(variables.angles), imbalance), 0 * factor, conditions)


def _end_kinks(angles: BySlot) -> AtEnds:
    """By how much the members' ends have turned on their joints."""
    zero = jnp.zeros_like(angles[0])
    return jnp.stack([zero, zero, angles[0], zero, zero, -angles[1]])


def _viscosity(beam: Beam, strength: Strength, capacity: BySlot) -> BySlot:
    section, length = lax.stop_gradient((beam.section, beam.length))
    return _VISCOSITY * jnp.minimum(jnp.where(strength.bars, section.EA * length, section.EI / length), 100 * capacity)


def as_rows(variables: InternalVariables) -> Array:
    """The edges, then the rotations."""
    return jnp.concatenate([*variables.positions, variables.angles])


def from_rows(rows: Array) -> InternalVariables:
    inner = (len(rows) - 2) // 3
    return InternalVariables(rows[2 * inner :], rows[: 2 * inner].reshape(2, inner, *rows.shape[1:]))


class HingedTangent(NamedTuple):
    shooting: ShootingJacobian
    at_edges: Float[Array, "interval edge_row row member *lanes"]  # from the interval's start
    by_variable: Float[Array, "interval all_rows variable member *lanes"]  # of the gaps, then of the edges' states
    edge_rates: Float[Array, "edge_row member *lanes"]  # with the load factor
    conditions: Callable[..., InternalVariables]  # `HingedFrame.conditions`, linearised
    yields: Mask  # by slot

    def corrections(self, residuals: Unknowns, conditions: Cases, rises: np.ndarray) -> tuple[Unknowns, Cases, Counts]:
        """As for the shooting alone. A case in which the load factor `rises` gets the conditions' own rate added."""
        count, cases, structure = len(conditions), len(rises), self.shooting.structure
        unit = jnp.broadcast_to(
            leading(np.eye(6 + count + cases), conditions), (*[6 + count + cases] * 2, *conditions.shape[2:])
        )
        variables, lanes = from_rows(unit[6 : 6 + count]), conditions.shape[2:]
        # The columns are for a unit move of each end, a unit of each variable, and the cases.
        direct = jnp.pad(self.by_variable, [(0, 0), (0, 0), (6, cases), *[(0, 0)] * len(lanes)])
        moves = unit[:6] + _end_kinks(variables.angles)
        forces, starts, inside = self.shooting.clamped(direct[:, :6].at[:, :, -cases:].set(residuals.starts), moves)
        ends, rise = jnp.concatenate([moves[3:], forces[3:]]), jnp.asarray(np.append(np.zeros(6 + count), rises))

        def add(edges: Array, _: Index, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return edges + matmul(row[0], row[1]) + row[2], None

        edges = self.edge_rates[:, None] * leading(rise, conditions[0])
        edges = self._scan(add, edges, (self.at_edges, starts, direct[:, 6:]))[0]

        def column(edges: Array, start: Station, end: Station, variables: Array, rise: Array) -> Array:
            edges = edges.reshape(6, 2, -1, *lanes)
            return as_rows(self.conditions(edges, start, end, from_rows(variables), jnp.full(lanes[1:], rise)))

        rows = jax.vmap(column, (1, 1, 1, 1, 0), 1)(edges, starts[0], ends, unit[6 : 6 + count], rise)
        section, length = structure.beam.section, structure.beam.length
        rounding = _ROUNDING * (section.EA * length + 1e3 * section.EI / length)
        solved, negative = _eliminated(rows.at[:, -cases:].add(conditions), rounding * self.yields)
        members = forces + matmul(forces[:, 6 : 6 + count], solved)
        condensed = Affine(members[:, :6], members[:, -cases:])
        free, at_joints, sign_count = self.shooting.joints.solve(structure.layout, condensed, *residuals[1:])

        changes = Affine(solved[:, :6], solved[:, -cases:])(at_joints)
        weights = jnp.concatenate([at_joints, changes, unit[-cases:, -cases:]])
        starts = self._scan(lambda _, __, row: (None, matmul(row, weights)), None, starts)[1]
        return Unknowns(starts, matmul(ends, weights), free), changes, sign_count + (inside + negative).sum(axis=0)

    def _scan(self, body: Callable, carry: Any, rows: Any) -> tuple:
        intervals, reverse_mode = self.shooting.intervals, self.shooting.reverse_mode
        return bounded_scan(intervals, body, carry, rows, length=len(self.at_edges), reverse_mode=reverse_mode)

    def matvec(self, vector: PathPoint, /) -> PathPoint:
        """At a fixed load factor."""
        (unknowns, _, variables), zero = vector, jnp.zeros_like(vector.factor)
        assert variables is not None
        gaps, misfit, imbalance = self.shooting.matvec(unknowns)
        direct = contract(jnp.moveaxis(self.by_variable, 2, 0), as_rows(variables)[:, None, None])
        edges = direct[:, 6:] + contract(jnp.moveaxis(self.at_edges, 2, 0), unknowns.starts.swapaxes(0, 1)[:, :, None])
        edges = edges.sum(axis=0).reshape(6, *variables.positions.shape)
        conditions = self.conditions(edges, unknowns.starts[0], unknowns.end, variables, zero)
        return PathPoint(
            Unknowns(gaps + direct[:, :6], misfit + _end_kinks(variables.angles), imbalance), zero, conditions
        )

    def solve(self, vector: PathPoint, /) -> PathPoint:
        assert vector.internal is not None
        residuals, conditions = jax.tree.map(jnp.negative, (vector.unknowns.as_case(), as_rows(vector.internal)))
        changes, variables, _ = self.corrections(residuals, conditions[:, None], np.zeros(1))
        return PathPoint(changes.case(0), jnp.zeros_like(vector.factor), from_rows(variables[:, 0]))


def _eliminated(rows: Float[Array, "variable column member *lanes"], rounding: BySlot) -> tuple[Array, Counts]:
    """The variables from the other columns, by Gauss and Jordan; and the rotations' negative pivots.

    An edge has no stability of its own. Where the moment is flat its pivot is lost, and any small one does.
    """
    count, edges = len(rows), len(rows) - len(rounding)
    added = jnp.concatenate([jnp.zeros((edges, *rounding.shape[1:])), rounding])

    def eliminate(state: tuple[Array, Counts], index: Index) -> tuple[tuple[Array, Counts], None]:
        rows, negative = state
        row, column = row_of(rows, index), lax.dynamic_index_in_dim(rows, 6 + index, 1)
        pivot = row_of(row, 6 + index) + row_of(added, index)
        pivot = jnp.where(index < edges, jnp.maximum(abs(pivot), _FLATTEST), pivot)
        is_pivot = leading(jnp.arange(count) == index, rows)
        return (jnp.where(is_pivot, row / pivot, rows - column * (row / pivot)), negative + (pivot < 0)), None

    (rows, negative), _ = lax.scan(eliminate, (rows, jnp.zeros(rows.shape[2:], int)), jnp.arange(count))
    return -rows, negative


class HingedLinearisation(NamedTuple):
    tangent: HingedTangent
    residuals: Unknowns  # two cases: the residual, and its rate with the load factor
    conditions: Array  # the residual of the hinges, as rows
    estimate: Any


def linearise_hinged(frame: HingedFrame, point: PathPoint, *, reverse_mode: bool) -> HingedLinearisation:
    """The tangent transfer matrices take as many passes of autodiff as the inner hinges that yield call for."""
    (unknowns, factor, variables), hinges = point, frame.hinges
    assert variables is not None
    structure, rows = frame.structure_at(factor), as_rows(variables)
    inner, trivial = len(hinges.position), trivial_columns(structure.rod)
    # The inputs are a start, the load factor and the variables. Each inner slot's three come together.
    of_slots = 7 + np.stack([np.arange(inner), inner + np.arange(inner), 2 * inner + 2 + np.arange(inner)], axis=1)
    order = np.concatenate([np.arange(trivial, 6), [6] * structure.rod.is_loaded, of_slots.ravel()]).astype(int)
    passes = -(-len(order) // _DIRECTIONS)
    seeds = np.zeros((passes * _DIRECTIONS, 7 + len(rows)))
    seeds[np.arange(len(order)), order] = 1
    slots = jnp.max(leading(np.arange(inner) + 1, hinges.position) * (hinges.sign[2:] != 0) * (frame.mesh.segments > 0))
    needed = (len(order) - 3 * (inner - slots) + _DIRECTIONS - 1) // _DIRECTIONS

    def observe(estimate: Any, beam: Beam, segment: Segment) -> Any:
        return estimate and estimate.update(beam, segment)

    def shoot(carry: tuple[Station, EdgeStates, Any], index: Index, start: Station) -> tuple[tuple, tuple]:
        following, edges, estimate = carry

        def reach(start: Station, factor: Lanes, rows: Array) -> tuple[Array, Any]:
            marked = frame.beam(factor, from_rows(rows))
            end, edges, updated = frame.shoot(marked, index, start, observe, estimate, reverse_mode=reverse_mode)
            return jnp.concatenate([end, edges.reshape(-1, *end.shape[1:])]), updated

        def along(seed: Array) -> tuple[Array, tuple[Array, Any]]:
            pushes = leading(seed[:6], start) + 0 * start, seed[6] + 0 * factor, leading(seed[7:], rows) + 0 * rows
            reached, change, updated = jax.jvp(reach, (start, factor, rows), pushes, has_aux=True)
            return change, (reached, updated)

        def one_pass(_: tuple[Array, Any], __: Index, seeds: Array) -> tuple[tuple[Array, Any], Array]:
            columns, values = jax.vmap(along, out_axes=(0, None))(seeds)
            return values, columns

        blank = jnp.zeros((6 + 12 * inner, *start.shape[1:])), estimate
        by_pass = jnp.asarray(seeds.reshape(passes, _DIRECTIONS, -1))
        (reached, estimate), columns = bounded_scan(
            needed, one_pass, blank, by_pass, length=passes, reverse_mode=reverse_mode
        )
        columns = dict(zip(order.tolist(), columns.reshape(-1, *reached.shape), strict=False))
        identity = [jnp.zeros_like(reached).at[i].set(1.0 * (i < trivial)) for i in range(7)]
        matrix = jnp.stack([columns.get(i, identity[min(i, 6)]) for i in range(7 + len(rows))], axis=1)
        following, missed = gap(start, reached[:6] - following, following, index < frame.mesh.intervals)
        return (following, edges + reached[6:].reshape(edges.shape), estimate), (matrix, missed)

    estimate = None if reverse_mode else structure.rod.initial_estimate()
    carry, starts = (unknowns.end, jnp.zeros((6, *variables.positions.shape)), estimate), unknowns.starts
    (_, edges, estimate), (matrices, gaps) = bounded_scan(
        frame.mesh.intervals, shoot, carry, starts, length=len(starts), reverse=True, reverse_mode=reverse_mode
    )
    conditions, linearised = jax.linearize(frame.conditions, edges, starts[0], unknowns.end, variables, factor)
    joints = structure.connections.linearised(structure.layout, unknowns.free, unknowns.end_forces)
    shooting = ShootingJacobian(structure, frame.mesh.intervals, matrices[:, :6, :6], joints, reverse_mode)
    edge_rates, yields = matrices[:, 6:, 6].sum(axis=0), hinges.sign != 0
    tangent = HingedTangent(shooting, matrices[:, 6:, :6], matrices[:, :, 7:], edge_rates, linearised, yields)
    misfit, imbalance = joint_cases(frame.structure_at, factor, unknowns)
    misfit = misfit.at[:, 0].add(_end_kinks(variables.angles))
    residuals = Unknowns(jnp.stack([gaps, matrices[:, :6, 6]], axis=2), misfit, imbalance)
    return HingedLinearisation(tangent, residuals, as_rows(conditions), estimate)
