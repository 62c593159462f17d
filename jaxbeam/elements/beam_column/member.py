"""A member in the linearised theory, straight or circular.

In the undeformed member's axes, with the curvature κ, the foundation k and the inertia μω²:

    u' = κ v + Ft/EA          Ft' = κ Fn − qt − μω² u
    v' = −κ u + θ + γ         Fn' = −κ Ft − qn + (k − μω²) v
    θ' = M/EI                 M' = −Fn − m + N (θ + γ) + k₂ θ

The shear strain is γ = (Fn − N θ)/GAs, from the force along the turned section: Haringx's theory. k₂ is the
foundation's second parameter. Heat and plastic flow add to u' and θ'.

The series is summed to rounding, so a member is exact whatever its loads, and however N varies along it.

A state may have several *columns*, on the axis before the lanes. Column 0 is the loaded state, and its Ft is the N of
all. The others are perturbations of it, which no load acts on: a mode, or the six that give the transfer matrix.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.beam import Beam, PointLoads
from jaxbeam.elements.state_vector import Expansion, FollowerLoad, StateVector, Trapezoid, Values
from jaxbeam.numerics.arrays import Counts, Lanes, leading
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.taylor import Power, Series, TaylorHistory, coefficient, convolved, evaluate, taylor_recurrence

BEAM_COLUMN_ORDER = 24


class Theory(NamedTuple):
    """The weights of the terms that set the analyses apart."""

    loaded: Lanes  # of N θ and of the loads' turn, in column 0: 0 for linear theory and 1 for second order
    perturbed: Lanes  # the same, in the perturbations
    coupling: Lanes | None = None  # of a perturbation's Ft times column 0's θ, which Newton's method needs
    inertia: Lanes | None = None  # μω², in the perturbations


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
    order: int = eqx.field(default=BEAM_COLUMN_ORDER, static=True, kw_only=True)

    def weights(self, state: StateVector) -> tuple[Float[Array, "column *lanes"], Float[Array, "column *lanes"]]:
        """Which column is the loaded one, and the weight of each one's second-order terms."""
        loaded = leading(jnp.arange(len(state.m)) == 0, state.m)
        return loaded * 1.0, jnp.where(loaded, self.theory.loaded, self.theory.perturbed)

    def _has_columns(self, state: StateVector) -> bool:
        return state.m.ndim > self.length.ndim

    def cross_loads(self, state: StateVector, points: PointLoads, first: Counts, last: Counts) -> StateVector:
        if not self._has_columns(state):
            return _column(self.cross_loads(_column(state, None), points, first, last), 0)
        (fx, fy, couple), follower, arm = points.between(first, last), points.follower, points.arm
        (loaded, second_order), force = self.weights(state), Vector(fx, fy)
        couple = couple if arm is None else couple + arm.cross(force)
        push = [loaded * part.sum(0) for part in (fx, fy, couple)]
        if follower is not None:
            push[0] -= second_order * state.rz * (follower * fy).sum(0)
            push[1] += second_order * state.rz * (follower * fx).sum(0)
        if arm is not None:
            push[2] += second_order * state.rz * (((0.0 if follower is None else follower) - 1) * arm.dot(force)).sum(0)
        return state._replace(fx=state.fx - push[0], fy=state.fy - push[1], m=state.m - push[2])

    def expand(
        self, state: StateVector, piece: Counts, xi: Lanes, dxi: Lanes, *, order: int = 0, reverse_mode: bool = True
    ) -> Expansion:
        """The terms are in local axes, and always have columns."""
        if not self._has_columns(state):
            expansion = self.expand(_column(state, None), piece, xi, dxi, order=order, reverse_mode=reverse_mode)
            return expansion._replace(end=_column(expansion.end, 0))
        section, length, axis = self.section_over(piece, xi, dxi), dxi * self.length, self.axis(xi)
        (loaded, second_order), (_, _, coupling, inertia) = self.weights(state), self.theory
        dead, followers = self.line_loads(piece, xi, dxi)
        loads = _resolved(dead, followers, axis, straight=section.curvature is None)
        order = order or self.order
        varying, thermal, plastic_curvature, plastic_strain = self.extra_loads(piece, xi, dxi, order)
        tapers = section.tapers
        if varying is not None:
            varying = _in_local_axes(varying, self.axis_series(xi, dxi, len(varying)))
        # On a straight member the loads are linear and, unless they turn, N is a quadratic: the products are short.
        load_terms = 2 if section.curvature is None else None
        force_terms = 3 if section.curvature is None and followers is None and varying is None else None

        def next_terms(
            k: Power, terms_so_far: tuple[StateVector, Vector, Vector], history: TaylorHistory
        ) -> tuple[StateVector, Vector, Vector]:
            (u, v, theta, ft, fn, m), spin, last_spin = terms_so_far
            thetas, axial = history.add("theta", theta), ft[0]

            def axial_coupling(series: Series) -> Lanes | float:
                """A perturbation's change of N, times the loaded state's series."""
                if coupling is None:
                    return 0.0
                return coupling * (1 - loaded) * history.product(history.add("forces", ft, force_terms), series[:, :1])

            strain = history.quotient("u", ft / section.EA, tapers.EA)
            curvature = history.quotient("m", m / section.EI, tapers.EI)
            rates = [strain, theta, curvature, jnp.zeros_like(ft), jnp.zeros_like(fn), -fn]
            if thermal is not None:
                rates[0] += loaded * thermal.coefficient(k)[0]
                rates[2] += loaded * history.quotient("heat", thermal.coefficient(k)[1], tapers.depth)
            if plastic_curvature is not None:
                rates[2] += loaded * plastic_curvature.coefficient(k)
            if plastic_strain is not None:
                rates[0] += loaded * plastic_strain * (k == 0)
            if loads is not None:
                qt, qn = loads.local.coefficient(k)
                if section.curvature is not None:
                    now, before = Vector(*loads.fixed.value).turned(spin), Vector(*loads.fixed.change).turned(last_spin)
                    qt, qn = qt + now.x + before.x, qn + now.y + before.y
                rates[3:] = -loaded * qt[0], -loaded * qn[0], -fn - loaded * loads.couple.coefficient(k)
                if followers is not None:
                    follows = history.vector("follows", Vector(qt[1], qn[1]), load_terms)
                    turn = Vector(*(history.product(part[:, None], thetas) for part in follows))
                    rates[3] += second_order * turn.y
                    rates[4] -= second_order * turn.x
                    rates[5] += loaded * qt[2]
                    axial += qn[2] - qn[3]
            rates[5] += second_order * history.product(history.add("axial", axial, force_terms)[:, None], thetas)
            rates[5] += axial_coupling(thetas)
            if section.shear is not None:
                normal = history.add("normal", ft[0], force_terms)[:, None]
                across = fn - second_order * history.product(normal, thetas) - axial_coupling(thetas)
                shear_strain = history.quotient("v", across * section.shear, tapers.GAs)
                shear_strains = history.add("shear", shear_strain)
                rates[1] += shear_strain
                rates[5] += second_order * history.product(normal, shear_strains) + axial_coupling(shear_strains)
            if varying is not None:
                rates[3:5] = (rate - loaded * q for rate, q in zip(rates[3:5], coefficient(varying, k), strict=True))
            if section.layer is not None:
                rates[5] += section.layer * theta
            if section.foundation is not None:
                rates[4] += section.foundation * v
            if inertia is not None:
                rates[3] -= (1 - loaded) * inertia * history.multiple("mass u", u, tapers.mass)
                rates[4] -= (1 - loaded) * inertia * history.multiple("mass v", v, tapers.mass)
            step = length / (k + 1)
            if section.curvature is not None:
                for i, part in zip((0, 1, 3, 4), (v, -u, fn, -ft), strict=True):
                    rates[i] += section.curvature * part
                spin, last_spin = Vector(spin.y * section.curvature * step, -spin.x * section.curvature * step), spin
            return StateVector(*(rate * step for rate in rates)), spin, last_spin

        start, zero = state.turned(axis.mirrored), jnp.zeros_like(length)
        first = start, Vector(zero + 1, zero), Vector(zero, zero)
        sums, lasts, terms, _ = taylor_recurrence(next_terms, first, order, reverse_mode=reverse_mode)
        return Expansion(sums[0].turned(self.axis(xi + dxi)), lasts[0], terms[0], start.fx[0] / section.EA, start.fx[0])

    def values(self, state: StateVector, xi: Lanes) -> Values:
        axis = self.axis(xi)
        local = (state if self._has_columns(state) else _column(state, None)).turned(axis.mirrored)
        return self._values(_column(local, -1), local.fx[0], len(local.m), xi)

    def values_within(self, expansion: Expansion, at: Lanes, xi: Lanes) -> Values:
        def of(column: int) -> StateVector:
            last, terms = _column(expansion.last_term, column), StateVector(*(a[:, column] for a in expansion.terms))
            return expansion._replace(last_term=last, terms=terms).at(at)

        last, columns = of(-1), len(expansion.last_term.m)
        return self._values(last, (last if columns == 1 else of(0)).fx, columns, xi)

    def deflection_within(self, expansion: Expansion, at: Lanes, xi: Lanes) -> Lanes:
        return evaluate([*expansion.terms.uy[:, -1], expansion.last_term.uy[-1]], at)

    def _values(self, local: StateVector, axial: Lanes, columns: int, xi: Lanes) -> Values:
        """The values of the last column. The shear is that on the turned section, which is dM/ds."""
        shear = (self.theory.loaded if columns == 1 else self.theory.perturbed) * axial * local.rz - local.fy
        move = Vector(local.ux, local.uy).turned(self.axis(xi))
        pressure = self.pressure(local.uy, local.m, xi, loaded=columns == 1)
        return Values(local.fx, shear + self.layer_shear(local.rz), local.m, move.x, move.y, local.rz, pressure)


