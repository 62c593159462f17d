"""The roots at one load factor, and what their derivatives foretell of higher ones.

Each pair of roots i, j is followed as the 2 × 2 problem diag(eᵢ, eⱼ) + t g, where g is the load stiffness in modal
coordinates. Its discriminant (Δ + t δ)² + 4 t² gᵢⱼ gⱼᵢ shows a window of flutter however narrow it is, and shows none
where uncoupled modes cross.

Mode coalescence is also sought where the forecast may be wrong. The other modes change a pair's gap and coupling at
second order. That term is taken at nothing, once and twice, and the worst counts. So a pair whose coupling may change
its sign is examined, and one that symmetry uncouples is not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxbeam.assembly.ritz.dynamics import ReducedSystem
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide, tree_where
from jaxbeam.numerics.dense import general_solver

# Less imaginary part than this, over ω², is taken for rounding; and so for a damped root's real part over |p|.
COMPLEX = 1e-6
GROWING = 1e-11
# A mode whose ω² is this many times the lowest has no mass.
MASSLESS = 1e11
_NO_MASS = 1e-15  # the inverse root of an idle coordinate

_FRACTIONS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_WAYS = np.array([1.0, -1.0])[:, None, None]  # ahead and behind
_TWINS = 1e-3  # the gap within a double root, over that to the other root of a pair


class Spectrum(NamedTuple):
    """The roots of ω² or, with damping, of p; from the lowest."""

    roots: Complex[Array, " root"]
    slopes: Complex[Array, "root root"]


class OnsetPrediction(NamedTuple):
    """Distances are rises of the factor, and infinite for what is not foreseen."""

    growth: Array  # the greatest, relative to its root; positive if unstable
    omega: Array  # of that root
    onset: Array  # if unstable, the distance back to it
    onset_omega: Array
    confirmation: Array  # at which the instability after the onset should be plain to see
    coalescence: Array  # at which two roots may meet
    coalescence_behind: Array


def spectrum(reduced: ReducedSystem, factor: Array) -> Spectrum:
    def inverted(reduced: ReducedSystem) -> tuple[Array, Array]:
        shifted, inertia, slope = _pencil(reduced, factor)
        inverses, vectors = lapack.eig(jnp.nan_to_num(general_solver(shifted)(inertia)))
        # Two complex vectors span the plane of two real ones, in which the solve costs a quarter.
        real = vectors.real + vectors.imag
        within = general_solver(shifted @ real)(slope @ real)
        order = jnp.argsort(-abs(inverses))
        mate = order + jnp.sign(inverses.imag[order]).astype(int)
        same, across = within[order][:, order] + within[mate][:, mate], within[mate][:, order] - within[order][:, mate]
        return inverses[order], lax.complex(same, across) / 2

    inverses, sloped = reduced.trimming(inverted)
    inverses = jnp.where(inverses == 0, _NO_MASS, inverses)
    return Spectrum(_shift(reduced) + 1 / inverses, sloped / inverses[:, None])


def roots_alone(reduced: ReducedSystem, factor: Array) -> Complex[Array, " root"]:
    """The roots of `spectrum`, with first derivatives."""
    shifted, inertia, _ = _pencil(reduced, factor)
    inverses = lapack.eigvals(jnp.nan_to_num(lapack.lu(shifted).solve(inertia)))
    return _shift(reduced) + 1 / (inverses[jnp.argsort(-abs(inverses))] + 1e-100)


def _shift(reduced: ReducedSystem) -> float:
    """A point that no stable root is near. Inverting about it gives the lowest roots most accurately."""
    return -1.0 if reduced.damping is None else 1.0


def _pencil(reduced: ReducedSystem, factor: Array) -> tuple[Array, Array, Array]:
    """The shifted stiffness, the inertia and the load's part, in a problem of the first degree."""
    stiffness = reduced.base_stiffness + factor * reduced.geometric_reference
    inertia = reduced.mass
    slope = reduced.geometric_reference
    if reduced.damping is not None:
        zero, unit = 0 * inertia, jnp.eye(len(inertia))
        stiffness = jnp.block([[zero, unit], [-stiffness, -reduced.damping]])
        inertia, slope = jnp.block([[unit, zero], [zero, inertia]]), jnp.block([[zero, zero], [-slope, zero]])
    return stiffness - _shift(reduced) * inertia, inertia, slope


