"""The members of a packed model as thin-walled elements, and the loads on them. The members are on the first axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.elements.packing import in_order
from jaxbeam.elements.thin_walled.basis import Basis, Division, QuadraturePoints
from jaxbeam.elements.thin_walled.mechanics import LoadAction, LoadTerms, SectionProperties
from jaxbeam.elements.thin_walled.member import TAPERS, Derivatives, DistributedLoads, Element
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, NumberTable, member_masses
from jaxbeam.numerics.arrays import divide, tree_take
from jaxbeam.numerics.planar import Vector

# Both are fractions of a member's length. With the second, a section that does not warp is the limit of one that does.
_LEAST_PIECE = 1e-10
LEAST_DECAY = 1e-9


class ThinWalledMembers(NamedTuple):
    elements: Element
    bound: Int[Array, " row"]  # of the pieces, for each line load's start, then for its end, then for each point load


def thin_walled_members(frame: Frame, terms: int, intervals: int) -> ThinWalledMembers:
    """Each member has `intervals` equal pieces, which its loads divide further."""
    layout, lines, count = frame.layout, frame.line_loads, len(frame.layout.members)
    on = geometry.owners(layout.line_loads)
    owners = np.concatenate([on, on, geometry.owners(layout.point_loads)])
    is_break = np.concatenate([lines.given("start"), lines.given("end"), np.ones(len(layout.point_loads), bool)])
    breaks = np.bincount(owners[is_break], minlength=count)
    even = breaks.max() - breaks + intervals
    more = np.repeat(np.arange(count), even - 1)
    positions = [*geometry.line_positions(frame), geometry.point_positions(frame), *(np.arange(1, n) / n for n in even)]
    chosen = np.append(is_break, np.ones(len(more), bool))
    inner, number = in_order(jnp.concatenate(positions), np.append(owners, more), chosen, count)

    pieces, zero = len(inner) + 1, jnp.zeros((1, count))
    dxi = (jnp.diff(jnp.concatenate([zero, inner, zero + 1]), axis=0).T + _LEAST_PIECE) / (1 + pieces * _LEAST_PIECE)
    bound = jnp.where(is_break, number[: len(owners)] + 1, np.where(np.arange(len(owners)) < len(on), 0, pieces))
    space = layout.dimension == 3
    basis = Basis(space, not space and "arc" in frame.members, pieces, terms, len(_shear_areas(frame)), layout.warps)
    length, division = geometry.lengths(frame), Division(jnp.cumsum(dxi, axis=1) - dxi, dxi)
    felt = {field: profile for field, profile in frame.profiles.items() if field in TAPERS}
    tapers = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), felt) or None
    elements = Element(basis, _properties(frame, length), length, geometry.local_axes(frame), division, tapers)
    return ThinWalledMembers(elements, bound)


def _shear_areas(frame: Frame) -> tuple[str, ...]:
    return ("As", "Asz")[: 2 if "Asz" in frame.members and frame.layout.dimension == 3 else "As" in frame.members]


def _properties(frame: Frame, length: Float[Array, " member"]) -> SectionProperties:
    of = frame.members
    space = float(frame.layout.dimension == 3)
    ys, zs, torsion = space * of["shear_centre.y"], space * of["shear_centre.z"], of["G"] * of["J"]
    if "untwisted" in of:  # such a member's ends are held against twist, and its inside must not twist either
        torsion *= np.where(of.given("untwisted"), 1e8, 1.0)
    return SectionProperties(
        EA=of["E"] * of["A"],
        EI=of["E"] * of["I"],
        EIy=of["E"] * of["Iy"],
        GJ=torsion,
        ECw=of["E"] * of["Cw"] + torsion * (LEAST_DECAY * length) ** 2 * frame.layout.warps,
        ys=ys,
        zs=zs,
        gyration=(of["I"] + of["Iy"]) / of["A"] + ys**2 + zs**2,
        wagner=jnp.stack([of["wagner.y"], of["wagner.z"], of["wagner_warping"]], axis=1),
        mass=member_masses(frame),
        rotary=(of["density"] * ~of.given("bar"))[:, None] * jnp.stack([of["Iy"], of["I"], of["Cw"]], axis=1),
        foundation=of["foundation"],
        curvature=of["arc"] / length,
        layer=of.get("foundation_shear"),
        GAs=jnp.stack([of["G"] * of[name] for name in areas], 1) if (areas := _shear_areas(frame)) else None,
    )


def line_actions(frame: Frame, members: ThinWalledMembers) -> LoadAction:
    """Each line load at its member's Gauss points, in the local axes there."""
    layout, table = frame.layout, frame.line_loads
    kinds = np.stack([layout.lines_of("weight"), layout.lines_of("projected")], axis=1)

    def at_point(element: Element, xi: Array, acts: Array, action: LoadAction, local: Array, kind: Array) -> LoadAction:
        axes = element.axes_at(xi)
        if kinds.any():
            seen = jnp.where(kind[1], abs(axes[0, np.array([1, 0, 2])]), 1.0)
            action = action._replace(force=action.force * seen * jnp.where(kind[0], element.ratios(xi)["A"], 1.0))
        return _resolved(action, axes, local, acts)

    ends = [load_actions(table, "q", f".{end}") for end in ("first", "last")]
    return _along(frame, members, at_point, ends, geometry.flags(layout.line_loads)[0], kinds)


