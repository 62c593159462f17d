"""The roots at one load factor, and what their derivatives foretell of higher ones.

Each pair of roots i, j is followed as the 2 × 2 problem diag(eᵢ, eⱼ) + t g, where g is the load stiffness in modal
coordinates. Its discriminant (Δ + t δ)² + 4 t² gᵢⱼ gⱼᵢ shows a window of flutter however narrow it is, and shows none
where uncoupled modes cross.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from jaxbeam.analyses.stability.encounters import encounters
from jaxbeam.analyses.stability.reduced import Reduced
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import choose, divide
from jaxbeam.numerics.small import general_solver

# Less imaginary part than this, over ω², is taken for rounding; and so for a damped root's real part over |p|.
_COMPLEX = 1e-6
_GROWING = 1e-11
# A mode whose ω² is this many times the lowest has no mass.
_MASSLESS = 1e11
_NO_MASS = 1e-15  # the inverse root of an idle coordinate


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
    doubt: Array  # at which two roots may meet
    doubt_behind: Array


def spectrum(reduced: Reduced, factor: Array) -> Spectrum:
    def inverted(reduced: Reduced) -> tuple[Array, Array]:
        shifted, inertia, slope = _pencil(reduced, factor)
        inverses, vectors = lapack.eig(jnp.nan_to_num(general_solver(shifted)(inertia)))
        # Two complex vectors span the plane of two real ones, in which the solve costs a quarter.
        real = vectors.real + vectors.imag
        within = general_solver(shifted @ real)(slope @ real)
        own = jnp.argsort(-abs(inverses))
        mate = own + jnp.sign(inverses.imag[own]).astype(int)
        same, across = within[own][:, own] + within[mate][:, mate], within[mate][:, own] - within[own][:, mate]
        return inverses[own], lax.complex(same, across) / 2

    inverses, sloped = reduced.trimming(inverted)
    inverses = jnp.where(inverses == 0, _NO_MASS, inverses)
    return Spectrum(_shift(reduced) + 1 / inverses, sloped / inverses[:, None])


def roots_alone(reduced: Reduced, factor: Array) -> Complex[Array, " root"]:
    """Those of `spectrum`, with first derivatives."""
    shifted, inertia, _ = _pencil(reduced, factor)
    inverses = lapack.eigvals(jnp.nan_to_num(lapack.lu(shifted).solve(inertia)))
    return _shift(reduced) + 1 / (inverses[jnp.argsort(-abs(inverses))] + 1e-100)


def _shift(reduced: Reduced) -> float:
    """A point that no stable root is near. Inverting about it gives the lowest roots most accurately."""
    return -1.0 if reduced.damping is None else 1.0


def _pencil(reduced: Reduced, factor: Array) -> tuple[Array, Array, Array]:
    """The shifted stiffness, the inertia and the load's part, in a problem of the first degree."""
    stiffness, inertia, slope = reduced.rest + factor * reduced.raised, reduced.mass, reduced.raised
    if reduced.damping is not None:
        zero, unit = 0 * inertia, jnp.eye(len(inertia))
        stiffness = jnp.block([[zero, unit], [-stiffness, -reduced.damping]])
        inertia, slope = jnp.block([[unit, zero], [zero, inertia]]), jnp.block([[zero, zero], [-slope, zero]])
    return stiffness - _shift(reduced) * inertia, inertia, slope


def outlook(reduced: Reduced, factor: Array, watched: Int[Array, ""], most: int, reach: Array) -> Outlook:
    """For the lowest `watched` modes of the lowest `most`, over the distance `reach`."""
    watching = jnp.arange(min(most, len(reduced.mass))) < watched
    free = _undamped(spectrum(reduced._replace(damping=None), factor), watching, reach, factor)
    if reduced.damping is None:
        return free
    # Damped flutter keeps close to the undamped windows, and ω² foretells those from further away than p does.
    seen = _damped(spectrum(reduced, factor), watching, reach, factor)
    doubts = jnp.minimum(free.doubt, jnp.where(free.onset < jnp.inf, free.witness, jnp.inf)), free.doubt_behind
    ahead, behind = choose(free.growth > 0, (reach / 4, jnp.inf), doubts)
    return seen._replace(doubt=jnp.minimum(seen.doubt, ahead), doubt_behind=jnp.minimum(seen.doubt_behind, behind))


