"""How finely members are divided: into intervals for stability, and each interval into segments for accuracy."""

import jax.numpy as jnp

from jaxbeam.analyses.large_displacement.equations import Mesh
from jaxbeam.elements.elastica.beam import MOST_SEGMENTS, ORDER, Beam
from jaxbeam.elements.elastica.gauge import Gauge
from jaxbeam.numerics.arrays import Counts, Lanes

# Wavenumber × length of an interval. Below π no clamped interval can buckle, whatever its shape (Wirtinger's
# inequality), and shooting over it amplifies an error less than a hundred times.
_LONGEST = 3.1

# Of `crowding`, which must not pass 1. Intervals are halved early, so that the next load step has room.
HALVE_AT = 0.6
FULL_AT = 0.85


def first_mesh(beam: Beam, most_intervals: int) -> Mesh:
    """For the unloaded frame, in which only a foundation calls for intervals."""
    ones = jnp.ones(beam.length.shape, int)
    if beam.rod.foundation is None:
        return Mesh(ones, ones)
    needed = (beam.rod.foundation / beam.rod.EI) ** 0.25 * beam.length / (_LONGEST * HALVE_AT)
    halvings = jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(needed))), 0, most_intervals.bit_length() - 1)
    return Mesh(ones << halvings.astype(int), ones)


def segments_for(gauge: Gauge, mesh: Mesh, tolerance: Lanes | float) -> Lanes:
    """The segments an interval that would bring the error to `tolerance`, not rounded."""
    return 1.02 * mesh.segments * (gauge.error / tolerance) ** (1 / ORDER)


def whole_segments(segments: Lanes) -> Counts:
    return jnp.clip(jnp.ceil(jnp.nan_to_num(segments)), 1, MOST_SEGMENTS).astype(int)


def crowding(beam: Beam, gauge: Gauge, mesh: Mesh, tolerance: float) -> Lanes:
    """The length of each member's intervals over the most that is allowed."""
    waves = gauge.wavenumber * beam.length / mesh.intervals
    return jnp.maximum(waves / _LONGEST, segments_for(gauge, mesh, tolerance) / MOST_SEGMENTS)
