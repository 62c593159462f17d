"""Many equilibria at one load, by Newton's method from many starts.

The starts of a round are the lanes of one solve. The equilibria of earlier rounds are deflated, after Farrell,
Birkisson and Funke: the residual is multiplied by a factor with a pole at each, which only rescales Newton's step.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.shooting.mesh import Mesh, next_segments, refinement_indicator
from jaxbeam.assembly.shooting.residual import Station, Unknowns
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.assembly.shooting.tangent_transfer import linearise
from jaxbeam.elements.propagation import MOST_SEGMENTS, propagate
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, tree_where
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint
from jaxbeam.solvers.arc_length.record import PathEntry

_ITERATIONS = 60
_TOLERANCE = 1e-10
_SAME = 1e-5  # a distance between fingerprints
_MOST_EMPTY_ROUNDS = 2  # rounds in a row that find nothing
_MOST_ROUNDS = 24
_LOCAL = 1e-4  # a step below which the poles are ignored
_CONVERGED = 1e-9  # a step, over the state


class EquilibriumSet(NamedTuple):
    """The equilibria are on the last axis."""

    entries: PathEntry
    size: Int[Array, ""]  # may pass the capacity


class _DeflationProblem(NamedTuple):
    structure: Structure  # with a lane for each start
    intervals: Counts
    force: Array  # the greatest

    @property
    def metric(self) -> ArcLengthMetric:
        return ArcLengthMetric(self.structure, self.intervals)

    def fingerprint(self, unknowns: Unknowns) -> Float[Array, "feature lane"]:
        """The members' ends, in numbers near one that whole turns leave alone."""
        beam, (ux, uy, rz, fx, fy, m) = self.structure.beam, jnp.stack([unknowns.starts[0], unknowns.end], axis=1)
        length, EI = beam.length[..., :1], beam.section.EI[..., :1]
        moment = jnp.sqrt(self.force * EI) + EI / length
        moves = ux / length.max(), uy / length.max(), jnp.cos(rz), jnp.sin(rz)
        parts = *moves, fx / self.force, fy / self.force, m / moment
        return jnp.stack(parts).reshape(-1, rz.shape[-1]) / math.sqrt(2 * len(length))


class _Rounds(NamedTuple):
    known: EquilibriumSet
    number: Int[Array, ""]
    empty: Int[Array, ""]  # the last ones, which found nothing

    def is_running(self) -> Bool[Array, ""]:
        is_overfull = self.known.size > len(self.known.entries.sign_count)
        return (self.empty < _MOST_EMPTY_ROUNDS) & (self.number < _MOST_ROUNDS) & ~is_overfull


def deflated_newton(
    structure: Structure, intervals: Counts, force: Array, *, capacity: int, states: int, starts: int
) -> EquilibriumSet:
    """The structure and its intervals are those of one design."""
    lanes = jax.tree.map(lambda a: jnp.broadcast_to(a[..., None], (*a.shape, starts)), (structure, intervals))
    structure, intervals = lanes
    problem = _DeflationProblem(structure, intervals, force)

    def another(state: _Rounds) -> _Rounds:
        merged = _merged(problem, state.known, *_solve(problem, _guesses(problem, capacity, state.number), state.known))
        return _Rounds(merged, state.number + 1, jnp.where(merged.size > state.known.size, 0, state.empty + 1))

    unloaded = PathPoint(Unknowns.zero(structure, capacity), jnp.ones(starts))
    one = PathEntry(unloaded, Mesh(intervals, intervals), jnp.zeros(starts, int))
    empty = EquilibriumSet(jax.tree.map(lambda a: jnp.repeat(a[..., :1], states, axis=-1), one), jnp.zeros((), int))

    known = lax.while_loop(_Rounds.is_running, another, _Rounds(empty, jnp.zeros((), int), jnp.zeros((), int))).known

    ends = known.entries.point.unknowns
    turning = (abs(ends.starts[0, 2]) + abs(ends.end[2])).sum(0)
    order = jnp.lexsort((turning, known.entries.sign_count, np.arange(states) >= known.size))
    return known._replace(entries=jax.tree.map(lambda a: a[..., order], known.entries))


def _guesses(problem: _DeflationProblem, capacity: int, number: Array) -> Unknowns:
    """Each member is shot from a random state. Some starts are mild, as a taut member must be nearly straight."""
    beam, blank = problem.structure.beam, Unknowns.zero(problem.structure, capacity)
    turn, direction, size, bend, bent, _ = random = jax.random.uniform(jax.random.key(number), blank.end.shape)
    lane = jnp.arange(random.shape[-1])
    amplitude = jnp.where(lane % 8 == 0, random[5, 0] ** 3, 1.0) * (lane > 0)
    force = amplitude * problem.force * size ** jnp.where(lane % 2 == 0, 0.5, 2.0)
    most = 2 * jnp.sqrt(force * beam.section.EI) + 8 * amplitude * beam.section.EI / beam.length
    moment = (2 * bend - 1) * (bent < 0.6) * most
    angle = math.tau * direction
    rotation = amplitude * math.pi * (2 * turn - 1)
    start = jnp.stack([0 * turn, 0 * turn, rotation, force * jnp.cos(angle), force * jnp.sin(angle), moment])

    def shoot(start: Station, index: Index, _: None) -> tuple[Station, Station]:
        interval = beam.interval(index, problem.intervals, 4 + 0 * problem.intervals)
        end = jnp.stack(propagate(beam, StateVector(*start), interval)[0])
        return jnp.where(index < problem.intervals, end, start), start

    end, starts = bounded_scan(problem.intervals, shoot, start, length=capacity)
    # The mildest are not shot at all: they set out from the unloaded frame.
    return tree_where(amplitude < 0.01, blank, Unknowns(starts, end, blank.free))


