"""A frame's elastic stiffness, mass and geometric stiffness, and the linear response that prestresses it."""

import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.balance import IMBALANCE, is_balanced
from jaxbeam.assembly.dofs import dof_map, idle_rotations
from jaxbeam.assembly.links import LinkRows
from jaxbeam.assembly.ritz.ends import end_turns, offset_stiffness, transformations
from jaxbeam.assembly.ritz.linked_nodes import at_nodes, linked_nodes, linked_slots
from jaxbeam.assembly.ritz.matrix import FrameMatrix, MatrixOperator
from jaxbeam.assembly.ritz.static_solver import static_solver
from jaxbeam.elements.thin_walled import packing
from jaxbeam.elements.thin_walled.mechanics import LoadAction, LoadTerms, SectionMotion, load_terms
from jaxbeam.elements.thin_walled.member import DistributedLoads, Element, SampledBasis
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout, LoadLayout, joint_springs, load_cases, nodal_masses
from jaxbeam.model.geometry import support_axes
from jaxbeam.numerics.arrays import Tree, tree_take
from jaxbeam.runtime.compiling import compiled

_CHUNK = 256  # plane members of one piece, whose dense matrices take about 50 MB


class Resolution(NamedTuple):
    terms: int  # of the curvature on a piece
    intervals: int
    rotary_inertia: bool = False


def dense_chunk_width(
    frame: Frame, *_: Any, resolution: Resolution | None = None, intervals: int = 1, **__: Any
) -> float:
    """The designs that a batch takes at once."""
    pieces = resolution.intervals if resolution else intervals
    return _CHUNK / (len(frame.layout.members) * (pieces * (frame.layout.dimension - 1)) ** 2)


class CaseLoads(NamedTuple):
    """The loads by case."""

    members: LoadTerms
    nodes: LoadTerms
    spread: DistributedLoads


class Grouping(NamedTuple):
    """The case of each load of the model's list, and that of the settlements."""

    of_loads: tuple[int, ...]
    of_settlements: int
    cases: int

    @classmethod
    def usual(cls, layout: Layout) -> "Grouping":
        """The constant loads, if there are any, and then all else."""
        last, is_constant = len(load_cases(layout)) - 1, {load.number: load.constant for load in layout.loads}
        numbers = range(1, max(is_constant, default=0) + 1)
        return cls(tuple(0 if is_constant.get(number) else last for number in numbers), last, last + 1)

    def of(self, loads: tuple[LoadLayout, ...]) -> Int[np.ndarray, " load"]:
        return np.array([self.of_loads[load.number - 1] for load in loads], int)


