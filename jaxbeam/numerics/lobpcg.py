"""The greatest eigenvalues θ of B x = θ K x, for symmetric B and positive definite K, known by their products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.numerics import lapack
from jaxbeam.numerics.dense import materialised_transpose

Block = Float[Array, "unknown column"]
Operator = Callable[[Block], Block]

# Up to this many unknowns, dense matrices are quicker to compile and to run.
DENSE = 130
_SPARE = 4
_MOST_ROUNDS = 300
_LOOSEST = 1e-4  # the tolerance to which a slow search relaxes


class RitzPairs(NamedTuple):
    values: Float[Array, " column"]  # descending
    vectors: Block  # orthonormal in K
    converged: Bool[Array, ""]


def is_small(free: Bool[np.ndarray, " unknown"], count: int) -> bool:
    """Whether `lobpcg` takes all the unknowns at once."""
    return int(free.sum()) <= max(DENSE, 4 * (count + _SPARE))


def lobpcg(
    apply_b: Operator,
    apply_k: Operator,
    solve_k: Operator,
    free: Bool[np.ndarray, " unknown"],
    count: int,
    tolerance: float,
) -> RitzPairs:
    """Find at least `count` pairs, if there are so many unknowns. Large problems are solved by Knyazev's LOBPCG."""

    def rayleigh_ritz(basis: Block, width: int) -> tuple[Array, Block, Array]:
        basis = orthonormalise(basis, apply_k)
        projected = basis.T @ apply_b(basis)
        # A column of zeros would outrank vectors whose values are still negative, and the search could not go on.
        values, weights = lapack.eigh(projected - 2 * jnp.linalg.norm(projected) * jnp.diag(~basis.any(axis=0)))
        return values[::-1][:width], basis, weights[:, ::-1][:, :width]

    width = count + _SPARE
    if is_small(free, count):
        values, basis, weights = rayleigh_ritz(jnp.eye(len(free))[:, free], width)
        return RitzPairs(values, basis @ weights, jnp.isfinite(values).all())

    def improve(state: tuple[RitzPairs, Block, Array]) -> tuple[RitzPairs, Block, Array]:
        (values, vectors, _), direction, rounds = state
        residual = apply_b(vectors) - apply_k(vectors) * values
        correction = solve_k(residual)
        error = jnp.sqrt(abs(jnp.sum(residual * correction, axis=0)))
        # Near a singular K rounding keeps the residual up. An eigenvalue errs by its square, so in time less will do.
        wanted = jnp.minimum(tolerance * 10 ** (rounds / 25), _LOOSEST)
        allowed = wanted * (abs(values) + 1e-4 * abs(values).max())
        # Where too few values are positive, the others creep up to zero for ever.
        is_settled = (error <= allowed) | (values < 0) & (rounds > _MOST_ROUNDS // 2)
        converged = (rounds > 2) & is_settled[:count].all()
        values, basis, weights = rayleigh_ritz(jnp.hstack([vectors, correction, direction]), width)
        return RitzPairs(values, basis @ weights, converged), basis[:, width:] @ weights[width:], rounds + 1

    def is_running(state: tuple[RitzPairs, Block, Array]) -> Array:
        return ~state[0].converged & (state[2] < _MOST_ROUNDS) & jnp.isfinite(state[0].values).all()

    start = jnp.asarray(np.random.default_rng(0).normal(size=(len(free), width)) * free[:, None])
    first = RitzPairs(jnp.zeros(width), start, jnp.array(False))
    return lax.while_loop(is_running, improve, (first, jnp.zeros_like(start), jnp.zeros((), int)))[0]


def orthonormalise(block: Block, apply_k: Operator) -> Block:
    """Column by column, as Gram and Schmidt do. A column of zeros stays one."""

    def once(_: int, block: Block) -> Block:
        gram = materialised_transpose(block) @ apply_k(block)
        size = jnp.diag(gram)
        scale = jnp.where(size > 0, lax.rsqrt(jnp.where(size > 0, size, 1.0)), 0.0)
        gram = scale[:, None] * gram * scale

        # Where columns depend on each other, the shift must outweigh the rounding of the products.
        def factor(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return lapack.cholesky(gram + state[1] * jnp.eye(len(gram))).lower, 100 * state[1]

        first = jnp.full_like(gram, jnp.nan), jnp.array(1e-13)
        lower = lax.while_loop(lambda state: jnp.isnan(state[0][-1, -1]) & (state[1] < 1e-2), factor, first)[0]
        return lapack.solve_triangular(lower, (block * scale).T, lower=True).T

    return lax.fori_loop(0, 2, once, block)
