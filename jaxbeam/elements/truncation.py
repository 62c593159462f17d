"""The truncation error of a member's Taylor series, which sets its segments and its shooting intervals."""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp

from jaxbeam.numerics.arrays import Lanes, divide


class ErrorEstimate(eqx.Module):
    """Totals and extremes over the segments passed. The first three are angles."""

    remainder: Lanes  # the last terms of the series
    deformation: Lanes  # the size of the solution, to hold them against
    tangent_remainder: Lanes  # the last term of the tangent's series, which counts even where the state is trivial
    wavenumber: Lanes  # a perturbation oscillates or grows at about this rate per length
    strain: Lanes  # the least axial one
    order: int = eqx.field(static=True)  # the power of a segment's length with which the error falls

    @classmethod
    def initial(cls, length: Lanes, order: int) -> Self:
        zero = jnp.zeros_like(length)
        return cls(zero, zero, zero, zero, zero, order)

    @property
    def error(self) -> Lanes:
        """The relative error of truncation, on the safe side."""
        return divide(self.remainder, self.deformation) + self.tangent_remainder

    def with_segment(
        self,
        dxi: Lanes,
        steepness: Lanes | None,
        *,
        remainder: Lanes,
        deformation: Lanes,
        squared_phase: Lanes,
        wavenumber: Lanes,
        strain: Lanes | float,
    ) -> Self:
        """The phase is that by which a perturbation oscillates, grows or turns over the segment."""
        # A taper has poles nearby, so its series falls only geometrically.
        tapering = 0.0 if steepness is None else (steepness * dxi / 2) ** self.order
        last_term, taken = squared_phase ** (self.order // 2) / math.factorial(self.order), dxi > 0
        return type(self)(
            remainder=self.remainder + remainder,
            deformation=jnp.maximum(self.deformation, taken * deformation),
            tangent_remainder=self.tangent_remainder + last_term + tapering,
            wavenumber=jnp.maximum(self.wavenumber, taken * wavenumber),
            strain=jnp.minimum(self.strain, taken * strain),
            order=self.order,
        )
