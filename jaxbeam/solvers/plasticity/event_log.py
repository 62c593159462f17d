"""The event log: from the sections at yield after each step to the hinges that an engineer would list.

Several sections can be one hinge: the two sides of a break, the two ends at a joint of two members, or a peak and the
edge that it is leaving. A hinge forms when its first section yields, and unloads when its last one leaves. Each solver
says in its own way which of its sections are one; the numbering and the events are the same for both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.elements.loaded_member import SAME_POSITION
from jaxbeam.model.frame import Layout
from jaxbeam.model.member import ENDS
from jaxbeam.numerics.arrays import Counts, namespace
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.solvers.plasticity.event_to_event import HingeHistory
from jaxbeam.solvers.plasticity.sites import YieldSites

BySection = Int[Array, " section"]


class Grouping(NamedTuple):
    """The sections at yield at the end of one step."""

    leads: Bool[Array, " section"]  # it stands for its hinge
    inherited: BySection  # the number that its hinge had before, or 0
    greatest: Callable[[BySection], BySection]  # of values, over the sections of each one's hinge; 0 if not at yield


class HingeRows(NamedTuple):
    """All the hinges that have formed by one event, and where each last was."""

    size: Counts
    step: Int[Array, " hinge"]
    section: Int[Array, " hinge"]
    yielding: Bool[Array, " hinge"]


class EventLog(NamedTuple):
    """Hinges are numbered from 1 as they form, and one that forms again has a new number."""

    size: Counts
    step: Int[Array, " event"]
    section: Int[Array, " event"]
    hinge: Int[Array, " event"]
    forms: Bool[Array, " event"]
    owner: Int[Array, "step section"]  # the hinge that a section is part of, or 0
    leads: Bool[Array, "step section"]

    def step_of(self, event: Counts) -> Counts:
        """For one design or a batch. It is −1 for a negative `event`, which stands for none."""
        xp = namespace(event, self.step)
        step = xp.take_along_axis(xp.asarray(self.step), xp.maximum(event, 0)[..., None], -1)[..., 0]
        return xp.where(event < 0, -1, step)

    def leaders(self, step: Counts) -> Int[Array, " hinge"]:
        """The section that stands for each hinge after a step."""
        numbers = self.owner[step] * self.leads[step]
        return jnp.zeros(len(self.step) + 1, int).at[numbers].max(jnp.arange(len(numbers)))[1:]

    def hinges(self, event: Counts, step: Counts | None = None) -> HingeRows:
        """At the event's own step, or at a later one. A hinge that has unloaded stays where it did so."""
        step, capacity = self.step[event] if step is None else step, len(self.step)
        past = jnp.arange(capacity) <= event
        unloaded = jnp.where(past & ~self.forms, self.hinge - 1, capacity)
        now = jnp.full(capacity, step), self.leaders(step), jnp.ones(capacity, bool)
        then = self.step, self.section, False
        rows = (a.at[unloaded].set(b, mode="drop") for a, b in zip(now, then, strict=True))
        return HingeRows(jnp.sum(past & self.forms), *rows)

    def totals(self, owner: Int[Array, "step _"], rotations: Float[Array, "step _"], last: Counts) -> Array:
        """Each hinge's sum of rotations up to a step. `owner` says whose each is."""
        counted = jnp.where(jnp.arange(len(owner))[:, None] <= last, owner, 0)
        return jnp.zeros(len(self.step) + 1).at[counted].add(rotations)[1:]


