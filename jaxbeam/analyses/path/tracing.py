"""Arc-length continuation. One loop does it all, and each of its turns is one Newton iteration.

Every design has its own step, mesh and stage. Arrays end in an axis of designs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbeam.analyses.large_displacement import meshing
from jaxbeam.analyses.path.correcting import TOLERANCE, Iterate, iterate
from jaxbeam.analyses.path.crossing import BIFURCATION, LIMIT, REGULAR, Crossing, Signs, approach, crossing, wary
from jaxbeam.analyses.path.goal import Goal
from jaxbeam.analyses.path.metric import Point, Ruler, Scales, between
from jaxbeam.analyses.path.record import Buffer, Critical, Entry, Record
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns
from jaxbeam.analyses.status import RUNNING, Status, first_ending
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, choose, divide

# What a trial is for: the first point of a stage, the last point again on a finer mesh, a step, a step on to a new branch.
_STARTING, _RESTING, _STEPPING, _LEAVING = range(4)

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.3, 0.5, 1e-10
_BEND = 0.15  # the angle aimed at between a step's chord and its end tangents; twice that is refused
_ITERATIONS = 10


class Task(NamedTuple):
    structure: Structure
    goal: Goal
    switch: Counts  # 0 for none
    counted: Mask  # the loads are conservative
    status: Counts


class _Foothold(NamedTuple):
    """The last point that stands."""

    point: Point
    tangent: Point
    signs: Signs
    mode: Unknowns
    earlier: tuple[Lanes, Lanes]  # the distance back to the one before, and its softness
    scales: Scales


class _Plan(NamedTuple):
    purpose: Counts
    step: Lanes
    pace: Lanes  # the step that the bends of the path allow
    ahead: Lanes  # the distance to a critical point that has been seen
    width: Lanes  # of the step that may pass it
    finishing: Mask  # the trial aims at the goal
    unrecorded: Lanes  # the distance since the last entry


class Search(NamedTuple):
    record: Record
    foothold: _Foothold
    plan: _Plan
    trial: Point
    mode: Unknowns
    mesh: Mesh
    halved: Mask  # the members whose second halves wait to be filled in
    tries: Counts
    correction: Lanes
    iterations: Counts


def start(task: Task, intervals: int, steps: int) -> Search:
    structure, zero, count = task.structure, jnp.zeros(task.status.shape), jnp.zeros_like(task.status)
    point, mesh = Point(Unknowns.zero(structure, intervals), zero), meshing.first_mesh(structure.beam, intervals)
    mode, idle = Ruler(structure.beam, mesh.intervals).arbitrary(point.unknowns), jnp.zeros_like(structure.beam.length)
    record = Record(
        status=jnp.where(task.status == Status.OK, RUNNING, task.status),
        entries=Buffer.empty(Entry(point, mesh, count), steps),
        criticals=Buffer.empty(Critical(count, count, count, mode), max(4, steps // 12)),
        holding=jnp.full(zero.shape, any(load.constant for load in structure.layout.loads)),
        bifurcations=count,
    )
    foothold = _Foothold(point, point, Signs(count, zero, zero), mode, (zero, zero), Scales(idle + 1, zero + 1))
    plan = _Plan(count + _STARTING, zero, zero + _FIRST_STEP, zero + jnp.inf, zero, zero > 0, zero)
    return Search(record, foothold, plan, point, mode, mesh, idle > 0, count, zero, count)


def trace(task: Task, search: Search, spare: Array | int, iterations: Array | float = jnp.inf) -> Search:
    """Until no more than `spare` designs are running, or they have had so many `iterations` in all."""

    def goes_on(search: Search) -> Array:
        return (jnp.sum(search.record.status == RUNNING) > spare) & (search.iterations.max() < iterations)

    return lax.while_loop(goes_on, lambda search: _advance(task, search), search)


def _advance(task: Task, search: Search) -> Search:
    record, foothold, plan = search[:3]
    running, ruler = record.status == RUNNING, Ruler(task.structure.beam, search.mesh.intervals)
    goal = jnp.where(record.holding, 1.0, task.goal.value)

    def structure_at(factor: Lanes) -> Structure:
        return task.structure.scaled(jnp.where(record.holding, factor, 1.0), jnp.where(record.holding, 0.0, factor))

    def reading(point: Point) -> Lanes:
        return jnp.where(record.holding, point.factor, task.goal.reading(task.structure, point))

    def constraint(point: Point) -> Lanes:
        across = jnp.where(plan.finishing, reading(point), ruler.dot(foothold.scales, foothold.tangent, point))
        return jnp.where(plan.purpose == _STARTING, point.factor, across)

    wanted = jnp.where(plan.finishing, goal, constraint(foothold.point) + plan.step)
    found = iterate(structure_at, search.trial, search.mode, search.mesh.where(running, segments=0), constraint, wanted)
    void = ~running | search.halved.any(0)
    converged, hopeless = (~void & verdict for verdict in _judge(search, found))

    # What the step has shown, if it has converged.
    stepping, moving = plan.purpose == _STEPPING, plan.purpose >= _STEPPING
    reached, length, bend = _arrival(task, search, ruler, found)
    rise = (found.point.factor - foothold.point.factor) / foothold.scales.factor
    passed = crossing(foothold.earlier, foothold.signs, reached.signs, length, rise, task.counted)
    short, beyond = goal - reading(foothold.point), goal - reading(found.point)
    smooth = converged & (~stepping | (bend <= 2 * _BEND) & ~passed.doubtful) & (~moving | (length < 3 * plan.step))
    overshoots = smooth & moving & ~plan.finishing & (short * beyond < 0)
    critical = smooth & stepping & ~overshoots & (passed.kind != REGULAR)
    accepted = smooth & ~overshoots & ~(critical & (length > 1.05 * passed.width))
    sighted, located, rejected = critical & ~accepted, critical & accepted, hopeless | (converged & ~smooth)

    point = between(foothold.point, foothold.tangent, found.point, reached.tangent, length, passed.share)
    side = jnp.sign(ruler.work(foothold.mode, found.mode))
    mode = ruler.normal(
        jax.tree.map(lambda a, b: a * (1 - passed.share) + b * side * passed.share, foothold.mode, found.mode)
    )
    listed = located & ~record.holding
    bifurcations = record.bifurcations + (listed & (passed.kind == BIFURCATION))
    leaves = listed & (passed.kind == BIFURCATION) & (bifurcations == task.switch)
    arrived = accepted & plan.finishing & ~leaves

    unrecorded = plan.unrecorded + jnp.where(accepted & moving, length, 0.0)
    noted = (
        accepted
        & ~record.holding
        & ~leaves
        & ((plan.purpose == _STARTING) | arrived | ~listed & moving & (unrecorded > 0.3 * plan.pace))
    )
    criticals = record.criticals.append(listed, Critical(record.entries.size, passed.kind, passed.modes, mode))
    entries = record.entries.append(
        listed, Entry(point, search.mesh, jnp.minimum(foothold.signs.negatives, found.negatives))
    )
    entries = entries.append(noted, Entry(found.point, search.mesh, found.negatives))

    # The next foothold, and the plan from there.
    scales = ruler.grown(reached.scales, found.point)
    reached = _rescaled(ruler, reached, scales)
    restarts, first = arrived & record.holding, (foothold.earlier[0] == 0) & stepping
    # A first step that fails shows that the scales, which linear theory gave, are too large.
    shrunk = _rescaled(ruler, foothold, jax.tree.map(lambda a: 0.3 * a, foothold.scales))
    following = choose(accepted, reached, choose(rejected & first, shrunk, foothold))
    following = choose(leaves, _branch(task, ruler, following, point, mode), following)
    following = following._replace(
        point=following.point._replace(factor=jnp.where(restarts, 0.0, following.point.factor))
    )

    has_room = 2 * search.mesh.intervals <= len(search.trial.unknowns.starts)
    cramped = rejected & (found.correction < 0.02) & (found.crowding > 1)
    halved = (
        has_room
        & (cramped | accepted & ~arrived & ~leaves & (found.crowding > meshing.HALVE_AT))
        & (plan.purpose != _LEAVING)
    )
    purpose = jnp.where(accepted, jnp.where(leaves, _LEAVING, jnp.where(restarts, _STARTING, _STEPPING)), plan.purpose)
    purpose = jnp.where(halved.any(0) & (purpose == _STEPPING), _RESTING, purpose)

    growth = jnp.clip(
        divide(_BEND * length, jnp.maximum(bend, 1e-9) * plan.pace), 0.6, jnp.where(search.tries < 5, 2.0, 1.0)
    )
    pace = jnp.where(accepted & stepping, jnp.where(length > 0.5 * plan.pace, growth, 1.0) * plan.pace, plan.pace)
    pace = jnp.where(
        leaves, 0.1, jnp.where(restarts, _FIRST_STEP, jnp.where(rejected & ~first, 0.43 * plan.step, pace))
    )
    pace = jnp.minimum(pace, _LONGEST_STEP)
    ahead, width = _sighting(plan, passed, length, sighted, located, accepted & stepping)
    step = jnp.minimum(
        pace, jnp.where(ahead < jnp.inf, approach(ahead, width), wary(following.earlier, following.signs.softness))
    )
    to_goal = jnp.where(
        overshoots,
        length * short / (short - beyond),
        divide(goal - reading(following.point), reading(following.tangent)),
    )
    finishing = (purpose >= _STEPPING) & (
        overshoots | ~rejected & (purpose == _STEPPING) & (to_goal > 0) & (to_goal <= step)
    )
    step = jnp.where(purpose < _STEPPING, 0.0, jnp.where(finishing, to_goal, step))
    anew = converged | hopeless
    plan = choose(
        anew, _Plan(purpose, step, pace, ahead, width, finishing, jnp.where(noted | listed, 0.0, unrecorded)), plan
    )

    stalled = rejected & (~moving | (pace < _SHORTEST_STEP))
    unresolved = (~has_room & (accepted & (found.crowding > meshing.FULL_AT) | stalled & cramped)).any(0)
    endings = [
        ((entries.size > entries.room) | (criticals.size > criticals.room), Status.BUFFER_FULL),
        (accepted & (found.gauge.strain <= -1).any(0), Status.CRUSHED),
        (located & record.holding & (passed.kind == LIMIT), Status.LIMIT_POINT),
        (arrived & ~record.holding & (bifurcations < task.switch), Status.ABSENT),
        (arrived & ~record.holding, Status.OK),
        (unresolved & ~arrived, Status.UNRESOLVED),
        (stalled & ~halved.any(0) | (search.iterations > 40 * entries.room + 1000), Status.NO_CONVERGENCE),
    ]
    record = Record(first_ending(record.status, endings), entries, criticals, record.holding & ~restarts, bifurcations)
    return _next_trial(
        task, search, found, Search(record, following, plan, *search[3:6], halved, *search[7:]), anew, void
    )


def _judge(search: Search, found: Iterate) -> tuple[Mask, Mask]:
    """Whether the trial has converged, or will not. Every test is written so that a NaN fails it."""
    error, fits = found.gauge.error.max(0), (found.crowding.max(0) <= 1) | (search.plan.purpose < _STEPPING)
    contraction = divide(found.correction, search.correction)
    small = (found.correction <= 1e-9) | (found.correction <= 3e-6) & (found.correction * contraction <= 1e-10)
    # The softest mode has had a step of inverse iteration with each try.
    converged = small & (error <= TOLERANCE) & fits & (search.tries >= 2)
    contracts = (search.tries < 3) | (contraction < 1) | (found.correction < 1e-5)
    return converged, ~converged & ~(fits & contracts & (found.correction < jnp.inf) & (search.tries < _ITERATIONS))


def _arrival(task: Task, search: Search, ruler: Ruler, found: Iterate) -> tuple[_Foothold, Lanes, Lanes]:
    """The iterate as a foothold, in the last one's scales; the length of the chord; and its angle with the tangents."""
    last, purpose = search.foothold, search.plan.purpose
    starting, rates = purpose == _STARTING, ruler.sizes(found.rate.unknowns)
    speed = jnp.maximum(rates.max(0) / 0.3, ruler.thrust(found.rate.unknowns))
    span = 1 / jnp.where(speed > 0, speed, 1.0)
    by_load = search.record.holding | (task.goal.place is None)
    goal = jnp.where(search.record.holding, 1.0, task.goal.value)
    span = jnp.where(by_load & (goal != 0), jnp.minimum(span, abs(goal)), span)
    first = ruler.grown(Scales(jnp.full_like(rates, 1e-150), span), found.rate.times(span))
    scales = choose(starting, first, last.scales)

    chord, tangent = found.point.plus(-1.0, last.point), ruler.unit(scales, found.rate)
    length = jnp.sqrt(ruler.dot(scales, chord, chord))
    along = ruler.dot(scales, tangent, choose(purpose == _RESTING, last.tangent, chord))
    tangent = tangent.times(jnp.where(jnp.where(starting, by_load & (goal < 0), along < 0), -1.0, 1.0))
    cosine = divide(jnp.minimum(abs(along), ruler.dot(scales, last.tangent, chord)), length)

    signs = Signs(found.negatives, tangent.factor / scales.factor, found.softness)
    earlier = choose(purpose == _RESTING, (last.earlier[0], found.softness), (length * ~starting, last.signs.softness))
    return (
        _Foothold(found.point, tangent, signs, found.mode, earlier, scales),
        length,
        jnp.arccos(jnp.clip(cosine, -1, 1)),
    )


