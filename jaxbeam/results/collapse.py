"""The result of `collapse`, whichever solver gave it: hinges, and the events at which they form and unload."""

import abc
import dataclasses
import enum
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.model.notes import cache_of
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, is_traced, tree_take
from jaxbeam.numerics.planar import arc_chord
from jaxbeam.results.result import PaddedTable, Result, Rows, named
from jaxbeam.results.state import State
from jaxbeam.runtime.compiling import compiled

KINDS = ("mechanism", "instability", "rotation_limit", "rising")
TURNS = 1e-7  # a hinge that turns less than this fraction of the greatest is no part of the mechanism

PostProcessed = TypeVar("PostProcessed")


class Ending(enum.IntEnum):
    """Why a pushover ends."""

    UNTIL, PEAK, ROTATION_LIMIT, SQUASH = range(4)


ENDINGS = tuple(ending.name.lower() for ending in Ending)


@dataclasses.dataclass(frozen=True)
class Spot:
    """Where a hinge is."""

    number: Counts  # of the hinge, from 1 in the order of forming
    member: Any  # its name, or an array of names for a batch; None if traced
    member_index: Counts = dataclasses.field(repr=False)
    at: Lanes  # the distance from the member's start
    x: Lanes
    y: Lanes
    moment: Lanes

    def to_dict(self) -> dict[str, Any]:
        shown = [field.name for field in dataclasses.fields(self) if field.repr]
        return {name: np.asarray(getattr(self, name)).item() for name in shown}


@dataclasses.dataclass(frozen=True)
class Hinge(Spot):
    rotation: Lanes  # plastic, with the sign of the moment
    yielding: Mask  # false once it has unloaded


@dataclasses.dataclass(frozen=True)
class Event(Spot):
    """A hinge forms or unloads."""

    kind: Any  # "form" or "unload", like `member`
    forms: Mask = dataclasses.field(repr=False)
    factor: Lanes
    held: Lanes  # the fraction of the constant loads that is on; the factor is 0 until that is 1
    _state: Callable[[], State] = dataclasses.field(repr=False)
    _hinges: Callable[[], Rows[Hinge]] = dataclasses.field(repr=False)

    @property
    def state(self) -> State:
        return self._state()

    @property
    def hinges(self) -> Rows[Hinge]:
        """All that have formed so far, with their positions and rotations at this event."""
        return self._hinges()

    def to_dict(self) -> dict[str, Any]:
        fields = super().to_dict()
        first = {key: fields[key] for key in ("kind", "factor")}
        return (
            first
            | fields
            | {"hinges": [hinge.to_dict() for hinge in self.hinges], "state": self.state.dict_without_stresses()}
        )


@dataclasses.dataclass(frozen=True)
class SpaceSpot(Spot):
    """Its stress resultants are about the principal axes, and `moment` is M."""

    z: Lanes
    N: Lanes
    My: Lanes
    T: Lanes


@dataclasses.dataclass(frozen=True)
class SpaceHinge(SpaceSpot, Hinge):
    """Like `rotation`, these are plastic, and work on `My`, `T` and `N`."""

    rotation_y: Lanes
    twist: Lanes
    extension: Lanes


@dataclasses.dataclass(frozen=True)
class SpaceEvent(SpaceSpot, Event):
    pass


class Collapse(Result):
    """How a frame reaches its mechanism, or loses its stability."""

    known_as = "Collapse"

    frame: Frame
    factor: Float[Array, "*batch"]

    @property
    def kind_index(self) -> Int[Array, "*batch"]:
        return _first_kind(self.status)

    @property
    def unstable(self) -> Bool[Array, "*batch"]:
        """Whether it loses its stability before there is a mechanism."""
        return _is_instability(self.kind_index)

    @property
    def kind(self) -> Any:
        """What sets the factor: "mechanism" or "instability"; without a peak, "rotation_limit" or "rising".

        It is an array of them for a batch, and None if traced.
        """
        return named(KINDS, self.kind_index)

    @property
    @abc.abstractmethod
    def events(self) -> Rows[Event]:
        """The events in order. Hinges that form together are separate events at one factor."""

    @property
    @abc.abstractmethod
    def mechanism(self) -> Rows[Hinge]:
        """The hinges that turn at collapse. Their rotations are rates, of which the greatest is 1 in size."""

    @property
    @abc.abstractmethod
    def state(self) -> State:
        """The state at collapse."""

    @property
    @abc.abstractmethod
    def utilisation(self) -> Float[Array, "*batch"]:
        """The largest fraction of its strength that any section carries at collapse."""

    @property
    @abc.abstractmethod
    def reached(self) -> Float[Array, "*batch case"]:
        """Where the search ended, even if it failed: the fraction of any constant loads, and the load factor."""

    @abc.abstractmethod
    def steps(self) -> Iterator[tuple[float, State]]:
        """The load factor and the state after each of the solver's steps, for one design."""

    def to_dict(self) -> dict[str, Any]:
        return self._heading() | {
            "kind": self.kind,
            "factor": float(self.factor),
            "utilisation": float(self.utilisation),
            "events": [event.to_dict() for event in self.events],
            "mechanism": [hinge.to_dict() for hinge in self.mechanism],
            "state": self.state.dict_without_stresses(),
        }

    def _post_processed(self, post_process: Callable[[Any], PostProcessed]) -> PostProcessed:
        """The history, which `post_process` works out when it is first asked for."""
        cache = cache_of(self)
        post = cache["history"] if "history" in cache else post_process(self)
        # What is traced must not outlive its transform.
        return post if any(map(is_traced, jax.tree.leaves(post))) else cache.setdefault("history", post)

    def _hinge(self, row: dict[str, Any], _: Counts) -> Hinge:
        return (SpaceHinge if "z" in row else Hinge)(**row, member=named(self.frame.names.members, row["member_index"]))

    def _events(
        self, table: PaddedTable, state: Callable[[Counts], State], hinges: Callable[[Counts], PaddedTable]
    ) -> Rows[Event]:
        def event(row: dict[str, Any], index: Counts) -> Event:
            return (SpaceEvent if "z" in row else Event)(
                **row,
                member=named(self.frame.names.members, row["member_index"]),
                kind=named(("unload", "form"), row["forms"]),
                _state=lambda: state(index).titled(self.title),
                _hinges=lambda: Rows(hinges(index), self._hinge),
            )

        return Rows(table, event)


@compiled
def _first_kind(status: Counts) -> Int[Array, "*batch"]:
    return jnp.zeros_like(status)


@compiled
def _is_instability(kind: Counts) -> Bool[Array, "*batch"]:
    return kind == KINDS.index("instability")


def spots(frame: Frame, number: Array, member: Array, xi: Array, moment: Array) -> dict[str, Array]:
    """The columns of a table of hinges."""
    xi, start = geometry.relative_position(xi, 1.0), geometry.end_points(frame)[:, 0]
    at, chord = geometry.lengths(frame)[member] * xi, geometry.chords(frame)[:, member] * xi
    if "arc" in frame.members:
        curvature = (frame.members["arc"] / geometry.lengths(frame))[member]
        chord = jnp.stack(arc_chord(tree_take(geometry.start_tangents(frame), member), at, curvature))
    place = dict(zip("xyz", start[:, member] + chord, strict=False))
    return {"number": number, "member_index": member, "at": at, **place, "moment": moment}


def space_spots(frame: Frame, number: Array, member: Array, xi: Array, resultants: Array) -> dict[str, Array]:
    """The `resultants` are N, M, −My and T."""
    N, moment, second, T = resultants
    return spots(frame, number, member, xi, moment) | {"N": N, "My": -second, "T": T}
