"""`shakedown`."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.driver import validate
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.force_method import unit_frame_response
from jaxbeam.assembly.shooting.beam_column import beam_of, linear_structure
from jaxbeam.assembly.shooting.mesh import DEFAULT_CAPACITY
from jaxbeam.elements.beam_column.member import BeamColumn
from jaxbeam.elements.beam_column.piecewise_forces import PiecewiseForces, piecewise_forces
from jaxbeam.elements.packing import marked_beams
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.errors import ModelError, unknown
from jaxbeam.limits import require_number
from jaxbeam.model import profiles
from jaxbeam.model.anonymous import anonymous, relabelled
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.model.packing import indices, pack
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Lanes, Number, divide, is_traced, tree_take
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.results.collapse import Spot, spots
from jaxbeam.results.result import ByName, PaddedTable, Result, Rows, named
from jaxbeam.results.state import column
from jaxbeam.results.status import Status, first_failure, has_numbers, nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.plasticity import melan
from jaxbeam.solvers.plasticity.sites import most_hinges
from jaxbeam.solvers.shooting_statics import shooting_state

FAILURES = ("incremental", "alternating")
_TAPERED_PIECES = 6
_NO_SELF_STRESS = 1e-11  # an eigenvalue of the unit frame's influence matrix
_AT_LIMIT = 1e-8  # the margin of a range of moment
_ACTIVE = 1e-6  # a multiplier, over the greatest
_ONE_PEAK = 1e-3  # the distance between its constraints, over the member's length
Group = tuple[str | None, bool]  # a case, and whether its loads are constant


class EndMoments(NamedTuple):
    start: Lanes
    end: Lanes


class Shakedown(Result):
    """The greatest load factor at which a frame, after some yielding, settles down to an elastic response."""

    frame: Frame
    factor: Float[Array, "*batch"]
    alternates: Bool[Array, "*batch"]
    end_moments: Float[Array, "*batch 2 member"]
    critical: PaddedTable

    @property
    def kind(self) -> Any:
        """What happens above the factor: "incremental" collapse, or "alternating" plasticity. None if traced."""
        return named(FAILURES, self.alternates)

    @property
    def residual(self) -> ByName[EndMoments]:
        """Moments that need no load, and under which no section yields again. They are seldom the only ones."""
        return ByName("member", indices(self.frame.names.members), lambda i: EndMoments(*column(self.end_moments, i)))

    @property
    def sections(self) -> Rows[Spot]:
        """The sections that go on yielding above the factor."""
        names = self.frame.names.members
        return Rows(self.critical, lambda row, _: Spot(**row, member=named(names, row["member_index"])))

    def to_dict(self) -> dict[str, Any]:
        return self._heading() | {
            "kind": self.kind,
            "factor": float(self.factor),
            "sections": [section.to_dict() for section in self.sections],
            "residual": {name: jax.tree.map(float, ends)._asdict() for name, ends in self.residual.items()},
        }


@registered
def shakedown(
    model: Model, *, ranges: Mapping[str, tuple[Number, Number]] | None = None, shape_factor: Number = 1.0
) -> Shakedown:
    """The shakedown factor of a plane frame whose load cases come and go independently, by Melan's theorem.

    The theory is that of first-order `collapse`. Loads that have no case stay on. The factor scales every load that
    is not constant.

    Args:
        model: A plane model of straight members, each with an `Mp`.
        ranges: By case, the least and the greatest multiple of its loads. The default is (0, 1).
        shape_factor: Mp over the moment at first yield. No moment may range over more than twice the latter.

    Raises:
        ModelError: The model or an option is invalid, or the model is a mechanism.
        AnalysisError: It does not shake down under the constant loads alone, or does so at every factor.
    """
    frame, status, _ = problem = validate(model, "shakedown")
    if not is_traced(shape_factor := require_number("shape_factor", shape_factor)) and shape_factor < 1:
        raise ModelError(f"shape_factor must be 1 or more, not {shape_factor:g}.")
    limits = _ranges(model, {} if ranges is None else ranges)
    bounds, numbered = [limits[case] for case, _ in _groups(model)], anonymous(model)
    messages = {
        Status.OVERLOADED: "the structure does not shake down under the constant loads alone. Lower them.",
        Status.NO_COLLAPSE: "the structure shakes down at every factor: the loads that it scales bend nothing.",
    }
    return problem.solve(
        lambda _: (relabelled(_solve(numbered, bounds, shape_factor, status), frame), None),
        lambda failure: messages.get(failure.status) or failure.numerical(),
    )


def _group(action: Any) -> Group:
    return action.case, getattr(action, "constant", False)


def _groups(model: Model) -> list[Group]:
    return list(dict.fromkeys(map(_group, actions(model.loads, model.supports).values()))) or [(None, False)]


def _ranges(model: Model, given: Any) -> dict[str | None, Any]:
    if not isinstance(given, Mapping):
        raise ModelError(f"ranges must be a dictionary by load case, not {given!r}.")
    for case, pair in given.items():
        if case not in model.cases:
            raise ModelError(f"ranges: {unknown('case', case, model.cases)}")
        known = [limit for limit in jax.tree.leaves(pair) if not is_traced(limit)]
        is_pair = not isinstance(pair, str | Mapping) and hasattr(pair, "__len__") and len(pair) == 2
        numbers = is_pair and all(np.asarray(limit).dtype.kind in "fiu" and np.isfinite(limit).all() for limit in known)
        if not numbers or (not is_traced(wrong := pair[0] > pair[1]) and wrong):
            raise ModelError(
                f'ranges: "{case}" takes two finite numbers, the least and then the greatest, not {pair!r}.'
            )
    return {None: [1.0, 1.0]} | {case: [1.0 * limit for limit in given.get(case, (0, 1))] for case in model.cases}


@compiled_in_chunks(members_at_once(1024))
def _solve(model: Model, ranges: Any, shape_factor: Array, status: Int[Array, ""]) -> Shakedown:
    frame, groups = pack(model), _groups(model)
    structure, Mp = linear_structure(frame), lax.stop_gradient(frame.members["Mp"])

    def elastic(weights: Float[Array, " group"]) -> tuple[Array, PiecewiseForces]:
        loaded = pack(model.weighted(lambda action: weights[groups.index(_group(action))]))
        state: Any = shooting_state(loaded, status, second=False, capacity=DEFAULT_CAPACITY)[0]
        theory = functools.partial(BeamColumn, theory=beam_of(structure).theory)
        marks = profiles.graded_breaks(frame, _TAPERED_PIECES if profiles.tapers(frame, "A", "Mp") else 1)
        beam = marked_beams(state.frame, theory, marks)[0]
        # Statics alone gives the moment along a member: a cubic or, under a tapered weight, of the tenth degree.
        order = 4 if beam.weight is None else 11
        return state.status, piecewise_forces(beam, StateVector(*state.fields.starts[0]), order)[1]

    statuses, pieces = jax.vmap(elastic)(jnp.eye(len(groups)))
    influence, ranges = unit_frame_response(structure)[0], jnp.array(ranges).T
    first = len(influence) + 1 - most_hinges(frame.layout)
    values, vectors = tree_take(lapack.eigh(lax.stop_gradient(influence)), np.s_[..., first:])
    residuals = Mp.mean() * (influence @ divide(vectors, values * (values > _NO_SELF_STRESS))).T.reshape(-1, 2, len(Mp))
    scaled, moments = np.array([not constant for _, constant in groups]), pieces.moment.swapaxes(0, 1)
    gross = (abs(pieces.moment).sum(axis=1) + 1e-6 * abs(pieces.axial[:, 0]) * structure.beam.length) / Mp
    unit = lax.stop_gradient(divide(1.0, (abs(ranges).max(axis=0) * scaled) @ gross.max(axis=(1, 2))))
    strength = profiles.profile(frame, "Mp").times(frame.members["Mp"])
    programme = melan.MelanProgramme(
        pieces.start[0], pieces.dxi[0], moments, strength, residuals, ranges, jnp.asarray(scaled), shape_factor, unit
    )

    fixed = lax.stop_gradient(programme)
    vertex = melan.solve_programme(fixed)
    is_valid = (shape_factor >= 1) & (ranges[0] <= ranges[1]).all() & (abs(ranges) < math.inf).all()
    status = first_failure(
        status,
        (~is_valid, Status.INVALID_MODEL),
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
