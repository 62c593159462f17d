"""The peaks of the modes under a design spectrum, and their combination."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.amplitude_fields import PeakFields, squared
from jaxbeam.assembly.ritz.forced import Columns, Damping, forced_system
from jaxbeam.assembly.ritz.superposition import RitzMembers, Superposition, of_members
from jaxbeam.assembly.ritz.system import Resolution, dense_chunk_width
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.model.frame import Frame, nodal_masses
from jaxbeam.numerics.arrays import divide, rate_of, safe_sqrt, variation
from jaxbeam.numerics.loops import map_in_groups
from jaxbeam.numerics.tables import Table
from jaxbeam.results.modal_mass import mass_along_axes
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.status import Status, first_failure, nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.dynamics.modal_basis import BasisSize, Projection, Square, modal_basis, modal_states

ENOUGH = 0.9  # of the mass
_REPEATED = 1e-8  # the gap between two eigenvalues
_RESIDUAL = 1e-5  # of a mode that counts
_TAIL, _WORST_TAIL = 1e-9, 1e-4  # of the response's strain energy, and of any mode's
_ARBITRARY = 3
_MEMBERS_AT_ONCE = 64


class Checks(NamedTuple):
    periods: Float[Array, "2"]  # the shortest and the longest
    available: Int[Array, ""]  # modes
    tails: Float[Array, " member"]


@compiled_in_chunks(lambda frame, *_, resolution, **__: dense_chunk_width(frame, resolution=resolution) / 4)
def combined_modes(
    frame: Frame,
    status: Int[Array, ""],
    spectrum: Table,
    damping: Damping,
    *,
    columns: Columns,
    resolution: Resolution,
    size: int,
    modes: int | None,
    correlates: bool,
) -> tuple[ResponseSpectrum, Checks]:
    """`size` is that of the basis. With no `modes`, there are enough for the mass."""
    system, (axis,) = forced_system(frame, resolution, columns), columns.ground
    solver = system.solver(follows=False)
    statics = system.statics(solver)
    basis = modal_basis(system, solver, statics[:, -1:], BasisSize(size, _ARBITRARY), follows=False)
    values, exists = basis.values, basis.values > 0
    is_twin = abs(values[:, None] - values) <= _REPEATED * jnp.maximum(values[:, None], values)
    turn, projection = _diagonalised(Projection.of(system, basis, Damping(), follows=False), is_twin)
    vectors, inverses = basis.vectors @ turn, jnp.where(exists, jnp.diagonal(projection.mass), 1.0)
    coupling = variation(projection.mass) * (is_twin & ~np.eye(len(values), dtype=bool))

    # Each mode's static displacement under a unit acceleration, and its effective mass.
    loads = exists * (system.forces[:, -1] @ vectors)
    per_mass = loads / inverses - coupling @ loads / inverses**2
    held = nodal_masses(frame)[axis] @ (np.array(frame.layout.fixed)[:, axis] & ~frame.nodes.given("angle"))
    shares = divide(loads * per_mass, mass_along_axes(frame)[axis] - held)
    wanted = jnp.cumsum(shares) - shares < ENOUGH if modes is None else np.arange(len(values)) < modes
    counts: Bool[Array, " mode"] = exists & (is_twin & wanted).any(axis=1)

    def acceleration(inverses: Array) -> Array:
        return spectrum.at(2 * np.pi * jnp.sqrt(inverses))

    omega = lax.rsqrt(inverses)

    def correlation(inverses: Array) -> Square:
        apart = _correlation(lax.rsqrt(inverses)[:, None], omega, damping) if correlates else 0.0
        return jnp.where(is_twin, 1.0, apart)

    # A change of the model mixes the modes of a repeated frequency, and gives each its own ordinate and correlations.
    mixed, ordinates = counts * (coupling @ loads), acceleration(inverses)
    peaks = counts * ordinates * loads + rate_of(acceleration)(inverses) * mixed
    split = (ordinates * mixed)[:, None] * rate_of(correlation)(inverses) * peaks
    kept = len(values) if modes is None else min(len(values), modes + 5)
    weights = (peaks[:, None] * correlation(inverses) * peaks + split + split.T)[:kept, :kept]
    states = jax.tree.map(lambda a: a[:kept], modal_states(system, statics, vectors, projection, Damping())[1])

    def combined(by_mode: Float[Array, "mode ..."]) -> Array:
        return safe_sqrt((by_mode * jnp.tensordot(weights, by_mode, 1)).sum(0))

    periods, tails = 2 * np.pi / lax.stop_gradient(omega), lax.stop_gradient(system).tails(lax.stop_gradient(vectors))
    checks = Checks(jnp.stack([jnp.where(counts, periods, jnp.inf).min(), periods[0]]), exists.sum(), tails @ counts)
    energies = lax.stop_gradient(peaks) ** 2
    is_resolved = (tails.sum(0) @ energies <= _TAIL * energies.sum()) & ((counts * tails.sum(0)).max() <= _WORST_TAIL)
    is_covered = (spectrum.x[0] <= checks.periods[0]) & (checks.periods[1] <= spectrum.x[-1])
    is_valid = damping.is_valid & spectrum.is_valid & (spectrum.y >= 0).all()
    status = first_failure(
        status,
        (~is_valid, Status.INVALID_MODEL),
        (~jnp.asarray(system.is_balanced), Status.ILL_CONDITIONED),
        (~solver.factored.definite, Status.BUCKLED),
        (~(counts * (jnp.linalg.norm(basis.residuals, axis=0) - _RESIDUAL * values) <= 0).all(), Status.TRUNCATED),
        (~is_resolved, Status.UNRESOLVED),
        (exists.sum() < (modes or 1), Status.NO_MODES),
        (~is_covered, Status.INVALID_MODEL),
    )
    valid = nan_if_failed(status)
    result = ResponseSpectrum(
        status,
        frame,
        valid * combined(states.displacements),
        _peak_fields(RitzMembers(frame, system.spread, resolution), states, weights),
        valid * combined(states.reactions),
        None,
        base_shear=valid * combined(per_mass[:kept]),
        mass_share=valid * (shares @ counts),
        mode_count=counts.sum(),
        by_mode=valid * jnp.stack([2 * np.pi / omega, shares, ordinates, abs(peaks * per_mass)])[:, :kept],
    )
    return result, checks


def _diagonalised(projection: Projection, is_twin: Bool[Array, "mode mode"]) -> tuple[Square, Projection]:
    """The identity, with the derivatives that keep modes of different frequencies uncoupled; and the matrices then.

    Each step of perturbation theory gives one more derivative.
    """
    (tangent, mass, viscous), unit = projection, jnp.eye(len(is_twin))
    values, turn = lax.stop_gradient(jnp.diagonal(mass)), unit
    per_gap = jnp.where(is_twin, 0.0, divide(1.0, values - values[:, None]))
    for _ in range(2):
        step = unit + per_gap * (variation(mass) - values * variation(tangent)) - is_twin * variation(tangent) / 2
        turn, tangent, mass = turn @ step, step.T @ tangent @ step, step.T @ mass @ step
    return turn, Projection(tangent, mass, viscous)


def _correlation(first: Float[Array, "mode 1"], second: Float[Array, " mode"], damping: Damping) -> Square:
    """Der Kiureghian's coefficients between modes of these frequencies, for white noise."""
    stiffness, mass, ratio = damping.coefficients
    (a, b), r = (ratio + (stiffness * omega + mass / omega) / 2 for omega in (first, second)), second / first
    below = (1 - r**2) ** 2 + 4 * a * b * r * (1 + r**2) + 4 * (a**2 + b**2) * r**2
    return divide(8 * safe_sqrt(a * b) * (a + r * b) * r**1.5, below)


def _peak_fields(members: RitzMembers, states: Superposition, weights: Square) -> PeakFields:
    def of_member(member: Array) -> tuple[tuple[Array, Array], Array]:
        division, series = members.reader(member[None])
        by_mode = jax.vmap(lambda one: as_drawn(members.frame, series(one), member[None]))(
            of_members(states, member[None])
        )
        return jax.tree.map(lambda a: a[0], division), squared(by_mode, weights)[:, 0]

    count = len(members.frame.layout.members)
    division, squares = map_in_groups(of_member, jnp.arange(count), _MEMBERS_AT_ONCE)
    return PeakFields(SeriesFields(division, squares.swapaxes(0, 1)))
