"""Derivatives of the points of a path. Their tangent may be singular, so it is bordered.

A critical point is reduced to one equation, as Lyapunov and Schmidt do: with the amplitude σ of its mode held, γ(σ, λ)
is the load in the shape of that mode which equilibrium needs. At a limit point γ = ∂γ/∂σ = 0. At a bifurcation ∂γ/∂σ =
∂γ/∂λ = 0, which is the derivative for changes that keep the bifurcation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxbeam.analyses.large_displacement.linearising import jacobian
from jaxbeam.analyses.path.goal import Goal
from jaxbeam.analyses.path.metric import Point, Ruler
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns, residual
from jaxbeam.analyses.shooting.tangent import Tangent
from jaxbeam.numerics.implicit import cancel, implicit_root
from jaxbeam.numerics.small import total


class _Bordered(NamedTuple):
    """[tangent, column; row], on an `Unknowns` and one number more."""

    tangent: Tangent
    column: Unknowns
    row: Callable[[Point], Array]

    def times(self, vector: Point, /) -> Point:
        product = jax.tree.map(lambda a, b: a + vector.factor * b, self.tangent.times(vector.unknowns), self.column)
        return Point(product, self.row(vector))

    def solve(self, vector: Point, /) -> Point:
        along = Point(self.tangent.solve(self.column), -jnp.ones(()))
        moved = Point(self.tangent.solve(vector.unknowns), jnp.zeros(()))
        return moved.plus((vector.factor - self.row(moved)) / self.row(along), along)


def _residual(point: Point, structure: Structure, mesh: Mesh) -> Unknowns:
    return residual(point.unknowns, (structure.scaled(1.0, point.factor), mesh))


class _Held(NamedTuple):
    structure: Structure
    mesh: Mesh
    goal: Goal
    at_goal: Bool[Array, ""]
    factor: Array

    def reading(self, point: Point) -> Array:
        return jnp.where(self.at_goal, self.goal.reading(self.structure, point), point.factor)


def regular_point(point: Point, structure: Structure, mesh: Mesh, goal: Goal, at_goal: Bool[Array, ""]) -> Point:
    """With the derivatives for which its load factor is held or, `at_goal`, what the goal names."""
    return implicit_root(_held_residual, _held_jacobian, point, _Held(structure, mesh, goal, at_goal, point.factor))


def _held_residual(point: Point, held: _Held) -> Point:
    missed = held.reading(point) - jnp.where(held.at_goal, held.goal.value, held.factor)
    return Point(_residual(point, held.structure, held.mesh), missed)


def _held_jacobian(point: Point, held: _Held) -> _Bordered:
    by_factor = jax.jvp(lambda f: _residual(point._replace(factor=f), *held[:2]), (point.factor,), (jnp.ones(()),))[1]
    return _Bordered(
        jacobian(point.unknowns, (held.structure.scaled(1.0, point.factor), held.mesh)), by_factor, held.reading
    )


@jax.custom_jvp
def critical_point(point: Point, structure: Structure, mesh: Mesh, mode: Unknowns, is_limit: Bool[Array, ""]) -> Point:
    return point


@critical_point.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    point, (structure, mesh, mode, is_limit) = critical_point(*primals), primals[1:]
    ruler = Ruler(lax.stop_gradient(structure.beam), mesh.intervals)
    tangent = jacobian(point.unknowns, (structure.scaled(1.0, point.factor), mesh))
    matrix = _Bordered(tangent, ruler.pushed(mode), lambda vector: ruler.work(mode, vector.unknowns))
    nothing, zero, one = jax.tree.map(jnp.zeros_like, mode), jnp.zeros(()), jnp.ones(())

    def change(point: Point, structure: Structure, direction: Point) -> Unknowns:
        return jax.jvp(lambda point: _residual(point, structure, mesh), (point,), (direction,))[1]

    # How the state and γ change with σ and with λ; and the weights that give γ from a residual.
    causes = jax.tree.map(
        lambda *pair: jnp.stack(pair), Point(nothing, -one), Point(change(point, structure, Point(nothing, one)), zero)
    )
    moved, slopes = jax.vmap(lambda cause: cancel(matrix, cause))(causes)
    directions = Point(moved, jnp.array([0.0, 1.0]))
    (weights,) = jax.vjp(lambda missed: cancel(matrix, Point(missed, zero)).factor, nothing)[1](one)

    def gamma_slopes(point: Point, structure: Structure) -> Array:
        changes = jax.vmap(lambda direction: change(point, structure, direction))(directions)
        return total(jax.tree.leaves(jax.tree.map(lambda w, a: (w * a).reshape(2, -1).sum(1), weights, changes)))

    _, bent = jax.linearize(gamma_slopes, point, structure)
    second = jax.vmap(lambda direction: bent(direction, _no_change(structure)))(directions)
    missed = jax.jvp(lambda structure: _residual(point, structure, mesh), (structure,), (tangents[1],))[1]
    shifted, gamma = cancel(matrix, Point(missed, zero))
    mixed = bent(Point(shifted, zero), tangents[1])

    (a, b), (c, d) = second[:, 0], jnp.where(is_limit, slopes, second[:, 1])
    right = mixed[0], jnp.where(is_limit, gamma, mixed[1])
    amplitude, factor = (b * right[1] - d * right[0]) / (a * d - b * c), (c * right[0] - a * right[1]) / (a * d - b * c)
    along = jax.tree.map(lambda a: amplitude * a[0] + factor * a[1], directions)
    return point, along.plus(1.0, Point(shifted, zero))


def _no_change(structure: Structure) -> Structure:
    return jax.tree.map(lambda a: np.zeros(a.shape, float if a.dtype == float else jax.dtypes.float0), structure)
