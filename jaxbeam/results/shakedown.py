"""The result of `shakedown`."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxbeam.model.frame import Frame
from jaxbeam.model.packing import indices
from jaxbeam.numerics.arrays import Lanes
from jaxbeam.results.collapse import SpaceSpot, Spot
from jaxbeam.results.result import ByName, PaddedTable, Result, Rows, named
from jaxbeam.results.state import column

FAILURES = ("incremental", "alternating")


class EndMoments(NamedTuple):
    start: Lanes
    end: Lanes


class Shakedown(Result):
    """The greatest load factor at which a frame, after some yielding, settles down to an elastic response."""

    known_as = "Shakedown"

    frame: Frame
    factor: Float[Array, "*batch"]
    alternates: Bool[Array, "*batch"]
    end_moments: Float[Array, "*batch 2 member"]
    critical: PaddedTable

    @property
    def kind(self) -> Any:
        """What happens above the factor: "incremental" collapse, or "alternating" plasticity. None if traced."""
        return named(FAILURES, self.alternates)

    @property
    def residual(self) -> ByName[EndMoments]:
        """Moments that need no load, and under which no section yields again. They are seldom the only ones."""
        return ByName("member", indices(self.frame.names.members), lambda i: EndMoments(*column(self.end_moments, i)))

    @property
    def sections(self) -> Rows[Spot]:
        """The sections that go on yielding above the factor."""
        names = self.frame.names.members
        return Rows(
            self.critical,
            lambda row, _: (SpaceSpot if "z" in row else Spot)(**row, member=named(names, row["member_index"])),
        )

    def to_dict(self) -> dict[str, Any]:
        return self._heading() | {
            "kind": self.kind,
            "factor": float(self.factor),
            "sections": [section.to_dict() for section in self.sections],
            "residual": {name: jax.tree.map(float, ends)._asdict() for name, ends in self.residual.items()},
        }


class SelfStress(NamedTuple):
    """In a member of a space frame. `start` and `end` are M."""

    start: Lanes
    end: Lanes
    My_start: Lanes
    My_end: Lanes
    N: Lanes
    T: Lanes


class SpaceShakedown(Shakedown):
    self_stress: Float[Array, "*batch 6 member"]

    @property
    def residual(self) -> ByName[Any]:
        return ByName("member", indices(self.frame.names.members), lambda i: SelfStress(*column(self.self_stress, i)))
