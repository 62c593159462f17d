"""The transfer function of one segment: the Taylor polynomial of the elastica's equations.

With e = (cos θ, sin θ) along the deformed axis, e0 along the undeformed one, and ε = F·e / EA:

    u' = (e − e0) + ε e      rz' = M / EI      F' = −q      M' = −(1 + ε) e × F − m

The unknowns are displacements, not positions, and e − e0 has a series of its own. So no digit is lost however
small the load is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.series import Power, Series, coefficient, extend, products
from jaxbeam.numerics.small import total


class Cut(NamedTuple):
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


class Rod(NamedTuple):
    """What is uniform along a member. None stands for zero, and compiles to less."""

    EA: Lanes
    EI: Lanes
    curvature: Lanes | None = None
    foundation: Lanes | None = None


class Trapezoid(NamedTuple):
    """A line load (qx, qy, m) at the start of a segment, and its change over the segment."""

    value: Float[Array, "3 *lanes"]
    change: Float[Array, "3 *lanes"]


class Carriage(NamedTuple):
    """How line loads are carried along: each has axes that turn by `follower` × rz + `local` × the undeformed angle."""

    follower: Float[Array, "load *lanes"]
    local: Float[Array, "load *lanes"]
    offset: Float[Array, "load *lanes"] | None


class Turning(NamedTuple):
    """Line loads that change direction along a segment, in their own axes."""

    loads: Trapezoid
    carriage: Carriage


class Expansion(NamedTuple):
    end: Cut
    last_term: Cut
    terms: Cut  # in powers of the share of the segment passed, without the last
    strain: Lanes  # at the start


def expand(
    start: Cut,
    axis: Vector,
    length: Lanes,
    rod: Rod,
    dead: Trapezoid | None,
    turning: Turning | None,
    *,
    order: int,
    reversible: bool = True,
) -> Expansion:
    """Carry `start` over a segment whose undeformed tangent sets out along `axis`. The error is O(length^(order+1)).

    Each coefficient follows from the earlier ones by Cauchy products, so the cost grows with the order squared.
    Without `reversible` it is lower, but derivatives go forward only.
    """
    start = Cut(*jnp.broadcast_arrays(*start))
    zero = jnp.zeros_like(start.m)
    arc = None if rod.curvature is None else rod.curvature * length
    sine, cosine = jnp.sin(start.rz / 2), jnp.cos(start.rz / 2)
    first = _Terms(
        cut=start,
        axis=Vector(axis.x + zero, axis.y + zero),
        swing=axis.turned(Vector(-2 * sine**2, 2 * sine * cosine)),
        carrier=None if turning is None else _carrier(turning.carriage, start.rz, axis),
    )

    def find(k: Power, now: _Terms, past: _History) -> _Terms:
        """The coefficients of power k + 1 from those up to k."""
        cut, share = now.cut, 1 / (k + 1.0)
        tangent = Vector(now.axis.x + now.swing.x, now.axis.y + now.swing.y)
        # Under dead loads F is a quadratic, which makes its products short.
        forces = past.vector("force", cut.force, terms=3 if turning is None and rod.foundation is None else order)
        tangents = past.vector("tangent", tangent)
        bends = past.add("bend", cut.m * (length / rod.EI))
        strains = past.add("strain", past.dot(forces, tangents) / rod.EA)
        stretch, turn = past.scale((strains, tangents), (bends, tangents))
        slopes = past.vector("slope", Vector(tangent.x + stretch.x, tangent.y + stretch.y))

        qx, qy, m = (zero, zero, zero) if dead is None else _trapezoid(dead, k)
        carrier = None
        if turning is not None and now.carrier is not None:
            loads, carriage = turning
            carriers = past.vector("carrier", now.carrier)
            q = _carried(loads, carriers, k)
            qx, qy, m = qx + total(q.x), qy + total(q.y), m + total(_trapezoid(loads, k)[2])
            if carriage.offset is not None:
                arms = past.vector("arm", Vector(total(carriage.offset * q.x), total(carriage.offset * q.y)))
                m -= past.dot(arms, tangents)
            spin = Vector(*(carriage.follower * part for part in past.scale((bends[:, None], carriers))[0]))
            carrier = _spun(spin, None if arc is None else carriage.local * arc, now.carrier, share)
        if rod.foundation is not None:
            if arc is None:
                gap = axis.cross(Vector(cut.ux, cut.uy))
                pull = Vector(gap * axis.x, gap * axis.y)
            else:
                axes, moves = past.vector("axis", now.axis), past.vector("move", Vector(cut.ux, cut.uy))
                (pull,) = past.scale((past.add("gap", past.cross(axes, moves)), axes))
            qx, qy = qx + rod.foundation * pull.y, qy - rod.foundation * pull.x

        rates = Cut(
            now.swing.x + stretch.x, now.swing.y + stretch.y, cut.m / rod.EI, -qx, -qy, past.cross(forces, slopes) - m
        )
        return _Terms(
            cut=Cut(*(rate * (length * share) for rate in rates)),
            axis=_spun(Vector(zero, zero), arc, now.axis, share),
            swing=_spun(turn, arc, now.swing, share),
            carrier=carrier,
        )

    def step(state: tuple[_Terms, dict[str, Series], Cut], k: Power) -> tuple[tuple, Cut]:
        now, series, end = state
        past = _History(series, k, order, reversible)
        following = find(k, now, past)
        return (following, past.series, jax.tree.map(jnp.add, end, following.cut)), now.cut

    powers = jnp.arange(order)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, (first, {}, start), powers[0])[0][1])
    (last, series, end), terms = lax.scan(
        jax.checkpoint(step, prevent_cse=False) if reversible else step, (first, blank, start), powers
    )
    return Expansion(end, last.cut, terms, series["strain"][0])


class _Terms(NamedTuple):
    """The coefficients of one power."""

    cut: Cut
    axis: Vector  # e0
    swing: Vector  # e − e0
    carrier: Vector | None  # the x axis of each turning load


class _History:
    """The series that later coefficients need, each made when it is first named, and this power of their products."""

    def __init__(self, series: dict[str, Series], power: Power, order: int, reversible: bool) -> None:
        self.series, self._power, self._order = dict(series), power, order
        self._products = functools.partial(products, power=power, reversible=reversible)

    def add(self, name: str, value: Lanes, terms: int | None = None) -> Series:
        """Enter this power's coefficient, and return the series. It has at most `terms` that are not zero."""
        terms = min(terms or self._order, self._order)
        if name not in self.series:
            self.series[name] = jnp.zeros((min(terms + 1, self._order), *value.shape))
        self.series[name] = extend(self.series[name], self._power, value)
        return self.series[name][:terms]

    def vector(self, name: str, value: Vector, terms: int | None = None) -> Vector:
        return Vector(self.add(name + ".x", value.x, terms), self.add(name + ".y", value.y, terms))

    def dot(self, a: Vector, b: Vector) -> Lanes:
        return total(self._products([(a.x, b.x), (a.y, b.y)]))

    def cross(self, a: Vector, b: Vector) -> Lanes:
        xy, yx = self._products([(a.x, b.y), (a.y, b.x)])
        return xy - yx

    def scale(self, *pairs: tuple[Series, Vector]) -> list[Vector]:
        parts = self._products([(scalar, part) for scalar, vector in pairs for part in vector])
        return list(map(Vector, parts[::2], parts[1::2]))