def _rescaled(ruler: Ruler, foothold: _Foothold, scales: Scales) -> _Foothold:
    stretch = jnp.sqrt(ruler.dot(scales, foothold.tangent, foothold.tangent))
    tangent = foothold.tangent.times(divide(1.0, stretch))
    signs, earlier = (
        foothold.signs._replace(slope=tangent.factor / scales.factor),
        (foothold.earlier[0] * stretch, foothold.earlier[1]),
    )
    return foothold._replace(tangent=tangent, signs=signs, earlier=earlier, scales=scales)


def _branch(task: Task, ruler: Ruler, last: _Foothold, point: Point, mode: Unknowns) -> _Foothold:
    """Leave a bifurcation along its mode, at a right angle to the old path, so that no step can fall back on to that."""
    latent = jnp.minimum(1.0, ruler.thrust(point.unknowns))
    motion = jnp.where(last.scales.motion.max(0) < 1e-2 * latent, 0.2 * latent, last.scales.motion.max(0))
    scales = Scales(motion + 0 * last.scales.motion, last.scales.factor)
    old, new = ruler.unit(scales, last.tangent), Point(mode, 0 * point.factor)
    new = ruler.unit(scales, new.plus(-ruler.dot(scales, old, new), old))
    # Towards the goal if that is a displacement; else so that the greatest motion is positive.
    moves = ruler.motion(mode)[:, :3].reshape(-1, len(latent))
    sense = jnp.where(moves.max(0) >= -(1 - 1e-4) * moves.min(0), 1.0, -1.0)
    if task.goal.place is not None:
        nearer = task.goal.reading(task.structure, new) * (task.goal.value - task.goal.reading(task.structure, point))
        sense = jnp.where(nearer != 0, jnp.sign(nearer), sense)
    return last._replace(
        point=point, tangent=new.times(sense), scales=scales, signs=last.signs._replace(softness=0 * latent)
    )


