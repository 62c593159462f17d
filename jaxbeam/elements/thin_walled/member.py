"""One member's matrices, in its local axes, by quadrature of the second derivatives of its energies."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxbeam.elements.thin_walled import mechanics
from jaxbeam.elements.thin_walled.basis import (
    Basis,
    Division,
    QuadraturePoints,
    bubble_end_values,
    shape_functions,
    with_boundary_layers,
)
from jaxbeam.elements.thin_walled.mechanics import FieldDerivatives, LoadAction, LoadTerms, SectionProperties, Stresses
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import Lanes
from jaxbeam.numerics.piecewise import Piecewise

ElementMatrix = Float[Array, "dof dof"]
Derivatives = Float[Array, "point jet dof"]

_ORTHOGONAL = 1e-13  # the cosine, in energy, between two shape functions
_ROUNDING = 2e-15  # in a stretch, over the displacements that it comes from
_THERMAL_ROUNDING = 1e-13  # likewise, over the free strain


class SampledBasis(NamedTuple):
    """The shape functions at some points."""

    derivatives: Derivatives
    third: Float[Array, "point field dof"]  # the derivatives that follow each field's last in `derivatives`


class DistributedLoads(NamedTuple):
    """What acts along a member, at its Gauss points."""

    couples: Float[Array, "*lanes point 3"]
    free: Float[Array, "*lanes point 3"] | None = None  # the strain and the two curvatures of heat


# The fields whose tapers an element feels.
TAPERS = ("A", "I", "Iy", "J", "As", "Asz", "depth", "width")


class Element(eqx.Module):
    basis: Basis = eqx.field(static=True)
    section: SectionProperties
    length: Lanes
    axes: Float[Array, "*lanes 3 3"]  # local x, y and z as rows, at the start
    division: Division
    tapers: dict[str, Piecewise] | None = None  # with the lanes first

    def ratios(self, xi: Lanes) -> dict[str, Lanes]:
        """The ratio of each field that may taper to its value at mid-length."""
        tapers = self.tapers or {}
        return {field: tapers[field].at(xi) if field in tapers else jnp.ones(()) for field in TAPERS}

    def section_at(self, xi: Lanes) -> SectionProperties:
        section, of = self.section, self.ratios(xi)
        EA, EI, EIy = section.EA * of["A"], section.EI * of["I"], section.EIy * of["Iy"]
        return section._replace(
            EA=EA,
            EI=EI,
            EIy=EIy,
            GJ=section.GJ * of["J"],
            gyration=(EI + EIy) / EA + section.ys**2 + section.zs**2,
            mass=section.mass * of["A"],
            rotary=section.rotary * jnp.stack([of["Iy"], of["I"], 1.0]),
            GAs=None if section.GAs is None else section.GAs * jnp.stack([of["As"], of["Asz"]])[: len(section.GAs)],
        )

    def sections(self, positions: Float[Array, " point"] | None = None) -> SectionProperties:
        """The sections at these positions or Gauss's, on a first axis; or, if it does not taper, the one section."""
        if self.tapers is None:
            return self.section
        return jax.vmap(self.section_at)(self.gauss.xi(self.finest) if positions is None else positions)

    def field_derivatives(self, values: Any) -> FieldDerivatives:
        count = len(values) - self.basis.shears
        shears = dict(zip(("shear_y", "shear_z"), values[count:], strict=False))
        return FieldDerivatives(*values[:count], **shears)

    @property
    def finest(self) -> Division:
        if not self.basis.warps:
            return self.division
        return with_boundary_layers(self.division, self.section, self.length, self.basis.terms)

    @property
    def gauss(self) -> QuadraturePoints:
        """The Gauss points on the finest pieces."""
        pieces, points = self.basis.families[-1].pieces, self.basis.points
        return QuadraturePoints(np.repeat(np.arange(pieces), points), np.tile(legendre.gauss(points)[0], pieces))  # pyright: ignore[reportArgumentType]

    @property
    def weights(self) -> Float[Array, " point"]:
        return self.length * (self.finest.dxi[:, None] * legendre.gauss(self.basis.points)[1]).ravel()

    def axes_at(self, xi: Lanes | float) -> Float[Array, "3 3"]:
        if not self.basis.curved:
            return self.axes
        angle = self.section.curvature * self.length * xi
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ self.axes

    def sample(self, points: QuadraturePoints) -> SampledBasis:
        """The shape functions at points of the finest pieces."""
        families, coarse = self.basis.families, points
        if self.basis.warps:
            piece, fine = points.piece // 3, self.finest
            within = fine.start[points.piece] - self.division.start[piece] + fine.dxi[points.piece] * points.at
            coarse = QuadraturePoints(piece, within / self.division.dxi[piece])
        functions = [shape_functions(family, self.division, coarse) for family in families[:2]]
        functions += [functions[1], shape_functions(families[3], self.finest, points)] if self.basis.space else []

        rows, before = [], 0
        for family, values, ends in zip(families, functions, self._end_values(), strict=False):
            after = self.basis.bubbles - before - family.bubbles
            values = (values / self.length ** np.arange(4)[:, None])[:, : family.order + 2]
            parts = values[..., : 2 * family.order] @ ends, values[..., 2 * family.order :]
            zeros = [jnp.zeros((*values.shape[:2], count)) for count in (before, after)]
            rows.append(jnp.concatenate([parts[0], zeros[0], parts[1], zeros[1]], axis=-1))
            before += family.bubbles
        shear_strains = []
        for direction in range(self.basis.shears):
            shear_strain, bending = self._shear_functions(direction, coarse, functions[1], before + self.basis.ends)
            rows[1 + direction] += bending.at[:, 0].add(shear_strain[:, 0])
            shear_strains.append(shear_strain[:, 1:])
            before += 1 + self.basis.shear_strain.bubbles
        derivatives = jnp.concatenate([*(a[:, :-1] for a in rows), *shear_strains], axis=1)
        return SampledBasis(derivatives, jnp.stack([a[:, -1] for a in rows], axis=1))

    def _shear_functions(
        self, direction: int, points: QuadraturePoints, bending: Array, first: int
    ) -> tuple[Array, Array]:
        """The deflection by shear with its slope, and the bending that brings the member's end back."""
        functions = shape_functions(self.basis.shear_strain, self.division, points)[:, :2, 1:]
        scale = (self.section.GAs[direction] > 0) / self.length ** np.arange(4)[:, None]  # pyright: ignore[reportOptionalSubscript]
        columns = np.eye(functions.shape[-1], self.basis.ends + self.basis.bubbles, first)
        return scale[:2] * functions @ columns, -scale * bending[..., 2:3] * columns[0]

    def _end_values(self) -> list[Array]:
        """For each field, the weights of its end functions from the degrees of freedom of the ends."""
        section, length = self.section, self.length
        if self.basis.space:
            ux, uy, uz, rx, ry, rz, *warp = np.eye(self.basis.ends).reshape(2, -1, self.basis.ends).swapaxes(0, 1)
            more = [(uz + section.ys * rx, -ry * length), (rx, *(rate * length for rate in warp))]
        else:
            (ux, uy, rz), rx, more = np.eye(6).reshape(2, 3, 6).swapaxes(0, 1), 0.0, []
        pairs = [(uy - section.zs * rx, (rz - section.curvature * ux) * length), *more]
        return [jnp.asarray(ux), *(jnp.stack(pair, axis=1).reshape(2 * len(pair), -1) for pair in pairs)]

    def stiffness(self, derivatives: Derivatives) -> ElementMatrix:
        matrix = self._matrix(mechanics.strain_energy, derivatives) + self._stabilisation()
        # Most bubbles are orthogonal to the end functions. A coupling by rounding would let a rigid rotation excite
        # them, which shows in the shear of a short member.
        ends, size = self.basis.ends, jnp.sqrt(jnp.diagonal(matrix))
        coupling = matrix[:ends, ends:]
        is_rounding = abs(coupling) < _ORTHOGONAL * size[:ends, None] * size[ends:]
        coupling -= jax.lax.stop_gradient(jnp.where(is_rounding, coupling, 0.0))
        return jnp.block([[matrix[:ends, :ends], coupling], [coupling.T, matrix[ends:, ends:]]])

    def mass(self, derivatives: Derivatives, rotary_inertia: bool) -> ElementMatrix:
        return self._matrix(functools.partial(mechanics.kinetic_energy, rotary_inertia=rotary_inertia), derivatives)

    def motion_rows(self, derivatives: Derivatives) -> Float[Array, "point 6 dof"]:
        """The translation and the rotation of the sections at the Gauss points, in global axes."""
        local = jax.jacfwd(lambda fields: jnp.stack(self.motion(fields)[:2]))(jnp.zeros(derivatives.shape[1]))
        axes = jax.vmap(self.axes_at)(self.gauss.xi(self.finest))
        return jnp.einsum("qij,kin->qkjn", axes, local).reshape(len(axes), 6, -1) @ derivatives

    def geometric_stiffness(self, derivatives: Derivatives, stresses: Stresses) -> ElementMatrix:
        return self._matrix(mechanics.initial_stress_energy, derivatives, stresses)

    def thermal_forces(self, derivatives: Derivatives, free: Float[Array, "point 3"]) -> Float[Array, " dof"]:
        """The forces that would hold back these free strains."""
        section = self.sections()

        def work(dofs: Array) -> Lanes:
            moved = jax.vmap(self.motion)(derivatives @ dofs)
            stretch, bend = moved.move_rate[:, 0], moved.turn_rate[:, 2]
            bending = section.EI * free[:, 1] * bend - section.EIy * free[:, 2] * moved.turn_rate[:, 1]
            return self.weights @ (section.EA * free[:, 0] * stretch + bending)

        return jax.grad(work)(jnp.zeros(derivatives.shape[-1]))

    def load_terms(self, derivatives: Derivatives, actions: LoadAction, *, along_fibre: bool) -> LoadTerms:
        """The terms of actions at the sampled points. A line load's have been multiplied by the weights."""

        def at_point(action: LoadAction) -> LoadTerms:
            size = derivatives.shape[1]
            return mechanics.load_terms(action, self.motion, size, along_fibre=along_fibre)

        vector, *densities = jax.vmap(at_point)(actions)
        blocks = jax.tree.map(lambda density: _sandwich(derivatives, density), densities)
        return LoadTerms(jnp.einsum("qin,qi->n", derivatives, vector), *blocks)

    def motion(self, fields: Float[Array, " jet"]) -> mechanics.SectionMotion:
        return mechanics.motion(self.section, self.field_derivatives(fields))

    def stresses(self, sampled: SampledBasis, dofs: Float[Array, " dof"], spread: DistributedLoads) -> Stresses:
        """The stress resultants. The shears follow from the moments' slopes and the distributed couples."""
        section = self.sections()
        fields = self.field_derivatives((sampled.derivatives @ dofs).T)
        u2, v3, *rest = (sampled.third @ dofs).T
        w3, twist3 = rest or (0.0, 0.0)
        couples, free = spread
        stretch = fields.u1 - section.curvature * fields.v
        bend = fields.v2 + section.curvature * fields.u1
        # A stretch within the rounding of the displacements must not pass for a compression.
        rounding = (
            _ROUNDING * abs(dofs[: self.basis.ends].reshape(2, -1)[:, : 2 + self.basis.space]).max() / self.length
        )
        if free is not None:
            stretch, bend = stretch - free[:, 0], bend - free[:, 1]
            rounding += _THERMAL_ROUNDING * abs(free[:, 0]).max()
        stretch -= jax.lax.stop_gradient(jnp.where(abs(stretch).max() < rounding, stretch, 0.0))
        about_y, about_z = -section.EIy * (fields.w2 - (0 * bend if free is None else free[:, 2])), section.EI * bend
        slopes = -section.EIy * w3, section.EI * (v3 + section.curvature * u2)
        if free is not None or self.tapers is not None:
            slopes = self._slope(about_y), self._slope(about_z)
        Vy, Vz = -slopes[1] - couples[:, 2], slopes[0] + couples[:, 1]
        torque = section.GJ * fields.twist1 - section.ECw * twist3 + section.ys * Vz - section.zs * Vy
        moment = jnp.stack(jnp.broadcast_arrays(torque, about_y, about_z), axis=1)
        force = jnp.stack([section.EA * stretch, Vy, Vz], axis=1)
        return Stresses(force, moment, -section.ECw * fields.twist2 + 0 * stretch)

    def _slope(self, values: Float[Array, " point"]) -> Float[Array, " point"]:
        """The derivative along the member of values at its Gauss points."""
        points = self.basis.points
        rule = legendre.projection(points) @ legendre.derivative(1, points, points).T
        rule = rule @ legendre.polynomials(legendre.gauss(points)[0], points).T
        return (values.reshape(-1, points) @ rule / (self.length * self.finest.dxi[:, None])).ravel()

    def _matrix(self, energy: Callable[..., Lanes], derivatives: Derivatives, *at_points: object) -> ElementMatrix:
        """The Hessian of an energy per length, integrated over the member."""

        def one(section: SectionProperties, *more: object) -> Array:
            density = jax.jit(lambda fields: energy(section, self.field_derivatives(fields), *more))
            return jax.hessian(density)(jnp.zeros(derivatives.shape[1]))

        if self.tapers is None and not at_points:
            hessians = one(self.section)
        else:
            axes = None if self.tapers is None else 0, *[0] * len(at_points)
            hessians = jax.vmap(one, axes)(self.sections(), *at_points)
        return _sandwich(derivatives, self.weights[:, None, None] * hessians)

    def _stabilisation(self) -> ElementMatrix:
        """Some sums of bubbles on several pieces are no motion at all. A stiffness holds them, and changes nothing."""
        section, length = self.section, self.length
        sizes = section.EA / length, section.EI / length**3, section.EIy / length**3
        sizes += (section.GJ / length + section.ECw / length**3,)
        blocks = [jnp.zeros((self.basis.ends,) * 2)]
        for family, division, size in zip(
            self.basis.families, [self.division] * 3 + [self.finest], sizes, strict=False
        ):
            ends = bubble_end_values(family, division).reshape(family.order, -1) if family.pieces > 1 else None
            blocks.append(jnp.zeros((family.bubbles,) * 2) if ends is None else size * ends.T @ ends)
        for GAs in section.GAs if section.GAs is not None else ():
            family = self.basis.shear_strain
            ends = bubble_end_values(family, self.division).ravel()[family.first :]
            ends = jnp.pad(ends * (family.pieces > 1), (1, 0))
            blocks.append(jnp.where(GAs > 0, GAs / length * jnp.outer(ends, ends), sizes[1] * jnp.eye(len(ends))))
        return block_diag(*blocks)


def _sandwich(derivatives: Derivatives, density: Float[Array, "point jet jet"]) -> ElementMatrix:
    size = derivatives.shape[-1]
    return derivatives.reshape(-1, size).T @ (density @ derivatives).reshape(-1, size)
