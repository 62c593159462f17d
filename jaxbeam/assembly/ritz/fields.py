"""Forces and displacements along thin-walled members, as a Legendre series on each piece."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.elements.state_vector import SpaceValues, Values
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.elements.thin_walled.member import DistributedLoads, Element, SampledBasis
from jaxbeam.model.geometry import support_axes
from jaxbeam.model.packing import Frame
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import tree_take
from jaxbeam.results.state import Shape
from jaxbeam.results.status import nan_if_failed

# A shorter piece only parts two loads at one position, or is the layer of a section that does not warp.
_REAL = 1e-7


class SeriesFields(eqx.Module):
    division: Division
    series: Float[Array, "field member piece term"]

    @property
    def detail(self) -> int:
        return self.series.shape[-2]

    def _values(self, values: Array) -> Any:
        return (Values if len(values) == len(Values._fields) else SpaceValues)(*values)

    def ends(self) -> tuple[Any, Any]:
        member = jnp.arange(self.series.shape[1])
        return self.along(member, 0.0 * member), self.along(member, 0.0 * member + 1)

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        start, dxi = self.division.start[member], self.division.dxi[member]
        number, real = np.arange(dxi.shape[1]), dxi > _REAL
        reached = real & (start <= xi[:, None] + _REAL / 2)
        piece = jnp.maximum(jnp.where(reached, number, 0).max(axis=1), real.argmax(axis=1))
        at = (xi - self.division.start[member, piece]) / self.division.dxi[member, piece]
        return self._values((self.series[:, member, piece] * legendre.polynomials(at, self.series.shape[-1])).sum(-1))

    def extremes(self) -> tuple[Any, Any]:
        signed = jnp.stack([self.series, -self.series])
        highest, lowest = legendre.global_maximum(signed, self.division.dxi > _REAL).value
        return self._values(highest), self._values(-lowest)

    def of_members(self, members: Int[ArrayLike, " chosen"]) -> Self:
        return dataclasses.replace(self, division=tree_take(self.division, members), series=self.series[:, members])

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        return dataclasses.replace(self, series=self.series / size[..., None, None, None, None])


def shape_of(
    frame: Frame,
    status: Int[Array, ""],
    elements: Element,
    sampled: SampledBasis,
    stiffness: FrameMatrix,
    vector: Float[Array, " unknown"],
    spread: DistributedLoads | None = None,
    relative: Float[Array, "member dof"] | None = None,
) -> Shape:
    """A mode has no `spread`. Straight members may take their forces from the `relative` displacements."""
    spread = spread or DistributedLoads(jnp.zeros((*sampled.derivatives.shape[:2], 3)))
    local = stiffness.local(vector[:, None])[..., 0]
    straining = local if relative is None else relative
    values = jax.vmap(_at_points, out_axes=1)(elements, sampled, local, straining, spread)
    series = values.reshape(*values.shape[:2], -1, elements.basis.points) @ legendre.projection(elements.basis.points)
    fields = SeriesFields(jax.vmap(lambda element: element.finest)(elements), series)
    at_nodes = vector[dof_map(frame.layout).at_nodes]
    return Shape(status, frame, nan_if_failed(status) * in_global_axes(frame, at_nodes[:, :7]), fields)


def in_global_axes(frame: Frame, values: Float[Array, "node dof"]) -> Float[Array, "dof node"]:
    """Turn values from the supports' axes. In a plane the rotation stands where z would, and is left as it is."""
    if "angle" not in frame.nodes:
        return values.T
    turned = values[:, :6].reshape(len(values), -1, 3) @ support_axes(frame).mT
    return jnp.concatenate([turned.reshape(len(values), -1), values[:, 6:]], axis=1).T


def _at_points(
    element: Element, sampled: SampledBasis, dofs: Array, straining: Array, spread: DistributedLoads
) -> Float[Array, "field point"]:
    section, jets = element.section, sampled.derivatives @ dofs
    force, moment, bimoment = element.stresses(sampled, straining, spread)
    (axial, shear_y, shear_z), (torque, about_y, about_z) = force.T, moment.T
    moved, axes = jax.vmap(element.motion)(jets), jax.vmap(element.axes_at)(element.gauss.xi(element.finest))
    move, turn = (jnp.einsum("qi,qij->jq", local, axes) for local in moved[:2])
    pressure = -section.foundation * moved.move[:, 1]
    if section.layer is not None:
        pressure += section.layer * (moved.turn_rate[:, 2] + section.zs * element.field_derivatives(jets.T).twist2)
    if not element.basis.space:
        return jnp.stack(Values(axial, -shear_y, about_z, move[0], move[1], turn[2], pressure))
    torque -= section.ys * shear_z - section.zs * shear_y
    resultants = axial, -shear_y, shear_z, torque, about_y, about_z, bimoment
    return jnp.stack([*resultants, *move, *turn, moved.turn_rate[:, 0], pressure])
