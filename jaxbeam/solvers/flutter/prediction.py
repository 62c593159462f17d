"""What the roots at one load factor, and their derivatives, foretell of higher ones. Arrays end in an axis of lanes.

Each pair of roots i, j is followed as the 2 × 2 problem diag(eᵢ, eⱼ) + t g, where g is the load stiffness in modal
coordinates. Its discriminant (Δ + t δ)² + 4 t² gᵢⱼ gⱼᵢ shows a window of flutter however narrow it is, and shows none
where uncoupled modes cross.

Mode coalescence is also sought where the forecast may be wrong. The other modes change a pair's gap and coupling at
second order. That term is taken at nothing, once and twice, and the worst counts. So a pair whose coupling may change
its sign is examined, and one that symmetry uncouples is not.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxbeam.assembly.ritz.dynamics import ReducedSystem
from jaxbeam.numerics.arrays import Counts, Lanes, divide, tree_where
from jaxbeam.numerics.dense import materialised, pick, sorting_order
from jaxbeam.runtime.small_matrices import in_lanes, product
from jaxbeam.solvers.flutter.spectrum import COMPLEX, GROWING, MASSLESS, Spectrum, spectrum

_FRACTIONS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_TWINS = 1e-3  # the gap within a double root, over that to the other root of a pair

Pairs = Bool[Array, "pair lane"]  # of roots, in the order of `np.tril_indices`


class OnsetPrediction(NamedTuple):
    """Distances are rises of the factor, and infinite for what is not foreseen."""

    growth: Array  # the greatest, relative to its root; positive if unstable
    omega: Array  # of that root
    onset: Array  # if unstable, the distance back to it
    onset_omega: Array
    confirmation: Array  # at which the instability after the onset should be plain to see
    coalescence: Array  # at which two roots may meet
    coalescence_behind: Array


def predict_onset(
    reduced: ReducedSystem,
    factor: Array,
    n_modes: Int[Array, ""],
    most: int,
    reach: Array,
    wanted: Bool[Array, ""] | None = None,
) -> OnsetPrediction:
    """Predict flutter for the lowest `n_modes` modes of the lowest `most`, over the distance `reach`.

    It takes one system at one factor. Under `vmap`, all the designs and factors that are `wanted` are solved together.
    """
    shapes = OnsetPrediction._make([jax.ShapeDtypeStruct((), float)] * len(OnsetPrediction._fields))

    def predict(system: ReducedSystem) -> OnsetPrediction:
        roots = len(system.mass) * (1 if system.damping is None else 2)
        return in_lanes(functools.partial(_predict, most), (system, factor, n_modes, reach), shapes, wanted, roots)

    return reduced.trimming(predict)


def _predict(most: int, problem: tuple[ReducedSystem, Lanes, Counts, Lanes]) -> OnsetPrediction:
    reduced, factor, n_modes, reach = problem
    watching = jnp.arange(min(most, len(reduced.mass)))[:, None] < n_modes
    free = _undamped(spectrum(reduced._replace(damping=None), factor), watching, reach, factor)
    if reduced.damping is None:
        return free
    # Damped flutter keeps close to the undamped windows, and ω² foretells those from further away than p does.
    prediction = _damped(spectrum(reduced, factor), watching, reach, factor)
    nearest = jnp.minimum(free.coalescence, jnp.where(free.onset < jnp.inf, free.confirmation, jnp.inf))
    ahead, behind = tree_where(free.growth > 0, (reach / 4, jnp.inf), (nearest, free.coalescence_behind))
    ahead, behind = jnp.minimum(prediction.coalescence, ahead), jnp.minimum(prediction.coalescence_behind, behind)
    return prediction._replace(coalescence=ahead, coalescence_behind=behind)


def _undamped(eigen: Spectrum, in_view: Bool[Array, "mode lane"], reach: Lanes, factor: Lanes) -> OnsetPrediction:
    rank, (i, j) = np.arange(len(in_view)), np.tril_indices(len(in_view), -1)
    roots, slopes = eigen.roots[: len(rank)], eigen.slopes[: len(rank), : len(rank)]
    level, rise, size = materialised((roots.real, slopes[rank, rank].real, abs(roots + 1)))
    heavy = size < MASSLESS * size[0]
    is_watched = heavy & in_view
    # With point masses alone, a frequency can also rise through infinity and come back imaginary.
    growth = jnp.maximum(abs(roots.imag) / size - COMPLEX, jnp.where(level < -1, 1 / size, -1.0))
    worst = _index_of_least(jnp.where(is_watched, -growth, 1.0))
    growth, root, slope = (_at(each, worst) for each in (growth, roots, slopes[rank, rank]))
    # Past the onset, the imaginary part grows as a square root.
    back = _positive(root.imag**2, 2 * root.imag * slope.imag)

    coupling = _with_twins(materialised((slopes * slopes.swapaxes(0, 1)).real), level)[i, j]
    pairs, gap, spread = is_watched[j] & heavy[i], abs(level[i] - level[j]), rise[i] - rise[j]
    pairs, coupling, gap, spread, depth = materialised((pairs, coupling, gap, spread, 6 * COMPLEX * size[i]))
    pull = materialised(2 * jnp.sqrt(jnp.maximum(-coupling, 0.0)))
    onset, middle = _positive(gap, pull - spread), _positive(-gap * spread, spread**2 + 4 * coupling)
    to_depth = _positive(jnp.sqrt(gap**2 + depth**2) - gap, pull)
    confirmation = jnp.minimum(onset + to_depth + onset_uncertainty(onset, factor), middle)
    deep = (pull * confirmation) ** 2 - (gap + confirmation * spread) ** 2 > (depth / 2) ** 2
    onset = jnp.where(pairs & deep & (confirmation < onset + reach), onset, jnp.inf)
    first = _index_of_least(onset)
    onset, confirmation, upper, lower = _at(onset, first), _at(confirmation, first), *jnp.array([i, j])[:, first]
    meeting = (_at(level, upper) + _at(level, lower) + onset * (_at(rise, upper) + _at(rise, lower))) / 2

    soonest, square = tree_where(growth > 0, (back, root.real - back * slope.real), (onset, meeting))
    # Two roots that are about to meet change so fast that they can say nothing of what lies far behind.
    calm = materialised(~((rank[:, None] == upper) | (rank[:, None] == lower)) | (onset > reach / 50))
    ways, depth = (pairs, pairs & calm[i] & calm[j]), 3 * COMPLEX * size
    coalescences = _coalescence_distances(eigen.roots.real, eigen.slopes.real, ways, depth, reach)
    return OnsetPrediction(growth, _root(root.real), soonest, _root(square), confirmation, *coalescences)


def _damped(eigen: Spectrum, in_view: Bool[Array, "mode lane"], reach: Lanes, factor: Lanes) -> OnsetPrediction:
    (roots, slopes), rank = eigen, np.arange(len(eigen.roots))
    rise, size = materialised((slopes[rank, rank], abs(roots)))
    heavy = size**2 < MASSLESS
    swings = heavy & (roots.imag > COMPLEX * size)
    is_watched = swings & ((swings[:, None] & (rank[:, None] <= rank)[..., None]).sum(0) <= in_view.sum(0))
    growth = jnp.where(is_watched | (heavy & (roots.imag == 0) & (roots.real > 1)), roots.real / size - GROWING, -1.0)
    worst = _index_of_least(-growth)
    growth, root, slope = (_at(each, worst) for each in (growth, roots, rise))
    back = _positive(root.real, slope.real)

    onset = jnp.where(is_watched, _positive(jnp.maximum(-roots.real, 0.0), rise.real), jnp.inf)
    first = _index_of_least(onset)
    onset, first_root, first_slope = (_at(each, first) for each in (onset, roots, rise))
    to_growth = _positive(10 * GROWING * abs(first_root), first_slope.real)
    confirmation = onset + 10 * onset_uncertainty(onset, factor) + to_growth
    soonest, onset_root = tree_where(growth > 0, (back, root - back * slope), (onset, first_root + onset * first_slope))

    order, (i, j) = sorting_order(~swings), np.tril_indices(len(in_view), -1)
    levels, slopes = pick(-1j * roots, order), pick(pick(-1j * slopes, order).swapaxes(0, 1), order).swapaxes(0, 1)
    pairs, depth = pick(is_watched, order)[j] & pick(swings, order)[i], COMPLEX * abs(levels[: len(in_view)])
    coalescences = _coalescence_distances(levels, slopes, (pairs, pairs), depth, reach)
    omega = jnp.where(_at(swings, worst), root.imag, -abs(root))
    return OnsetPrediction(growth, omega, soonest, onset_root.imag, confirmation, *coalescences)


def _index_of_least(values: Float[Array, "row lane"]) -> Counts:
    return materialised(materialised(values).argmin(0))


def _at(values: Array, row: Counts) -> Lanes:
    return materialised(pick(values, row[None])[0])


def _with_twins(coupling: Float[Array, "root root lane"], level: Float[Array, "root lane"]) -> Array:
    """The vectors of a double root are any two in a plane, and only the sum of their couplings means anything."""
    twins = abs(jnp.diff(level, axis=0)) < _TWINS * abs(level[:, None] - level[1:])
    from_next, from_last, nothing = twins * coupling[:, 1:], twins * coupling[:, :-1], jnp.zeros_like(coupling[:, :1])
    from_next, from_last = materialised((from_next, from_last))
    return materialised(coupling + jnp.concatenate([from_next, nothing], 1) + jnp.concatenate([nothing, from_last], 1))


def onset_uncertainty(distance: Array, factor: Array) -> Array:
    """By how much an onset that is foretold from this distance is likely to be out."""
    return distance * (0.1 * divide(distance, factor + distance) + 1e-4)


def _positive(distance: Array, speed: Array) -> Array:
    return jnp.where((speed > 0) & (distance >= 0), distance / speed, jnp.inf)


def _root(square: Array) -> Array:
    """The square root, with the sign of the square."""
    return jnp.sign(square) * jnp.sqrt(abs(square))


def _coalescence_distances(
    levels: Inexact[Array, "root lane"],
    slopes: Inexact[Array, "root root lane"],
    ways: tuple[Pairs, Pairs],
    depth: Float[Array, "chosen lane"],
    reach: Lanes,
) -> list[Lanes]:
    """The distances to the nearest, ahead and behind, of the pairs for each. They are among the first roots.

    A level is unstable if its imaginary part is below −`depth`.
    """
    levels, slopes = materialised((levels, slopes))
    n, (i, j), rank = len(depth), np.tril_indices(len(depth), -1), np.arange(len(depth))
    gaps, coupled = levels[:, None] - levels, materialised(slopes * (1 - np.eye(len(levels)))[..., None])
    # Roots that are mixed already must not divide by their gap.
    squares = abs(gaps) ** 2 + reach**2 * abs(coupled * coupled.swapaxes(0, 1)) + 1e-12 * abs(levels[:, None]) ** 2
    inverse = materialised(divide(gaps.conj(), squares))
    mixed = coupled * inverse
    through = materialised((product(mixed[:n], coupled[:, :n]) - product(coupled[:n], mixed[:, :n])) / 2)
    level, rise, bend = levels[:n], slopes[rank, rank], through[rank, rank]
    gap, spread, there, back = materialised((level[i] - level[j], rise[i] - rise[j], coupled[i, j], coupled[j, i]))
    curve = abs((bend[i] - bend[j] - 2 * there * back * inverse[i, j]).real)
    closest = divide(-gap * spread, spread**2 + 4 * there * back).real
    terms = there * back, (there * through[j, i] + back * through[i, j]).real, (through[i, j] * through[j, i]).real
    damping = (level[i] + level[j]).imag, (rise[i] + rise[j]).imag, 2 * depth[i]
    curve, closest, terms, damping = materialised((curve, closest, terms, damping))

    def meets(t: Array) -> Array:
        apart = gap + t * spread
        narrowed = jnp.maximum(abs(apart.real) - 2 * t**2 * curve, 0.0)
        once, twice = (s * (terms[1] + s * terms[2]) for s in (t, 2 * t))
        real = narrowed**2 + 4 * t**2 * (terms[0].real + jnp.minimum(0.0, jnp.minimum(once, twice)))
        if not jnp.iscomplexobj(levels):
            return -real > damping[2] ** 2
        # From the parts of the discriminant, the square of its root's imaginary part.
        real -= apart.imag**2
        imaginary = 2 * jnp.sign(apart.real) * narrowed * apart.imag + 4 * t**2 * terms[0].imag
        parted = (jnp.sqrt(real**2 + imaginary**2) - real) / 2
        return parted > (jnp.maximum(damping[0] + t * damping[1], 0.0) + damping[2]) ** 2

    def nearest(way: float, pairs: Pairs) -> Lanes:
        """Of each pair's closest approach, and of some fractions of the reach."""
        distances = materialised(reach * _FRACTIONS[:, None, None])
        on_the_way = materialised(jnp.where(meets(way * distances), distances, jnp.inf)).min(0)
        is_near = (way * closest > 0) & (abs(closest) <= reach) & meets(closest)
        distance = jnp.minimum(on_the_way, jnp.where(is_near, abs(closest), jnp.inf))
        return materialised(jnp.where(pairs, distance, jnp.inf)).min(0, initial=jnp.inf)

    return [nearest(way, pairs) for way, pairs in zip((1.0, -1.0), ways, strict=True)]
