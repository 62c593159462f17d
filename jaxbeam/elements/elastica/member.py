"""A member that follows the elastica's equations."""

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.cut import Cut, Expansion, Values
from jaxbeam.elements.elastica.segment import expand
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.planar import Vector

ORDER = 12


class Elastica(Beam):
    def cross(self, cut: Cut, first: Counts, last: Counts) -> Cut:
        if self.points is None:
            return cut
        (fx, fy, couple), follower, arm = self.points.between(first, last), self.points.follower, self.points.arm
        force = Vector(fx, fy) if follower is None else Vector(fx, fy).turned(Vector.at_angle(follower * cut.rz))
        if arm is not None:
            couple += arm.turned(Vector.at_angle(cut.rz)).cross(force)
        return cut._replace(fx=cut.fx - force.x.sum(0), fy=cut.fy - force.y.sum(0), m=cut.m - couple.sum(0))

    def expand(
        self, cut: Cut, piece: Counts, place: Lanes, share: Lanes, *, order: int | None = None, reversible: bool = True
    ) -> Expansion:
        order, rod = order or ORDER, self.rod_over(piece, place, share)
        loads = *self.line_loads(piece, place, share), self.extras(piece, place, share, order)
        return expand(cut, self.axis(place), share * self.length, rod, *loads, order=order, reversible=reversible)

    def values(self, cut: Cut, place: Lanes) -> Values:
        axis = self.axis(place)
        tangent = axis.turned(Vector.at_angle(cut.rz))
        shear = self.layer_shear(cut.rz) - tangent.cross(cut.force)
        pressure = self.pressure(axis.cross(Vector(cut.ux, cut.uy)), cut.m, place)
        return Values(tangent.dot(cut.force), shear, cut.m, cut.ux, cut.uy, cut.rz, pressure)

    def values_within(self, expansion: Expansion, at: Lanes, place: Lanes) -> Values:
        return self.values(expansion.at(at), place)
