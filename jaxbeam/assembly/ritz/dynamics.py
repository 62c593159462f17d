"""The dynamic stiffness of a frame's small motions, and its reduction to a few coordinates.

In the reduced basis the elastic stiffness is the unit matrix, and all else is near one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxbeam.assembly.ritz.system import SystemMatrices
from jaxbeam.numerics.arrays import Tree, divide, tree_stack
from jaxbeam.numerics.banded import Factorisation
from jaxbeam.numerics.dense import general_solver, materialised_transpose
from jaxbeam.numerics.lobpcg import Block, Operator, greatest_pairs, is_small, orthonormalise
from jaxbeam.runtime import small_matrices

Damping = Float[Array, "2"]  # Rayleigh's coefficients of the stiffness and of the mass

Square = Float[Array, "mode mode"]

_TRACE_OF_MASS = 1e-15  # on every coordinate, so that the modes that have none can be told apart
_BASIS_TOLERANCE = 1e-5  # of the basis' own eigenpairs, which the search enriches in any case
_ROUNDING = 1e-6  # a part of the load stiffness, over the greatest
_REPEATED = 1e-4  # the gap within a symmetric pair of modes


class DenseMatrix(eqx.Module):
    """A `MatrixOperator` in a few coordinates."""

    entries: Float[Array, "n n"]

    def __add__(self, other: Self) -> "DenseMatrix":
        return DenseMatrix(self.entries + other.entries)

    def __mul__(self, factor: Any) -> "DenseMatrix":
        return DenseMatrix(self.entries * factor)

    def __matmul__(self, block: Block) -> Block:
        return self.entries @ block

    @property
    def T(self) -> "DenseMatrix":
        return DenseMatrix(materialised_transpose(self.entries))

    @property
    def free(self) -> Bool[Any, " n"]:
        return np.ones(len(self.entries), bool)

    def factorise(self, _scale: Any, *, definite: bool = False) -> Factorisation:
        return Factorisation(general_solver(self.entries), jnp.array(False))


class DynamicSystem(NamedTuple):
    system: SystemMatrices
    damping: Damping | None

    @property
    def is_dense(self) -> bool:
        return isinstance(self.system.stiffness, DenseMatrix)

    def dynamic_stiffness(self, factor: Array, omega: Array) -> Any:
        """The dynamic stiffness. A negative `omega` stands for a negative ω²."""
        system, inertia = self.system, -omega * abs(omega)
        matrix = system.base_stiffness + system.geometric_reference * factor
        if self.damping is not None:
            matrix = matrix + system.stiffness * (1j * omega * self.damping[0])
            inertia = inertia + 1j * omega * self.damping[1]
        return matrix + system.mass * inertia

    def times_stiffness(self, block: Block) -> Block:
        stiffness = self.system.stiffness
        return block if self.is_dense else stiffness.free[:, None] * (stiffness @ block)

    def flexibility(self) -> Callable[[Block], Block]:
        if self.is_dense:
            return lambda block: block
        return self.system.stiffness.factorise(self.system.scale, definite=True).solve

    def projected(self, basis: Block) -> "DynamicSystem":
        """The basis is orthonormal in the stiffness. A column of zeros is a mode that nothing touches."""
        system = self.system
        others = filter(None, (system.mass, system.geometric_reference, system.geometric_constant))

        projections = jax.vmap(lambda matrix: materialised_transpose(basis) @ (matrix @ basis))(tree_stack(*others))
        mass, reference, *constant = map(DenseMatrix, projections)
        unit = DenseMatrix(jnp.eye(basis.shape[1]))
        matrices = SystemMatrices(unit, mass, constant[0] if constant else None, reference, system.scale)
        return DynamicSystem(matrices, self.damping)

    def dense_if_small(self) -> tuple["DynamicSystem", Callable[[Array], Array]]:
        """Dense if the frame is small, which is quicker to compile and to run. Also the way back to its unknowns."""
        free = self.system.stiffness.free
        if not is_small(free, 0):
            return self, lambda vector: vector
        basis = orthonormalise(np.eye(len(free))[:, free], self.times_stiffness)  # pyright: ignore[reportArgumentType]
        return self.projected(basis), lambda vector: basis @ vector


class SpareCoordinates(eqx.Module):
    """Coordinates that are kept for shapes yet to be found."""

    first: int = eqx.field(static=True)
    idle: Bool[Array, ""]


class ReducedSystem(NamedTuple):
    """(`base_stiffness` + λ `geometric_reference` + p `damping` + p² `mass`) x = 0, with λ and p in the units below."""

    base_stiffness: Square
    geometric_reference: Square
    mass: Square
    damping: Square | None
    factor_unit: Array
    omega_unit: Array
    spare: SpareCoordinates | None = None

    def trimming(self, function: Callable[["ReducedSystem"], Tree]) -> Tree:
        """Call it without the spare coordinates while they are idle, and pad what it returns with zeros."""
        if self.spare is None:
            return function(self)
        whole = jax.jit(lambda: function(self._replace(spare=None)), inline=True)

        def trimmed(size: int = self.spare.first) -> Tree:
            smaller = jax.tree.map(lambda a: a[:size, :size] if a.ndim else a, self._replace(spare=None))
            return jax.tree.map(_padded, function(smaller), jax.eval_shape(whole))

        return lax.cond(self.spare.idle, trimmed, whole)

    def dynamic_stiffness(self, factor: Array, omega: Array) -> Square | Complex[Array, "mode mode"]:
        matrix = self.base_stiffness + factor * self.geometric_reference - omega * abs(omega) * self.mass
        return matrix if self.damping is None else matrix + 1j * omega * self.damping


def reduced_system(dynamics: DynamicSystem, basis: Block) -> ReducedSystem:
    system: Any = dynamics.projected(basis).system
    base = system.base_stiffness.entries
    reference = system.geometric_reference.entries
    mass = system.mass.entries
    damping = dynamics.damping
    unit, factor_unit, square_unit = np.eye(len(mass)), _inverse_size(reference), _inverse_size(mass)
    omega_unit = jnp.sqrt(square_unit)
    viscous = None if damping is None else omega_unit * (damping[0] * unit + damping[1] * mass)
    mass = mass * square_unit + _TRACE_OF_MASS * unit
    return ReducedSystem(base, reference * factor_unit, mass, viscous, factor_unit, omega_unit)


def differentiable_reduced_system(dynamics: DynamicSystem, n_modes: int) -> ReducedSystem:
    """The reduced system, with derivatives that hold the basis still: roots err only as it falls short."""
    fixed, in_unknowns = lax.stop_gradient(dynamics).dense_if_small()
    basis = in_unknowns(reduced_basis(fixed, 2 * n_modes, 2 * n_modes))
    reduced, stiffness = reduced_system(dynamics, basis), basis.T @ (dynamics.system.stiffness @ basis)
    change = stiffness - lax.stop_gradient(stiffness)
    if dynamics.damping is not None and reduced.damping is not None:
        reduced = reduced._replace(damping=reduced.damping + reduced.omega_unit * dynamics.damping[0] * change)
    return reduced._replace(base_stiffness=reduced.base_stiffness + change)


def reduced_basis(dynamics: DynamicSystem, modes: int, others: int) -> Block:
    """The lowest modes of vibration; then the shapes on which the loads act most strongly, beside the stiffness."""
    system, solve, free = dynamics.system, dynamics.flexibility(), dynamics.system.stiffness.free[:, None]
    if modes + others >= free.sum():
        return orthonormalise(np.eye(len(free))[:, free[:, 0]], dynamics.times_stiffness)  # pyright: ignore[reportArgumentType]
    # The symmetric part of the load stiffness makes divergence, and the skew part flutter.
    loads = [system.geometric_reference + system.geometric_reference.T * sign for sign in (1.0, -1.0)]
    loads += [] if system.geometric_constant is None else [system.geometric_constant, system.geometric_constant.T]
    stacked, count = tree_stack(*loads), max(modes, others)

    def parts(block: Block) -> Float[Array, "part unknown column"]:
        squares = jax.vmap(lambda matrix: matrix.T @ solve(matrix @ block))(stacked)
        return free * jnp.concatenate([(system.mass @ block)[None], squares])

    def leading(weights: Float[Array, " part"]) -> tuple[Array, Block]:
        if dynamics.is_dense:
            values, shapes = small_matrices.eigh(jnp.tensordot(weights, pushed, 1))
            return values[::-1], shapes[:, ::-1]

        def weighted(block: Block) -> Block:
            return jnp.tensordot(weights, parts(block), 1)

        return greatest_pairs(weighted, dynamics.times_stiffness, solve, free[:, 0], count, _BASIS_TOLERANCE)[:2]

    if dynamics.is_dense:
        pushed = parts(unit := jnp.eye(len(free)))
        sizes = jax.vmap(lambda part: divide(jnp.vdot(part, part), jnp.vdot(unit, part)))(pushed)
    else:
        sizes = _sizes(parts, solve, (len(free), 1 + len(loads)))
    is_mass = np.arange(len(sizes)) == 0
    # A part that is only rounding must not be scaled up to the others.
    weights = divide(1.0, sizes + _ROUNDING * ~is_mass * sizes[1:].max())
    values, shapes = lax.map(leading, weights * np.stack([is_mass, ~is_mass]))
    # Half of a symmetric pair would couple modes that the structure does not.
    kept = [
        shapes[i, :, :n] * (values[i, :n] > abs(values[i, n]) * (1 + _REPEATED)) for i, n in enumerate((modes, others))
    ]
    return orthonormalise(jnp.hstack(kept), dynamics.times_stiffness)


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
    widths = [(0, wanted - size, 0) for size, wanted in zip(array.shape, like.shape, strict=True)]
    return lax.pad(array, jnp.zeros((), array.dtype), widths)


def _inverse_size(matrix: Square) -> Array:
    size = jnp.linalg.norm(matrix)
    return 1 / jnp.where(size > 0, size, 1.0)
