"""The tuples in which a state reports its nodes and members, in a plane and in space."""

from typing import Any, NamedTuple

from jaxbeam.elements.cut import SpaceValues, Values
from jaxbeam.numerics.arrays import Lanes


class Displacement(NamedTuple):
    """In global axes. The rotation accumulates, and is zero at a node where every member is released."""

    ux: Lanes
    uy: Lanes
    rz: Lanes


class Reaction(NamedTuple):
    """What a support applies to the structure, in global axes."""

    fx: Lanes
    fy: Lanes
    mz: Lanes


class SpaceDisplacement(NamedTuple):
    """In global axes. Where members meet at an angle, `warp` is that of the first."""

    ux: Lanes
    uy: Lanes
    uz: Lanes
    rx: Lanes
    ry: Lanes
    rz: Lanes
    warp: Lanes


class SpaceReaction(NamedTuple):
    fx: Lanes
    fy: Lanes
    fz: Lanes
    mx: Lanes
    my: Lanes
    mz: Lanes
    bimoment: Lanes  # which does work on `warp`


class Kinds(NamedTuple):
    displacement: Any
    reaction: Any
    values: Any


# By the number of coordinates of a node.
KINDS = {2: Kinds(Displacement, Reaction, Values), 3: Kinds(SpaceDisplacement, SpaceReaction, SpaceValues)}
