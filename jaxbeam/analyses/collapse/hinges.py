"""Lists of events and of hinges. Their length is data, so they lie in padded tables."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.state import State
from jaxbeam.errors import ModelError
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, is_traced, namespace

Row = TypeVar("Row")


class Table(NamedTuple):
    size: Counts
    columns: dict[str, Float[Array, "*batch row"] | Int[Array, "*batch row"] | Bool[Array, "*batch row"]]


@dataclasses.dataclass(frozen=True)
class Spot:
    """Where a hinge is."""

    number: Counts  # of the hinge, from 1 in the order of forming
    member: Any  # its name, or an array of names for a batch; None if traced
    member_index: Counts = dataclasses.field(repr=False)
    at: Lanes  # the distance from the member's start
    x: Lanes
    y: Lanes
    moment: Lanes

    def to_dict(self) -> dict[str, Any]:
        shown = [field.name for field in dataclasses.fields(self) if field.repr]
        return {name: np.asarray(getattr(self, name)).item() for name in shown}


@dataclasses.dataclass(frozen=True)
class Hinge(Spot):
    rotation: Lanes  # plastic, with the sign of the moment
    yielding: Mask  # false once it has unloaded


@dataclasses.dataclass(frozen=True)
class Event(Spot):
    """A hinge forms or unloads."""

    kind: Any  # "form" or "unload", like `member`
    forms: Mask = dataclasses.field(repr=False)
    factor: Lanes
    held: Lanes  # the share of the constant loads that is on; the factor is 0 until that is 1
    _state: Callable[[], State] = dataclasses.field(repr=False)
    _hinges: Callable[[], "Rows[Hinge]"] = dataclasses.field(repr=False)

    @property
    def state(self) -> State:
        return self._state()

    @property
    def hinges(self) -> "Rows[Hinge]":
        """All that have formed so far, with their places and rotations at this event."""
        return self._hinges()

    def to_dict(self) -> dict[str, Any]:
        own = super().to_dict()
        first = {key: own[key] for key in ("kind", "factor")}
        return first | own | {"hinges": [hinge.to_dict() for hinge in self.hinges], "state": self.state.to_dict()}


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
