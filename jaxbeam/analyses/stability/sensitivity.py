"""Derivatives of a critical point.

With A the dynamic stiffness and x, y its null vectors, y·A·x stays zero to first order. That gives the critical
factor's derivative even at flutter, where a root's is infinite. All else, and higher derivatives, come from the g in
A x + g b = 0, c·x = 1. It is smooth, and zero just where A is singular; at undamped flutter ∂g/∂ω is zero too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jaxbeam.analyses.ritz.discretised import Discretised, about_undeformed
from jaxbeam.analyses.ritz.followers import is_conservative
from jaxbeam.analyses.ritz.matrix import Matrix
from jaxbeam.analyses.ritz.system import Fineness
from jaxbeam.analyses.stability.motions import Damping, Motions
from jaxbeam.analyses.stability.scan import FLUTTER, Critical
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.implicit import known_value

Vector = Inexact[Array, " unknown"]
# A solve that stands in for the singular one is made this far from the critical factor.
_SHIFT = 1e-6


class Posed(NamedTuple):
    frame: Frame
    damping: Damping | None

    def discretised(self, fineness: Fineness) -> Discretised:
        return about_undeformed(self.frame, fineness, is_conservative(self.frame))

    def motions(self, fineness: Fineness) -> Motions:
        return Motions(self.discretised(fineness).system, self.damping)

    def loaded(self, fineness: Fineness, factor: Array) -> tuple[Motions, Array]:
        """The motions at a load factor, and their own factor there."""
        return self.motions(fineness), factor


class Point(NamedTuple):
    factor: Array
    omega: Array
    right: Vector
    left: Vector


def load_slope(motions: Motions, point: Point) -> Array:
    """Of y·A·x with the load factor."""
    return jax.jvp(
        lambda factor: point.left @ (motions.at(factor, point.omega) @ point.right), (point.factor,), (jnp.ones(()),)
    )[1]


def correction(motions: Motions, kind: Array, point: Point, missed: Array) -> Array:
    """The change of the factor that makes up for a change `missed` in y·A·x."""

    def work(factor: Array, omega: Array) -> Array:
        return point.left @ (motions.at(factor, omega) @ point.right)

    by_factor = load_slope(motions, point)
    if motions.damping is None:
        return -missed / by_factor
    # The frequency takes up one of the two real equations.
    by_omega = jax.jvp(functools.partial(work, point.factor), (point.omega,), (jnp.ones(()),))[1]
    across = jnp.where(kind == FLUTTER, 1j * by_omega, by_factor).conj()
    return -(across * missed).real / (across * by_factor).real


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def critical_factor(fineness: Fineness, posed: Posed, found: Critical) -> Array:
    return found.factor


@critical_factor.defjvp
def _(fineness: Fineness, primals: tuple[Posed, Critical], tangents: tuple[Posed, Critical]) -> tuple[Array, Array]:
    posed, found = primals
    point = critical_point(fineness, posed, found)

    def work(posed: Posed) -> tuple[Array, Motions]:
        motions = posed.motions(fineness)
        return point.left @ (motions.at(point.factor, point.omega) @ point.right), motions

    _, missed, motions = jax.jvp(work, (posed,), tangents[:1], has_aux=True)
    return critical_factor(fineness, posed, found), correction(motions, found.kind, point, missed)


def critical_point(fineness: Fineness, posed: Posed, found: Critical) -> Point:
    """With derivatives. Those of the vectors are right but for their scale."""
    return known_value(_solver(fineness), Point(*found[1:5]), (posed, lax.stop_gradient(found)))


@functools.cache
def _solver(fineness: Fineness) -> Callable[[tuple[Posed, Critical]], Point]:
    return functools.partial(_as_root, fineness)


def _as_root(fineness: Fineness, parameters: tuple[Posed, Critical]) -> Point:
    motions, found = parameters[0].motions(fineness), lax.stop_gradient(parameters[1])
    fixed = lax.stop_gradient(motions)
    near = fixed.at(found.factor * (1 - _SHIFT), found.omega)
    solvers = [matrix.factor(fixed.system.scale).solve for matrix in (near, near.T)]
    b, c = (_border(fixed.system.stiffness, vector) for vector in (found.left, found.right))

    def null(matrix: Matrix, side: int) -> tuple[Vector, Array]:
        """x and g for side 0; y and g for side 1."""
        free = matrix.free
        column, row = (b, c)[side], (c, b)[side]

        def times(joined: Vector) -> Vector:
            return jnp.append(free * (matrix @ (free * joined[:-1])) + joined[-1] * column, row @ joined[:-1])

        def solve(side: int, times: Callable[[Vector], Vector], right: Vector) -> Vector:
            pushed = solvers[side]((b, c)[side][:, None])[:, 0]

            def improve(_: int, joined: Vector) -> Vector:
                left = right - times(joined)
                moved = solvers[side](left[:-1, None])[:, 0]
                g = ((c, b)[side] @ moved - left[-1]) / ((c, b)[side] @ pushed)
                return joined + jnp.append(moved - g * pushed, g)

            return lax.fori_loop(0, 3, improve, jnp.zeros_like(right))

        last = jnp.zeros(len(free) + 1, b.dtype).at[-1].set(1.0)
        joined = lax.custom_linear_solve(
            times, last, functools.partial(solve, side), functools.partial(solve, 1 - side)
        )
        return joined[:-1], joined[-1]

    def equations(point: Array) -> Array:
        g, slope = jax.jvp(lambda omega: null(motions.at(point[0], omega), 0)[1], (point[1],), (jnp.ones(()),))
        return jnp.stack(
            [g.real, jnp.where(found.kind == FLUTTER, slope if motions.damping is None else g.imag, point[1])]
        )

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        (p, q), (r, s) = jax.jacfwd(linear)(jnp.zeros(2))
        return jnp.stack([s * right[0] - q * right[1], p * right[1] - r * right[0]]) / (p * s - q * r)

    factor, omega = lax.custom_root(
        equations, jnp.stack([found.factor, found.omega]), lambda _, point: point, solve_linear
    )
    matrix = motions.at(factor, omega)
    return Point(factor, omega, null(matrix, 0)[0], null(matrix.T, 1)[0])


def _border(stiffness: Matrix, vector: Vector) -> Vector:
    """Its product with `vector` is one."""
    border = stiffness.free * (stiffness @ vector.conj())
    return border / (border @ vector)
