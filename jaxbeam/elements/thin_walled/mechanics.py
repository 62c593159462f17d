"""The energies of a section of a thin-walled member, and the work of its loads. Every matrix is a derivative of these.

All vectors are in the undeformed local axes. The turn is a rotation vector, in members and at nodes alike, and so the
second-order terms of members that meet at a corner fit together. A couple with the potential M·turn is semi-tangential.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.numerics.arrays import Lanes

Triple = Float[Array, "3"]
_ALONG = (1.0, 0.0, 0.0)


class SectionProperties(NamedTuple):
    EA: Lanes
    EI: Lanes
    EIy: Lanes
    GJ: Lanes
    ECw: Lanes
    ys: Lanes
    zs: Lanes
    gyration: Lanes  # the square of the polar radius about the shear centre
    wagner: Float[Array, "*lanes 3"]  # by, bz, and that of warping
    mass: Lanes  # per length
    rotary: Float[Array, "*lanes 3"]  # density times Iy, I and Cw
    foundation: Lanes
    curvature: Lanes  # of an arc, which a plane model alone may have
    layer: Lanes | None = None  # the foundation's second parameter
    GAs: Float[Array, "*lanes direction"] | None = None  # zero for a member that does not shear


class FieldDerivatives(NamedTuple):
    """The centroid's axial displacement u, the shear centre's v and w, and the twist; with derivatives along s.

    The slopes leave out the shear strains.
    """

    u: Lanes
    u1: Lanes
    v: Lanes
    v1: Lanes
    v2: Lanes
    w: Lanes | float = 0.0
    w1: Lanes | float = 0.0
    w2: Lanes | float = 0.0
    twist: Lanes | float = 0.0
    twist1: Lanes | float = 0.0
    twist2: Lanes | float = 0.0
    shear_y: Lanes | float = 0.0
    shear_z: Lanes | float = 0.0


class SectionMotion(NamedTuple):
    """The motion of a section, to first order. The rates are along s."""

    move: Triple  # of the centroid
    turn: Triple
    move_rate: Triple
    turn_rate: Triple


class Stresses(NamedTuple):
    """The stress resultants on the face that looks along the member, about the centroid."""

    force: Float[Array, "*lanes 3"]
    moment: Float[Array, "*lanes 3"]
    bimoment: Lanes


class LoadAction(NamedTuple):
    """A concentrated load, or a line load per length."""

    force: Float[Array, "*lanes 3"]
    couple: Float[Array, "*lanes 3"]
    arm: Float[Array, "*lanes 3"]  # from the centroid
    follower: Lanes


def motion(section: SectionProperties, fields: FieldDerivatives) -> SectionMotion:
    """The kinematics of a section. But for shear, it stays normal to the line of shear centres."""
    ys, zs, curvature = section.ys, section.zs, section.curvature
    slope = fields.v1 + curvature * fields.u
    across_rate = slope + zs * fields.twist1 + fields.shear_y, fields.w1 - ys * fields.twist1 + fields.shear_z
    return SectionMotion(
        move=jnp.array([fields.u, fields.v + zs * fields.twist, fields.w - ys * fields.twist]),
        turn=jnp.array([fields.twist, -fields.w1, slope]),
        move_rate=jnp.array([fields.u1 - curvature * fields.v, *across_rate]),
        turn_rate=jnp.array([fields.twist1, -fields.w2, fields.v2 + curvature * fields.u1]),
    )


def turned(vector: Triple, turn: Triple) -> Triple:
    """Rotate a vector to second order."""
    first = jnp.cross(turn, vector)
    return vector + first + jnp.cross(turn, first) / 2


def strain_energy(section: SectionProperties, fields: FieldDerivatives) -> Lanes:
    move, _, (stretch, slope, _), (twist, bend_y, bend_z) = motion(section, fields)
    bending = section.EI * bend_z**2 + section.EIy * bend_y**2
    torsion = section.GJ * twist**2 + section.ECw * fields.twist2**2
    if section.layer is not None:
        bending += section.layer * slope**2
    if section.GAs is not None:
        bending += section.GAs @ jnp.array([fields.shear_y, fields.shear_z])[: len(section.GAs)] ** 2
    return (section.EA * stretch**2 + bending + torsion + section.foundation * move[1] ** 2) / 2


def kinetic_energy(section: SectionProperties, fields: FieldDerivatives, rotary_inertia: bool) -> Lanes:
    """The kinetic energy per length, for `fields` that are velocities."""
    (move, turn, *_), (about_y, about_z, warping) = motion(section, fields), section.rotary
    energy = section.mass * (move @ move) + (about_y + about_z) * fields.twist**2
    if rotary_inertia:
        energy += about_y * turn[1] ** 2 + about_z * turn[2] ** 2 + warping * fields.twist1**2
    return energy / 2


def initial_stress_energy(section: SectionProperties, fields: FieldDerivatives, stresses: Stresses) -> Lanes:
    """The work of the initial stresses on the strains, to second order.

    As in the classical theory, the stretch is small beside one. The last term is Wagner's: fibres that twist into
    helices grow longer.
    """
    _, turn, move_rate, turn_rate = motion(section, fields)
    strain = turned(move_rate.at[0].set(1.0), -turn)
    curvature = turn_rate - jnp.cross(turn, turn_rate) / 2
    (axial, _, _), (_, about_y, about_z), bimoment = stresses
    wagner = axial * section.gyration + section.wagner @ jnp.array([-about_z, about_y, bimoment])
    return stresses.force @ strain + stresses.moment @ curvature + wagner * fields.twist1**2 / 2


def dead_work(action: LoadAction, moved: SectionMotion) -> Lanes:
    return action.force @ (moved.move + turned(action.arm, moved.turn)) + action.couple @ moved.turn


def follower_work(action: LoadAction, moved: SectionMotion, virtual: SectionMotion, *, along_fibre: bool) -> Lanes:
    """The virtual work that following adds. An axial line load turns with its fibre, and all else with the section."""
    change, along = jnp.cross(moved.turn, action.force), jnp.array(_ALONG)
    if along_fibre:
        fibre = moved.move_rate.at[0].set(0.0) + moved.turn_rate[0] * jnp.cross(along, action.arm)
        change += action.force[0] * (fibre - jnp.cross(moved.turn, along))
    # A semi-tangential couple has made half of the turn already.
    couple = jnp.cross(moved.turn, action.couple) / 2
    return action.follower * (change @ (virtual.move + jnp.cross(virtual.turn, action.arm)) + couple @ virtual.turn)


class LoadTerms(NamedTuple):
    """The forces are `vector` + (`follower` − `height`) × displacements."""

    vector: Float[Array, "*lanes n"]
    height: Float[Array, "*lanes n n"]  # the initial stress of the arm
    follower: Float[Array, "*lanes n n"]


def load_terms(
    action: LoadAction, moved: Callable[[Array], SectionMotion], size: int, *, along_fibre: bool
) -> LoadTerms:
    """A load's terms in `size` numbers, from which `moved` makes a motion."""
    zero = jnp.zeros(size)

    # Under `jit` each is traced once, and the transforms then work on its jaxpr, which is far quicker.
    @jax.jit
    def dead(numbers: Array) -> Lanes:
        return dead_work(action, moved(numbers))

    @jax.jit
    def following(virtual: Array, numbers: Array) -> Lanes:
        return follower_work(action, moved(numbers), moved(virtual), along_fibre=along_fibre)

    return LoadTerms(jax.grad(dead)(zero), -jax.hessian(dead)(zero), jax.jacfwd(jax.grad(following), 1)(zero, zero))
