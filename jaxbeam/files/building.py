"""From the data of a model file to a model."""

import functools
from collections.abc import Callable
from typing import Any

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files import schema
from jaxbeam.files.options import read_options
from jaxbeam.files.parameters import Parameters
from jaxbeam.files.quantities import Reader
from jaxbeam.files.schema import validate
from jaxbeam.files.units import Units
from jaxbeam.model.loads import AnyLoad, Gravity, LineLoad, NodalLoad, PointLoad, Temperature
from jaxbeam.model.member import Member
from jaxbeam.model.model import Model
from jaxbeam.model.naming import check_sizes
from jaxbeam.model.section import Section
from jaxbeam.model.support import Support

Check = Callable[[type[schema.Entry], Any, str], Any]


def declarations(data: Any) -> Reader:
    """The file's own parameters, and its units."""
    table = data if isinstance(data, dict) else {}
    # A newer format may have keys that this one lacks, so its number is read first.
    if table.get("format", schema.FORMAT) != schema.FORMAT:
        raise ModelError(f"format = {data['format']!r}, but this version of jaxbeam reads format {schema.FORMAT}.")
    return Reader(Parameters(table.get("parameters", {})), Units(table.get("units")))


def build(data: Any, reader: Reader) -> tuple[Model, dict[str, Any]]:
    """The model, and the file's `analysis` table."""
    check = functools.partial(validate, reader=reader)
    document = check(schema.Document, data, "top level")
    check_sizes(document.members, document.loads, document.combinations)
    sections = {name: _section(entry, f'section "{name}"', check) for name, entry in document.sections.items()}
    model = Model(
        nodes=document.nodes,
        members={name: _member(entry, f'member "{name}"', sections, check) for name, entry in document.members.items()},
        supports={node: _support(entry, f'support at "{node}"', check) for node, entry in document.supports.items()},
        loads=[_load(entry, f"load {number}", check) for number, entry in enumerate(document.loads, 1)],
        masses=document.masses,
        title=document.title,
        combinations=document.combinations,
    )
    return model, read_options(document.analysis, reader)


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
    if entry.keys() & {"gx", "gy", "gz"}:
        return Gravity(**check(schema.GravityEntry, entry, f"{place} (gravity)").given())
    if "member" not in entry:
        known = {key: None for kind in schema.LOADS for key in kind.model_fields}
        strange = [unknown("key", key, known) for key in entry if key not in known]
        raise ModelError(f"{place}: {strange[0]}" if strange else f'{place} needs the key "node" or "member".')
    if entry.keys() & {"uniform", "difference"}:
        return Temperature(**check(schema.TemperatureEntry, entry, f"{place} (a temperature)").given())
    if entry.keys() & {"at", "fx", "fy", "fz"}:
        return PointLoad(**check(schema.PointLoadEntry, entry, f"{place} (a point load)").given())
    return LineLoad(**check(schema.LineLoadEntry, entry, f"{place} (a line load)").given())
