"""The numbers of a model file's `analysis` table. The verb itself checks the rest."""

from typing import Any

from jaxbeam.errors import ModelError
from jaxbeam.files.quantities import FORCE, LENGTH, MOVES, PURE, Reader, needs_reading
from jaxbeam.files.units import Dimension

_NAMES = ("type", "combination", "path", "until.node", "of.node", "of.member")
_DIMENSIONS = {
    "max_force": FORCE,
    "direction": FORCE,
    "of.at": LENGTH,
    "damping.stiffness": Dimension(time=1),
    "damping.mass": Dimension(time=-1, angle=1),
}


def read_options(table: dict[str, Any], reader: Reader) -> dict[str, Any]:
    def dimension(key: str, index: int) -> Dimension:
        if key == "until.value":
            return MOVES.get(str(table["until"].get("dof"))[:1], PURE)
        return (LENGTH, FORCE)[index > 0] if key == "axles" else _DIMENSIONS.get(key, PURE)

    def read(key: str, value: Any, index: int = 0) -> Any:
        if isinstance(value, dict):
            return {name: read(f"{key}.{name}".removeprefix("."), entry) for name, entry in value.items()}
        if isinstance(value, list):
            return [read(key, entry, i) for i, entry in enumerate(value)]
        try:
            return reader.number(value, dimension(key, index)) if key not in _NAMES and needs_reading(value) else value
        except ModelError as error:
            raise ModelError(f"analysis: {key}: {error}") from None

    return read("", table)
