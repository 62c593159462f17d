"""The matrices of a frame's small motions, in its own unknowns or in coordinates that make its stiffness the unit."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.ritz.matrix import Factored
from jaxbeam.analyses.ritz.system import System
from jaxbeam.numerics.small import general_solver, transposed
from jaxbeam.numerics.subspace import Block, is_small, orthonormal

Damping = Float[Array, "2"]  # Rayleigh's coefficients of the stiffness and of the mass


class Dense(eqx.Module):
    """Stands in for a `Matrix`."""

    entries: Float[Array, "n n"]

    def __add__(self, other: Self) -> "Dense":
        return Dense(self.entries + other.entries)

    def __mul__(self, factor: Any) -> "Dense":
        return Dense(self.entries * factor)

    def __matmul__(self, block: Block) -> Block:
        return self.entries @ block

    @property
    def T(self) -> "Dense":
        return Dense(transposed(self.entries))

    @property
    def free(self) -> Bool[Any, " n"]:
        return np.ones(len(self.entries), bool)

    def factor(self, _scale: Any) -> Factored:
        return Factored(general_solver(self.entries), jnp.array(False))


class Motions(NamedTuple):
    system: System
    damping: Damping | None

    @property
    def is_dense(self) -> bool:
        return isinstance(self.system.stiffness, Dense)

    def at(self, factor: Array, omega: Array) -> Any:
        """The dynamic stiffness. A negative `omega` stands for a negative ω²."""
        system, inertia = self.system, -omega * abs(omega)
        matrix = system.rest + system.raised * factor
        if self.damping is not None:
            matrix, inertia = (
                matrix + system.stiffness * (1j * omega * self.damping[0]),
                inertia + 1j * omega * self.damping[1],
            )
        return matrix + system.mass * inertia

    def times_stiffness(self, block: Block) -> Block:
        stiffness = self.system.stiffness
        return block if self.is_dense else stiffness.free[:, None] * (stiffness @ block)

    def flexibility(self) -> Callable[[Block], Block]:
        return (
            (lambda block: block)
            if self.is_dense
            else self.system.stiffness.factor(self.system.scale, definite=True).solve
        )

    def within(self, basis: Block) -> "Motions":
        """The basis is orthonormal in the stiffness. A column of zeros is a mode that nothing touches."""
        system = self.system
        others = [matrix for matrix in (system.mass, system.raised, system.held) if matrix is not None]
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *others)
        mass, raised, *held = map(Dense, jax.vmap(lambda matrix: transposed(basis) @ (matrix @ basis))(stacked))
        unit = Dense(jnp.eye(basis.shape[1]))
        return Motions(System(unit, mass, held[0] if held else None, raised, system.scale), self.damping)  # pyright: ignore[reportArgumentType]

    def cheapest(self) -> tuple["Motions", Callable[[Array], Array]]:
        """Dense if the frame is small, which is quicker to compile and to run. Also the way back to its unknowns."""
        free = self.system.stiffness.free
        if not is_small(free, 0):
            return self, lambda vector: vector
        basis = orthonormal(np.eye(len(free))[:, free], self.times_stiffness)  # pyright: ignore[reportArgumentType]
        return self.within(basis), lambda vector: basis @ vector
