"""The frame's stiffness, factorised once, and its response to any loads.

A displacement method loses the forces of a very stiff or very short member, and then the reactions. So the natural
forces are unknowns too: the equations are equilibrium and compatibility, and the factorised stiffness only corrects
their residuals. Most frames need one round of that iterative refinement.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.direct.connectivity import AtNodes, Connectivity
from jaxbeam.assembly.direct.connectors import ByRow, Connectors
from jaxbeam.elements.prismatic.member import AtEnds, ByMode, ByStrain, MemberLoads, Members
from jaxbeam.elements.prismatic.varying import Condensation, Excess, VaryingMembers, rigid_rows
from jaxbeam.numerics.arrays import flat
from jaxbeam.numerics.dense import matmul, schur_complement, total
from jaxbeam.numerics.frontal import Panels
from jaxbeam.numerics.loops import batch_any
from jaxbeam.numerics.segments import gathered

_BALANCED = 1e-13  # a residual, over the greatest force, that ends the refinement
_SETTLED = 1e-9  # likewise a change of the forces, in the later rounds
_CONTRACTION = 0.8  # a round that gains less is the last
_MOST_ROUNDS = 150
_WEAK, _SEEN = 1e-3, 1e-14  # weak springs in all, over the stiffness of the frame; and each, over the diagonal
# Times the stiffness of the softest member: that to which a member is softened, and that from which it has to be.
_PENALTY, _LOST = 1e10, 1e14


class Loads(NamedTuple):
    """Each part works on the same part of a `Displacements`."""

    nodes: AtNodes
    ends: AtEnds
    inside: ByStrain
    own: Any


class Displacements(NamedTuple):
    nodes: AtNodes
    ends: AtEnds
    strains: ByStrain
    own: Any  # the part of `ends` that the nodes do not share; None if no end has any


class Accuracy(NamedTuple):
    """Forces. A moment counts by its quotient with the longest member."""

    error: Float[Array, ""]
    carried: Float[Array, ""]


class Response(NamedTuple):
    displacements: Displacements
    forces: ByMode
    end_forces: AtEnds  # what the joints apply to the members
    accuracy: Accuracy
    excess: Excess | None
    connector_forces: ByRow | None


class _Mixed(NamedTuple):
    """The unknowns; or the residuals of equilibrium at the nodes and at the ends' own motions, and of compatibility."""

    nodes: AtNodes
    own: Float[Array, "own member"]
    forces: ByMode


def _times(matrix: Float[Array, "i j member"], vector: Float[Array, "j member"]) -> Float[Array, "i member"]:
    return matmul(matrix, vector[:, None])[:, 0]


def _transposed_times(matrix: Float[Array, "i j member"], vector: Float[Array, "i member"]) -> Float[Array, "j member"]:
    return matmul(vector[None], matrix)[0]


def _gram(a: Float[Array, "k i member"], b: Float[Array, "k j member"]) -> Float[Array, "i j member"]:
    """aᵀ b. It is a loop, or XLA would work out each entry again wherever it is read."""
    return lax.map(lambda column: _transposed_times(b, column), a.swapaxes(0, 1))


class _Equations(NamedTuple):
    """The numbers of the mixed equations. The rows past the natural modes are motions of the chords.

    Here the connectors count as further members.
    """

    of_nodes: Float[Array, "row touched member"]  # the compatibility matrix
    of_own: Float[Array, "row own member"]
    stiffness: Float[Array, "row member"]
    flexibility: ByMode
    springs: AtNodes
    own_springs: Float[Array, "own member"]
    excess: Float[Array, "row row member"] | None  # the further stiffness of tapers and foundations


class Factorised(NamedTuple):
    """The stiffness, with the ends' own motions condensed within each member. It has no derivatives."""

    factors: Panels
    of_nodes: Float[Array, "row touched member"]  # the forces from the nodes' displacements
    of_own: Float[Array, "row own member"]
    own_flexibility: Float[Array, "own own member"]
    follow: Float[Array, "own touched member"]  # the own motions from the nodes' displacements, reversed
    is_definite: Bool[Array, ""]


