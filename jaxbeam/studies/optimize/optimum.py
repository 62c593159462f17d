"""The result of `optimize`: the best design, and why the search stopped."""

import dataclasses
import enum
from typing import Any, NamedTuple

from jaxbeam.model.showing import Shown
from jaxbeam.results.result import Rows


class Stop(enum.StrEnum):
    """Why `optimize` stopped. Each is also its own name in lower case, as a string."""

    CONVERGED = enum.auto()
    STALLED = enum.auto()
    BLOCKED = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    MAX_ITERATIONS = enum.auto()

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Stop.CONVERGED: "Converged to a local minimum that meets the constraints.",
    Stop.STALLED: "No step improves the design, though its gradient is not zero. The objective or a constraint may "
    "jump here, or be noisy. Try smooth_min, or another start.",
    Stop.BLOCKED: "An analysis fails just beyond this design. Add a bound or a constraint that keeps clear of that.",
    Stop.INFEASIBLE: "No design within reach meets the constraints. This one breaks them least. "
    "Relax a constraint or a bound, or try another start.",
    Stop.UNBOUNDED: "The objective goes on falling as the variables grow without end. Add bounds.",
    Stop.MAX_ITERATIONS: "The search was still going. Raise max_iterations, or start again from this design.",
}


class Iterate(NamedTuple):
    x: Any
    value: float
    violation: float


@dataclasses.dataclass(frozen=True)
class Optimum(Shown):
    """The best design found.

    Attributes:
        x: The design, with the structure of `x0`.
        value: The objective there.
        violation: The most by which it breaks a constraint, in that constraint's own unit.
        status: Why the search stopped.
        history: `x`, `value` and `violation` at the start and after each iteration. `history.value` is an array.
    """

    x: Any
    value: float
    violation: float
    status: Stop
    history: Rows[Iterate] = dataclasses.field(repr=False)

    # IPython prefers a class's own `__repr__` to an inherited display.
    _repr_pretty_ = Shown._repr_pretty_

    @property
    def message(self) -> str:
        return self.status.message
