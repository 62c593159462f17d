"""The onset of flutter, by raising the load factor in small batches of eigen-solves.

A batch goes no further than the last stable sample can foresee, and a sample counts only if it sees nothing doubtful
behind it either. So the steps are long where the roots keep apart, and close in on every place where they might not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.stability.reduced import Reduced
from jaxbeam.analyses.stability.spectrum import Outlook, margin, outlook
from jaxbeam.analyses.status import Status
from jaxbeam.numerics.arrays import choose

_MOST_ROUNDS = 600


class Flutter(NamedTuple):
    found: Bool[Array, ""]
    factor: Array
    omega: Array
    status: Int[Array, ""]


class _Sample(NamedTuple):
    factor: Array
    seen: Outlook

    @property
    def furthest(self) -> Array:
        """That the next sample may be."""
        witness = jnp.where(self.seen.onset < jnp.inf, self.seen.witness, jnp.inf)
        return self.factor + jnp.minimum(jnp.minimum(_reach(self.factor), self.seen.doubt), witness)


class _Bracket(NamedTuple):
    low: _Sample  # stable, and so is all below it
    high: _Sample  # unstable
    watched: Int[Array, ""]
    rounds: Int[Array, ""]

    def from_below(self, tolerance: float) -> Bool[Array, ""]:
        """Whether the onset is so near that the forecast will do, and an unstable sample bears it out."""
        (low, seen), (high, _) = self[:2]
        borne_out = (low + seen.onset <= high) & (high <= low + 1.001 * seen.witness + tolerance * low)
        return borne_out & (seen.onset <= tolerance * low + 1e-9)

    def from_above(self, tolerance: float) -> Bool[Array, ""]:
        (low, _), (high, seen) = self[:2]
        borne_out = (low <= high - seen.onset) & (high <= jnp.minimum(self.low.furthest * (1 + tolerance), 1.02 * low))
        steady = abs(seen.onset_omega - seen.omega) <= 0.01 * seen.omega
        return borne_out & steady & (seen.onset <= 0.1 * tolerance * high)

    @property
    def is_closed(self) -> Bool[Array, ""]:
        return self.high.factor - self.low.factor <= 1e-10 * self.low.factor + 1e-12


def first_flutter(reduced: Reduced, end: Array, watched: int, suspect: Array | float) -> Flutter:
    """Up to the factor `end`. No step passes over the `suspect` one."""
    # A forecast errs by the square of its distance, and the caller's last correction squares that again.
    tolerance = 1e-3 if reduced.damping is None else 1e-6

    def is_foretold(state: _Bracket) -> Bool[Array, ""]:
        return state.from_below(tolerance) | state.from_above(tolerance)

    def advance(state: _Bracket) -> _Bracket:
        factors = jnp.where(state.low.factor < 0, jnp.array([0.0, _reach(0.0)]), _next_factors(state))
        factors = jnp.minimum(factors, jnp.where(state.low.factor < suspect, jnp.minimum(suspect, end), end))
        seen = jax.vmap(lambda at: outlook(reduced, at, state.watched, watched + 6, _reach(at)))(factors)
        new = state._replace(rounds=state.rounds + 1)
        for i in range(len(factors)):
            new = _with_sample(new, jax.tree.map(lambda a, i=i: a[i], _Sample(factors, seen)))
        # A pair that is unstable already as it comes into view has set in earlier. Start again, with it in view.
        entered = new.is_closed & ~is_foretold(new) & (new.high.seen.growth > 1e-3) & (new.high.seen.omega > 0)
        again = start._replace(
            watched=state.watched + 2, rounds=jnp.where(state.watched < watched + 4, new.rounds, _MOST_ROUNDS)
        )
        return choose(entered & (new.low.factor > 0), again, new)

    def goes_on(state: _Bracket) -> Bool[Array, ""]:
        ended = (state.low.factor >= 0) & (state.is_closed | is_foretold(state))
        return (state.low.factor < end) & (state.high.factor > 0) & ~ended & (state.rounds < _MOST_ROUNDS)

    blank = _Sample(jnp.full((), jnp.inf, float), Outlook(*jnp.full(len(Outlook._fields), jnp.inf)))
    start = _Bracket(blank._replace(factor=-jnp.ones(())), blank, jnp.full((), watched, int), jnp.zeros((), int))
    last = lax.while_loop(goes_on, advance, start)
    (low, below), (high, above) = last[:2]
    point = choose(last.from_above(tolerance), (high - above.onset, above.onset_omega), (high, above.omega))
    factor, omega = choose(last.from_below(tolerance), (low + below.onset, below.onset_omega), point)
    status = jnp.where(last.rounds < _MOST_ROUNDS, Status.OK, Status.NO_CONVERGENCE)
    return Flutter(high < jnp.inf, factor, omega, jnp.where(high == 0, Status.BUCKLED, status))


def _reach(factor: Array | float) -> Array:
    return jnp.maximum(2.0, 0.6 * factor)


def _next_factors(state: _Bracket) -> Float[Array, "2"]:
    """They straddle the onset as the nearer end of the bracket foretells it, or else go as far as they may."""
    (low, below), (high, above), furthest = state.low, state.high, state.low.furthest
    first = jnp.minimum(furthest, (low + high) / 2)
    factors = jnp.array([first, jnp.minimum(first + _reach(first), (first + high) / 2)])

    onset = low + below.onset
    forward = jnp.array([onset - margin(below.onset, low), jnp.minimum(furthest, (onset + high) / 2)])
    factors = jnp.where(onset < jnp.minimum(furthest, high), forward, factors)

    backward = high - above.onset + jnp.minimum(20 * margin(above.onset, high), above.onset / 2) * jnp.array([-1, 1])
    return jnp.where((above.onset < below.onset) & (low < backward[0]) & (backward[0] <= furthest), backward, factors)


def _with_sample(state: _Bracket, sample: _Sample) -> _Bracket:
    (low, below), (factor, seen) = state.low, sample
    fails, first = seen.growth > 0, low < 0
    follows = ~fails & (factor < state.high.factor) & (first | (factor <= state.low.furthest * (1 + 1e-12)))
    doubted = factor - seen.doubt_behind - low
    clear = first | (doubted < 0.05 * (factor - low)) | (seen.doubt_behind < 1e-9 * factor)
    warned = _Sample(low, below._replace(doubt=jnp.minimum(below.doubt, doubted)))
    low = choose(follows, choose(clear, sample, warned), state.low)
    return state._replace(low=low, high=choose(fails & (factor < state.high.factor), sample, state.high))
