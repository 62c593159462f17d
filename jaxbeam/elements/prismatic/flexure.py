"""The exact solution of a ψ″ − c ψ = m′ along a member, in Legendre series.

In bending ψ is the slope, a is EI and c is the axial force. In torsion ψ is the rate of twist, a is E Cw and c is
GJ + N r₀². The loads enter by m, their moment on a simple span, which is a polynomial on each piece.

Both classes work in Argyris' *natural modes*: the symmetric one, ψ(L) − ψ(0), and the antisymmetric one, the mean of
the two ends' ψ less that of the member. The two are uncoupled, and their forces are the mean of the end moments and
their difference.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.elements.prismatic.pieces import Pieces, Series
from jaxbeam.numerics import legendre

ByDirection = Float[Array, "direction member"]
Natural = Float[Array, "2 direction member"]

_PLAIN = np.array([1.0, 12.0])[:, None, None]  # the natural stiffnesses over a/L, where c is zero


class Beam:
    """The case c = 0, in which statics gives the moment."""

    def __init__(self, pieces: Pieces, rigidity: ByDirection) -> None:
        self._pieces, self._rigidity = pieces, rigidity
        self.tails = self.pivots = np.ones((1, 1, 1))
        self.stiffness: Natural = rigidity / pieces.span * _PLAIN

    def deformations(self, loads: Series) -> Natural:
        """The natural deformations that the loads cause on a simple span."""
        pieces = self._pieces
        return jnp.stack([pieces.integral(loads), pieces.product(loads, pieces.from_middle(2))]) / self._rigidity

    def moments(self, loads: Series, forces: Natural) -> Series:
        """a ψ′, under the loads and these natural forces."""
        pieces, (mean, difference) = self._pieces, self._pieces.spread(forces)
        return loads + pieces.series(mean, len(loads)) + difference * pieces.from_middle(len(loads))


class _Chain(NamedTuple):
    """The elimination of the pieces' ends from the start of the member on, by rank, direction and member."""

    length: Array
    direct: Array  # a piece's stiffness against its mean curvature, with ψ held at its middle
    string: Array  # and against ψ there
    flexibility: Array  # of all that lies before the piece
    onward: Array  # likewise, with the piece


