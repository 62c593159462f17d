"""The first loss of stability of the whole model: scan a reduced one, and enrich it until the answer is the whole's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.ritz.eigenpairs import lowest, pencil
from jaxbeam.analyses.ritz.matrix import Block, Matrix
from jaxbeam.analyses.ritz.system import System
from jaxbeam.analyses.stability.reduced import Damping, leading_shapes, reduce
from jaxbeam.analyses.stability.scan import DIVERGENCE, FLUTTER, STABLE, Critical, first_loss
from jaxbeam.analyses.status import Status
from jaxbeam.numerics.subspace import orthonormal

_ENOUGH = 1e-13  # the product of the residuals of the two vectors, which is about the error in the factor
_NEW = 8  # shapes a round
_KEPT = 3  # rounds
_MOST_ROUNDS = 9


class Motions(NamedTuple):
    system: System
    damping: Damping | None

    def at(self, factor: Array, omega: Array) -> Matrix:
        """The dynamic stiffness."""
        system, inertia, weight = self.system, -omega * abs(omega), 1.0
        if self.damping is not None:
            weight, inertia = 1 + 1j * omega * self.damping[0], inertia + 1j * omega * self.damping[1]
        return system.stiffness * weight + system.held + system.raised * factor + system.mass * inertia


def first_buckling(system: System, limit: Array) -> Critical:
    """All that can happen under dead loads."""
    (factor,), (mode,), status = lowest(pencil(system, vibrates=False), 1, indefinite=True)
    kind = jnp.where((factor < jnp.inf) & ~(factor > limit), DIVERGENCE, STABLE)
    return Critical(kind, jnp.fmin(factor, limit), jnp.zeros(()), mode, mode, status)


def first_instability(motions: Motions, limit: Array, watched: int, conservative: Bool[Array, ""]) -> Critical:
    system, free = motions.system, motions.system.stiffness.free[:, None]
    solve = system.stiffness.factor(system.scale, definite=True).solve

    def scan(basis: Block) -> tuple[Critical, Array]:
        reduced = reduce(system, basis, motions.damping)
        found = first_loss(reduced, limit / reduced.factor_unit, watched, conservative)
        factor, omega = found.factor * reduced.factor_unit, found.omega * reduced.omega_unit
        right, left, matrix = basis @ found.right, basis @ found.left, motions.at(factor, omega)
        # What the basis can express is left out of the residuals, being the scan's own error.
        missed = free * jnp.stack([matrix @ right, matrix.T @ left], axis=1)
        missed = jnp.hstack([missed.real, missed.imag]) if motions.damping is not None else missed
        outside = abs((missed * solve(missed)).sum(0) - ((basis.T @ missed) ** 2).sum(0)).reshape(-1, 2).sum(0)
        error = outside.prod() ** 0.5 / abs(jnp.maximum(found.factor, 1e-3) * found.left @ reduced.raised @ found.right)
        settled = (found.kind == STABLE) | (found.status != Status.OK)
        return found._replace(factor=factor, omega=omega, right=right, left=left), jnp.where(settled, 0.0, error)

    base = leading_shapes(system, 2 * watched)
    found, error = scan(base)
    if base.shape[1] == free.sum():
        return found

    def enrich(state: tuple[Critical, Array, Block, Int[Array, ""]]) -> tuple[Critical, Array, Block, Int[Array, ""]]:
        found, _, more, rounds = state
        more = jnp.hstack([_exact_shapes(motions, found, base), more[:, :-_NEW]])
        return (
            *scan(orthonormal(jnp.hstack([base, more]), lambda block: free * (system.stiffness @ block))),
            more,
            rounds + 1,
        )

    state = found, error, jnp.zeros((len(base), _NEW * _KEPT)), jnp.zeros((), int)
    found, error, *_ = lax.while_loop(lambda state: (state[1] > _ENOUGH) & (state[3] < _MOST_ROUNDS), enrich, state)
    return found._replace(status=jnp.where(error <= 1e-7, found.status, Status.NO_CONVERGENCE))


def _exact_shapes(motions: Motions, found: Critical, base: Block) -> Float[Array, "unknown new"]:
    """The whole model's modes near the critical point, from both sides, by inverse iteration.

    A second, arbitrary start brings in a mode that is nearly critical too. Undamped flutter needs a second step, as the
    two modes that meet have one shape between them.
    """
    system, matrix = motions.system, motions.at(found.factor * (1 - 1e-7), found.omega)
    weight = system.mass * (found.kind == FLUTTER) + system.raised * (found.kind != FLUTTER)
    other, columns = base @ np.random.default_rng(0).normal(size=base.shape[1]), []
    for matrix, weight, start in ((matrix, weight, found.left), (matrix.T, weight.T, found.right)):
        if columns:
            # Batched LAPACK calls that do not depend on each other can hang.
            matrix, _ = lax.optimization_barrier((matrix, columns))
        solve = matrix.factor(system.scale).solve
        first = solve(system.stiffness @ jnp.stack([start.conj(), other], axis=1))
        columns += [first.real, first.imag] if motions.damping is not None else [first, solve(weight @ first)]
    return jnp.hstack(columns)
