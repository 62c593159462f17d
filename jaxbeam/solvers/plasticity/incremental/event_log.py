"""From the sections that are at yield as each stage closes to the events that an engineer would list.

A *column* is one of the solver's slots, or after those one of the companions: the sections at yield that it does not
turn. Columns that lie close together are one hinge, within a stage and from one stage to the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import Free
from jaxbeam.assembly.shooting.beam_column import linear_structure
from jaxbeam.model.packing import Layout
from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.solvers.plasticity.event_log import simple_joints
from jaxbeam.solvers.plasticity.incremental.equations import HingeProblem
from jaxbeam.solvers.plasticity.incremental.stages import BESIDE, YIELDS, Stage
from jaxbeam.solvers.plasticity.least_deflections import Kinematics, YieldedSections

ByColumn = Float[Array, "stage column"]


class StageLog(NamedTuple):
    member: Int[Array, "stage column"]
    sign: ByColumn  # 0 if idle
    number: Int[Array, "stage column"]  # of its hinge, from 1 in the order of forming; 0 if idle
    leads: Bool[Array, "stage column"]  # it stands for its hinge
    turning: Bool[Array, "stage column"]  # it was at yield all through the stage
    events: Int[Array, " event"]  # flat, over (stage, whether it unloads, column)
    size: Counts

    def taken_apart(self) -> tuple[Array, ...]:
        """Each event's stage, whether it is an unloading, and its column."""
        return jnp.unravel_index(self.events, (len(self.sign), 2, self.sign.shape[1]))

    def sections(self, stages: Stage) -> YieldedSections:
        # A squashed section has no moment left, and is a hinge all the same.
        return YieldedSections(self.member, stages.numbers.spots, self.sign * (abs(stages.numbers.moments) + 1e-300))


def stage_log(layout: Layout, stages: Stage, taken: Counts) -> StageLog:
    stages = lax.stop_gradient(stages)
    (capacity, slots), event = stages.sign.shape, stages.event
    is_taken = jnp.arange(capacity)[:, None] < taken
    new = (event.kind == YIELDS)[:, None] & (event.slot[:, None] == np.arange(slots))
    member = jnp.where(new, event.site.member[:, None], stages.kinks % len(layout.members))
    member = jnp.hstack([member, event.companions.member])
    sign = jnp.hstack([jnp.where(new, event.site.sign[:, None], stages.sign), event.companions.sign]) * is_taken
    sections, columns = YieldedSections(member, stages.numbers.spots, sign), sign.shape[1]
    # The newest site stands for a hinge that travels.
    rank = jnp.where(jnp.pad(new, ((0, 0), (0, columns - slots))), -1, np.arange(columns))

    def visit(
        state: tuple[YieldedSections, Array, Counts], _: Index, row: tuple[YieldedSections, Array]
    ) -> tuple[tuple, tuple]:
        (before, numbers, formed), (now, rank) = state, row
        same = _are_one_hinge(layout, now, now)
        leads = (now.moment != 0) & (jnp.where(same, rank, columns).min(axis=1) == rank)
        inherited = (same * (_are_one_hinge(layout, now, before) * numbers).max(axis=1)).max(axis=1)
        forms = leads & (inherited == 0)
        numbers = jnp.where(inherited > 0, inherited, (same * forms * (formed + jnp.cumsum(forms))).max(axis=1))
        return (now, numbers, formed + forms.sum()), (numbers, leads, inherited > 0)

    start = jax.tree.map(lambda a: 0 * a[0], sections), 0 * member[0], jnp.zeros((), int)
    number, leads, inherited = bounded_scan(taken, visit, start, (sections, rank), length=capacity)[1]
    stays = jax.vmap(jnp.isin)(number, jnp.roll(number, -1, axis=0)) | (jnp.arange(capacity)[:, None] >= taken - 1)
    happens = jnp.stack([leads & ~inherited, leads & ~stays], axis=1).ravel()
    turning = inherited | (jnp.pad(stages.sign != 0, ((0, 0), (0, columns - slots))) & is_taken)
    most = 2 * capacity + columns
    events = jnp.nonzero(happens, size=most)[0]
    return StageLog(member, sign, number, leads, turning, events, jnp.minimum(happens.sum(), most))


def _are_one_hinge(layout: Layout, these: YieldedSections, those: YieldedSections) -> Bool[Array, "column column"]:
    def joint(sections: YieldedSections) -> Int[Array, " column"]:
        """A label for the sections beside a joint of two members, which is 0 for the others."""
        node, sense = (jnp.asarray(a)[1 * (sections.xi > 0.5), sections.member] for a in simple_joints(layout))
        return ((node + 1) * sense * sections.moment * (abs(sections.xi - 0.5) > 0.5 - BESIDE)).astype(int)

    beside = (these.member[:, None] == those.member) & (abs(these.xi[:, None] - those.xi) < BESIDE)
    joined = (joint(these)[:, None] == joint(those)) & (joint(those) != 0)
    return (beside & (these.moment[:, None] * those.moment > 0)) | joined


def own_rotations(problem: HingeProblem, stages: Stage, log: StageLog) -> ByColumn:
    """The solver's, in each stage and with the moment."""
    turns = stages.numbers.z[:, problem.offsets[1] : -1] * problem.units[2] * (stages.sign != 0)
    return jnp.pad(turns, ((0, 0), (0, log.sign.shape[1] - turns.shape[1]))) * log.turning


def redistributed(problem: HingeProblem, stages: Stage, log: StageLog, taken: Counts) -> tuple[ByColumn, Array]:
    """What the least deflections add to each stage's rotations; and to the displacements, up to each stage."""
    kinematics, slots = Kinematics.of(linear_structure(problem.frame)), stages.sign.shape[1]
    sections, free = log.sections(stages), problem.offsets[0]
    sections = sections._replace(moment=sections.moment * log.turning)

    def redistribute(
        shift: Free, _: Index, row: tuple[YieldedSections, Array, Free]
    ) -> tuple[Free, tuple[Array, Free]]:
        sections, rotations, displacements = row
        wanted = ((sections.moment != 0) & (rotations == 0)).any()
        change = kinematics.redistribution(
            sections, rotations, displacements + shift, wanted, joints_only=problem.rules.second_order
        )
        shift += kinematics.moved(sections, change)
        return shift, (change, shift)

    rows = sections, own_rotations(problem, stages, log), stages.numbers.z[:, :free] * problem.scales(slots)[:free]
    return bounded_scan(taken, redistribute, jnp.zeros(free), rows, length=len(log.sign), reverse_mode=True)[1]
