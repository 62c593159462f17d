"""A piecewise linear function from a table."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeam.numerics.arrays import Lanes, divide

_SHORT = 16  # rows, which are quicker to compare than to search


class Table(eqx.Module):
    """Beyond its ends it holds their values."""

    x: Float[Array, " row"]
    y: Float[Array, " row"]
    is_sampled: bool = eqx.field(default=False, static=True)  # from a function, so that its rows are no kinks

    @property
    def is_valid(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.x).all() & jnp.isfinite(self.y).all() & (jnp.diff(self.x) > 0).all()

    def at(self, x: Lanes, within: Any = None) -> Lanes:
        """On the line of the segment in which `within` lies, if that is given: a kink then has one side."""
        table, values = jnp.asarray(self.x), jnp.asarray(self.y)
        method = "compare_all" if len(table) <= _SHORT else "scan"
        after = jnp.searchsorted(table, x if within is None else within, side="right", method=method)
        before, after = jnp.maximum(after - 1, 0), jnp.minimum(after, len(table) - 1)
        slope = divide(values[after] - values[before], table[after] - table[before])
        return values[before] + slope * (x - table[before])
