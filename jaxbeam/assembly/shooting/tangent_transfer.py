"""Tangent transfer matrices, by forward autodiff of a rod's transfer function, and the linearised frame."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.assembly.shooting.jacobian import InCoordinates, ShootingJacobian
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Station, Unknowns, gap, joint_residual
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.elastica import extrapolated as in_plane
from jaxbeam.elements.elastica.member import Elastica
from jaxbeam.elements.extrapolation import extrapolation_for
from jaxbeam.elements.rod import Interval, Rod
from jaxbeam.elements.space_rod import extrapolated as in_space
from jaxbeam.elements.space_rod.member import SpaceRod
from jaxbeam.numerics.arrays import Lanes, leading
from jaxbeam.numerics.dense import matmul
from jaxbeam.numerics.implicit import Jacobian
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.numerics.rotations import DIFFERENCE, TO_CHANGES, TO_INCREMENTS

_WIDE = 16  # lanes


class Linearisation(NamedTuple):
    tangent: ShootingJacobian
    residuals: Unknowns  # two cases: the residual, and its rate with the load factor
    estimate: Any


class TangentTransfer(NamedTuple):
    """The transfer over one interval, with its derivatives."""

    reached: Station
    matrix: Float[Array, "row row member *lanes"]
    rate: Station  # with the load factor
    estimate: Any


def tangent_transfer(
    rod_at: Callable[[Lanes], Rod],
    factor: Lanes,
    start: Station,
    interval: Interval,
    estimate: Any,
    *,
    tolerance: Lanes | float | None,
    reverse_mode: bool,
) -> TangentTransfer:
    """`rod_at` gives the members at a load factor. The matrix takes increments to increments.

    With no `tolerance` it is the derivative of the transfer itself, which may have `reverse_mode` derivatives.
    """
    rod = rod_at(factor)
    if tolerance is not None and _gains_by_extrapolation(rod):
        return _by_extrapolation(rod_at, factor, start, interval, estimate, tolerance)

    def reach(start: Station, factor: Lanes) -> tuple[Station, Any]:
        return rod_at(factor).transfer(start, interval, estimate, reverse_mode=reverse_mode)

    def along(increment: Station, rise: Lanes) -> tuple[Station, Any]:
        pushes = rod.apply(TO_CHANGES, start, increment), rise
        reached, change, updated = jax.jvp(reach, (start, factor), pushes, has_aux=True)
        return rod.apply(TO_INCREMENTS, reached, change), (reached, updated)

    matrix, rate, (reached, estimate) = tangent_columns(along, rod, factor, start, trivial_columns(rod))
    return TangentTransfer(reached, matrix, rate, estimate)


def trivial_columns(rod: Rod) -> int:
    """Without a foundation, moving the start moves the end alike: the translations need no tangent directions."""
    return rod.dimension if rod.section.foundation is None else 0


def tangent_columns(
    along: Callable[[Station, Lanes], tuple[Station, Any]], rod: Rod, factor: Lanes, start: Station, trivial: int
) -> tuple[Array, Station, Any]:
    """The matrix, whose first `trivial` columns are the identity's; the rate; and what else `along` returns."""
    size = len(start)

    def column(direction: Float[Array, " row+1"]) -> tuple[Station, Any]:
        increment = jnp.broadcast_to(leading(direction[:size], start), start.shape)
        return along(increment, jnp.full_like(factor, direction[size]))

    # The load factor needs no direction if only the nodes are loaded.
    directions: Any = np.eye(size + 1)[trivial : size + rod.is_loaded]
    columns, others = jax.vmap(column, out_axes=(1, None))(directions)
    rows = len(columns)
    identity = jnp.broadcast_to(leading(np.eye(rows, trivial), columns), (rows, trivial, *start.shape[1:]))
    matrix = jnp.concatenate([identity, columns[:, : size - trivial]], axis=1)
    return matrix, columns[:, -1] if rod.is_loaded else jnp.zeros_like(columns[:, 0]), others


def _gains_by_extrapolation(rod: Rod) -> bool:
    """It has less arithmetic than a series' derivative, but in a plane more steps, which few lanes do not repay."""
    if isinstance(rod, Elastica):
        return rod.length.size >= _WIDE and not rod.has_varying_loads and rod.plastic is None
    return isinstance(rod, SpaceRod)