def _spun(turn: Vector, arc: Lanes | None, vector: Vector, share: Lanes) -> Vector:
    """The next coefficient of a vector whose rate is `turn` + `arc` × `vector`, turned by a right angle."""
    if arc is not None:
        turn = Vector(turn.x + arc * vector.x, turn.y + arc * vector.y)
    return Vector(-turn.y * share, turn.x * share)


def _trapezoid(load: Trapezoid, k: Power) -> Float[Array, "3 *lanes"]:
    return load.value * (k == 0) + load.change * (k == 1)


def _carrier(carriage: Carriage, rotation: Lanes, axis: Vector) -> Vector:
    undeformed = Vector(jnp.where(carriage.local > 0, axis.x, 1.0), jnp.where(carriage.local > 0, axis.y, 0.0))
    return undeformed.turned(Vector.at_angle(carriage.follower * rotation))


def _carried(loads: Trapezoid, carriers: Vector, k: Power) -> Vector:
    """One coefficient of each turning force in global axes."""
    now = Vector(*loads.value[:2]).turned(Vector(*(coefficient(part, k) for part in carriers)))
    before = Vector(*loads.change[:2]).turned(Vector(*(coefficient(part, k - 1) * (k > 0) for part in carriers)))
    return Vector(now.x + before.x, now.y + before.y)
