"""Loads on motions that the layout leaves out: the rotations of pins, and the spin of a member between two."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, NumberTable
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.runtime.compiling import compiled

_NO_TORQUE = 1e-9  # over the moments of the same load


def check_pins(frame: Frame) -> Bool[Array, ""] | bool:
    """Nothing resists a couple on a pin or turns a follower load there, and nothing a torque on a bar that can spin."""
    dofs, loads, holds = dof_map(frame.layout), frame.nodal_loads, True
    dimension = frame.layout.dimension
    lacks = ~dofs.exists[geometry.owners(frame.layout.nodal_loads), : len(dofs.motions)]
    if not (lacks.any() or dofs.spins.any()):
        return True
    freely = (
        "every member is released there, so the node turns freely along {}, a mechanism under a couple or a "
        "follower load. Put the load on a member's end, or remove a release."
    )
    unheld = "no member, link or support holds the node along {}, a mechanism under this load."
    faults = [
        (loads, is_lacking & (loads["f" + name[1]] != 0), unheld.format(name))
        if i < dimension
        else (loads, is_lacking & ((loads["m" + name[1]] != 0) | (loads["follower"] != 0)), freely.format(name))
        for i, (name, is_lacking) in enumerate(zip(DOFS[dimension], lacks.T, strict=False))
    ]
    if dofs.spins.any() and "arc" in frame.members:
        swings = "both its ends turn freely, so the arc can swing about its chord, a mechanism. Remove a release."
        faults.append((frame.members, dofs.spins & (frame.members["arc"] != 0), swings))
    spinning = "the member is free to spin, a mechanism under a torque or an offset load."
    for table in (table for table in frame.loads[1:] if dofs.spins.any() and getattr(frame.layout, table.name)):
        on = geometry.owners(getattr(frame.layout, table.name))
        faults.append(
            (table, dofs.spins[on] & has_torque(frame, table), f"{spinning} Remove a release, or give it a J.")
        )
    for table, is_faulty, complaint in faults:
        if is_traced(frame.numbers):
            holds &= ~jnp.any(is_faulty)
            continue
        for row in np.flatnonzero(is_faulty):
            raise ModelError(f"{frame.describe(table.name, int(row))}: {complaint}")
    return holds


traced_pins_hold = compiled(check_pins)


def has_torque(frame: Frame, table: NumberTable) -> Any:
    y, z, twists = table["offset.y"], table["offset.z"], False
    for force, couple in geometry.local_components(frame, table):
        size = abs(couple).sum(0) + (abs(y) + abs(z)) * abs(force).sum(0)
        twists |= abs(couple[0] + y * force[2] - z * force[1]) > _NO_TORQUE * size
    return twists
