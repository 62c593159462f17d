"""Second-order equilibrium of a plane frame whose axial forces are constant along its members, by stability functions.

The members' exact solutions then hold all of the geometric stiffness, and only the axial forces are iterated. This
serves frames that are well clear of buckling. It reports `NO_CONVERGENCE` for any other, whatever the cause.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.direct.fields import state_of
from jaxbeam.assembly.direct.resolution import LINEAR, chunk_width
from jaxbeam.assembly.direct.stiffness import Response
from jaxbeam.assembly.direct.structure import Structure
from jaxbeam.elements.prismatic.sections import Tension
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.implicit import closure_root, without_tangents
from jaxbeam.numerics.krylov import linear_solve
from jaxbeam.results.state import State
from jaxbeam.results.status import Status, first_failure
from jaxbeam.runtime.compiling import compiled_in_chunks

_SETTLED = 1e-10  # the change of an axial force, over its size and EI/L²
_CONTRACTION = 0.5

Axial = Float[Array, " member"]


class _Pass(NamedTuple):
    axial: Axial
    change: Float[Array, ""]
    number: Int[Array, ""]
    is_sound: Bool[Array, ""]
    goes_on: Bool[Array, ""]


@compiled_in_chunks(chunk_width)
def by_stability_functions(frame: Frame, status: Int[Array, ""]) -> tuple[State, None]:
    structure = Structure(frame, LINEAR)
    case, span = structure.load_case(), structure.pieces.span
    euler = lax.stop_gradient(structure.sections.EI[0] / span**2)

    @jax.jit
    def solve(axial: Axial) -> tuple[Response, Tension, Bool[Array, ""]]:
        tension = structure.sections.tension(axial[None], span)
        stiffness = structure.stiffness(tension)
        is_exact = (tension.bending[0] == axial).all()
        return structure.respond(stiffness, case), tension, is_exact & stiffness.factorised.is_definite

    def change_of(axial: Axial, response: Response) -> Array:
        size = abs(axial) + jnp.minimum(euler, response.accuracy.carried)
        return (abs(response.forces[0] - axial) / jnp.where(size > 0, size, 1.0)).max()

    def step(last: _Pass) -> _Pass:
        response, _, is_sound = solve(last.axial)
        change = change_of(last.axial, response)
        # The pass that gives the result will check that the next change is as small as these two foretell.
        is_slow = (change**2 > _SETTLED / 4 * last.change) & (change < _CONTRACTION * last.change)
        return _Pass(response.forces[0], change, last.number + 1, is_sound, is_sound & ((last.number == 0) | is_slow))

    def residual(axial: Axial) -> tuple[Axial, tuple[Response, Tension, Bool[Array, ""]]]:
        solved = solve(axial)
        return axial - solved[0].forces[0], solved

    first = _Pass(jnp.zeros(span.shape), jnp.zeros(()), jnp.zeros((), int), status == Status.OK, status == Status.OK)
    last = without_tangents(lambda: lax.while_loop(lambda last: last.goes_on, step, first))
    axial, (response, tension, is_sound) = closure_root(residual, last.axial, linear_solve)
    holds = is_sound & last.is_sound & (change_of(axial, response) <= _SETTLED) & structure.is_balanced(response)
    ended = first_failure(status, (~holds, Status.NO_CONVERGENCE))
    return state_of(structure, ended, case, response, tension, jnp.array(True)), None
