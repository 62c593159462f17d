"""The first loss of stability of a reduced model.

Divergence is an eigenvalue problem in the load factor. Flutter is found below it by raising the factor in batches of
eigen-solves. Each batch goes no further than the one before it can foresee, so the last ones close in on the onset.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jaxbeam.analyses.stability.reduced import Reduced
from jaxbeam.analyses.stability.spectrum import Outlook, margin, outlook
from jaxbeam.analyses.status import Status
from jaxbeam.numerics.arrays import choose

STABLE, DIVERGENCE, FLUTTER = range(3)

_MOST_ROUNDS = 400
# Without a limit from the user, the search ends at this many times the factor at which the loads rival the stiffness.
_FAR = 1e3


class Critical(NamedTuple):
    kind: Int[Array, ""]
    factor: Array  # if stable, the greatest that was searched
    omega: Array  # negative for a motion that grows without swinging
    right: Inexact[Array, " unknown"]
    left: Inexact[Array, " unknown"]
    status: Int[Array, ""]


class _Bracket(NamedTuple):
    low: Array  # stable, and so is all below it
    seen: Outlook  # from there
    high: Array  # unstable
    above: Outlook
    watched: Int[Array, ""]
    rounds: Int[Array, ""]


def first_loss(reduced: Reduced, limit: Array, watched: int, conservative: Bool[Array, ""]) -> Critical:
    """In the reduced model's units. `limit` is NaN if the user gave none."""
    diverges = _divergence(reduced)
    compression = -jnp.linalg.eigvalsh(reduced.raised + 0 * jnp.minimum(diverges, 1.0))[0]
    far = jnp.where(diverges < jnp.inf, diverges, _FAR / jnp.clip(compression, 1e-4, 1.0))
    end = jnp.where(jnp.isnan(limit), far, jnp.minimum(limit, diverges))
    flutters, factor, omega, status = _flutter(reduced, jnp.where(conservative, 0.0, end), watched)

    stands = ~conservative | jnp.isfinite(jnp.linalg.cholesky(reduced.rest + 0 * jnp.minimum(factor, 1.0))).all()
    flutters &= ~conservative & (factor <= end)
    kind = jnp.where(flutters, FLUTTER, jnp.where(diverges <= end, DIVERGENCE, STABLE))
    factor, omega = jnp.where(flutters, factor, end), jnp.where(flutters, omega, 0.0)
    return Critical(
        kind, factor, omega, *_null_vectors(reduced.at(factor, omega)), jnp.where(stands, status, Status.BUCKLED)
    )


def _divergence(reduced: Reduced) -> Array:
    inverses = jnp.linalg.eigvals(jnp.nan_to_num(-jnp.linalg.solve(reduced.rest, reduced.raised)))
    real = (abs(inverses.imag) <= 1e-6 * inverses.real) & (inverses.real > 1e-9)
    factor = 1 / jnp.where(real, inverses.real, 0.0).max()
    # Under a follower tension a frequency tends to zero, and any error carries it across. Such a root has left and
    # right vectors that hardly overlap.
    right, left = _null_vectors(reduced.rest + jnp.minimum(factor, 1e9) * reduced.raised)
    return jnp.where(abs(left @ reduced.rest @ right) > 1e-4, factor, jnp.inf)


def _null_vectors(matrix: Inexact[Array, "mode mode"]) -> tuple[Array, Array]:
    """By inverse iteration from both sides in turn, which pairs them rightly at a double root too."""
    start = np.random.default_rng(0).normal(size=(2, len(matrix)))
    inverse = jnp.linalg.inv(matrix + np.diag(1e-14 * start[0]))

    def unit(vector: Array) -> Array:
        return vector / jnp.linalg.norm(vector)

    left = unit(unit(inverse @ start[1]).conj() @ inverse)
    return unit(inverse @ left.conj()), left


