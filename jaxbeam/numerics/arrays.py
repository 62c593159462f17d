"""Type names and small helpers for arrays that may be traced."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

Tree = TypeVar("Tree")
Number = float | Float[Array, ""]
Lanes = Float[Array, "*lanes"]
Counts = Int[Array, "*lanes"]
Mask = Bool[Array, "*lanes"]


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]


def namespace(*arrays: object) -> ModuleType:
    """NumPy while every number is known, which needs no compilation; `jax.numpy` otherwise."""
    return jnp if any(map(is_traced, arrays)) else np


def as_floats(values: Any) -> Any:
    """An argument for a `compiled` function. `jnp.asarray` would compile a program for each shape."""
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    return (jnp if in_jax else np).asarray(values, dtype=float)


def tree_where(mask: Any, chosen: Tree, other: Tree) -> Tree:
    """`where` over a whole pytree; `mask` lines up with the last axes."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def tree_take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda a: a[index], tree)


def tree_stack(*trees: Tree, axis: int = 0) -> Tree:
    return jax.tree.map(lambda *parts: jnp.stack(parts, axis), *trees)


def flat(tree: Any) -> Float[Array, " number"]:
    return ravel_pytree(tree)[0]


def rate_of(function: Callable[[Array], Tree]) -> Callable[[Array], Tree]:
    """The derivative of a function of one number, or of one that works on each entry of an array by itself."""
    return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def slope_and_curvature(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The first two derivatives of such a function, for Newton's search for its peak."""
    return jax.jvp(rate_of(function), (at,), (jnp.ones_like(at),))


def divide(numerator: Any, denominator: Any) -> Array:
    """The quotient, and zero with finite derivatives where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0.0, numerator / jnp.where(zero, 1.0, denominator))


def cross(a: Any, b: Any) -> Any:
    """The vector product, over the first axis."""
    (ax, ay, az), (bx, by, bz) = a, b
    return namespace(a, b).stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def leading(values: Any, like: Array) -> Array:
    """Give `values` the trailing axes that line it up with the first axes of `like`."""
    return jnp.reshape(jnp.asarray(values), np.shape(values) + (1,) * (like.ndim - np.ndim(values)))


def safe_sqrt(square: Array) -> Array:
    """Zero, with zero derivatives, where the square is not positive. NaN stays."""
    return jnp.where(square <= 0, 0.0, jnp.sqrt(jnp.where(square <= 0, 1.0, square)))


def variation(values: Tree) -> Tree:
    """Zero, with the derivatives of the values."""
    return jax.tree.map(lambda a: a - jax.lax.stop_gradient(a), values)