class LinearSolution(eqx.Module):
    frame: Frame
    elements: Element
    sampled: SampledBasis
    stiffness: FrameMatrix
    used: Bool[Array, "node slot"]
    loads: CaseLoads
    forces: Float[Array, "unknown case"]
    response: Float[Array, "unknown case"]
    lost: Float[Array, "member dof case"]  # what the rounding of the response takes from `FrameMatrix.relative`
    imposed: Float[Array, "unknown case"]  # by settlements

    def summed(self, cases: int | None = None) -> "LinearSolution":
        """The first so many cases, or all, as one."""
        names = "forces", "response", "lost", "imposed"
        columns = {name: getattr(self, name)[..., :cases].sum(-1, keepdims=True) for name in names}
        loads = jax.tree.map(lambda a: a[:cases].sum(0, keepdims=True), self.loads)
        return dataclasses.replace(self, loads=loads, **columns)

    def load_stiffness(
        self, moved: Float[Array, " unknown"], straining: Array, loads: CaseLoads, *, deflected: bool = False
    ) -> FrameMatrix:
        """The geometric stiffness under the stresses of these displacements, with that of one case's loads.

        `straining` is their local form. In second-order theory the members are `deflected` too, which changes the
        forces on their hinges, arms and links.
        """
        frame, elements, stiffness, dofs = self.frame, self.elements, self.stiffness, dof_map(self.frame.layout)
        stresses = jax.vmap(Element.stresses)(elements, self.sampled, straining, loads.spread)
        inner = jax.vmap(Element.geometric_stiffness)(elements, self.sampled.derivatives, stresses)
        geometric = stiffness.with_blocks(inner + loads.members.height - loads.members.follower, -loads.nodes.follower)
        has_hinges = dofs.space and dofs.own_rotations.any()
        if has_hinges or "offsets" in frame.layout.fields:
            forces = (stiffness.inner @ straining[..., None])[..., 0] - loads.members.vector
            forces += (geometric.inner @ stiffness.local(moved[:, None]))[..., 0] if deflected else 0.0
            at_ends = forces[:, : elements.basis.ends].reshape(len(forces), 2, -1)
            outer = offset_stiffness(frame, elements, at_ends[..., : frame.layout.dimension])
            outer += _hinge_stiffness(frame, elements, stiffness.transformation, at_ends[..., 3:6]) if has_hinges else 0
            geometric = geometric.plus(outer)
        if stiffness.links is None:
            return geometric
        linked, moved = linked_slots(frame.layout).unknowns, stiffness.constrained(moved[:, None])[:, 0]
        applied = stiffness.unconstrained.assemble(loads.members.vector[..., None])[:, 0]
        tangent = (stiffness + geometric if deflected else stiffness).unconstrained
        unbalanced = (applied.at[dofs.at_nodes].add(loads.nodes.vector) - tangent @ moved)[linked]
        among = stiffness.links.geometric_stiffness(frame, unbalanced)
        if deflected:
            among = stiffness.links.geometric_stiffness(frame, unbalanced - among @ moved[linked])
        return geometric.plus(among=among)

    @property
    def is_balanced(self) -> Bool[Array, ""]:
        """Whether the joints balance, under the constant loads and under the others, and by more than luck."""
        linear, axes = lax.stop_gradient(self), self.frame.layout.dimension
        stiffness = linear.stiffness
        response = linear.response
        member_loads = jnp.moveaxis(linear.loads.members.vector, 0, -1)

        def at_ends(forces: Float[Array, "member dof case"]) -> Float[Array, "end dof case"]:
            return forces[:, : stiffness.transformation.shape[1]].reshape(2 * len(forces), -1, forces.shape[-1])

        def parted(actions: Array) -> tuple[Array, Array]:
            return actions[:, :axes], actions[:, axes : 3 * axes - 3]

        resisted = stiffness.careful_product(response, linear.lost)
        residual = (stiffness.free[:, None] * (resisted - linear.forces))[dof_map(stiffness.layout).at_nodes]
        both = zip(parted(residual), parted(at_ends(stiffness.rounding(response))), strict=True)
        carried = parted(at_ends(stiffness.inner @ stiffness.local(response) - member_loads))
        balances = is_balanced(self.frame, tuple(map(jnp.concatenate, both)), carried)
        if stiffness.links is None:
            return balances
        # Rigid links between supports may be unable to follow their settlements.
        rows = stiffness.links.constraints
        moved = stiffness.constrained(response)[linked_slots(stiffness.layout).unknowns]
        return balances & (
            abs(rows @ moved).max(initial=0.0)
            <= IMBALANCE * (abs(rows) @ abs(moved)).max(initial=0.0) + 1e-12 * abs(response).max()
        )


AnyMatrix = TypeVar("AnyMatrix", bound=MatrixOperator)


class SystemMatrices(eqx.Module, Generic[AnyMatrix]):
    """Small motions obey (K + `geometric_constant` + λ `geometric_reference` − ω² M) x = 0."""

    stiffness: AnyMatrix
    mass: AnyMatrix
    geometric_constant: AnyMatrix | None  # the geometric and load stiffness of the constant loads
    geometric_reference: AnyMatrix  # that of the others, at load factor 1
    scale: Float[Array, "member bubble"]  # for `FrameMatrix.factorise`
    is_balanced: Bool[Array, ""] | bool = True  # the joints, under the initial stresses of linear theory

    @property
    def base_stiffness(self) -> AnyMatrix:
        """The tangent stiffness at load factor 0."""
        return self.stiffness if self.geometric_constant is None else self.stiffness + self.geometric_constant


def bubble_scale(stiffness: FrameMatrix) -> Float[Array, "member bubble"]:
    ends = stiffness.transformation.shape[1]
    return lax.rsqrt(lax.stop_gradient(jnp.diagonal(stiffness.inner, axis1=1, axis2=2)[:, ends:]))


def unloaded_elements(frame: Frame, resolution: Resolution) -> tuple[packing.ThinWalledMembers, SampledBasis]:
    members = packing.thin_walled_members(frame, resolution.terms, resolution.intervals)
    return members, jax.vmap(lambda element: element.sample(element.gauss))(members.elements)


