"""What a step along the path has passed, and where within it. Each array has one number a design.

A critical point changes the count of negative pivots, or turns the load back; a limit point does both. A step may pass
one only if it is short enough to interpolate in. Its ends keep clear of the point, where Newton's method is singular.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide

REGULAR, LIMIT, BIFURCATION = range(3)

# The longest steps over a limit point, over a bifurcation, and over points that cannot be told apart.
LIMIT_WIDTH, _BIFURCATION_WIDTH, _LEAST_WIDTH = 0.01, 6e-4, 1e-6
_FLAT = 1e-7  # a slope of the load that has no sign


class Signs(NamedTuple):
    """At one point."""

    negatives: Counts
    slope: Lanes  # of the load factor, over its scale
    softness: Lanes  # the eigenvalue of the tangent that is nearest to zero
    pure: Mask  # its mode has converged, which it does slowly if another is nearly as soft


class Crossing(NamedTuple):
    kind: Counts
    modes: Counts  # how many
    share: Lanes  # of the step, at which it lies
    width: Lanes  # the longest step that may pass it
    doubtful: Mask  # the load may have turned twice


def crossing(first: Signs, last: Signs, length: Lanes, rise: Lanes, bend: Lanes, counted: Mask) -> Crossing:
    """`rise` is that of the load over the step, and `bend` the angle between its chord and its tangents.

    Unless the loads are conservative, the pivots are not `counted`: only their parity has a meaning.
    """
    change = abs(last.negatives - first.negatives)
    change = jnp.where(counted, change, change % 2)
    turns = (first.slope * last.slope < 0) & (abs(first.slope) + abs(last.slope) > _FLAT)
    softens = first.softness * last.softness < 0
    kind = jnp.where(turns & (change == 1), LIMIT, jnp.where(turns | (change > 0), BIFURCATION, REGULAR))

    # The slope of Hermite's cubic for the load is a + b x + c x².
    a, c = first.slope, 3 * (first.slope + last.slope) - 6 * divide(rise, length)
    b = last.slope - a - c
    level = divide(2 * abs(a), jnp.sqrt(abs(b**2 - 4 * a * c)) - jnp.sign(a) * b)
    vertex = jnp.clip(divide(-b, 2 * c), 0, 1)
    least = jnp.sign(a) * (a + vertex * (b + c * vertex))
    doubtful = ~turns & (least < 0.3 * jnp.minimum(abs(a), abs(last.slope)) - _FLAT) & (length > 2e-3)

    share = divide(first.softness, first.softness - last.softness)
    share = jnp.clip(jnp.where(turns, level, jnp.where(softens, share, 0.43)), 0, 1)

    single = jnp.where(turns, change == 0, (change == 1) & softens & first.pure & last.pure)
    # The fold of a nearly perfect frame is sharp, and a cubic misses it by about length × bend³.
    gentle = jnp.clip(length * (2e-7 / (length * bend**3 + 1e-30)) ** 0.25, _LEAST_WIDTH, LIMIT_WIDTH)
    width = jnp.where(kind == LIMIT, gentle, jnp.where(single, _BIFURCATION_WIDTH, _LEAST_WIDTH))
    return Crossing(kind, jnp.maximum(change, 1), share, width, doubtful)


def approach(distance: Lanes, width: Lanes) -> Lanes:
    """The step towards a point that lies about `distance` ahead: over it if that is allowed, else to just before it."""
    short = jnp.maximum(0.35 * width, distance * jnp.minimum(0.4, 0.03 + distance))
    return jnp.where(distance < 0.6 * width, jnp.minimum(distance + 0.35 * width, 0.98 * width), distance - short)


def wary(earlier: tuple[Lanes, Lanes], softness: Lanes) -> Lanes:
    """The longest step while the softness falls: it ends where one that dips through zero and recovers is negative."""
    fall = divide(earlier[1] - softness, earlier[0]) * jnp.sign(softness)
    return jnp.where((fall > 0) & (earlier[1] * softness > 0), jnp.maximum(1.4 * abs(softness) / fall, 0.01), jnp.inf)
