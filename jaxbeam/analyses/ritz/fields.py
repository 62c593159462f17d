"""Forces and displacements along thin-walled members, as a Legendre series on each piece."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.ritz.matrix import Matrix
from jaxbeam.analyses.ritz.numbering import numbering, support_axes
from jaxbeam.analyses.state import Shape
from jaxbeam.analyses.status import poison
from jaxbeam.elements.cut import SpaceValues, Values
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.elements.thin_walled.member import Element, Sampled, Spread
from jaxbeam.model.packing import Frame
from jaxbeam.numerics import legendre

# A shorter piece only parts two loads at one place, or is the layer of a section that does not warp.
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

    def along(self, member: Int[Array, " point"], place: Float[Array, " point"]) -> Any:
        start, share = self.division.start[member], self.division.share[member]
        number, real = np.arange(share.shape[1]), share > _REAL
        reached = real & (start <= place[:, None] + _REAL / 2)
        piece = jnp.maximum(jnp.where(reached, number, 0).max(axis=1), real.argmax(axis=1))
        at = (place - self.division.start[member, piece]) / self.division.share[member, piece]
        return self._values((self.series[:, member, piece] * legendre.polynomials(at, self.series.shape[-1])).sum(-1))

    def extremes(self) -> tuple[Any, Any]:
        signed = jnp.stack([self.series, -self.series])
        highest, lowest = legendre.highest(signed, self.division.share > _REAL).value
        return self._values(highest), self._values(-lowest)

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        return dataclasses.replace(self, series=self.series / size[..., None, None, None, None])


def shape_of(
    frame: Frame,
    status: Int[Array, ""],
    elements: Element,
    sampled: Sampled,
    stiffness: Matrix,
    vector: Float[Array, " unknown"],
    spread: Spread | None = None,
    relative: Float[Array, "member dof"] | None = None,
) -> Shape:
    """A mode has no `spread`. Straight members may take their forces from the `relative` displacements."""
    spread = spread or Spread(jnp.zeros((*sampled.jets.shape[:2], 3)))
    local = stiffness.local(vector[:, None])[..., 0]
    straining = local if relative is None else relative
    values = jax.vmap(_at_points, out_axes=1)(elements, sampled, local, straining, spread)
    series = values.reshape(*values.shape[:2], -1, elements.plan.points) @ legendre.projection(elements.plan.points)
    fields = SeriesFields(jax.vmap(lambda element: element.finest)(elements), series)
    at_nodes = vector[numbering(frame.layout).at_nodes]
    return Shape(status, frame, poison(status) * in_global_axes(frame, at_nodes[:, :7]), fields)


def in_global_axes(frame: Frame, values: Float[Array, "node dof"]) -> Float[Array, "dof node"]:
    """From the supports' axes. In a plane the rotation stands where z would, and is left as it is."""
    if "angle" not in frame.nodes:
        return values.T
    turned = values[:, :6].reshape(len(values), -1, 3) @ support_axes(frame).mT
    return jnp.concatenate([turned.reshape(len(values), -1), values[:, 6:]], axis=1).T


def _at_points(
    element: Element, sampled: Sampled, dofs: Array, straining: Array, spread: Spread
) -> Float[Array, "field point"]:
    section, jets = element.section, sampled.jets @ dofs
    (axial, shear_y, shear_z), (torque, about_y, about_z), bimoment = (
        a.T for a in element.stresses(sampled, straining, spread)
    )
    moved, axes = jax.vmap(element.motion)(jets), jax.vmap(element.axes_at)(element.gauss.place(element.finest))
    move, turn = (jnp.einsum("qi,qij->jq", local, axes) for local in moved[:2])
    pressure = -section.foundation * moved.move[:, 1]
    if section.layer is not None:
        pressure += section.layer * (moved.turn_rate[:, 2] + section.zs * element.jet(jets.T).twist2)
    if not element.plan.space:
        return jnp.stack(Values(axial, -shear_y, about_z, move[0], move[1], turn[2], pressure))
    torque -= section.ys * shear_z - section.zs * shear_y
    return jnp.stack(
        [axial, -shear_y, shear_z, torque, about_y, about_z, bimoment, *move, *turn, moved.turn_rate[:, 0], pressure]
    )
