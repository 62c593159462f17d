"""A member in the linearised theory, straight or circular.

In the undeformed member's axes, with the curvature κ, the foundation k and the inertia μω²:

    u' = κ v + Ft/EA          Ft' = κ Fn − qt − μω² u
    v' = −κ u + θ + γ         Fn' = −κ Ft − qn + (k − μω²) v
    θ' = M/EI                 M' = −Fn − m + N (θ + γ) + k₂ θ

The shear strain is γ = (Fn − N θ)/GAs, from the force along the turned section: Haringx's theory. k₂ is the
foundation's second parameter. Heat adds to u' and θ'.

The series is summed to rounding, so a member is exact whatever its loads, and however N varies along it.

A state may have several *columns*, on the axis before the lanes. Column 0 is the loaded state, and its Ft is the N of
all. The others are disturbances of it, which no load acts on: a mode, or the six that give the transfer matrix.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.cut import Cut, Expansion, Trapezoid, Turning, Values
from jaxbeam.numerics.arrays import Counts, Lanes, leading
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.series import History, Power, Series, coefficient, convolved, recur
from jaxbeam.numerics.small import total

ORDER = 24


class Theory(NamedTuple):
    """The weights of the terms that set the analyses apart."""

    own: Lanes  # of N θ and of the loads' turn, in column 0: 0 for linear theory and 1 for second order
    others: Lanes  # the same, in the disturbances
    coupling: Lanes | None = None  # of a disturbance's Ft times column 0's θ, which Newton's method needs
    inertia: Lanes | None = None  # μω², in the disturbances


class _Loads(NamedTuple):
    """Line loads in the local axes at a segment's start.

    Forces have the shape (2, weighting, *lanes). The weightings are 1 and, if there are turning loads, the follower
    share, the offset, and their product.
    """

    fixed: Trapezoid  # these keep their direction as the local axes turn along an arc
    local: Trapezoid
    couple: Trapezoid


class BeamColumn(Beam):
    theory: Theory = eqx.field(kw_only=True)

    def weights(self, cut: Cut) -> tuple[Float[Array, "column *lanes"], Float[Array, "column *lanes"]]:
        """Which column is the loaded one, and the weight of each one's second-order terms."""
        loaded = leading(jnp.arange(len(cut.m)) == 0, cut.m)
        return loaded * 1.0, jnp.where(loaded, self.theory.own, self.theory.others)

    def _has_columns(self, cut: Cut) -> bool:
        return cut.m.ndim > self.length.ndim

    def free_curvature(self, piece: Counts, place: Lanes, share: Lanes) -> Trapezoid | None:
        """The curvature that a segment has without any moment."""
        return None

    def axial_force(self, ft: Lanes, power: Power) -> Lanes:
        """A coefficient of the N of the second-order terms, from that of the columns' Ft."""
        return ft[0]

    def cross(self, cut: Cut, first: Counts, last: Counts) -> Cut:
        if self.points is None:
            return cut
        if not self._has_columns(cut):
            return _column(self.cross(_column(cut, None), first, last), 0)
        (fx, fy, couple), follower, arm = self.points.between(first, last), self.points.follower, self.points.arm
        (loaded, gain), force = self.weights(cut), Vector(fx, fy)
        couple = couple if arm is None else couple + arm.cross(force)
        push = [loaded * part.sum(0) for part in (fx, fy, couple)]
        if follower is not None:
            push[0] -= gain * cut.rz * (follower * fy).sum(0)
            push[1] += gain * cut.rz * (follower * fx).sum(0)
        if arm is not None:
            push[2] += gain * cut.rz * (((0.0 if follower is None else follower) - 1) * arm.dot(force)).sum(0)
        return cut._replace(fx=cut.fx - push[0], fy=cut.fy - push[1], m=cut.m - push[2])

    def expand(
        self, cut: Cut, piece: Counts, place: Lanes, share: Lanes, *, order: int | None = None, reversible: bool = True
    ) -> Expansion:
        """The terms are in local axes, and always have columns."""
        if not self._has_columns(cut):
            found = self.expand(_column(cut, None), piece, place, share, order=order, reversible=reversible)
            return found._replace(end=_column(found.end, 0))
        rod, length, axis = self.rod_over(piece, place, share), share * self.length, self.axis(place)
        (loaded, gain), (_, _, coupling, inertia) = self.weights(cut), self.theory
        dead, turning = self.line_loads(piece, place, share)
        loads = _resolved(dead, turning, axis, straight=rod.curvature is None)
        bend = self.free_curvature(piece, place, share)
        (shaped, heat), tapers = self.extras(piece, place, share, order or ORDER), rod.tapers
        if shaped is not None:
            shaped = _in_local_axes(shaped, self.axis_series(place, share, len(shaped)))
        # On a straight member the loads are linear and, unless they turn, N is a quadratic: the products are short.
        load_terms = 2 if rod.curvature is None else None
        force_terms = 3 if rod.curvature is None and turning is None and shaped is None else None

        def find(k: Power, state: tuple[Cut, Vector, Vector], past: History) -> tuple[Cut, Vector, Vector]:
            (u, v, theta, ft, fn, m), spin, last_spin = state
            thetas, axial = past.add("theta", theta), self.axial_force(ft, k)

            def shifted_by(series: Series) -> Lanes | float:
                """A disturbance's change of N, times the loaded state's series."""
                if coupling is None:
                    return 0.0
                return coupling * (1 - loaded) * past.times(past.add("forces", ft, force_terms), series[:, :1])

            strain, curvature = past.quotient("u", ft / rod.EA, tapers.EA), past.quotient("m", m / rod.EI, tapers.EI)
            rates = [strain, theta, curvature, jnp.zeros_like(ft), jnp.zeros_like(fn), -fn]
            if heat is not None:
                rates[0] += loaded * heat.coefficient(k)[0]
                rates[2] += loaded * past.quotient("heat", heat.coefficient(k)[1], tapers.depth)
            if bend is not None:
                rates[2] += loaded * bend.coefficient(k)
            if loads is not None:
                qt, qn = loads.local.coefficient(k)
                if rod.curvature is not None:
                    now, before = Vector(*loads.fixed.value).turned(spin), Vector(*loads.fixed.change).turned(last_spin)
                    qt, qn = qt + now.x + before.x, qn + now.y + before.y
                rates[3:] = -loaded * qt[0], -loaded * qn[0], -fn - loaded * loads.couple.coefficient(k)
                if turning is not None:
                    follows = past.vector("follows", Vector(qt[1], qn[1]), load_terms)
                    turn = Vector(*(past.times(part[:, None], thetas) for part in follows))
                    rates[3:] = rates[3] + gain * turn.y, rates[4] - gain * turn.x, rates[5] + loaded * qt[2]
                    axial += qn[2] - qn[3]
            rates[5] += gain * past.times(past.add("axial", axial, force_terms)[:, None], thetas)
            rates[5] += shifted_by(thetas)
            if rod.shear is not None:
                normal = past.add("normal", self.axial_force(ft, k), force_terms)[:, None]
                across = fn - gain * past.times(normal, thetas) - shifted_by(thetas)
                slide = past.quotient("v", across * rod.shear, tapers.GAs)
                slides = past.add("slide", slide)
                rates[1] += slide
                rates[5] += gain * past.times(normal, slides) + shifted_by(slides)
            if shaped is not None:
                rates[3:5] = (rate - loaded * q for rate, q in zip(rates[3:5], coefficient(shaped, k), strict=True))
            if rod.layer is not None:
                rates[5] += rod.layer * theta
            if rod.foundation is not None:
                rates[4] += rod.foundation * v
            if inertia is not None:
                rates[3] -= (1 - loaded) * inertia * past.multiple("mass u", u, tapers.mass)
                rates[4] -= (1 - loaded) * inertia * past.multiple("mass v", v, tapers.mass)
            step = length / (k + 1)
            if rod.curvature is not None:
                for i, part in zip((0, 1, 3, 4), (v, -u, fn, -ft), strict=True):
                    rates[i] += rod.curvature * part
                spin, last_spin = Vector(spin.y * rod.curvature * step, -spin.x * rod.curvature * step), spin
            return Cut(*(rate * step for rate in rates)), spin, last_spin

        start, zero = cut.turned(axis.mirrored), jnp.zeros_like(length)
        first = start, Vector(zero + 1, zero), Vector(zero, zero)
        (end, *_), (last, *_), (terms, *_), _ = recur(find, first, order or ORDER, reversible=reversible)
        return Expansion(end.turned(self.axis(place + share)), last, terms, start.fx[0] / rod.EA, start.fx[0])

    def values(self, cut: Cut, place: Lanes) -> Values:
        axis = self.axis(place)
        local = (cut if self._has_columns(cut) else _column(cut, None)).turned(axis.mirrored)
        return self._values(_column(local, -1), local.fx[0], len(local.m), place)

    def values_within(self, expansion: Expansion, at: Lanes, place: Lanes) -> Values:
        def of(column: int) -> Cut:
            last, terms = _column(expansion.last_term, column), Cut(*(a[:, column] for a in expansion.terms))
            return expansion._replace(last_term=last, terms=terms).at(at)

        last, columns = of(-1), len(expansion.last_term.m)
        return self._values(last, (last if columns == 1 else of(0)).fx, columns, place)

    def _values(self, local: Cut, axial: Lanes, columns: int, place: Lanes) -> Values:
        """Of the last column. The shear is that on the turned section, which is dM/ds."""
        shear = (self.theory.own if columns == 1 else self.theory.others) * axial * local.rz - local.fy
        move = Vector(local.ux, local.uy).turned(self.axis(place))
        pressure = self.pressure(local.uy, local.m, place, loaded=columns == 1)
        return Values(local.fx, shear + self.layer_shear(local.rz), local.m, move.x, move.y, local.rz, pressure)


