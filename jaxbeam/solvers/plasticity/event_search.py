"""The next event of a plastic flow: each section's search for its own load factor, under `vmap`, and the least.

Every *candidate* has a margin, which reaches zero at its event. They are numbered in this order: a site yields; a hinge
stops turning; a travelling hinge arrives at its piece's start, or end; the constant loads are complete. The numbers
beyond stand for a hinge that is taken out with no step, because it would turn against its moment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, leading, tree_where
from jaxbeam.numerics.dense import pick
from jaxbeam.numerics.loops import Index
from jaxbeam.runtime.compiling import compiled
from jaxbeam.solvers.plasticity.flow import PlasticFlow, series_radius
from jaxbeam.solvers.plasticity.sites import END, NO_SITE, PEAK, START, YieldSites

Hinges = Int[Array, "slot *lanes"]  # their sites
Margins = Float[Array, "candidate *lanes"]

NO_EVENT, CLOSING_IN = -1, -2  # the second for a step that brings the hinges much nearer to a mechanism
BACKWARDS = 1e-9  # a rate of turn that counts as negative, over the greatest

_CROSSED = 1e-11
_NOISE = 1e-12  # in a rate, over its terms
_ROUNDING = 1e-15
# Somewhat beyond where its tangent meets zero, a margin that dips below zero and recovers is inside the dip.
_OVERSHOOT = 2.5
_MOST_ROUNDS = 80
_ARRIVED = 1e-12  # the moment at a travelling hinge less that at the edge, in plastic moments
_NO_ENERGY = 1e-13  # of a mechanism, over that of its fastest hinge
_LEVEL = 1e-6  # a rate of the load at which there may be a mechanism
_MISFIT = 1e-7  # that a mechanism may have
_LEAST_MISFIT = 1e-10  # the same, while it still falls or a soft member strains


class EventStep(NamedTuple):
    size: Lanes
    event: Counts


def candidates(sites: YieldSites, slots: int) -> int:
    return sites.size + 3 * slots + 1


@compiled
def event_margins(sites: YieldSites, flow: PlasticFlow, t: Lanes) -> tuple[Margins, Margins]:
    """The margins after a step, and their rates. A peak's rate is that of the section which it stands on."""
    gone, rates, changes = flow.at_step(t)
    fallen, falling = flow.falls(gone, rates)
    diagram, rate = flow.reached(gone, fallen), flow.change(rates, falling)
    moment = sites.moment(diagram)
    at, exists = sites.positions(moment)
    exists, turning, travels = sites.flat(exists), flow.where.sign != 0, flow.where.travels
    per_turn = lax.stop_gradient(divide(flow.weight, _activity(flow)))
    # A hinge has arrived once its peak and the edge differ by no more than rounding.
    x, near = flow.at + gone.travel, lax.stop_gradient(jnp.sqrt(divide(_ARRIVED, abs(flow.bend))))
    start_free, end_free = flow.may_arrive
    preloading = (flow.elastic_rate.weights[:1] > 0) & (len(diagram.weights) > 1)
    rows = [
        (exists, 1 - sites.utilisation(moment, at), -sites.utilisation(sites.moment(rate), at)),
        (turning, per_turn * rates.rotation, per_turn * changes.rotation),
        (travels & start_free, x - near, rates.travel),
        (travels & end_free, 1 - near - x, -rates.travel),
        (preloading, 1 - diagram.weights[:1], -rate.weights[:1]),
    ]
    values = jnp.concatenate([jnp.where(applies, value, 1.0) for applies, value, _ in rows])
    return values, jnp.concatenate([jnp.where(applies, slope, 0.0) for applies, _, slope in rows])


