"""A linear programme with few unknowns and any number of constraints, by the dual simplex method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.small import general_solver

_FAR = 1e6  # the first bound on every unknown
_TOLERANCE = 1e-11
# A trace of every other unknown in the objective keeps the method from going round in circles.
_TILT = 1e-8


class Cut(NamedTuple):
    """The constraint `row` · y ≤ `limit`, and what the caller knows it by."""

    row: Float[Array, " unknown"]
    limit: Float[Array, ""]
    label: Any


class Vertex(NamedTuple):
    cuts: Cut  # with a row for each unknown
    point: Float[Array, " unknown"]
    multipliers: Float[Array, " unknown"]  # of the cuts
    feasible: Bool[Array, ""]
    converged: Bool[Array, ""]

    @property
    def bounded(self) -> Bool[Array, ""]:
        return self.point[0] < _FAR / 2


def maximise_first(most_broken: Callable[[Array], Cut], size: int, most: int) -> Vertex:
    """The greatest first unknown. Unknowns and rows should be near one in size."""
    objective = np.append(1.0, _TILT * np.random.default_rng(0).uniform(1, 2, size - 1))

    def exchange(state: tuple[Vertex, Int[Array, ""]]) -> tuple[Vertex, Int[Array, ""]]:
        cuts = state[0].cuts
        inverse = general_solver(cuts.row)(jnp.eye(size))
        point = inverse @ cuts.limit
        point += inverse @ (cuts.limit - cuts.row @ point)
        cut = most_broken(point)
        converged = cut.row @ point - cut.limit <= _TOLERANCE
        shares = cut.row @ inverse
        able = shares > 1e-9 * abs(shares).max()
        leaving = jnp.where(able, jnp.maximum(objective @ inverse, 0.0) / shares, jnp.inf).argmin()
        cuts = jax.tree.map(lambda old, new: jnp.where(converged, old, old.at[leaving].set(new)), cuts, cut)
        return Vertex(cuts, point, inverse[0], converged | able.any(), converged), state[1] + 1

    label = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), jax.eval_shape(most_broken, objective).label)
    box, zero = Cut(jnp.eye(size), jnp.full(size, _FAR), label), jnp.zeros(size)
    start = Vertex(box, zero, zero, jnp.array(True), jnp.array(False)), jnp.array(0)
    return lax.while_loop(lambda s: s[0].feasible & ~s[0].converged & (s[1] < most), exchange, start)[0]
