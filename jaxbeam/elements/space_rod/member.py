"""A loaded member in space as a `Rod`, and its error estimate.

Its state vector has a section's displacement and rotation vector, then its force and moment. If the frame warps, each
half has a seventh row: the rate of twist times the member's length, and the conjugate of that.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.elements.loaded_member import LineLoads, LoadedMember, Slots
from jaxbeam.elements.propagation import Segment
from jaxbeam.elements.rod import StateRows
from jaxbeam.elements.space_rod.series import (
    Resultants,
    RodExpansion,
    RodSection,
    RodState,
    SegmentLoads,
    TurningAxes,
    rod_series,
    semi_tangential,
)
from jaxbeam.elements.state_vector import RodProperties, SpaceValues
from jaxbeam.elements.truncation import ErrorEstimate
from jaxbeam.numerics import rotations
from jaxbeam.numerics.arrays import Counts, Lanes, cross, divide
from jaxbeam.numerics.dense import contract, matmul, total
from jaxbeam.numerics.rotations import Matrix, Operation, Triple
from jaxbeam.numerics.taylor import horner

ORDER = 12  # of the Taylor series of a segment

_LEAST_BENDING = 1e-8  # of what a segment's force could cause
_LEAST_TORSION = 1e-3  # of GJ, where Wagner's effect cancels it


class RodPointLoads(NamedTuple):
    """Point loads, by their components along the undeformed directors."""

    value: Float[Array, "6 load *lanes"]
    number: Int[Array, "load *lanes"]  # of the break
    constant: Slots
    axes: Float[Array, "3 3 load *lanes"]
    follower: Slots
    arm: Float[Array, "3 load *lanes"]
    couple_axis: Float[Array, "3 load *lanes"]


def turned_action(loads: RodPointLoads, change: Matrix) -> tuple[Triple, Triple]:
    """The force and its moment about the centroid, once the directors have made this change."""
    value, _, _, axes, follower, arm, couple_axis = loads
    force, gap = contract(value[:3, None], axes + follower * change), contract(couple_axis[:, None], change)
    couples = contract(value[3:, None], 2 * axes + (1 + follower) * change)
    couple = semi_tangential(couples, (1 - follower) * contract(gap, gap))
    return force, couple + cross(contract(arm[:, None], axes + change), force)


def _with_segment(estimate: ErrorEstimate, rod: "SpaceRod", segment: Segment) -> ErrorEstimate:
    length, scales, section, segment = jax.lax.stop_gradient((rod.length, rod.section, rod.material, segment))
    (end, last, _, series), dxi, compliance = segment.expansion, segment.dxi, length / scales.EI
    remainder = total(abs(last.move)) / length + abs(last.change).sum((0, 1)) / 2
    remainder += (total(abs(last.moment)) + total(abs(last.force)) * length) * compliance
    ends = Resultants(*(jnp.stack([each[0], each.sum(0)]) for each in series))
    force, moment, curvature, strain = (abs(each).max(0) for each in ends[:4])

    deformation = abs(end.change).max((0, 1)) + moment.max(0) * compliance + curvature.max(0) * length + strain
    deformation += _LEAST_BENDING * force.max(0) * length * compliance
    oscillating, growing = _squared_wavenumbers(section, scales, length, force, moment, ends)
    if last.warping is not None:
        remainder += abs(last.warping[0]) * length + abs(last.warping[1]) / scales.EI
    if section.shear is not None:
        deformation += (force[1:] * section.shear).max(0)
    turning = total((curvature + (0.0 if section.curvature is None else abs(section.curvature))) ** 2)
    phase = (jnp.maximum(oscillating, growing) + turning) * (dxi * length) ** 2
    # Growth only costs digits, while an oscillation could hide a buckling mode, so growth counts for half.
    wavenumber = jnp.sqrt(jnp.maximum(oscillating, growing / 2) + turning / 8)
    least = ends.strain.min(0)
    return estimate.with_segment(
        dxi,
        scales.steepness,
        remainder=remainder,
        deformation=deformation,
        squared_phase=phase,
        wavenumber=wavenumber,
        strain=least,
    )


def _squared_wavenumbers(
    section: RodSection, scales: RodProperties, length: Lanes, force: Triple, moment: Triple, ends: Resultants
) -> tuple[Lanes, Lanes]:
    """Bounds on the rates at which a perturbation oscillates and grows, from the sizes of the resultants."""
    least = {field: taper.sampled().min(0) for field, taper in section.tapers.items() if field in ("I", "Iy")}
    EI, EIy = section.EI * least.get("I", 1.0), section.EIy * least.get("Iy", 1.0)
    GJ = jnp.maximum(abs(ends.torsion).min(0), _LEAST_TORSION * section.GJ)
    resultant = jnp.sqrt(contract(force, force))
    oscillating, growing = -ends.force[:, 0].min(0) / scales.EI, resultant * (1 + resultant / scales.EA) / scales.EI
    if section.warps is not None and section.ECw is not None:
        layers = section.warps * ends.torsion / section.ECw
        oscillating, growing = jnp.maximum(oscillating, -layers.min(0)), jnp.maximum(growing, layers.max(0))
        GJ += section.warps * 10 * section.ECw / length**2
    # A moment or a shear about one axis couples the rotations about the other two, as in lateral buckling.
    pairs = jnp.stack([EI * EIy, EI * GJ, EIy * GJ])
    coupled = total(moment**2 / pairs) / 2 + total(force[1:] / jnp.sqrt(pairs[:0:-1])) / 2
    if section.curvature is not None:
        coupled += moment.max(0) * abs(section.curvature).max(0) / jnp.minimum(GJ, scales.EI) / 2
    modulus = 0.0 if section.foundation is None else section.foundation
    coupled += jnp.sqrt(modulus / EI)
    if section.shear is not None:
        coupled += section.shear.max(0) * (resultant**2 / scales.EI + modulus)
    return jnp.maximum(oscillating, 0.0) + coupled, growing + coupled


class SpaceRod(eqx.Module, LoadedMember):
    dimension: ClassVar[int] = 3
    kinds: ClassVar[Any] = SpaceValues
    lines: ClassVar[tuple[str, ...]] = ("dead", "turning", "weight", "thermal")

    length: Lanes
    chord: Triple
    start_axes: Matrix
    section: RodProperties  # the least stiffnesses, which scale the norms and the mesh
    material: RodSection
    breaks: Float[Array, "break *lanes"]
    drawn: Lanes | None = None  # the angle from the member's axes to the principal ones
    dead: LineLoads | None = None
    turning: LineLoads | None = None
    turning_axes: TurningAxes | None = None
    weight: LineLoads | None = None
    thermal: LineLoads | None = None
    points: RodPointLoads | None = None

    @property
    def n_dof(self) -> int:
        return 6 + (self.material.warps is not None)

    @property
    def has_cheap_segments(self) -> bool:
        return self.length.ndim < 2 or self.length.shape[-1] == 1  # one design

    def apply(self, operation: Operation, first: StateRows, second: StateRows) -> StateRows:
        rows = operation.on_numbers(first, second)
        return jnp.concatenate([rows[:3], operation.on_rotations(first[3:6], second[3:6]), rows[6:]])

    def initial_estimate(self) -> ErrorEstimate:
        return ErrorEstimate.initial(self.length, ORDER)

    def updated_estimate(self, estimate: ErrorEstimate, segment: Segment) -> ErrorEstimate:
        return _with_segment(estimate, self, segment)

    def axes(self, xi: Lanes) -> Matrix:
        """The undeformed directors."""
        if self.material.curvature is None:
            return self.start_axes
        turn = contract(self.material.curvature[:, None], self.start_axes) * (xi * self.length)
        return self.start_axes + _swept(turn, self.start_axes)

    def state_at(self, rows: StateRows, xi: Lanes) -> RodState:
        return self.state_with(rows, _swept(rows[3:6], self.axes(xi)))

    def state_with(self, rows: StateRows, change: Matrix) -> RodState:
        """All but the rotation is linear in the rows, so this serves for increments too."""
        n, warping = self.n_dof, None
        if self.material.warps is not None:
            warping = jnp.stack([rows[6] / self.length, rows[-1] * self.length])
        return RodState(rows[:3], change, rows[n : n + 3], rows[n + 3 : n + 6], warping)

    def rows_at(self, state: RodState, xi: Lanes) -> StateRows:
        return self.rows_with(state, _rotation(state, self.axes(xi)))

    def rows_with(self, state: RodState, rotation: Triple) -> StateRows:
        if state.warping is None:
            return jnp.concatenate([state.move, rotation, state.force, state.moment])
        warp, conjugate = state.warping[:1] * self.length, state.warping[1:] / self.length
        return jnp.concatenate([state.move, rotation, warp, state.force, state.moment, conjugate])

    def cross(self, state: RodState, first: Counts, last: Counts) -> RodState:
        if self.points is None:
            return state
        is_met = (first <= self.points.number) & (self.points.number < last)
        met = self.points._replace(value=jnp.where(is_met, self.points.value, 0.0))
        force, couple = turned_action(met, state.change[:, :, None])
        return state._replace(force=state.force - force.sum(1), moment=state.moment - couple.sum(1))

    def expand(
        self, state: RodState, piece: Counts, xi: Lanes, dxi: Lanes, *, order: int = 0, reverse_mode: bool = True
    ) -> RodExpansion:
        axes, length, over = self.axes(xi), dxi * self.length, self.over(piece, xi, dxi)
        return rod_series(state, axes, length, *over, order=order or ORDER, reverse_mode=reverse_mode)

    def over(self, piece: Counts, xi: Lanes, dxi: Lanes) -> tuple[RodSection, SegmentLoads]:
        """The section and the loads, as polynomials in the fraction of a segment."""
        tapers = {field: taper.over(xi, dxi) for field, taper in self.material.tapers.items()}
        loads = SegmentLoads(
            dead=self.dead and self.dead.summed(piece, xi, dxi),
            turning=self.turning and self.turning.over(piece, xi, dxi),
            turning_axes=self.turning_axes,
            weight=None if self.weight is None else self.weight.summed(piece, xi, dxi).value,
            thermal=self.thermal and self.thermal.summed(piece, xi, dxi),
        )
        return self.material._replace(tapers=tapers), loads

    def values(self, state: RodState, xi: Lanes) -> SpaceValues:
        """The state and the positions may have further axes before the lanes."""
        extra = [-1 - self.length.ndim - i for i in range(state.move.ndim - 1 - self.length.ndim)]
        rod = jax.tree.map(lambda a: jnp.expand_dims(a, extra), self)
        section, rest = rod.material, rod.axes(xi)
        directors = (rest + state.change).swapaxes(0, 1)
        (N, Vy, Vz), (T, My, M) = (contract(directors, each[:, None]) for each in (state.force, state.moment))
        if section.shear_centre is not None:
            T += section.shear_centre[1] * Vy - section.shear_centre[0] * Vz
        B, warp = 0 * N, _free_twist(section, xi, jnp.stack([N, Vy, Vz, T, My, M]))
        if state.warping is not None and section.warps is not None:
            B, warp = 0.0 - state.warping[1], jnp.where(section.warps, state.warping[0], warp)
        pressure = 0 * N if section.foundation is None else 0.0 - section.foundation * contract(rest[1], state.move)
        values = SpaceValues._make([N, 0.0 - Vy, Vz, T, My, M, B, *state.move, *_rotation(state, rest), warp, pressure])
        return values if rod.drawn is None else values.turned(-rod.drawn)

    def values_within(self, expansion: RodExpansion, at: Lanes, xi: Lanes) -> SpaceValues:
        def value(terms: Array, last: Array) -> Array:
            extra = [-1 - self.length.ndim - i for i in range(at.ndim - self.length.ndim)]
            return horner(jnp.expand_dims(jnp.concatenate([terms, last[None]]), extra), at)

        return self.values(jax.tree.map(value, expansion.terms, expansion.last_term), xi)


def _swept(rotation: Triple, axes: Matrix) -> Matrix:
    return rotations.sweep(rotation[:, None], axes.swapaxes(0, 1)).swapaxes(0, 1)


def _rotation(state: RodState, rest: Matrix) -> Triple:
    return rotations.from_matrix(matmul(state.change.swapaxes(0, 1), rest))


def _free_twist(section: RodSection, xi: Lanes, resultants: Float[Array, "6 *lanes"]) -> Lanes:
    """The rate of twist of a section that is free to warp."""
    (N, _, _, T, My, M), tapers = resultants, section.tapers
    A, J, Iy, I = (tapers[field].at(xi) if field in tapers else 1.0 for field in ("A", "J", "Iy", "I"))
    torsion = section.GJ * J + N * (section.gyration[0] * Iy + section.gyration[1] * I) / A
    if section.shear_centre is not None:
        torsion += N * total(section.shear_centre**2)
    if section.wagner is not None:
        torsion += section.wagner[1] * My - section.wagner[0] * M
    return divide(T, torsion) + (0.0 if section.coupling is None else contract(section.coupling[3], resultants))
