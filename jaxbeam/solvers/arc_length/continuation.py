"""Arc-length continuation. One loop does it all, and each of its turns is one Newton iteration.

Every design has its own step, mesh and stage. Arrays end in an axis of designs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbeam.assembly.shooting.elastica import (
    FULL_AT,
    HALVE_AT,
    fill_halves,
    halve_intervals,
    initial_mesh,
    next_segments,
)
from jaxbeam.assembly.shooting.residual import Mesh, Structure, Unknowns
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, safe_divide, tree_where
from jaxbeam.results.status import RUNNING, Status, first_termination
from jaxbeam.solvers.arc_length.corrector import (
    BranchOrigin,
    ConvergedPoint,
    CorrectedPoint,
    corrector,
    switch_branch,
    trial_step,
)
from jaxbeam.solvers.arc_length.critical_points import BIFURCATION, LIMIT, TestFunctions, critical_crossing
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint, Scales
from jaxbeam.solvers.arc_length.record import Buffer, CriticalEntry, Goal, PathEntry, PathRecord
from jaxbeam.solvers.arc_length.step_control import (
    REMESHING,
    SHORTEST_STEP,
    STARTING,
    STEPPING,
    SWITCHING,
    ArcLengthControl,
    ArcLengthDecision,
    convergence,
    decide_step,
    next_control,
)


class PathProblem(NamedTuple):
    structure: Structure
    goal: Goal
    switch: Counts | None
    is_conservative: Mask  # the loads are conservative
    status: Counts
    may_reverse_load: Mask  # the load may fall from zero, if that is the way to a displacement


class _Stage(NamedTuple):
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
        return self.problem.structure.scaled(
            jnp.where(self.preloading, factor, 1.0), jnp.where(self.preloading, 0.0, factor)
        )

    def value_at(self, point: PathPoint) -> Lanes:
        return jnp.where(self.preloading, point.factor, self.problem.goal.value_at(self.problem.structure, point))


class _Trial(NamedTuple):
    point: PathPoint
    mode: Unknowns
    mesh: Mesh
    halved: Mask  # the members whose second halves wait to be filled in
    tries: Counts
    correction: Lanes


class ArcLengthState(NamedTuple):
    record: PathRecord
    base: ConvergedPoint
    control: ArcLengthControl
    trial: _Trial
    unrecorded: Lanes  # the distance since the last entry
    iterations: Counts
    origin: BranchOrigin


def initial_state(problem: PathProblem, intervals: int, steps: int) -> ArcLengthState:
    structure, zero, count = problem.structure, jnp.zeros(problem.status.shape), jnp.zeros_like(problem.status)
    point, mesh = PathPoint(Unknowns.zero(structure, intervals), zero), initial_mesh(structure.beam, intervals)
    mode, idle = (
        ArcLengthMetric(structure.beam, mesh.intervals).random_mode(point.unknowns),
        jnp.zeros_like(structure.beam.length),
    )
    record = PathRecord(
        status=jnp.where(problem.status == Status.OK, RUNNING, problem.status),
        entries=Buffer.empty(PathEntry(point, mesh, count), steps),
        criticals=Buffer.empty(CriticalEntry(count, count, count, mode), max(4, steps // 10)),
        preloading=jnp.full(zero.shape, any(load.constant for load in structure.layout.loads)),
        bifurcations=count,
    )
    tests, scales = TestFunctions(count, zero, zero, zero > 0), Scales(idle + 1, zero + 1)
    base, trial = (
        ConvergedPoint(point, point, tests, mode, (zero, zero), scales),
        _Trial(point, mode, mesh, idle > 0, count, zero),
    )
    return ArcLengthState(record, base, ArcLengthControl.first(len(zero)), trial, zero, count, BranchOrigin.at(base))


def follow_path(problem: PathProblem, state: ArcLengthState, iterations: Array | float = jnp.inf) -> ArcLengthState:
    """Until no design is running, or they have had so many `iterations` in all."""

    def is_running(state: ArcLengthState) -> Array:
        return jnp.any(state.record.status == RUNNING) & (state.iterations.max() < iterations)

    return lax.while_loop(is_running, lambda state: _advance(problem, state), state)


def _advance(problem: PathProblem, state: ArcLengthState) -> ArcLengthState:
    record, last, control, trial = state[:4]
    stage, metric, running = (
        _Stage(problem, record.preloading),
        ArcLengthMetric(problem.structure.beam, trial.mesh.intervals),
        record.status == RUNNING,
    )
    iterate, is_void = _corrected(stage, metric, state), ~running | trial.halved.any(0)

    # What the step has shown, if it has converged.
    step = trial_step(
        metric, last, iterate, control.purpose == STARTING, control.purpose == REMESHING, stage.last_factor
    )
    step = step.reversed((control.purpose == STARTING) & _lies_against_load(stage, metric, step.base))
    rise = (iterate.point.factor - last.point.factor) / last.scales.factor
    passed = critical_crossing(last.tests, step.base.tests, step.length, rise, step.bend, problem.is_conservative)
    short, beyond = stage.goal - stage.value_at(last.point), stage.goal - stage.value_at(iterate.point)
    converged, diverged = (~is_void & a for a in convergence(control, iterate, trial.tries, trial.correction))
    decision = decide_step(control, converged, diverged, step, passed, short * beyond < 0)

    listed, switch = decision.located & ~record.preloading, 0 if problem.switch is None else problem.switch
    bifurcations = record.bifurcations + (listed & (passed.kind == BIFURCATION))
    leaves = (bifurcations == switch) & (bifurcations > record.bifurcations)
    arrived = decision.accepted & control.finishing & ~leaves
    restarts = arrived & record.preloading

    # The short steps that close in on a critical point are not recorded.
    point, mode = step.within(metric, last, passed.fraction)
    unrecorded = state.unrecorded + jnp.where(decision.accepted & control.moves, step.length, 0.0)
    noted = (control.purpose == STARTING) | arrived | ~listed & control.moves & (unrecorded > 0.3 * control.step_size)
    noted &= decision.accepted & ~record.preloading & ~leaves
    criticals = record.criticals.append(listed, CriticalEntry(record.entries.size, passed.kind, passed.modes, mode))
    entries = record.entries.append(
        listed, PathEntry(point, trial.mesh, jnp.minimum(last.tests.negative_pivots, iterate.negative_pivots))
    )
    entries = entries.append(noted, PathEntry(iterate.point, trial.mesh, iterate.negative_pivots))

    # A first step that fails shows that the scales, which linear theory gave, are too large.
    base = tree_where(decision.rejected & (last.previous[0] == 0), last.shrunk(0.3), last)
    base = tree_where(decision.accepted, step.base.grown(metric), base)
    if problem.switch is not None:
        base = tree_where(leaves, _towards_goal(stage, switch_branch(metric, base, point, mode)), base)
    base = base._replace(point=base.point._replace(factor=base.point.factor * ~restarts))
    closes = decision.accepted & (control.purpose == STEPPING) & state.origin.is_passed(metric, last, step)
    origin = tree_where(leaves | decision.accepted & (control.purpose == STARTING), BranchOrigin.at(base), state.origin)

    halved, unresolved = _refinement(trial, iterate, decision, ~arrived & ~leaves & (control.purpose != SWITCHING))
    purpose = jnp.where(
        decision.accepted, jnp.where(leaves, SWITCHING, jnp.where(restarts, STARTING, STEPPING)), control.purpose
    )
    purpose = jnp.where(halved.any(0) & (purpose == STEPPING), REMESHING, purpose)
    to_goal = safe_divide(stage.goal - stage.value_at(base.point), stage.value_at(base.tangent))
    to_goal = jnp.where(decision.overshot, step.length * short / (short - beyond), to_goal)
    following = tree_where(
        decision.ended, next_control(control, decision, step, passed, purpose, base, to_goal), control
    )

    stalled = decision.rejected & (~control.moves | (following.step_size < SHORTEST_STEP)) & ~halved.any(0)
    terminations = [
        (entries.is_overfull | criticals.is_overfull, Status.BUFFER_FULL),
        (decision.accepted & (iterate.estimate.strain <= -1).any(0), Status.CRUSHED),
        (decision.located & record.preloading & (passed.kind == LIMIT), Status.LIMIT_POINT),
        (arrived & ~restarts & (bifurcations < switch), Status.ABSENT),
        (arrived & ~restarts, Status.OK),
        (closes & ~leaves, Status.CLOSED_BRANCH),
        (unresolved & (decision.accepted | stalled), Status.UNRESOLVED),
        (stalled | (state.iterations > 40 * entries.rows.shape[1] + 1000), Status.NO_CONVERGENCE),
    ]
    record = PathRecord(
        first_termination(record.status, terminations), entries, criticals, record.preloading & ~restarts, bifurcations
    )
    base, trial = _next_trial(metric, trial, iterate, base, following, halved, decision.ended, is_void)
    return ArcLengthState(
        record, base, following, trial, unrecorded * ~(noted | listed), state.iterations + running, origin
    )


def _corrected(stage: _Stage, metric: ArcLengthMetric, state: ArcLengthState) -> CorrectedPoint:
    record, base, control, trial = state[:4]

    def constraint(point: PathPoint) -> Lanes:
        across = jnp.where(control.finishing, stage.value_at(point), metric.dot(base.scales, base.tangent, point))
        return jnp.where(control.purpose == STARTING, point.factor, across)

    # At rest the foothold lacks the states in the new intervals, which the trial has.
    at_base = constraint(tree_where(control.purpose == REMESHING, trial.point, base.point))
    wanted, mesh = (
        jnp.where(control.finishing, stage.goal, at_base + control.step),
        trial.mesh.where(record.status == RUNNING, segments=0),
    )
    return corrector(stage.structure_at, trial.point, trial.mode, mesh, constraint, wanted, control.tolerance)


def _lies_against_load(stage: _Stage, metric: ArcLengthMetric, first: ConvergedPoint) -> Mask:
    """Whether a rising load moves the displacement away from its goal. One that hardly moves at first may yet turn."""
    problem = stage.problem
    if problem.goal.dof_and_node is None or problem.switch is not None:
        return jnp.zeros_like(stage.preloading)
    rate = stage.value_at(first.tangent) * jnp.sign(stage.goal - stage.value_at(first.point))
    motion = metric.sizes(first.tangent.unknowns).max(0) * (
        1.0 if problem.goal.dof_and_node[0] == 2 else metric.beam.length.max(0)
    )
    distance = abs(stage.goal - stage.value_at(first.point))
    return problem.may_reverse_load & ~stage.preloading & (-rate > jnp.minimum(1e-2 * motion, distance))


def _towards_goal(stage: _Stage, base: ConvergedPoint) -> ConvergedPoint:
    if stage.problem.goal.dof_and_node is None:
        return base
    away = stage.value_at(base.tangent) * (stage.goal - stage.value_at(base.point)) < 0
    return base._replace(tangent=base.tangent.scaled(jnp.where(away, -1.0, 1.0)))


def _refinement(
    trial: _Trial, iterate: CorrectedPoint, decision: ArcLengthDecision, allowed: Mask
) -> tuple[Mask, Mask]:
    """The members whose intervals are to be halved, and the designs in which one has no room for that."""
    can_refine = 2 * trial.mesh.intervals <= len(trial.mode.starts)
    # A trial that is all but right, and yet too long for its intervals, may be so however short the step.
    too_coarse = decision.rejected & (iterate.correction < 0.02) & (iterate.indicator > 1)
    halved = allowed & can_refine & (too_coarse | decision.accepted & (iterate.indicator > HALVE_AT))
    return halved, allowed & (~can_refine & (too_coarse | decision.accepted & (iterate.indicator > FULL_AT))).any(0)


def _next_trial(
    metric: ArcLengthMetric,
    last: _Trial,
    iterate: CorrectedPoint,
    base: ConvergedPoint,
    control: ArcLengthControl,
    halved: Mask,
    starts_step: Mask,
    is_void: Mask,
) -> tuple[ConvergedPoint, _Trial]:
    # A little of every mode is mixed in, as inverse iteration could never leave a symmetry.
    stirred = jax.tree.map(lambda a, b: a + 0.1 * b, base.mode, metric.random_mode(base.mode))
    rough = is_void | (iterate.estimate.error.max(0) > 1e-2)
    going = tree_where(rough, (last.point, last.mode), (iterate.point, iterate.mode))
    point, mode = tree_where(starts_step, (base.point.plus(control.step, base.tangent), stirred), going)
    point = point._replace(
        unknowns=point.unknowns._replace(starts=fill_halves(point.unknowns.starts, iterate.gaps, last.halved))
    )

    def halve(unknowns: Unknowns) -> Unknowns:
        return unknowns._replace(starts=halve_intervals(unknowns.starts, halved))

    point, base_point, tangent = (
        vector._replace(unknowns=halve(vector.unknowns)) for vector in (point, base.point, base.tangent)
    )
    distance, unforeseen = jnp.where(starts_step, control.step, iterate.correction), jnp.zeros((2, *halved.shape))
    segments = next_segments(
        metric.beam, iterate.estimate, last.mesh, control.tolerance, distance**2, unforeseen, starts_step
    )
    mesh = Mesh(last.mesh.intervals * (1 + halved), jnp.where(is_void, last.mesh.segments, segments))
    tries, correction = (
        jnp.where(starts_step, 0, last.tries + ~is_void),
        jnp.where(starts_step | rough, 0.0, iterate.correction),
    )
    return base._replace(point=base_point, tangent=tangent), _Trial(point, halve(mode), mesh, halved, tries, correction)
