"""What multiple shooting asks of the joints of a frame, in a plane or in space."""

from typing import Protocol, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import AtEnds, AtNodes, Free
from jaxbeam.model.frame import Layout
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.condensation import Affine
from jaxbeam.numerics.rotations import Operation

FreeCases = Float[Array, "free case *lanes"]
EndCases = Float[Array, "2*dof case member *lanes"]


class TangentConnections(Protocol):
    """The joints' equations for small increments."""

    def matvec(self, layout: Layout, free: Free, end_displacements: AtEnds, end_forces: AtEnds) -> tuple[AtEnds, Free]:
        """The change of `Connections.residual`."""
        ...

    def solve(
        self, layout: Layout, members: Affine, misfit: EndCases, imbalance: FreeCases
    ) -> tuple[FreeCases, EndCases, Counts]:
        """The increments of the joints and of the members' ends that cancel a residual, and the negative pivots.

        `members` gives the forces on the ends from their increments.
        """
        ...


class Connections(Protocol):
    """Supports, springs, releases, offsets, links and nodal loads. `free` has the unknowns, and all else is global."""

    def is_rotation(self, layout: Layout) -> Bool[np.ndarray, " free"]:
        """For each unknown, whether its equation is one of moments."""
        ...

    def scaled(self, layout: Layout, preload: Lanes | float, factor: Lanes | float) -> Self: ...

    def apply(self, layout: Layout, operation: Operation, first: Free, second: Free) -> Free: ...

    def residual(
        self, layout: Layout, free: Free, end_displacements: AtEnds, end_forces: AtEnds
    ) -> tuple[AtEnds, Free]:
        """The misfit of the members' ends, and the out-of-balance forces on the joints."""
        ...

    def linearised(self, layout: Layout, free: Free, end_forces: AtEnds) -> TangentConnections: ...

    def node_displacements(self, layout: Layout, free: Free) -> AtNodes: ...

    def reactions(self, layout: Layout, free: Free, end_forces: AtEnds) -> AtNodes: ...

    def held_by_contact(self, layout: Layout) -> Bool[Array, " free"] | bool:
        """The equations that a rigid one-way support balances."""
        ...
