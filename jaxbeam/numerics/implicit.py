"""Derivatives of a root from its equations, to any order and in both modes. No iteration is differentiated."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxbeam.numerics.arrays import Tree


class Jacobian(Protocol):
    """The derivative of a residual with respect to its unknowns, both pytrees of one shape."""

    def times(self, vector: Any, /) -> Any:
        """The product with a vector. Higher derivatives differentiate this."""

    def solve(self, vector: Any, /) -> Any:
        """The product of the inverse with a vector, linear in it. It may lose digits."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit_root(
    residual: Callable[[Tree, Any], Tree], jacobian: Callable[[Tree, Any], Jacobian], root: Tree, parameters: Any
) -> Tree:
    """Return `root`, found elsewhere, with the derivatives that `residual(root, parameters) = 0` implies.

    Neither function may close over a traced value, and neither is traced unless a derivative is taken.
    """
    return root


@implicit_root.defjvp
def _(residual: Any, jacobian: Any, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    parameters = primals[1]
    root = implicit_root(residual, jacobian, *primals)
    _, change = jax.jvp(lambda p: residual(root, p), (parameters,), (tangents[1],))
    matrix = jacobian(root, parameters)

    def solve_transposed(vector: Any) -> Any:
        return jax.vjp(matrix.solve, jax.tree.map(jnp.zeros_like, vector))[1](vector)[0]

    step = lax.custom_linear_solve(matrix.times, change, _refined(matrix.solve), _refined(solve_transposed))
    return root, jax.tree.map(jnp.negative, step)


def _refined(solve: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    """Follow a solve with one round of iterative refinement, which wins back the digits that it lost."""

    def refined(times: Callable[[Any], Any], target: Any) -> Any:
        def improve(_: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
            answer = jax.tree.map(jnp.add, state[0], solve(state[1]))
            return answer, jax.tree.map(jnp.subtract, target, times(answer))

        return lax.fori_loop(0, 2, improve, (jax.tree.map(jnp.zeros_like, target), target))[0]

    return refined
