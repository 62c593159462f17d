"""How the load and the hinges' rotations grow while the set of hinges stays the same.

With b the elastic moments at the hinges and H the relief that each gives the others, the moments stay at Mp if
H θ' = b λ'. The parameter is not the load factor λ but the deflection that does work with the loads, c λ' + b·θ' = c,
so that a mechanism is just a flow with λ' = 0, and the matrix H + b bᵀ/c is positive definite there too.

While the hinges stand still the rates are constant. One that rides a peak has a place x(t) at which the shear is zero;
then b and H change with it, and the rates are a Taylor series, found by recurrence with the one factored matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.relaxation import Drift, Slots, Travel, leading_travel
from jaxbeam.analyses.collapse.sites import END, PEAK, Cubic, Sites, Stress, Where, peak
from jaxbeam.numerics.arrays import Counts, Lanes, divide, leading
from jaxbeam.numerics.loops import largest
from jaxbeam.numerics.series import Power, coefficient, evaluate, extend, products
from jaxbeam.numerics.small import contract, definite_solver, pick

_TERMS = 12
_TOLERANCE = 1e-13  # of a step, in plastic moments
# Keeps the matrix definite for the one solve that shows a new hinge to depend on the others.
_SHIFT = 2e-14


class Rates(NamedTuple):
    """Each is a number, a series, an integral or a derivative. A rotation has the sign of its moment taken out."""

    load: Lanes
    turn: Slots
    swept: Slots  # the turn, times how far the hinge has travelled
    travel: Slots  # as a share of the piece


class Flow(NamedTuple):
    stress: Stress  # at the start
    raised: Stress  # the elastic one, for a unit of load
    where: Where
    at: Slots  # in the piece, at the start
    place: Slots  # the same, on the member
    share: Slots  # of the member that the piece takes
    bend: Slots  # half the curvature of the moment there, in plastic moments
    weight: Slots  # the root of the stiffness
    relief: Float[Array, "2*slot 2 member *lanes"]  # for a unit of `turn`, and then of `swept`
    series: Rates

    @property
    def travels(self) -> Bool[Array, "slot *lanes"]:
        return (self.where.kind == PEAK) & (self.where.sign != 0)

    @property
    def first(self) -> Rates:
        return Rates(*(series[0] for series in self.series))

    @property
    def turning_at(self) -> Slots:
        """Where in its piece each hinge turns at the start, which for one with a lead is ahead of its peak."""
        return self.at + divide(self.first.swept, self.first.turn)

    def at_step(self, t: Lanes) -> tuple[Rates, Rates, Rates]:
        """The integrals from the start, the rates, and their derivatives."""
        rows = jnp.concatenate([self.series.load[:, None], *self.series[1:]], axis=1)

        def horner(sums: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            integral, rate, change = sums
            return jnp.stack([(integral + row[0] / row[1]) * t, rate * t + row[0], change * t + rate]), None

        sums = lax.scan(horner, jnp.zeros((3, *rows.shape[1:])), (rows, jnp.arange(1.0, len(rows) + 1)), reverse=True)[
            0
        ]
        return tuple(Rates(own[0], *jnp.split(own[1:], 3)) for own in sums)  # pyright: ignore[reportReturnType]

    def fall(self, rates: Rates) -> Float[Array, "2 member *lanes"]:
        """In the end moments, from the plastic rotations."""
        turns = jnp.concatenate([rates.turn, rates.swept])[: len(self.relief)]
        return contract(self.relief, turns[:, None, None])

    def levered(self, rates: Rates) -> Slots:
        """Each turn times its place on the member."""
        return self.place * rates.turn + self.share * rates.swept

    def strains(self, rates: Rates) -> Float[Array, "2 member *lanes"]:
        """The plastic basic strains."""
        last, members = self.levered(rates), self.stress.ends[0]
        owned = self.where.sign[:, None] * (self.where.member[:, None] == leading(jnp.arange(len(members)), members))
        return contract(owned[:, None], jnp.stack([rates.turn - last, last], axis=1)[:, :, None])

    def change(self, rates: Rates) -> Stress:
        return Stress(rates.load * self.raised.weights, rates.load * self.raised.ends - self.fall(rates))

    def reached(self, gone: Rates) -> Stress:
        return Stress(*map(jnp.add, self.stress, self.change(gone)))


def flow(
    sites: Sites, stress: Stress, case: Counts, hinges: Int[Array, "slot *lanes"], lead_time: Lanes, *, reversible: bool
) -> Flow:
    """As the loads of one case rise. A unit of the parameter raises the elastic moments by about Mp."""
    chosen = leading(jnp.arange(len(sites.gross)), sites.gross) == case
    weights = jnp.where(chosen, 1 / jnp.where(sites.gross > 0, sites.gross, 1.0), 0.0)
    raised, where = Stress(weights, contract(weights, sites.elastic)), sites.where(hinges)
    now, elastic = (where.sign * sites.of_piece(sites.moment(s), where) for s in (stress, raised))
    edges, start, share = (sites.of_piece(a, where) for a in (sites.edges, sites.start, sites.share))
    at = jnp.where(where.kind == END, edges[1], edges[0])
    if sites.layout.line_loads:
        at = jnp.where(where.kind == PEAK, peak(now)[0], at)
    now, elastic = _about(now, at), _about(elastic, at)

    # A rotation at the place ξ is a plastic strain of 1 − ξ at the member's start, and of ξ at its end.
    place, slots = start + share * at, len(hinges)
    arms = [jnp.stack([1 - place, place]), jnp.stack([-share, share])][: 2 if sites.layout.line_loads else 1]
    columns = jnp.moveaxis(pick(sites.relief, where.member), (0, 1), (2, 3))
    relief = jnp.concatenate([contract(columns, (where.sign * arm)[:, :, None, None]) for arm in arms])
    rows = jnp.moveaxis(pick(relief, where.member), 1, 0)
    influence = jnp.concatenate([contract(rows, (where.sign * arm)[:, None]) for arm in arms], axis=1)

    stiffness, load = pick(sites.stiffness, where.member), elastic[0]
    compliance = lax.stop_gradient(contract(load, load / stiffness))
    work = divide(load, compliance)
    own = influence[:slots, :slots] + load[:, None] * work
    padding = lax.stop_gradient(jnp.where(where.sign == 0, stiffness, _SHIFT * (stiffness + load * work)))
    solve = definite_solver(own + leading(jnp.eye(slots), own) * padding)
    turn = solve(load)
    turn += solve(jnp.where(where.sign == 0, 0.0, padding) * turn)

    first = Rates(1 - contract(work, turn), turn, jnp.zeros_like(turn), jnp.zeros_like(turn))
    bend = now[2] / pick(sites.capacity, where.member)
    found = Flow(
        stress, raised, where, at, place, share, bend, jnp.sqrt(stiffness), relief, Rates(*(a[None] for a in first))
    )
    if not sites.layout.line_loads:
        return found

    curvature, first_shear = 2 * now[2] * found.travels, contract(influence[:slots, slots:], turn[:, None])

    def respond(swept: Slots, pushed: Slots | float = 0.0) -> tuple[Slots, Slots, Slots]:
        """The turns that keep the hinges at Mp, the fall in the shears, and that less the loads' own part."""
        from_swept = contract(influence[slots:], swept[:, None])
        turns = solve(pushed - from_swept[:slots])
        shears = from_swept[slots:] + contract(influence[:slots, slots:], turns[:, None])
        return turns, shears, shears + contract(work, turns) * elastic[1]

    leads = largest((found.travels & (lead_time > 0)).astype(int)) > 0
    drift = Drift(first_shear - first.load * elastic[1], curvature, pick(sites.capacity, where.member), turn)
    travels = lax.cond(
        leads, lambda: leading_travel(drift, lead_time, respond), lambda: jnp.zeros((slots, 4, *turn.shape))
    )

    def recur(k: Power, state: tuple[Rates, Array]) -> tuple[Rates, Array]:
        """From the rates up to the power k − 1, those of k; and the speed of travel up to k − 1."""
        series, past = state
        x, square, _, gone, excess = (past[:, i] for i in range(5))
        slope = 2 * elastic[2] * x + 3 * elastic[3] * square
        square_k, cube_k, sloped = products([(x, x), (x, square), (gone, slope)], k, reversible=reversible)
        imbalance = coefficient(past[:, 2], k - 1) - coefficient(series.load, k - 1) * elastic[1]
        imbalance -= k * (3 * now[3] * square_k + sloped)

        def with_leads() -> tuple[Slots, Rates, Array]:
            travel = Travel(*contract(travels, imbalance[:, None, None]))
            added = -contract(work, travel.turn), travel.turn, travel.swept, jnp.zeros_like(turn)
            rates = Rates(*(a.at[k - 1].add(more) for a, more in zip(series, added, strict=True)))
            return travel.speed, rates, past.at[k - 1, 2].add(travel.shear)

        speed, series, past = lax.cond(leads, with_leads, lambda: (divide(imbalance, curvature), series, past))
        loads, x_k = series.load[:, None] * jnp.ones_like(turn), speed / k
        excess_k = elastic[1] * x_k + elastic[2] * square_k + elastic[3] * cube_k
        x, excess = extend(x, k, x_k), extend(excess, k, excess_k)
        pairs = [(x, series.turn), (x, past[:, 2]), (excess, loads)]
        swept_k, sheared, loaded = products(pairs, k, reversible=reversible)
        turn_k, shear_k, _ = respond(swept_k, loaded - sheared)
        rates = map(extend, series, (k, k, k, k - 1), (-contract(work, turn_k), turn_k, swept_k, speed))
        gone_k = coefficient(loads, k - 1) / k
        return Rates(*rates), extend(past, k, jnp.stack([x_k, square_k, shear_k, gone_k, excess_k]))

    series = Rates(*(jnp.zeros((_TERMS, *a.shape)).at[0].set(a) for a in first))
    past = jnp.zeros((_TERMS, 5, *turn.shape)).at[0, 2].set(first_shear)
    terms = _TERMS if reversible else jnp.where(found.travels.any(), _TERMS, 1)
    return found._replace(series=lax.fori_loop(1, terms, recur, (series, past))[0])


def reach(sites: Sites, flow: Flow) -> Lanes:
    """How far the series holds."""
    load, turn, swept, travel = flow.series
    if len(load) == 1:
        return jnp.full_like(load[0], jnp.inf)
    scale = flow.weight**2 / pick(sites.capacity, flow.where.member)

    def by_term(k: int) -> Lanes:
        # An error in a place is of second order in the moment.
        size = abs(load[k]) + ((abs(turn[k]) + abs(swept[k])) * scale + 1e-5 * abs(travel[k - 1])).max(0)
        return (_TOLERANCE * (k + 1) / size) ** (1 / (k + 1))

    return jnp.minimum(by_term(_TERMS - 1), by_term(_TERMS - 2))


def _about(cubic: Cubic, at: Lanes) -> Cubic:
    """The same cubic, in powers of the distance from `at`."""
    _, a, b, c = cubic
    return jnp.stack([evaluate(cubic, at), a + at * (2 * b + 3 * c * at), b + 3 * c * at, c])
