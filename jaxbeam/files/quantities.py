"""The numbers of a model file. Each is bare, names its unit, or refers to a parameter, which is never evaluated."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.units import Dimension, Units, is_quantity
from jaxbeam.model.fields import name_of
from jaxbeam.model.taper import Taper
from jaxbeam.numerics.arrays import is_traced

PURE, ANGLE = Dimension(), Dimension(angle=1)
LENGTH, FORCE, MOMENT = Dimension(length=1), Dimension(force=1), Dimension(1, 1)
TIME, ACCELERATION = Dimension(time=1), Dimension(0, 1, -2)
MOVES = {"u": LENGTH, "r": ANGLE, "w": Dimension(length=-1, angle=1)}  # by the first letter of a degree of freedom
_SPRINGS = {"u": Dimension(1, -1), "r": Dimension(1, 1, angle=-1), "w": Dimension(1, 3, angle=-1)}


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
        """The parameters, with these in place of the file's own."""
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


class Reader(NamedTuple):
    parameters: Parameters
    units: Units
    folder: Path = Path()  # of the model file, in which its records are sought

    def number(self, text: str, dimension: Dimension) -> Any:
        sign, value = self.parameters.resolve(text) if is_reference(text) else (1, text)
        value = self.units.convert(value, dimension) if isinstance(value, str) else value
        return value if sign > 0 else -value


def needs_reading(value: Any) -> bool:
    return is_reference(value) or is_quantity(value)


def _of(dimension: Dimension, *, tapers: bool = False) -> WrapValidator:
    def read(value: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        if tapers and isinstance(value, dict | list):
            if not (isinstance(value, dict) and list(value) == ["taper"] and isinstance(value["taper"], list)):
                raise ModelError("a size that varies is written { taper = [first, last] }.")
            return Taper(*(_single(entry, check, info, dimension) for entry in value["taper"]))
        return _single(value, check, info, dimension)

    return WrapValidator(read)


def _single(value: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo, dimension: Dimension) -> Any:
    return info.context.number(value, dimension) if info.context is not None and needs_reading(value) else check(value)


def _by_freedom(dimensions: Mapping[str, Dimension]) -> WrapValidator:
    def read(table: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        if not isinstance(table, dict):
            return check(table)
        numbers = {}
        for dof, value in table.items():
            try:
                numbers[dof] = _single(
                    value, lambda entry, dof=dof: check({dof: entry})[dof], info, dimensions.get(dof[:1], PURE)
                )  # pyright: ignore[reportArgumentType]
            except ModelError as error:
                raise ModelError(f"{dof}: {error}") from None
        return numbers

    return WrapValidator(read)


def listed(kind: type | tuple[type, ...], times: int = 1) -> BeforeValidator:
    return BeforeValidator(lambda value: [value] * times if isinstance(value, kind) else value)


Pure = Annotated[float, _of(PURE)]
Angle = Annotated[float, _of(ANGLE)]
Length = Annotated[float, _of(LENGTH)]
Force = Annotated[float, _of(FORCE)]
Moment = Annotated[float, _of(MOMENT)]
RotationalStiffness = Annotated[float, _of(_SPRINGS["r"])]
Stress = Annotated[float, _of(Dimension(1, -2))]
Mass = Annotated[float, _of(Dimension(1, -1, 2))]
LineMass = Annotated[float, _of(Dimension(1, -2, 2))]
Density = Annotated[float, _of(Dimension(1, -4, 2))]
Acceleration = Annotated[float, _of(ACCELERATION)]
ThermalExpansion = Annotated[float, _of(Dimension(temperature=-1))]
Warping = Annotated[float, _of(Dimension(length=6))]

Size = Annotated[float, _of(LENGTH, tapers=True)]
Area = Annotated[float, _of(Dimension(length=2), tapers=True)]
Inertia = Annotated[float, _of(Dimension(length=4), tapers=True)]
SquashLoad = Annotated[float, _of(FORCE, tapers=True)]
PlasticMoment = Annotated[float, _of(MOMENT, tapers=True)]

_TWO, _EITHER = Field(min_length=2, max_length=2), listed((int, float, str), 2)
Name = Annotated[str, BeforeValidator(name_of)]
Point = Annotated[list[Length], _TWO]
LineForce = Annotated[list[Annotated[float, _of(Dimension(1, -1))]], _TWO, _EITHER]
LineCouple = Annotated[list[Force], _TWO, _EITHER]
Heat = Annotated[list[Annotated[float, _of(Dimension(temperature=1))]], _TWO, _EITHER]
Masses = Annotated[dict[str, float], _by_freedom({"u": Dimension(1, -1, 2), "r": Dimension(1, 1, 2)})]
Springs = Annotated[dict[str, float], _by_freedom(_SPRINGS)]
Dampers = Annotated[dict[str, float], _by_freedom({key: unit._replace(time=1) for key, unit in _SPRINGS.items()})]
Settlements = Annotated[dict[str, float], _by_freedom(MOVES)]
