"""Loops whose length is data: the solver refines without a new compilation, and pays only for what it uses."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool, Int

from jaxbeam.errors import setting
from jaxbeam.numerics.arrays import Counts, Mask, tree_take

Carry = TypeVar("Carry")
Index = Int[Array, ""]

_FUSED = 8  # XLA fuses a stack of up to this many arrays with what computes them

_is_for_one_vjp = contextvars.ContextVar("is_for_one_vjp", default=False)


@custom_vmap
def batch_max(counts: Counts) -> Index:
    """The maximum over all axes, those of `vmap` included, so that a branch on it stays a branch in a batch."""
    return jnp.max(counts)


@batch_max.def_vmap
def _(_size: int, _batched: Any, counts: Counts) -> tuple[Index, bool]:
    return batch_max(counts), False


def batch_any(mask: Mask) -> Bool[Array, ""]:
    """Likewise whether any is true."""
    return batch_max(mask.astype(int)) > 0


def with_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that takes any lanes after its arrays' own axes: `vmap` adds one. It has no derivatives."""
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def last(a: Array, has_axis: bool) -> Array:
            return jnp.moveaxis(a, 0, -1) if has_axis else jnp.broadcast_to(a[..., None], (*a.shape, size))

        results = mapped(*jax.tree.map(last, list(arguments), batched))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results), jax.tree.map(lambda _: True, results)

    return mapped


def bounded_scan(
    counts: Counts,
    body: Callable[[Carry, Index, Any], tuple[Carry, Any]],
    carry: Carry,
    rows: Any = None,
    *,
    length: int,
    reverse: bool = False,
    reverse_mode: bool = False,
    into: Any = None,
) -> tuple[Carry, Any]:
    """`lax.scan` of `body(carry, index, row)` over the first `max(counts)` of `length` rows.

    Output rows beyond them are zero. The body must itself leave alone the lanes whose count is spent. With
    `reverse_mode` it is a true scan, which pays for a branch at each row skipped. Without, it is a loop with a traced
    bound and forward derivatives only, and `into` may give buffers for outputs, whose further rows then stay as they
    are.
    """
    count = batch_max(counts)
    # One trace serves both for the shapes and for the loop.
    body = jax.jit(body, inline=True)
    first = tree_take(rows, 0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(body, carry, count, first)[1])

    if reverse_mode and _is_for_one_vjp.get():
        return _scan_with_vjp(count, body, carry, rows, length, reverse)
    if reverse_mode:

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def step(carry: Carry, numbered: tuple[Index, Any]) -> tuple[Carry, Any]:
            return lax.cond(numbered[0] < count, body, lambda carry, *_: (carry, blank), carry, *numbered)

        return lax.scan(step, carry, (jnp.arange(length, dtype=count.dtype), rows), reverse=reverse)

    def iteration(done: Index, state: tuple[Carry, Any]) -> tuple[Carry, Any]:
        index = count - 1 - done if reverse else done
        carry, output = body(state[0], index, row_of(rows, index))
        return carry, with_row(state[1], index, output)

    def buffer(given: Any, row: Any) -> Any:
        return jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), row) if given is None else given

    outputs = jax.tree.map(buffer, into, blank, is_leaf=lambda given: given is None)
    return lax.fori_loop(jnp.zeros_like(count), count, iteration, (carry, outputs))


def for_one_vjp() -> contextlib.AbstractContextManager:
    """Within this, a `bounded_scan` in `reverse_mode` pays nothing for skipped rows, but has no other derivative."""
    return setting(_is_for_one_vjp, True)


