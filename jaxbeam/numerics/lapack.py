"""Dense factorisations that cannot deadlock, however a user batches and combines them. Call LAPACK through these only.

JAX 0.10 shares a large batch of matrices among XLA's threads, and waits for them on one of those same threads. With as
many such calls at once as there are threads, all wait for ever. A batch with little work in it runs where it is called,
so these functions loop over a large batch in small groups, whether the batch is their own or comes from `vmap`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxbeam.numerics.loops import even_width, in_groups

Square = Inexact[Array, "*batch n n"]
Columns = Inexact[Array, "*batch n k"]

# JAX shares out a batch from 200,000 operations on. It counts n² max(n, k) for a factorisation or a solve, ten times
# that for an eigenproblem, and four times as many in complex numbers.
_MOST_OPERATIONS = 150_000
_EIGENPROBLEM, _COMPLEX = 10, 4


def can_deadlock() -> bool:
    return jax.default_backend() == "cpu" and jax.__version_info__ < (0, 12)


def _without_deadlock(routine: Callable[..., Any], *stacks: Array, cost: int = 1) -> Any:
    """`routine` of a stack of matrices, and perhaps one of right sides. It has no reverse-mode derivative."""
    if not can_deadlock():
        return routine(*stacks)

    @custom_vmap
    def grouped_call(*stacks: Array) -> Any:
        *batch, rows, columns = stacks[-1].shape
        operations = cost * (_COMPLEX if jnp.iscomplexobj(stacks[0]) else 1) * rows**2 * max(rows, columns)
        count, most = math.prod(batch), max(1, _MOST_OPERATIONS // max(1, operations))
        if count <= most:
            return routine(*stacks)
        flat = [stack.reshape(count, *stack.shape[-2:]) for stack in stacks]
        results = in_groups(lambda group: routine(*group), flat, even_width(count, most))
        return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), results)

    @grouped_call.def_vmap
    def _(size: int, batched: list[bool], *stacks: Array) -> tuple[Any, Any]:
        if not batched[0]:
            # One matrix serves all the right sides, as further columns.
            matrix, right = stacks[0], jnp.moveaxis(stacks[1], 0, -1)
            solved = grouped_call(matrix, right.reshape(*right.shape[:-2], -1))
            return jnp.moveaxis(solved.reshape(right.shape), -1, 0), True
        pairs = zip(stacks, batched, strict=True)
        results = grouped_call(*(a if has_axis else jnp.broadcast_to(a, (size, *a.shape)) for a, has_axis in pairs))
        return results, jax.tree.map(lambda _: True, results)

    return grouped_call(*stacks)


def is_grouped(step: JaxprEqn) -> bool:
    """Whether this step of a traced function is a call that this module made."""
    is_custom = step.primitive.name == "custom_vmap_call"
    return is_custom and step.params["call"].jaxpr.debug_info.func_name == "grouped_call"


def solve_triangular(a: Square, b: Columns, *, lower: bool, transposed: bool = False, unit: bool = False) -> Columns:
    options = {"left_side": True, "lower": lower, "transpose_a": transposed, "unit_diagonal": unit}
    dtype = jnp.result_type(a, b)
    return _without_deadlock(
        functools.partial(lax.linalg.triangular_solve, **options), a.astype(dtype), b.astype(dtype)
    )


def cholesky_factor(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The lower factor, from the lower triangle alone. It is NaN unless the matrix is positive definite."""
    return _without_deadlock(functools.partial(lax.linalg.cholesky, symmetrize_input=False), a)


def qr(a: Square) -> tuple[Square, Square]:
    return _without_deadlock(lambda stack: tuple(jnp.linalg.qr(stack)), a)


def eigh(a: Float[Array, "*batch n n"]) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch n n"]]:
    """The eigenpairs of the symmetric part, in ascending order."""
    return _without_deadlock(lambda stack: tuple(jnp.linalg.eigh(stack)), a, cost=_EIGENPROBLEM)


def eig(a: Square) -> tuple[Complex[Array, "*batch n"], Complex[Array, "*batch n n"]]:
    return _without_deadlock(lambda stack: tuple(jnp.linalg.eig(stack)), a, cost=_EIGENPROBLEM)


def eigvals(a: Square) -> Complex[Array, "*batch n"]:
    return _without_deadlock(jnp.linalg.eigvals, a, cost=_EIGENPROBLEM)


class Cholesky(NamedTuple):
    matrix: Square
    lower: Square  # NaN unless the matrix is positive definite

    @property
    def is_definite(self) -> Array:
        return jnp.isfinite(self.lower).all()

    def solve(self, right: Columns) -> Columns:
        """Solve, with all derivatives."""

        def substitute(_: Any, b: Columns) -> Columns:
            half = solve_triangular(self.lower, b, lower=True)
            return solve_triangular(self.lower, half, lower=True, transposed=True)

        return lax.custom_linear_solve(lambda x: self.matrix @ x, right, substitute, symmetric=True)


def cholesky(a: Float[Array, "*batch n n"]) -> Cholesky:
    """The Cholesky factorisation of the symmetric part."""
    return Cholesky(a, _without_deadlock(jnp.linalg.cholesky, lax.stop_gradient(a)))


class LU(NamedTuple):
    matrix: Square
    factors: Square
    pivots: Int[Array, "*batch n"]
    permutation: Int[Array, "*batch n"]

    @property
    def determinant_sign(self) -> Float[Array, "*batch"]:
        exchanged = self.pivots != np.arange(self.pivots.shape[-1])
        return (jnp.sign(jnp.diagonal(self.factors, axis1=-2, axis2=-1)) * jnp.where(exchanged, -1, 1)).prod(-1)

    def solve(self, right: Columns) -> Columns:
        """Solve, with all derivatives."""

        def substitute(_: Any, b: Columns) -> Columns:
            permuted = jnp.take_along_axis(b, self.permutation[..., None], axis=-2, mode="clip")
            half = solve_triangular(self.factors, permuted, lower=True, unit=True)
            return solve_triangular(self.factors, half, lower=False)

        matvec = functools.partial(jnp.matmul, self.matrix)
        return lax.custom_linear_solve(matvec, right, substitute, lambda _, b: self.solve_transposed(b))

    def solve_transposed(self, right: Columns) -> Columns:
        """Solve with the transpose, and with no derivatives."""
        half = solve_triangular(self.factors, right, lower=False, transposed=True)
        permuted = solve_triangular(self.factors, half, lower=True, transposed=True, unit=True)
        return jnp.take_along_axis(permuted, jnp.argsort(self.permutation)[..., None], axis=-2, mode="clip")


def lu(a: Square) -> LU:
    return LU(a, *_without_deadlock(lambda stack: tuple(lax.linalg.lu(stack)), lax.stop_gradient(a)))
