"""The corrector of arc-length continuation, and the converged points between which it steps.

The corrector is Newton's method on the plane normal to the predictor (Riks), or on that of the goal. Arrays end in an
axis of designs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbeam.assembly.shooting.mesh import Mesh, refinement_indicator
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.tangent_transfer import linearise
from jaxbeam.elements.truncation import ErrorEstimate
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, tree_where
from jaxbeam.solvers.arc_length.critical_points import PreviousPoint, TestFunctions
from jaxbeam.solvers.arc_length.events import Corrections, StructureAt
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint, Scales

# How near a step must pass, as a fraction of its length. The cubic through its ends is ten times nearer to the branch.
_NEAR = 5e-3
_MODE_ERROR = 1e-5  # the square of the angle by which one iteration may turn a converged mode
_LEAST_ACTION = 1e-6  # the scale of a force, over that which the motion could cause
_LEAST_MOTION = 1e-4  # and the other way round
_POSITION = 1e-2  # the weight of an internal variable that is a position
_STILL = 1e-6  # a step whose chord has no direction


class CorrectedPoint(NamedTuple):
    point: PathPoint  # corrected
    rate: PathPoint  # with the load factor
    mode: Unknowns  # the critical
    eigenvalue: Lanes
    mode_converged: Mask
    sign_count: Counts
    change: PathPoint  # from the trial
    correction: Lanes  # its relative size
    estimate: ErrorEstimate
    indicator: Lanes  # by member
    gaps: Lanes

    def moved(self, metric: ArcLengthMetric, trial: PathPoint, change: PathPoint) -> "CorrectedPoint":
        """The iterate that is `change` from the trial instead."""
        point = metric.retract(trial, change)
        return self._replace(point=point, change=change, correction=_relative(metric, change, point))


def with_loads(residuals: Unknowns, loads: Unknowns) -> Unknowns:
    """The cases of a linearisation, and one more."""

    def joined(cases: Array, case: Array, axis: int) -> Array:
        return jnp.concatenate([cases, jnp.expand_dims(case, axis)], axis)

    return jax.tree.map(joined, residuals, loads, Unknowns(2, 1, 1))  # pyright: ignore[reportArgumentType]


def elastic_corrections(
    structure_at: StructureAt, trial: PathPoint, mesh: Mesh, loads: Unknowns, tolerance: Lanes
) -> Corrections:
    tangent, residuals, estimate = linearise(structure_at, trial.factor, trial.unknowns, mesh, tolerance=tolerance)
    changes, sign_count = tangent.corrections(with_loads(residuals, loads))
    zero = jnp.zeros_like(trial.factor)
    step, rate = PathPoint(changes.case(0), zero), PathPoint(changes.case(1), zero + 1)
    return Corrections(step, rate, changes.case(2), sign_count, estimate, residuals.starts)


def corrector(
    solve: Callable[[PathPoint, Mesh, Unknowns, Lanes], Corrections],
    metric: ArcLengthMetric,
    trial: PathPoint,
    mode: Unknowns,
    mesh: Mesh,
    constraint: Callable[[PathPoint], Lanes],
    shortfall: Lanes,
    tolerance: Lanes,
) -> tuple[CorrectedPoint, Any]:
    """Raise the linear `constraint` by `shortfall`. The same solve takes one step of inverse iteration on `mode`."""
    step, rate, next_mode, sign_count, estimate, gaps, linearisation = solve(
        trial, mesh, metric.mode_loads(mode), tolerance
    )
    step = step.plus((shortfall - constraint(step)) / constraint(rate), rate)
    point = metric.retract(trial, step)
    correction = _relative(metric, step, point)
    eigenvalue = divide(metric.work(mode, next_mode), metric.work(next_mode, next_mode))
    mode_converged = eigenvalue * metric.work(mode, next_mode) > (1 - _MODE_ERROR) * metric.work(mode, mode)
    indicator, mode = refinement_indicator(metric.rod, estimate, mesh, tolerance), metric.normal(next_mode)
    return CorrectedPoint(
        point, rate, mode, eigenvalue, mode_converged, sign_count, step, correction, estimate, indicator, gaps
    ), linearisation


def _relative(metric: ArcLengthMetric, step: PathPoint, point: PathPoint) -> Lanes:
    """A straight column has next to no motion, and a frame that settles no force. Each has the other's rounding."""
    change, state = step.unknowns, point.unknowns
    section, motion, moved = metric.rod.section, metric.sizes(state).max(0), metric.sizes(change)
    force = metric.force(state).max(0) + _LEAST_ACTION * (section.EA + section.EI / metric.rod.length**2) * motion
    others = divide(metric.force(change), force)
    if step.internal is not None:
        moved = jnp.maximum(moved, abs(step.internal.angles).max(0))
        others = jnp.maximum(others, _POSITION * abs(step.internal.positions).reshape(-1, *others.shape).max(0))
    return jnp.maximum(divide(moved, motion + _LEAST_MOTION * jnp.minimum(1.0, metric.thrust(state))), others).max(0)


