"""Power series whose coefficients are found one after another, inside a compiled loop.

A series is an array with one row a coefficient. Rows not yet found are zero.
Written as a loop, a recurrence compiles several times faster than unrolled, and runs faster too.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.small import total

Series = Float[Array, "power *lanes"]
Power = Int[Array, ""]

_BLOCK = 3


def coefficient(series: Series, power: Power) -> Lanes:
    """The coefficient of a power, or of the nearest that the series holds."""
    return lax.dynamic_index_in_dim(series, power, keepdims=False, allow_negative_indices=False)


def extend(series: Series, power: Power, value: Lanes) -> Series:
    """Enter a coefficient. Those beyond the last row land on it."""
    value = jnp.broadcast_to(value, series.shape[1:])
    return lax.dynamic_update_index_in_dim(series, value, power, 0, allow_negative_indices=False)


def product(a: Series, b: Series, power: Power) -> Lanes:
    """One coefficient of a × b (Cauchy's product), for `a` found up to that power and no further."""
    if len(a) <= _BLOCK:
        return total(a[j] * coefficient(b, power - j) for j in range(len(a)))
    # One slice of b backwards keeps the program small, and its derivatives too.
    backwards = jnp.concatenate([b[::-1], jnp.zeros_like(b)])
    window = lax.dynamic_slice_in_dim(backwards, len(b) - 1 - power, len(a), allow_negative_indices=False)
    return jnp.sum(a * window, axis=0)


def products(pairs: Sequence[tuple[Series, Series]], power: Power, *, reversible: bool) -> list[Lanes]:
    """`product` of several pairs, whose first factors have one length.

    If no reverse-mode derivative is needed, a loop skips most of the terms that are still zero.
    """
    terms = len(pairs[0][0])
    if reversible or terms <= _BLOCK or terms % _BLOCK:
        return [product(a, b, power) for a, b in pairs]

    def add_block(block: Power, sums: list[Lanes]) -> list[Lanes]:
        powers = [_BLOCK * block + j for j in range(_BLOCK)]
        return [
            total([so_far, *(coefficient(a, j) * coefficient(b, power - j) for j in powers)])
            for so_far, (a, b) in zip(sums, pairs, strict=True)
        ]

    return lax.fori_loop(0, lax.div(power, _BLOCK) + 1, add_block, [jnp.zeros_like(b[0]) for _, b in pairs])


def evaluate(series: Series, at: Lanes) -> Lanes:
    """The polynomial's value, by Horner's rule."""
    value = series[-1]
    for row in series[-2::-1]:
        value = value * at + row
    return value
