"""Vectors in the plane, as pairs of arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.numerics.arrays import Lanes, namespace


class Vector(NamedTuple):
    x: Lanes
    y: Lanes

    @staticmethod
    def at_angle(angle: Lanes) -> "Vector":
        return Vector(namespace(angle).cos(angle), namespace(angle).sin(angle))

    @property
    def mirrored(self) -> "Vector":
        """Its mirror image about the x axis. Turning by it undoes turning by this one."""
        return Vector(self.x, -self.y)

    def turned(self, by: "Vector") -> "Vector":
        """Turn anticlockwise by the angle of the unit vector `by`: the product of two complex numbers."""
        return Vector(self.x * by.x - self.y * by.y, self.x * by.y + self.y * by.x)

    def dot(self, other: "Vector") -> Lanes:
        return self.x * other.x + self.y * other.y

    def cross(self, other: "Vector") -> Lanes:
        return self.x * other.y - self.y * other.x


def chord_ratio(angle: Any) -> Any:
    """Chord over length of a circular arc that turns through `angle`, with right derivatives at zero."""
    xp = namespace(angle)
    small = abs(angle) < 0.1
    half = xp.where(small, 1.0, angle / 2)
    square = angle**2 / 4
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return xp.where(small, series, xp.sin(half) / half)


def arc_chord(tangent: Vector, length: Lanes, curvature: Lanes | float) -> Vector:
    """The chord from the start to the end of a circular arc that sets out along `tangent`."""
    angle = curvature * length
    direction, chord = tangent.turned(Vector.at_angle(angle / 2)), length * chord_ratio(angle)
    return Vector(chord * direction.x, chord * direction.y)


@jax.custom_jvp
def change_by_turn(angle: Lanes) -> Vector:
    """(cos − 1, sin), to all digits. XLA finds a tangent once, but a sine anew for each direction of a derivative."""
    tangent = jnp.tan(angle / 2)
    return Vector(-2 * tangent**2 / (1 + tangent**2), 2 * tangent / (1 + tangent**2))


@change_by_turn.defjvp
def _(primals: tuple[Lanes], tangents: tuple[Lanes]) -> tuple[Vector, Vector]:
    change = change_by_turn(*primals)
    return change, Vector(-change.y * tangents[0], (1 + change.x) * tangents[0])