def _undamped(found: Spectrum, watched: Bool[Array, " mode"], reach: Array, factor: Array) -> Outlook:
    rank = np.arange(len(watched))
    roots, slopes = found.roots[rank], found.slopes[rank][:, rank]
    level, rise, size = roots.real, jnp.diag(slopes).real, abs(roots + 1)
    heavy = size < _MASSLESS * size[0]
    seen = heavy & watched
    pairs = seen & heavy[:, None] & (rank[:, None] > rank)
    # With point masses alone, a frequency can also rise through infinity and come back imaginary.
    growth = jnp.maximum(abs(roots.imag) / size - _COMPLEX, jnp.where(level < -1, 1 / size, -1.0))
    worst = jnp.where(seen, growth, -1.0).argmax()
    # Past the onset, the imaginary part grows as a square root.
    back = _positive(roots.imag[worst] ** 2, 2 * roots.imag[worst] * slopes[worst, worst].imag)

    gap, spread, depth = abs(level[:, None] - level), rise[:, None] - rise, 6 * _COMPLEX * size[:, None]
    coupling = _with_twins((slopes * slopes.T).real, level, gap)
    pull = 2 * jnp.sqrt(jnp.maximum(-coupling, 0.0))
    onset, middle = _positive(gap, pull - spread), _positive(-gap * spread, spread**2 + 4 * coupling)
    witness = jnp.minimum(onset + _positive(jnp.hypot(gap, depth) - gap, pull) + margin(onset, factor), middle)
    deep = (pull * witness) ** 2 - (gap + witness * spread) ** 2 > (depth / 2) ** 2
    onset = jnp.where(pairs & deep & (witness < onset + reach), onset, jnp.inf)
    i, j = jnp.unravel_index(onset.argmin(), onset.shape)
    meeting = (level[i] + level[j] + onset[i, j] * (rise[i] + rise[j])) / 2

    soonest, square = choose(growth[worst] > 0, (back, level[worst] - back * rise[worst]), (onset[i, j], meeting))
    # Two roots that are about to meet change so fast that they can say nothing of what lies far behind.
    calm = ~((rank == i) | (rank == j)) | (onset[i, j] > reach / 50)
    pairs = jnp.stack([pairs, pairs & calm & calm[:, None]])
    doubts = encounters(found.roots.real, found.slopes.real, rank, pairs, 3 * _COMPLEX * size, reach)
    return Outlook(growth[worst], _root(level[worst]), soonest, _root(square), witness[i, j], *doubts)


def _damped(found: Spectrum, watched: Bool[Array, " mode"], reach: Array, factor: Array) -> Outlook:
    (roots, slopes), rise, size = found, jnp.diag(found.slopes), abs(found.roots)
    heavy = size**2 < _MASSLESS
    swings = heavy & (roots.imag > 1e-6 * size)
    seen = swings & (jnp.cumsum(swings) <= watched.sum())
    growth = jnp.where(seen | (heavy & (roots.imag == 0) & (roots.real > 1)), roots.real / size - _GROWING, -1.0)
    worst = growth.argmax()
    back = _positive(roots.real[worst], rise.real[worst])

    onset = jnp.where(seen, _positive(jnp.maximum(-roots.real, 0.0), rise.real), jnp.inf)
    i = onset.argmin()
    witness = onset[i] + 10 * margin(onset[i], factor) + _positive(10 * _GROWING * size[i], rise.real[i])
    ahead, behind = roots[i] + onset[i] * rise[i], roots[worst] - back * rise[worst]
    soonest, root = choose(growth[worst] > 0, (back, behind), (onset[i], ahead))

    chosen = jnp.argsort(~swings)[: len(watched)]
    pairs = seen[chosen] & swings[chosen][:, None] & np.tri(len(watched), k=-1, dtype=bool)
    doubts = encounters(-1j * roots, -1j * slopes, chosen, jnp.stack([pairs, pairs]), 1e-6 * size[chosen], reach)
    omega = jnp.where(swings[worst], roots.imag[worst], -size[worst])
    return Outlook(growth[worst], omega, soonest, root.imag, witness, *doubts)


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
