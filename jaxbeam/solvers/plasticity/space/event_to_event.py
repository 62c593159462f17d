"""Event-to-event analysis on a piecewise linear yield surface: Maier's parametric linear complementarity problem.

As in a plane, the parameter is the deflection that does work with the loads, so the matrix stays definite at a
mechanism; and the set of sites changes by one at a time, as in Lawson and Hanson's method.

A site stays where it is. The first hinge in a piece forms at the true peak, and then travels over a fine grid. At the
mechanism the peaks between its positions are a little above yield. Each is then a new site, on a still finer grid, and
is *returned* to the surface at a fixed deflection by a step of Goldfarb and Idnani's dual method. These are cutting
planes, so the factor is the optimum of the static theorem's linear programme. All facets share the grids: sites that
nearly coincide would be nearly dependent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.direct.connectivity import numbering
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import Counts, Mask, divide, is_traced, tree_where
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.numerics.loops import batch_any
from jaxbeam.results.status import RUNNING, Status, first_failure, first_termination, set_running
from jaxbeam.solvers.plasticity.space.active_set import ActiveSet, BySlot
from jaxbeam.solvers.plasticity.space.elastic_frame import AtEnd, ElasticFrame
from jaxbeam.solvers.plasticity.space.history import History
from jaxbeam.solvers.plasticity.space.sections import (
    AT_YIELD,
    SUBDIVISION,
    ByCandidate,
    Forces,
    Grid,
    Sites,
    YieldSections,
)

_VIOLATED = 1e-8  # an excess over yield that is returned
_PROVED = 1e-7
_BACKWARDS = 1e-9  # a rate that counts as negative, over the greatest
_NOISE = 1e-11  # in the rate of a utilisation, over what the fastest site could cause
_DEPENDENT = 1e-12  # a pivot, over the site's own stiffness
_NO_ENERGY = 1e-13  # of a mechanism, over what its sites would have alone
_LEVEL = 1e-6  # a rate of the load at which there may be a mechanism
_ENDLESS = 1e12  # times the load of first yield
_SLOTS, _TRACED_SLOTS = (512, 1024, 2048, 4096), 2048
_ITERATIONS_A_SLOT, _MORE_ITERATIONS = 200, 2000


def slot_ladder(frame: Frame) -> list[int]:
    """Capacities for the active set. It cannot outgrow the redundancy, but for the load and one site that enters."""
    numbers = numbering(frame.layout)
    most = 2 + max(0, 6 * numbers.lanes.shape[1] + int(numbers.is_sprung.sum() - numbers.free[:3].sum()))
    ladder = sorted({min(most, slots) for slots in _SLOTS})
    return [min(most, _TRACED_SLOTS)] if is_traced(frame.numbers) else ladder


def too_many_sites(slots: int) -> str:
    return f"more than {slots:,} facets of the yield surface are active at once. Analyse a part of the frame."


def grid_excess(members: int) -> float:
    """About the most by which a peak may pass yield on the way. The work of a hinge's travel is its inverse root."""
    return float(np.clip(1e-6 * members, 1e-5, 1e-3))


class Limit(NamedTuple):
    """The last state, and the mechanism in which it moves."""

    status: Counts
    forces: Forces
    misfit: AtEnd
    sites: Sites  # by slot
    places: Int[Array, " slot"]
    rates: BySlot  # of the plastic multipliers


class _Progress(NamedTuple):
    limit: Limit
    stage: Counts
    entering: Counts  # the slot of a site that has yet to join the set, or −1
    turned: BySlot  # the plastic multipliers, as far as a return to the surface may take them back
    anchor: Float[Array, " piece"]  # of the grid
    is_final: Mask  # there has been a mechanism
    iterations: Counts


