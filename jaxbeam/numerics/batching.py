"""A rule for `vmap` that suits iterative solvers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

# Lanes a chunk. On a CPU this many keep a solver's arrays in the second-level cache; an accelerator wants them all.
_CPU_LANES = 128
_ACCELERATOR_LANES = 2**16


def in_chunks(solve: Callable[[Any], Any], lanes_a_design: int) -> Callable[[Any], Any]:
    """Turn a solver of many designs into one of a single design, which `vmap` turns back.

    Every array that `solve` takes and returns has the designs on its last axis. A batch, however nested, is solved
    chunk by chunk: working memory does not grow with it, and a slow design holds up only its own chunk.
    The result is not differentiable.
    """
    width = max(1, (_CPU_LANES if jax.default_backend() == "cpu" else _ACCELERATOR_LANES) // lanes_a_design)

    @custom_vmap
    def many(problem: Any) -> Any:
        designs = jax.tree.leaves(problem)[0].shape[-1]
        if designs <= width:
            return solve(problem)
        chunks = -(-designs // width)

        def split(a: Array) -> Array:
            padded = jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, chunks * width - designs)], mode="edge")
            return jnp.moveaxis(padded.reshape(*a.shape[:-1], chunks, width), -2, 0)

        return jax.tree.map(lambda a: _merge(a)[..., :designs], lax.map(solve, jax.tree.map(split, problem)))

    @many.def_vmap
    def _(size: int, batched: list[Any], problem: Any) -> tuple[Any, Any]:
        problem = jax.tree.map(lambda a, has: a if has else jnp.broadcast_to(a, (size, *a.shape)), problem, batched[0])
        answer = many(jax.tree.map(_merge, problem))
        answer = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], size, a.shape[-1] // size), -2, 0), answer)
        return answer, jax.tree.map(lambda _: True, answer)

    return lambda problem: jax.tree.map(lambda a: a[..., 0], many(jax.tree.map(lambda a: a[..., None], problem)))


def _merge(a: Array) -> Array:
    """Fold the first axis into the last."""
    return jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], a.shape[0] * a.shape[-1])