def linear_response(frame: Frame, resolution: Resolution, grouping: Grouping | None = None) -> LinearSolution:
    grouping = grouping or Grouping.usual(frame.layout)
    dofs, (members, sampled) = dof_map(frame.layout), unloaded_elements(frame, resolution)
    transformation, used = transformations(frame, members.elements)
    springs, settle = dofs.by_slot(frame, "springs") * used, dofs.by_slot(frame, "settle") * used
    elastic = jax.vmap(Element.stiffness)(members.elements, sampled.derivatives)
    stiffness = assemble_stiffness(frame, members.elements, transformation, used, elastic)

    loads, is_scaled = _loads(frame, members, sampled, grouping), np.eye(grouping.cases)[grouping.of_settlements]
    on_nodes = loads.nodes.vector + springs * settle * is_scaled[:, None, None]
    loads = loads._replace(nodes=loads.nodes._replace(vector=on_nodes))
    forces = stiffness.unconstrained.assemble(jnp.moveaxis(loads.members.vector, 0, -1))
    forces = stiffness.constrained(forces.at[dofs.at_nodes].add(jnp.moveaxis(on_nodes, 0, -1)), forces=True)
    imposed = jnp.zeros_like(forces).at[dofs.at_nodes].set((settle * dofs.fixed)[..., None] * is_scaled)
    solved, lost = static_solver(stiffness, bubble_scale(stiffness)).solve(forces - stiffness @ imposed)
    return LinearSolution(
        frame, members.elements, sampled, stiffness, used, loads, forces, imposed + solved, lost, imposed
    )


@compiled
def system_matrices(frame: Frame, symmetric: Bool[Array, ""] | bool, *, resolution: Resolution) -> SystemMatrices:
    """The matrices. Under conservative loads the load stiffness is made `symmetric`, as it is but for stretch."""
    linear = linear_response(frame, resolution)
    elements, sampled, stiffness = linear.elements, linear.sampled, linear.stiffness
    cases = jax.vmap(linear.load_stiffness, (-1, -1, 0))(
        linear.response, stiffness.local(linear.response), linear.loads
    )
    mass = element_masses(elements, sampled, resolution)
    each = [tree_take(cases, i) for i in range(len(cases.inner))]
    return dataclasses.replace(assemble_system(frame, stiffness, mass, each, symmetric), is_balanced=linear.is_balanced)


def free_system(frame: Frame, resolution: Resolution, shift: Array) -> SystemMatrices:
    """The matrices of a frame with no loads, with `shift` times its mass for their geometric stiffness."""
    members, sampled = unloaded_elements(frame, resolution)
    elastic = jax.vmap(Element.stiffness)(members.elements, sampled.derivatives)
    stiffness = assemble_stiffness(frame, members.elements, *transformations(frame, members.elements), elastic)
    system = assemble_system(frame, stiffness, element_masses(members.elements, sampled, resolution), [stiffness], True)
    return dataclasses.replace(system, geometric_reference=system.mass * shift)


def element_masses(elements: Element, sampled: SampledBasis, resolution: Resolution) -> Array:
    return jax.vmap(lambda element, at: element.mass(at, resolution.rotary_inertia))(elements, sampled.derivatives)


def assemble_stiffness(
    frame: Frame,
    elements: Element,
    transformation: Array,
    used: Bool[Array, "node slot"],
    inner: Array,
    turns: Float[Array, " node"] | None = None,
) -> FrameMatrix:
    """The stiffness, from the elements'. An idle slot is held. The nodes of a plane frame may have made `turns`."""
    layout, dofs = frame.layout, dof_map(frame.layout)
    nodes = _diagonal(dofs.by_slot(frame, "springs") * used + ~used)
    if dofs.may_idle.any():
        turning = lax.stop_gradient(elements.section.EI / elements.length).min() * idle_rotations(frame).T
        nodes += jnp.pad(turning, [(0, 0), *[(3, len(dofs.names) - 6)] * 2])
    outer = dofs.on_members(nodes)
    if dofs.space and not layout.twists.all():
        outer = outer.at[~layout.twists, -3, -3].add(1.0)
    if layout.semi_rigid.any():
        node, end = end_turns(frame, elements, transformation)
        bending = (end - node)[:, :, -2:]
        outer += jnp.einsum("me,meai,meaj->mij", joint_springs(frame), bending, bending)
    if not layout.links:
        return FrameMatrix(layout, transformation, inner, outer)
    links, springs, holding = linked_nodes(frame, LinkRows(frame, turns).matrix)
    return FrameMatrix(
        layout, transformation, inner, outer, links, jnp.stack([springs + at_nodes(layout, nodes), holding])
    )


