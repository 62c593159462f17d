"""From the data of a model file to a model, and to the options of its analysis."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files import schema
from jaxbeam.files.options import read_options
from jaxbeam.files.quantities import LENGTH, Parameters, Reader, needs_reading
from jaxbeam.files.schema import check_entry
from jaxbeam.files.units import Dimension, Units
from jaxbeam.model.catalogue import METRES
from jaxbeam.model.link import Link
from jaxbeam.model.loads import AnyLoad, Gravity, LineLoad, NodalLoad, PointLoad, Temperature
from jaxbeam.model.member import Member
from jaxbeam.model.model import Model
from jaxbeam.model.naming import check_sizes
from jaxbeam.model.notes import noted
from jaxbeam.model.rows import LINEAR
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
    check = functools.partial(check_entry, reader=reader)
    document = check(schema.Document, data, "top level")
    check_sizes(document.members, document.loads, document.combinations)
    sections = {
        name: noted(read_section(entry, f'section "{name}"', reader), name=name)
        for name, entry in document.sections.items()
    }
    loads = [_load(entry, f"load {number}", check) for number, entry in enumerate(document.loads, 1)]
    model = Model(
        nodes=document.nodes,
        members={
            name: _member(entry, f'member "{name}"', sections, reader) for name, entry in document.members.items()
        },
        supports={node: _support(entry, f'support at "{node}"', check) for node, entry in document.supports.items()},
        loads=map(_as_written, loads, document.loads) if document.saved_by else loads,
        masses={node: _mass(entry, f'mass at "{node}"', check) for node, entry in document.masses.items()},
        title=document.title,
        combinations=document.combinations,
        up=document.up,
        links=[
            Link(**check(schema.LinkEntry, entry, f"link {i}").given()) for i, entry in enumerate(document.links, 1)
        ],
    )
    return noted(model, units=reader.units.names), read_options(document.analysis, reader)


def read_section(entry: Any, where: str, reader: Reader) -> Section:
    make, kind = Section, schema.SectionEntry
    if isinstance(entry, dict) and "shape" in entry:
        entry = dict(entry)
        if (shape := str(entry.pop("shape"))) not in schema.SHAPES:
            raise ModelError(f"{where}: {unknown('shape', shape, schema.SHAPES)}")
        make, kind = getattr(Section, shape), schema.SHAPES[shape]
    elif isinstance(entry, dict) and "catalogue" in entry:
        make, kind = functools.partial(_from_catalogue, reader.units), schema.CatalogueEntry
    elif isinstance(entry, dict) and "stiffness" in entry:
        make, kind = functools.partial(_from_stiffness, reader), schema.StiffnessEntry
    fields = check_entry(kind, entry, where, reader).given()
    try:
        return make(**fields | {"fibres": _fibres(fields.get("fibres"), reader)})
    except ModelError as error:
        raise ModelError(f"{where}: {error}") from None


def _from_catalogue(units: Units, catalogue: str, length: Any = None, **fields: Any) -> Section:
    if not units.names and length is None:
        raise ModelError(f'"{catalogue}" needs a [units] table, which says in which unit of length to give its sizes.')
    own = 1 / units.convert("1 m", LENGTH) if units.names else None
    section = Section.catalogue(catalogue, length=length if length is not None else own, **fields)  # pyright: ignore[reportArgumentType]
    if own and length and not math.isclose(METRES.get(length) or length, own):
        raise ModelError(f"length = {length!r} is not the unit of length in the [units] table.")
    return section


def _from_stiffness(reader: Reader, stiffness: list[list[Any]], **fields: Any) -> Section:
    """A row or a column of moments has a length more."""
    matrix = [
        [_lengths(entry, reader, Dimension(1, (i > 2) + (j > 2))) for j, entry in enumerate(row)]
        for i, row in enumerate(stiffness)
    ]
    return Section.from_stiffness(matrix, **fields)


def _fibres(given: Any, reader: Reader) -> Any:
    """The third number of a fibre is an area."""

    def fibre(point: Any) -> Any:
        if not isinstance(point, list):
            return _lengths(point, reader)
        return [_lengths(size, reader, Dimension(length=1 + (i == 2))) for i, size in enumerate(point)]

    return list(map(fibre, given)) if isinstance(given, list) else given


def _lengths(given: Any, reader: Reader, dimension: Dimension = LENGTH) -> Any:
    """Any nest of them. The model checks its form."""
    return jax.tree.map(lambda size: reader.number(size, dimension) if needs_reading(size) else size, given)


def _member(entry: Any, where: str, sections: dict[str, Section], reader: Reader) -> Member:
    fields = check_entry(schema.MemberEntry, entry, where, reader).given()
    section = fields.pop("section", None)
    if isinstance(section, str) and section not in sections:
        raise ModelError(f"{where}: {unknown('section', section, sections)}")
    section = sections[section] if isinstance(section, str) else read_section(section, f"{where}: section", reader)
    try:
        return Member(section=section, **fields | {"bow": _lengths(fields.get("bow"), reader)})
    except ModelError as error:
        raise ModelError(f"{where}: bow: {error}") from None


def _mass(entry: Any, where: str, check: Check) -> Any:
    return check(schema.MassByDof if isinstance(entry, dict) else schema.PointMass, {"mass": entry}, where).mass


def _support(entry: Any, where: str, check: Check) -> Support:
    table = {"fix": entry} if isinstance(entry, str | list) else entry
    return Support(**check(schema.SupportEntry, table, where).given())


def _as_written(load: AnyLoad, entry: dict[str, Any]) -> AnyLoad:
    """A uniform intensity is read as a pair. In a saved model it stays one number, as it was."""
    uniform = [key for key in LINEAR if key in entry and not isinstance(entry[key], list)]
    sizes = {key: size[0] for key in uniform if isinstance(size := getattr(load, key), tuple)}
    return dataclasses.replace(load, **sizes)


def _load(entry: dict[str, Any], where: str, check: Check) -> AnyLoad:
    if "node" in entry and "member" in entry:
        raise ModelError(f"{where} names both a node and a member. Choose one.")
    if "node" in entry:
        return NodalLoad(**check(schema.NodalLoadEntry, entry, f"{where} (on a node)").given())
    if entry.keys() & {"gx", "gy", "gz"}:
        return Gravity(**check(schema.GravityEntry, entry, f"{where} (gravity)").given())
    if "member" not in entry:
        known = {key: None for kind in schema.LOADS for key in kind.model_fields}
        strange = [unknown("key", key, known) for key in entry if key not in known]
        raise ModelError(f"{where}: {strange[0]}" if strange else f'{where} needs the key "node" or "member".')
    if entry.keys() & {"uniform", "difference", "difference_z"}:
        return Temperature(**check(schema.TemperatureEntry, entry, f"{where} (a temperature)").given())
    if entry.keys() & {"at", "fx", "fy", "fz"}:
        return PointLoad(**check(schema.PointLoadEntry, entry, f"{where} (a point load)").given())
    return LineLoad(**check(schema.LineLoadEntry, entry, f"{where} (a line load)").given())
