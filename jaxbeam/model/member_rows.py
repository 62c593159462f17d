"""From a member and its section to a row of named numbers."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.model.fields import floats
from jaxbeam.model.member import BOW_POINTS, ENDS, SENSES, Member, is_plain
from jaxbeam.model.model import Model
from jaxbeam.model.rows import TAPERED, Row, checked, columns_of, numeric_row, parts_of
from jaxbeam.model.section import Section
from jaxbeam.model.taper import MOST_VALUES, Taper, is_taper
from jaxbeam.numerics.arrays import is_traced, namespace

_THIN_WALLED = ("Cw", "shear_centre", "wagner", "wagner_warping")
_PLASTIC_IN_SPACE = ("Mpy", "Tp")
_AXIAL = ("E", "A", "density", "Np", "taper.A", "taper.Np")


def member_row(model: Model, name: str, sections: dict[int, Row]) -> Row:
    """`sections` keeps their rows by identity, as most are shared."""
    where, member = f'member "{name}"', model.members[name]
    if (key := id(member.section)) not in sections:
        sections[key] = _section_row(model, where, member.section)
    if is_plain(member):
        return sections[key].copy()
    row, section = numeric_row(where, member), sections[key]
    if member.tensionless or member.release or member.offsets or member.bow is not None:
        row |= _details(model, where, member, section)
    if member.kind == "beam":
        return row | section
    # What a bar lacks is filled in later, for the solvers that know only beams.
    lacking = dict.fromkeys(("I", "Iy", "J", "G") if model.dimension == 3 else ("I",), 1.0)
    flags = {"bar": 1.0} | ({"slackens": SENSES[member.kind]} if member.kind in SENSES else {})
    return row | {column: section[column] for column in _AXIAL if column in section} | lacking | flags


def _details(model: Model, where: str, member: Member, section: Row) -> Row:
    row: Row = {"tensionless": 1.0} if member.tensionless else {}
    for end, _, dof in (word.partition(".") for word in member.release if word not in ENDS and model.dimension == 3):
        row[f"warp_release.{end}" if dof == "warp" else f"release.{end}.{dof}"] = 1.0
    for end, arm in member.offsets.items():
        row.update(parts_of(where, f"offsets.{end}", arm, "xyz"[: model.dimension]))
    if member.bow is None:
        return checked(where, row)
    for axis, size in (member.bow if isinstance(member.bow, Mapping) else {"y": member.bow}).items():
        if not isinstance(size, tuple):
            size = tuple(checked(where, {"bow": size})["bow"] * math.sin(math.pi * xi) for xi in BOW_POINTS)
        row.update(parts_of(where, f"bow.{axis}", size, map(str, range(len(BOW_POINTS)))))
    pairs = [(f"bow.y.{i}", f"bow.z.{i}") for i in range(len(BOW_POINTS))]
    return in_principal_axes(checked(where, row), section, pairs)


def in_principal_axes(row: Row, member: Row, pairs: list[tuple[str, str]]) -> Row:
    """The row with these pairs of columns, along y and z, turned to the principal axes if the section is as drawn."""
    if "drawn" not in member:
        return row
    xp, turned = namespace(member["drawn"]), dict(row)
    cos, sin = xp.cos(member["drawn"]), xp.sin(member["drawn"])
    for y, z in (pair for pair in pairs if pair[0] in row or pair[1] in row):
        along, across = row.get(y, 0.0), row.get(z, 0.0)
        turned[y], turned[z] = cos * along + sin * across, cos * across - sin * along
    return turned


def _section_row(model: Model, where: str, section: Section) -> Row:
    """A property that tapers is left as it is, in the column "taper.I" and so on."""
    row: Row = {}
    for column, value in columns_of(where, section).items():
        if column in _PLASTIC_IN_SPACE and (model.dimension == 2 or is_taper(value)):
            continue  # only a collapse in space needs it, and that takes no tapers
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
    for size in ("depth", "width"):
        if is_taper(taper := getattr(section, size)):
            row[f"taper.{size}"] = _checked_taper(where, size, taper)
    if section.as_drawn:
        row |= _drawn(model, where, section.principal_angle)
    if model.dimension == 3 and _is_zero(row.get("J")):
        row = _without_torsion(where, row)
    return row | _outline(model, where, section)


def _is_zero(value: Any) -> bool:
    return value is not None and not is_traced(value) and not is_taper(value) and bool(value == 0)


def _drawn(model: Model, where: str, angle: Any) -> Row:
    if angle is None or is_taper(angle):
        raise ModelError(f"{where}: as_drawn needs one principal_angle, as a thin-walled shape of constant size has.")
    if not is_traced(angle) and abs(angle) < 1e-12:
        return {}
    if model.dimension == 2:
        raise ModelError(f"{where}: as_drawn, this section bends out of the plane. Give the nodes three coordinates.")
    return checked(where, {"drawn": angle})


def _without_torsion(where: str, row: Row) -> Row:
    if "Cw" in row and not _is_zero(row["Cw"]):
        raise ModelError(f"{where}: J = 0 leaves torsion out, so Cw must be zero too. To keep warping, give a small J.")
    return {name: value for name, value in row.items() if name.partition(".")[0] not in _THIN_WALLED} | {
        "untwisted": 1.0
    }


def _outline(model: Model, where: str, section: Section) -> Row:
    """A size that tapers has further columns, "outline.y.0+1" and so on, for its forward differences."""
    sizes = section.outline or {}
    if section.fibres is not None:
        sizes = _fibres(where, section.fibres, model.dimension)
    row, tapers = dict(sizes), {key: size for key, size in sizes.items() if isinstance(size, Taper)}
    if any(taper.is_polynomial for taper in tapers.values()):
        raise ModelError(f"{where}: fibres cannot taper. Make the section from a shape.")
    if tapers:
        whole = next(iter(tapers.values())).whole_at(np.linspace(0, 1, MOST_VALUES))
        values = namespace(*whole.values()).hstack([whole[key] for key in tapers])
        differences = np.array([np.diff(np.eye(MOST_VALUES), order, axis=0)[0] for order in range(MOST_VALUES)])
        columns = [key + f"+{order}" * bool(order) for order in range(MOST_VALUES) for key in tapers]
        row |= zip(columns, (differences @ values).ravel(), strict=True)
    row = {f"outline.{key}": size for key, size in row.items()}
    return checked(where, row)


def _fibres(where: str, fibres: Any, dimension: int) -> Row:
    fibres = floats(list(fibres)) if getattr(fibres, "ndim", 0) == 2 else fibres
    points = [fibre if isinstance(fibre, tuple) else (fibre,) for fibre in fibres] if isinstance(fibres, tuple) else []
    if not points or any(not dimension - 1 <= len(point) <= 3 for point in points):
        raise ModelError(f"{where}: fibres is a list of points [y, z] or [y, z, ω]; in a plane y alone will do.")
    names = "y", "z", "omega"
    return {f"{name}.{i}": size for i, point in enumerate(points) for name, size in zip(names, point, strict=False)}


def _checked_taper(where: str, column: str, taper: Taper) -> Taper:
    for number in jax.tree.leaves(taper):
        checked(where, {column: number})
    return taper
