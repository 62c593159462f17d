"""A model file's `[units]`, and numbers that name their own, by Pint. A name that means two things is refused."""

import functools
import math
import re
from typing import Any, NamedTuple

from jaxbeam.errors import ModelError, unknown

# Pint would evaluate an expression, so it is handed one name at a time. A hyphen between two names multiplies them.
_TERM = re.compile(r"\s*([-*/·⋅.]?)\s*([A-Za-z_°µμ]+)(?:(?:\^|\*\*)?(-?\d))?\s*")
_DEGREES_OF = re.compile(
    r"(?:deg(?:ree)?s?\.?|[°º])[\s_]*([cfkr])(?:elsius|entigrade|ahrenheit|elvin|ankine)?(?![a-z])", re.IGNORECASE
)
_SYMBOLS = str.maketrans(dict(zip("²³⁴⁶⁻¹", "2346-1", strict=True)) | {"℃": "degC", "℉": "degF"})

# In structures these mean one thing in any letter case. Milli and mega do not, so mN and mPa are read as written.
_ANY_CASE = (
    "N kN kgf lb lbs lbf lbm kip kips m cm mm in ft s kg Pa kPa MPa GPa psi ksi psf ksf plf klf pcf kcf pci K degC "
    "degF deg rad kNm Nmm tonne tonnes celsius fahrenheit kelvin"
)
_BY_FOLDED = {name.lower(): name for name in _ANY_CASE.split()} | {"k": "k"}
_SPELLINGS = {
    **{force + length: f"{force}*{length}" for force in ("N", "kN", "MN") for length in ("m", "cm", "mm")},
    **{"psf": "lbf/ft**2", "ksf": "kip/ft**2", "plf": "lbf/ft", "klf": "kip/ft"},
    **{"pcf": "lb/ft**3", "kcf": "klb/ft**3", "pci": "lb/in**3", "lbm": "lb"},
    **{"°": "deg", "k": "K", "C": "degC", "F": "degF"},
}
# Where the first reading has the wrong dimension. A pound may be a mass or a force, and g may be gravity.
_AS_FORCES = {
    **{"lb": "lbf", "lbs": "lbf", "pound": "lbf", "pounds": "lbf", "klb": "kip", "k": "kip"},
    **{"pcf": "lbf/ft**3", "kcf": "kip/ft**3", "pci": "lbf/in**3"},
    **{"g": "standard_gravity", "G": "standard_gravity", "gal": "galileo", "GAL": "galileo"},
}

_TONS = 'a metric, a short or a long ton. Write "tonne", "short_ton" or "long_ton"'
_FORCES = '"tf" (metric), "short_ton_force" or "long_ton_force"'
_AMBIGUOUS = {
    r"(k|kilo|mega)?tons?": f"{_TONS} for a mass, and {_FORCES} for a force",
    r"(k|kilo|mega)?(tons?_?f(orce)?|force_ton)|t[sl]f|tsi": f"a metric, a short or a long ton. Write {_FORCES}",
    r"mts?": 'a metre, a metric ton or a thousandth of one. Write "m", "tonne" or "kg"',
    r"grads?|grd": 'a degree or a 400th of a turn. Write "deg" or "gon"',
    r"cwt|hundredweights?": '100 or 112 pounds. Write "short_hundredweight" or "long_hundredweight"',
}
# Pint takes any prefix before any unit, and so finds a gigaradian in a misspelling.
_METRIC = ("meter", "gram", "second", "kelvin", "newton", "pascal", "bar", "hertz", "joule", "force_gram", "liter")
_METRIC_PREFIXES = ("nano", "micro", "milli", "centi", "deci", "deca", "hecto", "kilo", "mega", "giga", "tera")
_OTHER_PREFIXES = {"radian": ("milli", "micro"), "inch": ("micro",), "degree": ("milli",)}


@functools.cache
def registry() -> Any:
    import pint

    return pint.UnitRegistry()


@functools.lru_cache(maxsize=256)
def parse_unit(text: str, *, as_force: bool = False) -> Any:
    """A product of Pint's units. A temperature is a difference of temperatures."""
    rest = re.sub(r"^1\s*(?=/)", "", text.strip()).translate(_SYMBOLS)
    rest = _DEGREES_OF.sub(lambda matched: f"deg{matched[1].upper()}", rest)
    unit, place = registry().dimensionless, 0
    while place < len(rest) or not rest:
        term = _TERM.match(rest, place)
        if term is None or (term[1] == "-" and not place):
            raise ModelError(f'"{text}" is not a unit. Write it like "kN/m^2", with no brackets.')
        (operator, name, power), place = term.groups(), term.end()
        unit = unit * _named(name, as_force) ** (int(power or 1) * (-1 if operator == "/" else 1))
    return unit


def _named(typed: str, as_force: bool) -> Any:
    import pint

    for pattern, meanings in _AMBIGUOUS.items():
        if re.fullmatch(pattern, typed, re.IGNORECASE):
            raise ModelError(f'"{typed}" is ambiguous: it could be {meanings}.')
    name = typed if typed == "mPa" else _BY_FOLDED.get(typed.lower(), typed)
    name = (as_force and _AS_FORCES.get(name)) or _SPELLINGS.get(name, name)
    try:
        unit = registry().Unit(name)
        if f"delta_{unit}" in registry():
            return registry().Unit(f"delta_{unit}")
        is_linear = math.isclose(*((size * (2 * unit / size).to_root_units()).magnitude for size in (1, 2)))
    except (pint.PintError, AttributeError, TypeError, ValueError):
        raise ModelError(f'"{typed}" is not a unit that Pint knows.') from None
    prefix, base, _ = next(iter(registry().parse_unit_name(name)), ("", "", ""))
    usual = _METRIC_PREFIXES if base in _METRIC else _OTHER_PREFIXES.get(base, ("kilo", "mega"))
    if not is_linear or (prefix and prefix not in usual and not name.startswith(prefix)):
        raise ModelError(f'"{typed}" would be read as a {unit}, which is no unit of structures. Check its spelling.')
    return unit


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
        """Convert a quantity to the file's own units, or to radians."""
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
