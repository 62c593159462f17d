"""The linear and the second-order state of a frame of straight members, by the direct stiffness method.

In second order the members' exact solutions hold the axial forces of linear theory. The rest of the geometric stiffness
acts as further loads, and those are the unknowns of the iteration.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.balance import require_accuracy, require_reliable_pivots
from jaxbeam.assembly.contact import Contact
from jaxbeam.assembly.direct.error_estimate import layer_energy, tail_energy
from jaxbeam.assembly.direct.fields import state_of
from jaxbeam.assembly.direct.resolution import DirectResolution, chunk_width
from jaxbeam.assembly.direct.solution import member_solution
from jaxbeam.assembly.direct.stiffness import Displacements, Loads, Response, Stiffness
from jaxbeam.assembly.direct.structure import LoadCase, Prestress, Structure
from jaxbeam.elements.prismatic.loads import Probes
from jaxbeam.elements.prismatic.member import ByStrain
from jaxbeam.model.frame import Frame
from jaxbeam.model.packing import loaded_by
from jaxbeam.numerics.arrays import divide, flat, tree_where
from jaxbeam.numerics.krylov import Vector, is_definite
from jaxbeam.results.state import State
from jaxbeam.results.status import IDLE_SPIN, Status, first_failure
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.direct_contact import falling, linear_contact, second_order_contact
from jaxbeam.solvers.stress_iteration import StressProblem, Weight, iterate_stresses

_SEED = 1e-3  # the turns of the arbitrary motion in the start, over those of linear theory
# The fractions of the strain energy that the last terms may carry, and that thin layers may leave out.
_TAIL, _LAYERS = 1e-9, 1e-6
_EXACT = 1e-7  # of those, for a result that is right to rounding
_LINEAR_TAIL = 1e-13


@compiled_in_chunks(chunk_width)
def direct_linear(
    frame: Frame, status: Int[Array, ""], probes: Probes | None = None, *, resolution: DirectResolution
) -> tuple[State, Float[Array, " member"] | None]:
    """Also each member's error, over that allowed to them all, unless they are all exact."""
    spins = status == IDLE_SPIN
    contact, status = linear_contact(frame, jnp.where(spins, Status.OK, status), resolution)
    structure = Structure(frame, resolution, contact, spins)
    return _linear_state(structure, structure.stiffness(), structure.load_case(probes=probes), status)


def _linear_state(
    structure: Structure, stiffness: Stiffness, case: LoadCase, status: Int[Array, ""]
) -> tuple[State, Float[Array, " member"] | None]:
    response, errors = structure.respond(stiffness, case), None
    status = require_accuracy(status, structure.is_balanced(response))
    if stiffness.varying:
        prestress = structure.prestress(structure.members, case, response)
        energy = structure.strain_energy(prestress.stresses, _scales(structure, stiffness, response, prestress)[0])
        errors = lax.stop_gradient(_tail_errors(structure, stiffness, case, response, energy) / _LINEAR_TAIL)
        status = first_failure(status, (errors.sum() > 1, Status.UNRESOLVED))
    return state_of(structure, status, case, response), errors


def _tail_errors(
    structure: Structure, stiffness: Stiffness, case: LoadCase, response: Response, energy: Array
) -> Float[Array, " member"]:
    loads = structure.members.with_heat(member_solution(structure.members, case.loads, response).loads, case.span.free)
    return divide(tail_energy(stiffness.members, loads), energy)


@compiled_in_chunks(chunk_width)
def direct_combinations(
    frame: Frame,
    status: Int[Array, ""],
    cases: Int[Array, " number"],
    factors: Float[Array, "combination case"],
    *,
    resolution: DirectResolution,
) -> State:
    """A linear state for each combination, by superposition on one factorisation.

    `cases` has the load case of each of the frame's numbers that is the size of a load, and −1 for the others.
    """
    spins = status == IDLE_SPIN
    structure, status = Structure(frame, resolution, spins=spins), jnp.where(spins, Status.OK, status)
    stiffness = structure.stiffness()

    def solved(index: Int[Array, ""]) -> State:
        loaded = loaded_by(frame, cases, index)
        return _linear_state(structure, stiffness, structure.load_case(loaded=loaded), status)[0]

    each: Any = lax.map(solved, np.arange(factors.shape[1]))
    parts = each.node_displacements, each.fields.solution, each.node_reactions
    moved, solution, reactions = jax.tree.map(lambda a: jnp.tensordot(factors, a, 1), parts)
    frames = dataclasses.replace(
        frame, numbers=frame.numbers * jnp.pad(factors, ((0, 0), (1, 0)), constant_values=1.0)[:, cases + 1]
    )
    fields = dataclasses.replace(each.fields, frame=frames, solution=solution)
    statuses = first_failure(
        jnp.full(len(factors), each.status.max()), (~jnp.isfinite(factors).all(1), Status.INVALID_MODEL)
    )
    return State(statuses, frames, moved, fields, reactions, None)


@compiled_in_chunks(chunk_width)
def direct_second_order(
    frame: Frame, status: Int[Array, ""], *, resolution: DirectResolution, quick: bool = False
) -> tuple[State, Float[Array, " member"]]:
    """Also each member's error, over that allowed to them all.

    A `quick` search has another solver behind it: it gives up near buckling, and wherever it might not be exact.
    """
    contact, status = linear_contact(frame, status, resolution)
    if contact is None:
        return _second_order(Structure(frame, resolution), status, quick)[:2]

    @functools.partial(jax.jit, inline=True)
    def solve(frame: Frame, contact: Contact, status: Array) -> tuple[State, Array, Response, Displacements]:
        return _second_order(Structure(frame, resolution, contact), status, quick)

    contact, ended = second_order_contact(frame, status, resolution, contact, solve)
    return solve(frame, contact, ended)[:2]


