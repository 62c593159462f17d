"""The members of a packed space model as one `SpaceRod`, with a lane for each."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbeam.elements.packing import Breaks, Slots, breaks_of, line_loads, steepness
from jaxbeam.elements.space_rod.member import RodPointLoads, SpaceRod
from jaxbeam.elements.space_rod.series import RodSection, TurningAxes, components_along
from jaxbeam.elements.state_vector import RodProperties
from jaxbeam.model import geometry
from jaxbeam.model.anisotropy import DIAGONAL
from jaxbeam.model.frame import Frame, NumberTable, coupling_matrices
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.dense import contract
from jaxbeam.numerics.rotations import Triple

_TAPERS = ("A", "I", "Iy", "J", "As", "Asz", "depth", "width")
# A member's length over that in which its warping dies away. Beyond this, warping changes less than the tolerance.
_NO_WARPING = 1e8
_IDEALISED = 1e4  # the torsional buckling load over Euler's


def space_rods(frame: Frame) -> SpaceRod:
    of, length, breaks = frame.members, geometry.lengths(frame), breaks_of(frame)
    section = _section(frame, length)
    tapers = lax.stop_gradient(section.tapers)
    least = {field: tapers[field].sampled().min(0) if field in tapers else 1.0 for field in ("A", "I", "Iy")}
    scales = RodProperties(
        EA=section.EA * least["A"],
        EI=jnp.minimum(section.EI * least["I"], section.EIy * least["Iy"]),
        foundation=section.foundation,
        steepness=steepness(list(tapers.values())),
        wavenumber=_wavenumber(section),
    )
    axes, drawn = geometry.direction_cosines(frame), of.get("drawn")
    rod = SpaceRod(length, geometry.chords(frame), axes, scales, section, breaks.positions, drawn)
    if frame.layout.line_loads:
        rod = _with_lines(rod, frame, breaks)
    return dataclasses.replace(rod, points=_points(frame, breaks.of_points)) if frame.layout.point_loads else rod


def warping_members(frame: Frame) -> Bool[Array, " member"]:
    of = frame.members
    return of["E"] * of["Cw"] * _NO_WARPING**2 > of["G"] * of["J"] * geometry.lengths(frame) ** 2


def has_wagner_effect(frame: Frame) -> Bool[ArrayLike, " member"]:
    """The area of an idealised rod only keeps it from stretching, and says nothing of where its fibres lie."""
    of, length = frame.members, geometry.lengths(frame)
    is_thin_walled = of.given("Cw") | of.given("shear_centre.y") | of.given("wagner.y")
    torsional = of["G"] * of["J"] * of["A"] / (of["I"] + of["Iy"])
    euler = np.pi**2 * of["E"] * jnp.minimum(of["I"], of["Iy"]) / length**2
    return (is_thin_walled | (torsional < _IDEALISED * euler)) & ~of.given("bar") & ~of.given("coupling.0.1")


def _coupling(frame: Frame) -> Float[Array, "6 6 member"] | None:
    if "coupling" not in frame.layout.fields:
        return None
    of = frame.members
    stiffness = jnp.stack([of[modulus] * of[size] for modulus, size in DIAGONAL])
    roots = divide(1.0, jnp.sqrt(jnp.where(stiffness > 0, stiffness, 1.0)) * (stiffness > 0))
    return coupling_matrices(frame) * roots[:, None] * roots


def _section(frame: Frame, length: Float[Array, " member"]) -> RodSection:
    of = frame.members

    def stacked(*columns: str) -> Array | None:
        return jnp.stack([of[column] for column in columns]) if any(column in of for column in columns) else None

    GJ, areas, warps = of["G"] * of["J"], stacked("As", "Asz"), warping_members(frame) if frame.layout.warps else None
    return RodSection(
        EA=of["E"] * of["A"],
        GJ=GJ,
        EIy=of["E"] * of["Iy"],
        EI=of["E"] * of["I"],
        gyration=jnp.stack([of["Iy"], of["I"]]) / of["A"] * has_wagner_effect(frame),
        tapers={field: frame.profiles[field] for field in _TAPERS if field in frame.profiles},
        shear=None if areas is None else divide(1.0, of["G"] * areas),
        shear_centre=stacked("shear_centre.y", "shear_centre.z"),
        wagner=stacked("wagner.y", "wagner.z", "wagner_warping"),
        ECw=None if warps is None else jnp.where(warps, of["E"] * of["Cw"], GJ * length**2),
        warps=warps,
        coupling=_coupling(frame),
        curvature=geometry.total_turns(frame) / length if geometry.is_curved(frame.layout).any() else None,
        foundation=of.get("foundation"),
    )


def _wavenumber(section: RodSection) -> Array | None:
    """The one that the error estimate finds under no load, but for a foundation."""
    squares = [] if section.curvature is None else [contract(section.curvature, section.curvature) / 8]
    squares += [] if section.warps is None or section.ECw is None else [section.warps * section.GJ / section.ECw / 2]
    return jnp.sqrt(lax.stop_gradient(sum(squares))) if squares else None


def vector_of(table: NumberTable, name: str, suffix: str = "") -> Triple:
    return jnp.stack([table[f"{name}{axis}{suffix}"] for axis in "xyz"])


def direction_of(vector: Triple) -> Triple:
    """Of unit length, or zero."""
    square = contract(vector, vector)
    return vector / jnp.sqrt(jnp.where(square > 0, square, 1.0))


def _with_lines(rod: SpaceRod, frame: Frame, breaks: Breaks) -> SpaceRod:
    table, layout = frame.line_loads, frame.layout
    on, local = geometry.owners(layout.line_loads), geometry.flags(layout.line_loads)[0]
    has_couple = np.any([table.given(f"m{axis}.first") for axis in "xyz"], axis=0)
    turns = table.given("follower") | table.given("offset.y") | has_couple | (local & geometry.is_curved(layout)[on])

    def force(which: str) -> Triple:
        given = vector_of(table, "q", f".{which}")
        return jnp.where(local, contract(given[:, None], rod.start_axes[..., on]), given) if local.any() else given

    def both(which: str) -> Float[Array, "6 load"]:
        return jnp.concatenate([vector_of(table, kind, f".{which}") for kind in "qm"])

    def free_strains(which: str) -> Triple:
        return jnp.stack([table[f"{name}.{which}"] for name in ("stretch", "bend", "bend_z")])

    slots, axes = Slots(on, len(layout.members), turns), None
    if slots.count:
        first, last = (vector_of(table, "m", f".{which}") for which in ("first", "last"))
        couple_axis = direction_of(jnp.where(contract(first, first) >= contract(last, last), first, last))
        offset = slots(vector_of(table, "offset.")[1:]) if "offset.y" in table else None
        axes = TurningAxes(
            slots(table["follower"]), slots(1.0 * local), offset, slots(couple_axis) if has_couple.any() else None
        )
    return dataclasses.replace(
        rod,
        dead=line_loads(frame, breaks, layout.lines_of("plain") & ~turns, force),
        turning=line_loads(frame, breaks, turns, both),
        turning_axes=axes,
        weight=line_loads(frame, breaks, layout.lines_of("weight"), force),
        thermal=line_loads(frame, breaks, layout.lines_of("heat"), free_strains),
    )


def point_loads(frame: Frame) -> RodPointLoads:
    """With one lane for each, and no number."""
    table, placed = frame.point_loads, frame.layout.point_loads
    local, constant = geometry.flags(placed)
    axes = geometry.axes_at(frame, geometry.owners(placed), geometry.point_positions(frame))
    force, couple = (
        jnp.where(local, given, components_along(given, axes))
        for given in (vector_of(table, "f"), vector_of(table, "m"))
    )
    others = jnp.asarray(1.0 * constant), axes, table["follower"], vector_of(table, "offset."), direction_of(couple)
    return RodPointLoads(jnp.concatenate([force, couple]), jnp.zeros(len(placed), int), *others)


def _points(frame: Frame, numbers: Int[Array, " load"]) -> RodPointLoads:
    on = geometry.owners(frame.layout.point_loads)
    slots = Slots(on, len(frame.layout.members), np.ones(len(on), bool))
    return RodPointLoads(*map(slots, point_loads(frame)))._replace(number=slots(numbers, -1))
