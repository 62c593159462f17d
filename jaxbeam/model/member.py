"""Members."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from jaxbeam.model.fields import FrozenDict, floats, name_of, words
from jaxbeam.model.section import Section
from jaxbeam.numerics.arrays import Number
from jaxbeam.runtime.records import Record

ENDS = ("start", "end")
# Directions that differ by a smaller angle are one.
PARALLEL = 1e-6
KINDS = ("beam", "bar", "tie", "strut")
SENSES = {"tie": 1.0, "strut": -1.0}  # of the axial force that each can carry
BOW_POINTS = tuple(i / 8 for i in range(1, 8))

# For a field whose columns are not simply its numbers.
_NOTE = {"note": True}


def _releases(given: Any) -> tuple[str, ...]:
    """Words such as "start", for a hinge, and "end.rx"."""
    if isinstance(given, Mapping):
        return tuple(f"{end}.{dof}" for end, dofs in given.items() for dof in words(dofs))
    return tuple(end for word in words(given) for end in (ENDS if word == "both" else (word,)))


class Member(Record):
    """A straight or circular bar between two nodes. It is one element, however it is loaded.

    Attributes:
        start: The node at which local x and the distance along the member begin.
        end: The other node.
        section: Its section.
        arc: The angle that a circular member turns through, positive about local z, less than 2π in size.
        foundation: Winkler modulus along local y: force per length per displacement.
        foundation_shear: The foundation's second parameter, Pasternak's: the shear force in its layer per slope.
        tensionless: The foundation lies on the side of local −y, and only pushes.
        springs: The rotational stiffness of a semi-rigid joint, by "start" or "end".
        release: The ends that are hinged: "start", "end" or "both". Or just what is freed, about the local axes:
            `{"start": ["ry", "rz"], "end": ["rx"]}`.
        z_axis: In a space model, a vector that is made normal to the member to give local z.
        kind: "beam"; "bar", with axial force only; "tie", a bar in tension only; or "strut", in compression only.
        roll: In a space model, the angle by which the section is turned about local x.
        offsets: By "start" or "end", the global vector from the node to the member's end: a rigid arm.
        mass: Mass per length beyond the section's own, such as a floor's. It has weight.
        bow: An initial imperfection for `second_order`: the rise of a half sine along local y, or one by "y" and "z".
            Seven values in place of a rise are those at the eighths of the length.
        twist: For large displacements in space, the angle by which the unloaded section turns about local x from
            the start to the end. The local axes turn with it.
    """

    start: str = eqx.field(converter=name_of, static=True)
    end: str = eqx.field(converter=name_of, static=True)
    section: Section
    arc: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    foundation: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    foundation_shear: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    tensionless: bool = eqx.field(default=False, static=True, kw_only=True)
    springs: dict[str, Number] = eqx.field(default_factory=FrozenDict, converter=floats, kw_only=True)
    release: tuple[str, ...] = eqx.field(default=(), converter=_releases, static=True, kw_only=True)
    z_axis: tuple[Number, Number, Number] | None = eqx.field(default=None, converter=floats, kw_only=True)
    kind: str = eqx.field(default="beam", static=True, kw_only=True)
    roll: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    offsets: dict[str, tuple[Number, ...]] = eqx.field(
        default_factory=FrozenDict, converter=floats, kw_only=True, metadata=_NOTE
    )
    mass: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    bow: Any = eqx.field(default=None, converter=floats, kw_only=True, metadata=_NOTE)
    twist: Number | None = eqx.field(default=None, converter=floats, kw_only=True)


_OPTIONS = operator.attrgetter(*(field.name for field in dataclasses.fields(Member) if field.kw_only))
_DEFAULTS = _OPTIONS(Member("", "", Section(1.0, 1.0)))


def is_plain(member: Member) -> bool:
    """Whether it was given nothing but its nodes and its section. Most members are, and need little checking."""
    return all(map(operator.is_, _OPTIONS(member), _DEFAULTS))
