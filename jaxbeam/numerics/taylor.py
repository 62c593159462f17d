"""Power series whose coefficients are found one after another, inside a compiled loop.

A series is an array with one row a coefficient. Rows not yet found are zero.
Written as a loop, a recurrence compiles several times faster than unrolled, and runs faster too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxbeam.numerics.arrays import Lanes, Tree, leading
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.planar import Vector

Series = Float[Array, "power *lanes"]
Power = Int[Array, ""] | int

CONSTANT: Any = None  # stands for the later coefficients of a constant

_BLOCK = 3
_WIDE = 16  # lanes


def coefficient(series: Series, power: Power) -> Lanes:
    """The coefficient of a power, or of the nearest that the series holds."""
    return lax.dynamic_index_in_dim(series, power, keepdims=False, allow_negative_indices=False)


def extend(series: Series, power: Power, value: Lanes) -> Series:
    """Enter a coefficient. Those beyond the last row land on it."""
    value = jnp.broadcast_to(value, series.shape[1:])
    return lax.dynamic_update_index_in_dim(series, value, power, 0, allow_negative_indices=False)


def cauchy_product(a: Series, b: Series, power: Power) -> Lanes:
    """One coefficient of a × b (Cauchy's product), for `a` found up to that power and no further."""
    if len(a) <= _BLOCK:
        return total(a[j] * coefficient(b, power - j) for j in range(len(a)))
    # One slice of b backwards keeps the program small, and its derivatives too.
    backwards = jnp.concatenate([b[::-1], jnp.zeros_like(b)])
    window = lax.dynamic_slice_in_dim(backwards, len(b) - 1 - power, len(a), allow_negative_indices=False)
    return jnp.sum(a * window, axis=0)


def cauchy_products(pairs: Sequence[tuple[Series, Series]], power: Power, *, reverse_mode: bool) -> list[Lanes]:
    """`cauchy_product` of several pairs, whose first factors have one length.

    If no reverse-mode derivative is needed, a loop skips most of the terms that are still zero. That pays only over
    many lanes.
    """
    terms = len(pairs[0][0])
    if reverse_mode or terms <= _BLOCK or terms % _BLOCK:
        return [cauchy_product(a, b, power) for a, b in pairs]
    if pairs[0][1][0].size < _WIDE:
        # No padded copy of b: XLA runs a loop's kernels with far less overhead while all their arrays are small.
        return [jnp.sum(a * jnp.take(b, power - np.arange(terms), axis=0, mode="clip"), axis=0) for a, b in pairs]

    def add_block(block: Power, sums: list[Lanes]) -> list[Lanes]:
        powers = [_BLOCK * block + j for j in range(_BLOCK)]
        return [
            total([so_far, *(coefficient(a, j) * coefficient(b, power - j) for j in powers)])
            for so_far, (a, b) in zip(sums, pairs, strict=True)
        ]

    return lax.fori_loop(0, lax.div(power, _BLOCK) + 1, add_block, [jnp.zeros_like(a[0] * b[0]) for a, b in pairs])


def bilinear_product(
    form: Callable[[Array, Array], Tree], a: Series, b: Series, power: Power, *, by_blocks: bool
) -> Tree:
    """Cauchy's product of series of vectors, in which `form` multiplies two coefficients.

    Picking components out of the coefficients, and not out of the series, spares XLA a copy of the series.
    """

    def terms(powers: Any) -> list[Tree]:
        return [form(coefficient(a, j), coefficient(b, power - j)) for j in powers]

    def summed(trees: list[Tree]) -> Tree:
        return jax.tree.map(lambda *parts: total(parts), *trees)

    if len(a) == 1:
        return form(a[0], coefficient(b, power))
    if not by_blocks or len(a) % _BLOCK:
        products = jax.vmap(form)(a, jnp.take(b, power - np.arange(len(a)), axis=0, mode="clip"))
        return jax.tree.map(lambda each: each.sum(0), products)
    if len(a) == _BLOCK:
        return summed(terms(range(_BLOCK)))

    def add_block(block: Power, so_far: Tree) -> Tree:
        return summed([so_far, *terms(_BLOCK * block + j for j in range(_BLOCK))])

    form = jax.jit(form, inline=True)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(form, a[0], b[0]))
    return lax.fori_loop(0, lax.div(power, _BLOCK) + 1, add_block, nothing)


def evaluate(series: Series | Sequence[Lanes], at: Lanes) -> Lanes:
    """The polynomial's value, by Horner's rule."""
    value = series[-1]
    for row in series[-2::-1]:
        value = value * at + row
    return value


@jax.custom_jvp
def horner(series: Series, at: Lanes) -> Lanes:
    """`evaluate` for a long series that is differentiated several times."""
    return _evaluate_once(series, at)


@jax.jit
def _evaluate_once(series: Series, at: Lanes) -> Lanes:
    return evaluate(jnp.unstack(series), at)


def _horner_jvp(primals: tuple[Series, Lanes], tangents: tuple[Any, Any]) -> tuple[Lanes, Lanes]:
    """The derivative is a polynomial too, which takes half the work of differentiating the rule."""
    (series, at), (changes, shift) = primals, tangents
    terms = [] if isinstance(changes, SymbolicZero) else [horner(changes, at)]
    if not isinstance(shift, SymbolicZero):
        terms.append(shift * horner(series[1:] * leading(np.arange(1.0, len(series)), series), at))
    return horner(series, at), total(terms)


horner.defjvp(_horner_jvp, symbolic_zeros=True)


def convolved(a: Series, b: Series) -> Series:
    """The product of two series of one length, cut to it."""
    power = np.arange(len(a))
    return jnp.einsum("kij,i...,j...->k...", 1.0 * (power[:, None, None] == power[:, None] + power), a, b)