def _column(state: StateVector, index: int | None) -> StateVector:
    return StateVector(*(part[index] for part in state))


def _in_local_axes(force: Series, axis: Series) -> Series:
    (x, y), (cos, sin) = force.swapaxes(0, 1), axis.swapaxes(0, 1)
    return jnp.stack([convolved(x, cos) + convolved(y, sin), convolved(y, cos) - convolved(x, sin)], axis=1)


def _resolved(dead: Trapezoid | None, followers: FollowerLoad | None, axis: Vector, *, straight: bool) -> _Loads | None:
    """Add up a segment's line loads by how they enter the equations."""

    def to_local(force: Array) -> Array:
        return jnp.stack(Vector(force[0], force[1]).turned(axis.mirrored))

    def parts(which: int) -> tuple[Array, Array, Array]:
        fixed = local = couple = jnp.zeros(())
        if dead is not None:
            fixed, couple = to_local(dead[which])[:, None], dead[which][2]
        if followers is not None:
            loads, (follower, is_local, offset) = followers.loads[which], followers.follower_axes
            offset = jnp.zeros_like(follower) if offset is None else offset
            weights = jnp.stack([jnp.ones_like(follower), follower, offset, follower * offset], axis=1)
            terms = [loads[:2, i, None] * weight for i, weight in enumerate(weights)]
            local = total(term * is_own for term, is_own in zip(terms, is_local, strict=True))
            in_global = to_local(total(term * (1 - is_own) for term, is_own in zip(terms, is_local, strict=True)))
            fixed, couple = in_global + fixed * leading(jnp.arange(4) == 0, in_global[0]), couple + total(loads[2])
        return fixed, fixed + local if straight else local + jnp.zeros_like(fixed), couple

    if dead is None and followers is None:
        return None
    return _Loads(*map(Trapezoid, parts(0), parts(1)))
