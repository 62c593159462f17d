"""The states of a space frame at its events. A *section* is a place of a piece, as in `Kinks`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.arrays import Counts, Mask, tree_take
from jaxbeam.numerics.loops import Index
from jaxbeam.solvers.plasticity.event_log import BySection, EventLog, Grouping, event_log
from jaxbeam.solvers.plasticity.space.active_set import BySlot
from jaxbeam.solvers.plasticity.space.elastic_frame import Kinks
from jaxbeam.solvers.plasticity.space.sections import Forces, Sites, YieldSections


def kinks_of(sections: YieldSections, sites: Sites, places: Int[Array, " slot"], multipliers: BySlot) -> Kinks:
    size, blank = sections.flow(sites) * multipliers, (4, sections.places, len(sections.dxi))
    return Kinks(*(jnp.zeros(blank).at[:, places, sites.piece].add(part) for part in (size, size * sites.at)))


class Snapshot(NamedTuple):
    forces: Forces
    size: Float[Array, "4 place piece"]  # of the kinks
    lever: Float[Array, "4 inner piece"]  # of those inside the pieces
    inner: Float[Array, "inner piece"]  # where their hinges are now
    yielded: Bool[Array, "place piece"]

    @property
    def kinks(self) -> Kinks:
        return Kinks(self.size, jnp.hstack([0 * self.size[:, :1], self.size[:, 1:2], self.lever]))


class History(NamedTuple):
    """A row for each change of the hinges, for the state from which one unloads, and for the last."""

    rows: Snapshot
    size: Counts
    last: Snapshot
    is_kept: Mask  # the last row

    @staticmethod
    def empty(sections: YieldSections, forces: Forces, steps: int) -> "History":
        kinks = jnp.zeros((4, sections.places, len(sections.dxi)))
        first = Snapshot(forces, kinks, kinks[:, 2:], kinks[0, 2:], kinks[0] > 0)
        rows = jax.tree.map(lambda a: jnp.zeros((steps, *a.shape), a.dtype), first)
        return History(rows, jnp.ones((), int), first, jnp.array(True))

    @property
    def is_overfull(self) -> Mask:
        return self.size > len(self.rows.yielded)

    def after(
        self,
        sections: YieldSections,
        running: Mask,
        forces: Forces,
        sites: Sites,
        places: Int[Array, " slot"],
        multipliers: BySlot,
        is_active: Bool[Array, " slot"],
        near_yield: Bool[Array, "candidate facet piece"],
    ) -> "History":
        """A hinge forms when it has an active site, and lasts while it is `near_yield`."""
        last, added = self.last, kinks_of(sections, sites, places, multipliers)
        counts, positions = (
            jnp.zeros(last.yielded.shape).at[places, sites.piece].add(a * is_active) for a in (1.0, sites.at)
        )
        yielded = (counts > 0) | last.yielded & near_yield.any(1)[np.minimum(np.arange(sections.places), 2)]
        inner = jnp.where(counts > 0, positions / counts, 0.0)[2:] + last.inner * (counts == 0)[2:]
        now = Snapshot(forces, last.size + added.size, last.lever + added.lever[:, 2:], inner, yielded)
        size = self.size + running * (self.is_kept | (last.yielded & ~yielded).any())
        row = jnp.where(running, size - 1, len(self.rows.yielded))
        rows = jax.tree.map(lambda a, new: a.at[row].set(new, mode="drop"), self.rows, now)
        is_preloaded = (forces.weights[1] == 0) & (forces.weights[0] > 1 - 1e-12)
        return History(rows, size, now, (yielded != last.yielded).any() | is_preloaded)

    def log(self, member: Int[Array, " piece"], size: Counts) -> EventLog:
        """Every section is a hinge of its own."""
        steps, places, _ = self.rows.yielded.shape

        def group(step: Index, before: BySection) -> Grouping:
            now = tree_take(self.rows.yielded, step).ravel()
            return Grouping(now, now * before, lambda values: now * values)

        return event_log(group, size, jnp.argsort(jnp.tile(member, places)), steps=steps, capacity=steps)
