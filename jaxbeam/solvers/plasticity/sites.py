"""The sections that can yield, and the moments there.

The moment in a piece of a member is a cubic, so for each sign it peaks at one of the piece's two edges or at one
position between them. These are the *sites*. Arrays of them have the shape (sign, kind, piece, member), or are flat.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.force_method import Loading, Response, elastic_response, equivalent_loading, is_response_balanced
from jaxbeam.assembly.shooting.beam_column import linear_structure
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.beam_column.basic_system import SimpleSpan, piece_bounds, simple_span
from jaxbeam.elements.loaded_member import SAME_POSITION
from jaxbeam.model.frame import Frame, Layout, load_cases
from jaxbeam.numerics.arrays import Lanes, Mask, divide, leading, tree_take
from jaxbeam.numerics.dense import contract, materialised, pick
from jaxbeam.numerics.taylor import evaluate
from jaxbeam.solvers.plasticity.slots import are_looped

START, END, PEAK = range(3)  # the kinds of site
NO_SITE = -1

Cubic = Float[Array, "4 ..."]
# A peak this near to an edge, as a fraction of the piece, is that edge.
_INSIDE = 1e-7
_LEAST_STIFFNESS = 1e-6  # that a hinge meets, over EI/L
_ASYMMETRY = 1e-16  # the square of that which an accurate influence matrix may have


class PlasticProblem(NamedTuple):
    structure: Structure
    Mp: Float[Array, "member *lanes"]


class MomentDiagram(NamedTuple):
    """A moment diagram in equilibrium, or its rate."""

    weights: Float[Array, "case *lanes"]  # of the constant loads, if there are any, and then of the others
    ends: Float[Array, "2 member *lanes"]


class SiteIndex(NamedTuple):
    """Some sites, taken apart. Where there is none the sign is zero."""

    sign: Float[Array, "site *lanes"]
    kind: Int[Array, "site *lanes"]
    piece: Int[Array, "site *lanes"]
    member: Int[Array, "site *lanes"]

    @property
    def travels(self) -> Bool[Array, "site *lanes"]:
        return (self.kind == PEAK) & (self.sign != 0)


class Pieces(eqx.Module):
    """Where the sites lie."""

    layout: Layout = eqx.field(static=True)
    start: Float[Array, "piece member *lanes"]
    dxi: Float[Array, "piece member *lanes"]
    edges: Float[Array, "2 piece member *lanes"]  # 0 and 1, with the derivatives of `_edges`

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return 2, 3 if self.layout.line_loads else 2, *self.start.shape[:2]  # pyright: ignore[reportReturnType]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def signs(self) -> Array:
        return jnp.array([1.0, -1.0]).reshape(2, *(1,) * (1 + self.start.ndim))

    @property
    def ranks(self) -> Int[Array, " site"]:
        """An order that goes member by member, and along each."""
        return jnp.arange(self.size).reshape(self.shape[::-1]).transpose().ravel()

    def flat(self, values: Array) -> Array:
        lanes = self.start.shape[2:]
        return jnp.broadcast_to(values, self.shape + lanes).reshape(self.size, *lanes)

    def where(self, site: Int[Array, "site *lanes"]) -> SiteIndex:
        rest, parts = jnp.maximum(site, 0), []
        for length in self.shape[:0:-1]:
            rest, part = lax.div(rest, length), lax.rem(rest, length)
            parts.append(part)
        return SiteIndex(jnp.where(site == NO_SITE, 0.0, 1.0 - 2 * rest), *parts[::-1])

    def of_piece(self, values: Array, where: SiteIndex) -> Array:
        """Gather from (..., piece, member, *lanes) to (..., site, *lanes)."""
        axis, members = values.ndim - self.start.ndim, self.shape[3]
        flat = values.reshape(*values.shape[:axis], -1, *values.shape[axis + 2 :])
        return pick(flat, where.piece * members + where.member)


class YieldSites(Pieces):
    """A frame reduced to its moments, which are linear in the loads and in the members' plastic basic strains."""

    Mp: Float[Array, "member *lanes"]
    free_moment: Float[Array, "case 4 piece member *lanes"]
    elastic: Float[Array, "case 2 member *lanes"]  # end moments
    influence: Float[Array, "2 member 2 member *lanes"]  # the fall in the end moments for a unit of plastic strain
    stiffness: Float[Array, "member *lanes"]  # about the greatest that a hinge in the member meets
    gross: Float[Array, "case *lanes"]  # the size of each case, in plastic moments, with nothing cancelled
    # The influence matrix again, for a wide batch, whose gathers are slow across the lanes.
    by_lane: Float[Array, "lane member 2 member 2"] | None = None

    def influence_of(self, member: Int[Array, "*lanes"]) -> Float[Array, "2 member 2 *lanes"]:
        if self.by_lane is None:
            return jnp.squeeze(pick(self.influence, member[None]), 3)
        return jnp.moveaxis(materialised(self.by_lane[np.arange(len(member)), member]), 0, -1)

    def moment(self, diagram: MomentDiagram) -> Cubic:
        """The moment in every piece."""
        free, rise = contract(diagram.weights, self.free_moment), diagram.ends[1] - diagram.ends[0]
        return jnp.stack([free[0] + diagram.ends[0] + rise * self.start, free[1] + rise * self.dxi, *free[2:]])

    def positions(self, moment: Cubic) -> tuple[Array, Bool[Array, "..."]]:
        """Where every site is in its piece, and whether it exists."""
        edges = jnp.broadcast_to(self.edges, (2, *self.edges.shape))
        exists = jnp.broadcast_to(self.dxi > 0, edges.shape)
        if not self.layout.line_loads:
            return edges, exists
        at, has_peak = cubic_peak(moment[:, None, None] * self.signs)
        inside = has_peak & (at > _INSIDE) & (at < 1 - _INSIDE)
        return jnp.concatenate([edges, jnp.where(inside, at, 0.5)], axis=1), jnp.concatenate([exists, inside], axis=1)

    def utilisation(self, moment: Cubic, at: Array) -> Float[Array, "site *lanes"]:
        """The fraction of its plastic moment that each site carries."""
        return self.flat(self.signs * evaluate(moment, at) / self.Mp)

    def yield_margin(self, diagram: MomentDiagram) -> Float[Array, "site *lanes"]:
        moment = self.moment(diagram)
        at, exists = self.positions(moment)
        return jnp.where(self.flat(exists), 1 - self.utilisation(moment, at), 1.0)


