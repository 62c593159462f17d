"""The results of `buckling` and `vibration`."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.analyses.result import Result
from jaxbeam.analyses.state import Shape, for_each
from jaxbeam.numerics.compiling import compiled


class Modal(Result):
    """Eigenvalues and their modes."""

    shapes: Shape  # of any scale, with the modes on the axis after the batch's

    @property
    def modes(self) -> tuple[Shape, ...]:
        """Each is scaled so that its largest translation along x or y is +1."""
        shapes, axis = _scaled(self.shapes), np.ndim(self.status)
        return tuple(_take(shapes, i, axis=axis) for i in range(shapes.status.shape[axis]))

    @abc.abstractmethod
    def table(self) -> tuple[str, list[dict[str, float]]]:
        """A heading, and the numbers that describe each mode, the eigenvalue first."""

    def _dict(self, key: str, values: Array) -> dict[str, Any]:
        status = self._single_status("to_dict").name.lower()
        modes = [mode.to_dict() for mode in self.modes]
        return {"title": self.title, "status": status, key: np.asarray(values).tolist(), "modes": modes}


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
        rows = [
            {"omega": omega, "frequency": omega / math.tau, "period": math.tau / omega} for omega in self.omega.tolist()
        ]
        return "Natural frequencies", rows


@compiled
def _take(shapes: Shape, index: int, *, axis: int) -> Shape:
    return jax.tree.map(lambda a: jnp.take(a, index, axis), shapes)


@for_each
def _peak(shape: Shape) -> Float[Array, ""]:
    highest, lowest = shape.fields.extremes()
    peaks = jnp.stack([highest.ux, highest.uy, lowest.ux, lowest.uy], axis=1).ravel()
    # Of peaks that are equal but for rounding, always the same one.
    return peaks[jnp.argmax(abs(peaks) >= (1 - 1e-7) * abs(peaks).max())]


@compiled
def _scaled(shapes: Shape) -> Shape:
    peak, fields = _peak(shapes)[..., None, None], shapes.fields
    starts, end = fields.starts.at[..., 1, :].divide(peak[..., None]), fields.end.at[..., 1, :].divide(peak)
    new = shapes.node_displacements / peak, starts, end
    return eqx.tree_at(lambda s: (s.node_displacements, s.fields.starts, s.fields.end), shapes, new)
