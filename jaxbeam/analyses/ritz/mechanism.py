"""Whether a space frame can move without strain."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.mechanism import check_rigid
from jaxbeam.analyses.ritz.numbering import joint_turns, links, numbering, support_axes
from jaxbeam.elements.thin_walled import packing
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.null_space import nearest_null
from jaxbeam.runtime.compiling import compiled


def check_held_in_space(model: Model, frame: Frame) -> Bool[Array, ""] | bool:
    """As `check_held` is for a plane frame."""
    pins = _pins_hold(jax.lax.stop_gradient(frame)) if is_traced(frame.numbers) else _check_pins(frame)
    return pins & check_rigid(model, frame, _loosest_motion)


def _check_pins(frame: Frame) -> Bool[Array, ""] | bool:
    dofs, xp, holds = numbering(frame.layout), namespace(frame.numbers), True
    for table in frame.loads:
        placed = getattr(frame.layout, table.name)
        on, ends = geometry.owners(placed), (".first", ".last") if table.name == "line_loads" else ("",)
        if table.name == "nodal_loads":
            couples = xp.stack([table[name] != 0 for name in ("mx", "my", "mz")], axis=1)
            turns = (couples & ~dofs.exists[on, 3:6]).any(axis=1) | (dofs.pins[on] & (table["follower"] != 0))
            why = "every member is released there, so the node turns freely, a mechanism under a couple or a follower"
        else:
            axes = xp.where(
                np.array([load.local for load in placed], bool)[:, None, None],
                np.eye(3),
                geometry.local_axes(frame)[on],
            )
            turns = False
            for end in ends:
                force, couple = (
                    xp.einsum("lij,jl->il", axes, xp.stack([table[f"{kind}{axis}{end}"] for axis in "xyz"]))
                    for kind in ("q" if end else "f", "m")
                )
                parts = xp.stack([couple[0], table["offset.y"] * force[2], -table["offset.z"] * force[1]])
                size = abs(couple).sum(0) + (abs(table["offset.y"]) + abs(table["offset.z"])) * abs(force).sum(0)
                turns |= dofs.spins[on] & (abs(parts.sum(0)) > 1e-9 * size)
            why = "the member has a pin at each end and can spin, a mechanism under a torque or an offset"
        if is_traced(frame.numbers):
            holds &= ~jnp.any(turns)
            continue
        for row in np.flatnonzero(turns):
            raise ModelError(f"{frame.place(table.name, int(row))}: {why} load. Remove a release.")
    return holds


_pins_hold = compiled(_check_pins)


@compiled
def _loosest_motion(frame: Frame) -> tuple[Bool[Array, ""], Float[Array, "6 node"]]:
    """From the members' six strains, the foundations and the springs. Rotations are scaled by a mean length."""
    dofs, elements = numbering(frame.layout), packing.members(frame, 2, 1).elements
    link, used = links(frame, elements)
    lever = (elements.length / elements.length.mean())[:, None]
    start, end = jnp.moveaxis(link.reshape(len(link), 2, 7, -1), (1, 2), (0, 1))
    bedded = (frame.members["foundation"] > 0)[:, None]
    rows = [end[0] - start[0], *(end[3:6] - start[3:6]), bedded * start[1], bedded * end[1], start[6], end[6]]
    rows += [end[1] - start[1] - lever * start[5], end[2] - start[2] + lever * start[4]]
    if "foundation_shear" in frame.members:
        rows.append((frame.members["foundation_shear"] > 0)[:, None] * start[5])
    if frame.layout.semi_rigid.any():
        springs, turns = joint_turns(frame, elements, link)
        rows += list(((springs > 0)[..., None, None] * turns).reshape(len(link), 4, -1).swapaxes(0, 1))
    entries, columns = jnp.concatenate(rows), np.tile(dofs.band_places, (len(rows), 1))

    place = np.where(dofs.free, np.cumsum(dofs.free) - 1, -1)[dofs.at_nodes]
    held = jnp.pad(
        ((dofs.by_slot(frame, "springs") > 0) | ~used).reshape(-1, 1) * 1.0, ((0, 0), (0, entries.shape[1] - 1))
    )
    alone = np.pad(place.reshape(-1, 1), ((0, 0), (0, entries.shape[1] - 1)), constant_values=-1)
    loose, motion = nearest_null(jnp.vstack([entries, held]).T, np.vstack([columns, alone]).T, dofs.band.size)
    at_nodes = jnp.where(place >= 0, motion[place], 0.0)[:, :6].reshape(-1, 2, 3) @ support_axes(frame).mT
    # A rotation is named only where nothing else moves.
    return loose, (at_nodes * np.array([[1.0], [1e-6]])).reshape(-1, 6).T