class _Move(NamedTuple):
    """One iteration."""

    rates: BySlot
    forces: Forces  # likewise
    misfit: AtEnd
    noise: Float[Array, " piece"]
    size: Float[Array, ""]
    pivot: Float[Array, ""]
    slot: Counts  # that `enters` or `leaves`
    enters: Mask
    leaves: Mask
    way: Float[Array, ""]  # to where that one stops
    site: Sites  # the first to yield, if it `loads`
    loads: Mask
    ends_stage: Mask
    collapses: Mask


class _Solver(NamedTuple):
    frame: ElasticFrame
    sections: YieldSections
    units: Float[Array, "2"]
    spring: Float[Array, ""]  # through which the deflection pulls on the loads
    excess: float

    def misfit(self, sites: Sites, multipliers: BySlot) -> AtEnd:
        sections = self.sections
        each = sections.arms(sites.piece, sites.at).carried(sections.flow(sites) * multipliers)
        return jnp.zeros((6, len(self.frame.pieces.counts))).at[:, sections.member[sites.piece]].add(each)

    def loading(self, progress: _Progress) -> BySlot:
        return (self.units[:, None] * self.sections.loading(progress.limit.sites))[progress.stage]

    def grid(self, progress: _Progress) -> Grid:
        return Grid((self.excess / 2) ** 0.5, progress.anchor)

    def move(self, progress: _Progress, active: ActiveSet) -> _Move:
        (_, forces, _, sites, _, last_rates), sections = progress.limit, self.sections
        returns, slot, loading = progress.entering >= 0, progress.entering, self.loading(progress)
        rates = active.solve(jnp.where(returns, -active.matrix[slot], loading)) + (jnp.arange(len(loading)) == slot)
        rise, misfit = ~returns - self.spring * (loading @ rates), self.misfit(sites, rates)
        change = Forces(rise * self.units * (np.arange(2) == progress.stage), self.frame.self_stress(misfit))

        speeds = rates * jnp.sqrt(sections.stiffness[sites.piece])
        backwards = active.is_active & (speeds < -_BACKWARDS * abs(speeds).max())
        energy = -jnp.sum(change.self_stress * misfit)
        pivot, excess = energy + rise**2 / self.spring, sections.utilisation(sites, forces)[slot] - 1
        # A site that has only reached yield enters with no step. If it depends on the others, one of them unloads.
        steps_back, is_independent = returns & (excess > 0.9 * _VIOLATED), pivot > _DEPENDENT * (speeds @ speeds)
        ways = jnp.where(backwards, jnp.where(steps_back, progress.turned, last_rates) / -rates, jnp.inf)
        to_surface = jnp.where(is_independent, steps_back * excess / pivot, jnp.inf)
        leaves = ways.min() < jnp.where(returns, to_surface, jnp.inf)
        collapses = ~returns & ~leaves & (energy <= _NO_ENERGY * (speeds @ speeds)) & (rise < _LEVEL)

        loads = ~returns & ~leaves & ~collapses
        noise = _NOISE * abs(speeds).max() * jnp.sqrt(sections.stiffness)
        noise += abs(change.weights) @ sections.by_stage(sections.rounding * sections.reach)
        to_yield, site = sections.first_yield(forces, change, self.grid(progress), noise, loads)
        to_end = jnp.where(change.weights[0] > 0, (1 - forces.weights[0]) / change.weights[0], jnp.inf)
        size = jnp.where(loads, jnp.minimum(to_yield, to_end), 0.0)
        size = jnp.where(returns & (steps_back | ~leaves), jnp.minimum(to_surface, ways.min()), size)
        which = jnp.where(leaves, ways.argmin(), slot)
        ends = loads & (to_end <= to_yield) & (progress.stage == 0)
        return _Move(
            rates,
            change,
            misfit,
            noise,
            size,
            pivot,
            which,
            returns & ~leaves,
            leaves,
            ways.min(),
            site,
            loads,
            ends,
            collapses,
        )

    def moved(self, progress: _Progress, move: _Move, is_active: Bool[Array, " slot"]) -> _Progress:
        limit, returns = progress.limit, progress.entering >= 0
        blend = jnp.where(move.leaves, limit.rates + move.way * move.rates, move.rates)
        limit = limit._replace(
            forces=limit.forces.plus(move.size, move.forces),
            misfit=limit.misfit + move.size * move.misfit,
            rates=jnp.maximum(jnp.where(returns & ((move.size > 0) | move.enters), limit.rates, blend), 0.0)
            * is_active,
        )
        return progress._replace(
            limit=limit,
            stage=progress.stage + move.ends_stage,
            entering=jnp.where(move.enters, -1, progress.entering),
            turned=jnp.maximum(progress.turned + move.size * move.rates, 0.0),
            is_final=progress.is_final | move.collapses,
            iterations=progress.iterations + 1,
        )

    def next_site(self, progress: _Progress, move: _Move, at: ByCandidate, values: ByCandidate) -> tuple[Sites, Mask]:
        """That which is furthest above yield, or else the fastest that has reached it; and if there is one."""
        number = np.arange(len(at))[:, None, None]
        is_fine = (number >= 2) & (number < 2 + (len(at) - 2) // 3)
        violation = jnp.where(is_fine & ~progress.is_final, 0.0, values - 1)
        rates = self.sections.values(move.forces, at)
        is_due = ~is_fine & (values > 1 - AT_YIELD) & (rates > move.noise)
        # Of two sections that are one hinge, the same is always taken.
        bias = 1 - 1e-7 * np.arange(at.shape[0] * at.shape[2]).reshape(-1, at.shape[0]).T[:, None]
        is_violated = violation.max() > _VIOLATED
        site = Sites.greatest(jnp.where(is_violated, violation, rates * is_due) * bias, at)
        is_found = (is_violated | move.loads & ~move.ends_stage) & (progress.entering < 0)
        return tree_where(is_violated | is_due.any(), site, move.site), is_found

    def entered(self, progress: _Progress, site: Sites, rate: Forces, slot: Counts) -> _Progress:
        limit, (site, place) = progress.limit, self.sections.centred(site, progress.limit.forces, rate)
        sites, places = jax.tree.map(
            lambda a, new: a.at[..., slot].set(new), (limit.sites, limit.places), (site, place)
        )
        return progress._replace(
            limit=limit._replace(sites=sites, places=places),
            entering=slot,
            turned=progress.turned.at[slot].set(0.0),
            anchor=progress.anchor.at[site.piece].add(site.at * (place >= 2) * (progress.anchor[site.piece] == 0)),
        )

    def column(self, progress: _Progress) -> BySlot:
        """That of the entering site."""
        sites, loading, slot = progress.limit.sites, self.loading(progress), progress.entering
        self_stress = self.frame.self_stress(
            self.misfit(jax.tree.map(lambda a: a[..., slot[None]], sites), jnp.ones(1))
        )
        return self.spring * loading * loading[slot] - self.sections.from_self_stress(sites, self_stress)

    def advance(
        self, last: _Progress, active: ActiveSet, history: History | None
    ) -> tuple[_Progress, ActiveSet, History | None]:
        running, slots, move = last.limit.status == RUNNING, len(last.turned), self.move(last, active)
        is_endless, is_finite = move.size == jnp.inf, jnp.isfinite(move.size)
        move = move._replace(size=jnp.where(is_finite, move.size, 0.0))
        active = active.without_site(move.slot, move.leaves & running, move.ends_stage)
        active = active.with_site(move.slot, move.enters & running, move.rates / jnp.sqrt(move.pivot))
        progress = self.moved(last, move, active.is_active)
        at, values = self.sections.candidates(progress.limit.forces, self.grid(progress))
        if history is not None:
            band = jnp.where(progress.is_final, 10 * self.excess, _VIOLATED)
            step = last.limit.sites, last.limit.places, move.size * move.rates, active.is_active
            history = history.after(
                self.sections,
                running,
                progress.limit.forces,
                *step,
                (values > 1 - band) & ((np.arange(len(at)) < 2)[:, None, None] | (at % 1 > 0)),
            )

        site, is_found = self.next_site(progress, move, at, values)
        progress = tree_where(is_found, self.entered(progress, site, move.forces, active.is_active.argmin()), progress)
        column = lax.cond(batch_any(is_found), self.column, lambda _: jnp.zeros(slots), progress)
        active = active.with_column(jnp.where(is_found, progress.entering, slots), column)

        weight = progress.limit.forces.weights[1] / self.units[1]
        terminations = [
            (~is_finite & ~is_endless, Status.NO_CONVERGENCE),
            (move.collapses & ((progress.stage == 0) | (weight < 0)) | is_endless & ~move.loads, Status.OVERLOADED),
            (is_endless | (weight > _ENDLESS), Status.NO_COLLAPSE),
            (jnp.array(False) if history is None else history.is_overfull, Status.BUFFER_FULL),
            (move.collapses & ~is_found, Status.OK),
            (is_found & active.is_active.all(), Status.UNRESOLVED),
            (progress.iterations > _ITERATIONS_A_SLOT * slots + _MORE_ITERATIONS, Status.NO_CONVERGENCE),
        ]
        limit = progress.limit._replace(status=first_termination(last.limit.status, terminations))
        return tree_where(running, progress._replace(limit=limit), last), active, history


def trace_events(
    frame: ElasticFrame, sections: YieldSections, status: Counts, slots: int, steps: int | None
) -> tuple[Limit, History | None]:
    """Go from event to event until there is a mechanism. Nothing here has a derivative.

    The history's buffer holds so many `steps`. With None, no history is kept.
    """
    members, yields = len(frame.pieces.counts), sections.stiffness > 0
    spring = 0.1 * jnp.exp(divide(jnp.log(jnp.where(yields, sections.stiffness, 1.0)).sum(), yields.sum()))
    solver = _Solver(frame, sections, sections.units, spring, grid_excess(members))
    zeros, none, count = jnp.zeros(slots), jnp.zeros(slots, int), jnp.zeros((), int)
    forces = Forces(jnp.zeros(2), jnp.zeros((6, members)))
    limit = Limit(
        set_running(status),
        forces,
        forces.self_stress,
        Sites(none, none, zeros, jnp.ones((4, slots), bool)),
        none,
        zeros,
    )
    progress = _Progress(limit, count + min(sections.stages), count - 1, zeros, 0 * sections.dxi, count > 0, count)
    start = progress, ActiveSet.empty(slots), None if steps is None else History.empty(sections, forces, steps)

    def is_running(state: tuple) -> Mask:
        return batch_any(state[0].limit.status == RUNNING)

    progress, _, history = lax.while_loop(is_running, lambda state: solver.advance(*state), start)
    return progress.limit, history


def proved_factor(frame: ElasticFrame, sections: YieldSections, limit: Limit) -> tuple[Counts, Float[Array, ""]]:
    """The status once both theorems have been checked, and the factor with the derivative of the work equation."""
    forces = limit.forces._replace(self_stress=frame.self_stress(limit.misfit))
    shares = divide(limit.rates, limit.rates.sum())
    level, slope = shares @ sections.utilisation(limit.sites, forces), shares @ sections.loading(limit.sites)[1]
    slack = _PROVED + 4 * grid_excess(limit.misfit.shape[1]) / SUBDIVISION**2
    is_proved = (sections.candidates(forces)[1].max() <= 1 + slack) & (level >= 1 - _PROVED)
    return first_failure(limit.status, (~is_proved, Status.NO_CONVERGENCE)), _root(forces.weights[1], level, slope)


@jax.custom_jvp
def _root(factor: Array, level: Array, slope: Array) -> Array:
    """The factor at which `level` is one. It has no second derivative."""
    return factor


@_root.defjvp
def _(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    return _root(*primals), -tangents[1] / without_derivative(primals[2], primals[1])
