"""Whether an eigenpair of the members' polynomials satisfies its equation, and by more than luck."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from jaxbeam.analyses.ritz.matrix import Matrix

Vector = Inexact[Array, " unknown"]

# The share of an eigenvalue by which its residual, or rounding, may move it.
RESIDUAL_WORK = 3e-6
# On any one unknown the residual may do far more, as the errors at a stiff member's two ends cancel.
_WORST_WORK = 3e-2


def leaves_no_residual(matrix: Matrix, left: Vector, right: Vector, energy: Array) -> Bool[Array, ""]:
    """Of a singular matrix and its null vectors. `energy` is the work that the eigenvalue's own term does on them."""
    work = matrix.free * left * (matrix @ right)
    shift = jnp.maximum(abs(work.sum()), rounding_work(matrix, left, right))
    return (shift <= RESIDUAL_WORK * abs(energy)) & (abs(work).max() <= _WORST_WORK * abs(energy))


def rounding_work(matrix: Matrix, left: Vector, right: Vector) -> Array:
    """About the error in left · matrix · right. Those in a member's end forces cancel; those in its moments do not."""
    ends = matrix.link.shape[1]
    moments = np.flatnonzero(np.arange(ends) % (ends // 2) >= matrix.layout.dimension)
    return jnp.linalg.norm((abs(matrix.local(left[:, None])) * matrix.rounding(right[:, None]))[:, moments, 0])
