"""The greatest eigenvalues θ of B x = θ K x, for symmetric B and positive definite K, known by their products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.dense import diagonalised, materialised_transpose, matmul
from jaxbeam.numerics.loops import batch_any

Block = Float[Array, "unknown column"]
Operator = Callable[[Block], Block]
Rows = Float[Array, "vector unknown"]

# Up to this many unknowns, dense matrices are quicker to compile and to run.
DENSE = 130
SPARE = 4  # vectors beyond those that are wanted
_MOST_ROUNDS = 300
_LOOSEST = 1e-4  # the tolerance to which a slow search relaxes
_BEST_GAIN = 0.1  # of a residual in one round, that is counted on
_FEW_ROWS = 12
_REFRESH = 5  # rounds
_DEPENDENT = 1e-10  # an eigenvalue of the Gram matrix of unit vectors


class RitzPairs(NamedTuple):
    values: Float[Array, " column"]  # descending
    vectors: Block  # orthonormal in K
    converged: Bool[Array, ""]


def is_small(free: Bool[np.ndarray, " unknown"], count: int) -> bool:
    """Whether `greatest_pairs` takes all the unknowns at once."""
    return int(free.sum()) <= max(DENSE, 4 * (count + SPARE))


def greatest_pairs(
    apply_b: Operator,
    apply_k: Operator,
    solve_k: Operator,
    free: Bool[np.ndarray, " unknown"],
    count: int,
    tolerance: float,
) -> RitzPairs:
    """Find at least `count` pairs, if there are so many unknowns. Large problems are solved by Knyazev's LOBPCG.

    Unlike `lobpcg` it forms every product afresh and drops no vector. That is slower, but the reduced bases of
    `stability`, whose values span many decades, need it.
    """

    def rayleigh_ritz(basis: Block, width: int) -> tuple[Array, Block, Array]:
        basis = orthonormalise(basis, apply_k)
        projected = basis.T @ apply_b(basis)
        # A column of zeros would outrank vectors whose values are still negative, and the search could not go on.
        values, weights = lapack.eigh(projected - 2 * jnp.linalg.norm(projected) * jnp.diag(~basis.any(axis=0)))
        return values[::-1][:width], basis, weights[:, ::-1][:, :width]

    width = count + SPARE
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


class _Search(NamedTuple):
    values: Float[Array, " vector"]
    basis: tuple[Rows, Rows, Rows]  # the vectors and then the directions of their last step; times K; and times B
    grams: Float[Array, "2 vector vector"]  # of the first with the other two
    error: Float[Array, " vector"]  # before the last round
    converged: Bool[Array, ""]
    rounds: Array


def lobpcg(
    products: Callable[[Rows], tuple[Rows, Rows]],
    precondition: Callable[[Rows], Rows],
    forces: Rows,
    count: int,
    tolerance: Array | float,
    *,
    most_rounds: int = _MOST_ROUNDS,
    floor: float = 1e-4,
) -> RitzPairs:
    """Knyazev's LOBPCG, with the vectors as rows. It starts from the responses to the `forces`.

    `products` gives those with K and with B. Every vector is a sum of what `precondition` has returned, so the unknowns
    may be redundant. The `tolerance` is relative, but to no less than the fraction `floor` of the greatest value.
    """
    width = len(forces)

    def improve(state: _Search) -> _Search:
        values, basis, grams, before, converged, rounds = state
        residuals = jnp.where(rounds == 0, forces, basis[2][:width] - values[:, None] * basis[1][:width])
        # The Gram matrices are carried along, but nearly dependent vectors magnify their rounding.
        afresh = rounds % _REFRESH == _REFRESH - 1
        grams = lax.cond(afresh, lambda: jnp.stack([basis[0] @ rows.T for rows in basis[1:]]), lambda: grams)
        corrections = precondition(residuals)
        new = corrections, *products(corrections)
        stiffness, load = grams = jnp.stack([_bordered(grams[i], basis[0], new[0], new[1 + i]) for i in (0, 1)])
        error = jnp.sqrt(abs(jnp.diagonal(stiffness)[2 * width :]))
        # Near a singular K rounding keeps the residual up. An eigenvalue errs by its square, so in time less will do.
        wanted = jnp.clip(10 ** (rounds / 25 - 8), tolerance, _LOOSEST)
        allowed = (rounds > 0) * wanted * (abs(values) + floor * abs(values).max())
        # This round will gain about as much as the last one did.
        expected = error * jnp.clip(divide(error, before), _BEST_GAIN, 1.0)
        # Where too few values are positive, the others creep up to zero for ever.
        is_settled = (expected <= allowed) | (values < 0) & (rounds > _MOST_ROUNDS // 2)
        # A correction that is all rounding must not enter.
        enters = jnp.pad(error > allowed / 10, (2 * width, 0), constant_values=True)
        values, weights = _rayleigh_ritz(stiffness, load, enters)
        old, fresh = jnp.split(weights, [2 * width], axis=1)
        following: Any = tuple(_combined(old, a) + _combined(fresh, b) for a, b in zip(basis, new, strict=True))
        converged |= (rounds > 2) & is_settled[:count].all()
        return _Search(values, following, weights @ grams @ weights.T, error, converged, rounds + 1)

    def is_running(state: _Search) -> Array:
        """A batch goes on together, which spares a copy of its vectors at every round."""
        is_unfinished = ~state.converged & jnp.isfinite(state.values).all()
        return batch_any(is_unfinished) & (state.rounds < most_rounds)

    basis, grams = jnp.zeros((2 * width, forces.shape[1])), jnp.zeros((2, 2 * width, 2 * width))
    first = _Search(
        jnp.zeros(width), (basis, basis, basis), grams, jnp.zeros(width), jnp.array(False), jnp.zeros((), int)
    )
    last = lax.while_loop(is_running, improve, first)
    return RitzPairs(last.values, last.basis[0][:width], last.converged)


def _combined(weights: Array, rows: Rows) -> Rows:
    """Written out if they are few: XLA's product of so flat a matrix is several times slower."""
    return matmul(weights[..., None], rows[:, None])[:, 0] if len(rows) <= _FEW_ROWS else weights @ rows


