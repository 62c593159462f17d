"""A frame's stiffness, mass and load stiffness, and its linear response, whose stresses are the initial ones."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.balance import balances
from jaxbeam.analyses.ritz.matrix import Matrix
from jaxbeam.analyses.ritz.numbering import end_turns, joint_turns, links, numbering, support_axes
from jaxbeam.elements.thin_walled import packing
from jaxbeam.elements.thin_walled.mechanics import Action, LoadTerms, Motion, load_terms
from jaxbeam.elements.thin_walled.member import Element, Sampled, Spread
from jaxbeam.model import geometry
from jaxbeam.model.packing import Frame, Layout, Placed, load_cases
from jaxbeam.numerics.arrays import Tree
from jaxbeam.numerics.subspace import Block
from jaxbeam.runtime.compiling import compiled


class Fineness(NamedTuple):
    terms: int  # of the curvature on a piece
    intervals: int
    rotary_inertia: bool = False


class Loads(NamedTuple):
    """By case."""

    members: LoadTerms
    nodes: LoadTerms
    spread: Spread


class Linear(eqx.Module):
    frame: Frame
    elements: Element
    sampled: Sampled
    stiffness: Matrix
    used: Bool[Array, "node slot"]
    loads: Loads
    forces: Float[Array, "unknown case"]
    response: Float[Array, "unknown case"]
    lost: Float[Array, "member dof case"]  # what the rounding of the response takes from `Matrix.relative`

    @property
    def is_balanced(self) -> Bool[Array, ""]:
        """Whether the joints balance, under the constant loads and under the others, and by more than luck."""
        linear, axes = lax.stop_gradient(self), self.frame.layout.dimension
        stiffness, response, own = linear.stiffness, linear.response, jnp.moveaxis(linear.loads.members.vector, 0, -1)

        def at_ends(forces: Float[Array, "member dof case"]) -> Float[Array, "end dof case"]:
            return forces[:, : stiffness.link.shape[1]].reshape(2 * len(forces), -1, forces.shape[-1])

        def parted(actions: Array) -> tuple[Array, Array]:
            return actions[:, :axes], actions[:, axes : 3 * axes - 3]

        resisted = stiffness.careful_product(response, linear.lost)
        residual = (stiffness.free[:, None] * (resisted - linear.forces))[numbering(stiffness.layout).at_nodes]
        lacking = map(
            jnp.concatenate, zip(parted(residual), parted(at_ends(stiffness.rounding(response))), strict=True)
        )
        return balances(self.frame, tuple(lacking), parted(at_ends(stiffness.inner @ stiffness.local(response) - own)))


class System(eqx.Module):
    """Small motions obey (K + `held` + λ `raised` − ω² M) x = 0."""

    stiffness: Matrix
    mass: Matrix
    held: Matrix | None
    raised: Matrix
    scale: Float[Array, "member bubble"]  # for `Matrix.factor`
    is_balanced: Bool[Array, ""] | bool = True  # the joints, under the initial stresses of linear theory

    @property
    def rest(self) -> Matrix:
        return self.stiffness if self.held is None else self.stiffness + self.held


def bubble_scale(stiffness: Matrix) -> Float[Array, "member bubble"]:
    return lax.rsqrt(lax.stop_gradient(jnp.diagonal(stiffness.inner, axis1=1, axis2=2)[:, stiffness.link.shape[1] :]))


def unloaded_elements(frame: Frame, fineness: Fineness) -> tuple[packing.Members, Sampled]:
    members = packing.members(frame, fineness.terms, fineness.intervals)
    return members, jax.vmap(lambda element: element.sample(element.gauss))(members.elements)


def linear_response(frame: Frame, fineness: Fineness, *, load_stiffness: bool = True) -> Linear:
    dofs, (members, sampled) = numbering(frame.layout), unloaded_elements(frame, fineness)
    link, used = links(frame, members.elements)
    springs, settle = dofs.by_slot(frame, "springs") * used, dofs.by_slot(frame, "settle") * used
    stiffness = sprung(frame, members.elements, link, used, jax.vmap(Element.stiffness)(members.elements, sampled.jets))

    loads, raised = _loads(frame, members, sampled, load_stiffness), load_cases(frame.layout)[:, 1]
    forces = stiffness.assemble(jnp.moveaxis(loads.members.vector, 0, -1))
    at_nodes = jnp.moveaxis(loads.nodes.vector, 0, -1) + (springs * settle)[..., None] * raised
    forces = forces.at[dofs.at_nodes].add(at_nodes)
    imposed = jnp.zeros_like(forces).at[dofs.at_nodes].set((settle * dofs.fixed)[..., None] * raised)
    solved, lost = static_solve(stiffness, forces - stiffness @ imposed)
    return Linear(frame, members.elements, sampled, stiffness, used, loads, forces, imposed + solved, lost)


def static_solve(stiffness: Matrix, forces: Block) -> tuple[Block, Float[Array, "member dof column"]]:
    """The displacements after one iterative refinement, and what their rounding takes from `Matrix.relative`."""
    free, constant = stiffness.free[:, None], lax.stop_gradient(stiffness)
    factored = constant.factor(bubble_scale(stiffness), definite=True)

    def times(block: Block) -> Block:
        return free * (stiffness @ (free * block))

    def solve(_: Callable[[Block], Block], right: Block) -> tuple[Block, Array]:
        def refined(_: int, parts: tuple[Block, Block]) -> tuple[Block, Block]:
            x = parts[0] + parts[1]
            return x, factored.solve(right - free * constant.careful_product(x))

        x, correction = lax.fori_loop(0, 2, refined, (jnp.zeros_like(right),) * 2)
        total = x + correction
        return total, constant.relative(x) - constant.relative(total) + constant.relative(correction)

    return lax.custom_linear_solve(times, free * forces, solve, symmetric=True, has_aux=True)


@compiled
def system(frame: Frame, symmetric: Bool[Array, ""] | bool, *, fineness: Fineness) -> System:
    """Under conservative loads the load stiffness is made `symmetric`, as it is but for terms in the stretch."""
    linear, dofs = linear_response(frame, fineness), numbering(frame.layout)
    elements, sampled, stiffness, loads = linear.elements, linear.sampled, linear.stiffness, linear.loads

    def stressed(displacements: Array, loads: Loads) -> Matrix:
        stresses = jax.vmap(Element.stresses)(elements, sampled, displacements, loads.spread)
        inner = jax.vmap(Element.initial_stress)(elements, sampled.jets, stresses)
        outer = dofs.on_members(-loads.nodes.follower)
        if dofs.space and dofs.released.any():
            forces = (stiffness.inner @ displacements[..., None])[..., 0] - loads.members.vector
            outer += _hinge_stiffness(frame, elements, stiffness.link, forces[:, :14].reshape(-1, 2, 7)[..., 3:6])
        return dataclasses.replace(stiffness, inner=inner + loads.members.height - loads.members.follower, outer=outer)

    cases = jax.vmap(stressed)(jnp.moveaxis(stiffness.local(linear.response), -1, 0), loads)
    mass = jax.vmap(functools.partial(Element.mass, rotary_inertia=fineness.rotary_inertia))(elements, sampled.jets)
    each = [jax.tree.map(lambda a, i=i: a[i], cases) for i in range(len(cases.inner))]
    return dataclasses.replace(assembled(frame, stiffness, mass, each, symmetric), is_balanced=linear.is_balanced)


def sprung(frame: Frame, elements: Element, link: Array, used: Bool[Array, "node slot"], inner: Array) -> Matrix:
    """The stiffness, from the elements'. An idle slot is held."""
    dofs = numbering(frame.layout)
    outer = dofs.on_members(_diagonal(dofs.by_slot(frame, "springs") * used + ~used))
    if frame.layout.semi_rigid.any():
        springs, turns = joint_turns(frame, elements, link)
        outer += jnp.einsum("me,meai,meaj->mij", springs, turns, turns)
    return Matrix(frame.layout, link, inner, outer)


