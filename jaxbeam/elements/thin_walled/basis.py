"""Shape functions: the paper's linear and cubic ones for the ends, and bubbles that vanish there.

A bubble's strain is one Legendre polynomial on one piece of the member, with unit energy, less the end functions that
bring it back to zero. So the pieces are not elements with nodes of their own: one may shrink to nothing, as a load
nears another, and no stiffness grows. The twist has pieces of its own for the layers in which warping dies away.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import polynomial

from jaxbeam.elements.thin_walled.mechanics import SectionProperties
from jaxbeam.numerics import legendre

# By the order of the derivative that is the strain: power series for the values, and slopes, at the two ends.
_ENDS = {1: np.array([[1.0, 0], [-1, 1]]), 2: np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [-3, -2, 3, -1], [2, 1, -2, 1]])}
_DERIVATIVES = 4


class FieldBasis(NamedTuple):
    """The functions of one field."""

    order: int
    terms: int  # a piece
    pieces: int

    @property
    def first(self) -> int:
        """The first term kept. On a whole member the lowest terms are the end functions again, and are left out."""
        return self.order if self.pieces == 1 else 0

    @property
    def bubbles(self) -> int:
        return self.pieces * (self.terms - self.first)


class Basis(NamedTuple):
    """All that is static about the members' functions."""

    space: bool
    curved: bool
    pieces: int
    terms: int
    shears: int = 0  # the directions in which a member may shear: y, and then z
    warps: bool = False

    @property
    def shear_strain(self) -> FieldBasis:
        """The basis of shear deflection. Its value at the end is a bubble too, which bending makes up for."""
        return FieldBasis(1, self.terms, self.pieces)

    @property
    def families(self) -> tuple[FieldBasis, ...]:
        """The bases of u, v, w and twist. On an arc u needs two more terms than v, or bending would stretch it."""
        bending = FieldBasis(2, self.terms, self.pieces)
        axial_terms = self.terms + 2 if self.curved else max(self.terms - (4 if self.space else 6), 5)
        axial = FieldBasis(1, axial_terms, self.pieces)
        twist = FieldBasis(1 + self.warps, self.terms, self.layers * self.pieces)
        return (axial, bending, bending, twist) if self.space else (axial, bending)

    @property
    def layers(self) -> int:
        """Into how many the twist divides each piece."""
        return 3 if self.warps else 1

    @property
    def ends(self) -> int:
        """Degrees of freedom, in the order of a node's, for the start and then the end."""
        return 12 + 2 * self.warps if self.space else 6

    @property
    def bubbles(self) -> int:
        return sum(family.bubbles for family in self.families) + self.shears * (1 + self.shear_strain.bubbles)

    @property
    def points(self) -> int:
        """The number of Gauss points on a piece."""
        return self.terms + 3

    @property
    def tail(self) -> Bool[np.ndarray, " bubble"]:
        """The last two terms of every piece, which show the error."""
        families = *self.families, self.shear_strain
        *fields, shear_strain = (np.tile(np.arange(f.first, f.terms) >= f.terms - 2, f.pieces) for f in families)
        return np.concatenate([*fields, *[np.append(False, shear_strain)] * self.shears])


class Division(NamedTuple):
    start: Float[Array, " piece"]
    dxi: Float[Array, " piece"]


class QuadraturePoints(NamedTuple):
    piece: Int[Array, " point"]
    at: Float[Array, " point"]  # within it

    def xi(self, division: Division) -> Float[Array, " point"]:
        return division.start[self.piece] + division.dxi[self.piece] * self.at


def with_boundary_layers(division: Division, section: SectionProperties, length: Array, terms: int) -> Division:
    """Divide each piece in three. A layer is as many decay lengths wide as its polynomials can follow."""
    width = jnp.minimum(division.dxi / 3, terms * jnp.sqrt(section.ECw / section.GJ) / length)
    start = jnp.stack([division.start, division.start + width, division.start + division.dxi - width], axis=1)
    return Division(start.ravel(), jnp.stack([width, division.dxi - 2 * width, width], axis=1).ravel())


def bubble_end_values(family: FieldBasis, division: Division) -> Float[Array, "order piece term"]:
    """The values of the bubbles at the member's end, before the end functions are taken off."""
    return jnp.stack(_beyond(family, division, jnp.ones((1,)))[: family.order])[:, 0]


def shape_functions(
    family: FieldBasis, division: Division, points: QuadraturePoints
) -> Float[Array, "point derivative function"]:
    """The end functions and then the bubbles, with their derivatives with respect to the position."""
    order, size, xi = family.order, family.terms + family.order, points.xi(division)
    powers = jnp.stack([xi**k for k in range(2 * order)], axis=-1)
    series = [polynomial.polyder(_ENDS[order], j) for j in range(_DERIVATIVES)]
    ends = jnp.einsum("qk,jkn->qjn", powers, np.stack([np.pad(a, ((0, 2 * order - len(a)), (0, 0))) for a in series]))

    operators = np.stack([legendre.derivative(j - order, family.terms, size) for j in range(_DERIVATIVES)])
    scale = division.dxi[points.piece][:, None] ** (order - 0.5 - np.arange(_DERIVATIVES))
    xp: Any = np if isinstance(points.at, np.ndarray) else jnp
    inside = xp.einsum("qk,jkn->qjn", legendre.polynomials(points.at, size), operators)
    inside = inside[..., family.first :] * scale[..., None]
    if family.pieces == 1:
        return jnp.concatenate([ends, inside], axis=-1)

    side = (points.piece[:, None] - np.arange(family.pieces))[:, None, :, None]
    beyond = jnp.stack(_beyond(family, division, xi), axis=1)
    raw = jnp.where(side == 0, inside[:, :, None], jnp.where(side > 0, beyond, 0.0))
    bubbles = raw - jnp.einsum("qjo,opk->qjpk", ends[..., order:], bubble_end_values(family, division))
    return jnp.concatenate([ends, bubbles.reshape(*ends.shape[:2], -1)], axis=-1)


def _beyond(family: FieldBasis, division: Division, xi: Float[Array, " point"]) -> list[Array]:
    """Past its piece a bubble moves rigidly. A derivative in each entry, of the shape (point, piece, term)."""
    dxi, distance = division.dxi[:, None], (xi[:, None] - division.start - division.dxi)[..., None]
    # The first and second integrals of the terms over a piece.
    once, twice = np.zeros((2, family.terms))
    once[0], twice[:2] = 1.0, (0.5, -(12**-0.5))
    step = jnp.sqrt(dxi) * once + 0 * distance
    rigid = [step] if family.order == 1 else [dxi**1.5 * twice + step * distance, step]
    return rigid + [jnp.zeros_like(step)] * (_DERIVATIVES - family.order)
