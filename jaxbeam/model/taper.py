"""Sizes and properties that vary along a member."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.model.fields import floats
from jaxbeam.numerics.arrays import Number, is_traced

# A quartic is exact for the second moment of any symmetric shape whose sizes vary linearly.
STATIONS = np.linspace(0, 1, 5)

Options = ParamSpec("Options")
Made = TypeVar("Made")


class Taper(eqx.Module):
    """Two to five values at equal steps from a member's start to its end, through which a polynomial is laid.

    It stands for a size of a shape, as in `Section.rectangle(0.2, Taper(0.6, 0.3), E)`, or for a property of a section.
    """

    values: tuple[Number, ...]

    def __init__(self, *values: Number) -> None:
        if not 2 <= len(values) <= len(STATIONS):
            raise ModelError(f"a Taper takes 2 to {len(STATIONS)} values, not {len(values)}.")
        for value in values:
            if np.ndim(value) or not (hasattr(value, "dtype") or isinstance(value, int | float)):
                raise ModelError(f"each value of a Taper must be one number, not {value!r}.")
        self.values = floats(values)

    def at(self, place: float) -> Number:
        """`place` runs from 0 to 1."""
        knots = np.linspace(0, 1, len(self.values))
        weights = (np.prod([(place - other) / (knot - other) for other in knots if other != knot]) for knot in knots)
        return sum(float(weight) * value for weight, value in zip(weights, self.values, strict=True))


def is_taper(value: object) -> bool:
    return isinstance(value, Taper)


def tapering(make: Callable[Options, Made]) -> Callable[Options, Made]:
    """Let a maker of sections take a `Taper` for any number. It is then called at each station."""

    @functools.wraps(make)
    def call(*arguments: Options.args, **options: Options.kwargs) -> Made:
        if not any(map(is_taper, jax.tree.leaves((arguments, options), is_taper))):
            return make(*arguments, **options)
        made: list[Any] = []
        for place in STATIONS:
            own: Any = jax.tree.map(
                lambda a, s=place: a.at(s) if is_taper(a) else a, (arguments, options), is_leaf=is_taper
            )
            made.append(cast(Any, make)(*own[0], **own[1]))

        def joined(*values: Any) -> Any:
            constant = all(
                a is values[0] or (not (is_traced(a) or is_traced(values[0])) and a == values[0]) for a in values
            )
            return values[0] if constant else Taper(*values)

        names = [field.name for field in dataclasses.fields(made[0])]
        fields = {name: jax.tree.map(joined, *(getattr(one, name) for one in made)) for name in names}
        return dataclasses.replace(made[0], **fields)

    return call