def cubic_peak(cubic: Cubic) -> tuple[Lanes, Mask]:
    """Where a cubic has its local maximum, and whether it has one. Each form avoids the other's cancellation."""
    _, slope, bend, twist = cubic
    square = bend**2 - 3 * slope * twist
    root = jnp.sqrt(jnp.where(square > 0, square, 1.0))
    at = divide(jnp.where(bend < 0, slope, -bend - root), jnp.where(bend < 0, root - bend, 3 * twist))
    return at, (square > 0) & ((bend < 0) | (twist != 0))


def most_hinges(layout: Layout) -> int:
    """One more than the frame's redundancy in bending can be."""
    springs = sum(sum(column.given) for column in layout.columns if column.name.startswith("springs"))
    members, dofs = len(layout.members), dof_map(layout)
    return 1 + int(np.clip(3 * members + springs + dofs.multipliers - dofs.free.sum(), 0, 2 * members))


def problem_of(frame: Frame) -> PlasticProblem:
    return PlasticProblem(linear_structure(frame), frame.members["Mp"])


def pieces(structure: Structure) -> Pieces:
    bounds = piece_bounds(structure.beam)
    return Pieces(structure.layout, bounds[:-1], jnp.diff(bounds, axis=0), _edges(structure.beam, bounds))


