"""Arc-length continuation. One loop does it all, and each of its turns is one Newton iteration.

Every design has its own step, mesh and stage. Arrays end in an axis of designs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbeam.analyses.large_displacement import meshing
from jaxbeam.analyses.path import planning
from jaxbeam.analyses.path.closure import Origin
from jaxbeam.analyses.path.correcting import Iterate, iterate
from jaxbeam.analyses.path.crossing import BIFURCATION, LIMIT, Signs, crossing
from jaxbeam.analyses.path.footholds import Foothold, arrival, on_branch
from jaxbeam.analyses.path.goal import Goal
from jaxbeam.analyses.path.metric import Point, Ruler, Scales
from jaxbeam.analyses.path.planning import LEAVING, RESTING, STARTING, STEPPING, Plan, Verdict
from jaxbeam.analyses.path.record import Buffer, Critical, Entry, Record
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns
from jaxbeam.analyses.status import RUNNING, Status, first_ending
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, choose, divide


class Task(NamedTuple):
    structure: Structure
    goal: Goal
    switch: Counts | None
    counted: Mask  # the loads are conservative
    status: Counts
    reversible: Mask  # the load may fall from zero, if that is the way to a displacement


class _Stage(NamedTuple):
    """While `holding`, the path is that of the constant loads, and its goal is all of them."""

    task: Task
    holding: Mask

    @property
    def goal(self) -> Lanes:
        return jnp.where(self.holding, 1.0, self.task.goal.value)

    @property
    def last_factor(self) -> Lanes:
        """Zero if it is not known."""
        return jnp.where(self.holding | (self.task.goal.place is None), self.goal, 0.0)

    def structure_at(self, factor: Lanes) -> Structure:
        return self.task.structure.scaled(jnp.where(self.holding, factor, 1.0), jnp.where(self.holding, 0.0, factor))

    def reading(self, point: Point) -> Lanes:
        return jnp.where(self.holding, point.factor, self.task.goal.reading(self.task.structure, point))


class _Trial(NamedTuple):
    point: Point
    mode: Unknowns
    mesh: Mesh
    halved: Mask  # the members whose second halves wait to be filled in
    tries: Counts
    correction: Lanes


class Search(NamedTuple):
    record: Record
    foothold: Foothold
    plan: Plan
    trial: _Trial
    unrecorded: Lanes  # the distance since the last entry
    iterations: Counts
    origin: Origin


def start(task: Task, intervals: int, steps: int) -> Search:
    structure, zero, count = task.structure, jnp.zeros(task.status.shape), jnp.zeros_like(task.status)
    point, mesh = Point(Unknowns.zero(structure, intervals), zero), meshing.first_mesh(structure.beam, intervals)
    mode, idle = Ruler(structure.beam, mesh.intervals).arbitrary(point.unknowns), jnp.zeros_like(structure.beam.length)
    record = Record(
        status=jnp.where(task.status == Status.OK, RUNNING, task.status),
        entries=Buffer.empty(Entry(point, mesh, count), steps),
        criticals=Buffer.empty(Critical(count, count, count, mode), max(4, steps // 10)),
        holding=jnp.full(zero.shape, any(load.constant for load in structure.layout.loads)),
        bifurcations=count,
    )
    signs, scales = Signs(count, zero, zero, zero > 0), Scales(idle + 1, zero + 1)
    foothold, trial = (
        Foothold(point, point, signs, mode, (zero, zero), scales),
        _Trial(point, mode, mesh, idle > 0, count, zero),
    )
    return Search(record, foothold, Plan.first(len(zero)), trial, zero, count, Origin.at(foothold))


def trace(task: Task, search: Search, iterations: Array | float = jnp.inf) -> Search:
    """Until no design is running, or they have had so many `iterations` in all."""

    def goes_on(search: Search) -> Array:
        return jnp.any(search.record.status == RUNNING) & (search.iterations.max() < iterations)

    return lax.while_loop(goes_on, lambda search: _advance(task, search), search)


def _advance(task: Task, search: Search) -> Search:
    record, last, plan, trial = search[:4]
    stage, ruler, running = (
        _Stage(task, record.holding),
        Ruler(task.structure.beam, trial.mesh.intervals),
        record.status == RUNNING,
    )
    found, void = _corrected(stage, ruler, search), ~running | trial.halved.any(0)

    # What the step has shown, if it has converged.
    step = arrival(ruler, last, found, plan.purpose == STARTING, plan.purpose == RESTING, stage.last_factor)
    step = step.reversed((plan.purpose == STARTING) & _lies_against_load(stage, ruler, step.foothold))
    rise = (found.point.factor - last.point.factor) / last.scales.factor
    passed = crossing(last.signs, step.foothold.signs, step.length, rise, step.bend, task.counted)
    short, beyond = stage.goal - stage.reading(last.point), stage.goal - stage.reading(found.point)
    converged, hopeless = (~void & a for a in planning.convergence(plan, found, trial.tries, trial.correction))
    verdict = planning.judge(plan, converged, hopeless, step, passed, short * beyond < 0)

    listed, switch = verdict.located & ~record.holding, 0 if task.switch is None else task.switch
    bifurcations = record.bifurcations + (listed & (passed.kind == BIFURCATION))
    leaves = (bifurcations == switch) & (bifurcations > record.bifurcations)
    arrived = verdict.accepted & plan.finishing & ~leaves
    restarts = arrived & record.holding

    # The short steps that close in on a critical point are not recorded.
    point, mode = step.within(ruler, last, passed.share)
    unrecorded = search.unrecorded + jnp.where(verdict.accepted & plan.moves, step.length, 0.0)
    noted = (plan.purpose == STARTING) | arrived | ~listed & plan.moves & (unrecorded > 0.3 * plan.pace)
    noted &= verdict.accepted & ~record.holding & ~leaves
    criticals = record.criticals.append(listed, Critical(record.entries.size, passed.kind, passed.modes, mode))
    entries = record.entries.append(
        listed, Entry(point, trial.mesh, jnp.minimum(last.signs.negatives, found.negatives))
    )
    entries = entries.append(noted, Entry(found.point, trial.mesh, found.negatives))

    # A first step that fails shows that the scales, which linear theory gave, are too large.
    foothold = choose(verdict.rejected & (last.earlier[0] == 0), last.shrunk(0.3), last)
    foothold = choose(verdict.accepted, step.foothold.grown(ruler), foothold)
    if task.switch is not None:
        foothold = choose(leaves, _towards_goal(stage, on_branch(ruler, foothold, point, mode)), foothold)
    foothold = foothold._replace(point=foothold.point._replace(factor=foothold.point.factor * ~restarts))
    closes = verdict.accepted & (plan.purpose == STEPPING) & search.origin.is_passed(ruler, last, step)
    origin = choose(leaves | verdict.accepted & (plan.purpose == STARTING), Origin.at(foothold), search.origin)

    halved, unresolved = _refinement(trial, found, verdict, ~arrived & ~leaves & (plan.purpose != LEAVING))
    purpose = jnp.where(
        verdict.accepted, jnp.where(leaves, LEAVING, jnp.where(restarts, STARTING, STEPPING)), plan.purpose
    )
    purpose = jnp.where(halved.any(0) & (purpose == STEPPING), RESTING, purpose)
    to_goal = divide(stage.goal - stage.reading(foothold.point), stage.reading(foothold.tangent))
    to_goal = jnp.where(verdict.overshot, step.length * short / (short - beyond), to_goal)
    following = choose(verdict.ended, planning.replan(plan, verdict, step, passed, purpose, foothold, to_goal), plan)

    stalled = verdict.rejected & (~plan.moves | (following.pace < planning.SHORTEST_STEP)) & ~halved.any(0)
    endings = [
        (entries.is_overfull | criticals.is_overfull, Status.BUFFER_FULL),
        (verdict.accepted & (found.gauge.strain <= -1).any(0), Status.CRUSHED),
        (verdict.located & record.holding & (passed.kind == LIMIT), Status.LIMIT_POINT),
        (arrived & ~restarts & (bifurcations < switch), Status.ABSENT),
        (arrived & ~restarts, Status.OK),
        (closes & ~leaves, Status.CLOSED_BRANCH),
        (unresolved & (verdict.accepted | stalled), Status.UNRESOLVED),
        (stalled | (search.iterations > 40 * entries.rows.shape[1] + 1000), Status.NO_CONVERGENCE),
    ]
    record = Record(first_ending(record.status, endings), entries, criticals, record.holding & ~restarts, bifurcations)
    foothold, trial = _next_trial(ruler, trial, found, foothold, following, halved, verdict.ended, void)
    return Search(
        record, foothold, following, trial, unrecorded * ~(noted | listed), search.iterations + running, origin
    )


def _corrected(stage: _Stage, ruler: Ruler, search: Search) -> Iterate:
    record, foothold, plan, trial = search[:4]

    def constraint(point: Point) -> Lanes:
        across = jnp.where(plan.finishing, stage.reading(point), ruler.dot(foothold.scales, foothold.tangent, point))
        return jnp.where(plan.purpose == STARTING, point.factor, across)

    # At rest the foothold lacks the states in the new intervals, which the trial has.
    base = constraint(choose(plan.purpose == RESTING, trial.point, foothold.point))
    wanted, mesh = (
        jnp.where(plan.finishing, stage.goal, base + plan.step),
        trial.mesh.where(record.status == RUNNING, segments=0),
    )
    return iterate(stage.structure_at, trial.point, trial.mode, mesh, constraint, wanted, plan.tolerance)


def _lies_against_load(stage: _Stage, ruler: Ruler, first: Foothold) -> Mask:
    """Whether a rising load moves the displacement away from its goal. One that hardly moves at first may yet turn."""
    task = stage.task
    if task.goal.place is None or task.switch is not None:
        return jnp.zeros_like(stage.holding)
    rate = stage.reading(first.tangent) * jnp.sign(stage.goal - stage.reading(first.point))
    motion = ruler.sizes(first.tangent.unknowns).max(0) * (1.0 if task.goal.place[0] == 2 else ruler.beam.length.max(0))
    distance = abs(stage.goal - stage.reading(first.point))
    return task.reversible & ~stage.holding & (-rate > jnp.minimum(1e-2 * motion, distance))


def _towards_goal(stage: _Stage, foothold: Foothold) -> Foothold:
    if stage.task.goal.place is None:
        return foothold
    away = stage.reading(foothold.tangent) * (stage.goal - stage.reading(foothold.point)) < 0
    return foothold._replace(tangent=foothold.tangent.times(jnp.where(away, -1.0, 1.0)))


def _refinement(trial: _Trial, found: Iterate, verdict: Verdict, allowed: Mask) -> tuple[Mask, Mask]:
    """The members whose intervals are to be halved, and the designs in which one has no room for that."""
    has_room = 2 * trial.mesh.intervals <= len(trial.mode.starts)
    # A trial that is all but right, and yet too long for its intervals, may be so however short the step.
    cramped = verdict.rejected & (found.correction < 0.02) & (found.crowding > 1)
    halved = allowed & has_room & (cramped | verdict.accepted & (found.crowding > meshing.HALVE_AT))
    return halved, allowed & (~has_room & (cramped | verdict.accepted & (found.crowding > meshing.FULL_AT))).any(0)


def _next_trial(
    ruler: Ruler, last: _Trial, found: Iterate, foothold: Foothold, plan: Plan, halved: Mask, anew: Mask, void: Mask
) -> tuple[Foothold, _Trial]:
    # A little of every mode is mixed in, as inverse iteration could never leave a symmetry.
    stirred = jax.tree.map(lambda a, b: a + 0.1 * b, foothold.mode, ruler.arbitrary(foothold.mode))
    rough = void | (found.gauge.error.max(0) > 1e-2)
    going = choose(rough, (last.point, last.mode), (found.point, found.mode))
    point, mode = choose(anew, (foothold.point.plus(plan.step, foothold.tangent), stirred), going)
    point = point._replace(
        unknowns=point.unknowns._replace(starts=meshing.fill(point.unknowns.starts, found.gaps, last.halved))
    )

    def spread(unknowns: Unknowns) -> Unknowns:
        return unknowns._replace(starts=meshing.spread(unknowns.starts, halved))

    point, base, tangent = (
        own._replace(unknowns=spread(own.unknowns)) for own in (point, foothold.point, foothold.tangent)
    )
    distance, unforeseen = jnp.where(anew, plan.step, found.correction), jnp.zeros((2, *halved.shape))
    segments = meshing.next_segments(ruler.beam, found.gauge, last.mesh, plan.tolerance, distance**2, unforeseen, anew)
    mesh = Mesh(last.mesh.intervals * (1 + halved), jnp.where(void, last.mesh.segments, segments))
    tries, correction = jnp.where(anew, 0, last.tries + ~void), jnp.where(anew | rough, 0.0, found.correction)
    return foothold._replace(point=base, tangent=tangent), _Trial(point, spread(mode), mesh, halved, tries, correction)
