"""Forces and displacements along thin-walled members, from the unknowns of their Ritz elements."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import dof_map, with_rate_of_twist
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.elements.state_vector import Values
from jaxbeam.elements.thin_walled.member import DistributedLoads, Element, SampledBasis
from jaxbeam.model.frame import Frame
from jaxbeam.model.geometry import support_axes
from jaxbeam.numerics import legendre
from jaxbeam.results.state import Shape
from jaxbeam.results.status import nan_if_failed


def shape_of(
    frame: Frame,
    status: Int[Array, ""],
    elements: Element,
    sampled: SampledBasis,
    stiffness: FrameMatrix,
    vector: Float[Array, " unknown"],
    second_order: tuple[DistributedLoads, Float[Array, "member dof"]] | None = None,
) -> Shape:
    """A mode; or a `second_order` state, with its loads and the relative displacements that give its forces."""
    local = stiffness.local(vector[:, None])[..., 0]
    spread, straining = second_order or (DistributedLoads(jnp.zeros((*sampled.derivatives.shape[:2], 3))), local)
    series = member_series(elements, sampled, local, straining, spread, second_order=second_order is not None)
    fields = SeriesFields(jax.vmap(lambda element: element.finest)(elements), as_drawn(frame, series))
    at_nodes = in_global_axes(frame, stiffness.at_nodes(vector)[:, :7])
    if elements.basis.space and not elements.basis.warps:
        at_nodes = with_rate_of_twist(frame, at_nodes, jnp.stack([end.warp for end in fields.ends()]))
    return Shape(status, frame, nan_if_failed(status) * at_nodes, fields)


def member_series(
    elements: Element,
    sampled: SampledBasis,
    moved: Float[Array, "member dof"],
    straining: Float[Array, "member dof"],
    spread: DistributedLoads,
    *,
    second_order: bool = False,
) -> Float[Array, "field member piece term"]:
    """In the principal axes. The forces are those of the `straining` displacements."""
    values = jax.vmap(functools.partial(_at_points, second_order), out_axes=1)(
        elements, sampled, moved, straining, spread
    )
    return values.reshape(*values.shape[:2], -1, elements.basis.points) @ legendre.projection(elements.basis.points)


def support_reactions(
    frame: Frame, unbalanced: Float[Array, " unknown"], stretch: Float[Array, "node slot"]
) -> Float[Array, "dof node"]:
    """From the forces that the held unknowns lack, and the `stretch` of the springs."""
    dofs = dof_map(frame.layout)
    held = jnp.where(dofs.fixed, unbalanced[dofs.at_nodes], -dofs.by_slot(frame, "springs") * stretch)
    bimoments = [held[:, 6:].sum(1, keepdims=True)] * dofs.space
    return in_global_axes(frame, jnp.concatenate([held[:, :6], *bimoments], axis=1))


def in_global_axes(frame: Frame, values: Float[Array, "node dof"]) -> Float[Array, "dof node"]:
    """Turn values from the supports' axes. In a plane the rotation stands where z would, and is left as it is."""
    if "angle" not in frame.nodes:
        return values.T
    turned = values[:, :6].reshape(len(values), -1, 3) @ support_axes(frame).mT
    return jnp.concatenate([turned.reshape(len(values), -1), values[:, 6:]], axis=1).T


def _at_points(
    second_order: bool, element: Element, sampled: SampledBasis, dofs: Array, straining: Array, spread: DistributedLoads
) -> Float[Array, "field point"]:
    section, jets = element.section, sampled.derivatives @ dofs
    force, moment, bimoment = element.stresses(sampled, straining, spread)
    (axial, shear_y, shear_z), (torque, about_y, about_z) = force.T, moment.T
    moved, axes = jax.vmap(element.motion)(jets), jax.vmap(element.axes_at)(element.gauss.xi(element.finest))
    move, turn = (jnp.einsum("qi,qij->jq", local, axes) for local in moved[:2])
    pressing = jets if second_order else sampled.derivatives @ straining
    bearing = jax.vmap(element.motion)(pressing)
    pressure = -section.foundation * bearing.move[:, 1]
    if section.layer is not None:
        twist = element.field_derivatives(pressing.T).twist2
        pressure += section.layer * (bearing.turn_rate[:, 2] + section.zs * twist)
    if not element.basis.space:
        return jnp.stack(Values(axial, -shear_y, about_z, move[0], move[1], turn[2], pressure))
    torque -= section.ys * shear_z - section.zs * shear_y
    if second_order:
        # From the moments' slopes, and the torque of twisting, to the resultants on the turned section.
        at, fields = element.sections(), element.field_derivatives(jets.T)
        wagner = axial * at.gyration + jnp.sum(at.wagner * jnp.stack([-about_z, about_y, bimoment], axis=1), axis=-1)
        torque += wagner * fields.twist1
        bent = jnp.cross(moved.turn_rate, moment.at[:, 0].add(wagner * fields.twist1))
        shear_y, shear_z = shear_y - bent[:, 2] + axial * fields.shear_y, shear_z + bent[:, 1] + axial * fields.shear_z
    resultants = axial, -shear_y, shear_z, torque, about_y, about_z, bimoment
    return jnp.stack([*resultants, *move, *turn, moved.turn_rate[:, 0], pressure])
