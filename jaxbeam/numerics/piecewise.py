"""Functions on the interval from 0 to 1, as a Chebyshev series on each of some pieces."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxbeam.numerics.arrays import Lanes, is_traced, namespace

_TERMS = 17  # exact for the fourth power of a quartic
_SEGMENT_TERMS = 9
_AIM, _ACCEPTED = 1e-9, 1e-7  # relative errors
_NARROWEST = 2.0**-20
_BEYOND = 1.003  # a piece's series is not trusted further out than this, in its own coordinate from −1 to 1

Function = Callable[[Float[Array, "point lane"]], Float[Array, "point lane"]]


def _nodes(count: int) -> Float[np.ndarray, " point"]:
    return (1 + chebyshev.chebpts1(count)) / 2


@functools.cache
def _from_values(count: int) -> Float[np.ndarray, "term point"]:
    return np.linalg.inv(chebyshev.chebvander(2 * _nodes(count) - 1, count - 1))


@functools.cache
def _to_powers(count: int) -> Float[np.ndarray, "power point"]:
    return np.linalg.inv(np.vander(_nodes(count), increasing=True))


def _product(matrix: np.ndarray, rows: Any) -> Any:
    return namespace(rows).tensordot(matrix, rows, 1)


class Piecewise(NamedTuple):
    """The pieces are in order. Those that only pad the arrays come last, and have no width."""

    start: Float[Array, "piece *lanes"]
    width: Float[Array, "piece *lanes"]
    coefficients: Float[Array, "term piece *lanes"]

    @staticmethod
    def one(lanes: int) -> "Piecewise":
        return Piecewise(np.zeros((1, lanes)), np.ones((1, lanes)), np.ones((1, 1, lanes)))  # pyright: ignore[reportArgumentType]

    def of(self, lanes: Any) -> "Piecewise":
        return jax.tree.map(lambda a: namespace(a, lanes).asarray(a)[..., lanes], self)

    def times(self, factor: Lanes | float) -> "Piecewise":
        return self._replace(coefficients=self.coefficients * factor)

    def padded(self, terms: int, pieces: int) -> "Piecewise":
        xp, more = namespace(*self), (0, pieces - len(self.start))
        start, width = xp.pad(self.start, (more, (0, 0)), constant_values=1.0), xp.pad(self.width, (more, (0, 0)))
        coefficients = xp.pad(self.coefficients, ((0, 0), more, (0, 0)), mode="edge")
        return Piecewise(start, width, xp.pad(coefficients, ((0, terms - len(coefficients)), (0, 0), (0, 0))))

    def at(self, xi: Any) -> Lanes:
        """The positions may have more axes than the lanes, in front."""
        xp, (start, width, coefficients), lanes = namespace(*self, xi), self, self.start.shape[1:]
        shape = np.broadcast_shapes(np.shape(xi), lanes)
        xi = xp.broadcast_to(xi, shape).reshape(-1, *lanes)
        if len(start) > 1:
            piece = ((start[1:, None] < xi) & (width[1:, None] > 0)).sum(axis=0)
            start, width = (xp.take_along_axis(a, piece, axis=0) for a in (start, width))
            coefficients = xp.take_along_axis(coefficients, piece[None], axis=1)
        # Clenshaw's recurrence.
        x = xp.clip(2 * (xi - start) / width - 1, -_BEYOND, _BEYOND)
        now, before = 0.0, 0.0
        for row in coefficients[:0:-1]:
            now, before = row + 2 * x * now - before, now
        return (coefficients[0] + x * now - before).reshape(shape)

    def over(self, xi: Lanes, dxi: Lanes) -> Float[Array, "power *lanes"]:
        """A polynomial in the part passed of the segment that starts at `xi` and takes `dxi` of the whole."""
        count = min(len(self.coefficients), _SEGMENT_TERMS)
        axes = max(np.ndim(xi), np.ndim(dxi), self.start.ndim - 1)
        values = self.at(xi + dxi * _nodes(count).reshape(-1, *(1,) * axes))
        # The first is taken out, so that a constant stays one to the last digit.
        powers = _product(_to_powers(count), values - values[0])
        return namespace(powers).concatenate([powers[:1] + values[0], powers[1:]])

    def sampled(self, derivative: int = 0) -> Float[Array, "point *lanes"]:
        """Densely enough to bound it. A piece with no width has derivatives of zero."""
        terms, xp = len(self.coefficients), namespace(*self)
        slopes = chebyshev.chebder(np.eye(terms), derivative, scl=2)
        grid = chebyshev.chebpts2(65 if len(self.start) == 1 else 33)
        values = _product(chebyshev.chebvander(grid, len(slopes) - 1) @ slopes, self.coefficients)
        if derivative:
            values = values * (self.width > 0) / xp.where(self.width > 0, self.width, 1.0) ** derivative
        return values.reshape(-1, *values.shape[2:])


def interpolated(function: Function, lanes: int, terms: int) -> Piecewise:
    """Interpolate in one piece, for a polynomial with so many terms."""
    values = function(np.repeat(_nodes(terms)[:, None], lanes, axis=1))  # pyright: ignore[reportArgumentType]
    return Piecewise.one(lanes)._replace(coefficients=_product(_from_values(terms), values)[:, None])


class _Bisection(NamedTuple):
    start: Float[Array, "piece lane"]
    width: Float[Array, "piece lane"]
    error: Float[Array, "piece lane"]
    count: Any


def approximated(function: Callable[[Any, Array], Array], numbers: Any, lanes: int, most: int) -> Piecewise:
    """`function(numbers, positions)` to a relative error of 1e-9, by halving the worst piece in each lane.

    If the numbers are traced there are `most` pieces, and otherwise a power of four that is enough. A lane that has not
    come within 1e-7 by then, as at a jump, is NaN.
    """
    traced = any(map(is_traced, jax.tree.leaves(numbers)))
    xp, fixed = namespace(*jax.tree.leaves(numbers)), lax.stop_gradient(numbers) if traced else numbers
    between, slot = chebyshev.chebpts2(_TERMS), np.arange(most)[:, None]
    checks = chebyshev.chebvander(between, _TERMS - 1) @ _from_values(_TERMS)

    def values(numbers: Any, fractions: np.ndarray, start: Any, width: Any) -> Float[Array, "point piece lane"]:
        # A section may turn its principal axes just at an end.
        positions = xp.clip(start + width * fractions[:, None, None], 1e-13, 1 - 1e-13)
        return function(numbers, positions.reshape(-1, lanes)).reshape(positions.shape)

    def halve(state: _Bisection) -> _Bisection:
        error = xp.where(state.width > _NARROWEST, state.error, 0.0)
        worst = slot == error.argmax(axis=0)
        splits, start, width = error.max(axis=0) > _AIM, (state.start * worst).sum(0), (state.width * worst).sum(0)
        width = xp.where(splits, width / 2, width)
        starts, widths = xp.stack([start, xp.where(splits, start + width, 1.0)]), xp.stack([width, width * splits])
        sampled = values(fixed, np.append(_nodes(_TERMS), (1 + between) / 2), starts, widths)
        errors = (abs(_product(checks, sampled[:_TERMS]) - sampled[_TERMS:]) / abs(sampled).min(axis=0)).max(axis=0)
        # The first round halves nothing, and only measures the whole.
        is_new = (slot == state.count) & (state.count > 0)
        pairs = zip(state[:3], (starts, widths, errors), strict=True)
        rows = (xp.where(worst, new[0], xp.where(is_new, new[1], old)) for old, new in pairs)
        return _Bisection._make((*rows, state.count + 1))

    def is_running(state: _Bisection) -> Any:
        return (state.count == 0) | (state.count < most) & ((state.error > _AIM) & (state.width > _NARROWEST)).any()

    first = 1.0 * (slot == 0) + np.zeros(lanes)
    state = _Bisection(1 - first, first, 0 * first, 0)  # pyright: ignore[reportArgumentType]
    if traced:
        state = lax.while_loop(is_running, halve, state)
    with np.errstate(all="ignore"):
        while not traced and is_running(state):
            state = halve(state)
    pieces = most if traced else min(most, 4 ** int(np.ceil(np.log2(state.count) / 2)))
    order = xp.argsort(state.start, axis=0, stable=True)[:pieces]
    start, width = (xp.take_along_axis(a, order, axis=0) for a in state[:2])
    coefficients = _product(_from_values(_TERMS), values(numbers, _nodes(_TERMS), start, width))
    return Piecewise(start, width, coefficients * xp.where(state.error.max(axis=0) <= _ACCEPTED, 1.0, np.nan))
