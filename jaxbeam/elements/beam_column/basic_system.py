"""A straight member on simple supports, in linear theory: all that a frame needs to know of the member's own loads.

Its *basic forces* are the axial force at its start and the bending moments at its two ends. Their work-conjugate
*basic strains* are the extension, and the turn of each end against the chord, positive when sagging.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.loops import Index
from jaxbeam.numerics.planar import Vector
from jaxbeam.runtime.compiling import compiled

# Under a trapezoid the deflection is a quintic.
DEGREE = 5


class SimpleSpan(NamedTuple):
    """The member under its loads, with no basic forces."""

    moment: Float[Array, "4 piece *lanes"]  # a cubic in the fraction of each piece passed
    strains: Float[Array, "3 *lanes"]
    end_forces: Float[Array, "6 *lanes"]  # what the joints apply, in global axes


def piece_bounds(beam: Beam) -> Float[Array, "bound *lanes"]:
    """The positions between which the pieces lie. A piece that only pads the array has no length."""
    zero = jnp.zeros_like(beam.length)[None]
    return jnp.concatenate([zero, jnp.where(beam.breaks > 1, 1.0, beam.breaks), zero + 1])


@compiled
def simple_span(beam: Beam) -> SimpleSpan:
    bounds, zero = piece_bounds(beam), jnp.zeros_like(beam.length)
    starts, lengths = bounds[:-1], jnp.diff(bounds, axis=0)

    def cross(state: StateVector, row: tuple[Index, Lanes, Lanes]) -> tuple[StateVector, Array]:
        series = beam.expand(state, *row, order=DEGREE)
        return beam.cross(series.end, row[0], row[0] + 1), series.terms.m[:4, 0]

    # First with no force at the start; then a shear takes away the moment that this leaves at the end.
    end, moment = lax.scan(cross, StateVector(*[zero] * 6), (jnp.arange(len(starts)), starts, lengths))
    moment = jnp.moveaxis(moment, 1, 0) - end.m * jnp.stack([starts, lengths, 0 * lengths, 0 * lengths])
    move, (_, first, last) = Vector(end.ux, end.uy), elastic_deformations(beam, jnp.stack([zero, zero, end.m]))
    chord = beam.tangent.cross(move) / beam.length
    shear = Vector(-beam.tangent.y * end.m / beam.length, beam.tangent.x * end.m / beam.length)
    strains = jnp.stack([beam.tangent.dot(move), chord - first, end.rz - chord - last])
    return SimpleSpan(moment, strains, jnp.stack([-shear.x, -shear.y, zero, end.fx + shear.x, end.fy + shear.y, zero]))


def elastic_deformations(beam: Beam, basic: Float[Array, "3 *lanes"]) -> Float[Array, "3 *lanes"]:
    """The basic deformations under basic forces, of a member that does not taper."""
    (axial, first, last), bending = basic, beam.length / (6 * beam.section.EI)
    shear_strain = 0.0 if beam.section.shear is None else (first - last) * beam.section.shear / beam.length
    turns = bending * (2 * first + last) + shear_strain, bending * (first + 2 * last) - shear_strain
    return jnp.stack([axial * beam.length / beam.section.EA, *turns])


def basic_forces(beam: Beam, strains: Float[Array, "3 *lanes"]) -> Float[Array, "3 *lanes"]:
    """The inverse of `elastic_deformations`."""
    (stretch, first, last), bending = strains, beam.section.EI / beam.length
    shear_factor = 1.0 if beam.section.shear is None else 1 + 12 * bending * beam.section.shear / beam.length
    even, odd = bending * (first + last), 3 * bending * (first - last) / shear_factor
    return jnp.stack([beam.section.EA / beam.length * stretch, even + odd, even - odd])


def basic_deformations(tangent: Vector, length: Lanes, ends: Float[Array, "6 *lanes"]) -> Float[Array, "3 *lanes"]:
    """The basic deformations from the displacements of the ends, in global axes."""
    move = Vector(ends[3] - ends[0], ends[4] - ends[1])
    chord = tangent.cross(move) / length
    return jnp.stack([tangent.dot(move), chord - ends[2], ends[5] - chord])


def end_forces(tangent: Vector, length: Lanes, basic: Float[Array, "3 *lanes"]) -> Float[Array, "6 *lanes"]:
    """The transpose of `basic_deformations`."""
    force = Vector(basic[0], (basic[1] - basic[2]) / length).turned(tangent)
    return jnp.stack([-force.x, -force.y, -basic[1], force.x, force.y, basic[2]])
