"""Members."""

import equinox as eqx

from jaxbeam.model.fields import FrozenDict, floats, words
from jaxbeam.model.section import Section
from jaxbeam.numerics.arrays import Number
from jaxbeam.runtime.records import Record

ENDS = ("start", "end")
# Directions that differ by a smaller angle are one.
PARALLEL = 1e-6


class Member(Record):
    """A straight or circular bar between two nodes. It is one element, however it is loaded.

    Attributes:
        start: The node at which local x and the distance along the member begin.
        end: The other node.
        section: Its section.
        arc: The angle that a circular member turns through, anticlockwise positive, less than 2π in size.
        foundation: Winkler modulus along local y: force per length per displacement.
        foundation_shear: The foundation's second parameter, Pasternak's: the shear force in its layer per slope.
        tensionless: The foundation lies on the side of local −y, and only pushes.
        springs: The rotational stiffness of a semi-rigid joint, by "start" or "end".
        release: The ends that are hinged, from "start" and "end".
        z_axis: In a space model, a vector that is made normal to the member to give local z.
    """

    start: str = eqx.field(static=True)
    end: str = eqx.field(static=True)
    section: Section
    arc: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    foundation: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    foundation_shear: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    tensionless: bool = eqx.field(default=False, static=True, kw_only=True)
    springs: dict[str, Number] = eqx.field(default_factory=FrozenDict, converter=floats, kw_only=True)
    release: tuple[str, ...] = eqx.field(default=(), converter=words, static=True, kw_only=True)
    z_axis: tuple[Number, Number, Number] | None = eqx.field(default=None, converter=floats, kw_only=True)
