"""A model file's `[units]`, and its numbers that name a unit of their own, by Pint."""

import re
from typing import Any, NamedTuple

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.unit_names import parse_unit, registry


class Dimension(NamedTuple):
    """The powers of the base units, and of an angle. A unit may leave the angle out, unless it has nothing else."""

    force: int = 0
    length: int = 0
    time: int = 0
    temperature: int = 0
    angle: int = 0


_DEFAULTS = {"force": "N", "length": "m", "time": "s", "temperature": "K"}
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)"
_NUMBER = rf"(?:\d+[ -]+)?\d+/[1-9]\d*|{_DECIMAL}(?:[eE][-+]?\d+)?"  # such as 2.5e3, 3/4 or 1 1/2
_QUANTITY = re.compile(rf"\s*([-+]?)({_NUMBER})\s*((?:1\s*/|[^\d\s.,]).{{0,60}})", re.ASCII)
_FOOT, _INCH = r"(?:['’′]|ft\.?)", r"(?:[\"”″]|''|in\.?)"
_FEET_AND_INCHES = re.compile(
    rf"\s*([-+]?)(?=[\d.])(?:({_DECIMAL})\s*{_FOOT})?(?:\s*(?:[-–]\s*)?({_NUMBER})\s*{_INCH})?\s*", re.ASCII
)
_LONGEST = 120  # characters, which bounds the work of the patterns


def is_quantity(value: Any) -> bool:
    return isinstance(value, str) and len(value.strip()) <= _LONGEST and _QUANTITY.fullmatch(value.strip()) is not None


class Units:
    """`table` is None if the file has none."""

    def __init__(self, table: Any) -> None:
        self.names: dict[str, str] = {}
        self._bases: dict[str, Any] = {}
        if table is None:
            return
        if not isinstance(table, dict) or not all(isinstance(name, str) for name in table.values()):
            raise ModelError('units must be a table of names, such as { force = "kN", length = "m" }.')
        for key in table.keys() - _DEFAULTS.keys():
            raise ModelError(f"units: {unknown('key', key, _DEFAULTS)} The others, such as mass, follow from these.")
        for key in {"force", "length"} - table.keys():
            raise ModelError(f'units: the key "{key}" is missing.')
        self.names = _DEFAULTS | table
        for key, name in self.names.items():
            try:
                self._bases[key] = _fitting(name, parse_unit(_DEFAULTS[key]), angles=(0,))
            except ModelError as error:
                raise ModelError(f"units: {key}: {error}") from None
            if self._bases[key] is None:
                raise ModelError(f'units: {key}: "{name}" is not a unit of {key}.')

    def convert(self, text: str, dimension: Dimension) -> float:
        """To the file's own units, or to radians."""
        number, name = _number_and_unit(text.strip())
        powers = {key: power for key, power in zip(_DEFAULTS, dimension, strict=False) if power}
        if powers and not self.names:
            raise ModelError(f'"{text}" needs a [units] table, which says what the bare numbers and the results mean.')
        wanted = registry().dimensionless
        for key, power in powers.items():
            wanted = wanted * self._bases[key] ** power
        unit = _fitting(name, wanted, angles=(0, dimension.angle) if powers else (dimension.angle,))
        if unit is None:
            kind = " × ".join(key if power == 1 else f"{key}^{power}" for key, power in powers.items())
            kind = kind or ("an angle" if dimension.angle else "a bare number")
            hint = ' As forces, a kilogram is "kgf" and a tonne "tf".' * bool(re.match(r"(kg|t|tonnes?)\b", name))
            raise ModelError(f'"{text}" has the wrong dimension. It must be {kind}.{hint}')
        return float((number * unit).to(wanted).magnitude)


def _number_and_unit(text: str) -> tuple[float, str]:
    if matched := _FEET_AND_INCHES.fullmatch(text):
        sign, feet, inches = matched.groups()
        size, name = (12 * float(feet or 0) + _value(inches), "in") if inches else (float(feet), "ft")
    else:
        sign, number, name = _QUANTITY.fullmatch(text).groups()  # pyright: ignore[reportOptionalMemberAccess]
        size = _value(number)
    return -size if sign == "-" else size, name


def _value(number: str) -> float:
    if "/" not in number:
        return float(number)
    *whole, numerator, denominator = map(float, re.findall(r"\d+", number))
    return sum(whole) + numerator / denominator


def _fitting(name: str, wanted: Any, angles: tuple[int, ...]) -> Any:
    """The reading of the name that has the wanted dimension and one of these powers of an angle, or None.

    To Pint an angle is a bare number, so that a stray "deg" would scale any quantity. A stray radian scales nothing.
    """
    for unit in (parse_unit(name), parse_unit(name, as_force=True)):
        angle = dict((1 * unit).to_root_units().unit_items()).get("radian", 0)
        in_radians = not wanted.dimensionless and angle == dict((1 * unit).unit_items()).get("radian", 0)
        if unit.is_compatible_with(wanted) and (angle in angles or in_radians):
            return unit
    return None
