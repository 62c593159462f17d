"""The residual of a deflected frame with its derivatives, by forward autodiff of the transfer functions.

How finely members are divided: into intervals for stability, and each interval into segments for accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.assembly.shooting.jacobian import ShootingJacobian, node_stiffness
from jaxbeam.assembly.shooting.residual import (
    Contact,
    Mesh,
    Station,
    Structure,
    Unknowns,
    gap,
    in_contact,
    joint_residual,
    power_of_two,
)
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.elastica.error_estimate import ElasticaEstimate
from jaxbeam.elements.elastica.member import ORDER, Elastica
from jaxbeam.elements.propagation import MOST_SEGMENTS, Interval, propagate, shooting_interval
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading
from jaxbeam.numerics.loops import Index, bounded_scan

# Wavenumber × length of an interval. Below π no clamped interval can buckle, whatever its shape (Wirtinger's
# inequality), and shooting over it amplifies an error less than a hundred times.
_LONGEST = 3.1

# Of `refinement_indicator`, which must not pass 1. Intervals are halved early, so that the next load step has room.
HALVE_AT = 0.6
FULL_AT = 0.85

ELASTICA_BETA_LENGTH = _LONGEST * HALVE_AT  # (k/EI)^¼ × the length of an interval on a foundation
_TAPERED = 0.4  # the steepness of a taper, over a segment


class ElasticaLinearisation(NamedTuple):
    tangent: ShootingJacobian
    residuals: Unknowns  # two cases: the residual, and its rate with the load factor
    estimate: ElasticaEstimate


def linearise_elastica(
    structure_at: Callable[[Lanes], Structure],
    factor: Lanes,
    unknowns: Unknowns,
    mesh: Mesh,
    *,
    reverse_mode: bool,
    into: Array | None = None,
) -> ElasticaLinearisation:
    """`into` is a buffer for the transfers."""
    structure = structure_at(factor)

    def shoot(
        state: tuple[Station, ElasticaEstimate], index: Index, start: Station
    ) -> tuple[tuple, tuple[Array, Array]]:
        interval = shooting_interval(structure.beam, index, *mesh)
        transfer = _tangent_transfer(
            lambda f: structure_at(f).beam, factor, start, interval, state[1], reverse_mode=reverse_mode
        )
        following, missed = gap(start, transfer.reached, state[0], index < mesh.intervals)
        return (following, transfer.estimate), (transfer.matrix, jnp.stack([missed, transfer.rate], axis=1))

    state, rows = (unknowns.end, ElasticaEstimate.initial(structure.beam)), unknowns.starts
    (_, estimate), (transfers, gaps) = bounded_scan(
        mesh.intervals, shoot, state, rows, length=len(rows), reverse=True, reverse_mode=reverse_mode, into=(into, None)
    )
    at_joints = jax.jvp(lambda f: joint_residual(structure_at(f), unknowns), (factor,), (jnp.ones_like(factor),))
    misfit, imbalance = (jnp.stack(cases, axis=1) for cases in zip(*at_joints, strict=True))

    tangent = ShootingJacobian(
        structure, mesh.intervals, transfers, node_stiffness(structure, unknowns.free), reverse_mode
    )
    return ElasticaLinearisation(tangent, Unknowns(gaps, misfit, imbalance), estimate)


def elastica_jacobian(unknowns: Unknowns, parameters: tuple[Structure, Mesh]) -> ShootingJacobian:
    """Of `equations.residual`, for implicit differentiation."""
    structure, mesh = parameters
    return linearise_elastica(lambda _: structure, jnp.ones(()), unknowns, mesh, reverse_mode=True).tangent


class _TangentTransfer(NamedTuple):
    """The transfer over one interval, with its derivatives."""

    reached: Station
    matrix: Float[Array, "6 6 member *lanes"]
    rate: Station  # with the load factor
    estimate: ElasticaEstimate


def _tangent_transfer(
    beam_at: Callable[[Lanes], Beam],
    factor: Lanes,
    start: Station,
    interval: Interval,
    estimate: ElasticaEstimate,
    *,
    reverse_mode: bool,
) -> _TangentTransfer:
    """`beam_at` gives the members at a load factor."""
    beam = beam_at(factor)
    # Without a foundation, moving the start moves the end alike: ux and uy need no tangent directions.
    trivial = 2 if beam.section.foundation is None else 0

    def reach(start: Station, factor: Lanes) -> tuple[Station, ElasticaEstimate]:
        loaded = beam_at(factor)
        end, observed = propagate(
            loaded, StateVector(*start), interval, lambda g, s: g.update(beam, s), estimate, reverse_mode=reverse_mode
        )
        return jnp.stack(end), observed

    def along(direction: Float[Array, "7"]) -> tuple[Station, Station, ElasticaEstimate]:
        push = jnp.broadcast_to(leading(direction[:6], start), start.shape), jnp.full_like(factor, direction[6])
        return jax.jvp(reach, (start, factor), push, has_aux=True)

    # Nor does the load factor, if only the nodes are loaded.
    loaded = beam.is_loaded
    directions: Any = np.eye(7)[trivial : 6 + loaded]
    reached, columns, estimate = jax.vmap(along, out_axes=(None, 1, None))(directions)
    identity = jnp.broadcast_to(leading(np.eye(6, trivial), columns), (6, trivial, *start.shape[1:]))
    matrix = jnp.concatenate([identity, columns[:, : 6 - trivial]], axis=1)
    return _TangentTransfer(reached, matrix, columns[:, -1] if loaded else jnp.zeros_like(reached), estimate)


def elastica_structure(frame: Frame, contact: Contact | None = None) -> Structure:
    return Structure(frame.layout, *in_contact(frame, Elastica, contact))


def initial_mesh(beam: Beam, most_intervals: int) -> Mesh:
    """For the unloaded frame, in which only a foundation or a taper calls for any division."""
    ones, section = jnp.ones(beam.length.shape, int), beam.section
    if section.foundation is None and section.steepness is None:
        return Mesh(ones, ones)
    for_foundation = (
        0.0
        if section.foundation is None
        else (section.foundation / section.EI) ** 0.25 * beam.length / ELASTICA_BETA_LENGTH
    )
    segments = 0.0 if section.steepness is None else section.steepness / _TAPERED
    intervals = power_of_two(jnp.maximum(for_foundation, segments / (HALVE_AT * MOST_SEGMENTS)), most_intervals)
    return Mesh(intervals, jnp.clip(jnp.ceil(jnp.nan_to_num(segments) / intervals), 1, MOST_SEGMENTS).astype(int))


def refinement_indicator(beam: Beam, estimate: ElasticaEstimate, mesh: Mesh, tolerance: Lanes | float) -> Lanes:
    """The length of each member's intervals over the most that is allowed."""
    waves = estimate.wavenumber * beam.length / mesh.intervals
    return jnp.maximum(waves / _LONGEST, _segments_for(estimate, mesh, tolerance) / MOST_SEGMENTS)


