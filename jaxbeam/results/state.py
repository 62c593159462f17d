"""A displaced frame: its nodes' displacements, the fields along its members and, in equilibrium, its reactions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbeam.elements.section_stresses import Stresses, has_stresses
from jaxbeam.elements.state_vector import SpaceValues, Values
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.notes import cache_of
from jaxbeam.model.packing import indices
from jaxbeam.numerics.arrays import Lanes, as_floats, is_traced
from jaxbeam.results.result import ByName, Result, for_each_design
from jaxbeam.results.status import Status, nan_if_failed
from jaxbeam.results.stresses import as_keys, has_signs, known_keys, member_stresses, reader, stresses_at
from jaxbeam.runtime.compiling import compiled

_PLACES = {"start": 0, "end": 1, "max": 2, "min": 2}  # the rows of a `stress_table`
_PADDING = 8  # members; a CPU's vectors make the spare ones nearly free
_MEMBERS_AT_ONCE = 512  # over the designs of a batch


class Displacement(NamedTuple):
    """A node's motion in global axes. The rotation accumulates, and is zero where every member is released."""

    ux: Lanes
    uy: Lanes
    rz: Lanes


class Reaction(NamedTuple):
    """What a support applies to the structure, in global axes."""

    fx: Lanes
    fy: Lanes
    mz: Lanes


class SpaceDisplacement(NamedTuple):
    """A node's displacement in global axes. Where members meet at an angle, `warp` is that of the first."""

    ux: Lanes
    uy: Lanes
    uz: Lanes
    rx: Lanes
    ry: Lanes
    rz: Lanes
    warp: Lanes


class SpaceReaction(NamedTuple):
    fx: Lanes
    fy: Lanes
    fz: Lanes
    mx: Lanes
    my: Lanes
    mz: Lanes
    bimoment: Lanes  # which does work on `warp`


class MemberEnvelopes(NamedTuple):
    start: Any
    end: Any
    along: Any  # over the whole member


class ValueTypes(NamedTuple):
    displacement: Any
    reaction: Any
    values: Any


# By the number of coordinates of a node.
VALUE_TYPES = {
    2: ValueTypes(Displacement, Reaction, Values),
    3: ValueTypes(SpaceDisplacement, SpaceReaction, SpaceValues),
}


class MemberFields(Protocol):
    """The values along the members. A position runs from 0 to 1."""

    @property
    def detail(self) -> int:
        """About how many waves they may have in a member."""
        ...

    def ends(self) -> tuple[Any, Any]: ...

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any: ...

    def extremes(self) -> tuple[Any, Any]: ...

    def of_members(self, members: Int[ArrayLike, " chosen"]) -> Self: ...

    def for_sampling(self) -> tuple["MemberFields", int]:
        """The same, ready for many calls of `along`; and a bound on `detail` that is known at compile time."""
        ...

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        """A mode, scaled."""
        ...


class Shape(Result):
    """A displaced frame: an equilibrium, or a mode."""

    frame: Frame
    node_displacements: Float[Array, "*batch dof node"]
    fields: MemberFields

    @property
    def kinds(self) -> ValueTypes:
        return VALUE_TYPES[self.frame.layout.dimension]

    @property
    def displacements(self) -> ByName[Displacement]:
        names = indices(self.frame.names.nodes)
        return ByName("node", names, lambda i: self.kinds.displacement(*column(self.node_displacements, i)))

    @property
    def members(self) -> ByName["MemberValues"]:
        return ByName("member", indices(self.frame.names.members), functools.partial(MemberValues, self._tables))

    @property
    def extremes(self) -> Float[Array, "*batch 2 field member"]:
        """The `max` and `min` of all members in one array."""
        return self._tables.extremes

    @property
    def stresses(self) -> Stresses:
        """The extreme stresses of all members, each an array over them. It is NaN where a section does not give one."""
        return Stresses(*_over_members(self._tables.stresses))

    @property
    def _tables(self) -> "_Tables":
        return _Tables(self, cache_of(self))

    def displacement(self, node: str) -> Displacement:
        return self.displacements[node]

    def along(self, member: str, s: ArrayLike) -> Values:
        """The values at the undeformed distance `s` from a member's start: a number, or an array of any shape.

        At a point load they are those just beyond it. A distance off the member raises or, if traced, gives NaN.
        """
        index, distance = self.members[member].index, as_floats(s)
        if not (is_traced(self.status) or np.ndim(self.status)):
            require_on_member(self.frame, index, distance)
        return sample(self, index, distance).with_stresses(
            reader(self.frame, index, lambda: as_keys(sample_stresses(self, index, distance), "section"))
        )

    def to_dict(self) -> dict[str, Any]:
        self._single_status("to_dict")
        names, tables = self.frame.names, self._tables
        nodes = zip(names.nodes, np.asarray(self.node_displacements).T.tolist(), strict=True)
        values = np.concatenate([tables.ends, tables.extremes]).transpose(2, 0, 1).tolist()
        members = [[self.kinds.values(*row)._asdict() for row in rows] for rows in values]
        by_place = [dict(zip(_PLACES, rows, strict=True)) for rows in members]
        return {
            "displacements": {name: self.kinds.displacement(*row)._asdict() for name, row in nodes},
            "members": dict(zip(names.members, by_place, strict=True)),
        }