def _sighting(
    plan: _Plan, passed: Crossing, length: Lanes, sighted: Mask, located: Mask, stepped: Mask
) -> tuple[Lanes, Lanes]:
    """The distance to the critical point ahead, and the step that may pass it. A forecast that is overrun is dropped."""
    left = plan.ahead - jnp.where(stepped, length, 0.0)
    left = jnp.where(located | (left <= 0), jnp.inf, left)
    return jnp.where(sighted, jnp.clip(passed.share, 0.02, 0.98) * length, left), jnp.where(
        sighted, passed.width, plan.width
    )


def _next_trial(task: Task, last: Search, found: Iterate, search: Search, anew: Mask, void: Mask) -> Search:
    foothold, halved, ruler = search.foothold, search.halved, Ruler(task.structure.beam, last.mesh.intervals)
    # A little of every mode is mixed in, as inverse iteration could never leave a symmetry.
    stirred = jax.tree.map(lambda a, b: a + 0.1 * b, foothold.mode, ruler.arbitrary(foothold.mode))
    rough = void | (found.gauge.error.max(0) > 1e-2)
    going = choose(rough, (last.trial, last.mode), (found.point, found.mode))
    trial, mode = choose(anew, (foothold.point.plus(search.plan.step, foothold.tangent), stirred), going)
    trial = _with_starts(trial, meshing.fill(trial.unknowns.starts, found.gaps, last.halved))

    def spread(point: Point) -> Point:
        return _with_starts(point, meshing.spread(point.unknowns.starts, halved))

    distance = jnp.where(anew, search.plan.step, found.correction)
    segments = meshing.next_segments(
        ruler.beam, found.gauge, last.mesh, TOLERANCE, distance**2, jnp.zeros((2, *halved.shape)), anew
    )
    return search._replace(
        foothold=foothold._replace(point=spread(foothold.point), tangent=spread(foothold.tangent)),
        trial=spread(trial),
        mode=mode,
        mesh=Mesh(last.mesh.intervals * (1 + halved), jnp.where(void, last.mesh.segments, segments)),
        tries=jnp.where(anew, 0, last.tries + ~void),
        correction=jnp.where(anew | rough, 0.0, found.correction),
        iterations=last.iterations + (last.record.status == RUNNING),
    )


def _with_starts(point: Point, starts: Array) -> Point:
    return point._replace(unknowns=point.unknowns._replace(starts=starts))
