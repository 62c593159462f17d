"""Primitives that XLA may hand to a library, written as those that it never does."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn
from jaxtyping import Array

_SHORT = 16  # terms of a sum that is written out
_LONGEST_PRODUCT = 64  # terms in an entry of a product of matrices
_FEW, _FOR_LIBRARY = 100, 1024  # terms of a reduction; and numbers, below which XLA keeps it anyway

_REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min}
_BEATS = {"argmin": lax.lt, "argmax": lax.gt}
_DISGUISES = {
    "reduce_sum": (0.0, lambda a, b: lax.sub(a, lax.neg(b))),
    "reduce_max": (-np.inf, lambda a, b: lax.neg(lax.min(lax.neg(a), lax.neg(b)))),
}
_SCATTERS = {"scatter": lambda _, new: new, "scatter-add": lax.add, "scatter-max": lax.max, "scatter-min": lax.min}


def expansion_of(step: JaxprEqn) -> Callable[..., list[Array]] | None:
    name, parameters = step.primitive.name, step.params
    operands: list[Any] = [atom.aval for atom in step.invars]
    if name in (*_REDUCTIONS, "dot_general") and not all(operand.size for operand in operands):
        return lambda *a: [step.primitive.bind(*a, **parameters)]  # XLA makes a constant of it
    if name == "optimization_barrier":
        return _unfused
    if name in _REDUCTIONS:
        return lambda a: [_reduced(_REDUCTIONS[name], a, parameters["axes"])]
    if name in _BEATS and operands[0].size >= _SHORT * operands[0].shape[parameters["axes"][0]] > _SHORT**2:
        return lambda a: [
            _first_best(_BEATS[name], jnp.moveaxis(a, parameters["axes"][0], 0), parameters["index_dtype"])
        ]
    if name in _SCATTERS and all(operand.size for operand in operands):
        how = parameters["dimension_numbers"], parameters["mode"]
        return lambda a, at, new: [_scattered(_SCATTERS[name], a, at, new, *how)]
    if name == "dot_general":
        (contracted, _), _ = numbers = parameters["dimension_numbers"]
        if 0 < math.prod(operands[0].shape[axis] for axis in contracted) <= _LONGEST_PRODUCT:
            result: Any = step.outvars[0].aval
            return lambda a, b: [_product(jnp.asarray(a, result.dtype), jnp.asarray(b, result.dtype), numbers)]
    return None


def short_reduction_of(step: JaxprEqn) -> Callable[..., list[Array]] | None:
    """The same reduction, by a function that XLA does not recognise. Its library is slow over a few terms."""
    if step.primitive.name not in _DISGUISES:
        return None
    operand: Any = step.invars[0].aval
    (identity, combine), axes = _DISGUISES[step.primitive.name], step.params["axes"]
    if operand.dtype != float or operand.size < _FOR_LIBRARY or math.prod(operand.shape[a] for a in axes) > _FEW:
        return None
    return lambda a: [lax.reduce(a, np.float64(identity), combine, axes)]


def _unfused(*arrays: Array) -> list[Array]:
    """On a CPU, XLA drops a barrier before it fuses. It cannot fuse across a call that it may not inline."""
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda *same: list(same))(*arrays)


def _folded(combine: Callable[[Array, Array], Array], term: Callable[[Any], Array], count: int) -> Array:
    if count <= _SHORT:
        return functools.reduce(combine, map(term, range(count)))
    return lax.fori_loop(1, count, lambda index, so_far: combine(so_far, term(index)), term(0))


def _leading(a: Array, *groups: Sequence[int]) -> Array:
    """The axes of the first group as one, then those of the others, then the rest."""
    named = [axis for group in groups for axis in group]
    a = lax.transpose(jnp.asarray(a), [*named, *(axis for axis in range(a.ndim) if axis not in named)])
    return a.reshape(math.prod(a.shape[: len(groups[0])]), *a.shape[len(groups[0]) :])


def _row(a: Array, index: Any) -> Array:
    if isinstance(index, int):
        return lax.index_in_dim(a, index, keepdims=False)
    return lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False)


def _reduced(combine: Callable[[Array, Array], Array], a: Array, axes: Sequence[int]) -> Array:
    a = jnp.asarray(a)
    for axis in sorted(axes):
        axis -= sum(other < axis for other in axes)
        a = _folded(combine, functools.partial(_row, jnp.moveaxis(a, axis, 0)), a.shape[axis])
    return a


def _first_best(beats: Callable[[Array, Array], Array], a: Array, dtype: Any) -> Array:
    """Row by row, as XLA's own search takes one lane after another. NaN beats all."""

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (best, found), row = state, _row(a, index)
        wins = beats(row, best) | ((row != row) & (best == best))
        return jnp.where(wins, row, best), jnp.where(wins, lax.convert_element_type(index, dtype), found)

    return lax.fori_loop(1, len(a), step, (a[0], jnp.zeros(a.shape[1:], dtype)))[1]


def _product(a: Array, b: Array, numbers: Any) -> Array:
    (a_contracted, b_contracted), (a_batch, b_batch) = numbers
    a, b = _leading(a, a_contracted, a_batch), _leading(b, b_contracted, b_batch)
    batch, a_free, b_free = len(a_batch), a.ndim - 1 - len(a_batch), b.ndim - 1 - len(a_batch)

    def term(index: Any) -> Array:
        left = lax.expand_dims(_row(a, index), range(batch + a_free, batch + a_free + b_free))
        return left * lax.expand_dims(_row(b, index), range(batch, batch + a_free))

    return _folded(operator.add, term, len(a))


def _scattered(
    combine: Callable[[Array, Array], Array], operand: Array, indices: Array, updates: Array, numbers: Any, mode: Any
) -> Array:
    """One window after another."""
    operand, indices = jnp.asarray(operand), jnp.asarray(indices)
    turns = indices.shape[:-1]
    windows = _leading(updates, [axis for axis in range(updates.ndim) if axis not in numbers.update_window_dims])
    windows = lax.expand_dims(windows, [1 + a for a in (*numbers.inserted_window_dims, *numbers.operand_batching_dims)])
    starts = dict(zip(numbers.scatter_dims_to_operand_dims, jnp.unstack(indices, axis=-1), strict=True))
    for axis, along in zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True):
        starts[axis] = lax.broadcasted_iota(indices.dtype, turns, along)
    starts = {axis: start.ravel() for axis, start in starts.items()}
    last = np.subtract(operand.shape, windows.shape[1:])

    def step(turn: Array, operand: Array) -> Array:
        at = [_row(starts[axis], turn) if axis in starts else jnp.zeros((), indices.dtype) for axis in range(len(last))]
        old = lax.dynamic_slice(operand, at, windows.shape[1:], allow_negative_indices=False)
        new = combine(old, _row(windows, turn))
        if mode != lax.GatherScatterMode.CLIP:
            inside = [(at[axis] >= 0) & (at[axis] <= last[axis]) for axis in starts]
            new = jnp.where(functools.reduce(operator.and_, inside, True), new, old)
        return lax.dynamic_update_slice(operand, new, at, allow_negative_indices=False)

    return lax.fori_loop(0, len(windows), step, operand)
