"""A map over a batch whose working memory is that of one chunk."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbeam.numerics.checkpoints import is_checkpoint
from jaxbeam.numerics.loops import in_groups

VECTOR = 8  # lanes


def best_width(designs: int, most: int, step: int) -> int:
    """Of the widths that are nearly the `most`, that which pads the last chunk least. Any padding costs a copy."""

    def cost(width: int) -> float:
        return -(-designs // width) * (width + step / 4) * (1.03 if designs % width else 1)

    return min(range(most, most // 2, -step), key=cost)


def map_in_chunks(
    function: Callable[..., list[Any]], arguments: Sequence[Any], axes: Sequence[int | None], most: int
) -> list[Any]:
    """`vmap(function, axes)(*arguments)`, for at `most` so many designs at once."""
    mapped = {i: jnp.moveaxis(arguments[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    size = len(next(iter(mapped.values())))

    def one(design: dict[int, Any]) -> list[Any]:
        return function(*(design.get(i, argument) for i, argument in enumerate(arguments)))

    if size <= most:
        return jax.vmap(one)(mapped)
    # A gradient of the whole batch then keeps no more than the arguments, and what the searches found.
    remade = functools.partial(jax.checkpoint, prevent_cse=False, policy=is_checkpoint)  # pyright: ignore[reportPrivateImportUsage]
    if most == 1:
        return lax.map(remade(one), mapped)
    return in_pieces(remade(jax.vmap(one)), mapped, most)


def in_pieces(function: Callable[[Any], Any], batch: Any, most: int) -> Any:
    """`function(batch)` for at `most` so many designs at once. Every array of both has the designs first."""
    size = len(jax.tree.leaves(batch)[0])
    if size <= most:
        return function(batch)
    width = best_width(size, most - most % VECTOR, VECTOR) if most >= VECTOR else best_width(size, most, 1)
    return in_groups(function, batch, width)
