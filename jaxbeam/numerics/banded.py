"""Sparse matrices assembled from small blocks: their factorisation in a band, and a test for a null vector.

The elimination does not pivot. So the signs of its pivots count the negative eigenvalues of a symmetric matrix (the
*sign count*), and it is as stable as Cholesky's where there are none.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.frontal import FrontalMatrix

Indices = Int[np.ndarray, "side block"]

# |C v| / |v| below which v counts as null. It is never less than C's least singular value.
_NULL = 1e-9
_SHIFT = 1e-14
_LARGE = 1e7  # operations of an elimination
_WIDE = 24  # a band beyond which dense panels are quicker than one unknown at a time


class Factors(NamedTuple):
    """L D U, a row for each unknown in the order of elimination."""

    pivots: Float[Array, "unknown *lanes"]
    lower: Float[Array, "unknown band *lanes"]
    upper: Float[Array, "unknown band *lanes"]

    @property
    def sign_count(self) -> Counts:
        return jnp.sum(self.pivots < 0, axis=0)


class Factorisation(NamedTuple):
    solve: Callable[[Float[Array, "unknown column"]], Float[Array, "unknown column"]]
    definite: Bool[Array, ""]  # known only if it was asked for
    sign: Any = None  # of a real determinant, if `definite` was not asked for


class BandMatrix:
    """The pattern of a matrix: which unknowns each block couples. An index of −1 is left out.

    The last unknowns may be Lagrange `multipliers`, each of which is eliminated after all that it constrains.
    """

    def __init__(self, size: int, *indices: Indices, multipliers: int = 0) -> None:
        self.size, self._indices = size, indices
        rows = np.concatenate([np.repeat(p, len(p), axis=0).ravel() for p in indices])
        columns = np.concatenate([np.tile(p, (len(p), 1)).ravel() for p in indices])
        self._used = np.flatnonzero((rows >= 0) & (columns >= 0))
        rows, columns = rows[self._used], columns[self._used]

        self._order = np.arange(size)
        if size:
            graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size)).tocsr()
            reordered = reverse_cuthill_mckee(graph, symmetric_mode=True)
            self._order = min(self._order, reordered, key=lambda order: _width(np.argsort(order), rows, columns))
        if multipliers:
            place = 1.0 * np.argsort(self._order)
            is_late = (rows >= size - multipliers) & (columns < size - multipliers)
            np.maximum.at(place, rows[is_late], place[columns[is_late]] + 0.5)
            self._order = np.argsort(place, kind="stable")
        self._rank = np.argsort(self._order)
        self.width = band = _width(self._rank, rows, columns)

        # The first (band + 1)² entries are the leading square. Each later unknown adds a hook: a column, then a row.
        i, j = self._rank[rows], self._rank[columns]
        last = np.maximum(i, j)
        in_hook = np.where(i < j, i - j + band, j - i + 2 * band)
        hooked = (band + 1) ** 2 + (last - band - 1) * (2 * band + 1) + in_hook
        self._targets = np.where(last <= band, i * (band + 1) + j, hooked)

    def factorise(self, *blocks: Float[Array, "side side block *lanes"]) -> Factors:
        """Add up the blocks, one array for each array of indices, and eliminate."""
        band, lanes = self.width, blocks[0].shape[3:]
        values = jnp.concatenate([b.reshape(-1, *lanes) for b in blocks])[self._used]
        square = (band + 1) ** 2
        stored = jnp.zeros((square + self.size * (2 * band + 1), *lanes), values.dtype).at[self._targets].add(values)

        def eliminate(window: Array, hook: Array) -> tuple[Array, Factors]:
            pivot = window[0, 0]
            lower, upper = window[1:, 0] / pivot, window[0, 1:]
            rest = jnp.concatenate([window[1:, 1:] - lower[:, None] * upper, hook[:band, None]], axis=1)
            return jnp.concatenate([rest, hook[None, band:]]), Factors(pivot, lower, upper)

        window = stored[:square].reshape(band + 1, band + 1, *lanes)
        return lax.scan(eliminate, window, stored[square:].reshape(self.size, 2 * band + 1, *lanes))[1]

    @functools.cached_property
    def _frontal(self) -> FrontalMatrix:
        (indices,) = self._indices
        return FrontalMatrix(self.size, np.append(self._rank, -1)[indices])

    def solver(self, blocks: Float[Array, "side side block"], *, definite: bool) -> Factorisation:
        """For one matrix, and a pattern of one array of indices. If it is to be `definite`, it has no derivatives."""
        if not (definite and self.width > _WIDE):
            factors = self.factorise(blocks)
            sign = jnp.sign(factors.pivots.real).prod()
            return Factorisation(functools.partial(self.solve, factors), jnp.all(factors.pivots.real > 0), sign)
        return self.by_panels(blocks)

    def by_panels(self, blocks: Float[Array, "side side block"], shift: float = 0.0) -> Factorisation:
        """By the frontal method, with `shift` added to the diagonal."""
        panels, is_definite = self._frontal.factorise(lax.stop_gradient(blocks), jnp.full(self.size, shift))
        solve = jax.vmap(functools.partial(self._frontal.solve, panels), 1, 1)
        return Factorisation(lambda right: solve(right[self._order])[self._rank], is_definite)

    def solve(
        self, factors: Factors, right: Float[Array, "unknown case *lanes"]
    ) -> Float[Array, "unknown case *lanes"]:
        band, right = self.width, right.astype(jnp.result_type(right, factors.pivots))
        padded = jnp.concatenate([right[self._order], jnp.zeros((band + 1, *right.shape[1:]))])

        def forward(window: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            lower, incoming = row
            return jnp.concatenate([window[1:] - lower[:, None] * window[0], incoming[None]]), window[0]

        def backward(known: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            pivot, upper, reduced = row
            value = (reduced - jnp.sum(upper[:, None] * known, axis=0)) / pivot
            return jnp.concatenate([value[None], known[:-1]]), value

        _, reduced = lax.scan(forward, padded[: band + 1], (factors.lower, padded[band + 1 :]))
        nothing = jnp.zeros((band, *right.shape[1:]), right.dtype)
        return lax.scan(backward, nothing, (factors.pivots, factors.upper, reduced), reverse=True)[1][self._rank]


def _width(rank: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> int:
    return int(np.max(abs(rank[rows] - rank[columns]), initial=1))


def nearest_null(
    entries: Float[Array, "entry row"], columns: Int[np.ndarray, "entry row"], size: int
) -> tuple[Bool[Array, ""], Float[Array, " size"]]:
    """Whether there is one, and the vector that comes nearest. A column of −1 is left out."""
    entries, band = jnp.where(columns >= 0, entries, 0.0), BandMatrix(size, columns)
    # Cholesky's method needs a greater shift, as it cannot pass a pivot that rounding has made negative.
    is_large, blocks = size * band.width**2 > _LARGE, entries[:, None] * entries
    if is_large:
        solve = band.by_panels(blocks, 100 * _SHIFT).solve
    else:
        band = BandMatrix(size, columns, np.arange(size)[None])
        solve = functools.partial(band.solve, band.factorise(blocks, jnp.full((1, 1, size), _SHIFT)))

    def product(vector: Array) -> Array:
        return jnp.sum(entries * vector[columns], axis=0)

    def improve(_: int, vector: Array) -> Array:
        excess = jnp.zeros(size).at[columns].add(entries * product(vector))
        vector = vector - solve(excess[:, None])[:, 0]
        return vector / jnp.linalg.norm(vector)

    # With full rank the vector may vanish altogether, and its NaN compares as false.
    vector = lax.fori_loop(0, 12 if is_large else 4, improve, jnp.asarray(np.random.default_rng(0).normal(size=size)))
    return jnp.linalg.norm(product(vector)) < _NULL, vector
