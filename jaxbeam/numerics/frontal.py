"""Large symmetric matrices that are assembled from small blocks, factorised by the frontal method.

The unknowns are eliminated a *panel* at a time, by dense kernels. What a panel leaves for the later unknowns is the
*front*, a square about as wide as the band. The matrix itself is never stored, and nothing here has derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import leading
from jaxbeam.numerics.dense import diagonalised, materialised_transpose, matmul, total
from jaxbeam.numerics.loops import with_lanes

Blocks = Float[Array, "side side block"]
Panels = Float[Array, "panel width width+front"]

# A narrower panel costs more in calls than it saves in arithmetic, and a wider one gains nothing from the cache.
_NARROWEST, _WIDEST = 24, 128
# Elementwise: the unknowns of a panel; and of a matrix, beyond which a single design takes too many steps.
_NARROW_PANEL, _SHORT = 3, 400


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


class FrontalMatrix:
    """The pattern: which unknowns each block couples. They are eliminated in order, and an index of −1 is left out."""

    def __init__(self, size: int, indices: Int[np.ndarray, "side block"], width: int | None = None) -> None:
        rows, columns = (a.ravel() for a in np.broadcast_arrays(indices[:, None], indices))
        sources = np.flatnonzero((columns >= 0) & (rows >= columns))
        rows, columns = rows[sources], columns[sources]
        self.size, bandwidth = size, np.max(rows - columns, initial=0)
        self.panels = max(1, -(-size // width) if width else round(size / np.clip(bandwidth / 4, _NARROWEST, _WIDEST)))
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

    def factorise(self, blocks: Blocks, diagonal: Float[Array, " unknown"]) -> tuple[Panels, Bool[Array, ""]]:
        """The factors of the sum of the blocks and a diagonal, and whether that is positive definite, as it must be.

        For each panel they are L⁻ᵀ of its diagonal block L Lᵀ, and the block's inverse times its coupling to the front.
        """
        width = self.width

        def step(panel: Array) -> tuple[Any, Array]:
            lower = lapack.cholesky_factor(panel[:, :width].T)
            solved = lapack.solve_triangular(lower, jnp.hstack([jnp.eye(width), panel[:, width:]]), lower=True)
            inverse, below = materialised_transpose(solved[:, :width]), solved[:, width:]
            return (below, below), jnp.hstack([inverse, inverse @ below])

        panels = self._sweep(step, blocks, diagonal)
        return panels, jnp.isfinite(panels[:, -1, width - 1]).all()

    def solve(self, panels: Panels, right: Float[Array, " unknown"]) -> Float[Array, " unknown"]:
        def backward(panel: Array, reduced: Array, known: Array) -> Array:
            return panel @ jnp.concatenate([reduced, -known])

        return self._substitute(jnp.matmul, backward, panels, right)

    def sign_count(self, blocks: Blocks, diagonal: Float[Array, " unknown"]) -> Float[Array, ""]:
        """The number of negative eigenvalues, by Sylvester's law of inertia. It is NaN if the elimination fails."""

        def step(panel: Array) -> tuple[Any, Array]:
            scale = lax.rsqrt(abs(jnp.diagonal(panel)))[:, None]
            upper = jnp.triu(panel[:, : self.width])
            values, vectors = diagonalised(scale * (upper + jnp.triu(upper, 1).T) * scale.T)
            coupling = (scale * vectors).T @ panel[:, self.width :]
            return (coupling, coupling / values[:, None]), jnp.sum((values < 0) + 0 * values)

        return self._sweep(step, blocks, diagonal).sum()

    def _blank(self, lanes: tuple[int, ...]) -> Any:
        return jnp.zeros((self.width, self.front, *lanes))

    def _product(self, left: Any, right: Any) -> Array:
        return materialised_transpose(left) @ right

    def _sweep(self, eliminate: Callable[[Array], tuple[Any, Any]], blocks: Blocks, diagonal: Array) -> Any:
        """`eliminate` takes a panel's rows, from the diagonal on. It gives the two factors of what the front loses.

        Their product waits for the next step, or XLA would repeat the elimination for each of its entries.
        """
        width, length, lanes = self.width, self.width + self.front, blocks.shape[3:]
        unit, shared = np.eye(width, length).reshape(width, length, *[1] * len(lanes)), min(width, self.front)

        def step(state: tuple[Array, Any], given: Any) -> tuple[tuple[Array, Any], Any]:
            (front, factors), (values, targets, diagonal) = state, given
            front = _padded(front[width:, width:], shared, shared) - self._product(*factors)
            panel = (_padded(front[:width], width - shared, width) + diagonal[:, None] * unit).reshape(-1, *lanes)
            panel = panel.at[targets].add(values, mode="drop", wrap_negative_indices=False)
            factors, result = eliminate(panel.reshape(width, length, *lanes))
            return (front, factors), result

        diagonal = _padded(diagonal, self.panels * width - self.size, value=1.0).reshape(-1, width, *lanes)
        values = jnp.take(blocks.reshape(-1, *lanes), self._sources.ravel(), axis=0, mode="clip")
        first = jnp.zeros((self.front, self.front, *lanes)), (self._blank(lanes), self._blank(lanes))
        return lax.scan(step, first, (values.reshape(*self._sources.shape, *lanes), self._targets, diagonal))[1]

    def _substitute(
        self, forward: Callable[..., Array], backward: Callable[..., Array], panels: Panels, right: Array
    ) -> Array:
        """`forward` is the product of a vector and a panel, and `backward` gives a panel's unknowns."""
        width, lanes = self.width, right.shape[1:]

        def down(owed: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            owed = _padded(owed, width)
            reduced = forward(given[1] - owed[:width], given[0])
            return owed[width:] + reduced[width:], reduced[:width]

        def up(known: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = backward(*given, known)
            return jnp.concatenate([solved, known])[: self.front], solved

        padded, blank = _padded(right, self.panels * width - self.size), jnp.zeros((self.front, *lanes))
        reduced = lax.scan(down, blank, (panels, padded.reshape(self.panels, width, *lanes)))[1]
        return lax.scan(up, blank, (panels, reduced), reverse=True)[1].reshape(-1, *lanes)[: self.size]


class NarrowMatrix(FrontalMatrix):
    """A small, narrow band, eliminated elementwise for all the designs of a batch at once. It may be indefinite.

    Its factors have each diagonal block's own inverse.
    """

    def factorise(self, blocks: Blocks, diagonal: Float[Array, " unknown"]) -> tuple[Panels, Bool[Array, ""]]:
        panels, negative = with_lanes(self._eliminated)(blocks, diagonal)
        return panels, negative == 0

    def solve(self, panels: Panels, right: Float[Array, " unknown"]) -> Float[Array, " unknown"]:
        def forward(vector: Array, panel: Array) -> Array:
            return matmul(vector[None], panel)[0]

        def backward(panel: Array, reduced: Array, known: Array) -> Array:
            return reduced - matmul(panel[:, self.width :], known[:, None])[:, 0]

        return with_lanes(functools.partial(self._substitute, forward, backward))(panels, right)

    def sign_count(self, blocks: Blocks, diagonal: Float[Array, " unknown"]) -> Float[Array, ""]:
        return with_lanes(self._eliminated)(blocks, diagonal)[1]

    def _blank(self, lanes: tuple[int, ...]) -> Any:
        return [jnp.zeros((self.front, *lanes))] * self.width

    def _product(self, left: Any, right: Any) -> Array:
        return total(a[:, None] * b for a, b in zip(left, right, strict=True))

    def _eliminated(self, blocks: Blocks, diagonal: Array) -> tuple[Panels, Array]:
        width = self.width

        def step(panel: Array) -> tuple[Any, tuple[Array, Array]]:
            """Gauss and Jordan's elimination, in place. It reads the upper triangle alone."""
            rows, columns = leading(np.arange(width), panel), leading(np.arange(panel.shape[1]), panel[0])
            left, right, negative = [], [], []
            for k in range(width):
                row = panel[k]
                scaled = jnp.where(columns == k, 1.0, row) / row[k]
                column = jnp.where(rows > k, row[:width, None], panel[:, k, None])
                panel = jnp.where(rows == k, scaled, jnp.where(columns == k, 0.0, panel) - column * scaled)
                left.append(row[width:])
                right.append(scaled[width:])
                negative.append((row[k] < 0) + 0 * scaled[k])
            return (left, right), (panel, total(negative))

        panels, negative = self._sweep(step, blocks, diagonal)
        return panels, negative.sum(0)


def symmetric_matrix(size: int, indices: Int[np.ndarray, "side block"]) -> FrontalMatrix:
    """The pattern, with the method that suits it."""
    if size <= _SHORT and (narrow := NarrowMatrix(size, indices, _NARROW_PANEL)).front <= _NARROWEST:
        return narrow
    return FrontalMatrix(size, indices)


def _padded(array: Array, *after: int, value: float = 0.0) -> Array:
    """Pad the first axes."""
    return jnp.pad(array, [(0, more) for more in after] + [(0, 0)] * (array.ndim - len(after)), constant_values=value)
