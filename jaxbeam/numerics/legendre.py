"""Legendre polynomials, orthonormal on the interval from 0 to 1."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from jaxbeam.numerics.arrays import divide

_EQUAL = 1e-13  # the difference of two peaks that is rounding


@functools.cache
def gauss(count: int) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Points and weights."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def polynomials(x: Any, count: int) -> Float[Array, "*point count"]:
    norm = np.sqrt(2 * np.arange(count) + 1)
    if isinstance(x, np.ndarray):
        return legendre.legvander(2 * x - 1, count - 1) * norm  # pyright: ignore[reportReturnType]

    def following(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * k + 1) * (2 * x - 1) * now - k * before) / (k + 1)), now

    values = lax.scan(following, (jnp.zeros_like(x), jnp.ones_like(x)), jnp.arange(count, dtype=float))[1]
    return jnp.moveaxis(values, 0, -1) * norm


@functools.cache
def derivative(times: int, count: int, size: int) -> Float[np.ndarray, "size count"]:
    """The matrix from `count` coefficients to `size` of the derivative. A negative one is an integral from 0."""
    series = np.diag(np.sqrt(2 * np.arange(count) + 1.0))
    series = legendre.legder(series, times, scl=2) if times >= 0 else legendre.legint(series, -times, lbnd=-1, scl=0.5)
    return np.pad(series, ((0, size - len(series)), (0, 0))) / np.sqrt(2 * np.arange(size) + 1)[:, None]


def integration_weights(count: int) -> Float[np.ndarray, " count"]:
    """The αₙ with which the integral of polynomial n is αₙ₊₁ times the next, less αₙ times the one before. α₀ is 0."""
    return np.append(0.0, 0.5 / np.sqrt(4.0 * np.arange(1, count) ** 2 - 1))


@functools.cache
def projection(count: int) -> Float[np.ndarray, "point count"]:
    """The matrix from the values at Gauss's points to the coefficients."""
    points, weights = gauss(count)
    return weights[:, None] * np.asarray(polynomials(points, count))


class Peak(NamedTuple):
    value: Float[Array, "*lanes"]
    piece: Int[Array, "*lanes"]
    at: Float[Array, "*lanes"]  # within the piece


def global_maximum(series: Float[Array, "*lanes piece term"], is_real: Bool[Array, "*lanes piece"]) -> Peak:
    """The maximum over the pieces that are real: the best of a fine grid, polished by Newton's method."""
    terms = series.shape[-1]
    grid = (1 - np.cos(np.linspace(0, np.pi, 4 * terms))) / 2
    slopes = jnp.stack([series @ derivative(times, terms, terms).T for times in (1, 2)])

    def polish(at: Array, slopes: Array) -> Array:
        slope, curvature = (slopes * polynomials(at, terms)).sum(-1)
        better = at - divide(slope, curvature * (curvature < 0))
        return jnp.where(abs(better - at) < 2 / terms, jnp.clip(better, 0, 1), at)

    at = jnp.asarray(grid)[(series @ polynomials(grid, terms).T).argmax(-1)]
    at = lax.fori_loop(0, 5, lambda _, at: polish(at, lax.stop_gradient(slopes)), at)
    # One more step carries the derivative of the position, which a second derivative needs.
    at = polish(at, slopes)
    values = (series * polynomials(at, terms)).sum(-1)
    # Of peaks that are equal but for rounding, the first.
    counted = jnp.where(is_real, values, -jnp.inf)
    best = counted.max(-1, keepdims=True)
    piece = (counted >= best - _EQUAL * abs(best)).argmax(-1)
    value, at = (jnp.take_along_axis(a, piece[..., None], -1)[..., 0] for a in (values, at))
    return Peak(value, piece, at)
