"""Small matrices in elementwise arithmetic, which fuses where a LAPACK call for each would not."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.numerics.arrays import Counts


def total(terms: Iterable[Array]) -> Array:
    """A sum written out term by term. XLA vectorises this over the lanes, and a reduction over a short axis not."""
    return functools.reduce(operator.add, terms)


def matmul(a: Float[Array, "i k *lanes"], b: Float[Array, "k j *lanes"]) -> Float[Array, "i j *lanes"]:
    return total(a[:, k, None] * b[k] for k in range(len(b)))


def inverse3(a: Float[Array, "3 3 *lanes"]) -> Float[Array, "3 3 *lanes"]:
    """By cofactors, which no scaling of rows or columns upsets."""

    def cofactor(i: int, j: int) -> Array:
        return a[i - 2, j - 2] * a[i - 1, j - 1] - a[i - 2, j - 1] * a[i - 1, j - 2]

    adjugate = jnp.stack([jnp.stack([cofactor(j, i) for j in range(3)]) for i in range(3)])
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
