"""How the load and the hinges' rotations grow while the set of hinges stays the same.

With b the elastic moments at the hinges and H their influence matrix on each other, the moments stay at Mp if H θ' = b
λ'. The parameter is not the load factor λ but the deflection that does work with the loads, c λ' + b·θ' = c, so that a
mechanism is just a flow with λ' = 0, and the matrix H + b bᵀ/c is positive definite there too.

While the hinges stand still the rates are constant. One that rides a peak has a position x(t) at which the shear is
zero; then b and H change with it, and the rates are a Taylor series, found by recurrence with the one factored matrix.

That motion may be a stiff differential equation. Where the moment is nearly uniform, as in a column that only its own
weight bends, a hinge relaxes almost at once to the position at which it keeps the shear from changing, and then drifts
with that position. An explicit series can take no step longer than the relaxation time, however slow the drift. So such
a hinge turns a little ahead of its peak: where the peak will be after the *lead time* τ. That adds τ to the relaxation
time, as the backward Euler method does.

Equilibrium and the yield condition stay exact, and so does the collapse factor. The moments on the way err by the lead
times their curvature, which `_MOMENT_ERROR` bounds.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, leading, tree_take
from jaxbeam.numerics.dense import contract, definite_solver, pick
from jaxbeam.numerics.loops import batch_max
from jaxbeam.numerics.taylor import Power, cauchy_products, coefficient, evaluate, extend
from jaxbeam.solvers.plasticity.sites import END, PEAK, Cubic, MomentDiagram, SiteIndex, YieldSites, cubic_peak

_TERMS = 12
_UNROLLED = 4  # terms of Horner's rule a turn of its loop, which otherwise takes a fifth of a sweep's kernels
_TOLERANCE = 1e-13  # of a step, in plastic moments
# Keeps the matrix definite for the one solve that shows a new hinge to depend on the others.
_SHIFT = 2e-14

BySlot = Float[Array, "slot *lanes"]

_PATIENCE = 10  # steps in a row without an event, before any hinge is given a lead
_MOST_IDLE = 6
_MOMENT_ERROR = 1e-5  # in plastic moments
_FLAT = 0.03  # a curvature of the moment over a piece, in plastic moments
_LONGEST_LEAD = 1e-2  # of the piece
_NO_STEP = 1e-3  # of the lead time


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
    weight: BySlot  # the root of the stiffness
    influence: Float[Array, "2*slot 2 member *lanes"]  # for a unit of `rotation`, and then of `swept`
    series: FlowRates

    @property
    def travels(self) -> Bool[Array, "slot *lanes"]:
        return (self.where.kind == PEAK) & (self.where.sign != 0)

    @property
    def first(self) -> FlowRates:
        return FlowRates(*(series[0] for series in self.series))

    @property
    def turning_at(self) -> BySlot:
        """Where in its piece each hinge turns at the start, which for one with a lead is ahead of its peak."""
        return self.at + divide(self.first.swept, self.first.rotation)

    def at_step(self, t: Lanes) -> tuple[FlowRates, FlowRates, FlowRates]:
        """The integrals from the start, the rates, and their derivatives."""
        rows = jnp.concatenate([self.series.load[:, None], *self.series[1:]], axis=1)

        def horner(sums: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            integral, rate, change = sums
            return jnp.stack([(integral + row[0] / row[1]) * t, rate * t + row[0], change * t + rate]), None

        powers = jnp.arange(1.0, len(rows) + 1)
        sums, _ = lax.scan(horner, jnp.zeros((3, *rows.shape[1:])), (rows, powers), reverse=True, unroll=_UNROLLED)
        return tuple(FlowRates(part[0], *jnp.split(part[1:], 3)) for part in sums)  # pyright: ignore[reportReturnType]

    def fall(self, rates: FlowRates) -> Float[Array, "2 member *lanes"]:
        """The fall in the end moments, from the plastic rotations."""
        turns = jnp.concatenate([rates.rotation, rates.swept])[: len(self.influence)]
        return contract(self.influence, turns[:, None, None])

    def rotation_moment(self, rates: FlowRates) -> BySlot:
        """Each turn times its position on the member."""
        return self.xi * rates.rotation + self.dxi * rates.swept

    def strains(self, rates: FlowRates) -> Float[Array, "2 member *lanes"]:
        """The plastic basic strains."""
        last, members = self.rotation_moment(rates), self.diagram.ends[0]
        owned = self.where.sign[:, None] * (self.where.member[:, None] == leading(jnp.arange(len(members)), members))
        return contract(owned[:, None], jnp.stack([rates.rotation - last, last], axis=1)[:, :, None])

    def change(self, rates: FlowRates) -> MomentDiagram:
        weights, ends = self.elastic_rate
        return MomentDiagram(rates.load * weights, rates.load * ends - self.fall(rates))

    def reached(self, gone: FlowRates) -> MomentDiagram:
        return MomentDiagram(*map(jnp.add, self.diagram, self.change(gone)))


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

    # A rotation at the position ξ is a plastic strain of 1 − ξ at the member's start, and of ξ at its end.
    xi, slots = start + dxi * at, len(hinges)
    arms = [jnp.stack([1 - xi, xi]), jnp.stack([-dxi, dxi])][: 2 if sites.layout.line_loads else 1]
    columns = jnp.moveaxis(pick(sites.influence, where.member), (0, 1), (2, 3))
    influence = jnp.concatenate([contract(columns, (where.sign * arm)[:, :, None, None]) for arm in arms])
    rows = jnp.moveaxis(pick(influence, where.member), 1, 0)
    coupling = jnp.concatenate([contract(rows, (where.sign * arm)[:, None]) for arm in arms], axis=1)

    stiffness, load = pick(sites.stiffness, where.member), elastic[0]
    compliance = lax.stop_gradient(contract(load, load / stiffness))
    work = divide(load, compliance)
    matrix = coupling[:slots, :slots] + load[:, None] * work
    padding = lax.stop_gradient(jnp.where(where.sign == 0, stiffness, _SHIFT * (stiffness + load * work)))
    solve = definite_solver(matrix + leading(jnp.eye(slots), matrix) * padding)
    turn = solve(load)
    turn += solve(jnp.where(where.sign == 0, 0.0, padding) * turn)

    first = FlowRates(1 - contract(work, turn), turn, jnp.zeros_like(turn), jnp.zeros_like(turn))
    bend = now[2] / pick(sites.Mp, where.member)
    weight, constant_rates = jnp.sqrt(stiffness), tree_take(first, None)
    flow = PlasticFlow(diagram, elastic_rate, where, at, xi, dxi, bend, weight, influence, constant_rates)
    if not sites.layout.line_loads:
        return flow

    curvature, first_shear = 2 * now[2] * flow.travels, contract(coupling[:slots, slots:], turn[:, None])

    def respond(swept: BySlot, pushed: BySlot | float = 0.0) -> tuple[BySlot, BySlot, BySlot]:
        """The turns that keep the hinges at Mp, the fall in the shears, and that less the loads' own part."""
        from_swept = contract(coupling[slots:], swept[:, None])
        turns = solve(pushed - from_swept[:slots])
        shears = from_swept[slots:] + contract(coupling[:slots, slots:], turns[:, None])
        return turns, shears, shears + contract(work, turns) * elastic[1]

    leads = batch_max((flow.travels & (lead_time > 0)).astype(int)) > 0
    drift = Drift(first_shear - first.load * elastic[1], curvature, pick(sites.Mp, where.member), turn)
    no_leads = functools.partial(jnp.zeros, (slots, 4, *turn.shape))
    travels = lax.cond(leads, lambda: leading_travel(drift, lead_time, respond), no_leads)

    def recur(k: Power, state: tuple[FlowRates, Array]) -> tuple[FlowRates, Array]:
        """From the rates up to the power k − 1, those of k; and the speed of travel up to k − 1."""
        series, past = state
        x, square, _, gone, excess = (past[:, i] for i in range(5))
        slope = 2 * elastic[2] * x + 3 * elastic[3] * square
        square_k, cube_k, sloped = cauchy_products([(x, x), (x, square), (gone, slope)], k, reverse_mode=reverse_mode)
        imbalance = coefficient(past[:, 2], k - 1) - coefficient(series.load, k - 1) * elastic[1]
        imbalance -= k * (3 * now[3] * square_k + sloped)

        def with_leads() -> tuple[BySlot, FlowRates, Array]:
            travel = Travel(*contract(travels, imbalance[:, None, None]))
            added = -contract(work, travel.rotation), travel.rotation, travel.swept, jnp.zeros_like(turn)
            rates = FlowRates(*(a.at[k - 1].add(more) for a, more in zip(series, added, strict=True)))
            return travel.speed, rates, past.at[k - 1, 2].add(travel.shear)

        speed, series, past = lax.cond(leads, with_leads, lambda: (divide(imbalance, curvature), series, past))
        loads, x_k = series.load[:, None] * jnp.ones_like(turn), speed / k
        excess_k = elastic[1] * x_k + elastic[2] * square_k + elastic[3] * cube_k
        x, excess = extend(x, k, x_k), extend(excess, k, excess_k)
        pairs = [(x, series.rotation), (x, past[:, 2]), (excess, loads)]
        swept_k, sheared, loaded = cauchy_products(pairs, k, reverse_mode=reverse_mode)
        turn_k, shear_k, _ = respond(swept_k, loaded - sheared)
        rates = map(extend, series, (k, k, k, k - 1), (-contract(work, turn_k), turn_k, swept_k, speed))
        gone_k = coefficient(loads, k - 1) / k
        return FlowRates(*rates), extend(past, k, jnp.stack([x_k, square_k, shear_k, gone_k, excess_k]))

    series = FlowRates(*(jnp.zeros((_TERMS, *a.shape)).at[0].set(a) for a in first))
    past = jnp.zeros((_TERMS, 5, *turn.shape)).at[0, 2].set(first_shear)
    terms = _TERMS if reverse_mode else jnp.where(flow.travels.any(), _TERMS, 1)
    return flow._replace(series=lax.fori_loop(1, terms, recur, (series, past))[0])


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


