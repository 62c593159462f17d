"""Whether the hinges make a mechanism, by the kinematics of the undeformed frame.

Every member resists the motion of its far end from its start by a stiffness of one, and every hinge its rotation by
next to nothing. Inverse iteration from the hinges' moments then keeps only the rotations that strain nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.force_method import unit_frame
from jaxbeam.assembly.joints import Joints
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam import Beam
from jaxbeam.numerics.arrays import Mask, divide, leading
from jaxbeam.numerics.condensation import Affine
from jaxbeam.numerics.dense import eliminate, matmul
from jaxbeam.numerics.planar import arc_chord
from jaxbeam.solvers.plasticity.pushover.hinges import BySlot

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
        layout, lanes = structure.layout, moments.shape[2:]
        by_moves, by_turns = _strains(structure.beam, is_bar, jnp.minimum(positions, 1.0))
        by_turns *= moments != 0
        unit = leading(np.eye(len(moments)), by_turns) * jnp.where(moments == 0, 1.0, _SLACK)
        coupling, own = (matmul(by_turns.swapaxes(0, 1), each) for each in (by_moves, by_turns))
        flexibility = eliminate(own + unit, leading(np.eye(len(moments)), own) + 0 * own)[0][0]
        following = eliminate(own + unit, -coupling)[0][0]
        stiffness = matmul(by_moves.swapaxes(0, 1), by_moves) + matmul(coupling.swapaxes(0, 1), following)
        free, misfit = jnp.zeros((dof_map(layout).size, *lanes)), jnp.zeros((6, *moments.shape[1:]))
        joints = self.joints.linearised(layout, free, misfit)

        def kept(rotations: BySlot) -> BySlot:
            loads = _SLACK * rotations[:, None]
            members = Affine(stiffness, -matmul(following.swapaxes(0, 1), loads))
            moves = joints.solve(layout, members, misfit[:, None], free[:, None])[1]
            return (matmul(flexibility, loads) + matmul(following, moves))[:, 0]

        def size(rotations: BySlot) -> Array:
            return abs(rotations).max(axis=(0, 1))

        first = kept(divide(moments, size(moments)))
        second = kept(first)
        forwards = (jnp.sign(moments) * second).min(axis=(0, 1)) >= -_BACKWARDS * size(second)
        is_mechanism = (size(first) > 1e-6) & (size(second) > 0.5 * size(first)) & forwards
        return jnp.where(is_mechanism, divide(second, size(second)), 0.0)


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
        rests, is_inner = beam.section.foundation > 0, leading(np.arange(len(positions)) > 1, positions)
        (x0, y0), (x1, y1) = ((rests * part for part in beam.axis(zero + xi)) for xi in (0, 1))
        by_moves += [[-y0, x0, zero, zero, zero, zero], [zero, zero, zero, -y1, x1, zero], [zero] * 6]
        by_turns += [0 * positions, 0 * positions, rests * is_inner * mean]
    return jnp.stack([jnp.stack(row) for row in by_moves]) / mean, jnp.stack(by_turns) / mean
