"""Steps of a collocation method through a history at large displacements, and their derivatives.

An undamped frame takes Gauss's method, which keeps its energy, and a damped one Radau's. Each step is solved by
simplified Newton iterations, and its length follows from an estimate of the error in the displacements. A derivative
goes over the recorded steps again, between checkpoints, and differentiates the converged equations of each.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.equations_of_motion import EquationsOfMotion, Evaluation, PartState, Stages, Step, Unknowns
from jaxbeam.elements.dynamic_rod import Kinematics
from jaxbeam.numerics.arrays import divide, tree_where
from jaxbeam.numerics.collocation import tableau
from jaxbeam.numerics.implicit import LinearOperator, fixed_refinement, implicit_root
from jaxbeam.numerics.loops import batch_any, batch_max
from jaxbeam.numerics.tables import Table
from jaxbeam.results.status import RUNNING, Status, first_termination, set_running
from jaxbeam.solvers.dynamics.excitation import Excitation

RAMP = 2.0**-17  # of the duration: a sudden load comes on over so long, which lets what has no mass keep up
CHUNK = 32  # steps between checkpoints

# Over the tolerance, for Radau's and Gauss's methods: the estimate of a step's error, which is a few times too great.
_LOCAL = 0.6, 0.3
_NEWTON = 3e-3  # likewise the last correction
_ENERGY = 0.1  # likewise the energy that the iterations of Gauss's method may leave unbalanced, in all its steps
_LEVER = 1 / 40  # of a member's length: by so much a rotation counts in the error
_MOST_ITERATIONS = 16
_MOST_TURN = 0.4  # radians in a step
_SHORTEST = 1e-11  # of the duration


class Problem(NamedTuple):
    equations: EquationsOfMotion
    excitation: Excitation
    start: Unknowns
    states: tuple[PartState, ...]
    held: Unknowns | None  # the forces that hold the start, and are let go over the ramp
    span: Float[Array, "3"]  # the start and the end of the ramp, and the end of the history

    def factors(self, time: Array) -> tuple[Float[Array, "*time column"], Array]:
        """Those of the loads, and how far the ramp has gone."""
        ramp = jnp.clip((time - self.span[0]) / (self.span[1] - self.span[0]), 0, 1)[..., None]
        factors = self.excitation.factors(jnp.maximum(time, 0.0), jnp.maximum(time - _SHORTEST * self.span[2], 0.0))
        return factors * jnp.where(np.arange(factors.shape[-1]) > 0, ramp, 1.0), ramp

    def step(self, start: Unknowns, states: tuple[PartState, ...], time: Array, length: Array, is_radau: Array) -> Step:
        factors, ramp = self.factors(time + length * tableau(is_radau).nodes)
        return Step(start, states, length, is_radau, factors, None if self.held is None else (1 - ramp) * self.held)


class Record(NamedTuple):
    """The values are the unknowns, what the held slots lack, and the energy: at a step's start, and their changes."""

    steps: Int[Array, ""]
    schedule: Float[Array, "step 3"]  # the time, the length, and one for Radau's method
    values: Float[Array, "step 4 value"]


def held_slots(equations: EquationsOfMotion) -> Int[np.ndarray, " slot"]:
    return np.flatnonzero(dof_map(equations.layout).fixed)


def _row(equations: EquationsOfMotion, step: Step, changes: Stages, found: Evaluation) -> Float[Array, "4 value"]:
    lacking = found.residual[:, held_slots(equations)]
    first = jnp.concatenate([step.start, tableau(step.is_radau).to_ends[0] @ lacking, found.energy[:1]])
    rest = jnp.hstack([lacking, found.energy[1:, None]]) - first[len(step.start) :]
    return jnp.vstack([first, jnp.hstack([changes, rest])])


def _end(step: Step, changes: Stages, is_multiplier: Bool[np.ndarray, " unknown"]) -> Unknowns:
    """A multiplier is only a guess for the next step."""
    return step.start + jnp.where(is_multiplier, changes[-1], tableau(step.is_radau).powers.sum(0) @ changes)


