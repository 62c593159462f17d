"""Finite rotations in space, as rotation vectors. Components are on the first axis.

A *spin* is a small rotation about the fixed axes, made after a finite one. Every function is smooth at zero to any
order, and loses no digits of a small rotation.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.numerics.arrays import Lanes, cross, leading
from jaxbeam.numerics.dense import contract
from jaxbeam.numerics.taylor import evaluate

Triple = Float[Array, "3 *lanes"]
Matrix = Float[Array, "3 3 *lanes"]

_SMALL = 2e-3  # the square of an argument, below which a function is taken from its series
_TERMS = range(5)


def _even(square: Lanes, series: Sequence[float], function: Callable[[Lanes], Lanes]) -> Lanes:
    """An even function, from the square of its argument."""
    is_small = square < _SMALL
    return jnp.where(is_small, evaluate(series, square), function(jnp.sqrt(jnp.where(is_small, 1.0, square))))  # pyright: ignore[reportArgumentType]


def _alternating(first: int) -> list[float]:
    return [(-1) ** k / math.factorial(2 * k + first) for k in _TERMS]


@jax.jit
def quaternion(rotation: Triple) -> tuple[Lanes, Triple]:
    """Its scalar and its vector part."""
    square = contract(rotation, rotation) / 4
    sinc = _even(square, _alternating(1), lambda half: jnp.sin(half) / half)
    # XLA keeps the value of a quotient, but would find a bare cosine anew for every entry that it goes into.
    return _even(square, _alternating(0), lambda half: half * jnp.cos(half) / half), sinc / 2 * rotation


@jax.jit
def rotation_vector(scalar: Lanes, vector: Triple) -> Triple:
    """The one whose angle is at most π, from a quaternion of any size."""
    square, size = contract(vector, vector), abs(scalar)
    is_small = square < _SMALL / 2 * scalar**2
    norm, divisor = jnp.sqrt(jnp.where(is_small, 1.0, square)), jnp.where(is_small, scalar, 1.0)
    series = evaluate([(-1) ** k / (2 * k + 1) for k in _TERMS], square / divisor**2) / divisor  # pyright: ignore[reportArgumentType]
    return 2 * jnp.where(is_small, series, jnp.arctan2(norm, size) / jnp.where(scalar < 0, -norm, norm)) * vector


@jax.jit
def composed(after: Triple, before: Triple) -> Triple:
    (a, u), (b, v) = quaternion(after), quaternion(before)
    return rotation_vector(a * b - contract(u, v), a * v + b * u + cross(u, v))


@jax.jit
def sweep(rotation: Triple, vector: Triple) -> Triple:
    """The displacement of a vector's tip: the rotated vector less the vector."""
    scalar, axis = quaternion(rotation)
    once = cross(axis, vector)
    return 2 * (scalar * once + cross(axis, once))


def rotated(rotation: Any, vector: Any) -> Float[np.ndarray, "3 *lanes"]:
    """By Rodrigues' formula, for numbers that are known."""
    rotation, vector = np.asarray(rotation), np.asarray(vector)
    turns, once = np.linalg.norm(rotation, axis=0) / (2 * np.pi), cross(rotation, vector)
    return vector + np.sinc(2 * turns) * once + np.sinc(turns) ** 2 / 2 * cross(rotation, once)


def axial_vector(outer: Matrix) -> Triple:
    """The vector product a × b, from the outer product of a and b."""
    return jnp.stack([outer[1, 2] - outer[2, 1], outer[2, 0] - outer[0, 2], outer[0, 1] - outer[1, 0]])


@jax.jit
def from_matrix(change: Matrix) -> Triple:
    """The rotation vector, from the rotation matrix less the identity, by Shepperd's choice of the greatest part."""
    trace, skew = change[0, 0] + change[1, 1] + change[2, 2], -axial_vector(change)
    symmetric = change + change.swapaxes(0, 1) - leading(np.eye(3), change) * trace
    scalar, vector, greatest = 4 + trace, skew, 4 + trace
    for i in range(3):
        is_greater = symmetric[i, i] > greatest
        scalar, vector = jnp.where(is_greater, skew[i], scalar), jnp.where(is_greater, symmetric[i], vector)
        greatest = jnp.maximum(greatest, symmetric[i, i])
    return rotation_vector(scalar, vector)


@jax.jit
def spin_of(rotation: Triple, change: Triple) -> Triple:
    """The spin that goes with a small change of the rotation vector. The opposite rotation gives the transpose."""
    square, once = contract(rotation, rotation), cross(rotation, change)
    first = _even(square, _alternating(2), lambda angle: 2 * (jnp.sin(angle / 2) / angle) ** 2)
    second = _even(square, _alternating(3), lambda angle: (angle - jnp.sin(angle)) / angle**3)
    return change + first * once + second * cross(rotation, once)


@jax.jit
def change_of(rotation: Triple, spin: Triple) -> Triple:
    """The inverse of `spin_of`, short of a full turn."""
    series, once = [1 / 12, 1 / 720, 1 / 30240, 1 / 1209600], cross(rotation, spin)
    weight = _even(contract(rotation, rotation), series, lambda angle: (1 - angle / 2 / jnp.tan(angle / 2)) / angle**2)
    return spin - once / 2 + weight * cross(rotation, once)


class Operation(NamedTuple):
    """What is done to two states, or to a state and an increment: to their ordinary rows, and to a rotation."""

    on_numbers: Callable[[Array, Array], Array]
    on_rotations: Callable[[Triple, Triple], Triple]


RETRACT = Operation(operator.add, lambda rotation, spin: composed(spin, rotation))
DIFFERENCE = Operation(operator.sub, lambda rotation, other: composed(rotation, -other))
TO_CHANGES = Operation(lambda _, increment: increment, change_of)
TO_INCREMENTS = Operation(lambda _, change: change, spin_of)
