"""Lists whose length is data, and which therefore lie in padded tables."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.errors import ModelError
from jaxbeam.numerics.arrays import Counts, is_traced, namespace

Row = TypeVar("Row")


class Table(NamedTuple):
    size: Counts
    columns: dict[str, Float[Array, "*batch row"] | Int[Array, "*batch row"] | Bool[Array, "*batch row"]]


class Rows(Sequence[Row], Generic[Row]):
    """A list. Under a transform or for a batch, `size` is its length, and the numbers of a row beyond that are NaN.

    A field of the rows is also an attribute of the list, such as `events.factor`: an array, which is padded in the same
    way under a transform or for a batch.
    """

    def __init__(self, table: Table, row: Callable[[dict[str, Any], Any], Row]) -> None:
        self._traced = any(map(is_traced, jax.tree.leaves(table)))
        self.size, self._columns = table if self._traced else jax.device_get(table)
        self._row = row

    @property
    def _is_plain(self) -> bool:
        return not is_traced(self.size) and np.ndim(self.size) == 0

    def __len__(self) -> int:
        if is_traced(self.size):
            raise ModelError("under a transform the length of this list is the array `size`. Take its rows by index.")
        return int(np.max(self.size))

    def __iter__(self) -> Iterator[Row]:
        return (self[i] for i in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if self._is_plain and not is_traced(index) and not -len(self) <= index < len(self):
            raise IndexError(f"there is no row {index} in a list of {len(self)}.")
        xp = jnp if self._traced else namespace(index)
        place = xp.where(index < 0, self.size + index, index)
        exists = (place >= 0) & (place < self.size)
        place = xp.where(exists, place, -1)

        def entry(column: Any) -> Any:
            value = xp.take_along_axis(column, xp.maximum(place, 0)[..., None], -1)[..., 0]
            value = value * (xp.where(exists, 1.0, np.nan) if column.dtype == float else exists)
            return value.item() if isinstance(value, np.generic) else value

        return self._row({name: entry(column) for name, column in self._columns.items()}, place)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(name)
        column, xp = self._columns[name], jnp if self._traced else np
        if self._is_plain:
            return column[: len(self)]
        exists = np.arange(column.shape[-1]) < xp.asarray(self.size)[..., None]
        return xp.where(exists, column, np.nan) if column.dtype == float else column * exists

    def __repr__(self) -> str:
        return repr(list(self)) if self._is_plain else f"Rows(size={self.size})"
