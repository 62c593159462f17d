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
_SHORTEST_LOOP = 2e-3  # a step that is too short to hide two limit points
_FOLD_ERROR = 2e-7  # of the load at a limit point


class TestFunctions(NamedTuple):
    """The test functions for critical points, at one point."""

    sign_count: Counts
    slope: Lanes  # of the load factor, over its scale
    eigenvalue: Lanes  # the eigenvalue of the tangent that is nearest to zero
    mode_converged: Mask  # its mode has converged, which it does slowly if another is nearly as soft


class PreviousPoint(NamedTuple):
    distance: Lanes  # back to it; zero at the start of a path
    eigenvalue: Lanes


class Crossing(NamedTuple):
    kind: Counts
    modes: Counts  # how many
    fraction: Lanes  # of the step, at which it lies
    width: Lanes  # the longest step that may pass it
    may_turn_twice: Mask  # the load may have turned twice

    def sharpened(self, tolerance: Lanes) -> "Crossing":
        """For a path whose tolerance is this fraction of the usual one."""
        return self._replace(width=jnp.maximum(self.width * jnp.minimum(1.0, tolerance**0.3), _LEAST_WIDTH))


def critical_crossing(
    first: TestFunctions, last: TestFunctions, length: Lanes, rise: Lanes, bend: Lanes, is_conservative: Mask
) -> Crossing:
    """`rise` is that of the load over the step, and `bend` the angle between its chord and its tangents.

    Unless the loads are conservative, only the parity of the sign count has a meaning.
    """
    change = abs(last.sign_count - first.sign_count)
    change = jnp.where(is_conservative, change, change % 2)
    turns = (first.slope * last.slope < 0) & (abs(first.slope) + abs(last.slope) > _FLAT)
    softens = first.eigenvalue * last.eigenvalue < 0
    kind = jnp.where(turns & (change == 1), LIMIT, jnp.where(turns | (change > 0), BIFURCATION, REGULAR))

    # The slope of Hermite's cubic for the load is a + b x + c x².
    a, c = first.slope, 3 * (first.slope + last.slope) - 6 * divide(rise, length)
    b = last.slope - a - c
    level = divide(2 * abs(a), jnp.sqrt(abs(b**2 - 4 * a * c)) - jnp.sign(a) * b)
    vertex = jnp.clip(divide(-b, 2 * c), 0, 1)
    least = jnp.sign(a) * (a + vertex * (b + c * vertex))
    may_turn_twice = ~turns & (least < 0.3 * jnp.minimum(abs(a), abs(last.slope)) - _FLAT) & (length > _SHORTEST_LOOP)

    fraction = divide(first.eigenvalue, first.eigenvalue - last.eigenvalue)
    fraction = jnp.clip(jnp.where(turns, level, jnp.where(softens, fraction, 0.43)), 0, 1)

    single = jnp.where(turns, change == 0, (change == 1) & softens & first.mode_converged & last.mode_converged)
    # The fold of a nearly perfect frame is sharp, and a cubic misses it by about length × bend³.
    gentle = jnp.clip(length * (_FOLD_ERROR / (length * bend**3 + 1e-30)) ** 0.25, _LEAST_WIDTH, LIMIT_WIDTH)
    width = jnp.where(kind == LIMIT, gentle, jnp.where(single, _BIFURCATION_WIDTH, _LEAST_WIDTH))
    return Crossing(kind, jnp.maximum(change, 1), fraction, width, may_turn_twice)


def step_towards(distance: Lanes, width: Lanes) -> Lanes:
    """The step towards a point that lies about `distance` ahead: over it if that is allowed, else to just before it."""
    short = jnp.maximum(0.35 * width, distance * jnp.minimum(0.4, 0.03 + distance))
    return jnp.where(distance < 0.6 * width, jnp.minimum(distance + 0.35 * width, 0.98 * width), distance - short)


def step_limit_by_eigenvalue(previous: PreviousPoint, eigenvalue: Lanes) -> Lanes:
    """The longest step while the eigenvalue falls: it ends where one that dips below zero is negative."""
    fall = divide(previous.eigenvalue - eigenvalue, previous.distance) * jnp.sign(eigenvalue)
    falls = (fall > 0) & (previous.eigenvalue * eigenvalue > 0)
    return jnp.where(falls, jnp.maximum(1.4 * abs(eigenvalue) / fall, 0.01), jnp.inf)
