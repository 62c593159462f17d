"""Small matrices in elementwise arithmetic, which fuses where a LAPACK call for each would not."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Counts, Tree, leading
from jaxbeam.numerics.loops import Index, batch_any, row_of

# Beyond these sizes, written-out arithmetic takes too long to compile.
_SHORT = 8
_TINY = 4


def total(terms: Iterable[Array]) -> Array:
    """A sum written out term by term. XLA vectorises this over the lanes, and a reduction over a short axis not."""
    return functools.reduce(operator.add, terms)


def matmul(a: Float[Array, "i k *lanes"], b: Float[Array, "k j *lanes"]) -> Float[Array, "i j *lanes"]:
    columns, rows = (lax.split(factor, [1] * len(b), axis) for factor, axis in ((a, 1), (b, 0)))
    return total(map(operator.mul, columns, rows))


def materialised(arrays: Tree) -> Tree:
    """In a kernel, XLA stores these instead of working them out again inside each step that reads them."""
    return lax.optimization_barrier(arrays)


def materialised_transpose(a: Inexact[Array, "i j"]) -> Inexact[Array, "j i"]:
    """For the left of a product: XLA would fold `a.T` into it, and a batch of those takes its slowest loop."""
    return lax.optimization_barrier(a.T)


def inverse(a: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """The inverse. That of a 3 × 3 matrix is by cofactors, which no scaling of rows or columns upsets."""
    if len(a) != 3:
        stack = jnp.moveaxis(a, (0, 1), (-2, -1))
        return jnp.moveaxis(lapack.lu(stack).solve(jnp.eye(len(a)) + 0 * stack), (-2, -1), (0, 1))
    after, last = np.array([[1, 2, 0]]), np.array([[2, 0, 1]])
    adjugate = a[after, after.T] * a[last, last.T] - a[after, last.T] * a[last, after.T]
    return adjugate / total(a[0, j] * adjugate[j, 0] for j in range(3))


def eliminate(a: Float[Array, "n n *lanes"], *rights: Float[Array, "n _ *lanes"]) -> tuple[list[Array], Counts]:
    """Solve for each right side by Gauss's elimination, without exchanges. Also count the negative pivots.

    Unlike a product with the inverse this is backward stable, if `a` is positive definite.
    """
    pivot, negative = a[0, 0], (a[0, 0] < 0).astype(int)
    if len(a) == 1:
        return [b / pivot for b in rights], negative
    lower = a[1:, :1] / pivot
    rests, more = eliminate(a[1:, 1:] - lower * a[0, 1:], *(b[1:] - lower * b[0] for b in rights))
    firsts = [(b[:1] - matmul(a[:1, 1:], rest)) / pivot for b, rest in zip(rights, rests, strict=True)]
    return [jnp.concatenate(parts) for parts in zip(firsts, rests, strict=True)], negative + more


def schur_complement(a: Float[Array, "n n *lanes"], kept: int) -> tuple[Float[Array, "kept kept *lanes"], Array]:
    """Eliminate all but the first unknowns of a symmetric matrix, without exchanges. Also return the pivots."""

    def step(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        a, row = state
        pivot = row_of(row, index)
        a -= row[:, None] * (row / pivot)
        return (a, row_of(a, index + 1)), pivot

    (a, _), pivots = lax.scan(step, (a, a[kept]), jnp.arange(kept, len(a)))
    return a[:kept, :kept], pivots


def diagonalised(a: Float[Array, "n n"], least: float = 0.0) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Values, and columns V for which Vᵀ a V is their diagonal. The matrix has ones on its diagonal, or rows of zeros.

    They are its eigenpairs, unless those are surely all above `least`: then Cholesky's method is ten times quicker.
    """
    is_idle, unit = jnp.diagonal(a) == 0, jnp.eye(len(a))
    inverse = lapack.solve_triangular(lapack.cholesky_factor(a + unit * is_idle), unit, lower=True)
    fails = ~(least * (inverse**2).sum() < 1)
    return lax.cond(batch_any(fails), lambda: lapack.eigh(a), lambda: (1.0 - is_idle, inverse.T))


def contract(a: Float[Array, "k ..."], b: Float[Array, "k ..."]) -> Array:
    """The sum of a × b over the first axis, of any length."""
    return total(map(operator.mul, a, b)) if 0 < len(a) <= _SHORT else jnp.sum(a * b, axis=0)


def pick(rows: Array, index: Int[Array, "k *lanes"]) -> Array:
    """Gather from (..., row, *lanes) to (..., k, *lanes): each lane takes the rows that it names."""
    axis = rows.ndim - index.ndim
    return jnp.take_along_axis(rows, index[(None,) * axis], axis, mode="clip")


