"""The steps of a trace, taken again for all that the search did not keep, and for derivatives.

The size of each step is the root of its event's margin, so its derivative comes from that equation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.flow import Flow, flow
from jaxbeam.analyses.collapse.relaxation import StepControl
from jaxbeam.analyses.collapse.search import NO_EVENT, Hinges, Step, after, candidates, margins
from jaxbeam.analyses.collapse.sites import NO_SITE, Sites, Stress, peak
from jaxbeam.analyses.collapse.tracing import Ending, Trace, yielded
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.loops import Index, scan_first

# A margin that falls more slowly than this only touches zero, and has no bearing on first derivatives.
_TOUCHING = 1e-10


class Turns(NamedTuple):
    """What each hinge does in a step. Rotations have the sign of the moment, and places run along the member."""

    site: Int[Array, "*step slot"]
    angle: Float[Array, "*step slot"]
    levered: Float[Array, "*step slot"]  # the integral of the place over the angle
    first: Float[Array, "*step slot"]
    last: Float[Array, "*step slot"]


class History(NamedTuple):
    """A row for the end of each step."""

    weights: Float[Array, "step case"]
    turns: Turns
    place: Float[Array, "step site"]
    yielded: Bool[Array, "step site"]
    side: Int[Array, "step site"]  # for a peak, the kind of the edge that it is close to, or else its own


def retrace(sites: Sites, trace: Trace) -> tuple[History, Ending]:
    def take(state: tuple[Ending, Hinges, Counts, StepControl], _: Index, step: Step) -> tuple[tuple, History]:
        ending, hinges, case, control = state
        found = flow(sites, ending.stress, case, hinges, control.lead_time, reversible=True)
        size = _as_root(sites, found, step)
        gone, rates = found.at_step(size)[:2]
        stress, sign = found.reached(gone), found.where.sign
        following, case = after(sites, step.event, hinges, case)
        turns = Turns(
            hinges, sign * gone.turn, sign * found.levered(gone), found.place, found.place + found.share * gone.travel
        )
        ending = Ending(stress, ending.plastic + found.strains(gone), found.turning_at, rates.turn)
        place, side = _places(sites, stress)
        row = History(stress.weights, turns, place, yielded(sites, stress, jnp.append(hinges, following)), side)
        return (ending, following, case, control.after(step.size, step.event != NO_EVENT)), row

    stress = Stress(*map(jnp.zeros_like, trace.ending.stress))
    nothing = Ending(stress, *map(jnp.zeros_like, trace.ending[1:]))
    zero = jnp.zeros_like(trace.taken)
    start = nothing, jnp.full_like(trace.hinges, NO_SITE), zero, StepControl.first(zero)
    steps = lax.stop_gradient(trace.steps)
    (ending, *_), history = scan_first(trace.taken, take, start, steps, length=len(steps.size), reversible=True)
    return history, ending


def _as_root(sites: Sites, found: Flow, step: Step) -> Lanes:
    """The step's size. Its equation is traced only if a derivative is taken."""
    return known_value(_root_of_margin, step.size, (sites, found, step))


def _root_of_margin(given: tuple[Sites, Flow, Step]) -> Lanes:
    sites, found, step = given
    slope = lax.stop_gradient(margins(sites, found, step.size)[1][step.event])
    has_root = (step.event >= 0) & (step.event < candidates(sites, len(found.at))) & (slope < -_TOUCHING)

    def margin(t: Lanes) -> Lanes:
        return jnp.where(has_root, margins(sites, found, t)[0][step.event], t)

    return lax.custom_root(margin, step.size, lambda _, size: size, lambda linear, y: y / linear(jnp.ones_like(y)))


def _places(sites: Sites, stress: Stress) -> tuple[Float[Array, " site"], Int[Array, " site"]]:
    moment = sites.moment(stress)
    top, kind = peak(moment[:, None, None] * sites.signs)[0], jnp.arange(sites.shape[1])[:, None, None]
    at = jnp.where(kind < 2, sites.spots(moment)[0], jnp.clip(top, 0, 1))
    side = jnp.where((kind == 2) & (abs(at - 0.5) > 0.45), at > 0.5, kind)
    return sites.flat(sites.start + sites.share * at), sites.flat(side)
