"""The merit function that a descent makes least."""

from typing import Any, NamedTuple

import numpy as np

from jaxbeam.numerics.arrays import namespace
from jaxbeam.studies.optimize.problem import ByConstraint, Problem, Variables


class DesignPoint(NamedTuple):
    at: Variables
    values: ByConstraint
    merit: float
    gradient: Variables


class Merit(NamedTuple):
    """The augmented Lagrangian of Powell, Hestenes and Rockafellar, for one choice of multipliers and penalty."""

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
        return float(abs(_clipped(self.problem, self.weights, values) / self.scales)[1:].max(initial=0))

    def next_multipliers(self, values: ByConstraint) -> ByConstraint:
        change = self.weights[1] * self.scales[0] * _clipped(self.problem, self.weights, values)
        return np.maximum(self.multipliers + change, self.problem.floor)


def lagrangian(problem: Problem, weights: tuple[Any, Any], values: Any) -> Any:
    clipped = _clipped(problem, weights, values)
    return (clipped * (weights[0] + weights[1] * clipped / 2)).sum()


def _clipped(problem: Problem, weights: tuple[Any, Any], values: Any) -> Any:
    """An inequality counts no further than to where its multiplier would fall to zero."""
    xp, (multipliers, penalties) = namespace(values, *weights), weights
    return xp.maximum(values, problem.floor - multipliers / xp.where(penalties > 0, penalties, 1.0))
