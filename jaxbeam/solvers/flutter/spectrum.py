"""The roots of a reduced system at one load factor, and their derivatives with it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxbeam.assembly.ritz.dynamics import ReducedSystem
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Lanes, leading
from jaxbeam.numerics.dense import materialised
from jaxbeam.numerics.schur import in_eigenvectors
from jaxbeam.runtime import small_matrices
from jaxbeam.runtime.small_matrices import product, solve

# Less imaginary part than this, over ω², is taken for rounding; and so for a damped root's real part over |p|.
COMPLEX = 1e-6
GROWING = 1e-11
# A mode whose ω² is this many times the lowest has no mass.
MASSLESS = 1e11
_NO_MASS = 1e-15  # the inverse root of an idle coordinate


class Spectrum(NamedTuple):
    """The roots of ω² or, with damping, of p; from the lowest."""

    roots: Complex[Array, "root lane"]
    slopes: Complex[Array, "root root lane"]


def spectrum(reduced: ReducedSystem, factor: Lanes) -> Spectrum:
    """For a system with one axis of lanes."""
    shifted, inertia, slope = _pencil(reduced, factor)
    matrix, pushed = jnp.split(solve(shifted, jnp.concatenate([inertia, slope], axis=1)), 2, axis=1)
    inverses, basis = small_matrices.eigenpairs(matrix)
    # Two complex vectors span the plane of two real ones, in which the solve costs a quarter.
    sloped = in_eigenvectors(inverses, solve(basis, product(pushed, basis)))
    shifted_roots = materialised(1 / jnp.where(inverses == 0, _NO_MASS, inverses))
    return Spectrum(_shift(reduced) + shifted_roots, materialised(sloped * shifted_roots[:, None]))


def roots_alone(reduced: ReducedSystem, factor: Array) -> Complex[Array, " root"]:
    """The roots of `spectrum` for one system, with first derivatives."""
    shifted, inertia, _ = _pencil(reduced, factor)
    return _shift(reduced) + 1 / (small_matrices.eigvals(lapack.lu(shifted).solve(inertia)) + 1e-100)


def _shift(reduced: ReducedSystem) -> float:
    """A point that no stable root is near. Inverting about it gives the lowest roots most accurately."""
    return -1.0 if reduced.damping is None else 1.0


def _pencil(reduced: ReducedSystem, factor: Array) -> tuple[Array, Array, Array]:
    """The shifted stiffness, the inertia and the load's part, in a problem of the first degree."""
    stiffness = reduced.base_stiffness + factor * reduced.geometric_reference
    inertia = reduced.mass
    slope = reduced.geometric_reference
    if reduced.damping is not None:
        zero, unit = 0 * inertia, 0 * inertia + leading(np.eye(len(inertia)), inertia)
        stiffness = _blocks([[zero, unit], [-stiffness, -reduced.damping]])
        inertia, slope = _blocks([[unit, zero], [zero, inertia]]), _blocks([[zero, zero], [-slope, zero]])
    return stiffness - _shift(reduced) * inertia, inertia, slope


def _blocks(rows: list[list[Array]]) -> Array:
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows])
