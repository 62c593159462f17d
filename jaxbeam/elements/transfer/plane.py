"""A step of a chain in a plane, as Ai and Murakami define it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.elastica.series import ElasticaSegment, elastica_series
from jaxbeam.elements.state_vector import RodProperties, StateVector
from jaxbeam.elements.transfer.chain import Jump, Span, Step, TransferState, equal_steps
from jaxbeam.numerics.planar import Vector, arc_chord


def steps_of(span: Span, jump: Jump, segments: int) -> Step:
    rows = jnp.array([0, 0, jump.kink, -jump.fx, -jump.fy, -jump.mz], float)
    return equal_steps(span.length, [span.EA, span.EI, span.curvature], [span.qx, span.qy, span.mz], rows, segments)


def advanced(state: Float[Array, "6"], step: Step, order: int) -> Float[Array, "6"]:
    """Each segment is measured from an unstrained copy of itself, laid along the tangent at its start."""
    t, zero, (EA, EI, curvature) = TransferState(*state), jnp.zeros(()), step.section
    axis, local = Vector.at_angle(t.theta), StateVector(zero, zero, zero, t.Fx, t.Fy, t.M)
    segment = ElasticaSegment(axis, step.length, RodProperties(EA, EI, curvature), step.load)
    end = elastica_series(local, segment, order=order).end
    chord = arc_chord(axis, step.length, curvature)
    x, y, theta = t.x + chord.x + end.ux, t.y + chord.y + end.uy, t.theta + curvature * step.length + end.rz
    return jnp.stack([x, y, theta, end.fx, end.fy, end.m]) + step.jump
