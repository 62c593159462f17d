"""The result of `time_history`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbeam.errors import ModelError
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.notes import cache_of
from jaxbeam.model.packing import indices
from jaxbeam.model.showing import MEANS, File
from jaxbeam.numerics.arrays import as_floats, is_traced, rate_of, tree_take
from jaxbeam.results.envelope import Motion, TimeEnvelope, member_envelopes, node_envelopes
from jaxbeam.results.result import ByName, Result, for_each_design
from jaxbeam.results.state import VALUE_TYPES, MemberEnvelopes, Shape, State
from jaxbeam.results.states import StateList, along_states, no_stresses
from jaxbeam.results.status import nan_if_failed

_width = members_at_once(48)


class TimeHistory(Result):
    """The motion of a frame. Its envelopes, and the values along its members, are worked out when they are read."""

    frame: Frame
    times: Float[Array, "*batch time"]
    duration: Float[Array, "*batch"]
    motion: Motion
    reported: Any  # the motion's coordinates at the times
    error: Float[Array, "*batch"]  # an estimate of what the members' series and the modes leave, over the peak
    force_error: Float[Array, "*batch"] | None  # likewise in the norm of the strain energy, if the history is linear

    @property
    def states(self) -> StateList[State]:
        """One for each of the `times`. `states.displacement("B").ux` is an array over them."""
        return self._listed(_state, _at_node, _along)

    @property
    def velocities(self) -> StateList[Shape]:
        """Likewise, with the rate of each displacement in its place. One of them can be an `initial` velocity."""
        return self._listed(_velocity, lambda result, kind, node: _node_velocities(result, node), _member_velocities)

    def at(self, times: ArrayLike) -> "TimeHistory":
        """The same history, reported at other times. One beyond its last raises or, if traced, gives NaN."""
        times = as_floats(times).reshape(-1)
        if not (is_traced(times) or is_traced(self.times)):
            for time in np.asarray(times)[~((np.asarray(times) >= 0) & (times <= np.min(self.duration)))]:
                raise ModelError(f"time {time:g} is outside the history, which ends at {np.min(self.duration):g}.")
        times, reported = _reported_at(self, times)
        return dataclasses.replace(self, times=times, reported=reported)

    def _listed(self, state: Callable[..., Any], *arrays: Callable[..., Any]) -> StateList:
        at_node, along = (functools.partial(function, self) for function in arrays)
        return StateList(self.frame, self.times.shape[-1], lambda i: state(self, i).titled(self.title), at_node, along)

    @property
    def energy(self) -> Float[Array, "*batch time"]:
        """The kinetic and the strain energy together, with `large_displacement`."""
        if (energy := _energy(self)) is None:
            raise ModelError("only a history with large_displacement keeps its energy.")
        return energy

    @property
    def envelope(self) -> ByName[Any]:
        """Those of the `displacements`, the `reactions` and the `members`, from time 0 to the last of the `times`."""
        names, kinds = self.frame.names, VALUE_TYPES[self.frame.layout.dimension]
        supported = {names.nodes[node]: node for node in self.frame.layout.supports}

        def of_node(kind: int, node: int) -> Any:
            return kinds[kind](*_by_field(self._envelopes(kind, node)))

        def of_member(member: int) -> MemberEnvelopes:
            table = self._envelopes(2, member)
            places = (kinds.values(*_by_field(table[..., place, :, :])) for place in range(3))
            return MemberEnvelopes(*(values.with_stresses(no_stresses) for values in places))

        tables = {
            "displacements": ByName("node", indices(names.nodes), functools.partial(of_node, 0)),
            "reactions": ByName("supported node", supported, functools.partial(of_node, 1)),
            "members": ByName("member", indices(names.members), of_member),
        }
        return ByName("key", indices(tables), list(tables.values()).__getitem__)

    def _envelopes(self, kind: int, *rows: int) -> Any:
        """That of the first row. The others are worked out with it, and kept unless they are traced."""
        known = cache_of(self)
        if not all((kind, row) in known for row in rows):  # pyright: ignore[reportOperatorIssue]
            found = _ENVELOPES[kind](self, np.array(rows))
            first = (slice(None),) * np.ndim(self.status)
            if is_traced(found):
                return found[(*first, 0)]
            known.update({(kind, row): np.asarray(found)[(*first, i)] for i, row in enumerate(rows)})  # pyright: ignore
        return known[kind, rows[0]]  # pyright: ignore[reportArgumentType]

    def envelope_dict(self) -> dict[str, Any]:
        """The whole `envelope`, as plain data."""
        self._single_status("envelope_dict")
        layout = self.frame.layout
        for kind, rows in enumerate((layout.nodes, layout.supports, layout.members)):
            if rows:
                self._envelopes(kind, *rows)

        def plain(item: Any) -> Any:
            entries = item._asdict() if isinstance(item, tuple) else item  # pyright: ignore[reportAttributeAccessIssue]
            return {key: (float if isinstance(item, TimeEnvelope) else plain)(entry) for key, entry in entries.items()}

        return plain(self.envelope)

    def animate(self, file: File, *, seconds: float = 5.0) -> None:
        """Write a GIF of the frame as it moves."""
        self._require_numbers("animate")
        MEANS["animate"](self, file, seconds)

    def to_dict(self) -> dict[str, Any]:
        heading, times = self._heading(), np.asarray(self.times).tolist()
        keys = "displacements", "reactions", "members"
        states = ({key: whole[key] for key in keys} for whole in map(State.dict_without_stresses, self.states))
        return heading | {
            "times": times,
            "states": [{"time": time} | state for time, state in zip(times, states, strict=True)],
            "envelope": self.envelope_dict(),
            "error": float(self.error),
            "force_error": None if self.force_error is None else float(self.force_error),
        }


def _by_field(table: Float[Array, "*batch 4 field"]) -> list[TimeEnvelope]:
    return [TimeEnvelope(*(table[..., row, field] for row in range(4))) for field in range(table.shape[-1])]


def _state_at(result: TimeHistory, coordinates: Any) -> State:
    motion, layout, valid = result.motion, result.frame.layout, nan_if_failed(result.status)
    nodes = jnp.arange(len(layout.nodes))
    moved, held = (valid * jax.vmap(functools.partial(motion.at_node, coordinates, kind))(nodes).T for kind in (0, 1))
    return State(
        result.status, result.frame, moved, motion.reader(jnp.arange(len(layout.members)))(coordinates), held, None
    )


def _state_of_one(result: TimeHistory, index: Int[Array, ""]) -> State:
    return _state_at(result, tree_take(result.reported, index))


def _velocity_of_one(result: TimeHistory, index: Int[Array, ""]) -> Shape:
    def moved(time: Array) -> tuple[tuple[Array, Array], State]:
        state = _state_at(result, tree_take(result.motion.at(time[None]), 0))
        return (state.node_displacements, state.fields.series), state  # pyright: ignore[reportAttributeAccessIssue]

    _, (nodes, series), state = jax.jvp(moved, (result.times[index],), (1.0,), has_aux=True)
    return Shape(result.status, result.frame, nodes, dataclasses.replace(state.fields, series=series))


def _values_of_node(kind: int, result: TimeHistory, node: Int[Array, ""], coordinates: Any = None) -> tuple[Array, ...]:
    coordinates = result.reported if coordinates is None else coordinates
    values = jax.vmap(lambda at: result.motion.at_node(at, kind, node), out_axes=1)(coordinates)
    return tuple(nan_if_failed(result.status) * values)


def _values_along(result: TimeHistory, member: Array, distance: Array, coordinates: Any = None) -> tuple[Array, ...]:
    fields, coordinates = result.motion.reader(member[None]), result.reported if coordinates is None else coordinates
    return tuple(nan_if_failed(result.status) * along_states(result.frame, member, distance, fields, coordinates))


def _rates(result: TimeHistory, read: Callable[[Any], tuple[Array, ...]]) -> tuple[Array, ...]:
    return rate_of(lambda times: read(result.motion.at(times)))(result.times)


def _velocities_of_node(result: TimeHistory, node: Int[Array, ""]) -> tuple[Array, ...]:
    return _rates(result, functools.partial(_values_of_node, 0, result, node))


def _velocities_along(result: TimeHistory, member: Array, distance: Array) -> tuple[Array, ...]:
    return _rates(result, functools.partial(_values_along, result, member, distance))


def _at_node(result: TimeHistory, kind: int, node: int) -> tuple[Array, ...]:
    return _NODE_VALUES[kind](result, node)


def _envelopes_of(kind: int, result: TimeHistory, rows: Int[Array, " row"]) -> Array:
    motion, like, count = result.motion, tree_take(result.reported, 0), len(result.frame.layout.members)
    found = member_envelopes(motion, like, rows, count) if kind == 2 else node_envelopes(motion, like, kind, rows)
    return nan_if_failed(result.status) * found


@for_each_design
def _energy(result: TimeHistory) -> Array | None:
    return jax.tree.map(
        lambda energy: nan_if_failed(result.status) * energy, jax.vmap(result.motion.energy)(result.reported)
    )


@functools.partial(for_each_design, shared=1, width=_width)
def _reported_at(result: TimeHistory, times: Float[Array, " time"]) -> tuple[Array, Any]:
    times = jnp.where((times >= 0) & (times <= result.duration), times, jnp.nan)
    return times, result.motion.at(times)


def _displacements(result: TimeHistory, node: Array) -> tuple[Array, ...]:
    return _values_of_node(0, result, node)


def _reactions(result: TimeHistory, node: Array) -> tuple[Array, ...]:
    return _values_of_node(1, result, node)


def _displacement_envelopes(result: TimeHistory, nodes: Array) -> Array:
    return _envelopes_of(0, result, nodes)


def _reaction_envelopes(result: TimeHistory, nodes: Array) -> Array:
    return _envelopes_of(1, result, nodes)


def _member_envelopes(result: TimeHistory, members: Array) -> Array:
    return _envelopes_of(2, result, members)


_state, _velocity, _node_velocities = (
    for_each_design(function, shared=1, width=_width)
    for function in (_state_of_one, _velocity_of_one, _velocities_of_node)
)
_along, _member_velocities = (
    for_each_design(function, shared=2, width=_width) for function in (_values_along, _velocities_along)
)
_NODE_VALUES = [for_each_design(function, shared=1) for function in (_displacements, _reactions)]
_ENVELOPES = [
    for_each_design(function, shared=1, width=_width)
    for function in (_displacement_envelopes, _reaction_envelopes, _member_envelopes)
]
