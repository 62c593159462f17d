"""The least deflections, where perfect plasticity leaves them open.

The moments are unique, but the sections at yield may allow a motion that strains nothing and on which the loads do no
work: the sway of a portal whose knees yield together, or the turn of a joint whose ends have all yielded. A solver
turns just enough of those sections, and so picks one solution. Here each step's rotations are shared out again, none
against its moment, so that the nodes' displacements have the least sum of squares. That is a quadratic programme with
one solution, which is symmetric if the frame is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import Free, dof_map
from jaxbeam.assembly.force_method import (
    elastic_response,
    equivalent_loading,
    unit_frame_response,
    unit_plastic_strains,
)
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam_column.piecewise_forces import SHORTEST_PIECE
from jaxbeam.model.frame import Layout
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.loops import Index, batch_any, bounded_scan
from jaxbeam.solvers.plasticity.event_to_event import EventTrace, FinalState, HingeHistory, HingeRotations
from jaxbeam.solvers.plasticity.sites import NO_SITE, YieldSites, most_hinges
from jaxbeam.solvers.plasticity.work_equation import loaded_structure

AtSections = Float[Array, " section"]

# Beside a translation over the mean length, the weights of a node's rotation and of a hinge's. They settle ties.
_NODE_ROTATION, _HINGE_ROTATION = 1e-2, 1e-3
_UNSTRAINED = 1e-10  # the unit frame's moments under a motion of size one
_BLOCK_PIVOTS = 8  # rounds in which every wrong bound is exchanged, before one at a time is

_ONE_SECTION = 1e-7  # of a member's length
_NULL = 1e-13  # the square of a singular value that counts as zero
_SHIFT = 1e-11  # on the diagonal of the active bounds
_ROUNDING = 1e-9  # by which a bound may be broken, over the greatest rotation


class YieldedSections(NamedTuple):
    """Sections at yield. Where there is none, the moment is zero."""

    member: Int[Array, " section"]
    xi: AtSections
    moment: AtSections

    def strains(self, members: int) -> Float[Array, "2*member section"]:
        """The plastic basic strains for a unit of rotation at each, with its moment."""
        weights = jnp.sign(self.moment) * jnp.stack([1 - self.xi, self.xi])
        return (weights[:, None] * (self.member == np.arange(members)[:, None])).reshape(2 * members, -1)


def most_companions(layout: Layout) -> int:
    """How many sections are kept track of that are at yield, but that the solver does not turn."""
    return len(layout.nodes) + most_hinges(layout) // 2 + 1


def companions(
    hinges: YieldedSections, at_yield: YieldedSections, count: int, apart: float
) -> tuple[Int[Array, " count"], Array]:
    """Indices of the sections that are `apart` from the hinges and from each other, and which of these exist."""

    def key(sections: YieldedSections) -> AtSections:
        code = 4 * sections.member + 2 * (sections.moment > 0) + sections.xi
        return lax.stop_gradient(jnp.where(sections.moment != 0, code, jnp.inf))

    keys = jnp.where((abs(key(at_yield)[:, None] - key(hinges)) < apart).any(axis=1), jnp.inf, key(at_yield))
    order = jnp.argsort(keys)
    distinct = (jnp.diff(keys[order], prepend=-1.0) >= apart) & (keys[order] < jnp.inf)
    return order[jnp.nonzero(distinct, size=count)[0]], jnp.arange(count) < distinct.sum()


class Kinematics(NamedTuple):
    """How a frame moves for a unit of each plastic basic strain. Only the motions that strain nothing are true."""

    influence: Float[Array, "2*member 2*member"]
    displacements: Float[Array, "free 2*member"]
    weights: Free
    is_translation: Bool[Array, " free"]

    @staticmethod
    def of(structure: Structure) -> "Kinematics":
        dofs, length = dof_map(structure.layout), lax.stop_gradient(structure.beam.length).mean()
        is_translation = jnp.asarray(~dofs.is_rotation)
        weights = jnp.where(is_translation, 1 / length, _NODE_ROTATION)
        return Kinematics(*unit_frame_response(structure), weights, is_translation)

    def moved(self, sections: YieldedSections, rotations: AtSections) -> Free:
        return self.displacements @ (sections.strains(len(self.influence) // 2) @ rotations)

    def redistribution(
        self,
        sections: YieldedSections,
        rotations: AtSections,
        displacements: Free,
        wanted: Array,
        *,
        joints_only: bool = False,
    ) -> AtSections:
        """What to add to the `rotations` of a step that ends in these `displacements`. It is zero unless `wanted`.

        In second-order theory a sway changes the moments, so there it is for `joints_only` to turn.
        """

        def least() -> AtSections:
            strains = sections.strains(len(self.influence) // 2)
            moves = self.weights[:, None] * (self.displacements @ strains)
            misfits = [self.influence @ strains, divide(abs(sections.moment), abs(sections.moment).max())[None]]
            idle = sections.moment == 0
            if joints_only:
                misfits.append(moves * self.is_translation[:, None])
                idle |= abs(sections.xi - 0.5) < 0.5 - SHORTEST_PIECE
            modes, exists = _null_space(jnp.vstack([*misfits, jnp.diag(1.0 * idle)]))
            terms = jnp.vstack([moves @ modes, _HINGE_ROTATION * modes])
            compliance = modes @ lapack.cholesky(terms.T @ terms + jnp.diag(1.0 * ~exists)).solve(modes.T)
            gradient = moves.T @ (self.weights * displacements) + _HINGE_ROTATION**2 * rotations
            return jnp.where(wanted, _bounded(compliance, -compliance @ gradient, jnp.maximum(rotations, 0.0)), 0.0)

        return lax.cond(batch_any(wanted), least, lambda: jnp.zeros_like(rotations))


def _null_space(matrix: Float[Array, "row section"]) -> tuple[Float[Array, "section section"], Bool[Array, " section"]]:
    """A basis, among columns of zeros, and which columns it has. It follows the matrix to second order."""
    fixed = lax.stop_gradient(matrix)
    squares, vectors = lapack.eigh(fixed.T @ fixed)
    is_null = squares < _NULL
    inverse = (vectors * divide(1.0, squares * ~is_null)) @ (fixed @ vectors).T
    basis = vectors * is_null
    # These also win back the digits that the squares have lost.
    for _ in range(2):
        basis -= inverse @ (matrix @ basis)
    exists = is_null & (abs(matrix @ basis).max(axis=0) < _UNSTRAINED)
    return basis * exists, exists


def _bounded(compliance: Float[Array, "section section"], unbounded: AtSections, slack: AtSections) -> AtSections:
    """The change nearest to `unbounded` that takes no more than its `slack` from any section.

    This linear complementarity problem is solved by principal pivoting, in the end by Murty's rule.
    """

    def change(problem: tuple[Array, Array, Array], bound: Array) -> tuple[AtSections, AtSections]:
        compliance, unbounded, slack = problem
        # Bounds may depend on each other.
        matrix = compliance * bound * bound[:, None] + jnp.diag(jnp.where(bound, _SHIFT * jnp.diag(compliance), 1.0))
        multipliers = lapack.lu(matrix).solve((-(slack + unbounded) * bound)[:, None])[:, 0]
        return unbounded + compliance @ multipliers, multipliers

    fixed = lax.stop_gradient((compliance, unbounded, slack))
    rounding = _ROUNDING * (abs(fixed[1]).max() + fixed[2].max())

    def pivot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        bound, _, rounds = state
        moved, multipliers = change(fixed, bound)
        wrong = jnp.where(bound, multipliers * jnp.diag(fixed[0]), fixed[2] + moved) < -rounding
        return bound ^ (wrong & ((rounds < _BLOCK_PIVOTS) | (jnp.cumsum(wrong) == 1))), wrong.any(), rounds + 1

    start = jnp.zeros(len(slack), bool), jnp.array(True), jnp.array(0)
    most = _BLOCK_PIVOTS + 8 * len(slack)
    bound, failed, _ = lax.while_loop(lambda state: state[1] & (state[2] < most), pivot, start)
    # The solver's own rotations are a solution too.
    return jnp.where(failed, 0.0, change((compliance, unbounded, slack), bound)[0])


class RotationSharing(NamedTuple):
    structure: Structure
    sites: YieldSites
    kinematics: Kinematics

    def history(self, history: HingeHistory, trace: EventTrace) -> HingeHistory:
        """The history with the companions' turns after the hinges'."""
        by_case, by_strain = self._flexibility()
        first = history.yielded[0] & False, history.xi[0]

        def redistribute(
            state: tuple[Free, Array, Array], step: Index, row: HingeHistory
        ) -> tuple[tuple, HingeRotations]:
            plastic, yielded, xi = state
            strains = jnp.stack([row.turns.angle - row.turns.rotation_moment, row.turns.rotation_moment])
            members = self.sites.where(row.turns.site).member
            plastic += by_strain @ jnp.zeros((2, len(self.sites.Mp))).at[:, members].add(strains).ravel()
            turns = self._with_companions(row.turns, yielded & row.yielded, xi, row.xi)
            moves = (trace.steps.size[step] > 0) & (step < trace.taken)
            turns, shift = self._shared(turns, by_case @ row.weights + plastic, moves)
            return (plastic + shift, row.yielded, row.xi), turns

        start = jnp.zeros(len(by_case)), *first
        _, turns = bounded_scan(trace.taken, redistribute, start, history, length=len(history.xi), reverse_mode=True)
        return history._replace(turns=turns)

    def mechanism(self, history: HingeHistory, trace: EventTrace, ending: FinalState) -> HingeRotations:
        """The hinges' rates at collapse, of any scale."""
        where, last = self.sites.where(trace.hinges), trace.taken - 1
        xi = self.sites.of_piece(self.sites.start, where) + self.sites.of_piece(self.sites.dxi, where) * ending.at
        angle = where.sign * ending.rotation / ending.rotation.max()
        rotations = HingeRotations(trace.hinges, angle, angle * xi, xi, xi)
        turns = self._with_companions(rotations, history.yielded[last], history.xi[last], history.xi[last])
        moved = self.kinematics.moved(self._sections(turns.site, turns.first), abs(turns.angle))
        return self._shared(turns, moved, trace.taken > 0)[0]

    def _flexibility(self) -> tuple[Float[Array, "free case"], Float[Array, "free 2*member"]]:
        """The displacements for a unit of each load case, and of each plastic basic strain."""
        structure, cases = self.structure, len(self.sites.gross)
        by_case = jax.vmap(lambda weights: equivalent_loading(*loaded_structure(structure, weights)), out_axes=-1)
        units = unit_plastic_strains(structure.layout)
        loadings = jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), by_case(jnp.eye(cases)), units)
        free = elastic_response(structure, loadings).free
        return free[:, :cases], free[:, cases:]

    def _sections(self, site: Int[Array, " section"], xi: Float[Array, " section"]) -> YieldedSections:
        where = self.sites.where(site)
        return YieldedSections(where.member, xi, where.sign * self.sites.Mp[where.member])

    def _with_companions(
        self, turns: HingeRotations, yielded: Bool[Array, " site"], first: Array, last: Array
    ) -> HingeRotations:
        """`first` and `last` are the positions of all the sites, as the step begins and ends."""
        at_yield = self._sections(jnp.where(yielded, jnp.arange(self.sites.size), NO_SITE), last)
        count = most_companions(self.sites.layout)
        site, exists = companions(self._sections(turns.site, turns.last), at_yield, count, _ONE_SECTION)
        zero = jnp.zeros(count)
        more = HingeRotations(jnp.where(exists, site, NO_SITE), zero, zero, first[site], last[site])
        return jax.tree.map(lambda *both: jnp.concatenate(both), turns, more)

    def _shared(self, turns: HingeRotations, displacements: Free, wanted: Array) -> tuple[HingeRotations, Free]:
        """The rotations after sharing, and the change of the displacements."""
        # All the sections are taken at one instant: that at which the travelling hinges have their centres of rotation.
        travel = jnp.sign(turns.angle) * (turns.last - turns.first)
        instant = divide(travel @ (turns.rotation_moment - turns.angle * turns.first), travel**2 @ abs(turns.angle))
        instant = lax.stop_gradient(jnp.clip(instant, 0, 1))
        sections = self._sections(turns.site, turns.first + instant * (turns.last - turns.first))
        sign, has_companions = jnp.sign(sections.moment), turns.site[-most_companions(self.sites.layout)] != NO_SITE
        change = self.kinematics.redistribution(sections, sign * turns.angle, displacements, wanted & has_companions)
        angle, levered = turns.angle + sign * change, turns.rotation_moment + sign * change * sections.xi
        return turns._replace(angle=angle, rotation_moment=levered), self.kinematics.moved(sections, change)
