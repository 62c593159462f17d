"""The hinges of an incremental collapse: their event log, and their rotations for the least deflections.

A *column* is one of the solver's slots, or after those one of the companions: the sections at yield that it does not
turn. Columns that lie close together are one hinge, within a stage and from one stage to the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import Free
from jaxbeam.assembly.shooting.beam_column import linear_structure
from jaxbeam.model.frame import Layout
from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.loops import Index, bounded_scan, row_of
from jaxbeam.solvers.plasticity.event_log import EventLog, Grouping, event_log, simple_joints
from jaxbeam.solvers.plasticity.incremental.equations import HingeProblem
from jaxbeam.solvers.plasticity.incremental.stages import BESIDE, YIELDS, Stage
from jaxbeam.solvers.plasticity.least_deflections import Kinematics, YieldedSections

ByColumn = Float[Array, "stage column"]


class StageLog(NamedTuple):
    events: EventLog  # its sections are the columns
    member: Int[Array, "stage column"]
    sign: ByColumn  # 0 if idle
    turning: Bool[Array, "stage column"]  # it was at yield all through the stage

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

    def group(stage: Index, numbers: Int[Array, " column"]) -> Grouping:
        before, now = row_of(sections, jnp.maximum(stage - 1, 0)), row_of(sections, stage)
        same = _are_one_hinge(layout, now, now)

        def greatest(values: Int[Array, " column"]) -> Int[Array, " column"]:
            return (same * values).max(axis=1)

        leads = (now.moment != 0) & (jnp.where(same, rank[stage], columns).min(axis=1) == rank[stage])
        return Grouping(leads, greatest((_are_one_hinge(layout, now, before) * numbers).max(axis=1)), greatest)

    events = event_log(group, taken, jnp.arange(columns), steps=capacity, capacity=2 * capacity + columns)
    formed_before = jnp.pad(lax.cummax(events.owner.max(axis=1)), (1, 0))[:-1, None]
    is_old = (events.owner > 0) & (events.owner <= formed_before)
    was_hinge = jnp.pad(stages.sign != 0, ((0, 0), (0, columns - slots))) & is_taken
    return StageLog(events, member, sign, is_old | was_hinge)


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
    turns = stages.numbers.z[:, problem.rotations] * problem.units[2] * (stages.sign != 0)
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
        moved, joints_only = displacements + shift, problem.rules.second_order
        change = kinematics.redistribution(sections, rotations, moved, wanted, joints_only=joints_only)
        shift += kinematics.moved(sections, change)
        return shift, (change, shift)

    rows = sections, own_rotations(problem, stages, log), stages.numbers.z[:, :free] * problem.scales(slots)[:free]
    return bounded_scan(taken, redistribute, jnp.zeros(free), rows, length=len(log.sign), reverse_mode=True)[1]
