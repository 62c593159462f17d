"""What a frame of thin-walled elements must be: held and, for some verbs, under conservative loads."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.mechanism import check_rigid
from jaxbeam.analyses.ritz.numbering import joint_turns, links, numbering, support_axes
from jaxbeam.elements.thin_walled import packing
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.compiling import compiled
from jaxbeam.numerics.null_space import nearest_null


def check_held_in_space(frame: Frame) -> Bool[Array, ""] | bool:
    """As `check_held` is for a plane frame."""
    return _check_pins(frame) & check_rigid(frame, _loosest_motion)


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
            raise ModelError(f"{frame.layout.place(table.name, int(row))}: {why} load. Remove a release.")
    return holds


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


def conservative_rows(frame: Frame) -> list[Any]:
    """For each table of loads, the rows that cannot feed a vibration.

    A follower load does no net work round a cycle if the supports stop it from turning, or from moving across itself;
    if it is a couple in a plane; or if it is a uniform pressure in a plane, whose every end is held or meets its like.
    """
    layout, xp, dofs = frame.layout, namespace(frame.numbers), numbering(frame.layout)
    nodal, points, lines = frame.loads
    moves = np.zeros((len(layout.nodes), 6), bool)
    moves[:, dofs.motions] = (dofs.exists & ~dofs.fixed)[:, : len(dofs.motions)]

    def sizes(table: Any, force: str) -> Any:
        names = [name for name in table.columns if name[0] == force or (name[0] == "m" and dofs.space)]
        return sum((abs(table[name]) for name in names if not name.startswith("follower")), 0 * table["follower"])

    on, angle = geometry.owners(layout.nodal_loads), frame.nodes["angle"]
    cos, sin, idle = xp.cos(angle)[on], xp.sin(angle)[on], True
    for kind, across in (("f", moves[on, :3]), ("m", moves[on, 3:])):
        x, y, z = (nodal[kind + axis] for axis in "xyz")
        parts, turns = (cos * x + sin * y, cos * y - sin * x, z), moves[on, 3:]
        for i, part in enumerate(parts):
            works = turns[:, i - 1] & across[:, i - 2] | turns[:, i - 2] & across[:, i - 1]
            idle &= ~works | (abs(part) <= 1e-12 * (abs(x) + abs(y) + abs(z)))

    pressure = _closed_pressures(frame, moves[:, 0] & moves[:, 1]) if not dofs.space else False
    harmless = idle, sizes(points, "f") == 0, (sizes(lines, "q") == 0) | pressure
    return [(table["follower"] == 0) | rows for table, rows in zip(frame.loads, harmless, strict=True)]


def _closed_pressures(frame: Frame, roams: Bool[np.ndarray, " node"]) -> Any:
    layout, lines, xp = frame.layout, frame.line_loads, namespace(frame.numbers)
    on, (start, end) = geometry.owners(layout.line_loads), geometry.line_places(frame)
    local, constant = np.array([(load.local, load.constant) for load in layout.line_loads], bool).reshape(-1, 2).T
    axes = xp.where(local[:, None, None], np.eye(3), geometry.local_axes(frame)[on])[:, :2, :2]
    first, last = (
        xp.einsum("lij,jl->il", axes, xp.stack([lines[f"qx.{e}"], lines[f"qy.{e}"]])) for e in ("first", "last")
    )
    uniform = abs(first - last).sum(0) + abs(first[0]) <= 1e-12 * abs(first[1])
    whole = (start == 0) & (end == 1) & (lines["offset.y"] == 0) & (local | (frame.members["arc"][on] == 0))
    # The load turns with the section, which in a member that shears is not normal to its axis.
    whole &= ~frame.members.given("As")[on]

    nodes = np.array(layout.ends)[on].reshape(-1, 2)
    incidence = np.eye(len(roams))[nodes[:, 1]] - np.eye(len(roams))[nodes[:, 0]]
    pressure = lines["follower"] * first[1] * np.stack([constant, ~constant])
    open_ends = (roams & (abs(pressure @ incidence) > 1e-12 * (abs(pressure) @ abs(incidence)))).any(axis=0)
    return uniform & whole & ~open_ends[nodes].any(axis=1)


def is_conservative(frame: Frame) -> Any:
    return namespace(frame.numbers).concatenate(conservative_rows(frame)).all()


def has_followers(frame: Frame) -> bool:
    """Whether any load may follow, as far as is known at compile time."""
    given = [table["follower"] for table in frame.loads if "follower" in table]
    return any(is_traced(shares) or np.any(jax.device_get(shares)) for shares in given)
