"""The adjoint method for a root whose equations take lanes, so that a batch's gradient is solved as its values are."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxbeam.numerics.arrays import Tree
from jaxbeam.numerics.implicit import Jacobian, newton_correction, transposed, transposed_refinement
from jaxbeam.numerics.loops import for_one_vjp
from jaxbeam.runtime.batching import in_plain_chunks
from jaxbeam.runtime.linear_maps import LinearMap
from jaxbeam.runtime.transforms import types_of


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def implicit_root_in_lanes(
    residual: Callable[[Tree, Any], Tree],
    jacobian: Callable[..., Jacobian],
    lanes_a_design: float,
    root: Tree,
    parameters: Any,
) -> Tree:
    """`implicit_root`, where both functions also take arrays with a last axis of designs.

    For the adjoint, `jacobian` is told `has_derivatives=False`.
    """
    return root


@functools.partial(implicit_root_in_lanes.defjvp, symbolic_zeros=True)
def _(residual: Any, jacobian: Any, lanes_a_design: float, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
    root = implicit_root_in_lanes(residual, jacobian, lanes_a_design, *primals)
    (fixed, tree), (roots, unknowns) = jax.tree.flatten((root, primals[1])), jax.tree.flatten(root)
    changes = {
        index: change
        for index, change in enumerate(jax.tree.leaves(tangents[1]), len(roots))
        if not isinstance(change, SymbolicZero) and jnp.issubdtype(change.dtype, jnp.inexact)
    }
    if not changes:
        return root, jax.tree.map(jnp.zeros_like, root)
    varied = list(changes)

    def residual_of(fixed: list[Array]) -> tuple[Callable[[list[Array]], Any], list[Array]]:
        """The residual as a function of the parameters that vary, and those."""

        def function(values: list[Array]) -> Any:
            given = dict(zip(varied, values, strict=True))
            return residual(*tree.unflatten(given.get(index, each) for index, each in enumerate(fixed)))

        return function, [fixed[index] for index in varied]

    def tangent(fixed: list[Array], changes: list[Array]) -> list[Array]:
        function, values = residual_of(fixed)
        change = jax.jvp(function, (values,), (changes,))[1]
        return jax.tree.leaves(newton_correction(jacobian(*tree.unflatten(fixed)), change))

    def adjoint(problem: tuple[list[Array], list[Array | None]]) -> list[Array]:
        fixed, cotangents = problem
        loads = [jnp.zeros_like(like) if c is None else -c for c, like in zip(cotangents, fixed, strict=False)]
        matrix, target = jacobian(*tree.unflatten(fixed), has_derivatives=False), unknowns.unflatten(loads)
        with for_one_vjp():
            multipliers = transposed_refinement(matrix.solve, transposed(matrix.matvec, target), target, lanes=1)
            return jax.vjp(*residual_of(fixed))[1](multipliers)[0]

    chunked = in_plain_chunks(adjoint, lambda problem: residual_of(problem[0])[1], lanes_a_design)
    linear_map = LinearMap(tangent, quick_transpose=lambda *problem: chunked(problem))
    return root, unknowns.unflatten(linear_map(fixed, list(changes.values()), types_of(roots)))