def _by_extrapolation(
    rod_at: Callable[[Lanes], Rod],
    factor: Lanes,
    start: Station,
    interval: Interval,
    estimate: Any,
    tolerance: Lanes | float,
) -> TangentTransfer:
    rod = rod_at(factor)
    theory, d, n = cast(Any, in_plane if rod.dimension == 2 else in_space), rod.dimension, 3 * rod.dimension - 3
    reached, estimate = rod.transfer(start, interval, estimate, reverse_mode=False)
    how = extrapolation_for(estimate, interval.segments, tolerance)
    along = theory.extrapolated_increment(rod_at, factor, start, interval, how)
    # A member with neither loads nor a foundation can also turn as a rigid body, which gives the columns of its spins.
    is_free = trivial_columns(rod) and not rod.is_loaded
    matrix, rate, _ = tangent_columns(
        lambda *push: (along(*push), None), rod, factor, start, n if is_free else trivial_columns(rod)
    )
    if is_free:
        before, after = theory.rigid_turns(rod, interval, start, reached)
        matrix = jnp.concatenate([matrix[:, :d], after - matmul(matrix[:, n:], before[n:]), matrix[:, n:]], axis=1)
    return TangentTransfer(reached, matrix, rate, estimate)


def linearise(
    structure_at: Callable[[Lanes], Structure],
    factor: Lanes,
    unknowns: Unknowns,
    mesh: Mesh,
    *,
    tolerance: Lanes | float | None,
    into: Array | None = None,
    reverse_mode: bool = False,
) -> Linearisation:
    """`into` is a buffer for the matrices. With no `tolerance` the error is not estimated; see `tangent_transfer`."""
    structure, options = structure_at(factor), dict[str, Any](tolerance=tolerance, reverse_mode=reverse_mode)
    rod, rows = structure.rod, unknowns.starts

    def shoot(carry: tuple[Station, Any], index: Index, start: Station) -> tuple[tuple, tuple[Array, Array]]:
        (following, estimate), interval = carry, rod.interval(index, *mesh)
        shot = tangent_transfer(lambda f: structure_at(f).rod, factor, start, interval, estimate, **options)
        following, missed = gap(
            start, rod.apply(DIFFERENCE, shot.reached, following), following, index < mesh.intervals
        )
        return (following, shot.estimate), (shot.matrix, jnp.stack([missed, shot.rate], axis=1))

    carry = unknowns.end, None if tolerance is None else rod.initial_estimate()
    (_, estimate), (transfers, gaps) = bounded_scan(
        mesh.intervals, shoot, carry, rows, length=len(rows), reverse=True, reverse_mode=reverse_mode, into=(into, None)
    )
    misfit, imbalance = joint_cases(structure_at, factor, unknowns)
    joints = structure.connections.linearised(structure.layout, unknowns.free, unknowns.end_forces)
    tangent = ShootingJacobian(structure, mesh.intervals, transfers, joints, reverse_mode=tolerance is None)
    return Linearisation(tangent, Unknowns(gaps, misfit, imbalance), estimate)


def joint_cases(structure_at: Callable[[Lanes], Structure], factor: Lanes, unknowns: Unknowns) -> tuple[Array, Array]:
    """The joints' misfit and imbalance, each with its rate with the load factor as a second case."""
    at_joints = jax.jvp(lambda f: joint_residual(structure_at(f), unknowns), (factor,), (jnp.ones_like(factor),))
    misfit, imbalance = (jnp.stack(cases, axis=1) for cases in zip(*at_joints, strict=True))
    return misfit, imbalance


def rod_jacobian(unknowns: Unknowns, parameters: tuple[Structure, Mesh], *, has_derivatives: bool = True) -> Jacobian:
    """The Jacobian of `residual`, for implicit differentiation. Only higher derivatives need its own."""
    structure, mesh = parameters
    tangent, *_ = linearise(
        lambda _: structure, jnp.ones(()), unknowns, mesh, tolerance=None, reverse_mode=has_derivatives
    )
    return tangent if structure.layout.dimension == 2 else InCoordinates(tangent, unknowns)
