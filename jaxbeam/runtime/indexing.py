"""NumPy rules for the primitives whose indices are data: dynamic slices, gathers and scatters."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jaxbeam.runtime.primitives import RULES, Axes, Kernel, Types, rule

# An axis that a window does not fill, the number of its start or else −1, the window's size, and its last start.
Partial = tuple[int, int, int, int]


def _partial_axes(shape: Axes, sizes: Axes, mapped: Axes) -> list[Partial]:
    pairs = enumerate(zip(shape, sizes, strict=True))
    return [(a, mapped.index(a) if a in mapped else -1, size, end - size) for a, (end, size) in pairs if end > size]


def _window(axes: Sequence[Partial], starts: Sequence[Any], rank: int) -> tuple:
    index = [slice(None)] * rank
    for axis, number, size, last in axes:
        start = 0 if (start := starts[number]) < 0 else last if start > last else int(start)
        index[axis] = slice(start, start + size)
    return tuple(index)


def _dynamic_slice(axes: Sequence[Partial], x: Any, *starts: Any) -> Any:
    return x[_window(axes, starts, x.ndim)]


def _rows(size: int, last: int, x: Any, start: Any, *_: Any) -> Any:
    """Nearly all dynamic slices are of the first axis alone."""
    start = 0 if start < 0 else last if start > last else int(start)
    return x[start : start + size]


def _dynamic_update(axes: Sequence[Partial], x: Any, update: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(axes, starts, x.ndim)] = update
    return x


def _with_rows(size: int, last: int, x: Any, update: Any, start: Any, *_: Any) -> Any:
    x, start = x.copy(), 0 if start < 0 else last if start > last else int(start)
    x[start : start + size] = update
    return x


def _gather_one(axes: Sequence[Partial], shape: Axes, x: Any, indices: Any) -> Any:
    """One window that is clipped, as `vmap` makes of a dynamic slice."""
    return x[_window(axes, [*indices.tolist(), 0], x.ndim)].reshape(shape)


def _take(axis: int, x: Any, indices: Any) -> Any:
    """Whole slices along one axis, as `jnp.take` asks for."""
    return x.take(indices[:, 0], axis, mode="clip")


def _scatter_one(axes: Sequence[Partial], sizes: Axes, x: Any, indices: Any, update: Any) -> Any:
    return _dynamic_update(axes, x, update.reshape(sizes), *indices.tolist(), 0)


@rule("dynamic_slice")
def _(types: Types, slice_sizes: Axes) -> Kernel:
    axes = _partial_axes(types[0].shape, slice_sizes, range(types[0].ndim))
    if [axis for axis, *_ in axes] == [0]:
        return functools.partial(_rows, *axes[0][2:])
    return functools.partial(_dynamic_slice, axes)


@rule("dynamic_update_slice")
def _(types: Types) -> Kernel:
    axes = _partial_axes(types[0].shape, types[1].shape, range(types[0].ndim))
    if [axis for axis, *_ in axes] == [0]:
        return functools.partial(_with_rows, *axes[0][2:])
    return functools.partial(_dynamic_update, axes)


class _Windows(NamedTuple):
    """The windows that a gather reads or a scatter writes, as one advanced index into the transposed operand.

    The indexed axes come first. Indexing gives the axes of the indices, and then those of a window in that order.
    """

    order: list[int]  # of the operand's axes
    indexed: int
    sizes: list[int]  # of a window, in that order
    last_starts: list[int]  # for each component of an index
    batching: Axes  # the axes of the indices that run along with an axis of the operand
    outer_order: list[int]  # from what indexing gives, without the dropped axes, to the gather's result

    @staticmethod
    def of(types: Types, sizes: Axes, mapped: Axes, batching: tuple[Axes, Axes], window_axes: dict) -> "_Windows":
        """`window_axes` gives the axis in the result, or in the updates, of each axis that a window keeps."""
        (operand, indices), indexed = types[:2], [*mapped, *batching[0]]
        if not indexed:
            raise NotImplementedError
        order = indexed + [axis for axis in range(operand.ndim) if axis not in indexed]
        outer = [axis for axis in range(indices.ndim - 1 + len(window_axes)) if axis not in window_axes.values()]
        outer += [window_axes[axis] for axis in order if axis in window_axes]
        last_starts = [operand.shape[axis] - sizes[axis] for axis in mapped]
        return _Windows(order, len(indexed), [sizes[axis] for axis in order], last_starts, batching[1], outer)

    def locate(self, indices: Any) -> tuple[list[Any], Any]:
        """The nearest starts that are in bounds, by indexed axis; and where those are the given ones."""
        clipped, shape = np.minimum(np.maximum(indices, 0), self.last_starts).astype(int), indices.shape[:-1]
        starts = [clipped[..., i] for i in range(indices.shape[-1])]
        starts += [np.broadcast_to(np.indices(shape, sparse=True)[axis], shape) for axis in self.batching]
        return starts, (clipped == indices).all(-1)

    def covering(self, starts: list[Any]) -> tuple:
        offsets, widen = np.indices(self.sizes[: self.indexed], sparse=True), (..., *[None] * self.indexed)
        arrays = (start[widen] + offset for start, offset in zip(starts, offsets, strict=True))
        return *arrays, *map(slice, self.sizes[self.indexed :])


def _gather(windows: _Windows, shape: Axes, back: Axes, fill: Any, x: Any, indices: Any) -> Any:
    starts, inside = windows.locate(indices)
    gathered = x.transpose(windows.order)[windows.covering(starts)]
    if fill is not None and not inside.all():
        gathered[~inside] = fill
    return gathered.reshape(shape).transpose(back)


@rule("gather")
def _(
    types: Types,
    dimension_numbers: Any,
    slice_sizes: Axes,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    fill_value: Any = None,
) -> Kernel:
    numbers, fills = dimension_numbers, mode == GatherScatterMode.FILL_OR_DROP and types[1].shape != (0,)
    if fills and fill_value is None:
        raise NotImplementedError
    batching = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    kept = [axis for axis in range(types[0].ndim) if axis not in (*numbers.collapsed_slice_dims, *batching[0])]
    if types[1].ndim == 1 and not fills:
        axes = _partial_axes(types[0].shape, slice_sizes, numbers.start_index_map)
        return functools.partial(_gather_one, axes, [slice_sizes[axis] for axis in kept])
    if types[1].shape[1:] == (1,) and not fills:
        (axis,), whole = numbers.start_index_map, types[0].shape
        others = [other for other in range(len(whole)) if other != axis]
        if kept == list(numbers.offset_dims) == others and all(slice_sizes[other] == whole[other] for other in kept):
            return functools.partial(_take, int(axis))
    window_axes = dict(zip(kept, numbers.offset_dims, strict=True))
    windows = _Windows.of(types, slice_sizes, numbers.start_index_map, batching, window_axes)
    shape = [*types[1].shape[:-1], *(slice_sizes[axis] for axis in windows.order if axis in kept)]
    order = np.argsort(windows.outer_order).tolist()
    return functools.partial(_gather, windows, shape, order, fill_value if fills else None)


def _scatter(
    windows: _Windows, ufunc: np.ufunc | None, unique: bool, clips: bool, x: Any, indices: Any, updates: Any
) -> Any:
    x = np.array(x, order="C")
    updates = updates.transpose(windows.outer_order).reshape(*indices.shape[:-1], *windows.sizes)
    starts, inside = windows.locate(indices)
    if not (clips or inside.all()):
        starts, updates = [start[inside] for start in starts], updates[inside]
    view, index = x.transpose(windows.order), windows.covering(starts)
    if ufunc is None:
        view[index] = updates
    elif indices.ndim == 1 or (unique and not clips):
        view[index] = ufunc(view[index], updates)
    else:
        ufunc.at(view, index, updates)
    return x


def _scatter_whole(ufunc: np.ufunc | None, x: Any, _indices: Any, updates: Any) -> Any:
    return updates if ufunc is None else ufunc(x, updates)


def _scattering(
    ufunc: np.ufunc | None,
    types: Types,
    dimension_numbers: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    update_consts: tuple = (),
    update_jaxpr: Any = None,
) -> Kernel:
    if ufunc is None and update_jaxpr is not None:  # `x.at[i].apply(f)`
        raise NotImplementedError
    numbers = dimension_numbers
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    kept = [axis for axis in range(types[0].ndim) if axis not in (*numbers.inserted_window_dims, *batching[0])]
    window_axes = dict(zip(kept, numbers.update_window_dims, strict=True))
    sizes = [types[2].shape[window_axes[axis]] if axis in kept else 1 for axis in range(types[0].ndim)]
    if types[1].shape == (0,) and types[2].shape == types[0].shape:  # a slice that takes in all of the array
        return functools.partial(_scatter_whole, ufunc)
    if types[1].ndim == 1 and ufunc is None and mode != GatherScatterMode.FILL_OR_DROP:
        axes = _partial_axes(types[0].shape, sizes, numbers.scatter_dims_to_operand_dims)
        return functools.partial(_scatter_one, axes, sizes)
    windows = _Windows.of(types, sizes, numbers.scatter_dims_to_operand_dims, batching, window_axes)
    return functools.partial(_scatter, windows, ufunc, unique_indices, mode == GatherScatterMode.CLIP)


_COMBINERS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "max": np.maximum, "min": np.minimum}
RULES["scatter"] = functools.partial(_scattering, None)
RULES.update({f"scatter-{name}": functools.partial(_scattering, ufunc) for name, ufunc in _COMBINERS.items()})
