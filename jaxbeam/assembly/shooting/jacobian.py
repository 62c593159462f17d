"""The Jacobian of multiple shooting, and its solution by static condensation to the tangent stiffness of the joints.

Each member's intervals are condensed to one stiffness matrix, the joints are solved in a band, and the states inside
the members are recovered. That loses about as many digits as EA L²/EI has, but only from a correction: the residual
is exact, so Newton's next step wins them back.

The negative pivots, those inside members included, count the unstable modes under dead loads (Wittrick and Williams),
provided that no interval, clamped at both ends, could buckle by itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.shooting.connections import TangentConnections
from jaxbeam.assembly.shooting.residual import Station, Unknowns, gap
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.numerics.arrays import Counts, leading, tree_where
from jaxbeam.numerics.condensation import Affine, condense_joint, transfer_to_stiffness
from jaxbeam.numerics.dense import matmul
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.numerics.rotations import TO_CHANGES, TO_INCREMENTS

Cases = Float[Array, "row case member *lanes"]


class _Recovery(NamedTuple):
    move: Affine  # of an interval's start, from the moves of the member's start and the interval's end
    force: Affine  # on its start, from the moves of its own ends


class Workspace(NamedTuple):
    """The largest buffers of a solve. A loop hands them on, as clearing their idle rows takes a third of its time."""

    transfers: Float[Array, "interval row row member *lanes"] | None = None
    recovery: _Recovery | None = None
    starts: Float[Array, "interval row case member *lanes"] | None = None

    @staticmethod
    def like(unknowns: Unknowns, cases: int) -> "Workspace":
        capacity, size, *lanes = unknowns.starts.shape
        rows = Affine(jnp.zeros((capacity, size // 2, size, *lanes)), jnp.zeros((capacity, size // 2, cases, *lanes)))
        transfers, starts = (jnp.zeros((capacity, size, columns, *lanes)) for columns in (size, cases))
        return Workspace(transfers, _Recovery(rows, rows), starts)


class ShootingJacobian(eqx.Module):
    """The derivative of the residual with respect to increments of the unknowns."""

    structure: Structure
    intervals: Int[Array, "member *lanes"]
    transfers: Float[Array, "interval row row member *lanes"]
    joints: TangentConnections
    reverse_mode: bool = eqx.field(static=True)

    def matvec(self, vector: Unknowns) -> Unknowns:
        def shoot(following: Station, index: Index, row: tuple[Array, Station]) -> tuple[Station, Station]:
            transfer, start = row
            return gap(start, matmul(transfer, start[:, None])[:, 0] - following, following, index < self.intervals)

        _, gaps = self._scan(shoot, vector.end, (self.transfers, vector.starts), reverse=True)
        at_ends = vector.end_displacements, vector.end_forces
        return Unknowns(gaps, *self.joints.matvec(self.structure.layout, vector.free, *at_ends))

    def solve(self, vector: Unknowns) -> Unknowns:
        return self.correction(jax.tree.map(jnp.negative, vector))[0]

    def correction(self, residual: Unknowns) -> tuple[Unknowns, Counts]:
        change, sign_count = self.corrections(residual.as_case())
        return change.case(0), sign_count

    def corrections(self, residuals: Unknowns) -> tuple[Unknowns, Counts]:
        """The changes that cancel several residuals, and the number of negative pivots.

        The cases lie on the axis before the members', and after the free degrees of freedom.
        """
        return self.corrections_in(Workspace(), residuals)[:2]

    def corrections_in(self, workspace: Workspace, residuals: Unknowns) -> tuple[Unknowns, Counts, Workspace]:
        gaps, misfit, imbalance = residuals
        members, recovery, inside = self._condense(gaps, workspace.recovery)
        free, moves, sign_count = self.joints.solve(self.structure.layout, members, misfit, imbalance)
        n = self.structure.rod.n_dof
        end = jnp.concatenate([moves[n:], members(moves)[n:]])
        changes = Unknowns(self._recover(recovery, moves, workspace.starts), end, free)
        return (changes, sign_count + inside.sum(axis=0), Workspace(self.transfers, recovery, changes.starts))

    def clamped(self, gaps: Array, moves: Cases) -> tuple[Cases, Array, Counts]:
        """With the members' ends moved so: the forces on them, the changes of the starts, and the pivots inside."""
        members, recovery, inside = self._condense(gaps, None)
        return members(moves), self._recover(recovery, moves, None), inside

    def _condense(self, gaps: Array, into: _Recovery | None) -> tuple[Affine, _Recovery, Counts]:
        lanes, n = self.transfers[0], self.structure.rod.n_dof
        # The transfer of an idle interval has no stiffness form, and a NaN would leak into derivatives.
        harmless = leading(np.eye(2 * n) + np.eye(2 * n, k=n), lanes)

        def add(state: tuple[Affine, Counts], index: Index, row: Affine) -> tuple[tuple[Affine, Counts], _Recovery]:
            chain, sign_count = state
            exists = index < self.intervals
            new = transfer_to_stiffness(Affine(jnp.where(exists, row.matrix, harmless), row.offset))

            def first() -> tuple[Affine, Affine, Counts]:
                identity = jnp.broadcast_to(leading(np.eye(n, 2 * n), lanes), lanes[:n].shape)
                return new, Affine(identity, jnp.zeros_like(row.offset[:n])), jnp.zeros_like(sign_count)

            joined, joint, more = lax.cond(index == 0, first, lambda: condense_joint(chain, new))
            state = tree_where(exists, (joined, sign_count + more), state)
            return state, _Recovery(joint, Affine(new.matrix[:n], new.offset[:n]))

        blank = Affine(jnp.zeros_like(lanes), jnp.zeros_like(gaps[0])), jnp.zeros_like(self.intervals)
        (members, sign_count), recovery = self._scan(add, blank, Affine(self.transfers, gaps), into=into)
        return members, recovery, sign_count

    def _recover(self, recovery: _Recovery, moves: Cases, into: Array | None) -> Array:
        n = self.structure.rod.n_dof

        def start(following: Cases, index: Index, row: _Recovery) -> tuple[Cases, Cases]:
            move = row.move(jnp.concatenate([moves[:n], following]))
            state = jnp.concatenate([move, -row.force(jnp.concatenate([move, following]))])
            exists = index < self.intervals
            return jnp.where(exists, move, following), jnp.where(exists, state, 0.0)

        return self._scan(start, moves[n:], recovery, reverse=True, into=into)[1]

    def _scan(self, body: Callable, carry: object, rows: object, **options: Any) -> tuple:
        length = len(self.transfers)
        return bounded_scan(self.intervals, body, carry, rows, length=length, reverse_mode=self.reverse_mode, **options)


class InCoordinates(NamedTuple):
    """The derivative with respect to the numbers that hold the unknowns, from that with respect to increments."""

    tangent: ShootingJacobian
    unknowns: Unknowns

    def matvec(self, vector: Unknowns) -> Unknowns:
        return self.tangent.matvec(self.unknowns.combined(self.tangent.structure, TO_INCREMENTS, vector))

    def solve(self, vector: Unknowns) -> Unknowns:
        return self.unknowns.combined(self.tangent.structure, TO_CHANGES, self.tangent.solve(vector))
