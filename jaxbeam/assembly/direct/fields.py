"""The results of the direct stiffness method: the values at the nodes, and those along the members when asked.

A member is solved again for those, between its known ends, with pieces of their own for its boundary layers.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbeam.assembly.contact import Contact
from jaxbeam.assembly.direct.solution import MemberSolution, member_solution
from jaxbeam.assembly.direct.stiffness import Response
from jaxbeam.assembly.direct.structure import DirectResolution, LoadCase, Structure, pieces_of
from jaxbeam.assembly.dofs import with_rate_of_twist
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.elements.prismatic.geometric import on_turned_sections
from jaxbeam.elements.prismatic.loads import initial_curvatures
from jaxbeam.elements.prismatic.member import Members
from jaxbeam.elements.prismatic.pieces import Series
from jaxbeam.elements.prismatic.sections import Sections, Tension
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.numerics import legendre
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.segments import gathered
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import nan_if_failed

# A boundary layer has so many terms, and fewer where there are several. It is nearly as many decay lengths wide, which
# makes what is left beyond it about as small as the error within it.
_TERMS, _FEWER_TERMS, _WIDTH = 24, 20, 0.92


class DirectFields(eqx.Module):
    frame: Frame
    solution: MemberSolution
    tension: Tension | None
    contact: Contact | None
    resolution: DirectResolution = eqx.field(static=True)

    @property
    def detail(self) -> int:
        return max(self.resolution.intervals, self.resolution.varying)

    def ends(self) -> tuple[Any, Any]:
        return self._series().ends()

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        return self._series().along(member, xi)

    def extremes(self) -> tuple[Any, Any]:
        return self._series().extremes()

    def for_sampling(self) -> tuple[SeriesFields, int]:
        return self._series(), self.detail * (1 + self.resolution.terms // 8)

    def of_members(self, members: Int[ArrayLike, " chosen"]) -> Any:
        return self._series().of_members(members)

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        solution = jax.tree.map(lambda a: a / size.reshape(size.shape + (1,) * (a.ndim - size.ndim)), self.solution)
        return dataclasses.replace(self, solution=solution)

    def _series(self) -> SeriesFields:
        frame, (ends, forces, *series), tension = self.frame, self.solution, self.tension
        sections, terms = Sections(frame, geometry.lengths(frame), self.contact), self.resolution.terms + 2
        pieces = pieces_of(frame, sections, self.resolution)[0]
        coarse = Members(sections, pieces, self.resolution.terms, tension)
        decays = [] if tension is None else [jnp.maximum(tension.bending / sections.EI, pieces.span**-2)]
        decays += [coarse.torsion / sections.ECw] * sections.warps
        if decays:
            terms = max(terms, _TERMS if sum(map(len, decays)) == 1 else _FEWER_TERMS)
            pieces, within = pieces.with_layers(
                jax.lax.stop_gradient(_WIDTH * terms / pieces.span / jnp.concatenate(decays) ** 0.5)
            )
            series = jax.tree.map(lambda each: within.restricted(each, terms), series)
        else:
            series = jax.tree.map(lambda each: jnp.pad(each, ((0, 2), (0, 0), (0, 0))), series)

        members, solution = Members(sections, pieces, terms, tension), MemberSolution(ends, forces, *series)
        strains = members.strains(members.with_heat(solution.loads, solution.free), forces)
        motion, stresses = members.motion(ends, strains)[0], solution.stresses(members, strains)
        if tension is not None and solution.shears is not None:
            turned = motion
            if "bow" in frame.layout.fields:
                bowed = strains._replace(bending=strains.bending + initial_curvatures(frame, pieces, terms))
                turned = members.motion(ends, bowed)[0]
            stresses = on_turned_sections(members, stresses, turned, twisted=True)
        axial, moments, shears, torque, bimoment = stresses
        axes, nothing, deflection = pieces.spread(geometry.direction_cosines(frame)), 0 * axial, motion.deflection

        def in_global_axes(*local: Series) -> Series:
            parts = jnp.split(joined := jnp.concatenate(local, axis=1), joined.shape[1], axis=1)
            return total(part * axis[: len(parts)] for part, axis in zip(parts, axes, strict=False))

        if sections.space:
            if sections.eccentricity is not None:
                deflection += pieces.spread(sections.eccentricity) * motion.twist
            rows = [axial, -shears[:, :1], shears[:, 1:], torque, -moments[:, 1:], moments[:, :1]]
            rows += [nothing if bimoment is None else bimoment, in_global_axes(motion.axial, deflection)]
            rows += [in_global_axes(motion.twist, -motion.slope[:, 1:], motion.slope[:, :1]), motion.twist_rate]
        else:
            rows = [axial, -shears, moments, in_global_axes(motion.axial, deflection), motion.slope]
        rows.append(nothing if solution.pressure is None else solution.pressure)
        grid = pieces.to_grid(jnp.concatenate(rows, axis=1)).transpose(1, 3, 2, 0)
        return SeriesFields(
            Division(pieces.to_grid(pieces.start).T, pieces.to_grid(pieces.dxi).T), as_drawn(frame, grid)
        )


def shape_of(
    structure: Structure,
    status: Int[Array, ""],
    response: Response,
    solution: MemberSolution,
    tension: Tension | None,
) -> Shape:
    frame, moved, motions = structure.frame, response.displacements, structure.connectivity.numbering.motions
    at_nodes = structure.connectivity.turned(moved.nodes[:motions], to_global=True)
    fields = DirectFields(frame, solution, tension, structure.contact, structure.resolution)
    if structure.sections.space:
        warp = moved.ends[6] if structure.sections.warps else _end_values(structure, moved.strains.twist)
        if structure.sections.warps and "J" in frame.profiles:
            # Where a section does not warp, the end's own value is lost in a layer that the taper's series cannot see.
            warp = jnp.where(warp == 0, 0.0, jnp.stack([end.warp for end in fields.ends()]))
        at_nodes = with_rate_of_twist(frame, at_nodes, warp)
    return Shape(status, frame, nan_if_failed(status) * at_nodes, fields)


def _end_values(structure: Structure, series: Series) -> Float[Array, "2 member"]:
    pieces = structure.pieces
    first, last = jnp.tensordot(legendre.polynomials(np.array([0.0, 1.0]), len(series)), series[:, 0], 1)
    members = np.arange(len(pieces.counts))
    return jnp.stack([gathered(first, members), gathered(last, pieces.table[pieces.counts - 1, members])])


def state_of(
    structure: Structure,
    status: Int[Array, ""],
    case: LoadCase,
    response: Response,
    tension: Tension | None = None,
    conservative: Bool[Array, ""] | None = None,
) -> State:
    """`case` has all the loads that gave the response, with those of the geometric stiffness."""
    connectivity, numbers = structure.connectivity, structure.connectivity.numbering
    shape = shape_of(
        structure, status, response, member_solution(structure.members, case.loads, response, case.span), tension
    )
    needed = connectivity.at_nodes(connectivity.from_local(response.end_forces)) - case.loads.nodes
    # A spring's force is what its node lacks, too: that of a very stiff one is lost in its stretch.
    is_held, connectors = numbers.fixed | numbers.is_sprung, structure.connectors
    if connectors:
        linked = (connectors.matrix * (response.connector_forces * connectors.of_links)[:, None, None]).sum(0)
        needed = needed.at[: len(linked)].add(connectivity.at_nodes(linked, connectors.nodes))
    if structure.contact is not None:
        is_held &= ~jnp.pad(structure.contact.released, ((0, len(is_held) - numbers.motions), (0, 0)))
    reactions = connectivity.turned(jnp.where(is_held, needed, 0.0), to_global=True)
    if structure.sections.space:
        reactions = jnp.concatenate([reactions[:6], reactions[6:].sum(0, keepdims=True)])
    reactions *= nan_if_failed(status)
    return State(status, structure.frame, shape.node_displacements, shape.fields, reactions, conservative)
