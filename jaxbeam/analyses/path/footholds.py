"""The last point of a path that stands, from which the next step sets out. Arrays end in an axis of designs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.analyses.path.correcting import Iterate
from jaxbeam.analyses.path.crossing import Signs
from jaxbeam.analyses.path.metric import Point, Ruler, Scales, between
from jaxbeam.analyses.shooting.equations import Unknowns
from jaxbeam.numerics.arrays import Lanes, Mask, choose, divide


class Foothold(NamedTuple):
    point: Point
    tangent: Point  # of unit length
    signs: Signs
    mode: Unknowns
    earlier: tuple[Lanes, Lanes]  # the distance back to the one before, and its softness
    scales: Scales

    def grown(self, ruler: Ruler) -> "Foothold":
        """With scales that allow for its own point."""
        scales = ruler.grown(self.scales, self.point)
        stretch = jnp.sqrt(ruler.dot(scales, self.tangent, self.tangent))
        tangent, earlier = self.tangent.times(divide(1.0, stretch)), (self.earlier[0] * stretch, self.earlier[1])
        signs = self.signs._replace(slope=tangent.factor / scales.factor)
        return self._replace(tangent=tangent, signs=signs, earlier=earlier, scales=scales)

    def shrunk(self, share: float) -> "Foothold":
        return self._replace(tangent=self.tangent.times(share), scales=jax.tree.map(lambda a: share * a, self.scales))


class Arrival(NamedTuple):
    """An iterate as a foothold, in the scales of the last one."""

    foothold: Foothold
    length: Lanes  # of the chord
    bend: Lanes  # the greater of its angles with the two tangents

    def reversed(self, mask: Mask) -> "Arrival":
        foothold, sign = self.foothold, jnp.where(mask, -1.0, 1.0)
        signs = foothold.signs._replace(slope=sign * foothold.signs.slope)
        return self._replace(foothold=foothold._replace(tangent=foothold.tangent.times(sign), signs=signs))

    def within(self, ruler: Ruler, last: Foothold, share: Lanes) -> tuple[Point, Unknowns]:
        """The point and the mode at a share of the step."""
        new, side = self.foothold, jnp.sign(ruler.work(last.mode, self.foothold.mode))
        mode = jax.tree.map(lambda a, b: a * (1 - share) + b * side * share, last.mode, new.mode)
        return between(last.point, last.tangent, new.point, new.tangent, self.length, share), mode


def arrival(ruler: Ruler, last: Foothold, found: Iterate, starting: Mask, resting: Mask, last_factor: Lanes) -> Arrival:
    """A `starting` path heads for `last_factor`, or upwards if that is zero. A `resting` one has not moved."""
    scales = choose(starting, _first_scales(ruler, found.rate, last_factor), last.scales)
    chord, tangent = found.point.plus(-1.0, last.point), ruler.unit(scales, found.rate)
    length = jnp.sqrt(ruler.dot(scales, chord, chord))
    along = ruler.dot(scales, tangent, choose(resting, last.tangent, chord))
    tangent = tangent.times(jnp.where(jnp.where(starting, last_factor, along) < 0, -1.0, 1.0))
    cosine = divide(jnp.minimum(abs(along), ruler.dot(scales, last.tangent, chord)), length)

    signs = Signs(found.negatives, tangent.factor / scales.factor, found.softness, found.pure)
    earlier = choose(resting, (last.earlier[0], found.softness), (length * ~starting, last.signs.softness))
    foothold = Foothold(found.point, tangent, signs, found.mode, earlier, scales)
    return Arrival(foothold, length, jnp.arccos(jnp.clip(cosine, -1, 1)))


def _first_scales(ruler: Ruler, rate: Point, last_factor: Lanes) -> Scales:
    """Of the load at which, in linear theory, a member turns by 0.3 or nears its buckling load."""
    rates = ruler.sizes(rate.unknowns)
    speed = jnp.maximum(rates.max(0) / 0.3, ruler.thrust(rate.unknowns))
    span = 1 / jnp.where(speed > 0, speed, 1.0)
    span = jnp.where(last_factor != 0, jnp.minimum(span, abs(last_factor)), span)
    return ruler.grown(Scales(jnp.full_like(rates, 1e-150), span), rate.times(span))


def on_branch(ruler: Ruler, last: Foothold, point: Point, mode: Unknowns) -> Foothold:
    """Leave a bifurcation along its mode, at a right angle to the old path, so that no step can fall back on to that.

    Of the two ways, this is that in which the greatest motion is positive.
    """
    latent, motion = jnp.minimum(1.0, ruler.thrust(point.unknowns)), last.scales.motion.max(0)
    motion = jnp.where(motion < 1e-2 * latent, 0.2 * latent, motion)
    scales = Scales(motion + 0 * last.scales.motion, last.scales.factor)
    old, new = ruler.unit(scales, last.tangent), Point(mode, 0 * point.factor)
    new = ruler.unit(scales, new.plus(-ruler.dot(scales, old, new), old))
    moves = ruler.motion(mode)[:, :3].reshape(-1, len(latent))
    tangent = new.times(jnp.where(moves.max(0) >= -(1 - 1e-4) * moves.min(0), 1.0, -1.0))
    return last._replace(point=point, tangent=tangent, scales=scales, signs=last.signs._replace(softness=0 * latent))
