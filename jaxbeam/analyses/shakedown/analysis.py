"""`shakedown`."""

import functools
from collections.abc import Mapping

from jaxbeam.analyses.driver import Capacity, Failure, validate
from jaxbeam.analyses.registry import check_strengths, registered
from jaxbeam.analyses.shakedown.groups import load_groups
from jaxbeam.analyses.shakedown.plane import plane_shakedown
from jaxbeam.analyses.shakedown.space import space_shakedown
from jaxbeam.errors import ModelError
from jaxbeam.limits import require_number
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import Number, is_traced
from jaxbeam.results.shakedown import Shakedown
from jaxbeam.results.status import Status
from jaxbeam.solvers.plasticity.space.event_to_event import slot_ladder, too_many_sites


@registered
def shakedown(
    model: Model,
    *,
    ranges: Mapping[str, tuple[Number, Number]] | None = None,
    shape_factor: Number = 1.0,
    interaction: str | None = None,
) -> Shakedown:
    """The shakedown factor of a frame whose load cases come and go independently, by Melan's theorem.

    The theory is that of first-order `collapse`. Loads that have no case stay on. The factor scales every load that
    is not constant.

    Args:
        model: A model of straight members, each with an `Mp`. In space they need `Mpy` and `Tp` too.
        ranges: By case, the least and the greatest multiple of its loads. The default is (0, 1).
        shape_factor: Mp over the moment at first yield. No moment may range over more than twice the latter.
        interaction: In a space model, how the axial force lowers the strength, as in `collapse`.

    Raises:
        ModelError: The model or an option is invalid, or the model is a mechanism.
        AnalysisError: It does not shake down under the constant loads alone, or does so at every factor.
    """
    frame, status, _ = problem = validate(model, "shakedown")
    if not is_traced(shape_factor := require_number("shape_factor", shape_factor)) and shape_factor < 1:
        raise ModelError(f"shape_factor must be 1 or more, not {shape_factor:g}.")
    if interaction is not None and model.dimension == 2:
        raise ModelError("shakedown takes an interaction in space only. Give the nodes three coordinates.")
    check_strengths(frame, "shakedown", interaction)
    groups = load_groups(model, frame.layout, {} if ranges is None else ranges, shape_factor)
    messages = {
        Status.OVERLOADED: "the structure does not shake down under the constant loads alone. Lower them.",
        Status.NO_COLLAPSE: "the structure shakes down at every factor: the loads that it scales bend nothing.",
    }

    def attempt(capacity: Capacity) -> tuple[Shakedown, None]:
        solve = functools.partial(space_shakedown, interaction=interaction, slots=capacity.intervals)
        return (solve if model.dimension == 3 else plane_shakedown)(frame, groups, status), None

    def explain(failure: Failure) -> str:
        if failure.status == Status.UNRESOLVED and model.dimension == 3:
            return too_many_sites(failure.capacity.intervals)
        return messages.get(failure.status) or failure.numerical()

    return problem.solve(attempt, explain, slot_ladder(frame) if model.dimension == 3 else (1,))
