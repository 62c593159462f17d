"""The `analysis` table of a model file: its numbers in the file's units, and the records that it names."""

import math
import re
from typing import Any

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.quantities import ACCELERATION, FORCE, LENGTH, MOVES, PURE, TIME, Reader, needs_reading
from jaxbeam.files.records import read_table
from jaxbeam.files.units import Dimension
from jaxbeam.numerics.arrays import is_traced

Keys = tuple[str, ...]

_NAMES = ("type", "combination", "path", "until.node", "of.node", "of.member", "moving.path")
_DIMENSIONS = {
    "max_force": FORCE,
    "direction": FORCE,
    "of.at": LENGTH,
    "lane": Dimension(1, -1),
    "damping.stiffness": TIME,
    "damping.mass": Dimension(time=-1, angle=1),
    "omega": Dimension(time=-1, angle=1),
    "times": TIME,
    "moving.direction": FORCE,
    "moving.speed": Dimension(length=1, time=-1),
}
# Of the second column of a table against time, by its keyword; and the levels of keys down to the table.
_TABLES = {"ground": (ACCELERATION, 2), "functions": (PURE, 2), "spectrum": (ACCELERATION, 1)}
_RECORD = ("file", "units", "scale", "step", "column")


def read_options(table: dict[str, Any], reader: Reader) -> dict[str, Any]:
    def dimension(keys: Keys, index: int | None) -> Dimension:
        if keys == ("until", "value"):
            return MOVES.get(str(table["until"].get("dof"))[:1], PURE)
        if keys[0] == "initial":
            return MOVES.get(keys[-1][:1], PURE)._replace(time=-("velocities" in keys[1:2]))
        if keys[0] in _TABLES:
            return TIME if index == 0 else _TABLES[keys[0]][0]
        return (LENGTH, FORCE)[bool(index)] if keys[-1] == "axles" else _DIMENSIONS.get(".".join(keys), PURE)

    def read(keys: Keys, value: Any, index: int | None = None) -> Any:
        is_table = keys[0] in _TABLES and len(keys) == _TABLES[keys[0]][1] and index is None
        is_record = is_table and (isinstance(value, dict) or (isinstance(value, str) and _names_a_file(value)))
        if isinstance(value, dict) and not is_record:
            return {name: read((*keys, name), entry) for name, entry in value.items()}
        if isinstance(value, list):
            return [read(keys, entry, i) for i, entry in enumerate(value)]
        try:
            if is_record:
                return _record(value, reader, _TABLES[keys[0]][0])
            if ".".join(keys) in _NAMES or not isinstance(value, str) or not needs_reading(value):
                return value
            number = reader.number(value, dimension(keys, index))
            return number * _radians_a_cycle(value, reader) if keys == ("omega",) else number
        except ModelError as error:
            raise ModelError(f"analysis: {'.'.join(keys)}: {error}") from None

    return {name: read((name,), entry) for name, entry in table.items()}


def _names_a_file(text: str) -> bool:
    return not needs_reading(text) or bool(re.search(r"\.[A-Za-z]\w{1,3}$", text))


def _radians_a_cycle(text: str, reader: Reader) -> float:
    """Pint takes a hertz for one per second."""
    given = reader.parameters.resolve(text)[1] if "$" in text else text
    return math.tau if isinstance(given, str) and re.search(r"hz|hertz|cps", given, re.IGNORECASE) else 1.0


def _record(given: str | dict[str, Any], reader: Reader, dimension: Dimension) -> Any:
    entry: dict[str, Any] = {"file": given} if isinstance(given, str) else dict(given)
    for key in set(entry) - set(_RECORD):
        raise ModelError(unknown("key", key, _RECORD))
    if not isinstance(entry.get("file"), str):
        raise ModelError('a record needs the key "file", with its name.')

    def number(value: Any, kind: Dimension) -> Any:
        return reader.number(value, kind) if needs_reading(value) else value

    scale, step = number(entry.get("scale", 1.0), PURE), number(entry.get("step"), TIME)
    if not is_traced(scale) and (isinstance(scale, bool) or not isinstance(scale, int | float)):
        raise ModelError(f"scale must be a number, not {scale!r}.")
    path = reader.folder / entry["file"]
    rows = read_table(path, reader.units, dimension, entry.get("units"), step, entry.get("column"))
    return rows * [1, 0] + scale * (rows * [0, 1])
