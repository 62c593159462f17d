"""`compiled`, which takes the place of `jax.jit`."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxbeam.numerics.arrays import is_traced
from jaxbeam.runtime import transforms, tuning
from jaxbeam.runtime.program import Chunking, Program, Type

Text = TypeVar("Text", bound=Hashable)

_ACCELERATOR = 64  # times as many designs in a chunk as on a CPU

_finding = threading.RLock()  # as two threads that miss a cache at once would each make a program

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = get_opaque_trace_state()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Label(Generic[Text]):
    """Static data, such as names, that a `compiled` function hands on but cannot read. It is no part of its key."""

    text: Text


class _Blank(NamedTuple):
    """What such a function sees in a label."""

    number: int


def compiled_in_chunks(width: Callable[..., float]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`compiled`, for a solver. `vmap` takes `width(*arguments)` designs at once on a CPU, derivatives included."""
    return functools.partial(compiled, width=width)


def compiled(function: Callable[..., Any], width: Callable[..., float] | None = None) -> Callable[..., Any]:
    """Like `jax.jit`, with static keyword arguments. Outside `jit` the call runs as `Program` says."""

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments, is_label)
        arrays, numbers = [leaf for leaf in leaves if type(leaf) is not Label], {}
        blanks = tuple([numbers.setdefault(leaf, len(numbers)) if type(leaf) is Label else None for leaf in leaves])
        chunking = width and _chunking(width(*arguments, **static))
        with _finding:
            program = _program(function, tuple(static.items()), tree, blanks, transforms.types_of(arrays), chunking)

        plain = get_opaque_trace_state() == _UNTRANSFORMED
        if _is_left_to_jax() or (not plain and not chunking and is_staged()):
            with contextlib.nullcontext() if plain else tuning.for_tracing():
                results, (tree, labels) = program.jitted(*arrays), program.tree
        else:
            tree, labels = program.signature.tree
            results = transforms.run(program, arrays) if plain else transforms.call(program, arrays)

        results, given = iter(results), list(numbers)
        return tree.unflatten(
            next(results) if label is None else given[label.text.number] if type(label.text) is _Blank else label
            for label in labels
        )

    return call


def _chunking(width: float) -> Chunking:
    return Chunking(max(1, int(width * (1 if jax.default_backend() == "cpu" else _ACCELERATOR))))


def is_staged() -> bool:
    """Whether this runs under `jit`, or in the body of a loop, where even an operation on known numbers is traced."""
    return get_opaque_trace_state() != _UNTRANSFORMED and is_traced(jax.device_put(False))


def is_transformed(*values: object) -> bool:
    return any(map(is_traced, values)) or is_staged()


def forget() -> None:
    """Drop the programs that this process holds."""
    _program.cache_clear()
    transforms.forget()


def is_label(node: Any) -> bool:
    return type(node) is Label


def _is_left_to_jax() -> bool:
    """These settings ask for JAX's own way of running."""
    config: Any = jax.config
    is_debugging = config.jax_disable_jit or config.jax_debug_nans
    return bool(is_debugging or config.jax_default_device or not config.jax_enable_x64)


@functools.lru_cache(maxsize=transforms.MOST_PROGRAMS)
def _program(
    function: Callable[..., Any],
    static: tuple,
    tree: Any,
    blanks: tuple[int | None, ...],
    types: tuple[Type, ...],
    chunking: Chunking | None,
) -> Program:
    def flat(*arrays: Any) -> tuple[list[Any], Any]:
        given = iter(arrays)
        arguments = tree.unflatten(next(given) if blank is None else Label(_Blank(blank)) for blank in blanks)
        leaves, returned = jax.tree.flatten(function(*arguments, **dict(static)), is_label)
        results = [_strong(leaf) for leaf in leaves if not is_label(leaf)]
        return results, (returned, [leaf if is_label(leaf) else None for leaf in leaves])

    flat.__name__ = function.__name__
    return Program(flat, types, (function, static, tree, blanks), chunking=chunking)


def _strong(value: Any) -> Any:
    """NumPy has no weak types, and a result's type must not depend on how it was found."""
    return jax.lax.convert_element_type(value, aval.dtype) if (aval := jax.typeof(value)).weak_type else value
