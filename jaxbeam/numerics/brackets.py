"""The root of a smooth function between two samples of opposite sign."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxbeam.numerics.arrays import Lanes, divide


def bracketed_root(
    with_slope: Callable[[Lanes], tuple[Lanes, Lanes]], ends: Any, values: Any, beyond: Any = (0, 0), rounds: int = 4
) -> Lanes:
    """Newton's method from the secant. `ends` and `values` are pairs, and the root may lie so far `beyond` each end."""
    (low, high), (before, after) = ends, values

    def improve(_: int, at: Lanes) -> Lanes:
        return jnp.clip(at - divide(*with_slope(at)), low - beyond[0], high + beyond[1])

    return lax.fori_loop(0, rounds, improve, low + (high - low) * jnp.clip(divide(before, before - after), 0, 1))
