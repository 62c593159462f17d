"""A model file's `[units]`, and its numbers that name a unit of their own, by Pint."""

import functools
import re
from typing import Any, NamedTuple

from jaxbeam.errors import ModelError, unknown


class Dimension(NamedTuple):
    """The powers of the base units."""

    force: int = 0
    length: int = 0
    time: int = 0
    temperature: int = 0
    is_angle: bool = False


_DEFAULTS = {"force": "N", "length": "m", "time": "s", "temperature": "K"}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:1\s*/|[^\d\s.,]).{0,60})", re.ASCII)
# Pint would evaluate an expression, so it is handed one name at a time.
_TERM = re.compile(r"\s*([*/·.]?)\s*([A-Za-z_°µμ]+)(?:(?:\^|\*\*)?(-?\d))?\s*")
_SPELLINGS = {
    **dict.fromkeys(("degC", "°C", "celsius"), "delta_degC"),
    **dict.fromkeys(("degF", "°F", "fahrenheit"), "delta_degF"),
    **{force + length: f"{force}*{length}" for force in ("N", "kN", "MN") for length in ("m", "cm", "mm")},
    "°": "deg",
}
# In structures these mean one thing in any letter case. Milli and mega do not, so mN and mPa are read as written.
_ANY_CASE = "N kN kgf lbf kip kips m cm mm in ft s kg Pa kPa MPa GPa psi ksi K degC degF deg rad kNm Nmm"
_BY_FOLDED = {name.lower(): name for name in _ANY_CASE.split()}


def is_quantity(value: Any) -> bool:
    return isinstance(value, str) and _QUANTITY.fullmatch(value) is not None


class Units:
    """`table` is None if the file has none."""

    def __init__(self, table: Any) -> None:
        self.names: dict[str, str] = {}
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
                fits = _parsed(name).is_compatible_with(_DEFAULTS[key])
            except ModelError as error:
                raise ModelError(f"units: {key}: {error}") from None
            if not fits:
                raise ModelError(f'units: {key}: "{name}" is not a unit of {key}.')

    def convert(self, text: str, dimension: Dimension) -> float:
        """To the file's own units, or to radians."""
        number, name = _QUANTITY.fullmatch(text).groups()  # pyright: ignore[reportOptionalMemberAccess]
        unit, powers = _parsed(name), {key: power for key, power in zip(_DEFAULTS, dimension, strict=False) if power}
        if powers and not self.names:
            raise ModelError(f'"{text}" needs a [units] table, which says what the bare numbers and the results mean.')
        wanted = _parsed("rad") ** int(dimension.is_angle)
        for key, power in powers.items():
            wanted = wanted * _parsed(self.names[key]) ** power
        turns = "radian" in str((1 * unit).to_root_units().units)
        if not unit.is_compatible_with(wanted) or (not powers and turns != dimension.is_angle):
            kind = " × ".join(key if power == 1 else f"{key}^{power}" for key, power in powers.items())
            kind = kind or ("an angle" if dimension.is_angle else "a bare number")
            raise ModelError(f'"{text}" has the wrong dimension. It must be {kind}.')
        return float((float(number) * unit).to(wanted).magnitude)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    rest = re.sub(r"^1\s*(?=/)", "", text.strip()).translate(str.maketrans("²³⁴⁶⁻¹", "2346-1"))
    unit, place = _registry().dimensionless, 0
    while place < len(rest) or not rest:
        term = _TERM.match(rest, place)
        if term is None:
            raise ModelError(f'"{text}" is not a unit. Write it like "kN/m^2", with no brackets.')
        (operator, name, power), place = term.groups(), term.end()
        name = name if name == "mPa" else _BY_FOLDED.get(name.lower(), name)
        try:
            unit = unit * _registry().Unit(_SPELLINGS.get(name, name)) ** (
                int(power or 1) * (-1 if operator == "/" else 1)
            )
        except (AttributeError, TypeError, ValueError):
            raise ModelError(f'"{name}" is not a unit that Pint knows.') from None
    return unit
