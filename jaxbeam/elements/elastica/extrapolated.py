"""The tangent transfer of an elastica, by `elements.extrapolation`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.elastica.member import Elastica
from jaxbeam.elements.elastica.series import elastica_by_extrapolation
from jaxbeam.elements.extrapolation import Extrapolation, extrapolated_transfer
from jaxbeam.elements.rod import Interval, StateRows
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.planar import Vector, arc_chord

Column = Float[Array, "row 1 *lanes"]


def extrapolated_increment(
    rod_at: Callable[[Lanes], Elastica], factor: Lanes, start: StateRows, interval: Interval, how: Extrapolation
) -> Callable[[StateRows, Lanes], StateRows]:
    """The increment at the interval's end, from those of the state at its start and of the load factor."""

    def reach(rows: StateRows, factor: Lanes) -> StateRows:
        return jnp.stack(extrapolated_transfer(_step, rod_at(factor), StateVector(*rows), interval, how))

    return lambda push, rise: jax.jvp(reach, (start, factor), (push, rise))[1]


def _step(rod: Elastica, state: StateVector, piece: Counts, xi: Lanes, dxi: Lanes, columns: Counts) -> StateVector:
    return elastica_by_extrapolation(state, rod.segment(piece, xi, dxi), columns)


def rigid_turns(rod: Elastica, interval: Interval, start: StateRows, end: StateRows) -> tuple[Column, Column]:
    """The increments of both states when the interval turns about its start, forces and all."""
    length, curvature = (interval.end - interval.start) * rod.length, rod.section.curvature
    chord = arc_chord(rod.axis(interval.start), length, 0.0 if curvature is None else curvature)
    first, last, zero = StateVector(*start), StateVector(*end), jnp.zeros_like(length)

    def turned(arm: Vector, state: StateVector) -> Column:
        return jnp.stack(StateVector(-arm.y, arm.x, zero + 1, -state.fy, state.fx, zero))[:, None]

    arm = Vector(chord.x + last.ux - first.ux, chord.y + last.uy - first.uy)
    return turned(Vector(zero, zero), first), turned(arm, last)