class Stiffness:
    """It is factorised as it is made, unless that has been done.

    If the softest members would be lost beside the stiffest, those are softened in the factorisation alone. The
    refinement is then the method of augmented Lagrangians, which takes any member however stiff, unless such members
    are redundant among themselves. A `retry` makes the other choice.

    A frame that may be singular is held by weak springs, likewise in the factorisation alone: the refinement then
    converges unless the loads work on the free motion. `springs` are real ones, in place of the frame's own.
    """

    def __init__(
        self,
        connectivity: Connectivity,
        members: Members,
        varying: VaryingMembers | None,
        connectors: Connectors | None,
        factorised: Factorised | None = None,
        *,
        retry: bool = False,
        springs: AtNodes | None = None,
    ) -> None:
        self.connectivity, self.members, numbers = connectivity, members, connectivity.numbering
        self._local, self._modes = members.compatibility, len(members.stiffness)
        self._own = np.flatnonzero(numbers.own.any(axis=2))
        self._is_own = self._of_own(connectivity.own)
        strings = [] if members.string_stiffness is None else [members.string_stiffness]
        self.varying, self._condensation = varying, varying and Condensation(varying)
        if varying:
            self._local = jnp.concatenate([self._local, rigid := rigid_rows(members)])
            strings.append(jnp.zeros_like(rigid[:, 0, 0]))
        rows = len(self._local)
        springs, self.connectors = connectivity.springs if springs is None else springs, connectors
        self._equations = _Equations(
            connectivity.from_local(self._local).reshape(rows, -1, self._local.shape[-1]),
            self._of_own(self._local) * self._is_own,
            jnp.concatenate([members.stiffness, *strings]),
            1 / members.stiffness,
            jnp.zeros(numbers.free.shape) if springs is None else springs,
            jnp.where(self._is_own, self._of_own(connectivity.own_springs), 1.0),
            self._condensation and self._condensation.stiffness,
        )

        longest, count = lax.stop_gradient(members.pieces.span.max()), members.sections.directions + 1
        powers = np.where(numbers.names < count, 0, np.where(numbers.names < 6, 1, 2))
        self.per_force: Float[Array, " slot"] = jnp.stack([1.0, 1 / longest, longest**-2])[powers]
        units = self.per_force[: self._local.shape[1], None]
        own_units = self._of_own(jnp.broadcast_to(units[..., None], self._local.shape[1:]))
        by_mode = _times(abs(lax.stop_gradient(self._local[: self._modes, :, 1])), units)
        sizes = lax.stop_gradient(members.stiffness) * by_mode**2
        bending = sizes[: 1 + 2 * members.sections.directions]
        self._softest = jnp.where(bending > 0, bending, jnp.inf).min()
        ratios = sizes / self._softest
        softening = jnp.maximum(((ratios.max() > _LOST) != retry) * ratios / _PENALTY, 1.0)
        self._softening = self._wide(softening.at[:, varying.chosen].set(1.0) if varying else softening, 1.0)
        if connectors:
            self._equations = self._with_connectors(self._equations, connectors)
            by_mode = jnp.hstack([by_mode, self._by_mode(units[: numbers.motions] + 0 * connectors.stiffness)])
        self._units = _Mixed(self.per_force[:, None], self._wide(own_units), by_mode)
        self._fixed = lax.stop_gradient(self._equations)
        self._softened = self._fixed.stiffness / jnp.pad(
            self._softening, ((0, rows - self._modes), (0, 0)), constant_values=1.0
        )
        self.factorised = factorised or self._factorise()
        self.solve = jax.jit(self._solve, inline=True)

    def _wide(self, values: Array, padding: float = 0.0) -> Array:
        """From the members' lanes to all."""
        more = self.connectivity.numbering.lanes.shape[1] - values.shape[-1]
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, more)], constant_values=padding) if more else values

    def _by_mode(self, values: ByRow, padding: float = 0.0) -> ByMode:
        return jnp.pad(values, ((0, self._modes - len(values)), (0, 0)), constant_values=padding)

    def _with_connectors(self, members: _Equations, connectors: Connectors) -> _Equations:
        (rows, touched, _), motions = members.of_nodes.shape, len(connectors.matrix)
        matrix = connectors.matrix.reshape(motions, 2 * motions, -1)
        stiffness = jnp.pad(connectors.stiffness, ((0, rows - motions), (0, 0)), constant_values=1.0)
        return members._replace(
            of_nodes=jnp.dstack(
                [members.of_nodes, jnp.pad(matrix, ((0, rows - motions), (0, touched - 2 * motions), (0, 0)))]
            ),
            of_own=self._wide(members.of_own),
            stiffness=jnp.hstack([members.stiffness, stiffness]),
            flexibility=jnp.hstack([members.flexibility, self._by_mode(connectors.flexibility, 1.0)]),
            own_springs=self._wide(members.own_springs, 1.0),
            excess=None if members.excess is None else self._wide(members.excess),
        )

    def weak_springs(self) -> AtNodes:
        """Far softer than the frame as a whole, but not lost beside the diagonal of its stiffness."""
        connectivity, span = self.connectivity, self.members.pieces.span
        whole = jnp.minimum(self.members.sections.EI.min(), self._softest * span.max() ** 3) / connectivity.extent**3
        diagonal = self._on_nodes(self._fixed._replace(of_nodes=self._fixed.of_nodes**2), abs(self._softened))
        springs = _WEAK * whole / diagonal.shape[1] / self.per_force[:, None] ** 2 + _SEEN * diagonal
        return lax.stop_gradient(springs * connectivity.singular[:, None])

    def _factorise(self) -> Factorised:
        fixed, numbers, count = self._fixed, self.connectivity.numbering, len(self._own)
        of_nodes, of_own = (self._softened[:, None] * rows for rows in (fixed.of_nodes, fixed.of_own))
        if fixed.excess is not None:
            of_nodes += _gram(fixed.excess, fixed.of_nodes)
            of_own += _gram(fixed.excess, fixed.of_own)
        flexibility = follow = pivots = jnp.zeros(0)
        if count:
            own = _gram(fixed.of_own, of_own) + np.eye(count)[..., None] * fixed.own_springs
            # Condensing the matrix that is bordered by the identity leaves the negative of its inverse.
            unit = jnp.broadcast_to(np.eye(count)[..., None], own.shape)
            bordered = jnp.concatenate([jnp.hstack([jnp.zeros_like(own), unit]), jnp.hstack([unit, own])])
            negative, pivots = schur_complement(bordered, count)
            flexibility, follow = -negative, _gram(-negative, _gram(fixed.of_own, of_nodes))
            of_nodes -= _gram(of_own.swapaxes(0, 1), follow)
        blocks = _gram(fixed.of_nodes, of_nodes)
        springs = fixed.springs if self.connectivity.singular is None else fixed.springs + self.weak_springs()
        factors, is_definite = numbers.matrix.factorise(blocks, gathered(springs.ravel(), numbers.unknowns))
        return Factorised(factors, of_nodes, of_own, flexibility, follow, is_definite & (pivots > 0).all())

    def rounding_energy(self, moved: Displacements) -> Float[Array, ""]:
        """About the error that rounding makes in the strain energy of a motion, if that is found from the ends."""
        natural = (abs(self._local) * abs(moved.ends)).sum((1, 2))
        return np.finfo(float).eps * (abs(self._fixed.stiffness[:, : natural.shape[1]]) * natural**2).sum()

    def _of_own(self, values: Any) -> Any:
        """From (..., dof, 2, member) to the motions that are some end's own."""
        return values.reshape(*values.shape[:-3], -1, values.shape[-1])[..., self._own, :]

    def _touched(self, nodes: AtNodes) -> Array:
        return self.connectivity.touched(nodes, self.connectivity.numbering.lanes)

    def _deformations(self, equations: _Equations, unknowns: _Mixed) -> Float[Array, "row member"]:
        touched = self._touched(unknowns.nodes).reshape(equations.of_nodes.shape[1:])
        deformations = _times(equations.of_nodes, touched)
        return deformations + _times(equations.of_own, unknowns.own) if len(self._own) else deformations

    def _with_strings(self, equations: _Equations, forces: ByMode, deformations: Array) -> Float[Array, "row member"]:
        forces = jnp.concatenate([forces, (equations.stiffness * deformations)[self._modes :]])
        return forces if equations.excess is None else forces + _times(equations.excess, deformations)

    def _on_nodes(self, equations: _Equations, forces: Float[Array, "row member"]) -> AtNodes:
        return self.connectivity.at_nodes(
            _transposed_times(equations.of_nodes, forces).reshape(-1, 2, forces.shape[-1]),
            self.connectivity.numbering.lanes,
        )

    def _product(self, equations: _Equations, unknowns: _Mixed) -> _Mixed:
        deformations = self._deformations(equations, unknowns)
        forces = self._with_strings(equations, unknowns.forces, deformations)
        return _Mixed(
            (self._on_nodes(equations, forces) + equations.springs * unknowns.nodes) * self.connectivity.numbering.free,
            _transposed_times(equations.of_own, forces) + equations.own_springs * unknowns.own,
            deformations[: self._modes] - unknowns.forces * equations.flexibility,
        )

    def _correction(self, residual: _Mixed) -> _Mixed:
        fixed, numbers, factorised = self._fixed, self.connectivity.numbering, self.factorised
        forces = -self._softened * jnp.pad(residual.forces, ((0, len(fixed.stiffness) - self._modes), (0, 0)))
        own = residual.own
        if len(self._own):
            # As reductions, which XLA keeps: written out, each product would repeat the one before for every entry.
            own = (factorised.own_flexibility * (own - (fixed.of_own * forces[:, None]).sum(0))).sum(1)
            forces += (factorised.of_own * own).sum(1)
        unbalanced = gathered((residual.nodes - self._on_nodes(fixed, forces)).ravel(), numbers.unknowns)
        nodes = gathered(numbers.matrix.solve(factorised.factors, unbalanced), numbers.equations)
        touched = self._touched(nodes).reshape(fixed.of_nodes.shape[1:])
        own = own - _times(factorised.follow, touched) if len(self._own) else own
        change = _Mixed(nodes, own, forces[: self._modes] + _times(factorised.of_nodes[: self._modes], touched))
        if fixed.excess is None:
            return change
        excess = _times(fixed.excess[: self._modes], self._deformations(fixed, change))
        return change._replace(forces=change.forces - excess)

    def _refined(self, right: _Mixed) -> tuple[_Mixed, Accuracy]:
        def greatest(values: Array, units: Array) -> Array:
            return abs(values * units).max(initial=0.0)

        def unbalanced(residual: _Mixed) -> Array:
            return jnp.maximum(greatest(residual.nodes, self._units.nodes), greatest(residual.own, self._units.own))

        def improve(state: tuple) -> tuple:
            unknowns, residual, before, rounds, _ = state
            change = self._correction(residual)
            unknowns = jax.tree.map(jnp.add, unknowns, change)
            residual = jax.tree.map(jnp.subtract, right, self._product(self._fixed, unknowns))
            lack, carried = unbalanced(residual), jnp.maximum(greatest(unknowns.forces, self._units.forces), loaded)
            # A ring of stiff members can hold a self-stress that is all rounding. It shows only as a change.
            changed = jnp.where(rounds > 0, greatest(change.forces * self._softening, self._units.forces), 0.0)
            is_rough = (lack > _BALANCED * carried) | (changed > _SETTLED * carried)
            # The first round balances the penalty of a rigid link, and leaves its constraint to the next.
            is_rough |= (rounds == 0) & (self.connectors is not None)
            gains = (rounds < 2) | (lack + changed < _CONTRACTION * before.error)
            goes_on = is_rough & gains & (rounds < _MOST_ROUNDS)
            return unknowns, residual, Accuracy(lack + changed, carried), rounds + 1, goes_on

        right = right._replace(nodes=right.nodes * self.connectivity.numbering.free)
        loaded, zero = unbalanced(right), jnp.zeros(())
        start = jax.tree.map(jnp.zeros_like, right), right, Accuracy(zero, zero), jnp.zeros((), int), jnp.array(True)
        # A batch goes on together, which spares a copy of its unknowns at every round.
        unknowns, _, accuracy, *_ = lax.while_loop(lambda state: batch_any(state[-1]), improve, start)
        return unknowns, accuracy

    def _solve(self, loads: Loads, settle: AtNodes | None = None, plastic: ByMode | float = 0.0) -> Response:
        """The response to the loads, to movements of the ground, and to `plastic` deformations of uniform members."""
        connectivity, equations, numbers = self.connectivity, self._equations, self.connectivity.numbering
        excess = None
        if self._condensation:
            (ends, inside), excess = self._condensation.with_ends_held(MemberLoads(loads.ends, loads.inside))
            loads = loads._replace(ends=ends, inside=inside)
        on_nodes = loads.nodes + connectivity.at_nodes(connectivity.from_local(loads.ends))
        on_own = self._of_own(loads.ends if loads.own is None else loads.ends + loads.own)
        unstressed = self.members.deformations(loads.inside) + plastic
        right = _Mixed(on_nodes, self._wide(on_own * self._is_own), self._wide(unstressed))
        count = on_own.shape[-1]
        imposed = jax.tree.map(jnp.zeros_like, right)
        if settle is not None:
            imposed = imposed._replace(nodes=settle * numbers.fixed)
            right = right._replace(nodes=right.nodes + equations.springs * settle)
            if self.connectors:
                grounds = self._by_mode(self.connectors.imposed(settle))
                right = right._replace(forces=right.forces.at[:, count:].set(grounds))
            right = jax.tree.map(jnp.subtract, right, self._product(equations, imposed))

        def product(unknowns: _Mixed) -> _Mixed:
            return self._product(equations, unknowns._replace(nodes=unknowns.nodes * numbers.free))

        # One flat vector: JAX cannot transpose a linear solve if a leaf of its right side depends on no parameter.
        vector, unravel = ravel_pytree(right)

        def solve(_: Any, vector: Array) -> tuple[Array, Accuracy]:
            unknowns, accuracy = self._refined(unravel(vector))
            return flat(unknowns), accuracy

        vector, accuracy = lax.custom_linear_solve(
            lambda vector: flat(product(unravel(vector))), vector, solve, symmetric=True, has_aux=True
        )
        unknowns = unravel(vector)
        unknowns = unknowns if settle is None else unknowns._replace(nodes=unknowns.nodes + imposed.nodes)
        ends, own = connectivity.to_local(connectivity.touched(unknowns.nodes)), None
        if len(self._own):
            own = (
                jnp.zeros_like(ends)
                .reshape(-1, ends.shape[-1])
                .at[self._own]
                .set(unknowns.own[:, :count] * self._is_own)
            )
            ends, own = ends + own.reshape(ends.shape), own.reshape(ends.shape)
        deformations, inside = self._deformations(equations, unknowns), loads.inside
        by_row = self._with_strings(equations, unknowns.forces, deformations)[:, :count]
        end_forces, forces = total(self._local * by_row[:, None, None]) - loads.ends, unknowns.forces[:, :count]
        if self._condensation:
            natural, more = self._condensation.released(deformations[:, :count])
            forces, excess = jax.tree.map(jnp.add, (forces, excess), (natural, more))
            inside = jax.tree.map(jnp.subtract, inside, more.loads)
        moved = Displacements(unknowns.nodes, ends, self.members.strains(inside, forces), own)
        return Response(
            moved,
            forces,
            end_forces,
            accuracy,
            excess,
            unknowns.forces[: numbers.motions, count:] if self.connectors else None,
        )
