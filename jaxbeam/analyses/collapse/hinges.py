"""Hinges, and the events at which they form and unload."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbeam.analyses.rows import Rows
from jaxbeam.analyses.state import State
from jaxbeam.numerics.arrays import Counts, Lanes, Mask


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
    held: Lanes  # the share of the constant loads that is on; the factor is 0 until that is 1
    _state: Callable[[], State] = dataclasses.field(repr=False)
    _hinges: Callable[[], Rows[Hinge]] = dataclasses.field(repr=False)

    @property
    def state(self) -> State:
        return self._state()

    @property
    def hinges(self) -> Rows[Hinge]:
        """All that have formed so far, with their places and rotations at this event."""
        return self._hinges()

    def to_dict(self) -> dict[str, Any]:
        own = super().to_dict()
        first = {key: own[key] for key in ("kind", "factor")}
        return first | own | {"hinges": [hinge.to_dict() for hinge in self.hinges], "state": self.state.to_dict()}
