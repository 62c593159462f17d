"""Step control: how near an iterate is to equilibrium, whether its load step stands, and the next step size.

A step stands if Newton's method contracts, the end tangents account for the chord, and the number of unstable modes is
unchanged. That number may change only over a short step with no kink: a bifurcation. Towards a limit point the steps
shrink to nothing.

Every vector is measured member by member in two channels: *motion* (rotations, and displacements from the member's
start over its length) and *action* (forces, and moments over the longest length). No tolerance is absolute.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.assembly.shooting.mesh import NEARLY_CONVERGED
from jaxbeam.assembly.shooting.residual import Station, Unknowns
from jaxbeam.elements.rod import Rod
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, leading, tree_where
from jaxbeam.numerics.dense import contract, total
from jaxbeam.numerics.loops import Index, bounded_scan, row_of
from jaxbeam.numerics.rotations import DIFFERENCE, RETRACT

Channels = Float[Array, "2 member *lanes"]

# Changes below this fraction of the state are noise. So a frame counts as perfect, and keeps its bifurcations,
# if its imperfections are below about 1e-9.
_NOISE = 1e-6
# A member's path is judged once it changes by this fraction of the most that any member changes.
_IDLE = 1e-3

_ITERATIONS = 12  # a step
_STRAIGHT_ENOUGH = 0.4  # a snap gives at most 1/3
_LARGEST_TURN = 2.0  # predicted for one step, in radians
_CROSSING = (1e-6, 1e-3)  # the steps that may pass a bifurcation, as fractions of the load factor
_STALLED = 1e-9  # a step, likewise
_ROUGH = 1e-2  # the error of truncation above which an iteration is done again
_INHERITED = 1e-7  # the least scale of one channel, over what rounding hands it from the other
_LEAST_MOTION = 1e-4  # of that which the forces could cause
_KINK = 1e-2  # over the chord of a step, beyond which it is not smooth
_NEGLIGIBLE = 1e-9  # a correction that ends the iteration, whatever the tolerance


class _Products(NamedTuple):
    """Mean inner products over a member's stations. The chord runs from the last equilibrium to the iterate."""

    state: Channels
    correction: Channels
    chord: Channels
    chord_old: Channels  # with the rate at the last equilibrium
    chord_new: Channels  # with the rate at the iterate
    old: Channels
    new: Channels
    old_new: Channels


# The vectors of each of those products, from (state, correction, chord, old rate, new rate).
_PAIRS = np.array([(0, 0), (1, 1), (2, 2), (2, 3), (2, 4), (3, 3), (4, 4), (3, 4)]).T


class StepNorms(NamedTuple):
    correction: Lanes  # relative to the state
    turn: Lanes  # the motion of the correction
    noise: Lanes  # of a motion
    motion: Lanes  # of the state
    speeds: Channels  # per load factor
    straightness: Lanes  # 1 on a straight path; see `step_norms`
    smooth: Mask  # no kink, as there is where a step jumps the sharp bend of an imperfect frame's path
    softening: Lanes  # the square of the factor by which the step raised the speed
    sensitivity: Float[Array, "member *lanes"]  # relative change per load factor


