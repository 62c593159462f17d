"""The least deflections, where perfect plasticity leaves them open.

The moments are unique, but the sections at yield may allow a motion that strains nothing and on which the loads do no
work: the sway of a portal whose knees yield together, or the turn of a joint whose ends have all yielded. A solver
turns just enough of those sections, and so picks one solution. Here each step's rotations are shared out again, none
against its moment, so that the nodes' displacements have the least sum of squares. That is a quadratic programme with
one solution, which is symmetric if the frame is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.response import stand_in_response
from jaxbeam.analyses.collapse.sites import most_hinges
from jaxbeam.analyses.joints import Free, numbering
from jaxbeam.analyses.shooting.equations import Structure
from jaxbeam.model.packing import Layout
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.loops import largest

AtSections = Float[Array, " section"]

# Beside a translation over the mean length, the weights of a node's rotation and of a hinge's. They settle ties.
_NODE_ROTATION, _HINGE_ROTATION = 1e-2, 1e-3
_UNSTRAINED = 1e-10  # the stand-in's moments under a motion of size one
_BLOCK_PIVOTS = 8  # rounds in which every wrong bound is exchanged, before one at a time is


class Sections(NamedTuple):
    """Sections at yield. Where there is none, the moment is zero."""

    member: Int[Array, " section"]
    place: AtSections
    moment: AtSections

    def strains(self, members: int) -> Float[Array, "2*member section"]:
        """The plastic basic strains for a unit of rotation at each, with its moment."""
        shares = jnp.sign(self.moment) * jnp.stack([1 - self.place, self.place])
        return (shares[:, None] * (self.member == np.arange(members)[:, None])).reshape(2 * members, -1)


def most_companions(layout: Layout) -> int:
    """How many sections are kept track of that are at yield, but that the solver does not turn."""
    return len(layout.nodes) + most_hinges(layout) // 2 + 1


def companions(hinges: Sections, at_yield: Sections, count: int, apart: float) -> tuple[Int[Array, " count"], Array]:
    """Indices of the sections that are `apart` from the hinges and from each other, and which of these exist."""

    def key(sections: Sections) -> AtSections:
        own = 4 * sections.member + 2 * (sections.moment > 0) + sections.place
        return lax.stop_gradient(jnp.where(sections.moment != 0, own, jnp.inf))

    keys = jnp.where((abs(key(at_yield)[:, None] - key(hinges)) < apart).any(axis=1), jnp.inf, key(at_yield))
    order = jnp.argsort(keys)
    distinct = (jnp.diff(keys[order], prepend=-1.0) >= apart) & (keys[order] < jnp.inf)
    return order[jnp.nonzero(distinct, size=count)[0]], jnp.arange(count) < distinct.sum()


class Kinematics(NamedTuple):
    """How a frame moves for a unit of each plastic basic strain. Only the motions that strain nothing are true."""

    relief: Float[Array, "2*member 2*member"]
    displacements: Float[Array, "free 2*member"]
    weights: Free
    is_translation: Bool[Array, " free"]

    @staticmethod
    def of(structure: Structure) -> "Kinematics":
        dofs, length = numbering(structure.layout), lax.stop_gradient(structure.beam.length).mean()
        is_translation = jnp.asarray(np.isin(np.arange(dofs.size), dofs.at_nodes[:2]))
        weights = jnp.where(is_translation, 1 / length, _NODE_ROTATION)
        return Kinematics(*stand_in_response(structure), weights, is_translation)

    def moved(self, sections: Sections, rotations: AtSections) -> Free:
        return self.displacements @ (sections.strains(len(self.relief) // 2) @ rotations)

    def redistribution(
        self,
        sections: Sections,
        rotations: AtSections,
        displacements: Free,
        wanted: Array,
        *,
        joints_only: bool = False,
    ) -> AtSections:
        """What to add to the `rotations` of a step that ends in these `displacements`. It is zero unless `wanted`.

        In second-order theory a sway changes the moments, so there it is for `joints_only` to turn.
        """

        def found() -> AtSections:
            strains = sections.strains(len(self.relief) // 2)
            moves = self.weights[:, None] * (self.displacements @ strains)
            misfits = [self.relief @ strains, divide(abs(sections.moment), abs(sections.moment).max())[None]]
            idle = sections.moment == 0
            if joints_only:
                misfits.append(moves * self.is_translation[:, None])
                idle |= abs(sections.place - 0.5) < 0.5 - 1e-9
            modes, exists = _null_space(jnp.vstack([*misfits, jnp.diag(1.0 * idle)]))
            terms = jnp.vstack([moves @ modes, _HINGE_ROTATION * modes])
            compliance = modes @ lapack.cholesky(terms.T @ terms + jnp.diag(1.0 * ~exists)).solve(modes.T)
            gradient = moves.T @ (self.weights * displacements) + _HINGE_ROTATION**2 * rotations
            return jnp.where(wanted, _bounded(compliance, -compliance @ gradient, jnp.maximum(rotations, 0.0)), 0.0)

        return lax.cond(largest(wanted.astype(int)) > 0, found, lambda: jnp.zeros_like(rotations))


def _null_space(matrix: Float[Array, "row section"]) -> tuple[Float[Array, "section section"], Bool[Array, " section"]]:
    """A basis, among columns of zeros, and which columns it has. It follows the matrix to second order."""
    fixed = lax.stop_gradient(matrix)
    squares, vectors = lapack.eigh(fixed.T @ fixed)
    is_null = squares < 1e-13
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
        matrix = compliance * bound * bound[:, None] + jnp.diag(jnp.where(bound, 1e-11 * jnp.diag(compliance), 1.0))
        multipliers = lapack.lu(matrix).solve((-(slack + unbounded) * bound)[:, None])[:, 0]
        return unbounded + compliance @ multipliers, multipliers

    fixed = lax.stop_gradient((compliance, unbounded, slack))
    rounding = 1e-9 * (abs(fixed[1]).max() + fixed[2].max())

    def pivot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        bound, _, rounds = state
        moved, multipliers = change(fixed, bound)
        wrong = jnp.where(bound, multipliers * jnp.diag(fixed[0]), fixed[2] + moved) < -rounding
        return bound ^ (wrong & ((rounds < _BLOCK_PIVOTS) | (jnp.cumsum(wrong) == 1))), wrong.any(), rounds + 1

    start = jnp.zeros(len(slack), bool), jnp.array(True), jnp.array(0)
    bound, failed, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < _BLOCK_PIVOTS + 8 * len(slack)), pivot, start
    )
    # The solver's own rotations are a solution too.
    return jnp.where(failed, 0.0, change((compliance, unbounded, slack), bound)[0])
