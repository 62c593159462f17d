"""What propagating unit perturbations tells of its accuracy, and of how finely a member must be divided."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxbeam.elements.beam_column.member import BEAM_COLUMN_ORDER, BeamColumn
from jaxbeam.elements.propagation import MOST_SEGMENTS, Segment
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.elements.truncation import ErrorEstimate
from jaxbeam.numerics.arrays import Counts, Lanes, divide, leading
from jaxbeam.numerics.taylor import evaluate

PATH_ORDER = 12
TOLERANCE = 1e-12  # of the last term of a series; the next is a tenth of it

# Each is a wavenumber times the length of an interval.
MAX_GROWTH = 9.0  # shooting over it costs up to four digits, which the next iteration wins back
_OSCILLATION = 3.0  # below π no clamped interval has a mode of its own, whatever its shape
_TAPER = 6.0  # the steepness of a taper, over an interval
_SEGMENT = 2.6  # for which the series usually meets the tolerance


class BeamColumnEstimate(NamedTuple):
    """The worst over the segments passed."""

    error: Lanes
    tension: Lanes
    compression: Lanes

    @staticmethod
    def initial(beam: BeamColumn) -> "BeamColumnEstimate":
        return BeamColumnEstimate(*[jnp.zeros_like(beam.length)] * 3)

    def update(self, beam: BeamColumn, segment: Segment) -> "BeamColumnEstimate":
        beam, (_, (end, last, terms, *_), _, _, dxi) = lax.stop_gradient((beam, segment))
        length = dxi * beam.length

        def size(state: StateVector) -> Lanes:
            forces = (abs(state.fx) + abs(state.fy)) * length + abs(state.m)
            return abs(state.ux) + abs(state.uy) + abs(state.rz) * length + forces * length**2 / beam.section.EI

        powers = 3 if beam.section.curvature is None and not beam.has_varying_loads else BEAM_COLUMN_ORDER
        axial = evaluate(list(terms.fx[:powers, 0]), leading(jnp.linspace(0, 1, 5), length[None])) * (dxi > 0)
        error = divide(size(last), size(end))[1:].max(axis=0)
        return self.with_axial_forces(axial)._replace(error=jnp.maximum(self.error, error))

    def with_axial_forces(self, axial: Lanes) -> "BeamColumnEstimate":
        """The estimate with further axial forces, on a first axis."""
        tension, compression = jnp.maximum(self.tension, axial.max(0)), jnp.maximum(self.compression, -axial.min(0))
        return BeamColumnEstimate(self.error, tension, compression)

    def wavenumbers(self, beam: BeamColumn) -> tuple[Lanes, Lanes]:
        """Bounds on the rates at which a perturbation oscillates and changes at all, times the member's length."""
        section, theory = beam.section, beam.theory
        oscillation = theory.perturbed * (self.compression + load_height_force(beam)) / section.EI
        growth, shear_factor = theory.perturbed * self.tension / section.EI, 1.0
        if section.shear is not None:
            tension, compression = theory.perturbed * self.tension, theory.perturbed * self.compression
            from_shear = jnp.maximum(section.shear * compression**2, section.shear * tension**2 - tension)
            oscillation += from_shear / section.EI
            shear_factor += section.shear * jnp.maximum(tension, compression)
        if theory.inertia is not None:
            inertia = theory.inertia * (1.0 if section.max_mass_ratio is None else section.max_mass_ratio)
            oscillation += shear_factor * jnp.sqrt(inertia / section.EI) + inertia / section.EA
            oscillation += 0.0 if section.shear is None else inertia * section.shear
        if section.layer is not None:
            growth += section.layer / section.EI
        if section.foundation is not None:
            growth = jnp.maximum(growth, shear_factor * jnp.sqrt(section.foundation / section.EI))
            growth += 0.0 if section.shear is None else section.foundation * section.shear
        return jnp.sqrt(oscillation) * beam.length, jnp.sqrt(jnp.maximum(growth, oscillation)) * beam.length

    def intervals(self, beam: BeamColumn) -> Lanes:
        """How many the member needs, not rounded."""
        oscillation, growth = self.wavenumbers(beam)
        needed = jnp.maximum(oscillation / _OSCILLATION, growth / MAX_GROWTH)
        return needed if beam.section.steepness is None else jnp.maximum(needed, beam.section.steepness / _TAPER)

    def segments(self, beam: BeamColumn, intervals: Counts, used: Lanes | float) -> Counts:
        """How many each of `intervals` needs, where the propagation took `used` for a stretch of that length."""
        turn = 0.0 if beam.section.curvature is None else 2 * abs(beam.section.curvature) * beam.length
        turn += 0.0 if beam.section.steepness is None else 7 * beam.section.steepness
        expected = (self.wavenumbers(beam)[1] + turn) / intervals / _SEGMENT
        needed = jnp.maximum(expected, used * (self.error / TOLERANCE) ** (1 / BEAM_COLUMN_ORDER))
        return jnp.clip(jnp.ceil(jnp.nan_to_num(needed)), 1, MOST_SEGMENTS).astype(int)


def _with_segment(estimate: ErrorEstimate, beam: BeamColumn, segment: Segment) -> ErrorEstimate:
    beam, (start, (end, last, _, _, axial), _, _, dxi) = lax.stop_gradient((beam, segment))
    section, length = beam.section, beam.length

    def size(state: StateVector) -> Lanes:
        forces = (abs(state.fx) + abs(state.fy)) * length + abs(state.m)
        return (abs(state.ux) + abs(state.uy)) / length + abs(state.rz) + forces * length / section.EI

    deformation = abs(end.rz) + jnp.maximum(abs(start.m), abs(end.m)) * length / section.EI + 1e-8 * size(end)
    oscillation, growth = BeamColumnEstimate.initial(beam).with_axial_forces(axial[None]).wavenumbers(beam)
    phase = (growth + (0.0 if section.curvature is None else abs(section.curvature) * length)) * dxi
    wavenumber = jnp.maximum(oscillation, growth / 2) / length
    # A linearised theory knows no crushing.
    return estimate.with_segment(
        dxi,
        section.steepness,
        remainder=size(last)[0],
        deformation=deformation,
        squared_phase=phase**2,
        wavenumber=wavenumber,
        strain=0.0,
    )


class PathBeamColumn(BeamColumn):
    """A beam-column as continuation takes it: with a short series, whose error is estimated from the state alone."""

    order: int = eqx.field(default=PATH_ORDER, static=True, kw_only=True)

    def initial_estimate(self) -> ErrorEstimate:
        return ErrorEstimate.initial(self.length, PATH_ORDER)

    def updated_estimate(self, estimate: ErrorEstimate, segment: Segment) -> ErrorEstimate:
        return _with_segment(estimate, self, segment)


def load_height_force(beam: BeamColumn) -> Lanes:
    """Loads off the centroid resist or drive a turn as an axial force does. This bounds that force."""
    bound = jnp.zeros_like(beam.length)
    if beam.points is not None and beam.points.arm is not None:
        # A couple c θ at a point cannot buckle a clamped interval shorter than 4 EI / c.
        arm, (fx, fy, _) = beam.points.arm, beam.points.value
        bound += abs(arm.x * fx + arm.y * fy).sum(0) ** 2 / beam.section.EI
    if beam.followers is not None and beam.follower_axes is not None and beam.follower_axes.offset is not None:
        force = (abs(beam.followers.value[:2]) + abs(beam.followers.slope[:2])).sum(0)
        bound += (abs(beam.follower_axes.offset) * force).sum(0)
    return bound
