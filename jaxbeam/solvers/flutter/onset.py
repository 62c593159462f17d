"""The onset of flutter, by raising the load factor in small batches of eigen-solves.

A batch goes no further than the last stable sample can foresee, and a sample counts only if it sees nothing doubtful
behind it either. So the steps are long where the roots keep apart, and close in on every position where they might not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.ritz.dynamics import ReducedSystem
from jaxbeam.numerics.arrays import tree_take, tree_where
from jaxbeam.results.status import Status
from jaxbeam.solvers.flutter.prediction import OnsetPrediction, onset_uncertainty, predict_onset

_MOST_ROUNDS = 600
_PLAIN_GROWTH = 1e-3  # of a root, over its size: far more than it has just past its onset
_CLOSED = 1e-10  # the width of a bracket, over its factor
_AT_HAND = 1e-9  # a distance that needs no further sample


class FlutterOnset(NamedTuple):
    exists: Bool[Array, ""]
    factor: Array
    omega: Array
    status: Int[Array, ""]


class _Sample(NamedTuple):
    factor: Array
    prediction: OnsetPrediction

    @property
    def furthest(self) -> Array:
        """The greatest factor that the next sample may have."""
        confirmation = jnp.where(self.prediction.onset < jnp.inf, self.prediction.confirmation, jnp.inf)
        return self.factor + jnp.minimum(jnp.minimum(_reach(self.factor), self.prediction.coalescence), confirmation)


class _OnsetBracket(NamedTuple):
    low: _Sample  # stable, and so is all below it
    high: _Sample  # unstable
    n_modes: Int[Array, ""]
    rounds: Int[Array, ""]

    def from_below(self, tolerance: float) -> Bool[Array, ""]:
        """Whether the onset is so near that the forecast will do, and an unstable sample bears it out."""
        (low, prediction), (high, _) = self[:2]
        borne_out = (low + prediction.onset <= high) & (high <= low + 1.001 * prediction.confirmation + tolerance * low)
        return borne_out & (prediction.onset <= tolerance * low + _AT_HAND)

    def from_above(self, tolerance: float) -> Bool[Array, ""]:
        (low, _), (high, prediction) = self[:2]
        is_near = high <= jnp.minimum(self.low.furthest * (1 + tolerance), 1.02 * low)
        borne_out = (low <= high - prediction.onset) & is_near
        steady = abs(prediction.onset_omega - prediction.omega) <= 0.01 * prediction.omega
        return borne_out & steady & (prediction.onset <= 0.1 * tolerance * high)

    @property
    def is_closed(self) -> Bool[Array, ""]:
        return self.high.factor - self.low.factor <= _CLOSED * self.low.factor + 1e-12


def first_flutter(reduced: ReducedSystem, end: Array, n_modes: int, suspect: Array | float) -> FlutterOnset:
    """The onset of flutter, up to the factor `end`. No step passes over the `suspect` one."""
    # A forecast errs by the square of its distance, and the caller's last correction squares that again.
    tolerance = 1e-3 if reduced.damping is None else 1e-6

    def is_predicted(state: _OnsetBracket) -> Bool[Array, ""]:
        return state.from_below(tolerance) | state.from_above(tolerance)

    def advance(state: _OnsetBracket) -> _OnsetBracket:
        factors = jnp.where(state.low.factor < 0, jnp.array([0.0, _reach(0.0)]), _next_factors(state))
        factors = jnp.minimum(factors, jnp.where(state.low.factor < suspect, jnp.minimum(suspect, end), end))
        watched, wanted = (state.n_modes, n_modes + 6), is_running(state)
        prediction = jax.vmap(lambda at: predict_onset(reduced, at, *watched, _reach(at), wanted))(factors)
        new = state._replace(rounds=state.rounds + 1)
        for i in range(len(factors)):
            new = _with_sample(new, tree_take(_Sample(factors, prediction), i))
        # A pair that is unstable already as it comes into view has set in earlier. Start again, with it in view.
        above = new.high.prediction
        entered = new.is_closed & ~is_predicted(new) & (above.growth > _PLAIN_GROWTH) & (above.omega > 0)
        rounds = jnp.where(state.n_modes < n_modes + 4, new.rounds, _MOST_ROUNDS)
        again = start._replace(n_modes=state.n_modes + 2, rounds=rounds)
        return tree_where(entered & (new.low.factor > 0), again, new)

    def is_running(state: _OnsetBracket) -> Bool[Array, ""]:
        ended = (state.low.factor >= 0) & (state.is_closed | is_predicted(state))
        return (state.low.factor < end) & (state.high.factor > 0) & ~ended & (state.rounds < _MOST_ROUNDS)

    blank = _Sample(jnp.full((), jnp.inf, float), OnsetPrediction(*jnp.full(len(OnsetPrediction._fields), jnp.inf)))
    start = _OnsetBracket(blank._replace(factor=-jnp.ones(())), blank, jnp.full((), n_modes, int), jnp.zeros((), int))
    last = lax.while_loop(is_running, advance, start)
    (low, below), (high, above) = last[:2]
    point = tree_where(last.from_above(tolerance), (high - above.onset, above.onset_omega), (high, above.omega))
    factor, omega = tree_where(last.from_below(tolerance), (low + below.onset, below.onset_omega), point)
    status = jnp.where(last.rounds < _MOST_ROUNDS, Status.OK, Status.NO_CONVERGENCE)
    return FlutterOnset(high < jnp.inf, factor, omega, jnp.where(high == 0, Status.BUCKLED, status))


def _reach(factor: Array | float) -> Array:
    return jnp.maximum(2.0, 0.6 * factor)


def _next_factors(state: _OnsetBracket) -> Float[Array, "2"]:
    """Two trials that straddle the onset as the bracket's nearer end foretells it, or go as far as they may."""
    (low, below), (high, above), furthest = state.low, state.high, state.low.furthest
    first = jnp.minimum(furthest, (low + high) / 2)
    factors = jnp.array([first, jnp.minimum(first + _reach(first), (first + high) / 2)])

    onset = low + below.onset
    forward = jnp.array([onset - onset_uncertainty(below.onset, low), jnp.minimum(furthest, (onset + high) / 2)])
    factors = jnp.where(onset < jnp.minimum(furthest, high), forward, factors)

    margin = jnp.minimum(20 * onset_uncertainty(above.onset, high), above.onset / 2)
    backward = high - above.onset + margin * jnp.array([-1, 1])
    return jnp.where((above.onset < below.onset) & (low < backward[0]) & (backward[0] <= furthest), backward, factors)


def _with_sample(state: _OnsetBracket, sample: _Sample) -> _OnsetBracket:
    (low, below), (factor, prediction) = state.low, sample
    fails, first = prediction.growth > 0, low < 0
    follows = ~fails & (factor < state.high.factor) & (first | (factor <= state.low.furthest * (1 + 1e-12)))
    to_coalescence = factor - prediction.coalescence_behind - low
    clear = first | (to_coalescence < 0.05 * (factor - low)) | (prediction.coalescence_behind < _AT_HAND * factor)
    warned = _Sample(low, below._replace(coalescence=jnp.minimum(below.coalescence, to_coalescence)))
    low = tree_where(follows, tree_where(clear, sample, warned), state.low)
    return state._replace(low=low, high=tree_where(fails & (factor < state.high.factor), sample, state.high))