def _flutter(reduced: Reduced, end: Array, watched: int) -> tuple[Bool[Array, ""], Array, Array, Int[Array, ""]]:
    tolerance = 1e-3 if reduced.damping is None else 1e-6

    def reach(factor: Array) -> Array:
        return jnp.maximum(2.0, 0.6 * factor)

    def ahead(factor: Array, seen: Outlook) -> Array:
        """The furthest that the next sample may be."""
        step = jnp.minimum(
            jnp.minimum(reach(factor), seen.closest), jnp.where(seen.onset < jnp.inf, seen.witness, jnp.inf)
        )
        return jnp.minimum(factor + step, end)

    def from_below(state: _Bracket) -> Bool[Array, ""]:
        """Whether the onset is so near that the forecast will do, and an unstable sample bears it out."""
        low, seen, high = state[:3]
        borne_out = (low + seen.onset <= high) & (high <= low + 1.001 * seen.witness + tolerance * low)
        return borne_out & (seen.onset <= tolerance * low + 1e-9)

    def from_above(state: _Bracket) -> Bool[Array, ""]:
        low, seen, high, above = state[:4]
        borne_out = (low <= high - above.onset) & (high <= ahead(low, seen) * (1 + tolerance))
        return borne_out & (above.onset <= 0.1 * tolerance * high)

    def foretold(state: _Bracket) -> Bool[Array, ""]:
        return from_below(state) | from_above(state)

    def closed(state: _Bracket) -> Bool[Array, ""]:
        return foretold(state) | (state.high - state.low <= 1e-10 * state.low + 1e-12)

    def advance(state: _Bracket) -> _Bracket:
        low, seen, high, above = state[:4]
        furthest = ahead(low, seen)
        pair = jnp.array([furthest, jnp.minimum(furthest + reach(furthest), end)])
        pair = jnp.minimum(pair, low + (high - low) * jnp.array([1 / 3, 2 / 3]))
        # Straddle the onset, as the nearer end of the bracket foretells it.
        forward = jnp.array(
            [low + seen.onset - margin(seen.onset, low), jnp.minimum(furthest, (low + seen.onset + high) / 2)]
        )
        pair = jnp.where(low + seen.onset < jnp.minimum(furthest, high), forward, pair)
        backward = (
            high - above.onset + jnp.minimum(20 * margin(above.onset, high), above.onset / 2) * jnp.array([-1, 1])
        )
        pair = jnp.where((above.onset < seen.onset) & (low < backward[0]) & (backward[0] <= furthest), backward, pair)
        pair = jnp.where(low < 0, jnp.array([0.0, jnp.minimum(reach(0 * low), end)]), pair)

        samples = jax.vmap(lambda factor: outlook(reduced, factor, state.watched, reach(factor)))(pair)
        near, further = (jax.tree.map(lambda a, i=i: a[i], samples) for i in range(2))
        fails = samples.growth > 0
        follows = ~fails.any() & (pair[1] <= ahead(pair[0], near) * (1 + 1e-12))
        low, seen = choose(fails[0], (low, seen), choose(follows, (pair[1], further), (pair[0], near)))
        high, above = choose(fails[0], (pair[0], near), choose(fails[1], (pair[1], further), (high, state.above)))
        new = _Bracket(low, seen, high, above, state.watched, state.rounds + 1)
        # A pair that is unstable already as it comes into view has set in earlier. Start again, with it in view.
        entered = (low > 0) & closed(new) & ~foretold(new) & (above.growth > 1e-3) & (above.omega > 0)
        return choose(entered, start._replace(watched=state.watched + 2, rounds=new.rounds), new)

    def goes_on(state: _Bracket) -> Bool[Array, ""]:
        return (state.low < end) & (state.high > 0) & ((state.low < 0) | ~closed(state)) & (state.rounds < _MOST_ROUNDS)

    blank = Outlook(*jnp.full(6, jnp.inf))
    start = _Bracket(
        -jnp.ones(()), blank, jnp.full((), jnp.inf, float), blank, jnp.full((), watched, int), jnp.zeros((), int)
    )
    found = lax.while_loop(goes_on, advance, start)
    low, seen, high, above = found[:4]
    point = choose(from_above(found), (high - above.onset, above.onset_omega), (high, above.omega))
    factor, omega = choose(from_below(found), (low + seen.onset, seen.onset_omega), point)
    status = jnp.where(
        found.high == 0, Status.BUCKLED, jnp.where(found.rounds < _MOST_ROUNDS, Status.OK, Status.NO_CONVERGENCE)
    )
    return found.high < jnp.inf, factor, omega, status
