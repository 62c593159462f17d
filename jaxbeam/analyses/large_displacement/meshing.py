"""How finely members are divided: into intervals for stability, and each interval into segments for accuracy."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.analyses.shooting.equations import Mesh, halvings
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.elastica.gauge import Gauge
from jaxbeam.elements.elastica.member import ORDER
from jaxbeam.elements.marching import MOST_SEGMENTS
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading

# Wavenumber × length of an interval. Below π no clamped interval can buckle, whatever its shape (Wirtinger's
# inequality), and shooting over it amplifies an error less than a hundred times.
_LONGEST = 3.1

# Of `crowding`, which must not pass 1. Intervals are halved early, so that the next load step has room.
HALVE_AT = 0.6
FULL_AT = 0.85

BEDDED = _LONGEST * HALVE_AT  # (k/EI)^¼ × the length of an interval on a foundation
_TAPERED = 0.4  # the steepness of a taper, over a segment


def first_mesh(beam: Beam, most_intervals: int) -> Mesh:
    """For the unloaded frame, in which only a foundation or a taper calls for any division."""
    ones, rod = jnp.ones(beam.length.shape, int), beam.rod
    if rod.foundation is None and rod.steepness is None:
        return Mesh(ones, ones)
    bedded = 0.0 if rod.foundation is None else (rod.foundation / rod.EI) ** 0.25 * beam.length / BEDDED
    segments = 0.0 if rod.steepness is None else rod.steepness / _TAPERED
    intervals = halvings(jnp.maximum(bedded, segments / (HALVE_AT * MOST_SEGMENTS)), most_intervals)
    return Mesh(intervals, jnp.clip(jnp.ceil(jnp.nan_to_num(segments) / intervals), 1, MOST_SEGMENTS).astype(int))


def crowding(beam: Beam, gauge: Gauge, mesh: Mesh, tolerance: Lanes | float) -> Lanes:
    """The length of each member's intervals over the most that is allowed."""
    waves = gauge.wavenumber * beam.length / mesh.intervals
    return jnp.maximum(waves / _LONGEST, _segments_for(gauge, mesh, tolerance) / MOST_SEGMENTS)


def next_segments(
    beam: Beam, gauge: Gauge, mesh: Mesh, tolerance: Lanes | float, distance: Lanes, predicted: Array, anew: Mask
) -> Counts:
    """The segments for an iterate that Newton's method, or the predictor, has just moved by the relative `distance`.

    Iterations are coarse until the next may be the last. `predicted` is the motion and the action that a new step adds.
    """
    coarse = jnp.clip(1e-3 * distance**3, tolerance, jnp.maximum(tolerance, 1e-3))
    needed = _segments_for(gauge, mesh, jnp.where(distance**4 > tolerance, coarse, tolerance))
    waves = jnp.maximum(predicted[0], jnp.sqrt(predicted[1] / beam.rod.EI) * beam.length) / mesh.intervals
    # Within a step the count only rises, so that it cannot go back and forth.
    needed = jnp.maximum(needed, jnp.where(anew, 1.2 * jnp.minimum(waves, _LONGEST), mesh.segments))
    return jnp.clip(jnp.ceil(jnp.nan_to_num(needed)), 1, MOST_SEGMENTS).astype(int)


def _segments_for(gauge: Gauge, mesh: Mesh, tolerance: Lanes | float) -> Lanes:
    """The segments an interval that would bring the error to `tolerance`, not rounded."""
    return 1.05 * mesh.segments * (gauge.error / tolerance) ** (1 / ORDER)


def spread(starts: Array, halved: Mask) -> Array:
    """Halve intervals: both halves get the state at the start of the whole, until `fill` corrects the second."""
    return lax.cond(
        halved.any(), lambda: jnp.where(halved, jnp.repeat(starts, 2, axis=0)[: len(starts)], starts), lambda: starts
    )


def fill(starts: Array, gaps: Float[Array, "interval 6 case member *lanes"], halved: Mask) -> Array:
    """Start each second half where the first one ends, which is the first's gap away."""
    second = leading(np.arange(len(starts)) % 2 == 1, starts)
    return lax.cond(
        halved.any(),
        lambda: jnp.where(halved & second, starts + jnp.roll(gaps[:, :, 0], 1, axis=0), starts),
        lambda: starts,
    )