class _Candidate(NamedTuple):
    """One section that may yield, or another event that may happen."""

    number: Counts
    margin: Lanes  # at the start of the step
    slope: Lanes  # its rate there
    is_hinge: Mask  # already, so that it cannot yield
    noise: Lanes  # in its rate
    slack: Lanes  # by how much its margin may be negative
    floor: Lanes  # the rounding that it starts with

    def first_estimate(self) -> tuple[Lanes, Mask]:
        """The step after which it happens if its rate holds, as it does while nothing travels; and if that is now."""
        falls = (self.slope < -10 * self.noise) & ~self.is_hinge
        step = jnp.where(falls & (self.margin > self.slack), self.margin / -self.slope, jnp.inf)
        return step, falls & (self.margin <= _CROSSED) & (self.slack < BACKWARDS)

    def improved(self, trial: EventStep, margin: Lanes, slope: Lanes) -> tuple[Lanes, Mask, Mask]:
        """Newton's estimate from its margin at a trial; whether it has happened by then; and whether not just then."""
        t, margin = trial.size, margin - self.floor
        # A margin whose rate is only noise drifts by that, while one that truly falls has just its rounding.
        allowed = jnp.where(slope < -10 * self.noise, _ROUNDING / _NOISE, 1.0) * self.noise * t
        crossed = (margin < -self.slack - allowed) & ~self.is_hinge
        newton = t - margin / jnp.where(slope < 0, slope, -1.0)
        step = jnp.where((slope < 0) & (newton >= 0), newton, t / 4)
        counts = crossed | ((self.number == trial.event) & (slope < 0))
        return jnp.where(counts, step, jnp.inf), crossed, abs(margin) > _CROSSED + allowed


class _Shortening(NamedTuple):
    step: EventStep
    bound: Lanes  # the shortest step that is known to be too long
    is_busy: Mask
    rounds: Index


def next_event(sites: YieldSites, flow: PlasticFlow, hinges: Hinges, wanted: Mask) -> EventStep:
    """The step to the first event. It is infinite if nothing will ever happen.

    The search starts from a step that is too long, and shortens it by Newton's method until no margin is negative.
    The margins are concave or nearly so, which makes that monotone.
    """
    gross = abs(flow.first.load) + _activity(flow) * jnp.sqrt(sites.stiffness) / sites.Mp
    each = _candidates_at_start(sites, flow, hinges, gross)
    estimates, due = jax.vmap(_Candidate.first_estimate)(each)
    longest = jnp.minimum(_OVERSHOOT * estimates.min(0), series_radius(sites, flow))
    longest = jnp.minimum(longest, _surely_yields(sites, flow, 10 * _NOISE * gross))

    def shorten(state: _Shortening) -> _Shortening:
        t, margins = state.step.size, event_margins(sites, flow, state.step.size)
        steps, crossed, misses = jax.vmap(_Candidate.improved, (0, None, 0, 0))(each, state.step, *margins)
        nearest, exists = steps.argmin(0), steps.min(0) < jnp.inf
        bound = jnp.where(crossed.any(0), t, state.bound)
        shorter = EventStep(jnp.minimum(steps.min(0), bound), nearest)
        step = tree_where(state.is_busy, tree_where(exists, shorter, EventStep(t, NO_EVENT + 0 * nearest)), state.step)
        goes_on = crossed.any(0) | (exists & pick(misses, nearest[None])[0])
        return _Shortening(step, bound, state.is_busy & goes_on, state.rounds + 1)

    now = due.any(0)
    start = EventStep(jnp.where(now, 0.0, longest), jnp.where(now, jnp.where(due, each.slope, 0.0).argmin(0), NO_EVENT))
    state = _Shortening(start, longest, wanted & ~now & (longest < jnp.inf), jnp.zeros((), int))
    return lax.while_loop(lambda state: state.is_busy.any() & (state.rounds < _MOST_ROUNDS), shorten, state).step