def _second_order(
    structure: Structure, status: Int[Array, ""], quick: bool
) -> tuple[State, Float[Array, " member"], Response, Displacements]:
    """Also the response, and the way in which the frame would fall if it were unstable."""
    frame, case = structure.frame, structure.load_case()
    linear = structure.respond(elastic := structure.stiffness(), case)
    status = require_accuracy(status, structure.is_balanced(linear))
    under_linear = structure.prestress(structure.members, case, linear)
    stiffness = structure.stressed_stiffness(under_linear)
    members = stiffness.members
    turn, scales = lax.stop_gradient(_scales(structure, stiffness, linear, under_linear))
    scale, as_loads = ravel_pytree(scales)

    def loaded(unknowns: Vector) -> LoadCase:
        return case._replace(loads=jax.tree.map(jnp.subtract, case.loads, as_loads(scale * unknowns)))

    @jax.jit
    def respond(unknowns: Vector) -> tuple[Response, Prestress]:
        response = structure.respond(stiffness, loaded(unknowns))
        return response, structure.prestress(members, loaded(unknowns), response)

    @jax.jit
    def geometric(prestress: Prestress, weight: Weight, moved: Displacements) -> Vector:
        weighted = jax.tree.map(lambda a: weight * a, prestress)
        return flat(structure.geometric_product(weighted, moved, members.tension))

    def of_bows(prestress: Prestress, weight: Weight) -> Vector | float:
        if "bow" not in frame.layout.fields:
            return 0.0
        return weight * flat(structure.geometric_product(prestress, structure.imperfection(linear.displacements)))

    def substitute(unknowns: Vector, weight: Weight) -> Vector:
        response, prestress = respond(unknowns)
        return (geometric(prestress, weight, response.displacements) + of_bows(prestress, weight)) / scale

    def is_stable(unknowns: Vector, weight: Weight, is_linear: Bool[Array, ""]) -> Bool[Array, ""]:
        prestress = tree_where(is_linear, under_linear, respond(unknowns)[1])
        return is_definite(
            lambda forces: flat(stiffness.solve(as_loads(forces)).displacements),
            lambda moved: geometric(prestress, weight, Displacements(*as_loads(moved))),
            flat(structure.work_weights(scales)),
            geometric(prestress, weight, arbitrary),
        )

    random = np.random.default_rng(0)
    arbitrary = jax.tree.map(
        lambda a: a * random.standard_normal(a.shape), structure.motion_units(linear.displacements)
    )
    seeded = jax.tree.map(lambda a, b: a + _SEED * turn * b, linear.displacements, arbitrary)
    start = geometric(*lax.stop_gradient((under_linear, jnp.ones(()), seeded))) / scale
    unknowns, ended = iterate_stresses(StressProblem(substitute, is_stable, start, is_seeded=True), status, quick=quick)

    response, prestress = respond(unknowns)
    energy = structure.strain_energy(prestress.stresses, turn)
    errors = _tail_errors(structure, stiffness, loaded(unknowns), response, energy) / _TAIL
    errors += divide(layer_energy(members, prestress.stresses, response.displacements.strains), energy) / _LAYERS
    errors = lax.stop_gradient(errors)
    ended = require_accuracy(require_reliable_pivots(frame, ended, Status.BUCKLED), structure.is_balanced(response))
    ended = first_failure(ended, (errors.sum() > (_EXACT if quick else 1), Status.UNRESOLVED))
    state = state_of(structure, ended, loaded(unknowns), response, members.tension, jnp.array(True))
    return (
        state,
        errors,
        response,
        seeded if structure.contact is None else falling(structure, elastic, under_linear, seeded),
    )


def _scales(structure: Structure, stiffness: Stiffness, linear: Response, prestress: Prestress) -> tuple[Array, Loads]:
    """The greatest turn of linear theory, and the geometric forces that matter at such turns.

    Inside a member those are the frame's, or those that would turn the member as far, if it is soft.
    """
    sections, pieces, members = structure.sections, structure.pieces, stiffness.members
    moved, span, units = linear.displacements, pieces.span, stiffness.per_force
    turn = (abs(moved.ends) / units[: len(moved.ends), None, None]).max() / span.max()
    turn = jnp.maximum(turn, (abs(prestress.stresses.axial) / pieces.spread(sections.EA)).max())
    turn = jnp.maximum(turn, (abs(prestress.stresses.moments) * pieces.spread(span / sections.EI)).max())
    if "bow" in structure.frame.layout.fields:
        turn = jnp.maximum(turn, abs(structure.imperfection(moved).ends).max())
    force = jnp.maximum(linear.accuracy.carried, (sections.EI / span**2).min() * turn) * turn
    force = jnp.where(force > 0, force, 1.0)

    def inside(rigidity: Array, power: int = 0) -> Array:
        least = jnp.minimum(force * span.max(), jnp.where(turn > 0, turn, 1.0) * rigidity / span)
        return pieces.spread(least * span**power)

    pulled = 0.0 if members.tension is None else abs(members.tension.bending)
    twist = inside(members.torsion + sections.ECw / span**2, sections.warps)
    sizes = ByStrain(force, inside(sections.EI + pulled * span**2), force, twist)
    sizes = ByStrain(
        *(None if like is None else size + 0 * like for size, like in zip(sizes, moved.strains, strict=True))
    )
    at_joints = force / units[:, None] + 0 * moved.nodes, force / units[: len(moved.ends), None, None] + 0 * moved.ends
    return turn, Loads(*at_joints, sizes, None if moved.own is None else at_joints[1])
