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

from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns, residual
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.assembly.shooting.tangent_transfer import rod_jacobian
from jaxbeam.numerics.arrays import rate_of, tree_stack
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.implicit import Jacobian, implicit_root, newton_correction
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint
from jaxbeam.solvers.arc_length.record import Goal


class _BorderedJacobian(NamedTuple):
    """[tangent, column; row], on an `Unknowns` and one number more."""

    tangent: Jacobian
    column: Unknowns
    row: Callable[[PathPoint], Array]

    def matvec(self, vector: PathPoint, /) -> PathPoint:
        product = jax.tree.map(lambda a, b: a + vector.factor * b, self.tangent.matvec(vector.unknowns), self.column)
        return PathPoint(product, self.row(vector))

    def solve(self, vector: PathPoint, /) -> PathPoint:
        along = PathPoint(self.tangent.solve(self.column), -jnp.ones(()))
        moved = PathPoint(self.tangent.solve(vector.unknowns), jnp.zeros(()))
        return moved.plus((vector.factor - self.row(moved)) / self.row(along), along)


def _residual(point: PathPoint, structure: Structure, mesh: Mesh) -> Unknowns:
    return residual(point.unknowns, (structure.scaled(1.0, point.factor), mesh))


class _PathConstraint(NamedTuple):
    structure: Structure
    mesh: Mesh
    goal: Goal
    at_goal: Bool[Array, ""]
    factor: Array

    def value_at(self, point: PathPoint) -> Array:
        return jnp.where(self.at_goal, self.goal.value_at(self.structure, point), point.factor)


def regular_point(
    point: PathPoint, structure: Structure, mesh: Mesh, goal: Goal, at_goal: Bool[Array, ""]
) -> PathPoint:
    """The point with the derivatives for which its load factor is held or, `at_goal`, what the goal names."""
    constraint = _PathConstraint(structure, mesh, goal, at_goal, point.factor)
    return implicit_root(_constrained_residual, _constrained_jacobian, point, constraint)


def _constrained_residual(point: PathPoint, constraint: _PathConstraint) -> PathPoint:
    missed = constraint.value_at(point) - jnp.where(constraint.at_goal, constraint.goal.value, constraint.factor)
    return PathPoint(_residual(point, constraint.structure, constraint.mesh), missed)


def _constrained_jacobian(point: PathPoint, constraint: _PathConstraint) -> _BorderedJacobian:
    structure, mesh = constraint.structure, constraint.mesh
    by_factor = rate_of(lambda factor: _residual(point._replace(factor=factor), structure, mesh))(point.factor)
    tangent = rod_jacobian(point.unknowns, (structure.scaled(1.0, point.factor), mesh))
    return _BorderedJacobian(tangent, by_factor, constraint.value_at)


@jax.custom_jvp
def critical_point(
    point: PathPoint, structure: Structure, mesh: Mesh, mode: Unknowns, is_limit: Bool[Array, ""]
) -> PathPoint:
    return point


@critical_point.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[PathPoint, PathPoint]:
    point, (structure, mesh, mode, is_limit) = critical_point(*primals), primals[1:]
    metric = ArcLengthMetric(lax.stop_gradient(structure), mesh.intervals)
    tangent = rod_jacobian(point.unknowns, (structure.scaled(1.0, point.factor), mesh))
    matrix = _BorderedJacobian(tangent, metric.mode_loads(mode), lambda vector: metric.work(mode, vector.unknowns))
    nothing, zero, one = jax.tree.map(jnp.zeros_like, mode), jnp.zeros(()), jnp.ones(())

    def change(point: PathPoint, structure: Structure, direction: PathPoint) -> Unknowns:
        return jax.jvp(lambda point: _residual(point, structure, mesh), (point,), (direction,))[1]

    # How the state and γ change with σ and with λ; and the weights that give γ from a residual.
    causes = tree_stack(PathPoint(nothing, -one), PathPoint(change(point, structure, PathPoint(nothing, one)), zero))
    moved, slopes = jax.vmap(lambda cause: newton_correction(matrix, cause))(causes)
    directions = PathPoint(moved, jnp.array([0.0, 1.0]))
    (weights,) = jax.vjp(lambda missed: newton_correction(matrix, PathPoint(missed, zero)).factor, nothing)[1](one)

    def gamma_slopes(point: PathPoint, structure: Structure) -> Array:
        changes = jax.vmap(lambda direction: change(point, structure, direction))(directions)
        return total(jax.tree.leaves(jax.tree.map(lambda w, a: (w * a).reshape(2, -1).sum(1), weights, changes)))

    _, bent = jax.linearize(gamma_slopes, point, structure)
    second = jax.vmap(lambda direction: bent(direction, _no_change(structure)))(directions)
    missed = jax.jvp(lambda structure: _residual(point, structure, mesh), (structure,), (tangents[1],))[1]
    shifted, gamma = newton_correction(matrix, PathPoint(missed, zero))
    mixed = bent(PathPoint(shifted, zero), tangents[1])

    (a, b), (c, d) = second[:, 0], jnp.where(is_limit, slopes, second[:, 1])
    right = mixed[0], jnp.where(is_limit, gamma, mixed[1])
    amplitude, factor = (b * right[1] - d * right[0]) / (a * d - b * c), (c * right[0] - a * right[1]) / (a * d - b * c)
    along = jax.tree.map(lambda a: amplitude * a[0] + factor * a[1], directions)
    return point, along.plus(1.0, PathPoint(shifted, zero))


def _no_change(structure: Structure) -> Structure:
    return jax.tree.map(lambda a: np.zeros(a.shape, float if a.dtype == float else jax.dtypes.float0), structure)
