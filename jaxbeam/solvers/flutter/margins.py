"""Margins of stability, and the load factors at which to sample them so that no window of instability is missed.

Along a nonlinear path the matrices have no fixed coordinates, so the search goes by the roots alone. Roots have branch
points where they meet, but the margins are smooth there, and negative within a window. Between two stable samples a
margin lies above a parabola, whose curvature is bounded from the samples beside them. If that dips below zero, the gap
is in doubt and is sampled more finely.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.ritz.dynamics import ReducedSystem
from jaxbeam.numerics.arrays import divide
from jaxbeam.solvers.flutter.spectrum import COMPLEX, GROWING, MASSLESS, roots_alone

SAMPLES = 16  # a round
MOST_ROUNDS = 200

_GAPS = 4  # that share a round
_DEPTH = (3 * COMPLEX) ** 2  # of a dip that counts
_NARROWEST = 1e-7  # gap in doubt, over its factor
_CLOSED = 3e-8  # the width of the bracket, likewise
_GROWTH = 3.0  # of the range


def stability_margins(reduced: ReducedSystem, factor: Array, n_modes: int) -> Float[Array, " margin"]:
    """The two lowest ω², and then a margin against flutter for each of the lowest modes with the next.

    That is the discriminant of their ω². With damping it is the Hurwitz determinant of their four roots, by Orlando's
    formula. All are scaled to one at most.
    """
    squares = roots_alone(reduced._replace(damping=None), factor)
    size = abs(squares + 1)
    has_mass = size < MASSLESS * size[0]
    lowest = jnp.where(has_mass, squares.real / (1 + abs(squares)), 1.0)[:2]
    if reduced.damping is None:
        counts, apart = has_mass, (jnp.diff(squares) ** 2).real / (size[1:] + size[:-1]) ** 2
    else:
        roots = roots_alone(reduced, factor)
        counts = (abs(roots) ** 2 < MASSLESS) & (roots.imag > COMPLEX * abs(roots))
        order = jnp.argsort(jnp.where(counts, abs(roots), jnp.inf))[: len(squares)]
        counts, roots = counts[order], roots[order] - GROWING * abs(roots[order])
        low, high = roots[:-1], roots[1:]
        shares = divide(4 * low.real * high.real, (low.real + high.real) ** 2)
        apart = shares * (abs(low + high.conj()) / (abs(low) + abs(high))) ** 2
    return jnp.concatenate([lowest, jnp.where(counts[1:], apart, 1.0)[:n_modes]])


class Survey(NamedTuple):
    """The stable samples in order, with infinite factors after them, and the least factor that is unstable."""

    factors: Float[Array, " sample"]
    margins: Float[Array, "sample margin"]
    lost: Float[Array, ""]

    @staticmethod
    def empty(margins: int) -> "Survey":
        capacity = SAMPLES * (MOST_ROUNDS + 1)
        return Survey(jnp.full(capacity, jnp.inf, float), jnp.zeros((capacity, margins)), jnp.full((), jnp.inf, float))

    @property
    def size(self) -> Int[Array, ""]:
        return (self.factors < jnp.inf).sum()

    def with_samples(self, factors: Array, margins: Array, is_lost: Bool[Array, " new"]) -> "Survey":
        lost = jnp.minimum(self.lost, jnp.where(is_lost, factors, jnp.inf).min())
        factors, margins = self.factors.at[-SAMPLES:].set(factors), self.margins.at[-SAMPLES:].set(margins)
        factors = jnp.where(factors < lost, factors, jnp.inf)
        order = jnp.argsort(factors)
        return Survey(factors[order], margins[order], lost)

    def doubts(self) -> Bool[Array, " sample-1"]:
        """For the gap after each sample."""
        is_gap = self.factors[1:] < jnp.inf
        width, start = jnp.where(is_gap, jnp.diff(self.factors), 1.0)[:, None], self.margins[:-1]
        slope = divide(jnp.diff(self.margins, axis=0), width)
        curvatures = jnp.diff(slope, axis=0) / (width[1:] + width[:-1])
        nearest = jnp.clip(jnp.arange(len(width)) - 1, 0, jnp.maximum(self.size - 4, 0))
        before, after = curvatures[nearest], curvatures[nearest + 1]
        worst = jnp.maximum(jnp.maximum(before, after) + abs(after - before), 0.0)
        vertex = jnp.clip(width / 2 - divide(slope, 2 * worst), 0.0, width)
        least = start + vertex * (slope - worst * (width - vertex))
        dips = (least < jnp.minimum(jnp.minimum(start, self.margins[1:]), 0.0) - _DEPTH).any(axis=1)
        return is_gap & (dips | (self.size < 4)) & (width[:, 0] > _NARROWEST * self.factors[1:])

    def next_factors(self, unit: Array, end: Array) -> tuple[Float[Array, " new"], Bool[Array, ""]]:
        """Where to look next, and whether there is any need. The range grows only once nothing in it is in doubt."""
        last, slots = jnp.maximum(self.size - 1, 0), np.arange(SAMPLES)
        top, is_bracketed = self.factors[last], self.lost < jnp.inf
        is_open = is_bracketed & (self.lost - top > _CLOSED * self.lost) & (self.lost > 1e-9 * unit)
        wanted = jnp.append(self.doubts(), False).at[last].set(is_open)
        gaps = jnp.clip(wanted.sum(), 1, _GAPS)
        gap, place = jnp.argsort(~wanted)[slots % gaps], slots // gaps + 1
        low, high = self.factors[gap], jnp.minimum(self.factors[gap + 1], self.lost)
        inside = low + (high - low) * place / ((SAMPLES - 1 - slots % gaps) // gaps + 2)
        beyond = top + (jnp.minimum(_GROWTH * top, end) - top) * (slots + 1) / SAMPLES
        return jnp.where(wanted.any(), inside, beyond), wanted.any() | ~is_bracketed & (top < end * (1 - 1e-12))
