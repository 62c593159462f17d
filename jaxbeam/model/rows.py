"""From the model's classes to rows of named numbers. Every load becomes rows at nodes, at points or along members."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbeam.errors import ModelError
from jaxbeam.model.loads import AnyLoad, Gravity, LineLoad, NodalLoad, PointLoad, Temperature
from jaxbeam.model.model import Model
from jaxbeam.model.section import Section
from jaxbeam.model.taper import Taper, is_taper
from jaxbeam.numerics.arrays import is_traced, namespace

Row = dict[str, Any]

# Fields that hold several numbers get a column for each, named "offset.y" and so on.
_PARTS = {"shear_centre": "yz", "wagner": "yz", "offset": "yz", "z_axis": "xyz"}
LINEAR = ("qx", "qy", "qz", "mx", "my", "mz", "uniform", "difference")  # along a member

TAPERED = ("A", "I", "As", "Asz", "Iy", "J", "Mp", "Np", "depth")
SPACE_ONLY = ("Asz", "Iy", "J")
_THIN_WALLED = ("Cw", "shear_centre", "wagner", "wagner_warping")

# The spring of a rigid support that holds one way. It stands alone on the diagonal, and so costs no digits.
RIGID = 1e100

# How a row of the line loads differs from a plain trapezoid. It is a free strain, in the columns `stretch` and `bend`;
# or it goes with the area of a tapered member; or with the projection of an arc.
Kind = Literal["plain", "heat", "weight", "projected"]
_ENDS = ("first", "last")


def node_row(model: Model, name: str) -> Row:
    row: Row = dict(zip("xyz", model.nodes[name], strict=False))
    if name in model.masses:
        row["mass"] = model.masses[name]
    row = checked(f'node "{name}"', row)
    if name not in model.supports:
        return row
    support = model.supports[name]
    for dof, sense in support.senses.items():
        row |= {f"one_way.{dof}": sense, f"springs.{dof}": RIGID}
    return row | numeric_row(f'support at "{name}"', support)


def member_row(model: Model, name: str, sections: dict[int, Row]) -> Row:
    """`sections` keeps their rows by identity, as most are shared."""
    where, member = f'member "{name}"', model.members[name]
    if (key := id(member.section)) not in sections:
        sections[key] = _section_row(model, where, member.section)
    return numeric_row(where, member) | sections[key] | ({"tensionless": 1.0} if member.tensionless else {})


def _section_row(model: Model, where: str, section: Section) -> Row:
    """A property that tapers is left as it is, in the column "taper.I" and so on."""
    row: Row = {}
    for column, value in _columns(where, section).items():
        if not is_taper(value):
            row |= checked(where, {column: value})
        elif column in TAPERED:
            row[f"taper.{column}"] = _checked_taper(where, column, value)
        elif column.partition(".")[0] not in _THIN_WALLED:
            raise ModelError(f"{where}: {column} cannot taper. Only these can: {', '.join(TAPERED)}.")
        elif model.dimension == 3:
            raise ModelError(
                f"{where}: a space model cannot honour a taper of {column}. Divide it into uniform members."
            )
    depth = section.depth
    return row | {"taper.depth": _checked_taper(where, "depth", depth)} if isinstance(depth, Taper) else row


def numeric_row(where: str, item: eqx.Module) -> Row:
    return checked(where, _columns(where, item))


def checked(where: str, values: Row) -> Row:
    for name, value in values.items():
        if isinstance(value, float):
            continue
        if isinstance(value, tuple) or getattr(value, "ndim", 0):
            raise ModelError(f"{where}: {name} must be one number, not several. To sweep, use jax.vmap.")
        if not (hasattr(value, "dtype") and jnp.isdtype(value.dtype, ("real floating", "integral"))):
            raise ModelError(f"{where}: {name} must be a real number, not {value!r}.")
    return values


def _checked_taper(where: str, column: str, taper: Taper) -> Taper:
    for number in jax.tree.leaves(taper):
        checked(where, {column: number})
    return taper


def _columns(where: str, item: eqx.Module) -> Row:
    row, fields = {}, vars(item)
    for name, optional, ends in _numeric_fields(type(item)):
        value = fields[name]
        if value is None and optional:
            continue
        if ends and not isinstance(value, tuple):
            row[ends[0]] = row[ends[1]] = value
        elif ends or name in _PARTS:
            row.update(_parts(where, name, value, _ENDS if ends else _PARTS[name]))
        elif name in ("springs", "settle") and isinstance(value, (dict, Mapping)):
            row |= {f"{name}.{dof}": number for dof, number in value.items()} if value else {}
        else:
            row[name] = value
    return row


@functools.cache
def _numeric_fields(kind: type) -> list[tuple[str, bool, list[str]]]:
    """Each name, whether it may be None, and its two columns if it is linear along a member."""
    fields = [f for f in dataclasses.fields(kind) if not (f.metadata.get("static") or f.metadata.get("note"))]
    linear = LINEAR if issubclass(kind, LineLoad | Temperature) else ()
    ends = {f.name: [f"{f.name}.{end}" for end in _ENDS if f.name in linear] for f in fields}
    return [(f.name, f.default is None, ends[f.name]) for f in fields if f.name != "section"]


def _parts(where: str, name: str, value: Any, parts: Iterable[str]) -> Iterator[tuple[str, Any]]:
    parts = tuple(parts)
    if not isinstance(value, tuple) or len(value) != len(parts):
        raise ModelError(f"{where}: {name} takes {len(parts)} numbers, [{', '.join(parts)}]. To sweep, use jax.vmap.")
    return ((f"{name}.{part}", number) for part, number in zip(parts, value, strict=True))


class LoadRow(NamedTuple):
    table: str
    on: str  # its node or member
    row: Row
    kind: Kind = "plain"


def load_rows(
    model: Model, load: AnyLoad, where: str, nodes: dict[str, Row], members: dict[str, Row]
) -> Iterator[LoadRow]:
    """`nodes` and `members` are their rows, by name."""
    row = numeric_row(where, load)
    if isinstance(load, NodalLoad):
        yield LoadRow("nodal_loads", load.node, row)
    elif isinstance(load, PointLoad):
        yield LoadRow("point_loads", load.member, row)
    elif isinstance(load, Gravity):
        yield from _weights(row, where, nodes, members)
    elif isinstance(load, Temperature):
        yield LoadRow("line_loads", load.member, _free_strains(model, load, row, where), "heat")
    elif load.projected and "arc" not in members[load.member]:
        yield LoadRow("line_loads", load.member, _projected(model, load, row))
    else:
        yield LoadRow("line_loads", load.member, row, "projected" if load.projected else "plain")


def may_act_along(model: Model, load: AnyLoad) -> bool:
    """Whether a load on a plane model may make an axial force vary along a member, as far as known numbers tell."""
    if not isinstance(load, PointLoad | LineLoad):
        return isinstance(load, Gravity)
    member = model.members[load.member]
    start, end = model.nodes[member.start], model.nodes[member.end]
    spans = (
        (True, False)
        if load.local
        else (a is not b and (is_traced(a) or is_traced(b) or a != b) for a, b in zip(start, end, strict=True))
    )
    forces = (load.fx, load.fy) if isinstance(load, PointLoad) else (load.qx, load.qy)
    return any(
        has_span and (is_traced(part) or part != 0)
        for has_span, force in zip(spans, forces, strict=True)
        for part in jax.tree.leaves(force)
    )


def _weights(gravity: Row, where: str, nodes: dict[str, Row], members: dict[str, Row]) -> Iterator[LoadRow]:
    for name, member in members.items():
        if "density" not in member:
            raise ModelError(
                f'{where} is gravity, but member "{name}" has no density. Give it one, or 0 for no weight.'
            )
        mass = member["density"] * member["A"]
        row = {f"q{key[1]}.{end}": mass * value for key, value in gravity.items() for end in _ENDS}
        yield LoadRow("line_loads", name, row, "weight" if "taper.A" in member else "plain")
    for name, node in nodes.items():
        if "mass" in node:
            yield LoadRow("nodal_loads", name, {f"f{key[1]}": node["mass"] * value for key, value in gravity.items()})


def _free_strains(model: Model, load: Temperature, row: Row, where: str) -> Row:
    section, where = model.members[load.member].section, f'{where} on member "{load.member}"'

    def needed(field: str) -> Any:
        value = getattr(section, field)
        if value is None:
            raise ModelError(f"{where}: this temperature needs the section's {field}. Give it one.")
        value = value.at(0.5) if field == "depth" and isinstance(value, Taper) else value
        return checked(where, {field: value})[field]

    expansion, strains = needed("expansion"), {key: row[key] for key in ("start", "end") if key in row}
    strains |= {f"stretch.{end}": expansion * row[f"uniform.{end}"] for end in _ENDS}
    if load.difference is None:
        return strains
    depth = needed("depth")
    if not is_traced(depth) and not depth > 0:
        raise ModelError(f"{where}: the section's depth must be positive, not {depth:g}.")
    depth = namespace(depth).where(depth > 0, depth, float("nan"))
    return strains | {f"bend.{end}": -expansion * row[f"difference.{end}"] / depth for end in _ENDS}


def _projected(model: Model, load: LineLoad, row: Row) -> Row:
    """Each component acts on the length that is seen from its own direction."""
    member = model.members[load.member]
    chord = [b - a for a, b in zip(model.nodes[member.start], model.nodes[member.end], strict=True)]
    xp, scaled = namespace(*chord), dict(row)
    square = sum(part**2 for part in chord)
    for i, axis in enumerate("xyz"[: len(chord)]):
        seen = sum(part**2 for j, part in enumerate(chord) if j != i) / xp.where(square > 0, square, 1.0)
        # The safe root keeps the derivative finite for a member that lies along the load.
        fraction = xp.sqrt(xp.where(seen > 0, seen, 1.0)) * (seen > 0)
        scaled |= {key: value * fraction for key, value in row.items() if key.startswith(f"q{axis}.")}
    return scaled
