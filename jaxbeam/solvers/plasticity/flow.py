"""How the load and the hinges' rotations grow while the set of hinges stays the same.

With b the elastic moments at the hinges and H their influence matrix on each other, the moments stay at Mp if H θ' = b
λ'. The parameter is not the load factor λ but the deflection that does work with the loads, c λ' + b·θ' = c, so that a
mechanism is just a flow with λ' = 0, and the matrix H + b bᵀ/c is positive definite there too.

While the hinges stand still the rates are constant. One that rides a peak has a position x(t) at which the shear is
zero; then b and H change with it, and the rates are a Taylor series, found by recurrence with the one factored matrix.
That motion may be stiff, which `leads` deals with.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, leading, tree_take
from jaxbeam.numerics.dense import contract, pick, total
from jaxbeam.numerics.loops import Index, batch_any, row_of
from jaxbeam.numerics.taylor import Power, Series, cauchy_products, coefficient, evaluate, extend
from jaxbeam.solvers.plasticity.leads import Drift, Travel, leading_travel
from jaxbeam.solvers.plasticity.sites import END, PEAK, START, Cubic, MomentDiagram, SiteIndex, YieldSites, cubic_peak
from jaxbeam.solvers.plasticity.slots import BySlot, HingeSlots

_TERMS = 12
_UNROLLED = 4  # terms of Horner's rule a turn of its loop, which otherwise takes a fifth of a sweep's kernels
_TOLERANCE = 1e-13  # of a step, in plastic moments
# Keeps the matrix definite for the one solve that shows a new hinge to depend on the others.
_SHIFT = 2e-14


class FlowRates(NamedTuple):
    """Each is a number, a series, an integral or a derivative. A rotation has the sign of its moment taken out."""

    load: Lanes
    rotation: BySlot
    swept: BySlot  # the turn, times how far the hinge has travelled
    travel: BySlot  # as a fraction of the piece


class PlasticFlow(NamedTuple):
    diagram: MomentDiagram  # at the start
    elastic_rate: MomentDiagram  # the elastic one, for a unit of load
    where: SiteIndex
    at: BySlot  # in the piece, at the start
    xi: BySlot  # the same, on the member
    dxi: BySlot  # of the member that the piece takes
    bend: BySlot  # half the curvature of the moment there, in plastic moments
    may_arrive: Bool[Array, "edge slot *lanes"]  # at an edge that is a hinge too it cannot, as both keep their moments
    weight: BySlot  # the root of the stiffness
    influence: Float[Array, "slot arm 2 member *lanes"]  # for a unit of `rotation`, and then of `swept`
    first_fall: Float[Array, "2 member *lanes"]  # in the end moments, at the first rates
    slots: HingeSlots
    series: FlowRates
    terms: Index | None = None  # of the series that are not zero, where that is worth knowing

    @property
    def first(self) -> FlowRates:
        return FlowRates(*(series[0] for series in self.series))

    @property
    def turning_at(self) -> BySlot:
        """Where in its piece each hinge turns at the start, which for one with a lead is ahead of its peak."""
        return self.at + divide(self.first.swept, self.first.rotation)

    def at_step(self, t: Lanes) -> tuple[FlowRates, FlowRates, FlowRates]:
        """The integrals from the start, the rates, and their derivatives."""

        def horner(sums: Any, terms: Array, power: Array) -> tuple[Array, Array, Array]:
            integral, rate, change = sums
            return (integral + terms * (1 / (power + 1.0))) * t, rate * t + terms, change * t + rate

        if self.terms is not None:
            count = jnp.where((t != 0).any(), self.terms, 2)

            def add(done: Index, sums: list[Any]) -> list[Any]:
                power = count - 1 - done
                return [horner(*pair, power) for pair in zip(sums, row_of(self.series, power), strict=True)]

            sums = lax.fori_loop(0, count, add, [(jnp.zeros_like(first),) * 3 for first in self.first])
            return tuple(map(FlowRates._make, zip(*sums, strict=True)))  # pyright: ignore[reportReturnType]

        # Stacked, they take fewer kernels.
        rows = jnp.concatenate([self.series.load[:, None], *self.series[1:]], axis=1)
        given, zero = (rows, jnp.arange(len(rows))), jnp.zeros((3, *rows.shape[1:]))
        sums, _ = lax.scan(
            lambda s, row: (jnp.stack(horner(s, *row)), None), zero, given, reverse=True, unroll=_UNROLLED
        )
        return tuple(FlowRates(part[0], *jnp.split(part[1:], 3)) for part in sums)  # pyright: ignore[reportReturnType]

    def falls(self, *rates: FlowRates) -> list[Float[Array, "2 member *lanes"]]:
        """The fall in the end moments, from the plastic rotations of each. One pass over the matrix serves them all."""
        return _falls(self.slots, self.influence, *rates)

    def rotation_moment(self, rates: FlowRates) -> BySlot:
        """Each turn times its position on the member."""
        return self.xi * rates.rotation + self.dxi * rates.swept

    def strains(self, rates: FlowRates) -> Float[Array, "2 member *lanes"]:
        """The plastic basic strains."""
        last, members = self.rotation_moment(rates), self.diagram.ends[0]
        numbers = leading(jnp.arange(len(members)), members)
        at_ends = self.where.sign[:, None] * jnp.stack([rates.rotation - last, last], axis=1)
        return self.slots.sum(lambda member, own: own[:, None] * (member == numbers), self.where.member, at_ends)

    def change(self, rates: FlowRates, fall: Float[Array, "2 member *lanes"]) -> MomentDiagram:
        weights, ends = self.elastic_rate
        return MomentDiagram(rates.load * weights, rates.load * ends - fall)

    def reached(self, gone: FlowRates, fall: Float[Array, "2 member *lanes"]) -> MomentDiagram:
        return MomentDiagram(*map(jnp.add, self.diagram, self.change(gone, fall)))


def plastic_flow(
    sites: YieldSites, diagram: MomentDiagram, case: Counts, hinges: Counts, lead_time: Lanes, *, reverse_mode: bool
) -> PlasticFlow:
    """The flow as the loads of one case rise. A unit of the parameter raises the elastic moments by about Mp."""
    chosen = leading(jnp.arange(len(sites.gross)), sites.gross) == case
    weights = jnp.where(chosen, 1 / jnp.where(sites.gross > 0, sites.gross, 1.0), 0.0)
    elastic_rate, where = MomentDiagram(weights, contract(weights, sites.elastic)), sites.where(hinges)
    now, elastic = (where.sign * sites.of_piece(sites.moment(s), where) for s in (diagram, elastic_rate))
    edges, start, dxi = (sites.of_piece(a, where) for a in (sites.edges, sites.start, sites.dxi))
    at = jnp.where(where.kind == END, edges[1], edges[0])
    if sites.layout.line_loads:
        at = jnp.where(where.kind == PEAK, cubic_peak(now)[0], at)
    now, elastic = _about(now, at), _about(elastic, at)

    xi, slots = start + dxi * at, HingeSlots() if reverse_mode else HingeSlots.in_use(where.sign != 0)
    influence, coupling = _influence_of_hinges(sites, slots, where, xi, dxi)

    stiffness, load = pick(sites.stiffness, where.member), elastic[0]
    compliance = lax.stop_gradient(contract(load, load / stiffness))
    work = divide(load, compliance)
    padding = lax.stop_gradient(jnp.where(where.sign == 0, stiffness, _SHIFT * (stiffness + load * work)))
    solve = slots.solver(lambda row, own: row[0, 0] + own * work, padding, coupling, load)
    turn = solve(load)
    turn += solve(jnp.where(where.sign == 0, 0.0, padding) * turn)

    first = FlowRates(1 - contract(work, turn), turn, jnp.zeros_like(turn), jnp.zeros_like(turn))
    series, terms, Mp = tree_take(first, None), None, pick(sites.Mp, where.member)
    if sites.layout.line_loads:
        equations = _TravelEquations(slots, slots.those(where.travels), coupling, solve, work, now, elastic)
        series, terms = _travel_series(first, where.travels, equations, Mp, lead_time, reverse_mode)
    sites_at_edges = jnp.stack([hinges + (edge - where.kind) * math.prod(sites.shape[2:]) for edge in (START, END)])
    return PlasticFlow(
        *(diagram, elastic_rate, where, at, xi, dxi),
        bend=now[2] / Mp,
        may_arrive=slots.sum(lambda hinge: 1 * (sites_at_edges == hinge), hinges) == 0,
        weight=jnp.sqrt(stiffness),
        influence=influence,
        first_fall=_falls(slots, influence, tree_take(series, 0))[0],
        slots=slots,
        series=series,
        terms=None if slots.used is None else terms,
    )


def _falls(slots: HingeSlots, influence: Array, *rates: FlowRates) -> list[Float[Array, "2 member *lanes"]]:
    def of_hinge(by_arm: Array, turns: list[tuple[Array, Array]]) -> list[Array]:
        return [total(map(jnp.multiply, by_arm, pair)) for pair in turns]

    return slots.sum(of_hinge, influence, [(each.rotation, each.swept) for each in rates])


def _influence_of_hinges(
    sites: YieldSites, slots: HingeSlots, where: SiteIndex, xi: BySlot, dxi: BySlot
) -> tuple[Float[Array, "slot arm 2 member *lanes"], Float[Array, "slot arm arm slot *lanes"]]:
    """The fall in the end moments, and in the moments and shears at the hinges, for a unit of `rotation` or `swept`.

    A rotation at the position ξ is a plastic strain of 1 − ξ at the member's start, and of ξ at its end.
    """
    arms = [jnp.stack([1 - xi, xi]), jnp.stack([-dxi, dxi])][: 2 if sites.layout.line_loads else 1]
    arms = where.sign * jnp.stack(arms)

    def of_hinge(member: Counts, own: Float[Array, "arm 2 *lanes"]) -> tuple[Array, Array]:
        columns = slots.stored(sites.influence_of(member))
        fall = slots.stored(total(own[:, end, None, None] * columns[:, :, end] for end in range(2)))
        at_hinges = slots.stored(pick(fall, where.member))
        return fall, total(at_hinges[:, None, end] * arms[:, end] for end in range(2))

    return slots.map(of_hinge, where.member, jnp.moveaxis(arms, 2, 0))


class _TravelEquations(NamedTuple):
    slots: HingeSlots
    travelling: HingeSlots
    coupling: Float[Array, "slot arm arm slot *lanes"]
    solve: Callable[[BySlot], BySlot]
    work: BySlot  # b/c
    now: Cubic  # the moment about each hinge
    elastic: Cubic  # its elastic rate

    def fall_in_shears(self, turns: BySlot) -> BySlot:
        return self.slots.sum(lambda row, turn: row[0, 1] * turn, self.coupling, turns)

    def respond(self, swept: BySlot, pushed: BySlot | float = 0.0) -> tuple[BySlot, BySlot, BySlot]:
        """The turns that keep the hinges at Mp, the fall in the shears, and that less the loads' own part."""
        moments, shears = self.travelling.sum(lambda row, swept: row[1] * swept, self.coupling, swept)
        turns = self.solve(pushed - moments)
        shears += self.fall_in_shears(turns)
        return turns, shears, shears + contract(self.work, turns) * self.elastic[1]


