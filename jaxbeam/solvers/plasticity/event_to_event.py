"""Event-to-event analysis until there is a mechanism; and the same steps again, for the history and for derivatives.

Each step changes the set of hinges by one. Steps of no length solve the linear complementarity problem at an event, as
Lawson and Hanson's active-set method solves non-negative least squares. A site that depends on the hinges already
there, such as the last end at a joint, has no rate; so it stays at yield without joining them, and the equations never
become singular. The size of each step is the root of its event's margin, so its derivative comes from that equation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.model.frame import load_cases
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, tree_where
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.loops import Index, bounded_scan, with_row
from jaxbeam.results.status import RUNNING, Status, first_failure, first_termination, set_running
from jaxbeam.solvers.plasticity.event_search import (
    BACKWARDS,
    CLOSING_IN,
    NO_EVENT,
    EventStep,
    Hinges,
    candidates,
    event_margins,
    has_hinge,
    hinges_after,
    is_mechanism,
    misfit,
    next_event,
)
from jaxbeam.solvers.plasticity.flow import PlasticFlow, plastic_flow
from jaxbeam.solvers.plasticity.leads import LeadControl
from jaxbeam.solvers.plasticity.sites import (
    NO_SITE,
    MomentDiagram,
    PlasticProblem,
    YieldSites,
    cubic_peak,
    most_hinges,
    reduce_to_sites,
)
from jaxbeam.solvers.plasticity.slots import BySlot

AT_YIELD = 1e-9  # of the plastic moment
_PROVED, _PROVED_NEAR_MECHANISM = 5e-9, 3e-7
# Loads that are this many times their first size have shown that they bend nothing for long.
_ENDLESS = 1e13
_PATIENCE = 1.4  # times the steps of most designs: the last few would cost as much if they began again

# A margin that falls more slowly than this only touches zero, and has no bearing on first derivatives.
_TOUCHING = 1e-10
_ROUNDING = 1e-13  # in a moment, over the greatest


class FinalState(NamedTuple):
    """The last state, and the way in which it moves."""

    diagram: MomentDiagram
    plastic: Float[Array, "2 member *lanes"]  # basic strains
    at: BySlot
    rotation: BySlot


class EventTrace(NamedTuple):
    """Enough to retrace the history."""

    status: Counts
    steps: EventStep  # with a row for each
    taken: Counts
    hinges: Hinges
    ending: FinalState


class _Progress(NamedTuple):
    trace: EventTrace
    case: Counts
    yielded: Bool[Array, "site *lanes"]
    changes: Counts  # of `yielded`, which no list of events can outnumber
    control: LeadControl
    misfit: Lanes  # at the start of the last step, if that had no event; or else zero


def unloaded_trace(problem: PlasticProblem, status: Counts, capacity: int) -> EventTrace:
    layout, zero = problem.structure.layout, jnp.zeros(status.shape)
    slots = jnp.zeros((most_hinges(layout), *zero.shape))
    diagram = MomentDiagram(jnp.zeros((len(load_cases(layout)), *zero.shape)), jnp.zeros((2, *problem.Mp.shape)))
    return EventTrace(
        status=set_running(status),
        steps=EventStep(jnp.zeros((capacity, *zero.shape)), jnp.full((capacity, *zero.shape), NO_EVENT)),
        taken=zero.astype(int),
        hinges=jnp.full(slots.shape, NO_SITE),
        ending=FinalState(diagram, diagram.ends, slots, slots),
    )


def trace_events(problem: PlasticProblem, start: EventTrace, spare: Index) -> EventTrace:
    """Go from event to event until there is a mechanism. Up to `spare` designs may be left running."""
    sites, is_accurate = reduce_to_sites(problem)
    start = start._replace(status=first_termination(start.status, [(~is_accurate, Status.ILL_CONDITIONED)]))
    nothing = jnp.zeros((sites.size, *is_accurate.shape), bool)

    def step(state: tuple[_Progress, Index, Index]) -> tuple[_Progress, Index, Index]:
        """Also the steps taken, and those after which no more than `spare` designs were left."""
        progress, row, enough = state
        return _advance(sites, progress, row), row + 1, jnp.where(running(progress) > spare, row + 1, enough)

    def running(progress: _Progress) -> Index:
        return jnp.sum(progress.trace.status == RUNNING)

    def goes_on(state: tuple[_Progress, Index, Index]) -> Bool[Array, ""]:
        progress, row, enough = state
        return running(progress) > jnp.where(row < _PATIENCE * enough, 0, spare)

    progress = _Progress(start, start.taken, nothing, start.taken, LeadControl.first(start.taken), 0.0 * start.taken)
    last = lax.while_loop(goes_on, step, (progress, jnp.zeros((), int), jnp.zeros((), int)))[0].trace

    # The static theorem needs no section above Mp, and the kinematic one every hinge at it.
    yield_margin = sites.yield_margin(last.ending.diagram)
    turning = has_hinge(sites.size, last.hinges)
    # A member that is far weaker than the rest has their rounding.
    slack = _PROVED + sites.flat(_ROUNDING * abs(last.ending.diagram.ends).max(axis=(0, 1)) / sites.Mp)
    # So has a frame that is nearly a mechanism, of the vast rotations that it makes.
    slack += jnp.minimum(_PROVED_NEAR_MECHANISM, 1e-14 * last.steps.size.sum(0))
    proved = jnp.all((yield_margin >= -slack) & (~turning | (yield_margin <= slack)), axis=0)
    return last._replace(status=first_failure(last.status, (~proved, Status.NO_CONVERGENCE)))


def yielded(sites: YieldSites, diagram: MomentDiagram, hinges: Hinges) -> Bool[Array, "site *lanes"]:
    yield_margin = sites.yield_margin(diagram)
    return (yield_margin < AT_YIELD) | has_hinge(sites.size, hinges)


def _advance(sites: YieldSites, progress: _Progress, row: Index) -> _Progress:
    (status, steps, taken, hinges, ending), case = progress.trace, progress.case
    running, capacity = status == RUNNING, len(steps.size)
    flow = plastic_flow(sites, ending.diagram, case, hinges, running * progress.control.lead_time, reverse_mode=False)
    reverses, slot, blend = _reversal(flow, ending.rotation)
    strained = misfit(sites, flow)
    closing_in = strained < 0.7 * progress.misfit
    collapses = ~reverses & is_mechanism(flow, strained, closing_in)

    moves = running & ~reverses & ~collapses
    step = next_event(sites, flow, hinges, moves)
    endless = moves & ((step.size == jnp.inf) | (ending.diagram.weights[-1] * sites.gross[-1] > _ENDLESS))
    still = EventStep(jnp.zeros_like(step.size), jnp.where(reverses, candidates(sites, len(hinges)) + slot, NO_EVENT))
    step = step._replace(event=jnp.where((step.event == NO_EVENT) & closing_in, CLOSING_IN, step.event))
    step = tree_where(moves & ~endless, step, still)

    gone, rates, _ = flow.at_step(step.size)
    diagram, plastic = flow.reached(gone, *flow.falls(gone)), ending.plastic + flow.strains(gone)
    following, case = hinges_after(sites, step.event, hinges, case)
    turn = jnp.where(reverses, blend, rates.rotation)
    now = yielded(sites, diagram, following)
    changes = progress.changes + jnp.sum(now != progress.yielded, axis=0)
    crowded = (step.event >= 0) & (step.event < sites.size) & jnp.all(hinges != NO_SITE, axis=0)
    terminations = [
        (~jnp.isfinite(diagram.ends.sum(axis=(0, 1))) | crowded, Status.NO_CONVERGENCE),
        (collapses & (case < len(sites.gross) - 1), Status.OVERLOADED),
        (changes > capacity, Status.BUFFER_FULL),
        (collapses, Status.OK),
        (endless, Status.NO_COLLAPSE),
        (row + 1 >= capacity, Status.BUFFER_FULL),
    ]
    ending = FinalState(diagram, plastic, flow.turning_at, jnp.where(following == NO_SITE, 0.0, jnp.maximum(turn, 0.0)))
    control = progress.control.after(step.size, step.event != NO_EVENT)
    trace = EventTrace(first_termination(status, terminations), None, taken + 1, following, ending)  # pyright: ignore[reportArgumentType]
    new = _Progress(trace, case, now, changes, control, strained * (step.event < 0))
    new = tree_where(running, new, progress._replace(trace=progress.trace._replace(steps=None)))  # pyright: ignore[reportArgumentType]
    return new._replace(trace=new.trace._replace(steps=with_row(steps, row, step)))


def _reversal(flow: PlasticFlow, before: BySlot) -> tuple[Mask, Int[Array, "*lanes"], Float[Array, "slot *lanes"]]:
    """Whether a hinge would turn backwards; which stops first on the way from the rates before; the rates then."""
    turn = flow.first.rotation
    backwards = turn * flow.weight < -BACKWARDS * (abs(turn) * flow.weight).max(0)
    way: Lanes = jnp.where(backwards, before / -turn, jnp.inf)
    return backwards.any(0), way.argmin(0), before + way.min(0) * turn


class HingeRotations(NamedTuple):
    """What each hinge does in a step. Rotations have the sign of the moment, and positions run along the member."""

    site: Int[Array, "*step slot"]
    angle: Float[Array, "*step slot"]
    rotation_moment: Float[Array, "*step slot"]  # the integral of the position over the angle
    first: Float[Array, "*step slot"]
    last: Float[Array, "*step slot"]


class HingeHistory(NamedTuple):
    """A row for the end of each step."""

    weights: Float[Array, "step case"]
    turns: HingeRotations
    xi: Float[Array, "step site"]
    yielded: Bool[Array, "step site"]
    side: Int[Array, "step site"]  # for a peak, the kind of the edge that it is close to, or else its own


def retrace(sites: YieldSites, trace: EventTrace) -> tuple[HingeHistory, FinalState]:
    def take(
        state: tuple[FinalState, Hinges, Counts, LeadControl], _: Index, step: EventStep
    ) -> tuple[tuple, HingeHistory]:
        ending, hinges, case, control = state
        flow = plastic_flow(sites, ending.diagram, case, hinges, control.lead_time, reverse_mode=True)
        size = _as_root(sites, flow, step)
        gone, rates = flow.at_step(size)[:2]
        diagram, sign = flow.reached(gone, *flow.falls(gone)), flow.where.sign
        following, case = hinges_after(sites, step.event, hinges, case)
        travelled = flow.xi + flow.dxi * gone.travel
        turns = HingeRotations(hinges, sign * gone.rotation, sign * flow.rotation_moment(gone), flow.xi, travelled)
        ending = FinalState(diagram, ending.plastic + flow.strains(gone), flow.turning_at, rates.rotation)
        xi, side = _places(sites, diagram)
        row = HingeHistory(diagram.weights, turns, xi, yielded(sites, diagram, jnp.append(hinges, following)), side)
        return (ending, following, case, control.after(step.size, step.event != NO_EVENT)), row

    diagram = MomentDiagram(*map(jnp.zeros_like, trace.ending.diagram))
    nothing = FinalState(diagram, *map(jnp.zeros_like, trace.ending[1:]))
    zero = jnp.zeros_like(trace.taken)
    start = nothing, jnp.full_like(trace.hinges, NO_SITE), zero, LeadControl.first(zero)
    steps = lax.stop_gradient(trace.steps)
    (ending, *_), history = bounded_scan(trace.taken, take, start, steps, length=len(steps.size), reverse_mode=True)
    return history, ending


def _as_root(sites: YieldSites, flow: PlasticFlow, step: EventStep) -> Lanes:
    """The step's size. Its equation is traced only if a derivative is taken."""
    return known_value(_root_of_margin, step.size, (sites, flow, step))


def _root_of_margin(given: tuple[YieldSites, PlasticFlow, EventStep]) -> Lanes:
    sites, flow, step = given
    slope = lax.stop_gradient(event_margins(sites, flow, step.size)[1][step.event])
    has_root = (step.event >= 0) & (step.event < candidates(sites, len(flow.at))) & (slope < -_TOUCHING)

    def margin(t: Lanes) -> Lanes:
        return jnp.where(has_root, event_margins(sites, flow, t)[0][step.event], t)

    return lax.custom_root(margin, step.size, lambda _, size: size, lambda linear, y: y / linear(jnp.ones_like(y)))


def _places(sites: YieldSites, diagram: MomentDiagram) -> tuple[Float[Array, " site"], Int[Array, " site"]]:
    moment = sites.moment(diagram)
    top, kind = cubic_peak(moment[:, None, None] * sites.signs)[0], jnp.arange(sites.shape[1])[:, None, None]
    at = jnp.where(kind < 2, sites.positions(moment)[0], jnp.clip(top, 0, 1))
    side = jnp.where((kind == 2) & (abs(at - 0.5) > 0.45), at > 0.5, kind)
    return sites.flat(sites.start + sites.dxi * at), sites.flat(side)