def _candidates_at_start(sites: YieldSites, flow: PlasticFlow, hinges: Hinges, gross: Array) -> _Candidate:
    margin, slope = event_margins(sites, flow, jnp.zeros_like(flow.first.load))
    number, floor = leading(jnp.arange(len(margin)), margin), jnp.minimum(margin, 0.0)
    noise = _NOISE * jnp.concatenate([sites.flat(gross), jnp.zeros_like(margin[sites.size :])])
    slack = jnp.where((number >= sites.size) & (number < sites.size + len(hinges)), BACKWARDS, _CROSSED)
    if sites.layout.line_loads:
        # A peak that enters a piece takes over the rounding of the edge that it comes from.
        by_piece = floor[: sites.size].reshape(sites.shape + margin.shape[1:]).min(axis=1, keepdims=True)
        floor = jnp.concatenate([sites.flat(by_piece), floor[sites.size :]])
    return _Candidate(number, margin, slope, has_hinge(len(margin), hinges), noise, slack, floor)


def hinges_after(sites: YieldSites, event: Counts, hinges: Hinges, case: Counts) -> tuple[Hinges, Counts]:
    """The hinges and the load case that an event leaves."""
    slots, (_, _, pieces, members) = len(hinges), sites.shape
    slot = leading(jnp.arange(slots), hinges)
    offset = event - sites.size - slot
    changed = jnp.where((event >= 0) & (event < sites.size) & (slot == (hinges == NO_SITE).argmax(0)), event, hinges)
    changed = jnp.where((offset == 0) | (offset == 3 * slots + 1), NO_SITE, changed)
    for group, kind in ((1, START), (2, END)):
        changed = jnp.where(offset == group * slots, hinges + (kind - PEAK) * pieces * members, changed)
    return changed, case + (event == candidates(sites, slots) - 1)


def has_hinge(count: int, hinges: Hinges) -> Bool[Array, "site *lanes"]:
    """For each of the first `count` sites."""
    blank, rows = jnp.zeros((count + 1, *hinges.shape[1:]), bool), jnp.where(hinges == NO_SITE, count, hinges)
    return jnp.put_along_axis(blank, rows, True, 0, inplace=False, mode="clip")[:-1]


def misfit(sites: YieldSites, flow: PlasticFlow) -> Lanes:
    """By how much the hinges' turns strain the members, over how much they could. λ' goes with its square."""
    return divide(abs(flow.first_fall).max(axis=(0, 1)), _activity(flow) * jnp.sqrt(sites.stiffness.max(0)))


def is_mechanism(flow: PlasticFlow, misfit: Lanes, closing_in: Mask) -> Mask:
    rates = flow.first
    # A soft member that strains shows in the energy, which a misfit of the geometry enters only by its square.
    is_geometric = (flow.first_fall * flow.strains(rates)).sum(axis=(0, 1)) < _NO_ENERGY * _activity(flow) ** 2
    # A hinge whose lead takes it past the end of its piece makes no mechanism, and has yet to arrive at that end.
    inside = (abs(flow.turning_at - 0.5) <= jnp.maximum(0.5, abs(flow.at - 0.5)) + 1e-7).all(axis=0)
    # The load can rise by about the misfit yet. Below the root of the rounding, going on would lose more than that.
    return inside & (rates.load < _LEVEL) & (misfit <= jnp.where(is_geometric & ~closing_in, _MISFIT, _LEAST_MISFIT))


def _activity(flow: PlasticFlow) -> Lanes:
    """The fastest turn, weighted so that its square is an energy."""
    return (abs(flow.first.rotation) * flow.weight).max(0)


def _surely_yields(sites: YieldSites, flow: PlasticFlow, noise: Float[Array, "member *lanes"]) -> Lanes:
    """A step after which some section has yielded, if the rates hold. No cubic but zero vanishes at four positions."""
    rate = sites.moment(flow.change(flow.first, flow.first_fall))
    probes = leading(jnp.linspace(0, 1, 4), rate)
    speed = abs(rate[0] + probes * (rate[1] + probes * (rate[2] + probes * rate[3]))).max(0) / sites.Mp
    return jnp.where((speed > noise) & (sites.dxi > 0), _OVERSHOOT / speed, jnp.inf).min(axis=(0, 1))
