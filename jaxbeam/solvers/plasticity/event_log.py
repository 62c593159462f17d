"""From the sites that are at yield after each step to the events that an engineer would list.

Several sites can be one hinge: the two sides of a break, the two ends at a joint of two members, or a peak and the edge
that it is leaving. A hinge forms when its first site yields, and unloads when its last one leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.model.packing import Layout
from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.solvers.plasticity.event_to_event import HingeHistory
from jaxbeam.solvers.plasticity.sites import YieldSites

AtSites = Int[Array, " site"]


class EventLog(NamedTuple):
    """Hinges are numbered from 1 as they form, and one that forms again has a new number."""

    size: Counts
    step: Int[Array, " event"]
    site: Int[Array, " event"]
    hinge: Int[Array, " event"]
    forms: Bool[Array, " event"]
    owner: Int[Array, "step site"]  # the hinge that a site is part of, or 0


def event_log(sites: YieldSites, history: HingeHistory, taken: Counts) -> EventLog:
    capacity, site = len(history.yielded), jnp.arange(sites.size)
    labels, groups = _labels(sites)
    rank, order, stride = sites.ranks, jnp.argsort(sites.ranks), sites.start.size

    def visit(state: tuple[EventLog, AtSites, Counts], step: Index, _: None) -> tuple[tuple, AtSites]:
        events, before, formed = state
        now = history.yielded[step] & (step < taken)
        later = history.yielded[step + 1] | (step + 1 == taken)
        edge = site + (history.side[step] - sites.where(site).kind) * stride
        label = jnp.where(now[edge], labels[edge], labels)

        def greatest(values: Array) -> AtSites:
            return jax.ops.segment_max(jnp.where(now, values, 0), label, groups)[label]

        def numbered(chosen: Bool[Array, " site"]) -> AtSites:
            return jnp.cumsum(chosen[order])[rank]

        leads, hinge = now & (greatest(sites.size - rank) == sites.size - rank), greatest(before)
        forms, unloads = leads & (hinge == 0), leads & (greatest(later) == 0)
        hinge = jnp.where(hinge > 0, hinge, greatest(jnp.where(forms, formed + numbered(forms), 0)))
        for chosen in (forms, unloads):
            row = jnp.where(chosen, events.size + numbered(chosen) - 1, capacity)
            entries = step, site, hinge, chosen is forms
            columns = [column.at[row].set(new, mode="drop") for column, new in zip(events[1:5], entries, strict=True)]
            events = EventLog._make((events.size + chosen.sum(), *columns, events.owner))
        owner = jnp.where(now, hinge, 0)
        return (events, owner, formed + forms.sum()), owner

    zero, empty = jnp.zeros((), int), jnp.zeros(capacity, int)
    start = EventLog(zero, empty, empty, empty, empty > 0, zero), jnp.zeros_like(site), zero
    (events, *_), owner = bounded_scan(taken, visit, start, length=capacity)
    return events._replace(owner=owner)


def _labels(sites: YieldSites) -> tuple[AtSites, int]:
    """Equal for the sites that are one section with one sign. Also how many labels there can be."""
    sign, kind, piece, member = sites.where(jnp.arange(sites.size))
    bounds = jnp.concatenate([sites.start, jnp.ones_like(sites.start[:1])])
    xi = bounds[piece + (kind == 1), member]
    spot = jnp.sum(bounds[:, member] < xi - 1e-12, axis=0)
    label = jnp.where(kind == 2, jnp.arange(sites.size), sites.size + (spot * len(sites.Mp) + member) * 2 + (sign > 0))

    first = sites.size + 2 * bounds.size
    node, sense = (jnp.asarray(a)[(xi == 1) * 1, member] for a in simple_joints(sites.layout))
    joined = (kind < 2) & ((xi == 0) | (xi == 1)) & (sense != 0)
    return jnp.where(joined, first + 2 * node + (sign * sense > 0), label), first + 2 * len(sites.layout.nodes)


def simple_joints(layout: Layout) -> tuple[Int[np.ndarray, "2 member"], Int[np.ndarray, "2 member"]]:
    """Each end's node; and ±1 if only one other end resists its rotation there, such that equal moments agree."""
    dofs, rigid = dof_map(layout), (~np.array(layout.released) | layout.semi_rigid).T
    held = dofs.is_fixed[2] | layout.given("nodes", "springs.rz")
    sense = np.zeros(dofs.ends.T.shape, int)
    for node in np.flatnonzero((np.bincount(dofs.ends.T[rigid], minlength=len(held)) == 2) & ~held):
        end, member = np.nonzero(rigid & (node == dofs.ends.T))
        sense[end, member] = (2 * end - 1) * [1, -1]
    return dofs.ends.T, sense