def _column(cut: Cut, index: int | None) -> Cut:
    return Cut(*(part[index] for part in cut))


def _in_local_axes(force: Series, axis: Series) -> Series:
    (x, y), (cos, sin) = force.swapaxes(0, 1), axis.swapaxes(0, 1)
    return jnp.stack([convolved(x, cos) + convolved(y, sin), convolved(y, cos) - convolved(x, sin)], axis=1)


def _resolved(dead: Trapezoid | None, turning: Turning | None, axis: Vector, *, straight: bool) -> _Loads | None:
    """Add up a segment's line loads by how they enter the equations."""

    def to_local(force: Array) -> Array:
        return jnp.stack(Vector(force[0], force[1]).turned(axis.mirrored))

    def parts(which: int) -> tuple[Array, Array, Array]:
        fixed = local = couple = jnp.zeros(())
        if dead is not None:
            fixed, couple = to_local(dead[which])[:, None], dead[which][2]
        if turning is not None:
            loads, (follower, is_local, offset) = turning.loads[which], turning.carriage
            offset = jnp.zeros_like(follower) if offset is None else offset
            weights = jnp.stack([jnp.ones_like(follower), follower, offset, follower * offset], axis=1)
            terms = [loads[:2, i, None] * weight for i, weight in enumerate(weights)]
            local = total(term * own for term, own in zip(terms, is_local, strict=True))
            others = to_local(total(term * (1 - own) for term, own in zip(terms, is_local, strict=True)))
            fixed, couple = others + fixed * leading(jnp.arange(4) == 0, others[0]), couple + total(loads[2])
        return fixed, fixed + local if straight else local + jnp.zeros_like(fixed), couple

    if dead is None and turning is None:
        return None
    return _Loads(*map(Trapezoid, parts(0), parts(1)))
