"""A plane frame as its symbols need it. A point of the plane is a complex number."""

from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxbeam.report.wireframe import Vectors, Wireframe

Points = Complex[np.ndarray, "*point"]


def xy(points: Points | complex) -> tuple[Any, Any]:
    return np.real(points), np.imag(points)


def as_complex(vectors: Vectors) -> Points:
    return vectors[..., 0] + 1j * vectors[..., 1]


class Outline:
    def __init__(self, wire: Wireframe) -> None:
        self.wire, self.nodes = wire, as_complex(wire.nodes)

    def point(self, member: Any, xi: Any) -> Points:
        return as_complex(self.wire.point(member, xi))

    def tangent(self, member: Any, xi: Any) -> Points:
        return as_complex(self.wire.axes(member, xi)[..., 0, :])

    def inward(self, node: int) -> complex:
        """The sum of the directions in which members leave a node."""
        member, end = np.nonzero(self.wire.ends == node)
        return complex(np.sum(self.tangent(member, end) * (1 - 2 * end)))
