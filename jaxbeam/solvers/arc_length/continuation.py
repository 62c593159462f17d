"""Arc-length continuation. One loop does it all, and each of its turns is one Newton iteration.

Every design has its own step, mesh and stage. Arrays end in an axis of designs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbeam.assembly.shooting.mesh import Mesh, Refinement, fill_halves, halve_intervals, next_segments
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, tree_where
from jaxbeam.numerics.loops import stacked_while_loop
from jaxbeam.results.status import RUNNING, Status, first_termination, set_running
from jaxbeam.solvers.arc_length.corrector import (
    BranchOrigin,
    ConvergedPoint,
    CorrectedPoint,
    TrialStep,
    corrector,
    elastic_corrections,
    switch_branch,
    trial_step,
)
from jaxbeam.solvers.arc_length.critical_points import (
    BIFURCATION,
    LIMIT,
    Crossing,
    PreviousPoint,
    TestFunctions,
    critical_crossing,
)
from jaxbeam.solvers.arc_length.event_location import Approach, LocationState, turns_at_event
from jaxbeam.solvers.arc_length.events import Arrival, Transition
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, PathPoint, Scales
from jaxbeam.solvers.arc_length.problem import PathProblem, Stage, has_turned_away, lies_against_load, towards_goal
from jaxbeam.solvers.arc_length.record import Buffer, CriticalEntry, PathEntry, PathRecord, StepEntry, blank_entry
from jaxbeam.solvers.arc_length.step_control import (
    REMESHING,
    RESTARTING,
    ROUGH,
    SHORTEST_STEP,
    STARTING,
    STEPPING,
    SWITCHING,
    PathControl,
    PathDecision,
    convergence,
    decide_step,
    next_control,
)

_TOO_ROUGH = 1e-2  # the error of truncation above which an iteration is done again
_RECORDED = 0.3  # of the step size: the short steps that close in on a critical point are not recorded
_SHRINK = 0.3  # of the scales, after a first step that fails
_ITERATIONS_A_STATE, _MORE_ITERATIONS = 40, 1000  # the most in all


class _Trial(NamedTuple):
    point: PathPoint
    mode: Unknowns
    mesh: Mesh
    halved: Mask  # the members whose second halves wait to be filled in
    tries: Counts
    correction: Lanes
    location: LocationState


class ArcLengthState(NamedTuple):
    record: PathRecord
    base: ConvergedPoint
    control: PathControl
    trial: _Trial
    unrecorded: Lanes  # the distance since the last entry
    iterations: Counts
    origin: BranchOrigin | None  # a path with a history never comes back to where it was


def initial_state(problem: PathProblem, intervals: int, steps: int) -> ArcLengthState:
    structure, zero, count = problem.structure, jnp.zeros(problem.status.shape), jnp.zeros_like(problem.status)
    entry, memory = blank_entry(structure, intervals, problem.events)
    point, mesh, idle = entry.point, entry.mesh, jnp.zeros_like(structure.rod.length)
    mode = problem.metric(mesh.intervals).random_mode(point.unknowns)
    record = PathRecord(
        status=set_running(problem.status),
        entries=Buffer.empty(entry, steps),
        criticals=Buffer.empty(CriticalEntry(count, count, count, mode), max(4, steps // 10)),
        preloading=jnp.full(zero.shape, any(load.constant for load in structure.layout.loads)),
        bifurcations=count,
        memory=memory,
    )
    tests, scales = TestFunctions(count, zero, zero, zero > 0), Scales(idle + 1, zero + 1)
    base = ConvergedPoint(point, point, tests, mode, PreviousPoint(zero, zero), scales)
    trial = _Trial(point, mode, mesh, idle > 0, count, zero, LocationState.afresh(zero > 0))
    control = PathControl.first(len(zero), None if problem.events is None else problem.events.accuracy)
    return ArcLengthState(
        record, base, control, trial, zero, count, BranchOrigin.at(base) if problem.events is None else None
    )


def follow_path(problem: PathProblem, state: ArcLengthState, iterations: Array | float = jnp.inf) -> ArcLengthState:
    """Iterate until no design is running, or they have had so many `iterations` in all."""

    def is_running(state: ArcLengthState) -> Array:
        return jnp.any(state.record.status == RUNNING) & (state.iterations.max() < iterations)

    return stacked_while_loop(is_running, lambda state: _advance(problem, state), state, most_axes=2)


class _Outcome(NamedTuple):
    """What an iteration has shown of its step."""

    iterate: CorrectedPoint
    is_void: Mask  # it served only to fill in a new mesh
    step: TrialStep
    passed: Crossing
    decision: PathDecision
    to_goal: Lanes  # from the step's start, if it has overshot
    critical: PathPoint  # the point that it has passed, if any
    mode: Unknowns  # there
    approach: Approach | None


class _Milestones(NamedTuple):
    lists: Mask  # a critical point
    bifurcations: Counts
    switches: Mask
    arrives: Mask  # at the goal of the stage
    restarts: Mask  # the constant loads are complete
    transition: Transition  # the events' own


def _advance(problem: PathProblem, state: ArcLengthState) -> ArcLengthState:
    record, control, trial = state.record, state.control, state.trial
    stage, metric = Stage(problem, record.preloading), problem.metric(trial.mesh.intervals)
    outcome = _try_step(stage, metric, state)
    iterate, decision, reached = outcome.iterate, outcome.decision, _milestones(problem, state, outcome)
    record, unrecorded = _recorded(problem, state, outcome, reached)
    base = _next_base(stage, metric, state.base, outcome, reached)
    origin, closes = state.origin, jnp.zeros_like(decision.accepted)
    if origin is not None:
        closes = decision.accepted & (control.purpose == STEPPING) & origin.is_passed(metric, state.base, outcome.step)
        sets_out = reached.switches | decision.accepted & (control.purpose == STARTING)
        origin = tree_where(sets_out, BranchOrigin.at(base), origin)

    can_refine = 2 * trial.mesh.intervals <= len(trial.mode.starts)
    accepted, rejected = decision.accepted, decision.rejected
    refinement = Refinement.after(iterate.indicator, iterate.correction, accepted, rejected, can_refine)
    may_refine = ~reached.arrives & ~reached.switches & (control.purpose != SWITCHING) & ~reached.transition.switches
    halved = may_refine & refinement.is_halved
    unresolved = may_refine & (refinement.is_full & (refinement.is_too_coarse | decision.accepted)).any(0)
    following = _next_control(stage, control, outcome, reached, base, halved.any(0))

    stalled = decision.rejected & (~control.moves | (following.step_size < SHORTEST_STEP)) & ~halved.any(0)
    ends = reached.arrives & ~reached.restarts
    most = _ITERATIONS_A_STATE * record.entries.rows.shape[1] + _MORE_ITERATIONS
    terminations = [
        (record.entries.is_overfull | record.criticals.is_overfull, Status.BUFFER_FULL),
        (decision.accepted & (iterate.estimate.strain <= -1).any(0), Status.CRUSHED),
        (reached.transition.status != RUNNING, reached.transition.status),
        (decision.located & stage.preloading & (outcome.passed.kind == LIMIT), Status.LIMIT_POINT),
        (ends & (reached.bifurcations < (0 if problem.switch is None else problem.switch)), Status.ABSENT),
        (ends, Status.OK),
        (decision.accepted & has_turned_away(stage, iterate.point), Status.ABSENT),
        (closes & ~reached.switches, Status.CLOSED_BRANCH),
        (unresolved & (decision.accepted | stalled), Status.UNRESOLVED),
        (stalled | (state.iterations > most), Status.NO_CONVERGENCE),
    ]
    iterations = state.iterations + (record.status == RUNNING)
    record = record._replace(status=first_termination(record.status, terminations))
    base, trial = _next_trial(metric, trial, outcome, base, following, halved)
    trial = trial._replace(point=problem.admissible(record.memory, trial.point))
    return ArcLengthState(record, base, following, trial, unrecorded, iterations, origin)


def _try_step(stage: Stage, metric: ArcLengthMetric, state: ArcLengthState) -> _Outcome:
    """One iteration of the corrector, and the decision on its step."""
    base, control, trial, running = state.base, state.control, state.trial, state.record.status == RUNNING
    starting, restarting = control.purpose == STARTING, control.purpose == RESTARTING
    standing, finishing = ~control.moves & ~starting, control.finishing & ~trial.location.is_held
    problem, memory = stage.problem, state.record.memory

    def across(point: PathPoint) -> Lanes:
        return metric.dot(base.scales, base.tangent, point)

    def constraint(point: PathPoint) -> Lanes:
        return jnp.where(starting, point.factor, jnp.where(finishing, stage.value_at(point), across(point)))

    def step_to(iterate: CorrectedPoint) -> TrialStep:
        step = trial_step(metric, base, iterate, starting, standing, stage.last_factor)
        turns = starting & lies_against_load(stage, metric, step.base)
        return step.reversed(turns | restarting & turns_at_event(base, step.base))

    # On a new mesh the base lacks the states in the new intervals, which the trial has.
    gone = constraint(metric.chord(tree_where(standing, trial.point, base.point), trial.point))
    shortfall = jnp.where(
        finishing, stage.goal - stage.value_at(trial.point), (control.step - gone) * ~trial.location.is_held
    )
    mesh, is_void = trial.mesh.where(running, segments=0), ~running | trial.halved.any(0)
    solve = functools.partial(elastic_corrections, stage.structure_at)
    if problem.events is not None:
        solve = functools.partial(problem.events.corrections, stage.structure_at, memory, trial.location.cycles)
    iterate, linearisation = corrector(
        solve, metric, trial.point, trial.mode, mesh, constraint, shortfall, control.tolerance
    )
    step, approach = step_to(iterate), None
    if problem.events is not None:
        # A restart only finds the new tangent.
        stays = jax.tree.map(lambda a: jnp.where(restarting, 0.0, a), iterate.change)
        point, tangent = problem.admissible(memory, metric.retract(trial.point, stays)), step.base.tangent
        gone = jnp.where(control.moves, across(metric.chord(base.point, point)), jnp.nan)
        detection = problem.events.detect(memory, linearisation, point, metric.chord(trial.point, point), tangent, gone)
        to_goal = divide(stage.goal - stage.value_at(point), stage.value_at(tangent))
        approach = Approach.of(detection, control, trial.tries, trial.location, gone, across(tangent), to_goal)
        iterate = iterate.moved(metric, trial.point, stays.plus(approach.shift, tangent))
        iterate = iterate._replace(point=problem.admissible(memory, iterate.point))
        step, finishing = step_to(iterate), finishing & ~approach.is_held

    rise = (iterate.point.factor - base.point.factor) / base.scales.factor
    passed = critical_crossing(base.tests, step.base.tests, step.length, rise, step.bend, problem.is_conservative)
    passed = passed.sharpened(control.loosest / ROUGH)
    short, beyond = stage.goal - stage.value_at(base.point), stage.goal - stage.value_at(iterate.point)
    converged, diverged = (
        ~is_void & a for a in convergence(control, iterate, trial.tries, trial.correction, 3 if approach is None else 5)
    )
    if approach is not None:
        converged, diverged = approach.judged(converged, diverged, trial.location, step.length, control.step)
    decision = decide_step(control._replace(finishing=finishing), converged, diverged, step, passed, short * beyond < 0)
    to_goal = step.length * short / (short - beyond)
    critical = step.within(metric, base, passed.fraction)
    return _Outcome(iterate, is_void, step, passed, decision, to_goal, *critical, approach)


def _milestones(problem: PathProblem, state: ArcLengthState, outcome: _Outcome) -> _Milestones:
    record, lists = state.record, outcome.decision.located & ~state.record.preloading
    bifurcates = lists & (outcome.passed.kind == BIFURCATION)
    switches = bifurcates & (record.bifurcations + 1 == (0 if problem.switch is None else problem.switch))
    arrives = outcome.decision.accepted & state.control.finishing & ~switches
    arrives &= outcome.approach is None or ~outcome.approach.is_held
    transition = _transition(problem, state, outcome)
    restarts = arrives & record.preloading
    return _Milestones(lists, record.bifurcations + bifurcates, switches, arrives, restarts, transition)


def _transition(problem: PathProblem, state: ArcLengthState, outcome: _Outcome) -> Transition:
    record, control, point, approach = state.record, state.control, outcome.iterate.point, outcome.approach
    unchanged = Transition(
        record.memory, point, jnp.zeros_like(record.preloading), jnp.full_like(record.status, RUNNING)
    )
    if problem.events is None or approach is None:
        return unchanged
    tests = outcome.step.base.tests
    arrival = Arrival(
        point=point,
        detection=approach.detection,
        has_moved=control.moves,
        is_first=control.purpose == STARTING,
        at_event=approach.at_event,
        slope=tests.slope,
        is_unstable=jnp.where(problem.is_conservative, tests.sign_count > 0, tests.sign_count % 2 == 1),
        passes_critical=outcome.decision.located,
        preloading=record.preloading,
        row=record.entries.size,
    )
    return tree_where(
        outcome.decision.accepted, problem.events.commit(problem.structure, record.memory, arrival), unchanged
    )


def _recorded(
    problem: PathProblem, state: ArcLengthState, outcome: _Outcome, reached: _Milestones
) -> tuple[PathRecord, Lanes]:
    """The record with this step's points, and the distance since its last."""
    record, control, mesh = state.record, state.control, state.trial.mesh
    iterate, passed, accepted = outcome.iterate, outcome.passed, outcome.decision.accepted
    unrecorded = state.unrecorded + jnp.where(accepted & control.moves, outcome.step.length, 0.0)
    is_due = ~reached.lists & control.moves & (unrecorded > _RECORDED * control.step_size)
    is_kept = (control.purpose == STARTING) | reached.arrives | is_due
    is_kept &= accepted & ~record.preloading & ~reached.switches
    within = at_end = None
    if problem.events is not None:
        is_kept = accepted & (control.moves | (control.purpose == STARTING) | reached.transition.switches)
        within = StepEntry(problem.events.entry(record.memory), record.preloading, control.moves, control.moves)
        at_end = within._replace(history=problem.events.entry(reached.transition.memory), is_critical=is_kept & False)
    critical = CriticalEntry(record.entries.size, passed.kind, passed.modes, outcome.mode)
    unstable_modes = jnp.minimum(state.base.tests.sign_count, iterate.sign_count)
    entries = record.entries.append(reached.lists, PathEntry(outcome.critical, mesh, unstable_modes, within))
    entries = entries.append(is_kept, PathEntry(iterate.point, mesh, iterate.sign_count, at_end))
    criticals, preloading = record.criticals.append(reached.lists, critical), record.preloading & ~reached.restarts
    record = PathRecord(record.status, entries, criticals, preloading, reached.bifurcations, reached.transition.memory)
    return record, unrecorded * ~(is_kept | reached.lists)


