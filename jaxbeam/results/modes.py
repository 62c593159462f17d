"""The results of `buckling` and `vibration`."""

import abc
import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.model import geometry
from jaxbeam.results.result import Result, take
from jaxbeam.results.state import Shape, for_each
from jaxbeam.runtime.compiling import compiled

_EQUAL = 1e-7  # the difference of two peaks that is rounding
_ONLY_TWISTS = 1e-6  # a mode's translation, over its rotation times the shortest length


class Modal(Result):
    """Eigenvalues and their modes."""

    shapes: Shape  # of any scale, with the modes on the axis after the batch's

    @property
    def modes(self) -> tuple[Shape, ...]:
        """The modes, whose largest translation along a global axis is +1; or rotation, if one only twists."""
        shapes, axis = normalised(self.shapes), np.ndim(self.status)
        return tuple(take(shapes, i, axis=axis) for i in range(shapes.status.shape[axis]))

    @abc.abstractmethod
    def table(self) -> tuple[str, list[dict[str, float]]]:
        """A heading, and the numbers that describe each mode, the eigenvalue first."""

    def _dict(self, key: str, values: Array) -> dict[str, Any]:
        return self._heading() | {key: np.asarray(values).tolist(), "modes": [mode.to_dict() for mode in self.modes]}


class Buckling(Modal):
    factors: Float[Array, "*batch mode"]  # ascending

    def to_dict(self) -> dict[str, Any]:
        return self._dict("factors", self.factors)

    def table(self) -> tuple[str, list[dict[str, float]]]:
        return "Buckling load factors", [{"factor": factor} for factor in self.factors.tolist()]


class Vibration(Modal):
    omega: Float[Array, "*batch mode"]  # ascending, in radians per unit time

    def to_dict(self) -> dict[str, Any]:
        return self._dict("omega", self.omega)

    def table(self) -> tuple[str, list[dict[str, float]]]:
        omegas = self.omega.tolist()
        rows = [
            {"omega": omega, "frequency": omega / math.tau, "period": math.tau / omega if omega else math.inf}
            for omega in omegas
        ]
        return "Natural frequencies", rows


def shared_by_repeats(values: Float[Array, " mode"], repeats: Bool[Array, "mode mode"]) -> Float[Array, " mode"]:
    """The copies of a repeated eigenvalue have no derivatives of their own, so each takes their mean."""
    return jnp.sum(jnp.where(repeats, values, 0.0), axis=1) / repeats.sum(axis=1)


@for_each
def _peak(shape: Shape) -> Float[Array, ""]:
    highest, lowest = shape.fields.extremes()

    def greatest(names: list[str]) -> Array:
        peaks = jnp.stack([getattr(side, name) for side in (highest, lowest) for name in names], axis=1).ravel()
        # Of peaks that are equal but for rounding, always the same one.
        return peaks[jnp.argmax(abs(peaks) >= (1 - _EQUAL) * abs(peaks).max())]

    if shape.frame.layout.dimension == 2:
        return greatest(["ux", "uy"])
    move, turn = greatest(["ux", "uy", "uz"]), greatest(["rx", "ry", "rz"])
    return jnp.where(abs(move) > _ONLY_TWISTS * abs(turn) * geometry.lengths(shape.frame).min(), move, turn)


@compiled
def normalised(shapes: Shape) -> Shape:
    peak = _peak(shapes)
    moved = shapes.node_displacements / peak[..., None, None]
    return dataclasses.replace(shapes, node_displacements=moved, fields=shapes.fields.divided(peak))
