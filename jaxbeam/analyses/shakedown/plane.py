"""The shakedown of a plane frame, by the dual simplex method on its few self-stresses."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxbeam.analyses.shakedown.groups import LoadGroups
from jaxbeam.assembly.force_method import unit_frame_response
from jaxbeam.assembly.shooting.beam_column import beam_of, linear_structure
from jaxbeam.assembly.shooting.mesh import DEFAULT_CAPACITY
from jaxbeam.elements.beam_column.member import BeamColumn
from jaxbeam.elements.beam_column.piecewise_forces import PiecewiseForces, piecewise_forces
from jaxbeam.elements.packing import marked_beams
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.model import profiles
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.packing import loaded_by
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide, tree_take
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.results.collapse import spots
from jaxbeam.results.result import PaddedTable
from jaxbeam.results.shakedown import Shakedown
from jaxbeam.results.status import Status, first_failure, has_numbers, nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.plasticity import melan
from jaxbeam.solvers.plasticity.sites import most_hinges
from jaxbeam.solvers.shooting_statics import shooting_state

_TAPERED_PIECES = 6
_NO_SELF_STRESS = 1e-11  # an eigenvalue of the unit frame's influence matrix
_AT_LIMIT = 1e-8  # the margin of a range of moment
_ACTIVE = 1e-6  # a multiplier, over the greatest
_ONE_PEAK = 1e-3  # the distance between its constraints, over the member's length


@compiled_in_chunks(members_at_once(1024))
def plane_shakedown(frame: Frame, groups: LoadGroups, status: Int[Array, ""]) -> Shakedown:
    structure, Mp = linear_structure(frame), lax.stop_gradient(frame.members["Mp"])

    def elastic(index: Int[Array, ""]) -> tuple[Array, PiecewiseForces]:
        loaded = loaded_by(frame, groups.of_numbers, index)
        state: Any = shooting_state(loaded, status, second=False, capacity=DEFAULT_CAPACITY)[0]
        theory = functools.partial(BeamColumn, theory=beam_of(structure).theory)
        marks = profiles.graded_breaks(frame, _TAPERED_PIECES if profiles.tapers(frame, "A", "Mp") else 1)
        beam = marked_beams(state.frame, theory, marks)[0]
        # Statics alone gives the moment along a member: a cubic or, under a tapered weight, of the tenth degree.
        order = 4 if beam.weight is None else 11
        return state.status, piecewise_forces(beam, StateVector(*state.fields.starts[0]), order)[1]

    statuses, pieces = jax.vmap(elastic)(jnp.arange(len(groups.pairs)))
    influence, ranges = unit_frame_response(structure)[0], groups.ranges
    first = len(influence) + 1 - most_hinges(frame.layout)
    values, vectors = tree_take(lapack.eigh(lax.stop_gradient(influence)), np.s_[..., first:])
    residuals = Mp.mean() * (influence @ divide(vectors, values * (values > _NO_SELF_STRESS))).T.reshape(-1, 2, len(Mp))
    scaled, moments = np.array(groups.is_scaled), pieces.moment.swapaxes(0, 1)
    gross = (abs(pieces.moment).sum(axis=1) + 1e-6 * abs(pieces.axial[:, 0]) * structure.beam.length) / Mp
    unit = lax.stop_gradient(divide(1.0, (abs(ranges).max(axis=0) * scaled) @ gross.max(axis=(1, 2))))
    strength = profiles.profile(frame, "Mp").times(frame.members["Mp"])
    programme = melan.MelanProgramme(
        pieces.start[0],
        pieces.dxi[0],
        moments,
        strength,
        residuals,
        ranges,
        jnp.asarray(scaled),
        groups.shape_factor,
        unit,
    )

    fixed = lax.stop_gradient(programme)
    vertex = melan.solve_programme(fixed)
    status = first_failure(
        status,
        (~groups.are_valid, Status.INVALID_MODEL),
        ((statuses != Status.OK).any(), statuses.max()),
        (~vertex.feasible | (vertex.converged & (vertex.point[0] < 0)), Status.OVERLOADED),
        (~vertex.converged, Status.NO_CONVERGENCE),
        (~vertex.bounded, Status.NO_COLLAPSE),
    )
    residual = fixed.residual(vertex.point)
    sections, excesses = fixed.peaks(vertex.point[0], residual)
    alternates = has_numbers(status) & (jnp.where(sections.family == melan.RANGE, excesses, -1.0).max() > -_AT_LIMIT)
    factor = nan_if_failed(status) * unit * melan.factor_of(programme, vertex)
    residual = nan_if_failed(status) * without_derivative(residual, programme)
    return Shakedown(status, frame, factor, alternates, residual, _critical(frame, programme, vertex, status))


def _critical(frame: Frame, programme: melan.MelanProgramme, vertex: Any, status: Int[Array, ""]) -> PaddedTable:
    """The active constraints. Several may close in on one peak, which lies at their weighted mean."""
    section = vertex.active.label
    weights = jnp.where(vertex.multipliers > _ACTIVE * vertex.multipliers.max(), vertex.multipliers, 0.0)
    xi = lax.stop_gradient(programme).xi(section)
    same = (section.member[:, None] == section.member) & (section.family[:, None] == section.family)
    same &= (abs(xi[:, None] - xi) < _ONE_PEAK) & (weights > 0)
    xi = without_derivative(divide(same @ (weights * xi), same @ weights), programme)
    listed = (weights > 0) & (same.argmax(axis=1) == np.arange(len(xi))) & has_numbers(status)
    order = jnp.lexsort((xi, section.member, ~listed))
    member, xi = section.member[order], xi[order]
    moment = (1 - 2 * (section.family[order] == 1)) * programme.strength.of(member).at(xi)
    return PaddedTable(listed.sum(), spots(frame, jnp.arange(1, len(order) + 1), member, xi, moment))
