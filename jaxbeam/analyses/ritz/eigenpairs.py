"""The lowest buckling factors and frequencies under conservative loads."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.ritz.matrix import Matrix
from jaxbeam.analyses.ritz.system import System
from jaxbeam.analyses.status import Status
from jaxbeam.numerics.subspace import greatest, is_small

_TOLERANCE = 1e-8
# An eigenvalue this many times the problem's own scale is rounding, and stands for infinity.
_INFINITE = 1e10


class Pencil(NamedTuple):
    """(`rest` − value × `load`) x = 0."""

    rest: Matrix
    load: Matrix
    scale: Float[Array, "member bubble"]

    def at(self, value: Array) -> Matrix:
        return self.rest + self.load * -value


class Eigenpairs(NamedTuple):
    values: Float[Array, " mode"]  # ascending, and infinite where there are no more
    vectors: Float[Array, "mode unknown"]
    status: Int[Array, ""]


def pencil(system: System, *, vibrates: bool) -> Pencil:
    rest = system.rest
    return (
        Pencil(rest + system.raised, system.mass, system.scale)
        if vibrates
        else Pencil(rest, system.raised * -1.0, system.scale)
    )


def lowest(pencil: Pencil, count: int, *, indefinite: bool) -> Eigenpairs:
    """The lowest positive ones. An `indefinite` load has negative ones too, which may be far nearer to zero."""
    free = pencil.rest.free
    rough = pencil.load.size_beside(pencil.rest)
    shift, exists = _below_the_first(pencil, rough) if indefinite and not is_small(free, count) else (jnp.zeros(()), 1)

    shifted = pencil.at(shift)
    factored = shifted.factor(pencil.scale, definite=True)
    found = greatest(
        lambda x: exists * free[:, None] * (pencil.load @ x),
        lambda x: free[:, None] * (shifted @ x),
        factored.solve,
        free,
        count,
        _TOLERANCE,
    )
    missing = max(0, count - len(found.values))
    inverse, vectors = (
        jnp.pad(found.values[:count], (0, missing)),
        jnp.pad(found.vectors.T[:count], ((0, missing), (0, 0))),
    )
    finite = inverse > jnp.maximum(abs(found.values).max() * 1e-3, rough * indefinite) / _INFINITE
    status = jnp.where(
        found.converged | ~finite[0] & jnp.isfinite(found.values).all(), Status.OK, Status.NO_CONVERGENCE
    )
    values = jnp.where(finite, shift + 1 / inverse, jnp.inf)
    return Eigenpairs(values, vectors, jnp.where(factored.definite, status, Status.BUCKLED))


def _below_the_first(pencil: Pencil, rough: Array) -> tuple[Array, Bool[Array, ""]]:
    """A shift that pushes the negative eigenvalues away, by tests of definiteness. Also whether a first exists."""

    def halve(_: int, bracket: Array) -> Array:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        stands = pencil.at(middle).factor(pencil.scale, definite=True).definite
        return jnp.where(stands, bracket.at[0].set(middle), bracket.at[1].set(middle))

    bracket = jnp.array([1 / _INFINITE, _INFINITE]) / jnp.where(rough > 0, rough, 1.0)
    low, high = lax.fori_loop(0, 6, halve, bracket)
    return 0.7 * low, high < bracket[1]
