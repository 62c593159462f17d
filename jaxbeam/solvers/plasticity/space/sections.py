"""The utilisation of every facet along every piece of a member, and the search for the next section to yield.

Under one set of loads it is a cubic. Under loads that come and go it is the envelope of cubics, as in Melan's theorem.
Either way it is greatest at an edge of the piece or at a peak inside it: those are the *candidates*.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.arrays import Lanes, Mask, divide, leading, tree_where
from jaxbeam.numerics.dense import contract, total
from jaxbeam.numerics.taylor import evaluate
from jaxbeam.solvers.plasticity.sites import Cubic, cubic_peak
from jaxbeam.solvers.plasticity.space.elastic_frame import Arms, AtEnd, ElasticFrame, LoadEffect, Resultants
from jaxbeam.solvers.plasticity.space.yield_surface import normals, reciprocal_strengths

ByCandidate = Float[Array, "candidate facet piece"]

AT_YIELD = 1e-11
SUBDIVISION = 16  # of the grid, for the cutting planes
_SHORTEST = 1e-9  # piece, over its member
_INSIDE = 1e-7  # a peak this near to an edge is that edge
_STARTS = 7  # in a piece, for the peaks of an envelope
_ROUNDING = 1e-13  # of an elastic solution
_ZERO = 1e-9  # a resultant, over its strength
_MOST_ROUNDS = 40


class Forces(NamedTuple):
    """Stress resultants in equilibrium, or their rates."""

    weights: Float[Array, "2"]  # of the constant loads, and of the others
    self_stress: AtEnd

    def plus(self, times: Array, rate: "Forces") -> "Forces":
        return jax.tree.map(lambda a, b: a + times * b, self, rate)


class Sites(NamedTuple):
    """Facets at sections."""

    facet: Int[Array, "..."]
    piece: Int[Array, "..."]
    at: Lanes  # in the piece
    parts: Bool[Array, "4 ..."]  # of the facet's normal that count

    @staticmethod
    def greatest(scores: ByCandidate, at: ByCandidate) -> "Sites":
        # Two reductions of one operand take a fraction of the time of `argmax`.
        index = jnp.where(scores == scores.max(), jnp.arange(scores.size).reshape(scores.shape), 0).max()
        return Sites(index // at.shape[2] % at.shape[1], index % at.shape[2], at.ravel()[index], jnp.ones(4, bool))


class Ranges(NamedTuple):
    """Of loads that come and go."""

    limits: Float[Array, "2 group"]
    shape_factor: Float[Array, ""]


class Grid(NamedTuple):
    """The positions inside the pieces at which a hinge may stand, until there is a mechanism."""

    spacing: float
    anchor: Float[Array, " piece"]  # where the first has formed. Until then it is zero, and any position will do.

    def around(self, at: ByCandidate) -> ByCandidate:
        """The positions before each, and then those after it."""
        return jnp.concatenate([self._placed(at, self.spacing, shift) for shift in (0.0, 1.0)])

    def nearest_fine(self, at: ByCandidate) -> ByCandidate:
        return self._placed(at, self.spacing / SUBDIVISION, 0.5)

    def _placed(self, at: ByCandidate, spacing: float, shift: float) -> ByCandidate:
        """A position that is very near to an edge is that edge."""
        on_grid = self.anchor + spacing * jnp.floor((at - self.anchor) / spacing + shift)
        at = jnp.where((self.anchor == 0) & (abs(at - 0.5) < 0.5 - 2 * self.spacing), at, on_grid)
        return jnp.where(abs(at - 0.5) < 0.5 - spacing / 4, at, 1.0 * (at > 0.5))


class YieldSections(eqx.Module):
    member: Int[Array, " piece"]
    start: Float[Array, " piece"]
    dxi: Float[Array, " piece"]
    span: Float[Array, " piece"]
    eccentricity: Float[Array, "2 piece"]
    reciprocals: Float[Array, "4 piece"]  # of the strengths
    normals: Float[Array, "4 facet piece"]
    is_range: Bool[Array, " facet"]  # it limits the range of a utilisation, which no self-stress can change
    resultants: Float[Array, "power group 4 piece"]  # elastic
    elastic: Float[Array, "power group facet piece"]
    limits: Float[Array, "2 group facet"] | None
    stiffness: Float[Array, " piece"]  # about the most by which a unit plastic multiplier lowers a utilisation
    rounding: Float[Array, " group"]  # in the utilisations
    stages: tuple[int, ...] = eqx.field(static=True)  # of each group: 0 if it is constant, and else 1
    has_peaks: bool = eqx.field(static=True)

    @staticmethod
    def of(
        elastic: ElasticFrame,
        effects: LoadEffect,
        stages: tuple[int, ...],
        interaction: str | None,
        ranges: Ranges | None = None,
    ) -> "YieldSections":
        """The `effects` have an axis of groups in front."""
        frame, pieces, limits = elastic.structure.frame, elastic.pieces, None
        by_member, reciprocals = normals(frame, interaction), reciprocal_strengths(frame)
        own, resultants = pieces.spread(by_member), effects.resultants.swapaxes(0, 1)
        count = own.shape[1]
        if ranges is not None:
            low, high = ranges.limits
            swing = ranges.shape_factor / 2 * (high - low) * np.array([[-1.0], [1.0]])
            limits = jnp.repeat(jnp.stack([ranges.limits, swing], -1), np.array([count, count // 2]), axis=-1)
            own = jnp.hstack([own, own[:, : count // 2]])
        per_moment = jnp.maximum(reciprocals[1:].max(0), reciprocals[0] / pieces.span)
        return YieldSections(
            jnp.asarray(pieces.owner),
            pieces.start,
            pieces.dxi,
            *map(pieces.spread, (pieces.span, elastic.eccentricity, reciprocals)),
            normals=own,
            is_range=jnp.arange(own.shape[1]) >= count,
            resultants=resultants,
            elastic=total(resultants[:, :, i, None] * own[i] for i in range(4)),
            limits=limits,
            stiffness=pieces.spread(elastic.clamped_stiffness(by_member).max(0)),
            rounding=_ROUNDING * (effects.gross * per_moment).max(1),
            stages=stages,
            has_peaks=bool(frame.layout.line_loads),
        )

    @property
    def places(self) -> int:
        """For hinges in a piece: its two edges, and a peak for each sign of the moment."""
        return 2 + 2 * self.has_peaks

    def xi(self, piece: Int[Array, "..."] | slice, at: Lanes | float) -> Lanes:
        return self.start[piece] + self.dxi[piece] * at

    def arms(self, piece: Int[Array, "..."] | slice, at: Lanes | float) -> Arms:
        return Arms((1 - self.xi(piece, at)) * self.span[piece], self.eccentricity[:, piece])

    def by_stage(self, values: Float[Array, "group ..."]) -> Float[Array, "2 ..."]:
        zero = jnp.zeros_like(values[0])
        return jnp.stack([total([zero, *(values[g] for g, s in enumerate(self.stages) if s == i)]) for i in range(2)])

    def _normals_of(self, sites: Sites) -> Resultants:
        return self.normals[:, sites.facet, sites.piece] * sites.parts

    def flow(self, sites: Sites) -> Resultants:
        """The kink for a unit plastic multiplier, by the associated flow rule."""
        return self._normals_of(sites) * ~self.is_range[sites.facet]

    def centred(self, site: Sites, forces: Forces, rate: Forces) -> tuple[Sites, Int[Array, ""]]:
        """A new site without the resultants that stay zero, and its place in its piece.

        Several facets meet where one is zero, and their mean keeps a symmetric frame symmetric. The two places inside a
        piece are for the two signs of the greater moment.
        """
        one, reciprocals = jax.tree.map(lambda a: a[..., None], site), self.reciprocals[:, site.piece]
        shares, changes = (self.worst_resultants(one, each)[:, 0] * reciprocals for each in (forces, rate))
        parts = (abs(shares) > _ZERO) | (abs(changes) > _ZERO * abs(changes).max()) | (self.limits is not None)
        place = jnp.where(site.at % 1 == 0, site.at.astype(int), 2 + (shares[1] + shares[2] < 0))
        return site._replace(parts=parts), place

    def _by_group(self, sites: Sites) -> tuple[Float[Array, "group site"], Float[Array, "group site"]]:
        """The elastic utilisation under each group of loads, and the worst multiple of that."""
        each = (evaluate(self.resultants[..., sites.piece], sites.at) * self._normals_of(sites)).sum(1)
        if self.limits is None:
            return each, jnp.ones_like(each)
        return each, jnp.where(each > 0, *self.limits[::-1, :, sites.facet])

    def loading(self, sites: Sites) -> Float[Array, "2 site"]:
        """The elastic utilisation under the loads of each stage."""
        return self.by_stage(jnp.multiply(*self._by_group(sites)))

    def from_self_stress(self, sites: Sites, self_stress: AtEnd) -> Float[Array, " site"]:
        """What a self-stress adds to the utilisation."""
        resultants = self.arms(sites.piece, sites.at).resultants(self_stress[:, self.member[sites.piece]])
        return contract(self.flow(sites), resultants)

    def utilisation(self, sites: Sites, forces: Forces) -> Float[Array, " site"]:
        return forces.weights @ self.loading(sites) + self.from_self_stress(sites, forces.self_stress)

    def worst_resultants(self, sites: Sites, forces: Forces) -> Resultants:
        """Under the loads that are worst for each site. For one that limits a range, the amplitude."""
        loads = self._by_group(sites)[1][:, None] * evaluate(self.resultants[..., sites.piece], sites.at)
        self_stress = self.arms(sites.piece, sites.at).resultants(forces.self_stress[:, self.member[sites.piece]])
        return contract(forces.weights, self.by_stage(loads)) + self_stress * ~self.is_range[sites.facet]

    def cubic(self, forces: Forces, at: ByCandidate) -> Cubic:
        """The utilisation along each piece, under the loads that are worst at these positions."""
        weights = leading(forces.weights[np.array(self.stages)], self.elastic)
        if self.limits is not None:
            weights *= jnp.where(evaluate(self.elastic[:, :, None], at) > 0, *self.limits[::-1, :, None, :, None])
        loads = total(weights[g] * self.elastic[:, g, None] for g in range(len(self.stages)))
        ends = (self.arms(np.s_[:], at).resultants(forces.self_stress[:, self.member]) for at in (0.0, 1.0))
        first, last = (contract(self.normals, resultants[:, None]) * ~self.is_range[:, None] for resultants in ends)
        return jnp.stack([loads[0] + first, loads[1] + last - first, *loads[2:]])

    def values(self, forces: Forces, at: ByCandidate) -> ByCandidate:
        return evaluate(self.cubic(forces, at), at)

    def evenly(self, points: int) -> ByCandidate:
        return leading(np.linspace(0, 1, points), self.normals) + jnp.zeros_like(self.normals[0])

    def peaks(self, forces: Forces) -> ByCandidate:
        """Their positions, or an edge where there is none."""
        at = self.evenly(1 if self.limits is None else _STARTS)
        for _ in range(1 if self.limits is None else 2):
            top, exists = cubic_peak(self.cubic(forces, at))
            at = jnp.where(exists, top, at)
            at = jnp.where(abs(at - 0.5) < 0.5 - _INSIDE, at, 1.0 * (at > 0.5))
        return at

    def candidates(self, forces: Forces, grid: Grid | None = None) -> tuple[ByCandidate, ByCandidate]:
        """The positions of the two edges and of any peaks, and the utilisations there.

        With a grid the peaks are on its subdivision, and the positions around them follow.
        """
        at = self.evenly(2)
        if self.has_peaks:
            peaks = self.peaks(forces)
            at = jnp.concatenate([at, peaks] if grid is None else [at, grid.nearest_fine(peaks), grid.around(peaks)])
        return at, self.values(forces, at) * (self.dxi > _SHORTEST)

    def first_yield(self, forces: Forces, rate: Forces, grid: Grid, noise: Lanes, wanted: Mask) -> tuple[Array, Sites]:
        """The step after which the first edge, or position of the grid, yields; and that site.

        Every facet of every piece makes its own estimate. That of a peak is too long, and Newton's method shortens it.
        An envelope has no history to be followed, so there the first estimate will do.
        """

        def estimate(now: Lanes, change: Lanes) -> Lanes:
            margin = jnp.where(now > 1 - AT_YIELD, 0.0, 1 - now)
            return jnp.where((change > noise) & (self.dxi > _SHORTEST), margin / change, jnp.inf)

        def least(at: ByCandidate) -> tuple[Array, Sites]:
            steps = jax.vmap(estimate, -2, -2)(self.values(forces, at), self.values(rate, at))
            return steps.min(), Sites.greatest(-steps, at)

        def shorten(state: tuple) -> tuple:
            first, is_busy, rounds = state
            new = least(grid.around(self.peaks(forces.plus(first[0], rate))))
            gains = is_busy & (new[0] < (1 - 1e-7) * first[0])
            return tree_where(is_busy & (new[0] < first[0]), new, first), gains, rounds + 1

        if not self.has_peaks:
            return least(self.evenly(2))
        # No cubic but zero vanishes at four positions.
        first = least(jnp.concatenate([self.evenly(2), grid.around(self.evenly(4)[1:3])[:2]]))
        start = first, wanted & (first[0] > 0) & (first[0] < jnp.inf) & (self.limits is None), jnp.zeros((), int)
        return lax.while_loop(lambda state: state[1] & (state[2] < _MOST_ROUNDS), shorten, start)[0]

    @property
    def units(self) -> Float[Array, "2"]:
        """The weight at which each stage's loads would about make the frame yield."""
        greatest = abs(evaluate(self.elastic[:, :, None], self.evenly(4))).max(axis=(1, 2, 3)) + 1e6 * self.rounding
        reciprocal = self.by_stage(greatest * self.reach)
        return jnp.where(reciprocal > 0, divide(1.0, reciprocal), 1.0)

    @property
    def reach(self) -> Float[Array, " group"] | float:
        """The greatest multiple of each group's loads."""
        return 1.0 if self.limits is None else abs(self.limits).max(axis=(0, 2))