class State(Shape):
    """An equilibrium of a frame."""

    node_reactions: Float[Array, "*batch dof node"]
    conservative: Bool[Array, "*batch"] | None  # no load follows; None if the theory knows nothing of stability

    @property
    def reactions(self) -> ByName[Reaction]:
        names = {self.frame.names.nodes[i]: i for i in self.frame.layout.supports}
        return ByName("supported node", names, lambda i: self.kinds.reaction(*column(self.node_reactions, i)))

    def reaction(self, node: str) -> Reaction:
        return self.reactions[node]

    @property
    def stable(self) -> Bool[Array, "*batch"] | None:
        """Whether the structure would stay in this state; false too if the analysis failed.

        None if that is not known: in linear theory, and under follower loads, where statics finds divergence but not
        flutter. Under a transform, any load that has a `follower` makes it None.
        """
        if self.conservative is None:
            return None
        holds = _is_ok(self.status)
        if not any("follower" in columns for columns in self.frame.layout.tables.values()):
            return holds
        if is_traced(holds) or is_traced(self.conservative):
            return None
        return None if np.any(np.asarray(holds) & ~np.asarray(self.conservative)) else holds

    def to_dict(self) -> dict[str, Any]:
        whole = self.dict_without_stresses()
        if has_signs(self.fields) and any(known := known_keys(self.frame.layout)):
            table = np.asarray(self._tables.stresses)
            for place, row in _PLACES.items():
                for key, values in as_keys(Stresses(*table[row]), place).items():
                    for member, keys, value in zip(whole["members"].values(), known, values.tolist(), strict=True):
                        member[place] |= {key: value} if key in keys else {}
        return whole

    def dict_without_stresses(self) -> dict[str, Any]:
        """For one of many states, or one that has yielded."""
        shape, names, stable = Shape.to_dict(self), self.frame.names, self.stable
        rows = np.asarray(self.node_reactions).T.tolist()
        return self._heading() | {
            "stable": None if stable is None else bool(stable),
            "displacements": shape["displacements"],
            "reactions": {names.nodes[i]: self.kinds.reaction(*rows[i])._asdict() for i in self.frame.layout.supports},
            "members": shape["members"],
        }


class _Tables:
    """The members' values, each worked out when it is first asked for."""

    def __init__(self, state: Shape, known: dict[str, Array]) -> None:
        self._state, self.frame, self.values, self._known = state, state.frame, state.kinds.values, known

    @functools.cached_property
    def ends(self) -> Float[Array, "*batch 2 field member"]:
        return self._table("ends", end_values)

    @functools.cached_property
    def extremes(self) -> Float[Array, "*batch 2 field member"]:
        return self._table("extremes", _extremes)

    @functools.cached_property
    def stresses(self) -> Float[Array, "*batch 3 4 member"]:
        return self._table("stresses", stress_table)

    def _table(self, name: str, find: Callable[[Shape], Array]) -> Array:
        table = self._known[name] if name in self._known else find(self._state)
        # The state keeps it too, unless it is traced, and must not outlive its transform.
        return table if is_traced(table) else self._known.setdefault(name, table)


class MemberValues:
    """One member's values just inside its `start` and `end`, and each field's exact `max` and `min` along it."""

    def __init__(self, tables: _Tables, index: int) -> None:
        self._tables, self.index = tables, index

    @property
    def start(self) -> Values:
        return self._values("start", _side(self._tables.ends, 0, self.index))

    @property
    def end(self) -> Values:
        return self._values("end", _side(self._tables.ends, 1, self.index))

    @property
    def max(self) -> Values:
        return self._values("max", _side(self._tables.extremes, 0, self.index))

    @property
    def min(self) -> Values:
        return self._values("min", _side(self._tables.extremes, 1, self.index))

    def _values(self, place: str, row: tuple[Array, ...]) -> Values:
        def stresses() -> dict[str, Any]:
            return as_keys(Stresses(*_side(self._tables.stresses, _PLACES[place], self.index)), place)

        return self._tables.values(*row).with_stresses(reader(self._tables.frame, self.index, stresses))

    def __repr__(self) -> str:
        return f"MemberValues(start={self.start}, end={self.end}, max={self.max}, min={self.min})"


