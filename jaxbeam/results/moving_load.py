"""The result of `moving_load`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbeam.model.frame import Frame
from jaxbeam.results.result import ByName, Result
from jaxbeam.results.state import VALUE_TYPES


class Bounds(NamedTuple):
    max: Any
    min: Any


class MovingLoad(Result):
    """The envelopes of a frame under traffic and its own loads. They have a value for each station along the path."""

    frame: Frame
    positions: Float[Array, "*batch station"]  # along the path. Where two members meet, each has one.
    M: Bounds
    V: Bounds
    node_reactions: Bounds  # by degree of freedom and support

    @property
    def reactions(self) -> ByName[Bounds]:
        """By supported node, the `max` and the `min` of each component."""
        layout = self.frame.layout
        kind = VALUE_TYPES[layout.dimension].reaction
        names = {self.frame.names.nodes[i]: k for k, i in enumerate(layout.supports)}

        def bounds(column: int) -> Bounds:
            return Bounds(
                *(kind(*(side[..., row, column] for row in range(side.shape[-2]))) for side in self.node_reactions)
            )

        return ByName("supported node", names, bounds)

    def to_dict(self) -> dict[str, Any]:
        heading = self._heading()
        along = {
            key: {side: np.asarray(a).tolist() for side, a in getattr(self, key)._asdict().items()} for key in "MV"
        }
        reactions = {
            node: {side: {key: float(a) for key, a in row._asdict().items()} for side, row in bounds._asdict().items()}
            for node, bounds in self.reactions.items()
        }
        return heading | {"positions": np.asarray(self.positions).tolist(), **along, "reactions": reactions}