class Scales(NamedTuple):
    """By unknown."""

    lengths: Unknowns  # the displacement that a unit causes
    turns: Unknowns  # likewise the rotation
    is_multiplier: Any

    @classmethod
    def of(cls, equations: EquationsOfMotion) -> "Scales":
        rod, dofs = equations.members.rod, dof_map(equations.layout)
        at_nodes = np.tile(dofs.names >= equations.layout.dimension, len(dofs.pins))
        is_turn = np.append(at_nodes, np.ones(len(dofs.free) - dofs.fixed.size, bool))
        lengths, turns = [], []
        for power, (count, _, terms) in zip((2, 1), rod.shapes, strict=True):
            by_term = rod.dxi[:, None] / (2 * np.arange(terms) + 1.0)[:, None]
            lengths += [(rod.length * by_term**power / power).ravel()] * count
            turns += [(power - 1) * by_term.ravel()] * count
        size = len(is_turn) + sum(map(len, lengths))
        lengths, turns = [jnp.where(is_turn, rod.length.mean() / 8, 1.0), *lengths], [1.0 * is_turn, *turns]
        of_lengths, of_turns = (jnp.pad(jnp.concatenate(a), (0, len(equations.free) - size)) for a in (lengths, turns))
        return cls(of_lengths, of_turns, np.arange(len(equations.free)) >= size)

    def norm(self, values: Float[Array, "... unknown"]) -> Float[Array, ""]:
        return abs(self.lengths * values).max()


class _March(NamedTuple):
    time: Float[Array, ""]
    start: Unknowns
    states: tuple[PartState, ...]
    forces: tuple[Kinematics, ...]
    last: tuple[Unknowns, Stages, Array, Array]  # the start, the changes, the length and the method of the step before
    length: Float[Array, ""]  # that is proposed
    peak: Float[Array, ""]  # of the motion, in any step that has converged
    greatest: Unknowns  # each unknown's change since the start
    failures: Int[Array, ""]  # since the last step: one for any that were too long, and one for each that diverged
    record: Record
    status: Int[Array, ""]


class Outcome(NamedTuple):
    record: Record
    status: Int[Array, ""]
    reached: Float[Array, ""]
    greatest: Unknowns  # each unknown's greatest displacement, over that of all