def predict_onset(
    reduced: ReducedSystem, factor: Array, n_modes: Int[Array, ""], most: int, reach: Array
) -> OnsetPrediction:
    """Predict flutter for the lowest `n_modes` modes of the lowest `most`, over the distance `reach`."""
    watching = jnp.arange(min(most, len(reduced.mass))) < n_modes
    free = _undamped(spectrum(reduced._replace(damping=None), factor), watching, reach, factor)
    if reduced.damping is None:
        return free
    # Damped flutter keeps close to the undamped windows, and ω² foretells those from further away than p does.
    prediction = _damped(spectrum(reduced, factor), watching, reach, factor)
    nearest = jnp.minimum(free.coalescence, jnp.where(free.onset < jnp.inf, free.confirmation, jnp.inf))
    ahead, behind = tree_where(free.growth > 0, (reach / 4, jnp.inf), (nearest, free.coalescence_behind))
    ahead, behind = jnp.minimum(prediction.coalescence, ahead), jnp.minimum(prediction.coalescence_behind, behind)
    return prediction._replace(coalescence=ahead, coalescence_behind=behind)


def _undamped(eigen: Spectrum, in_view: Bool[Array, " mode"], reach: Array, factor: Array) -> OnsetPrediction:
    rank = np.arange(len(in_view))
    roots, slopes = eigen.roots[rank], eigen.slopes[rank][:, rank]
    level, rise, size = roots.real, jnp.diag(slopes).real, abs(roots + 1)
    heavy = size < MASSLESS * size[0]
    is_watched = heavy & in_view
    pairs = is_watched & heavy[:, None] & (rank[:, None] > rank)
    # With point masses alone, a frequency can also rise through infinity and come back imaginary.
    growth = jnp.maximum(abs(roots.imag) / size - COMPLEX, jnp.where(level < -1, 1 / size, -1.0))
    worst = jnp.where(is_watched, growth, -1.0).argmax()
    # Past the onset, the imaginary part grows as a square root.
    back = _positive(roots.imag[worst] ** 2, 2 * roots.imag[worst] * slopes[worst, worst].imag)

    gap, spread, depth = abs(level[:, None] - level), rise[:, None] - rise, 6 * COMPLEX * size[:, None]
    coupling = _with_twins((slopes * slopes.T).real, level, gap)
    pull = 2 * jnp.sqrt(jnp.maximum(-coupling, 0.0))
    onset, middle = _positive(gap, pull - spread), _positive(-gap * spread, spread**2 + 4 * coupling)
    to_depth = _positive(jnp.hypot(gap, depth) - gap, pull)
    confirmation = jnp.minimum(onset + to_depth + onset_uncertainty(onset, factor), middle)
    deep = (pull * confirmation) ** 2 - (gap + confirmation * spread) ** 2 > (depth / 2) ** 2
    onset = jnp.where(pairs & deep & (confirmation < onset + reach), onset, jnp.inf)
    i, j = jnp.unravel_index(onset.argmin(), onset.shape)
    meeting = (level[i] + level[j] + onset[i, j] * (rise[i] + rise[j])) / 2

    soonest, square = tree_where(growth[worst] > 0, (back, level[worst] - back * rise[worst]), (onset[i, j], meeting))
    # Two roots that are about to meet change so fast that they can say nothing of what lies far behind.
    calm = ~((rank == i) | (rank == j)) | (onset[i, j] > reach / 50)
    pairs = jnp.stack([pairs, pairs & calm & calm[:, None]])
    coalescences = coalescence_distances(eigen.roots.real, eigen.slopes.real, rank, pairs, 3 * COMPLEX * size, reach)
    omega, onset_omega = _root(level[worst]), _root(square)
    return OnsetPrediction(growth[worst], omega, soonest, onset_omega, confirmation[i, j], *coalescences)


def _damped(eigen: Spectrum, in_view: Bool[Array, " mode"], reach: Array, factor: Array) -> OnsetPrediction:
    (roots, slopes), rise, size = eigen, jnp.diag(eigen.slopes), abs(eigen.roots)
    heavy = size**2 < MASSLESS
    swings = heavy & (roots.imag > COMPLEX * size)
    is_watched = swings & (jnp.cumsum(swings) <= in_view.sum())
    growth = jnp.where(is_watched | (heavy & (roots.imag == 0) & (roots.real > 1)), roots.real / size - GROWING, -1.0)
    worst = growth.argmax()
    back = _positive(roots.real[worst], rise.real[worst])

    onset = jnp.where(is_watched, _positive(jnp.maximum(-roots.real, 0.0), rise.real), jnp.inf)
    i = onset.argmin()
    to_growth = _positive(10 * GROWING * size[i], rise.real[i])
    confirmation = onset[i] + 10 * onset_uncertainty(onset[i], factor) + to_growth
    ahead, behind = roots[i] + onset[i] * rise[i], roots[worst] - back * rise[worst]
    soonest, root = tree_where(growth[worst] > 0, (back, behind), (onset[i], ahead))

    chosen = jnp.argsort(~swings)[: len(in_view)]
    pairs = is_watched[chosen] & swings[chosen][:, None] & np.tri(len(in_view), k=-1, dtype=bool)
    pairs, depth = jnp.stack([pairs, pairs]), COMPLEX * size[chosen]
    coalescences = coalescence_distances(-1j * roots, -1j * slopes, chosen, pairs, depth, reach)
    omega = jnp.where(swings[worst], roots.imag[worst], -size[worst])
    return OnsetPrediction(growth[worst], omega, soonest, root.imag, confirmation, *coalescences)


