"""From the loads to rows of named numbers: at nodes, at points and along members."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxbeam.errors import ModelError
from jaxbeam.model.loads import AnyLoad, Gravity, LineLoad, NodalLoad, PointLoad, Temperature
from jaxbeam.model.member import ENDS, Member
from jaxbeam.model.member_rows import in_principal_axes
from jaxbeam.model.model import Model
from jaxbeam.model.rows import EXTREMES, Kind, Row, checked, numeric_row
from jaxbeam.model.taper import Taper, is_taper
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import is_traced, namespace

# The columns that are components along local y and z: always, and in a local load.
_ACROSS = [("offset.y", "offset.z"), *((f"bend.{end}", f"bend_z.{end}") for end in EXTREMES)]
_IF_LOCAL = [(f"{kind}y{end}", f"{kind}z{end}") for kind in "fqm" for end in ("", ".first", ".last")]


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
        return
    if isinstance(load, Gravity):
        yield from _weights(model, row, where, nodes, members)
        return
    member, kind = members[load.member], "plain"
    if isinstance(load, Temperature):
        row, kind = _free_strains(model, load, row, where), "heat"
    elif isinstance(load, LineLoad) and load.projected:
        row, kind = (row, "projected") if "arc" in member else (_projected(model, load, row), kind)
    if "drawn" in member:
        row = in_principal_axes(row, member, _ACROSS + _IF_LOCAL * getattr(load, "local", False))
    yield LoadRow("point_loads" if isinstance(load, PointLoad) else "line_loads", load.member, row, kind)


def chord_of(model: Model, member: Member) -> list[Any]:
    start, end = model.nodes[member.start], model.nodes[member.end]
    chord = [b - a for a, b in zip(start, end, strict=True)]
    for name, arm in member.offsets.items():
        chord = [part + size if name == "end" else part - size for part, size in zip(chord, arm, strict=True)]  # pyright: ignore[reportArgumentType]
    return chord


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


def _weights(
    model: Model, gravity: Row, where: str, nodes: dict[str, Row], members: dict[str, Row]
) -> Iterator[LoadRow]:
    for name, member in members.items():
        if "density" not in member and "mass" not in member:
            raise ModelError(
                f'{where} is gravity, but member "{name}" has no density. Give it one, or 0 for no weight.'
            )
        mass = member.get("density", 0.0) * member["A"]
        mass = mass + member["mass"] if "mass" in member else mass
        if "bar" in member:
            yield from _lumped(model, model.members[name], mass, gravity)
            continue
        row = {f"q{key[1]}.{end}": mass * value for key, value in gravity.items() for end in EXTREMES}
        yield LoadRow("line_loads", name, row, "weight" if "taper.A" in member else "plain")
    for name, node in nodes.items():
        masses = {key: node.get(f"mass.u{key[1]}", node.get("mass")) for key in gravity}
        if row := {f"f{key[1]}": mass * gravity[key] for key, mass in masses.items() if mass is not None}:
            yield LoadRow("nodal_loads", name, row)


def _lumped(model: Model, bar: Member, mass: Any, gravity: Row) -> Iterator[LoadRow]:
    """A bar's weight, at its ends. `mass` is per length, at mid-length."""
    chord, area, shares = chord_of(model, bar), bar.section.A, (0.5, 0.5)
    whole = mass * sum(part**2 for part in chord) ** 0.5
    if isinstance(area, Taper):
        xi, weights = legendre.gauss(8)
        shares = [(weights * lever * area.at(xi)).sum() / area.at(0.5) for lever in (1 - xi, xi)]
    for end, share in zip(ENDS, shares, strict=True):
        x, y, z = (share * whole * gravity[key] if key in gravity else 0.0 for key in ("gx", "gy", "gz"))
        row = {"fx": x, "fy": y} | ({"fz": z} if "gz" in gravity else {})
        if end in bar.offsets:
            a, b, c = (*bar.offsets[end], 0.0)[:3]  # pyright: ignore[reportGeneralTypeIssues]
            row |= {"mx": b * z - c * y, "my": c * x - a * z, "mz": a * y - b * x}
        yield LoadRow("nodal_loads", getattr(bar, end), row)


def _free_strains(model: Model, load: Temperature, row: Row, where: str) -> Row:
    section, where = model.members[load.member].section, f'{where} on member "{load.member}"'

    def needed(field: str) -> Any:
        value = getattr(section, field)
        if value is None:
            raise ModelError(f"{where}: this temperature needs the section's {field}. Give it one.")
        value = value.at(0.5) if field != "expansion" and is_taper(value) else value
        return checked(where, {field: value})[field]

    expansion, strains = needed("expansion"), {key: row[key] for key in ("start", "end") if key in row}
    strains |= {f"stretch.{end}": expansion * row[f"uniform.{end}"] for end in EXTREMES}
    for difference, column, field in (("difference", "bend", "depth"), ("difference_z", "bend_z", "width")):
        if getattr(load, difference) is None:
            continue
        size = needed(field)
        if not is_traced(size) and not size > 0:
            raise ModelError(f"{where}: the section's {field} must be positive, not {size:g}.")
        size = namespace(size).where(size > 0, size, float("nan"))
        strains |= {f"{column}.{end}": -expansion * row[f"{difference}.{end}"] / size for end in EXTREMES}
    return strains


def _projected(model: Model, load: LineLoad, row: Row) -> Row:
    """Each component acts on the length that is seen from its own direction."""
    chord = chord_of(model, model.members[load.member])
    xp, scaled = namespace(*chord), dict(row)
    square = sum(part**2 for part in chord)
    for i, axis in enumerate("xyz"[: len(chord)]):
        seen = sum(part**2 for j, part in enumerate(chord) if j != i) / xp.where(square > 0, square, 1.0)
        # The safe root keeps the derivative finite for a member that lies along the load.
        fraction = xp.sqrt(xp.where(seen > 0, seen, 1.0)) * (seen > 0)
        scaled |= {key: value * fraction for key, value in row.items() if key.startswith(f"q{axis}.")}
    return scaled