class _NewtonBatch(NamedTuple):
    unknowns: Unknowns
    segments: Counts
    sign_count: Counts
    done: Mask
    diverged: Mask
    iterations: Int[Array, ""]


def _solve(problem: _DeflationProblem, guesses: Unknowns, known: EquilibriumSet) -> tuple[PathEntry, Mask]:
    structure, metric, one = problem.structure, problem.metric, jnp.ones(problem.intervals.shape[-1])
    poles = problem.fingerprint(known.entries.point.unknowns)[..., None]
    counts = (jnp.arange(poles.shape[1]) < known.size)[:, None]

    def deflation(unknowns: Unknowns) -> Lanes:
        """The logarithm of the factor."""
        squares = ((problem.fingerprint(unknowns)[:, None] - poles) ** 2).sum(0)
        return jnp.where(counts, jnp.log1p(0.3 / (squares + 1e-30)), 0.0).sum(0)

    def improve(state: _NewtonBatch) -> _NewtonBatch:
        going = ~state.done & ~state.diverged
        mesh = Mesh(problem.intervals, state.segments).where(going, segments=0)
        tangent, residuals, estimate = linearise(lambda _: structure, one, state.unknowns, mesh, tolerance=_TOLERANCE)
        change, sign_count = tangent.correction(residuals.case(0))
        size = jnp.maximum(metric.sizes(change), 2 * metric.force(change) / problem.force).max(0)
        fraction = jnp.where(size < _LOCAL, 1.0, 1 / (1 - jax.jvp(deflation, (state.unknowns,), (change,))[1]))
        fraction = jnp.clip(fraction, -divide(0.8, size), divide(0.8, size) + (size == 0))
        unknowns = jax.tree.map(lambda a, b: a + fraction * b, state.unknowns, change)

        error = estimate.error.max(0)
        state_size = jnp.maximum(metric.sizes(unknowns), 2 * metric.force(unknowns) / problem.force).max(0)
        crowded = refinement_indicator(structure.beam, estimate, mesh, _TOLERANCE).max(0) > 1
        done = (size <= _CONVERGED * state_size) & (error <= _TOLERANCE)
        is_spurious = done & (crowded | (estimate.strain.min(0) <= -1))
        diverged = ~(metric.force(unknowns).max(0) < 4 * problem.force) | ~(size < jnp.inf) | is_spurious
        is_far, unforeseen = size > 0.1, jnp.zeros((2, *mesh.segments.shape))
        segments = next_segments(structure.beam, estimate, mesh, _TOLERANCE, size, unforeseen, is_far)
        segments = jnp.where(done, state.segments, jnp.minimum(segments, jnp.where(is_far, 6, MOST_SEGMENTS)))
        new = unknowns, segments, sign_count, done, diverged
        return _NewtonBatch(*tree_where(going, new, state[:5]), state.iterations + 1)

    def is_running(state: _NewtonBatch) -> Bool[Array, ""]:
        return (~state.done & ~state.diverged).any() & (state.iterations < _ITERATIONS)

    start = _NewtonBatch(guesses, 3 + 0 * problem.intervals, jnp.zeros(len(one), int), one < 0, one < 0, jnp.array(0))
    last = lax.while_loop(is_running, improve, start)
    valid = last.done & ~last.diverged & (metric.force(last.unknowns).max(0) <= problem.force * (1 + _CONVERGED))
    return PathEntry(PathPoint(last.unknowns, one), Mesh(problem.intervals, last.segments), last.sign_count), valid


def _merged(problem: _DeflationProblem, known: EquilibriumSet, new: PathEntry, valid: Mask) -> EquilibriumSet:
    """Of the copies of one shape, that which has turned least is kept."""
    states = len(known.entries.sign_count)
    both: PathEntry = jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=-1), known.entries, new)
    valid, prints = jnp.append(jnp.arange(states) < known.size, valid), problem.fingerprint(both.point.unknowns)
    same = ((prints[:, :, None] - prints[:, None]) ** 2).sum(0) < _SAME**2
    rank = jnp.argsort(jnp.argsort(abs(both.point.unknowns.starts[0, 2] + both.point.unknowns.end[2]).sum(0)))
    kept = valid & ~(same & valid & (rank < rank[:, None])).any(axis=1)
    order = jnp.argsort(~kept)[:states]
    return EquilibriumSet(jax.tree.map(lambda a: a[..., order], both), kept.sum())
