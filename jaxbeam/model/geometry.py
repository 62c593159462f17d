"""Lengths and directions of the undeformed members, and the positions of loads on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.model.frame import Frame, Layout, LoadLayout, NumberTable
from jaxbeam.model.member import ENDS, PARALLEL
from jaxbeam.numerics import rotations
from jaxbeam.numerics.arrays import cross, is_traced, namespace
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.planar import Vector, chord_ratio

# A load this near to a member's end, as a fraction of its length, is on that end.
ROUNDING = 1e-9
_UPRIGHT = np.tan(np.radians(2))  # the lean up to which a member counts as a column


def coordinates(frame: Frame) -> Float[Array, "axis node"]:
    """The columns are packed in the order of their names, so these lie side by side."""
    first, shape = frame.layout.tables["nodes"]["x"].first, (frame.layout.dimension, len(frame.layout.nodes))
    return frame.numbers[first : first + shape[0] * shape[1]].reshape(shape)


def rigid_arms(frame: Frame) -> Float[Array, "axis 2 member"] | None:
    """From the nodes to the members' ends."""
    if "offsets" not in frame.layout.fields:
        return None
    axes = "xyz"[: frame.layout.dimension]
    return namespace(frame.numbers).array([[frame.members[f"offsets.{end}.{axis}"] for end in ENDS] for axis in axes])


def chords(frame: Frame) -> Float[Array, "axis member"]:
    (start, end), points, arms = frame.layout.end_nodes, coordinates(frame), rigid_arms(frame)
    between = points[:, end] - points[:, start]
    return between if arms is None else between + arms[:, 1] - arms[:, 0]


def end_points(frame: Frame) -> Float[Array, "axis 2 member"]:
    at_nodes, arms = coordinates(frame)[:, frame.layout.end_nodes], rigid_arms(frame)
    return at_nodes if arms is None else at_nodes + arms


def _norm(vectors: Float[Array, "axis member"]) -> Float[Array, " member"]:
    return namespace(vectors).sqrt(total(vectors * vectors))


def lengths(frame: Frame) -> Float[Array, " member"]:
    """Measured along the member, which for an arc is more than the chord."""
    chord = _norm(chords(frame))
    return chord / chord_ratio(frame.members["arc"]) if "arc" in frame.members else chord


def extent(frame: Frame) -> Float[Array, ""]:
    """The frame's greatest size."""
    xp = namespace(frame.numbers)
    return xp.maximum(xp.ptp(coordinates(frame), axis=1).max(), lengths(frame).max())


def start_tangents(frame: Frame) -> Vector:
    """Local x at the start of each member of a plane model."""
    chord = chords(frame)
    along = Vector(*(chord / _norm(chord)))
    return along.turned(Vector.at_angle(-frame.members["arc"] / 2)) if "arc" in frame.members else along


def direction_cosines(frame: Frame) -> Float[Array, "3 3 member"]:
    """Local x, y and z as rows, at the start of each member of a plane or a space model. y and z are principal."""
    xp = namespace(frame.numbers)
    if frame.layout.dimension == 2:
        x, y = start_tangents(frame)
        zero = xp.zeros_like(x)
        return xp.stack([x, y, zero, -y, x, zero, zero, zero, zero + 1]).reshape(3, 3, -1)
    of, along = frame.members, chords(frame) / _norm(chords(frame))
    across = cross(z_axes(frame), along)
    across = across / _norm(across)

    def turned(first: Any, second: Any, angle: Any) -> Any:
        return xp.cos(angle) * first + xp.sin(angle) * second

    if "arc" in of:
        across = turned(across, cross(along, across), of["roll"])
        along, across = turned(along, across, -of["arc"] / 2), turned(across, along, of["arc"] / 2)
    if "roll" in of or "drawn" in of:
        across = turned(across, cross(along, across), of["drawn"] + (0.0 if "arc" in of else of["roll"]))
    return xp.stack([along, across, cross(along, across)])


def is_curved(layout: Layout) -> Bool[np.ndarray, " member"]:
    """Whether each member's local axes turn along it."""
    return layout.given("members", "arc") | layout.given("members", "twist")


def total_turns(frame: Frame) -> Float[Array, "3 member"]:
    """The rotation vector from each member's principal axes at its start to those at its end, in those axes."""
    xp, of = namespace(frame.numbers), frame.members
    return xp.stack([of["twist"], of["arc"] * xp.sin(of["drawn"]), of["arc"] * xp.cos(of["drawn"])])


def axes_at(frame: Frame, members: Int[np.ndarray, " *point"], xi: Any) -> Any:
    """The `direction_cosines` at points of members, in an array of the shape (3, 3, *point)."""
    members = np.broadcast_to(members, np.broadcast_shapes(np.shape(members), np.shape(xi)))
    axes = direction_cosines(frame)[:, :, members]
    if not is_curved(frame.layout).any():
        return axes
    turn = total(total_turns(frame)[:, None, members] * axes) * xi
    if is_traced(turn):
        return axes + rotations.sweep(turn[:, None], axes.swapaxes(0, 1)).swapaxes(0, 1)
    return rotations.rotated(turn[:, None], axes.swapaxes(0, 1)).swapaxes(0, 1)


