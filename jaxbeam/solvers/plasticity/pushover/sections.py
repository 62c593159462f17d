"""The sections that matter to yielding: the ends of members, the edges of hinges, and the weakest in between."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.propagation import Segment
from jaxbeam.elements.state_vector import Expansion, StateVector
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, leading, rate_of, tree_where
from jaxbeam.numerics.brackets import bracketed_root
from jaxbeam.numerics.taylor import evaluate
from jaxbeam.solvers.plasticity.pushover.hinges import SAME, Ends, end_positions, outwards
from jaxbeam.solvers.plasticity.pushover.strength import Demand, Strength

SPARE = 9.0  # the margin of a section that is not watched

_NODES = (np.polynomial.chebyshev.chebpts2(9) + 1) / 2
_FROM_NODES = np.linalg.inv(np.vander(_NODES, increasing=True))
_GRID = np.linspace(-1e-4, 1 + 1e-4, 4)  # brackets the peaks of a segment
_NOISE = 1e-11  # in the curvature of an interpolating polynomial
_FLAT = 1e-9  # a curvature of the margin that makes no peak

EdgeNumbers = Int[Array, "2 inner member *lanes"]
EdgeStates = Float[Array, "row 2 inner member *lanes"]


def observe_edges(numbers: EdgeNumbers, states: EdgeStates, segment: Segment) -> EdgeStates:
    """The states just before the edges' breaks, over an interval in which those `numbers` lie."""
    return jnp.where(segment.piece == numbers, jnp.stack(segment.expansion.end)[:, None, None], states)


class Probes(NamedTuple):
    """Sections on a first axis."""

    state: StateVector
    piece: Counts
    xi: Lanes

    @staticmethod
    def inside_ends(beam: Beam, start: Array, end: Array) -> "Probes":
        states = jax.tree.map(lambda *rows: jnp.stack(rows), *beam.inside_ends(StateVector(*start), StateVector(*end)))
        pieces = jnp.stack([beam.breaks_before(0.0, inclusive=True), beam.breaks_before(1.0)])
        return Probes(states, pieces, end_positions(beam.length))

    @staticmethod
    def outside_edges(beam: Beam, numbers: EdgeNumbers, states: EdgeStates, xi: Lanes) -> "Probes":
        """The first edges, then the second."""
        beyond = jax.vmap(lambda state, n: jnp.stack(beam.cross(StateVector(*state), n, n + 1)), (1, 0), 1)
        rows = jnp.concatenate([states[:, 0], beyond(states[:, 1], numbers[1])], axis=1)
        return Probes(StateVector(*rows), jnp.concatenate([numbers[0], numbers[1] + 1]), jnp.concatenate(xi))

    def demand_and_slope(self, beam: Beam, strength: Strength) -> tuple[Demand, Demand]:
        """The slope is with ξ. A narrow trail would turn the section, and so seem to change its axial force."""
        beam = dataclasses.replace(beam, plastic=None)

        def read(probe: Probes) -> tuple[Demand, Demand]:
            zero = jnp.zeros_like(probe.xi)
            series = beam.expand(*probe, zero + 1, order=1)
            if strength.is_uniform:
                slope = _moment_terms(series, zero)[1]
                return Demand(probe.state.m / strength.Mp, zero + 1), Demand(slope / strength.Mp, zero)

            def at(ahead: Lanes) -> Demand:
                return strength.demand(beam.values_within(series, ahead, probe.xi + ahead), probe.xi + ahead)

            return jax.jvp(at, (zero,), (zero + 1,))

        return jax.vmap(read)(self)


