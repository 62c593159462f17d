"""The transfer function of one segment: the Taylor polynomial of the elastica's equations.

With e = (cos θ, sin θ) normal to the section, e0 along the undeformed one, n normal to e, ε = F·e / EA and
γ = F·n / GAs, as in Reissner's theory:

    u' = (e − e0) + ε e + γ n      rz' = M / EI      F' = −q      M' = −((1 + ε) e + γ n) × F − m

Heat adds to ε and to rz'. A foundation's layer is the couple m = −k₂ rz.

The unknowns are displacements, not positions, and e − e0 has a series of its own. So no digit is lost however
small the load is.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxbeam.elements.cut import Carriage, Cut, Expansion, Extras, Rod, Trapezoid, Turning
from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.series import History, Power, coefficient, recur
from jaxbeam.numerics.small import total

_NOTHING = Extras()


def expand(
    start: Cut,
    axis: Vector,
    length: Lanes,
    rod: Rod,
    dead: Trapezoid | None,
    turning: Turning | None,
    extras: Extras = _NOTHING,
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

    # Under dead loads F is a quadratic, and without any a constant, which makes its products short.
    (shaped, heat), tapers = extras, rod.tapers
    varies = any(part is not None for part in (turning, rod.foundation, shaped))
    force_terms = order if varies else 1 if dead is None else 3

    def find(k: Power, now: _Terms, past: History) -> _Terms:
        """The coefficients of power k + 1 from those up to k."""
        cut, share = now.cut, 1 / (k + 1.0)
        tangent = Vector(now.axis.x + now.swing.x, now.axis.y + now.swing.y)
        forces = past.vector("force", cut.force, terms=force_terms)
        tangents = past.vector("tangent", tangent)
        bend = past.quotient("elastic bend", cut.m / rod.EI, tapers.EI)
        strain = past.quotient("elastic strain", past.dot(forces, tangents) / rod.EA, tapers.EA)
        if heat is not None:
            free = heat.coefficient(k)
            strain, bend = strain + free[0], bend + past.quotient("free bend", free[1], tapers.depth)
        bends, strains = past.add("bend", bend * length), past.add("strain", strain)
        stretch, turn = past.scale((strains, tangents), (bends, tangents))
        if rod.shear is not None:
            slide = past.quotient("elastic slide", -past.cross(forces, tangents) * rod.shear, tapers.GAs)
            (across,) = past.scale((past.add("slide", slide), tangents))
            stretch = Vector(stretch.x - across.y, stretch.y + across.x)
        slopes = past.vector("slope", Vector(tangent.x + stretch.x, tangent.y + stretch.y))

        qx, qy, m = (zero, zero, zero) if dead is None else dead.coefficient(k)
        if shaped is not None:
            qx, qy = qx + coefficient(shaped, k)[0], qy + coefficient(shaped, k)[1]
        if rod.layer is not None:
            m -= rod.layer * cut.rz
        carrier = None
        if turning is not None and now.carrier is not None:
            loads, carriage = turning
            carriers = past.vector("carrier", now.carrier)
            q = _carried(loads, carriers, k)
            qx, qy, m = qx + total(q.x), qy + total(q.y), m + total(loads.coefficient(k)[2])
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

        rates = Cut(now.swing.x + stretch.x, now.swing.y + stretch.y, bend, -qx, -qy, past.cross(forces, slopes) - m)
        return _Terms(
            cut=Cut(*(rate * (length * share) for rate in rates)),
            axis=_spun(Vector(zero, zero), arc, now.axis, share),
            swing=_spun(turn, arc, now.swing, share),
            carrier=carrier,
        )

    end, last, terms, series = recur(find, first, order, reversible=reversible)
    axial = start.force.dot(Vector(axis.x + first.swing.x, axis.y + first.swing.y))
    return Expansion(end.cut, last.cut, terms.cut, series["strain"][0], axial)


class _Terms(NamedTuple):
    """The coefficients of one power."""

    cut: Cut
    axis: Vector  # e0
    swing: Vector  # e − e0
    carrier: Vector | None  # the x axis of each turning load


def _spun(turn: Vector, arc: Lanes | None, vector: Vector, share: Lanes) -> Vector:
    """The next coefficient of a vector whose rate is `turn` + `arc` × `vector`, turned by a right angle."""
    if arc is not None:
        turn = Vector(turn.x + arc * vector.x, turn.y + arc * vector.y)
    return Vector(-turn.y * share, turn.x * share)


def _carrier(carriage: Carriage, rotation: Lanes, axis: Vector) -> Vector:
    undeformed = Vector(jnp.where(carriage.local > 0, axis.x, 1.0), jnp.where(carriage.local > 0, axis.y, 0.0))
    return undeformed.turned(Vector.at_angle(carriage.follower * rotation))


def _carried(loads: Trapezoid, carriers: Vector, k: Power) -> Vector:
    """One coefficient of each turning force in global axes."""
    now = Vector(*loads.value[:2]).turned(Vector(*(coefficient(part, k) for part in carriers)))
    before = Vector(*loads.change[:2]).turned(Vector(*(coefficient(part, k - 1) * (k > 0) for part in carriers)))
    return Vector(now.x + before.x, now.y + before.y)
