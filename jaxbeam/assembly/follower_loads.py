"""Which follower loads are conservative, and so cannot cause flutter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import is_traced, namespace

_ROUNDING = 1e-12  # in a component of a load, over its size


def conservative_rows(frame: Frame) -> list[Any]:
    """For each table of loads, the rows that cannot feed a vibration.

    A follower load does no net work round a cycle if the supports stop it from turning, or from moving across itself;
    if it is a couple in a plane; or if it is a uniform pressure in a plane, whose every end is held or meets its like.
    """
    layout, xp, dofs = frame.layout, namespace(frame.numbers), dof_map(frame.layout)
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
            idle &= ~works | (abs(part) <= _ROUNDING * (abs(x) + abs(y) + abs(z)))

    pressure = _closed_pressures(frame, moves[:, 0] & moves[:, 1]) if not dofs.space else False
    harmless = idle, sizes(points, "f") == 0, (sizes(lines, "q") == 0) | pressure
    return [(table["follower"] == 0) | rows for table, rows in zip(frame.loads, harmless, strict=True)]


def _closed_pressures(frame: Frame, roams: Bool[np.ndarray, " node"]) -> Any:
    layout, lines, xp = frame.layout, frame.line_loads, namespace(frame.numbers)
    on, (start, end) = geometry.owners(layout.line_loads), geometry.line_positions(frame)
    local, constant = geometry.flags(layout.line_loads)
    axes = xp.where(local[:, None, None], np.eye(3), geometry.local_axes(frame)[on])[:, :2, :2]
    given = (xp.stack([lines[f"qx.{end}"], lines[f"qy.{end}"]]) for end in ("first", "last"))
    first, last = (xp.einsum("lij,jl->il", axes, force) for force in given)
    uniform = abs(first - last).sum(0) + abs(first[0]) <= _ROUNDING * abs(first[1])
    whole = (start == 0) & (end == 1) & (lines["offset.y"] == 0) & (local | (frame.members["arc"][on] == 0))
    # The load turns with the section, which in a member that shears is not normal to its axis.
    whole &= ~frame.members.given("As")[on]
    # An arm parts the member's end from those that it meets.
    whole &= ~(frame.members.given("offsets.start.x") | frame.members.given("offsets.end.x"))[on]

    nodes = np.array(layout.ends)[on].reshape(-1, 2)
    incidence = np.eye(len(roams))[nodes[:, 1]] - np.eye(len(roams))[nodes[:, 0]]
    pressure = lines["follower"] * first[1] * np.stack([constant, ~constant])
    open_ends = (roams & (abs(pressure @ incidence) > _ROUNDING * (abs(pressure) @ abs(incidence)))).any(axis=0)
    return uniform & whole & ~open_ends[nodes].any(axis=1)


def is_conservative(frame: Frame) -> Any:
    return namespace(frame.numbers).concatenate(conservative_rows(frame)).all()


def first_nonconservative(frame: Frame) -> str | None:
    """The first load that may cause flutter, as an error names it."""
    tables = zip(frame.loads, conservative_rows(frame), strict=True)
    return next((frame.describe(loads.name, int(row)) for loads, rows in tables for row in np.flatnonzero(~rows)), None)


def has_dead_loads_only(frame: Frame) -> Bool[Array, ""]:
    return jnp.all(jnp.concatenate([loads["follower"] == 0 for loads in frame.loads]))


def has_followers(frame: Frame) -> bool:
    """Whether any load may follow, as far as is known at compile time."""
    given = [table["follower"] for table in frame.loads if "follower" in table]
    return any(is_traced(fractions) or np.asarray(fractions).any() for fractions in given)


def may_follow(load: Any) -> bool:
    """Likewise of one of a model's loads."""
    share = getattr(load, "follower", None)
    return share is not None and (is_traced(share) or bool(share != 0))