def _with_twins(coupling: Array, level: Array, gap: Array) -> Array:
    """The vectors of a double root are any two in a plane, and only the sum of their couplings means anything."""
    apart = abs(jnp.diff(level))
    twins: Bool[Array, "root root-1"] = apart < _TWINS * gap[:, 1:]
    from_next = jnp.pad(twins * coupling[:, 1:], ((0, 0), (0, 1)))
    return coupling + from_next + jnp.pad(twins * coupling[:, :-1], ((0, 0), (1, 0)))


def onset_uncertainty(distance: Array, factor: Array) -> Array:
    """By how much an onset that is foretold from this distance is likely to be out."""
    return distance * (0.1 * divide(distance, factor + distance) + 1e-4)


def _positive(distance: Array, speed: Array) -> Array:
    return jnp.where((speed > 0) & (distance >= 0), distance / speed, jnp.inf)


def _root(square: Array) -> Array:
    """The square root, with the sign of the square."""
    return jnp.sign(square) * jnp.sqrt(abs(square))


def coalescence_distances(
    levels: Inexact[Array, " root"],
    slopes: Inexact[Array, "root root"],
    chosen: Int[Array | np.ndarray, " chosen"],
    pairs: Bool[Array, "2 chosen chosen"],
    depth: Float[Array, " chosen"],
    reach: Array,
) -> Float[Array, "2"]:
    """The distances to the nearest, ahead and behind, of the `pairs` for each.

    A level is unstable if its imaginary part is below −`depth`.
    """
    gaps, coupled = levels[:, None] - levels, slopes * (1 - np.eye(len(levels)))
    # Roots that are mixed already must not divide by their gap.
    squares = abs(gaps) ** 2 + reach**2 * abs(coupled * coupled.T) + 1e-12 * abs(levels[:, None]) ** 2
    inverse = divide(gaps.conj(), squares)
    through = ((coupled * inverse)[chosen] @ coupled[:, chosen] - coupled[chosen] @ (coupled * inverse)[:, chosen]) / 2
    gap, direct, inverse = (a[chosen][:, chosen] for a in (gaps, coupled, inverse))
    level, rise, bend = levels[chosen], jnp.diag(slopes)[chosen], jnp.diag(through)
    i, j = np.tril_indices(len(chosen), -1)
    gap, spread, there, back = gap[i, j], rise[i] - rise[j], direct[i, j], direct[j, i]
    curve = abs((bend[i] - bend[j] - 2 * there * back * inverse[i, j]).real)
    closest = divide(-gap * spread, spread**2 + 4 * there * back).real
    product = there * back, there * through[j, i] + back * through[i, j], through[i, j] * through[j, i]
    damping = (level[i] + level[j]).imag, (rise[i] + rise[j]).imag, 2 * depth[i]

    def at(fraction: Array) -> Array:
        """A fraction of zero stands for each pair's closest approach."""
        t = jnp.where(fraction == 0, closest, fraction * reach)
        apart = gap + t * spread
        narrowed = jnp.maximum(abs(apart.real) - 2 * t**2 * curve, 0.0)
        once, twice = ((product[0] + s * (product[1] + s * product[2])).real for s in (t, 2 * t))
        # From the parts of the discriminant, the square of its root's imaginary part.
        real = narrowed**2 - apart.imag**2 + 4 * t**2 * jnp.minimum(product[0].real, jnp.minimum(once, twice))
        imaginary = 2 * jnp.sign(apart.real) * narrowed * apart.imag + 4 * t**2 * product[0].imag
        parted = (jnp.sqrt(real**2 + imaginary**2) - real) / 2
        meets = (parted > (jnp.maximum(damping[0] + t * damping[1], 0.0) + damping[2]) ** 2) & (abs(t) <= reach)
        return jnp.where(meets, t, 0.0)

    distances = _WAYS * at(jnp.array([0, *_FRACTIONS])[:, None] * _WAYS)
    return jnp.where(pairs[:, i, j][:, None] & (distances > 0), distances, jnp.inf).min(axis=(1, 2))
