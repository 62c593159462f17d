"""`imperfect`: a model with an initial sway and bows, or with a buckling mode, built into its geometry."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.analyses.modal import buckling
from jaxbeam.errors import ModelError
from jaxbeam.limits import require_count, require_number
from jaxbeam.model import geometry
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.fields import name_of
from jaxbeam.model.frame import Frame
from jaxbeam.model.member import BOW_POINTS, PARALLEL
from jaxbeam.model.model import Model
from jaxbeam.model.naming import require_known
from jaxbeam.model.packing import pack
from jaxbeam.numerics.arrays import Number, is_traced, namespace
from jaxbeam.results.state import Shape, sample

Bows = Float[Array, "point direction member"]  # along the principal axes


def imperfect(
    model: Model,
    *,
    sway: Number | None = None,
    bow: Number | None = None,
    direction: Sequence[Number] | None = None,
    members: Sequence[str] | None = None,
    mode: int | Shape | None = None,
    amplitude: Number | None = None,
) -> Model:
    """The model with geometric imperfections, for `second_order`. Displacements are then from the imperfect shape.

    The nodes move, and the beams get a `bow`. Bars stay straight, and no section is twisted.

    Args:
        model: A plane or a space model of straight members.
        sway: The lean of the whole frame, such as 1/200: each node moves by that times its height above the lowest.
        bow: The rise of a half sine in each beam, over its length, such as 1/300.
        direction: That of both: by default global x. A beam that lies along it bows along its local y.
        members: The beams that take the `bow`; by default all.
        mode: The number of a buckling mode, from 1; or a mode of this frame, such as one under other loads.
        amplitude: The mode's greatest translation along a global axis. Its sign chooses the side.
    """
    check_numbers(frame := pack(model))
    if (mode is None) != (amplitude is None) or (sway is None and bow is None and mode is None):
        raise ModelError("imperfect takes a sway, a bow, or a mode with its amplitude.")
    if "arc" in frame.members or "bow" in frame.layout.fields:
        raise ModelError("imperfect takes straight members with no bow. Give all the imperfections in one call.")
    sizes = {"sway": sway, "bow": bow, "amplitude": amplitude}
    sway, bow, amplitude = (None if size is None else _signed(name, size) for name, size in sizes.items())
    towards, points = _direction(model, direction), geometry.coordinates(frame)
    moves, bows, is_bowed = 0 * points, 0.0, np.zeros(len(model.members), bool)
    if sway is not None:
        up = "xyz".index(model.up or "y")
        moves = moves + sway * (towards * (np.arange(model.dimension) != up))[:, None] * (points[up] - points[up].min())
    if bow is not None:
        is_bowed = _chosen(model, members)
        bows = bows + is_bowed * _half_sines(frame, bow, towards)
    if amplitude is not None:
        at_nodes, within = _of_mode(model, frame, mode)
        moves, bows, is_bowed = moves + amplitude * at_nodes, bows + amplitude * within, ~np.zeros_like(is_bowed)
    return _rebuilt(model, frame, points + moves, bows, is_bowed & ~frame.members.given("bar"))


def _signed(name: str, size: Any) -> Any:
    if not is_traced(size) and (isinstance(size, bool | str) or np.ndim(size) or not np.isfinite(size)):
        require_number(name, size)
    return size


def _direction(model: Model, direction: Any) -> Float[Array, " axis"]:
    if direction is None:
        return np.eye(model.dimension)[0]  # pyright: ignore[reportReturnType]
    xp = namespace(*jax.tree.leaves(direction))
    if isinstance(direction, str) or np.shape(direction) != (model.dimension,) or (xp is np and not np.any(direction)):
        raise ModelError(f"direction takes {model.dimension} numbers, not all zero, and not {direction!r}.")
    return xp.asarray(direction, float) / xp.linalg.norm(xp.asarray(direction, float))


def _chosen(model: Model, members: Any) -> Any:
    names = (
        list(model.members)
        if members is None
        else list(map(name_of, [members] if isinstance(members, str) else members))
    )
    for name in names:
        require_known("members", "member", name, model.members)
    return np.isin(list(model.members), names)


def _half_sines(frame: Frame, bow: Number, towards: Array) -> Bows:
    xp, count = namespace(frame.numbers, towards), frame.layout.dimension
    across = (geometry.direction_cosines(frame)[1:count, :count] * towards[:, None]).sum(1)
    across = xp.where((across**2).sum(0) > PARALLEL**2, across, np.eye(count - 1, 1))
    rise = bow * geometry.lengths(frame) * across / xp.sqrt((across**2).sum(0))
    return np.sin(np.pi * np.array(BOW_POINTS))[:, None, None] * rise


def _of_mode(model: Model, frame: Frame, mode: Any) -> tuple[Float[Array, "axis node"], Bows]:
    if not isinstance(mode, Shape):
        require_count("mode", mode)
        mode = buckling(model, modes=mode).modes[-1]
    if (mode.frame.names, mode.frame.layout.ends, np.ndim(mode.status)) != (frame.names, frame.layout.ends, 0):
        raise ModelError("mode must be a number, or one mode of a model with these same nodes and members.")
    count, xi = model.dimension, np.array([0.0, *BOW_POINTS, 1.0])[:, None]
    values = sample(mode, np.arange(len(model.members)), xi * geometry.lengths(mode.frame))
    xp = namespace(values.ux)
    nodes = xp.asarray(mode.node_displacements)
    moves = xp.stack([getattr(values, f"u{axis}") for axis in "xyz"[:count]], axis=1)
    if not is_traced(moves) and abs(moves).max() < 0.5:
        raise ModelError("this mode only twists, and an imperfection moves the members' axes. Choose another.")
    relative = moves - moves[0] * (1 - xi[..., None]) - moves[-1] * xi[..., None]
    return nodes[:count], (geometry.direction_cosines(frame)[1:count, :count] * relative[1:-1, None]).sum(2)


def _rebuilt(model: Model, frame: Frame, points: Array, bows: Any, is_bowed: Any) -> Model:
    """The sections keep the way that they face, and the loads their places on the members."""
    if "drawn" in frame.members and is_bowed.any():
        xp, angle = namespace(bows), frame.members["drawn"]
        y, z = bows[:, 0], bows[:, 1]
        bows = xp.stack([y * xp.cos(angle) - z * xp.sin(angle), z * xp.cos(angle) + y * xp.sin(angle)], axis=1)
    z_axes, members = geometry.z_axes(frame) if model.dimension == 3 else None, {}
    for i, (name, member) in enumerate(model.members.items()):
        bow = dict(zip("yz", map(tuple, bows[:, :, i].T), strict=False)) if is_bowed[i] else None
        members[name] = dataclasses.replace(member, bow=bow, z_axis=None if z_axes is None else tuple(z_axes[:, i]))
    moved = dataclasses.replace(model, nodes=dict(zip(model.nodes, map(tuple, points.T), strict=True)), members=members)
    ratios = dict(zip(model.members, geometry.lengths(pack(moved)) / geometry.lengths(frame), strict=True))

    def placed(load: Any) -> Any:
        places = {key: getattr(load, key, None) for key in ("at", "start", "end")}
        return dataclasses.replace(
            load, **{key: at * ratios[load.member] for key, at in places.items() if at is not None}
        )

    return dataclasses.replace(moved, loads=list(map(placed, model.loads)))