def next_segments(
    beam: Beam,
    estimate: ElasticaEstimate,
    mesh: Mesh,
    tolerance: Lanes | float,
    distance: Lanes,
    predicted: Array,
    starts_step: Mask,
) -> Counts:
    """The segments for an iterate that Newton's method, or the predictor, has just moved by the relative `distance`.

    Iterations are coarse until the next may be the last. `predicted` is the motion and the action that a new step adds.
    """
    coarse = jnp.clip(1e-3 * distance**3, tolerance, jnp.maximum(tolerance, 1e-3))
    needed = _segments_for(estimate, mesh, jnp.where(distance**4 > tolerance, coarse, tolerance))
    waves = jnp.maximum(predicted[0], jnp.sqrt(predicted[1] / beam.section.EI) * beam.length) / mesh.intervals
    # Within a step the count only rises, so that it cannot go back and forth.
    needed = jnp.maximum(needed, jnp.where(starts_step, 1.2 * jnp.minimum(waves, _LONGEST), mesh.segments))
    return jnp.clip(jnp.ceil(jnp.nan_to_num(needed)), 1, MOST_SEGMENTS).astype(int)


def _segments_for(estimate: ElasticaEstimate, mesh: Mesh, tolerance: Lanes | float) -> Lanes:
    """The segments an interval that would bring the error to `tolerance`, not rounded."""
    return 1.05 * mesh.segments * (estimate.error / tolerance) ** (1 / ORDER)


def halve_intervals(starts: Array, halved: Mask) -> Array:
    """Halve intervals: both halves get the state at the start of the whole, until `fill_halves` corrects the second."""
    return lax.cond(
        halved.any(), lambda: jnp.where(halved, jnp.repeat(starts, 2, axis=0)[: len(starts)], starts), lambda: starts
    )


def fill_halves(starts: Array, gaps: Float[Array, "interval 6 case member *lanes"], halved: Mask) -> Array:
    """Start each second half where the first one ends, which is the first's gap away."""
    second = leading(np.arange(len(starts)) % 2 == 1, starts)
    return lax.cond(
        halved.any(),
        lambda: jnp.where(halved & second, starts + jnp.roll(gaps[:, :, 0], 1, axis=0), starts),
        lambda: starts,
    )
