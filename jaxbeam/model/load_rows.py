"""Every load as rows of the three tables that the analyses know: at nodes, at points and along members."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from jaxbeam.errors import ModelError
from jaxbeam.model.loads import AnyLoad, Gravity, LineLoad, NodalLoad, PointLoad, Temperature
from jaxbeam.model.model import Model
from jaxbeam.model.rows import Row, checked, numeric_row
from jaxbeam.model.taper import Taper
from jaxbeam.numerics.arrays import is_traced, namespace

# How a row of the line loads differs from a plain trapezoid. It is a free strain, in the columns `stretch` and `bend`;
# or it goes with the area of a tapered member; or with the projection of an arc.
Kind = Literal["plain", "heat", "weight", "projected"]
_ENDS = ("first", "last")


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
        return checked(where, [(field, value)])[field]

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
        share = xp.sqrt(xp.where(seen > 0, seen, 1.0)) * (seen > 0)
        scaled |= {key: value * share for key, value in row.items() if key.startswith(f"q{axis}.")}
    return scaled
