"""The steady response to loads that vary as exp(iωt).

The dynamic stiffness is formed and solved at each frequency: inertia is a foundation of the modulus −m ω², and the
members' series are carried on until they are exact to rounding. A damping ratio belongs to modes, and takes a modal
basis, which is also the quicker way through many frequencies of a large frame.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbeam.assembly.amplitude_fields import HarmonicFields, Part, part_of
from jaxbeam.assembly.ritz.forced import Columns, Damping, ForcedSystem, forced_system
from jaxbeam.assembly.ritz.static_solver import static_solver
from jaxbeam.assembly.ritz.superposition import RitzMembers, Superposition, of_members, superposition
from jaxbeam.assembly.ritz.system import Resolution, dense_chunk_width
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.model.frame import Frame, has_mass
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide, tree_take
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.lanczos import RitzModes
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.state import State
from jaxbeam.results.states import along_states
from jaxbeam.results.status import Status, first_failure, nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.dynamics.modal_basis import (
    BasisSize,
    ModalSystem,
    Projection,
    is_classical,
    modal_basis,
    modal_states,
    modal_system,
    stands,
)

_TAIL = 1e-13  # of the strain energy
_TAIL_OF_MODES = 1e-9  # likewise under a damping ratio, which gives the response a trace of every mode
_RESONANT = 1e8  # the dynamic magnification of a mode
_ERROR = 2e-7  # of the response, in the norm of its strain energy


class Checks(NamedTuple):
    """By frequency."""

    magnification: Float[Array, " omega"]
    error: Float[Array, " omega"]  # of rounding, or of the basis
    tails: Float[Array, "omega member"]


class SteadyStates(NamedTuple):
    members: RitzMembers
    states: Superposition  # complex, with a column for each frequency

    def at_nodes(self, kind: int, node: Array, part: Part) -> Array:
        return part_of((self.states.reactions if kind else self.states.displacements)[:, :, node].T, part)

    def _reader(self, members: Array) -> Callable[[Superposition], SeriesFields]:
        """From a state of these members alone."""
        division, series = self.members.reader(members)

        def drawn(part: Superposition) -> Array:
            return as_drawn(self.members.frame, series(part), members)

        return lambda one: SeriesFields(division, lax.complex(*jax.vmap(drawn)(jax.tree.map(_real_and_imaginary, one))))

    def along(self, member: Array, distance: Array, part: Part) -> Array:
        fields, states = self._reader(member[None]), of_members(self.states, member[None])
        return part_of(along_states(self.members.frame, member, distance, fields, states), part)

    def state(self, status: Int[Array, ""], index: Array, part: Part) -> State:
        frame, one = self.members.frame, tree_take(self.states, index)
        fields = HarmonicFields(self._reader(jnp.arange(len(frame.layout.members)))(one), part)
        moved, held = (nan_if_failed(status) * part_of(a, part) for a in (one.displacements, one.reactions))
        return State(status, frame, moved, fields, held, None)


def _real_and_imaginary(values: Complex[Array, "..."]) -> Float[Array, "2 ..."]:
    return jnp.stack([values.real, values.imag])


@compiled_in_chunks(lambda frame, *_, resolution, **__: dense_chunk_width(frame, resolution=resolution) / 8)
def harmonic_response(
    frame: Frame,
    status: Int[Array, ""],
    omega: Float[Array, " omega"],
    damping: Damping,
    ground: Float[Array, " axis"],
    *,
    columns: Columns,
    resolution: Resolution,
    modes: BasisSize | None,
) -> tuple[Harmonic, Checks]:
    """The last load case varies. With no `modes` the dynamic stiffness is solved directly."""
    system = forced_system(frame, resolution, columns)
    factors, solver = jnp.append(np.eye(columns.grouping.cases)[-1], ground), system.solver(follows=columns.follows)
    if modes:
        statics = system.statics(solver)
        basis = modal_basis(system, solver, statics @ factors[:, None], modes, follows=columns.follows)
        states, checks = _by_modes(system, statics, basis, factors, omega, damping, columns.follows)
    else:
        states, checks = _directly(system, factors, omega, damping, columns.follows)

    is_valid = damping.is_valid & jnp.isfinite(ground).all() & ((omega >= 0) & (omega < jnp.inf)).all()
    allowed = _TAIL if damping.ratio is None else _TAIL_OF_MODES
    is_accurate: Bool[Array, ""] = (checks.error <= _ERROR).all()
    status = first_failure(
        status,
        (~(is_valid & has_mass(frame)), Status.INVALID_MODEL),
        (~jnp.asarray(system.is_balanced), Status.ILL_CONDITIONED),
        (~stands(solver, follows=columns.follows), Status.BUCKLED),
        (~(checks.magnification < _RESONANT).all(), Status.RESONANCE),
        (~is_accurate & bool(modes), Status.TRUNCATED),
        (~(checks.tails.sum(1) <= allowed).all(), Status.UNRESOLVED),
        (~is_accurate, Status.ILL_CONDITIONED),
    )
    return Harmonic(status, frame, omega, SteadyStates(RitzMembers(frame, system.spread, resolution), states)), checks


def _directly(
    system: ForcedSystem, factors: Array, omega: Array, damping: Damping, follows: bool
) -> tuple[Superposition, Checks]:
    forces, viscous, fixed = (system.forces @ factors)[:, None] + 0j, system.viscous(damping), lax.stop_gradient(system)
    free, per_mass = system.stiffness.free[:, None], 0.0 if damping.mass is None else damping.mass
    arbitrary = free * (fixed.mass @ jnp.asarray(free * np.random.default_rng(0).normal(size=free.shape)))

    def energies(block: Array) -> Array:
        return abs((block.conj() * (fixed.stiffness @ block)).sum(0))

    def at(omega: Array) -> tuple[Array, Array, Checks]:
        matrix = system.tangent + system.mass * (omega * (1j * per_mass - omega))
        matrix = matrix if viscous is None else matrix + viscous * (1j * omega)
        solver = static_solver(matrix, system.scale, definite=False, symmetric=not follows)
        moved = solver.solve(forces)[0]
        unbalanced = matrix.careful_product(moved) - forces
        # Inverse iteration finds the mode that is magnified most, whether the loads excite it or not.
        found, lacking, square = lax.stop_gradient((moved, free * unbalanced, omega**2))
        first = solver.factored.solve(jnp.hstack([arbitrary + 0j, lacking]))
        second = solver.factored.solve(square * free * (fixed.mass @ first[:, :1]))
        probe, error, magnified, energy = energies(jnp.hstack([first, second, found]))
        tails = fixed.tails(found)[:, 0] * divide(1.0, energy)
        magnification, error = jnp.sqrt(divide(jnp.stack([magnified, error]), jnp.stack([probe, energy])))
        return moved[:, 0], unbalanced[:, 0], Checks(magnification, error, tails)

    moved, unbalanced, checks = lax.map(jax.checkpoint(at), omega)  # pyright: ignore[reportPrivateImportUsage]
    straining = moved * (1 + 1j * omega[:, None] * (0.0 if damping.stiffness is None else damping.stiffness))
    cases = jnp.tile(factors[: len(system.spread.couples)] + 0j, (len(omega), 1))
    return superposition(system, moved.T, straining.T, unbalanced.T, cases), checks


def _by_modes(
    system: ForcedSystem,
    statics: Array,
    basis: RitzModes,
    factors: Array,
    omega: Array,
    damping: Damping,
    follows: bool,
) -> tuple[Superposition, Checks]:
    modal = modal_system(system, basis, damping, follows=follows)
    given, (_, vectors, residuals) = (modal, factors @ modal.statics, omega), lax.stop_gradient(basis)
    if is_classical(system, damping, follows=follows):
        mass, viscous = modal.oscillators.diagonal()
        receptance = 1 / (1 + omega[:, None] * (1j * viscous - omega[:, None] * mass))
        coordinates, magnification = known_value(_coupled, (receptance * given[1], abs(receptance).max(1)), given)
    else:
        coordinates, magnification = _coupled(given)
    projection = Projection.of(system, basis, damping, follows=follows)
    parts = modal_states(system, statics, basis[1], projection, damping)
    weights = jnp.tile(factors + 0j, (len(omega), 1)), coordinates - given[1], 1j * omega[:, None] * coordinates
    states = jax.tree.map(lambda *each: functools.reduce(jnp.add, each), *map(Superposition.combined, parts, weights))

    found, frequencies = lax.stop_gradient((coordinates, omega))
    energy = (abs(found) ** 2).sum(1)
    error = frequencies**2 * jnp.sqrt(divide((abs(found @ residuals.T) ** 2).sum(1), energy))
    tails = lax.map(lambda each: lax.stop_gradient(system).tails(vectors @ each[:, None])[:, 0], found)
    return states, Checks(lax.stop_gradient(magnification), error, tails * divide(1.0, energy)[:, None])


def _coupled(given: tuple[ModalSystem, Array, Array]) -> tuple[Complex[Array, "omega mode"], Float[Array, " omega"]]:
    ((mass, viscous), _), static, omega = given

    def at(omega: Array) -> tuple[Array, Array]:
        matrix = jnp.eye(len(mass)) + omega * (1j * viscous - omega * mass)
        solved = lapack.lu(matrix).solve(jnp.stack([static, jnp.ones_like(static)], axis=1) + 0j)
        return solved[:, 0], abs(lax.stop_gradient(solved[:, 1])).max()

    return lax.map(jax.checkpoint(at), omega)  # pyright: ignore[reportPrivateImportUsage]
