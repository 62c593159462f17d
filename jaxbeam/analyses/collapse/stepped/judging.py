"""What is asked of each equilibrium on the way: where it may yield, whether it is stable or a mechanism."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.stepped.equations import Kinked, Posed
from jaxbeam.elements.beam_column.unrolled import LEAST_SHARE, Unrolled
from jaxbeam.model import geometry, profiles
from jaxbeam.model.profiles import tapers
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Lanes, divide
from jaxbeam.numerics.series import evaluate

PEAK = 2  # the kind of site after a piece's start and its end
# A kink at the edge of a piece lies this far inside it, and so on the right side of a load there.
_INSIDE = 1e-12
_TAUTEST = 14.0  # L √(N/EI), at which shooting over a whole member has lost six digits


class Site(NamedTuple):
    """Arrays of all the sites have the shape (sign, kind, piece, member)."""

    sign: Lanes
    kind: Int[Array, "..."]
    piece: Int[Array, "..."]
    member: Int[Array, "..."]
    at: Lanes  # in the piece

    def place(self, pieces: Unrolled) -> Lanes:
        within = pieces.start[self.piece, self.member] + self.at * pieces.share[self.piece, self.member]
        return within + _INSIDE * (1 - 2 * self.at) * (self.kind != PEAK)

    def moment(self, pieces: Unrolled) -> Lanes:
        return evaluate(pieces.moment[:, self.piece, self.member], self.at)

    def margin(self, posed: Posed, pieces: Unrolled) -> Lanes:
        axial = evaluate(pieces.axial[:, self.piece, self.member], self.at)
        return posed.margin(self.member, self.place(pieces), self.sign * self.moment(pieces), axial)

    def polished(self, posed: Posed, pieces: Unrolled) -> "Site":
        """After a step of Newton's method towards the least margin, if it is a peak."""
        one = jnp.ones_like(self.at)

        def slope(at: Lanes) -> Lanes:
            return jax.jvp(lambda at: self._replace(at=at).margin(posed, pieces), (at,), (one,))[1]

        rise, bend = jax.jvp(slope, (self.at,), (one,))
        step = jnp.where(bend > 1e-10, divide(rise, bend * (bend > 1e-10)), jnp.sign(rise))
        return self._replace(at=jnp.where(self.kind == PEAK, jnp.clip(self.at - step, 0, 1), self.at))


def sites(posed: Posed, pieces: Unrolled) -> tuple[Site, Bool[Array, "sign kind piece member"]]:
    """And which of them exist."""
    sign, kind, piece, member = jnp.asarray(np.indices((2, 3, *pieces.start.shape)))
    edges = Site(1.0 - 2 * sign, kind, piece, member, 1.0 * (kind == 1))
    grid = np.linspace(0.1, 0.9, 5)
    best = jax.vmap(lambda at: edges._replace(at=at + 0 * edges.at).margin(posed, pieces))(grid).argmin(axis=0)
    start = edges._replace(at=jnp.where(kind == PEAK, jnp.asarray(grid)[best], edges.at))
    found = lax.fori_loop(0, 6, lambda _, site: site.polished(posed, pieces), start)
    return found, (pieces.share > LEAST_SHARE) & ((kind != PEAK) | (abs(found.at - 0.5) < 0.5 - 1e-7))


def is_definite(posed: Posed, jacobian: Float[Array, "row row"]) -> Bool[Array, ""]:
    """Whether the stiffness of the joints and hinges is, and no clamped member has buckled. Axial forces are held."""
    (first, second), members = posed.sections, len(posed.frame.layout.members)
    forces = (first + np.arange(3 * members)).reshape(3, members).T
    others = np.delete(np.arange(len(jacobian)), np.arange(first, second))
    # Each block is minus a flexibility, turned by the member's own length. Unloaded, its determinant is negative.
    blocks = jacobian[forces[:, :, None], forces[:, None]]
    inverses = jnp.stack([jnp.cross(blocks[:, i - 2], blocks[:, i - 1]) for i in range(3)], axis=2)
    sizes = (blocks[:, 0] * inverses[:, :, 0]).sum(axis=1)
    condensed = jnp.einsum(
        "imk,mkl,mlj->ij", jacobian[others][:, forces], inverses / sizes[:, None, None], jacobian[forces][..., others]
    )
    stiffness = jacobian[np.ix_(others, others)] - condensed
    return (sizes < 0).all() & lapack.cholesky(stiffness).is_definite


def mechanism(
    relief: Float[Array, "2*member 2*member"], kinked: Kinked
) -> tuple[Bool[Array, ""], Float[Array, " slot"]]:
    """Whether the hinges can turn without straining anything, and their turns if so, with either sign."""
    place, slots, members = kinked.of_hinges(kinked.place), jnp.arange(len(kinked.sign)), kinked.place.shape[1]
    strains = (
        jnp.zeros((2, members, len(slots)))
        .at[:, kinked.members, slots]
        .set(kinked.sign * jnp.stack([1 - place, place]))
    )
    strains = strains.reshape(2 * members, -1)
    values, vectors = lapack.eigh(strains.T @ relief @ strains + jnp.diag(1.0 * (kinked.sign == 0)))
    return values[0] < 1e-12, vectors[:, 0]


def slenderness(posed: Posed) -> Float[Array, " member"]:
    """L²/EI."""
    return geometry.lengths(posed.frame) ** 2 / (posed.frame.members["E"] * profiles.least(posed.frame, "I"))


def follows_tapers(posed: Posed, rates: Unrolled) -> Bool[Array, ""]:
    """Of the rates with the load. A series that diverges leaves no remainder at no load, and yet looks unstable."""
    if not tapers(posed.frame):
        return jnp.array(True)
    turns = abs(rates.moment).sum(axis=0) * slenderness(posed) / geometry.lengths(posed.frame)
    return ~(abs(rates.remainder).max() > 1e-4 * turns.max())


def is_resolved(posed: Posed, pieces: Unrolled) -> Bool[Array, ""]:
    taut = posed.rules.second_order & ((pieces.axial[0] * slenderness(posed)).max() > _TAUTEST**2)
    return (
        abs(pieces.remainder) <= 1e-8 * posed.frame.members["Mp"] * slenderness(posed) / geometry.lengths(posed.frame)
    ).all() & ~taut
