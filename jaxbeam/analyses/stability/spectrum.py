"""The roots at one load factor, and what their derivatives foretell of higher ones.

Each pair of roots i, j is followed as the 2 × 2 problem diag(eᵢ, eⱼ) + t g, where g is the load stiffness in modal
coordinates. Its discriminant (Δ + t δ)² + 4 t² gᵢⱼ gⱼᵢ shows a window of flutter however narrow it is, and shows none
where uncoupled modes cross.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from jaxbeam.analyses.stability.reduced import Reduced
from jaxbeam.numerics.arrays import choose, divide

# Less imaginary part than this, over ω², is taken for rounding; and so for a damped root's real part over |p|.
_COMPLEX = 1e-6
_GROWING = 1e-11
# A mode whose ω² is this many times the lowest has no mass.
_MASSLESS = 1e11


class Spectrum(NamedTuple):
    """Of ω² or, with damping, of p; from the lowest."""

    roots: Complex[Array, " root"]
    slopes: Complex[Array, "root root"]


class Outlook(NamedTuple):
    """Distances are rises of the factor, and infinite for what is not foreseen."""

    growth: Array  # the greatest, relative to its root; positive if unstable
    omega: Array  # of that root
    onset: Array  # if unstable, the distance back to it
    onset_omega: Array
    witness: Array  # at which the instability after the onset should be plain to see
    closest: Array  # at which two roots pass each other


def spectrum(reduced: Reduced, factor: Array) -> Spectrum:
    """Inverted about a point that no stable root is near, which gives the lowest roots most accurately."""
    stiffness, shift, inertia, slope = reduced.rest + factor * reduced.raised, -1.0, reduced.mass, reduced.raised
    if reduced.damping is not None:
        zero, unit, shift = 0 * inertia, jnp.eye(len(inertia)), 1.0
        stiffness = jnp.block([[zero, unit], [-stiffness, -reduced.damping]])
        inertia, slope = jnp.block([[unit, zero], [zero, inertia]]), jnp.block([[zero, zero], [-slope, zero]])
    inverted, sloped = jnp.split(jnp.linalg.solve(stiffness - shift * inertia, jnp.hstack([inertia, slope])), 2, axis=1)
    inverses, vectors = jnp.linalg.eig(jnp.nan_to_num(inverted))
    order = jnp.argsort(-abs(inverses))
    inverses, vectors = inverses[order] + 1e-300, vectors[:, order]
    return Spectrum(shift + 1 / inverses, jnp.linalg.solve(vectors, sloped @ vectors) / inverses[:, None])


def outlook(reduced: Reduced, factor: Array, watched: Int[Array, ""], reach: Array) -> Outlook:
    """For the lowest `watched` modes, over about the distance `reach`."""
    found = spectrum(reduced, factor)
    return (_undamped if reduced.damping is None else _damped)(found, watched, reach, factor)


def _undamped(found: Spectrum, watched: Int[Array, ""], reach: Array, factor: Array) -> Outlook:
    (roots, slopes), rank = found, np.arange(len(found.roots))
    size = abs(roots + 1)
    heavy = size < _MASSLESS * size[0]
    seen = heavy & (rank < watched)
    # With point masses alone, a frequency can also rise through infinity and come back imaginary.
    growth = jnp.where(
        seen, jnp.maximum(abs(roots.imag) / size - _COMPLEX, jnp.where(roots.real < -1, 1 / size, -1.0)), -1.0
    )
    pairs = (seen[:, None] | seen) & heavy[:, None] & heavy & (rank[:, None] > rank)

    level, rise = roots.real, jnp.diag(slopes).real
    gap, spread = abs(level[:, None] - level), rise[:, None] - rise
    coupling = _with_twins((slopes * slopes.T).real, level, gap)
    pull = 2 * jnp.sqrt(jnp.maximum(-coupling, 0.0))
    onset = _positive(gap, pull - spread)
    closest = _positive(-gap * spread, spread**2 + 4 * coupling)
    depth = 6 * _COMPLEX * size[:, None]
    plain = onset + _positive(jnp.hypot(gap, depth) - gap, pull) + margin(onset, factor)
    witness = jnp.minimum(plain, closest)
    deep = (pull * witness) ** 2 - (gap + witness * spread) ** 2 > (depth / 2) ** 2
    onset = jnp.where(
        pairs & deep & (witness < jnp.inf) & (plain < onset + reach) | pairs & deep & (closest < plain), onset, jnp.inf
    )

    i, j = jnp.unravel_index(onset.argmin(), onset.shape)
    square = (level[i] + level[j] + onset[i, j] * (rise[i] + rise[j])) / 2
    passes = pairs & (spread**2 > 8 * abs(coupling)) & (closest > reach / 4)
    worst = growth.argmax()
    # Past the onset, the imaginary part grows as a square root.
    back = _positive(roots.imag[worst] ** 2, 2 * roots.imag[worst] * slopes[worst, worst].imag)
    soonest, square = choose(growth[worst] > 0, (back, level[worst] - back * rise[worst]), (onset[i, j], square))
    closest = jnp.where(passes, closest, jnp.inf).min()
    return Outlook(growth[worst], _root(level[worst]), soonest, _root(square), witness[i, j], closest)


def _damped(found: Spectrum, watched: Int[Array, ""], reach: Array, factor: Array) -> Outlook:
    (roots, slopes), rise = found, jnp.diag(found.slopes)
    size = abs(roots)
    heavy = size**2 < _MASSLESS
    swings = heavy & (roots.imag > 1e-6 * size)
    seen = swings & (jnp.cumsum(swings) <= watched)
    growth = jnp.where(seen | (heavy & (roots.imag == 0) & (roots.real > 1)), roots.real / size - _GROWING, -1.0)
    onset = jnp.where(seen, _positive(jnp.maximum(-roots.real, 0.0), rise.real), jnp.inf)
    i = onset.argmin()
    witness = onset[i] + 10 * margin(onset[i], factor) + _positive(10 * _GROWING * size[i], rise.real[i])

    gap, spread, coupling = roots[:, None] - roots, rise[:, None] - rise, slopes * slopes.T
    closest = divide(-gap * spread, spread**2 + 4 * coupling).real
    mean = (roots[:, None] + roots + closest * (rise[:, None] + rise)) / 2
    grows = mean.real + jnp.sqrt((gap + closest * spread) ** 2 + 4 * closest**2 * coupling).real / 2 > _GROWING * size
    passes = seen[:, None] & swings & (closest > jnp.where(grows, 1e-4, 0.25) * reach)
    worst = growth.argmax()
    back = _positive(roots.real[worst], rise.real[worst])
    ahead, behind = roots[i] + onset[i] * rise[i], roots[worst] - back * rise[worst]
    soonest, root = choose(growth[worst] > 0, (back, behind), (onset[i], ahead))
    omega = jnp.where(swings[worst], roots.imag[worst], -size[worst])
    return Outlook(growth[worst], omega, soonest, root.imag, witness, jnp.where(passes, closest, jnp.inf).min())


def _with_twins(coupling: Array, level: Array, gap: Array) -> Array:
    """The vectors of a double root are any two in a plane, and only the sum of their couplings means anything."""
    apart = abs(jnp.diff(level))
    twins: Bool[Array, "root root-1"] = apart < 1e-3 * gap[:, 1:]
    return (
        coupling
        + jnp.pad(twins * coupling[:, 1:], ((0, 0), (0, 1)))
        + jnp.pad(twins * coupling[:, :-1], ((0, 0), (1, 0)))
    )


def margin(distance: Array, factor: Array) -> Array:
    """By how much an onset that is foretold from this distance is likely to be out."""
    return distance * (0.1 * divide(distance, factor + distance) + 1e-4)


def _positive(distance: Array, speed: Array) -> Array:
    return jnp.where((speed > 0) & (distance >= 0), distance / speed, jnp.inf)


def _root(square: Array) -> Array:
    """With the sign of the square."""
    return jnp.sign(square) * jnp.sqrt(abs(square))
