"""The rotations of a first-order collapse, shared out among all the sections at yield for the least deflections."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.history import History, Turns
from jaxbeam.analyses.collapse.least_deflections import Kinematics, Sections, companions, most_companions
from jaxbeam.analyses.collapse.response import loading, respond, unit_plastic_strains
from jaxbeam.analyses.collapse.sites import NO_SITE, Sites
from jaxbeam.analyses.collapse.states import loaded
from jaxbeam.analyses.collapse.tracing import Ending, Trace
from jaxbeam.analyses.joints import Free
from jaxbeam.analyses.shooting.equations import Structure
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.loops import Index, scan_first

_ONE_SECTION = 1e-7  # of a member's length


class Sharing(NamedTuple):
    structure: Structure
    sites: Sites
    kinematics: Kinematics

    def history(self, history: History, trace: Trace) -> History:
        """With the companions' turns after the hinges'."""
        by_case, by_strain = self._flexibility()
        first = history.yielded[0] & False, history.place[0]

        def share(state: tuple[Free, Array, Array], step: Index, row: History) -> tuple[tuple, Turns]:
            plastic, yielded, place = state
            strains = jnp.stack([row.turns.angle - row.turns.levered, row.turns.levered])
            members = self.sites.where(row.turns.site).member
            plastic += by_strain @ jnp.zeros((2, len(self.sites.capacity))).at[:, members].add(strains).ravel()
            turns = self._with_companions(row.turns, yielded & row.yielded, place, row.place)
            moves = (trace.steps.size[step] > 0) & (step < trace.taken)
            turns, shift = self._shared(turns, by_case @ row.weights + plastic, moves)
            return (plastic + shift, row.yielded, row.place), turns

        start = jnp.zeros(len(by_case)), *first
        turns = scan_first(trace.taken, share, start, history, length=len(history.weights), reversible=True)[1]
        return history._replace(turns=turns)

    def mechanism(self, history: History, trace: Trace, ending: Ending) -> Turns:
        """The hinges' rates at collapse, of any scale."""
        where, last = self.sites.where(trace.hinges), trace.taken - 1
        place = self.sites.of_piece(self.sites.start, where) + self.sites.of_piece(self.sites.share, where) * ending.at
        angle = where.sign * ending.turn / ending.turn.max()
        own = Turns(trace.hinges, angle, angle * place, place, place)
        turns = self._with_companions(own, history.yielded[last], history.place[last], history.place[last])
        moved = self.kinematics.moved(self._sections(turns.site, turns.first), abs(turns.angle))
        return self._shared(turns, moved, trace.taken > 0)[0]

    def _flexibility(self) -> tuple[Float[Array, "free case"], Float[Array, "free 2*member"]]:
        """The displacements for a unit of each load case, and of each plastic basic strain."""
        structure, cases = self.structure, len(self.sites.gross)
        loads = jax.vmap(lambda weights: loading(*loaded(structure, weights)), out_axes=-1)(jnp.eye(cases))
        units = unit_plastic_strains(structure.layout)
        free = respond(structure, jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), loads, units)).free
        return free[:, :cases], free[:, cases:]

    def _sections(self, site: Int[Array, " section"], place: Float[Array, " section"]) -> Sections:
        where = self.sites.where(site)
        return Sections(where.member, place, where.sign * self.sites.capacity[where.member])

    def _with_companions(self, turns: Turns, yielded: Bool[Array, " site"], first: Array, last: Array) -> Turns:
        """`first` and `last` are the places of all the sites, as the step begins and ends."""
        at_yield = self._sections(jnp.where(yielded, jnp.arange(self.sites.size), NO_SITE), last)
        count = most_companions(self.sites.layout)
        site, exists = companions(self._sections(turns.site, turns.last), at_yield, count, _ONE_SECTION)
        more = Turns(jnp.where(exists, site, NO_SITE), jnp.zeros(count), jnp.zeros(count), first[site], last[site])
        return jax.tree.map(lambda *both: jnp.concatenate(both), turns, more)

    def _shared(self, turns: Turns, displacements: Free, wanted: Array) -> tuple[Turns, Free]:
        """Also the change of the displacements."""
        # All the sections are taken at one instant: that at which the travelling hinges have their centres of rotation.
        travel = jnp.sign(turns.angle) * (turns.last - turns.first)
        instant = divide(travel @ (turns.levered - turns.angle * turns.first), travel**2 @ abs(turns.angle))
        instant = lax.stop_gradient(jnp.clip(instant, 0, 1))
        sections = self._sections(turns.site, turns.first + instant * (turns.last - turns.first))
        sign, has_companions = jnp.sign(sections.moment), turns.site[-most_companions(self.sites.layout)] != NO_SITE
        change = self.kinematics.redistribution(sections, sign * turns.angle, displacements, wanted & has_companions)
        angle, levered = turns.angle + sign * change, turns.levered + sign * change * sections.place
        return turns._replace(angle=angle, levered=levered), self.kinematics.moved(sections, change)
