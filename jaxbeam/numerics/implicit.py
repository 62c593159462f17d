"""Derivatives of a root from its equations, to any order and in both modes. No iteration is differentiated."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxbeam.numerics.arrays import Tree, flat
from jaxbeam.numerics.checkpoints import checkpoint

_REFINED = 1e-7  # a change after which the next would be rounding


class Jacobian(Protocol):
    """The derivative of a residual with respect to its unknowns, both pytrees of one shape."""

    def matvec(self, vector: Any, /) -> Any:
        """The product with a vector. Higher derivatives differentiate this."""

    def solve(self, vector: Any, /) -> Any:
        """The product of the inverse with a vector, linear in it. It may lose digits."""


@dataclasses.dataclass(frozen=True)
class LinearOperator:
    """A `Jacobian` made of its two functions."""

    matvec: Callable[[Any], Any]
    solve: Callable[[Any], Any]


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
    return root, newton_correction(jacobian(root, parameters), change)


def newton_correction(matrix: Jacobian, change: Any) -> Any:
    """The change of the unknowns that makes up for this one of the residual."""
    # One flat vector: JAX cannot transpose a linear solve if a leaf of its right side does not depend on a parameter.
    change, unravel = ravel_pytree(change)
    matvec, solve = (lambda v, f=f: flat(f(unravel(v))) for f in (matrix.matvec, matrix.solve))
    solvers = functools.partial(iterative_refinement, solve), functools.partial(transposed_refinement, solve)
    return unravel(-lax.custom_linear_solve(matvec, change, *solvers))


def transposed_refinement(
    solve: Callable[[Tree], Tree], transposed_matvec: Callable[[Tree], Tree], target: Tree, lanes: int = 0
) -> Tree:
    """`iterative_refinement` with the transpose of `solve`."""
    # Transposed outside the rounds, so that they share one factorisation.
    return iterative_refinement(transposed(solve, target), transposed_matvec, target, lanes)


def transposed(linear: Callable[[Tree], Tree], like: Tree) -> Callable[[Tree], Tree]:
    backwards = jax.vjp(linear, jax.tree.map(jnp.zeros_like, like))[1]
    return lambda vector: backwards(vector)[0]


def iterative_refinement(
    solve: Callable[[Tree], Tree], matvec: Callable[[Tree], Tree], target: Tree, lanes: int = 0, most: int = 2
) -> Tree:
    """Follow a solve with up to `most` rounds of iterative refinement, which win back the digits that it lost.

    The last so many axes of each array are `lanes`, whose systems are apart.
    """

    def improve(state: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        answer, rounds, _ = state
        lack = lax.cond(rounds == 0, lambda: target, lambda: jax.tree.map(jnp.subtract, target, matvec(answer)))
        change = solve(lack)
        pairs = [(abs(a), abs(b)) for a, b in zip(*map(jax.tree.leaves, (change, answer)), strict=True) if a.size]
        greatest = functools.reduce(jnp.maximum, (b.max(tuple(range(b.ndim - lanes))) for _, b in pairs))
        # The next change would be smaller than this by as much as this is smaller than the answer.
        is_inaccurate = jnp.stack([(a > _REFINED * b + 1e-14 * greatest).any() for a, b in pairs]).any()
        return jax.tree.map(jnp.add, answer, change), rounds + 1, is_inaccurate & (rounds < most)

    start = jax.tree.map(jnp.zeros_like, target), jnp.zeros((), int), jnp.array(True)
    return lax.while_loop(lambda state: state[2], improve, start)[0]


def fixed_refinement(solve: Callable[[Tree], Tree], matvec: Callable[[Tree], Tree], target: Tree, rounds: int) -> Tree:
    """Iterative refinement from zero, for so many rounds, where `solve` is known to be only near the inverse."""

    def improve(_: int, answer: Tree) -> Tree:
        return jax.tree.map(jnp.add, answer, solve(jax.tree.map(jnp.subtract, target, matvec(answer))))

    return lax.fori_loop(0, rounds, improve, jax.tree.map(jnp.zeros_like, target))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def implicit_eigenpair(
    apply: Callable[[Array, Tree, Any], Tree],
    work: Callable[[Tree, Tree, Any], Array],
    shifted_jacobian: Callable[[Array, Any], Jacobian],
    pair: tuple[Array, Tree],
    parameters: Any,
) -> tuple[Array, Tree]:
    """Return `pair`, a value and a vector with `apply(value, vector, parameters) = 0`, with its derivatives.

    `apply` is linear in the vector, and `work(x, apply(value, y))` is symmetric in x and y. `shifted_jacobian`
    multiplies as `apply` does, and solves with the value shifted a little. The vector's derivative is right but for a
    multiple of the vector, so only what does not depend on its scale may be differentiated.
    """
    return pair


@implicit_eigenpair.defjvp
def _(
    apply: Any, work: Any, shifted_jacobian: Any, primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[Any, Any]:
    parameters = primals[1]
    value, vector = implicit_eigenpair(apply, work, shifted_jacobian, *primals)
    _, change = jax.jvp(lambda p: apply(value, vector, p), (parameters,), (tangents[1],))
    _, slope = jax.jvp(lambda v: apply(v, vector, parameters), (value,), (jnp.ones_like(value),))
    shift = -work(vector, change, parameters) / work(vector, slope, parameters)
    change = jax.tree.map(lambda a, b: a + shift * b, change, slope)
    return (value, vector), (shift, newton_correction(shifted_jacobian(value, parameters), change))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def known_value(function: Callable[[Any], Tree], value: Tree, parameters: Any) -> Tree:
    """Return `value`, which is `function(parameters)` found by other means, with that function's derivatives."""
    return value


