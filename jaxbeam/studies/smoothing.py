"""A minimum and a maximum that an optimiser can follow where two values meet."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbeam.errors import ModelError
from jaxbeam.limits import require_number
from jaxbeam.numerics.arrays import Number, divide, is_traced


def smooth_min(values: ArrayLike, sharpness: Number = 100.0, *, axis: int | None = None) -> Float[Array, "..."]:
    """The least of positive values, such as critical loads, rounded off: (Σ v⁻ᵖ)^(−1/p), with p the `sharpness`.

    It is never above the least value, so it errs on the safe side. Where n values tie it is n^(−1/p) times theirs:
    0.7% lower for two at the default. It has the unit of the values, and an infinite one does not count. A repeated
    eigenvalue gives it the right derivative, if all of its copies are there.
    """
    power, values = require_number("sharpness", sharpness, positive=True), jnp.asarray(values, float)
    if not values.size or (not is_traced(values) and np.any(values <= 0)):
        raise ModelError("smooth_min takes one or more values, all of them positive.")
    counts = values != jnp.inf
    exponents = jnp.where(counts, -power * jnp.log(jnp.where(counts, values, 1.0)), -jnp.inf)
    return jnp.exp(-jax.nn.logsumexp(exponents, axis) / power)


def smooth_max(values: ArrayLike, sharpness: Number = 100.0, *, axis: int | None = None) -> Float[Array, "..."]:
    """The greatest size of some values, such as stresses, rounded off: (Σ |v|ᵖ)^(1/p), with p the `sharpness`.

    It is never below the greatest, so it errs on the safe side. Where n values tie it is n^(1/p) times theirs.
    """
    power, sizes = require_number("sharpness", sharpness, positive=True), abs(jnp.asarray(values, float))
    if not sizes.size:
        raise ModelError("smooth_max takes one or more values.")
    greatest = jax.lax.stop_gradient(sizes.max(axis, keepdims=True))
    ratios = jnp.where(greatest == 0, 1.0, divide(sizes, greatest))
    return jnp.squeeze(greatest, axis) * (ratios**power).sum(axis) ** (1 / power)
