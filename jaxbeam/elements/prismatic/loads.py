"""The loads of a packed model, on the pieces of straight members and in their local axes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.elements.prismatic.member import ByStrain, Members, Motion
from jaxbeam.elements.prismatic.pieces import LoadPieces, Pieces, Series, Subdivision
from jaxbeam.elements.prismatic.sections import Sections
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, NumberTable, load_weights
from jaxbeam.model.member import BOW_POINTS
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import cross, divide
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.segments import gathered, segment_sum

Weights = tuple[Any, Any]  # of the constant loads, and of the others


class SpanLoads(NamedTuple):
    """What acts between the nodes. A *height* is the matrix S of the energy −ϑ·S ϑ/2 of an offset load, where ϑ holds
    the slopes and then the twist."""

    spread: Motion
    points: Motion | None
    free: ByStrain | None  # the strains of heat
    spread_height: Series | None
    point_height: Float[Array, "entry piece"] | None


class Probes(NamedTuple):
    """Forces along the global axes, at points of the members."""

    members: Int[np.ndarray, " probe"]
    xi: Float[Array, " probe"]
    forces: Float[Array, "axis probe"]


def span_loads(frame: Frame, members: Members, places: LoadPieces, weights: Weights) -> SpanLoads:
    sections, pieces, terms = members.sections, members.pieces, members.terms
    lines, points, count = frame.line_loads, frame.point_loads, sections.directions
    spread = {"actions": jnp.zeros((terms, 3 * count, len(pieces.owner)))}
    if frame.layout.line_loads:
        ends = _actions(frame, sections, lines, "q", (".first", ".last"))
        if frame.layout.lines_of("heat").any():
            names = ("stretch", "bend", "bend_z")[: 1 + count]
            ends["heat"] = jnp.array([[lines[f"{name}.{end}"] for name in names] for end in ("first", "last")])
        factors = load_weights(frame.layout.line_loads, weights[1], weights[0])
        spread = {name: _on_pieces(frame, pieces, places, factors * both, terms) for name, both in ends.items()}
        if (is_weight := frame.layout.lines_of("weight")).any():
            weight = _on_pieces(frame, pieces, places, factors * is_weight * ends["actions"], terms)
            spread["actions"] += members.tapers.excess(weight, "A")
    at_points = {}
    if frame.layout.point_loads:
        factors = load_weights(frame.layout.point_loads, weights[1], weights[0])
        on = geometry.owners(frame.layout.point_loads)
        where, blank = jnp.asarray(pieces.table)[places.points, on], np.zeros(len(pieces.owner))
        for name, (values,) in _actions(frame, sections, points, "f", ("",)).items():
            at_points[name] = jnp.tile(blank, (len(values), 1)).at[:, where].add(factors * values)

    def as_motion(actions: Array) -> Motion:
        return Motion(*jnp.split(actions, [1, 1 + count, 1 + 2 * count], axis=-2)[: 3 + sections.space])

    along, heat = as_motion(spread["actions"]), spread.get("heat")
    free = (
        None if heat is None else ByStrain(heat[:, :1], members.tapers.times(heat[:, 1:], "depth", "width", power=-1))
    )
    concentrated = as_motion(at_points["actions"]) if at_points else None
    return SpanLoads(along, concentrated, free, spread.get("height"), at_points.get("height"))


def initial_curvatures(frame: Frame, pieces: Pieces, terms: int) -> Series:
    """Those of the members' bows."""
    axes, count = "yz"[: frame.layout.dimension - 1], len(BOW_POINTS) + 2
    values = jnp.array([[frame.members[f"bow.{axis}.{i}"] for axis in axes] for i in range(len(BOW_POINTS))])
    fit = np.linalg.inv(legendre.polynomials(np.array([0.0, *BOW_POINTS, 1.0]), count))[:, 1:-1]
    series = pieces.spread(jnp.tensordot(legendre.derivative(2, count, count) @ fit, values, 1) / pieces.span**2)
    whole = Subdivision(np.arange(len(pieces.owner)), pieces.start, pieces.dxi)
    return whole.restricted(series, terms)


