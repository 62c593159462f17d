"""What every verb does first: pack the model, and refuse it if it cannot be analysed."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbeam import limits
from jaxbeam.analyses.features import refuse_features
from jaxbeam.analyses.mechanism import check_held
from jaxbeam.analyses.ritz.admission import check_held_in_space
from jaxbeam.analyses.status import Status
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.checks import check_numbers, check_space_sections
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame, pack
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.precision import require_float64

_ABOUT = "undeformed", "deflected"


def screen(model: Model, verb: str) -> tuple[Frame, Any]:
    """The packed model and its status so far. Faults in numbers that are known raise instead."""
    require_float64()
    frame = pack(model)
    if model.combinations:
        raise ModelError(
            f"the model has combinations, and {verb} solves one set of loads. Call jaxbeam.combinations(model, "
            f'jaxbeam.{verb}), or {verb}(model.combined("{next(iter(model.combinations))}")).'
        )
    refuse_features(frame, verb)
    space = frame.layout.dimension == 3
    if space:
        check_space_sections(frame)
    valid, held = check_numbers(frame), (check_held_in_space if space else check_held)(frame)
    xp = namespace(valid, held)
    status = xp.where(valid, xp.where(held, int(Status.OK), int(Status.MECHANISM)), int(Status.INVALID_MODEL))
    return frame, status.astype(np.int64)


def has_mass(frame: Frame) -> Any:
    return (frame.members["density"] > 0).any() | (frame.nodes["mass"] > 0).any()


def refuse_fields(frame: Frame, status: Any, complaints: Mapping[str, str]) -> Any:
    """The status, given that these fields must be zero wherever they are given."""
    for table in (frame.nodes, frame.members, *frame.loads):
        for column in filter(table.__contains__, complaints):
            if is_traced(frame.numbers):
                status = jnp.where(jnp.any(table[column] != 0), int(Status.INVALID_MODEL), status)
                continue
            for row in np.flatnonzero(table[column]):
                raise ModelError(f"{frame.layout.place(table.name, int(row))}: {complaints[column]}")
    return status


def is_plain(frame: Frame, status: Any) -> bool:
    """Whether the call is outside every transform, and so may raise."""
    return not (is_traced(frame.numbers) or is_traced(status))


def is_deflected(model: Model, about: object, verb: str) -> bool:
    if not isinstance(about, str) or about not in _ABOUT:
        word = about if isinstance(about, str) else type(about).__name__
        raise ModelError(f"about: {unknown('shape', word, _ABOUT)}")
    if about == "deflected" and model.dimension != 2:
        raise ModelError(
            f"{verb} about the deflected shape solves plane models only, and this one has three coordinates a node."
        )
    return about == "deflected"


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ModelError(f"{name} must be true or false, not {value!r}.")


def require_number(name: str, value: Any, *, positive: bool = False) -> Any:
    """An option that is not negative. If it is traced, the verb must check it."""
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


def require_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ModelError(f"{name} must be a whole number from 1, not {value!r}.")
    if value > (most := limits.COUNTS.get(name, limits.OTHER_COUNTS)):
        raise ModelError(f"{name} is {value:,}, and the limit is {most:,}.")
