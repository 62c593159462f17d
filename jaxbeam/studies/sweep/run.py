"""`sweep`."""

import contextlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbeam.errors import ModelError, unknown
from jaxbeam.limits import require_count, require_flag
from jaxbeam.runtime.jaxprs import largest_array
from jaxbeam.runtime.progress import bar, muted, waiting
from jaxbeam.studies.sweep.designs import Arrays, Chunk, Designs
from jaxbeam.studies.sweep.memory import explaining_exhaustion
from jaxbeam.studies.sweep.program import SweepProgram
from jaxbeam.studies.sweep.workers import count_workers, run_chunks

if TYPE_CHECKING:
    import xarray as xr

    from jaxbeam.studies.sweep.store import SweepStore

_NARROW, _WIDEST = 256, 8192  # designs a chunk
_NUMBERS = 2**22  # in the largest array of a chunk


@explaining_exhaustion()
def sweep(
    fn: Callable[..., Any],
    inputs: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    grid: bool = False,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    store: str | os.PathLike[str] | None = None,
    executor: Any = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Run a function over many designs, traced once, on every core or local device.

    A design that fails in the batch is run again alone, where the solver may refine. If that fails too, its values are
    NaN and the variable `error` holds the message; for the others it is empty.

    Args:
        fn: Takes one design by keywords, and returns a dictionary of arrays. It is traced as under `jax.jit`.
        inputs: By name, arrays with the designs on the first axis; or a list of designs, or a pandas table. A single
            value goes to every design, untraced.
        grid: Run every combination of the inputs. Each is then a dimension of the dataset.
        dims: By input or output, the names of its own axes. The default is `name_0`, `name_1` and so on.
        store: A folder in which each finished chunk is kept, in Zarr. The same call resumes from it.
        executor: A `dask.distributed.Client`, whose workers then run the chunks.
        chunk: The most designs that run as one batch. The default suits the size of the function's arrays.
        progress: Show a bar. By default there is one in a terminal or a notebook.

    Raises:
        ModelError: An input or the model itself is invalid, or the store belongs to another sweep.
        JaxbeamError: The store cannot be written, the memory does not suffice, or the cluster is lost.
    """
    require_flag("grid", grid)
    require_count("chunk", 1 if chunk is None else chunk)
    designs, workers = Designs(inputs, grid), count_workers(executor)
    with muted(progress is False), waiting(lambda: "sweep: tracing the function"):
        program = SweepProgram(fn, designs.rows(0, 1), designs.fixed)
        # A solver's own arrays do not grow with the batch. They tell only how long a chunk will take.
        largest = largest_array(program.traced, deferred=(share := -(-designs.size // workers)) > _NARROW)
    fitting = max(1, min(_WIDEST, _NUMBERS // largest, share))
    values = program.blank(designs.shape)
    axes = _axes(designs, values, dims or {})
    shape, kept = designs.chunk_shape(int(chunk or fitting)), None

    if store is not None:
        from jaxbeam.studies.sweep.store import Origin, SweepStore

        dataset = _labelled(designs, values, axes)
        kept = SweepStore(store, dataset, Origin.of(dataset, (list(program.outputs), program.traced)), shape)
        shape = kept.chunk_shape
    finished, pending = [], []
    for part in designs.chunks(shape):
        arrays = kept and kept.read(part)
        (finished if arrays else pending).append(part)
        _fill(values, part, arrays or {})

    def run(parts: list[Chunk]) -> Any:
        return contextlib.closing(run_chunks(program, designs, parts, math.prod(shape), executor))

    if kept and not kept.same_software:
        with run(finished[:1] + finished[1:][-1:]) as results:
            for part, arrays in results:
                _require_same(kept, values, part, arrays)
        if pending:
            kept.adopt()
    done = sum(part.size for part in finished)
    shown = bar(progress, total=designs.size, initial=done, unit=" designs", desc="compiling" * bool(pending))
    with shown, run(pending) as results:
        for part, arrays in results:
            shown.set_description_str("", refresh=False)
            _fill(values, part, arrays)
            if kept:
                kept.write(part, {name: array[part.box] for name, array in values.items()})
            shown.update(part.size)

    if (values["error"] == "").all():
        values |= {name: values[name].astype(output.dtype, copy=False) for name, output in program.outputs.items()}
    return _labelled(designs, values, axes)


def _fill(values: Arrays, chunk: Chunk, arrays: Arrays) -> None:
    for name, array in arrays.items():
        values[name][chunk.box] = array.reshape(values[name][chunk.box].shape)


def _require_same(store: "SweepStore", values: Arrays, chunk: Chunk, arrays: Arrays) -> None:
    """Another release traces a function differently, so it is known by the values that it gives."""
    solved = (arrays["error"] == "") & (values["error"][chunk.box].ravel() == "")
    for name in arrays.keys() - {"error"}:
        new, old = arrays[name][solved], values[name][chunk.box].reshape(arrays[name].shape)[solved]
        size = abs(old[np.isfinite(old)]).max(initial=0)
        if not np.allclose(new, old, rtol=1e-6, atol=1e-9 * size, equal_nan=True):
            raise store.refusal(f'another function, or by a release that gave other values of "{name}"')


def _axes(designs: Designs, values: Arrays, asked: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """The dimensions of every input and output."""
    leading = {name: (designs.dim_of(name),) for name in designs.varied} | dict.fromkeys(values, designs.dims)
    for name in asked.keys() - leading.keys():
        raise ModelError(f"sweep: dims: {unknown('input or output', name, leading)}")
    axes, lengths = {}, {}
    for name, array in (designs.varied | values).items():
        count = array.ndim - len(leading[name])
        dimensions = asked.get(name, [f"{name}_{axis}" for axis in range(count)])
        axes[name] = (*leading[name], *([dimensions] if isinstance(dimensions, str) else dimensions))
        if len(set(axes[name])) != array.ndim or len(axes[name]) != array.ndim:
            raise ModelError(f'sweep: dims: "{name}" has {count} axes of its own, and each needs a name of its own.')
        for dim, length in zip(axes[name], array.shape, strict=True):
            if lengths.setdefault(dim, length) != length:
                raise ModelError(f'sweep: dims: "{dim}" has both the length {lengths[dim]} and {length}.')
    return axes


def _labelled(designs: Designs, values: Arrays, axes: dict[str, tuple[str, ...]]) -> "xr.Dataset":
    import xarray as xr

    inputs = {name: (axes[name], array) for name, array in designs.varied.items()} | designs.fixed
    return xr.Dataset({name: (axes[name], array) for name, array in values.items()}, inputs)