def _next_base(
    stage: Stage, metric: ArcLengthMetric, last: ConvergedPoint, outcome: _Outcome, reached: _Milestones
) -> ConvergedPoint:
    # A first step that fails shows that the scales, which linear theory gave, are too large.
    base = tree_where(outcome.decision.rejected & (last.previous.distance == 0), last.shrunk(_SHRINK), last)
    following = outcome.step.base._replace(point=reached.transition.point)
    base = tree_where(outcome.decision.accepted, following.grown(metric), base)
    if stage.problem.switch is not None:
        on_branch = switch_branch(metric, base, outcome.critical, outcome.mode)
        base = tree_where(reached.switches, towards_goal(stage, on_branch), base)
    return base._replace(point=base.point._replace(factor=base.point.factor * ~reached.restarts))


def _next_control(
    stage: Stage, control: PathControl, outcome: _Outcome, reached: _Milestones, base: ConvergedPoint, remeshes: Mask
) -> PathControl:
    decision = outcome.decision
    purpose = jnp.where(reached.switches, SWITCHING, jnp.where(reached.restarts, STARTING, STEPPING))
    again = jnp.where(control.purpose == STARTING, STARTING, RESTARTING)
    purpose = jnp.where(decision.accepted, jnp.where(reached.transition.switches, again, purpose), control.purpose)
    # What an accepted step does to the memory may leave its point a little out of equilibrium.
    remeshes |= decision.rejected & (stage.problem.events is not None)
    purpose = jnp.where(remeshes & (purpose == STEPPING), REMESHING, purpose)
    to_goal = divide(stage.goal - stage.value_at(base.point), stage.value_at(base.tangent))
    to_goal = jnp.where(decision.overshot, outcome.to_goal, to_goal)
    following = next_control(control, decision, outcome.step, outcome.passed, purpose, base, to_goal, stage.preloading)
    return tree_where(decision.ended, following, control)


