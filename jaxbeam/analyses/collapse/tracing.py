"""From event to event until there is a mechanism, without derivatives.

Each step changes the set of hinges by one. Steps of no length solve the complementarity problem at an event, as Lawson
and Hanson solve non-negative least squares. A site that depends on the hinges already there, such as the last end at a
joint, has no rate; so it stays at yield without joining them, and the equations never become singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.flow import Flow, flow
from jaxbeam.analyses.collapse.relaxation import Slots, StepControl
from jaxbeam.analyses.collapse.search import (
    BACKWARDS,
    CLOSING_IN,
    NO_EVENT,
    Hinges,
    Step,
    after,
    candidates,
    is_among,
    is_mechanism,
    misfit,
    next_event,
)
from jaxbeam.analyses.collapse.sites import NO_SITE, Problem, Sites, Stress, most_hinges, reduce_to_sites
from jaxbeam.analyses.status import RUNNING, Status, first_ending
from jaxbeam.model.packing import load_cases
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, choose, leading
from jaxbeam.numerics.loops import Index, with_row

AT_YIELD = 1e-9  # of the plastic moment
_PROVED, _PROVED_NEAR_MECHANISM = 5e-9, 3e-7
# Loads that are this many times their first size have shown that they bend nothing for long.
_ENDLESS = 1e13


class Ending(NamedTuple):
    """The last state, and the way in which it moves."""

    stress: Stress
    plastic: Float[Array, "2 member *lanes"]  # basic strains
    at: Slots
    turn: Slots


class Trace(NamedTuple):
    """Enough to retrace the history."""

    status: Counts
    steps: Step  # with a row for each
    taken: Counts
    hinges: Hinges
    ending: Ending


class _Progress(NamedTuple):
    trace: Trace
    case: Counts
    yielded: Bool[Array, "site *lanes"]
    changes: Counts  # of `yielded`, which no list of events can outnumber
    control: StepControl
    misfit: Lanes  # at the start of the last step, if that had no event; or else zero


def unloaded(problem: Problem, status: Counts, room: int) -> Trace:
    layout, zero = problem.structure.layout, jnp.zeros(status.shape)
    slots = jnp.zeros((most_hinges(layout), *zero.shape))
    stress = Stress(jnp.zeros((len(load_cases(layout)), *zero.shape)), jnp.zeros((2, *problem.capacity.shape)))
    return Trace(
        status=jnp.where(status == Status.OK, RUNNING, status),
        steps=Step(jnp.zeros((room, *zero.shape)), jnp.full((room, *zero.shape), NO_EVENT)),
        taken=zero.astype(int),
        hinges=jnp.full(slots.shape, NO_SITE),
        ending=Ending(stress, stress.ends, slots, slots),
    )


def trace(problem: Problem, start: Trace, spare: Index) -> Trace:
    """Up to `spare` designs may be left running."""
    sites, sound = reduce_to_sites(problem)
    start = start._replace(status=first_ending(start.status, [(~sound, Status.ILL_CONDITIONED)]))
    nothing = jnp.zeros((sites.size, *sound.shape), bool)

    def step(state: tuple[_Progress, Index]) -> tuple[_Progress, Index]:
        return _advance(sites, *state), state[1] + 1

    state = (
        _Progress(start, start.taken, nothing, start.taken, StepControl.first(start.taken), 0.0 * start.taken),
        jnp.zeros((), int),
    )
    found = lax.while_loop(lambda state: jnp.sum(state[0].trace.status == RUNNING) > spare, step, state)[0].trace

    # The static theorem needs no section above Mp, and the kinematic one every hinge at it.
    reserve = sites.reserve(found.ending.stress)
    turning = is_among(leading(jnp.arange(sites.size), reserve), found.hinges)
    # A member that is far weaker than the rest has their rounding.
    slack = _PROVED + sites.flat(1e-13 * abs(found.ending.stress.ends).max(axis=(0, 1)) / sites.capacity)
    # So has a frame that is nearly a mechanism, of the vast rotations that it makes.
    slack += jnp.minimum(_PROVED_NEAR_MECHANISM, 1e-14 * found.steps.size.sum(0))
    proved = jnp.all((reserve >= -slack) & (~turning | (reserve <= slack)), axis=0)
    return found._replace(status=jnp.where((found.status == Status.OK) & ~proved, Status.NO_CONVERGENCE, found.status))


def yielded(sites: Sites, stress: Stress, hinges: Hinges) -> Bool[Array, "site *lanes"]:
    reserve = sites.reserve(stress)
    return (reserve < AT_YIELD) | is_among(leading(jnp.arange(sites.size), reserve), hinges)


def _advance(sites: Sites, progress: _Progress, row: Index) -> _Progress:
    (status, steps, taken, hinges, ending), case = progress.trace, progress.case
    running, room = status == RUNNING, len(steps.size)
    found = flow(sites, ending.stress, case, hinges, running * progress.control.lead_time, reversible=False)
    reverses, slot, blend = _reversal(found, ending.turn)
    strained = misfit(sites, found)
    closing_in = strained < 0.7 * progress.misfit
    collapses = ~reverses & is_mechanism(found, strained, closing_in)

    moves = running & ~reverses & ~collapses
    step = next_event(sites, found, hinges, moves)
    endless = moves & ((step.size == jnp.inf) | (ending.stress.weights[-1] * sites.gross[-1] > _ENDLESS))
    still = Step(jnp.zeros_like(step.size), jnp.where(reverses, candidates(sites, len(hinges)) + slot, NO_EVENT))
    step = step._replace(event=jnp.where((step.event == NO_EVENT) & closing_in, CLOSING_IN, step.event))
    step = choose(moves & ~endless, step, still)

    gone, rates, _ = found.at_step(step.size)
    stress, plastic = found.reached(gone), ending.plastic + found.strains(gone)
    following, case = after(sites, step.event, hinges, case)
    turn = jnp.where(reverses, blend, rates.turn)
    now = yielded(sites, stress, following)
    changes = progress.changes + jnp.sum(now != progress.yielded, axis=0)
    crowded = (step.event >= 0) & (step.event < sites.size) & jnp.all(hinges != NO_SITE, axis=0)
    endings = [
        (~jnp.isfinite(stress.ends.sum(axis=(0, 1))) | crowded, Status.NO_CONVERGENCE),
        (collapses & (case < len(sites.gross) - 1), Status.OVERLOADED),
        (changes > room, Status.BUFFER_FULL),
        (collapses, Status.OK),
        (endless, Status.NO_COLLAPSE),
        (row + 1 >= room, Status.BUFFER_FULL),
    ]
    ending = Ending(stress, plastic, found.turning_at, jnp.where(following == NO_SITE, 0.0, jnp.maximum(turn, 0.0)))
    control = progress.control.after(step.size, step.event != NO_EVENT)
    trace = Trace(first_ending(status, endings), None, taken + 1, following, ending)  # pyright: ignore[reportArgumentType]
    new = _Progress(trace, case, now, changes, control, strained * (step.event < 0))
    new = choose(running, new, progress._replace(trace=progress.trace._replace(steps=None)))  # pyright: ignore[reportArgumentType]
    return new._replace(trace=new.trace._replace(steps=with_row(steps, row, step)))


def _reversal(flow: Flow, before: Slots) -> tuple[Mask, Int[Array, "*lanes"], Float[Array, "slot *lanes"]]:
    """Whether a hinge would turn backwards; which stops first on the way from the rates before; the rates then."""
    turn = flow.first.turn
    backwards = turn * flow.weight < -BACKWARDS * (abs(turn) * flow.weight).max(0)
    way: Lanes = jnp.where(backwards, before / -turn, jnp.inf)
    return backwards.any(0), way.argmin(0), before + way.min(0) * turn
