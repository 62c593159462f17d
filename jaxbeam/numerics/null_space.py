"""Whether a sparse matrix with entries near one has a null vector, by inverse iteration."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.banded import BandMatrix

# |C v| / |v| below which v counts as null. It is never less than C's least singular value.
_NULL = 1e-9
_SHIFT = 1e-14


def nearest_null(
    entries: Float[Array, "entry row"], columns: Int[np.ndarray, "entry row"], size: int
) -> tuple[Bool[Array, ""], Float[Array, " size"]]:
    """Whether there is one, and the vector that comes nearest. A column of −1 is left out."""
    entries, band = jnp.where(columns >= 0, entries, 0.0), BandMatrix(size, columns, np.arange(size)[None])
    factors = band.factorise(entries[:, None] * entries, jnp.full((1, 1, size), _SHIFT))

    def product(vector: Array) -> Array:
        return jnp.sum(entries * vector[columns], axis=0)

    def improve(_: int, vector: Array) -> Array:
        excess = jnp.zeros(size).at[columns].add(entries * product(vector))
        vector = vector - band.solve(factors, excess[:, None])[:, 0]
        return vector / jnp.linalg.norm(vector)

    # With full rank the vector may vanish altogether, and its NaN compares as false.
    vector = lax.fori_loop(0, 4, improve, jnp.asarray(np.random.default_rng(0).normal(size=size)))
    return jnp.linalg.norm(product(vector)) < _NULL, vector
