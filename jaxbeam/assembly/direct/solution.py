"""What a response leaves to each member, and the stress resultants that follow from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeam.assembly.direct.stiffness import Loads, Response
from jaxbeam.elements.prismatic.loads import SpanLoads
from jaxbeam.elements.prismatic.member import AtEnds, ByMode, ByStrain, Members, Stresses
from jaxbeam.elements.prismatic.pieces import Series


class MemberSolution(NamedTuple):
    """What decides the values inside the members. They are linear in it."""

    ends: AtEnds
    forces: ByMode
    loads: ByStrain  # on the uniform members
    shears: Series | None = None  # along the undeformed axes. Those of a mode are the slopes of its moments.
    free: ByStrain | None = None
    tapers: ByStrain | None = None  # their part of the stress resultants
    pressure: Series | None = None

    def stresses(self, members: Members, strains: ByStrain) -> Stresses:
        shears, tapers = self.shears, self.tapers
        if shears is None:
            shears = -members.moment_slopes(self.loads, self.forces, strains)
            shears -= 0.0 if tapers is None else members.pieces.derivative(tapers.bending)
        stresses = members.stresses(self.loads, self.forces, strains, self.free, shears)
        if tapers is None:
            return stresses
        torque = None if stresses.torque is None else stresses.torque + tapers.twist
        return stresses._replace(
            axial=stresses.axial + tapers.axial, moments=stresses.moments + tapers.bending, torque=torque
        )


def member_solution(
    members: Members, loads: Loads, response: Response, span: SpanLoads | None = None
) -> MemberSolution:
    """`loads` are all that gave the response, but for heat. A mode has no `span`."""
    solution, excess = MemberSolution(response.displacements.ends, response.forces, loads.inside), response.excess
    bearing, layer = (None, None) if excess is None else excess[2:]
    if span is not None:
        along_y, spread = np.eye(members.sections.directions, 1), span.spread
        spread = spread if bearing is None else spread._replace(deflection=spread.deflection - along_y * bearing)
        shears = members.transverse_forces(spread, span.points, response.end_forces)
        solution = solution._replace(shears=shears if layer is None else shears - along_y * layer, free=span.free)
    if excess is None:
        return solution
    pressure = 0 * loads.inside.axial if bearing is None else -bearing
    return solution._replace(
        loads=jax.tree.map(jnp.subtract, loads.inside, excess.loads),
        tapers=excess.stresses,
        pressure=pressure if layer is None else pressure + members.pieces.derivative(layer),
    )
