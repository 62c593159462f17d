"""Step control for arc-length continuation: when a trial stands, and the next step size, for each design."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide
from jaxbeam.solvers.arc_length.corrector import ConvergedPoint, CorrectedPoint, TrialStep
from jaxbeam.solvers.arc_length.critical_points import (
    LIMIT_WIDTH,
    REGULAR,
    Crossing,
    step_limit_by_eigenvalue,
    step_towards,
)

# What a trial is for: a stage's first point, the last one corrected again (as on a finer mesh), the last one after an
# event, a step, a step on to a new branch.
STARTING, REMESHING, RESTARTING, STEPPING, SWITCHING = range(5)
SHORTEST_STEP = 1e-10

_FIRST_STEP, _BRANCH_STEP, _LONGEST_STEP = 0.6, 0.1, 0.9
_STAGE_STEP, _EVENTFUL_STEP = 4.0, 2.5  # on a path with events: under the constant loads, and the longest after them
_BEND = 0.15  # the angle aimed at between a step's chord and its end tangents; twice that is refused
_ITERATIONS = 10
ROUGH = 5e-7  # the bound on a long step's truncation, which the error itself is well below
_FINE = 1e-8  # the tolerance at the goal and at a limit point
_FINEST = 1e-11  # that of the shortest steps
_QUADRATIC = 1e-3  # a correction from which the contraction foretells the next
_STAGNANT = 1e-6  # one that rounding may keep up beside a critical point
_EXACT_PREDICTOR = 0.02  # the square of a first correction that needs no second, over the tolerance
_HARMLESS = 1e-5  # one that need not contract


class PathControl(NamedTuple):
    purpose: Counts
    step: Lanes
    step_size: Lanes  # the step that the bends of the path allow
    ahead: Lanes  # the distance to a critical point that has been seen
    width: Lanes  # of the step that may pass it
    finishing: Mask  # the trial aims at the goal
    loosest: Lanes  # of its tolerances
    at_goal: Lanes  # the tolerance

    @staticmethod
    def first(designs: int, accuracy: float | None) -> "PathControl":
        """A path with a history has the same `accuracy` throughout: its goal can be no better than its steps."""
        zero, purpose = jnp.zeros(designs), jnp.full(designs, STARTING)
        tolerances = zero + (accuracy or ROUGH), zero + (accuracy or _FINE)
        return PathControl(purpose, zero, zero + _FIRST_STEP, zero + jnp.inf, zero, zero > 0, *tolerances)

    @property
    def moves(self) -> Mask:
        return self.purpose >= STEPPING

    @property
    def tolerance(self) -> Lanes:
        """Truncation breaks a frame's symmetry, and near a bifurcation too much would make a sharp bend of that."""
        at_limit = (self.ahead < jnp.inf) & (self.width == LIMIT_WIDTH)
        wanted = jnp.where(at_limit, jnp.minimum(2e-7 * self.step_size**2, _FINE), 4e-6 * self.step**2)
        stepping = jnp.clip(wanted, _FINEST, ROUGH)
        wanted = jnp.where(self.finishing, self.at_goal, jnp.where(self.purpose == STEPPING, stepping, ROUGH))
        return jnp.where(self.purpose == RESTARTING, ROUGH, jnp.minimum(wanted, self.loosest))


class PathDecision(NamedTuple):
    """A trial is accepted or rejected; or set aside, having overshot the goal or detected a critical point."""

    accepted: Mask
    rejected: Mask
    overshot: Mask
    detected: Mask
    located: Mask  # accepted, with a critical point in it

    @property
    def ended(self) -> Mask:
        return self.accepted | self.rejected | self.overshot | self.detected


def convergence(
    control: PathControl, iterate: CorrectedPoint, tries: Counts, last_correction: Lanes, free_tries: int = 3
) -> tuple[Mask, Mask]:
    """Whether the trial has converged, and whether it will not. Every test is written so that a NaN fails it."""
    correction = iterate.correction
    tolerance = control.tolerance
    fits = (iterate.indicator.max(0) <= 1) | ~control.moves
    contraction = divide(correction, last_correction)
    # The correction is applied, and leaves about itself times the contraction squared.
    left = correction * jnp.where(last_correction > 0, jnp.clip(contraction, 0.01, 1.0), 1.0) ** 2
    small = (correction <= 0.1 * jnp.maximum(tolerance, _FINE)) | (correction <= _QUADRATIC) & (left <= tolerance)
    # Beside a bifurcation the soft mode amplifies rounding, and the corrections stop falling.
    small |= (tries >= 2) & (correction <= _STAGNANT) & (contraction > 0.5)
    # Near a critical point the tangent and the critical mode must be right too, which takes one iteration more.
    fine = (control.purpose == STEPPING) & (control.step < 0.03)
    enough = jnp.where(fine, (tries >= 2) & (correction <= _STAGNANT), tries >= control.moves)
    if iterate.point.internal is not None:
        # From one event to the next the predictor is often all but exact.
        is_exact = ~fine & (correction**2 <= _EXACT_PREDICTOR * tolerance)
        small, enough = small | is_exact, enough | is_exact
    converged = small & (iterate.estimate.error.max(0) <= tolerance) & fits & enough
    contracts = (tries < free_tries) | (contraction < 1) | (correction < _HARMLESS)
    return converged, ~converged & ~(fits & contracts & (correction < jnp.inf) & (tries < _ITERATIONS))


