"""JAX's primitives in NumPy.

A rule takes the types of a primitive's operands and its parameters, and returns a function of the operands. That
function must pickle, and must not write to an operand. A rule's signature lists the parameters that it understands.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.core import ShapedArray

Kernel = Callable[..., Any]
Rule = Callable[..., Kernel]
Types = Sequence[ShapedArray]
Axes = Sequence[int]

RULES: dict[str, Rule] = {}

_SMALL = 2048  # numbers: up to here a copy costs less than a strided view


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _plain(kernel: Kernel) -> Rule:
    return lambda _: kernel


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _one_minus_square(x: Any) -> Any:
    return (1 - x) * (1 + x)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def _complex(real: Any, imaginary: Any) -> Any:
    # Multiplying by 1j would spread an infinity or a NaN to the other part.
    joined = np.empty(np.broadcast_shapes(real.shape, imaginary.shape), np.result_type(real, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined


def _in_total_order(compare: Kernel, *operands: Any) -> Any:
    """Compare floats by their bits, as a search does: NaN lies beyond infinity, and −0 below 0."""
    if np.result_type(*operands).kind != "f":
        return compare(*operands)
    bits = (np.asarray(x, float).view(np.int64) for x in operands)
    return compare(*(np.where(each < 0, each ^ np.iinfo(np.int64).max, each) for each in bits))


_OPERATORS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "eq", "ne", "xor")}
_UFUNCS = "abs sign floor ceil sqrt cbrt square exp exp2 expm1 log log2 log1p sin cos tan sinh cosh tanh real imag"
_KERNELS = {
    **_OPERATORS,
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{f"{name}_to": functools.partial(_in_total_order, getattr(operator, name)) for name in ("lt", "le")},
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": np.left_shift,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "rsqrt": _rsqrt,
    "one_minus_square": _one_minus_square,
    "clamp": _clamp,
    "complex": _complex,
}
RULES.update({name: _plain(kernel) for name, kernel in _KERNELS.items()})


def _integer_quotient(a: Any, b: Any) -> Any:
    """Towards zero. XLA's answer for a zero divisor has all bits set."""
    return (a - np.fmod(a, b)) // b if b.all() else np.where(b == 0, ~(0 * a), (a - np.fmod(a, b)) // b)


def _integer_remainder(a: Any, b: Any) -> Any:
    return np.where(b == 0, a, np.fmod(a, b))


@rule("div")
def _(types: Types) -> Kernel:
    return _integer_quotient if types[0].dtype.kind in "iu" else operator.truediv


@rule("rem")
def _(types: Types) -> Kernel:
    return _integer_remainder if types[0].dtype.kind in "iu" else np.fmod


@rule("conj")
def _(_: Types, input_dtype: np.dtype) -> Kernel:
    return np.conj


@rule("pow")
def _(types: Types) -> Kernel:
    return functools.partial(np.power, dtype=types[0].dtype)


def _power(exponent: int, x: Any) -> Any:
    return x**exponent


@rule("integer_pow")
def _(_: Types, y: int) -> Kernel:
    return np.square if y == 2 else functools.partial(_power, y)


def _saturated(dtype: np.dtype, x: Any) -> Any:
    """As XLA turns a float into an integer: NaN is zero, and what is out of range goes to the nearest limit."""
    limits = np.iinfo(dtype)
    within = np.where(x > limits.min, x, np.where(x == x, limits.min, 0)).astype(dtype)
    return np.where(x >= limits.max, limits.max, within)


def _real_as(dtype: np.dtype, x: Any) -> Any:
    return x.real.astype(dtype)


@rule("convert_element_type")
def _(types: Types, new_dtype: np.dtype, weak_type: bool) -> Kernel:
    kinds = types[0].dtype.kind + new_dtype.kind
    if kinds in ("ci", "cu"):
        raise NotImplementedError
    if kinds in ("fi", "fu", "cf"):
        return functools.partial(_real_as if kinds == "cf" else _saturated, new_dtype)
    return operator.methodcaller("astype", new_dtype)


def _pick(which: Any, *cases: Any) -> Any:
    return cases[min(max(int(which), 0), len(cases) - 1)]


def _where(which: Any, if_false: Any, if_true: Any) -> Any:
    return np.where(which, if_true, if_false)


def _either(which: Any, if_false: Any, if_true: Any) -> Any:
    return if_true if which else if_false


def _choose(which: Any, *cases: Any) -> Any:
    return np.choose(which, cases, mode="clip")


