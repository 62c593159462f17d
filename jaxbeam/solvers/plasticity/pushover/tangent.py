"""The tangent of a frame with hinges.

It eliminates the hinges' unknowns member by member. So the joints' stiffness keeps its band, and its pivots with the
hinges' count the unstable modes.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.shooting.jacobian import Cases, ShootingJacobian
from jaxbeam.assembly.shooting.residual import Station, Unknowns, gap
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.assembly.shooting.tangent_transfer import joint_cases, trivial_columns
from jaxbeam.elements.propagation import Segment
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading, tree_where
from jaxbeam.numerics.condensation import Affine
from jaxbeam.numerics.dense import contract, matmul, total
from jaxbeam.numerics.forward_mode import by_dense_blocks
from jaxbeam.numerics.loops import Index, bounded_scan, row_of
from jaxbeam.solvers.arc_length.metric import InternalVariables, PathPoint
from jaxbeam.solvers.plasticity.pushover.equations import Conditions, Crossing, HingedFrame, Sections, end_kinks
from jaxbeam.solvers.plasticity.pushover.hinges import BySlot
from jaxbeam.solvers.plasticity.pushover.sections import WeakestSection
from jaxbeam.solvers.plasticity.pushover.sites import ElasticSections, Survey, survey

_ROUNDING = 1e-15  # of a member's greatest stiffness, which the tangent adds to that of its hinges
_FLATTEST = 1e-7  # the least pivot of an edge


def as_rows(variables: InternalVariables) -> Array:
    """The edges, then the rotations."""
    return jnp.concatenate([*variables.positions, variables.angles])


def from_rows(rows: Array) -> InternalVariables:
    inner = (len(rows) - 2) // 3
    return InternalVariables(rows[2 * inner :], rows[: 2 * inner].reshape(2, inner, *rows.shape[1:]))


class Observed(NamedTuple):
    """Numbers that each depend on the start of one interval. They lie in rows of groups, which share that interval."""

    value: Float[Array, "row group member *lanes"]
    derivatives: Float[Array, "input row group member *lanes"]  # by the start, the load factor and the variables
    interval: Int[Array, "group member *lanes"]

    def change(self, vector: PathPoint) -> Float[Array, "row group member *lanes"]:
        starts = vector.unknowns.starts[:, :, None]
        starts = contract(starts, leading(np.arange(len(starts)), starts) == self.interval)
        return total(map(operator.mul, self.derivatives, [*starts, vector.factor, *as_rows(vector.variables)]))


class HingedTangent(NamedTuple):
    shooting: ShootingJacobian
    by_variable: Float[Array, "interval row variable member *lanes"]  # of the gaps
    edges: Observed  # their states
    conditions: Callable[[Sections], Conditions]  # `HingedFrame.conditions`, linearised
    yields: Mask  # by slot

    def corrections(self, residuals: Unknowns, conditions: Cases, rises: np.ndarray) -> tuple[Unknowns, Cases, Counts]:
        """As for the shooting alone. A case in which the load factor `rises` gets the conditions' own rate added."""
        count, cases, structure = len(conditions), len(rises), self.shooting.structure
        unit = jnp.broadcast_to(
            leading(np.eye(6 + count + cases), conditions), (*[6 + count + cases] * 2, *conditions.shape[2:])
        )
        variables, lanes = from_rows(unit[6 : 6 + count]), conditions.shape[2:]
        # The columns are for a unit move of each end, a unit of each variable, and the cases.
        direct = jnp.concatenate([jnp.zeros_like(self.shooting.transfers), self.by_variable, residuals.starts], axis=2)
        moves = unit[:6] + end_kinks(variables.angles)
        forces, starts, inside = self.shooting.clamped(direct, moves)
        ends, rise = jnp.concatenate([moves[3:], forces[3:]]), np.append(np.zeros(6 + count), rises)

        def add(edges: Array, index: Index, start: Array) -> tuple[Array, None]:
            change = total(map(operator.mul, self.edges.derivatives[:6], start[:, :, None, None]))
            return edges + change * (1.0 * (self.edges.interval == index)), None

        by_factor, by_variable = self.edges.derivatives[6], self.edges.derivatives[7:]
        edges = jnp.concatenate(
            [jnp.zeros_like(self.edges.derivatives[:6]), by_variable, *(by_factor[None] * r for r in rises)]
        )
        edges = self._scan(add, edges, starts)[0]

        def column(edges: Array, start: Station, end: Station, variables: Array, rise: Array) -> Array:
            edges = edges.reshape(6, 2, -1, *lanes)
            sections = Sections(edges, start, end, from_rows(variables), jnp.full(lanes[1:], rise))
            return as_rows(self.conditions(sections).residual)

        rows = jax.vmap(column, (0, 1, 1, 1, 0), 1)(edges, starts[0], ends, unit[6 : 6 + count], jnp.asarray(rise))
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
        return bounded_scan(intervals, body, carry, rows, length=len(self.by_variable), reverse_mode=reverse_mode)

    def sections(self, vector: PathPoint) -> Sections:
        """Their changes."""
        (unknowns, factor, _), variables, edges = vector, vector.variables, self.edges.change(vector)
        return Sections(
            edges.reshape(6, *variables.positions.shape), unknowns.starts[0], unknowns.end, variables, factor
        )

    def matvec(self, vector: PathPoint, /) -> PathPoint:
        """At a fixed load factor."""
        unknowns, variables, zero = vector.unknowns, vector.variables, jnp.zeros_like(vector.factor)
        gaps, misfit, imbalance = self.shooting.matvec(unknowns)
        gaps += contract(jnp.moveaxis(self.by_variable, 2, 0), as_rows(variables)[:, None, None])
        conditions = self.conditions(self.sections(vector._replace(factor=zero)))
        return PathPoint(Unknowns(gaps, misfit + end_kinks(variables.angles), imbalance), zero, conditions.residual)

    def solve(self, vector: PathPoint, /) -> PathPoint:
        residuals, conditions = jax.tree.map(jnp.negative, (vector.unknowns.as_case(), as_rows(vector.variables)))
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
    survey: Callable[[PathPoint], tuple[Survey, Survey]]  # at the point, and its change along a vector


