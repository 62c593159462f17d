"""Plastic hinges behind the path solver's interface for events.

Where several events fall together they are taken one at a time, as Lemke's method takes them: of the hinges that would
turn backwards the first to stop unloads, and else the section whose margin falls fastest yields.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, tree_stack, tree_where
from jaxbeam.results.collapse import Ending
from jaxbeam.results.status import RUNNING, Status, first_termination
from jaxbeam.solvers.arc_length.corrector import with_loads
from jaxbeam.solvers.arc_length.events import AT_ONCE, Arrival, Corrections, EventDetection, StructureAt, Transition
from jaxbeam.solvers.arc_length.metric import ArcLengthMetric, InternalVariables, PathPoint, Reach
from jaxbeam.solvers.arc_length.step_control import ROUGH
from jaxbeam.solvers.plasticity.pushover.equations import HingedFrame
from jaxbeam.solvers.plasticity.pushover.hinges import BySlot, Edges, Hinges, from_twin, outwards, stepped
from jaxbeam.solvers.plasticity.pushover.mechanism import Linkage
from jaxbeam.solvers.plasticity.pushover.sections import SPARE
from jaxbeam.solvers.plasticity.pushover.sites import AT_YIELD, SQUASHED, Sites, Survey, switched
from jaxbeam.solvers.plasticity.pushover.strength import Strength
from jaxbeam.solvers.plasticity.pushover.tangent import from_rows, linearise_hinged

THEORIES = FIRST_ORDER, SECOND_ORDER, LARGE_DISPLACEMENT = range(3)

_EXACT = 1e-11  # the tolerance in a linearised theory
_FALLS = 1e-6  # the least rate of a margin that counts
_LOST = 1e-5  # a margin this far below zero, and rising, has hidden an event
_GRACE = 1e-6  # keeps a hinge that has just come to rest from forming again by the error of a step
_BACKWARDS = 1e-7  # a rate of rotation that counts, over that of the frame's motion
# How far a hinge may travel in a step, in intervals, unless that would cut the step below this length.
_TRAVELS = (0.005, 0.01), (0.04, 1e-6)
_LEVEL = 1e-7  # a slope of the load at which it has reached its peak
_ENDLESS = 20.0  # yield rotations, and a radian, after which a frame on a foundation is taken never to collapse
_SPARE_PIVOTS = 32  # beyond two for each slot, after which Lemke's method is taken to cycle
_IDLE = 1e-10  # a rate of every margin at which the frame will never yield
# How near to its event an iterate must lie. The secant that finds an unloading is slower than Newton's method.
_WITHIN, _WITHIN_UNLOADING = 2e-4, 2e-7


class Rules(NamedTuple):
    theory: int
    interaction: str | None
    inner_slots: int
    goal: str | None  # "factor" or "displacement"

    @property
    def stops(self) -> bool:
        """At the peak or at a mechanism."""
        return self.goal is None


class Memory(NamedTuple):
    hinges: Hinges
    event: Counts  # that ended the last step, as `Sites.chosen` takes it
    margins: Sites  # at the last accepted point. Those of unloading are the hinges' rates of rotation.
    has_unloaded: Mask  # there
    pivots: Counts  # taken there
    is_tangential: Mask  # a hinge has unloaded there because its rotation has come to rest
    mechanism: BySlot  # its rotations, at the peak or so far
    peak: Counts  # its row of the record, or −1
    ending: Counts
    culprit: Counts  # the slot that has ended the path, as an index into those of all members
    factor: Lanes
    way: Lanes  # the sign of the load as it sets out


class StepHistory(NamedTuple):
    hinges: Hinges  # after the step and its event
    event: Counts
    least_margin: Lanes


class _Detected(NamedTuple):
    event: Counts
    survey: Survey  # at the event
    mechanism: BySlot
    is_idle: Mask


class PlasticHinges(eqx.Module):
    strength: Strength
    linkage: Linkage
    yield_rotation: Lanes  # the greatest of any member
    rules: Rules = eqx.field(static=True)

    @staticmethod
    def of(structure: Structure, strength: Strength, rules: Rules) -> "PlasticHinges":
        """For one design."""
        length = structure.beam.length
        rotation = (strength.capacity(0.5 + 0 * length, length) / strength.stiffness(structure.beam)).max()
        return PlasticHinges(strength, Linkage.of(structure), jnp.where(rotation > 0, rotation, 1.0), rules)

    @property
    def reach(self) -> Reach:
        if self.rules.theory == LARGE_DISPLACEMENT:
            return Reach(jnp.minimum(Reach().first, self.yield_rotation))
        return Reach(self.yield_rotation, np.inf)

    @property
    def accuracy(self) -> float:
        return ROUGH if self.rules.theory == LARGE_DISPLACEMENT else _EXACT

    def initial(self, structure: Structure) -> tuple[InternalVariables, Memory]:
        hinges = Hinges.none(self.rules.inner_slots, structure.beam.length.shape)
        zero = jnp.zeros(structure.beam.length.shape[1:])
        none, goal = zero.astype(int) - 1, zero.astype(int) + Ending.UNTIL
        return hinges.variables, Memory(
            hinges, none, Sites.spare(hinges), zero > 0, none + 1, zero > 0, hinges.sign, none, goal, none, zero, zero
        )

    def corrections(
        self,
        structure_at: StructureAt,
        memory: Memory,
        cycles: Mask,
        trial: PathPoint,
        mesh: Mesh,
        loads: Unknowns,
        tolerance: Lanes,
    ) -> Corrections:
        frame = HingedFrame(structure_at, self.strength, memory.hinges, mesh, is_cautious=cycles)
        tangent, residuals, conditions, estimate, surveyed = linearise_hinged(frame, trial, reverse_mode=False)
        conditions = jnp.stack([conditions, 0 * conditions, 0 * conditions], axis=1)
        changes, variables, sign_count = tangent.corrections(with_loads(residuals, loads), conditions, np.eye(3)[1])
        zero = jnp.zeros_like(trial.factor)
        step, rate = (PathPoint(changes.case(i), zero + i, from_rows(variables[:, i])) for i in range(2))
        return Corrections(step, rate, changes.case(2), sign_count, estimate, residuals.starts, (frame, surveyed))

    def admissible(self, structure: Structure, memory: Memory, point: PathPoint) -> PathPoint:
        return point._replace(internal=memory.hinges.admissible(structure.beam, point.variables))

    def entry(self, memory: Memory) -> StepHistory:
        return StepHistory(memory.hinges, memory.event, memory.margins.yields.min(axis=(0, 1, 2)))

    def detect(
        self, memory: Memory, linearisation: Any, point: PathPoint, change: PathPoint, tangent: PathPoint, gone: Lanes
    ) -> EventDetection:
        frame, surveyed = linearisation
        structure = frame.structure_at(point.factor)
        found, changes = jax.vmap(surveyed, out_axes=(None, 0))(tree_stack(change, tangent))
        found = _ahead(found, 1.0, jax.tree.map(lambda a: a[0], changes))
        slopes: Survey = jax.tree.map(lambda a: a[1], changes)
        stands, gone = jnp.isnan(gone), jnp.nan_to_num(gone)
        mechanism = self._mechanism(frame, structure, memory, stands & (memory.peak < 0))
        margins, rates = _with_flow(frame, structure, memory, found, slopes.margins, tangent, gone)
        grace = _GRACE * (memory.is_tangential & (stands | (memory.margins.yields < 10 * _GRACE)))
        margins = margins._replace(yields=margins.yields + grace)
        margin, rate = margins.rows(), rates.rows()
        floor = jnp.minimum(memory.margins.rows(), 0.0)
        falls = (rate < -_FALLS) | (margin < floor - AT_YIELD) & (rate < 0)
        distances = margins.like(jnp.where(falls, margin / jnp.where(falls, -rate, 1.0), jnp.inf))
        travels, afresh = _travel_limits(frame, point, tangent, gone)
        distances = distances._replace(travels=jnp.minimum(distances.travels, travels))
        # The rates of rotation of a mechanism that ends the path are of no account.
        is_final = (mechanism != 0).any(axis=(0, 1)) & self.rules.stops
        order = jnp.where(
            stands, _pivoting_order(structure, memory, margins, rates, distances, is_final), distances.rows()
        )
        order = order.reshape(-1, *gone.shape)
        event, distance = order.argmin(axis=0), order.min(axis=0)
        chosen = margins.chosen(event)

        shift = jnp.where(stands | (abs(distance) > _WITHIN), 0.0, distance)
        there = _ahead(found._replace(margins=margins), shift, slopes._replace(margins=rates))
        details = _Detected(event, there, mechanism, self._is_idle(slopes) & ~stands)
        forecast = distances._replace(travels=afresh, unloads=jnp.where(stands, jnp.inf, distances.unloads))
        is_lost = margins.like((margin < floor - _LOST) & ~falls)
        is_lost = is_lost._replace(unloads=is_lost.unloads & False, travels=is_lost.travels & False)
        within = jnp.where(chosen.unloads.any(axis=(0, 1)), _WITHIN_UNLOADING, _WITHIN)
        within = jnp.where((chosen.travels & (distances.travels == travels)).any(axis=(0, 1, 2)), jnp.inf, within)
        forecast = jnp.maximum(forecast.rows().min(axis=(0, 1)), AT_ONCE)
        return EventDetection(distance, within, forecast, is_lost.rows().any(axis=(0, 1)) & ~stands, details)

    def _mechanism(self, frame: HingedFrame, structure: Structure, memory: Memory, is_due: Mask) -> BySlot:
        hinges, hardening = memory.hinges, self.strength.hardening
        moments = hinges.sign * frame.capacity(structure.beam) * jnp.maximum(hinges.reduction, AT_YIELD)
        if hardening is not None and not (self.rules.stops and self.strength.rotation_limit is None):
            moments *= hardening == 0
        test = functools.partial(self.linkage.mechanism, structure, self.strength.bars, hinges.positions, moments)
        is_due &= (frame.mesh.segments > 0).any(axis=0)
        return jnp.where(is_due, lax.cond(is_due.any(), test, lambda: memory.mechanism), memory.mechanism)

    def _is_idle(self, change: Survey) -> Mask:
        """Whether the load only stretches members that cannot yield by it."""
        is_idle = abs(change.margins.rows()).max(axis=(0, 1)) < _IDLE
        if self.rules.theory == FIRST_ORDER:
            return is_idle
        return is_idle & (change.axial.min(axis=(0, 1)) >= -_IDLE * abs(change.axial).max(axis=(0, 1)))

    def commit(self, structure: Structure, memory: Memory, arrival: Arrival) -> Transition:
        (index, found, mechanism, is_idle), point = arrival.detection.details, arrival.point
        event = found.margins.chosen(jnp.where(arrival.at_event, index, -1))
        hinges = tree_where(arrival.has_moved, stepped(structure.beam, memory.hinges, point.variables), memory.hinges)
        before = hinges
        hinges, formed, lacks_slot = switched(structure.layout, self.strength, hinges, found, event)
        switches = arrival.at_event & ~event.travels.any(axis=(0, 1, 2))

        squashed = (event.yields & (found.reduction < SQUASHED)).any(axis=(0, 1))
        is_squashed, has_yielded = squashed.any(axis=0), squashed & (before.sign != 0).any(axis=0)
        hinges = tree_where(has_yielded.any(axis=0), before._replace(reduction=hinges.reduction), hinges)
        at_fault = event.turns_too_far | squashed & jnp.where(has_yielded, before.sign != 0, formed)
        is_mechanism = (mechanism != 0).any(axis=(0, 1)) & (self.rules.stops or self.rules.theory == FIRST_ORDER)
        way = jnp.where(arrival.is_first, jnp.sign(arrival.slope), memory.way)
        is_level = (way * arrival.slope < _LEVEL) & (~arrival.has_moved | (self.rules.theory == FIRST_ORDER))
        peaks = arrival.passes_critical | is_squashed | ~switches & (is_mechanism | is_level | arrival.is_unstable)
        peaks &= memory.peak < 0
        row = arrival.row - (~arrival.has_moved & ~switches & ~arrival.is_first)
        stops = peaks & self.rules.stops
        ending = jnp.where(event.turns_too_far.any(axis=(0, 1)), Ending.ROTATION_LIMIT, Ending.UNTIL)
        ending = jnp.where(stops, Ending.PEAK, ending)
        ending = jnp.where(is_squashed & ~(stops & arrival.passes_critical), Ending.SQUASH, ending)
        if structure.beam.section.foundation is not None:
            is_idle |= abs(hinges.angle).max(axis=(0, 1)) > jnp.maximum(1.0, _ENDLESS * self.yield_rotation)
        pivots = jnp.where(arrival.has_moved, 0, memory.pivots + switches)
        terminations = [
            (arrival.preloading & (peaks | (ending != Ending.UNTIL)), Status.OVERLOADED),
            (ending != Ending.UNTIL, Status.OK),
            (peaks & is_mechanism & (self.rules.goal == "factor"), Status.LIMIT_POINT),
            (lacks_slot, Status.UNRESOLVED),
            (pivots > _SPARE_PIVOTS + 2 * math.prod(hinges.sign.shape[:2]), Status.NO_CONVERGENCE),
            (is_idle & ~switches & ~arrival.preloading & self.rules.stops, Status.NO_COLLAPSE),
        ]

        # Lemke's method goes on from the rates at which the hinge that unloads has just stopped.
        old, new = memory.margins.unloads, found.margins.unloads
        fraction = (event.unloads * divide(old, old - new)).sum(axis=(0, 1))
        unloads = event.unloads.any(axis=(0, 1)) & ~arrival.has_moved
        flow = jnp.where(unloads, old + jnp.clip(fraction, 0, 1) * (new - old), new)
        memory = Memory(
            hinges=hinges,
            event=jnp.where(switches, index, -1),
            margins=found.margins._replace(unloads=jnp.where(formed, 0.0, flow)),
            has_unloaded=event.unloads.any(axis=(0, 1)) | memory.has_unloaded & ~arrival.has_moved,
            pivots=pivots,
            is_tangential=jnp.where(arrival.has_moved, event.unloads.any(axis=(0, 1)), memory.is_tangential),
            mechanism=jnp.where(peaks & (ending == Ending.SQUASH), hinges.sign * at_fault, mechanism),
            peak=jnp.where(peaks, row, memory.peak),
            ending=ending,
            culprit=at_fault.reshape(-1, *row.shape).argmax(axis=0),
            factor=point.factor,
            way=way,
        )
        status = first_termination(jnp.full_like(row, RUNNING), terminations)
        internal = tree_where(arrival.has_moved | switches, hinges.variables, point.variables)
        return Transition(memory, point._replace(internal=internal), switches, status)


def _ahead(found: Survey, distance: Lanes | float, slopes: Survey) -> Survey:
    return jax.tree.map(lambda a, slope: a + distance * slope if a.dtype == float else a, found, slopes)


def _with_flow(
    frame: HingedFrame,
    structure: Structure,
    memory: Memory,
    found: Survey,
    rates: Sites,
    tangent: PathPoint,
    gone: Lanes,
) -> tuple[Sites, Sites]:
    """The margins at the iterate and their rates, with those of unloading."""
    hinges, margins = frame.hinges, found.margins
    motion = ArcLengthMetric(structure, frame.mesh.intervals).sizes(tangent.unknowns).max(axis=0)
    flow = divide(
        hinges.sign * tangent.variables.angles, jnp.maximum(motion, abs(tangent.variables.angles).max((0, 1)))
    )
    flow = jnp.where(hinges.sign == 0, SPARE, flow + _BACKWARDS)
    secant = (flow - memory.margins.unloads) / jnp.maximum(gone, AT_ONCE)
    secant = jnp.where(flow < 0, jnp.minimum(secant, flow), secant * (gone > _WITHIN) * (hinges.sign != 0))
    return margins._replace(unloads=flow), rates._replace(unloads=secant)


def _travel_limits(frame: HingedFrame, point: PathPoint, tangent: PathPoint, gone: Lanes) -> tuple[Edges, Edges]:
    """How much further each edge lets this step go, and how long it lets the next be."""
    travel = frame.hinges.travel(point.variables)
    speed = outwards(travel) * tangent.variables.positions

    def limit(travel: Edges | float, gone: Lanes | float) -> Edges:
        each = [
            jnp.maximum((most / frame.mesh.intervals - travel) / abs(speed), least - gone) for most, least in _TRAVELS
        ]
        return jnp.where(speed == 0, jnp.inf, jnp.minimum(*each))

    return limit(travel, gone), limit(0.0, 0.0)


def _pivoting_order(
    structure: Structure, memory: Memory, margins: Sites, rates: Sites, distances: Sites, is_final: Mask
) -> Lanes:
    """Where the path stands, numbers that are least for the event to take first, and below `AT_ONCE` if it is due."""
    due = jax.tree.map(lambda at, rate: jnp.where(at < AT_ONCE, jnp.tanh(rate), at), distances, rates)
    old, new = jnp.clip(memory.margins.unloads, 0.0, 1.0), margins.unloads
    unloads = jnp.where((new < 0) & ~is_final, divide(old, old - new) - 3, jnp.inf)
    # A section that stays at yield turns with the others, so that a symmetric frame stays symmetric.
    hinges = memory.hinges
    is_twin = from_twin(structure.layout, abs(hinges.at_ends() * hinges.sign).sum(axis=1)) != 0
    is_twin = jnp.concatenate([is_twin, is_twin[:1] & False])[:, None]
    stays = (abs(margins.yields) < AT_ONCE) & (abs(rates.yields) < _FALLS) & ~is_twin & ~memory.has_unloaded
    yields = jnp.where(stays, jnp.minimum(due.yields, 0.0), due.yields)
    return due._replace(yields=yields, unloads=unloads, travels=due.travels + jnp.inf).rows()
