"""A trust-region bundle method, for a minimum on which many kinks meet.

A kink hides all but one of a function's smooth pieces, so each trial adds a cutting plane for each row, and a linear
programme over all of them gives the next trial. The constraints enter by an exact penalty. As the pieces need not be
convex, a plane is shifted down to below its function at the centre (Schramm and Zowe), and the trust region shrinks
when a null step teaches nothing (Noll, Prot and Rondepierre).
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbeam.studies.optimize.merit import DesignPoint, Merit
from jaxbeam.studies.optimize.problem import ByConstraint, Problem, Variables

_MOST_VARIABLES, _MOST_ROWS = 200, 16  # the programme is dense, and each row costs a gradient
_TRIALS = 40  # for each variable
_HALVINGS = 20  # of a step, over which the jump of a gradient at a kink stays the same

_FIRST_RADIUS, _LARGEST_RADIUS = 0.2, 0.5
_LEAST_SIZE = 0.05  # of a variable, over that at the start
_FIRST_PENALTY, _HIGHEST_PENALTY = 10.0, 1e6
_DOWNSHIFT = 0.01  # of a plane, over the square of its distance
_FLAT = 1e-6  # a slope of the model
_SERIOUS, _GOOD, _UNEXPLAINED = 0.1, 0.6, 0.7  # shares of the fall that the model expects


def suits(problem: Problem) -> bool:
    return len(problem.start) <= _MOST_VARIABLES and len(problem.floor) <= _MOST_ROWS


def has_kink(merit: Merit, one: DesignPoint, other: DesignPoint) -> bool:
    """Whether the gradient jumps between two designs, by bisection."""

    def jump(pair: tuple[DesignPoint, DesignPoint]) -> float:
        return float(np.linalg.norm(pair[0].gradient - pair[1].gradient))

    pair = one, other
    for _ in range(_HALVINGS):
        if (middle := merit((pair[0].at + pair[1].at) / 2)) is None:
            return False
        pair = max((pair[0], middle), (middle, pair[1]), key=jump)
    return jump(pair) > max(0.01 * jump((one, other)), 1e-4)


class _Planes(NamedTuple):
    """Linearisations of rows, in units of their scales. An equality is two rows, of opposite signs."""

    at: Float[np.ndarray, "plane variable"]
    values: Float[np.ndarray, " plane"]
    gradients: Float[np.ndarray, "plane variable"]
    rows: Int[np.ndarray, " plane"]
    idle: Int[np.ndarray, " plane"]  # programmes since it was last active

    @staticmethod
    def of(problem: Problem, scales: ByConstraint, at: Variables) -> "_Planes | None":
        """One for each row, or None where an analysis fails."""
        pulled = [problem.pull(at, unit, 0 * unit) for unit in np.eye(len(scales))]
        table = np.column_stack([pulled[0][0], [gradient for _, gradient in pulled]]) / scales[:, None]
        table = np.vstack([table, -table[1:][problem.floor[1:] < 0]])
        rows = np.arange(len(table))
        planes = _Planes(np.tile(at, (len(rows), 1)), table[:, 0], table[:, 1:], rows, 0 * rows)
        return planes if np.isfinite(table).all() else None

    @property
    def design(self) -> Variables:
        return self.at[0]

    @property
    def sizes(self) -> Variables:
        return np.maximum(abs(self.design), _LEAST_SIZE)

    def kept(self, which: Bool[np.ndarray, " plane"]) -> "_Planes":
        return _Planes(*(field[which] for field in self))

    def joined(self, other: "_Planes") -> "_Planes":
        return _Planes(*map(np.concatenate, zip(self, other, strict=True)))

    def distances(self, centre: "_Planes") -> Float[np.ndarray, " plane"]:
        return abs((self.at - centre.design) / centre.sizes).max(axis=1)

    def heights(self, centre: "_Planes") -> Float[np.ndarray, " plane"]:
        """At the centre, after the downshift."""
        exact, linear = centre.values[self.rows], self.values + ((centre.design - self.at) * self.gradients).sum(axis=1)
        return exact - abs(exact - linear) - _DOWNSHIFT * self.distances(centre) ** 2


def _clipped(values: np.ndarray) -> np.ndarray:
    """The objective, and the constraints' violations."""
    return np.append(values[0], np.maximum(values[1:], 0.0))


