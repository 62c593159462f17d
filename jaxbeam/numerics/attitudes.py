"""The attitude of a body: an angle in a plane, and a unit quaternion in space. Components are on the first axis.

In a plane a vector has two components, and a spin or a moment one. In space each operation is one product with a
constant matrix, whose value XLA keeps: written out, a second derivative of nested rotations takes minutes to compile.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.numerics import rotations
from jaxbeam.numerics.arrays import leading
from jaxbeam.numerics.dense import contract

Attitude = Float[Array, "1 *lanes"] | Float[Array, "4 *lanes"]

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(2, 0, 1)
_PRODUCT = np.zeros((4, 4, 4))
_PRODUCT[0], _PRODUCT[1:, 1:, 1:] = np.diag([1, -1, -1, -1]), _CROSS
_PRODUCT[1:, 0, 1:] = _PRODUCT[1:, 1:, 0] = np.eye(3)
_CONJUGATE = np.array([1.0, -1.0, -1.0, -1.0])
_SPIN = 2 * (_PRODUCT * _CONJUGATE[:, None])[1:]
_ROTATION = np.einsum("iab,acj,b->ijcb", _PRODUCT, _PRODUCT, _CONJUGATE)
# The rotation matrix less the identity, which loses no digits of a small turn.
_SWEEP = (_ROTATION - np.multiply.outer(np.eye(4), np.eye(4)))[1:, 1:]


def _bilinear(table: Any, a: Array, b: Array) -> Array:
    return jnp.tensordot(table, a[:, None] * b, 2)


def of_vector(rotation: Array) -> Attitude:
    """From a rotation vector."""
    if len(rotation) == 1:
        return rotation
    scalar, vector = rotations.quaternion(rotation)
    return jnp.concatenate([scalar[None], vector])


def as_vector(attitude: Attitude) -> Array:
    return attitude if len(attitude) == 1 else rotations.rotation_vector(attitude[0], attitude[1:])


def of_parameters(parameters: Array) -> Attitude:
    """From Wiener and Milenković's parameters in space, 4 tan(angle/4) along the axis, which need no sine."""
    if len(parameters) == 1:
        return parameters
    square = contract(parameters, parameters)
    return jnp.concatenate([16 - square[None], 8 * parameters]) / (16 + square)


def as_parameters(attitude: Attitude) -> Array:
    """Those of the turn that is at most a half."""
    return attitude if len(attitude) == 1 else 4 * attitude[1:] / (attitude[0] + jnp.where(attitude[0] < 0, -1, 1))


def composed(after: Attitude, before: Attitude) -> Attitude:
    return after + before if len(after) == 1 else _bilinear(_PRODUCT, after, before)


def inverse(attitude: Attitude) -> Attitude:
    return -attitude if len(attitude) == 1 else leading(_CONJUGATE, attitude) * attitude


def misfit(attitude: Attitude, other: Attitude) -> Array:
    """The small turn from one to the other."""
    return other - attitude if len(attitude) == 1 else spin(attitude, other)


def spin(attitude: Attitude, rate: Array) -> Array:
    """The angular velocity as the body sees it, in axes that were the global ones."""
    return rate if len(attitude) == 1 else _bilinear(_SPIN, attitude, rate)


def conjugate_of(attitude: Attitude, moment: Array) -> Array:
    """What does the work of a moment in those axes, on a change of the attitude."""
    return moment if len(attitude) == 1 else _bilinear(_SPIN.transpose(2, 1, 0), attitude, moment)


def sweep(attitude: Attitude, vector: Array) -> Array:
    """The rotated vector less the vector."""
    if len(attitude) == 4:
        return contract(_bilinear(_SWEEP.swapaxes(0, 1), attitude, attitude), vector[:, None])
    (sine, versine), (x, y) = _sine_and_versine(attitude[0]), vector
    return jnp.stack([-sine * y - versine * x, sine * x - versine * y])


@jax.custom_jvp
def _sine_and_versine(angle: Array) -> tuple[Array, Array]:
    """They are kept, or XLA would find a sine anew for every entry that it goes into."""
    half = jnp.tan(angle / 2)
    return lax.optimization_barrier((2 * half / (1 + half**2), 2 * half**2 / (1 + half**2)))


@_sine_and_versine.defjvp
def _(angle: tuple[Array], change: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sine, versine = _sine_and_versine(*angle)
    return (sine, versine), ((1 - versine) * change[0], sine * change[0])


def moment_of(arm: Array, force: Array) -> Array:
    return _bilinear(_CROSS, arm, force) if len(arm) == 3 else (arm[0] * force[1] - arm[1] * force[0])[None]