class ConvergedPoint(NamedTuple):
    point: PathPoint
    tangent: PathPoint  # of unit length
    tests: TestFunctions
    mode: Unknowns
    previous: PreviousPoint
    scales: Scales

    def grown(self, metric: ArcLengthMetric) -> "ConvergedPoint":
        """The point with scales that allow for its own point."""
        scales = metric.grown(self.scales, self.point)
        stretch = jnp.sqrt(metric.dot(scales, self.tangent, self.tangent))
        tangent = self.tangent.scaled(divide(1.0, stretch))
        previous = self.previous._replace(distance=self.previous.distance * stretch)
        tests = self.tests._replace(slope=tangent.factor / scales.factor)
        return self._replace(tangent=tangent, tests=tests, previous=previous, scales=scales)

    def shrunk(self, fraction: float) -> "ConvergedPoint":
        scales = jax.tree.map(lambda scale: fraction * scale, self.scales)
        return self._replace(tangent=self.tangent.scaled(fraction), scales=scales)


class TrialStep(NamedTuple):
    """The step to an iterate, should that have converged, in the scales of the last converged point."""

    base: ConvergedPoint
    length: Lanes  # of the chord
    bend: Lanes  # the greater of its angles with the two tangents

    def reversed(self, mask: Mask) -> "TrialStep":
        base, sign = self.base, jnp.where(mask, -1.0, 1.0)
        tests = base.tests._replace(slope=sign * base.tests.slope)
        return self._replace(base=base._replace(tangent=base.tangent.scaled(sign), tests=tests))

    def within(self, metric: ArcLengthMetric, last: ConvergedPoint, fraction: Lanes) -> tuple[PathPoint, Unknowns]:
        """The point and the mode at a fraction of the step."""
        new, side = self.base, jnp.sign(metric.work(last.mode, self.base.mode))
        mode = jax.tree.map(lambda a, b: a * (1 - fraction) + b * side * fraction, last.mode, new.mode)
        return metric.interpolate((last.point, last.tangent), (new.point, new.tangent), self.length, fraction), mode


def trial_step(
    metric: ArcLengthMetric, last: ConvergedPoint, iterate: CorrectedPoint, starting: Mask, remeshing: Mask, aim: Lanes
) -> TrialStep:
    """A `starting` path heads for the load factor `aim`, or upwards if that is zero. One `remeshing` has not moved."""
    scales = tree_where(starting, _first_scales(metric, iterate.rate, aim), last.scales)
    chord, tangent = metric.chord(last.point, iterate.point), metric.unit(scales, iterate.rate)
    length = jnp.sqrt(metric.dot(scales, chord, chord))
    # A step that an event cuts short may have no length, and the next may begin with a small jump.
    has_events = chord.internal is not None
    is_still = (length < _STILL) & has_events
    along = metric.dot(scales, tangent, tree_where(remeshing | has_events, last.tangent, chord))
    tangent = tangent.scaled(jnp.where(jnp.where(starting, aim, along) < 0, -1.0, 1.0))
    least = jnp.minimum(*(metric.dot(scales, each, chord) for each in (tangent, last.tangent)))
    cosine = jnp.where(is_still, 1.0, divide(least, length))

    # A new mesh gets too few iterations to show again that the mode stands apart from the next.
    mode_converged = iterate.mode_converged | remeshing & last.tests.mode_converged
    tests = TestFunctions(iterate.sign_count, tangent.factor / scales.factor, iterate.eigenvalue, mode_converged)
    moved = PreviousPoint(jnp.where(is_still, _STILL, length) * ~starting, last.tests.eigenvalue)
    previous = tree_where(remeshing, PreviousPoint(last.previous.distance, iterate.eigenvalue), moved)
    base = ConvergedPoint(iterate.point, tangent, tests, iterate.mode, previous, scales)
    return TrialStep(base, length, jnp.arccos(jnp.clip(cosine, -1, 1)))


