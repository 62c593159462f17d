"""What a path is followed for: its structure, the goal of each stage, and on which side that goal lies."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.numerics.arrays import Counts, Lanes, Mask
from jaxbeam.solvers.arc_length.corrector import ConvergedPoint
from jaxbeam.solvers.arc_length.events import PathEvents
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint, Reach
from jaxbeam.solvers.arc_length.record import Goal

_AWAY = 4.0  # times the goal


class PathProblem(NamedTuple):
    structure: Structure
    goal: Goal
    switch: Counts | None
    is_conservative: Mask
    status: Counts
    may_reverse_load: Mask  # the load may fall from zero, if that is the way to a displacement
    events: PathEvents | None = None

    def metric(self, intervals: Counts) -> ArcLengthMetric:
        return ArcLengthMetric(self.structure, intervals, Reach() if self.events is None else self.events.reach)

    def admissible(self, memory: Any, point: PathPoint) -> PathPoint:
        return point if self.events is None else self.events.admissible(self.structure, memory, point)


class Stage(NamedTuple):
    """While `preloading`, the path is that of the constant loads, and its goal is all of them."""

    problem: PathProblem
    preloading: Mask

    @property
    def goal(self) -> Lanes:
        return jnp.where(self.preloading, 1.0, self.problem.goal.value)

    @property
    def last_factor(self) -> Lanes:
        """Zero if it is not known."""
        return jnp.where(self.preloading | (self.problem.goal.dof_and_node is None), self.goal, 0.0)

    def structure_at(self, factor: Lanes) -> Structure:
        return self.problem.structure.in_stage(self.preloading, factor)

    def value_at(self, point: PathPoint) -> Lanes:
        return jnp.where(self.preloading, point.factor, self.problem.goal.value_at(self.problem.structure, point))


def lies_against_load(stage: Stage, metric: ArcLengthMetric, first: ConvergedPoint) -> Mask:
    """Whether a rising load moves the displacement away from its goal. One that hardly moves at first may yet turn."""
    problem = stage.problem
    if problem.goal.dof_and_node is None or problem.switch is not None:
        return jnp.zeros_like(stage.preloading)
    rate = stage.value_at(first.tangent) * jnp.sign(stage.goal - stage.value_at(first.point))
    is_rotation = problem.goal.dof_and_node[0] >= metric.rod.dimension
    motion = metric.sizes(first.tangent.unknowns).max(0) * (1.0 if is_rotation else metric.rod.length.max(0))
    distance = abs(stage.goal - stage.value_at(first.point))
    return problem.may_reverse_load & ~stage.preloading & (-rate > jnp.minimum(1e-2 * motion, distance))


def has_turned_away(stage: Stage, point: PathPoint) -> Mask:
    """Whether a path with a history, which never reverses its load, has gone far the other way from its goal."""
    is_watched = stage.problem.events is not None and stage.problem.goal.dof_and_node is not None
    return is_watched & ~stage.preloading & (stage.value_at(point) * stage.goal < -_AWAY * stage.goal**2)


def towards_goal(stage: Stage, base: ConvergedPoint) -> ConvergedPoint:
    if stage.problem.goal.dof_and_node is None:
        return base
    away = stage.value_at(base.tangent) * (stage.goal - stage.value_at(base.point)) < 0
    return base._replace(tangent=base.tangent.scaled(jnp.where(away, -1.0, 1.0)))
