"""The event log of a pushover.

The log takes two steps for each entry of the path: the way there, and the point itself, at which the hinges that unload
and those that form are all at yield. A section is a slot of a member.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.model.frame import Layout
from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.loops import Index
from jaxbeam.solvers.arc_length.record import StepEntry
from jaxbeam.solvers.plasticity.event_log import BySection, EventLog, Grouping, event_log, simple_joints
from jaxbeam.solvers.plasticity.pushover.hinges import SAME, Hinges


class PushoverLog(NamedTuple):
    events: EventLog
    at_point: Int[Array, " entry"]  # the step of the point at which each entry stands
    sign: Float[Array, "step section"]
    row: Int[Array, " step"]  # of the entry whose hinges tell where the sections are


def by_section(values: Float[Array, "entry slot member"]) -> Float[Array, "entry section"]:
    return values.reshape(len(values), -1)


def pushover_log(layout: Layout, steps: StepEntry, size: Counts, capacity: int) -> PushoverLog:
    hinges: Hinges = lax.stop_gradient(steps.history.hinges)
    entry, members = jnp.arange(len(steps.has_moved)), len(layout.members)
    # The events at one point are settled by the last entry that stands there.
    is_last = jnp.roll(steps.has_moved, -1) | (entry >= size - 1)
    settled = lax.cummin(jnp.where(is_last, entry, len(entry) - 1), reverse=True)
    signs, positions = by_section(hinges.sign), by_section(jax.vmap(lambda each: each.positions)(hinges))
    during = signs[jnp.where(steps.has_moved, entry - 1, settled)]
    sign = jnp.stack([during, jnp.where(signs[settled] != 0, signs[settled], during)], axis=1).reshape(
        -1, signs.shape[1]
    )
    row = jnp.stack([jnp.where(steps.has_moved, entry, settled), settled], axis=1).ravel()
    section = np.arange(signs.shape[1])
    member, (nodes, senses) = section % members, map(jnp.asarray, simple_joints(layout))

    def group(step: Index, before: BySection) -> Grouping:
        now, xi = sign[step], positions[row[step]]
        end, at_end = 1 * (xi > 0.5), abs(xi - 0.5) > 0.5 - SAME
        sense = senses[end, member]
        label = jnp.where(at_end, end * members + member, section)
        label = jnp.where(at_end & (sense != 0), len(section) + nodes[end, member], label)

        def greatest(values: BySection) -> BySection:
            return (now != 0) * jax.ops.segment_max(values * (now != 0), label, len(section) + len(layout.nodes))[label]

        rank = jnp.asarray(len(section) - section)
        return Grouping((now != 0) & (greatest(rank) == rank), greatest(before), greatest)

    order = jnp.asarray(np.argsort(member, kind="stable"))
    at_point = 2 * lax.cummax(entry * (steps.has_moved & (entry < size))) + 1
    taken = jnp.where(size > 0, at_point[-1] + 1, 0)
    return PushoverLog(event_log(group, taken, order, steps=len(sign), capacity=capacity), at_point, sign, row)
