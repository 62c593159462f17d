"""What all results have in common, and their lists, whose length is data and which therefore lie in padded tables."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.fields import name_of
from jaxbeam.model.showing import MEANS, File, Shown
from jaxbeam.numerics.arrays import Counts, is_traced, namespace
from jaxbeam.results.status import Status, has_numbers
from jaxbeam.runtime.compiling import compiled
from jaxbeam.runtime.records import Record

Item = TypeVar("Item")

Row = TypeVar("Row")


def type_name(item: Any) -> str:
    return getattr(item, "known_as", "") or type(item).__name__


class Result(Shown, Record):
    """The answer of an analysis. Under `vmap` every array gains the batch's axes in front."""

    status: Int[Array, "*batch"]
    title: str = eqx.field(default="", static=True, kw_only=True)
    units: tuple[tuple[str, str], ...] = eqx.field(default=(), static=True, kw_only=True)  # from a model file
    known_as: ClassVar[str] = ""  # the public class, for one that has a subclass for each solver

    def titled(self, title: str) -> Self:
        """A title is static, so compiled functions work without it: a new one must not recompile them."""
        units = self.units if title else ()
        is_same = (title, units) == (self.title, self.units)
        return self if is_same else dataclasses.replace(self, title=title, units=units)

    @property
    def message(self) -> str:
        """The status in words."""
        return self._single_status("message").message

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain Python data, as `jaxbeam run --json` prints it."""

    def report(self, file: File, *, units: Mapping[str, str] | None = None) -> None:
        """Write one HTML page with the governing results, the model, all results and two checks of them.

        `units`, such as `{"force": "kN", "length": "m"}`, go into the headings. A model from a file has its own.
        """
        self._require_numbers("report")
        MEANS["report"](self, file, units)

    def _require_numbers(self, purpose: str) -> None:
        if not has_numbers(self._single_status(purpose)):
            raise ModelError(f"there is nothing to {purpose.replace('to_dataframe', 'tabulate')}. {self.message}")

    _repr_pretty_ = Shown._repr_pretty_  # or IPython would take the `__repr__` of this nearer class

    def __repr__(self) -> str:
        status = self.status
        if not isinstance(status, np.ndarray | np.generic | jax.Array) or is_traced(status):
            return f"<{type_name(self)}, traced>"
        words = f"a batch of the shape {np.shape(status)}" if np.ndim(status) else Status(int(status)).name
        return f"<{type_name(self)}{f' {self.title!r}' * bool(self.title)}: {words}>"

    def _heading(self) -> dict[str, Any]:
        """What every `to_dict` starts with."""
        units = {"units": dict(self.units)} if self.units else {}
        return {"title": self.title, "status": self._single_status("to_dict").name.lower(), **units}

    def _single_status(self, purpose: str) -> Status:
        if is_traced(self.status) or np.ndim(self.status):
            raise ModelError(
                f"{purpose} needs one result, outside any transform. "
                "Take one from a batch with jax.tree.map(lambda a: a[i], results)."
            )
        return Status(int(self.status))


def for_each_design(
    function: Callable[..., Any], *, shared: int = 0, width: Callable[..., float] | None = None
) -> Callable[..., Any]:
    """Compile a function of one result for a batch of any shape. The last `shared` arguments have no batch axes.

    With a `width`, as in `compiled_in_chunks`, its memory does not grow with the batch.
    """
    single = compiled(function, width)

    def batched(result: Result, *arguments: Any) -> Any:
        mapped, axes = single if width else function, (0,) * (1 + len(arguments) - shared) + (None,) * shared
        for _ in range(result.status.ndim):
            mapped = jax.vmap(mapped, in_axes=axes)
        return mapped(result, *arguments)

    batched.__name__ = function.__name__.strip("<>")
    program = compiled(batched)
    return lambda result, *arguments: (program if np.ndim(result.status) or not width else single)(
        result.titled(""), *arguments
    )


@compiled
def take(batch: Item, index: int, *, axis: int) -> Item:
    """One of a batch of results."""
    return jax.tree.map(lambda a: jnp.take(a, index, axis), batch)


@compiled
def size_if_solved(size: Int[Array, "*batch"], status: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The length of a result's list."""
    return size * has_numbers(status)


@compiled
def last_row(size: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    return size - 1


def named(names: Sequence[str], index: Any) -> Any:
    """A name, an array of them for a batch, or None if the index is traced."""
    if is_traced(index):
        return None
    chosen = np.array(names)[np.asarray(index, int)]
    return chosen if np.ndim(chosen) else str(chosen)


class ByName(Mapping[str, Item], Generic[Item]):
    """Results by node or member: `items["B"]`, or `items.B`."""

    def __init__(self, kind: str, names: Mapping[str, int], item: Any) -> None:
        self._kind, self._names, self._item = kind, names, item

    def __getitem__(self, name: str) -> Item:
        if (name := name_of(name)) not in self._names:
            raise UnknownName(unknown(self._kind, name, self._names))
        return self._item(self._names[name])

    def __getattr__(self, name: str) -> Item:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(name if name.startswith("_") else unknown(self._kind, name, self._names))
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name_of(name) in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


class UnknownName(ModelError, KeyError):
    """A name that a result lacks. It is also a `KeyError`, as a mapping owes."""

    __str__ = Exception.__str__


class PaddedTable(NamedTuple):
    size: Counts
    columns: dict[str, Float[Array, "*batch row"] | Int[Array, "*batch row"] | Bool[Array, "*batch row"]]


class Rows(Sequence[Row], Generic[Row]):
    """A list. Under a transform or for a batch, `size` is its length, and the numbers of a row beyond that are NaN.

    A field of the rows is also an attribute of the list, such as `events.factor`: an array, which is padded in the same
    way under a transform or for a batch.
    """

    def __init__(self, table: PaddedTable, row: Callable[[dict[str, Any], Any], Row]) -> None:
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
        return self._at(index)

    def first_or_blank(self) -> Row:
        """A blank row has NaN for its numbers, and zero for its counts."""
        return self._at(0)

    def _at(self, index: int) -> Row:
        xp = jnp if self._traced else namespace(index)
        row_index = xp.where(index < 0, self.size + index, index)
        exists = (row_index >= 0) & (row_index < self.size)
        row_index = xp.where(exists, row_index, -1)

        def entry(column: Any) -> Any:
            value = xp.take_along_axis(column, xp.maximum(row_index, 0)[..., None], -1)[..., 0]
            value = value * (xp.where(exists, 1.0, np.nan) if column.dtype == float else exists)
            return value.item() if isinstance(value, np.generic) else value

        return self._row({name: entry(column) for name, column in self._columns.items()}, row_index)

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