def _scan_with_vjp(count: Index, body: Callable, carry: Any, rows: Any, length: int, reverse: bool) -> tuple[Any, Any]:
    """Both ways are loops with a traced bound. The way back repeats each step from the carry that it began with."""
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(carry, count, tree_take(rows, 0))

    def step(constants: list[Array], carry: Any, index: Index, row: Any) -> tuple[Any, Any]:
        results = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(*jax.tree.leaves((carry, index, row)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def forward(count: Index, constants: list[Array], carry: Any, rows: Any) -> tuple[tuple[Any, Any], Any]:
        def recording(carry: Any, index: Index, row: Any) -> tuple[Any, Any]:
            following, output = step(constants, carry, index, row)
            return following, (output, carry)

        last, (outputs, carries) = bounded_scan(count, recording, carry, rows, length=length, reverse=reverse)
        return (last, outputs), carries

    def backward(saved: Any, cotangents: tuple[Any, Any]) -> tuple[Any, ...]:
        count, carries, (of_constants, of_rows), (fixed, other_rows) = saved

        def back(state: tuple[Any, Any], index: Index, given: tuple[Any, ...]) -> tuple[tuple[Any, Any], Any]:
            (carry, others), row, rest, on_output = eqx.partition(given[0], eqx.is_inexact_array), *given[1:]

            def function(constants: Any, carry: Any, row: Any) -> Any:
                constants, carry, row = eqx.combine((constants, carry, row), (fixed, others, rest))
                return eqx.filter(step(constants, carry, index, row), eqx.is_inexact_array)

            more, on_carry, on_row = jax.vjp(function, of_constants, carry, row)[1]((state[1], on_output))
            return (jax.tree.map(jnp.add, state[0], more), on_carry), on_row

        on_last, on_outputs = jax.tree.map(_instantiated, cotangents)
        start, given = (jax.tree.map(jnp.zeros_like, of_constants), on_last), (carries, of_rows, other_rows, on_outputs)
        (on_constants, on_carry), on_rows = bounded_scan(count, back, start, given, length=length, reverse=not reverse)
        return None, on_constants, on_carry, on_rows

    def saving(*given: Any) -> tuple[tuple[Any, Any], Any]:
        """Which constants and rows vary is saved in the structure: the others are None in the first part."""
        varied = jax.tree.map(lambda each: each.perturbed, (given[1], given[3]))
        count, constants, carry, rows = jax.tree.map(lambda each: each.value, given)
        results, carries = forward(count, constants, carry, rows)
        return results, (count, carries, *eqx.partition((constants, rows), varied))

    scan = jax.custom_vjp(lambda *given: forward(*given)[0])
    scan.defvjp(saving, backward, symbolic_zeros=True)
    return scan(count, traced.consts, carry, rows)


def _instantiated(cotangent: Any) -> Array | None:
    if not jnp.issubdtype(cotangent.dtype, jnp.inexact):
        return None
    zeros = jnp.zeros(cotangent.shape, cotangent.dtype)
    return zeros if isinstance(cotangent, SymbolicZero) else cotangent


class Stacking(Generic[Carry]):
    """Turns a loop's state of many small arrays into one of a few, by stacking those of one shape and type.

    XLA compiles a kernel for each array that a loop carries, and a small one takes nearly as long as a large one.
    """

    def __init__(self, example: Carry, *, most_axes: int = 64) -> None:
        leaves, self._tree = jax.tree.flatten(example)
        groups: dict[Any, list[int]] = {}
        for index, aval in enumerate(map(jax.typeof, leaves)):
            groups.setdefault((aval.shape, aval.dtype) if aval.ndim <= most_axes else index, []).append(index)
        self._groups = [group[i : i + _FUSED] for group in groups.values() for i in range(0, len(group), _FUSED)]

    def stack(self, state: Carry) -> list[Array]:
        leaves = self._tree.flatten_up_to(state)
        return [jnp.stack([leaves[i] for i in group]) if group[1:] else leaves[group[0]] for group in self._groups]

    def unstack(self, stacks: list[Array], axis: int = 0) -> Carry:
        leaves = {}
        for group, stacked in zip(self._groups, stacks, strict=True):
            leaves.update(zip(group, jnp.unstack(stacked, axis=axis) if group[1:] else [stacked], strict=True))
        return self._tree.unflatten(leaves[index] for index in range(len(leaves)))


def stacked_while_loop(
    is_running: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry, *, most_axes: int = 3
) -> Carry:
    """`lax.while_loop` with `Stacking`. Buffers of more axes stay apart, so that they are updated in place."""
    stacking = Stacking(start, most_axes=most_axes)
    stack, unstack = stacking.stack, stacking.unstack
    return unstack(lax.while_loop(lambda s: is_running(unstack(s)), lambda s: stack(body(unstack(s))), stack(start)))


def update_rows(counts: Counts, update: Callable[..., Array], buffer: Array, *others: Array) -> Array:
    """In place, each of the first `max(counts)` rows of `buffer` becomes `update(that row, *those of others)`.

    It takes one buffer: if two read each other in one loop, XLA copies both whole at every row.
    """

    def iteration(index: Index, buffer: Array) -> Array:
        return with_row(buffer, index, update(*row_of((buffer, *others), index)))

    return lax.fori_loop(0, batch_max(counts), iteration, buffer)


def row_of(rows: Any, index: Index) -> Any:
    read = functools.partial(lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(read, rows)


def with_row(rows: Any, index: Index, row: Any) -> Any:
    write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
    return jax.tree.map(write, rows, row)


def in_groups(function: Callable[[Any], Any], rows: Any, width: int) -> Any:
    """`function(rows)` for so many rows at a time. Unlike `lax.map` it pads the last group, and so traces once."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= width:
        return function(rows)
    groups = -(-count // width)

    def grouped(array: Array) -> Array:
        return jnp.concatenate([array, array[: groups * width - count]]).reshape(groups, width, *array.shape[1:])

    results = lax.map(function, jax.tree.map(grouped, rows))
    return jax.tree.map(lambda a: a.reshape(groups * width, *a.shape[2:])[:count], results)


def even_width(count: int, most: int) -> int:
    """The narrowest that takes no more groups than the `most` does."""
    return -(-count // -(-count // most))


def map_in_groups(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`vmap` over at `most` so many rows at once. A gradient keeps the residuals of one group only."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return jax.vmap(function)(rows)
    return in_groups(jax.checkpoint(jax.vmap(function)), rows, even_width(count, most))  # pyright: ignore[reportPrivateImportUsage]
