"""What every verb does first: pack the model, and refuse it if it cannot be analysed."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbeam.analyses.features import refuse_features
from jaxbeam.analyses.mechanism import check_held
from jaxbeam.analyses.ritz.mechanism import check_held_in_space
from jaxbeam.analyses.status import Status
from jaxbeam.errors import ModelError
from jaxbeam.model.checks import check_numbers, check_space_sections
from jaxbeam.model.doubts import warn_of_doubts
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame, pack
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.precision import require_float64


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
    valid, held = check_numbers(frame), check_held_in_space(model, frame) if space else check_held(model, frame)
    warn_of_doubts(model)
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
                raise ModelError(f"{frame.place(table.name, int(row))}: {complaints[column]}")
    return status