@rule("select_n")
def _(types: Types) -> Kernel:
    if types[0].dtype == bool and len(types) == 3:
        return _where if types[0].shape else _either
    return _choose if types[0].shape else _pick


def _filled(ranked: Axes, shape: Axes, x: Any) -> Any:
    whole = np.empty(shape, x.dtype)
    whole[...] = x.reshape(ranked)
    return whole


def _spread(ranked: Axes, shape: Axes, x: Any) -> Any:
    return np.broadcast_to(x.reshape(ranked), shape)


@rule("broadcast_in_dim")
def _(types: Types, shape: Axes, broadcast_dimensions: Axes) -> Kernel:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        raise NotImplementedError
    entry = dict(zip(broadcast_dimensions, types[0].shape, strict=True))
    ranked = tuple(entry.get(axis, 1) for axis in range(len(shape)))
    if ranked == shape:
        return operator.itemgetter(tuple(slice(None) if axis in entry else None for axis in range(len(shape))))
    return functools.partial(_filled if math.prod(shape) <= _SMALL else _spread, ranked, shape)


def _reshape(order: Axes, shape: Axes, x: Any) -> Any:
    return x.transpose(order).reshape(shape)


@rule("reshape")
def _(_: Types, new_sizes: Axes, dimensions: Axes | None = None) -> Kernel:
    if dimensions is None:
        return operator.methodcaller("reshape", new_sizes)
    return functools.partial(_reshape, dimensions, new_sizes)


@rule("squeeze")
def _(types: Types, dimensions: Axes) -> Kernel:
    return operator.itemgetter(tuple(0 if axis in dimensions else slice(None) for axis in range(types[0].ndim)))


@rule("transpose")
def _(_: Types, permutation: Axes) -> Kernel:
    return operator.methodcaller("transpose", tuple(permutation))


@rule("tile")
def _(types: Types, reps: Axes) -> Kernel:
    return functools.partial(np.tile, reps=reps)


@rule("rev")
def _(types: Types, dimensions: Axes) -> Kernel:
    return operator.itemgetter(tuple(slice(None, None, -1 if a in dimensions else 1) for a in range(types[0].ndim)))


@rule("slice")
def _(types: Types, start_indices: Axes, limit_indices: Axes, strides: Axes | None = None) -> Kernel:
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides or [1] * types[0].ndim)))


def _concatenate(axis: int, *parts: Any) -> Any:
    return np.concatenate(parts, axis)


@rule("concatenate")
def _(_: Types, dimension: int) -> Kernel:
    return functools.partial(_concatenate, dimension)


def _stack(order: Axes, *parts: Any) -> Any:
    return np.array(parts).transpose(order)


@rule("stack")
def _(types: Types, axis: int) -> Kernel:
    return functools.partial(_stack, (*range(1, axis + 1), 0, *range(axis + 1, types[0].ndim + 1)))


def _parts(indices: Sequence[Any], x: Any) -> list[Any]:
    return [x[index] for index in indices]


@rule("unstack")
def _(types: Types, axis: int) -> Kernel:
    return functools.partial(_parts, [(*[slice(None)] * axis, i) for i in range(types[0].shape[axis])])


@rule("split")
def _(_: Types, sizes: Axes, axis: int) -> Kernel:
    edges = np.cumsum([0, *sizes]).tolist()
    return functools.partial(_parts, [(*[slice(None)] * axis, part) for part in map(slice, edges, edges[1:])])


def _pad(shape: Axes, inside: tuple, kept: tuple, x: Any, value: Any) -> Any:
    padded = np.full(shape, value)
    padded[inside] = x
    return padded[kept]


@rule("pad")
def _(types: Types, padding_config: Sequence[Axes]) -> Kernel:
    shape, inside, kept = [], [], []
    for size, (low, high, between) in zip(types[0].shape, padding_config, strict=True):
        end = max(low, 0) + size + max(size - 1, 0) * between
        shape.append(end + max(high, 0))
        inside.append(slice(max(low, 0), end, between + 1))
        kept.append(slice(max(-low, 0), end + high))  # negative padding cuts
    return functools.partial(_pad, shape, tuple(inside), tuple(kept))


def _iota(dtype: np.dtype, shape: Axes, axis: int) -> Any:
    return np.broadcast_to(np.arange(shape[axis], dtype=dtype).reshape(-1, *[1] * (len(shape) - axis - 1)), shape)


@rule("iota")
def _(_: Types, dtype: np.dtype, shape: Axes, dimension: int) -> Kernel:
    return functools.partial(_iota, dtype, shape, dimension)


