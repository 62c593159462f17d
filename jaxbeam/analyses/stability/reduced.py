"""A frame's small motions in a few coordinates, in which the stiffness is the unit matrix and all else is near one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxbeam.analyses.stability.motions import Motions
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Tree, divide
from jaxbeam.numerics.subspace import Block, Operator, greatest, orthonormal

Square = Float[Array, "mode mode"]


class Spare(eqx.Module):
    """Coordinates that are kept for shapes yet to be found."""

    first: int = eqx.field(static=True)
    idle: Bool[Array, ""]


class Reduced(NamedTuple):
    """(`rest` + λ `raised` + p `damping` + p² `mass`) x = 0, with λ and p in the units below."""

    rest: Square
    raised: Square
    mass: Square
    damping: Square | None
    factor_unit: Array
    omega_unit: Array
    spare: Spare | None = None

    def trimming(self, function: Callable[["Reduced"], Tree]) -> Tree:
        """Call it without the spare coordinates while they are idle, and pad what it returns with zeros."""
        if self.spare is None:
            return function(self)
        whole = jax.jit(lambda: function(self), inline=True)

        def trimmed(size: int = self.spare.first) -> Tree:
            smaller = jax.tree.map(lambda a: a[:size, :size] if a.ndim else a, self._replace(spare=None))
            return jax.tree.map(_padded, function(smaller), jax.eval_shape(whole))

        return lax.cond(self.spare.idle, trimmed, whole)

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


def reduce_smoothly(motions: Motions, watched: int) -> Reduced:
    """With derivatives. They hold the shapes still, which changes a root only as much as the shapes fall short."""
    fixed, in_unknowns = lax.stop_gradient(motions).cheapest()
    basis = in_unknowns(leading_shapes(fixed, 2 * watched, 2 * watched))
    reduced, stiffness = reduce(motions, basis), basis.T @ (motions.system.stiffness @ basis)
    change = stiffness - lax.stop_gradient(stiffness)
    if motions.damping is not None and reduced.damping is not None:
        reduced = reduced._replace(damping=reduced.damping + reduced.omega_unit * motions.damping[0] * change)
    return reduced._replace(rest=reduced.rest + change)


def leading_shapes(motions: Motions, modes: int, others: int) -> Block:
    """The lowest modes of vibration; then the shapes on which the loads act most strongly, beside the stiffness."""
    system, solve, free = motions.system, motions.flexibility(), motions.system.stiffness.free[:, None]
    if modes + others >= free.sum():
        return orthonormal(np.eye(len(free))[:, free[:, 0]], motions.times_stiffness)  # pyright: ignore[reportArgumentType]
    # The symmetric part of the load stiffness makes divergence, and the skew part flutter.
    loads = [system.raised + system.raised.T * sign for sign in (1.0, -1.0)]
    loads += [] if system.held is None else [system.held, system.held.T]
    stacked, count = jax.tree.map(lambda *parts: jnp.stack(parts), *loads), max(modes, others)

    def parts(block: Block) -> Float[Array, "part unknown column"]:
        squares = jax.vmap(lambda matrix: matrix.T @ solve(matrix @ block))(stacked)
        return free * jnp.concatenate([(system.mass @ block)[None], squares])

    def leading(weights: Float[Array, " part"]) -> tuple[Array, Block]:
        if motions.is_dense:
            values, shapes = lapack.eigh(jnp.tensordot(weights, pushed, 1))
            return values[::-1], shapes[:, ::-1]
        return greatest(
            lambda block: jnp.tensordot(weights, parts(block), 1),
            motions.times_stiffness,
            solve,
            free[:, 0],
            count,
            1e-5,
        )[:2]

    if motions.is_dense:
        pushed = parts(unit := jnp.eye(len(free)))
        sizes = jax.vmap(lambda part: divide(jnp.vdot(part, part), jnp.vdot(unit, part)))(pushed)
    else:
        sizes = _sizes(parts, solve, (len(free), 1 + len(loads)))
    is_mass = np.arange(len(sizes)) == 0
    # A part that is only rounding must not be scaled up to the others.
    weights = divide(1.0, sizes + 1e-6 * ~is_mass * sizes[1:].max())
    values, shapes = lax.map(leading, weights * np.stack([is_mass, ~is_mass]))
    # Half of a symmetric pair would couple modes that the structure does not.
    kept = [shapes[i, :, :n] * (values[i, :n] > abs(values[i, n]) * (1 + 1e-4)) for i, n in enumerate((modes, others))]
    return orthonormal(jnp.hstack(kept), motions.times_stiffness)


def _sizes(parts: Callable[[Block], Array], solve: Operator, shape: tuple[int, int]) -> Float[Array, " part"]:
    """About the greatest eigenvalue of each part beside the stiffness, by the power method on a column for each.

    One step is too few: a random force moves shapes that have next to no stiffness, whose mass is lost in rounding.
    """

    def step(_: int, state: tuple[Block, Array]) -> tuple[Block, Array]:
        moved = solve(state[0])
        moved *= divide(1.0, jnp.sqrt(abs((moved * state[0]).sum(0))))
        pushed = jnp.einsum("pup->up", parts(moved))
        return pushed, abs((moved * pushed).sum(0))

    forces = jnp.asarray(np.random.default_rng(0).normal(size=shape))
    return lax.fori_loop(0, 4, step, (forces, jnp.zeros(shape[1])))[1]


def _padded(array: Array, like: Array) -> Array:
    return lax.pad(
        array,
        jnp.zeros((), array.dtype),
        [(0, wanted - size, 0) for size, wanted in zip(array.shape, like.shape, strict=True)],
    )


def _inverse_size(matrix: Square) -> Array:
    size = jnp.linalg.norm(matrix)
    return 1 / jnp.where(size > 0, size, 1.0)
