"""When a load step stands, and how long the next one is.

A step stands if Newton's method contracts, the end tangents account for the chord, and the number of unstable modes
is unchanged. That number may change only over a short step with no kink: a bifurcation. Towards a limit point the steps
shrink to nothing. Each array has one number a design.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxbeam.analyses.large_displacement.measures import Measures
from jaxbeam.numerics.arrays import Counts, Lanes, Mask

NEARLY_THERE = 0.02  # a relative correction after which the iterate can be judged
_ITERATIONS = 12  # a step
_STRAIGHT_ENOUGH = 0.4  # a snap gives at most 1/3
_LARGEST_TURN = 2.0  # predicted for one step, in radians
_CROSSING = (1e-6, 1e-3)  # the steps that may pass a bifurcation, as shares of the load factor
_STALLED = 1e-9  # a step, likewise
_ROUGH = 1e-2  # the error of truncation above which an iteration is done again


class Stride(NamedTuple):
    """The step being tried."""

    step: Lanes
    resting: Mask  # it waits while the equilibrium and its rate are found on a new mesh
    tries: Counts  # iterations so far
    setbacks: Counts  # steps rejected in a row
    correction: Lanes  # the last one, relative; zero if there is none
    allowed_turn: Lanes  # the most that the next one may move
    speed: Lanes  # motion per load factor at the last equilibrium

    @staticmethod
    def first(designs: int) -> "Stride":
        zero, count = jnp.zeros(designs), jnp.zeros(designs, int)
        return Stride(zero + 1, zero == 0, count, count, zero, zero + jnp.inf, zero)

    def stalled(self, factor: Lanes) -> Mask:
        return self.step < jnp.maximum(_STALLED * factor, 1e-30)


class Trial(NamedTuple):
    """What one iteration showed."""

    factor: Lanes
    sizes: Measures
    error: Lanes  # of truncation
    crowding: Lanes
    crossed: Mask  # the negative pivots differ from the last equilibrium's
    void: Mask  # the iteration served another purpose, and says nothing


class Verdict(NamedTuple):
    accepted: Mask
    rejected: Mask
    repeated: Mask  # the correction is not applied

    @property
    def anew(self) -> Mask:
        return self.accepted | self.rejected


def judge(stride: Stride, trial: Trial, tolerance: float) -> Verdict:
    """Every test is written so that a NaN fails it."""
    factor, sizes, error, crowding, crossed, void = trial
    # The correction is applied. What remains is that times the rate of contraction squared or, at worst, to the first.
    correction, rate = sizes.correction, sizes.correction / stride.correction
    contracted = (correction <= tolerance**0.5) & (correction * rate * jnp.maximum(rate, 0.03) <= tolerance)
    converged = (error <= tolerance) & (contracted | (correction <= max(10 * tolerance, 1e-9)))
    rough = error > _ROUGH

    may_cross = (stride.step <= _CROSSING[1] * factor) & ((stride.step >= _CROSSING[0] * factor) | (factor == 1))
    on_path = stride.resting | jnp.where(crossed, may_cross & sizes.smooth, sizes.straightness >= _STRAIGHT_ENOUGH)
    fits = stride.resting | (crowding <= 1)
    contracts = sizes.turn <= stride.allowed_turn + sizes.noise
    strays = ~stride.resting & jnp.where(crossed, ~may_cross, (correction < NEARLY_THERE) & (sizes.straightness < 0.2))
    hopeful = fits & (rough | (contracts & ~strays)) & (stride.tries < _ITERATIONS)

    accepted = ~void & converged & on_path & fits
    rejected = ~void & ~accepted & (converged | ~hopeful)
    return Verdict(accepted, rejected, void | (rough & ~rejected))


def next_stride(stride: Stride, trial: Trial, verdict: Verdict, remaining: Lanes, rests: Mask) -> Stride:
    """`rests` tells whether the mesh is about to change."""
    sizes, (accepted, rejected, repeated) = trial.sizes, verdict
    growth = jnp.clip(0.6 / (1 - jnp.minimum(sizes.straightness, 0.9)), 1.0, jnp.where(stride.tries < 2, 4.0, 2.0))
    growth = jnp.where(stride.setbacks > 0, 1.0, growth)
    # Near a limit point 1/speed² falls linearly to zero, which tells how far off it is.
    room = jnp.where(sizes.softening > 1, jnp.maximum(0.8 / (sizes.softening - 1), 0.1), jnp.inf)
    # Uneven cuts keep a load that is a round multiple of a critical one from landing on it.
    cut = jnp.where(stride.setbacks > 0, 0.23, 0.43)
    change = jnp.where(accepted & ~stride.resting, jnp.minimum(growth, room), jnp.where(rejected, cut, 1.0))
    speed = jnp.where(accepted, sizes.speeds[0].max(axis=0), stride.speed)
    step = jnp.minimum(jnp.minimum(stride.step, remaining) * change, _LARGEST_TURN / speed)

    resting = jnp.where(verdict.anew, rests, stride.resting)
    # A change of mesh moves the solution by about the error of the old one.
    next_turn = 0.9 * sizes.turn + 30 * trial.error * sizes.motion
    # The first correction may go into the forces of a taut member, and only the second into its shape.
    next_turn = jnp.maximum(next_turn, jnp.where(stride.correction == 0, 0.6 * stride.allowed_turn, 0.0))
    next_turn = jnp.where(repeated, stride.allowed_turn, next_turn)
    return Stride(
        step=step,
        resting=resting,
        tries=jnp.where(verdict.anew, 0, stride.tries + 1),
        setbacks=jnp.where(accepted, 0, stride.setbacks + rejected),
        correction=jnp.where(verdict.anew | repeated, 0.0, sizes.correction),
        allowed_turn=jnp.where(verdict.anew, jnp.where(resting, jnp.inf, step * speed), next_turn),
        speed=speed,
    )
