"""The collocation methods of three stages: Gauss's, of order 6, and Radau IIA, of order 5.

Gauss's keeps every quadratic invariant, however long the step. Radau's is L-stable: it damps what it does not resolve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float


class Tableau(NamedTuple):
    """A step has the length one."""

    nodes: Float[Array, "3"]
    integral: Float[Array, "3 3"]  # Butcher's matrix, from the rates at the nodes to the changes since the start
    derivative: Float[Array, "3 3"]  # its inverse
    powers: Float[Array, "3 3"]  # from those changes to the coefficients of τ, τ² and τ³
    to_ends: Float[Array, "2 3"]  # from values at the nodes to those of their parabola at the start and the end
    # The derivative is `from_modes` × `eigenvalues` × `to_modes`, in the real part. The first eigenvalue is real.
    eigenvalues: Complex[Array, "2"]
    to_modes: Complex[Array, "2 3"]
    from_modes: Complex[Array, "3 2"]

    def weights(self, fraction: Array) -> Float[Array, "*lanes 3"]:
        """From the changes at the nodes to that at a fraction of the step."""
        return jnp.stack([fraction, fraction**2, fraction**3], axis=-1) @ self.powers


def _tableau(nodes: np.ndarray) -> Tableau:
    exponents = np.arange(1, 4)
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True))
    integral = nodes[:, None] ** exponents / exponents @ lagrange
    values, vectors = np.linalg.eig(np.linalg.inv(integral))
    kept = [np.argmin(abs(np.imag(values))), np.argmax(np.imag(values))]
    derivative, powers = np.linalg.inv(integral), np.linalg.inv(nodes[:, None] ** exponents)
    to_ends = np.stack([lagrange[0], lagrange.sum(0)])
    by_modes = values[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * [1, 2]
    return Tableau._make([nodes, integral, derivative, powers, to_ends, *by_modes])


_GAUSS = _tableau(0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]))
_RADAU = _tableau(np.array([0.4 - np.sqrt(0.06), 0.4 + np.sqrt(0.06), 1.0]))


def tableau(is_radau: Bool[Array, ""]) -> Tableau:
    return jax.tree.map(lambda radau, gauss: jnp.where(is_radau, radau, gauss), _RADAU, _GAUSS)