def smeared(frame: Frame, members: Members, probes: Probes) -> Motion:
    """Line loads that do the work of these forces, on any motion that the series resolve. They divide no piece."""
    pieces, sections, (on, xi, forces) = members.pieces, members.sections, probes
    table = jnp.asarray(pieces.table)[:, on]
    piece = jnp.where((table >= 0) & (pieces.start[table] <= xi), table, 0).max(0)
    # The deflection under such a load has four terms more, and its series keeps one to spare.
    basis = legendre.polynomials((xi - pieces.start[piece]) / pieces.dxi[piece], members.terms - 6).T
    local = (geometry.direction_cosines(frame)[: len(forces), : len(forces), on] * forces).sum(1)
    series = jnp.zeros((members.terms, len(forces), len(pieces.owner)))
    series = series.at[: len(basis), :, piece].add(basis[:, None] * local) / pieces.length
    arm = 0.0 if sections.eccentricity is None else pieces.spread(sections.eccentricity)
    twist = (arm * series[:, 1:]).sum(1, keepdims=True) if sections.space else None
    return Motion(series[:, :1], series[:, 1:], 0 * series[:, 1:], twist)


def _actions(
    frame: Frame, sections: Sections, table: NumberTable, force: str, suffixes: tuple[str, ...]
) -> dict[str, Float[Array, "end entry load"]]:
    """What works on each part of a `Motion`, and the heights if any load has an offset."""
    loads, space = getattr(frame.layout, table.name), sections.space
    on, is_local = geometry.owners(loads), geometry.flags(loads)[0]
    axes = jnp.where(is_local, np.eye(3)[..., None], gathered(geometry.direction_cosines(frame), on))

    def vector(name: str) -> Float[Array, "3 end load"]:
        given = [(i, name + axis) for i, axis in enumerate("xyz") if name + axis + suffixes[0] in table]
        parts = [axes[:, i, None] * jnp.stack([table[column + end] for end in suffixes]) for i, column in given]
        return total(parts) if parts else jnp.zeros((3, len(suffixes), len(on)))

    def as_turns(triple: Array) -> Array:
        return jnp.stack([triple[2], -triple[1], triple[0]][: 1 + 2 * space])

    forces, couples, found = vector(force), vector("m"), {}
    if "offset.y" in table:
        arm = jnp.stack([table[f"offset.{axis}"] for axis in "xyz"])[:, None]
        couples, outer = couples + cross(arm, forces), as_turns(forces)[:, None] * as_turns(arm)
        height = (outer + outer.swapaxes(0, 1)) / 2 - np.eye(len(outer))[..., None, None] * (forces * arm).sum(0)
        found["height"] = height.reshape(-1, *forces.shape[1:])
    if sections.eccentricity is not None:
        couples = couples.at[0].add((gathered(sections.eccentricity, on)[:, None] * forces[1:]).sum(0))
    found["actions"] = jnp.concatenate([forces[: 2 + space], as_turns(couples)])
    return {name: values.swapaxes(0, 1) for name, values in found.items()}


def _on_pieces(
    frame: Frame, pieces: Pieces, places: LoadPieces, ends: Float[Array, "2 entry load"], terms: int
) -> Series:
    """The sum of the line loads, each linear between the values at its `ends`."""
    on = geometry.owners(frame.layout.line_loads)
    load, rank = np.nonzero(pieces.table.T[on] >= 0)
    piece, (first, last) = pieces.table[rank, on[load]], gathered(ends, load)
    middle, width = 0.5, 1.0
    if not pieces.are_whole:
        start, end, low, high = (
            gathered(a, load) for a in (*geometry.line_positions(frame), places.first, places.last)
        )
        first, last = (a * ((low <= rank) & (rank < high)) for a in (first, last))
        width = divide(gathered(pieces.dxi, piece), end - start)
        middle = divide(gathered(pieces.start, piece) - start, end - start) + width / 2
    both = jnp.stack([first + middle * (last - first), 12**-0.5 * width * (last - first)])
    return jnp.pad(segment_sum(both, piece, len(pieces.owner)), ((0, terms - 2), (0, 0), (0, 0)))
