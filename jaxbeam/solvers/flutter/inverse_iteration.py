"""Inverse iteration on the whole model, near a critical point of the reduced one.

With A the dynamic stiffness and x, y its null vectors, a critical point has y·A·x = 0. Undamped flutter is a double
root in ω, so there y·(∂A/∂ω)·x = 0 too. The solves that find x and y also give Newton's step on these equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxbeam.assembly.ritz.dynamics import DynamicSystem
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.numerics.arrays import divide, rate_of, tree_stack, tree_take
from jaxbeam.numerics.lobpcg import Block
from jaxbeam.solvers.flutter.instability import FLUTTER, Instability

_SHIFT = 1e-7  # from the critical factor


class InverseIteration(NamedTuple):
    shapes: Float[Array, "unknown new"]  # the whole model's modes near the point, from both sides
    corrected: Instability  # by one Newton step
    step: Array  # the greatest relative change in that step, of the factor, the frequency and the vectors


class _NullVector(NamedTuple):
    """x or y. The rates are with the factor and with ω, and keep its product with the other side's start."""

    vector: Inexact[Array, " unknown"]
    forces: Inexact[Array, "unknown 3"]  # the rates of A times it, and A times it
    rates: Inexact[Array, "unknown 2"]


def inverse_iteration(dynamics: DynamicSystem, instability: Instability, base: Block) -> InverseIteration:
    """A second start, arbitrary within `base`, brings in a mode that is nearly critical too.

    Undamped flutter needs a second step for its shapes, as the two modes that meet have one between them.
    """
    near = instability._replace(factor=instability.factor * (1 - _SHIFT))
    system, matrix = dynamics.system, dynamics.dynamic_stiffness(near.factor, near.omega)
    other, load = base @ np.random.default_rng(0).normal(size=base.shape[1]), system.geometric_reference

    def from_side(side: tuple[FrameMatrix, FrameMatrix, Array, Array]) -> tuple[Block, _NullVector]:
        matrix, load, start, border = side
        solve = matrix.factorise(system.scale).solve
        starts = dynamics.times_stiffness(jnp.stack([start.conj(), other, border.conj()], axis=1))
        first = solve(starts[:, :2])
        by_factor = load @ first
        by_omega = rate_of(lambda at: dynamics.dynamic_stiffness(near.factor, at) @ first)(near.omega)
        second = solve(jnp.hstack([by_factor, by_omega]))
        vector = first[:, 0]
        moved = second[:, ::2]
        further = jnp.where(near.kind == FLUTTER, second[:, 2:], second[:, :2])
        rates = vector[:, None] * (starts[:, 2] @ moved) / (starts[:, 2] @ vector) - moved
        forces = jnp.stack([by_factor[:, 0], by_omega[:, 0], starts[:, 0]], axis=1)
        shapes = [first, further] if dynamics.damping is None else [first.real, first.imag]
        return jnp.hstack(shapes), _NullVector(vector, forces, rates)

    sides = tree_stack((matrix, load, near.left, near.right), (matrix.T, load.T, near.right, near.left))
    shapes, vectors = lax.map(from_side, sides)
    return InverseIteration(jnp.hstack(shapes), *_newton_step(dynamics, near, vectors))


def _newton_step(dynamics: DynamicSystem, near: Instability, both: _NullVector) -> tuple[Instability, Array]:
    # Each equation is its rates with the factor and with ω, and its residual.
    x, y = tree_take(both, 0), tree_take(both, 1)
    singular = y.vector @ x.forces
    singular /= singular[0]
    if dynamics.damping is None:
        flutters = jnp.append(x.forces[:, 1] @ y.rates + y.forces[:, 1] @ x.rates, y.vector @ x.forces[:, 1])
    else:
        flutters = singular.imag
    (_, a, b), (p, q, r) = singular.real, jnp.where(near.kind == FLUTTER, flutters, np.array([0.0, 1.0, 0.0]))
    of_omega = (p * b - r) / (q - p * a)
    of_factor = -b - a * of_omega

    changes = both.rates @ jnp.stack([of_factor, of_omega])
    columns = jnp.concatenate([both.vector + changes, changes]).T
    norms = jnp.sqrt(abs((columns.conj() * dynamics.times_stiffness(columns)).sum(0)))
    right, left = (columns[:, :2] / norms[:2]).T
    steps = jnp.array([of_factor / near.factor, divide(of_omega, near.omega), *(norms[2:] / norms[:2])])
    corrected = near._replace(factor=near.factor + of_factor, omega=near.omega + of_omega, right=right, left=left)
    return corrected, abs(steps).max()
