"""A step of a chain in space: a rod that stretches, bends and twists, but does not shear or warp."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.space_rod.series import RodSection, RodState, SegmentLoads, rod_series
from jaxbeam.elements.transfer.chain import Jump, Span, Step, equal_steps
from jaxbeam.numerics import rotations


def steps_of(span: Span, jump: Jump, segments: int) -> Step:
    kink = jump.kink if isinstance(jump.kink, tuple) else (0.0, 0.0, jump.kink)
    loads = [0.0 if load is None else -load for load in (jump.fx, jump.fy, jump.fz, jump.mx, jump.my, jump.mz)]
    section = [span.EA, span.GJ, span.EIy, span.EI, 0.0 if span.twist is None else span.twist, 0.0, span.curvature]
    lines = [span.qx, span.qy, span.qz, span.mx, span.my, span.mz]
    return equal_steps(span.length, section, lines, jnp.array([*kink, *loads], float), segments)


def advanced(state: Float[Array, "12"], step: Step, order: int) -> Float[Array, "12"]:
    """Each segment is measured from an unstrained copy of itself, a helix that starts along its section's axes."""
    place, rotation, force, moment = jnp.split(state, 4)
    EA, GJ, EIy, EI = step.section[:4]
    curvature = step.section[4:]
    axes = jnp.eye(3) + rotations.sweep(rotation[:, None], jnp.eye(3)).T
    start = RodState(jnp.zeros(3), jnp.zeros((3, 3)), force, moment, None)
    section = RodSection(EA, GJ, EIy, EI, jnp.zeros(2), {}, curvature=curvature)
    end = rod_series(start, axes, step.length, section, SegmentLoads(step.load), order=order).end
    turn = step.length * curvature @ axes
    rest = axes + rotations.sweep(turn[:, None], axes.T).T
    place += step.length * rotations.spin_of(turn, axes[0]) + end.move
    rotation = rotations.composed(rotations.from_matrix(end.change.T @ rest), rotations.composed(turn, rotation))
    forces = jnp.concatenate([end.force, end.moment]) + step.jump[3:]
    return jnp.concatenate([place, rotations.composed(rotation, step.jump[:3]), forces])