def assemble_system(
    frame: Frame,
    stiffness: FrameMatrix,
    mass: Array,
    cases: list[FrameMatrix],
    symmetric: Bool[Array, ""] | bool,
    points: Float[Array, "node slot slot"] | None = None,
) -> SystemMatrices:
    """The frame's matrices, from the elements' mass, and the load stiffness of each case.

    `points` are the nodes' masses, if those have turned.
    """
    if points is None:
        points = _diagonal(jnp.pad(nodal_masses(frame).T, ((0, 0), (0, dof_map(frame.layout).warps))))
    *constant, reference = (case + (case.T + case * -1.0) * jnp.where(symmetric, 0.5, 0.0) for case in cases)
    whole = stiffness.with_blocks(mass, points)
    return SystemMatrices(stiffness, whole, constant[0] if constant else None, reference, bubble_scale(stiffness))


def nodal_terms(
    frame: Frame, turns: Float[Array, " node"] | None = None, grouping: Grouping | None = None
) -> LoadTerms:
    """The nodal loads' terms, by case and node. The nodes of a plane frame may have made `turns` already."""
    dofs, layout = dof_map(frame.layout), frame.layout
    spread = np.eye(6)[:, dofs.motions] @ np.eye(len(dofs.motions), len(dofs.names))

    def moved(values: Array) -> SectionMotion:
        move, turn = jnp.reshape(spread @ values, (2, 3))
        return SectionMotion(move, turn, jnp.zeros(3), jnp.zeros(3))

    def one(action: LoadAction, axes: Array) -> LoadTerms:
        action = action._replace(force=action.force @ axes, couple=action.couple @ axes)
        return load_terms(action, moved, len(dofs.names), along_fibre=False)

    on, actions = geometry.owners(layout.nodal_loads), packing.load_actions(frame.nodal_loads, "f")
    if turns is not None:
        actions = actions._replace(force=jax.vmap(packing.about_z)(actions.force, actions.follower * turns[on]))
    terms = jax.vmap(one)(actions, support_axes(frame)[on])
    return by_case(grouping or Grouping.usual(layout), layout.nodal_loads, len(layout.nodes), terms)


def _loads(frame: Frame, members: packing.ThinWalledMembers, sampled: SampledBasis, grouping: Grouping) -> CaseLoads:
    layout, (count, points, _, size) = frame.layout, sampled.derivatives.shape
    shape = grouping.cases, count
    terms = LoadTerms(jnp.zeros((*shape, size)), *[jnp.zeros((*shape, size, size))] * 2)
    spread = DistributedLoads(jnp.zeros((*shape, points, 3)))
    if layout.line_loads:
        rows = packing.line_terms(frame, members, sampled.derivatives)
        terms, spread = by_case(grouping, layout.line_loads, count, rows)
    if layout.point_loads:
        rows = packing.point_terms(frame, members)
        terms = jax.tree.map(jnp.add, terms, by_case(grouping, layout.point_loads, count, rows))
    return CaseLoads(terms, nodal_terms(frame, grouping=grouping), spread)


def by_case(grouping: Grouping, loads: tuple[LoadLayout, ...], owners: int, rows: Tree) -> Tree:
    where = grouping.of(loads), geometry.owners(loads)
    return jax.tree.map(lambda a: jnp.zeros((grouping.cases, owners, *a.shape[1:])).at[where].add(a), rows)


def _hinge_stiffness(
    frame: Frame, elements: Element, transformation: Array, moments: Float[Array, "member 2 3"]
) -> Array:
    """A moment that crosses a hinge works on the further turn which two rotations make when they are combined."""
    node, end = end_turns(frame, elements, transformation)
    crossed = jnp.einsum("mec,abc,meai,mebj->mij", moments / 2, np.cross(np.eye(3)[:, None], np.eye(3)), node, end)
    return crossed + crossed.mT


def _diagonal(values: Float[Array, "node slot"]) -> Float[Array, "node slot slot"]:
    return values[..., None] * np.eye(values.shape[1])
