"""Derivatives of the points of a path. Their tangent may be singular, so it is bordered.

A critical point is reduced to one equation, as Lyapunov and Schmidt do: with the amplitude σ of its mode held, γ(σ, λ)
is the load in the shape of that mode which equilibrium needs. At a limit point γ = ∂γ/∂σ = 0. At a bifurcation ∂γ/∂σ =
∂γ/∂λ = 0, which is the derivative for changes that keep the bifurcation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns, residual
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.assembly.shooting.tangent_transfer import rod_jacobian
from jaxbeam.numerics.arrays import divide, rate_of, tree_stack
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.implicit import Jacobian, LinearOperator, implicit_root, newton_correction
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint
from jaxbeam.solvers.arc_length.record import Goal


class PathEquations(Protocol):
    """Those of one point, as a pytree. A residual has the form of a point, with zero for its factor."""

    @property
    def structure(self) -> Structure: ...

    @property
    def mesh(self) -> Mesh: ...

    def residual(self, point: PathPoint) -> PathPoint: ...

    def change(self, point: PathPoint, direction: PathPoint) -> PathPoint:
        """Of the residual."""
        ...

    def tangent(self, point: PathPoint) -> Jacobian:
        """The derivative at a fixed load factor."""
        ...


class ElasticEquations(NamedTuple):
    structure: Structure
    mesh: Mesh

    def residual(self, point: PathPoint) -> PathPoint:
        return PathPoint(residual(point.unknowns, (self.structure.scaled(1.0, point.factor), self.mesh)), jnp.zeros(()))

    def change(self, point: PathPoint, direction: PathPoint) -> PathPoint:
        return jax.jvp(self.residual, (point,), (direction,))[1]

    def tangent(self, point: PathPoint) -> Jacobian:
        matrix = rod_jacobian(point.unknowns, (self.structure.scaled(1.0, point.factor), self.mesh))

        def on_points(apply: Callable[[Unknowns], Unknowns]) -> Callable[[PathPoint], PathPoint]:
            return lambda vector: PathPoint(apply(vector.unknowns), jnp.zeros(()))

        return LinearOperator(on_points(matrix.matvec), on_points(matrix.solve))


class BorderedJacobian(NamedTuple):
    """[tangent, column; row], in which the number that a point has for its factor stands for the border's."""

    tangent: Jacobian
    column: PathPoint
    row: Callable[[PathPoint], Array]

    def matvec(self, vector: PathPoint, /) -> PathPoint:
        return self.tangent.matvec(vector).plus(vector.factor, self.column)._replace(factor=self.row(vector))

    def solve(self, vector: PathPoint, /) -> PathPoint:
        along, moved = self.tangent.solve(self.column)._replace(factor=-jnp.ones(())), self.tangent.solve(vector)
        return moved.plus((vector.factor - self.row(moved)) / self.row(along), along)


class _PathConstraint(NamedTuple):
    equations: PathEquations
    goal: Goal
    at_goal: Bool[Array, ""]
    factor: Array

    def value_at(self, point: PathPoint) -> Array:
        return jnp.where(self.at_goal, self.goal.value_at(self.equations.structure, point), point.factor)


def regular_point(point: PathPoint, equations: PathEquations, goal: Goal, at_goal: Bool[Array, ""]) -> PathPoint:
    """The point with the derivatives for which its load factor is held or, `at_goal`, what the goal names."""
    constraint = _PathConstraint(equations, goal, at_goal, point.factor)
    return implicit_root(_constrained_residual, _constrained_jacobian, point, constraint)


def _constrained_residual(point: PathPoint, constraint: _PathConstraint) -> PathPoint:
    missed = constraint.value_at(point) - jnp.where(constraint.at_goal, constraint.goal.value, constraint.factor)
    return constraint.equations.residual(point)._replace(factor=missed)


def _constrained_jacobian(point: PathPoint, constraint: _PathConstraint) -> BorderedJacobian:
    equations = constraint.equations
    by_factor = rate_of(lambda factor: equations.residual(point._replace(factor=factor)))(point.factor)
    return BorderedJacobian(equations.tangent(point), by_factor, constraint.value_at)


@jax.custom_jvp
def critical_point(point: PathPoint, equations: PathEquations, mode: Unknowns, is_limit: Bool[Array, ""]) -> PathPoint:
    return point


@critical_point.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[PathPoint, PathPoint]:
    point, (equations, mode, is_limit) = critical_point(*primals), primals[1:]
    metric = ArcLengthMetric(lax.stop_gradient(equations.structure), equations.mesh.intervals)
    nothing, one = jax.tree.map(jnp.zeros_like, point), jnp.ones(())
    loads, rise = nothing._replace(unknowns=metric.mode_loads(mode)), nothing._replace(factor=one)
    matrix = BorderedJacobian(equations.tangent(point), loads, lambda vector: metric.work(mode, vector.unknowns))

    # How the state and γ change with σ and with λ; and the weights that give γ from a residual.
    causes = tree_stack(rise.scaled(-1.0), equations.change(point, rise))
    moved = jax.vmap(lambda cause: newton_correction(matrix, cause))(causes)
    directions, slopes = moved._replace(factor=jnp.array([0.0, 1.0])), moved.factor
    (weights,) = jax.vjp(lambda missed: newton_correction(matrix, missed).factor, nothing)[1](one)

    def gamma_slopes(point: PathPoint, equations: PathEquations) -> Array:
        changes = lax.map(lambda direction: equations.change(point, direction), directions)
        return total(jax.tree.leaves(jax.tree.map(lambda w, a: (w * a).reshape(2, -1).sum(1), weights, changes)))

    _, bent = jax.linearize(gamma_slopes, point, equations)
    second = jax.vmap(lambda direction: bent(direction, _no_change(equations)))(directions)
    missed = jax.jvp(lambda equations: equations.residual(point), (equations,), (tangents[1],))[1]
    shifted = newton_correction(matrix, missed)
    shifted, gamma = shifted._replace(factor=0 * one), shifted.factor
    mixed = bent(shifted, tangents[1])

    (a, b), (c, d) = second[:, 0], jnp.where(is_limit, slopes, second[:, 1])
    right = mixed[0], jnp.where(is_limit, gamma, mixed[1])
    amplitude, factor = divide(jnp.stack([b * right[1] - d * right[0], c * right[0] - a * right[1]]), a * d - b * c)
    along = jax.tree.map(lambda a: amplitude * a[0] + factor * a[1], directions)
    return point, along.plus(1.0, shifted)


def _no_change(tree: Any) -> Any:
    return jax.tree.map(lambda a: np.zeros(a.shape, float if a.dtype == float else jax.dtypes.float0), tree)
