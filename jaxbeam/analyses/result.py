"""What all results have in common."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxbeam.analyses.status import Status, has_numbers
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.showing import Shown, draw
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.numerics.records import Record
from jaxbeam.runtime.compiling import compiled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Item = TypeVar("Item")


class Result(Shown, Record):
    """The answer of a verb. Under `vmap` every array gains the batch's axes in front."""

    status: Int[Array, "*batch"]
    title: str = eqx.field(default="", static=True, kw_only=True)
    units: tuple[tuple[str, str], ...] = eqx.field(default=(), static=True, kw_only=True)  # from a model file

    def titled(self, title: str) -> Self:
        """A title is static, so compiled functions work without it: a new one must not recompile them."""
        units = self.units if title else ()
        return (
            self if (title, units) == (self.title, self.units) else dataclasses.replace(self, title=title, units=units)
        )

    @property
    def message(self) -> str:
        """The status in words."""
        return self._single_status("message").message

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain Python data, as `jaxbeam run --json` prints it."""

    def plot(self) -> "Figure":
        """Draw the result in a matplotlib figure."""
        if not has_numbers(self._single_status("plot")):
            raise ModelError(f"there is nothing to plot. {self.message}")
        return draw(self)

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


def for_each_design(function: Callable[..., Any], *, shared: int = 0) -> Callable[..., Any]:
    """Compile a function of one result for a batch of any shape. The last `shared` arguments have no batch axes."""

    def batched(result: Result, *arguments: Any) -> Any:
        mapped, axes = function, (0,) * (1 + len(arguments) - shared) + (None,) * shared
        for _ in range(result.status.ndim):
            mapped = jax.vmap(mapped, in_axes=axes)
        return mapped(result, *arguments)

    batched.__name__ = function.__name__.strip("<>")
    program = compiled(batched)
    return lambda result, *arguments: program(result.titled(""), *arguments)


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
    found = np.array(names)[np.asarray(index, int)]
    return found if np.ndim(found) else str(found)


class ByName(Mapping[str, Item], Generic[Item]):
    """Results by node or member: `items["B"]`, or `items.B`."""

    def __init__(self, kind: str, names: Mapping[str, int], item: Any) -> None:
        self._kind, self._names, self._item = kind, names, item

    def __getitem__(self, name: str) -> Item:
        if name not in self._names:
            raise UnknownName(unknown(self._kind, name, self._names))
        return self._item(self._names[name])

    def __getattr__(self, name: str) -> Item:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(name if name.startswith("_") else unknown(self._kind, name, self._names))
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


class UnknownName(ModelError, KeyError):
    """Also a `KeyError`, as a mapping owes."""

    __str__ = Exception.__str__
