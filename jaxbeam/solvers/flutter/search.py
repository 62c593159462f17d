"""The first loss of stability: scan a reduced model, and enrich its basis until the answer is that of the whole.

In the reduced model divergence is an eigenvalue problem, and flutter is sought below it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from jaxbeam.assembly.ritz.dynamics import DynamicSystem, ReducedSystem, SpareCoordinates, reduced_basis, reduced_system
from jaxbeam.assembly.ritz.system import SystemMatrices
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Lanes, tree_where
from jaxbeam.numerics.dense import materialised_transpose
from jaxbeam.numerics.lobpcg import Block, orthonormalise
from jaxbeam.numerics.loops import batch_any, batch_max
from jaxbeam.numerics.schur import Matrices
from jaxbeam.results.status import Status
from jaxbeam.runtime import small_matrices
from jaxbeam.runtime.small_matrices import in_lanes, product
from jaxbeam.solvers.flutter.instability import DIVERGENCE, FLUTTER, STABLE, Instability
from jaxbeam.solvers.flutter.inverse_iteration import inverse_iteration
from jaxbeam.solvers.flutter.onset import first_flutter
from jaxbeam.solvers.symmetric_eigen import lowest_eigenpairs, pencil

# Without a limit from the user, the search ends at this many times the factor at which the loads rival the stiffness.
_FAR = 1e3
_FAST = 100.0  # times the lowest frequency

_ENOUGH = 1e-11  # the product of the residuals of the two vectors, which is about the error in the factor
_NEAR = 1e-5  # the same product, below which a Newton step may stand in for a further scan
_SMALL_STEP = 1e-4  # such a step, whose square is then the error in the frequency and the vectors
_NEW = 8  # shapes a round
_KEPT = 3  # rounds
_MOST_ROUNDS = 9
_ACCEPTED = 1e-7  # the same product, after the last round
_REAL = 1e-6  # the imaginary part of a real root, over its size
_OVERLAP = 1e-4  # the least, of the left and the right vector of a divergence
_NUMBER = jax.ShapeDtypeStruct((), np.float64)


def first_reduced_instability(
    reduced: ReducedSystem, limit: Array, n_modes: int, conservative: Bool[Array, ""], lumped: bool
) -> Instability:
    """The first instability, in reduced units. `limit` may be NaN for none. If `lumped`, members may lack mass."""
    diverges, compression = reduced.trimming(_divergence)
    far = jnp.where(diverges < jnp.inf, diverges, _FAR / jnp.clip(compression, 1e-4, 1.0))
    end = jnp.where(jnp.isnan(limit), far, jnp.minimum(limit, diverges))
    suspect = reduced.trimming(_past_infinity) if lumped else jnp.inf
    flutters, factor, omega, status = first_flutter(reduced, jnp.where(conservative, 0.0, end), n_modes, suspect)

    stands = ~conservative | lapack.cholesky(reduced.base_stiffness).is_definite
    flutters &= ~conservative & (factor <= end)
    kind = jnp.where(flutters, FLUTTER, jnp.where(diverges <= end, DIVERGENCE, STABLE))
    factor, omega = jnp.where(flutters, factor, end), jnp.where(flutters, omega, 0.0)
    right, left = reduced.trimming(lambda system: null_vectors(system.dynamic_stiffness(factor, omega)))
    return Instability(kind, factor, omega, right, left, jnp.where(stands, status, Status.BUCKLED))


def _divergence(reduced: ReducedSystem) -> tuple[Array, Array]:
    """The first factor at which the stiffness is singular, and the inverse of that for its symmetric part alone."""

    def of_lanes(matrices: tuple[Matrices, Matrices]) -> tuple[Lanes, Lanes]:
        base, reference = matrices
        factor = _first_singular(matrices)
        # Under a follower tension a frequency tends to zero, and any error carries it across. Such a root has left and
        # right vectors that hardly overlap.
        right, left = _null_vectors(base + jnp.minimum(factor, 1e9) * reference)
        overlap = abs((left * product(base, right[:, None])[:, 0]).sum(0))
        compression = -small_matrices.symmetric_eigenpairs(reference, with_vectors=False)[0][0]
        return jnp.where(overlap > _OVERLAP, factor, jnp.inf), compression

    return in_lanes(of_lanes, (reduced.base_stiffness, reduced.geometric_reference), (_NUMBER, _NUMBER))


def _first_singular(matrices: tuple[Matrices, Matrices]) -> Lanes:
    """The least positive multiple of the second that makes the first singular, if added to it."""
    inverses = small_matrices.eigenvalues(-small_matrices.solve(*matrices))
    real = (abs(inverses.imag) <= _REAL * inverses.real) & (inverses.real > 1e-9)
    return 1 / jnp.where(real, inverses.real, 0.0).max(0)


def _past_infinity(reduced: ReducedSystem) -> Array:
    """The first factor at which a motion grows at the rate `_FAST`.

    With point masses alone, a frequency can rise through infinity and come back imaginary. No root foretells that.
    """
    matrix = reduced.base_stiffness + _FAST**2 * reduced.mass
    matrix += 0.0 if reduced.damping is None else _FAST * reduced.damping
    return in_lanes(_first_singular, (matrix, reduced.geometric_reference), _NUMBER)


def null_vectors(matrix: Inexact[Array, "mode mode"]) -> tuple[Array, Array]:
    """Right and left null vectors, by inverse iteration on each in turn, which pairs them at a double root too."""
    return in_lanes(_null_vectors, matrix, (matrix[0], matrix[0]))


def _null_vectors(matrix: Inexact[Array, "mode mode lane"]) -> tuple[Array, Array]:
    start, identity = np.random.default_rng(0).normal(size=(2, len(matrix), 1)), np.eye(len(matrix))[..., None]
    inverse = small_matrices.solve(matrix + 1e-14 * start[0] * identity, jnp.zeros_like(matrix) + identity)

    def unit_product(matrix: Array, vector: Array) -> Array:
        moved = product(matrix, vector[:, None])[:, 0]
        return moved / jnp.linalg.norm(moved, axis=0)

    left = unit_product(inverse.swapaxes(0, 1), unit_product(inverse, start[1] + jnp.zeros_like(matrix[0])).conj())
    return unit_product(inverse, left.conj()), left


class _Round(NamedTuple):
    instability: Instability
    error: Array
    basis: Block  # for the next round, which makes it orthonormal
    number: Int[Array, ""]


def first_buckling(system: SystemMatrices, limit: Array) -> Instability:
    """All that can happen under dead loads."""
    (factor,), (mode,), status = lowest_eigenpairs(pencil(system, vibrates=False), 1, indefinite=True)
    kind = jnp.where((factor < jnp.inf) & ~(factor > limit), DIVERGENCE, STABLE)
    return Instability(kind, jnp.fmin(factor, limit), jnp.zeros(()), mode, mode, status)


def first_instability(whole: DynamicSystem, limit: Array, n_modes: int, conservative: Bool[Array, ""]) -> Instability:
    dynamics, in_unknowns = whole.dense_if_small()
    base = reduced_basis(dynamics, n_modes + max(3, n_modes // 2), max(3, min(2 * n_modes - 9, 16)))
    solve, free = dynamics.flexibility(), dynamics.system.stiffness.free
    spare = min(_NEW * _KEPT, int(free.sum()) - base.shape[1])
    layout = whole.system.stiffness.layout
    lumped = bool("mass" in layout.fields or not layout.given("members", "density").all())

    def scan(basis: Block, limit: Array, kept: SpareCoordinates | None = None) -> tuple[Instability, Array]:
        reduced = reduced_system(dynamics, basis)._replace(spare=kept)
        instability = first_reduced_instability(reduced, limit / reduced.factor_unit, n_modes, conservative, lumped)
        factor, omega = instability.factor * reduced.factor_unit, instability.omega * reduced.omega_unit
        right = basis @ instability.right
        left = basis @ instability.left
        matrix = dynamics.dynamic_stiffness(factor, omega)
        missed = free[:, None] * jnp.stack([matrix @ right, matrix.T @ left], axis=1)
        missed = jnp.hstack([missed.real, missed.imag]) if dynamics.damping is not None else missed
        # What the basis can express is left out of the residuals, being the scan's own error.
        inside = ((materialised_transpose(basis) @ missed) ** 2).sum(0)
        outside = abs((missed * solve(missed)).sum(0) - inside).reshape(-1, 2).sum(0)
        work = (
            jnp.maximum(instability.factor, 1e-3) * instability.left @ reduced.geometric_reference @ instability.right
        )
        error = outside.prod() ** 0.5 / abs(work)
        settled = (instability.kind == STABLE) | (instability.status != Status.OK)
        return instability._replace(factor=factor, omega=omega, right=right, left=left), jnp.where(settled, 0.0, error)

    def refine(scanned: _Round) -> _Round:
        instability, error, basis, number = scanned
        shapes, corrected, step = inverse_iteration(dynamics, instability, base)
        is_taken = (error > _ENOUGH) & (error <= _NEAR) & (step <= _SMALL_STEP) & ~(corrected.factor > limit)
        enriched = jnp.hstack([base, shapes, basis[:, base.shape[1] :]])[:, : basis.shape[1]]
        return _Round(*tree_where(is_taken, (corrected, 0 * error), (instability, error)), enriched, number)

    def goes_on(state: _Round) -> Bool[Array, ""]:
        return (state.error > _ENOUGH) & (state.number < _MOST_ROUNDS)

    def improve(state: _Round) -> _Round:
        first = batch_max(state.number) == 0
        basis = lax.cond(first, lambda: state.basis, lambda: orthonormalise(state.basis, dynamics.times_stiffness))
        # In a batch, a design that has ended goes round too, but with nothing to search.
        end = jnp.where(goes_on(state), limit, -jnp.inf)
        scanned = _Round(*scan(basis, end, SpareCoordinates(base.shape[1], first)), basis, state.number + 1)
        return lax.cond(batch_any(goes_on(scanned)), refine, lambda same: same, scanned)

    if spare == 0:
        instability = scan(base, limit)[0]
    else:
        zero, vector = jnp.zeros((), int), jnp.zeros(len(base), float if dynamics.damping is None else complex)
        blank = Instability(zero, jnp.zeros(()), jnp.zeros(()), vector, vector, zero)
        first = _Round(blank, jnp.ones(()), jnp.pad(base, ((0, 0), (0, spare))), zero)
        instability, error, *_ = lax.while_loop(goes_on, improve, first)
        instability = instability._replace(
            status=jnp.where(error <= _ACCEPTED, instability.status, Status.NO_CONVERGENCE)
        )
    return instability._replace(right=in_unknowns(instability.right), left=in_unknowns(instability.left))
