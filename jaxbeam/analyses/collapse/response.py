"""How a frame of straight members responds, elastically, to loads and to plastic rotations.

With B the compatibility matrix, F the members' flexibility and k the springs, the displacements u and the basic
forces Q obey k u + Bᵀ Q = forces and B u − F Q = strains. The stiffness matrix only gives corrections, so equilibrium
holds to rounding however stiff some members are. The test for a mechanism relies on that.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbeam.analyses.balance import IMBALANCE
from jaxbeam.analyses.joints import AtEnds, Free, numbering
from jaxbeam.analyses.shooting.equations import Structure
from jaxbeam.elements.beam_column.simple_span import (
    SimpleSpan,
    basic_forces,
    basic_strains,
    elastic_strains,
    end_forces,
)
from jaxbeam.elements.cut import Rod
from jaxbeam.model.packing import Layout
from jaxbeam.numerics.arrays import Mask, leading
from jaxbeam.numerics.small import total
from jaxbeam.runtime.compiling import compiled

Basic = Float[Array, "3 member *lanes"]
_ROUNDS = 4


class Loading(NamedTuple):
    forces: Free
    strains: Basic


class Response(NamedTuple):
    free: Free
    basic: Basic


def loading(structure: Structure, span: SimpleSpan) -> Loading:
    """What the structure's loads and settlements amount to. `span` is that of its members."""
    layout, joints, dofs = structure.layout, structure.joints, numbering(structure.layout)
    at_ends, at_nodes = joints.displacements(layout, jnp.zeros((dofs.size, *structure.beam.length.shape[1:])))
    applied = joints.applied(layout, at_nodes) + joints.spring_forces(at_nodes)
    ends = joints.turn_ends(layout, span.end_forces, to_global=False)
    forces = -joints.gathered(layout, (at_ends, at_nodes), ends, -applied)
    return Loading(forces, span.strains - _strains(structure, at_ends))


def demanded(structure: Structure, response: Response) -> Loading:
    """The loading that gives this response."""
    dofs, beam, springs = numbering(structure.layout), structure.beam, structure.joints.springs
    at_ends, at_nodes = dofs.spread(response.free)
    sprung = at_nodes * (0.0 if springs is None else springs)
    forces = structure.joints.gathered(
        structure.layout, (at_ends, at_nodes), _forces(structure, response.basic), sprung
    )
    return Loading(forces, _strains(structure, at_ends) - elastic_strains(beam, response.basic))


def balanced(
    structure: Structure, responses: Response, loadings: Loading, moments: Float[Array, "case *lanes"]
) -> Mask:
    """Whether the joints balance under each loading, beside its forces and the greatest `moments` that it causes."""
    resisted = jax.vmap(lambda own: demanded(structure, own).forces, (Response(1, 2),), 1)(responses)  # pyright: ignore[reportArgumentType]
    is_turn = leading(numbering(structure.layout).rotations, resisted)
    arms = jnp.where(is_turn, 1.0, structure.beam.length.max(axis=0))
    lacking, applied = (
        abs(arms * own).max(axis=0, initial=0.0) for own in (resisted - loadings.forces, loadings.forces)
    )
    return jnp.all(lacking <= IMBALANCE * (moments + applied), axis=0)


