"""The rise of the load within a stage, and the stage's end.

The load may go back as well, so the end is bracketed, and found by Newton's method on the margins or by bisection.
A hinge stays where it forms. When the peak beside it has risen a little above the strength, a new one takes over there.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.analyses.collapse.least_deflections import Sections, companions, most_companions
from jaxbeam.analyses.collapse.stepped import judging
from jaxbeam.analyses.collapse.stepped.equations import IDLE, Kinked, Posed
from jaxbeam.analyses.collapse.stepped.iteration import Climb, Point, Search, opened, turns_backwards
from jaxbeam.analyses.collapse.stepped.judging import PEAK, Site
from jaxbeam.analyses.collapse.stepped.stages import (
    BESIDE,
    BUCKLES,
    FOLDS,
    HELD,
    UNLOADS,
    YIELDS,
    Closing,
    Stage,
    closed,
    room_for_kink,
    without,
)
from jaxbeam.analyses.status import Status, first_ending
from jaxbeam.model import geometry
from jaxbeam.numerics.arrays import choose

OVERSHOOT = 1e-5  # of the plastic moment, beside a hinge
_REACHED, _CROSSED, _AT_YIELD = 1e-10, 1e-9, 1e-8  # margins
_NARROW = 1e-10  # a bracket, over the load
_TRIES = 9


def climb_on(posed: Posed, search: Search, point: Point) -> tuple[Search, Stage]:
    """Also the stage's record, should it close here."""
    kinked, climb, load, turns = search.kinked, search.climb, point.z[-1], slice(posed.sections[1], -1)
    sites, actual, margins, slopes = _margins(posed, kinked, point)
    # A peak that opens the stage at yield may be the twin of a travelling hinge, and overshoots as that one does.
    twin = (sites.kind == PEAK) & (actual < _AT_YIELD) & (margins == actual)
    floor = jnp.where(climb.first, jnp.minimum(margins, -OVERSHOOT * twin), climb.floor)
    margins -= floor

    low = climb.base[-1]
    predicted = (load - low) * climb.rate
    near = climb.first | (
        abs(point.z - climb.base - predicted).max() <= abs(predicted[:-1]).max() + 1e-5 * abs(climb.base[:-1]).max()
    )
    sound = point.converged & near & (point.stable | climb.first)
    failed = ~sound & (point.converged | (climb.tries >= _TRIES))
    crossed, reverses = margins < -_CROSSED, turns_backwards(posed, point) & ~climb.first
    # At a fold the last equilibrium is so nearly singular that solving for it again may call it unstable.
    short = (sound & ~crossed.any() & ~reverses.any()) | (point.converged & near & (load == low) & ~climb.first)
    past = (sound | failed) & ~short
    cause = jnp.where(
        sound,
        jnp.where(crossed.any(), YIELDS, UNLOADS),
        jnp.where(point.converged & near & ~point.definite, BUCKLES, FOLDS),
    )
    low, high, beyond = (
        jnp.where(short, load, low),
        jnp.where(past, load, climb.high),
        jnp.where(past, cause, climb.beyond),
    )
    narrow = high - low <= _NARROW * load

    due = (margins <= _REACHED) & (slopes < 0)
    yields, held = short & due.any(), short & kinked.holding & (load == 1)
    closes = yields | held | (narrow & (high < jnp.inf) & jnp.where(beyond >= FOLDS, short, sound & past))
    kind = jnp.where(yields, YIELDS, jnp.where(held, HELD, beyond))
    worst = jnp.where(yields, jnp.where(due, slopes, 0.0), margins).argmin()
    site = jax.tree.map(lambda a: a.ravel()[worst], sites)
    kink, merged, has_room = room_for_kink(kinked, site.member)
    others = _at_yield(posed, kinked, point, site._replace(sign=site.sign * (kind == YIELDS)), sites, actual)
    left, right = point.nulls[1 * (kind == BUCKLES)]
    closing = Closing(kind, site, (kinked.sign == 0).argmax(), kink, merged, left, right, *others)
    numbers, after = closed(posed, kinked, point.z, point.found, closing)
    after = choose(kind == UNLOADS, without(after, reverses.argmax()), after)

    rise = _rise(posed, point, margins, slopes)
    ahead = jnp.where(
        short, load + rise, jnp.where(crossed & (slopes < 0) & sound, load - margins / slopes, jnp.inf).min()
    )
    ahead = jnp.where((ahead > low) & (ahead < high), ahead, (low + high) / 2)
    ahead = jnp.where(narrow, jnp.where(beyond >= FOLDS, low, high), ahead)
    ahead = jnp.where(kinked.holding, jnp.minimum(ahead, 1.0), ahead)
    base, rate = choose(short, (point.z, point.rate), (climb.base, climb.rate))
    trial = (base + (ahead - low) * rate).at[-1].set(ahead)
    onward = Climb(base, rate, trial, jnp.array(0), jnp.array(False), high, beyond, floor)
    climb = choose(sound | failed, onward, climb._replace(trial=point.z, tries=climb.tries + 1))

    endings = [
        (short & ~judging.is_resolved(posed, point.found.pieces), Status.UNRESOLVED),
        (closes & (kind == YIELDS) & ~(has_room & (kinked.sign == 0).any()), Status.NO_CONVERGENCE),
        # A hinge that moves on gives up its overshoot, and a frame at its peak finds no equilibrium without that.
        (failed & search.climb.first & (search.trace.taken > 0) & posed.rules.feel_axial_force, Status.OK),
        (failed & ~short & (search.climb.first | (load == low)), Status.NO_CONVERGENCE),
        (closes & (kind >= FOLDS), Status.OK),
        (short & ~closes & (ahead == jnp.inf), Status.NO_COLLAPSE),
    ]
    trace = search.trace._replace(
        status=first_ending(search.trace.status, endings),
        taken=search.trace.taken + closes,
        unstable=jnp.array(True),
        least_margin=jnp.where(closes, actual.min(), search.trace.least_margin),
    )
    opening = point.z.at[turns].set(0.0).at[-1].multiply(kind != HELD)
    following = search._replace(
        trace=trace,
        kinked=choose(closes, after, kinked),
        climb=choose(closes, opened(opening, floor), climb),
        choosing=closes,
        newest=jnp.where(kind == YIELDS, closing.slot, IDLE),
        turns=jnp.maximum(point.rate[turns], 0.0),
        idling=jnp.where(short & ~search.climb.first, 0, search.idling),
    )
    return following, Stage(numbers, *kinked[2:], closing)