def event_log(
    group: Callable[[Index, BySection], Grouping], taken: Counts, order: BySection, *, steps: int, capacity: int
) -> EventLog:
    """`group` takes a step and the hinges' numbers before it. Events that happen together are listed in `order`."""
    section, rank = jnp.arange(len(order)), jnp.argsort(order)

    def counted(chosen: Bool[Array, " section"]) -> BySection:
        return jnp.cumsum(chosen[order])[rank]

    def entered(log: EventLog, chosen: Bool[Array, " section"], step: Index, hinge: BySection, forms: bool) -> EventLog:
        row = jnp.where(chosen, log.size + counted(chosen) - 1, capacity)
        entry = {"step": step, "section": section, "hinge": hinge, "forms": forms}
        columns = {name: getattr(log, name).at[row].set(value, mode="drop") for name, value in entry.items()}
        return log._replace(size=jnp.minimum(log.size + chosen.sum(), capacity), **columns)

    def visit(carry: tuple[EventLog, Counts], step: Index, _: None) -> tuple[tuple, tuple[Array, Array]]:
        (log, formed), is_taken = carry, step < taken
        leads, inherited, greatest = group(step, log.owner)
        forms = leads & (inherited == 0) & is_taken
        owner = is_taken * jnp.where(inherited > 0, inherited, greatest(forms * (formed + counted(forms))))
        remains = jnp.zeros(capacity + 1, bool).at[owner].set(True)
        log = entered(log, log.leads & ~remains[log.owner] & is_taken, step - 1, log.owner, False)
        log = entered(log, forms, step, owner, True)._replace(owner=owner, leads=leads & is_taken)
        return (log, formed + forms.sum()), (log.owner, log.leads)

    zero, empty = jnp.zeros((), int), jnp.zeros(capacity, int)
    start = EventLog(zero, empty, empty, empty, empty > 0, 0 * section, section < 0)
    (log, _), (owner, leads) = bounded_scan(taken, visit, (start, zero), length=steps)
    return log._replace(owner=owner, leads=leads)


def first_order_log(sites: YieldSites, history: HingeHistory, taken: Counts) -> EventLog:
    """The log of a first-order collapse, whose sites are one hinge by where they lie in the frame."""
    site, (labels, groups), priority = jnp.arange(sites.size), _labels(sites), sites.size - sites.ranks

    def group(step: Index, before: BySection) -> Grouping:
        now = history.yielded[step]
        edge = site + (history.side[step] - sites.where(site).kind) * sites.start.size
        label = jnp.where(now[edge], labels[edge], labels)

        def greatest(values: BySection) -> BySection:
            return now * jax.ops.segment_max(jnp.where(now, values, 0), label, groups)[label]

        return Grouping(now & (greatest(priority) == priority), greatest(before), greatest)

    steps = len(history.yielded)
    return event_log(group, taken, jnp.argsort(sites.ranks), steps=steps, capacity=steps)


def _labels(sites: YieldSites) -> tuple[BySection, int]:
    """Equal for the sites that are one section with one sign. Also how many labels there can be."""
    sign, kind, piece, member = sites.where(jnp.arange(sites.size))
    bounds = jnp.concatenate([sites.start, jnp.ones_like(sites.start[:1])])
    xi = bounds[piece + (kind == 1), member]
    spot = jnp.sum(bounds[:, member] < xi - SAME_POSITION, axis=0)
    label = jnp.where(kind == 2, jnp.arange(sites.size), sites.size + (spot * len(sites.Mp) + member) * 2 + (sign > 0))

    first = sites.size + 2 * bounds.size
    node, sense = (jnp.asarray(a)[(xi == 1) * 1, member] for a in simple_joints(sites.layout))
    joined = (kind < 2) & ((xi == 0) | (xi == 1)) & (sense != 0)
    return jnp.where(joined, first + 2 * node + (sign * sense > 0), label), first + 2 * len(sites.layout.nodes)


def simple_joints(layout: Layout) -> tuple[Int[np.ndarray, "2 member"], Int[np.ndarray, "2 member"]]:
    """Each end's node; and ±1 if only one other end resists its rotation there, such that equal moments agree."""
    dofs, rigid = dof_map(layout), (~np.array(layout.released) | layout.semi_rigid).T
    held = dofs.is_fixed[2] | layout.given("nodes", "springs.rz") | dofs.linked[:, 2]
    held[layout.end_nodes[[layout.given("members", f"offsets.{end}.x") for end in ENDS]]] = True
    sense = np.zeros(dofs.ends.T.shape, int)
    for node in np.flatnonzero((np.bincount(dofs.ends.T[rigid], minlength=len(held)) == 2) & ~held):
        end, member = np.nonzero(rigid & (node == dofs.ends.T))
        sense[end, member] = (2 * end - 1) * [1, -1]
    return dofs.ends.T, sense