def decide_step(
    control: PathControl, converged: Mask, diverged: Mask, step: TrialStep, passed: Crossing, past_goal: Mask
) -> PathDecision:
    stepping = control.purpose == STEPPING
    smooth = converged & (~stepping | (step.bend <= 2 * _BEND) & ~passed.may_turn_twice)
    smooth &= ~control.moves | (step.length < 3 * control.step)
    overshot = smooth & control.moves & ~control.finishing & past_goal
    critical = smooth & stepping & ~overshot & (passed.kind != REGULAR)
    detected = critical & (step.length > 1.05 * passed.width)
    accepted, rejected = smooth & ~overshot & ~detected, diverged | converged & ~smooth
    return PathDecision(accepted, rejected, overshot, detected, critical & ~detected)


def next_control(
    control: PathControl,
    decision: PathDecision,
    step: TrialStep,
    passed: Crossing,
    purpose: Counts,
    base: ConvergedPoint,
    to_goal: Lanes,
    preloading: Mask,
) -> PathControl:
    """The control of a trial with this `purpose` from this `base`, whose distance `to_goal` is an estimate.

    Where a frame yields, its scales are those of yielding: the path is then nearly straight from event to event.
    """
    first, longest, stretch = _FIRST_STEP, _LONGEST_STEP, 1.01
    if base.point.internal is not None:
        first, longest = (jnp.where(preloading, _STAGE_STEP, size) for size in (_LONGEST_STEP, _EVENTFUL_STEP))
        stretch = jnp.where(control.ahead < jnp.inf, stretch, 1.25)
    stepped = decision.accepted & (control.purpose == STEPPING)
    growth = jnp.clip(divide(_BEND * step.length, jnp.maximum(step.bend, 1e-9) * control.step_size), 0.6, 2.0)
    grown = jnp.minimum(growth * control.step_size, longest)
    is_telling = step.length > 0.5 * control.step_size
    if base.point.internal is not None:
        # Events cut most steps short, and those too can show that the path is straight.
        is_telling |= (step.length > 0.05 * control.step_size) & (growth > 1)
    step_size = jnp.where(stepped & is_telling, grown, control.step_size)
    # A first step that fails shrinks the scales instead.
    step_size = jnp.where(decision.rejected & (base.previous.distance > 0), 0.43 * control.step, step_size)
    step_size = jnp.where(decision.accepted & (purpose == SWITCHING), _BRANCH_STEP, step_size)
    step_size = jnp.where((purpose == STARTING) | (control.purpose == STARTING), first, step_size)

    # A forecast that has been overrun is dropped.
    ahead = control.ahead - jnp.where(stepped, step.length, 0.0)
    ahead = jnp.where(decision.located | (ahead <= 0), jnp.inf, ahead)
    ahead = jnp.where(decision.detected, jnp.clip(passed.fraction, 0.02, 0.98) * step.length, ahead)
    width = jnp.where(decision.detected, passed.width, control.width)
    limit = step_limit_by_eigenvalue(base.previous, base.tests.eigenvalue)
    size = jnp.where(ahead < jnp.inf, step_towards(ahead, width), limit)
    size = jnp.minimum(size, step_size)

    # A goal just beyond the step is taken now, rather than left for a step of next to nothing.
    in_reach = ~decision.rejected & (purpose == STEPPING) & (to_goal > 0) & (to_goal <= stretch * size)
    finishing = (purpose >= STEPPING) & (decision.overshot | in_reach)
    size = jnp.where(purpose < STEPPING, 0.0, jnp.where(finishing, to_goal, size))
    return PathControl(purpose, size, step_size, ahead, width, finishing, control.loosest, control.at_goal)
