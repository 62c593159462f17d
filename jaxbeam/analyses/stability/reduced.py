"""A frame's small motions in a few coordinates, in which the stiffness is the unit matrix and all else is near one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbeam.analyses.ritz.matrix import Block, Matrix
from jaxbeam.analyses.ritz.system import System
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.small import total
from jaxbeam.numerics.subspace import greatest

Square = Float[Array, "mode mode"]
Damping = Float[Array, "2"]  # Rayleigh's coefficients of the stiffness and of the mass


class Reduced(NamedTuple):
    """(`rest` + λ `raised` + p `damping` + p² `mass`) x = 0, with λ and p in the units below."""

    rest: Square
    raised: Square
    mass: Square
    damping: Square | None
    factor_unit: Array
    omega_unit: Array

    def at(self, factor: Array, omega: Array) -> Square | Complex[Array, "mode mode"]:
        matrix = self.rest + factor * self.raised - omega * abs(omega) * self.mass
        return matrix if self.damping is None else matrix + 1j * omega * self.damping


def reduce(system: System, basis: Block, damping: Damping | None) -> Reduced:
    """The basis is orthonormal in the stiffness. A column of zeros is a mode that nothing touches."""
    held, raised, mass = (basis.T @ (matrix @ basis) for matrix in (system.held, system.raised, system.mass))
    unit, factor_unit, square_unit = np.eye(len(mass)), _inverse_size(raised), _inverse_size(mass)
    omega_unit = jnp.sqrt(square_unit)
    viscous = None if damping is None else omega_unit * (damping[0] * unit + damping[1] * mass)
    # With a trace of mass everywhere, the modes that have none can be told apart.
    return Reduced(
        unit + held, raised * factor_unit, mass * square_unit + 1e-15 * unit, viscous, factor_unit, omega_unit
    )


def leading_shapes(system: System, count: int) -> Block:
    """The shapes in which the inertia and the loads act most strongly beside the stiffness."""
    stiffness, free = system.stiffness, system.stiffness.free[:, None]
    solve = stiffness.factor(system.scale, definite=True).solve

    def squared(loads: Matrix) -> Callable[[Block], Block]:
        return lambda block: loads.T @ solve(loads @ block)

    # The symmetric part of the load stiffness makes divergence, and the skew part flutter.
    skew = system.raised + system.raised.T * -1.0
    operators = [system.mass.__matmul__, squared(system.raised.symmetric), squared(skew)]
    if any(load.constant for load in stiffness.layout.loads):
        operators += [squared(system.held), squared(system.held.T)]
    probe = solve(jnp.asarray(np.random.default_rng(0).normal(size=(len(free), 2))))
    weights = [_inverse_greatest(operator, solve, probe) for operator in operators]

    def times(block: Block) -> Block:
        return free * total(weight * operator(block) for weight, operator in zip(weights, operators, strict=True))

    values, shapes, _ = greatest(times, lambda block: free * (stiffness @ block), solve, free[:, 0], count, 1e-5)
    if len(values) <= count:
        return shapes
    # Half of a symmetric pair would couple modes that the structure does not.
    return shapes[:, :count] * (values[:count] > values[count] * (1 + 1e-4))


def _inverse_greatest(operator: Callable[[Block], Block], solve: Callable[[Block], Block], probe: Block) -> Array:
    pushed = operator(probe)
    moved = solve(pushed)
    size = divide(jnp.vdot(moved, pushed), jnp.vdot(probe, pushed))
    return divide(1.0, size)


def _inverse_size(matrix: Square) -> Array:
    size = jnp.linalg.norm(matrix)
    return 1 / jnp.where(size > 0, size, 1.0)