def _margins(posed: Posed, kinked: Kinked, point: Point) -> tuple[Site, Array, Array, Array]:
    """Every site's margin; the same with what it may overshoot; and its rate, which is zero if it is rounding."""
    pieces, rates = point.found.pieces, point.rates.pieces
    sites, exists = judging.sites(posed, pieces)
    margins, slopes = jax.jvp(lambda pieces: sites.margin(posed, pieces), (pieces,), (rates,))
    beside = ((sites.member[..., None] == kinked.members) & (sites.sign[..., None] == kinked.sign)).any(axis=-1)
    gross = (abs(rates.moment[0]) + abs(rates.axial[0]) * geometry.lengths(posed.frame)).max() / posed.frame.members[
        "Mp"
    ]
    margins = jnp.where(exists, margins, 1.0)
    return (
        sites,
        margins,
        margins + OVERSHOOT * (beside & (sites.kind == PEAK)),
        slopes * (exists & (abs(slopes) > 1e-9 * gross)),
    )


def _at_yield(posed: Posed, kinked: Kinked, point: Point, new: Site, sites: Site, margins: Array) -> tuple[Site, Site]:
    """The peaks that the hinges follow, and the sections at yield that are no hinge nor the `new` one."""
    pieces, at_yield = point.found.pieces, margins < jnp.where(sites.kind == PEAK, 2 * OVERSHOOT, _AT_YIELD)
    sites = jax.tree.map(jnp.ravel, sites._replace(sign=sites.sign * at_yield))
    old = Sections(kinked.members, kinked.of_hinges(kinked.place), kinked.sign)
    hinges = jax.tree.map(jnp.append, old, Sections(new.member, new.place(pieces), new.sign))
    others = Sections(sites.member, sites.place(pieces), sites.sign)
    index, exists = companions(hinges, others, most_companions(posed.frame.layout), BESIDE)
    alike = (old.member[:, None] == sites.member) & (old.moment[:, None] * sites.sign > 0) & (sites.kind == PEAK)
    apart = jnp.where(alike, abs(old.place[:, None] - others.place), jnp.inf)

    def chosen(index: Array, exists: Array) -> Site:
        return Site(*(a[index] for a in sites))._replace(sign=sites.sign[index] * exists)

    return chosen(apart.argmin(axis=1), apart.min(axis=1) < BESIDE), chosen(index, exists)


def _rise(posed: Posed, point: Point, margins: Array, slopes: Array) -> Float[Array, ""]:
    """To where the first margin would be spent, but not so far that the state could change in kind."""
    rise = jnp.where((slopes < 0) & (margins > _REACHED), margins / -slopes, jnp.inf).min()
    if not posed.rules.feel_axial_force:
        return rise
    axial = point.rates.pieces.axial[0]
    axial *= abs(axial) > 1e-9 * abs(axial).max()
    pace = jnp.maximum(-axial, 0.0) * judging.slenderness(posed) * posed.rules.second_order
    if posed.rules.interaction is not None:
        pace = jnp.maximum(pace, 4 * abs(axial) / posed.frame.members["Np"])
    return jnp.minimum(rise, 0.3 * point.z[-1] + 1 / pace.max())
