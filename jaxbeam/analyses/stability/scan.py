"""The first loss of stability of a reduced model. Divergence is an eigenvalue problem; flutter is sought below it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from jaxbeam.analyses.stability.flutter import first_flutter
from jaxbeam.analyses.stability.reduced import Reduced
from jaxbeam.analyses.status import Status
from jaxbeam.numerics import lapack
from jaxbeam.numerics.small import general_solver

STABLE, DIVERGENCE, FLUTTER = range(3)

# Without a limit from the user, the search ends at this many times the factor at which the loads rival the stiffness.
_FAR = 1e3
_FAST = 100.0  # times the lowest frequency


class Critical(NamedTuple):
    kind: Int[Array, ""]
    factor: Array  # if stable, the greatest that was searched
    omega: Array  # negative for a motion that grows without swinging
    right: Inexact[Array, " unknown"]
    left: Inexact[Array, " unknown"]
    status: Int[Array, ""]


def first_loss(reduced: Reduced, limit: Array, watched: int, conservative: Bool[Array, ""], lumped: bool) -> Critical:
    """In the reduced model's units. `limit` is NaN if the user gave none. If `lumped`, members may lack mass."""
    inverses, compression = reduced.trimming(_static_roots)
    diverges = _divergence(reduced, inverses)
    far = jnp.where(diverges < jnp.inf, diverges, _FAR / jnp.clip(compression, 1e-4, 1.0))
    end = jnp.where(jnp.isnan(limit), far, jnp.minimum(limit, diverges))
    suspect = _past_infinity(reduced) if lumped else jnp.inf
    flutters, factor, omega, status = first_flutter(reduced, jnp.where(conservative, 0.0, end), watched, suspect)

    stands = ~conservative | lapack.cholesky(reduced.rest).is_definite
    flutters &= ~conservative & (factor <= end)
    kind = jnp.where(flutters, FLUTTER, jnp.where(diverges <= end, DIVERGENCE, STABLE))
    factor, omega = jnp.where(flutters, factor, end), jnp.where(flutters, omega, 0.0)
    return Critical(
        kind, factor, omega, *null_vectors(reduced.at(factor, omega)), jnp.where(stands, status, Status.BUCKLED)
    )


def _static_roots(reduced: Reduced) -> tuple[Array, Array]:
    """The inverses of the factors at which the stiffness is singular, and the greatest for its symmetric part alone."""
    inverses = lapack.eigvals(jnp.nan_to_num(-general_solver(reduced.rest)(reduced.raised)))
    return inverses, -lapack.eigh(reduced.raised)[0][0]


def _first_real(inverses: Array) -> Array:
    real = (abs(inverses.imag) <= 1e-6 * inverses.real) & (inverses.real > 1e-9)
    return 1 / jnp.where(real, inverses.real, 0.0).max()


def _past_infinity(reduced: Reduced) -> Array:
    """The first factor at which a motion grows at the rate `_FAST`.

    With point masses alone, a frequency can rise through infinity and come back imaginary. No root foretells that.
    """
    matrix = reduced.rest + _FAST**2 * reduced.mass
    matrix += 0.0 if reduced.damping is None else _FAST * reduced.damping
    return _first_real(lapack.eigvals(jnp.nan_to_num(-general_solver(matrix)(reduced.raised))))


def _divergence(reduced: Reduced, inverses: Array) -> Array:
    factor = _first_real(inverses)
    # Under a follower tension a frequency tends to zero, and any error carries it across. Such a root has left and
    # right vectors that hardly overlap.
    right, left = null_vectors(reduced.rest + jnp.minimum(factor, 1e9) * reduced.raised)
    return jnp.where(abs(left @ reduced.rest @ right) > 1e-4, factor, jnp.inf)


def null_vectors(matrix: Inexact[Array, "mode mode"]) -> tuple[Array, Array]:
    """By inverse iteration from both sides in turn, which pairs them rightly at a double root too."""
    start = np.random.default_rng(0).normal(size=(2, len(matrix)))
    inverse = general_solver(matrix + np.diag(1e-14 * start[0]))(jnp.eye(len(matrix)))

    def unit(vector: Array) -> Array:
        return vector / jnp.linalg.norm(vector)

    left = unit(unit(inverse @ start[1]).conj() @ inverse)
    return unit(inverse @ left.conj()), left