def _next_trial(
    metric: ArcLengthMetric, last: _Trial, outcome: _Outcome, base: ConvergedPoint, control: PathControl, halved: Mask
) -> tuple[ConvergedPoint, _Trial]:
    iterate, is_void, starts_step, approach = outcome.iterate, outcome.is_void, outcome.decision.ended, outcome.approach
    # A little of every mode is mixed in, as inverse iteration could never leave a symmetry.
    stirred = jax.tree.map(lambda a, b: a + 0.1 * b, base.mode, metric.random_mode(base.mode))
    rough = is_void | (iterate.estimate.error.max(0) > _TOO_ROUGH)
    step, location = control.step, last.location
    if approach is not None:
        # The new base has new scales.
        stretch = jnp.sqrt(metric.dot(base.scales, outcome.step.base.tangent, outcome.step.base.tangent))
        step = jnp.minimum(step, jnp.where(outcome.decision.accepted, approach.detection.forecast * stretch, jnp.inf))
        following = tree_where(
            rough, location, approach.next_location(location, last.tries, iterate.correction, last.correction)
        )
        location = tree_where(starts_step, LocationState.afresh(step < control.step), following)
    predictor = metric.retract(base.point, base.tangent.scaled(step))
    going = tree_where(rough, (last.point, last.mode), (iterate.point, iterate.mode))
    point, mode = tree_where(starts_step, (predictor, stirred), going)
    starts = fill_halves(metric.rod, point.unknowns.starts, iterate.gaps, last.halved)
    point = point._replace(unknowns=point.unknowns._replace(starts=starts))

    def halve(unknowns: Unknowns) -> Unknowns:
        return unknowns._replace(starts=halve_intervals(unknowns.starts, halved))

    point, base_point, tangent = (a._replace(unknowns=halve(a.unknowns)) for a in (point, base.point, base.tangent))
    distance, unforeseen = jnp.where(starts_step, step, iterate.correction), jnp.zeros((2, *halved.shape))
    segments = next_segments(
        metric.rod, iterate.estimate, last.mesh, control.tolerance, distance**2, unforeseen, starts_step
    )
    mesh = Mesh(last.mesh.intervals * (1 + halved), jnp.where(is_void, last.mesh.segments, segments))
    tries = jnp.where(starts_step, 0, last.tries + ~is_void)
    correction = jnp.where(starts_step | rough, 0.0, iterate.correction)
    trial = _Trial(point, halve(mode), mesh, halved, tries, correction, location)
    return base._replace(point=base_point, tangent=tangent), trial
