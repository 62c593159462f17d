"""`moving_load`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.driver import validate
from jaxbeam.analyses.influence.crossing import solve_crossing
from jaxbeam.analyses.registry import registered
from jaxbeam.errors import ModelError
from jaxbeam.limits import require_count, require_flag, require_number
from jaxbeam.model import geometry
from jaxbeam.model.anonymous import anonymous
from jaxbeam.model.frame import members_at_once
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.model.route import checked_direction
from jaxbeam.numerics.arrays import Number
from jaxbeam.results.influence import InfluenceLine, checked_axles
from jaxbeam.results.moving_load import Bounds, MovingLoad
from jaxbeam.results.state import State
from jaxbeam.results.status import nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.influence_lines import Crossing, influence_lines

_MOST_STATIONS = 1000


@registered
def moving_load(
    model: Model,
    *,
    axles: Any = None,
    lane: Number | None = None,
    path: Sequence[str] | None = None,
    direction: Sequence[Number] | None = None,
    both_ways: bool = True,
    stations: int = 20,
    max_intervals: int | None = None,
) -> MovingLoad:
    """The envelopes of M and V along a path, and of the reactions, under a train of axles and a patterned lane load.

    At each station the train stands at its worst place, and the lane load on just those stretches where it is adverse,
    under the train too. Both come from the exact influence line, in linear theory. The model's own loads are added.

    Args:
        model: A plane or a space model.
        axles: A train, as a list of (distance behind the first axle, load).
        lane: A load per length.
        path: The members that the traffic crosses, in order; by default all.
        direction: The components of a unit load: by default −1 along the model's `up`, or along y.
        both_ways: Whether the train also crosses from the path's end.
        stations: Into how many equal parts they divide each member.
        max_intervals: As in `influence`.

    Raises:
        ModelError: The model or an option is invalid, or the model is a mechanism.
    """
    frame, status, _ = problem = validate(model, "moving_load")
    require_count("stations", stations)
    require_flag("both_ways", both_ways)
    if stations > _MOST_STATIONS:
        raise ModelError(f"stations is {stations:,}, and the limit is {_MOST_STATIONS:,}.")
    if axles is None and lane is None:
        raise ModelError("moving_load needs axles, a lane load, or both.")
    train = None if axles is None else checked_axles(axles)
    numbers = checked_direction(model, direction), train, None if lane is None else require_number("lane", lane), status

    def attempt(crossing: Crossing) -> MovingLoad:
        return _solve(anonymous(model), *numbers, crossing=crossing, stations=int(stations), both_ways=both_ways)

    return dataclasses.replace(solve_crossing(model, problem, path, max_intervals, attempt), frame=frame)


@compiled_in_chunks(members_at_once(64))
def _solve(
    model: Model,
    force: list[Array],
    axles: Float[Array, "axle 2"] | None,
    lane: Array | None,
    status: Int[Array, ""],
    *,
    crossing: Crossing,
    stations: int,
    both_ways: bool,
) -> MovingLoad:
    frame, (names, backwards) = pack(model), zip(*crossing.path, strict=True)
    members, supports = np.array(list(map(frame.names.members.index, names))), np.array(frame.layout.supports, int)
    lengths = geometry.lengths(frame)[members]

    def extremes(line: InfluenceLine) -> Float[Array, "2"]:
        found = jnp.zeros(2) if lane is None else lane * line.areas()
        if axles is None:
            return found
        trains = jnp.stack([axles, axles * np.array([-1, 1])][: 1 + both_ways])
        high, low = lax.map(lambda train: jax.tree.leaves(line.under(train).extremes())[::2], trains)
        # The train may also be off the path.
        return found + jnp.stack([high.max(initial=0.0), low.min(initial=0.0)])

    def bounds(sections: dict[str, Array], read: Any) -> tuple[Float[Array, "response 2"], Array]:
        lines, standing, ended = influence_lines(model, crossing, jnp.stack(force), sections, read, status)
        return standing[:, None] + lax.map(lambda series: extremes(lines._replace(series=series)), lines.series), ended

    def at_station(passed: Array) -> tuple[Array, Array]:
        xi = jnp.where(np.array(backwards), 1 - passed, passed)

        def read(state: State) -> Array:
            values = state.fields.along(jnp.asarray(members), xi)
            return jnp.concatenate([values.M, values.V])

        return bounds(dict(zip(names, xi * lengths, strict=True)), read)

    passed = np.linspace(0, 1, stations + 1)
    along, statuses = lax.map(at_station, passed)
    reactions, ended = bounds({}, lambda state: state.node_reactions[:, supports].ravel())
    status = jnp.maximum(ended, statuses.max())
    valid = nan_if_failed(status)
    M, V = valid * along.reshape(len(passed), 2, len(members), 2).transpose(1, 3, 2, 0).reshape(2, 2, -1)
    positions = ((jnp.cumsum(lengths) - lengths)[:, None] + lengths[:, None] * passed).ravel()
    return MovingLoad(
        status, frame, positions, Bounds(*M), Bounds(*V), Bounds(*valid * reactions.T.reshape(2, -1, len(supports)))
    )