@compiled
def respond(structure: Structure, loadings: Loading) -> Response:
    """To several loadings, which are on the axis before the designs'."""
    designs = structure.beam.length.ndim - 1
    spread = jax.tree.map(lambda a: jnp.expand_dims(a, a.ndim - designs), structure)
    dofs, fixed = numbering(structure.layout), lax.stop_gradient(spread)
    held = lax.stop_gradient(structure)
    factors = held.joints.factor(held.layout, *_stiffness_blocks(held))

    def correction(missing: Loading) -> Response:
        nothing = dofs.spread(jnp.zeros_like(missing.forces))[1]
        locked = dofs.collect(_forces(fixed, basic_forces(fixed.beam, missing.strains)), nothing)
        free = dofs.band.solve(factors, missing.forces + locked)
        return Response(free, basic_forces(fixed.beam, _strains(fixed, dofs.spread(free)[0]) - missing.strains))

    # JAX's rule for the derivative wants one flat vector.
    flat, unravel = ravel_pytree(tuple(loadings))

    @jax.jit  # JAX traces it for the solve and again for its transpose
    def solve(flat: Array) -> Array:
        wanted = Loading(*unravel(flat))

        def improve(_: int, found: Response) -> Response:
            missing = jax.tree.map(jnp.subtract, wanted, demanded(fixed, found))
            return jax.tree.map(jnp.add, found, correction(missing))

        return ravel_pytree(lax.fori_loop(0, _ROUNDS, improve, Response(*map(jnp.zeros_like, wanted))))[0]

    def times(flat: Array) -> Array:
        return ravel_pytree(demanded(spread, Response(*unravel(flat))))[0]

    return Response(*unravel(lax.custom_linear_solve(times, flat, lambda _, right: solve(right), symmetric=True)))


def self_stresses(structure: Structure) -> Float[Array, "2*member 2*member"]:
    """Of one design: the relief of a stand-in whose stiffnesses are all near one.

    Its range is the end moments that need no load, and its null vectors are the plastic basic strains of mechanisms.
    """
    return stand_in_response(structure)[0]


def stand_in_response(structure: Structure) -> tuple[Float[Array, "2*member 2*member"], Float[Array, "free 2*member"]]:
    """That relief, and the stand-in's displacements for the same units of plastic strain."""
    beam, joints, members = structure.beam, structure.joints, len(structure.beam.length)
    length = lax.stop_gradient(beam.length)
    mean = length.mean()
    springs = None if joints.springs is None else (joints.springs > 0) / jnp.stack([mean**2, mean**2, 1.0])[:, None]
    joints = joints._replace(
        springs=springs, semi_rigid=None if joints.semi_rigid is None else 1.0 * (joints.semi_rigid > 0)
    )
    stand_in = Structure(structure.layout, dataclasses.replace(beam, rod=Rod(100 * length / mean**2, length)), joints)
    free, basic = respond(stand_in, unit_plastic_strains(structure.layout))
    return -basic[1:].reshape(2 * members, -1), free


def unit_plastic_strains(layout: Layout) -> Loading:
    """A loading for each member's start, and then for each one's end."""
    members = len(layout.members)
    strains = jnp.eye(3 * members)[:, members:].reshape(3, members, -1)
    return Loading(jnp.zeros((numbering(layout).size, 2 * members)), strains)


def _strains(structure: Structure, at_ends: AtEnds) -> Basic:
    beam = structure.beam
    return basic_strains(
        beam.tangent, beam.length, structure.joints.turn_ends(structure.layout, at_ends, to_global=True)
    )


def _forces(structure: Structure, basic: Basic) -> AtEnds:
    beam = structure.beam
    return structure.joints.turn_ends(structure.layout, end_forces(beam.tangent, beam.length, basic), to_global=False)


def _stiffness_blocks(structure: Structure) -> tuple[Array, Array]:
    length, springs = structure.beam.length, structure.joints.springs
    units = jnp.eye(3).reshape(3, 3, *(1,) * length.ndim) * jnp.ones_like(length)
    rows = jax.vmap(lambda basic: _forces(structure, basic))(units)
    resisted = jax.vmap(lambda strains: basic_forces(structure.beam, strains), in_axes=1, out_axes=1)(rows)
    springs = jnp.zeros((3, len(structure.layout.nodes), *length.shape[1:])) if springs is None else springs
    return total(rows[k, :, None] * resisted[k] for k in range(3)), jnp.eye(3).reshape(
        units.shape[:2] + (1,) * length.ndim
    ) * springs