class WeakestSection(NamedTuple):
    """Inside each member, for a negative moment and for a positive one."""

    margin: Ends
    xi: Ends
    reduction: Ends
    is_peak: Mask  # or else a station

    @staticmethod
    def none(like: Lanes) -> "WeakestSection":
        zero = jnp.zeros((2, *like.shape))
        return WeakestSection(zero + SPARE, zero + 0.5, zero + 1, zero > 0)

    def update(
        self,
        beam: Beam,
        strength: Strength,
        stations: Array,
        final_margin: Callable[[Lanes, Lanes, Mask], Lanes],
        segment: Segment,
    ) -> "WeakestSection":
        """The candidates are the segment's two ends, and its peak. `final_margin` may harden or exclude each."""
        sign, xi, dxi = outwards(self.margin), segment.xi, segment.dxi

        def demand(at: Lanes) -> Demand:
            return strength.demand(beam.values_within(segment.expansion, at, xi + at * dxi), xi + at * dxi)

        if strength.is_uniform:
            ratios = _moment_terms(segment.expansion, xi)[:, None] / strength.Mp
            at, is_peak = _least(-sign * ratios, _FLAT * dxi**2)
            there = Demand(evaluate(ratios, fixed := _candidates(at)), 1 + 0 * fixed)
        else:
            samples = demand(leading(_NODES, xi[None]) + 0 * xi)
            series = jnp.tensordot(_FROM_NODES, samples.reduction[:, None] - sign * samples.ratio[:, None], 1)
            at, is_peak = _least(series, _FLAT * dxi**2 + _NOISE)
            there = demand(fixed := _candidates(at))

        positions = xi + jnp.concatenate([fixed[:2], at]) * dxi
        is_station = (abs(positions[:2] - stations[:, None]) < SAME).any(axis=0)
        exists = jnp.concatenate([is_station & (dxi > SAME), is_peak]) & (abs(positions - 0.5) < 0.5 - 10 * SAME)
        rows = np.array([[0, 0], [1, 1], [2, 3]])
        ratio, reduction, positions, exists = (a[rows] for a in (*there, positions, exists))
        found = WeakestSection(reduction - sign * ratio, positions, reduction, leading(rows > 1, exists) & exists)
        found = found._replace(margin=jnp.where(exists, final_margin(found.margin, found.xi, found.is_peak), SPARE))
        weakest = self
        for row in range(len(rows)):
            one = WeakestSection(*(a[row] for a in found))
            weakest = tree_where(one.margin < weakest.margin, one, weakest)
        return weakest


def _moment_terms(expansion: Expansion, like: Lanes) -> Float[Array, "power *lanes"]:
    return jnp.concatenate([expansion.terms.m, expansion.last_term.m[None]]).reshape(-1, *like.shape)


def _candidates(peaks: Ends) -> Float[Array, "4 member *lanes"]:
    return jnp.concatenate([end_positions(peaks[0]), lax.stop_gradient(peaks)])


def _least(series: Float[Array, "power *lanes"], flat: Lanes) -> tuple[Lanes, Mask]:
    """Where in [0, 1] a polynomial has a local minimum, with the derivatives of that position; and if it has one."""
    slopes = series[1:] * leading(np.arange(1, len(series)), series)
    fixed = lax.stop_gradient(slopes)
    grid = leading(_GRID, series) + 0 * fixed[0]
    rises = evaluate(fixed[:, None], grid)
    turns = (rises[:-1] < 0) & (rises[1:] >= 0)
    first = turns & (jnp.cumsum(turns, axis=0) == 1)
    low, before, after = (jnp.sum(a * first, axis=0) for a in (grid[:-1], rises[:-1], rises[1:]))
    width = _GRID[1] - _GRID[0]

    def curvature(at: Lanes) -> Lanes:
        return rate_of(lambda at: evaluate(fixed, at))(at)

    def with_curvature(at: Lanes) -> tuple[Lanes, Lanes]:
        return evaluate(fixed, at), curvature(at)

    at = bracketed_root(with_curvature, (low, low + width), (before, after), rounds=3)
    is_peak = turns.any(axis=0) & (curvature(at) > flat)
    return at - divide(evaluate(slopes, at), curvature(at) * is_peak), is_peak