def _first_scales(metric: ArcLengthMetric, rate: PathPoint, last_factor: Lanes) -> Scales:
    """The scales of the load at which, in linear theory, a member has its first motion or nears its buckling load."""
    rates = metric.sizes(rate.unknowns)
    speed = jnp.maximum(rates.max(0) / metric.reach.first, metric.thrust(rate.unknowns))
    span = 1 / jnp.where(speed > 0, speed, 1.0)
    span = jnp.where(last_factor != 0, jnp.minimum(span, abs(last_factor)), span)
    return metric.grown(Scales(jnp.full_like(rates, 1e-150), span), rate.scaled(span))


def switch_branch(metric: ArcLengthMetric, last: ConvergedPoint, point: PathPoint, mode: Unknowns) -> ConvergedPoint:
    """Leave a bifurcation along its mode, at a right angle to the old path, so that no step can fall back on to that.

    Of the two ways, this is that in which the greatest motion is positive.
    """
    latent, motion = jnp.minimum(1.0, metric.thrust(point.unknowns)), last.scales.motion.max(0)
    motion = jnp.where(motion < 1e-2 * latent, 0.2 * latent, motion)
    scales = Scales(motion + 0 * last.scales.motion, last.scales.factor)
    old, new = metric.unit(scales, last.tangent), PathPoint(mode, 0 * point.factor)
    new = metric.unit(scales, new.plus(-metric.dot(scales, old, new), old))
    moves = metric.motion(mode)[:, : metric.rod.n_dof].reshape(-1, len(latent))
    tangent = new.scaled(jnp.where(moves.max(0) >= -(1 - 1e-4) * moves.min(0), 1.0, -1.0))
    return last._replace(point=point, tangent=tangent, scales=scales, tests=last.tests._replace(eigenvalue=0 * latent))


class BranchOrigin(NamedTuple):
    """The start of a branch and its tangent there, at the members' ends alone, as the mesh changes on the way."""

    point: PathPoint
    tangent: PathPoint

    @staticmethod
    def at(base: ConvergedPoint) -> "BranchOrigin":
        return BranchOrigin(_at_ends(base.point), _at_ends(base.tangent))

    def is_passed(self, metric: ArcLengthMetric, last: ConvergedPoint, step: TrialStep) -> Mask:
        """Whether it is passed by this step, and in the direction in which it was left."""
        metric = metric._replace(intervals=jnp.ones_like(metric.intervals))
        start, end = BranchOrigin.at(last), BranchOrigin.at(step.base)

        def dot(a: PathPoint, b: PathPoint) -> Lanes:
            return metric.dot(last.scales, a, b)

        chord = metric.chord(start.point, end.point)
        square = dot(chord, chord)
        fraction = divide(dot(metric.chord(start.point, self.point), chord), square)
        miss = metric.chord(metric.interpolate(start, end, step.length, fraction), self.point)
        across = dot(miss, miss) - divide(dot(miss, chord) ** 2, square)
        return (fraction > 0) & (fraction <= 1) & (across < _NEAR**2 * square) & (dot(self.tangent, chord) > 0)


def _at_ends(point: PathPoint) -> PathPoint:
    return point._replace(unknowns=point.unknowns._replace(starts=point.unknowns.starts[:1]))
