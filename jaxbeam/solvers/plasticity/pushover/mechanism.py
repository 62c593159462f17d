"""Whether the hinges make a mechanism, by the kinematics of the undeformed frame.

Every member resists the motion of its far end from its start by a stiffness of one, and every hinge its rotation by
next to nothing. Inverse iteration from the hinges' moments then keeps only the rotations that strain nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.assembly.dofs import AtEnds, Free, dof_map
from jaxbeam.assembly.force_method import unit_frame
from jaxbeam.assembly.joints import Joints
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam import Beam
from jaxbeam.numerics.arrays import Mask, divide, leading
from jaxbeam.numerics.condensation import Affine
from jaxbeam.numerics.dense import eliminate, matmul
from jaxbeam.numerics.planar import arc_chord
from jaxbeam.solvers.plasticity.pushover.equations import end_kinks
from jaxbeam.solvers.plasticity.pushover.hinges import BySlot, Hinges, hinged
from jaxbeam.solvers.plasticity.pushover.strength import Strength

_SLACK = 1e-11  # a hinge's stiffness
_BACKWARDS = 1e-4  # a rotation against the moment that is rounding, over the greatest


class Linkage(NamedTuple):
    joints: Joints

    @staticmethod
    def of(structure: Structure) -> "Linkage":
        """For one design."""
        joints = unit_frame(structure).joints
        return Linkage(joints._replace(loads=None, follower=None, settle=None, second_order=jnp.zeros(())))

    def mechanism(self, structure: Structure, is_bar: Mask, positions: BySlot, moments: BySlot) -> BySlot:
        """Its rotations, of which the greatest is one; or zeros. A slot with no moment is rigid."""

        def size(rotations: BySlot) -> Array:
            return abs(rotations).max(axis=(0, 1))

        kept = self._projection(structure, is_bar, positions, moments)
        first, second = lax.scan(lambda last, _: (now := kept(last)[0], now), divide(moments, size(moments)), length=2)[
            1
        ]
        forwards = (jnp.sign(moments) * second).min(axis=(0, 1)) >= -_BACKWARDS * size(second)
        is_mechanism = (size(first) > 1e-6) & (size(second) > 0.5 * size(first)) & forwards
        return jnp.where(is_mechanism, divide(second, size(second)), 0.0)

    def moved(
        self, structure: Structure, strength: Strength, hinges: Hinges, rates: BySlot
    ) -> tuple[Structure, Unknowns]:
        """One unloaded design, displaced by the rotations of its mechanism."""
        again, free, moves = self._projection(structure, strength.bars, hinges.positions, rates)(rates)
        scale = divide(abs(rates).max(), abs(again).max())
        kinks = Hinges.none(len(hinges.core), rates.shape[1:])._replace(
            angle=rates, core=rates[2:], position=hinges.position
        )
        beam = dataclasses.replace(structure.beam, section=structure.beam.section._replace(foundation=None, layer=None))
        ends = jnp.pad((scale * moves + end_kinks(rates)).reshape(2, 3, -1), ((0, 0), (0, 3), (0, 0)))
        displaced = Structure(
            structure.layout, hinged(beam, strength, kinks, kinks.variables)[0], structure.connections
        )
        return displaced, Unknowns(ends[:1], ends[1], scale * free)

    def _projection(
        self, structure: Structure, is_bar: Mask, positions: BySlot, moments: BySlot
    ) -> Callable[[BySlot], tuple[BySlot, Free, AtEnds]]:
        """One step of the inverse iteration, with the displacements that go with its rotations."""
        layout, lanes = structure.layout, moments.shape[2:]
        by_moves, by_turns = _strains(structure.beam, is_bar, jnp.minimum(positions, 1.0))
        if structure.beam.section.foundation is not None:
            is_inner = leading(np.arange(len(positions)) > 1, positions)
            moments *= ~(is_inner & (structure.beam.section.foundation > 0))
        by_turns *= moments != 0
        unit = leading(np.eye(len(moments)), by_turns) * jnp.where(moments == 0, 1.0, _SLACK)
        coupling, own = (matmul(by_turns.swapaxes(0, 1), each) for each in (by_moves, by_turns))
        flexibility = eliminate(own + unit, leading(np.eye(len(moments)), own) + 0 * own)[0][0]
        following = eliminate(own + unit, -coupling)[0][0]
        stiffness = matmul(by_moves.swapaxes(0, 1), by_moves) + matmul(coupling.swapaxes(0, 1), following)
        free, misfit = jnp.zeros((dof_map(layout).size, *lanes)), jnp.zeros((6, *moments.shape[1:]))
        joints = self.joints.linearised(layout, free, misfit)

        def kept(rotations: BySlot) -> tuple[BySlot, Free, AtEnds]:
            loads = _SLACK * rotations[:, None]
            members = Affine(stiffness, -matmul(following.swapaxes(0, 1), loads))
            at_joints, moves, _ = joints.solve(layout, members, misfit[:, None], free[:, None])
            return (matmul(flexibility, loads) + matmul(following, moves))[:, 0], at_joints[:, 0], moves[:, 0]

        return kept


def _strains(beam: Beam, is_bar: Mask, positions: BySlot) -> tuple[Float[Array, "strain 6 ..."], Array]:
    """From the displacements of the ends, and from the rotations of the slots."""
    (x, y), mean, zero = beam.chord, beam.length.mean(axis=0), jnp.zeros_like(beam.length)
    one, curvature = zero + 1, 0.0 if beam.section.curvature is None else beam.section.curvature
    by_moves = [[-one, zero, y, one, zero, zero], [zero, -one, -x, zero, one, zero], [zero, zero, -mean + zero] * 2]
    by_moves[2][5] = mean + zero
    hinge = arc_chord(beam.tangent, beam.length * positions, curvature)
    turning = jnp.stack([y - hinge.y, hinge.x - x, 0 * positions - mean])
    by_turns = [*jnp.where(is_bar, -jnp.stack([x, y, zero])[:, None], turning)]
    if beam.section.foundation is not None:
        # A member on a foundation may slide along it, and no more.
        rests = beam.section.foundation > 0
        (x0, y0), (x1, y1) = ((rests * part for part in beam.axis(zero + xi)) for xi in (0, 1))
        by_moves += [[-y0, x0, zero, zero, zero, zero], [zero, zero, zero, -y1, x1, zero]]
        by_turns += [0 * positions, 0 * positions]
    return jnp.stack([jnp.stack(row) for row in by_moves]) / mean, jnp.stack(by_turns) / mean
