"""Whether a branch has come back to the point from which it set out. Arrays end in an axis of designs."""

from typing import NamedTuple

from jaxbeam.analyses.path.footholds import Arrival, Foothold
from jaxbeam.analyses.path.metric import Point, Ruler, between
from jaxbeam.numerics.arrays import Lanes, Mask, divide

# How near a step must pass, as a share of its length. The cubic through its ends is ten times nearer to the branch.
_NEAR = 5e-3


class Origin(NamedTuple):
    """The start of a branch and its tangent there, at the members' ends alone, as the mesh changes on the way."""

    point: Point
    tangent: Point

    @staticmethod
    def at(foothold: Foothold) -> "Origin":
        return Origin(_at_ends(foothold.point), _at_ends(foothold.tangent))

    def is_passed(self, ruler: Ruler, last: Foothold, step: Arrival) -> Mask:
        """By this step, and in the direction in which it was left."""
        ruler, (start, end) = ruler._replace(intervals=1 + 0 * ruler.intervals), map(Origin.at, (last, step.foothold))

        def dot(a: Point, b: Point) -> Lanes:
            return ruler.dot(last.scales, a, b)

        chord = end.point.plus(-1.0, start.point)
        square = dot(chord, chord)
        share = divide(dot(self.point.plus(-1.0, start.point), chord), square)
        miss = self.point.plus(-1.0, between(*start, *end, step.length, share))
        across = dot(miss, miss) - divide(dot(miss, chord) ** 2, square)
        return (share > 0) & (share <= 1) & (across < _NEAR**2 * square) & (dot(self.tangent, chord) > 0)


def _at_ends(point: Point) -> Point:
    return point._replace(unknowns=point.unknowns._replace(starts=point.unknowns.starts[:1]))
