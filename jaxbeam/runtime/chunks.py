"""A map over a batch whose working memory is that of one chunk."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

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
    # A gradient of the whole batch then keeps no more than the arguments.
    remade: Any = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    if most == 1:
        return lax.map(remade(one, prevent_cse=False), mapped)
    width = best_width(size, most - most % VECTOR, VECTOR) if most >= VECTOR else best_width(size, most, 1)
    count = -(-size // width)

    def chunks(batch: Any) -> Any:
        return jnp.concatenate([batch, batch[: count * width - size]]).reshape(count, width, *batch.shape[1:])

    results = lax.map(remade(jax.vmap(one), prevent_cse=False), jax.tree.map(chunks, mapped))
    return [result.reshape(count * width, *result.shape[2:])[:size] for result in results]
