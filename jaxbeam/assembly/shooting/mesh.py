"""How finely members are divided: into shooting intervals for stability, and each into segments for accuracy."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.elements.propagation import MOST_SEGMENTS
from jaxbeam.elements.rod import Rod
from jaxbeam.elements.truncation import ErrorEstimate
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.rotations import RETRACT

DEFAULT_CAPACITY = 32  # shooting intervals, a member

# Wavenumber × length of an interval. Below π no clamped interval can buckle, whatever its shape (Wirtinger's
# inequality), and shooting over it amplifies an error less than a hundred times.
_LONGEST = 3.1

# Of `refinement_indicator`, which must not pass 1. Intervals are halved early, to allow for the next load step.
_HALVE_AT = 0.6
_FULL_AT = 0.85

ELASTICA_BETA_LENGTH = _LONGEST * _HALVE_AT  # (k/EI)^¼ × the length of an interval on a foundation
NEARLY_CONVERGED = 0.02  # a relative correction after which an iterate can be judged
_TAPERED = 0.4  # the steepness of a taper, over a segment


class Mesh(NamedTuple):
    """How each member is divided. Both counts are data, not shapes."""

    intervals: Int[Array, "member *lanes"]  # a power of two
    segments: Int[Array, "member *lanes"]  # in each interval

    def where(self, mask: Mask, segments: int = 1) -> "Mesh":
        """One interval for the other designs, so that a design which has ended does not lengthen the loops."""
        return Mesh(jnp.where(mask, self.intervals, 1), jnp.where(mask, self.segments, segments))

    def halved(self, mask: Mask) -> "Mesh":
        """Twice the intervals for these members, on segments that are no longer."""
        return Mesh(self.intervals * (1 + mask), jnp.where(mask, (self.segments + 1) // 2, self.segments))


def power_of_two(needed: Lanes, capacity: int) -> Counts:
    """The least power of two that is at least `needed`, or the greatest within the capacity."""
    return 1 << jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(needed))), 0, capacity.bit_length() - 1).astype(int)


def initial_mesh(rod: Rod, most_intervals: int) -> Mesh:
    """The mesh for the unloaded frame, in which only a foundation, a taper or warping calls for any division."""
    ones, section = jnp.ones(rod.length.shape, int), rod.section
    if section.foundation is None and section.steepness is None and section.wavenumber is None:
        return Mesh(ones, ones)
    beta = 0.0 if section.foundation is None else (section.foundation / section.EI) ** 0.25
    for_foundation = (
        (beta if section.wavenumber is None else beta + section.wavenumber) * rod.length / ELASTICA_BETA_LENGTH
    )
    segments = 0.0 if section.steepness is None else section.steepness / _TAPERED
    intervals = power_of_two(jnp.maximum(for_foundation, segments / (_HALVE_AT * MOST_SEGMENTS)), most_intervals)
    return Mesh(intervals, jnp.clip(jnp.ceil(jnp.nan_to_num(segments) / intervals), 1, MOST_SEGMENTS).astype(int))


def refinement_indicator(rod: Rod, estimate: ErrorEstimate, mesh: Mesh, tolerance: Lanes | float) -> Lanes:
    """The length of each member's intervals over the most that is allowed."""
    waves = estimate.wavenumber * rod.length / mesh.intervals
    return jnp.maximum(waves / _LONGEST, _segments_for(estimate, mesh, tolerance) / MOST_SEGMENTS)


def next_segments(
    rod: Rod,
    estimate: ErrorEstimate,
    mesh: Mesh,
    tolerance: Lanes | float,
    distance: Lanes,
    predicted: Array,
    starts_step: Mask,
) -> Counts:
    """The segments for an iterate that Newton's method, or the predictor, has just moved by the relative `distance`.

    Iterations are coarse until the next may be the last. `predicted` is the motion and the action that a new step adds.
    """
    coarse = jnp.clip(1e-3 * distance**3, tolerance, jnp.maximum(tolerance, 1e-3))
    needed = _segments_for(estimate, mesh, jnp.where(distance**4 > tolerance, coarse, tolerance))
    waves = jnp.maximum(predicted[0], jnp.sqrt(predicted[1] / rod.section.EI) * rod.length) / mesh.intervals
    # Within a step the count only rises, so that it cannot go back and forth.
    needed = jnp.maximum(needed, jnp.where(starts_step, 1.2 * jnp.minimum(waves, _LONGEST), mesh.segments))
    return jnp.clip(jnp.ceil(jnp.nan_to_num(needed)), 1, MOST_SEGMENTS).astype(int)


def _segments_for(estimate: ErrorEstimate, mesh: Mesh, tolerance: Lanes | float) -> Lanes:
    """The segments an interval that would bring the error to `tolerance`, not rounded."""
    return 1.05 * mesh.segments * (estimate.error / tolerance) ** (1 / estimate.order)


def halve_intervals(starts: Array, halved: Mask) -> Array:
    """Halve intervals: both halves get the state at the start of the whole, until `fill_halves` corrects the second."""
    return lax.cond(
        halved.any(), lambda: jnp.where(halved, jnp.repeat(starts, 2, axis=0)[: len(starts)], starts), lambda: starts
    )


def fill_halves(rod: Rod, starts: Array, gaps: Float[Array, "interval row case member *lanes"], halved: Mask) -> Array:
    """Start each second half where the first one ends, which is the first's gap away."""
    second = halved & leading(np.arange(len(starts)) % 2 == 1, starts)

    def filled() -> Array:
        return jnp.where(
            second, jax.vmap(functools.partial(rod.apply, RETRACT))(starts, jnp.roll(gaps[:, :, 0], 1, axis=0)), starts
        )

    return lax.cond(halved.any(), filled, lambda: starts)


class Refinement(NamedTuple):
    """The halving rule, by member. Load control and arc-length continuation share it."""

    is_too_coarse: Mask  # a rejected step was all but right, yet too long for its intervals, as it may be however short
    is_halved: Mask
    is_full: Mask  # it needs more intervals than the capacity

    @staticmethod
    def after(indicator: Lanes, correction: Lanes, accepted: Mask, rejected: Mask, can_refine: Mask) -> "Refinement":
        is_too_coarse = rejected & (correction < NEARLY_CONVERGED) & (indicator > 1)
        is_halved = can_refine & (is_too_coarse | accepted & (indicator > _HALVE_AT))
        return Refinement(is_too_coarse, is_halved, ~can_refine & (indicator > _FULL_AT))
