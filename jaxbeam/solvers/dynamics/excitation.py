"""How the loads of a history vary in time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.tables import Table


class Excitation(NamedTuple):
    """The first load case is constant. The next ones come on at time 0 and stay; the others have tables."""

    steady: Float[Array | np.ndarray, " case"]  # ones
    tables: tuple[Table, ...]  # of the other cases, and then of the ground's accelerations

    @property
    def is_valid(self) -> Bool[Array, ""]:
        return jnp.array([table.is_valid for table in self.tables], bool).all()

    def factors(self, time: Lanes, within: Any = None) -> Float[Array, "*lanes column"]:
        steady = jnp.broadcast_to(self.steady, (*time.shape, len(self.steady)))
        return jnp.concatenate([steady, *(table.at(time, within)[..., None] for table in self.tables)], axis=-1)

    def knots(self, duration: Array, *more: Array, sampled: bool = True) -> Float[Array, " knot"]:
        """The times of the tables' rows and any `more`, in order, from 0 to the duration. Some may repeat."""
        given = [table.x for table in self.tables if sampled or not table.is_sampled]
        times = jnp.clip(jnp.concatenate([jnp.stack([0 * duration, duration]), *given, *more]), 0, duration)
        # Or XLA would sort a long record as it compiles, which takes seconds.
        return jnp.sort(lax.optimization_barrier(times))


def are_valid_times(times: Float[Array, " time"]) -> Bool[Array, ""]:
    return (times[0] >= 0) & (times[-1] < jnp.inf) & (jnp.diff(times) > 0).all()
