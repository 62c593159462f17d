"""The state from which a history starts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbeam.analyses.dynamics.options import numbers
from jaxbeam.analyses.large_displacement import large_displacement
from jaxbeam.analyses.static import linear
from jaxbeam.errors import ModelError, ModelWarning, silencing, unknown
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.model.naming import require_known
from jaxbeam.model.support import DOFS, Support
from jaxbeam.results.state import Shape
from jaxbeam.results.stresses import has_signs

_KEYS = ("state", "velocities")


def initial_shapes(model: Model, initial: Any, *, is_large: bool) -> tuple[Shape | None, Shape | None]:
    """The displacements and the velocities. At large displacements the first are by default those of constant loads."""
    if isinstance(initial, list | tuple) and len(initial) == 2:
        initial = dict(zip(_KEYS, initial, strict=True))
    given = {"state": initial} if isinstance(initial, Shape | None) else initial
    if not isinstance(given, Mapping):
        raise ModelError('initial must be a state, or a dictionary with the keys "state" and "velocities".')
    for key in set(given) - set(_KEYS):
        raise ModelError(f"initial: {unknown('key', key, _KEYS)}")
    state, velocities = (_shape(model, key, given.get(key), is_large) for key in _KEYS)
    held = dataclasses.replace(model, loads=[load for load in model.loads if load.constant], combinations={})
    if state is None and is_large and actions(held.loads, held.supports):
        with silencing(ModelWarning):
            state = large_displacement(held)
    return state and _bare(state), velocities and _bare(velocities)


def _bare(shape: Shape) -> Shape:
    return Shape(shape.status, shape.frame, shape.node_displacements, shape.fields)


def _shape(model: Model, key: str, given: Any, is_large: bool) -> Shape | None:
    if isinstance(given, Mapping):
        with silencing(ModelWarning):
            return (large_displacement if is_large and key == "state" else linear)(_held_at(model, key, given))
    if given is None:
        return None
    if not isinstance(given, Shape) or np.ndim(given.status) or not has_signs(given.fields):
        raise ModelError(
            f'initial: {key} must be one state or mode, or values by node, such as {{"B": {{"uy": 0.1}}}}.'
        )
    names, layout = given.frame.names, given.frame.layout
    ends = [(names.nodes[start], names.nodes[end]) for start, end in layout.ends]
    own = tuple(model.nodes), tuple(model.members), [(m.start, m.end) for m in model.members.values()], model.dimension
    if (*names, ends, layout.dimension) != own:
        raise ModelError(f"initial: {key} must be of a model with these same nodes and members, in the same order.")
    return given


def _held_at(model: Model, key: str, values: Mapping[str, Any]) -> Model:
    """The model with supports that settle by these values, so that the rest of it follows as in statics.

    It keeps its constant loads for a state. For velocities, the point masses that are not named stand still.
    """
    names, is_state = DOFS[model.dimension][:6], key == "state"
    supports = {node: s if is_state else dataclasses.replace(s, settle={}) for node, s in model.supports.items()}
    resting = {} if is_state else {node: {} for node in model.masses}
    for node, by_dof in (resting | dict(values)).items():
        require_known(where := f"initial: {key}", "node", node, model.nodes)
        if not isinstance(by_dof, Mapping):
            raise ModelError(f'{where}: "{node}" takes values by degree of freedom, such as {{"uy": 0.1}}.')
        support = supports.get(node, Support())
        fixed, mass = support.fixed(model.dimension, model.up), None if is_state else model.masses.get(node)
        for dof, value in by_dof.items():
            require_known(f'{where}: "{node}"', "degree of freedom", dof, names)
            if dof in fixed or np.ndim(numbers(f'{where}: "{node}": {dof}', value, "a number")):
                raise ModelError(f'{where}: "{node}": {dof} must be one number, and free of its support.')
        massive = [] if mass is None else list(mass) if isinstance(mass, Mapping) else names[: model.dimension]
        if not (held := (*fixed, *(dof for dof in dict.fromkeys([*by_dof, *massive]) if dof not in fixed))):
            continue
        springs = {dof: spring for dof, spring in support.springs.items() if dof not in held}
        supports[node] = dataclasses.replace(support, fix=held, springs=springs, settle={**support.settle, **by_dof})
    loads = [load for load in model.loads if load.constant and is_state]
    return dataclasses.replace(model, supports=supports, loads=loads, combinations={})
