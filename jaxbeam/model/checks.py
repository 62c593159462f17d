"""The rules that a model's numbers obey. One list serves to raise an error and, under a transform, to set a status."""

import functools
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.errors import ModelError
from jaxbeam.model import geometry, profiles
from jaxbeam.model.frame import Column, Frame, Layout, NumberTable, coupling_matrices, has_mass
from jaxbeam.model.member import PARALLEL
from jaxbeam.model.rows import TAPERED
from jaxbeam.numerics.arrays import cross, is_traced, namespace
from jaxbeam.runtime.compiling import compiled

_POSITIVE = ("E", "A", "I", "G", "Iy", "Mp", "Mpy", "Tp", "Np", "As", "Asz")
_NOT_NEGATIVE = ("density", "J", "Cw", "foundation", "foundation_shear", "mass", "springs", "dampers")
_OUT_OF_PLANE = ("fz", "qz", "mx", "my", "offset.z", "bend_z")
_SHORTEST = 1e-13  # of a member, over its nodes' coordinates


class _Rule(NamedTuple):
    table: NumberTable
    holds: Any  # for each row
    complaint: str  # a template for the failing row of each of `values`
    values: tuple[Any, ...] = ()


def check_numbers(frame: Frame, *, of_rods: bool = False) -> Bool[Array, ""] | bool:
    """Raise a `ModelError` at the first number that breaks a rule or, if they are traced, tell whether all hold.

    `of_rods` adds the rules of large displacements in space.
    """
    if is_traced(frame.numbers):
        return _all_hold(jax.lax.stop_gradient(frame), of_rods=of_rods)
    if not (holds := _in_range(frame)).all():
        raise ModelError(_out_of_range(frame, int(np.argmin(holds))))
    with np.errstate(all="ignore"):
        for table, holds, complaint, values in _rules(frame, of_rods):
            if not holds.all():
                row = int(np.argmin(holds))
                where = frame.describe(table.name, row)
                raise ModelError(f"{where}: {complaint.format(*(value[row] for value in values))}")
    return True


@compiled
def _all_hold(frame: Frame, *, of_rods: bool) -> Bool[Array, ""]:
    return jnp.all(jnp.concatenate([_in_range(frame), *(rule.holds for rule in _rules(frame, of_rods))]))


def require_field(frame: Frame, column: str, complaint: str, members: Any = True) -> None:
    """These members must give it."""
    for row in np.flatnonzero(~frame.members.given(column) & members):
        raise ModelError(f"{frame.describe('members', int(row))}: {complaint}")


def check_space_sections(frame: Frame) -> None:
    for column in ("G", "J", "Iy"):
        remedy = "Give G, J, Iy and, if it warps, Cw."
        require_field(frame, column, f"a space model needs {column} in every section. {remedy}")


def _name(column: Column) -> str:
    return column.name.removesuffix(".first").removesuffix(".last")


@functools.lru_cache(maxsize=64)
def _bounds(layout: Layout) -> Float[np.ndarray, "2 number"]:
    """The least and the greatest value of each of its numbers."""

    def of(column: Column, given: bool, is_bar: bool) -> tuple[float, float]:
        if is_bar and column.name in ("I", "Iy", "G", "J", "Mp"):  # they follow from others, whose faults come first
            return -math.inf, math.inf
        if layout.dimension == 2 and _name(column) in _OUT_OF_PLANE:
            return 0.0, 0.0
        field, most = column.name.partition(".")[0], sys.float_info.max
        return sys.float_info.min if given and field in _POSITIVE else 0.0 if field in _NOT_NEGATIVE else -most, most

    bars = layout.given("members", "bar")
    rows = ((column, row, given) for column in layout.columns for row, given in enumerate(column.given))
    return np.array(
        [of(column, given, column.table == "members" and bars[row]) for column, row, given in rows]
    ).T.copy()


def _in_range(frame: Frame) -> Any:
    least, greatest = _bounds(frame.layout)
    return (frame.numbers >= least) & (frame.numbers <= greatest)


def _out_of_range(frame: Frame, index: int) -> str:
    column = [column for column in frame.layout.columns if column.first <= index][-1]
    value, (least, greatest) = frame.numbers[index], _bounds(frame.layout)[:, index]
    if not abs(value) < math.inf:
        complaint = "is NaN or infinite. Give a finite number."
    elif greatest == 0:
        complaint = "lies out of the plane of a plane model. Remove it."
    else:
        complaint = f"must be positive{' or zero' * int(least == 0)}, not {value:g}."
    name = _name(column).replace("bend_z", "difference_z")
    return f"{frame.describe(column.table, index - column.first)}: {name} {complaint}"