class LeadControl(NamedTuple):
    """What the steps so far ask of the lead time."""

    uneventful: Counts  # steps in a row with no event
    idle: Counts  # steps in a row that an event cut to next to nothing
    lead_time: Lanes  # the longest that is of use

    @staticmethod
    def first(zero: Counts) -> "LeadControl":
        return LeadControl(zero, zero, 0.0 * zero)

    def after(self, size: Lanes, has_event: Mask) -> "LeadControl":
        uneventful = jnp.where(has_event, 0, self.uneventful + 1)
        idle = jnp.where(has_event & (size < _NO_STEP * self.lead_time), self.idle + 1, 0)
        grows = (uneventful >= _PATIENCE) | ((uneventful > 0) & (self.lead_time > 0))
        longer = jnp.maximum(self.lead_time, jnp.clip(2 * self.lead_time, 2 * size, 100 * size))
        # Leads can send the choice of hinges round in a circle. Without them it always ends.
        return LeadControl(uneventful, idle, jnp.where(grows, longer, self.lead_time) * (idle < _MOST_IDLE))


class Travel(NamedTuple):
    """The hinges' speeds, and what their leads add to the other rates."""

    speed: BySlot
    swept: BySlot
    rotation: BySlot
    shear: BySlot


class Drift(NamedTuple):
    """The travelling hinges at the start of a step. Each moves so that `curvature` × speed makes up for `imbalance`."""

    imbalance: BySlot  # the rate at which the slope of the moment falls there
    curvature: BySlot  # of the moment, and zero for a hinge that does not travel
    Mp: BySlot
    rotation: BySlot

    @property
    def is_flat(self) -> Mask:
        return abs(self.curvature) < _FLAT * self.Mp


