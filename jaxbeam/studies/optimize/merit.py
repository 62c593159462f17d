"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, for one choice of multipliers and penalty."""

from typing import Any, NamedTuple

import numpy as np

from jaxbeam.numerics.arrays import namespace
from jaxbeam.studies.optimize.problem import ByConstraint, Problem, Variables

# Constraints beyond this many share their scales, as each scale costs a gradient.
_MOST_GROUPS = 24


class DesignPoint(NamedTuple):
    at: Variables
    values: ByConstraint
    merit: float
    gradient: Variables


class Merit(NamedTuple):
    problem: Problem
    scales: ByConstraint  # the change of each row over a unit step
    multipliers: ByConstraint  # in the problem's own units, with 1 for the objective
    penalty: float

    @property
    def weights(self) -> tuple[ByConstraint, ByConstraint]:
        """Each row's multiplier and penalty, in units that make the objective's scale one."""
        return self.multipliers / self.scales[0], np.append(0.0, self.penalty / self.scales[1:] ** 2)

    def __call__(self, at: Variables) -> DesignPoint | None:
        """The merit at a design, or None where an analysis fails."""
        values, gradient = self.problem.pull(at, *self.weights)
        with np.errstate(all="ignore"):
            merit = float(lagrangian(self.problem, self.weights, values))
        return DesignPoint(at, values, merit, gradient) if np.isfinite([merit, *gradient]).all() else None

    def violation(self, values: ByConstraint) -> float:
        return float((self.problem.excess(values) / self.scales).max())

    def imbalance(self, values: ByConstraint) -> float:
        """Zero if the design is feasible, and every inequality that has a multiplier is tight."""
        return float(abs(_held(self.problem, self.weights, values) / self.scales)[1:].max(initial=0))

    def next_multipliers(self, values: ByConstraint) -> ByConstraint:
        change = self.weights[1] * self.scales[0] * _held(self.problem, self.weights, values)
        return np.maximum(self.multipliers + change, self.problem.floor)


def lagrangian(problem: Problem, weights: tuple[Any, Any], values: Any) -> Any:
    held = _held(problem, weights, values)
    return (held * (weights[0] + weights[1] * held / 2)).sum()


def _held(problem: Problem, weights: tuple[Any, Any], values: Any) -> Any:
    """An inequality counts no further than to where its multiplier would fall to zero."""
    xp, (multipliers, penalties) = namespace(values, *weights), weights
    return xp.maximum(values, problem.floor - multipliers / xp.where(penalties > 0, penalties, 1.0))


def scales_at(problem: Problem, at: Variables, previous: ByConstraint | None) -> ByConstraint:
    """The scales of all rows, from the gradients, so that neither units nor constant terms matter."""
    count, random = len(problem.floor), np.random.default_rng(0)

    def slope(rows: np.ndarray, at: Variables) -> tuple[ByConstraint, float]:
        weights = np.zeros(count)
        weights[rows] = random.choice([-1, 1], len(rows)) / np.sqrt(len(rows))
        values, gradient = problem.pull(at, weights, np.zeros(count))
        return values, float(np.nan_to_num(np.linalg.norm(gradient * (problem.low < problem.high)), posinf=0))

    scales = np.zeros(count)
    values, scales[0] = slope(np.array([0]), at)
    for rows in filter(len, np.array_split(np.arange(1, count), _MOST_GROUPS)):
        scales[rows] = slope(rows, at)[1]
    # A gradient vanishes at an extreme. The objective's is then taken nearby, and a constraint's value stands in.
    if previous is None:
        nearby = np.clip(at + 0.01 * random.normal(size=len(at)), problem.low, problem.high)
        scales[0] = max(scales[0], slope(np.array([0]), nearby)[1])
    scales[1:] = np.maximum(scales, 0.1 * abs(np.nan_to_num(values, neginf=0)))[1:]
    if previous is None:
        return np.where(scales > 0, scales, 1.0)
    return np.where(scales > 0, scales, previous)
