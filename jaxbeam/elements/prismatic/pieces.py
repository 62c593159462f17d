"""The pieces into which their loads divide the members, and the calculus of Legendre series on them.

The pieces of all members lie on one axis, so a load on one member costs the others nothing. A piece is no element: it
has no nodes, and may shrink to nothing.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.elements.packing import in_order
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.numerics import legendre, segments
from jaxbeam.numerics.dense import contract
from jaxbeam.numerics.segments import gathered

Series = Float[Array, "term direction piece"]
AtPoints = Float[Array, "point direction piece"]
OnPieces = Float[Array, "... piece"]
OnMembers = Float[Array, "... member"]
OnGrid = Float[Array, "... rank member"]

# Added to a piece that is shorter, as a fraction of its member, so that its length can divide. In a frame that warps
# the torque is a derivative, which would magnify rounding too much on so short a piece.
_LEAST, _LEAST_IF_WARPING = 1e-16, 1e-11


def quadrature_points(terms: int) -> Float[np.ndarray, " point"]:
    """Gauss's. There are two more than the terms, for a product with a further factor."""
    return legendre.gauss(terms + 2)[0]


def sampled(series: Any, terms: int) -> Any:
    """Each series of a tree at the quadrature points."""
    basis = legendre.polynomials(quadrature_points(terms), terms)
    return jax.tree.map(lambda a: jnp.tensordot(basis, a, 1), series)


def projected(values: Any, terms: int) -> Any:
    return jax.tree.map(lambda a: jnp.tensordot(legendre.projection(terms + 2)[:, :terms].T, a, 1), values)


