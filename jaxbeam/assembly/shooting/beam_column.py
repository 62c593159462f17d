"""A frame of beam-columns: its structure under a theory, and a short cut to its tangent transfer matrices.

The transfer function is linear in a perturbation, so propagating six unit ones gives the matrix, in half the time that
`tangent_transfer` takes. Derivatives of a result use the latter.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbeam.assembly.shooting.jacobian import ShootingJacobian
from jaxbeam.assembly.shooting.mesh import Mesh, power_of_two
from jaxbeam.assembly.shooting.residual import Station, Unknowns, gap
from jaxbeam.assembly.shooting.structure import Contact, Structure, in_contact
from jaxbeam.elements.beam_column.error_estimate import BeamColumnEstimate
from jaxbeam.elements.beam_column.member import BeamColumn, Theory
from jaxbeam.elements.beam_column.prismatic import prismatic_short_cut
from jaxbeam.elements.propagation import Segment, propagate
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import Lanes, leading
from jaxbeam.numerics.loops import Index, bounded_scan


def linear_structure(frame: Frame, contact: Contact | None = None) -> Structure:
    zero = jnp.zeros(len(frame.layout.members))
    beam, joints = in_contact(frame, functools.partial(BeamColumn, theory=Theory(zero, zero)), contact)
    return Structure(frame.layout, beam, joints._replace(second_order=zero[0]))


def beam_of(structure: Structure) -> BeamColumn:
    return cast(BeamColumn, structure.beam)


def with_theory(structure: Structure, theory: Theory) -> Structure:
    """The weights may be one number a design."""
    zero = jnp.zeros_like(structure.beam.length)
    spread = Theory(*(weight if weight is None else weight + zero for weight in theory))  # pyright: ignore[reportArgumentType]
    beam = dataclasses.replace(beam_of(structure), theory=spread)
    return Structure(structure.layout, beam, structure.joints._replace(second_order=spread.loaded[0]))


class BeamColumnLinearisation(NamedTuple):
    tangent: ShootingJacobian
    gaps: Array
    estimate: BeamColumnEstimate


def linearise_beam_columns(
    structure: Structure,
    unknowns: Unknowns,
    mesh: Mesh,
    *,
    reverse_mode: bool,
    first_order: bool = False,
    into: Array | None = None,
) -> BeamColumnLinearisation:
    """Propagate the loaded state and six unit perturbations of it together. `into` is a buffer for the transfers."""
    beam = beam_of(structure)
    short = None if reverse_mode else prismatic_short_cut(beam)

    def observe(estimate: BeamColumnEstimate, segment: Segment) -> BeamColumnEstimate:
        return estimate.update(beam, segment)

    def shoot(
        state: tuple[Station, BeamColumnEstimate], index: Index, start: Station
    ) -> tuple[tuple, tuple[Array, Array]]:
        columns = leading(jnp.eye(6, 7, 1), start[None]) + leading(jnp.eye(1, 7), start[None]) * start[:, None]
        interval = beam.interval(index, *mesh)

        def along(member: BeamColumn) -> tuple[StateVector, BeamColumnEstimate]:
            return propagate(member, StateVector(*columns), interval, observe, state[1], reverse_mode=reverse_mode)

        if short is None or first_order:
            end, estimate = along(beam if short is None else short[0])
        else:
            end, estimate = lax.cond(short[1], functools.partial(along, short[0]), functools.partial(along, beam))
        reached = jnp.stack(end)
        following, missed = gap(start, reached[:, 0] - state[0], state[0], index < mesh.intervals)
        return (following, estimate), (reached[:, 1:], missed)

    state, rows = (unknowns.end, BeamColumnEstimate.initial(beam)), unknowns.starts
    (_, estimate), (transfers, gaps) = bounded_scan(
        mesh.intervals, shoot, state, rows, length=len(rows), reverse=True, reverse_mode=reverse_mode, into=(into, None)
    )
    coupling = beam.theory.coupling
    weight = 0.0 if coupling is None else coupling[0]
    joints = structure.joints.linearised(structure.layout, unknowns.free, unknowns.end_forces, weight)
    tangent = ShootingJacobian(structure, mesh.intervals, transfers, joints, reverse_mode)
    return BeamColumnLinearisation(tangent, gaps, estimate)


def end_axial_forces(structure: Structure, unknowns: Unknowns) -> Lanes:
    """The axial forces at the start and the end of each member, on a first axis."""
    beam, zero = structure.beam, jnp.zeros_like(structure.beam.length)
    start, end = beam.inside_ends(StateVector(*unknowns.starts[0]), StateVector(*unknowns.end))
    return jnp.stack([beam.axis(zero).dot(start.force), beam.axis(zero + 1).dot(end.force)])


def refined_mesh(structure: Structure, estimate: BeamColumnEstimate, mesh: Mesh, capacity: int) -> tuple[Mesh, Lanes]:
    """A mesh at least as fine that suits what `estimate` has seen, and the intervals that each member needs."""
    beam = beam_of(structure)
    needed = estimate.intervals(beam)
    intervals = jnp.maximum(mesh.intervals, power_of_two(needed, capacity))
    segments = estimate.segments(beam, intervals, mesh.segments * mesh.intervals / intervals)
    segments = jnp.where(intervals > mesh.intervals, segments, jnp.maximum(segments, mesh.segments))
    return Mesh(intervals, segments), needed
