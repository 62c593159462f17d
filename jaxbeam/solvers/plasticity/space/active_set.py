"""The sites that yield, with their influence matrix and a factor of its inverse.

Each change of the set is an update of rank one, as in Goldfarb and Idnani's method. A site keeps its *slot* while it is
in the set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.arrays import Mask, divide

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

    def changed(self, slot: Int[Array, ""], enters: Mask, leaves: Mask, column: BySlot, is_kept: Mask) -> "ActiveSet":
        """A site that `enters` gives the root this `column`. Unless the set `is_kept`, it is emptied.

        For one that `leaves`, a Householder reflection first turns its row of the root into a multiple of the unit row.
        """
        unit, row = jnp.arange(len(column)) == slot, self.root[slot] * leaves
        mirror = row + unit * jnp.copysign(jnp.sqrt(row @ row), row[slot])
        left = jnp.where(enters, column, -divide(2 * self.root @ mirror, mirror @ mirror))
        is_active = (self.is_active | unit & enters) & ~(unit & leaves) & is_kept
        root = (self.root + left[:, None] * jnp.where(enters, unit, mirror)) * (is_active[:, None] & is_active)
        return ActiveSet(is_active, self.matrix, root)
