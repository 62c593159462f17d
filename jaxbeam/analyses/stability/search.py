"""The first loss of stability of the whole model: scan a reduced one, and enrich it until the answer is the whole's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.ritz.eigenpairs import lowest, pencil
from jaxbeam.analyses.ritz.matrix import Matrix
from jaxbeam.analyses.ritz.system import System
from jaxbeam.analyses.stability.motions import Motions
from jaxbeam.analyses.stability.reduced import Spare, leading_shapes, reduce
from jaxbeam.analyses.stability.scan import DIVERGENCE, FLUTTER, STABLE, Critical, first_loss
from jaxbeam.analyses.status import Status
from jaxbeam.numerics.loops import largest
from jaxbeam.numerics.small import transposed
from jaxbeam.numerics.subspace import Block, orthonormal

_ENOUGH = 1e-11  # the product of the residuals of the two vectors, which is about the error in the factor
_NEW = 8  # shapes a round
_KEPT = 3  # rounds
_MOST_ROUNDS = 9


class _Round(NamedTuple):
    found: Critical
    error: Array
    basis: Block
    number: Int[Array, ""]


def first_buckling(system: System, limit: Array) -> Critical:
    """All that can happen under dead loads."""
    (factor,), (mode,), status = lowest(pencil(system, vibrates=False), 1, indefinite=True)
    kind = jnp.where((factor < jnp.inf) & ~(factor > limit), DIVERGENCE, STABLE)
    return Critical(kind, jnp.fmin(factor, limit), jnp.zeros(()), mode, mode, status)


def first_instability(whole: Motions, limit: Array, watched: int, conservative: Bool[Array, ""]) -> Critical:
    motions, in_unknowns = whole.cheapest()
    base = leading_shapes(motions, watched + max(3, watched // 2), max(3, min(2 * watched - 9, 16)))
    solve, free = motions.flexibility(), motions.system.stiffness.free
    spare = min(_NEW * _KEPT, int(free.sum()) - base.shape[1])
    layout = whole.system.stiffness.layout
    lumped = bool(layout.given("nodes", "mass").any() or not layout.given("members", "density").all())

    def scan(basis: Block, kept: Spare | None = None) -> tuple[Critical, Array]:
        reduced = reduce(motions, basis)._replace(spare=kept)
        found = first_loss(reduced, limit / reduced.factor_unit, watched, conservative, lumped)
        factor, omega = found.factor * reduced.factor_unit, found.omega * reduced.omega_unit
        right, left, matrix = basis @ found.right, basis @ found.left, motions.at(factor, omega)
        missed = free[:, None] * jnp.stack([matrix @ right, matrix.T @ left], axis=1)
        missed = jnp.hstack([missed.real, missed.imag]) if motions.damping is not None else missed
        # What the basis can express is left out of the residuals, being the scan's own error.
        inside = ((transposed(basis) @ missed) ** 2).sum(0)
        outside = abs((missed * solve(missed)).sum(0) - inside).reshape(-1, 2).sum(0)
        error = outside.prod() ** 0.5 / abs(jnp.maximum(found.factor, 1e-3) * found.left @ reduced.raised @ found.right)
        settled = (found.kind == STABLE) | (found.status != Status.OK)
        return found._replace(factor=factor, omega=omega, right=right, left=left), jnp.where(settled, 0.0, error)

    def enriched(found: Critical, basis: Block) -> Block:
        more = jnp.hstack([_exact_shapes(motions, found, base), basis[:, base.shape[1] :]])[:, :spare]
        return orthonormal(jnp.hstack([base, more]), motions.times_stiffness)

    def improve(state: _Round) -> _Round:
        first = largest(state.number) == 0
        basis = lax.cond(first, lambda _, basis: basis, enriched, state.found, state.basis)
        return _Round(*scan(basis, Spare(base.shape[1], first)), basis, state.number + 1)

    if spare == 0:
        found = scan(base)[0]
    else:
        zero, vector = jnp.zeros((), int), jnp.zeros(len(base), float if motions.damping is None else complex)
        blank = Critical(zero, jnp.zeros(()), jnp.zeros(()), vector, vector, zero)
        first = _Round(blank, jnp.ones(()), jnp.pad(base, ((0, 0), (0, spare))), zero)
        found, error, *_ = lax.while_loop(
            lambda state: (state.error > _ENOUGH) & (state.number < _MOST_ROUNDS), improve, first
        )
        found = found._replace(status=jnp.where(error <= 1e-7, found.status, Status.NO_CONVERGENCE))
    return found._replace(right=in_unknowns(found.right), left=in_unknowns(found.left))


def _exact_shapes(motions: Motions, found: Critical, base: Block) -> Float[Array, "unknown new"]:
    """The whole model's modes near the critical point, from both sides, by inverse iteration.

    A second, arbitrary start brings in a mode that is nearly critical too. Undamped flutter needs a second step, as the
    two modes that meet have one shape between them.
    """
    system, matrix = motions.system, motions.at(found.factor * (1 - 1e-7), found.omega)
    weight = system.mass * (found.kind == FLUTTER) + system.raised * (found.kind != FLUTTER)
    other = base @ np.random.default_rng(0).normal(size=base.shape[1])

    def from_side(side: tuple[Matrix, Matrix, Array]) -> Block:
        matrix, weight, start = side
        solve = matrix.factor(system.scale).solve
        first = solve(system.stiffness @ jnp.stack([start.conj(), other], axis=1))
        return jnp.hstack([first.real, first.imag] if motions.damping is not None else [first, solve(weight @ first)])

    sides = jax.tree.map(lambda *pair: jnp.stack(pair), (matrix, weight, found.left), (matrix.T, weight.T, found.right))
    return jnp.hstack(lax.map(from_side, sides))
