"""The way that moving loads take through a model, and the direction in which they act."""

from typing import Any

from jaxbeam.errors import ModelError
from jaxbeam.model.fields import floats, name_of
from jaxbeam.model.model import Model
from jaxbeam.model.naming import require_known
from jaxbeam.model.rows import checked
from jaxbeam.numerics.arrays import Number


def checked_direction(model: Model, direction: Any) -> list[Number]:
    force = (
        [-1.0 * (axis == (model.up or "y")) for axis in "xyz"[: model.dimension]] if direction is None else direction
    )
    if isinstance(force, str) or not hasattr(force, "__len__") or len(force) != model.dimension:
        raise ModelError(f"direction takes {model.dimension} numbers, the components of the force, not {force!r}.")
    return list(checked("direction", dict(zip("xyz", floats(list(force)), strict=False))).values())


def crossed_members(model: Model, path: Any) -> tuple[tuple[str, bool], ...]:
    """Each member, and whether it is crossed from its end."""
    names = list(model.members) if path is None else [path] if isinstance(path, str | int) else path
    if not isinstance(names, list | tuple) or not names:
        raise ModelError(f"path must be a list of members, not {path!r}.")
    for name in (names := list(map(name_of, names))):
        require_known("path", "member", name, model.members)
    ends = [(model.members[name].start, model.members[name].end) for name in names]
    node, chain = ends[0][len(ends) > 1 and ends[0][1] not in ends[1]], []
    for name, pair in zip(names, ends, strict=True):
        if node not in pair or name in dict(chain):
            raise ModelError(
                f'path: member "{name}" does not go on from node "{node}". List the members to cross, in order.'
            )
        chain.append((name, pair[0] != node))
        node = pair[pair[0] == node]
    return tuple(chain)