@rule("empty2")
def _(_: Types, dtype: np.dtype, memory_space: Any) -> Kernel:
    return functools.partial(np.zeros, (), dtype)


@rule("platform_index")
def _(_: Types, platforms: Sequence[Sequence[str] | None]) -> Kernel:
    entry = [index for index, names in enumerate(platforms) if names and "cpu" in names]
    return functools.partial(np.int32, entry[0] if entry else platforms.index(None))


def _reduce(ufunc: np.ufunc, axes: Axes, initial: Any, x: Any) -> Any:
    return ufunc.reduce(x, axes, x.dtype, initial=initial)


def _reduction(ufunc: np.ufunc, types: Types, axes: Axes) -> Kernel:
    dtype, is_max = types[0].dtype, ufunc is np.maximum
    if ufunc.identity is not None:
        initial = np.array(ufunc.identity).astype(dtype)[()]
    elif dtype.kind in "iu":
        initial = np.iinfo(dtype).min if is_max else np.iinfo(dtype).max
    else:
        initial = not is_max if dtype.kind == "b" else -np.inf if is_max else np.inf
    return functools.partial(_reduce, ufunc, tuple(map(int, axes)), initial)


def _accumulate(ufunc: np.ufunc, axis: int, reverse: bool, x: Any) -> Any:
    flip = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return ufunc.accumulate(x[flip], axis, x.dtype)[flip]


def _accumulation(ufunc: np.ufunc, _: Types, axis: int, reverse: bool) -> Kernel:
    return functools.partial(_accumulate, ufunc, axis, reverse)


for _name, _ufunc in {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}.items():
    RULES[f"reduce_{_name}"] = functools.partial(_reduction, _ufunc)
    RULES[f"cum{_name}"] = functools.partial(_accumulation, _ufunc)
RULES["reduce_and"] = functools.partial(_reduction, np.bitwise_and)
RULES["reduce_or"] = functools.partial(_reduction, np.bitwise_or)


def _locate(find: Kernel, axis: int, dtype: np.dtype, x: Any) -> Any:
    return find(x, axis).astype(dtype)


def _location(find: Kernel, _: Types, axes: Axes, index_dtype: np.dtype) -> Kernel:
    (axis,) = axes
    return functools.partial(_locate, find, axis, index_dtype)


RULES["argmax"], RULES["argmin"] = functools.partial(_location, np.argmax), functools.partial(_location, np.argmin)


def _sort(axis: int, keys: int, *operands: Any) -> list[Any]:
    order = np.lexsort(operands[:keys][::-1], axis)
    return [np.take_along_axis(x, order, axis) for x in operands]


@rule("sort")
def _(_: Types, dimension: int, is_stable: bool, num_keys: int) -> Kernel:
    return functools.partial(_sort, dimension, num_keys)


def _for_blas(stack: Any, dtype: np.dtype) -> Any:
    """BLAS needs whole rows or whole columns. NumPy's own loop for other strides is many times slower."""
    is_whole = stack.dtype == dtype and min(stack.strides[1:]) == stack.itemsize
    return stack if is_whole else np.ascontiguousarray(stack, dtype)


def _dot(left: tuple[Axes, Axes], right: tuple[Axes, Axes], shape: Axes, dtype: np.dtype, a: Any, b: Any) -> Any:
    a, b = (_for_blas(x.transpose(order).reshape(to), dtype) for x, (order, to) in ((a, left), (b, right)))
    return (a * b if a.shape[-1] == 1 else a @ b).reshape(shape)


@rule("dot_general")
def _(types: Types, dimension_numbers: Any, preferred_element_type: np.dtype | None = None) -> Kernel:
    (contracted, batches), sides, kept = dimension_numbers, [], []
    # In the order of the larger operand's axes, which then needs no copy.
    order = np.argsort(contracted[types[1].size > types[0].size])
    contracted = [[axes[index] for index in order] for axes in contracted]
    for side, (entry, summed, batch) in enumerate(zip(types, contracted, batches, strict=True)):
        free = [axis for axis in range(entry.ndim) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if side else (batch, free, summed)
        sides.append(([a for group in groups for a in group], [math.prod(entry.shape[a] for a in g) for g in groups]))
        kept += [entry.shape[axis] for axis in (free if side else (*batch, *free))]
    dtype = preferred_element_type or np.result_type(*(entry.dtype for entry in types))
    return functools.partial(_dot, *sides, kept, dtype)