class TaylorHistory:
    """The series that later coefficients need, each made when it is first named, and this power of their products."""

    def __init__(self, series: dict[str, Series], power: Power, order: int, reverse_mode: bool) -> None:
        self.series, self._power, self._order = dict(series), power, order
        self._products = functools.partial(cauchy_products, power=power, reverse_mode=reverse_mode)
        self._reverse_mode = reverse_mode

    def add(self, name: str, value: Lanes, terms: int | None = None) -> Series:
        """Enter this power's coefficient, and return the series. It has at most `terms` that are not zero."""
        terms = min(terms or self._order, self._order)
        if name not in self.series:
            self.series[name] = jnp.zeros((min(terms + 1, self._order), *value.shape))
        self.series[name] = extend(self.series[name], self._power, value)
        return self.series[name][:terms]

    def vector(self, name: str, value: Vector, terms: int | None = None) -> Vector:
        return Vector(self.add(name + ".x", value.x, terms), self.add(name + ".y", value.y, terms))

    def quotient(self, name: str, value: Lanes, divisor: Series | None) -> Lanes:
        """This power's coefficient of a series over a short polynomial, from that of the series."""
        if divisor is None:
            return value
        earlier = self.series.get(name, jnp.zeros((self._order, *value.shape)))
        quotient = (value - self._short(divisor, earlier)) / divisor[0]
        self.add(name, quotient)
        return quotient

    def ratio(self, name: str, value: Lanes, divisor: Lanes) -> Lanes:
        """This power's coefficient of one series over another, from theirs."""
        divisors = self.add(f"{name}, divisor", divisor)
        ratio = (value - self.product(self.add(name, jnp.zeros_like(value)), divisors)) / divisors[0]
        self.add(name, ratio)
        return ratio

    def multiple(self, name: str, value: Lanes, polynomial: Series | None) -> Lanes:
        """This power's coefficient of a series times a short polynomial."""
        return value if polynomial is None else self._short(polynomial, self.add(name, value))

    def _short(self, polynomial: Series, series: Series) -> Lanes:
        return total(a * (self._power >= j) * coefficient(series, self._power - j) for j, a in enumerate(polynomial))

    def product(self, a: Series, b: Series) -> Lanes:
        return self._products([(a, b)])[0]

    def bilinear(self, form: Callable[[Array, Array], Tree], a: Series, b: Series) -> Tree:
        by_blocks = not self._reverse_mode and b.shape[-2] * b.shape[-1] >= _WIDE  # members × designs
        return bilinear_product(form, a, b, self._power, by_blocks=by_blocks)

    def dot(self, a: Vector, b: Vector) -> Lanes:
        return total(self._products([(a.x, b.x), (a.y, b.y)]))

    def cross(self, a: Vector, b: Vector) -> Lanes:
        xy, yx = self._products([(a.x, b.y), (a.y, b.x)])
        return xy - yx

    def scale(self, *pairs: tuple[Series, Vector]) -> list[Vector]:
        parts = self._products([(scalar, part) for scalar, vector in pairs for part in vector])
        return list(map(Vector, parts[::2], parts[1::2]))


class Pointwise:
    """Stands in for a `TaylorHistory`, so that a recurrence gives the right side of its equations at one point."""

    def add(self, name: str, value: Lanes, terms: int | None = None) -> Lanes:
        return value

    def quotient(self, name: str, value: Lanes, divisor: Lanes | None) -> Lanes:
        return value if divisor is None else value / divisor

    ratio = quotient

    def multiple(self, name: str, value: Lanes, factor: Lanes | None) -> Lanes:
        return value if factor is None else value * factor

    def product(self, a: Lanes, b: Lanes) -> Lanes:
        return a * b

    def bilinear(self, form: Callable[[Array, Array], Tree], a: Array, b: Array) -> Tree:
        return form(a, b)


Arithmetic = TaylorHistory | Pointwise


def taylor_recurrence(
    next_terms: Callable[[Power, Tree, TaylorHistory], Tree], first: Tree, order: int, *, reverse_mode: bool
) -> tuple[Tree, Tree, Tree, dict[str, Series]]:
    """Run a recurrence, in which `next_terms` gives the coefficients of power k + 1 from those of k and the history.

    The loop does not carry what it gives as `CONSTANT`. Returns the sum of the coefficients up to `order`, the last
    ones, those before them, and the history.
    """
    powers: Any = np.arange(order)

    def advance(k: Power, now: Tree, series: dict[str, Series]) -> tuple[Tree, dict[str, Series]]:
        history = TaylorHistory(series, k, order, reverse_mode)
        return next_terms(k, now, history), history.series

    shapes, blank = jax.eval_shape(advance, powers[0], first, {})
    varies = jax.tree.map(lambda _, shape: shape is not None, first, shapes)
    variables, constants = eqx.partition(first, varies)

    def with_constants(others: Tree, coefficients: Callable[[Array], Array]) -> Tree:
        return eqx.combine(others, jax.tree.map(coefficients, constants))

    def step(state: tuple[Tree, Tree, dict[str, Series]], k: Power) -> tuple[tuple, Tree]:
        so_far, now, series = state
        following, series = advance(k, with_constants(now, lambda a: a * (k == 0)), series)
        return (jax.tree.map(jnp.add, so_far, following), following, series), now

    body = jax.checkpoint(step, prevent_cse=False) if reverse_mode else step  # pyright: ignore[reportPrivateImportUsage]
    (whole, last, series), terms = lax.scan(body, (variables, variables, jax.tree.map(jnp.zeros_like, blank)), powers)
    terms = with_constants(terms, lambda a: a * leading(1.0 * (powers == 0), a[None]))
    return eqx.combine(whole, constants), with_constants(last, jnp.zeros_like), terms, series
