"""The elastica as a `Rod`, and the estimate of its error. Its equations are in `series`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.elements.beam import Beam, PointLoads
from jaxbeam.elements.elastica.series import ElasticaSegment, elastica_series
from jaxbeam.elements.propagation import Segment
from jaxbeam.elements.state_vector import (
    Expansion,
    StateVector,
    Values,
)
from jaxbeam.numerics.arrays import Counts, Lanes, divide
from jaxbeam.numerics.planar import Vector

ORDER = 12  # of the Taylor series of a segment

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
        order = order or ORDER
        return elastica_series(state, self.segment(piece, xi, dxi, order), order=order, reverse_mode=reverse_mode)

    def segment(self, piece: Counts, xi: Lanes, dxi: Lanes, order: int = ORDER) -> ElasticaSegment:
        loads = *self.line_loads(piece, xi, dxi), self.extra_loads(piece, xi, dxi, order)
        return ElasticaSegment(self.axis(xi), dxi * self.length, self.section_over(piece, xi, dxi), *loads)

    def values(self, state: StateVector, xi: Lanes) -> Values:
        axis = self.axis(xi)
        tangent = axis.turned(Vector.at_angle(state.rz))
        shear = self.layer_shear(state.rz) - tangent.cross(state.force)
        pressure = self.pressure(axis.cross(Vector(state.ux, state.uy)), state.m, xi)
        return Values(tangent.dot(state.force), shear, state.m, state.ux, state.uy, state.rz, pressure)

    def values_within(self, expansion: Expansion, at: Lanes, xi: Lanes) -> Values:
        return self.values(expansion.at(at), xi)
