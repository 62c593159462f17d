"""The products of the members' geometric stiffness and mass with a motion. Neither matrix is ever formed.

The energies are those of `thin_walled.mechanics`, written out for a straight member.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.elements.prismatic.member import MemberLoads, Members, Motion, Stresses
from jaxbeam.elements.prismatic.pieces import AtPoints, Series, projected, sampled
from jaxbeam.elements.prismatic.sections import Tension


def wagner_stiffness(members: Members, stresses: Stresses) -> AtPoints:
    """What the `sampled` normal stresses add to GJ: fibres that twist into helices grow longer."""
    sections, spread = members.sections, members.pieces.spread
    wagner = members.tapers.gyration() * stresses.axial
    if sections.wagner is not None:
        wagner -= _across(spread(sections.wagner) * stresses.moments)
    if sections.wagner_warping is not None:
        wagner += spread(sections.wagner_warping) * stresses.bimoment
    return wagner


def geometric_forces(
    members: Members,
    stresses: Stresses,
    heights: tuple[Any, Any],
    motion: Motion,
    at_starts: Motion,
    less: Tension | None,
) -> MemberLoads:
    """The geometric stiffness times a motion, `less` that of a tension. `heights` are as in `SpanLoads`."""
    terms, spread, space = members.terms, members.pieces.spread, members.sections.space
    moved = motion._replace(axial=None, deflection=None, curvature=motion.curvature if space else None)
    moved, at = sampled(moved, terms), sampled(stresses, terms)
    slope, forces = moved.slope, {}
    rate = slope if moved.shear is None else slope + moved.shear  # of the centroid's deflection
    if not space:
        forces = {"slope": at.axial * rate, "shear": None if moved.shear is None else at.axial * slope}
    else:
        twist, twist_rate, curvature = moved.twist, moved.twist_rate, moved.curvature
        torque, shears, moments = at.torque, _normal(at.shears), _normal(at.moments)
        on_rate = at.axial * slope + shears * twist
        on_twist_rate = wagner_stiffness(members, at) * twist_rate - _across(moments * slope) / 2
        if members.sections.eccentricity is not None:
            eccentricity = spread(members.sections.eccentricity)
            rate, torque = rate + eccentricity * twist_rate, torque - _across(eccentricity * at.shears)
            on_twist_rate += _across(eccentricity * on_rate)
        forces = {
            "slope": at.axial * rate + (shears * twist - moments * twist_rate + torque * _normal(curvature)) / 2,
            "twist": _across(shears * (rate - slope / 2) + moments * curvature / 2),
            "curvature": (moments * twist - torque * _normal(slope)) / 2,
            "shear": None if moved.shear is None else on_rate,
            "twist_rate": on_twist_rate,
        }
    along, points = Motion(None, None, **forces), None
    if heights[0] is not None:
        on_slope, on_twist = _height_forces(sampled(heights[0], terms), moved)
        along = along._replace(slope=along.slope + on_slope, twist=along.twist + on_twist if space else None)
    if heights[1] is not None:
        points = Motion(None, None, *_height_forces(heights[1], at_starts))
    along = projected(along, terms)
    return members.equivalent(_with_zeros(_less_tension(members, less, along, motion), motion), points)


def _less_tension(members: Members, tension: Tension | None, forces: Motion, motion: Motion) -> Motion:
    if tension is None:
        return forces
    bending, twist = jax.tree.map(members.pieces.spread, tension)
    forces = forces._replace(slope=forces.slope - bending * motion.slope)
    return forces if twist is None else forces._replace(twist_rate=forces.twist_rate - twist * motion.twist_rate)


def on_turned_sections(members: Members, stresses: Stresses, motion: Motion, *, twisted: bool = False) -> Stresses:
    """The shears on the sloping section, from those along the undeformed axes.

    If it has `twisted`, they turn with that too, and the torque gains what the normal stresses carry.
    """
    terms, twisted = members.terms, twisted and members.sections.space
    turned = sampled(stresses.axial, terms) * sampled(motion.slope, terms)
    if twisted:
        at, twist, rate = sampled((stresses, motion.twist, motion.twist_rate), terms)
        turned += _normal(at.shears) * twist
        stresses = stresses._replace(torque=stresses.torque + projected(wagner_stiffness(members, at) * rate, terms))
    bends = 1.0 if members.sections.bends is None else members.pieces.spread(members.sections.bends)
    return stresses._replace(shears=stresses.shears - bends * projected(turned, terms))


def inertia_forces(members: Members, motion: Motion, rotary_inertia: bool) -> MemberLoads:
    """The members' mass times a motion."""
    sections, spread, tapers = members.sections, members.pieces.spread, members.tapers

    def mass(series: Series) -> Series:
        own = spread(sections.mass) * tapers.times(series, "A")
        return own if sections.added_mass is None else own + spread(sections.added_mass) * series

    def rotary(series: Series) -> Series:
        return spread(sections.rotary) * tapers.times(series, "I", "Iy")

    arm = None if sections.eccentricity is None else spread(sections.eccentricity)
    across = mass(motion.deflection if arm is None else motion.deflection + arm * motion.twist)
    twist: Any = _across(rotary(motion.twist)) if sections.space else None
    twist = twist if arm is None else twist + _across(arm * across)
    forces = Motion(mass(motion.axial), across, rotary(motion.slope) if rotary_inertia else None, twist)
    if rotary_inertia and sections.warps:
        forces = forces._replace(twist_rate=spread(sections.warping_inertia) * motion.twist_rate)
    return members.equivalent(forces)


def _with_zeros(forces: Motion, motion: Motion) -> Motion:
    return forces._replace(axial=jnp.zeros_like(motion.axial), deflection=jnp.zeros_like(motion.deflection))


def _height_forces(height: Float[Array, "... entry piece"], motion: Motion) -> tuple[Array, Array | None]:
    """On the slopes, and on the twist."""
    if motion.twist is None:
        return -height * motion.slope, None
    turns = jnp.concatenate([motion.slope, motion.twist], axis=-2)
    forces = -(height.reshape(*height.shape[:-2], 3, 3, -1) * turns[..., None, :, :]).sum(-2)
    return forces[..., :2, :], forces[..., 2:, :]


def _across(values: AtPoints) -> AtPoints:
    """The sum over the two directions."""
    return values[..., :1, :] + values[..., 1:, :]


def _normal(values: AtPoints) -> AtPoints:
    """A vector across the member, turned a quarter turn about x."""
    return values[:, ::-1] * np.array([[-1.0], [1.0]])