def march(
    problem: Problem, forces: tuple[Kinematics, ...], status: Int[Array, ""], capacity: int, tolerance: float
) -> Outcome:
    """`forces` are those at the start."""
    equations, (begin, ramped, end), scales = problem.equations, problem.span, Scales.of(problem.equations)
    knots = problem.excitation.knots(end, ramped[None], sampled=False)
    floor = 1e-5 * scales.norm(problem.start) + 1e-13 * scales.lengths.max()
    lever = _LEVER * equations.members.rod.length.mean()
    limits = [_swing_limit(table, ramped - begin) for table in problem.excitation.tables if table.is_sampled]

    def attempt(state: _March) -> _March:
        time, is_running, is_ramp = state.time, state.status == RUNNING, state.time < ramped - _SHORTEST * end
        after = jnp.searchsorted(knots, jnp.maximum(time + _SHORTEST * end, ramped), method="compare_all")
        latest = [knots[jnp.minimum(after, len(knots) - 1)], *(limit(time) for limit in limits)]
        to_knot = functools.reduce(jnp.minimum, latest) - time
        length = jnp.where(to_knot <= 1.05 * state.length, to_knot, jnp.minimum(state.length, to_knot / 2))
        length = jnp.where(is_running, length, ramped - begin)
        is_radau = equations.is_damped | is_ramp | (state.failures > 3)
        start, method = equations.wrapped(state.start, state.start), tableau(is_radau)
        step = problem.step(start, state.states, time, length, is_radau)

        before, changes, last_length, was_radau = state.last
        ahead = before + tableau(was_radau).weights(1 + method.nodes * length / last_length) @ changes
        is_unknown = scales.is_multiplier | (length > 4 * last_length)
        guess = jnp.where(is_unknown, 0.0, equations.wrapped(state.start, ahead) - start)
        matrices = equations.matrices(start + guess[1], state.forces, step.factors[1])
        matrix = equations.factorised(matrices, method.eigenvalues / length)

        def reach(changes: Stages) -> Array:
            moved = jnp.where(start == state.start, start - problem.start, 0.0) + changes
            return jnp.maximum(state.peak, scales.norm(moved))

        def is_converged(now: _Iterate) -> tuple[Array, Array]:
            """In the displacements, and in the energy."""
            rates, free = method.derivative @ now.changes, equations.free & ~scales.is_multiplier
            lost = method.weights(jnp.ones(())) @ method.integral @ (free * now.found.residual * rates).sum(1)
            return (
                scales.norm(now.correction) <= _NEWTON * tolerance * (reach(now.changes) + floor),
                is_radau | (abs(lost) <= _ENERGY * tolerance * abs(now.found.energy).max() * length / end),
            )

        def iterate(changes: Stages) -> _Iterate:
            found = equations.evaluate(step, changes)
            return _Iterate(changes, found, equations.correction(matrix, method, found.residual))

        (changes, found, _), has_converged = _newton(iterate, is_converged, scales, guess, is_running)

        sigma = method.eigenvalues[0].real
        defect = equations.defect_forces(matrices, found.defects, sigma / length)
        missed = equations.solve(matrix, defect[:, None] * np.array([1 + 0j, 0]))[:, 0].real
        estimate = sigma * equations.greatest_motion(matrices, missed, lever)
        turn = abs(scales.turns * changes).max() / _MOST_TURN
        # A first step that is far too long still shows how large the motion will be.
        peak = jnp.maximum(state.peak, jnp.where(has_converged, reach(changes) / jnp.maximum(turn, 1.0), 0.0))
        is_least = is_ramp | (length <= (ramped - begin) / 64)
        allowed = jnp.where(is_radau, *_LOCAL) * tolerance * (peak + floor)
        error = jnp.maximum(jnp.where(is_least, 0.0, estimate / allowed), turn**4)
        is_taken = is_running & has_converged & (error <= 1)
        growth = jnp.clip(0.85 * error**-0.25, 0.15, jnp.where(state.failures > 0, 1.0, 2.5))
        proposed = length * jnp.where(has_converged, growth, 0.35)
        # A step that a knot has cut short does not shorten the next.
        proposed = jnp.maximum(proposed, jnp.where(is_taken & (proposed >= length), state.length, 0.0))

        ended = _end(step, changes, scales.is_multiplier)
        moved = time + length, ended, found.states, found.forces, (start, changes, length, is_radau)
        moved = tree_where(is_taken, moved, state[:5])
        # A step that is not taken is written too, where the next one will be.
        count, schedule, values = state.record
        schedule = schedule.at[count].set(jnp.stack([time, length, 1.0 * is_radau]), mode="drop")
        values = values.at[count].set(_row(equations, step, changes, found), mode="drop")
        record = Record(count + is_taken, schedule, values)
        terminations = [
            (moved[0] >= end * (1 - _SHORTEST), Status.OK),
            (~(proposed > _SHORTEST * end), Status.NO_CONVERGENCE),
            (record.steps >= capacity, Status.BUFFER_FULL),
        ]
        greatest = jnp.maximum(state.greatest, abs(moved[1] - problem.start) * scales.lengths)
        failures = jnp.where(is_taken, 0, state.failures + jnp.where(has_converged, state.failures == 0, 1))
        return _March(*moved, proposed, peak, greatest, failures, record, first_termination(state.status, terminations))

    size, zero = len(problem.start), jnp.zeros((), int)
    record = Record(zero, jnp.zeros((capacity, 3)), jnp.zeros((capacity, 4, size + len(held_slots(equations)) + 1)))
    last = problem.start, jnp.zeros((3, size)), ramped - begin, jnp.array(True)
    start = begin, problem.start, problem.states, forces, last
    first = _March(*start, end / 4, 0 * end, jnp.zeros(size), zero, record, set_running(status))
    done = lax.while_loop(lambda state: batch_any(state.status == RUNNING), attempt, first)
    return Outcome(done.record, done.status, done.time, divide(done.greatest, done.peak + floor))


class _Iterate(NamedTuple):
    changes: Stages
    found: Evaluation
    correction: Stages


