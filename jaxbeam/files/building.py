"""From the data of a model file to a model."""

import functools
from collections.abc import Callable
from typing import Any

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files import schema
from jaxbeam.files.parameters import Parameters, is_reference
from jaxbeam.files.schema import validate
from jaxbeam.model.loads import LineLoad, NodalLoad, PointLoad
from jaxbeam.model.member import Member
from jaxbeam.model.model import AnyLoad, Model
from jaxbeam.model.section import Section
from jaxbeam.model.support import Support

Check = Callable[[type[schema.Entry], Any, str], Any]


def declared_parameters(data: Any) -> Parameters:
    # A newer format may have keys that this one lacks, so its number is read first.
    if isinstance(data, dict) and data.get("format", schema.FORMAT) != schema.FORMAT:
        raise ModelError(f"format = {data['format']!r}, but this version of jaxbeam reads format {schema.FORMAT}.")
    return Parameters(data.get("parameters", {}) if isinstance(data, dict) else {})


def build(data: Any, parameters: Parameters) -> tuple[Model, dict[str, Any]]:
    """The model, and the file's `analysis` table."""
    check = functools.partial(validate, parameters=parameters)
    document = check(schema.Document, data, "top level")
    sections = {name: _section(entry, f'section "{name}"', check) for name, entry in document.sections.items()}
    model = Model(
        nodes=document.nodes,
        members={name: _member(entry, f'member "{name}"', sections, check) for name, entry in document.members.items()},
        supports={node: _support(entry, f'support at "{node}"', check) for node, entry in document.supports.items()},
        loads=[_load(entry, f"load {number}", check) for number, entry in enumerate(document.loads, 1)],
        masses=document.masses,
        title=document.title,
    )
    return model, _options(document.analysis, parameters)


def _options(table: dict[str, Any], parameters: Parameters) -> dict[str, Any]:
    def option(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return _options(value, parameters)
        try:
            return parameters.resolve(value) if is_reference(value) and key != "node" else value
        except ModelError as error:
            raise ModelError(f"analysis: {key}: {error}") from None

    return {key: option(key, value) for key, value in table.items()}


def _section(entry: Any, place: str, check: Check) -> Section:
    if not isinstance(entry, dict) or "shape" not in entry:
        return Section(**check(schema.SectionEntry, entry, place).given())
    sizes = dict(entry)
    shape = str(sizes.pop("shape"))
    if shape not in schema.SHAPES:
        raise ModelError(f"{place}: {unknown('shape', shape, schema.SHAPES)}")
    fields = check(schema.SHAPES[shape], sizes, place).given()
    try:
        return getattr(Section, shape)(**fields)
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def _member(entry: Any, place: str, sections: dict[str, Section], check: Check) -> Member:
    fields = check(schema.MemberEntry, entry, place).given()
    section = fields.pop("section", None)
    if not isinstance(section, str):
        return Member(section=_section(section, f"{place}: section", check), **fields)
    if section not in sections:
        raise ModelError(f"{place}: {unknown('section', section, sections)}")
    return Member(section=sections[section], **fields)


def _support(entry: Any, place: str, check: Check) -> Support:
    table = {"fix": entry} if isinstance(entry, str | list) else entry
    return Support(**check(schema.SupportEntry, table, place).given())


def _load(entry: dict[str, Any], place: str, check: Check) -> AnyLoad:
    if "node" in entry and "member" in entry:
        raise ModelError(f"{place} names both a node and a member. Choose one.")
    if "node" in entry:
        return NodalLoad(**check(schema.NodalLoadEntry, entry, f"{place} (on a node)").given())
    if "member" not in entry:
        known = (
            schema.NodalLoadEntry.model_fields | schema.PointLoadEntry.model_fields | schema.LineLoadEntry.model_fields
        )
        strange = [unknown("key", key, known) for key in entry if key not in known]
        raise ModelError(f"{place}: {strange[0]}" if strange else f'{place} needs the key "node" or "member".')
    if entry.keys() & {"at", "fx", "fy", "fz"}:
        return PointLoad(**check(schema.PointLoadEntry, entry, f"{place} (a point load)").given())
    return LineLoad(**check(schema.LineLoadEntry, entry, f"{place} (a line load)").given())
