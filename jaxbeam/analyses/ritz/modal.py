"""`buckling` and `vibration` by thin-walled elements."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.balance import doubting, refusing
from jaxbeam.analyses.modes import Buckling, Modal, Vibration, shared_by_repeats
from jaxbeam.analyses.ritz.discretised import about_state, about_undeformed
from jaxbeam.analyses.ritz.eigenpairs import Pencil, lowest, pencil
from jaxbeam.analyses.ritz.followers import is_conservative
from jaxbeam.analyses.ritz.refining import TERMS, allowed_tail, tail_work, with_intervals
from jaxbeam.analyses.ritz.residual import leaves_no_residual
from jaxbeam.analyses.ritz.system import Fineness
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import Status, has_numbers, poison
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.implicit import implicit_eigenpair
from jaxbeam.runtime.compiling import compiled

# A solve that stands in for the singular one is made this far below the eigenvalue.
_SHIFT = 1e-6
# Members that are stiff along their axis part equal eigenvalues by about this much.
_REPEATED = 1e-8

Vector = Float[Array, " unknown"]


def ritz_modes(
    model: Model, frame: Frame, status: Int[Array, ""], state: State | None, max_intervals: int | None, **options: Any
) -> tuple[Modal, tuple[Int[Array, " mode"], Float[Array, " member"]], int]:
    """About `state`, if there is one. Also each mode's status, each member's share of the error, and the intervals."""
    attempt = functools.partial(_solve, frame, status, state and state.titled(""), **options)
    # A deflected member has waves of its own.
    waves = (options["modes"] + 1) / len(model.members) + 3 * (state is not None)
    return with_intervals(model, max_intervals, attempt, waves=waves)


@compiled
def _solve(
    frame: Frame,
    status: Int[Array, ""],
    state: State | None,
    *,
    vibrates: bool,
    modes: int,
    rotary_inertia: bool,
    intervals: int,
) -> tuple[Modal, tuple[Int[Array, " mode"], Float[Array, " member"]]]:
    fineness = Fineness(TERMS, intervals, rotary_inertia)
    if state is None:
        motions = about_undeformed(frame, fineness, symmetric=True)
    else:
        motions = about_state(state, getattr(state, "factor", jnp.ones(())), fineness, symmetric=True)
        status = jnp.where((status == Status.OK) & ~has_numbers(state.status), state.status, status)
    problem = pencil(motions.system, vibrates=vibrates)
    fixed = lax.stop_gradient(problem)
    found = lowest(fixed, modes, indefinite=not vibrates)

    def error(value: Array, vector: Vector) -> tuple[Float[Array, " member"], Array]:
        matrix, energy = fixed.at(value), vector @ (fixed.rest @ vector)
        return tail_work(motions.tail, matrix, vector, vector) / energy, leaves_no_residual(
            matrix, vector, vector, energy
        )

    errors, sound = jax.vmap(error)(found.values, found.vectors)
    statuses = jnp.where(errors.sum(1) <= allowed_tail(frame), Status.OK, Status.UNRESOLVED)
    statuses = jnp.where(exists := found.values < jnp.inf, refusing(statuses, sound), Status.NO_MODES)
    # Members with mass or with compression have modes without end, so too few means too few terms.
    endless = jnp.any(frame.members["density"] > 0) if vibrates else exists[0]
    statuses = jnp.where((statuses == Status.NO_MODES) & endless, Status.UNRESOLVED, statuses)
    ended = jnp.where(found.status == Status.OK, statuses[jnp.argmax(statuses != Status.OK)], found.status)
    ended = doubting(frame, ended, Status.BUCKLED, Status.NO_MODES, Status.UNRESOLVED)
    ended = jnp.where(motions.system.is_balanced, ended, Status.ILL_CONDITIONED)
    status = jnp.where(status == Status.OK, jnp.where(is_conservative(frame), ended, Status.INVALID_MODEL), status)

    values, vectors = jax.vmap(lambda *pair: implicit_eigenpair(_apply, _work, _Near, pair, problem))(
        found.values, found.vectors
    )
    repeats = (abs(found.values[:, None] - found.values) <= _REPEATED * found.values) | np.eye(modes, dtype=bool)
    values = poison(status) * shared_by_repeats(values, repeats)
    shapes = jax.vmap(functools.partial(motions.shape, status))(vectors)
    result = Vibration(status, shapes, jnp.sqrt(values)) if vibrates else Buckling(status, shapes, values)
    return result, (statuses, jnp.nan_to_num(errors).max(0))


def _apply(value: Array, vector: Vector, problem: Pencil) -> Vector:
    return problem.rest.free * (problem.at(value) @ (problem.rest.free * vector))


def _work(left: Vector, right: Vector, _: Pencil) -> Array:
    return left @ right


class _Near(NamedTuple):
    value: Array
    problem: Pencil

    def times(self, vector: Vector, /) -> Vector:
        return _apply(self.value, vector, self.problem)

    def solve(self, vector: Vector, /) -> Vector:
        value, problem = lax.stop_gradient((self.value, self.problem))
        return problem.at(value * (1 - _SHIFT)).factor(problem.scale).solve(vector[:, None])[:, 0]
