"""What every analysis does around its solver: validate the model, retry with a greater capacity, and raise.

A solver's buffers are sized at compile time, and it reports by a status alone. So a plain call tries capacities in
turn, and puts a failure into words. Under `jit` or `vmap` there is one attempt, and the status is the answer.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from jaxbeam.analyses.registry import ANALYSES, SCOPES, check_scope
from jaxbeam.assembly.balance import conditioning_advice
from jaxbeam.assembly.mechanism import check_restrained
from jaxbeam.errors import AnalysisError, ModelError, UnstableWarning, warn
from jaxbeam.model.checks import check_numbers, check_space_sections
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame, pack
from jaxbeam.model.suspicions import warn_if_suspicious
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.results.result import Result
from jaxbeam.results.status import Status
from jaxbeam.runtime.precision import require_float64

Answer = TypeVar("Answer", bound=Result)


class Capacity(NamedTuple):
    intervals: int  # of a member
    steps: int  # of a history


class Failure(NamedTuple):
    """A last attempt whose status is not `OK`."""

    status: Status
    result: Any
    details: Any  # what else the attempt returned
    frame: Frame
    capacity: Capacity

    def numerical(self, needed: Float[Array, " member"] | None = None, where: str = "") -> str:
        """The message for a failure that any solver may have. `needed` is greatest for an unresolved member."""
        if self.status == Status.OVERTURNED:
            return self.status.message
        if self.status == Status.UNRESOLVED and needed is not None:
            member = self.frame.describe("members", int(np.argmax(needed)))
            return f"{member} needs more than {self.capacity.intervals} intervals. Raise max_intervals."
        unbalanced = "the equations are ill-conditioned, and rounding leaves the joints out of balance"
        what = unbalanced if self.status == Status.ILL_CONDITIONED else "no convergence"
        return f"{what}{where}. {conditioning_advice(self.frame)}"


class Validated(NamedTuple):
    frame: Frame
    status: Any  # `OK`, unless traced numbers say otherwise
    title: str

    def solve(
        self,
        attempt: Callable[[Capacity], tuple[Answer, Any]],
        explain: Callable[[Failure], str | Exception] = Failure.numerical,
        intervals: Sequence[int] = (1,),
        steps: Sequence[int] = (1,),
        *,
        may_raise: bool = True,
    ) -> Answer:
        """Take the next of the `intervals` while the status is `UNRESOLVED`, and of the `steps` for `BUFFER_FULL`."""
        ladders = {Status.UNRESOLVED: list(intervals), Status.BUFFER_FULL: list(steps)}
        while True:
            capacity = Capacity(*(int(ladder[0]) for ladder in ladders.values()))
            result, details = attempt(capacity)
            result = result.titled(self.title)
            if is_traced(result.status):
                return result
            status = Status(int(result.status))
            if len(ladders.get(status, ())) <= 1:
                break
            del ladders[status][0]
        if status == Status.OK or is_traced(self.frame.numbers) or not may_raise:
            return result
        cause = explain(Failure(status, result, details, self.frame, capacity))
        if status == Status.UNSTABLE:
            warn(str(cause), UnstableWarning)
            return result
        raise cause if isinstance(cause, Exception) else AnalysisError(cause)


def validate(model: Model, analysis: str) -> Validated:
    """Pack the model. A fault in numbers that are known raises a `ModelError`; one in traced numbers is a status."""
    require_float64()
    frame = pack(model)
    if model.combinations:
        raise ModelError(
            f"the model has combinations, and {analysis} solves one set of loads. Call jaxbeam.combinations(model, "
            f'jaxbeam.{analysis}), or {analysis}(model.combined("{next(iter(model.combinations))}")).'
        )
    if model.dimension == 3 and SCOPES[analysis].space:
        check_space_sections(frame)
    is_valid = check_scope(frame, analysis) & check_numbers(frame)
    is_restrained = check_restrained(model, frame)
    warn_if_suspicious(model)
    xp = namespace(is_valid, is_restrained)
    status = xp.where(is_restrained, int(Status.OK), int(Status.MECHANISM))
    return Validated(frame, xp.where(is_valid, status, int(Status.INVALID_MODEL)).astype(np.int64), model.title)


def above_buckling(model: Model) -> str:
    """The message for a model with dead loads that has no stable equilibrium, with its buckling load factor."""
    remedy = "Lower the loads, or stiffen the structure."
    all_raised = dataclasses.replace(model, loads=[dataclasses.replace(load, constant=False) for load in model.loads])
    shifted = "the structure has no stable equilibrium: as it deflects, its axial forces shift until it buckles"
    for version, scope in ((model, ""), (all_raised, " on all loads, the constant ones too")):
        try:
            factor = float(ANALYSES["buckling"](version).factors[0])
        except AnalysisError:
            continue
        if factor <= 1:
            return f"the loads are above the buckling load, which is at load factor {factor:.6g}{scope}. {remedy}"
        return (
            f"{shifted}, below the buckling load of the undeformed shape at load factor {factor:.6g}{scope}. {remedy}"
        )
    return f"{shifted}. {remedy}"