class BeamColumn:
    """Any c above −π² a/L², however great.

    In Legendre's polynomials the equation is two tridiagonal systems without end, of the even terms and of the odd.
    Their pivots are the tails of Lambert's continued fraction for x coth x, with x² = c h²/4a on a piece of length h.
    So the series can be cut at any even number of terms, and those that are kept are exact.
    """

    def __init__(self, pieces: Pieces, rigidity: ByDirection, tension: ByDirection, terms: int) -> None:
        self._pieces, self._rigidity = pieces, pieces.spread(rigidity)
        slope = pieces.spread(tension / rigidity) * pieces.length
        z, weights = slope * pieces.length, legendre.integration_weights(terms)[:, None, None]
        self.tails = continued_fraction(z / 4, terms) / (2 * np.arange(terms) + 1)[:, None, None]
        self.pivots = self.tails + z * weights**2
        is_first = (np.arange(terms) == 1)[:, None, None]
        self._multipliers = weights * jnp.where(is_first, slope, z * np.roll(weights, 1, axis=0)) / self.pivots
        self._chain = None if pieces.are_whole else self._eliminated(pieces.spread(tension))

        # The curvatures under a uniform shear, and under a turn of the end, give those of the natural modes.
        shear = -pieces.spread(pieces.span) * pieces.from_middle(terms) + 0 * z
        ends = jnp.stack([jnp.zeros_like(rigidity), jnp.ones_like(rigidity)])
        sheared, turned = jax.vmap(self._curvatures)(jnp.stack([shear, 0 * shear]), ends)
        self._mean = pieces.product(shear[:2], sheared) / pieces.span
        self._shapes = jnp.stack(
            [turned + pieces.spread(tension / 2) * sheared, -sheared / pieces.spread(self._mean)], 1
        )
        whole = self.tails[:2] if pieces.are_whole else _whole_tails(tension / rigidity * pieces.span**2 / 4)
        self.stiffness: Natural = rigidity / pieces.span * whole * _PLAIN

    def deformations(self, loads: Series) -> Natural:
        return self._pieces.product(loads[:, None], self._shapes) / self.stiffness

    def moments(self, loads: Series, forces: Natural) -> Series:
        pieces, simple = self._pieces, self.deformations(loads)
        # With its ends held the member must also keep the mean of ψ, which takes a uniform shear.
        closing = np.array([0.0, 1.0])[:, None, None] * simple * self.stiffness * self._mean / pieces.span
        amounts = pieces.spread(forces / self.stiffness + simple - closing)
        held = self._curvatures(loads, jnp.zeros_like(self._mean))
        return self._rigidity * (held + self._shapes[:, 0] * amounts[0] + self._shapes[:, 1] * amounts[1])

    def _curvatures(self, loads: Series, end: ByDirection) -> Series:
        """ψ′ under the loads, with ψ zero at the member's start and given at its end."""

        def in_pairs(series: Any) -> Float[Array, "pair 2 direction piece"]:
            return series.reshape(-1, 2, *series.shape[1:])

        def reduce(carried: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            reduced = pair[0] + carried
            return pair[1] * reduced, reduced

        def substitute(below: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = pair[0] + pair[1] * below
            return solved, solved

        multipliers, free = in_pairs(self._multipliers), in_pairs(loads / self._rigidity)
        carried, reduced = lax.scan(reduce, jnp.zeros_like(free[0]), (free, multipliers), reverse=True)
        if self._chain is None:
            mean, middle = end / self._pieces.length, end / 2
        else:
            mean, middle = self._through_chain(self._chain, reduced[0, 0], carried[1] * self._pieces.length, end)
        own = in_pairs(reduced.reshape(loads.shape) / self.pivots).at[0, 0].set(mean)
        return lax.scan(substitute, jnp.stack([0 * middle, middle]), (own, multipliers))[1].reshape(loads.shape)

    def _eliminated(self, tension: Array) -> _Chain:
        pieces = self._pieces
        length = pieces.length + 0 * tension
        given = jnp.stack([length, self._rigidity * self.tails[0], tension * length / self.tails[0]])
        length, direct, string = jnp.moveaxis(pieces.to_grid(given), -2, 1)
        direct += (pieces.table < 0)[:, None]

        def step(flexibility: Array, piece: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            h, direct, string = piece
            rate = (1 + flexibility * string / 2) / (h + flexibility * (direct + string * h / 4))
            onward = 1 / ((direct - string * h / 4) * rate + string / 2)
            return onward, (flexibility, onward)

        return _Chain(length, direct, string, *lax.scan(step, 0 * direct[0], (length, direct, string))[1])

    def _through_chain(self, chain: _Chain, on_mean: Array, on_middle: Array, end: ByDirection) -> tuple[Array, Array]:
        """Each piece's mean curvature and the mean of ψ at its ends, from the loads on those two, over a."""

        def forward(before: Array, given: tuple[_Chain, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            (h, direct, string, flexibility, onward), on_mean, on_middle = given
            free = (flexibility * (on_mean - on_middle / 2) - before) / (h + flexibility * (direct + string * h / 4))
            return onward * (on_mean + on_middle / 2 - (direct - string * h / 4) * free), (before, free)

        def backward(right: Array, given: tuple[_Chain, Array, Array, Array]) -> tuple[Array, Array]:
            (h, direct, string, flexibility, _), load, before, free = given
            stiff = direct + string * h / 4
            mean = free + right * (1 + flexibility * string / 2) / (h + flexibility * stiff)
            # Just after a very short first piece ψ is tiny, and a difference would lose it.
            by_moment = before + flexibility * (stiff * mean - string * right / 2 - load)
            left = jnp.where(1e3 * flexibility * stiff < h, by_moment, right - h * mean)
            return left, jnp.stack([mean, right - h * mean / 2])

        on_mean, on_middle = jnp.moveaxis(self._pieces.to_grid(self._rigidity * jnp.stack([on_mean, on_middle])), -2, 1)
        before, free = lax.scan(forward, jnp.zeros_like(end), (chain, on_mean, on_middle))[1]
        solved = lax.scan(backward, end, (chain, on_mean - on_middle / 2, before, free), reverse=True)[1]
        mean, middle = self._pieces.from_grid(jnp.moveaxis(solved, 0, -2))
        return mean, middle


def _whole_tails(square: ByDirection) -> Natural:
    return continued_fraction(square, 2) / np.array([1.0, 3.0])[:, None, None]


def continued_fraction(square: Float[Array, "*lanes"], count: int) -> Float[Array, "count *lanes"]:
    """The tails ρₙ = 2n + 1 + x²/ρₙ₊₁ of ρ₀ = x coth x, from x². The first two are the stability functions.

    The recurrence is stable downwards, but forgets its start too slowly where x is large. There it is run upwards.
    """
    large = max(20.0, count**2 / 6)
    is_large, odd = square > large**2, 2.0 * np.arange(math.ceil(math.sqrt(count**2 + 28 * large))) + 1
    low, high = jnp.where(is_large, 0.0, square), jnp.where(is_large, square, large**2)
    guess = odd[-1] / 2 + 1 + jnp.sqrt((odd[-1] / 2 + 1) ** 2 + low)
    from_above = lax.scan(lambda tail, n: (n + low / tail, None), guess, odd[count:], reverse=True)[0]
    from_below = lax.scan(lambda tail, n: (high / (tail - n), None), jnp.sqrt(high), odd[:count])[0]
    last = jnp.where(is_large, from_below, from_above)
    return lax.scan(
        lambda tail, n: (n + square / tail, n + square / tail), last, jnp.asarray(odd[:count]), reverse=True
    )[1]
