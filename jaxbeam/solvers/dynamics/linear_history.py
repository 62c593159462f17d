"""A linear time history, by exact integration of the modes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.ritz.axles import Train
from jaxbeam.assembly.ritz.forced import Columns, Damping, forced_system
from jaxbeam.assembly.ritz.superposition import RitzMembers
from jaxbeam.assembly.ritz.system import Resolution, dense_chunk_width
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, has_mass
from jaxbeam.numerics import lapack, oscillators
from jaxbeam.numerics.arrays import divide, tree_take
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.state import Shape
from jaxbeam.results.status import Status, first_failure, has_numbers
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.dynamics.excitation import Excitation, are_valid_times
from jaxbeam.solvers.dynamics.linear_motion import LinearMotion
from jaxbeam.solvers.dynamics.modal_basis import (
    BasisSize,
    Projection,
    is_classical,
    modal_basis,
    modal_states,
    modal_system,
    stands,
)
from jaxbeam.solvers.dynamics.modal_equations import ModalEquations, Solved

_PATH_WAVES = 4  # loads along the path, from which a Krylov subspace starts
_COARSEST = 1e-2  # of the search for peaks, which is no finer than the error of the modes


class Checks(NamedTuple):
    tails: Float[Array, " member"]


class HistorySettings(NamedTuple):
    columns: Columns
    resolution: Resolution
    modes: BasisSize
    samples: int
    tolerance: float
    checks_forces: bool  # whether they too must meet the tolerance


def _width(frame: Frame, *_: Any, settings: HistorySettings) -> float:
    return dense_chunk_width(frame, resolution=settings.resolution) / 64


@compiled_in_chunks(_width)
def modal_history(
    frame: Frame,
    status: Int[Array, ""],
    times: Float[Array, " time"],
    excitation: Excitation,
    train: Train | None,
    damping: Damping,
    initial: tuple[Shape | None, Shape | None],
    *,
    settings: HistorySettings,
) -> tuple[TimeHistory, Checks]:
    columns, resolution, follows = settings.columns, settings.resolution, settings.columns.follows
    system, legs = forced_system(frame, resolution, columns), None
    fixed_loads, terms = system.forces.shape[1], system.elements.basis.points
    if train is not None:
        system = system.with_loads(train.load_vectors(system))
        pieces = jax.vmap(lambda element: element.finest)(system.elements)
        legs = geometry.lengths(frame)[train.members], tree_take(pieces, train.members)
    solver = system.solver(follows=follows)
    statics = system.statics(solver)
    starts, is_given = [statics[:, 1:fixed_loads]], np.array([shape is not None for shape in initial])
    if train is not None:
        means = statics[:, fixed_loads::terms]
        starts.append(means @ np.random.default_rng(0).normal(size=(means.shape[1], min(means.shape[1], _PATH_WAVES))))
    if is_given.any():
        fitted = system.fitted([shape for shape in initial if shape is not None])
        starts.append(system.stiffness.free[:, None] * (fitted - statics[:, :1] * np.array([1.0, 0.0])[is_given]))
    basis = modal_basis(system, solver, jnp.hstack(starts), settings.modes, follows=follows)
    projection = Projection.of(system, basis, damping, follows=follows)
    start = jnp.zeros((2, len(basis.values)))
    if is_given.any():
        loads = basis.vectors.T @ (system.tangent @ starts[-1])
        start = start.at[np.flatnonzero(is_given)].set(lapack.lu(projection.tangent).solve(loads).T)

    modal = modal_system(system, basis, damping, follows=follows)
    classical = is_classical(system, damping, follows=follows)
    equations = ModalEquations(modal, excitation, train, legs, start, times[-1], terms, settings.samples, classical)
    fixed, fixed_basis, fixed_equations = lax.stop_gradient((system, basis, equations))
    solved, sizes, tails = fixed_equations.solved(), fixed.sizes(fixed_basis.vectors), fixed.tails(fixed_basis.vectors)
    reported = equations.at(times, solved)

    by_tails, by_basis = _modal_errors(solved, fixed_basis.residuals, tails.sum(0), lax.stop_gradient(times))
    norms = jnp.stack([sizes * divide(1.0, (sizes * solved.peaks).max()), 0 * sizes + divide(1.0, solved.peaks.max())])
    unresolved, truncated = (jnp.linalg.norm(norms * errors, axis=1) for errors in (by_tails, by_basis))
    errors, judged = jnp.hypot(unresolved, truncated), slice(1 + settings.checks_forces)
    is_valid = damping.is_valid & excitation.is_valid & are_valid_times(times) & (train is None or train.is_valid)
    is_undersampled = train is not None and _sampling_error(fixed_equations, solved, sizes) > settings.tolerance
    status = first_failure(
        status,
        *((~has_numbers(shape.status), shape.status) for shape in initial if shape is not None),
        (~(is_valid & has_mass(frame)), Status.INVALID_MODEL),
        (~jnp.asarray(system.is_balanced), Status.ILL_CONDITIONED),
        (~stands(solver, follows=follows), Status.BUCKLED),
        (~jnp.isfinite(sizes).all(), Status.ILL_CONDITIONED),
        (~jnp.isfinite(errors).all(), Status.OVERFLOW),
        (is_undersampled, Status.BUFFER_FULL),
        (((errors > settings.tolerance) & (truncated > unresolved))[judged].any(), Status.TRUNCATED),
        ((errors > settings.tolerance)[judged].any(), Status.UNRESOLVED),
    )
    states = modal_states(system, statics, basis.vectors, projection, damping)
    members, tolerances = RitzMembers(frame, system.spread, resolution), jnp.clip(errors, settings.tolerance, _COARSEST)
    motion = LinearMotion(equations, members, states, sizes, tolerances, damping.stiffness is not None)
    return TimeHistory(status, frame, times, times[-1], motion, reported, *errors), Checks(tails @ (sizes * by_tails))


def _modal_errors(solved: Solved, residuals: Array, tails: Array, times: Array) -> tuple[Array, Array]:
    """The errors of the modes' free motions, from their shapes and frequencies: by the elements, and by the basis.

    The static part of a mode has no error. What dies away before the next knot or report is left out.
    """
    (mass, damping), clock, steps = solved.oscillators.diagonal(), solved.clock, solved.steps
    lengths, (step, since) = clock.tick * clock.counts, clock.located(times)
    # Where the next step starts the motion is the same, but it has another particular part.
    jumps = jnp.diff(steps.load, axis=0) - lengths[:-1, None] * steps.rate[:-1]
    change = solved.oscillators.particular(jumps, jnp.diff(steps.rate, axis=0))
    at_ends = solved.amplitudes(steps.free[1:] + change, lengths[:-1])
    first, ticks = tree_take((step, since), jnp.argmax(times > 0))
    early = steps.free[first] + oscillators.free_change(solved.increments, steps.free[first], ticks)
    amplitudes = jnp.maximum(at_ends, solved.amplitudes(early[None], lengths[first][None]))
    roots = jnp.sqrt(abs(mass))
    cycles = divide(times[-1] * roots, jnp.maximum(2 * abs(mass), times[-1] * damping))

    def error(energy: Array) -> Array:
        return amplitudes * jnp.minimum(energy * cycles + jnp.sqrt(energy), 1.0)

    # The terms beyond carry far less than the last ones, unless those carry much.
    return error(tails**1.5), error(divide((residuals**2).sum(0), mass**2))


def _sampling_error(equations: ModalEquations, solved: Solved, sizes: Array) -> Array:
    """That of taking the moving loads as linear within each step."""
    middle, steps = equations.modal_loads(solved.clock, 0.5)[0], solved.steps
    linear = steps.load + steps.rate * (solved.clock.tick * solved.clock.counts / 2)[:, None]
    return divide(abs(sizes * (middle - linear)).max(), abs(sizes * middle).max())
