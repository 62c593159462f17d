"""The lowest buckling factors and frequencies of a frame of straight members, by the direct stiffness method.

LOBPCG finds them on one factorisation, and a Sturm sequence count then shows that none was missed. The members' exact
solutions hold the tensions; in buckling, those at the first factor, which takes another pass if any member is taut.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.balance import IMBALANCE
from jaxbeam.assembly.direct.connectors import PENALTY
from jaxbeam.assembly.direct.error_estimate import layer_energy, tail_energy
from jaxbeam.assembly.direct.fields import shape_of
from jaxbeam.assembly.direct.pencil import DirectPencil
from jaxbeam.assembly.direct.resolution import FEW_TERMS, DirectResolution, chunk_width
from jaxbeam.assembly.direct.solution import member_solution
from jaxbeam.assembly.direct.stiffness import Displacements, Factorised, Loads, Stiffness
from jaxbeam.assembly.direct.sturm import sturm_count
from jaxbeam.assembly.ritz.error_estimate import allowed_tail
from jaxbeam.assembly.suspension import unshifted
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import divide, flat
from jaxbeam.numerics.implicit import without_tangents
from jaxbeam.numerics.krylov import Vector, is_definite, null_vector_root
from jaxbeam.numerics.lobpcg import RitzPairs, Rows, lobpcg
from jaxbeam.results.modes import Modal
from jaxbeam.results.status import RUNNING, Status, first_failure, first_termination, set_running
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.eigenvalues import ByMode, eigenvalues_of, modal_result, modal_status, repeats_of

_LAYERS = 2e-6  # the fraction of an eigenvalue that thin layers may leave out
_EXACT = 1e-3  # of the errors allowed, for an eigenvalue that is right to about 1e-11
_TOLERANCE = 1e-6  # of a residual, which a step of inverse iteration follows
_ROUNDS, _PASSES, _QUICK_PASSES = 60, 12, 2
_TAUT = 2.0  # a change of a tension, over its member's Euler load, that calls for another factorisation
_MARGIN = 1e-6  # the count is made at least this far below the last eigenvalue
_LINKED_MARGIN = 1e-3  # or so far, as the count sees rigid links as penalties
_BEYOND = 1e6  # and, if there are too few, at so many times the factor that would buckle the weakest member


@compiled_in_chunks(chunk_width)
def direct_modes(
    frame: Frame,
    status: Int[Array, ""],
    *,
    vibrates: bool,
    modes: int,
    resolution: DirectResolution,
    rotary_inertia: bool = False,
    free: bool = False,
    quick: bool = False,
) -> tuple[Modal, tuple[Int[Array, " mode"], Float[Array, " member"]]]:
    """A `quick` search has another solver behind it: it gives up soon, and wherever it might not be exact."""
    pencil = DirectPencil(frame, resolution, vibrates, rotary_inertia, free)
    status = first_failure(status, (~pencil.is_balanced, Status.ILL_CONDITIONED))
    search = without_tangents(lambda: _search(pencil, modes, status, _QUICK_PASSES if quick else _PASSES))
    structure, stiffness = pencil.structure, pencil.stiffness(search.held, search.factorised)
    members, pieces, vectors = stiffness.members, structure.pieces, search.vectors[:modes]
    as_moments = lax.stop_gradient(
        pencil.units * flat(structure.work_weights(Loads(*pencil.blank), pieces.spread(pieces.span)))
    )

    # The unknowns are the forces that drive a mode. Their equations hold for any geometry, as a motion's would not.
    def residual(value: Array, forces: Vector) -> Vector:
        return forces + as_moments * pencil.rest(members, value, pencil.flexibility(stiffness, forces / as_moments))

    right = without_tangents(
        lambda: -as_moments * jax.vmap(functools.partial(pencil.rest, members))(search.values, vectors)
    )
    left, repeats = lax.stop_gradient(vectors * pencil.weights / as_moments), repeats_of(search.values)

    def finish(value: Array, index: Array) -> tuple[Array, Any, Array, Array]:
        value, forces = null_vector_root(residual, value, index, right, left, repeats[index])
        loads = pencil.as_loads(forces / as_moments)
        response = stiffness.solve(loads)
        solution, (error, carried) = member_solution(structure.members, loads, response), response.accuracy
        errors = tail_energy(members, solution.loads) / allowed_tail(frame)
        if (prestress := pencil.prestress_at(value)) is not None:
            errors += layer_energy(members, prestress.stresses, response.displacements.strains) / _LAYERS
        is_accurate = error <= IMBALANCE * (carried + abs(forces).max() / pieces.span.max())
        return value, (response, solution), lax.stop_gradient(errors), is_accurate

    values, solutions, errors, is_accurate = jax.vmap(finish)(search.values, jnp.arange(modes))
    is_resolved = errors.sum(1) <= (_EXACT if quick else 1)
    statuses, status = modal_status(frame, search.status, search.values, is_resolved, is_accurate, vibrates=vibrates)
    shapes = jax.vmap(functools.partial(shape_of, structure, status, tension=members.tension))(*solutions)
    if pencil.shift is not None:
        values = unshifted(values, pencil.shift)
    return modal_result(status, shapes, values, repeats, vibrates=vibrates), (statuses, jnp.nan_to_num(errors).max(0))


class _Search(NamedTuple):
    factorised: Factorised
    held: Float[Array, ""]  # the value at which that holds the tensions
    following: Float[Array, ""]  # likewise, for the next pass
    values: ByMode
    vectors: Rows  # with some to spare; zero if the next pass is to start afresh
    passes: Int[Array, ""]
    status: Int[Array, ""]


def _search(pencil: DirectPencil, modes: int, status: Int[Array, ""], most_passes: int) -> _Search:
    compressed, rough, pulled = pencil.slenderness()

    @jax.jit
    def one_pass(held: Array, known: Rows, passes: Array) -> _Search:
        stiffness, random = pencil.stiffness(held), np.random.default_rng(0).normal(size=known.shape)
        arbitrary = pencil.units * jnp.roll(random, passes, axis=1)
        pairs = _pairs(pencil, stiffness, known, arbitrary, modes, _TOLERANCE * 10 ** (passes / 6))
        values = eigenvalues_of(pairs.values, modes, rough)
        has_first, has_all = values[0] < jnp.inf, values[-1] < jnp.inf
        following = jnp.where(has_first, values[0], 30 * held)
        is_taut = has_first & (abs(following - held) * pulled > _TAUT) & (abs(following - held) > 1e-3 * held)
        # Where there are too few the search creeps towards zero for ever, and only the count can end it.
        has_ended = pairs.converged | ~has_first | ~has_all & (passes > 1)
        is_whole = _misses_none(pencil, stiffness, values, pairs.vectors, rough)
        terminations = [
            (~stiffness.factorised.is_definite, Status.ILL_CONDITIONED),
            (~_stands(pencil, stiffness, arbitrary[0]), Status.BUCKLED),
            (has_ended & is_whole & ~is_taut, Status.OK),
            (passes + 1 >= most_passes, Status.NO_CONVERGENCE),
        ]
        ended = first_termination(jnp.array(RUNNING), terminations)
        vectors = pairs.vectors * (is_whole | ~pairs.converged)
        return _Search(stiffness.factorised, held, following, values, vectors, passes + 1, ended)

    known = jnp.zeros((modes + 1 + modes // 4, len(pencil.weights)))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_pass, rough, known, jnp.zeros((), int)))
    first = blank._replace(following=divide(1.0, compressed), status=set_running(status))
    return lax.while_loop(lambda s: s.status == RUNNING, lambda s: one_pass(s.following, s.vectors, s.passes), first)


def _pairs(
    pencil: DirectPencil, stiffness: Stiffness, known: Rows, arbitrary: Rows, count: int, tolerance: Array
) -> RitzPairs:
    """The search goes on from the `known` vectors; and from `arbitrary` ones, in place of those that are zero."""

    @jax.jit
    def product(vector: Vector) -> tuple[Loads, Loads]:
        moved = pencil.as_motion(vector)
        return pencil.base_stiffness(stiffness, moved), pencil.load(moved)

    def products(rows: Rows) -> tuple[Rows, Rows]:
        # Joined after the loop, as XLA does not vectorise what it fuses into a concatenation.
        stiff, load = map(jax.vmap(flat), lax.map(product, rows))
        return pencil.weights * stiff, pencil.weights * load

    is_known = known.any(axis=1, keepdims=True)
    forces = jnp.where(is_known, *products(jnp.where(is_known, known, arbitrary)))
    precondition = jax.vmap(lambda residual: pencil.flexibility(stiffness, residual / pencil.weights))
    if pencil.shift is None:
        return lobpcg(products, precondition, forces, count, tolerance, most_rounds=_ROUNDS)
    # The rigid-body modes have far the greatest values, whose rounding the Gram matrices carry into the others.
    pairs = lobpcg(products, precondition, forces, count, tolerance, most_rounds=_ROUNDS, floor=1e-10)
    stiff, load = ((product * pairs.vectors).sum(1) for product in products(pairs.vectors))
    return pairs._replace(values=divide(load, stiff))


def _stands(pencil: DirectPencil, stiffness: Stiffness, arbitrary: Vector) -> Bool[Array, ""]:
    """Whether the frame is stable under the base stresses."""
    if pencil.base is None:
        return jnp.array(True)
    rest = functools.partial(pencil.rest, stiffness.members, jnp.zeros(()))
    return is_definite(functools.partial(pencil.flexibility, stiffness), rest, pencil.weights, rest(arbitrary))


def _misses_none(
    pencil: DirectPencil, stiffness: Stiffness, values: ByMode, vectors: Rows, rough: Array
) -> Bool[Array, ""]:
    """Whether the count just below the last eigenvalue is no more than the search has found there."""
    last, terms = jnp.argmax(jnp.where(values < jnp.inf, values, 0.0)), pencil.structure.resolution.terms
    rounding = stiffness.rounding_energy(pencil.as_motion(vectors[last]))
    is_linked = bool(pencil.structure.frame.layout.links)
    margin = jnp.clip((PENALTY if is_linked else 100) * rounding, _LINKED_MARGIN if is_linked else _MARGIN, 0.5)
    trial = jnp.where(values[0] < jnp.inf, values[last] * (1 - margin), 0.0)
    trial = jnp.where((values[-1] == jnp.inf) & (rough > 0), divide(_BEYOND, rough), trial)

    def tangent(moved: Displacements) -> Loads:
        stiff = pencil.base_stiffness(stiffness, moved)
        return jax.tree.map(lambda a, b: a - trial * b, stiff, pencil.load(moved))

    diagonal, blocks = pencil.at_joints(trial)
    if pencil.structure.connectivity.singular is not None:
        diagonal += stiffness.weak_springs()
    below = sturm_count(
        pencil.structure,
        stiffness.members,
        tangent,
        (diagonal, blocks),
        pencil.blank,
        3 if terms <= FEW_TERMS else terms - 3,
    )
    return below <= jnp.sum(values < trial * (1 + margin / 2))