def step_norms(
    rod: Rod, intervals: Counts, step: Lanes, base: Unknowns, base_rate: Unknowns, trial: Unknowns, changes: Unknowns
) -> StepNorms:
    """Judge the iterate `trial` + correction; `changes` holds Newton's correction and the rate with the load factor.

    A step that hides a snap moves further than its end tangents account for: over the flattest snap, a cubic
    inflection, one of them covers at most a third of the chord. `straightness` is the least fraction covered.
    """
    p = _products(rod, intervals, base, base_rate, trial, changes)
    # One array of roots is one kernel.
    states, corrections, chords, speeds = jnp.sqrt(jnp.stack([p.state, p.correction, p.chord, p.new]))
    (motion, action), (turns, pulls), section = states, corrections, rod.section
    translations = *trial.starts[0, : rod.dimension], *trial.end[: rod.dimension]
    travel = jnp.sqrt(total(u**2 for u in translations)) / rod.length
    # A straight column has next to no motion, and a frame that settles freely no action. What stands in for each is
    # the size of the other whose rounding errors it inherits.
    latent_motion = jnp.minimum(1.0, (action * rod.length**2 / section.EI).max(axis=0))
    latent_motion += _INHERITED * travel.max(axis=0)
    action_scale = action.max(axis=0) + _INHERITED * (section.EA + section.EI / rod.length**2) * (motion + travel)
    top_motion = motion.max(axis=0)
    correction = jnp.maximum(divide(turns, top_motion + _LEAST_MOTION * latent_motion), divide(pulls, action_scale))

    size = states.max(axis=1, keepdims=True)
    noise = _NOISE * jnp.stack(jnp.broadcast_arrays(top_motion + latent_motion, action_scale))
    advance = chords.max(axis=1, keepdims=True)
    floor = (noise + _IDLE * advance) ** 2
    covered = 1 + divide(step * jnp.minimum(p.chord_old, p.chord_new) - p.chord, p.chord + floor)
    straightness = jnp.where(step**2 * p.old_new + floor >= 0, covered, 0.0)

    # Across a bifurcation with the imperfection e, the tangents miss the chord by m and M > m, with m²/M ≈ e/step
    # wherever in the step it lies.
    misses = (p.chord - 2 * step * p.chord_old + step**2 * p.old, p.chord - 2 * step * p.chord_new + step**2 * p.new)
    kink = divide(jnp.minimum(*misses), jnp.sqrt(jnp.maximum(jnp.maximum(*misses), 0.0)))

    still = noise[0, 0] ** 2
    return StepNorms(
        correction=correction.max(axis=0),
        turn=turns.max(axis=0),
        noise=noise[0, 0],
        motion=top_motion,
        speeds=speeds,
        straightness=straightness.min(axis=(0, 1)),
        smooth=(kink <= _KINK * advance + noise).all(axis=(0, 1)),
        softening=divide(step**2 * p.new[0].max(axis=0) + still, step**2 * p.old[0].max(axis=0) + still),
        sensitivity=divide(speeds, jnp.stack([jnp.minimum(motion, 1.0), action]) + noise + _IDLE * size).max(0),
    )


def _products(
    rod: Rod, intervals: Counts, base: Unknowns, base_rate: Unknowns, trial: Unknowns, changes: Unknowns
) -> _Products:
    def vectors(base: Station, old: Station, trial: Station, changes: Array) -> Float[Array, "row 5 member *lanes"]:
        correction, new = changes[:, 0], changes[:, 1]
        iterate = rod.apply(RETRACT, trial, correction)
        return jnp.stack([iterate, correction, rod.apply(DIFFERENCE, iterate, base), old, new], axis=1)

    (d, n), zero = (rod.dimension, rod.n_dof), jnp.zeros_like(rod.length)
    rows, ends, _ = zip(base, base_rate, trial, changes, strict=True)
    origin = vectors(*(row[0] for row in rows))
    axis = (rod.chord + trial.end[:d] - trial.starts[0, :d]) / rod.length
    # Along the path a force counts for the energy that it stores, which is little in line with a slender member.
    # Else the tension of a rod with held ends, which grows with the load squared, would force tiny first steps.
    discount = 1 - jnp.minimum(1.0, 3 * jnp.sqrt(rod.section.EI / rod.section.EA) / rod.length)
    discount /= jnp.maximum(contract(axis, axis), 0.25)
    on_path = leading(np.arange(5) >= 2, origin[0])
    along = jnp.stack([*[zero] * n, *axis, *[zero] * (n - d)])[:, None]
    units = jnp.stack([rod.length] * d + [zero + 1] * n + [zero + rod.length.max(axis=0)] * (n - d))[:, None]
    is_translation = leading(np.arange(2 * n) < d, origin)

    def add(sums: Array, index: Index, _: None) -> tuple[Array, None]:
        """The station after a member's last interval is its end."""
        station = vectors(*tree_where(index < intervals, row_of(rows, index), ends))
        axial = on_path * discount * contract(axis, station[n : n + d])
        parts = (station - jnp.where(is_translation, origin, 0.0) - axial * along) / units
        parts = parts.reshape(2, n, *station.shape[1:])
        products = total(parts[:, i, _PAIRS[0]] * parts[:, i, _PAIRS[1]] for i in range(n))
        return jnp.where(index <= intervals, sums + products, sums), None

    nothing = jnp.zeros((2, len(_Products._fields), *zero.shape))
    sums, _ = bounded_scan(intervals + 1, add, nothing, length=len(base.starts) + 1)
    return _Products(*(sums / (intervals + 1)).swapaxes(0, 1))


class LoadStepControl(NamedTuple):
    """The step being tried."""

    step: Lanes
    remeshing: Mask  # it waits while the equilibrium and its rate are found on a new mesh
    iterations: Counts  # iterations so far
    rejections: Counts  # steps rejected in a row
    correction: Lanes  # the last one, relative; zero if there is none
    allowed_turn: Lanes  # the most that the next one may move
    speed: Lanes  # motion per load factor at the last equilibrium

    @staticmethod
    def first(designs: int) -> "LoadStepControl":
        zero, count = jnp.zeros(designs), jnp.zeros(designs, int)
        return LoadStepControl(zero + 1, zero == 0, count, count, zero, zero + jnp.inf, zero)

    def stalled(self, factor: Lanes) -> Mask:
        return self.step < jnp.maximum(_STALLED * factor, 1e-30)


