"""`jax.jit` with a bounded memory."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxbeam.numerics.arrays import is_traced

if TYPE_CHECKING:
    from jaxbeam.numerics.program_store import ProgramStore

# A solver's kernels take about a thousand of the 65,530 memory maps that Linux allows a process, and JAX keeps them
# all. A session that met a hundred layouts would crash.
_MOST_PROGRAMS = 32

_store: contextvars.ContextVar["ProgramStore | None"] = contextvars.ContextVar("store", default=None)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, with static keyword arguments. Of all such functions, only the latest programs are kept."""

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        identity, store = (function, tuple(static.items())), _store.get()
        program = _program(*identity, (structure, *map(np.shape, leaves)))
        if store is None or any(map(is_traced, leaves)):
            return program(*arguments)
        return store.call(program, identity, arguments)

    return call


@contextlib.contextmanager
def stored_in(store: "ProgramStore") -> Iterator[None]:
    """Within this, `compiled` functions that are called outside any transform keep their programs in the store."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _program(function: Callable[..., Any], static: tuple, _signature: tuple) -> Callable[..., Any]:
    # JAX's caches hold this closure weakly, so its programs go when it does.
    def program(*arguments: Any) -> Any:
        return function(*arguments, **dict(static))

    program.__name__ = function.__name__
    return jax.jit(program)