def assembled(
    frame: Frame, stiffness: Matrix, mass: Array, cases: list[Matrix], symmetric: Bool[Array, ""] | bool
) -> System:
    """From the elements' mass, and the load stiffness of each case."""
    dofs = numbering(frame.layout)
    points = dofs.on_members(_diagonal(frame.nodes["mass"][:, None] * (dofs.names < frame.layout.dimension)))
    *held, raised = (case + (case.T + case * -1.0) * jnp.where(symmetric, 0.5, 0.0) for case in cases)
    whole = dataclasses.replace(stiffness, inner=mass, outer=points)
    return System(stiffness, whole, held[0] if held else None, raised, bubble_scale(stiffness))


def nodal_terms(frame: Frame, turns: Float[Array, " node"] | None = None, *, matrices: bool = True) -> LoadTerms:
    """By case and node. The nodes of a plane frame may have made `turns` already."""
    dofs, layout = numbering(frame.layout), frame.layout
    spread = np.eye(6)[:, dofs.motions] @ np.eye(len(dofs.motions), len(dofs.names))

    def moved(values: Array) -> Motion:
        move, turn = jnp.reshape(spread @ values, (2, 3))
        return Motion(move, turn, jnp.zeros(3), jnp.zeros(3))

    def one(action: Action, axes: Array) -> LoadTerms:
        action = action._replace(force=action.force @ axes, couple=action.couple @ axes)
        return load_terms(action, moved, len(dofs.names), along_fibre=False, matrices=matrices)

    on, actions = geometry.owners(layout.nodal_loads), packing.actions(frame.nodal_loads, "f")
    if turns is not None:
        actions = actions._replace(force=jax.vmap(packing.about_z)(actions.force, actions.follower * turns[on]))
    terms = jax.vmap(one)(actions, support_axes(frame)[on])
    return _by_case(layout, layout.nodal_loads, len(layout.nodes), terms)


