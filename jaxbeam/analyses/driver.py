"""What every verb does first: pack the model, and refuse it if it cannot be analysed.

What the plastic verbs ask of a model.

Trying again with more room. That is the one size of a solver which is fixed at compile time.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxbeam.analyses.registry import refuse_features
from jaxbeam.assembly.mechanism import check_restrained, check_restrained_in_space
from jaxbeam.errors import ModelError
from jaxbeam.model.checks import check_numbers, check_space_sections, require_field
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame, pack
from jaxbeam.model.suspicions import warn_if_suspicious
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.results.result import Result
from jaxbeam.results.status import Status
from jaxbeam.runtime.precision import require_float64

Answer = TypeVar("Answer", bound=Result)
Extra = TypeVar("Extra")


def validate(model: Model, analysis: str) -> tuple[Frame, Any]:
    """The packed model and its status so far. Faults in numbers that are known raise instead."""
    require_float64()
    frame = pack(model)
    if model.combinations:
        raise ModelError(
            f"the model has combinations, and {analysis} solves one set of loads. Call jaxbeam.combinations(model, "
            f'jaxbeam.{analysis}), or {analysis}(model.combined("{next(iter(model.combinations))}")).'
        )
    refuse_features(frame, analysis)
    space = frame.layout.dimension == 3
    if space:
        check_space_sections(frame)
    valid, held = (
        check_numbers(frame),
        check_restrained_in_space(model, frame) if space else check_restrained(model, frame),
    )
    warn_if_suspicious(model)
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
                raise ModelError(f"{frame.describe(table.name, int(row))}: {complaints[column]}")
    return status


def validate_plastic(model: Model, analysis: str) -> tuple[Frame, Any]:
    frame, status = validate(model, analysis)
    require_field(
        frame, "Mp", f"{analysis} needs a plastic moment. Give its section an Mp, or make it from a shape and fy."
    )
    bedded = f"{analysis} cannot honour a foundation. Replace it by springs at nodes."
    complaints = {
        "arc": f"{analysis} takes straight members only. Replace the arc by chords.",
        "foundation": bedded,
        "foundation_shear": bedded,
        "follower": f"{analysis} cannot honour a follower load. Make it a dead load.",
    }
    return frame, refuse_fields(frame, status, complaints)


def until_resolved(
    capacities: Iterable[int], attempt: Callable[[int], tuple[Answer, Extra]]
) -> tuple[Answer, Extra, int]:
    """The first attempt that has room enough, or the last; and its room. Under `jit` or `vmap` there is only one."""
    *earlier, last = capacities
    for capacity in earlier:
        result, extra = attempt(capacity)
        if is_traced(result.status) or int(result.status) != Status.UNRESOLVED:
            return result, extra, capacity
    return *attempt(last), last
