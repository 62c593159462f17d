"""The lowest buckling factors and frequencies of Ritz elements under conservative loads: a symmetric eigenproblem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.follower_loads import is_conservative
from jaxbeam.assembly.ritz.discretisation import about_state, about_undeformed
from jaxbeam.assembly.ritz.error_estimate import allowed_tail, leaves_no_residual, tail_work
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.assembly.ritz.system import Resolution, SystemMatrices, dense_chunk_width
from jaxbeam.assembly.suspension import suspension, unshifted
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.implicit import LinearOperator, implicit_eigenpair
from jaxbeam.numerics.lobpcg import greatest_pairs, is_small
from jaxbeam.results.modes import Modal
from jaxbeam.results.state import PathState, State
from jaxbeam.results.status import Status, first_failure, has_numbers
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.eigenvalues import INFINITE, eigenvalues_of, modal_result, modal_status, repeats_of

_TOLERANCE = 1e-8
# A solve that stands in for the singular one is made this far below the eigenvalue.
_SHIFT = 1e-6

Mode = Float[Array, " unknown"]


class Pencil(NamedTuple):
    """(`base_stiffness` − value × `load`) x = 0."""

    base_stiffness: FrameMatrix
    load: FrameMatrix
    scale: Float[Array, "member bubble"]

    def at(self, value: Array) -> FrameMatrix:
        return self.base_stiffness + self.load * -value


class Eigenpairs(NamedTuple):
    values: Float[Array, " mode"]  # ascending, and infinite where there are no more
    vectors: Float[Array, "mode unknown"]
    status: Int[Array, ""]


def pencil(system: SystemMatrices, *, vibrates: bool) -> Pencil:
    if vibrates:
        return Pencil(system.base_stiffness + system.geometric_reference, system.mass, system.scale)
    return Pencil(system.base_stiffness, system.geometric_reference * -1.0, system.scale)


def lowest_eigenpairs(pencil: Pencil, count: int, *, indefinite: bool) -> Eigenpairs:
    """The lowest positive ones. An `indefinite` load has negative ones too, which may be far nearer to zero."""
    free = pencil.base_stiffness.free
    rough = pencil.load.size_beside(pencil.base_stiffness)
    shift, exists = _below_the_first(pencil, rough) if indefinite and not is_small(free, count) else (jnp.zeros(()), 1)

    shifted = pencil.at(shift)
    factored = shifted.factorise(pencil.scale, definite=True)
    operators = (lambda x: exists * free[:, None] * (pencil.load @ x)), (lambda x: free[:, None] * (shifted @ x))
    pairs = greatest_pairs(*operators, factored.solve, free, count, _TOLERANCE)
    values = shift + eigenvalues_of(pairs.values, count, rough * indefinite)
    vectors = jnp.pad(pairs.vectors.T[:count], ((0, max(0, count - len(pairs.values))), (0, 0)))

    def polished(value: Array, vector: Mode) -> Mode:
        """Beside a value that is nearly zero, an error in the stiffest unknowns shows. Inverse iteration removes it."""
        better = (value - shift) * factored.solve(operators[0](vector[:, None]))[:, 0]
        is_good = leaves_no_residual(pencil.at(value), vector, vector, vector @ (pencil.base_stiffness @ vector))
        return jnp.where(is_good | (value == jnp.inf), vector, better)

    vectors = vectors if indefinite else jax.vmap(polished)(values, vectors)
    has_none = (values[0] == jnp.inf) & jnp.isfinite(pairs.values).all()
    status = jnp.where(pairs.converged | has_none, Status.OK, Status.NO_CONVERGENCE)
    return Eigenpairs(values, vectors, jnp.where(factored.definite, status, Status.BUCKLED))


def _below_the_first(pencil: Pencil, rough: Array) -> tuple[Array, Bool[Array, ""]]:
    """A shift that pushes the negative eigenvalues away, by tests of definiteness. Also whether a first exists."""

    def halve(_: int, bracket: Array) -> Array:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        stands = pencil.at(middle).factorise(pencil.scale, definite=True).definite
        return jnp.where(stands, bracket.at[0].set(middle), bracket.at[1].set(middle))

    bracket = jnp.array([1 / INFINITE, INFINITE]) / jnp.where(rough > 0, rough, 1.0)
    low, high = lax.fori_loop(0, 6, halve, bracket)
    return 0.7 * low, high < bracket[1]


@compiled_in_chunks(dense_chunk_width)
def ritz_eigenmodes(
    frame: Frame,
    status: Int[Array, ""],
    state: State | None,
    *,
    vibrates: bool,
    modes: int,
    resolution: Resolution,
    free: bool = False,
) -> tuple[Modal, tuple[Int[Array, " mode"], Float[Array, " member"]]]:
    shift = lax.stop_gradient(suspension(frame)[0]) if free else None
    if state is None:
        discretisation = about_undeformed(frame, resolution, symmetric=True, shift=shift)
    else:
        factor = state.factor if isinstance(state, PathState) else jnp.ones(())
        discretisation = about_state(state, factor, resolution, symmetric=True)
        status = first_failure(status, (~has_numbers(state.status), state.status))
    problem = pencil(discretisation.system, vibrates=vibrates)
    fixed = lax.stop_gradient(problem)
    pairs = lowest_eigenpairs(fixed, modes, indefinite=not vibrates)

    def error(value: Array, vector: Mode) -> tuple[Float[Array, " member"], Array]:
        matrix, energy = fixed.at(value), vector @ (fixed.base_stiffness @ vector)
        tails = tail_work(discretisation.tail, matrix, vector, vector) / energy
        return tails, leaves_no_residual(matrix, vector, vector, energy)

    errors, is_accurate = jax.vmap(error)(pairs.values, pairs.vectors)
    is_resolved = errors.sum(1) <= allowed_tail(frame)
    statuses, ended = modal_status(frame, pairs.status, pairs.values, is_resolved, is_accurate, vibrates=vibrates)
    ended = jnp.where(discretisation.system.is_balanced, ended, Status.ILL_CONDITIONED)
    status = first_failure(status, (~is_conservative(frame), Status.INVALID_MODEL), (True, ended))

    with_derivatives = jax.vmap(lambda pair: implicit_eigenpair(_apply, _work, _shifted, pair, problem))
    values, vectors = with_derivatives((pairs.values, pairs.vectors))
    shapes = jax.vmap(functools.partial(discretisation.shape, status))(vectors)
    values = values if shift is None else unshifted(values, shift)
    result = modal_result(status, shapes, values, repeats_of(pairs.values), vibrates=vibrates)
    return result, (statuses, jnp.nan_to_num(errors).max(0))


def _apply(value: Array, vector: Mode, problem: Pencil) -> Mode:
    return problem.base_stiffness.free * (problem.at(value) @ (problem.base_stiffness.free * vector))


def _work(left: Mode, right: Mode, _: Pencil) -> Array:
    return left @ right


def _shifted(value: Array, problem: Pencil) -> LinearOperator:
    def solve(vector: Mode) -> Mode:
        below, fixed = lax.stop_gradient((value * (1 - _SHIFT), problem))
        return fixed.at(below).factorise(fixed.scale).solve(vector[:, None])[:, 0]

    return LinearOperator(lambda vector: _apply(value, vector, problem), solve)