def free_strains(frame: Frame, members: ThinWalledMembers) -> Float[Array, "load point 3"] | None:
    """The thermal strains of each line load, at its member's Gauss points. None if there is no heat."""

    def at_point(element: Element, xi: Array, acts: Array, free: Array) -> Array:
        return acts * free / jnp.stack([1.0, *(element.ratios(xi)[size] for size in ("depth", "width"))])

    lines = frame.line_loads
    ends = [
        jnp.stack([lines[f"{name}.{end}"] for name in ("stretch", "bend", "bend_z")], axis=1)
        for end in ("first", "last")
    ]
    return _along(frame, members, at_point, ends) if frame.layout.lines_of("heat").any() else None


def _along(frame: Frame, members: ThinWalledMembers, at_point: Callable[..., Any], ends: list[Any], *more: Any) -> Any:
    """`at_point(element, xi, acts, value, *more)` for each line load, whose value is linear between its `ends`."""
    placed = frame.layout.line_loads

    def one(element: Element, stretch: Array, bounds: Array, ends: list[Any], *more: Any) -> Any:
        points = element.gauss
        xi, piece = points.xi(element.finest), points.piece // element.basis.layers
        fraction, acts = (divide(xi - stretch[0], stretch[1] - stretch[0]), (bounds[0] <= piece) & (piece < bounds[1]))

        def value(xi: Array, fraction: Array, acts: Array) -> Any:
            return at_point(element, xi, acts, jax.tree.map(lambda a, b: a + fraction * (b - a), *ends), *more)

        return jax.vmap(value)(xi, fraction, acts)

    stretch = jnp.stack(geometry.line_positions(frame), axis=1)
    bounds = members.bound[: 2 * len(placed)].reshape(2, -1).T
    return jax.vmap(one)(tree_take(members.elements, geometry.owners(placed)), stretch, bounds, ends, *more)


def point_actions(frame: Frame, members: ThinWalledMembers) -> LoadAction:
    placed = frame.layout.point_loads

    def one(element: Element, action: LoadAction, local: Array, bound: Array) -> LoadAction:
        return _resolved(action, element.axes_at(element.division.start[bound]), local, 1.0)

    elements, bound = tree_take(members.elements, geometry.owners(placed)), members.bound[-len(placed) :]
    return jax.vmap(one)(elements, load_actions(frame.point_loads, "f"), geometry.flags(placed)[0], bound)


def line_terms(
    frame: Frame, members: ThinWalledMembers, derivatives: Derivatives
) -> tuple[LoadTerms, DistributedLoads]:
    """The terms of each line load, and what it spreads over the Gauss points of `derivatives`."""

    def one(element: Element, derivatives: Derivatives, along: LoadAction) -> LoadTerms:
        weights = element.weights[:, None]
        weighted = along._replace(force=along.force * weights, couple=along.couple * weights)
        return element.load_terms(derivatives, weighted, along_fibre=True)

    on, along = geometry.owners(frame.layout.line_loads), line_actions(frame, members)
    elements, free = tree_take(members.elements, on), free_strains(frame, members)
    terms = jax.vmap(one)(elements, derivatives[on], along)
    if free is not None:
        terms = terms._replace(vector=terms.vector + jax.vmap(Element.thermal_forces)(elements, derivatives[on], free))
    return terms, DistributedLoads(along.couple + jnp.cross(along.arm, along.force), free)


def turned_couples(
    frame: Frame, members: ThinWalledMembers, turns: Float[Array, "member point 3"]
) -> Float[Array, "member point 3"]:
    """What the line loads add to their couples as the sections make these turns, to first order."""
    on, (force, _, arm, follower) = geometry.owners(frame.layout.line_loads), line_actions(frame, members)
    couples = jnp.cross(jnp.cross(turns[on], arm), force) - jnp.cross(turns[on], jnp.cross(arm, force)) / 2
    couples += follower[..., None] * jnp.cross(arm, jnp.cross(turns[on], force))
    return jnp.zeros_like(turns).at[on].add(couples)


def point_terms(frame: Frame, members: ThinWalledMembers) -> LoadTerms:
    def one(element: Element, action: LoadAction, bound: Array) -> LoadTerms:
        points = QuadraturePoints(bound[None] * element.basis.layers, np.zeros(1))  # pyright: ignore[reportArgumentType]
        derivatives = element.sample(points).derivatives
        return element.load_terms(derivatives, tree_take(action, None), along_fibre=False)

    on = geometry.owners(frame.layout.point_loads)
    return jax.vmap(one)(tree_take(members.elements, on), point_actions(frame, members), members.bound[-len(on) :])


def about_z(vector: Float[Array, "3"], angle: Array) -> Float[Array, "3"]:
    return jnp.stack([*Vector(vector[0], vector[1]).turned(Vector.at_angle(angle)), vector[2]])


def load_actions(table: NumberTable, force: str, suffix: str = "") -> LoadAction:
    """The rows of a table of loads, in the axes that they are given in."""

    def triple(name: str, suffix: str = "") -> Float[Array, "load 3"]:
        return jnp.stack([table[f"{name}{axis}{suffix}"] for axis in "xyz"], axis=1)

    return LoadAction(triple(force, suffix), triple("m", suffix), triple("offset."), jnp.asarray(table["follower"]))


def _resolved(action: LoadAction, axes: Float[Array, "3 3"], local: Array, weight: Array | float) -> LoadAction:
    turn = weight * jnp.where(local, jnp.eye(3), axes)
    return action._replace(force=turn @ action.force, couple=turn @ action.couple)
