"""Static condensation of a chain of two-ended links, with any number of unknowns at an end, to one link."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.numerics.arrays import Counts, leading
from jaxbeam.numerics.dense import eliminate, inverse, matmul


class Affine(NamedTuple):
    """The map x ↦ matrix x + offset, with one offset for each of several cases."""

    matrix: Float[Array, "row column *lanes"]
    offset: Float[Array, "row case *lanes"]

    def __call__(self, x: Float[Array, "column case *lanes"]) -> Float[Array, "row case *lanes"]:
        return matmul(self.matrix, x) + self.offset


def transfer_to_stiffness(transfer: Affine) -> Affine:
    """Convert a link from the transfer form, (u, f) at the end from (u, f) at the start, to the stiffness form.

    That gives the forces on both ends, (−f at the start, f at the end), from u at both.
    """
    (t, gap), n = transfer, len(transfer.matrix) // 2
    stiffness = inverse(t[:n, n:]) if n <= 3 else _inverse_from_last(t[:n, n:])
    start = jnp.concatenate([matmul(stiffness, t[:n, :n]), -stiffness], axis=1)
    start_offset = matmul(stiffness, gap[:n])
    end = jnp.concatenate([t[n:, :n], jnp.zeros_like(stiffness)], axis=1) - matmul(t[n:, n:], start)
    end_offset = gap[n:] - matmul(t[n:, n:], start_offset)
    return Affine(jnp.concatenate([start, end]), jnp.concatenate([start_offset, end_offset]))


def _inverse_from_last(flexibility: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """With warping eliminated first, then the rotations, no pivot of a link that is too short to buckle is zero."""
    unit = jnp.broadcast_to(leading(np.eye(len(flexibility)), flexibility), flexibility.shape)
    return eliminate(flexibility[::-1, ::-1], unit)[0][0][::-1, ::-1]


def condense_joint(first: Affine, second: Affine) -> tuple[Affine, Affine, Counts]:
    """Join two links end to start, and eliminate the joint.

    Returns the joined link, the joint's u from u at the two outer ends, and the negative pivots met.
    """
    a, b, n = first.matrix, second.matrix, len(first.matrix) // 2
    pivot = a[n:, n:] + b[:n, :n]
    couplings = jnp.concatenate([a[n:, :n], b[:n, n:]], axis=1), first.offset[n:] + second.offset[:n]
    displacements, sign_count = eliminate(pivot, *(-pull for pull in couplings))
    joint = Affine(*displacements)
    coupling, zero = jnp.concatenate([a[:n, n:], b[n:, :n]]), jnp.zeros_like(pivot)
    direct = jnp.concatenate([jnp.concatenate([a[:n, :n], zero], axis=1), jnp.concatenate([zero, b[n:, n:]], axis=1)])
    offset = jnp.concatenate([first.offset[:n], second.offset[n:]])
    joined = Affine(direct + matmul(coupling, joint.matrix), offset + matmul(coupling, joint.offset))
    return joined, joint, sign_count
