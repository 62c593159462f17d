"""The lowest buckling factors and frequencies of a frame of straight, uniform members, by the direct stiffness method.

LOBPCG finds them on one factorisation, and a Sturm sequence count then shows that none was missed. The members' exact
solutions hold the tensions; in buckling, those at the first factor, which takes a second factorisation if any is taut.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.balance import IMBALANCE, greatest_load
from jaxbeam.assembly.direct.error_estimate import layer_energy, tail_energy
from jaxbeam.assembly.direct.fields import MemberSolution, shape_of
from jaxbeam.assembly.direct.resolution import FEW_TERMS, DirectResolution, chunk_width
from jaxbeam.assembly.direct.stiffness import Displacements, Factorised, Loads, Stiffness
from jaxbeam.assembly.direct.structure import Prestress, Structure
from jaxbeam.assembly.direct.sturm import sturm_count
from jaxbeam.elements.prismatic.member import MemberLoads, Members
from jaxbeam.model.packing import Frame, load_cases
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.implicit import without_tangents
from jaxbeam.numerics.krylov import Vector, is_definite, null_vector_root
from jaxbeam.numerics.lobpcg import RitzPairs, Rows, lobpcg
from jaxbeam.results.modes import Modal
from jaxbeam.results.status import RUNNING, Status, first_failure, first_termination, set_running
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.eigenvalues import eigenvalues_of, modal_result, modal_status, repeats_of

# The fractions of an eigenvalue that the last terms may carry, and that thin layers may leave out.
_TAIL, _LAYERS = 1e-5, 2e-6
_EXACT = 1e-4  # of those, for an eigenvalue that is right to rounding
_TOLERANCE = 1e-6  # of a residual before the last round, which a step of inverse iteration follows
_SPARE = 1  # vectors beyond the modes, and a quarter as many again
_ROUNDS, _PASSES, _QUICK_PASSES = 60, 12, 2
_TAUT = 20.0  # N L²/EI: a change of it that calls for another factorisation
_MARGIN = 1e-6  # the count is made at least this far below the last eigenvalue
_ROUNDING = 1e-13  # a stress, over the greatest, that must not pass for a compression


class Pencil:
    """(elastic + geometric(`base`) − value × load) x = 0, on flat vectors. The load is the mass, or the reversed
    geometric stiffness of the `reference` stresses."""

    def __init__(self, frame: Frame, resolution: DirectResolution, vibrates: bool, rotary_inertia: bool) -> None:
        self.structure = structure = Structure(frame, resolution)
        self.vibrates, self._rotary_inertia, self.is_balanced = vibrates, rotary_inertia, jnp.array(True)
        self.blank = jax.tree.map(jnp.zeros_like, structure.load_case().loads)
        self.weights, self.as_loads = ravel_pytree(structure.work_weights(self.blank))
        self.units = ravel_pytree(structure.motion_units(Displacements(*self.blank)))[0]
        self.lengths = ravel_pytree(structure.work_weights(self.blank, structure.pieces.spread(structure.pieces.span)))[
            0
        ]
        self.base = self.reference = None
        is_loaded = frame.layout.loads or structure.connectivity.by_slot(frame, "settle") is not None
        if is_loaded or not vibrates:
            stiffness = structure.stiffness()
            cases = [
                self._prestress(stiffness, weights)
                for weights in ([(1.0, 1.0)] if vibrates else load_cases(frame.layout))
            ]
            self.reference = None if vibrates else cases.pop()
            self.base = cases[0] if cases else None
        self.load = jax.jit(self._load)

    def _prestress(self, stiffness: Stiffness, weights: Any) -> Prestress:
        structure = self.structure
        case = structure.load_case(tuple(weights))
        response = structure.respond(stiffness, case)
        self.is_balanced &= structure.is_balanced(response)
        prestress = structure.prestress(structure.members, case, response)
        force, span = (
            response.accuracy.carried + greatest_load(structure.frame),
            structure.pieces.span.max(),
        )
        moment = force * span
        if case.span.free is not None:
            heat = structure.members.with_heat(self.blank.inside, case.span.free)
            force, moment = (
                force + abs(heat.axial).max(0) + abs(heat.bending).max((0, 1)) / span,
                moment + abs(heat.bending).max((0, 1)) + abs(heat.axial).max(0) * span,
            )

        def cleaned(stress: Any, size: Array) -> Any:
            return (
                None if stress is None else stress - lax.stop_gradient(stress * (abs(stress).max(0) < _ROUNDING * size))
            )

        sizes = force, moment, force, moment, moment * span
        return prestress._replace(stresses=type(prestress.stresses)(*map(cleaned, prestress.stresses, sizes)))

    def as_motion(self, vector: Vector) -> Displacements:
        return Displacements(*self.as_loads(vector))

    def prestress_at(self, value: Array) -> Prestress | None:
        if self.reference is None:
            return self.base
        scaled = jax.tree.map(lambda a: value * a, self.reference)
        return scaled if self.base is None else jax.tree.map(jnp.add, self.base, scaled)

    def stiffness(self, value: Array, factorised: Factorised | None = None) -> Stiffness:
        structure, prestress = self.structure, self.prestress_at(value)
        if prestress is None:
            return structure.stiffness(None, factorised)
        pulled = jnp.maximum(structure.mean_axial_forces(prestress), 0.0)
        return structure.stiffness(structure.sections.tension(pulled, structure.pieces.span), factorised)

    def _load(self, moved: Displacements) -> Loads:
        if self.reference is None:
            return self.structure.mass_product(moved, self._rotary_inertia)
        return jax.tree.map(jnp.negative, self.structure.geometric_product(self.reference, moved))

    def base_stiffness(self, members: Members, moved: Displacements) -> Loads:
        elastic = self.structure.elastic_product(members, moved)
        return (
            elastic
            if self.base is None
            else jax.tree.map(jnp.add, elastic, self.structure.geometric_product(self.base, moved))
        )

    def rest(self, members: Members, value: Array, vector: Vector) -> Vector:
        """The matrix at this value times a vector, less what the stiffness of these members holds."""
        moved, prestress = self.as_motion(vector), self.prestress_at(value)
        inertia = -value * ravel_pytree(self.load(moved))[0] if self.vibrates else 0.0
        if prestress is None:
            return jnp.asarray(inertia)
        return inertia + ravel_pytree(self.structure.geometric_product(prestress, moved, members.tension))[0]

    def flexibility(self, stiffness: Stiffness, forces: Vector) -> Vector:
        """The response to a small residual fits together to its own rounding, if the large forces in it cancel first."""
        loads = self.as_loads(forces)
        ends, inside = stiffness.members.without_constraint_forces(MemberLoads(loads.ends, loads.inside))
        return ravel_pytree(stiffness.solve(loads._replace(ends=ends, inside=inside)).displacements)[0]

    def sizes(self) -> tuple[Array, Array]:
        """About the inverse of the least buckling factor of any one member; and the same, were all in compression."""
        if self.reference is None:
            return jnp.zeros(()), jnp.zeros(())
        sections, pieces, stresses = self.structure.sections, self.structure.pieces, self.reference.stresses
        euler = pieces.spread(np.pi**2 * sections.EI.min(0) / pieces.span**2)
        bent = abs(stresses.moments).max() * 0.0
        if sections.space:
            moments = abs(jnp.concatenate([stresses.moments, stresses.torque], axis=1)).max((0, 1))
            bent = moments / jnp.sqrt(euler * pieces.spread(sections.GJ + sections.ECw * (np.pi / pieces.span) ** 2))
        return (jnp.maximum(-stresses.axial[0], 0.0) / euler + bent).max(), (
            abs(stresses.axial).max(0) / euler + bent
        ).max()


class _Search(NamedTuple):
    factorised: Factorised
    held: Array  # the value at which it holds the tensions
    following: Array  # that for the next pass
    pairs: RitzPairs
    passes: Int[Array, ""]
    status: Int[Array, ""]


def _search(pencil: Pencil, modes: int, status: Int[Array, ""], most_passes: int) -> _Search:
    structure, width = pencil.structure, modes + _SPARE + modes // 4
    weights, (compressed, rough) = pencil.weights, pencil.sizes()
    units = pencil.units
    degrees = 3 if structure.resolution.terms <= FEW_TERMS else structure.resolution.terms - 3

    @jax.jit
    def one_pass(held: Array, known: Rows, passes: Array) -> _Search:
        stiffness = pencil.stiffness(held)
        members = stiffness.members

        @jax.jit
        def products(vector: Vector) -> tuple[Vector, Vector]:
            moved = pencil.as_motion(vector)
            return tuple(
                weights * ravel_pytree(a)[0] for a in (pencil.base_stiffness(members, moved), pencil.load(moved))
            )  # pyright: ignore[reportReturnType]

        arbitrary = units * jnp.roll(np.random.default_rng(0).normal(size=(width, len(units))), passes, axis=1)
        forces = lax.map(lambda vector: products(vector)[1], arbitrary)
        precondition = jax.vmap(lambda residual: pencil.flexibility(stiffness, residual / weights))
        pairs = lobpcg(
            functools.partial(lax.map, products),
            precondition,
            forces,
            modes,
            _TOLERANCE * 10 ** (passes / 6),
            known=known,
            most_rounds=_ROUNDS,
        )
        values = eigenvalues_of(pairs.values, modes, rough)

        following, is_taut = jnp.where(values[0] < jnp.inf, values[0], 30 * held), False
        if pencil.reference is not None:
            pulls = (
                structure.mean_axial_forces(pencil.reference) * structure.pieces.span**2 / structure.sections.EI
            ).max()
            is_taut = (
                (abs(following - held) * pulls > _TAUT) & (abs(following - held) > 1e-3 * held) & (values[0] < jnp.inf)
            )

        last = jnp.argmax(jnp.where(values < jnp.inf, values, 0.0))
        margin = jnp.maximum(_MARGIN, 100 * stiffness.rounding_energy(pencil.as_motion(pairs.vectors[last])))
        trial = jnp.where(values[0] < jnp.inf, values[last] * (1 - jnp.minimum(margin, 0.5)), 0.0)
        trial = jnp.where((values[-1] == jnp.inf) & (rough > 0), 1e6 / jnp.where(rough > 0, rough, 1.0), trial)

        def tangent(moved: Displacements) -> Loads:
            return jax.tree.map(lambda a, b: a - trial * b, pencil.base_stiffness(members, moved), pencil.load(moved))

        below = sturm_count(structure, members, tangent, Displacements(*pencil.blank), degrees)
        is_whole = ~(below > jnp.sum(values < trial * (1 + margin / 2)))
        stands = jnp.array(True)
        if pencil.base is not None:

            def rest(vector: Vector) -> Vector:
                return ravel_pytree(
                    structure.geometric_product(pencil.base, pencil.as_motion(vector), members.tension)
                )[0]  # pyright: ignore[reportArgumentType]

            stands = is_definite(functools.partial(pencil.flexibility, stiffness), rest, weights, rest(arbitrary[0]))
        # Where there are too few, the search creeps towards zero for ever, and the count must say that there are no more.
        has_converged = pairs.converged | (values[-1] == jnp.inf) & ((values[0] == jnp.inf) | (passes > 1))
        terminations = [
            (~stiffness.factorised.is_definite, Status.ILL_CONDITIONED),
            (~stands, Status.BUCKLED),
            (has_converged & is_whole & ~is_taut, Status.OK),
            (passes + 1 >= most_passes, Status.NO_CONVERGENCE),
        ]
        return _Search(
            stiffness.factorised,
            held,
            following,
            pairs,
            passes + 1,
            first_termination(jnp.array(RUNNING), terminations),
        )

    blank = jax.eval_shape(one_pass, rough, jnp.zeros((width, len(weights))), jnp.zeros((), int))
    first = jax.tree.map(jnp.zeros_like, blank)._replace(following=divide(1.0, compressed), status=set_running(status))
    return lax.while_loop(
        lambda s: s.status == RUNNING, lambda s: one_pass(s.following, s.pairs.vectors, s.passes), first
    )


@compiled_in_chunks(chunk_width)
def direct_modes(
    frame: Frame,
    status: Int[Array, ""],
    *,
    vibrates: bool,
    modes: int,
    resolution: DirectResolution,
    rotary_inertia: bool = False,
    quick: bool = False,
) -> tuple[Modal, tuple[Int[Array, " mode"], Float[Array, " member"]]]:
    """A `quick` search has another solver behind it: it gives up soon, and wherever it might not be exact."""
    pencil = Pencil(frame, resolution, vibrates, rotary_inertia)
    status = first_failure(status, (~pencil.is_balanced, Status.ILL_CONDITIONED))
    search = without_tangents(lambda: _search(pencil, modes, status, _QUICK_PASSES if quick else _PASSES))
    structure, stiffness = pencil.structure, pencil.stiffness(search.held, search.factorised)
    members, found = stiffness.members, eigenvalues_of(search.pairs.values, modes, lax.stop_gradient(pencil.sizes()[1]))
    units = lax.stop_gradient(pencil.units * pencil.lengths)

    # The unknowns are the forces that drive a mode. Their equations hold for any geometry, as a motion's would not.
    def residual(value: Array, forces: Vector) -> Vector:
        return forces + units * pencil.rest(members, value, pencil.flexibility(stiffness, forces / units))

    vectors = search.pairs.vectors[:modes]
    right = lax.stop_gradient(-units * jax.vmap(functools.partial(pencil.rest, members))(found, vectors))
    left, repeats = lax.stop_gradient(vectors * pencil.weights / units), repeats_of(found)

    def finish(value: Array, index: Array) -> tuple[Array, Any, Array, Array]:
        value, forces = null_vector_root(residual, value, index, right, left, repeats[index])
        loads = pencil.as_loads(forces / units)
        response = stiffness.solve(loads)
        errors = tail_energy(members, loads.inside) / _TAIL
        if (prestress := pencil.prestress_at(value)) is not None:
            errors += layer_energy(members, prestress.stresses, response.displacements.strains) / _LAYERS
        solution = MemberSolution(response.displacements.ends, response.forces, loads.inside)
        error, carried = response.accuracy
        return (
            value,
            (response, solution),
            lax.stop_gradient(errors),
            error <= IMBALANCE * (carried + abs(forces).max() / structure.pieces.span.max()),
        )

    values, solutions, errors, is_accurate = jax.vmap(finish)(found, np.arange(modes))
    statuses, ended = modal_status(
        frame, search.status, found, errors.sum(1) <= (_EXACT if quick else 1), is_accurate, vibrates=vibrates
    )
    status = first_failure(status, (True, ended))
    shapes = jax.vmap(lambda solved: shape_of(structure, status, *solved, members.tension))(solutions)
    return modal_result(status, shapes, values, repeats, vibrates=vibrates), (statuses, jnp.nan_to_num(errors).max(0))
