"""Whether the polynomials have resolved an eigenpair, and whether it satisfies its equation by more than luck."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.model.frame import Frame
from jaxbeam.model.profiles import tapers

TERMS = 12
# The fraction of an eigenvalue that the last terms may carry. What the terms beyond would add is far less.
_TAIL = 1e-5
# The series of a tapered member converge slowly and unevenly, so its last terms say less of those beyond.
_TAPERED_TAIL = 2e-8

Eigenvector = Inexact[Array, " unknown"]

# The fraction of an eigenvalue by which its residual, or rounding, may move it.
RESIDUAL_WORK = 3e-6
# On any one unknown the residual may do far more, as the errors at a stiff member's two ends cancel.
_WORST_WORK = 3e-2


def allowed_tail(frame: Frame) -> float:
    return _TAPERED_TAIL if tapers(frame) else _TAIL


def tail_work(
    tail: Bool[np.ndarray, " bubble"], matrix: FrameMatrix, left: Array, right: Array
) -> Float[Array, " member"]:
    """By how much left · matrix · right would change if each member lost its last terms."""
    diagonal = tail * jnp.diagonal(matrix.inner, axis1=1, axis2=2)[:, -len(tail) :]
    return abs(matrix.split(left[:, None])[1][..., 0] * diagonal * matrix.split(right[:, None])[1][..., 0]).sum(1)


def leaves_no_residual(matrix: FrameMatrix, left: Eigenvector, right: Eigenvector, energy: Array) -> Bool[Array, ""]:
    """Check a singular matrix and its null vectors. `energy` is the work of the eigenvalue's own term."""
    work = matrix.free * left * (matrix @ right)
    shift = jnp.maximum(abs(work.sum()), rounding_work(matrix, left, right))
    return (shift <= RESIDUAL_WORK * abs(energy)) & (abs(work).max() <= _WORST_WORK * abs(energy))


def rounding_work(matrix: FrameMatrix, left: Eigenvector, right: Eigenvector) -> Array:
    """About the error in left · matrix · right. Those in a member's end forces cancel; those in its moments do not."""
    ends = matrix.transformation.shape[1]
    moments = np.flatnonzero(np.arange(ends) % (ends // 2) >= matrix.layout.dimension)
    return jnp.linalg.norm((abs(matrix.local(left[:, None])) * matrix.rounding(right[:, None]))[:, moments, 0])
