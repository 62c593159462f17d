"""Where a path is to end."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxbeam.analyses.joints import numbering
from jaxbeam.analyses.path.metric import Point
from jaxbeam.analyses.shooting.equations import Structure
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.packing import Frame
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import Lanes, is_traced

_FORMS = 'until must be {"factor": ...}, or {"node": ..., "dof": ..., "value": ...}'


class Goal(eqx.Module):
    """A value of the load factor or, if `place` is a degree of freedom and a node, of that displacement."""

    place: tuple[int, int] | None = eqx.field(static=True)
    value: Lanes

    def reading(self, structure: Structure, point: Point) -> Lanes:
        """It is linear in the point, so it serves for a direction too. The structure's loads are not scaled."""
        if self.place is None:
            return point.factor
        joints = structure.joints.scaled(structure.layout, 0.0, point.factor)
        return joints.to_global(joints.displacements(structure.layout, point.unknowns.free)[1])[self.place]

    def describe(self, frame: Frame) -> str:
        if self.place is None:
            return f"load factor {float(self.value):.6g}"
        return f"{DOFS[2][self.place[0]]} = {float(self.value):.6g} at {frame.place('nodes', self.place[1])}"


def read_goal(frame: Frame, until: Mapping[str, Any] | None) -> Goal:
    if not isinstance(until, Mapping):
        raise ModelError(f"{_FORMS}, not {until!r}.")
    for key in set(until) - {"factor", "node", "dof", "value"}:
        raise ModelError(f"until: {unknown('key', key, ('factor', 'node', 'dof', 'value'))}")
    if set(until) not in ({"factor"}, {"node", "dof", "value"}):
        raise ModelError(f"{_FORMS}, but has the keys {', '.join(sorted(until)) or 'of neither'}.")
    value, layout = until.get("factor", until.get("value")), frame.layout
    if not is_traced(value):
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not math.isfinite(value):
            raise ModelError(f"until: the value must be a finite number, not {value!r}.")
        value = np.float64(value)
    if "factor" in until:
        return Goal(None, value)  # pyright: ignore[reportArgumentType]

    for key, known in (("node", frame.names.nodes), ("dof", DOFS[2])):
        if until[key] not in known:
            raise ModelError(f"until: {unknown(key, until[key], known)}")
    dof, node = DOFS[2].index(until["dof"]), frame.names.nodes.index(until["node"])
    settles, inclined = (frame.nodes.given(column)[node] for column in (f"settle.{until['dof']}", "angle"))
    if numbering(layout).at_nodes[dof, node] < 0 and not (settles or inclined):
        raise ModelError(f"until: {until['dof']} of {frame.place('nodes', node)} is held, and so is never reached.")
    return Goal((dof, node), value)  # pyright: ignore[reportArgumentType]