def _newton(
    iterate: Callable[[Stages], _Iterate],
    is_converged: Callable[[_Iterate], tuple[Array, Array]],
    scales: Scales,
    guess: Stages,
    is_running: Bool[Array, ""],
) -> tuple[_Iterate, Bool[Array, ""]]:
    """The last iterate, and whether it has converged. The designs of a batch go on together, until all have ended."""
    iterate = jax.jit(iterate)  # which is then traced once

    def improve(state: tuple) -> tuple:
        last, before, _, _, count = state
        now = iterate(last.changes - last.correction)
        size, (is_near, keeps_energy) = scales.norm(now.correction), is_converged(now)
        # Rounding may end the gain before the energy is kept.
        has_stalled = (count > 1) & ~(size < 0.8 * before)
        has_converged = (count > 0) & is_near & (keeps_energy | has_stalled)
        return now, size, has_converged, has_converged | has_stalled | ~is_running, count + 1

    def goes_on(state: tuple) -> Array:
        *_, has_ended, count = state
        return batch_any(~has_ended) & (count < _MOST_ITERATIONS)

    blank, no = jax.tree.map(jnp.zeros_like, jax.eval_shape(iterate, guess)), jnp.array(False)
    first = blank._replace(changes=guess), jnp.array(jnp.inf), no, no, jnp.zeros((), int)
    last, _, has_converged, *_ = lax.while_loop(goes_on, improve, first)
    return last, has_converged


def _swing_limit(table: Table, least: Array) -> Callable[[Array], Array]:
    """From a time to the latest that a step may reach, if it is not to pass over a swing of a function."""
    travelled = jnp.append(0.0, jnp.cumsum(abs(jnp.diff(table.y)))) * divide(1.0, abs(table.y).max())
    travelled += 1e-9 * table.x / table.x[-1]

    def latest(time: Array) -> Array:
        return jnp.maximum(jnp.interp(jnp.interp(time, table.x, travelled) + 0.7, travelled, table.x), time + least)

    return latest


def replayed(given: tuple[Problem, Record]) -> Float[Array, "step 4 value"]:
    """The record's values, with their derivatives."""
    problem, record = given[0], lax.stop_gradient(given[1])
    equations, size = problem.equations, len(problem.start)
    is_multiplier = Scales.of(equations).is_multiplier

    def take(state: tuple, index: Array) -> tuple[tuple, Array]:
        # A design that has ended repeats its last step, as itself, and keeps nothing of it.
        row = jnp.clip(index, 0, record.steps - 1)
        time, length, is_radau = record.schedule[row]
        start = equations.wrapped(state[0], state[0])
        start += lax.stop_gradient(record.values[row, 0, :size] - start)
        step = problem.step(start, state[1], time, length, is_radau > 0)
        changes = implicit_root(_residual, _jacobian, record.values[row, 1:, :size], (equations, step))
        found = equations.evaluate(step, changes)
        following = _end(step, changes, is_multiplier), found.states
        return tree_where(index < record.steps - 1, following, state), _row(equations, step, changes, found)

    def skipped(function: Any, first: Array, state: tuple, indices: Array) -> tuple[tuple, Array]:
        blank = jnp.zeros((*indices.shape, *record.values.shape[1:]))
        return lax.cond(first < batch_max(record.steps), function, lambda state, _: (state, blank), state, indices)

    remade: Any = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    one = remade(lambda state, index: skipped(take, index, state, index))
    chunk = remade(lambda state, indices: skipped(functools.partial(lax.scan, one), indices[0], state, indices))
    indices = jnp.arange(len(record.values) + -len(record.values) % CHUNK).reshape(-1, CHUNK)
    rows = lax.scan(chunk, (problem.start, problem.states), indices)[1]
    return rows.reshape(-1, *rows.shape[2:])[: len(record.values)]


def _residual(changes: Stages, given: tuple[EquationsOfMotion, Step]) -> Stages:
    free = given[0].free
    return jnp.where(free, given[0].evaluate(given[1], changes * free).residual, changes)


def _jacobian(changes: Stages, given: tuple[EquationsOfMotion, Step]) -> LinearOperator:
    (equations, step), fixed = lax.stop_gradient((given, changes))
    method = tableau(step.is_radau)
    matrices = equations.matrices(step.start + fixed[1], equations.evaluate(step, fixed).forces, step.factors[1])
    matrix = equations.factorised(matrices, method.eigenvalues / step.length)
    matvec = jax.linearize(lambda changes: _residual(changes, given), changes)[1]

    def roughly(residual: Stages) -> Stages:
        return jnp.where(equations.free, equations.correction(matrix, method, residual), residual)

    return LinearOperator(matvec, lambda target: fixed_refinement(roughly, matvec, target, 4))
