"""A second transfer function for a rod, whose only use is its derivative.

Differentiating a Taylor series doubles each of its Cauchy products, for each direction. Extrapolation needs only the
right side of the equations, and its order can follow the accuracy that an iterate is worth.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxbeam.elements.loaded_member import LoadedMember
from jaxbeam.elements.propagation import MOST_SEGMENTS, propagate
from jaxbeam.elements.rod import Interval
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.extrapolation import MOST_COLUMNS

_LONGEST_PHASE = 3.0  # of a step. Beyond it, two steps of a lower order are cheaper.
_LEAST_COLUMNS = 3  # fewer would miss what a slight curvature adds to the axial flexibility
_RADIUS = 11.0  # the phase at which extrapolation stops converging
_ROUGH = 1e-3  # an error of the tangent that does not slow Newton's first iterations


class Extrapolation(NamedTuple):
    steps: Counts  # in the interval
    columns: Counts


class _Step(NamedTuple):
    end: Any


def extrapolation_for(estimate: Any, segments: Counts, tolerance: Lanes | float) -> Extrapolation:
    """From the error of the Taylor series on so many segments. If that meets the tolerance, the tangent does too.

    Each error is turned into the phase of the sine that would have it. The bounds are fitted to random rods, and hold
    to a factor of about ten.
    """
    count, order = jnp.maximum(segments, 1), estimate.order
    errors = jnp.nan_to_num(jnp.stack([estimate.error, estimate.tangent_remainder]))
    phases = count * (math.factorial(order) * errors / count) ** (1 / order)
    steps = jnp.clip(jnp.ceil(phases[0] / _LONGEST_PHASE), 1, MOST_SEGMENTS)
    allowed = jnp.maximum(jnp.minimum(errors[0] ** 2 / tolerance, _ROUGH), tolerance)
    of_state, of_waves = jnp.log(allowed / 3) / jnp.log(phases / (_RADIUS * steps)) / 2
    # A flexibility starts with the cube of the length, so it has two orders less.
    columns = jnp.clip(jnp.ceil(jnp.maximum(of_state, of_waves + 1)), _LEAST_COLUMNS, MOST_COLUMNS)
    return Extrapolation(jnp.where(segments > 0, steps, 0).astype(int), columns.astype(int))


def extrapolated_transfer(
    cross: Callable[..., Any], rod: LoadedMember, state: Any, interval: Interval, how: Extrapolation
) -> Any:
    """The state at the interval's end, where `cross(rod, state, piece, xi, dxi, columns)` takes one step."""

    def expand(state: Any, piece: Counts, xi: Lanes, dxi: Lanes) -> _Step:
        return _Step(cross(rod, state, piece, xi, dxi, jnp.where(dxi > 0, how.columns, 0)))

    return propagate(rod, state, interval._replace(segments=how.steps), expand=expand)[0]
