"""Members with a taper or a foundation, as the uniform member of their middle section and an *excess* of stiffness.

The excess acts on the uniform member as further loads. Within each member those are found by Galerkin's method, with a
dense matrix, and condensed to its ends. So the joints' equations stay as they are, and the other members pay nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.prismatic.member import AtEnds, ByMode, ByStrain, MemberLoads, Members, Motion
from jaxbeam.elements.prismatic.pieces import Series
from jaxbeam.elements.prismatic.sections import is_tapered
from jaxbeam.model.frame import Layout
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Tree, divide
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.segments import gathered

ByRow = Float[Array, "row member"]  # the rows of the compatibility matrix, and then the `rigid_rows`
Stacked = Float[Array, "member group unknown"]

_FEW = 5000  # unknowns over all members, for which many columns of the matrices are formed at once


class Excess(NamedTuple):
    """The resistance beyond that of the uniform member. It is linear in the motion."""

    loads: ByStrain  # all of it, on a simple span
    stresses: ByStrain  # the tapers' part of the stress resultants. That of the twist is a torque.
    bearing: Series | None  # on the foundation's springs, along local y
    layer: Series | None  # the shear force in its layer


def is_varying(layout: Layout) -> Bool[np.ndarray, " member"]:
    return is_tapered(layout) | layout.given("members", "foundation") | layout.given("members", "foundation_shear")


def twist_varies(layout: Layout) -> bool:
    """Whether the excess resists a twist."""
    return _is_eccentric(layout) or "taper.J" in layout.tables["members"]


def _is_eccentric(layout: Layout) -> bool:
    """Whether a foundation may act beside a shear centre."""
    columns = layout.tables["members"]
    return (
        layout.dimension == 3
        and "shear_centre.y" in columns
        and ("foundation" in columns or "foundation_shear" in columns)
    )


def coupled_strains(layout: Layout) -> Int[np.ndarray, "group strain"]:
    """The groups of strains that the excess couples, by their places in a `ByStrain`, and filled out with −1."""
    columns, directions = layout.tables["members"], layout.dimension - 1
    shears = any(name in columns for name in ("As", "Asz")[:directions])
    bending = [[1 + i, 1 + i + directions][: 1 + shears] for i in range(directions)]
    twist = [1 + directions * (1 + shears)] * (directions - 1)
    groups = [[0], bending[0] + twist, bending[1]] if _is_eccentric(layout) else [[0], *bending, twist]
    return np.array([group + [-1] * (len(groups[1]) - len(group)) for group in groups if group])


class VaryingMembers:
    """Those of a frame's members that vary, on axes of their own."""

    def __init__(self, layout: Layout, whole: Members) -> None:
        self.chosen, self.groups = np.flatnonzero(is_varying(layout)), coupled_strains(layout)
        pieces = whole.pieces.of(self.chosen)
        tension = jax.tree.map(self.take, whole.tension)
        self.members = Members(whole.sections.of(self.chosen), pieces, whole.terms, tension)
        self._pieces = whole.pieces.table[pieces.rank, self.chosen[pieces.owner]]
        self._places = _places(self.chosen, len(whole.pieces.counts)), _places(self._pieces, len(whole.pieces.owner))
        self.resistance = jax.jit(self._resistance)

    def take(self, values: Array) -> Array:
        return gathered(values, self.chosen)

    def put(self, values: Array) -> Array:
        """On the axis of all the members, with zeros for the others."""
        return gathered(values, self._places[0])

    def take_series(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda a: gathered(a, self._pieces), tree)

    def put_series(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda a: gathered(a, self._places[1]), tree)

    def elastic_forces(self, ends: AtEnds, strains: ByStrain) -> MemberLoads:
        """The gradient of the excess of strain energy, on the axes of all the members."""
        on_ends, excess = self.resistance(self.take(ends), self.take_series(strains))
        return MemberLoads(self.put(on_ends), self.put_series(excess.loads))

    def _resistance(self, ends: AtEnds, strains: ByStrain) -> tuple[AtEnds, Excess]:
        members, sections, spread = self.members, self.members.sections, self.members.pieces.spread
        motion = members.motion(ends, strains)[0]
        stresses = taper_stresses(members, strains._replace(twist=motion.twist_rate))
        along_y = np.eye(sections.directions, 1)
        arm = 0.0 if sections.eccentricity is None else spread(sections.eccentricity[:1])
        forces = Motion(0 * motion.axial, 0 * motion.deflection, None, None, *stresses[1:])
        forces = forces._replace(twist=0 * motion.twist if sections.space else None)
        bearing = layer = None
        if sections.foundation is not None:
            deflection = motion.deflection[:, :1] + (arm * motion.twist if sections.space else 0.0)
            bearing = sections.bearing_modulus(members.pieces) * deflection
            forces = forces._replace(deflection=along_y * bearing, twist=arm * bearing if sections.space else None)
        if sections.layer is not None:
            slope = motion.slope if motion.shear is None else motion.slope + motion.shear
            layer = spread(sections.layer) * (slope[:, :1] + (arm * motion.twist_rate if sections.space else 0.0))
            forces = forces._replace(
                slope=along_y * layer,
                shear=None if motion.shear is None else forces.shear + along_y * layer,
                twist_rate=forces.twist_rate + arm * layer if sections.space else None,
            )
        on_ends, inside = members.equivalent(forces)
        return on_ends, Excess(inside._replace(axial=stresses.axial), stresses, bearing, layer)


