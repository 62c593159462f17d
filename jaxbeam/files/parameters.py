"""A model file's `[parameters]`. A reference is looked up, and never evaluated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.units import is_quantity
from jaxbeam.numerics.arrays import is_traced


def is_reference(value: Any) -> bool:
    """ "$name" stands for a parameter, and "-$name" for its negative."""
    return isinstance(value, str) and value.startswith(("$", "-$"))


class Parameters:
    def __init__(self, values: Any, overridden: tuple[str, ...] = ()) -> None:
        if not isinstance(values, Mapping):
            raise ModelError(f"parameters must be a table of numbers by name, not {values!r:.60}.")
        for name, value in values.items():
            if is_traced(value) or is_quantity(value):
                continue
            if isinstance(value, list) or np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
                raise ModelError(f'parameter "{name}" must be one number, not {value!r:.60}.')
        self.values, self._unused = dict(values), dict.fromkeys(overridden)

    def given(self, values: Mapping[str, Any]) -> "Parameters":
        """With these in place of the file's own."""
        for name in Parameters(values).values:
            if name not in self.values:
                raise ModelError(unknown("parameter", name, self.values))
        return Parameters(self.values | dict(values), tuple(values))

    def resolve(self, reference: str) -> tuple[int, Any]:
        """The sign, and the value."""
        sign, _, name = reference.partition("$")
        if name not in self.values:
            rule = ' A reference is "$name" or "-$name", with no other arithmetic.' if set(name) & set("+-*/( ") else ""
            raise ModelError(unknown("parameter", name, self.values) + rule)
        self._unused.pop(name, None)
        return -1 if sign else 1, self.values[name]

    def require_used(self) -> None:
        for name in self._unused:
            raise ModelError(f'parameter "{name}" is given a value, but would change nothing: no number is "${name}".')
