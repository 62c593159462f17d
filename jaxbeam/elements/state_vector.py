"""The state at a section, and what carries it over one segment: the terms that all plane theories share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.errors import ModelError
from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.taylor import Power, horner


class StateVector(NamedTuple):
    """The state at a section, in global axes. The forces act on the face that looks along the member."""

    ux: Lanes
    uy: Lanes
    rz: Lanes
    fx: Lanes
    fy: Lanes
    m: Lanes

    @property
    def force(self) -> Vector:
        return Vector(self.fx, self.fy)

    def turned(self, by: Vector) -> "StateVector":
        move, force = Vector(self.ux, self.uy).turned(by), self.force.turned(by)
        return StateVector(move.x, move.y, self.rz, force.x, force.y, self.m)


class _WithStresses:
    """The stresses are no part of the tuple. They are worked out when they are asked for."""

    _read: Callable[[str], Any] | None = None

    def with_stresses(self, read: Callable[[str], Any]) -> Self:
        self._read = read
        return self

    def __getstate__(self) -> None:
        return None

    def _stress(self, key: str) -> Any:
        if self._read is None:
            raise ModelError(f"these values have left their result, as through jit or vmap. Take {key} before that.")
        return self._read(key)

    @property
    def stress(self) -> Any:
        """The normal stress at the extreme fibre: at a section the greater in size, with tension positive."""
        return self._stress("stress")

    @property
    def shear_stress(self) -> Any:
        """The greatest in the section, from shear and torsion."""
        return self._stress("shear_stress")

    @property
    def von_mises(self) -> Any:
        """The greatest in the section."""
        return self._stress("von_mises")


class _Values(NamedTuple):
    N: Lanes
    V: Lanes
    M: Lanes
    ux: Lanes
    uy: Lanes
    rz: Lanes
    pressure: Lanes


class Values(_Values, _WithStresses):
    """What is reported of a section.

    Axial force (tension positive), shear, bending moment, global displacements, and the force per length that the
    foundation applies along local y.
    """


class _SpaceValues(NamedTuple):
    N: Lanes
    V: Lanes
    Vz: Lanes
    T: Lanes
    My: Lanes
    M: Lanes
    B: Lanes
    ux: Lanes
    uy: Lanes
    uz: Lanes
    rx: Lanes
    ry: Lanes
    rz: Lanes
    warp: Lanes
    pressure: Lanes


class SpaceValues(_SpaceValues, _WithStresses):
    """What is reported of a section in space. V and M are along local y and about local z, as in a plane model.

    Vz is dMy/ds. T, about the shear centre, and My are right-handed on the face that looks along the member. The
    bimoment B is −E Cw times the rate of `warp`, which is the rate of twist.
    """

    def turned(self, angle: Lanes) -> Self:
        """With the shears and the moments in axes that are turned so far about x."""
        by = Vector.at_angle(-angle)
        (shear_y, Vz), (My, M) = Vector(-self.V, self.Vz).turned(by), Vector(self.My, self.M).turned(by)
        return self._replace(V=-shear_y, Vz=Vz, My=My, M=M)


class Tapers(NamedTuple):
    """What multiplies the properties: for a member a `Piecewise`, and for a segment a `Series`."""

    EA: Any = None
    EI: Any = None
    GAs: Any = None
    mass: Any = None
    depth: Any = None


class RodProperties(NamedTuple):
    """A member's properties. None stands for zero, and compiles to less. A stiffness that tapers is its least."""

    EA: Lanes
    EI: Lanes
    curvature: Lanes | None = None
    foundation: Lanes | None = None
    layer: Lanes | None = None  # the foundation's second parameter
    shear: Lanes | None = None  # the flexibility, 1/GAs
    tapers: Tapers = Tapers()
    steepness: Lanes | None = None  # the greatest relative change of a tapered property, per fraction of the member
    max_mass_ratio: Lanes | None = None  # the greatest value of the taper of the mass
    wavenumber: Lanes | None = None  # of a perturbation under no load, but for a foundation


class Trapezoid(NamedTuple):
    """A line load (qx, qy, m) at the start of a segment, and its change over the segment."""

    value: Float[Array, "3 *lanes"]
    change: Float[Array, "3 *lanes"]

    def coefficient(self, power: Power | int) -> Float[Array, "3 *lanes"]:
        return self.value * (power == 0) + self.change * (power == 1)


class FollowerAxes(NamedTuple):
    """How line loads are carried along: each has axes that turn by `follower` × rz + `local` × the undeformed angle."""

    follower: Float[Array, "load *lanes"]
    local: Float[Array, "load *lanes"]
    offset: Float[Array, "load *lanes"] | None


class FollowerLoad(NamedTuple):
    """Line loads that change direction along a segment, in their own axes."""

    loads: Trapezoid
    follower_axes: FollowerAxes


class ExtraLoads(NamedTuple):
    """What else acts on a segment."""

    varying: Float[Array, "power 2 *lanes"] | None = None  # a dead load in global axes that is no trapezoid
    thermal: Trapezoid | None = None  # the free strain, and the free curvature before the taper of the depth
    plastic_curvature: Trapezoid | None = None
    plastic_strain: Lanes | None = None


class Expansion(NamedTuple):
    end: StateVector
    last_term: StateVector
    terms: StateVector  # in powers of the fraction of the segment passed, without the last
    strain: Lanes  # axial, at the start
    axial: Lanes  # the force there

    def at(self, at: Lanes) -> StateVector:
        """The state within the segment, in the axes of `terms`, which are the theory's own."""
        pairs = zip(self.terms, self.last_term, strict=True)
        series = jnp.stack([jnp.concatenate([terms, last[None]]) for terms, last in pairs], axis=1)
        series = jnp.expand_dims(series, range(2, 2 + at.ndim - self.last_term.m.ndim))
        return StateVector(*horner(series, at))