def taper_stresses(members: Members, strains: ByStrain) -> ByStrain:
    """What the tapers add to the stress resultants of these strains, whose twist is its rate."""
    sections, tapers, spread = members.sections, members.tapers, members.pieces.spread
    shear = None if strains.shear is None else divide(1.0, sections.shear_flexibility)
    rigidities: Any = sections.EA, sections.EI, shear, sections.GJ
    parts = zip(strains, rigidities, (("A",), ("I", "Iy"), ("As", "Asz"), ("J",)), strict=True)
    return ByStrain(*(None if a is None else spread(size) * tapers.excess(a, *fields) for a, size, fields in parts))


def rigid_rows(members: Members) -> Float[Array, "row dof 2 member"]:
    """The motions that strain a foundation alone: the mean deflection along y, its chord's turn, and the mean twist."""
    sections, ends = members.sections, members.unit_ends()
    rows = [ends.deflection[:1].mean(1), jnp.diff(ends.deflection[:1], axis=1)[:, 0] / members.pieces.span]
    rows += [ends.twist.mean(1)] if sections.space else []
    return members.as_rows(rows)[: 3 * (sections.foundation is not None or sections.layer is not None)]


class Condensation:
    """The excess with the members' insides eliminated."""

    def __init__(self, varying: VaryingMembers) -> None:
        self.varying, members = varying, varying.members
        self._shapes, self._modes = _row_shapes(members), len(members.stiffness)
        count = len(varying.chosen)
        self._blank = members.equivalent(_no_loads(members)).inside
        size = self._stacked(self._blank).shape[-1]
        units = jnp.eye(len(self._shapes))[..., None] + np.zeros(count)

        @jax.jit
        def relieved(rows: ByRow, strains: Stacked) -> Stacked:
            return self._held(self._resistance(rows, strains)[1].loads)

        def column(unit: Float[Array, " unknown"]) -> Stacked:
            return relieved(0 * units[0], unit + np.zeros((count, len(varying.groups), 1)))

        at_once = members.terms if count * size < _FEW else 2
        columns = lax.map(column, jnp.eye(size), batch_size=at_once)
        self._factors = lapack.lu(jnp.eye(size) + jnp.moveaxis(columns, 0, -1))

        def plain(rows: ByRow) -> tuple[Stacked, Stacked]:
            strains = self._stacked(members.strains(self._blank, members.stiffness * rows[: self._modes]))
            return strains, relieved(rows, strains)

        uniform, relief = jax.vmap(plain, out_axes=-1)(units)
        self._strains = uniform - self._factors.solve(relief)  # of each row
        matrix = jax.vmap(lambda *given: self._on_rows(*self._resistance(*given)), (0, -1))(units, self._strains)
        self.stiffness: Float[Array, "row row member"] = varying.put((matrix + matrix.swapaxes(0, 1)) / 2)

    def with_ends_held(self, loads: MemberLoads) -> tuple[MemberLoads, Excess]:
        """What is left of the loads for the uniform members, while no end moves; and the excess then."""
        varying = self.varying
        strains = self._factors.solve(self._held(varying.take_series(loads.inside))[..., None])[..., 0]
        on_ends, excess = self._resistance(jnp.zeros((len(self._shapes), len(varying.chosen))), strains)
        excess = varying.put_series(excess)
        return jax.tree.map(jnp.subtract, loads, MemberLoads(varying.put(on_ends), excess.loads)), excess

    def released(self, rows: ByRow) -> tuple[ByMode, Excess]:
        """What these deformations add to the natural forces of the uniform members, through the excess; and to that."""
        varying, rows = self.varying, self.varying.take(rows)
        excess = self._resistance(rows, (self._strains * rows.T[:, None, None]).sum(-1))[1]
        forces = varying.members.stiffness * varying.members.deformations(excess.loads)
        return varying.put(forces), varying.put_series(excess)

    def _resistance(self, rows: ByRow, strains: Stacked) -> tuple[AtEnds, Excess]:
        return self.varying.resistance(total(self._shapes * rows[:, None, None]), self._unstacked(strains))

    def _on_rows(self, on_ends: AtEnds, excess: Excess) -> ByRow:
        members = self.varying.members
        natural = members.stiffness * members.deformations(excess.loads)
        return (self._shapes * on_ends).sum((1, 2)).at[: self._modes].add(natural)

    def _held(self, loads: ByStrain) -> Stacked:
        """The strains of the uniform members with their ends held."""
        members = self.varying.members
        return self._stacked(members.strains(loads, -members.stiffness * members.deformations(loads)))

    def _stacked(self, strains: ByStrain) -> Stacked:
        grid = self.varying.members.pieces.to_grid(jnp.hstack(jax.tree.leaves(strains)))
        grouped = gathered(grid.transpose(3, 0, 2, 1), self.varying.groups).transpose(0, 3, 1, 2, 4)
        return grouped.reshape(*grouped.shape[:2], -1)

    def _unstacked(self, values: Stacked) -> ByStrain:
        groups, members, (like, tree) = self.varying.groups, self.varying.members, jax.tree.flatten(self._blank)
        grid = values.reshape(*values.shape[:2], members.terms, -1, groups.shape[1]).transpose(2, 3, 0, 1, 4)
        places = np.argsort(groups.ravel())[(groups < 0).sum() :]
        joined = members.pieces.from_grid(gathered(grid.reshape(*grid.shape[:3], -1), places).transpose(0, 3, 1, 2))
        return tree.unflatten(jnp.split(joined, np.cumsum([a.shape[1] for a in like[:-1]]), axis=1))