class Pieces:
    """The first piece of every member, then the second of those that have one, and so on."""

    def __init__(self, counts: Int[np.ndarray, " member"], span: OnMembers, start: OnGrid, dxi: OnGrid) -> None:
        exists = np.arange(counts.max())[:, None] < counts
        self.counts, self.span = counts, span
        self.rank, self.owner = np.nonzero(exists)
        self.table = np.where(exists, np.cumsum(exists).reshape(exists.shape) - 1, -1)
        self.start, self.dxi = self.from_grid(start), self.from_grid(dxi)
        self.length = self.dxi * self.spread(span)

    def of(self, members: Int[np.ndarray, " chosen"]) -> Self:
        counts = self.counts[members]
        start, dxi = (gathered(a, self.table[: counts.max(), members]) for a in (self.start, self.dxi))
        return type(self)(counts, gathered(self.span, members), start, dxi)

    @property
    def are_whole(self) -> bool:
        return len(self.table) == 1

    def to_grid(self, values: OnPieces) -> OnGrid:
        """By rank and member, with zeros where a member has no more pieces."""
        return gathered(values, self.table)

    def from_grid(self, values: OnGrid) -> OnPieces:
        return gathered(values.reshape(*values.shape[:-2], -1), np.flatnonzero(self.table >= 0))

    def spread(self, values: OnMembers) -> OnPieces:
        return gathered(values, self.owner)

    def total(self, values: OnPieces) -> OnMembers:
        return values if self.are_whole else self.to_grid(values).sum(-2)

    def _others(self, values: OnPieces, *, later: bool) -> OnPieces:
        """The sum over the earlier pieces of the same member, or over the later ones."""
        earlier = np.tri(len(self.table), k=-1)
        return self.from_grid(jnp.einsum("...km,jk->...jm", self.to_grid(values), earlier.T if later else earlier))

    def series(self, first: OnPieces, terms: int, second: OnPieces | None = None) -> Series:
        """The series that has only these terms."""
        unit = np.eye(terms, 2).reshape(terms, 2, 1, 1)
        return first * unit[:, 0] if second is None else first * unit[:, 0] + second * unit[:, 1]

    def from_middle(self, terms: int) -> Series:
        """ξ − ½, where ξ runs from 0 to 1 along the member."""
        return self.series(self.start + (self.dxi - 1) / 2, terms, self.dxi * 12**-0.5)

    def integral(self, values: Series) -> Float[Array, "direction member"]:
        return self.total(self.length * values[0])

    def product(self, a: Series, b: Series) -> Float[Array, "direction member"]:
        """The integral of a product. The shorter series decides how many terms count."""
        return self.total(self.length * contract(a[: len(b)], b[: len(a)]))

    def antiderivative(self, rates: Series, first: OnMembers) -> tuple[Series, OnPieces]:
        """The series of a function from its rate and its value at the member's start; and its value at each piece's."""
        starts = self.spread(first)
        if not self.are_whole:
            starts = starts + self._others(self.length * rates[0], later=False)
        return self.series(starts + self.length * rates[0] / 2, len(rates)) + self.length * _stencil(rates), starts

    def resultant(self, loads: Series, at_starts: OnPieces | None) -> tuple[Series, OnMembers]:
        """The transpose of `antiderivative`: the sum of the loads beyond each section, and of all."""
        each = self.length * loads[0] + (0.0 if at_starts is None else at_starts)
        beyond = self.length * loads[0] / 2 + (0.0 if self.are_whole else self._others(each, later=True))
        return self.series(beyond, len(loads)) - self.length * _stencil(loads), self.total(each)

    def derivative(self, values: Series) -> Series:
        return jnp.tensordot(legendre.derivative(1, len(values), len(values)), values, 1) / self.length

    def with_layers(self, widths: Float[Array, "layer member"]) -> tuple[Self, "Subdivision"]:
        """Each piece with boundary layers of these widths, as fractions of the member, at both its ends."""
        count, whole = 2 * len(widths) + 1, self.dxi
        inner = jnp.minimum(
            self.spread(jnp.sort(widths, axis=0)) / whole, np.arange(1, len(widths) + 1)[:, None] / count
        )
        steps = jnp.diff(inner, axis=0, prepend=0.0) + _LEAST
        fractions = jnp.concatenate([steps, 1 - 2 * inner[-1:], steps[::-1]])
        offsets = jnp.concatenate([jnp.zeros_like(inner[:1]), inner, 1 - inner[::-1]])

        def on_grid(values: Float[Array, "part piece"]) -> OnGrid:
            return self.to_grid(values).swapaxes(0, 1).reshape(-1, len(self.counts))

        finer = type(self)(
            count * self.counts, self.span, on_grid(self.start + whole * offsets), on_grid(whole * fractions)
        )
        parents = self.table[finer.rank // count, finer.owner]
        return finer, Subdivision(parents, *(finer.from_grid(on_grid(a)) for a in (offsets, fractions)))


class Subdivision(NamedTuple):
    """Where each piece lies within the coarser one that it came from."""

    parents: Int[np.ndarray, " piece"]
    offset: OnPieces
    fraction: OnPieces

    def restricted(self, values: Series, terms: int) -> Series:
        points = self.offset + self.fraction * legendre.gauss(terms)[0][:, None]
        basis = jnp.moveaxis(legendre.polynomials(points, len(values) + 1)[..., 1:-1], -1, 0)
        # The mean goes apart, as its rounding would swamp the slope on a thin piece.
        values = gathered(values, self.parents)
        varying = jnp.einsum("qn,tqp,tdp->ndp", legendre.projection(terms), basis, values[1:])
        return varying.at[0].add(values[0])


def _stencil(values: Series) -> Series:
    """The integral from a piece's middle, on a piece of length one, less half of the mean. It is skew-symmetric."""
    below = np.diag(legendre.integration_weights(len(values))[1:], -1)
    return jnp.tensordot(below - below.T, values, 1)


class LoadPieces(NamedTuple):
    """The rank of the piece at whose start each load begins, ends or acts."""

    first: Any
    last: Any
    points: Any


def _breaks(layout: Layout) -> tuple[Int[np.ndarray, " row"], np.ndarray]:
    """The member of each line load's start, of its end, and of each point load; and whether it breaks the member."""
    lines, points = geometry.owners(layout.line_loads), geometry.owners(layout.point_loads)
    given = layout.given("line_loads", "start"), layout.given("line_loads", "end"), np.ones(len(points), bool)
    return np.concatenate([lines, lines, points]), np.concatenate(given)


def piece_counts(layout: Layout, intervals: Int[np.ndarray, " member"], edges: int = 0) -> Int[np.ndarray, " member"]:
    owners, is_break = _breaks(layout)
    lifts = layout.given("members", "tensionless")
    return np.bincount(owners[is_break], minlength=len(layout.members)) + intervals + edges * lifts


def divided(
    frame: Frame, intervals: Int[np.ndarray, " member"], edges: Float[Array, "edge member"] | None = None
) -> tuple[Pieces, LoadPieces]:
    """Each member in `intervals` equal pieces, which its loads divide further, and the `edges` of its contact."""
    layout, count, lines = frame.layout, len(frame.layout.members), len(frame.layout.line_loads)
    (owners, is_break), counts = _breaks(layout), piece_counts(layout, intervals, 0 if edges is None else len(edges))
    ranks = np.where(np.arange(len(owners)) < lines, 0, counts[owners])
    inner = jnp.zeros((0, count))
    if counts.max() > 1:
        cut = np.repeat(np.arange(count), intervals - 1)
        marks = (segments.ranks(cut) + 1) / intervals[cut]
        if edges is not None:
            lifts = np.flatnonzero(layout.given("members", "tensionless"))
            cut = np.append(cut, np.tile(lifts, len(edges)))
            marks = jnp.append(marks, jnp.minimum(edges[:, lifts], 1.0))
        positions = jnp.concatenate([*geometry.line_positions(frame), geometry.point_positions(frame), marks])
        inner, numbers = in_order(
            positions, np.append(owners, cut), np.append(is_break, np.ones(len(cut), bool)), count
        )
        ranks = jnp.where(is_break, numbers[: len(owners)] + 1, ranks)
    start = jnp.concatenate([jnp.zeros((1, count)), jnp.where(inner > 1, 1.0, inner)])
    least, dxi = _LEAST_IF_WARPING if layout.warps else _LEAST, jnp.diff(start, axis=0, append=1.0)
    pieces = Pieces(counts, geometry.lengths(frame), start, dxi + least * (dxi < least))
    return pieces, LoadPieces(ranks[:lines], ranks[lines : 2 * lines], ranks[2 * lines :])
