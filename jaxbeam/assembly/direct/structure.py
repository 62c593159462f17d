"""A frame of straight members: its loads, its stresses, and the products of its matrices with a motion."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.balance import is_balanced
from jaxbeam.assembly.contact import Contact
from jaxbeam.assembly.direct.connectivity import AtNodes, Connectivity
from jaxbeam.assembly.direct.connectors import ByRow, Connectors
from jaxbeam.assembly.direct.resolution import DirectResolution
from jaxbeam.assembly.direct.solution import member_solution
from jaxbeam.assembly.direct.stiffness import Displacements, Factorised, Loads, Response, Stiffness
from jaxbeam.assembly.joints import joints_of
from jaxbeam.assembly.links import arm_stiffness
from jaxbeam.elements.prismatic.geometric import geometric_forces, inertia_forces, on_turned_sections
from jaxbeam.elements.prismatic.loads import Probes, SpanLoads, Weights, initial_curvatures, smeared, span_loads
from jaxbeam.elements.prismatic.member import AtEnds, ByMode, ByStrain, MemberLoads, Members, Stresses
from jaxbeam.elements.prismatic.pieces import LoadPieces, Pieces, divided
from jaxbeam.elements.prismatic.sections import Sections, Tension
from jaxbeam.elements.prismatic.varying import VaryingMembers, is_varying, taper_stresses
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout, nodal_masses
from jaxbeam.numerics.arrays import cross

# The fields that take a member outside the exact solution, or make a support nonlinear.
_OTHERS = ("foundation", "foundation_shear", "taper", "one_way", "tensionless")
_PREFERRED = ("link", "offsets", "bar")


def needs_direct(layout: Layout) -> bool:
    """Whether the direct stiffness method is the only one for the frame, or is better for it than shooting."""
    fields = layout.fields
    return layout.dimension == 3 or "bow" in fields or (not fields.isdisjoint(_PREFERRED) and "arc" not in fields)


def is_direct(layout: Layout) -> bool:
    """Whether it takes the frame. In a plane, shooting solves the rest exactly."""
    return needs_direct(layout) or layout.fields.isdisjoint((*_OTHERS, "arc"))


def pieces_of(frame: Frame, sections: Sections, resolution: DirectResolution) -> tuple[Pieces, LoadPieces]:
    pieces, places = divided(frame, resolution.by_member(frame.layout), sections.uplift and sections.uplift[1])
    if not (resolution.layers and sections.warps):
        return pieces, places
    widths = resolution.terms * jnp.sqrt(sections.ECw / sections.GJ) / pieces.span
    return pieces.with_layers(lax.stop_gradient(widths))[0], LoadPieces(*(3 * ranks for ranks in places))


class LoadCase(NamedTuple):
    loads: Loads  # without heat
    span: SpanLoads
    settle: AtNodes | None


class Prestress(NamedTuple):
    """All that the geometric stiffness is linear in."""

    stresses: Stresses
    end_forces: AtEnds | None  # where they may cross a hinge or a rigid arm
    connector_forces: ByRow | None
    heights: tuple[Any, Any]


class Structure:
    def __init__(
        self, frame: Frame, resolution: DirectResolution, contact: Contact | None = None, spins: Any = None
    ) -> None:
        self.frame, self.resolution, self.contact = frame, resolution, contact
        self.sections, self.connectivity = Sections(frame, geometry.lengths(frame), contact), Connectivity(frame, spins)
        has_connectors = self.connectivity.numbering.lanes.shape[1] > len(frame.layout.members)
        self.connectors = Connectors(frame, contact and contact.released) if has_connectors else None
        self.pieces, self._places = pieces_of(frame, self.sections, resolution)
        self.members = Members(self.sections, self.pieces, resolution.terms)

    def stiffness(
        self, tension: Tension | None = None, factorised: Factorised | None = None, springs: AtNodes | None = None
    ) -> Stiffness:
        members = (
            self.members if tension is None else Members(self.sections, self.pieces, self.resolution.terms, tension)
        )
        varying = VaryingMembers(self.frame.layout, members) if is_varying(self.frame.layout).any() else None
        return Stiffness(
            self.connectivity,
            members,
            varying,
            self.connectors,
            factorised,
            retry=self.resolution.retry,
            springs=springs,
        )

    def mean_axial_forces(self, prestress: Prestress) -> Float[Array, "1 member"]:
        return self.pieces.integral(prestress.stresses.axial) / self.pieces.span

    def stressed_stiffness(self, prestress: Prestress) -> Stiffness:
        """The stiffness with the members' mean axial forces. If that is not definite, it has the tensions alone."""
        tension = self.sections.tension(self.mean_axial_forces(prestress), self.pieces.span)

        def held(tension: Tension, tries: Array) -> Tension:
            return jax.tree.map(lambda c: jnp.where((c < 0) & (tries > 1), 0.0, c), tension)

        @jax.jit
        def attempt(tries: Array) -> tuple[Factorised, Array]:
            return self.stiffness(held(tension, tries + 1)).factorised, tries + 1

        first = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.zeros((), int)))
        factorised, tries = lax.while_loop(lambda s: ~s[0].is_definite & (s[1] < 2), lambda s: attempt(s[1]), first)
        return self.stiffness(held(tension, tries), factorised)

    def load_case(
        self, weights: Weights = (1.0, 1.0), loaded: Frame | None = None, probes: Probes | None = None
    ) -> LoadCase:
        """The loads and settlements of `loaded`, which is this frame but for their sizes."""
        frame, connectivity = loaded or self.frame, self.connectivity
        span = span_loads(frame, self.members, self._places, weights)
        if probes is not None:
            span = span._replace(spread=jax.tree.map(jnp.add, span.spread, smeared(frame, self.members, probes)))
        joints, slots = joints_of(frame)._replace(follower=None, axis=None), connectivity.numbering.free.shape
        applied = joints.scaled(frame.layout, *weights).applied(
            frame.layout, jnp.zeros((3 * self.sections.directions, slots[1]))
        )
        nodes = connectivity.turned(jnp.pad(applied, ((0, slots[0] - len(applied)), (0, 0))), to_global=False)
        settle = connectivity.by_slot(frame, "settle")
        loads = self._loads(self.members.equivalent(span.spread, span.points), nodes)
        return LoadCase(loads, span, None if settle is None else weights[1] * settle)

    def _loads(self, on_members: MemberLoads, nodes: AtNodes | None = None, own: AtEnds | None = None) -> Loads:
        numbers = self.connectivity.numbering
        own = jnp.zeros_like(on_members.ends) if own is None and numbers.own.any() else own
        return Loads(jnp.zeros(numbers.free.shape) if nodes is None else nodes, *on_members, own)

    def respond(self, stiffness: Stiffness, case: LoadCase, plastic: ByMode | float = 0.0) -> Response:
        free = case.span.free
        heated = self.members.with_heat(case.loads.inside, free)
        if free is None or not stiffness.varying:
            return stiffness.solve(case.loads._replace(inside=heated), case.settle, plastic)
        held = taper_stresses(self.members, free)
        if self.sections.slack is not None:
            held = held._replace(axial=held.axial * ~self.pieces.spread(self.sections.slack))

        def plus(series: ByStrain, sign: float) -> ByStrain:
            return series._replace(axial=series.axial + sign * held.axial, bending=series.bending + sign * held.bending)

        response: Any = stiffness.solve(case.loads._replace(inside=plus(heated, 1)), case.settle)
        loads, stresses, *_ = excess = response.excess
        return response._replace(excess=excess._replace(loads=plus(loads, -1), stresses=plus(stresses, -1)))

    def is_balanced(self, response: Response) -> Bool[Array, ""]:
        error, carried = response.accuracy
        return is_balanced(self.frame, (error, jnp.zeros(0)), (carried, jnp.zeros(0)))

    def prestress(self, members: Members, case: LoadCase, response: Response) -> Prestress:
        """In second-order theory if the members hold a tension."""
        span, moved = case.span, response.displacements
        stresses = member_solution(self.members, case.loads, response, span).stresses(members, moved.strains)
        if members.tension is not None:
            stresses = on_turned_sections(members, stresses, members.motion(moved.ends, moved.strains)[0])
        has_hinges = self.sections.space and (
            self.connectivity.numbering.own[:6].any() or "bow" in self.frame.layout.fields
        )
        end_forces = response.end_forces if has_hinges or self.connectivity.arms is not None else None
        links = response.connector_forces if self.frame.layout.links else None
        return Prestress(stresses, end_forces, links, (span.spread_height, span.point_height))

    def geometric_product(self, prestress: Prestress, moved: Displacements, less: Tension | None = None) -> Loads:
        """The geometric stiffness times the displacements, `less` what the members' exact solutions hold of it."""
        motion = self.members.motion(moved.ends, moved.strains)
        arms = self.connectivity.arms
        axes = self.sections.directions + 1
        ends, inside = geometric_forces(self.members, prestress.stresses, prestress.heights, *motion, less)
        nodes = None
        if prestress.connector_forces is not None and self.connectors:
            nodes = self._connector_product(self.connectors.geometric_blocks(prestress.connector_forces), moved)
        if prestress.end_forces is None:
            return self._loads(MemberLoads(ends, inside), nodes)
        turns, own = slice(axes, 3 * axes - 3), jnp.zeros_like(ends)
        if self.sections.space and moved.own is not None:
            # A moment that crosses a hinge works on the further turn which two rotations make when they are combined.
            moments = prestress.end_forces[turns] / 2
            ends, own = (
                ends.at[turns].add(cross(moved.own[turns], moments)),
                own.at[turns].add(cross(moments, moved.ends[turns])),
            )
        if arms is not None:
            # An arm turns with its node, whatever the member's end does.
            of_nodes = moved.ends[turns] if moved.own is None else moved.ends[turns] - moved.own[turns]
            moments = (arm_stiffness(arms, -prestress.end_forces[:axes]) * of_nodes).sum(1)
            ends, own = ends.at[turns].add(moments), own.at[turns].add(-moments)
        return self._loads(MemberLoads(ends, inside), nodes, own if self.connectivity.numbering.own.any() else None)

    def imperfection(self, like: Displacements) -> Displacements:
        """The members' bows, as a motion in which their ends turn apart from the nodes."""
        blank, pieces = jax.tree.map(jnp.zeros_like, like), self.pieces
        curvatures = initial_curvatures(self.frame, pieces, self.resolution.terms)
        turn = pieces.integral(curvatures)
        slopes = pieces.product(curvatures, pieces.from_middle(2))[:, None] + np.array([[-0.5], [0.5]]) * turn[:, None]
        ends = (
            blank.ends.at[4:6].set(jnp.stack([-slopes[1], slopes[0]]))
            if self.sections.space
            else blank.ends.at[2:].set(slopes)
        )
        return Displacements(blank.nodes, ends, blank.strains._replace(bending=curvatures), ends)

    def _connector_product(self, blocks: Float[Array, "motion 2 motion 2 connector"], moved: Displacements) -> AtNodes:
        nodes = self.connectivity.numbering.lanes[:, len(self.frame.layout.members) :]
        forces = (blocks * self.connectivity.touched(moved.nodes[: len(blocks)], nodes)).sum((2, 3))
        return jnp.pad(self.connectivity.at_nodes(forces, nodes), ((0, len(moved.nodes) - len(blocks)), (0, 0)))

    def elastic_product(self, stiffness: Stiffness, moved: Displacements) -> Loads:
        """The elastic stiffness times the displacements, with the boundary layers of this `stiffness`."""
        connectivity, forces = self.connectivity, stiffness.members.elastic_forces(moved.ends, moved.strains)
        if stiffness.varying:
            forces = jax.tree.map(jnp.add, forces, stiffness.varying.elastic_forces(moved.ends, moved.strains))
        nodes = None if connectivity.springs is None else connectivity.springs * moved.nodes
        if self.connectors:
            joined = self._connector_product(self.connectors.elastic_blocks(rigid=False), moved)
            nodes = joined if nodes is None else nodes + joined
        own = None if moved.own is None else connectivity.own_springs * moved.own
        return self._loads(forces, nodes, own)

    def mass_product(self, moved: Displacements, rotary_inertia: bool) -> Loads:
        motion = self.members.motion(moved.ends, moved.strains)[0]
        return self._loads(inertia_forces(self.members, motion, rotary_inertia), self.point_masses * moved.nodes)

    @property
    def point_masses(self) -> AtNodes:
        masses = nodal_masses(self.frame)
        return jnp.pad(masses, ((0, len(self.connectivity.numbering.free) - len(masses)), (0, 0)))

    def strain_energy(self, stresses: Stresses, turn: Array) -> Float[Array, ""]:
        """About twice that; and no less than a trace of what such a turn would cause in the softest member."""
        sections, product = self.sections, self.pieces.product
        parts = (stresses.axial, sections.EA), (stresses.moments, sections.EI), (stresses.torque, sections.GJ)
        energies = [(product(force, force) / rigidity).sum() for force, rigidity in parts if force is not None]
        return sum(energies, 1e-9 * turn**2 * (sections.EI / self.pieces.span).min())

    def work_weights(self, like: Loads, length: Array | None = None) -> Loads:
        """What multiplies each product of a load and a displacement, in their work: the length that it acts on."""
        ones = jax.tree.map(jnp.ones_like, like)
        length = self.pieces.length if length is None else length
        return ones._replace(inside=jax.tree.map(lambda series: series * length, ones.inside))

    def motion_units(self, like: Displacements) -> Displacements:
        """The size of each entry in a motion whose turns are near one."""
        span, dimension = self.pieces.span, self.frame.layout.dimension

        def by_dof(names: np.ndarray, length: Array) -> Array:
            return jnp.stack([length, 1 + 0 * length, 1 / length])[np.digitize(names, [dimension, 6])]

        along, ends = self.pieces.spread(span), by_dof(np.arange(len(like.ends)), span)[:, None]
        strains = ByStrain(1.0, 1 / along, 1.0, along ** -(1 + self.sections.warps))
        strains = ByStrain(*(None if a is None else unit for unit, a in zip(strains, like.strains, strict=True)))
        nodes = by_dof(self.connectivity.numbering.names, span.max())[:, None]
        units = Displacements(nodes, ends, strains, None if like.own is None else ends)
        return jax.tree.map(lambda unit, a: jnp.broadcast_to(unit, a.shape), units, like)
