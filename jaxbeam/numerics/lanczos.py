"""A basis for a dynamic response, by the block Lanczos method: Wilson's load-dependent Ritz vectors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.lobpcg import Block, Operator

_SPENT = 1e-18  # the energy that orthogonalisation leaves of a vector, over what it had
_DEPENDENT = 1e-12  # an eigenvalue of the Gram matrix of unit vectors
_MASSLESS = 1e-13  # a value, over the greatest


class RitzModes(NamedTuple):
    """The pairs of M x = value K x within a subspace. A column of zeros is a mode that nothing touches."""

    values: Float[Array, " mode"]  # descending, and zero for a mode with no mass
    vectors: Block  # orthonormal in K
    residuals: Float[Array, "direction mode"]  # K⁻¹ M x − value x, in orthonormal directions beyond the subspace


def all_modes(mass: Operator, stiffness: Operator, free: Bool[np.ndarray, " unknown"]) -> RitzModes:
    """With every free unknown."""
    chosen = jnp.asarray(np.eye(len(free))[:, free])
    matrix = stiffness(chosen)[free]
    scale = lax.rsqrt(jnp.diagonal(matrix))[:, None]
    inverse = lapack.solve_triangular(
        lapack.cholesky_factor(scale * matrix * scale.T), jnp.diag(scale[:, 0]), lower=True
    )
    values, weights = _descending(inverse @ mass(chosen)[free] @ inverse.T)
    vectors = jnp.zeros_like(chosen).at[np.flatnonzero(free)].set(inverse.T @ weights)
    return RitzModes(values, vectors, jnp.zeros((1, len(values))))


def lanczos_modes(mass: Operator, stiffness: Operator, solve: Operator, starts: Block, depth: int) -> RitzModes:
    """In the span of the `starts` and of their products with the powers of K⁻¹ M below `depth`."""
    width = starts.shape[1]

    def orthonormalised(block: Block, known: Float[Array, "vector unknown"]) -> Block:
        def once(turn: int, block: Block) -> Block:
            pushed = stiffness(block)
            rest = block - known.T @ (known @ pushed)
            gram = rest.T @ stiffness(rest)
            is_left = jnp.diagonal(gram) > jnp.where(turn == 0, _SPENT, 1e-2) * (block * pushed).sum(0)
            scale = jnp.where(is_left, lax.rsqrt(jnp.diagonal(gram)), 0.0)
            spread, axes = lapack.eigh(scale[:, None] * gram * scale)
            return rest @ (scale[:, None] * axes * jnp.where(spread > _DEPENDENT, lax.rsqrt(spread), 0.0))

        return lax.fori_loop(0, 3, once, block)

    def grown(state: tuple[Array, Block], index: Array) -> tuple[tuple[Array, Block], Array]:
        known, block = state[0], orthonormalised(state[1], state[0])
        known, inertia = lax.dynamic_update_slice(known, block.T, (index * width, 0)), mass(block)
        return (known, solve(inertia)), (known @ inertia).T

    (known, beyond), rows = lax.scan(grown, (jnp.zeros((depth * width, len(starts))), starts), jnp.arange(depth))
    lower = jnp.tril(rows.reshape(len(known), -1))
    values, weights = _descending(lower + jnp.tril(lower, -1).T)
    beyond -= known.T @ (known @ stiffness(beyond))
    spread, axes = lapack.eigh(beyond.T @ stiffness(beyond))
    return RitzModes(values, known.T @ weights, jnp.sqrt(abs(spread))[:, None] * axes.T @ weights[-width:])


def _descending(mass: Float[Array, "n n"]) -> tuple[Array, Array]:
    size = jnp.trace(mass)
    values, vectors = (a[..., ::-1] for a in lapack.eigh(mass * divide(1.0, size)))
    return size * values * (values > _MASSLESS * values[0]), vectors