def _places(chosen: Int[np.ndarray, " chosen"], count: int) -> Int[np.ndarray, " all"]:
    places = np.full(count, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _no_loads(members: Members) -> Motion:
    none = jnp.zeros((members.terms, members.sections.directions, len(members.pieces.owner)))
    return Motion(none[:, :1], none, None, none[:, :1] if members.sections.space else None)


def _row_shapes(members: Members) -> Float[Array, "row dof 2 member"]:
    """The ends' deflection along y and their twist, for a unit of each row. The excess feels no other."""
    sections, span, natural = members.sections, members.pieces.span, len(members.compatibility)
    count, half = natural + len(rigid_rows(members)), np.array([[-0.5], [0.5]])

    def unit(row: int) -> Any:
        return 1.0 * (np.arange(count) == row)[:, None, None]

    deflection = unit(natural) + unit(natural + 1) * half * span
    shapes = jnp.zeros((count, *members.compatibility.shape[1:]))
    if not sections.space:
        return shapes.at[:, 1].set(deflection)
    twist = unit(1 + 2 * sections.directions) * half + unit(natural + 2) + 0 * span
    arm = 0.0 if sections.eccentricity is None else sections.eccentricity[0]
    return shapes.at[:, 1].set(deflection + arm * twist).at[:, 3].set(twist)
