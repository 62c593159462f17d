"""From a model to the data of its file: the inverse of `building`."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.files.building import declarations, read_section
from jaxbeam.files.toml_text import inline
from jaxbeam.model.fields import equal_in_value
from jaxbeam.model.loads import Gravity, Temperature
from jaxbeam.model.member import ENDS
from jaxbeam.model.model import Model
from jaxbeam.model.notes import notes_of
from jaxbeam.model.section import Section
from jaxbeam.model.taper import Recipe, Taper, is_taper
from jaxbeam.numerics.arrays import is_traced

Entry = dict[str, Any]


class NamedSection(NamedTuple):
    section: Section
    entry: Entry


def describe(model: Model, units: Mapping[str, str] | None = None) -> dict[str, Any]:
    sections, names = named_sections(model, units)
    members = {name: _given(member, section=names[id(member.section)]) for name, member in model.members.items()}
    for entry in (entry for entry in members.values() if "release" in entry):
        entry["release"] = _release(entry["release"])
    document = {
        "title": model.title,
        "up": model.up,
        "units": dict(units or {}),
        "sections": {name: named.entry for name, named in sections.items()},
        "nodes": plain(model.nodes),
        "members": members,
        "supports": {node: _support(_given(support)) for node, support in model.supports.items()},
        "masses": plain(model.masses),
        "links": list(map(_given, model.links)),
        "loads": list(map(_load, model.loads)),
        "combinations": plain(model.combinations),
    }
    return {key: value for key, value in document.items() if value}


def plain(value: Any) -> Any:
    """In the types that a file has."""
    if isinstance(value, Taper):
        if not value.is_polynomial:
            raise ModelError("a property that tapers as a shape's does can be written only as part of that shape.")
        return {"taper": plain(value.values)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, str | bool):
        return value
    if is_traced(value):
        raise ModelError("a model whose numbers are traced cannot be written. Do it outside the transform.")
    return list(map(plain, value)) if isinstance(value, list | tuple) or np.ndim(value) else float(value)


def _given(item: Any, **replaced: Any) -> Entry:
    """The fields that differ from their defaults, those that place the item first."""
    entry = {}
    for field in sorted(
        dataclasses.fields(item), key=lambda field: (field.kw_only, field.name in ("case", "constant"))
    ):
        if (value := replaced.get(field.name, getattr(item, field.name))) is None:
            continue
        value, default = plain(value), field.default
        if value not in ({}, []) and not (isinstance(default, bool | float | str) and value == default):
            entry[field.name] = value
    return entry


def _release(words: list[str]) -> Any:
    pairs = [word.partition(".")[::2] for word in words]
    by_end = {end: [dof for other, dof in pairs if other == end] for end, _ in pairs}
    if [f"{end}.{dof}" for end, dofs in by_end.items() for dof in dofs] == words:
        return by_end
    return "both" if tuple(words) == ENDS else words[0] if len(words) == 1 else words


def _support(entry: Entry) -> Any:
    return entry if list(entry) != ["fix"] else entry["fix"][0] if len(entry["fix"]) == 1 else entry["fix"]


def _load(load: Any) -> Entry:
    """A file tells the kind of a load by its keys."""
    entry = _given(load)
    if isinstance(load, Gravity) and entry.keys().isdisjoint(("gx", "gy", "gz")):
        return {"gy": 0.0} | entry
    if isinstance(load, Temperature) and entry.keys().isdisjoint(("uniform", "difference", "difference_z")):
        return entry | {"uniform": 0.0}
    return entry


def named_sections(
    model: Model, units: Mapping[str, str] | None = None
) -> tuple[dict[str, NamedSection], dict[int, str]]:
    """The distinct sections by name, and the name of each by its identity."""
    named: dict[str, NamedSection] = {}
    names, by_content, counts = {}, {}, collections.Counter()
    reader, written = declarations({"units": dict(units)} if units else {}), {}
    for member_name, member in model.members.items():
        if id(section := member.section) in names:
            continue
        leaves, tree = jax.tree.flatten(section)
        if (numbers := (tree, inline(plain(leaves)))) not in written:
            written[numbers] = _section_entry(section, reader, f'member "{member_name}"')
        entry, given = written[numbers], notes_of(section).get("name")
        if (content := (given, inline(entry))) not in by_content:
            stem = name = given or entry.get("catalogue") or entry.get("shape", "section")
            while name in named or name == entry.get("shape", "section") != given:
                counts[stem] += 1
                name = f"{stem}_{counts[stem]}"
            by_content[content], named[name] = name, NamedSection(section, entry)
        names[id(section)] = by_content[content]
    return named, names


def _section_entry(section: Section, reader: Any, where: str) -> Entry:
    """The shortest form that gives the same section back."""
    for recipe in _recipes(section):
        with contextlib.suppress(ModelError):
            made = getattr(Section, recipe.shape)(**recipe.arguments)
            changed = {
                field.name: getattr(section, field.name)
                for field in dataclasses.fields(section)
                if not equal_in_value(getattr(section, field.name), getattr(made, field.name))
            }
            entry = plain({key: value for key, value in (recipe.arguments | changed).items() if value is not None})
            entry = {"catalogue": entry.pop("name")} | entry if "name" in entry else {"shape": recipe.shape} | entry
            for tried in ({key: value for key, value in entry.items() if key != "length"}, entry):
                with contextlib.suppress(ModelError):
                    if equal_in_value(read_section(tried, where, reader), section):
                        return tried
    try:
        return _given(section)
    except ModelError as error:
        raise ModelError(f"{where}: {error}") from None


def _recipes(section: Section) -> Iterator[Recipe]:
    if "recipe" in notes_of(section):
        yield notes_of(section)["recipe"]
    tapers = (leaf for leaf in jax.tree.leaves(section, is_taper) if is_taper(leaf) and not leaf.is_polynomial)
    if (taper := next(tapers, None)) is not None:
        yield taper.recipe
