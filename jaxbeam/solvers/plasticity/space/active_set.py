"""The sites that yield, with their influence matrix and a factor of its inverse.

Each change of the set is an update of rank one, as in Goldfarb and Idnani's method. A site keeps its *slot* while it is
in the set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.arrays import Mask, divide
from jaxbeam.numerics.loops import batch_any

BySlot = Float[Array, " slot"]


class ActiveSet(NamedTuple):
    is_active: Bool[Array, " slot"]
    matrix: Float[Array, "slot slot"]  # also of a site that is about to enter; the rest is stale
    root: Float[Array, "slot slot"]  # times its own transpose, the inverse of the active part

    @staticmethod
    def empty(slots: int) -> "ActiveSet":
        return ActiveSet(jnp.zeros(slots, bool), jnp.zeros((slots, slots)), jnp.zeros((slots, slots)))

    def solve(self, right: BySlot) -> BySlot:
        """With one round of iterative refinement."""
        first = self.root @ (right @ self.root)
        return first + self.root @ ((right - self.matrix @ first) @ self.root)

    def with_column(self, slot: Int[Array, ""], column: BySlot) -> "ActiveSet":
        """A slot beyond the last changes nothing."""
        matrix = self.matrix.at[slot].set(column, mode="drop").at[:, slot].set(column, mode="drop")
        return self._replace(matrix=matrix)

    def with_site(self, slot: Int[Array, ""], enters: Mask, column: BySlot) -> "ActiveSet":
        """`column` is the site's own in the root."""
        slot = jnp.where(enters, slot, len(column))
        is_active, root = self.is_active.at[slot].set(True, mode="drop"), self.root.at[:, slot].set(column, mode="drop")
        return ActiveSet(is_active, self.matrix, root)

    def without_site(self, slot: Int[Array, ""], leaves: Mask, all_leave: Mask) -> "ActiveSet":
        """A Householder reflection first turns its row of the root into a multiple of the unit row."""
        unit, row = jnp.arange(len(self.root)) == slot, self.root[slot] * leaves
        mirror = row + unit * jnp.copysign(jnp.sqrt(row @ row), row[slot])
        is_active = self.is_active & ~(unit & leaves) & ~all_leave

        def reflected(root: Array, image: BySlot, mirror: BySlot, kept: BySlot) -> Array:
            return (root - image[:, None] * mirror) * kept[:, None] * kept

        # The branch also keeps XLA from working the vectors out again for each entry.
        given = self.root, divide(2 * self.root @ mirror, mirror @ mirror), mirror, 1.0 * is_active
        root = lax.cond(batch_any(leaves | all_leave), reflected, lambda root, *_: root, *given)
        return ActiveSet(is_active, self.matrix, root)
