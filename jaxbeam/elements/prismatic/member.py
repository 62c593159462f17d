"""Straight, uniform members: their natural modes, and what happens inside them.

About its shear centre a member separates into a bar, a beam-column for each direction of bending, and a shaft that may
warp. The *directions* are y and, in space, z. Slopes and moments are those of each direction's own plane, so the second
is −ry and −My. Every array ends in the members, or in their pieces.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.elements.prismatic.flexure import Beam, BeamColumn, ByDirection
from jaxbeam.elements.prismatic.pieces import Pieces, Series
from jaxbeam.elements.prismatic.sections import Sections, Tapers, Tension
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.dense import total

AtEnds = Float[Array, "dof 2 member"]  # in local axes
ByMode = Float[Array, "mode member"]


class ByStrain(NamedTuple):
    """A series for each strain, or for the force that works on it. None stands for one that the frame lacks."""

    axial: Any
    bending: Any
    shear: Any = None
    twist: Any = None  # the rate of twist, or with warping the rate of that


class Motion(NamedTuple):
    """The motion of the sections, or the loads that work on each part of it."""

    axial: Any
    deflection: Any  # of the shear centre
    slope: Any  # without the shear strain
    twist: Any = None
    curvature: Any = None
    shear: Any = None
    twist_rate: Any = None


class MemberLoads(NamedTuple):
    """Loads as they act on a simple span: its reactions, reversed, and its section forces."""

    ends: AtEnds
    inside: ByStrain


class Stresses(NamedTuple):
    """The stress resultants on the turned section."""

    axial: Series
    moments: Series
    shears: Series  # on the face that looks along the member
    torque: Series | None  # about the shear centre
    bimoment: Any


class Members:
    """The natural modes are the stretch; the symmetric and the antisymmetric bending of each direction; and the twist,
    with two more if it warps. Under `tension`, the turn of the chord in each direction follows them."""

    def __init__(self, sections: Sections, pieces: Pieces, terms: int, tension: Tension | None = None) -> None:
        self.sections, self.pieces, self.terms, self.tension = sections, pieces, terms, tension
        span, self.tapers = pieces.span, Tapers(sections, pieces, terms)
        self.bending = (
            Beam(pieces, sections.EI) if tension is None else BeamColumn(pieces, sections.EI, tension[0], terms)
        )
        self.torsion = sections.GJ if tension is None or tension.twist is None else sections.GJ + tension.twist
        self.warping = BeamColumn(pieces, sections.ECw, self.torsion, terms) if sections.warps else None
        symmetric, antisymmetric = self.bending.stiffness
        if sections.shear_flexibility is not None:
            antisymmetric = 1 / (1 / antisymmetric + sections.shear_flexibility / span)
        twist = [self.torsion / span] * sections.space + ([*self.warping.stiffness] if self.warping else [])
        self.stiffness: ByMode = jnp.concatenate([sections.EA / span, symmetric, antisymmetric, *twist])
        self.string_stiffness = None if tension is None else tension.bending * span

    @property
    def compatibility(self) -> Float[Array, "mode dof 2 member"]:
        """The natural deformations from the displacements of the ends."""
        ends = self.unit_ends()
        chord = (ends.deflection[:, 1] - ends.deflection[:, 0]) / self.pieces.span
        stretch, slack = ends.axial[:, 1] - ends.axial[:, 0], self.sections.slack
        bending = ends.slope[:, 1] - ends.slope[:, 0], ends.slope.mean(1) - chord
        rows = [stretch if slack is None else stretch * ~slack, *(_only(self.sections.bends, row) for row in bending)]
        if self.sections.space:
            rows.append(twist := ends.twist[:, 1] - ends.twist[:, 0])
            if self.warping:
                rows += [
                    ends.twist_rate[:, 1] - ends.twist_rate[:, 0],
                    ends.twist_rate.mean(1) - twist / self.pieces.span,
                ]
        return self.as_rows(rows + [chord] * (self.tension is not None))

    def unit_ends(self) -> Motion:
        """A unit displacement of each degree of freedom of the ends, on the axis before the members'."""
        size = 3 * self.sections.directions + self.sections.warps
        return self._named(np.eye(2 * size).reshape(size, 2, 2 * size, 1))

    def as_rows(self, rows: list[Any]) -> Float[Array, "row dof 2 member"]:
        """The matrix of these sums of the `unit_ends`."""
        count = len(self.pieces.counts)
        whole = jnp.concatenate([jnp.broadcast_to(row, (*row.shape[:2], count)) for row in rows])
        return whole.reshape(len(whole), -1, 2, count)

    def _named(self, ends: Any) -> Motion:
        """The ends' displacements as a `Motion`, by direction and end."""
        if not self.sections.space:
            return Motion(ends[:1], ends[1:2], ends[2:])
        deflection, eccentricity = ends[1:3], self.sections.eccentricity
        twist, rate = (_only(self.sections.twists, part) for part in (ends[3:4], ends[6:]))
        if eccentricity is not None:
            deflection = deflection - jnp.expand_dims(eccentricity, range(1, ends.ndim - 1)) * ends[3]
        slope = ends[5:3:-1] * np.array([1.0, -1.0]).reshape(2, *[1] * (ends.ndim - 1))
        return Motion(ends[:1], deflection, slope, twist, twist_rate=rate)

    def _by_mode(self, forces: ByMode) -> list[Array]:
        """The stretch, the two modes of bending, the twist, and the two of warping."""
        count = self.sections.directions
        axial, bending, twist, warping = jnp.split(forces, np.minimum([1, 1 + 2 * count, 2 + 2 * count], len(forces)))
        return [axial, bending.reshape(2, count, -1), twist, warping[:, None]]

    def with_heat(self, loads: ByStrain, free: ByStrain | None) -> ByStrain:
        """The loads, with those that would cause these free strains."""
        if free is None:
            return loads
        EA, EI = self.pieces.spread(self.sections.EA), self.pieces.spread(self.sections.EI)
        EA = EA if self.sections.slack is None else EA * ~self.pieces.spread(self.sections.slack)
        return loads._replace(axial=loads.axial + EA * free.axial, bending=loads.bending + EI * free.bending)

    def deformations(self, loads: ByStrain) -> ByMode:
        """The natural deformations that the loads cause on a simple span."""
        sections, pieces = self.sections, self.pieces
        symmetric, antisymmetric = self.bending.deformations(loads.bending)
        if sections.shear_flexibility is not None:
            antisymmetric -= pieces.integral(loads.shear) * sections.shear_flexibility / pieces.span
        twist = []
        if sections.space and not self.warping:
            twist = [pieces.integral(loads.twist) / self.torsion]
        elif self.warping:
            twist = [jnp.zeros_like(self.torsion), *self.warping.deformations(loads.twist)]
        return jnp.concatenate([pieces.integral(loads.axial) / sections.EA, symmetric, antisymmetric, *twist])

    def strains(self, loads: ByStrain, forces: ByMode) -> ByStrain:
        """The strains under the loads and these natural forces."""
        sections, pieces, (axial, bending, twist, warping) = self.sections, self.pieces, self._by_mode(forces)
        shear = rate = None
        if sections.shear_flexibility is not None:
            shear = self._plus(loads.shear, -bending[1] / pieces.span) * pieces.spread(sections.shear_flexibility)
        if self.warping:
            rate = self.warping.moments(loads.twist, warping) / pieces.spread(sections.ECw)
        elif sections.space:
            rate = self._plus(loads.twist, twist) / pieces.spread(self.torsion)
        curvature = self.bending.moments(loads.bending, bending) / pieces.spread(sections.EI)
        return ByStrain(self._plus(loads.axial, axial) / pieces.spread(sections.EA), curvature, shear, rate)

    def _plus(self, series: Series, constant: ByDirection) -> Series:
        return series + self.pieces.series(self.pieces.spread(constant), len(series))

    def stresses(
        self, loads: ByStrain, forces: ByMode, strains: ByStrain, free: ByStrain | None, shears: Series
    ) -> Stresses:
        """The resultants that go with the `strains`, beside the `shears`. The torque leaves out Wagner's effect."""
        sections, pieces, (axial, _, twist, warping) = self.sections, self.pieces, self._by_mode(forces)
        moments = pieces.spread(sections.EI) * (strains.bending if free is None else strains.bending - free.bending)
        torque = bimoment = None
        if self.warping:
            torque = self._plus(-pieces.derivative(loads.twist), twist - warping[1] / pieces.span)
            if self.tension is not None:
                rate = self._slope(strains.twist, twist / self.torsion)[0]
                torque -= pieces.spread(self.torsion - sections.GJ) * rate
            bimoment = -pieces.spread(sections.ECw) * strains.twist
        elif sections.space:
            torque = pieces.spread(sections.GJ) * strains.twist
        return Stresses(self._plus(loads.axial, axial), moments, shears, torque, bimoment)

    def transverse_forces(self, spread: Motion, points: Motion | None, end_forces: AtEnds) -> Series:
        """The forces on the sections along the undeformed local axes, by statics."""
        beyond = self.pieces.resultant(spread.deflection, points and points.deflection)[0]
        return self._inside(self.sections.bends, self._plus(beyond, end_forces[1 : 1 + self.sections.directions, 1]))

    def _inside(self, chosen: Any, series: Any) -> Any:
        """The series, in the `chosen` members only."""
        return series if chosen is None or series is None else series * self.pieces.spread(chosen)

    def moment_slopes(self, loads: ByStrain, forces: ByMode, strains: ByStrain) -> Series:
        """dM/ds, by the equation of the beam-column: the series of the moment itself may be too short for it."""
        pieces = self.pieces
        slopes = self._plus(pieces.derivative(loads.bending), self._by_mode(forces)[1][1] / pieces.span)
        if self.tension is None:
            return slopes
        return slopes + pieces.spread(self.tension.bending) * self._slope(strains.bending, 0 * self.sections.EI)[0]

    def elastic_forces(self, ends: AtEnds, strains: ByStrain) -> MemberLoads:
        """The gradient of the strain energy. The last two terms of a series carry that of all the terms beyond."""
        sections = self.sections
        spread = self.pieces.spread
        is_last = np.arange(self.terms)[:, None, None] >= self.terms - 2
        moments = spread(sections.EI) * jnp.where(is_last, self.bending.tails, 1.0) * strains.bending
        shear = None if strains.shear is None else spread(divide(1.0, sections.shear_flexibility)) * strains.shear
        inside = ByStrain(spread(sections.EA) * strains.axial, moments, shear)
        if not self.warping:
            return MemberLoads(
                0 * ends, inside._replace(twist=spread(sections.GJ) * strains.twist if sections.space else None)
            )
        torque = spread(sections.GJ) * self.motion(ends, strains)[0].twist_rate
        bimoment, passed = self._simple_span(torque, None)
        bimoment += spread(sections.ECw) * jnp.where(is_last, self.warping.tails, 1.0) * strains.twist
        on_ends = passed / self.pieces.span * np.outer(np.arange(7) == 3, [-1.0, 1.0])[..., None]
        return MemberLoads(on_ends, inside._replace(twist=bimoment))

    def without_constraint_forces(self, loads: MemberLoads) -> MemberLoads:
        """Loads that do the same work, with those section forces moved to the ends that a natural mode could carry."""
        pieces, (axial, bending, shear, twist) = self.pieces, loads.inside

        def linear_part(moments: Series) -> tuple[Series, list[Array]]:
            beam = Beam(pieces, jnp.ones(()))
            forces = beam.stiffness * beam.deformations(moments)
            return beam.moments(moments, -forces), [*forces]

        def constant_part(forces: Series) -> tuple[Series, list[Array]]:
            mean = pieces.integral(forces) / pieces.span
            return self._plus(forces, -mean), [mean]

        (axial, stretching), (bending, turning), twisting = constant_part(axial), linear_part(bending), []
        shear = None if shear is None else self._plus(shear, turning[1] / pieces.span)
        if self.sections.space:
            twist, twisting = linear_part(twist) if self.warping else constant_part(twist)
        forces = jnp.concatenate([*stretching, *turning, *[0 * stretching[0]] * self.sections.warps, *twisting])
        ends = loads.ends + total(self.compatibility[: len(forces)] * forces[:, None, None])
        return MemberLoads(ends, ByStrain(axial, bending, shear, twist))

    def _slope(self, curvature: Series, mean: ByDirection) -> tuple[Series, Array]:
        """The integral that has this mean. Its last term would need one more of the curvature's, and is left out."""
        pieces = self.pieces
        first = mean + pieces.product(curvature, pieces.from_middle(2)) - pieces.integral(curvature) / 2
        slope, at_starts = pieces.antiderivative(curvature, first)
        return _without_last(slope), at_starts

    def _simple_span(self, loads: Series, at_starts: Array | None) -> tuple[Series, ByDirection]:
        """The transpose of `_slope`: the moments on a simple span from what works on the slope, and the sum of that."""
        pieces = self.pieces
        moments, total = pieces.resultant(_without_last(loads), at_starts)
        return self._plus(moments, -total / 2) + pieces.spread(total) * pieces.from_middle(len(loads)), total

    def motion(self, ends: AtEnds, strains: ByStrain) -> tuple[Motion, Motion]:
        """As series, and at the start of each piece."""
        pieces, named, span = self.pieces, self._named(ends), self.pieces.span
        chord, shear = named.deflection[:, 1] - named.deflection[:, 0], strains.shear
        slope = self._slope(strains.bending, (chord if shear is None else chord - pieces.integral(shear)) / span)
        deflection = pieces.antiderivative(slope[0] if shear is None else slope[0] + shear, named.deflection[:, 0])
        rate, twist = strains.twist, (None, None)
        if self.warping:
            rate = self._slope(strains.twist, (named.twist[:, 1] - named.twist[:, 0]) / span)[0]
        if self.sections.space:
            twist = pieces.antiderivative(rate, named.twist[:, 0])
        stretch, slack = strains.axial, self.sections.slack
        stretch = stretch if slack is None else self._plus(stretch, slack * jnp.diff(named.axial, axis=1)[:, 0] / span)
        series, at_starts = zip(
            pieces.antiderivative(stretch, named.axial[:, 0]), deflection, slope, twist, strict=True
        )
        return Motion(*series, strains.bending, shear, rate), Motion(*at_starts)

    def equivalent(self, spread: Motion, points: Motion | None = None) -> MemberLoads:
        """The transpose of `motion`, for loads per length and at the start of each piece."""
        pieces, sections, points = self.pieces, self.sections, points or Motion(None, None, None)
        axial, along = pieces.resultant(spread.axial, points.axial)
        shear, across = pieces.resultant(spread.deflection, points.deflection)
        moments, couple = self._simple_span(_sum(shear, spread.slope), points.slope)
        couple /= pieces.span
        shear = None if sections.shear_flexibility is None else _sum(self._plus(shear, -couple), spread.shear)
        deflection = jnp.stack([across - couple, couple], axis=1)
        rows, twist = [jnp.stack([along, 0 * along], axis=1), deflection], None
        if sections.space:
            twist, about = pieces.resultant(spread.twist, points.twist)
            twist, passed = _sum(twist, spread.twist_rate), jnp.zeros_like(about)
            if self.warping:
                twist, passed = self._simple_span(twist, None)
            torques = jnp.stack([about - passed / pieces.span, passed / pieces.span], axis=1)
            if sections.eccentricity is not None:
                torques -= (sections.eccentricity[:, None] * deflection).sum(0)
            rows.append(_only(sections.twists, torques))
        ends = jnp.pad(jnp.concatenate(rows), ((0, sections.directions + sections.warps), (0, 0), (0, 0)))
        moments, shear = (self._inside(sections.bends, part) for part in (_sum(moments, spread.curvature), shear))
        return MemberLoads(ends, ByStrain(axial, moments, shear, self._inside(sections.twists, twist)))


def _only(chosen: Any, values: Any) -> Any:
    return values if chosen is None else values * chosen


def _sum(series: Series, more: Series | None) -> Series:
    return series if more is None else series + more


def _without_last(series: Series) -> Series:
    return series * (np.arange(len(series)) < len(series) - 1)[:, None, None]
