"""What a march of the unit disturbances tells of its own accuracy, and of how finely its member must be divided."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxbeam.elements.beam_column.member import ORDER, BeamColumn
from jaxbeam.elements.cut import Cut
from jaxbeam.elements.marching import MOST_SEGMENTS, Segment
from jaxbeam.numerics.arrays import Counts, Lanes, divide, leading
from jaxbeam.numerics.series import evaluate

TOLERANCE = 1e-12  # of the last term of a series; the next is a tenth of it

# Each is a wavenumber times the length of an interval.
GROWTH = 9.0  # shooting over it costs up to four digits, which the next iteration wins back
_OSCILLATION = 3.0  # below π no clamped interval has a mode of its own, whatever its shape
_TAPER = 6.0  # the steepness of a taper, over an interval
_SEGMENT = 2.6  # for which the series usually meets the tolerance


class Gauge(NamedTuple):
    """The worst over the segments passed."""

    error: Lanes
    tension: Lanes
    compression: Lanes

    @staticmethod
    def blank(beam: BeamColumn) -> "Gauge":
        return Gauge(*[jnp.zeros_like(beam.length)] * 3)

    def read(self, beam: BeamColumn, segment: Segment) -> "Gauge":
        beam, (_, (end, last, terms, *_), _, _, share) = lax.stop_gradient((beam, segment))
        length = share * beam.length

        def size(cut: Cut) -> Lanes:
            forces = (abs(cut.fx) + abs(cut.fy)) * length + abs(cut.m)
            return abs(cut.ux) + abs(cut.uy) + abs(cut.rz) * length + forces * length**2 / beam.rod.EI

        powers = 3 if beam.rod.curvature is None and not beam.has_shaped_loads else ORDER
        axial = evaluate(list(terms.fx[:powers, 0]), leading(jnp.linspace(0, 1, 5), length[None])) * (share > 0)
        error = divide(size(last), size(end))[1:].max(axis=0)
        return self.knowing(axial)._replace(error=jnp.maximum(self.error, error))

    def knowing(self, axial: Lanes) -> "Gauge":
        """With further axial forces, on a first axis."""
        return Gauge(self.error, jnp.maximum(self.tension, axial.max(0)), jnp.maximum(self.compression, -axial.min(0)))

    def waves(self, beam: BeamColumn) -> tuple[Lanes, Lanes]:
        """Bounds on the rates at which a disturbance oscillates and changes at all, times the member's length."""
        rod, theory = beam.rod, beam.theory
        oscillation = theory.others * (self.compression + levers(beam)) / rod.EI
        growth, slides = theory.others * self.tension / rod.EI, 1.0
        if rod.shear is not None:
            tension, compression = theory.others * self.tension, theory.others * self.compression
            oscillation += jnp.maximum(rod.shear * compression**2, rod.shear * tension**2 - tension) / rod.EI
            slides += rod.shear * jnp.maximum(tension, compression)
        if theory.inertia is not None:
            inertia = theory.inertia * (1.0 if rod.heaviest is None else rod.heaviest)
            oscillation += slides * jnp.sqrt(inertia / rod.EI) + inertia / rod.EA
            oscillation += 0.0 if rod.shear is None else inertia * rod.shear
        if rod.layer is not None:
            growth += rod.layer / rod.EI
        if rod.foundation is not None:
            growth = jnp.maximum(growth, slides * jnp.sqrt(rod.foundation / rod.EI))
            growth += 0.0 if rod.shear is None else rod.foundation * rod.shear
        return jnp.sqrt(oscillation) * beam.length, jnp.sqrt(jnp.maximum(growth, oscillation)) * beam.length

    def intervals(self, beam: BeamColumn) -> Lanes:
        """How many the member needs, not rounded."""
        oscillation, growth = self.waves(beam)
        needed = jnp.maximum(oscillation / _OSCILLATION, growth / GROWTH)
        return needed if beam.rod.steepness is None else jnp.maximum(needed, beam.rod.steepness / _TAPER)

    def segments(self, beam: BeamColumn, intervals: Counts, used: Lanes | float) -> Counts:
        """How many each of `intervals` needs, where the march took `used` for a stretch of that length."""
        turn = 0.0 if beam.rod.curvature is None else 2 * abs(beam.rod.curvature) * beam.length
        turn += 0.0 if beam.rod.steepness is None else 7 * beam.rod.steepness
        expected = (self.waves(beam)[1] + turn) / intervals / _SEGMENT
        needed = jnp.maximum(expected, used * (self.error / TOLERANCE) ** (1 / ORDER))
        return jnp.clip(jnp.ceil(jnp.nan_to_num(needed)), 1, MOST_SEGMENTS).astype(int)


def levers(beam: BeamColumn) -> Lanes:
    """Loads off the centroid resist or drive a turn as an axial force does. This bounds that force."""
    bound = jnp.zeros_like(beam.length)
    if beam.points is not None and beam.points.arm is not None:
        # A couple c θ at a point cannot buckle a clamped interval shorter than 4 EI / c.
        arm, (fx, fy, _) = beam.points.arm, beam.points.value
        bound += abs(arm.x * fx + arm.y * fy).sum(0) ** 2 / beam.rod.EI
    if beam.turning is not None and beam.carriage is not None and beam.carriage.offset is not None:
        force = (abs(beam.turning.value[:2]) + abs(beam.turning.slope[:2])).sum(0)
        bound += (abs(beam.carriage.offset) * force).sum(0)
    return bound
