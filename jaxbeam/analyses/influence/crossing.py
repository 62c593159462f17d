"""The path and the direction of a moving force, and the refinement of its influence lines."""

from collections.abc import Callable
from typing import Any

from jaxbeam.analyses.driver import Capacity, Failure, Validated, direct_ladder, ritz_ladder
from jaxbeam.analyses.registry import Answer
from jaxbeam.assembly.direct.structure import is_direct
from jaxbeam.model.anonymous import numbered
from jaxbeam.model.model import Model
from jaxbeam.model.route import crossed_members
from jaxbeam.results.status import Status
from jaxbeam.solvers.influence_lines import Crossing


def solve_crossing(
    model: Model, problem: Validated, path: Any, max_intervals: int | None, attempt: Callable[[Crossing], Answer]
) -> Answer:
    """Refine an analysis of the `anonymous` model until its influence lines are resolved."""
    members = numbered(model.members)
    crossed = tuple((members[name], backwards) for name, backwards in crossed_members(model, path))
    if is_direct(problem.frame.layout):
        ladder = direct_ladder(model, problem.frame, max_intervals, "influence")
    else:
        ladder = dict.fromkeys(ritz_ladder(model, max_intervals))

    def at_capacity(capacity: Capacity) -> tuple[Answer, None]:
        return attempt(Crossing(crossed, capacity.intervals, ladder[capacity.intervals])), None

    def explain(failure: Failure) -> str:
        if failure.status == Status.UNRESOLVED:
            return f"the line needs more than {failure.capacity.intervals} pieces on a member. Raise max_intervals."
        return "direction must be finite." if failure.status == Status.INVALID_MODEL else failure.numerical()

    return problem.solve(at_capacity, explain, list(ladder))
