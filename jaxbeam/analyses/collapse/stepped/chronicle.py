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

from jaxbeam.analyses.collapse.chronicle import simple_joints
from jaxbeam.analyses.collapse.least_deflections import Kinematics, Sections
from jaxbeam.analyses.collapse.stepped.equations import Posed
from jaxbeam.analyses.collapse.stepped.stages import BESIDE, YIELDS, Stage
from jaxbeam.analyses.elastic.linearising import linear_structure
from jaxbeam.analyses.joints import Free
from jaxbeam.model.packing import Layout
from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.loops import Index, scan_first

ByColumn = Float[Array, "stage column"]


class Chronicle(NamedTuple):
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

    def sections(self, stages: Stage) -> Sections:
        # A squashed section has no moment left, and is a hinge all the same.
        return Sections(self.member, stages.numbers.spots, self.sign * (abs(stages.numbers.moments) + 1e-300))


def chronicle(layout: Layout, stages: Stage, taken: Counts) -> Chronicle:
    stages = lax.stop_gradient(stages)
    (room, slots), closing = stages.sign.shape, stages.closing
    is_taken = jnp.arange(room)[:, None] < taken
    new = (closing.kind == YIELDS)[:, None] & (closing.slot[:, None] == np.arange(slots))
    member = jnp.where(new, closing.site.member[:, None], stages.hinges % len(layout.members))
    member = jnp.hstack([member, closing.companions.member])
    sign = jnp.hstack([jnp.where(new, closing.site.sign[:, None], stages.sign), closing.companions.sign]) * is_taken
    sections, columns = Sections(member, stages.numbers.spots, sign), sign.shape[1]
    # The newest site stands for a hinge that travels.
    rank = jnp.where(jnp.pad(new, ((0, 0), (0, columns - slots))), -1, np.arange(columns))

    def visit(state: tuple[Sections, Array, Counts], _: Index, row: tuple[Sections, Array]) -> tuple[tuple, tuple]:
        (before, numbers, formed), (now, rank) = state, row
        same = _are_one_hinge(layout, now, now)
        leads = (now.moment != 0) & (jnp.where(same, rank, columns).min(axis=1) == rank)
        inherited = (same * (_are_one_hinge(layout, now, before) * numbers).max(axis=1)).max(axis=1)
        forms = leads & (inherited == 0)
        numbers = jnp.where(inherited > 0, inherited, (same * forms * (formed + jnp.cumsum(forms))).max(axis=1))
        return (now, numbers, formed + forms.sum()), (numbers, leads, inherited > 0)

    start = jax.tree.map(lambda a: 0 * a[0], sections), 0 * member[0], jnp.zeros((), int)
    number, leads, inherited = scan_first(taken, visit, start, (sections, rank), length=room)[1]
    stays = jax.vmap(jnp.isin)(number, jnp.roll(number, -1, axis=0)) | (jnp.arange(room)[:, None] >= taken - 1)
    happens = jnp.stack([leads & ~inherited, leads & ~stays], axis=1).ravel()
    turning = inherited | (jnp.pad(stages.sign != 0, ((0, 0), (0, columns - slots))) & is_taken)
    most = 2 * room + columns
    events = jnp.nonzero(happens, size=most)[0]
    return Chronicle(member, sign, number, leads, turning, events, jnp.minimum(happens.sum(), most))


def _are_one_hinge(layout: Layout, these: Sections, those: Sections) -> Bool[Array, "column column"]:
    def joint(sections: Sections) -> Int[Array, " column"]:
        """A label for the sections beside a joint of two members, which is 0 for the others."""
        node, sense = (jnp.asarray(a)[1 * (sections.place > 0.5), sections.member] for a in simple_joints(layout))
        return ((node + 1) * sense * sections.moment * (abs(sections.place - 0.5) > 0.5 - BESIDE)).astype(int)

    beside = (these.member[:, None] == those.member) & (abs(these.place[:, None] - those.place) < BESIDE)
    joined = (joint(these)[:, None] == joint(those)) & (joint(those) != 0)
    return (beside & (these.moment[:, None] * those.moment > 0)) | joined


def own_rotations(posed: Posed, stages: Stage, story: Chronicle) -> ByColumn:
    """The solver's, in each stage and with the moment."""
    turns = stages.numbers.z[:, posed.sections[1] : -1] * posed.units[2] * (stages.sign != 0)
    return jnp.pad(turns, ((0, 0), (0, story.sign.shape[1] - turns.shape[1]))) * story.turning


def redistributed(posed: Posed, stages: Stage, story: Chronicle, taken: Counts) -> tuple[ByColumn, Array]:
    """What the least deflections add to each stage's rotations; and to the displacements, up to each stage."""
    kinematics, slots = Kinematics.of(linear_structure(posed.frame)), stages.sign.shape[1]
    sections, free = story.sections(stages), posed.sections[0]
    sections = sections._replace(moment=sections.moment * story.turning)

    def share(shift: Free, _: Index, row: tuple[Sections, Array, Free]) -> tuple[Free, tuple[Array, Free]]:
        sections, rotations, displacements = row
        wanted = ((sections.moment != 0) & (rotations == 0)).any()
        change = kinematics.redistribution(
            sections, rotations, displacements + shift, wanted, joints_only=posed.rules.second_order
        )
        shift += kinematics.moved(sections, change)
        return shift, (change, shift)

    rows = sections, own_rotations(posed, stages, story), stages.numbers.z[:, :free] * posed.scales(slots)[:free]
    return scan_first(taken, share, jnp.zeros(free), rows, length=len(story.sign), reversible=True)[1]
