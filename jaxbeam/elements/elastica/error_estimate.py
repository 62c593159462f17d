"""What a march tells of its own accuracy, and of how finely its member must be divided."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.propagation import Segment
from jaxbeam.numerics.arrays import Lanes, safe_divide

ORDER = 12  # of the Taylor series of a segment


class ElasticaEstimate(NamedTuple):
    """Totals and extremes over the segments passed. The first three are angles."""

    remainder: Lanes  # the last terms of the series
    deformation: Lanes  # the size of the solution, to hold them against
    tangent_remainder: Lanes  # the last term of the tangent's series, which counts even where the state is trivial
    wavenumber: Lanes  # a disturbance oscillates or grows at about this rate per length
    strain: Lanes  # the least

    @property
    def order(self) -> int:
        return ORDER

    @property
    def error(self) -> Lanes:
        """An estimate, on the safe side, of the relative error of truncation."""
        return safe_divide(self.remainder, self.deformation) + self.tangent_remainder

    def update(self, beam: Beam, segment: Segment) -> "ElasticaEstimate":
        (length, section), (start, (end, last, _, strain, axial), _, _, dxi) = jax.lax.stop_gradient(
            ((beam.length, beam.section), segment)
        )
        compliance = length / section.EI
        remainder = (abs(last.ux) + abs(last.uy)) / length + abs(last.rz)
        remainder += (abs(last.m) + (abs(last.fx) + abs(last.fy)) * length) * compliance

        force = jnp.sqrt(jnp.maximum(start.force.dot(start.force), end.force.dot(end.force)))
        deformation = abs(end.rz) + jnp.maximum(abs(start.m), abs(end.m)) * compliance + abs(strain)
        # An arch under a load that it carries in pure compression bends by no more than rounding.
        deformation += 1e-8 * force * length * compliance

        foundation_term = 0.0 if section.foundation is None else jnp.sqrt(section.foundation / section.EI)
        if section.layer is not None:
            foundation_term += section.layer / section.EI
        if section.shear is not None:
            foundation_term += section.shear * (
                force**2 / section.EI + (0.0 if section.foundation is None else section.foundation)
            )
            deformation += jnp.sqrt(jnp.maximum(start.force.dot(start.force) - axial**2, 0.0)) * section.shear
        stiffening = force * (1 + force / section.EA) / section.EI
        curvature = end.m / section.EI if section.curvature is None else end.m / section.EI + section.curvature
        curvature_squared = (
            curvature**2 if section.curvature is None else jnp.maximum(curvature**2, section.curvature**2)
        )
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
