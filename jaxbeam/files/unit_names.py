"""The names of units as engineers type them, and those that are refused because they mean two things."""

import functools
import math
import re
from typing import Any

from jaxbeam.errors import ModelError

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
# Where the first reading has the wrong dimension. A pound is a mass or a force, as the field asks.
_AS_FORCES = {
    **{"lb": "lbf", "lbs": "lbf", "pound": "lbf", "pounds": "lbf", "klb": "kip", "k": "kip"},
    **{"pcf": "lbf/ft**3", "kcf": "kip/ft**3", "pci": "lbf/in**3"},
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
