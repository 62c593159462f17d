"""The tangent of a frame with hinges.

It eliminates the hinges' unknowns member by member. So the joints' stiffness keeps its band, and its pivots with the
hinges' count the unstable modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.assembly.shooting.jacobian import Cases, ShootingJacobian
from jaxbeam.assembly.shooting.residual import Station, Unknowns, gap
from jaxbeam.assembly.shooting.tangent_transfer import joint_cases, trivial_columns
from jaxbeam.elements.propagation import Segment
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.condensation import Affine
from jaxbeam.numerics.dense import contract, matmul
from jaxbeam.numerics.forward_mode import by_dense_blocks
from jaxbeam.numerics.loops import Index, bounded_scan, row_of
from jaxbeam.solvers.arc_length.metric import InternalVariables, PathPoint
from jaxbeam.solvers.plasticity.pushover.equations import Conditions, Crossing, HingedFrame, Sections, end_kinks
from jaxbeam.solvers.plasticity.pushover.hinges import BySlot
from jaxbeam.solvers.plasticity.pushover.sections import WeakestSection
from jaxbeam.solvers.plasticity.pushover.sites import Survey, Watch, survey

_ROUNDING = 1e-15  # of a member's greatest stiffness, which the tangent adds to that of its hinges
_FLATTEST = 1e-7  # the least pivot of an edge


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
        direct = jnp.pad(self.by_variable, [(0, 0), (0, 0), (6, cases), *[(0, 0)] * len(lanes)])
        moves = unit[:6] + end_kinks(variables.angles)
        forces, starts, inside = self.shooting.clamped(direct[:, :6].at[:, :, -cases:].set(residuals.starts), moves)
        ends, rise = jnp.concatenate([moves[3:], forces[3:]]), jnp.asarray(np.append(np.zeros(6 + count), rises))

        def add(edges: Array, _: Index, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return edges + matmul(row[0], row[1]) + row[2], None

        edges = self.edge_rates[:, None] * leading(rise, conditions[0])
        edges = self._scan(add, edges, (self.at_edges, starts, direct[:, 6:]))[0]

        def column(edges: Array, start: Station, end: Station, variables: Array, rise: Array) -> Array:
            edges = edges.reshape(6, 2, -1, *lanes)
            sections = Sections(edges, start, end, from_rows(variables), jnp.full(lanes[1:], rise))
            return as_rows(self.conditions(sections).residual)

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

    def sections(self, vector: PathPoint) -> Sections:
        """Their changes."""
        unknowns, factor, variables = vector
        assert variables is not None
        edges = _summed(self.at_edges, self.edge_rates, self.by_variable[:, 6:], vector)
        return Sections(
            edges.reshape(6, *variables.positions.shape), unknowns.starts[0], unknowns.end, variables, factor
        )

    def matvec(self, vector: PathPoint, /) -> PathPoint:
        """At a fixed load factor."""
        (unknowns, _, variables), zero = vector, jnp.zeros_like(vector.factor)
        assert variables is not None
        gaps, misfit, imbalance = self.shooting.matvec(unknowns)
        gaps += contract(jnp.moveaxis(self.by_variable[:, :6], 2, 0), as_rows(variables)[:, None, None])
        conditions = self.conditions(self.sections(vector._replace(factor=zero)))
        return PathPoint(Unknowns(gaps, misfit + end_kinks(variables.angles), imbalance), zero, conditions.residual)

    def solve(self, vector: PathPoint, /) -> PathPoint:
        assert vector.internal is not None
        residuals, conditions = jax.tree.map(jnp.negative, (vector.unknowns.as_case(), as_rows(vector.internal)))
        changes, variables, _ = self.corrections(residuals, conditions[:, None], np.zeros(1))
        return PathPoint(changes.case(0), jnp.zeros_like(vector.factor), from_rows(variables[:, 0]))


def _summed(by_start: Array, by_factor: Array, by_variable: Array, vector: PathPoint) -> Array:
    """The change of what the intervals have observed, each of which has its own derivatives."""
    assert vector.internal is not None
    changes = jnp.sum(by_start * vector.unknowns.starts[:, None], axis=(0, 2)) + by_factor * vector.factor
    return changes + contract(by_variable.sum(axis=0).swapaxes(0, 1), as_rows(vector.internal)[:, None])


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


def linearise_hinged(frame: HingedFrame, point: PathPoint, *, reverse_mode: bool) -> HingedLinearisation:
    """The tangent transfer matrices take as many passes of autodiff as the inner hinges that yield call for."""
    (unknowns, factor, variables), hinges = point, frame.hinges
    assert variables is not None
    structure, rows = frame.structure_at(factor), as_rows(variables)
    inner, trivial = len(hinges.position), trivial_columns(structure.rod)
    # The inputs are a start, the load factor and the variables. An inner slot's rotation comes before its edges.
    of_slots = 7 + np.arange(inner)[:, None] + [2 * inner + 2, 0, inner]
    elastic = [*range(trivial, 6), *[6] * structure.rod.is_loaded]
    order = np.array([*elastic, *of_slots.ravel()])
    width = len(order) if reverse_mode else len(elastic) + (structure.beam.points is not None)
    passes = -(-len(order) // width)
    seeds = np.zeros((passes * width, 7 + len(rows)))
    seeds[np.arange(len(order)), order] = 1
    used = leading(3 * np.arange(inner) + 1, hinges.position) + 2 * hinges.is_free.any(axis=0)
    needed = (len(elastic) + jnp.max(used * (hinges.sign[2:] != 0) * (frame.mesh.segments > 0)) + width - 1) // width

    none = WeakestSection.none(structure.beam.length)

    def shoot(carry: tuple[Station, Any], index: Index, start: Station) -> tuple[tuple, tuple]:
        following, estimate = carry

        def reach(start: Station, factor: Lanes, rows: Array) -> tuple[Array, Any]:
            """The rows of the end, of the edges, and of the weakest sections."""
            crossing = frame.crossing(frame.beam(factor, from_rows(rows)), index, start)

            def observe(seen: tuple[Any, WeakestSection], segment: Segment) -> tuple[Any, WeakestSection]:
                watch = Watch(frame, from_rows(rows))
                return seen[0].update(crossing.beam, segment), watch.observe(crossing.beam, seen[1], segment)

            if reverse_mode:
                end, edges, (updated, weakest) = *by_dense_blocks(Crossing.reached, crossing), (None, none)
            else:
                end, edges, (updated, weakest) = crossing.observed(observe, (estimate, none))
            return jnp.concatenate([end, edges.reshape(-1, *end.shape[1:]), *weakest[:3]]), (updated, weakest.is_peak)

        def along(seed: Array) -> tuple[Array, tuple[Array, Any]]:
            pushes = leading(seed[:6], start) + 0 * start, seed[6] + 0 * factor, leading(seed[7:], rows) + 0 * rows
            reached, change, updated = jax.jvp(reach, (start, factor, rows), pushes, has_aux=True)
            return change, (reached, updated)

        def one_pass(_: tuple[Array, Any], __: Index, seeds: Array) -> tuple[tuple[Array, Any], Array]:
            columns, values = jax.vmap(along, out_axes=(0, None))(seeds)
            return values, columns

        blank = jnp.zeros((12 + 12 * inner, *start.shape[1:])), (estimate, none.is_peak)
        if reverse_mode:
            (reached, (estimate, is_peak)), columns = one_pass(blank, index, jnp.asarray(seeds))
        else:
            by_pass = jnp.asarray(seeds.reshape(passes, width, -1))
            (reached, (estimate, is_peak)), columns = bounded_scan(needed, one_pass, blank, by_pass, length=passes)
        columns = dict(zip(order.tolist(), columns.reshape(-1, *reached.shape), strict=False))
        identity = [jnp.zeros_like(reached).at[i].set(1.0 * (i < trivial)) for i in range(7)]
        matrix = jnp.stack([columns.get(i, identity[min(i, 6)]) for i in range(7 + len(rows))], axis=1)
        following, missed = gap(start, reached[:6] - following, following, index < frame.mesh.intervals)
        return (following, estimate), (matrix, missed, reached[6:], is_peak)

    carry, starts = (unknowns.end, None if reverse_mode else structure.rod.initial_estimate()), unknowns.starts
    (_, estimate), (matrices, gaps, observed, is_peak) = bounded_scan(
        frame.mesh.intervals, shoot, carry, starts, length=len(starts), reverse=True, reverse_mode=reverse_mode
    )
    edges = observed[:, :-6].sum(axis=0).reshape(6, *variables.positions.shape)
    sections = Sections(edges, starts[0], unknowns.end, variables, factor)
    conditions, linearised = jax.linearize(frame.conditions, sections)
    matrices, of_weakest = matrices[:, :-6], matrices[:, -6:]

    def surveyed(vector: PathPoint) -> tuple[Survey, Survey]:
        interval = leading(jnp.arange(len(starts)), is_peak)
        is_least = interval == jnp.where(interval < frame.mesh.intervals, observed[:, -6:-4], jnp.inf).argmin(axis=0)
        chosen = jnp.tile(is_least, (1, 3, *[1] * (is_least.ndim - 2)))
        own, peaks = of_weakest * chosen[:, :, None], (is_peak & is_least).any(axis=0)
        change = _summed(own[:, :, :6], own[:, :, 6].sum(axis=0), own[:, :, 7:], vector)
        return jax.jvp(
            lambda sections, rows: survey(frame, sections, WeakestSection(*jnp.split(rows, 3), peaks)),
            (sections, (observed[:, -6:] * chosen).sum(axis=0)),
            (tangent.sections(vector), change),
        )

    joints = structure.connections.linearised(structure.layout, unknowns.free, unknowns.end_forces)
    shooting = ShootingJacobian(structure, frame.mesh.intervals, matrices[:, :6, :6], joints, reverse_mode)
    edge_rates, yields = matrices[:, 6:, 6].sum(axis=0), (hinges.sign != 0) & (frame.forming is None or ~frame.forming)
    tangent = HingedTangent(shooting, matrices[:, 6:, :6], matrices[:, :, 7:], edge_rates, linearised, yields)
    misfit, imbalance = joint_cases(frame.structure_at, factor, unknowns)
    misfit = misfit.at[:, 0].add(end_kinks(variables.angles))
    residuals = Unknowns(jnp.stack([gaps, matrices[:, :6, 6]], axis=2), misfit, imbalance)
    return HingedLinearisation(tangent, residuals, as_rows(conditions.residual), estimate, surveyed)
