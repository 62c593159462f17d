"""When a trial on a path stands, and what the next one is. Each array has one number a design."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxbeam.analyses.path.correcting import Iterate
from jaxbeam.analyses.path.crossing import LIMIT_WIDTH, REGULAR, Crossing, approach, wary
from jaxbeam.analyses.path.footholds import Arrival, Foothold
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide

# What a trial is for: a stage's first point, the last one again on a finer mesh, a step, a step on to a new branch.
STARTING, RESTING, STEPPING, LEAVING = range(4)
SHORTEST_STEP = 1e-10

_FIRST_STEP, _BRANCH_STEP, _LONGEST_STEP = 0.6, 0.1, 0.9
_BEND = 0.15  # the angle aimed at between a step's chord and its end tangents; twice that is refused
_ITERATIONS = 10
_ROUGH = 5e-7  # the bound on a long step's truncation, which the error itself is well below


class Plan(NamedTuple):
    purpose: Counts
    step: Lanes
    pace: Lanes  # the step that the bends of the path allow
    ahead: Lanes  # the distance to a critical point that has been seen
    width: Lanes  # of the step that may pass it
    finishing: Mask  # the trial aims at the goal

    @staticmethod
    def first(designs: int) -> "Plan":
        zero = jnp.zeros(designs)
        return Plan(jnp.full(designs, STARTING), zero, zero + _FIRST_STEP, zero + jnp.inf, zero, zero > 0)

    @property
    def moves(self) -> Mask:
        return self.purpose >= STEPPING

    @property
    def tolerance(self) -> Lanes:
        """Truncation breaks a frame's symmetry, and near a bifurcation too much would make a sharp bend of that."""
        at_limit = (self.ahead < jnp.inf) & (self.width == LIMIT_WIDTH)
        wanted = jnp.where(at_limit, jnp.minimum(2e-7 * self.pace**2, 1e-8), 4e-6 * self.step**2)
        stepping = jnp.clip(wanted, 1e-11, _ROUGH)
        return jnp.where(self.finishing, 1e-8, jnp.where(self.purpose == STEPPING, stepping, _ROUGH))


class Verdict(NamedTuple):
    """A trial is accepted or rejected; or set aside, having overshot the goal or sighted a critical point."""

    accepted: Mask
    rejected: Mask
    overshot: Mask
    sighted: Mask
    located: Mask  # accepted, with a critical point in it

    @property
    def ended(self) -> Mask:
        return self.accepted | self.rejected | self.overshot | self.sighted


def convergence(plan: Plan, found: Iterate, tries: Counts, last_correction: Lanes) -> tuple[Mask, Mask]:
    """Whether the trial has converged, and whether it will not. Every test is written so that a NaN fails it."""
    correction, tolerance, fits = found.correction, plan.tolerance, (found.crowding.max(0) <= 1) | ~plan.moves
    contraction = divide(correction, last_correction)
    # The correction is applied, and leaves about itself times the contraction squared.
    left = correction * jnp.where(last_correction > 0, jnp.clip(contraction, 0.01, 1.0), 1.0) ** 2
    small = (correction <= 0.1 * jnp.maximum(tolerance, 1e-8)) | (correction <= 1e-3) & (left <= tolerance)
    # Beside a bifurcation the soft mode amplifies rounding, and the corrections stop falling.
    small |= (tries >= 2) & (correction <= 1e-6) & (contraction > 0.5)
    # Near a critical point the tangent and the softest mode must be right too, which takes one iteration more.
    fine = (plan.purpose == STEPPING) & (plan.step < 0.03)
    enough = jnp.where(fine, (tries >= 2) & (correction <= 1e-6), tries >= plan.moves)
    converged = small & (found.gauge.error.max(0) <= tolerance) & fits & enough
    contracts = (tries < 3) | (contraction < 1) | (correction < 1e-5)
    return converged, ~converged & ~(fits & contracts & (correction < jnp.inf) & (tries < _ITERATIONS))


def judge(plan: Plan, converged: Mask, hopeless: Mask, step: Arrival, passed: Crossing, past_goal: Mask) -> Verdict:
    stepping = plan.purpose == STEPPING
    smooth = converged & (~stepping | (step.bend <= 2 * _BEND) & ~passed.doubtful)
    smooth &= ~plan.moves | (step.length < 3 * plan.step)
    overshot = smooth & plan.moves & ~plan.finishing & past_goal
    critical = smooth & stepping & ~overshot & (passed.kind != REGULAR)
    sighted = critical & (step.length > 1.05 * passed.width)
    return Verdict(
        smooth & ~overshot & ~sighted, hopeless | converged & ~smooth, overshot, sighted, critical & ~sighted
    )


def replan(
    plan: Plan, verdict: Verdict, step: Arrival, passed: Crossing, purpose: Counts, foothold: Foothold, to_goal: Lanes
) -> Plan:
    """For a trial with this `purpose` from this `foothold`, whose distance `to_goal` has been estimated."""
    stepped = verdict.accepted & (plan.purpose == STEPPING)
    growth = jnp.clip(divide(_BEND * step.length, jnp.maximum(step.bend, 1e-9) * plan.pace), 0.6, 2.0)
    pace = jnp.where(
        stepped & (step.length > 0.5 * plan.pace), jnp.minimum(growth * plan.pace, _LONGEST_STEP), plan.pace
    )
    # A first step that fails shrinks the scales instead.
    pace = jnp.where(verdict.rejected & (foothold.earlier[0] > 0), 0.43 * plan.step, pace)
    pace = jnp.where(
        purpose == STARTING, _FIRST_STEP, jnp.where(verdict.accepted & (purpose == LEAVING), _BRANCH_STEP, pace)
    )

    # A forecast that has been overrun is dropped.
    ahead = plan.ahead - jnp.where(stepped, step.length, 0.0)
    ahead = jnp.where(verdict.located | (ahead <= 0), jnp.inf, ahead)
    ahead = jnp.where(verdict.sighted, jnp.clip(passed.share, 0.02, 0.98) * step.length, ahead)
    width = jnp.where(verdict.sighted, passed.width, plan.width)
    size = jnp.where(ahead < jnp.inf, approach(ahead, width), wary(foothold.earlier, foothold.signs.softness))
    size = jnp.minimum(size, pace)

    # A goal just beyond the step is taken now, rather than left for a step of next to nothing.
    in_reach = ~verdict.rejected & (purpose == STEPPING) & (to_goal > 0) & (to_goal <= 1.01 * size)
    finishing = (purpose >= STEPPING) & (verdict.overshot | in_reach)
    return Plan(
        purpose, jnp.where(purpose < STEPPING, 0.0, jnp.where(finishing, to_goal, size)), pace, ahead, width, finishing
    )
