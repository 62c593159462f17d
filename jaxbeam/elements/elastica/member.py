"""The elastica as a `Rod`, and the estimate of its error. Its equations are in `series`."""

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
from jaxbeam.elements.truncation import ErrorEstimate
from jaxbeam.numerics.arrays import Counts, Lanes
from jaxbeam.numerics.planar import Vector
from jaxbeam.numerics.taylor import evaluate

ORDER = 12  # of the Taylor series of a segment

_LEAST_BENDING = 1e-8  # of what a segment's force could cause


def _with_segment(estimate: ErrorEstimate, beam: Beam, segment: Segment) -> ErrorEstimate:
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
    return estimate.with_segment(
        dxi,
        section.steepness,
        remainder=remainder,
        deformation=deformation,
        squared_phase=phase,
        wavenumber=wavenumber,
        strain=strain,
    )


class Elastica(Beam):
    @property
    def has_cheap_segments(self) -> bool:
        is_one_design = self.length.ndim < 2 or self.length.shape[-1] == 1
        return is_one_design or self.plastic is not None  # whose many breaks are mostly idle

    def initial_estimate(self) -> ErrorEstimate:
        return ErrorEstimate.initial(self.length, ORDER)

    def updated_estimate(self, estimate: ErrorEstimate, segment: Segment) -> ErrorEstimate:
        return _with_segment(estimate, self, segment)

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

    def deflection_within(self, expansion: Expansion, at: Lanes, xi: Lanes) -> Lanes:
        terms, last = expansion.terms, expansion.last_term
        return self.axis(xi).cross(Vector(evaluate([*terms.ux, last.ux], at), evaluate([*terms.uy, last.uy], at)))
