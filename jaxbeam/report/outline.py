"""The undeformed frame as a drawing needs it. A point of the plane is a complex number."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.planar import chord_ratio

Points = Complex[np.ndarray, "*point"]


def xy(points: Points | complex) -> tuple[Any, Any]:
    return np.real(points), np.imag(points)


class Outline:
    def __init__(self, frame: Frame) -> None:
        self.frame: Frame = jax.device_get(frame)
        x, y = np.asarray(geometry.coordinates(self.frame))
        self.nodes: Points = x + 1j * y
        self.ends = np.array(frame.layout.ends)
        self.lengths, self._arcs = np.asarray(geometry.lengths(self.frame)), np.asarray(self.frame.members["arc"])
        x, y = np.asarray(geometry.end_points(self.frame))
        self.tips: Points = x + 1j * y  # by end and member
        chords = self.tips[1] - self.tips[0]
        self._tangents = chords / abs(chords) * np.exp(-0.5j * self._arcs)
        spread = self.point(np.arange(len(chords))[:, None], np.linspace(0, 1, 9))
        self.size = float(max(map(np.ptp, xy(spread))))

    def point(self, member: Int[np.ndarray, "..."] | int, xi: Float[np.ndarray, "..."] | float) -> Points:
        """The point at the position `xi`, which runs from 0 to 1 along the member."""
        chord = self.lengths[member] * xi * chord_ratio(self._arcs[member] * xi)
        return self.tips[0, member] + chord * self.tangent(member, xi / 2)

    def tangent(self, member: Int[np.ndarray, "..."] | int, xi: Float[np.ndarray, "..."] | float) -> Points:
        return self._tangents[member] * np.exp(1j * self._arcs[member] * xi)

    def inward(self, node: int) -> complex:
        """The sum of the directions in which members leave a node."""
        member, end = np.nonzero(self.ends == node)
        return complex(np.sum(self.tangent(member, end) * (1 - 2 * end)))
