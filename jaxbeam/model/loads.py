"""Loads at nodes, at points of members and along members; gravity and temperature; and the factors of load cases."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax

from jaxbeam.model.fields import floats, name_of
from jaxbeam.model.support import Support
from jaxbeam.numerics.arrays import Number
from jaxbeam.runtime.records import Record

Intensity = Number | tuple[Number, Number]
_SIZES = (*(kind + axis for kind in "fqmg" for axis in "xyz"), "uniform", "difference", "difference_z", "settle")


class Load(Record):
    """What every load has.

    Attributes:
        constant: The load is applied first and held; the load factor does not scale it.
        case: The name of its load case, for combinations and shakedown.
    """

    constant: bool = eqx.field(default=False, static=True, kw_only=True)
    case: str | None = eqx.field(default=None, static=True, kw_only=True)


class Force(Load):
    """What forces and couples have.

    Attributes:
        follower: The share of the local rotation that the load turns by: 0 is dead, 1 follows fully.
            Left out, the load is dead and the compiled program is cheaper.
    """

    follower: Number | None = eqx.field(default=None, converter=floats, kw_only=True)


class ConcentratedLoad(Force):
    """Forces `fx fy fz` and couples `mx my mz` at one point."""

    fx: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    fy: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    fz: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    mx: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    my: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    mz: Number = eqx.field(default=0.0, converter=floats, kw_only=True)


class MemberLoad(Force):
    """What every load on a member has.

    Attributes:
        member: The member's name.
        local: The components are in the undeformed member's axes, not the global ones.
        offset: (y, z) of the point of action from the centroid. The arm turns with the section.
    """

    member: str = eqx.field(converter=name_of, static=True)
    local: bool = eqx.field(default=False, static=True, kw_only=True)
    offset: tuple[Number, Number] | None = eqx.field(default=None, converter=floats, kw_only=True)


class NodalLoad(ConcentratedLoad):
    """Forces and couples at a node, in global axes: `NodalLoad("B", fy=-10.0)`."""

    node: str = eqx.field(converter=name_of, static=True)


class PointLoad(ConcentratedLoad, MemberLoad):
    """Forces and couples at the distance `at` from a member's start: `PointLoad("AB", 2.5, fy=-10.0)`."""

    at: Number = eqx.field(converter=floats)


class LineLoad(MemberLoad):
    """Forces `qx qy qz` and couples `mx my mz` per undeformed length: `LineLoad("AB", qy=(-2.0, -8.0))`.

    Each is a number, or the first and last values of a trapezoid. `start` and `end` are the distances between
    which it acts; they default to the member's ends. With `projected`, each force is per length as seen from its own
    direction, as snow is per horizontal length.
    """

    qx: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    qy: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    qz: Intensity | None = eqx.field(default=None, converter=floats, kw_only=True)
    mx: Intensity | None = eqx.field(default=None, converter=floats, kw_only=True)
    my: Intensity | None = eqx.field(default=None, converter=floats, kw_only=True)
    mz: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    start: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    end: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    projected: bool = eqx.field(default=False, static=True, kw_only=True)


class Gravity(Load):
    """The weight of all members, from their density, and of the point masses: `Gravity(gy=-9.81)`."""

    gx: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    gy: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    gz: Number | None = eqx.field(default=None, converter=floats, kw_only=True)


class Temperature(Load):
    """A change of a member's temperature: `Temperature("AB", difference=(0.0, 20.0))`.

    Attributes:
        member: The member's name. Its section needs `expansion` and, for a difference, `depth`.
        uniform: The rise at the centroid: a number, or the first and last values.
        difference: Likewise, the rise on the face towards local +y less that on the other. It is linear between them.
        start: The distance at which it begins; by default the member's start.
        end: That at which it ends.
        difference_z: In space, the rise on the face towards local +z less that on the other. It needs a `width`.
    """

    member: str = eqx.field(converter=name_of, static=True)
    uniform: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    difference: Intensity | None = eqx.field(default=None, converter=floats, kw_only=True)
    start: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    end: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    difference_z: Intensity | None = eqx.field(default=None, converter=floats, kw_only=True)


AnyLoad = NodalLoad | PointLoad | LineLoad | Gravity | Temperature


def actions(loads: tuple[Any, ...], supports: Mapping[str, Support]) -> dict[str, Any]:
    """The loads and the supports that settle, by their names in an error."""
    settling = {f'the settlement at "{node}"': support for node, support in supports.items() if support.settle}
    return {f"load {number}": load for number, load in enumerate(loads, 1)} | settling


def times(action: Any, factor: Any) -> Any:
    """A load, or the settlement of a support."""
    sizes = {name: getattr(action, name) for name in _SIZES if hasattr(action, name)}
    return dataclasses.replace(action, **jax.tree.map(lambda size: size * factor, sizes))
