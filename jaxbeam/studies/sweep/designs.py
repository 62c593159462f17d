"""The inputs of a sweep: their checks, their labels, and their division into chunks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbeam import limits
from jaxbeam.errors import ModelError

Arrays = dict[str, np.ndarray]


class Chunk(NamedTuple):
    """A box of the grid. Its designs follow one another, from number `first`."""

    box: tuple[slice, ...]
    first: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.box)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Designs:
    """A grid with an axis for each input that varies, or a list: a grid with one axis."""

    def __init__(self, inputs: Any, grid: bool) -> None:
        given = {name: _checked(name, value) for name, value in _by_name(inputs).items()}
        self.varied: Arrays = {name: value for name, value in given.items() if np.ndim(value)}
        self.fixed: dict[str, Any] = {name: value for name, value in given.items() if not np.ndim(value)}
        lengths = {name: len(values) for name, values in self.varied.items()}
        if not lengths:
            raise ModelError("sweep: no input varies. Give at least one of them a list of values.")
        if not grid and len(set(lengths.values())) > 1:
            counts = ", ".join(f'"{name}" has {length}' for name, length in lengths.items())
            raise ModelError(f"sweep: the inputs differ in length: {counts}. For every combination, pass grid=True.")

        self._axes = {name: axis if grid else 0 for axis, name in enumerate(lengths)}
        self.shape = tuple(lengths.values())[: None if grid else 1]
        # A dimension can bear the name of its coordinate only if that has no further axes.
        dimensions = tuple(name if values.ndim == 1 else f"{name}_index" for name, values in self.varied.items())
        self.dims = dimensions if grid else ("design",)
        self.size = math.prod(self.shape)
        limits.require_at_most("designs", self.size, limits.DESIGNS)

    def dim_of(self, name: str) -> str:
        return self.dims[self._axes[name]]

    def chunk_shape(self, most: int) -> tuple[int, ...]:
        """Whole rows of the last axes, and an even share of the one before them."""
        shape: list[int] = []
        for length in reversed(self.shape):
            parts = -(-length // max(1, most // math.prod(shape)))
            shape.insert(0, -(-length // parts))
            most = most if parts == 1 else 1
        return tuple(shape)

    def chunks(self, shape: Sequence[int]) -> Iterator[Chunk]:
        for number in np.ndindex(*(-(-length // side) for length, side in zip(self.shape, shape, strict=True))):
            corner = np.multiply(number, shape)
            box = tuple(map(slice, corner.tolist(), np.minimum(corner + shape, self.shape).tolist()))
            yield Chunk(box, int(np.ravel_multi_index(tuple(corner), self.shape)))

    def rows(self, first: int, count: int) -> Arrays:
        index = np.unravel_index(np.arange(first, first + count), self.shape)
        return {name: values[index[self._axes[name]]] for name, values in self.varied.items()}


def _by_name(inputs: Any) -> Mapping[str, Any]:
    """The inputs by name, from a mapping of columns, a pandas table, or a list of designs."""
    if isinstance(inputs, Mapping) or hasattr(inputs, "columns"):
        return {name: inputs[name] for name in inputs}
    if not (isinstance(inputs, Sequence) and inputs and all(isinstance(design, Mapping) for design in inputs)):
        raise ModelError('sweep: give the inputs by name, as {"depth": depths}, or as a list of such dictionaries.')
    for number, design in enumerate(inputs):
        if design.keys() != inputs[0].keys():
            raise ModelError(
                f"sweep: design {number} has the inputs {list(design)}, but the first has {list(inputs[0])}."
            )
    return {name: [design[name] for design in inputs] for name in inputs[0]}


def _checked(name: Any, value: Any) -> Any:
    """An array in double precision, or one plain value."""
    require_name("input", name)
    try:
        array = np.array(value)
    except ValueError:
        raise ModelError(f'sweep: the values of "{name}" differ in shape.') from None
    if array.dtype.kind not in "biuf" + "U" * (not array.ndim):
        raise ModelError(f'sweep: "{name}" must hold real numbers, not {value!r:.60}.')
    if not array.size:
        raise ModelError(f'sweep: "{name}" is empty, so there are no designs.')
    return array.astype({"f": float, "b": bool}.get(array.dtype.kind, np.int64)) if array.ndim else array.item()


def require_name(kind: str, name: Any) -> None:
    if not isinstance(name, str) or not name:
        raise ModelError(f"sweep: the name of an {kind} must be a string, not {name!r}.")
    if name in ("error", "design"):
        raise ModelError(f'sweep: the dataset has its own use for the name "{name}". Give that {kind} another.')
