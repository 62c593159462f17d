"""`jax.jit` with a bounded memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# A solver's kernels take about a thousand of the 65,530 memory maps that Linux allows a process, and JAX keeps them
# all. A session that met a hundred layouts would crash.
_MOST_PROGRAMS = 32


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, with static keyword arguments. Of all such functions, only the latest programs are kept."""

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return _program(function, tuple(static.items()), (structure, *map(np.shape, leaves)))(*arguments)

    return call


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _program(function: Callable[..., Any], static: tuple, _signature: tuple) -> Callable[..., Any]:
    # JAX's caches hold this closure weakly, so its programs go when it does.
    def program(*arguments: Any) -> Any:
        return function(*arguments, **dict(static))

    program.__name__ = function.__name__
    return jax.jit(program)
