"""A model as tables, from which it can be built again. They hold what its file would."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from jaxbeam.errors import ModelError
from jaxbeam.files.describing import describe, named_sections, plain
from jaxbeam.model.model import Model
from jaxbeam.model.taper import Taper, is_taper
from jaxbeam.report.tables import Part, Table

Entries = dict[str, dict[str, Any]]

_PLANE = ("E", "A", "I", "As", "Mp", "Np")
_SPACE = ("E", "G", "A", "I", "Iy", "J", "Cw", "As", "Asz", "shear_centre", "wagner", "wagner_warping", "Mp", "Np")
_SPACE += ("Mpy", "Tp")
_SPACE_ONLY = ("Iy", "J", "Cw", "Asz", "shear_centre", "wagner", "wagner_warping", "centroid", "principal_angle")
_SPACE_ONLY += ("Mpy", "Tp")
_FIRST = ("shape", "catalogue", "depth", "width", "web", "flange", "diameter", "thickness", "E", "A", "I")
_LOADS = {
    "NodalLoad": "Nodal loads",
    "PointLoad": "Point loads",
    "LineLoad": "Line loads",
    "Temperature": "Temperatures",
}
_BY_KEY = ("springs", "dampers", "settle", "offsets")  # dictionaries that have a column for each key


def model_entries(model: Model) -> dict[str, Entries]:
    """By the name of each table, its rows by name."""
    try:
        sections = named_sections(model)[0]
    except ModelError:  # a file cannot hold its tapers, and a table shows five values of each
        model = jax.tree.map(lambda leaf: Taper(*leaf.values) if is_taper(leaf) else leaf, model, is_leaf=is_taper)
        sections = named_sections(model)[0]
    data, hidden = describe(model), ("outline", *_SPACE_ONLY * (model.dimension == 2))
    supports = {node: plain(_set_fields(support)) for node, support in model.supports.items()}
    masses = data.get("masses", {}).items()
    return {
        "nodes": {name: dict(zip("xyz", point, strict=False)) for name, point in data["nodes"].items()},
        "members": data["members"],
        "sections": {name: {k: v for k, v in one.entry.items() if k not in hidden} for name, one in sections.items()},
        "properties": {name: _properties(one.section, model.dimension) for name, one in sections.items()},
        "supports": supports,
        "masses": {
            node: {"masses": mass} if isinstance(mass, dict) else {"masses": {"all": mass}} for node, mass in masses
        },
        "links": {str(number): link for number, link in enumerate(data.get("links", ()), 1)},
        "loads": {str(number): load for number, load in enumerate(data.get("loads", ()), 1)},
        "combinations": data.get("combinations", {}),
    }


def _set_fields(item: Any) -> dict[str, Any]:
    values = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    return {
        key: value
        for key, value in values.items()
        if value is not None and (not hasattr(value, "__len__") or len(value))
    }


def _properties(section: Any, dimension: int) -> dict[str, Any]:
    """One that tapers is given at both ends."""

    def at_ends(value: Any) -> Any:
        return Taper(value.at(0.0), value.at(1.0)) if is_taper(value) else value

    given = {key: getattr(section, key) for key in (_PLANE if dimension == 2 else _SPACE)}
    return plain(
        {key: jax.tree.map(at_ends, value, is_leaf=is_taper) for key, value in given.items() if value is not None}
    )


def flattened(entry: Mapping[str, Any]) -> dict[str, Any]:
    nested = {key: value for key, value in entry.items() if key in (*_BY_KEY, "masses")}
    flat = {key: value for key, value in entry.items() if key not in nested}
    return flat | {f"{key}.{part}": item for key, value in nested.items() for part, item in value.items()}


def model_parts(model: Model) -> list[Part]:
    entries = model_entries(model)
    kinds = dict(zip(entries["loads"], (type(load).__name__ for load in model.loads), strict=True))
    is_derived = any({"shape", "catalogue"} & entry.keys() for entry in entries["sections"].values())
    parts: list[Part] = [
        f"Up is {model.up}." if model.up else "",
        _table("Sections", "section", entries["sections"], first=_FIRST)._replace(units={"fy": "F/L²"}),
        _table("Properties of the sections", "section", entries["properties"] if is_derived else {}, digits=6),
        _table("Nodes", "node", entries["nodes"]),
        _table("Members", "member", entries["members"])._replace(units={"start": None, "end": None}),
        _table("Supports", "node", entries["supports"]),
        _table("Links", "link", entries["links"]),
        _table("Masses", "node", entries["masses"]),
    ]
    for kind in dict.fromkeys(kinds.values()):
        loads = {number: load for number, load in entries["loads"].items() if kinds[number] == kind}
        couples = dict.fromkeys(("mx", "my", "mz"), "F") if kind == "LineLoad" else {}
        parts.append(_table(_LOADS.get(kind, kind), "load", loads, first=("case",))._replace(units=couples))
    factors = _table("Combinations", "combination", entries["combinations"], flatten=False)
    return [*parts, factors._replace(units=dict.fromkeys(model.cases))]


def _table(
    heading: str, label: str, entries: Entries, *, first: Iterable[str] = (), digits: int = 10, flatten: bool = True
) -> Table:
    rows = {name: flattened(entry) if flatten else entry for name, entry in entries.items()}
    used = {key: None for row in rows.values() for key in row}
    keys = list({key: None for key in first if key in used} | used)
    lines = [[name, *(_cell(row.get(key, ""), digits) for key in keys)] for name, row in rows.items()]
    return Table(heading, 1, [[label, *keys], *lines] if lines else [])


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, dict) and list(value) == ["taper"]:
        return " → ".join(_cell(item, digits) for item in value["taper"])
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_cell(item, digits)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(
            f"({_cell(item, digits)})" if isinstance(item, list) else _cell(item, digits) for item in value
        )
    return "yes" if value is True else value if isinstance(value, str) else f"{value:.{digits}g}"
