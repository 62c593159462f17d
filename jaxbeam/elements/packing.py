"""The members of a packed plane model as one `Beam`, with a lane for each; and the places of any model's loads."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.beam import Beam, PointLoads
from jaxbeam.elements.loaded_member import NOWHERE, LineLoads
from jaxbeam.elements.state_vector import FollowerAxes, RodProperties, Tapers
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.dense import sorting_ranks
from jaxbeam.numerics.loops import batch_max
from jaxbeam.numerics.piecewise import Piecewise
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.segments import rows_by_owner

_COUNTED = range(16, 100)  # breaks of a member, which are sorted quicker by counting

AnyBeam = TypeVar("AnyBeam", bound=Beam)


class Slots:
    """Spreads chosen rows of a table of loads over the members, padding those that have fewer."""

    def __init__(self, owners: Int[np.ndarray, " load"], members: int, chosen: Bool[np.ndarray, " load"]) -> None:
        rows = np.flatnonzero(chosen)
        table = rows_by_owner(owners[rows], members)[: len(rows)]
        self.count, self._rows = len(table), np.append(rows, len(owners))[table]

    def __call__(self, values: Any, padding: float = 0) -> Array:
        """Spread values from (..., load) to (..., slot, member)."""
        values = jnp.asarray(values)
        padded = jnp.concatenate([values, jnp.full((*values.shape[:-1], 1), padding, values.dtype)], axis=-1)
        return padded[..., self._rows]


class Breaks(NamedTuple):
    positions: Float[Array, "break member"]
    first_piece: Int[Array, " load"]  # of each line load
    end_piece: Int[Array, " load"]
    of_points: Int[Array, " load"]  # the number of each point load's break
    of_marks: Int[Array, "mark member"]


def beams(frame: Frame, theory: Callable[..., AnyBeam]) -> AnyBeam:
    return marked_beams(frame, theory, jnp.zeros((0, len(frame.layout.members))))[0]


def marked_beams(
    frame: Frame, theory: Callable[..., AnyBeam], marks: Float[Array, "mark member"]
) -> tuple[AnyBeam, Int[Array, "mark member"]]:
    """The members with further breaks at the positions `marks`, whose numbers are returned too."""
    layout, breaks = frame.layout, breaks_of(frame, marks)
    beam = theory(geometry.lengths(frame), geometry.start_tangents(frame), rod_properties(frame), breaks.positions)
    if layout.line_loads:
        beam = _with_lines(beam, frame, breaks)
    if layout.point_loads:
        beam = dataclasses.replace(beam, points=_points(beam, frame, breaks.of_points))
    return beam, breaks.of_marks


def breaks_of(frame: Frame, marks: Float[Array, "mark member"] | None = None) -> Breaks:
    layout, lines, count = frame.layout, frame.line_loads, len(frame.layout.members)
    marks = jnp.zeros((0, count)) if marks is None else marks

    # Every line load's start, then every line load's end, the point loads, and the marks.
    on, loads = geometry.owners(layout.line_loads), len(layout.line_loads)
    owners = np.concatenate([on, on, geometry.owners(layout.point_loads), np.tile(np.arange(count), len(marks))])
    is_break = np.concatenate([lines.given("start"), lines.given("end"), np.ones(len(owners) - 2 * loads, bool)])
    positions = jnp.concatenate([*geometry.line_positions(frame), geometry.point_positions(frame), marks.ravel()])
    breaks, numbers = in_order(positions, owners, is_break, count)
    first_piece = jnp.where(is_break[:loads], numbers[:loads] + 1, 0)
    end_piece = jnp.where(is_break[loads : 2 * loads], numbers[loads : 2 * loads], len(breaks)) + 1
    first_mark = len(owners) - marks.size
    return Breaks(
        breaks, first_piece, end_piece, numbers[2 * loads : first_mark], numbers[first_mark:].reshape(marks.shape)
    )


def line_loads(
    frame: Frame, breaks: Breaks, chosen: Bool[np.ndarray, " load"], values: Callable[[str], Array]
) -> LineLoads | None:
    """The chosen rows, whose `values` are those at their "first" and their "last" end."""
    if not chosen.any():
        return None
    placed, (start, end) = frame.layout.line_loads, geometry.line_positions(frame)
    slots, first = Slots(geometry.owners(placed), len(frame.layout.members), chosen), values("first")
    slope, constant = divide(values("last") - first, end - start), geometry.flags(placed)[1]
    return LineLoads(*map(slots, (first, slope, start, breaks.first_piece, breaks.end_piece, 1.0 * constant)))


def steepness(tapers: list[Piecewise]) -> Float[Array, " member"] | None:
    rates = [(abs(each.sampled(order)) / each.sampled()).max(0) ** (1 / order) for each in tapers for order in (1, 2)]
    return jnp.stack(rates).max(0) if rates else None


def rod_properties(frame: Frame) -> RodProperties:
    members = frame.members
    tapers = Tapers(*map(frame.profiles.get, ("A", "I", "As", "A", "depth")))
    fixed = lax.stop_gradient(tapers)
    least = [1.0 if taper is None else taper.sampled().min(0) for taper in fixed[:3]]
    return RodProperties(
        EA=members["E"] * members["A"] * least[0],
        EI=members["E"] * members["I"] * least[1],
        curvature=members["arc"] / geometry.lengths(frame) if "arc" in members else None,
        foundation=members.get("foundation"),
        layer=members.get("foundation_shear"),
        shear=divide(1.0, members["G"] * members["As"] * least[2]) if "As" in members else None,
        tapers=Tapers(*(taper and taper.times(1 / size) for taper, size in zip(tapers, [*least, 1, 1], strict=True))),
        steepness=steepness(list(filter(None, fixed._replace(mass=None)))),
        max_mass_ratio=fixed.mass and fixed.mass.sampled().max(0),
    )


def in_order(
    positions: Float[Array, " row"], owners: Int[np.ndarray, " row"], chosen: Bool[np.ndarray, " row"], members: int
) -> tuple[Float[Array, "break member"], Int[Array, " row"]]:
    """Each member's chosen positions in ascending order, and the number of each row among them."""
    slots = Slots(owners, members, chosen)
    if not slots.count:
        return jnp.zeros((0, members)), jnp.zeros(len(owners), int)
    spread = slots(positions, NOWHERE)
    if slots.count in _COUNTED:
        used = batch_max(jnp.where(spread != NOWHERE, np.arange(1, slots.count + 1)[:, None], 0))
        ranks = sorting_ranks(lax.stop_gradient(spread), used)
    else:
        ranks = jnp.argsort(jnp.argsort(spread, axis=0, stable=True), axis=0)
    rows = slots(np.arange(len(owners)), len(owners))
    numbers = jnp.zeros(len(owners), int).at[rows].set(ranks, mode="drop")
    return jnp.zeros_like(spread).at[ranks, np.arange(members)].add(spread), numbers


