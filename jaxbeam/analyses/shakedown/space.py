"""The shakedown of a space frame: its collapse under the envelope of the elastic utilisations."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxbeam.analyses.shakedown.groups import LoadGroups
from jaxbeam.assembly.balance import require_accuracy
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.packing import loaded_by
from jaxbeam.numerics.implicit import without_derivative
from jaxbeam.results.collapse import TURNS, space_spots
from jaxbeam.results.result import PaddedTable
from jaxbeam.results.shakedown import SpaceShakedown
from jaxbeam.results.status import Status, first_failure, has_numbers, nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.plasticity.space.elastic_frame import Arms, ElasticFrame, LoadEffect
from jaxbeam.solvers.plasticity.space.event_to_event import Limit, proved_factor, trace_events
from jaxbeam.solvers.plasticity.space.sections import Ranges, YieldSections

_AT_LIMIT = 1e-7  # the margin of a range


@compiled_in_chunks(members_at_once(256))
def space_shakedown(
    frame: Frame, groups: LoadGroups, status: Int[Array, ""], *, interaction: str | None, slots: int
) -> SpaceShakedown:
    def effect(index: Int[Array, ""]) -> LoadEffect:
        return elastic.effect(elastic.structure.load_case(loaded=loaded_by(frame, groups.of_numbers, index)))

    elastic, stages = ElasticFrame(frame), tuple(map(int, groups.is_scaled))
    effects = jax.vmap(effect)(jnp.arange(len(stages)))
    sections = YieldSections.of(elastic, effects, stages, interaction, Ranges(groups.ranges, groups.shape_factor))
    status = first_failure(status, (~groups.are_valid, Status.INVALID_MODEL))
    status, fixed = require_accuracy(status, effects.is_balanced.all()), lax.stop_gradient(sections)
    limit = trace_events(ElasticFrame(lax.stop_gradient(frame)), fixed, status, slots, None)[0]
    status, factor = proved_factor(elastic, sections, limit)

    of_ranges = fixed.candidates(limit.forces)[1] * fixed.is_range[:, None]
    alternates = has_numbers(status) & (of_ranges.max() > 1 - _AT_LIMIT)
    (N, start, y_start, T), (_, end, y_end, _) = (
        Arms(share * elastic.pieces.span, elastic.eccentricity).resultants(limit.forces.self_stress) for share in (1, 0)
    )
    residual = jnp.stack([start, end, -y_start, -y_end, N, T])
    residual = nan_if_failed(status) * without_derivative(lax.stop_gradient(residual), sections)
    critical = _critical(frame, fixed, limit, status)
    return SpaceShakedown(status, frame, nan_if_failed(status) * factor, alternates, residual[:2], critical, residual)


def _critical(frame: Frame, sections: YieldSections, limit: Limit, status: Int[Array, ""]) -> PaddedTable:
    """Each section of the mechanism, under the loads that are worst for its fastest site."""
    sites, rates = limit.sites, limit.rates
    section = sites.piece * sections.places + limit.places
    fastest = jax.ops.segment_max(rates, section, len(sections.dxi) * sections.places)[section]
    listed = (rates == fastest) & (rates > TURNS * rates.max()) & has_numbers(status)
    member, xi = sections.member[sites.piece], sections.xi(sites.piece, sites.at)
    order = jnp.lexsort((xi, member, ~listed))
    xi, forces = without_derivative(xi, frame.numbers), sections.worst_resultants(sites, limit.forces)
    forces = without_derivative(forces[:, order], frame.numbers)
    return PaddedTable(listed.sum(), space_spots(frame, jnp.arange(1, len(xi) + 1), member[order], xi[order], forces))
