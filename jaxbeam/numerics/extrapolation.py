"""Gragg, Bulirsch and Stoer's method: the explicit midpoint rule, extrapolated to a step of no length.

Its order is data, and its work grows with the square of that. It has forward derivatives only.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxbeam.numerics.arrays import Counts, Lanes, Tree
from jaxbeam.numerics.loops import Index, batch_max, row_of

MOST_COLUMNS = 12


def _weights() -> Float[np.ndarray, "rule column"]:
    """Those of the rules with 2, 4, ... substeps: Lagrange's polynomials in the square of the substep, at zero."""
    weights = np.zeros((MOST_COLUMNS, MOST_COLUMNS + 1))
    for columns in range(1, MOST_COLUMNS + 1):
        squares = np.arange(1.0, columns + 1) ** 2
        weights[:columns, columns] = [np.prod(own / (own - squares[squares != own])) for own in squares]
    return weights


def extrapolated_midpoint(
    rates: Callable[[Lanes, Tree], Tree], start: Tree, length: Lanes | float, columns: Counts
) -> Tree:
    """Integrate y' = rates(the fraction passed, y) over `length`, to the order of twice the `columns`."""
    rates, table = jax.jit(rates), jnp.asarray(_weights())

    def moved(state: Tree, by: Lanes, rate: Tree) -> Tree:
        return jax.tree.map(lambda a, b: a + by * b, state, rate)

    def add_rule(rule: Index, so_far: Tree) -> Tree:
        double = 1 / (rule + 1.0)

        def leapfrog(turn: Index, states: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            odd, even = states
            odd = moved(odd, jnp.where(turn == 0, 0.5, 1.0) * double * length, rates(turn * double, even))
            return odd, moved(even, double * length, rates((turn + 0.5) * double, odd))

        _, end = lax.fori_loop(0, rule + 1, leapfrog, (start, start))
        weight = jnp.take(row_of(table, rule), columns, mode="clip")
        return jax.tree.map(lambda total, a, b: total + weight * (a - b), so_far, end, start)

    return lax.fori_loop(0, batch_max(columns), add_rule, start)