def leading_travel(
    drift: Drift, lead_time: Lanes, respond: Callable[[BySlot], tuple[BySlot, BySlot, BySlot]]
) -> Float[Array, "slot 4 slot *lanes"]:
    """The `Travel` for a unit of imbalance at each hinge.

    `respond` gives the turn, the shear and the imbalance that a rate of swept rotation causes.
    """
    count = len(drift.rotation)
    unit = leading(jnp.eye(count), drift.rotation[None]) + jnp.zeros_like(drift.rotation)
    turn, shear, imbalance = jax.vmap(respond)(unit)
    travels = drift.curvature != 0

    def speeds(lead_times: BySlot, imbalances: Float[Array, "case slot *lanes"]) -> Float[Array, "case slot *lanes"]:
        lead = lax.stop_gradient(drift.rotation * lead_times)
        matrix = unit * jnp.where(travels, drift.curvature, 1.0) - lead[:, None] * imbalance * travels
        matrix, right = (jnp.moveaxis(a, (0, 1), (-1, -2)) for a in (matrix, imbalances * travels))
        return jnp.moveaxis(lapack.lu(matrix).solve(right), (-1, -2), (0, 1))

    restoring = jnp.maximum((unit * imbalance).sum(0) * drift.rotation, 0.0) * travels
    relaxation = divide(abs(drift.curvature), restoring)
    wanted = jnp.maximum(lead_time - 3 * relaxation, 0.0) * (restoring > 0)
    alone = jnp.minimum(wanted, _within_error(drift, relaxation, divide(abs(drift.imbalance), restoring)))
    # Hinges in flat moments move each other's resting positions, so they are judged together.
    offset = abs(speeds(jnp.where(drift.is_flat, wanted, alone), drift.imbalance[None])[0]) * (relaxation + wanted)
    together = jnp.minimum(wanted, _within_error(drift, relaxation, offset))
    lead_times = lax.stop_gradient(jnp.where(drift.is_flat, together, alone))
    speed = speeds(lead_times, unit)
    swept = speed * lax.stop_gradient(drift.rotation) * lead_times
    return jnp.stack([speed, swept, *(jnp.einsum("ij...,jk...->ik...", swept, a) for a in (turn, shear))], axis=1)


def _within_error(drift: Drift, relaxation: BySlot, offset: BySlot) -> BySlot:
    """The longest lead times for hinges that are `offset` from their resting positions. One that is far has none.

    They are continuous in all that they depend on, so that the steps can be taken again.
    """
    # A hinge in a curved moment seldom needs a lead, and is held to less.
    error = jnp.where(drift.is_flat, _MOMENT_ERROR, 0.1 * _MOMENT_ERROR) * drift.Mp
    allowed = jnp.minimum(_LONGEST_LEAD, divide(error, abs(drift.curvature)))
    # The lead is offset × τ / (relaxation + τ).
    lead = jnp.clip((20 * allowed - offset) / 19, 0.0, offset)
    return jnp.where(lead < offset, relaxation * divide(lead, offset - lead), jnp.inf)
