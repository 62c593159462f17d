"""A user's function as a sweep runs it: traced once, mapped over a chunk, and called alone where that fails."""

import functools
import inspect
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeam.analyses.registry import StatusRecorder, recording
from jaxbeam.errors import JaxbeamError, ModelError, ModelWarning, UnstableWarning, silencing
from jaxbeam.numerics.arrays import namespace
from jaxbeam.results.status import Status, has_numbers
from jaxbeam.runtime import progress
from jaxbeam.runtime.program import interrupted_by
from jaxbeam.runtime.settings import require_float64
from jaxbeam.studies.sweep.designs import Arrays, require_name
from jaxbeam.studies.sweep.devices import Batch
from jaxbeam.studies.sweep.memory import require_memory

# Two threads that ran their first designs alone together would both compile the solver.
_ONE_AT_A_TIME = threading.RLock()


class SweepProgram:
    """`example` holds one design of the inputs that vary."""

    def __init__(self, function: Callable[..., Any], example: Arrays, fixed: Mapping[str, Any]) -> None:
        require_float64()
        _check_signature(function, [*example, *fixed])
        self.recipe = function, example, fixed
        self.stopped, self._compiling = False, threading.Lock()
        # Under its own `jit` a design could neither refine nor raise.
        while isinstance(function, jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
            function = function.__wrapped__  # pyright: ignore[reportAttributeAccessIssue]
        self._function, self._inputs = functools.partial(function, **fixed), list(example)
        self._batches: dict[int, Batch] = {}
        self.outputs: dict[str, jax.ShapeDtypeStruct] = {}

        def one(*design: Any) -> list[Any]:
            values, recorder = self._call(design)
            self.outputs = {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in values.items()}
            return [_has_failed(values, recorder), *values.values()]

        self.traced = jax.make_jaxpr(one)(*(column[0] for column in example.values()))
        for name in self.outputs.keys() & {*example, *fixed}:
            raise ModelError(f'sweep: "{name}" is both an input and an output. Rename one of them.')

    def blank(self, shape: tuple[int, ...]) -> Arrays:
        """The outputs and `error`. Whole numbers are held as floats, which can be NaN."""
        kinds = {name: np.result_type(float, output.dtype) for name, output in self.outputs.items()}
        each = sum(kind.itemsize * self.outputs[name].size for name, kind in kinds.items()) + np.dtype(object).itemsize
        require_memory(each * math.prod(shape), math.prod(shape))
        values = {name: np.full(shape + self.outputs[name].shape, np.nan, kind) for name, kind in kinds.items()}
        return values | {"error": np.full(shape, "", object)}

    def run(self, designs: Arrays, width: int, total: int) -> Arrays:
        """`width` is the size of a full chunk, and `total` that of the sweep."""
        with interrupted_by(lambda: self.stopped), progress.muted():
            return self._run(designs, width, total)

    def close(self) -> None:
        for batch in self._batches.copy().values():
            batch.close()

    def _run(self, designs: Arrays, width: int, total: int) -> Arrays:
        with self._compiling:
            if self.stopped:
                raise InterruptedError
            if width not in self._batches:
                self._batches[width] = Batch(self.traced, width, total)
        failed, *columns = self._batches[width]([designs[name] for name in self._inputs])
        arrays = self.blank(failed.shape)
        for name, column in zip(self.outputs, columns, strict=True):
            arrays[name][~failed] = column[~failed]
        for row in np.flatnonzero(failed):
            if self.stopped:
                raise InterruptedError
            try:
                for name, value in self._alone([designs[name][row] for name in self._inputs]).items():
                    arrays[name][row] = value
            except Exception as error:
                arrays["error"][row] = f"{type(error).__name__}: {error}"
        return arrays

    def _call(self, design: Any) -> tuple[dict[str, Any], StatusRecorder]:
        with recording() as recorder:
            returned = self._function(**dict(zip(self._inputs, design, strict=True)))
        values = dict(pairs := list(_named(returned, "")))
        if not values or len(values) < len(pairs):
            raise ModelError("sweep: the function must return a dictionary of arrays, each with a name of its own.")
        return values, recorder

    def _alone(self, design: list[Any]) -> Arrays:
        with _ONE_AT_A_TIME, silencing(UnstableWarning, ModelWarning):
            values, recorder = self._call([jnp.asarray(value) for value in design])
        values = {name: np.asarray(value) for name, value in values.items()}
        for status in (Status(int(one)) for statuses in recorder.statuses for one in np.ravel(statuses)):
            if not has_numbers(status):
                raise JaxbeamError(status.message)
        if _has_failed(values, recorder):
            missing = ", ".join(f'"{name}"' for name, value in values.items() if np.isnan(value).any())
            raise JaxbeamError(f"the function gives NaN for {missing}.")
        return {name: _padded(name, values[name], output.shape) for name, output in self.outputs.items()}


def _has_failed(values: dict[str, Any], recorder: StatusRecorder) -> Any:
    """Which designs failed, by statuses if known, for a solved result may hold a NaN: a stable frame's `omega`."""
    xp = jnp if any(isinstance(value, jax.Array) for value in values.values()) else namespace(*recorder.statuses)
    missing = xp.concatenate([xp.isnan(value).ravel() for value in values.values()])
    stopped = xp.array([~xp.all(has_numbers(status)) for status in recorder.statuses], bool).any()
    return stopped | (missing.all() if recorder.complete else missing.any())


def _named(returned: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Nested dictionaries and named tuples give dotted names."""
    returned = returned._asdict() if hasattr(returned, "_asdict") else returned
    if isinstance(returned, Mapping):
        for key, value in returned.items():
            require_name("output", key)
            yield from _named(value, f"{path}.{key}" if path else key)
        return
    try:
        array = jnp.asarray(returned)
    except (TypeError, ValueError):
        where = f'the output "{path}"' if path else "what the function returns"
        hint = " A traced name or kind is None: return its index." if returned is None and path else ""
        raise ModelError(f"sweep: {where} must be numbers, not {type(returned).__name__}.{hint}") from None
    yield path or "value", array


def _padded(name: str, value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A list such as `events.factor` has its own length in a plain call, and is padded in a batch."""
    if value.ndim != len(shape) or np.any(np.greater(value.shape, shape)):
        raise JaxbeamError(f'alone, the design gives "{name}" the shape {value.shape}, which does not fit in {shape}.')
    padded = np.full(shape, np.nan, np.result_type(float, value))
    padded[tuple(map(slice, value.shape))] = value
    return padded


def _check_signature(function: Any, names: list[str]) -> None:
    if not callable(function):
        raise ModelError(f"sweep: the first argument must be a function, not {type(function).__name__}.")
    try:
        inspect.signature(function).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ModelError(f"sweep: the function is called with the keywords {', '.join(names)}: {error}.") from None
