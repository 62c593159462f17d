"""A static equilibrium: displacements, reactions, and the fields along members."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbeam.analyses.result import ByName, Result
from jaxbeam.analyses.status import Status
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Lanes, is_traced


class Displacement(NamedTuple):
    """In global axes. The rotation accumulates, and is zero at a node where every member is released."""

    ux: Lanes
    uy: Lanes
    rz: Lanes


class Reaction(NamedTuple):
    """What a support applies to the structure, in global axes."""

    fx: Lanes
    fy: Lanes
    mz: Lanes


class Values(NamedTuple):
    """Axial force (tension positive), shear, bending moment, and global displacements at a section."""

    N: Lanes
    V: Lanes
    M: Lanes
    ux: Lanes
    uy: Lanes
    rz: Lanes


class Fields(eqx.Module):
    """How one theory gives the values inside members. A place runs from 0 to 1 along a member."""

    @abc.abstractmethod
    def ends(self) -> tuple[Values, Values]:
        """Just inside the start and the end of every member."""

    @abc.abstractmethod
    def along(self, member: Int[Array, " point"], place: Float[Array, " point"]) -> Values:
        """Just beyond a point load, unless it is on the member's end."""

    @abc.abstractmethod
    def extremes(self) -> tuple[Values, Values]:
        """The highest and the lowest of each field in every member."""


class State(Result):
    """An equilibrium of a plane frame."""

    frame: Frame
    title: str = eqx.field(static=True)
    conservative: Bool[Array, "*batch"]  # no load follows
    node_displacements: Float[Array, "*batch 3 node"]
    node_reactions: Float[Array, "*batch 3 node"]
    fields: Fields

    @property
    def displacements(self) -> ByName[Displacement]:
        names = {name: i for i, name in enumerate(self.frame.layout.nodes)}
        return ByName("node", names, lambda i: Displacement(*_column(self.node_displacements, i)))

    @property
    def reactions(self) -> ByName[Reaction]:
        names = {self.frame.layout.nodes[i]: i for i in self.frame.layout.supports}
        return ByName("supported node", names, lambda i: Reaction(*_column(self.node_reactions, i)))

    @property
    def members(self) -> ByName["MemberValues"]:
        names = {name: i for i, name in enumerate(self.frame.layout.members)}
        return ByName("member", names, functools.partial(MemberValues, _Tables(self)))

    @property
    def stable(self) -> Bool[Array, "*batch"] | None:
        """Whether the structure would stay in this state; false too if the analysis failed.

        None if that is not known: statics can find the divergence of a frame under follower loads, but not its flutter.
        Under a transform, any load that has a `follower` makes it None.
        """
        holds = self.status == Status.OK
        if not any("follower" in columns for columns in self.frame.layout.tables.values()):
            return holds
        return None if is_traced(holds) or np.any(holds & ~self.conservative) else holds

    def displacement(self, node: str) -> Displacement:
        return self.displacements[node]

    def reaction(self, node: str) -> Reaction:
        return self.reactions[node]

    def along(self, member: str, s: ArrayLike) -> Values:
        """The values at the undeformed distance `s` from a member's start: a number, or an array of any shape.

        At a point load they are those just beyond it. A distance off the member raises or, if traced, gives NaN.
        """
        index, distance = self.members[member].index, jnp.asarray(s, dtype=float)
        if not (is_traced(distance) or is_traced(self.status) or is_traced(self.frame.numbers) or np.ndim(self.status)):
            self._check_distance(index, np.asarray(distance))
        values = sample(self, np.full(distance.size, index), distance.ravel())
        return Values(*(a.reshape(np.shape(self.status) + distance.shape) for a in values))

    def _check_distance(self, member: int, distance: np.ndarray) -> None:
        frame = jax.device_get(self.frame)
        with np.errstate(all="ignore"):
            length = geometry.lengths(frame)[member]
            for off in distance[~(abs(distance / length - 0.5) <= 0.5 + geometry.ROUNDING) & (length > 0)]:
                place = frame.layout.place("members", member)
                raise ModelError(f"s = {off:.12g} is off {place}, which runs from 0 to {length:.12g}.")

    def to_dict(self) -> dict[str, Any]:
        status = self._single_status("to_dict")
        layout, stable, tables = self.frame.layout, self.stable, _Tables(self)
        displacements, reactions = (np.asarray(a).T.tolist() for a in (self.node_displacements, self.node_reactions))
        rows = np.concatenate([tables.ends, tables.extremes]).transpose(2, 0, 1).tolist()
        return {
            "title": self.title,
            "status": status.name.lower(),
            "stable": None if stable is None else bool(stable),
            "displacements": {
                n: Displacement(*row)._asdict() for n, row in zip(layout.nodes, displacements, strict=True)
            },
            "reactions": {layout.nodes[i]: Reaction(*reactions[i])._asdict() for i in layout.supports},
            "members": {
                name: {
                    key: Values(*row)._asdict() for key, row in zip(("start", "end", "max", "min"), own, strict=True)
                }
                for name, own in zip(layout.members, rows, strict=True)
            },
        }


class _Tables:
    """The members' values, each worked out when it is first asked for."""

    def __init__(self, state: State) -> None:
        self._state = state

    @functools.cached_property
    def ends(self) -> Float[Array, "*batch 2 6 member"]:
        return _ends(self._state)

    @functools.cached_property
    def extremes(self) -> Float[Array, "*batch 2 6 member"]:
        return _extremes(self._state)


class MemberValues:
    """One member's values just inside its `start` and `end`, and each field's exact `max` and `min` along it."""

    def __init__(self, tables: _Tables, index: int) -> None:
        self._tables, self.index = tables, index

    @property
    def start(self) -> Values:
        return Values(*_column(self._tables.ends[..., 0, :, :], self.index))

    @property
    def end(self) -> Values:
        return Values(*_column(self._tables.ends[..., 1, :, :], self.index))

    @property
    def max(self) -> Values:
        return Values(*_column(self._tables.extremes[..., 0, :, :], self.index))

    @property
    def min(self) -> Values:
        return Values(*_column(self._tables.extremes[..., 1, :, :], self.index))

    def __repr__(self) -> str:
        return f"MemberValues(start={self.start}, end={self.end}, max={self.max}, min={self.min})"


@jax.jit
def _column(table: Float[Array, "*batch row column"], index: int) -> tuple[Array, ...]:
    return tuple(jnp.moveaxis(table[..., index], -1, 0))


def _for_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of one state for a batch of any shape, with NaN for the designs that failed."""

    def one(state: State, arguments: tuple) -> Any:
        solved = (state.status == Status.OK) | (state.status == Status.UNSTABLE)
        return jax.tree.map(lambda a: a * jnp.where(solved, 1.0, jnp.nan), function(state, *arguments))

    def batched(state: State, *arguments: Any) -> Any:
        mapped = one
        for _ in range(state.status.ndim):
            mapped = jax.vmap(mapped, in_axes=(0, None))
        return mapped(state, arguments)

    return jax.jit(batched)


@_for_each
def _ends(state: State) -> Array:
    return jnp.array(state.fields.ends())


@_for_each
def _extremes(state: State) -> Array:
    return jnp.array(state.fields.extremes())


@_for_each
def sample(state: State, member: Int[Array, " point"], distance: Float[Array, " point"]) -> Values:
    """The values at any points of any members, in one call."""
    place = geometry.share_of(distance, geometry.lengths(state.frame)[member])
    on_member = jnp.where((place >= 0) & (place <= 1), 1.0, jnp.nan)
    return Values(*(on_member * a for a in state.fields.along(member, place)))