def _bordered(gram: Array, old: Rows, new: Rows, new_product: Rows) -> Float[Array, "vector vector"]:
    across = old @ new_product.T
    return jnp.block([[gram, across], [across.T, new @ new_product.T]])


def _rayleigh_ritz(stiffness: Array, load: Array, enters: Bool[Array, " vector"]) -> tuple[Array, Array]:
    """The greatest third of the values. Also the weights of their vectors, and then of the directions of the step."""
    width, size = len(enters) // 3, jnp.diagonal(stiffness)
    scale = jnp.where(enters & (size > 0), lax.rsqrt(size), 0.0 * size)
    spread, axes = diagonalised(scale[:, None] * (stiffness + stiffness.T) / 2 * scale, _DEPENDENT)
    exists = spread > _DEPENDENT
    whitened = scale[:, None] * axes * jnp.where(exists, lax.rsqrt(spread), 0.0)
    values, vectors = _descending(whitened.T @ load @ whitened, exists)
    weights = whitened @ vectors
    # The directions are what the new vectors lack of the old ones, made orthonormal.
    lacking = weights[:, width:].T @ stiffness[:, :width]
    directions = weights[:, width:] @ lapack.qr(lacking)[0]
    return jnp.where(np.arange(width) < exists.sum(), values[:width], 0.0 * values[:width]), jnp.hstack(
        [weights[:, :width], directions]
    ).T


def _descending(projected: Array, exists: Bool[Array, " vector"]) -> tuple[Array, Array]:
    """A vector of zeros would outrank those whose values are still negative, and the search could not go on."""
    values, vectors = lapack.eigh(projected - (2 * jnp.linalg.norm(projected) + 1e-300) * jnp.diag(~exists))
    return values[::-1], vectors[:, ::-1]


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
