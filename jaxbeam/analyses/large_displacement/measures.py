"""How near an iterate is to equilibrium, and whether a load step stayed on its path.

Every vector is measured member by member in two channels: *motion* (rotations, and displacements from the member's
start over its length) and *action* (forces, and moments over the longest length). No tolerance is absolute.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.analyses.shooting.equations import Station, Unknowns
from jaxbeam.elements.beam import Beam
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, choose, divide, leading
from jaxbeam.numerics.loops import Index, row_of, scan_first
from jaxbeam.numerics.planar import Vector, arc_chord
from jaxbeam.numerics.small import total

Channels = Float[Array, "2 member *lanes"]

# Changes below this share of the state are noise. So a frame counts as perfect, and keeps its bifurcations,
# if its imperfections are below about 1e-9.
_NOISE = 1e-6
# A member's path is judged once it changes by this share of the most that any member changes.
_IDLE = 1e-3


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


class Measures(NamedTuple):
    correction: Lanes  # relative to the state
    turn: Lanes  # the motion of the correction
    noise: Lanes  # of a motion
    motion: Lanes  # of the state
    speeds: Channels  # per load factor
    straightness: Lanes  # 1 on a straight path; see `measure`
    smooth: Mask  # no kink, as there is where a step jumps the sharp bend of an imperfect frame's path
    softening: Lanes  # the square of the factor by which the step raised the speed
    sensitivity: Float[Array, "member *lanes"]  # relative change per load factor


def measure(
    beam: Beam, intervals: Counts, step: Lanes, base: Unknowns, base_rate: Unknowns, trial: Unknowns, changes: Unknowns
) -> Measures:
    """Judge the iterate `trial` + correction; `changes` holds Newton's correction and the rate with the load factor.

    A step that hides a snap moves further than its end tangents account for: over the flattest snap, a cubic
    inflection, one of them covers at most a third of the chord. `straightness` is the least share covered.
    """
    p = _products(beam, intervals, base, base_rate, trial, changes)
    # One array of roots is one kernel.
    states, corrections, chords, speeds = jnp.sqrt(jnp.stack([p.state, p.correction, p.chord, p.new]))
    (motion, action), (turns, pulls), rod = states, corrections, beam.rod
    travel = jnp.sqrt(total(u**2 for u in (*trial.starts[0, :2], *trial.end[:2]))) / beam.length
    # A straight column has next to no motion, and a frame that settles freely no action. What stands in for each is
    # the size of the other whose rounding errors it inherits.
    latent_motion = jnp.minimum(1.0, (action * beam.length**2 / rod.EI).max(axis=0)) + 1e-7 * travel.max(axis=0)
    action_scale = action.max(axis=0) + 1e-7 * (rod.EA + rod.EI / beam.length**2) * (motion + travel)
    top_motion = motion.max(axis=0)
    correction = jnp.maximum(divide(turns, top_motion + 1e-4 * latent_motion), divide(pulls, action_scale))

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
    return Measures(
        correction=correction.max(axis=0),
        turn=turns.max(axis=0),
        noise=noise[0, 0],
        motion=top_motion,
        speeds=speeds,
        straightness=straightness.min(axis=(0, 1)),
        smooth=(kink <= 1e-2 * advance + noise).all(axis=(0, 1)),
        softening=divide(step**2 * p.new[0].max(axis=0) + still, step**2 * p.old[0].max(axis=0) + still),
        sensitivity=divide(speeds, jnp.stack([jnp.minimum(motion, 1.0), action]) + noise + _IDLE * size).max(0),
    )


def _products(
    beam: Beam, intervals: Counts, base: Unknowns, base_rate: Unknowns, trial: Unknowns, changes: Unknowns
) -> _Products:
    def vectors(base: Station, old: Station, trial: Station, changes: Array) -> Float[Array, "6 5 member *lanes"]:
        correction, new = changes[:, 0], changes[:, 1]
        return jnp.stack([trial + correction, correction, trial + correction - base, old, new], axis=1)

    rows, ends, _ = zip(base, base_rate, trial, changes, strict=True)
    origin = vectors(*(row[0] for row in rows))
    longest = beam.length.max(axis=0)

    axis = arc_chord(beam.tangent, beam.length, 0.0 if beam.rod.curvature is None else beam.rod.curvature)
    axis = Vector(*((a + trial.end[i] - trial.starts[0, i]) / beam.length for i, a in enumerate(axis)))
    # Along the path a force counts for the energy that it stores, which is little in line with a slender member.
    # Else the tension of a beam with held ends, which grows with the load squared, would force tiny first steps.
    discount = 1 - jnp.minimum(1.0, 3 * jnp.sqrt(beam.rod.EI / beam.rod.EA) / beam.length)
    discount /= jnp.maximum(axis.dot(axis), 0.25)
    on_path = leading(np.arange(5) >= 2, origin[0])

    zero = jnp.zeros_like(beam.length)
    along = jnp.stack([zero, zero, zero, axis.x, axis.y, zero])[:, None]
    units = jnp.stack([beam.length, beam.length, zero + 1, zero + 1, zero + 1, zero + longest])[:, None]
    is_move = leading(np.arange(6) < 2, origin)

    def add(sums: Array, index: Index, _: None) -> tuple[Array, None]:
        """The station after a member's last interval is its end."""
        station = vectors(*choose(index < intervals, row_of(rows, index), ends))
        pull = on_path * discount * axis.dot(Vector(station[3], station[4]))
        parts = ((station - jnp.where(is_move, origin, 0.0) - pull * along) / units).reshape(2, 3, *station.shape[1:])
        products = total(parts[:, i, _PAIRS[0]] * parts[:, i, _PAIRS[1]] for i in range(3))
        return jnp.where(index <= intervals, sums + products, sums), None

    nothing = jnp.zeros((2, len(_Products._fields), *zero.shape))
    sums, _ = scan_first(intervals + 1, add, nothing, length=len(base.starts) + 1)
    return _Products(*(sums / (intervals + 1)).swapaxes(0, 1))
