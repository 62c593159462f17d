"""`influence`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxbeam.analyses.driver import validate
from jaxbeam.analyses.influence.crossing import solve_crossing
from jaxbeam.analyses.registry import registered
from jaxbeam.errors import ModelError, unknown
from jaxbeam.limits import require_number
from jaxbeam.model import geometry
from jaxbeam.model.anonymous import anonymous, numbered
from jaxbeam.model.fields import name_of
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.model import Model
from jaxbeam.model.naming import require_known
from jaxbeam.model.route import checked_direction
from jaxbeam.numerics.arrays import Number, is_traced
from jaxbeam.results.influence import Influence, InfluenceLine, checked_axles
from jaxbeam.results.state import VALUE_TYPES, State
from jaxbeam.results.status import nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.influence_lines import Crossing, influence_lines

_FORMS = 'of must be {"member": ..., "at": ..., "value": ...}, or {"node": ..., "value": ...}'


class _Quantity(NamedTuple):
    node: str | None
    member: str | None
    value: str

    def read(self, state: State, at: Array) -> Array:
        if self.member is not None:
            return getattr(state.along(self.member, at), self.value)
        moves = self.value in state.kinds.displacement._fields
        return getattr((state.displacements if moves else state.reactions)[str(self.node)], self.value)


@registered
def influence(
    model: Model,
    *,
    of: Mapping[str, Any] | None = None,
    path: Sequence[str] | None = None,
    axles: Any = None,
    direction: Sequence[Number] | None = None,
    max_intervals: int | None = None,
) -> Influence:
    """The influence line of one response of a plane or space frame, in linear theory, with its exact extremes.

    Args:
        model: Its own loads give `standing`, and are no part of the line.
        of: `{"member": "AB", "at": 3.5, "value": "M"}`, or `{"node": "B", "value": "fy"}` for a displacement or a
            reaction.
        path: The members that the force crosses, in order; by default all. Each may point either way.
        axles: A train, as a list of (distance behind the first axle, load).
        direction: The components of the force: by default −1 along the model's `up`, or along y.
        max_intervals: The pieces of the line on each member. A call outside `jit` and `vmap` finds what it needs.

    Raises:
        ModelError: The model or an option is invalid, or the model is a mechanism.
    """
    frame, status, _ = problem = validate(model, "influence")
    response, at = _response(model, frame, of)
    numbers = at, checked_direction(model, direction), None if axles is None else checked_axles(axles), status
    read = _Quantity(
        numbered(model.nodes).get(response.node), numbered(model.members).get(response.member), response.value
    )

    def attempt(crossing: Crossing) -> Influence:
        return _solve(anonymous(model), *numbers, response=read, crossing=crossing)

    result = solve_crossing(model, problem, path, max_intervals, attempt)
    subject = f"{response.value} " + (f"at {response.node}" if response.member is None else f"in {response.member}")
    return dataclasses.replace(result, subject=subject)


def _response(model: Model, frame: Frame, of: Any) -> tuple[_Quantity, Number]:
    if not isinstance(of, Mapping) or set(of) not in ({"member", "at", "value"}, {"node", "value"}):
        raise ModelError(f"{_FORMS}, not {of!r}.")
    kinds, of = VALUE_TYPES[model.dimension], {key: item if key == "at" else name_of(item) for key, item in of.items()}
    if "node" in of:
        require_known("of", "node", of["node"], model.nodes)
        require_known("of", "value", of["value"], kinds.displacement._fields + kinds.reaction._fields)
        if of["value"] in kinds.reaction._fields and of["node"] not in model.supports:
            raise ModelError(f"of: {unknown('supported node', of['node'], model.supports)}")
        return _Quantity(of["node"], None, of["value"]), 0.0
    require_known("of", "member", of["member"], model.members)
    require_known("of", "value", of["value"], kinds.values._fields)
    at, length = require_number("of: at", of["at"]), geometry.lengths(frame)[frame.names.members.index(of["member"])]
    if not is_traced(at) and not is_traced(length) and geometry.relative_position(at, length) > 1:
        raise ModelError(f'of: at = {at:.12g} is off member "{of["member"]}", which runs from 0 to {length:.12g}.')
    return _Quantity(None, of["member"], of["value"]), at


@compiled_in_chunks(members_at_once(1024))
def _solve(
    model: Model,
    at: Array,
    force: list[Array],
    axles: Array | None,
    status: Int[Array, ""],
    *,
    response: _Quantity,
    crossing: Crossing,
) -> Influence:
    sections = {} if response.member is None else {response.member: at}
    moves = response.value in VALUE_TYPES[model.dimension].displacement._fields
    line, standing, status = influence_lines(
        model, crossing, jnp.stack(force), sections, lambda state: response.read(state, at)[None], status, moves=moves
    )
    valid = nan_if_failed(status)
    return Influence(status, InfluenceLine(valid * line.bounds, valid * line.series[0]), valid * standing[0], axles, "")
