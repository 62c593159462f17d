"""The result of `collapse`, whichever solver gave it."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.collapse.hinges import Event, Hinge
from jaxbeam.analyses.result import Result, named
from jaxbeam.analyses.rows import Rows, Table
from jaxbeam.analyses.state import State
from jaxbeam.model import geometry
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Counts, is_traced
from jaxbeam.runtime.compiling import compiled

KINDS = ("mechanism", "instability")

Story = TypeVar("Story")


class Collapse(Result):
    """How a plane frame reaches its mechanism, or loses its stability."""

    frame: Frame
    factor: Float[Array, "*batch"]

    @property
    def unstable(self) -> Bool[Array, "*batch"]:
        """Whether it ends before there is a mechanism."""
        return _never(self.status)

    @property
    def kind(self) -> Any:
        """ "mechanism" or "instability"; an array of them for a batch, and None if traced."""
        return named(KINDS, self.unstable)

    @property
    @abc.abstractmethod
    def events(self) -> Rows[Event]:
        """In order. Hinges that form together are separate events at one factor."""

    @property
    @abc.abstractmethod
    def mechanism(self) -> Rows[Hinge]:
        """The hinges that turn at collapse. Their rotations are rates, of which the greatest is 1 in size."""

    @property
    @abc.abstractmethod
    def state(self) -> State:
        """At collapse."""

    @property
    @abc.abstractmethod
    def utilisation(self) -> Float[Array, "*batch"]:
        """The largest share of its strength that any section carries at collapse."""

    @property
    @abc.abstractmethod
    def reached(self) -> Float[Array, "*batch case"]:
        """Where the search ended, even if it failed: the share of any constant loads, and the load factor."""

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
            "state": self.state.to_dict(),
        }

    @functools.cached_property
    def _told(self) -> list[Any]:
        return []

    def _story(self, tell: Callable[[Any], Story]) -> Story:
        """The history, which `tell` works out when it is first asked for."""
        story = self._told[0] if self._told else tell(self)
        # A traced story must not outlive its transform.
        self._told[:] = [] if any(map(is_traced, jax.tree.leaves(story))) else [story]
        return story

    def _hinge(self, row: dict[str, Any], _: Counts) -> Hinge:
        return Hinge(**row, member=named(self.frame.names.members, row["member_index"]))

    def _events(self, table: Table, state: Callable[[Counts], State], hinges: Callable[[Counts], Table]) -> Rows[Event]:
        def event(row: dict[str, Any], index: Counts) -> Event:
            return Event(
                **row,
                member=named(self.frame.names.members, row["member_index"]),
                kind=named(("unload", "form"), row["forms"]),
                _state=lambda: state(index).titled(self.title),
                _hinges=lambda: Rows(hinges(index), self._hinge),
            )

        return Rows(table, event)


@compiled
def _never(status: Counts) -> Bool[Array, "*batch"]:
    return jnp.zeros_like(status, bool)


def spots(frame: Frame, number: Array, member: Array, place: Array, moment: Array) -> dict[str, Array]:
    """The columns of a table of hinges."""
    place, start = geometry.share_of(place, 1.0), geometry.coordinates(frame)[:, np.array(frame.layout.ends)[:, 0]]
    x, y = start[:, member] + geometry.chords(frame)[:, member] * place
    at = geometry.lengths(frame)[member] * place
    return {"number": number, "member_index": member, "at": at, "x": x, "y": y, "moment": moment}
