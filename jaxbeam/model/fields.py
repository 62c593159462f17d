"""Declarations of the fields of model classes."""

from typing import Any

import numpy as np

from jaxbeam.model.frozen import FrozenDict


def floats(value: Any) -> Any:
    """Make whole numbers floats and lists tuples, so that `grad` takes a model and 2 compiles as 2.0 does.

    Dictionaries are frozen. Anything else passes as it is: packing refuses it, where the place can be named.
    """
    if isinstance(value, dict):
        return FrozenDict({key: floats(item) for key, item in value.items()})
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
        return tuple(map(floats, value))
    return float(value) if isinstance(value, int | np.integer) and not isinstance(value, bool) else value


def words(value: Any) -> tuple[str, ...]:
    """One word or several, as a tuple."""
    return tuple(value) if isinstance(value, list | tuple | set | frozenset) else (value,)
