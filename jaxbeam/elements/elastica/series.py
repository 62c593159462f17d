"""The equations of the elastica. A segment's transfer function is their Taylor polynomial.

With e = (cos θ, sin θ) normal to the section, e0 along the undeformed one, n normal to e, ε = F·e / EA and γ = F·n /
GAs, as in Reissner's theory:

    u' = (e − e0) + ε e + γ n      rz' = M / EI      F' = −q      M' = −((1 + ε) e + γ n) × F − m

Heat and plastic flow add to ε and to rz'. A foundation's layer is the couple m = −k₂ rz.

The unknowns are displacements, not positions, and e − e0 has a series of its own. So no digit is lost however small the
load is.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbeam.elements.state_vector import (
    Expansion,
    ExtraLoads,
    FollowerAxes,
    FollowerLoad,
    RodProperties,
    StateVector,
    Trapezoid,
)
from jaxbeam.numerics.arrays import Counts, Lanes, tree_where
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.extrapolation import extrapolated_midpoint
from jaxbeam.numerics.planar import Vector, change_by_turn
from jaxbeam.numerics.taylor import CONSTANT, Power, TaylorHistory, coefficient, evaluate, taylor_recurrence

_NOTHING = ExtraLoads()


class ElasticaSegment(NamedTuple):
    """A part of a member with no break in it. Its undeformed tangent sets out along `axis`."""

    axis: Vector
    length: Lanes
    section: RodProperties
    dead: Trapezoid | None
    followers: FollowerLoad | None = None
    extra_loads: ExtraLoads = _NOTHING

    @property
    def force_terms(self) -> int | None:
        """Under dead loads F is a quadratic, and without any a constant, which makes its products short."""
        varies = any(part is not None for part in (self.followers, self.section.foundation, self.extra_loads.varying))
        return None if varies else 1 if self.dead is None else 3

    def at(self, fraction: Lanes) -> "ElasticaSegment":
        """With the first terms of the loads and the tapers as they are at a fraction of it."""

        def is_trapezoid(node: object) -> bool:
            return isinstance(node, Trapezoid)

        def moved(node: object) -> object:
            return node._replace(value=node.value + fraction * node.change) if isinstance(node, Trapezoid) else node

        tapers = jax.tree.map(lambda taper: evaluate(taper, fraction)[None], self.section.tapers)
        return jax.tree.map(moved, self._replace(section=self.section._replace(tapers=tapers)), is_leaf=is_trapezoid)


class _Terms(NamedTuple):
    """The coefficients of one power."""

    state: StateVector
    axis: Vector  # e0
    tangent_change: Vector  # e − e0
    load_axis: Vector | None  # the x axis of each turning load

    @property
    def tangent(self) -> Vector:
        return Vector(self.axis.x + self.tangent_change.x, self.axis.y + self.tangent_change.y)


def elastica_series(
    start: StateVector, segment: ElasticaSegment, *, order: int, reverse_mode: bool = True
) -> Expansion:
    """Carry `start` over a segment. The error is O(length^(order+1)).

    Each coefficient follows from the earlier ones by Cauchy products, so the cost grows with the order squared.
    Without `reverse_mode` it is lower, but derivatives go forward only.
    """
    first = _first_terms(start, segment)
    next_terms = functools.partial(_next_terms, segment, first.state.force)
    end, last, terms, series = taylor_recurrence(next_terms, first, order, reverse_mode=reverse_mode)
    axial = first.state.force.dot(first.tangent)
    return Expansion(end.state, last.state, terms.state, series["strain"][0], axial)


def elastica_by_extrapolation(start: StateVector, segment: ElasticaSegment, columns: Counts) -> StateVector:
    """The same by the extrapolated midpoint rule, for a segment with no `varying` load."""
    first = _first_terms(start, segment)

    def rates(fraction: Lanes, now: _Terms) -> _Terms:
        """A series of the first order holds them."""
        history, now = TaylorHistory({}, 0, order=1, reverse_mode=True), eqx.combine(now, first)
        return _next_terms(segment.at(fraction), first.state.force, 0, now, history)

    state = first.state._replace(fx=CONSTANT, fy=CONSTANT) if segment.force_terms == 1 else first.state
    axis = Vector(CONSTANT, CONSTANT) if segment.section.curvature is None else first.axis
    end = extrapolated_midpoint(rates, first._replace(state=state, axis=axis), 1.0, columns)
    return eqx.combine(end.state, first.state)


def _first_terms(start: StateVector, segment: ElasticaSegment) -> _Terms:
    start, axis, followers = StateVector(*jnp.broadcast_arrays(*start)), segment.axis, segment.followers
    zero = jnp.zeros_like(start.m)
    return _Terms(
        state=start,
        axis=Vector(axis.x + zero, axis.y + zero),
        tangent_change=axis.turned(change_by_turn(start.rz)),
        load_axis=None if followers is None else _load_axis(followers.follower_axes, start.rz, axis),
    )


def _next_terms(segment: ElasticaSegment, force: Vector, k: Power, now: _Terms, history: TaylorHistory) -> _Terms:
    """The coefficients of power k + 1 from those up to k. `force` is that at the start."""
    axis, length, section, dead, followers, (varying, thermal, plastic_curvature, plastic_strain) = segment
    zero, tapers, is_unloaded = jnp.zeros_like(now.state.m), section.tapers, segment.force_terms == 1
    arc = None if section.curvature is None else section.curvature * length
    state, fraction = now.state, 1 / (k + 1.0)
    tangent = now.tangent
    forces = None if is_unloaded else history.vector("force", state.force, segment.force_terms)
    tangents = history.vector("tangent", tangent)
    axial = force.dot(tangent) if forces is None else history.dot(forces, tangents)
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
        shear = force.cross(tangent) if forces is None else history.cross(forces, tangents)
        shear_strain = history.quotient("elastic shear", -shear * section.shear, tapers.GAs)
        (across,) = history.scale((history.add("shear", shear_strain), tangents))
        stretch = Vector(stretch.x - across.y, stretch.y + across.x)
    slope = Vector(tangent.x + stretch.x, tangent.y + stretch.y)
    couple = force.cross(slope) if forces is None else history.cross(forces, history.vector("slope", slope))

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


def _spun(turn: Vector, arc: Lanes | None, vector: Vector, fraction: Lanes | float) -> Vector:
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
