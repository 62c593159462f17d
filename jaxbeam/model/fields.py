"""The fields of model classes. Their dictionaries cannot be changed, and keep their order through JAX's transforms."""

from collections.abc import Iterable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxbeam.errors import ImmutableError
from jaxbeam.numerics.arrays import is_traced

Value = TypeVar("Value")


@jax.tree_util.register_pytree_with_keys_class
class FrozenDict(dict[str, Value]):
    """JAX rebuilds a plain dictionary in sorted order. This one lists its leaves likewise, but restores its own."""

    __slots__ = ()

    def _refuse(*_: Any, **__: Any) -> NoReturn:
        raise ImmutableError(
            "a model is immutable, and so are its parts. Make a changed copy, as in "
            'dataclasses.replace(model, supports=model.supports | {"B": "roller"}).'
        )

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Value]]]:
        return type(self), (dict(self),)

    def tree_flatten(self) -> tuple[list[Value], tuple[str, ...]]:
        return [self[name] for name in sorted(self)], tuple(self)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Value]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), self[name]) for name in sorted(self)], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Value]) -> "FrozenDict[Value]":
        by_name = dict(zip(sorted(names), values, strict=True))
        return cls({name: by_name[name] for name in names})


class Freezing:
    """A descriptor that freezes a plain dictionary as it is stored, as `equinox.tree_at` would store one."""

    def __init__(self, field: str) -> None:
        self._field = field

    def __set__(self, owner: Any, value: Any) -> None:
        vars(owner)[self._field] = FrozenDict(value) if type(value) is dict else value


def floats(value: Any) -> Any:
    """Make whole numbers floats and lists tuples, so that `grad` takes a model and 2 compiles as 2.0 does.

    Dictionaries are frozen. Anything else passes as it is: packing refuses it, where the place can be named.
    """
    if type(value) is float:
        return value
    if isinstance(value, dict):
        return FrozenDict({key: floats(item) for key, item in value.items()})
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
        return tuple(map(floats, value))
    return float(value) if isinstance(value, int | np.integer) and not isinstance(value, bool) else value


def equal_in_value(one: Any, other: Any) -> Any:
    """Whether two pytrees are equal, be their numbers Python's, NumPy's or JAX's."""

    def plain(leaf: Any) -> Any:
        return leaf.item() if getattr(leaf, "shape", None) == () and not is_traced(leaf) else leaf

    return eqx.tree_equal(*jax.tree.map(plain, (one, other)))


def name_of(value: Any) -> Any:
    """A whole number stands for the name that it spells."""
    is_whole = type(value) is not str and isinstance(value, int | np.integer) and not isinstance(value, bool)
    return str(value) if is_whole else value


def words(value: Any) -> tuple[str, ...]:
    """One word or several, as a tuple."""
    return tuple(value) if isinstance(value, list | tuple | set | frozenset) else (value,)
