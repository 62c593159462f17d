"""`linear` and `second_order`."""

import numpy as np

from jaxbeam.analyses.driver import (
    Capacity,
    Failure,
    above_buckling,
    direct_ladder,
    ritz_ladder,
    shooting_ladder,
    validate,
)
from jaxbeam.analyses.registry import refuse_together, registered
from jaxbeam.assembly.contact import has_contact
from jaxbeam.assembly.direct.resolution import FEW_TERMS, MANY_MEMBERS, DirectResolution
from jaxbeam.assembly.direct.structure import is_direct, needs_direct
from jaxbeam.assembly.follower_loads import has_followers
from jaxbeam.elements.beam_column.error_estimate import MAX_GROWTH
from jaxbeam.model.frame import Layout
from jaxbeam.model.load_rows import may_act_along
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import Lanes, is_traced
from jaxbeam.results.state import State
from jaxbeam.results.status import Status
from jaxbeam.solvers.direct_statics import direct_linear, direct_second_order
from jaxbeam.solvers.fallback import Solver, with_fallback
from jaxbeam.solvers.ritz_statics import ritz_second_order
from jaxbeam.solvers.shooting_statics import shooting_state
from jaxbeam.solvers.stability_functions import by_stability_functions


@registered
def linear(model: Model, *, max_intervals: int | None = None) -> State:
    """The equilibrium of a frame on its undeformed shape.

    It is exact to rounding, but in space for foundations and tapers, which are converged to about 1e-7.

    Args:
        model: A plane or a space model.
        max_intervals: In a plane, the capacity for shooting intervals, a member. It matters only under `jit` or `vmap`,
            for a traced foundation with βL above 200. In space, the equal pieces of a foundation or a taper.

    Raises:
        ModelError: The model is invalid, or a mechanism.
    """
    return _static(model, "linear", max_intervals)


@registered
def second_order(model: Model, *, max_intervals: int | None = None) -> State:
    """The equilibrium of a frame on its deflected shape, in the linearised theory of beam-columns.

    Rotations are small, axial forces are iterated, and bending does not shorten a member. Within that theory the
    result is exact to rounding in a plane. In space the moments are iterated too, which twist a beam as it nears
    lateral buckling. Follower and offset loads turn with their sections, to first order.

    Args:
        model: A plane or a space model.
        max_intervals: In a plane, the capacity for shooting intervals, a member: the default of 32 is enough for
            L √(N/EI) up to 280 in tension and 96 in compression. In space, the number of equal pieces a member. A call
            outside `jit` and `vmap` finds either.

    Raises:
        ModelError: The model is invalid, or a mechanism.
        AnalysisError: The loads are above the buckling load, which the message gives.
    """
    return _static(model, "second_order", max_intervals)


def _static(model: Model, analysis: str, max_intervals: int | None) -> State:
    frame, status, _ = problem = validate(model, analysis)
    second = analysis == "second_order"
    takes_directly = is_direct(layout := frame.layout) and not (second and has_followers(frame))

    def by_stiffness(capacity: Capacity, *, retry: bool = False) -> tuple[State, Lanes | None]:
        resolution = resolutions[capacity.intervals]._replace(retry=retry)
        state, errors = (direct_second_order if second else direct_linear)(frame, status, resolution=resolution)
        if retry or is_traced(state.status) or int(state.status) != Status.ILL_CONDITIONED:
            return state, errors
        return by_stiffness(capacity, retry=True)

    def by_ritz(capacity: Capacity) -> tuple[State, Lanes]:
        return ritz_second_order(frame, status, intervals=capacity.intervals)

    def by_shooting(capacity: Capacity) -> tuple[State, Lanes]:
        quick = _quick_second_order(model, layout) if takes_directly and capacity.intervals == ladder[0] else None
        return with_fallback(
            quick, Solver.of(shooting_state, second=second, capacity=capacity.intervals), frame, status
        )

    def explain(failure: Failure) -> str:
        if failure.status != Status.BUCKLED:
            return failure.numerical(failure.details)
        if has_contact(frame.layout):
            return "the structure buckles, on what is left of its one-way supports, ties and struts. Lower the loads."
        if not np.asarray(failure.result.conservative):
            return "the follower loads are above the buckling load, at which it diverges. Lower them."
        return above_buckling(model)

    if takes_directly and (not second or needs_direct(layout)):
        resolutions = direct_ladder(model, frame, max_intervals, analysis)
        return problem.solve(by_stiffness, explain, list(resolutions))
    refuse_together(frame, analysis, ("bow",), "a follower load")
    if model.dimension == 3:
        refuse_together(frame, analysis, ("one_way", "tensionless", "slackens"), "a follower load in space")
        return problem.solve(by_ritz, explain, ritz_ladder(model, max_intervals))
    ladder = shooting_ladder(model, max_intervals, MAX_GROWTH)
    return problem.solve(by_shooting, explain, ladder)


def _quick_second_order(model: Model, layout: Layout) -> Solver | None:
    """What is tried on a plane frame before shooting."""
    if len(layout.members) < MANY_MEMBERS:
        return None
    fields = {column.name for column in layout.columns}
    if fields.isdisjoint(("As", "offset.y")) and not any(may_act_along(model, load) for load in model.loads):
        return Solver(by_stability_functions)
    return Solver.of(direct_second_order, resolution=DirectResolution(FEW_TERMS), quick=True)
