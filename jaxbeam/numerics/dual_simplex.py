"""A linear programme with few unknowns and any number of constraints, by the dual simplex method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.dense import general_solver

_BIG_M = 1e6  # the first bound on every unknown
_TOLERANCE = 1e-11
# A trace of every other unknown in the objective keeps the method from going round in circles.
_PERTURBATION = 1e-8
_LEAST_PIVOT = 1e-9  # over the greatest entry of its row


class Constraint(NamedTuple):
    """The constraint `row` · y ≤ `limit`, and what the caller knows it by."""

    row: Float[Array, " unknown"]
    limit: Float[Array, ""]
    label: Any


class Vertex(NamedTuple):
    active: Constraint  # with a row for each unknown
    point: Float[Array, " unknown"]
    multipliers: Float[Array, " unknown"]  # of the active constraints
    feasible: Bool[Array, ""]
    converged: Bool[Array, ""]

    @property
    def bounded(self) -> Bool[Array, ""]:
        return self.point[0] < _BIG_M / 2


def dual_simplex(most_violated: Callable[[Array], Constraint], size: int, max_pivots: int) -> Vertex:
    """The greatest first unknown. Unknowns and rows should be near one in size."""
    objective = np.append(1.0, _PERTURBATION * np.random.default_rng(0).uniform(1, 2, size - 1))

    def pivot(state: tuple[Vertex, Int[Array, ""]]) -> tuple[Vertex, Int[Array, ""]]:
        active = state[0].active
        inverse = general_solver(active.row)(jnp.eye(size))
        point = inverse @ active.limit
        point += inverse @ (active.limit - active.row @ point)
        constraint = most_violated(point)
        converged = constraint.row @ point - constraint.limit <= _TOLERANCE
        pivot_row = constraint.row @ inverse
        eligible = pivot_row > _LEAST_PIVOT * abs(pivot_row).max()
        leaving = jnp.where(eligible, jnp.maximum(objective @ inverse, 0.0) / pivot_row, jnp.inf).argmin()
        active = jax.tree.map(lambda old, new: jnp.where(converged, old, old.at[leaving].set(new)), active, constraint)
        return Vertex(active, point, inverse[0], converged | eligible.any(), converged), state[1] + 1

    label = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), jax.eval_shape(most_violated, objective).label)
    box, zero = Constraint(jnp.eye(size), jnp.full(size, _BIG_M), label), jnp.zeros(size)
    start = Vertex(box, zero, zero, jnp.array(True), jnp.array(False)), jnp.array(0)
    return lax.while_loop(lambda s: s[0].feasible & ~s[0].converged & (s[1] < max_pivots), pivot, start)[0]
