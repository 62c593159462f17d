"""What a march tells of its own accuracy, and of how finely its member must be divided."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.elastica.member import ORDER
from jaxbeam.elements.marching import Segment
from jaxbeam.numerics.arrays import Lanes, divide


class Gauge(NamedTuple):
    """Totals and extremes over the segments passed. The first three are angles."""

    remainder: Lanes  # the last terms of the series
    deformation: Lanes  # the size of the solution, to hold them against
    tangent_remainder: Lanes  # the last term of the tangent's series, which counts even where the state is trivial
    wavenumber: Lanes  # a disturbance oscillates or grows at about this rate per length
    strain: Lanes  # the least

    @staticmethod
    def blank(beam: Beam) -> "Gauge":
        return Gauge(*[jnp.zeros_like(beam.length)] * 5)

    @property
    def error(self) -> Lanes:
        """An estimate, on the safe side, of the relative error of truncation."""
        return divide(self.remainder, self.deformation) + self.tangent_remainder

    def read(self, beam: Beam, segment: Segment) -> "Gauge":
        (length, rod), (start, (end, last, _, strain, axial), _, _, share) = jax.lax.stop_gradient(
            ((beam.length, beam.rod), segment)
        )
        compliance = length / rod.EI
        remainder = (abs(last.ux) + abs(last.uy)) / length + abs(last.rz)
        remainder += (abs(last.m) + (abs(last.fx) + abs(last.fy)) * length) * compliance

        force = jnp.sqrt(jnp.maximum(start.force.dot(start.force), end.force.dot(end.force)))
        deformation = abs(end.rz) + jnp.maximum(abs(start.m), abs(end.m)) * compliance + abs(strain)
        # An arch under a load that it carries in pure compression bends by no more than rounding.
        deformation += 1e-8 * force * length * compliance

        bedding = 0.0 if rod.foundation is None else jnp.sqrt(rod.foundation / rod.EI)
        if rod.layer is not None:
            bedding += rod.layer / rod.EI
        if rod.shear is not None:
            bedding += rod.shear * (force**2 / rod.EI + (0.0 if rod.foundation is None else rod.foundation))
            deformation += jnp.sqrt(jnp.maximum(start.force.dot(start.force) - axial**2, 0.0)) * rod.shear
        stiffening = force * (1 + force / rod.EA) / rod.EI
        curvature = end.m / rod.EI if rod.curvature is None else end.m / rod.EI + rod.curvature
        turning = curvature**2 if rod.curvature is None else jnp.maximum(curvature**2, rod.curvature**2)
        phase = (stiffening + bedding + turning) * (share * length) ** 2
        # Tension only costs digits, while compression could hide a buckling mode, so tension counts for half.
        wavenumber = jnp.sqrt(jnp.maximum(-axial / rod.EI, stiffening / 2) + bedding)

        # A taper has poles nearby, so its series falls only geometrically.
        tapering = 0.0 if rod.steepness is None else (rod.steepness * share / 2) ** ORDER
        taken = share > 0
        return Gauge(
            remainder=self.remainder + remainder,
            deformation=jnp.maximum(self.deformation, taken * deformation),
            tangent_remainder=self.tangent_remainder + phase ** (ORDER // 2) / math.factorial(ORDER) + tapering,
            wavenumber=jnp.maximum(self.wavenumber, taken * wavenumber),
            strain=jnp.minimum(self.strain, taken * strain),
        )
