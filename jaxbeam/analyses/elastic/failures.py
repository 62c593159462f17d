"""The words for the failures of the elastic verbs."""

import numpy as np
from jaxtyping import Array, Float

from jaxbeam.analyses.shooting.outcomes import conditioning, unresolved
from jaxbeam.analyses.status import Status
from jaxbeam.model.packing import Frame


def numerical(status: Status, frame: Frame, needed: Float[Array, " member"], room: int) -> str:
    if status == Status.UNRESOLVED:
        return unresolved(frame.layout.place("members", int(np.argmax(needed))), room)
    return f"no convergence. {conditioning(frame)}"


def above_buckling(factor: float) -> str:
    if factor <= 1:
        cause = f"the loads are above the buckling load, which is at load factor {factor:.6g}."
    else:
        cause = (
            "the structure has no stable equilibrium: as it deflects, its axial forces shift until it buckles, "
            f"although the buckling load of the undeformed shape is at load factor {factor:.6g}."
        )
    return cause + " Lower the loads, or stiffen the structure."
