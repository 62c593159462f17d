"""The Sturm sequence count of a frame's tangent or dynamic stiffness: how many eigenvalues lie below a trial value.

As in Wittrick and Williams' method it is the sum of the members' own counts, with their nodes held, and that of the
joints. A member's matrix is formed here, on its exact shapes and on its responses to loads of a few polynomials.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.assembly.direct.connectivity import AtNodes
from jaxbeam.assembly.direct.stiffness import Displacements, Loads
from jaxbeam.assembly.direct.structure import Structure
from jaxbeam.elements.prismatic.member import ByStrain, Members, Motion
from jaxbeam.numerics import legendre
from jaxbeam.numerics.dense import matmul, schur_complement
from jaxbeam.numerics.segments import gathered


def sturm_count(
    structure: Structure,
    members: Members,
    product: Callable[[Displacements], Loads],
    joints: tuple[AtNodes, Float[Array, "motion 2 motion 2 connector"] | None],
    like: Displacements,
    degrees: int,
) -> Float[Array, ""]:
    """The number of negative eigenvalues of a matrix, or NaN. The loads have `degrees` terms.

    Its members' part is known by its `product`. The `joints` give a diagonal, and the blocks of the connectors.
    """
    connectivity, numbers, pieces = structure.connectivity, structure.connectivity.numbering, structure.pieces
    basis, is_idle = _member_basis(structure, members, like, degrees)
    ends = 2 * len(like.ends)

    def joined(inside: ByStrain) -> Float[Array, "piece column entry"]:
        return jnp.concatenate([a.reshape(len(a), -1, a.shape[-1]) for a in jax.tree.leaves(inside)], axis=1).transpose(
            2, 0, 1
        )

    forces, own = lax.map(product, basis), np.flatnonzero(numbers.own.any(axis=2))
    inside = pieces.total((joined(forces.inside) @ joined(basis.strains).mT).transpose(1, 2, 0) * pieces.length)
    at_ends = forces.ends.reshape(len(inside), ends, -1)
    if len(own):
        on_own = ((forces.ends + forces.own) * connectivity.own).reshape(at_ends.shape)
        at_ends = jnp.concatenate([at_ends, on_own[:, own]], axis=1)
    matrix = inside + jnp.pad(at_ends, ((0, 0), (0, len(inside) - at_ends.shape[1]), (0, 0)))
    blocks, pivots = schur_complement(matrix + np.eye(len(matrix))[..., None] * is_idle, kept=ends)
    for _ in range(2):
        blocks = connectivity.from_local(blocks.reshape(len(blocks), -1, 2, blocks.shape[-1]))
        blocks = blocks.reshape(len(blocks), -1, blocks.shape[-1]).swapaxes(0, 1)
    diagonal, connectors = joints
    if connectors is not None:
        spare = (0, len(blocks) - 2 * len(connectors))
        blocks = jnp.dstack(
            [blocks, jnp.pad(connectors.reshape(2 * len(connectors), 2 * len(connectors), -1), (spare, spare, (0, 0)))]
        )
    return jnp.sum((pivots < 0) + 0 * pivots) + numbers.matrix.sign_count(
        blocks, gathered(diagonal.ravel(), numbers.unknowns)
    )


def _member_basis(
    structure: Structure, members: Members, like: Displacements, degrees: int
) -> tuple[Displacements, Array]:
    """Motions of every member at once: of each degree of freedom of its nodes, of its own, and then of its inside.

    Also which of them a member lacks.
    """
    pieces, sections, terms = structure.pieces, structure.sections, members.terms
    count, size = len(pieces.counts), 2 * len(like.ends)
    own = np.flatnonzero(structure.connectivity.numbering.own.any(axis=2))
    has = jnp.reshape(structure.connectivity.own, (size, count))[own]
    fields = 1 + sections.directions + sections.space
    units = np.eye(size)[..., None] + np.zeros(count)
    inner = np.zeros((fields * degrees, size, count))
    kinks = jnp.concatenate([0 * units, units[own] * has[:, None], inner])
    ends = kinks.at[:size].set(units)

    points = pieces.start + pieces.dxi * legendre.gauss(terms)[0][:, None]
    polynomials = jnp.einsum("qt,qpn->ntp", legendre.projection(terms), legendre.polynomials(points, degrees))
    spread = (polynomials[:, None, :, None] * np.eye(fields)[:, None, :, None]).reshape(
        -1, terms, fields, points.shape[1]
    )

    def motion(ends: Array, kinks: Array, spread: Array) -> Displacements:
        axial, across, twist = jnp.split(spread, [1, 1 + sections.directions], axis=1)
        loads = members.equivalent(Motion(axial, across, None, twist if sections.space else None)).inside
        natural = matmul(members.compatibility.reshape(-1, size, count)[: len(members.stiffness)], ends[:, None])[:, 0]
        strains = members.strains(loads, members.stiffness * (natural - members.deformations(loads)))
        ends, kinks = ends.reshape(like.ends.shape), kinks.reshape(like.ends.shape)
        return Displacements(jnp.zeros_like(like.nodes), ends, strains, kinks if len(own) else None)

    basis = jax.vmap(motion)(ends, kinks, jnp.pad(spread, ((size + len(own), 0), (0, 0), (0, 0), (0, 0))))
    bends, twists = (np.ones(count, bool) if each is None else each for each in (sections.bends, sections.twists))
    deforms = np.tile([np.ones(count, bool), *[bends] * sections.directions, *[twists] * sections.space], (degrees, 1))
    return basis, jnp.vstack([np.zeros((size, count), bool), ~has, ~deforms])
