"""The exact stiffness matrix of a straight beam-column on a Winkler foundation."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbeam.errors import ModelError
from jaxbeam.numerics.arrays import as_floats, is_traced, namespace
from jaxbeam.numerics.dense import matmul
from jaxbeam.runtime.compiling import compiled
from jaxbeam.runtime.settings import require_float64

# The series is summed on a piece with |root| × length at most this. A shorter one would lose digits in the doubling.
_REACH = 2.0
_TERMS = 26
_MOST_DOUBLINGS = 48


def stiffness_matrix(
    EI: ArrayLike, length: ArrayLike, axial: ArrayLike = 0.0, foundation: ArrayLike = 0.0
) -> Float[Array, "*batch 4 4"]:
    """The end forces and couples from (v0, θ0, vL, θL), under EI v⁗ − N v″ + k v = 0.

    Miyamoto, Shima and Aizawa give six matrices, by the signs of N and k. This one function is analytic in both, so it
    is all six, the regimes between them, and has derivatives across their borders. It sums the series of the transfer
    matrix on a short piece, and doubles that piece by condensing its middle node until it is the member.

    Args:
        EI: Bending stiffness.
        length: The member's length.
        axial: N, positive in tension. The end forces are normal to the undeformed axis.
        foundation: k. It may be negative: k − mω² gives the dynamic stiffness of a member with the mass m per length.

    The arguments broadcast. The matrix has poles where the member, clamped at both ends, would buckle or resonate.
    """
    require_float64()
    arguments = {"EI": EI, "length": length, "axial": axial, "foundation": foundation}
    valid: Any = True
    for name, value in arguments.items():
        value = namespace(value).asarray(value, dtype=float)
        positive = name in ("EI", "length")
        holds = (abs(value) < math.inf) & ((value > 0) | (not positive))
        if not is_traced(holds) and not is_traced(value) and not np.all(holds):
            raise ModelError(f"{name} must be {'positive and ' * positive}finite, not {value[~holds].flat[0]}.")
        valid = valid & holds
    return _stiffness(valid, *(as_floats(value) for value in arguments.values()))


@compiled
def _stiffness(valid: Array, EI: Array, length: Array, axial: Array, foundation: Array) -> Array:
    valid, EI, length, axial, foundation = jnp.broadcast_arrays(valid, EI, length, axial, foundation)
    n, kappa = axial * length**2 / EI, foundation * length**4 / EI
    root = lax.stop_gradient(jnp.sqrt(abs(n) + jnp.sqrt(abs(kappa))))
    doublings = jnp.maximum(jnp.ceil(jnp.log2(root / _REACH)), 0)
    piece = jnp.exp2(-doublings)

    def double(matrix: Array, level: Array) -> tuple[Array, None]:
        # Lanes that are done double a plain beam, which has no pole to spoil their derivatives.
        goes = level < doublings
        return jnp.where(goes, _doubled(jnp.where(goes, matrix, plain)), matrix), None

    plain = _short(jnp.zeros_like(n), jnp.zeros_like(n))
    matrix, _ = lax.scan(double, _short(n * piece**2, kappa * piece**4), jnp.arange(_MOST_DOUBLINGS))
    scale = jnp.stack([1 / length, jnp.ones_like(length)] * 2)
    nan_if_invalid = jnp.where(valid & (doublings <= _MOST_DOUBLINGS), 1.0, jnp.nan)
    return jnp.moveaxis(nan_if_invalid * EI / length * scale[:, None] * matrix * scale, (0, 1), (-2, -1))


def _short(n: Array, kappa: Array) -> Float[Array, "4 4 *batch"]:
    """The stiffness matrix with EI = length = 1, from the transfer matrix of (v, θ, F, M)."""

    def add(state: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
        so_far, (v, theta, force, moment) = state
        term = jnp.stack([theta, moment, kappa * v, n * theta - force]) / power
        return (so_far + term, term), None

    identity = jnp.multiply.outer(jnp.eye(4), jnp.ones_like(n))
    (t, _), _ = lax.scan(add, (identity, identity), jnp.arange(1.0, _TERMS))
    inverse = _inverse(t[:2, 2:])
    return _symmetric(matmul(inverse, t[:2, :2]), -inverse)


def _doubled(matrix: Float[Array, "4 4 *batch"]) -> Float[Array, "4 4 *batch"]:
    """Two pieces in a row, again with length 1. By symmetry the middle node's stiffness is diagonal."""
    near, far = matrix[:2, :2], matrix[:2, 2:]
    through = far / (2 * jnp.stack([near[0, 0], near[1, 1]]))
    scale = jnp.multiply.outer(jnp.array([[8.0, 4.0], [4.0, 2.0]]), jnp.ones_like(near[0, 0]))
    return _symmetric(scale * (near - matmul(through, far.swapaxes(0, 1))), -scale * matmul(through, far))


def _symmetric(near: Array, far: Array) -> Float[Array, "4 4 *batch"]:
    (k11, k12), (_, k22), (k13, k14), (_, k24) = *near, *far
    rows = (k11, k12, k13, k14), (k12, k22, -k14, k24), (k13, -k14, k11, -k12), (k14, k24, -k12, k22)
    return jnp.stack([jnp.stack(row) for row in rows])


def _inverse(a: Float[Array, "2 2 *batch"]) -> Float[Array, "2 2 *batch"]:
    return jnp.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]]) / (a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