@compiled
def _is_ok(status: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    return status == Status.OK


@compiled
def column(table: Float[Array, "*batch row column"], index: int) -> tuple[Array, ...]:
    return tuple(jnp.moveaxis(table[..., index], -1, 0))


@compiled
def _over_members(table: Float[Array, "*batch 3 row column"]) -> tuple[Array, ...]:
    return tuple(jnp.moveaxis(table[..., 2, :, :], -2, 0))


@compiled
def _side(table: Float[Array, "*batch 2 row column"], side: int, index: int) -> tuple[Array, ...]:
    return column(table[..., side, :, :], index)


def for_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of one state for a batch of any shape, with NaN for the designs that failed."""

    def one(state: Shape, arguments: tuple) -> Any:
        return jax.tree.map(lambda a: a * nan_if_failed(state.status), function(state, *arguments))

    one.__name__ = function.__name__
    program = for_each_design(one, shared=1, width=members_at_once(_MEMBERS_AT_ONCE))
    # Whatever else a subclass holds would only make another program of it.
    return lambda of, *given: program(Shape(of.status, of.frame, of.node_displacements, of.fields), given)


def _member_table(find: Callable[[MemberFields], tuple[Any, Any]]) -> Callable[[Shape], Array]:
    """A single design's members are padded to a multiple of `_PADDING`, so that edits of a model share one trace."""
    table = compiled(lambda fields: jnp.array(find(fields)))

    def padded(state: Shape) -> Array:
        count = len(state.frame.layout.members)
        return table(state.fields.of_members(np.arange(count + -count % _PADDING) % count))[..., :count]

    of_one, of_batch = for_each(padded), for_each(lambda state: table(state.fields))
    return lambda state: (of_batch if np.ndim(state.status) or is_traced(state.node_displacements) else of_one)(state)


end_values = _member_table(lambda fields: fields.ends())
_extremes = _member_table(lambda fields: fields.extremes())


def require_on_member(frame: Frame, member: int, distance: Any) -> None:
    """Only the known numbers of one design can be checked."""
    if is_traced(distance) or is_traced(frame.numbers) or np.ndim(frame.numbers) > 1:
        return
    frame, distance = jax.device_get(frame), np.asarray(distance)
    with np.errstate(all="ignore"):
        length = geometry.lengths(frame)[member]
        for off in distance[~(abs(distance / length - 0.5) <= 0.5 + geometry.ROUNDING) & (length > 0)]:
            where = frame.describe("members", member)
            raise ModelError(f"s = {off:.12g} is off {where}, which runs from 0 to {length:.12g}.")


@for_each
def sample(state: Shape, member: Int[Array, "*#point"], distance: Float[Array, "*point"]) -> Values:
    """The values at any points of any members, in one call."""
    shape, member, distance = distance.shape, jnp.broadcast_to(member, distance.shape).ravel(), distance.ravel()
    xi = geometry.relative_position(distance, geometry.lengths(state.frame)[member])
    on_member = jnp.where((xi >= 0) & (xi <= 1), 1.0, jnp.nan)
    return state.kinds.values(*((on_member * a).reshape(shape) for a in state.fields.along(member, xi)))


@for_each
def sample_stresses(state: Shape, member: Int[Array, "*#point"], distance: Float[Array, "*point"]) -> Stresses:
    members = jnp.broadcast_to(member, distance.shape).ravel()
    xi = geometry.relative_position(distance.ravel(), geometry.lengths(state.frame)[members])
    found = jnp.where((xi >= 0) & (xi <= 1), 1.0, jnp.nan) * stresses_at(state.frame, state.fields, members, xi)
    return Stresses(*found.reshape(4, *distance.shape))


@for_each
def stress_table(state: Shape) -> Float[Array, "3 4 member"]:
    """As `member_stresses`, and NaN where a section does not give one."""
    layout = state.frame.layout
    known = np.repeat([has_stresses(layout), has_stresses(layout, shear=True)], 2, axis=0)
    return jnp.where(known, member_stresses(state.frame, state.fields), jnp.nan)


class PathState(State):
    """An equilibrium, with its load factor and, under dead loads, the number of its unstable modes."""

    factor: Float[Array, "*batch"]
    unstable_modes: Int[Array, "*batch"]

    def to_dict(self) -> dict[str, Any]:
        state = self.dict_without_stresses()
        known = self.stable is not None and bool(self.conservative)
        return {"factor": float(self.factor), "unstable_modes": int(self.unstable_modes) if known else None} | state