def points_at(frame: Frame, members: Int[np.ndarray, " *point"], xi: Any) -> Float[np.ndarray, "3 *point"]:
    """The undeformed places of points of members, from numbers that are known."""
    members, xi = np.broadcast_arrays(members, xi)
    starts, distance = np.asarray(end_points(frame))[:, 0, members], np.asarray(lengths(frame))[members] * xi
    chord = distance * chord_ratio(np.asarray(frame.members["arc"])[members] * xi)
    return (
        np.pad(starts, [(0, 3 - len(starts))] + [(0, 0)] * np.ndim(members))
        + chord * axes_at(frame, members, xi / 2)[0]
    )


def end_axes(frame: Frame) -> Float[Array, "3 3 2 member"]:
    return axes_at(frame, np.tile(frame.layout.members, (2, 1)), np.array([[0.0], [1.0]]))


def local_axes(frame: Frame) -> Float[Array, "member 3 3"]:
    return direction_cosines(frame).transpose(2, 0, 1)


def z_axes(frame: Frame) -> Float[Array, "3 member"]:
    """Each member's z axis before its roll: as given, or by the model's `up`, or global z; or global x, along z."""
    xp, members, (x, y, z) = namespace(frame.numbers), frame.members, chords(frame)
    if frame.layout.up is None:
        default = xp.where(x**2 + y**2 <= (PARALLEL * z) ** 2, np.eye(3)[:, :1], np.eye(3)[:, 2:])
    elif frame.layout.up == "y":
        default = xp.where(x**2 + z**2 <= (_UPRIGHT * y) ** 2, np.eye(3)[:, 2:], xp.stack([-z, 0 * x, x]))
    else:
        default = xp.where(x**2 + y**2 <= (_UPRIGHT * z) ** 2, xp.stack([0 * x, z, -y]), xp.stack([y, -x, 0 * x]))
    if "z_axis.x" not in members:
        return default
    return xp.where(members.given("z_axis.x"), xp.stack([members[f"z_axis.{a}"] for a in "xyz"]), default)


def local_components(frame: Frame, table: NumberTable) -> list[tuple[Any, Any]]:
    """The force and the couple of each load on a member, by local axis: a pair for each end of a line load."""
    xp, loads = namespace(frame.numbers), getattr(frame.layout, table.name)
    axes = xp.where(flags(loads)[0][:, None, None], np.eye(3), local_axes(frame)[owners(loads)])

    def turned(kind: str, end: str) -> Any:
        return xp.einsum("lij,jl->il", axes, xp.stack([table[f"{kind}{axis}{end}"] for axis in "xyz"]))

    ends = (".first", ".last") if table.name == "line_loads" else ("",)
    return [(turned("q" if end else "f", end), turned("m", end)) for end in ends]


def owners(loads: tuple[LoadLayout, ...]) -> Int[np.ndarray, " load"]:
    """The node or member that each load is on."""
    return np.array([load.on for load in loads], dtype=int)


def flags(loads: tuple[LoadLayout, ...]) -> Bool[np.ndarray, "2 load"]:
    """Whether each load is local, and whether it is constant."""
    return np.array([(load.local, load.constant) for load in loads], bool).reshape(-1, 2).T


def relative_position(distance: Any, length: Any) -> Any:
    """Distance as a fraction of the length, exactly 0 or 1 near an end. The derivative stays that of the quotient."""
    xi = distance / length
    xp = namespace(xi)
    value = jax.lax.stop_gradient(xi) if is_traced(xi) else xi
    snapped = xp.where(abs(value) <= ROUNDING, 0.0, xp.where(abs(value - 1) <= ROUNDING, 1.0, value))
    return snapped + (xi - value)


def point_positions(frame: Frame) -> Float[Array, " load"]:
    """Where each point load acts, from 0 at its member's start to 1 at the end."""
    return relative_position(frame.point_loads["at"], lengths(frame)[owners(frame.layout.point_loads)])


def line_positions(frame: Frame) -> tuple[Float[Array, " load"], Float[Array, " load"]]:
    """Where each line load starts and ends, from 0 to 1."""
    loads, length = frame.line_loads, lengths(frame)[owners(frame.layout.line_loads)]
    return relative_position(loads["start"], length), relative_position(loads["end"], length) + ~loads.given("end")


def line_angles(frame: Frame) -> tuple[Float[Array, " load"], Float[Array, " load"]]:
    """The direction of a plane model's member where each line load starts and ends."""
    on, (x, y), (start, end) = owners(frame.layout.line_loads), chords(frame)[:2], line_positions(frame)
    chord, arc = namespace(frame.numbers).arctan2(y, x)[on], frame.members["arc"][on]
    return chord + arc * (start - 0.5), chord + arc * (end - 0.5)


def support_axes(frame: Frame) -> Float[Array, "node 3 3"]:
    """The axes of each node's support, as columns."""
    cos, sin, zero = jnp.cos(frame.nodes["angle"]), jnp.sin(frame.nodes["angle"]), 0 * frame.nodes["angle"]
    return jnp.stack([cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1], axis=1).reshape(-1, 3, 3)
