"""Condensation of a chain of two-ended links, each with three unknowns an end, to one link."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.dense import eliminate, inverse3, matmul


class Affine(NamedTuple):
    """The map x ↦ matrix x + offset, with one offset for each of several cases."""

    matrix: Float[Array, "row column *lanes"]
    offset: Float[Array, "row case *lanes"]

    def __call__(self, x: Float[Array, "column case *lanes"]) -> Float[Array, "row case *lanes"]:
        return matmul(self.matrix, x) + self.offset


def transfer_to_stiffness(transfer: Affine) -> Affine:
    """From the transfer form, (u, f) at the end from (u, f) at the start, to the stiffness form.

    That gives the forces on both ends, (−f at the start, f at the end), from u at both.
    """
    t, gap = transfer
    inverse = inverse3(t[:3, 3:])
    start = jnp.concatenate([matmul(inverse, t[:3, :3]), -inverse], axis=1)
    start_offset = matmul(inverse, gap[:3])
    end = jnp.concatenate([t[3:, :3], jnp.zeros_like(inverse)], axis=1) - matmul(t[3:, 3:], start)
    end_offset = gap[3:] - matmul(t[3:, 3:], start_offset)
    return Affine(jnp.concatenate([start, end]), jnp.concatenate([start_offset, end_offset]))


def condense_joint(first: Affine, second: Affine) -> tuple[Affine, Affine, Counts]:
    """Join two links end to start, and eliminate the joint.

    Returns the joined link, the joint's u from u at the two outer ends, and the negative pivots met.
    """
    a, b = first.matrix, second.matrix
    pivot = a[3:, 3:] + b[:3, :3]
    couplings = jnp.concatenate([a[3:, :3], b[:3, 3:]], axis=1), first.offset[3:] + second.offset[:3]
    displacements, negative_pivots = eliminate(pivot, *(-pull for pull in couplings))
    joint = Affine(*displacements)
    coupling, zero = jnp.concatenate([a[:3, 3:], b[3:, :3]]), jnp.zeros_like(pivot)
    direct = jnp.concatenate([jnp.concatenate([a[:3, :3], zero], axis=1), jnp.concatenate([zero, b[3:, 3:]], axis=1)])
    offset = jnp.concatenate([first.offset[:3], second.offset[3:]])
    joined = Affine(direct + matmul(coupling, joint.matrix), offset + matmul(coupling, joint.offset))
    return joined, joint, negative_pivots