class _Passes(NamedTuple):
    """Those of autodiff over an interval. Its inputs are its start, the load factor and the variables."""

    order: Int[np.ndarray, " direction"]  # the input of each. The others leave the state as it is.
    seeds: Float[np.ndarray, "pass direction input"]
    needed: Counts

    @staticmethod
    def of(frame: HingedFrame, structure: Structure, *, at_once: bool) -> "_Passes":
        """A slot's rotation comes before its edges, so that only those which can change cost a pass."""
        hinges, inner = frame.hinges, len(frame.hinges.position)
        of_slots = 7 + np.arange(inner)[:, None] + [2 * inner + 2, 0, inner]
        elastic = [*range(trivial_columns(structure.rod), 6), *[6] * structure.rod.is_loaded]
        order = np.array([*elastic, *of_slots.ravel()])
        width = len(order) if at_once else len(elastic) + (structure.beam.points is not None)
        seeds = np.zeros((-(-len(order) // width) * width, 9 + 3 * inner))
        seeds[np.arange(len(order)), order] = 1
        used = leading(3 * np.arange(inner) + 1, hinges.position) + 2 * hinges.is_free.any(axis=0)
        directions = len(elastic) + jnp.max(used * (hinges.sign[2:] != 0) * (frame.mesh.segments > 0))
        return _Passes(order, seeds.reshape(-1, width, seeds.shape[1]), (directions + width - 1) // width)

    def by_input(self, columns: Float[Array, "pass direction row ..."]) -> Float[Array, "input row ..."]:
        """A translation of the start that has no direction moves the end alike, and has no bearing on yielding."""
        found = dict(zip(self.order.tolist(), columns.reshape(-1, *columns.shape[2:]), strict=False))
        unit = np.eye(self.seeds.shape[2], columns.shape[2]) * (np.arange(columns.shape[2]) < 2)
        return jnp.stack(
            [found.get(i, leading(row, columns[0, 0]) + jnp.zeros_like(columns[0, 0])) for i, row in enumerate(unit)]
        )


class _Shot(NamedTuple):
    """What the intervals hand on, from the last to the first."""

    following: Station
    estimate: Any
    edges: Observed
    weakest: Observed
    is_peak: Mask  # the weakest


def linearise_hinged(frame: HingedFrame, point: PathPoint, *, reverse_mode: bool) -> HingedLinearisation:
    """With `reverse_mode` it has derivatives of its own, and no estimate or survey."""
    (unknowns, factor, _), variables, hinges = point, point.variables, frame.hinges
    structure, rows = frame.structure_at(factor), as_rows(variables)
    passes, none = _Passes.of(frame, structure, at_once=reverse_mode), WeakestSection.none(structure.beam.length)
    lanes, groups = structure.beam.length.shape, 2 * len(hinges.position)

    def shoot(shot: _Shot, index: Index, start: Station) -> tuple[_Shot, tuple[Array, Array, Array]]:
        def reach(start: Station, factor: Lanes, rows: Array) -> tuple[Array, Any]:
            """The rows of the end, of the edges, and of the weakest sections."""
            crossing = frame.crossing(frame.beam(factor, from_rows(rows)), index, start)

            def observe(seen: tuple[Any, WeakestSection], segment: Segment) -> tuple[Any, WeakestSection]:
                elastic = ElasticSections(frame, from_rows(rows))
                return crossing.beam.updated_estimate(seen[0], segment), elastic.observe(
                    crossing.beam, seen[1], segment
                )

            if reverse_mode:
                end, edges, (estimate, weakest) = *by_dense_blocks(Crossing.reached, crossing), (None, none)
            else:
                end, edges, (estimate, weakest) = crossing.observed(observe, (shot.estimate, none))
            found = estimate, weakest.is_peak, crossing.has_edges.reshape(groups, *lanes)
            return jnp.concatenate([end, edges.reshape(-1, *lanes), *weakest[:3]]), found

        def along(seed: Array) -> tuple[Array, tuple[Array, Any]]:
            pushes = leading(seed[:6], start) + 0 * start, seed[6] + 0 * factor, leading(seed[7:], rows) + 0 * rows
            reached, change, found = jax.jvp(reach, (start, factor, rows), pushes, has_aux=True)
            return change, (reached, found)

        def one_pass(_: tuple[Array, Any], __: Index, seeds: Array) -> tuple[tuple[Array, Any], Array]:
            columns, values = jax.vmap(along, out_axes=(0, None))(seeds)
            return values, columns

        blank = jnp.zeros((12 + 6 * groups, *lanes)), (shot.estimate, none.is_peak, shot.edges.interval < 0)
        (reached, (estimate, is_peak, has_edges)), columns = bounded_scan(
            passes.needed,
            one_pass,
            blank,
            jnp.asarray(passes.seeds),
            length=len(passes.seeds),
            reverse_mode=reverse_mode,
        )
        matrix = passes.by_input(columns)

        def observed(rows: slice, last: Observed, is_here: Mask) -> Observed:
            here = reached[rows].reshape(last.value.shape), matrix[:, rows].reshape(last.derivatives.shape), index
            return tree_where(is_here, Observed(*here), last)

        following, missed = gap(start, reached[:6] - shot.following, shot.following, index < frame.mesh.intervals)
        is_weaker = reached[-6:-4] <= shot.weakest.value[0]
        seen = observed(np.s_[6:-6], shot.edges, has_edges), observed(np.s_[-6:], shot.weakest, is_weaker)
        of_end = matrix[:, :6].swapaxes(0, 1)
        following = _Shot(following, estimate, *seen, jnp.where(is_weaker, is_peak, shot.is_peak))
        return following, (of_end[:, :6], jnp.stack([missed, of_end[:, 6]], axis=1), of_end[:, 7:])

    def unseen(value: Array) -> Observed:
        return Observed(value, jnp.zeros((7 + len(rows), *value.shape)), jnp.zeros(value.shape[1:], int))

    estimate, starts = None if reverse_mode else structure.rod.initial_estimate(), unknowns.starts
    shot = _Shot(
        unknowns.end, estimate, unseen(jnp.zeros((6, groups, *lanes))), unseen(jnp.stack(none[:3])), none.is_peak
    )
    shot, (transfers, gaps, by_variable) = bounded_scan(
        frame.mesh.intervals, shoot, shot, starts, length=len(starts), reverse=True, reverse_mode=reverse_mode
    )
    sections = Sections(
        shot.edges.value.reshape(6, *variables.positions.shape), starts[0], unknowns.end, variables, factor
    )
    conditions, linearised = jax.linearize(frame.conditions, sections)

    def surveyed(vector: PathPoint) -> tuple[Survey, Survey]:
        return jax.jvp(
            lambda sections, rows: survey(frame, sections, WeakestSection(rows[0], rows[1], rows[2], shot.is_peak)),
            (sections, shot.weakest.value),
            (tangent.sections(vector), shot.weakest.change(vector)),
        )

    joints = structure.connections.linearised(structure.layout, unknowns.free, unknowns.end_forces)
    shooting = ShootingJacobian(structure, frame.mesh.intervals, transfers, joints, reverse_mode)
    yields = (hinges.sign != 0) & (frame.forming is None or ~frame.forming)
    tangent = HingedTangent(shooting, by_variable, shot.edges, linearised, yields)
    misfit, imbalance = joint_cases(frame.structure_at, factor, unknowns)
    residuals = Unknowns(gaps, misfit.at[:, 0].add(end_kinks(variables.angles)), imbalance)
    return HingedLinearisation(tangent, residuals, as_rows(conditions.residual), shot.estimate, surveyed)
