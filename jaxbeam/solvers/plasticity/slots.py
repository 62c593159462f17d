"""Sums and solves over the slots that hold hinges.

A frame has a slot for each hinge that it could have, and on average less than half are in use. A wide batch loops over
those alone, with the designs last. Otherwise all slots are taken at once, which has derivatives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.arrays import Tree, leading, tree_take
from jaxbeam.numerics.dense import definite_solver, materialised, total
from jaxbeam.numerics.loops import Index, bounded_scan, row_of, with_row

BySlot = Float[Array, "slot *lanes"]

_WIDE, _MANY = 16, 8  # designs and slots, from which on the loops are quicker


def are_looped(slots: int, lanes: tuple[int, ...]) -> bool:
    return slots > _MANY and math.prod(lanes) >= _WIDE


class HingeSlots(NamedTuple):
    used: Index | None = None  # how many, up to the last that any design uses
    numbers: Int[Array, " slot"] | None = None  # which they are, if some are left out

    @staticmethod
    def in_use(is_used: Bool[Array, "slot *lanes"]) -> "HingeSlots":
        if not are_looped(len(is_used), is_used.shape[1:]):
            return HingeSlots()
        return HingeSlots(jnp.where(is_used, leading(np.arange(1, len(is_used) + 1), is_used), 0).max())

    def those(self, is_chosen: Bool[Array, "slot *lanes"]) -> "HingeSlots":
        """For `sum` alone."""
        if self.used is None:
            return self
        by_any = is_chosen.reshape(len(is_chosen), -1).any(1)
        return HingeSlots(by_any.sum(), jnp.argsort(~by_any))

    def stored(self, array: Array) -> Array:
        """In a loop, XLA would work it out again for each use."""
        return array if self.used is None else materialised(array)

    def map(self, function: Callable[..., Any], *rows: Any) -> Any:
        """`function` must give zeros for an empty slot."""
        if self.used is None:
            return jax.vmap(function)(*rows)
        length = len(jax.tree.leaves(rows)[0])
        return bounded_scan(self.used, lambda _, __, row: (None, function(*row)), None, rows, length=length)[1]

    def sum(self, term: Callable[..., Tree], *rows: Any) -> Tree:
        """Likewise `term`."""
        if self.used is None:
            return jax.tree.map(lambda a: total(a) if len(a) <= _MANY else a.sum(0), jax.vmap(term)(*rows))

        def add(index: Index, so_far: Tree) -> Tree:
            slot = index if self.numbers is None else row_of(self.numbers, index)
            return jax.tree.map(jnp.add, so_far, term(*row_of(rows, slot)))

        return lax.fori_loop(0, self.used, add, jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *tree_take(rows, 0))))

    def solver(self, row: Callable[..., BySlot], diagonal: BySlot, *rows: Any) -> Callable[[BySlot], BySlot]:
        """For the positive definite sum of a `diagonal` and of a matrix that is given by `row`.

        The right side must be zero in the empty slots.
        """
        if self.used is None:
            return definite_solver(jax.vmap(row)(*rows) + leading(jnp.eye(len(diagonal)), diagonal[None]) * diagonal)
        numbers, count = leading(np.arange(len(diagonal)), diagonal), self.used

        # Cholesky's method, as L D Lᵀ. A column of L is stored as a row, without its one.
        def factorise(j: Index, factors: tuple[Array, BySlot]) -> tuple[Array, BySlot]:
            lower, pivots = factors

            def reduce(k: Index, column: BySlot) -> BySlot:
                return column - row_of(lower, k) * materialised(row_of(row_of(lower, k), j) * row_of(pivots, k))

            column = lax.fori_loop(0, j, reduce, row(*row_of(rows, j)))
            pivot = materialised(row_of(column, j) + row_of(diagonal, j))
            pivot = jnp.where(pivot > 0, pivot, jnp.nan)
            scaled = jnp.where(numbers > j, column * materialised(1 / pivot), 0.0)
            return with_row(lower, j, scaled), with_row(pivots, j, pivot)

        blank = jnp.zeros((len(diagonal), *diagonal.shape)), jnp.ones_like(diagonal)
        lower, pivots = lax.fori_loop(0, count, factorise, blank)

        def forward(k: Index, right: BySlot) -> BySlot:
            return right - row_of(lower, k) * materialised(row_of(right, k))

        def backward(done: Index, known: BySlot) -> BySlot:
            k = count - 1 - done
            return with_row(known, k, materialised(row_of(known, k) - total(row_of(lower, k) * known)))

        return lambda right: lax.fori_loop(0, count, backward, lax.fori_loop(0, count, forward, right) / pivots)