def _rules(frame: Frame, of_rods: bool) -> Iterator[_Rule]:
    """The rules that concern several numbers."""
    members = frame.members
    for field in (field for field in TAPERED if profiles.tapers(frame, field)):
        least = profiles.profile(frame, field).sampled().min(axis=0)
        jumps = f"{field} jumps or vanishes along its taper, as where the principal axes swap. Divide the member there."
        yield _Rule(members, least == least, jumps)
        yield _Rule(members, least > 0, f"{field} must be positive all along its taper.")
    if "arc" in members:
        complaint = "arc is {:g}, but must be less than 2π in size. Angles are in radians."
        yield _Rule(members, abs(members["arc"]) < 2 * math.pi, complaint, (members["arc"],))
    length = geometry.lengths(frame)
    # Nodes that differ only by the rounding of their coordinates are one point.
    reach = abs(geometry.coordinates(frame)).max(axis=0)[frame.layout.end_nodes].max(axis=0)
    yield _Rule(members, length > _SHORTEST * reach, "it has zero length. Move one of its nodes, or remove it.")

    if "z_axis.x" in members:
        axis, chord = geometry.z_axes(frame), geometry.chords(frame)
        holds = (cross(axis, chord) ** 2).sum(0) > PARALLEL**2 / 2 * (axis**2).sum(0) * (chord**2).sum(0)
        yield _Rule(members, holds, "z_axis is zero, or lies along the member. Give a direction across it.")
    if frame.layout.dimension == 3:
        holds = (members["J"] > 0) | ~members.given("J")
        yield _Rule(members, holds, "J must be positive here, however small: a traced zero cannot leave torsion out.")
    if "twist" in members and "arc" in members:
        yield _Rule(members, members["twist"] * members["arc"] == 0, "an arc cannot have an initial twist.")
    if "coupling" in frame.layout.fields:
        yield from _couplings(frame)
    if "bar" in members:
        yield from (_along_bars(frame, table) for table in frame.loads[1:] if getattr(frame.layout, table.name))

    if "at" in frame.point_loads:
        span = length[geometry.owners(frame.layout.point_loads)]
        yield _on_member(frame.point_loads, "at", geometry.point_positions(frame), span)
    loads = frame.line_loads
    if "start" in loads or "end" in loads:
        span = length[geometry.owners(frame.layout.line_loads)]
        start, end = geometry.line_positions(frame)
        yield _on_member(loads, "start", start, span)
        yield _on_member(loads, "end", end, span)
        yield _Rule(loads, start <= end, "start = {:g} lies beyond end = {:g}.", (loads["start"], loads["end"]))
    if of_rods:
        yield from _rod_rules(frame)
    if frame.layout.lines_of("projected").any():
        yield from _projections(frame)


def _couplings(frame: Frame) -> Iterator[_Rule]:
    of, xp = frame.members, namespace(frame.numbers)
    least = xp.linalg.eigvalsh(xp.nan_to_num(coupling_matrices(frame).T) + np.eye(6))[:, 0]
    yield _Rule(of, least > 0, "its coupling leaves the section's stiffness matrix not positive definite.")
    others = [name for name in of.columns if name.partition(".")[0] in ("Cw", "shear_centre", "wagner", "taper")]
    is_alone = ~of.given("coupling.0.1") | ~np.any([of.given(name) for name in others], axis=0)
    yield _Rule(of, is_alone, "a section with a coupling has no taper, Cw, shear_centre or wagner.")


def _rod_rules(frame: Frame) -> Iterator[_Rule]:
    """What large displacements in space ask besides."""
    for table in frame.loads[1:]:
        complaint = "at large displacements in space, follower must be 0 or 1 on a member. Put the load on a node."
        yield _Rule(table, (table["follower"] == 0) | (table["follower"] == 1), complaint)
    is_projected = frame.layout.lines_of("projected")
    yield _Rule(frame.line_loads, ~is_projected, "a load on an arc cannot be projected in a space model.")


def _along_bars(frame: Frame, table: NumberTable) -> _Rule:
    holds = (table["follower"] == 0) & (table["offset.y"] == 0) & (table["offset.z"] == 0)
    for force, couple in geometry.local_components(frame, table):
        holds &= (abs(force[1:]).sum(0) <= PARALLEL * abs(force[0])) & (couple == 0).all(0)
    is_bar = frame.members.given("bar")[geometry.owners(getattr(frame.layout, table.name))]
    remedy = 'Put the load on its nodes, or make it a beam with release="both".'
    return _Rule(table, holds | ~is_bar, f"a bar carries only dead loads along its axis. {remedy}")


def _projections(frame: Frame) -> Iterator[_Rule]:
    """Along a projected load an arc must not turn back, as it is seen from the load's direction."""
    loads, xp, (first, last) = frame.line_loads, namespace(frame.numbers), geometry.line_angles(frame)
    for axis, offset in (("x", 0.0), ("y", 0.5)):
        low, high = xp.minimum(first, last) / math.pi - offset, xp.maximum(first, last) / math.pi - offset
        idle = ~frame.layout.lines_of("projected") | ((loads[f"q{axis}.first"] == 0) & (loads[f"q{axis}.last"] == 0))
        complaint = f"the arc turns back as it is seen along {axis}, so q{axis} cannot be projected."
        yield _Rule(loads, idle | (xp.floor(low + 1e-9) >= xp.floor(high - 1e-9)), f"{complaint} Load it in two parts.")


def _on_member(loads: NumberTable, column: str, xi: Any, length: Any) -> _Rule:
    complaint = column + " = {:.12g} is off the member, which runs from 0 to {:.12g}."
    return _Rule(loads, (xi >= 0) & (xi <= 1), complaint, (loads[column], length))


def require_mass(frame: Frame) -> None:
    if not is_traced(frame.numbers) and not has_mass(frame):
        raise ModelError("the model has no mass. Give a section a density, or a node a mass.")
