"""Large symmetric matrices that are assembled from small blocks, factorised by the frontal method.

The unknowns are eliminated a *panel* at a time, by dense kernels. What a panel leaves for the later unknowns is the
*front*, a square about as wide as the band. The matrix itself is never stored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from jaxbeam.numerics import lapack

Blocks = Float[Array, "side side block"]

# A narrower panel costs more in calls than it saves in arithmetic, and a wider one gains nothing from the cache.
_NARROWEST, _WIDEST = 24, 128


def banded_order(links: Int[np.ndarray, "link 2"], sizes: Int[np.ndarray, " node"]) -> Int[np.ndarray, " node"]:
    """An order of a graph's nodes, each with so many unknowns, that gives a narrow band.

    It is the best of the given order, the reverse Cuthill-McKee order, and levels that rise from the nodes with the
    fewest unknowns. Those are a frame's supports, and the levels its storeys.
    """
    count, roots = len(sizes), np.flatnonzero(sizes == sizes.min())

    def graph(pairs: Int[np.ndarray, "link 2"]) -> Any:
        both = np.vstack([pairs, pairs[:, ::-1]]).T
        return coo_array((np.ones(both.shape[1]), tuple(both)), shape=(count + 1,) * 2).tocsr()

    coupled = links[(sizes[links] > 0).all(axis=1)]
    reverse = reverse_cuthill_mckee(graph(coupled), symmetric_mode=True)
    rooted = np.vstack([links, np.stack([roots, np.full_like(roots, count)], axis=1)])
    levels = breadth_first_order(graph(rooted), count, return_predecessors=False)[1:]

    def width(order: Int[np.ndarray, " node"]) -> int:
        last = np.cumsum(sizes[order])[np.argsort(order)]
        return int(np.max(last[coupled].max(axis=1) - (last - sizes)[coupled].min(axis=1), initial=0))

    orders = np.arange(count), reverse[reverse < count], levels
    return min((order for order in orders if len(order) == count), key=width)


class FrontalFactors(NamedTuple):
    """The inverse of Cholesky's factor, as a product of one matrix a panel: L⁻ᵀ of its diagonal block, and beside that
    the block's inverse times its coupling to the front."""

    panels: Float[Array, "panel column column+front"]

    @property
    def is_definite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.panels[:, -1, self.panels.shape[1] - 1]).all()

    def solve(self, right: Float[Array, " unknown"]) -> Float[Array, " unknown"]:
        count, width, length = self.panels.shape

        def forward(owed: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            owed = jnp.pad(owed, (0, width))
            reduced = (given[1] - owed[:width]) @ given[0]
            return owed[width:] + reduced[width:], reduced[:width]

        def backward(known: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = given[0] @ jnp.concatenate([given[1], -known])
            return jnp.concatenate([solved, known])[: length - width], solved

        padded, blank = jnp.pad(right, (0, count * width - len(right))).reshape(count, width), jnp.zeros(length - width)
        reduced = lax.scan(forward, blank, (self.panels, padded))[1]
        return lax.scan(backward, blank, (self.panels, reduced), reverse=True)[1].ravel()[: len(right)]


class FrontalMatrix:
    """The pattern: which unknowns each block couples. They are eliminated in order, and an index of −1 is left out."""

    def __init__(self, size: int, indices: Int[np.ndarray, "side block"]) -> None:
        rows, columns = (a.ravel() for a in np.broadcast_arrays(indices[:, None], indices))
        sources = np.flatnonzero((columns >= 0) & (rows >= columns))
        rows, columns = rows[sources], columns[sources]
        self.size, self.bandwidth = size, int(np.max(rows - columns, initial=0))
        self.panels = max(1, round(size / np.clip(self.bandwidth / 4, _NARROWEST, _WIDEST)))
        self.width = max(1, -(-size // self.panels))
        panel, column = np.divmod(columns, self.width)
        row = rows - panel * self.width
        self.front = max(1, int(np.max(row, initial=0)) + 1 - self.width)

        # Each panel has a list of the entries that fall in it. The lists are padded with a target that is dropped.
        order, counts = np.argsort(panel, kind="stable"), np.bincount(panel, minlength=self.panels)
        where = panel[order], np.arange(len(order)) - (np.cumsum(counts) - counts)[panel[order]]
        length, shape = self.width + self.front, (self.panels, max(1, counts.max()))
        self._sources, self._targets = np.zeros(shape, np.int32), np.full(shape, self.width * length, np.int32)
        self._sources[where], self._targets[where] = sources[order], (column * length + row)[order]

    @property
    def numbers(self) -> int:
        """About how many a factorisation holds at once."""
        return (self.width + self.front) * (self.panels * self.width + 4 * self.front)

    def cholesky(self, blocks: Blocks, diagonal: Float[Array, " unknown"]) -> FrontalFactors:
        """Factorise the sum of the blocks and a diagonal. It has no derivatives."""
        width = self.width

        def eliminate(panel: Array) -> tuple[Array, FrontalFactors]:
            lower = lapack.cholesky_factor(panel[:, :width].T)
            solved = lapack.solve_triangular(lower, jnp.hstack([jnp.eye(width), panel[:, width:]]), lower=True)
            inverse, below = solved[:, :width].T, solved[:, width:]
            return below.T @ below, FrontalFactors(jnp.hstack([inverse, inverse @ below]))

        return self._sweep(eliminate, blocks, diagonal)

    def sign_count(self, blocks: Blocks, diagonal: Float[Array, " unknown"]) -> Float[Array, ""]:
        """The number of negative eigenvalues, by Sylvester's law of inertia. It is NaN if the elimination fails."""
        width = self.width

        def eliminate(panel: Array) -> tuple[Array, Array]:
            half = jnp.triu(panel[:, :width], 1)
            diagonal = jnp.diagonal(panel)
            scale = lax.rsqrt(abs(diagonal))[:, None]
            values, vectors = lapack.eigh(scale * (half + half.T + jnp.diag(diagonal)) * scale.T)
            coupling = (scale * vectors).T @ panel[:, width:]
            return coupling.T @ (coupling / values[:, None]), jnp.sum((values < 0) + 0 * values)

        return self._sweep(eliminate, blocks, diagonal).sum()

    def _sweep(self, eliminate: Callable[[Array], tuple[Array, Any]], blocks: Blocks, diagonal: Array) -> Any:
        """`eliminate` takes the rows of a panel, from the diagonal on, and returns what to take from the front."""
        width, length = self.width, self.width + self.front

        def step(front: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Any]:
            values, targets, diagonal = given
            front = jnp.pad(front, (0, width))
            panel = front[:width] + diagonal[:, None] * np.eye(width, length)
            panel = panel.ravel().at[targets].add(values, mode="drop", wrap_negative_indices=False)
            update, result = eliminate(panel.reshape(width, length))
            return front[width:, width:] - update, result

        diagonal = jnp.pad(diagonal, (0, self.panels * width - self.size), constant_values=1.0).reshape(-1, width)
        values = jnp.take(blocks.ravel(), self._sources.ravel(), mode="clip").reshape(self._sources.shape)
        return lax.scan(step, jnp.zeros((self.front,) * 2), (values, self._targets, diagonal))[1]