def _loads(frame: Frame, members: packing.Members, sampled: Sampled, matrices: bool) -> Loads:
    layout, (count, points, _, size) = frame.layout, sampled.jets.shape
    shape = len(load_cases(layout)), count
    terms = LoadTerms(jnp.zeros((*shape, size)), *[jnp.zeros((*shape, size, size)) if matrices else None] * 2)  # pyright: ignore[reportArgumentType]
    spread = Spread(jnp.zeros((*shape, points, 3)))
    if layout.line_loads:
        rows = packing.line_terms(frame, members, sampled.jets, matrices=matrices)
        terms, spread = _by_case(layout, layout.line_loads, count, rows)
    if layout.point_loads:
        rows = packing.point_terms(frame, members, matrices=matrices)
        terms = jax.tree.map(jnp.add, terms, _by_case(layout, layout.point_loads, count, rows))
    return Loads(terms, nodal_terms(frame, matrices=matrices), spread)


def _by_case(layout: Layout, loads: tuple[Placed, ...], owners: int, rows: Tree) -> Tree:
    cases = len(load_cases(layout))
    case = np.array([0 if load.constant else cases - 1 for load in loads], int)
    return jax.tree.map(
        lambda a: jnp.zeros((cases, owners, *a.shape[1:])).at[case, geometry.owners(loads)].add(a), rows
    )


def _hinge_stiffness(frame: Frame, elements: Element, link: Array, moments: Float[Array, "member 2 3"]) -> Array:
    """A moment that crosses a hinge works on the further turn which two rotations make when they are combined."""
    node, end = end_turns(frame, elements, link)
    crossed = jnp.einsum("mec,abc,meai,mebj->mij", moments / 2, np.cross(np.eye(3)[:, None], np.eye(3)), node, end)
    return crossed + crossed.mT


def _diagonal(values: Float[Array, "node slot"]) -> Float[Array, "node slot slot"]:
    return values[..., None] * np.eye(values.shape[1])
