"""The path and the direction of a moving force, and the refinement of its influence lines."""

from collections.abc import Callable
from typing import Any

from jaxbeam.analyses.driver import Capacity, Failure, Validated, direct_ladder, ritz_ladder
from jaxbeam.analyses.registry import Answer
from jaxbeam.assembly.direct.structure import is_direct
from jaxbeam.errors import ModelError
from jaxbeam.model.anonymous import numbered
from jaxbeam.model.fields import floats, name_of
from jaxbeam.model.model import Model
from jaxbeam.model.naming import require_known
from jaxbeam.model.rows import checked
from jaxbeam.numerics.arrays import Number
from jaxbeam.results.status import Status
from jaxbeam.solvers.influence_lines import Crossing


def checked_direction(model: Model, direction: Any) -> list[Number]:
    force = (
        [-1.0 * (axis == (model.up or "y")) for axis in "xyz"[: model.dimension]] if direction is None else direction
    )
    if isinstance(force, str) or not hasattr(force, "__len__") or len(force) != model.dimension:
        raise ModelError(f"direction takes {model.dimension} numbers, the components of the force, not {force!r}.")
    return list(checked("direction", dict(zip("xyz", floats(list(force)), strict=False))).values())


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


def crossed_members(model: Model, path: Any) -> tuple[tuple[str, bool], ...]:
    """Each member, and whether it is crossed from its end."""
    names = list(model.members) if path is None else [path] if isinstance(path, str | int) else path
    if not isinstance(names, list | tuple) or not names:
        raise ModelError(f"path must be a list of members, not {path!r}.")
    for name in (names := list(map(name_of, names))):
        require_known("path", "member", name, model.members)
    ends = [(model.members[name].start, model.members[name].end) for name in names]
    node, chain = ends[0][len(ends) > 1 and ends[0][1] not in ends[1]], []
    for name, pair in zip(names, ends, strict=True):
        if node not in pair or name in dict(chain):
            raise ModelError(
                f'path: member "{name}" does not go on from node "{node}". List the members to cross, in order.'
            )
        chain.append((name, pair[0] != node))
        node = pair[pair[0] == node]
    return tuple(chain)