@known_value.defjvp
def _(function: Any, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    # The function's own value fits its derivative to rounding, which matters where large terms must cancel.
    return jax.jvp(function, primals[1:], tangents[1:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary_value(function: Callable[[Any], Array], value: Array, parameters: Any) -> Array:
    """`known_value`, where all that follows is stationary in the value. Only higher derivatives feel its change."""
    return value


@functools.partial(stationary_value.defjvp, symbolic_zeros=True)
def _(function: Any, primals: tuple[Array, Any], _tangents: Any) -> tuple[Array, Any]:
    return known_value(function, *primals), SymbolicZero(jax.typeof(primals[0]).to_tangent_aval())


@jax.custom_jvp
def without_derivative(value: Array, parameters: Any) -> Array:
    """Return `value`, which depends on `parameters` in a way that is not worked out: its derivative is NaN."""
    return value


@without_derivative.defjvp
def _(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    changes = [a.sum() for a in jax.tree.leaves(tangents[1]) if a.dtype == float]
    return without_derivative(*primals), jnp.full_like(primals[0], jnp.nan) * sum(changes)


def closure_root(
    function: Callable[[Array], tuple[Array, Tree]], root: Array, solve: Callable[..., Array], *more: Any
) -> tuple[Array, Tree]:
    """`implicit_root` for a vector, and a `function` that closes over traced values.

    That gives the residual and other results, which are returned with the root, so that one linearisation serves both.
    `solve(matvec, target, *more)` inverts the residual's derivative, and closes over no traced value. It is traced only
    for a derivative.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(root)
    root, *others = _closure_root(traced.jaxpr, solve, root, traced.consts, more)
    return root, jax.tree.unflatten(jax.tree.structure(shapes[1]), others)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _closure_root(jaxpr: Jaxpr, solve: Callable[..., Array], root: Array, constants: list[Any], more: Any) -> list[Any]:
    return [root, *jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(root)[1:]] if jaxpr.outvars[1:] else [root]


@functools.partial(_closure_root.defjvp, symbolic_zeros=True)
def _(jaxpr: Jaxpr, solve: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
    """Only the constants that change get tangents. The others may reach a function that has no derivative."""
    _, constants, more = primals
    residual = jaxpr.replace(outvars=jaxpr.outvars[:1], debug_info=jaxpr.debug_info.with_unknown_names())
    (root,) = _closure_root(residual, solve, *primals)
    changes = {i: change for i, change in enumerate(tangents[1]) if not isinstance(change, SymbolicZero)}

    def function(root: Array, varied: dict[int, Array]) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, [varied.get(i, each) for i, each in enumerate(constants)]))(root)

    results, linear = jax.linearize(function, root, {i: constants[i] for i in changes})
    none = jax.tree.map(jnp.zeros_like, changes)
    shift = -solve(lambda vector: linear(vector, none)[0], linear(jnp.zeros_like(root), changes)[0], *more)
    return [root, *results[1:]], [shift, *linear(shift, changes)[1:]]


def without_tangents(search: Callable[[], Tree]) -> Tree:
    """`search()`, which may close over traced values. No derivative of it is traced, as it would be after the fact."""
    traced, shapes = jax.make_jaxpr(search, return_shape=True)()
    results = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, lax.stop_gradient(traced.consts)))()
    return jax.tree.unflatten(jax.tree.structure(shapes), checkpoint(results))
