"""States of a frame of Ritz elements, as columns whose linear combinations are states too."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import dof_map, with_rate_of_twist
from jaxbeam.assembly.ritz.fields import in_global_axes, member_series, support_reactions
from jaxbeam.assembly.ritz.forced import ForcedSystem
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.assembly.series_fields import Series, SeriesFields
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.elements.thin_walled.mechanics import FieldDerivatives
from jaxbeam.elements.thin_walled.member import DistributedLoads, Element
from jaxbeam.elements.thin_walled.packing import thin_walled_members
from jaxbeam.model.frame import Frame
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import tree_take
from jaxbeam.numerics.lobpcg import Block


class Superposition(eqx.Module):
    displacements: Float[Array, "column dof node"]
    reactions: Float[Array, "column dof node"]
    moved: Float[Array, "column member dof"]
    straining: Float[Array, "column member dof"]  # the displacements that would give the members' forces
    cases: Float[Array, "column case"]  # the factor of each load case

    def combined(self, weights: Float[Array, "*state column"]) -> Self:
        return jax.tree.map(lambda a: jnp.tensordot(weights, a, 1), self)


def superposition(
    system: ForcedSystem, moved: Block, straining: Block, unbalanced: Block, cases: Float[Array, "column case"]
) -> Superposition:
    """`unbalanced` are the forces that the held unknowns lack. The settlements come with the first case."""
    frame, stiffness, dofs, basis = system.frame, system.stiffness, dof_map(system.frame.layout), system.elements.basis
    local = jnp.moveaxis(stiffness.local(moved), -1, 0)

    def at_nodes(moved: Array, straining: Array, unbalanced: Array, cases: Array, local: Array) -> tuple[Array, Array]:
        stretch = (stiffness.at_nodes(straining) - cases[0] * dofs.by_slot(frame, "settle")) * system.used
        displacements = in_global_axes(frame, stiffness.at_nodes(moved)[:, :7])
        if basis.space and not basis.warps:
            rates = jnp.einsum("mqn,mn->mq", system.derivatives[:, :, FieldDerivatives._fields.index("twist1")], local)
            series = rates.reshape(1, len(rates), -1, basis.points) @ legendre.projection(basis.points)
            twists, members = SeriesFields(system.elements.division, series), jnp.arange(len(rates))
            ends = jnp.concatenate([twists.at(members, xi + 0.0 * members) for xi in (0, 1)])
            displacements = with_rate_of_twist(frame, displacements, ends)
        return displacements, support_reactions(frame, unbalanced, stretch)

    nodes = jax.vmap(at_nodes)(moved.T, straining.T, unbalanced.T, cases, local)
    return Superposition(*nodes, local, jnp.moveaxis(stiffness.local(straining), -1, 0), cases)


class RitzMembers(eqx.Module):
    """What it takes to find the values along the members of such a state."""

    frame: Frame
    spread: DistributedLoads  # by case
    resolution: Resolution = eqx.field(static=True)

    def elements(self, members: Any = slice(None)) -> Element:
        return tree_take(thin_walled_members(self.frame, *self.resolution[:2]).elements, members)

    def reader(self, members: Int[Array, " chosen"]) -> tuple[Division, Callable[[Superposition], Series]]:
        """The pieces of these members, and their series in the principal axes from a state that has no others."""
        elements, spread = self.elements(members), tree_take(self.spread, (slice(None), members))
        sampled = jax.vmap(lambda element: element.sample(element.gauss))(elements)

        def series(state: Superposition) -> Series:
            loads = jax.tree.map(lambda a: jnp.tensordot(state.cases, a, 1), spread)
            return member_series(elements, sampled, state.moved, state.straining, loads)

        return jax.vmap(lambda element: element.finest)(elements), series


def of_members(states: Superposition, members: Int[Array, " chosen"]) -> Superposition:
    return dataclasses.replace(states, moved=states.moved[..., members, :], straining=states.straining[..., members, :])
