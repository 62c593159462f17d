"""A frame's small motions in a few coordinates, in which the stiffness is the unit matrix and all else is near one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbeam.analyses.ritz.matrix import Block
from jaxbeam.analyses.stability.motions import Motions
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.subspace import greatest

Square = Float[Array, "mode mode"]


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


def reduce(motions: Motions, basis: Block) -> Reduced:
    system: Any = motions.within(basis).system
    rest, raised, mass, damping = system.rest.entries, system.raised.entries, system.mass.entries, motions.damping
    unit, factor_unit, square_unit = np.eye(len(mass)), _inverse_size(raised), _inverse_size(mass)
    omega_unit = jnp.sqrt(square_unit)
    viscous = None if damping is None else omega_unit * (damping[0] * unit + damping[1] * mass)
    # With a trace of mass everywhere, the modes that have none can be told apart.
    return Reduced(rest, raised * factor_unit, mass * square_unit + 1e-15 * unit, viscous, factor_unit, omega_unit)


def leading_shapes(motions: Motions, count: int) -> Block:
    """The shapes in which the inertia and the loads act most strongly beside the stiffness."""
    system, solve, free = motions.system, motions.flexibility(), motions.system.stiffness.free[:, None]
    # The symmetric part of the load stiffness makes divergence, and the skew part flutter.
    loads = [system.raised + system.raised.T * sign for sign in (1.0, -1.0)]
    loads += [] if system.held is None else [system.held, system.held.T]
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *loads)

    def parts(block: Block) -> Float[Array, "part unknown column"]:
        squares = jax.vmap(lambda matrix: matrix.T @ solve(matrix @ block))(stacked)
        return free * jnp.concatenate([(system.mass @ block)[None], squares])

    if motions.is_dense:
        whole = parts(jnp.eye(len(free)))
        values, shapes = jnp.linalg.eigh(jnp.tensordot(jax.vmap(_inverse_size)(whole), whole, 1))
        values, shapes = values[::-1], shapes[:, ::-1]
    else:
        probe = solve(jnp.asarray(np.random.default_rng(0).normal(size=(len(free), 2))))
        weights = jax.vmap(lambda pushed: divide(jnp.vdot(probe, pushed), jnp.vdot(solve(pushed), pushed)))(
            parts(probe)
        )
        values, shapes, _ = greatest(
            lambda block: jnp.tensordot(weights, parts(block), 1),
            motions.times_stiffness,
            solve,
            free[:, 0],
            count,
            1e-5,
        )
    if len(values) <= count:
        return shapes
    # Half of a symmetric pair would couple modes that the structure does not.
    return shapes[:, :count] * (values[:count] > values[count] * (1 + 1e-4))


def _inverse_size(matrix: Square) -> Array:
    size = jnp.linalg.norm(matrix)
    return 1 / jnp.where(size > 0, size, 1.0)