def sorting_ranks(keys: Float[Array, "n *lanes"], unsorted: Index | None = None) -> Int[Array, "n *lanes"]:
    """The place of each in a stable sort of the first axis, by counting. XLA's own sort takes one lane after another.

    The loop makes XLA store the keys. If it worked them out anew in each comparison, it might round them differently.
    Only the first `unsorted` may be out of place.
    """
    numbers = leading(np.arange(len(keys)), keys)

    def count(k: Array, ranks: Array) -> Array:
        return ranks + jnp.where(k < numbers, row_of(keys, k) <= keys, row_of(keys, k) < keys)

    first = len(keys) if unsorted is None else unsorted
    return lax.fori_loop(0, first, count, jnp.maximum(numbers - first, 0) + jnp.zeros(keys.shape, int))


def sorting_order(keys: Float[Array, "n *lanes"]) -> Int[Array, "n *lanes"]:
    """A stable `argsort` of the first axis."""
    numbers, ranks = leading(np.arange(len(keys)), keys), sorting_ranks(keys)
    return materialised(jnp.where(ranks[:, None] == numbers, numbers[:, None], 0).max(0))


def pivoted_solve(a: Inexact[Array, "n n lane"], b: Inexact[Array, "n k lane"]) -> Inexact[Array, "n k lane"]:
    """Gauss and Jordan's elimination, with partial pivoting. The rows are put in order at the end."""
    n = len(a)
    numbers = jnp.arange(n)[:, None]

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        both, turns = state
        column = lax.dynamic_index_in_dim(both, k, 1, False, allow_negative_indices=False)
        sizes = materialised(jnp.where(turns < 0, abs(column), -1.0))
        is_pivot = numbers == materialised(jnp.where(sizes == materialised(sizes.max(0)), numbers, n).min(0))
        inverse = materialised(1 / jnp.where(is_pivot, column, 0.0).sum(0))
        weights, stays, times = materialised((is_pivot * inverse, 1.0 - is_pivot, jnp.where(is_pivot, -1.0, column)))
        row = materialised(total(weights[:, None] * both))
        return stays[:, None] * both - times[:, None] * row, jnp.where(is_pivot, k, turns)

    both, turns = lax.fori_loop(0, n, step, (jnp.concatenate([a, b], axis=1), jnp.full(a.shape[1:], -1)))
    return matmul(materialised(1.0 * (numbers[:, None] == turns)), both[:, n:])


def definite_solver(a: Float[Array, "n n *lanes"]) -> Callable[[Float[Array, "n *lanes"]], Float[Array, "n *lanes"]]:
    """Factor a positive definite matrix of any size."""
    if len(a) <= _TINY:
        return lambda b: eliminate(a, b[:, None])[0][0][:, 0]
    factors = lapack.cholesky(jnp.moveaxis(a, (0, 1), (-2, -1)))
    return lambda b: jnp.moveaxis(factors.solve(jnp.moveaxis(b, 0, -1)[..., None])[..., 0], -1, 0)


def general_solver(a: Inexact[Array, "n n"]) -> Callable[[Inexact[Array, "n k"]], Inexact[Array, "n k"]]:
    """A solver by QR, with no derivatives. On a CPU, JAX spends longer on the pivots of a small LU than on the rest."""
    q, r = lapack.qr(a)
    return lambda b: lapack.solve_triangular(r, materialised_transpose(q.conj()) @ b, lower=False)


def exchanged(a: Inexact[Array, "n n *lanes"], kept: int) -> Inexact[Array, "n n *lanes"]:
    """Gauss and Jordan's exchange of all but the first unknowns of y = a x, without pivoting.

    The result takes the first of x and the rest of y to the first of y and the rest of x. Its leading block is the
    Schur complement.
    """
    numbers, is_complex, shape = np.arange(len(a))[:, None], jnp.iscomplexobj(a), a.shape
    a = a.reshape(*shape[:2], -1)

    # XLA vectorises one long axis of real numbers, so the lanes are merged, and the real and imaginary parts lie apart.
    def product(a: Any, b: Any) -> list[Array]:
        return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]] if is_complex else [a[0] * b[0]]

    def cross_at(parts: list[Array], index: Array | int) -> tuple[list[Array], list[Array]]:
        row, column = ([lax.dynamic_index_in_dim(part, index, axis, False) for part in parts] for axis in (0, 1))
        pivot, is_pivot = [lax.dynamic_index_in_dim(part, index, 0, False) for part in row], numbers == index
        inverse = [sign * part / total(each**2 for each in pivot) for sign, part in zip((1, -1), pivot, strict=False)]
        row, column = (
            [jnp.where(is_pivot, one, sign * part) for one, part in zip((1, 0), line, strict=False)]
            for sign, line in ((-1, row), (1, column))
        )
        return product(row, inverse), column

    def step(state: tuple, index: Array) -> tuple[tuple, None]:
        (parts, (row, column)), stays = state, 1.0 * (numbers != index)
        changes = zip(parts, product([part[:, None] for part in column], row), strict=True)
        parts = [stays[:, None] * stays * part + change for part, change in changes]
        return (parts, cross_at(parts, jnp.minimum(index + 1, len(a) - 1))), None

    parts = [a.real, a.imag] if is_complex else [a]
    parts = lax.scan(step, (parts, cross_at(parts, kept)), jnp.arange(kept, len(a)))[0][0]
    return (lax.complex(*parts) if is_complex else parts[0]).reshape(shape)