class _Step(NamedTuple):
    move: Variables
    levels: Float[np.ndarray, " row"]  # of the model there, clipped
    multipliers: Float[np.ndarray, " plane"]


def _step(problem: Problem, planes: _Planes, centre: _Planes, weights: np.ndarray, radius: float) -> _Step | None:
    """The least of the model. The programme is in units of the radius, so that its tolerances shrink with that."""
    from scipy.optimize import linprog

    levels, reach, count = _clipped(centre.values), radius * centre.sizes, len(centre.design)
    moves = np.clip(
        np.column_stack([problem.low - centre.design, problem.high - centre.design]) / reach[:, None], -1, 1
    )
    rises = np.column_stack([np.append(-np.inf, -levels[1:] / radius), np.full(len(levels), np.inf)])
    solved = linprog(
        np.append(np.zeros(count), weights),
        np.hstack([planes.gradients * centre.sizes, -np.eye(len(levels))[planes.rows]]),
        (levels[planes.rows] - planes.heights(centre)) / radius,
        bounds=np.vstack([moves, rises]),
        options={"presolve": False},
    )
    if not solved.success:
        return None
    return _Step(solved.x[:count] * reach, levels + radius * solved.x[count:], -solved.ineqlin.marginals)


def bundle_steps(merit: Merit, at: Variables, tolerance: float, feasible: float) -> Generator[Variables, None, bool]:
    """Yields each serious step, and returns whether the last is a minimum.

    It is if planes from within the square root of the `tolerance` show no way down, which bounds the value's error.
    """
    problem, count = merit.problem, len(at)
    if (centre := _Planes.of(problem, merit.scales, at)) is None:
        return False
    planes, radius, penalty, null_steps = centre, _FIRST_RADIUS, _FIRST_PENALTY, 0
    for _ in range(_TRIALS * (count + 5)):
        weights, levels = np.where(centre.rows == 0, 1.0, penalty), _clipped(centre.values)
        is_hopeless = radius < tolerance or penalty > _HIGHEST_PENALTY
        if is_hopeless or (step := _step(problem, planes, centre, weights, radius)) is None:
            return False
        expected, is_active = weights @ (levels - step.levels), step.multipliers > 1e-10
        planes, distances = planes._replace(idle=(planes.idle + 1) * ~is_active), planes.distances(centre)
        is_flat = expected <= radius * (_FLAT + 0.1 * _DOWNSHIFT * radius)
        if step.levels[1:].sum() > feasible and expected < 0.1 * penalty * levels[1:].sum():
            penalty *= 3
            continue
        if is_flat:
            furthest = distances[is_active].max()
            if furthest <= tolerance**0.5 and radius <= 100 * tolerance**0.5 and levels[1:].sum() <= feasible:
                return True
            planes = planes.kept(~is_active | (distances <= furthest / 2))
            radius = float(np.clip(furthest / 2, radius / 10, radius / 2))
            continue

        length = float(abs(step.move / centre.sizes).max())
        trial = _Planes.of(problem, merit.scales, np.clip(centre.design + step.move, problem.low, problem.high))
        if trial is None:
            radius = length / 2
            continue
        planes = planes.kept((planes.idle < 3 * count + 5) | (distances == 0)).joined(trial)
        share = weights @ (levels - _clipped(trial.values)) / expected
        if share > _SERIOUS:
            is_good = share > _GOOD and length > 0.99 * radius
            centre, null_steps, radius = trial, 0, min(2 * radius if is_good else radius, _LARGEST_RADIUS)
            yield centre.design
            continue
        corrected = np.maximum(trial.heights(centre) + trial.gradients @ step.move, step.levels)
        if (null_steps := null_steps + 1) > count or weights @ (levels - corrected) > _UNEXPLAINED * expected:
            radius, null_steps = length / 2, 0
    return False
