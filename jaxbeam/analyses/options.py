"""The checks of the options of an analysis."""

from typing import Any

import numpy as np

from jaxbeam import limits
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import is_traced

_ABOUT = "undeformed", "deflected"


def is_deflected(model: Model, about: object, analysis: str) -> bool:
    if not isinstance(about, str) or about not in _ABOUT:
        word = about if isinstance(about, str) else type(about).__name__
        raise ModelError(f"about: {unknown('shape', word, _ABOUT)}")
    if about == "deflected" and model.dimension != 2:
        raise ModelError(
            f"{analysis} about the deflected shape solves plane models only, and this one has three coordinates a node."
        )
    return about == "deflected"


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ModelError(f"{name} must be true or false, not {value!r}.")


def require_number(name: str, value: Any, *, positive: bool = False) -> Any:
    """An option that is not negative. If it is traced, the analysis must check it."""
    if is_traced(value):
        return value
    if (
        np.ndim(value)
        or np.asarray(value).dtype.kind not in "fiu"
        or not 0 <= value < np.inf
        or (positive and not value)
    ):
        raise ModelError(
            f"{name} must be a finite number that is {'positive' if positive else 'not negative'}, not {value!r}."
        )
    return float(value)


def require_counts(**options: object) -> None:
    """Each is a count, or None for the default."""
    for name, value in options.items():
        require_count(name, 1 if value is None else value)


def require_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ModelError(f"{name} must be a whole number from 1, not {value!r}.")
    if value > (most := limits.COUNTS.get(name, limits.OTHER_COUNTS)):
        raise ModelError(f"{name} is {value:,}, and the limit is {most:,}.")
