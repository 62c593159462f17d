"""A frame of beam-columns: its structure under a theory, and its residual and tangent."""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbeam.analyses.shooting.contact import Contact, in_contact
from jaxbeam.analyses.shooting.equations import Mesh, Station, Structure, Unknowns, gap, halvings
from jaxbeam.analyses.shooting.tangent import Tangent, node_stiffness
from jaxbeam.elements.beam_column.gauge import Gauge
from jaxbeam.elements.beam_column.member import BeamColumn, Theory
from jaxbeam.elements.beam_column.prismatic import short_cut
from jaxbeam.elements.cut import Cut
from jaxbeam.elements.marching import interval, march
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Lanes, leading
from jaxbeam.numerics.loops import Index, scan_first


def linear_structure(frame: Frame, contact: Contact | None = None) -> Structure:
    zero = jnp.zeros(len(frame.layout.members))
    beam, own = in_contact(frame, functools.partial(BeamColumn, theory=Theory(zero, zero)), contact)
    return Structure(frame.layout, beam, own._replace(gain=zero[0]))


def beam_of(structure: Structure) -> BeamColumn:
    return cast(BeamColumn, structure.beam)


def under(structure: Structure, theory: Theory) -> Structure:
    """The weights may be one number a design."""
    zero = jnp.zeros_like(structure.beam.length)
    spread = Theory(*(weight if weight is None else weight + zero for weight in theory))  # pyright: ignore[reportArgumentType]
    beam = dataclasses.replace(beam_of(structure), theory=spread)
    return Structure(structure.layout, beam, structure.joints._replace(gain=spread.own[0]))


class Linearisation(NamedTuple):
    tangent: Tangent
    gaps: Array
    gauge: Gauge


def linearise(
    structure: Structure,
    unknowns: Unknowns,
    mesh: Mesh,
    *,
    reversible: bool,
    first_order: bool = False,
    into: Array | None = None,
) -> Linearisation:
    """March the loaded state and six unit disturbances of it together. `into` is a buffer for the transfers."""
    beam = beam_of(structure)
    short = None if reversible else short_cut(beam)

    def shoot(state: tuple[Station, Gauge], index: Index, start: Station) -> tuple[tuple, tuple[Array, Array]]:
        columns = leading(jnp.eye(6, 7, 1), start[None]) + leading(jnp.eye(1, 7), start[None]) * start[:, None]
        stretch = interval(beam, index, *mesh)

        def along(own: BeamColumn) -> tuple[Cut, Gauge]:
            return march(own, Cut(*columns), stretch, lambda g, s: g.read(beam, s), state[1], reversible=reversible)

        if short is None or first_order:
            end, gauge = along(beam if short is None else short[0])
        else:
            end, gauge = lax.cond(short[1], functools.partial(along, short[0]), functools.partial(along, beam))
        reached = jnp.stack(end)
        following, missed = gap(start, reached[:, 0], state[0], index < mesh.intervals)
        return (following, gauge), (reached[:, 1:], missed)

    state, rows = (unknowns.end, Gauge.blank(beam)), unknowns.starts
    (_, gauge), (transfers, gaps) = scan_first(
        mesh.intervals, shoot, state, rows, length=len(rows), reverse=True, reversible=reversible, into=(into, None)
    )
    tangent = Tangent(structure, mesh.intervals, transfers, node_stiffness(structure, unknowns.free), reversible)
    return Linearisation(tangent, gaps, gauge)


def jacobian(unknowns: Unknowns, parameters: tuple[Structure, Mesh]) -> Tangent:
    """Of `equations.residual`, for implicit differentiation."""
    structure, mesh = parameters
    own = beam_of(structure).theory.own
    return linearise(under(structure, Theory(own, own, coupling=own)), unknowns, mesh, reversible=True).tangent


def end_axial_forces(structure: Structure, unknowns: Unknowns) -> Lanes:
    """At the start and the end of each member, on a first axis."""
    beam, zero = structure.beam, jnp.zeros_like(structure.beam.length)
    start, end = beam.inside_ends(Cut(*unknowns.starts[0]), Cut(*unknowns.end))
    return jnp.stack([beam.axis(zero).dot(start.force), beam.axis(zero + 1).dot(end.force)])


def refined(structure: Structure, gauge: Gauge, mesh: Mesh, room: int) -> tuple[Mesh, Lanes]:
    """A mesh at least as fine that suits what `gauge` has seen, and the intervals that each member needs."""
    beam = beam_of(structure)
    needed = gauge.intervals(beam)
    intervals = jnp.maximum(mesh.intervals, halvings(needed, room))
    segments = gauge.segments(beam, intervals, mesh.segments * mesh.intervals / intervals)
    return Mesh(
        intervals, jnp.where(intervals > mesh.intervals, segments, jnp.maximum(segments, mesh.segments))
    ), needed
