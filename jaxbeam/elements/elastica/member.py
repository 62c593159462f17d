"""The elastica and its error estimate. A segment's transfer function is the Taylor polynomial of its equations.

With e = (cos θ, sin θ) normal to the section, e0 along the undeformed one, n normal to e, ε = F·e / EA and γ = F·n /
GAs, as in Reissner's theory:

    u' = (e − e0) + ε e + γ n      rz' = M / EI      F' = −q      M' = −((1 + ε) e + γ n) × F − m

Heat and plastic flow add to ε and to rz'. A foundation's layer is the couple m = −k₂ rz.

The unknowns are displacements, not positions, and e − e0 has a series of its own. So no digit is lost however small the
load is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.elements.beam import Beam, PointLoads
from jaxbeam.elements.propagation import Segment
from jaxbeam.elements.state_vector import (
    Expansion,
    ExtraLoads,
    FollowerAxes,
    FollowerLoad,
    RodProperties,
    StateVector,
    Trapezoid,
    Values,
)
from jaxbeam.numerics.arrays import Counts, Lanes, divide, tree_where
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.planar import Vector, change_by_turn
from jaxbeam.numerics.taylor import CONSTANT, Power, TaylorHistory, coefficient, taylor_recurrence

ORDER = 12  # of the Taylor series of a segment

_NOTHING = ExtraLoads()
_LEAST_BENDING = 1e-8  # of what a segment's force could cause


class ElasticaEstimate(NamedTuple):
    """Totals and extremes over the segments passed. The first three are angles."""

    remainder: Lanes  # the last terms of the series
    deformation: Lanes  # the size of the solution, to hold them against
    tangent_remainder: Lanes  # the last term of the tangent's series, which counts even where the state is trivial
    wavenumber: Lanes  # a perturbation oscillates or grows at about this rate per length
    strain: Lanes  # the least

    @property
    def order(self) -> int:
        return ORDER

    @property
    def error(self) -> Lanes:
        """An estimate, on the safe side, of the relative error of truncation."""
        return divide(self.remainder, self.deformation) + self.tangent_remainder

    def update(self, beam: Beam, segment: Segment) -> "ElasticaEstimate":
        length, section, segment = jax.lax.stop_gradient((beam.length, beam.section, segment))
        start, (end, last, _, strain, axial), dxi = segment.start, segment.expansion, segment.dxi
        compliance = length / section.EI
        remainder = (abs(last.ux) + abs(last.uy)) / length + abs(last.rz)
        remainder += (abs(last.m) + (abs(last.fx) + abs(last.fy)) * length) * compliance

        force = jnp.sqrt(jnp.maximum(start.force.dot(start.force), end.force.dot(end.force)))
        deformation = abs(end.rz) + jnp.maximum(abs(start.m), abs(end.m)) * compliance + abs(strain)
        # An arch under a load that it carries in pure compression bends by no more than rounding.
        deformation += _LEAST_BENDING * force * length * compliance

        foundation_term = 0.0 if section.foundation is None else jnp.sqrt(section.foundation / section.EI)
        if section.layer is not None:
            foundation_term += section.layer / section.EI
        if section.shear is not None:
            modulus = 0.0 if section.foundation is None else section.foundation
            foundation_term += section.shear * (force**2 / section.EI + modulus)
            deformation += jnp.sqrt(jnp.maximum(start.force.dot(start.force) - axial**2, 0.0)) * section.shear
        stiffening = force * (1 + force / section.EA) / section.EI
        curvature_squared = (end.m / section.EI) ** 2
        if section.curvature is not None:
            curvature_squared = jnp.maximum((end.m / section.EI + section.curvature) ** 2, section.curvature**2)
        phase = (stiffening + foundation_term + curvature_squared) * (dxi * length) ** 2
        # Tension only costs digits, while compression could hide a buckling mode, so tension counts for half.
        wavenumber = jnp.sqrt(jnp.maximum(-axial / section.EI, stiffening / 2) + foundation_term)

        # A taper has poles nearby, so its series falls only geometrically.
        tapering = 0.0 if section.steepness is None else (section.steepness * dxi / 2) ** ORDER
        taken = dxi > 0
        return ElasticaEstimate(
            remainder=self.remainder + remainder,
            deformation=jnp.maximum(self.deformation, taken * deformation),
            tangent_remainder=self.tangent_remainder + phase ** (ORDER // 2) / math.factorial(ORDER) + tapering,
            wavenumber=jnp.maximum(self.wavenumber, taken * wavenumber),
            strain=jnp.minimum(self.strain, taken * strain),
        )


def elastica_series(
    start: StateVector,
    axis: Vector,
    length: Lanes,
    section: RodProperties,
    dead: Trapezoid | None,
    followers: FollowerLoad | None,
    extra_loads: ExtraLoads = _NOTHING,
    *,
    order: int,
    reverse_mode: bool = True,
) -> Expansion:
    """Carry `start` over a segment whose undeformed tangent sets out along `axis`. The error is O(length^(order+1)).

    Each coefficient follows from the earlier ones by Cauchy products, so the cost grows with the order squared.
    Without `reverse_mode` it is lower, but derivatives go forward only.
    """
    start = StateVector(*jnp.broadcast_arrays(*start))
    zero = jnp.zeros_like(start.m)
    arc = None if section.curvature is None else section.curvature * length
    first = _Terms(
        state=start,
        axis=Vector(axis.x + zero, axis.y + zero),
        tangent_change=axis.turned(change_by_turn(start.rz)),
        load_axis=None if followers is None else _load_axis(followers.follower_axes, start.rz, axis),
    )

    # Under dead loads F is a quadratic, and without any a constant, which makes its products short.
    (varying, thermal, plastic_curvature, plastic_strain), tapers = extra_loads, section.tapers
    varies = any(part is not None for part in (followers, section.foundation, varying))
    is_unloaded = dead is None and not varies

    def next_terms(k: Power, now: _Terms, history: TaylorHistory) -> _Terms:
        """The coefficients of power k + 1 from those up to k."""
        state, fraction = now.state, 1 / (k + 1.0)
        tangent = Vector(now.axis.x + now.tangent_change.x, now.axis.y + now.tangent_change.y)
        forces = None if is_unloaded else history.vector("force", state.force, terms=order if varies else 3)
        tangents = history.vector("tangent", tangent)
        axial = start.force.dot(tangent) if forces is None else history.dot(forces, tangents)
        bend = history.quotient("elastic bend", state.m / section.EI, tapers.EI)
        strain = history.quotient("elastic strain", axial / section.EA, tapers.EA)
        if thermal is not None:
            free = thermal.coefficient(k)
            strain, bend = strain + free[0], bend + history.quotient("free bend", free[1], tapers.depth)
        if plastic_curvature is not None:
            bend += plastic_curvature.coefficient(k)
        if plastic_strain is not None:
            strain += plastic_strain * (k == 0)
        bends, strains = history.add("bend", bend * length), history.add("strain", strain)
        stretch, turn = history.scale((strains, tangents), (bends, tangents))
        if section.shear is not None:
            shear = start.force.cross(tangent) if forces is None else history.cross(forces, tangents)
            shear_strain = history.quotient("elastic shear", -shear * section.shear, tapers.GAs)
            (across,) = history.scale((history.add("shear", shear_strain), tangents))
            stretch = Vector(stretch.x - across.y, stretch.y + across.x)
        slope = Vector(tangent.x + stretch.x, tangent.y + stretch.y)
        couple = start.force.cross(slope) if forces is None else history.cross(forces, history.vector("slope", slope))

        qx, qy, m = (zero, zero, zero) if dead is None else dead.coefficient(k)
        if varying is not None:
            qx, qy = qx + coefficient(varying, k)[0], qy + coefficient(varying, k)[1]
        if section.layer is not None:
            m -= section.layer * state.rz
        load_axis = None
        if followers is not None and now.load_axis is not None:
            loads, follower_axes = followers
            load_axes = history.vector("carrier", now.load_axis)
            q = _follower_force(loads, load_axes, k)
            qx, qy, m = qx + total(q.x), qy + total(q.y), m + total(loads.coefficient(k)[2])
            if follower_axes.offset is not None:
                arms = history.vector("arm", Vector(*(total(follower_axes.offset * part) for part in q)))
                m -= history.dot(arms, tangents)
            spin = Vector(*(follower_axes.follower * part for part in history.scale((bends[:, None], load_axes))[0]))
            load_axis = _spun(spin, None if arc is None else follower_axes.local * arc, now.load_axis, fraction)
        if section.foundation is not None:
            if arc is None:
                gap = axis.cross(Vector(state.ux, state.uy))
                pull = Vector(gap * axis.x, gap * axis.y)
            else:
                axes, moves = history.vector("axis", now.axis), history.vector("move", Vector(state.ux, state.uy))
                (pull,) = history.scale((history.add("gap", history.cross(axes, moves)), axes))
            qx, qy = qx + section.foundation * pull.y, qy - section.foundation * pull.x

        move_rate = now.tangent_change.x + stretch.x, now.tangent_change.y + stretch.y
        rates = StateVector(*move_rate, bend, -qx, -qy, couple - m)
        following = StateVector(*(rate * (length * fraction) for rate in rates))
        return _Terms(
            state=following._replace(fx=CONSTANT, fy=CONSTANT) if is_unloaded else following,
            axis=Vector(CONSTANT, CONSTANT) if arc is None else _spun(Vector(zero, zero), arc, now.axis, fraction),
            tangent_change=_spun(turn, arc, now.tangent_change, fraction),
            load_axis=load_axis,
        )

    end, last, terms, series = taylor_recurrence(next_terms, first, order, reverse_mode=reverse_mode)
    axial = start.force.dot(Vector(axis.x + first.tangent_change.x, axis.y + first.tangent_change.y))
    return Expansion(end.state, last.state, terms.state, series["strain"][0], axial)


class _Terms(NamedTuple):
    """The coefficients of one power."""

    state: StateVector
    axis: Vector  # e0
    tangent_change: Vector  # e − e0
    load_axis: Vector | None  # the x axis of each turning load


def _spun(turn: Vector, arc: Lanes | None, vector: Vector, fraction: Lanes) -> Vector:
    """The next coefficient of a vector whose rate is `turn` + `arc` × `vector`, turned by a right angle."""
    if arc is not None:
        turn = Vector(turn.x + arc * vector.x, turn.y + arc * vector.y)
    return Vector(-turn.y * fraction, turn.x * fraction)


def _load_axis(follower_axes: FollowerAxes, rotation: Lanes, axis: Vector) -> Vector:
    undeformed = tree_where(follower_axes.local > 0, axis, Vector(jnp.ones(()), jnp.zeros(())))
    return undeformed.turned(Vector.at_angle(follower_axes.follower * rotation))


def _follower_force(loads: Trapezoid, load_axes: Vector, k: Power) -> Vector:
    """One coefficient of each turning force in global axes."""
    now = Vector(*loads.value[:2]).turned(Vector(*(coefficient(part, k) for part in load_axes)))
    before = Vector(*loads.change[:2]).turned(Vector(*(coefficient(part, k - 1) * (k > 0) for part in load_axes)))
    return Vector(now.x + before.x, now.y + before.y)


class Elastica(Beam):
    @property
    def has_cheap_segments(self) -> bool:
        is_one_design = self.length.ndim < 2 or self.length.shape[-1] == 1
        return is_one_design or self.plastic is not None  # whose many breaks are mostly idle

    def initial_estimate(self) -> ElasticaEstimate:
        return ElasticaEstimate(*[jnp.zeros_like(self.length)] * len(ElasticaEstimate._fields))

    def cross_loads(self, state: StateVector, points: PointLoads, first: Counts, last: Counts) -> StateVector:
        (fx, fy, couple), follower, arm = points.between(first, last), points.follower, points.arm
        force = Vector(fx, fy) if follower is None else Vector(fx, fy).turned(Vector.at_angle(follower * state.rz))
        if arm is not None:
            couple += arm.turned(Vector.at_angle(state.rz)).cross(force)
        return state._replace(fx=state.fx - force.x.sum(0), fy=state.fy - force.y.sum(0), m=state.m - couple.sum(0))

    def expand(
        self, state: StateVector, piece: Counts, xi: Lanes, dxi: Lanes, *, order: int = 0, reverse_mode: bool = True
    ) -> Expansion:
        order, section = order or ORDER, self.section_over(piece, xi, dxi)
        loads = *self.line_loads(piece, xi, dxi), self.extra_loads(piece, xi, dxi, order)
        axis, length = self.axis(xi), dxi * self.length
        return elastica_series(state, axis, length, section, *loads, order=order, reverse_mode=reverse_mode)

    def values(self, state: StateVector, xi: Lanes) -> Values:
        axis = self.axis(xi)
        tangent = axis.turned(Vector.at_angle(state.rz))
        shear = self.layer_shear(state.rz) - tangent.cross(state.force)
        pressure = self.pressure(axis.cross(Vector(state.ux, state.uy)), state.m, xi)
        return Values(tangent.dot(state.force), shear, state.m, state.ux, state.uy, state.rz, pressure)

    def values_within(self, expansion: Expansion, at: Lanes, xi: Lanes) -> Values:
        return self.values(expansion.at(at), xi)