class LoadStepTrial(NamedTuple):
    """What one iteration showed."""

    factor: Lanes
    sizes: StepNorms
    error: Lanes  # of truncation
    indicator: Lanes
    crossed: Mask  # the negative pivots differ from the last equilibrium's
    is_void: Mask  # the iteration served another purpose, and says nothing


class LoadStepDecision(NamedTuple):
    accepted: Mask
    rejected: Mask
    repeated: Mask  # the correction is not applied

    @property
    def starts_step(self) -> Mask:
        return self.accepted | self.rejected


def decide_load_step(control: LoadStepControl, trial: LoadStepTrial, tolerance: float) -> LoadStepDecision:
    """Every test is written so that a NaN fails it."""
    factor, sizes, error, indicator, crossed, is_void = trial
    # The correction is applied. What remains is that times the rate of contraction squared or, at worst, to the first.
    correction, rate = sizes.correction, sizes.correction / control.correction
    contracted = (correction <= tolerance**0.5) & (correction * rate * jnp.maximum(rate, 0.03) <= tolerance)
    converged = (error <= tolerance) & (contracted | (correction <= max(10 * tolerance, _NEGLIGIBLE)))
    rough = error > _ROUGH

    may_cross = (control.step <= _CROSSING[1] * factor) & ((control.step >= _CROSSING[0] * factor) | (factor == 1))
    on_path = control.remeshing | jnp.where(crossed, may_cross & sizes.smooth, sizes.straightness >= _STRAIGHT_ENOUGH)
    fits = control.remeshing | (indicator <= 1)
    contracts = sizes.turn <= control.allowed_turn + sizes.noise
    has_left_path = (correction < NEARLY_CONVERGED) & (sizes.straightness < 0.2)
    diverged = ~control.remeshing & jnp.where(crossed, ~may_cross, has_left_path)
    may_converge = fits & (rough | (contracts & ~diverged)) & (control.iterations < _ITERATIONS)

    accepted = ~is_void & converged & on_path & fits
    rejected = ~is_void & ~accepted & (converged | ~may_converge)
    return LoadStepDecision(accepted, rejected, is_void | (rough & ~rejected))


def next_load_step(
    control: LoadStepControl, trial: LoadStepTrial, decision: LoadStepDecision, remaining: Lanes, remeshes: Mask
) -> LoadStepControl:
    """`remeshes` tells whether the mesh is about to change."""
    sizes, (accepted, rejected, repeated) = trial.sizes, decision
    most_growth = jnp.where(control.iterations < 2, 4.0, 2.0)
    growth = jnp.clip(0.6 / (1 - jnp.minimum(sizes.straightness, 0.9)), 1.0, most_growth)
    growth = jnp.where(control.rejections > 0, 1.0, growth)
    # Near a limit point 1/speed² falls linearly to zero, which tells how far off it is.
    distance_to_limit = jnp.where(sizes.softening > 1, jnp.maximum(0.8 / (sizes.softening - 1), 0.1), jnp.inf)
    # Uneven cuts keep a load that is a round multiple of a critical one from landing on it.
    reduction = jnp.where(control.rejections > 0, 0.23, 0.43)
    change = jnp.where(rejected, reduction, 1.0)
    change = jnp.where(accepted & ~control.remeshing, jnp.minimum(growth, distance_to_limit), change)
    speed = jnp.where(accepted, sizes.speeds[0].max(axis=0), control.speed)
    step = jnp.minimum(jnp.minimum(control.step, remaining) * change, _LARGEST_TURN / speed)

    remeshing = jnp.where(decision.starts_step, remeshes, control.remeshing)
    # A change of mesh moves the solution by about the error of the old one.
    next_turn = 0.9 * sizes.turn + 30 * trial.error * sizes.motion
    # The first correction may go into the forces of a taut member, and only the second into its shape.
    next_turn = jnp.maximum(next_turn, jnp.where(control.correction == 0, 0.6 * control.allowed_turn, 0.0))
    next_turn = jnp.where(repeated, control.allowed_turn, next_turn)
    return LoadStepControl(
        step=step,
        remeshing=remeshing,
        iterations=jnp.where(decision.starts_step, 0, control.iterations + 1),
        rejections=jnp.where(accepted, 0, control.rejections + rejected),
        correction=jnp.where(decision.starts_step | repeated, 0.0, sizes.correction),
        allowed_turn=jnp.where(decision.starts_step, jnp.where(remeshing, jnp.inf, step * speed), next_turn),
        speed=speed,
    )
