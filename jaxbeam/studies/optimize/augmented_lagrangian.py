"""`optimize`, by an augmented Lagrangian."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from jaxbeam.limits import require_counts, require_number
from jaxbeam.results.result import PaddedTable, Rows
from jaxbeam.runtime.progress import waiting
from jaxbeam.runtime.settings import require_float64
from jaxbeam.studies.optimize import bundle
from jaxbeam.studies.optimize.descent import Chosen, descend
from jaxbeam.studies.optimize.merit import DesignPoint, Merit
from jaxbeam.studies.optimize.optimum import Iterate, Optimum, Stop
from jaxbeam.studies.optimize.problem import Constraints, Problem, scales_at

_FIRST_PENALTY = 10.0
_HOPELESS = 1e6  # the growth of the penalty, to no avail, that shows the constraints cannot be met
_FAR = 1e12  # in sizes of a variable
_SLOW = 100  # iterations, after which a kink is looked for, and again


Descent = Callable[[Merit, DesignPoint, float], Generator[DesignPoint, None, Stop]]


def optimize(
    objective: Callable[[Any], Any],
    x0: Any,
    *,
    bounds: tuple[Any, Any] | None = None,
    inequalities: Constraints = None,
    equalities: Constraints = None,
    optimizer: Any = None,
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
) -> Optimum:
    """A local minimum of `objective(x)`, by L-BFGS inside an augmented Lagrangian, and at kinks by a bundle method.

    The functions are traced once, with their gradients, and are never called outside the bounds. Variables, objective
    and constraints are scaled inside, so any units will do. A step to a design whose analysis fails is shortened.

    Args:
        objective: Takes a design, and returns one number.
        x0: The first design: any pytree of numbers and arrays. Each also tells the size of its variable.
        bounds: (low, high). Each has the structure of `x0`, with a number or None in place of any part.
        inequalities: A function of the design, or a list of them, whose values must all be zero or less.
        equalities: The same, whose values must be zero.
        optimizer: One of optax's, in place of L-BFGS. Its steps are in sizes of the variables.
        tolerance: The relative change of the variables at which to stop.
        max_iterations: Steps in all. The default is 2,000, or 40 for each variable or each constraint, whichever are
            fewer, if that is more.

    Returns:
        The best design found, with a `status` that says whether it is a minimum.

    Raises:
        ModelError: An argument is invalid.
        AnalysisError: The analysis of `x0` fails.
    """
    require_float64()
    require_counts(max_iterations=max_iterations)
    tolerance = require_number("tolerance", tolerance, positive=True)
    with waiting(lambda: "optimize: tracing the functions"):
        problem = Problem(objective, x0, bounds, inequalities, equalities)
    max_iterations = max_iterations or max(2000, 40 * min(len(problem.start), len(problem.floor)))
    descent = descend if optimizer is None else Chosen(optimizer, problem).descend
    # A first-order method never finishes a descent, and must not keep the multipliers waiting.
    share = 5 if optimizer is None else 25
    patience = max_iterations if len(problem.floor) == 1 else max(50, max_iterations // share)
    try:
        with waiting(lambda: "optimize: searching" + ", and compiling" * problem.program.is_compiling):
            problem.require_sound_start()
            may_bundle = optimizer is None and bundle.suits(problem)
            points, merit, status = _search(problem, descent, tolerance, int(max_iterations), patience, may_bundle)
    finally:
        problem.program.cancel()

    values = np.array([point.values[0] for point in points])
    excess = np.array([problem.excess(point.values).max() for point in points])
    # Feasible designs rank by their values, and the others after them by their violations.
    broken = np.maximum([merit.violation(point.values) for point in points], _feasible(tolerance))
    best = len(points) - 1 if status == Stop.CONVERGED else int(np.lexsort((values, broken))[0])
    history = Rows(
        PaddedTable(np.array(len(points)), {"value": values, "violation": excess}),  # pyright: ignore[reportArgumentType]
        lambda row, index: Iterate(problem.design(points[index].at), **row),
    )
    return Optimum(*history[best], status, history)


def _feasible(tolerance: float) -> float:
    """The violation that passes, as a distance in sizes of the variables."""
    return 3 * tolerance


def _search(
    problem: Problem, descent: Descent, tolerance: float, most: int, patience: int, may_bundle: bool
) -> tuple[list[DesignPoint], Merit, Stop]:
    """Descend, update the multipliers, and raise the penalty if that did too little for the constraints.

    If kinks slow a descent, the bundle method has one try. Should that find no minimum, the descents resume.
    """
    count = len(problem.floor)
    merit = Merit(problem, scales_at(problem, problem.start, None), np.eye(1, count)[0], _FIRST_PENALTY)
    points: list[DesignPoint] = []
    at, precision, futile = problem.start, tolerance if count == 1 else max(tolerance, 1e-3), 1.0
    while (start := merit(at)) is not None:
        points = points or [start]
        allowed = min(patience, most + 1 - len(points))
        end, stop = _follow(descent(merit, start, precision), merit, start, points, allowed, may_bundle)
        if stop is None:
            if _follow_bundle(merit, end, points, most, tolerance):
                return points, merit, Stop.CONVERGED
            at, may_bundle = end.at, False
            continue
        before, after = merit.violation(start.values), merit.violation(end.values)
        scales = scales_at(problem, end.at, merit.scales) if count > 1 and stop != Stop.UNBOUNDED else merit.scales
        # A section that has shrunk to nothing breaks its constraints by little, but has no gradient left to mend them.
        stranded = after > before and merit._replace(scales=scales).violation(end.values) > 1 and merit.penalty < 1e6
        if stranded or (after > max(10 * before, 1.0) and merit.penalty < 1e12):
            # The penalty was too weak to hold the design near the constraints.
            end, growth = start, 10.0
        elif stop == Stop.UNBOUNDED:
            return points, merit, stop
        else:
            imbalance = merit.imbalance(end.values)
            if imbalance <= _feasible(tolerance) and precision == tolerance and stop != Stop.MAX_ITERATIONS:
                return points, merit, stop
            slow = imbalance > max(0.25 * merit.imbalance(start.values), _feasible(tolerance)) and before > 0
            growth = (2.0 if stop == Stop.MAX_ITERATIONS else 10.0) if slow else 1.0
            futile = futile * growth if imbalance > 0.9 * merit.imbalance(start.values) else 1.0
            if futile >= _HOPELESS:
                least = min(merit.violation(point.values) for point in points)
                return points, merit, Stop.INFEASIBLE if least > 100 * _feasible(tolerance) else Stop.STALLED
            precision = max(tolerance, min(0.1 * precision, 0.01 * imbalance))
            scales = np.maximum(scales, 0.01 * merit.scales)
            merit = merit._replace(multipliers=merit.next_multipliers(end.values), scales=scales)
        if len(points) > most:
            return points, merit, Stop.MAX_ITERATIONS
        at, merit = end.at, merit._replace(penalty=merit.penalty * growth)
    return points, merit, Stop.STALLED


def _follow(
    descent: Generator[DesignPoint, None, Stop],
    merit: Merit,
    start: DesignPoint,
    points: list[DesignPoint],
    steps: int,
    stops_at_kinks: bool,
) -> tuple[DesignPoint, Stop | None]:
    """Add the descent's points to `points`. No `Stop` means a kink."""
    point, limit, first = start, max(10 * merit.violation(start.values), 1.0), len(points)

    def is_at_kink() -> bool:
        is_slow = len(points) >= _SLOW and len(points) - first > 5
        return stops_at_kinks and is_slow and bundle.has_kink(merit, points[-6], point)

    for _ in range(steps):
        try:
            points.append(point := next(descent))
        except StopIteration as ended:
            return point, None if ended.value == Stop.STALLED and is_at_kink() else ended.value
        if abs(point.at).max() > _FAR or merit.violation(point.values) > limit:
            return point, Stop.UNBOUNDED
        if len(points) % _SLOW == 0 and is_at_kink():
            return point, None
    return point, Stop.MAX_ITERATIONS


def _follow_bundle(merit: Merit, start: DesignPoint, points: list[DesignPoint], most: int, tolerance: float) -> bool:
    """Add the bundle method's points, and say if the last is a minimum."""
    steps = bundle.bundle_steps(merit, start.at, tolerance, _feasible(tolerance))
    while len(points) <= most and abs(points[-1].at).max() <= _FAR:
        try:
            points.extend(filter(None, [merit(next(steps))]))
        except StopIteration as ended:
            return ended.value
    return False