def _with_lines(beam: AnyBeam, frame: Frame, breaks: Breaks) -> AnyBeam:
    table, placed = frame.line_loads, frame.layout.line_loads
    on, local = geometry.owners(placed), geometry.flags(placed)[0]
    is_follower = table.given("follower") | table.given("offset.y") | (local & frame.members.given("arc")[on])

    def intensity(which: str) -> Float[Array, "3 load"]:
        force = Vector(table[f"qx.{which}"], table[f"qy.{which}"])
        force = _to_global(force, Vector(beam.tangent.x[on], beam.tangent.y[on]), local & ~is_follower)
        return jnp.stack([*force, table[f"mz.{which}"]])

    def lines(chosen: Bool[np.ndarray, " load"], values: Callable[[str], Array] = intensity) -> LineLoads | None:
        return line_loads(frame, breaks, chosen, values)

    def signed(which: str) -> Float[Array, "3 load"]:
        middle = Vector.at_angle(sum(geometry.line_angles(frame)) / 2)  # pyright: ignore[reportArgumentType]
        return intensity(which) * jnp.stack([jnp.sign(middle.y), jnp.sign(middle.x), 0 * middle.x])

    def couples(which: str) -> Float[Array, "3 load"]:
        """The forces of a projected load are not dead loads per length, but its couple is."""
        return intensity(which) * ~(np.array([[True], [True], [False]]) & of("projected"))

    def free_strains(which: str) -> Float[Array, "2 load"]:
        return jnp.stack([table[f"stretch.{which}"], table[f"bend.{which}"]])

    of, followers = frame.layout.lines_of, Slots(on, len(frame.layout.members), is_follower)
    offset = followers(table["offset.y"]) if "offset.y" in table else None
    axes = FollowerAxes(followers(table["follower"]), followers(1.0 * local), offset) if followers.count else None
    return dataclasses.replace(
        beam,
        dead=lines(~is_follower & of("plain") | of("projected"), couples if of("projected").any() else intensity),
        followers=lines(is_follower),
        follower_axes=axes,
        weight=lines(of("weight")),
        projected=lines(of("projected"), signed),
        thermal=lines(of("heat"), free_strains),
    )


def _points(beam: Beam, frame: Frame, numbers: Int[Array, " load"]) -> PointLoads:
    table, placed = frame.point_loads, frame.layout.point_loads
    slots = Slots(geometry.owners(placed), len(frame.layout.members), np.ones(len(placed), bool))
    local, constant = geometry.flags(placed)
    axis = beam.axis(slots(geometry.point_positions(frame)))
    force = _to_global(Vector(slots(table["fx"]), slots(table["fy"])), axis, slots(local))
    offset = slots(table["offset.y"])
    return PointLoads(
        value=jnp.stack([*force, slots(table["mz"])]),
        number=slots(numbers, -1),
        constant=slots(1.0 * constant),
        follower=slots(table["follower"]) if "follower" in table else None,
        arm=Vector(-offset * axis.y, offset * axis.x) if "offset.y" in table else None,
    )


def _to_global(force: Vector, axis: Vector, local: Any) -> Vector:
    return force.turned(Vector(jnp.where(local, axis.x, 1.0), jnp.where(local, axis.y, 0.0)))