def reduce_to_sites(problem: PlasticProblem) -> tuple[YieldSites, Mask]:
    """The frame's yield sites, and whether the elastic solves have converged, and balance the joints."""
    structure, Mp = problem
    beam, (members, *lanes) = structure.beam, Mp.shape

    def load(weights: Array) -> tuple[SimpleSpan, Loading]:
        loaded = structure.scaled(*weights)
        span = simple_span(loaded.beam)
        return span, equivalent_loading(loaded, span)

    cases = load_cases(structure.layout)
    if len(cases) > 1:
        spans, loadings = jax.vmap(load, out_axes=(0, Loading(1, 2)))(cases)  # pyright: ignore[reportArgumentType]
    else:  # which saves a tenth of the time to trace
        span, loading = load(jnp.asarray(cases[0]))
        spans, loadings = tree_take(span, None), Loading(loading.forces[:, None], loading.strains[:, :, None])
    units = leading(np.eye(3 * members)[:, members:].reshape(3, members, -1), loadings.strains)
    strains = jnp.concatenate([loadings.strains, jnp.broadcast_to(units, (3, members, 2 * members, *lanes))], axis=2)
    forces = jnp.concatenate([loadings.forces, jnp.zeros((len(loadings.forces), 2 * members, *lanes))], axis=1)
    free, basic = elastic_response(structure, Loading(forces, strains))

    loaded = jnp.moveaxis(basic[:, :, : len(cases)], 2, 0)
    influence = -basic[1:, :, len(cases) :].reshape(2 * members, -1, *lanes)
    diagonal = influence[np.arange(2 * members), np.arange(2 * members)].reshape(2, members, *lanes)
    # The floor serves members that are statically determinate.
    stiffness = lax.stop_gradient(abs(diagonal).sum(0) + _LEAST_STIFFNESS * beam.section.EI / beam.length)
    lopsided = abs(influence - influence.swapaxes(0, 1)).reshape(2, members, 2, members, *lanes)
    is_accurate = jnp.all(lopsided**2 <= _ASYMMETRY * stiffness[:, None, None] * stiffness, axis=(0, 1, 2, 3))

    turns = jnp.moveaxis(abs(loadings.strains[0]) / beam.length[:, None] + abs(loadings.strains[1:]).sum(0), 1, 0)
    gross = abs(spans.moment).sum(1).max(1) + abs(loaded[:, 1:]).sum(1) + 0.1 * abs(loaded[:, 0]) * beam.length
    gross += 0.01 * stiffness * turns
    under_loads = Response(free[:, : len(cases)], basic[:, :, : len(cases)])
    is_accurate &= is_response_balanced(structure, under_loads, loadings, gross.max(1))
    gross = lax.stop_gradient((gross / Mp).max(1))
    influence = (influence + influence.swapaxes(0, 1)).reshape(lopsided.shape) / 2
    where = pieces(structure)
    by_lane = influence.transpose(4, 3, 0, 1, 2) if are_looped(most_hinges(structure.layout), Mp.shape[1:]) else None
    numbers = Mp, spans.moment, loaded[:, 1:], influence, stiffness, gross, by_lane
    return YieldSites(where.layout, where.start, where.dxi, where.edges, *numbers), is_accurate


def _edges(beam: Beam, bounds: Float[Array, "bound member *lanes"]) -> Float[Array, "2 piece member *lanes"]:
    """Where breaks share a position, a hinge there moves with the member's end, or else with the point load."""
    rank = leading(jnp.zeros(len(bounds)).at[jnp.array([0, -1])].set(2.0), bounds) + jnp.zeros_like(bounds)
    if beam.points is not None:
        rank += jnp.any(beam.points.number[:, None] + 1 == leading(jnp.arange(len(bounds)), bounds), axis=0)
    together = abs(bounds[:, None] - bounds) < SAME_POSITION
    leader = pick(bounds, jnp.argmax(jnp.where(together, rank[:, None], -1.0), axis=0))
    lead, dxi = leader - bounds - lax.stop_gradient(leader - bounds), jnp.diff(bounds, axis=0)
    return jnp.stack([divide(lead[:-1], dxi), 1 + divide(lead[1:], dxi)])
