"""The eigenproblems of many small symmetric matrices at once, with the lanes last and in plain `jnp`.

Householder's reduction to tridiagonal form, then the implicit QR iteration with Wilkinson's shift (Golub and Van Loan,
Matrix Computations, section 8.3). As in `schur`, every lane deflates at its own pace.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.numerics.dense import materialised, pick, sorting_order, total
from jaxbeam.numerics.loops import Index, row_of, with_row
from jaxbeam.numerics.schur import MOST_SWEEPS, ROUNDOFF, Diagonals, Matrices, reflector, scaled

_LEAST = 0.1  # a smaller eigenvalue is found only as accurately as one of this size, beside entries of one at most


class _Tridiagonal(NamedTuple):
    """Q T Qᵀ."""

    diagonal: Diagonals
    beside: Diagonals  # the entry that couples each row with the next, and a zero
    vectors: Float[Array, "column row lane"]  # of Q; without rows if they are not wanted


class _Sweep(NamedTuple):
    matrix: _Tridiagonal
    first: Int[Array, " lane"]  # row of the lowest block that is not yet diagonal
    last: Int[Array, " lane"]  # likewise; zero if there is none
    number: Index


def eigenpairs(a: Matrices, *, with_vectors: bool = True) -> tuple[Diagonals, Matrices]:
    """Those of the symmetric part, in ascending order."""
    a, size = scaled(a + a.swapaxes(0, 1))

    def is_running(sweep: _Sweep) -> Array:
        return (sweep.last > 0).any() & (sweep.number < MOST_SWEEPS * len(a))

    sweep = _deflated(_tridiagonal(a, with_vectors), jnp.zeros((), int))
    if len(a) > 1:
        sweep = lax.while_loop(is_running, _swept, sweep)
    values = jnp.where(sweep.last > 0, jnp.nan, size / 2 * sweep.matrix.diagonal)
    order = sorting_order(values)
    return pick(values, order), pick(sweep.matrix.vectors.swapaxes(0, 1), order)


def _tridiagonal(a: Matrices, with_vectors: bool) -> _Tridiagonal:
    n, rows = len(a), np.arange(len(a))
    numbers = jnp.arange(n)[:, None]

    def reflect(k: Index, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        a, vectors = state
        x = materialised(jnp.where(numbers > k, row_of(a, k), 0.0))
        u, v = reflector(x, row_of(x, k + 1), numbers == k + 1)
        pulled, pushed = materialised([total(u[:, None] * each) for each in state])
        w = materialised(pulled - materialised(total(pulled * u) / 2) * v)
        return a - (v[:, None] * w + w[:, None] * v), vectors - v[:, None] * pushed

    unit = jnp.broadcast_to(jnp.eye(n, n * with_vectors)[..., None], (n, n * with_vectors, a.shape[-1]))
    a, vectors = lax.fori_loop(0, max(n - 2, 0), reflect, (a, unit))
    return _Tridiagonal(a[rows, rows], jnp.pad(a[rows[:-1], rows[1:]], ((0, 1), (0, 0))), vectors)


def _deflated(matrix: _Tridiagonal, number: Index) -> _Sweep:
    diagonal, beside, _ = matrix
    after = jnp.arange(1, len(diagonal) + 1)[:, None]
    is_coupled = materialised(abs(beside) > ROUNDOFF * (abs(diagonal) + abs(jnp.roll(diagonal, -1, 0)) + _LEAST))
    last = materialised(jnp.where(is_coupled, after, 0).max(0))
    first = jnp.where(~is_coupled & (after <= last), after, 0).max(0)
    return _Sweep(matrix._replace(beside=jnp.where(is_coupled, beside, 0.0)), first, last, number + 1)


def _swept(sweep: _Sweep) -> _Sweep:
    """Chase a bulge down each lane's block, by Givens rotations."""
    matrix, first, last, number = sweep
    corner = jnp.stack([jnp.maximum(last - 1, 0), last])
    (p, q), (r, _) = materialised((pick(matrix.diagonal, corner), pick(matrix.beside, corner)))
    half = (p - q) / 2
    shift = materialised(q - r**2 / (half + jnp.where(half < 0, -1.0, 1.0) * jnp.sqrt(half**2 + r**2)))

    def chase(k: Index, state: tuple[_Tridiagonal, Array]) -> tuple[_Tridiagonal, Array]:
        (diagonal, beside, vectors), bulge = state
        before, is_inside = jnp.maximum(k - 1, 0), (first <= k) & (k < last)
        a, d, left, right = materialised([row_of(each, k + i) for each in (diagonal, vectors) for i in (0, 1)])
        above, b, below = materialised([row_of(beside, i) for i in (before, k, k + 1)])
        x, z = jnp.where(k == first, a - shift, above), jnp.where(k == first, b, bulge)
        length = materialised(jnp.sqrt(x**2 + z**2))
        turns = is_inside & (length > 0)
        c, s = materialised((jnp.where(turns, x / length, 1.0), jnp.where(turns, z / length, 0.0)))

        moved = materialised(s * (s * (d - a) + 2 * c * b))
        beside = with_row(beside, before, jnp.where(turns & (k > first), length, above))
        beside = _with_rows(beside, k, c * s * (d - a) + (c**2 - s**2) * b, c * below)
        vectors = _with_rows(vectors, k, c * left + s * right, c * right - s * left)
        return _Tridiagonal(_with_rows(diagonal, k, a + moved, d - moved), beside, vectors), s * below

    start = jnp.where(last > 0, first, len(matrix.diagonal)).min()
    return _deflated(lax.fori_loop(start, last.max(), chase, (matrix, jnp.zeros_like(shift)))[0], number)


def _with_rows(rows: Array, k: Index, row: Array, following: Array) -> Array:
    return with_row(with_row(rows, k, row), k + 1, following)
