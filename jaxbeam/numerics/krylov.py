"""Iterations that know a matrix only by its products: Anderson's acceleration, and a test of definiteness."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.implicit import closure_root
from jaxbeam.numerics.loops import with_row

Vector = Float[Array, " unknown"]
Map = Callable[[Vector], Vector]

# Residuals, over the size of the unknowns: one that ends an iteration, and the most that rounding may keep up.
CONVERGED, STAGNANT = 1e-11, 1e-7
_DEPTH = 20
_PATIENCE = 25  # steps in which the residual has not halved
_MOST_STEPS = 600
_VANISHED = 1e-14  # the energy of a residual, over that of the first


class _History(NamedTuple):
    point: Vector
    residual: Vector
    image: Vector
    residuals: Float[Array, "depth unknown"]  # differences, made orthonormal
    images: Float[Array, "depth unknown"]  # the same sums of the images' differences
    best: Vector
    least: Float[Array, ""]
    steps: Int[Array, ""]
    idle: Int[Array, ""]


def anderson(function: Map, start: Vector, size: Array | float) -> tuple[Vector, Bool[Array, ""]]:
    """A fixed point, and whether it was found. On a linear map this is GMRES, with a short memory.

    Residuals are held against `size`, or against the point if that is greater.
    """

    def step(state: _History) -> _History:
        image = function(state.point)
        residual, row = image - state.point, state.steps % _DEPTH
        error = abs(residual).max() / jnp.maximum(size, abs(state.point).max())
        weights = (state.residuals @ (residual - state.residual)) * (np.arange(_DEPTH) != row)
        new = residual - state.residual - weights @ state.residuals, image - state.image - weights @ state.images
        norm = jnp.linalg.norm(new[0])
        is_new = (state.steps > 0) & (norm > 1e-7 * jnp.linalg.norm(weights))
        residuals, images = with_row((state.residuals, state.images), row, tuple(divide(is_new, norm) * a for a in new))
        best, least = jnp.where(error < state.least, image, state.best), jnp.minimum(error, state.least)
        idle = jnp.where(2 * error < state.least, 0, state.idle + 1)
        point = image - (residuals @ residual) @ images
        return _History(point, residual, image, residuals, images, best, least, state.steps + 1, idle)

    def is_running(state: _History) -> Array:
        patience = jnp.where(state.least < STAGNANT, _PATIENCE // 3, _PATIENCE)
        return (state.least > CONVERGED) & (state.idle < patience) & (state.steps < _MOST_STEPS)

    blank, zero = jnp.zeros((_DEPTH, len(start))), jnp.zeros((), int)
    first = _History(start, blank[0], blank[0], blank, blank, start, jnp.array(jnp.inf), zero, zero)
    last = lax.while_loop(is_running, step, first)
    return last.best, last.least < STAGNANT


def linear_solve(matvec: Map, right: Vector) -> Vector:
    """Solve with a matrix that is near the identity but for some eigenvalues, with all derivatives. NaN if it fails."""

    def solve(matvec: Map, right: Vector) -> Vector:
        size = abs(right).max()
        solved, converged = anderson(lambda x: x + right - matvec(x), right, jnp.where(size == 0, 1.0, size))
        return jnp.where(converged, solved, jnp.nan)

    return lax.custom_linear_solve(matvec, right, solve, solve)


def is_definite(solve: Map, rest: Map, weights: Vector, start: Vector) -> Bool[Array, ""]:
    """Whether K + `rest` is positive definite, where `solve` is the inverse of K, which is.

    While the method of conjugate gradients meets no negative curvature, it cannot reduce the residual along an
    eigenvector whose eigenvalue is negative. So if the residual of a random `start` vanishes, there is none.
    """

    def step(state: tuple) -> tuple:
        residual, direction, resisted, before, first, steps, _ = state
        moved = solve(residual)
        energy = (weights * residual) @ moved
        kept, first = divide(energy, before), jnp.where(steps == 0, energy, first)
        direction, resisted = moved + kept * direction, residual + kept * resisted
        product = resisted + rest(direction)
        curvature = (weights * product) @ direction
        verdict = jnp.where(energy <= _VANISHED * first, 1, jnp.where((curvature > 0) & (steps < _MOST_STEPS), 0, -1))
        return residual - divide(energy, curvature) * product, direction, resisted, energy, first, steps + 1, verdict

    blank, zero, count = jnp.zeros_like(start), jnp.zeros(()), jnp.zeros((), int)
    return lax.while_loop(lambda state: state[-1] == 0, step, (start, blank, blank, zero, zero, count, count))[-1] > 0


def null_vector_root(
    residual: Callable[[Array, Vector], Vector],
    value: Array,
    index: Int[Array, ""],
    rights: Float[Array, "mode unknown"],
    lefts: Float[Array, "mode unknown"],
    repeats: Bool[Array, " mode"],
) -> tuple[Array, Vector]:
    """Return a value and the vector of this `index`, at which `residual` is zero, with their derivatives.

    The residual is linear in the vector, and near the identity but for some eigenvalues. The null vectors on both sides
    are known for each mode that `repeats` the value. The vector's derivative is right but for a multiple of them.
    """
    duals = lefts / (lefts * rights).sum(1, keepdims=True)

    def bordered(unknowns: Vector) -> tuple[Vector, None]:
        return jnp.append(residual(unknowns[-1], unknowns[:-1]), duals[index] @ unknowns[:-1] - 1), None

    root, _ = closure_root(bordered, jnp.append(rights[index], value), _bordered_solve, index, rights, duals, repeats)
    return root[-1], root[:-1]


def _bordered_solve(linear: Map, target: Vector, index: Array, rights: Array, duals: Array, repeats: Array) -> Vector:
    right, dual = rights[index], duals[index]

    def regular(vector: Vector) -> Vector:
        return linear(jnp.append(vector, 0.0))[:-1] + jnp.where(repeats, duals @ vector, 0.0) @ rights

    def solve(_: object, target: Vector) -> Vector:
        slope = linear(jnp.zeros_like(target).at[-1].set(1.0))[:-1]
        change = (dual @ target[:-1]) / (dual @ slope)
        return jnp.append(linear_solve(regular, target[:-1] - change * slope) + target[-1] * right, change)

    def solve_transposed(_: object, target: Vector) -> Vector:
        return jax.vjp(functools.partial(solve, None), target)[1](target)[0]

    return lax.custom_linear_solve(linear, target, solve, solve_transposed)
