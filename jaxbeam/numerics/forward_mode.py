"""Derivatives in any mode for a function whose loops allow forward mode only.

Every array of its argument and of its result ends in one axis of lanes, which do not interact. So its Jacobian has a
small dense block for each lane. Reverse mode then transposes a product, and no nest of loops, which takes many times as
long to trace and to compile.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

Function = Callable[[Any], Any]

_AT_ONCE = 64  # directions


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_dense_blocks(function: Function, argument: Any) -> Any:
    """`function(argument)`. The function must not close over a traced value."""
    return function(argument)


def _dense_jvp(function: Function, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    changes = jax.tree.leaves(tangents[0])
    varied = tuple(i for i, a in enumerate(changes) if not isinstance(a, SymbolicZero) and a.dtype == float)
    value, columns = by_dense_blocks(functools.partial(_blocks, function, varied), *primals)
    change = jnp.concatenate([changes[i].reshape(-1, changes[i].shape[-1]) for i in varied])
    return value, jax.tree.map(lambda a: jnp.einsum("d...l,dl->...l", a, change), columns)


by_dense_blocks.defjvp(_dense_jvp, symbolic_zeros=True)


def _blocks(function: Function, varied: tuple[int, ...], argument: Any) -> tuple[Any, Any]:
    """The value, and its derivatives with respect to each number that a lane has in the `varied` leaves."""
    leaves, tree = jax.tree.flatten(argument)
    chosen = [leaves[i] for i in varied]
    ends = np.cumsum([a.size // a.shape[-1] for a in chosen])

    def of(*values: Array) -> Any:
        given = dict(zip(varied, values, strict=True))
        return function(tree.unflatten(given.get(i, leaf) for i, leaf in enumerate(leaves)))

    def column(number: Array) -> tuple[Any, Any]:
        seeds = jnp.split(1.0 * (jnp.arange(ends[-1]) == number), ends[:-1])
        pushes = [jnp.broadcast_to(s.reshape(*a.shape[:-1], 1), a.shape) for s, a in zip(seeds, chosen, strict=True)]
        return jax.jvp(of, chosen, pushes)

    groups = -(-ends[-1] // _AT_ONCE)
    numbers = jnp.arange(groups * -(-ends[-1] // groups)).reshape(groups, -1)
    values, columns = lax.map(jax.vmap(column, out_axes=(None, 0)), numbers)
    return jax.tree.map(lambda a: a[0], values), jax.tree.map(lambda a: jnp.concatenate(a)[: ends[-1]], columns)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def along_one_direction(function: Function, argument: Any) -> Any:
    """The same for one forward derivative, which is not transposed but may itself be differentiated in any mode."""
    return function(argument)


@along_one_direction.defjvp
def _(function: Function, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return by_dense_blocks(functools.partial(_pushed, function), (primals, tangents))


def _pushed(function: Function, given: tuple[tuple[Any], tuple[Any]]) -> tuple[Any, Any]:
    return jax.jvp(function, *given)