class _Series(NamedTuple):
    """What the recurrence needs beside the rates."""

    x: Series  # how far each hinge has travelled
    square: Series
    shear: Series  # the rate at which it falls, by the rotations
    gone: Series  # the load
    excess: Series  # the elastic moment at the hinge, over that where it started
    slope: Series  # likewise the elastic shear


def _travel_series(
    first: FlowRates, travels: Mask, equations: _TravelEquations, Mp: BySlot, lead_time: Lanes, reverse_mode: bool
) -> tuple[FlowRates, Index]:
    """The series that has these first terms, and how many of its terms are not zero."""
    *_, work, now, elastic = equations
    curvature, first_shear = 2 * now[2] * travels, equations.fall_in_shears(first.rotation)
    products = functools.partial(cauchy_products, reverse_mode=reverse_mode)

    def recur(per_imbalance: Array | None, k: Power, state: tuple[FlowRates, _Series]) -> tuple[FlowRates, _Series]:
        """From the rates up to the power k − 1, those of k; and the speed of travel up to k − 1."""
        series, (x, square, shear, gone, excess, slope) = state
        square_k, cube_k, sloped = products([(x, x), (x, square), (gone[:, None], slope)], k)
        imbalance = coefficient(shear, k - 1) - coefficient(series.load, k - 1) * elastic[1]
        imbalance -= k * (3 * now[3] * square_k + sloped)
        if per_imbalance is None:
            speed = divide(imbalance, curvature)
        else:
            speed, *_ = travel = Travel(*contract(per_imbalance, imbalance[:, None, None]))
            added = -contract(work, travel.rotation), travel.rotation, travel.swept, jnp.zeros_like(speed)
            series = FlowRates(*(a.at[k - 1].add(more) for a, more in zip(series, added, strict=True)))
            shear = shear.at[k - 1].add(travel.shear)
        x_k = speed / k
        excess_k = elastic[1] * x_k + elastic[2] * square_k + elastic[3] * cube_k
        slope_k = 2 * elastic[2] * x_k + 3 * elastic[3] * square_k
        x, excess = extend(x, k, x_k), extend(excess, k, excess_k)
        swept_k, sheared, loaded = products([(x, series.rotation), (x, shear), (excess, series.load[:, None])], k)
        turn_k, shear_k, _ = equations.respond(swept_k, loaded - sheared)
        gone = extend(gone, k, coefficient(series.load, k - 1) / k)
        rates = map(extend, series, (k, k, k, k - 1), (-contract(work, turn_k), turn_k, swept_k, speed))
        past = _Series(
            x, extend(square, k, square_k), extend(shear, k, shear_k), gone, excess, extend(slope, k, slope_k)
        )
        return FlowRates(*rates), past

    def expand(per_imbalance: Array | None = None) -> FlowRates:
        series = FlowRates(*(jnp.zeros((_TERMS, *a.shape)).at[0].set(a) for a in first))
        zero = jnp.zeros_like(series.rotation)
        past = _Series(zero, zero, zero.at[0].set(first_shear), zero[:, 0], zero, zero)
        return lax.fori_loop(1, terms, functools.partial(recur, per_imbalance), (series, past))[0]

    terms = _TERMS if reverse_mode else jnp.where(travels.any(), _TERMS, 1)
    drift = Drift(first_shear - first.load * elastic[1], curvature, Mp, first.rotation)
    leads = batch_any(travels & (lead_time > 0))
    series = lax.cond(leads, lambda: expand(leading_travel(drift, lead_time, equations.respond)), expand)
    return series, jnp.asarray(terms)


def series_radius(sites: YieldSites, flow: PlasticFlow) -> Lanes:
    """How far the series holds."""
    load, turn, swept, travel = flow.series
    if len(load) == 1:
        return jnp.full_like(load[0], jnp.inf)
    scale = flow.weight**2 / pick(sites.Mp, flow.where.member)

    def by_term(k: int) -> Lanes:
        # An error in a position is of second order in the moment.
        size = abs(load[k]) + ((abs(turn[k]) + abs(swept[k])) * scale + 1e-5 * abs(travel[k - 1])).max(0)
        return (_TOLERANCE * (k + 1) / size) ** (1 / (k + 1))

    return jnp.minimum(by_term(_TERMS - 1), by_term(_TERMS - 2))


def _about(cubic: Cubic, at: Lanes) -> Cubic:
    """The same cubic, in powers of the distance from `at`."""
    _, a, b, c = cubic
    return jnp.stack([evaluate(cubic, at), a + at * (2 * b + 3 * c * at), b + 3 * c * at, c])
