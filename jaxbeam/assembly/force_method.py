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

from jaxbeam.assembly.balance import IMBALANCE
from jaxbeam.assembly.dofs import AtEnds, Free, dof_map
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam_column.basic_system import (
    SimpleSpan,
    basic_deformations,
    basic_forces,
    elastic_deformations,
    end_forces,
)
from jaxbeam.elements.state_vector import RodProperties
from jaxbeam.model.frame import Layout
from jaxbeam.numerics.arrays import Mask, leading
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.implicit import iterative_refinement
from jaxbeam.runtime.compiling import compiled

Basic = Float[Array, "3 member *lanes"]
_ROUNDS = 4


class Loading(NamedTuple):
    forces: Free
    strains: Basic


class Response(NamedTuple):
    free: Free
    basic: Basic


def equivalent_loading(structure: Structure, span: SimpleSpan) -> Loading:
    """What the structure's loads and settlements amount to. `span` is that of its members."""
    layout, joints, dofs = structure.layout, structure.joints, dof_map(structure.layout)
    nothing = jnp.zeros((dofs.size, *structure.beam.length.shape[1:]))
    at_ends, at_nodes = joints.displacements(layout, nothing)
    applied = joints.applied(layout, at_nodes) + joints.spring_forces(at_nodes)
    ends = joints.turn_ends(layout, span.end_forces, to_global=False)
    forces = -joints.assemble(layout, nothing, (at_ends, at_nodes), ends, -applied)
    return Loading(forces, span.strains - _strains(structure, at_ends))


def required_loading(structure: Structure, response: Response) -> Loading:
    """The loading that gives this response."""
    dofs, beam, springs = dof_map(structure.layout), structure.beam, structure.joints.springs
    at_ends, at_nodes = dofs.scatter(response.free)
    sprung = structure.joints.with_links(
        structure.layout, response.free, at_nodes * (0.0 if springs is None else springs)
    )
    on_ends = _forces(structure, response.basic)
    forces = structure.joints.assemble(structure.layout, response.free, (at_ends, at_nodes), on_ends, sprung)
    return Loading(forces, _strains(structure, at_ends) - elastic_deformations(beam, response.basic))


def is_response_balanced(
    structure: Structure, responses: Response, loadings: Loading, moments: Float[Array, "case *lanes"]
) -> Mask:
    """Whether the joints balance under each loading, beside its forces and the greatest `moments` that it causes."""
    resisted = jax.vmap(lambda case: required_loading(structure, case).forces, (Response(1, 2),), 1)(responses)  # pyright: ignore[reportArgumentType]
    is_turn = leading(dof_map(structure.layout).is_rotation, resisted)
    arms = jnp.where(is_turn, 1.0, structure.beam.length.max(axis=0))
    both = resisted - loadings.forces, loadings.forces
    residuals, applied = (abs(arms * forces).max(axis=0, initial=0.0) for forces in both)
    return jnp.all(residuals <= IMBALANCE * (moments + applied), axis=0)


@compiled
def elastic_response(structure: Structure, loadings: Loading) -> Response:
    """The response to several loadings, which are on the axis before the designs'."""
    designs = structure.beam.length.ndim - 1
    spread = jax.tree.map(lambda a: jnp.expand_dims(a, a.ndim - designs), structure)
    dofs, fixed = dof_map(structure.layout), lax.stop_gradient(spread)
    constant = lax.stop_gradient(structure)
    factors = constant.joints.factorise(constant.layout, *_stiffness_blocks(constant))

    def required(response: tuple[Free, Basic]) -> tuple[Free, Basic]:
        return required_loading(fixed, Response(*response))[:]

    def correction(missing: tuple[Free, Basic]) -> tuple[Free, Basic]:
        forces, strains = missing
        nothing = dofs.scatter(jnp.zeros_like(forces))[1]
        free = factors.solve(forces + dofs.gather(_forces(fixed, basic_forces(fixed.beam, strains)), nothing))
        return free, basic_forces(fixed.beam, _strains(fixed, dofs.scatter(free)[0]) - strains)

    # JAX's rule for the derivative wants one flat vector.
    flat, unravel = ravel_pytree(tuple(loadings))

    @jax.jit  # JAX traces it for the solve and again for its transpose
    def solve(flat: Array) -> Array:
        return ravel_pytree(iterative_refinement(correction, required, unravel(flat), designs + 1, _ROUNDS - 1))[0]

    def matvec(flat: Array) -> Array:
        return ravel_pytree(required_loading(spread, Response(*unravel(flat))))[0]

    return Response(*unravel(lax.custom_linear_solve(matvec, flat, lambda _, right: solve(right), symmetric=True)))


def unit_frame(structure: Structure) -> Structure:
    """A copy of one design whose stiffnesses are all near one."""
    beam, joints = structure.beam, structure.joints
    length = lax.stop_gradient(beam.length)
    mean = length.mean()
    springs = None if joints.springs is None else (joints.springs > 0) / jnp.stack([mean**2, mean**2, 1.0])[:, None]
    semi_rigid = None if joints.semi_rigid is None else 1.0 * (joints.semi_rigid > 0)
    beam = dataclasses.replace(beam, section=RodProperties(100 * length / mean**2, length))
    links = joints.links and joints.links.of_unit_stiffness(mean)
    return Structure(structure.layout, beam, joints._replace(springs=springs, semi_rigid=semi_rigid, links=links))


def unit_frame_response(structure: Structure) -> tuple[Float[Array, "end end"], Float[Array, "free end"]]:
    """The influence matrix of the `unit_frame`, and its motions.

    Its range is the self-stresses, and its null vectors are the plastic basic strains of mechanisms.
    """
    free, basic = elastic_response(unit_frame(structure), unit_plastic_strains(structure.layout))
    return -basic[1:].reshape(2 * len(structure.beam.length), -1), free


def unit_plastic_strains(layout: Layout) -> Loading:
    """A loading for each member's start, and then for each one's end."""
    members = len(layout.members)
    strains = jnp.eye(3 * members)[:, members:].reshape(3, members, -1)
    return Loading(jnp.zeros((dof_map(layout).size, 2 * members)), strains)


def _strains(structure: Structure, at_ends: AtEnds) -> Basic:
    beam = structure.beam
    in_global = structure.joints.turn_ends(structure.layout, at_ends, to_global=True)
    return basic_deformations(beam.tangent, beam.length, in_global)


def _forces(structure: Structure, basic: Basic) -> AtEnds:
    beam = structure.beam
    return structure.joints.turn_ends(structure.layout, end_forces(beam.tangent, beam.length, basic), to_global=False)


def _stiffness_blocks(structure: Structure) -> tuple[Array, Array]:
    length, springs = structure.beam.length, structure.joints.springs
    units = jnp.eye(3).reshape(3, 3, *(1,) * length.ndim) * jnp.ones_like(length)
    rows = jax.vmap(lambda basic: _forces(structure, basic))(units)
    resisted = jax.vmap(lambda strains: basic_forces(structure.beam, strains), in_axes=1, out_axes=1)(rows)
    springs = jnp.zeros((3, len(structure.layout.nodes), *length.shape[1:])) if springs is None else springs
    identity = jnp.eye(3).reshape(3, 3, *(1,) * length.ndim)
    return total(rows[k, :, None] * resisted[k] for k in range(3)), identity * springs
