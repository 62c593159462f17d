"""The linearised rod: small motions of a member about a deflected state, in global axes.

The rotation θ, the strain ε and the shear strain γ are polynomials on each piece. The centre line's tangent is (1 + ε)
e + γ n, with e normal to the section and n along it. By autodiff, its first derivative gives the rate of the
displacement, so bending never stretches the member, however it is curved; and its second the geometric stiffness. The
bubbles are corrected, at the least energy, so that the integral of that rate meets the far end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxbeam.elements.state_vector import Values
from jaxbeam.elements.thin_walled.basis import FieldBasis, QuadraturePoints, bubble_end_values, shape_functions
from jaxbeam.elements.thin_walled.mechanics import SectionProperties
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.planar import Vector

DofRows = Float[Array, "piece point dof"]


class LinearisedRod(NamedTuple):
    """The fields at each piece's start and Gauss points. The first six degrees of freedom are the ends'."""

    move: Float[Array, "piece point 2 dof"]
    turn: DofRows
    bend: DofRows
    strain: DofRows
    shear_strain: DofRows | None
    weights: Float[Array, "piece point"]
    across: Float[Array, "piece point 2"]  # the undeformed local y
    section: SectionProperties  # at the points, if it tapers
    geometric: Float[Array, "piece point 3 3"]  # the density of the geometric stiffness, in ε, γ and θ
    spare: Float[Array, "dof dof"]  # holds the sums of bubbles that are no motion

    def integral(self, weight: Array | float, a: Array, b: Array) -> Float[Array, "dof dof"]:
        size = a.shape[-1]
        weighted = (self.weights * weight).reshape(*self.weights.shape, *(1,) * (a.ndim - 2)) * a
        return weighted.reshape(-1, size).T @ b.reshape(-1, size)

    @property
    def deflection(self) -> DofRows:
        return jnp.einsum("pqi,pqin->pqn", self.across, self.move)

    def stiffness(self) -> Array:
        section = self.section
        parts = [(section.EA, self.strain), (section.EI, self.bend), (section.foundation, self.deflection)]
        parts += [] if section.layer is None else [(section.layer, self.turn)]
        parts += [] if section.GAs is None or self.shear_strain is None else [(section.GAs[..., 0], self.shear_strain)]
        return sum((self.integral(weight, rows, rows) for weight, rows in parts), self.spare)

    def mass(self, rotary_inertia: bool) -> Array:
        rotary = self.integral(self.section.rotary[..., 1] * rotary_inertia, self.turn, self.turn)
        return self.integral(self.section.mass, self.move, self.move) + rotary

    def geometric_stiffness(self) -> Array:
        rows = _strain_rows(self.strain, self.shear_strain, self.turn)
        return self.integral(1.0, rows, self.geometric @ rows)


def within(points: int) -> Float[np.ndarray, " point"]:
    return np.append(0.0, legendre.gauss(points)[0])


def sample_positions(element: Element) -> Float[Array, "piece point"]:
    return element.division.start[:, None] + element.division.dxi[:, None] * within(element.basis.points)


def tail_terms(element: Element) -> Bool[np.ndarray, " bubble"]:
    """The last two terms of every piece."""
    pieces, terms = element.basis.pieces, element.basis.terms
    firsts = pieces == 1, *[0] * (1 + element.basis.shears)
    return np.concatenate([np.tile(np.arange(first, terms) >= terms - 2, pieces) for first in firsts])


def linearised_rod(element: Element, state: Values, free: Float[Array, "piece point"] | float) -> LinearisedRod:
    """`state`, and the `free` strain of heat, are at `sample_positions`."""
    basis, section, length, dxi = element.basis, element.section, element.length, element.division.dxi
    family, at, pieces = FieldBasis(1, basis.terms, basis.pieces), within(basis.points), np.arange(basis.pieces)
    points: Any = np.repeat(pieces, len(at)), np.tile(at, basis.pieces)
    basis_values = shape_functions(family, element.division, QuadraturePoints(*points))
    strains = np.kron(np.eye(basis.pieces), legendre.polynomials(at, basis.terms))
    strains = strains / jnp.sqrt(jnp.repeat(dxi, basis.terms))

    # First in terms of the two end turns and the bubbles as they are.
    shape, count, shears = (basis.pieces, len(at), -1), strains.shape[1], basis.shears
    columns = np.eye(basis_values.shape[2] + count * (1 + shears))
    turn, bend = ((basis_values[:, j] / length**j @ columns[: basis_values.shape[2]]).reshape(shape) for j in range(2))
    strain = (strains @ columns[basis_values.shape[2] :][:count]).reshape(shape)
    GAs = jnp.zeros(()) if section.GAs is None else section.GAs[0]
    shear_strain = ((GAs > 0) * strains @ columns[-count:]).reshape(shape) if shears else None

    local = element.sections(sample_positions(element).ravel())
    if element.tapers is not None:
        local = jax.tree.map(lambda a: a.reshape(*shape[:2], *a.shape[1:]), local)
    across = (0.0 if section.layer is None else section.layer * state.rz) - state.V
    base_shear = 0 * across if local.GAs is None else divide(across, local.GAs[..., 0])

    angle = jnp.arctan2(element.axes[0, 1], element.axes[0, 0]) + section.curvature * length * sample_positions(element)
    base = jnp.stack([state.N / local.EA + free, base_shear, angle + state.rz], axis=-1)
    force = jnp.stack(Vector(state.N, across).turned(Vector.at_angle(angle + state.rz)), axis=-1)
    slopes, geometric = jax.vmap(jax.vmap(_variations))(base, force)
    rate = slopes @ _strain_rows(strain, shear_strain, turn)

    size = basis.points + 1
    integrals = legendre.polynomials(np.append(at, 1.0), size) @ legendre.derivative(-1, basis.points, size)
    running = integrals @ legendre.projection(basis.points).T
    gained = length * jnp.einsum("p,qk,pkin->pqin", dxi, running, rate[:, 1:])
    move, whole = gained[:, :-1] + (jnp.cumsum(gained[:, -1], axis=0) - gained[:, -1])[:, None], gained[:, -1].sum(0)

    by_field = [jnp.full(family.bubbles, length / section.EI), jnp.full(count, 1 / (section.EA * length))]
    flexibility = jnp.concatenate([*by_field, jnp.full(count * shears, divide(1.0, GAs * length))])
    (a, b), (_, d) = (whole[:, 2:] * flexibility) @ whole[:, 2:].T
    stiffness = jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)
    dofs = np.eye(len(flexibility) + 6)
    plain = dofs[[2, 5, *range(6, len(dofs))]]
    closure = (flexibility[:, None] * whole[:, 2:].T @ stiffness) @ (dofs[3:5] - dofs[:2] - whole @ plain)
    actual = plain + jnp.pad(closure, ((2, 0), (0, 0)))

    ends = bubble_end_values(family, element.division).reshape(1, -1)[:, family.first :] * (basis.pieces > 1)
    idle = (GAs == 0) * section.EI / length * jnp.eye(count * shears)
    stabilisation = block_diag(section.EI / length * ends.T @ ends, jnp.zeros((count, count)), idle)
    spare = jnp.pad(whole[:, 2:].T @ stiffness @ whole[:, 2:] + stabilisation, (6, 0))
    weights = length * dxi[:, None] * np.append(0.0, legendre.gauss(basis.points)[1])
    turn, bend, strain, shear_strain = jax.tree.map(lambda rows: rows @ actual, (turn, bend, strain, shear_strain))
    across = jnp.stack(Vector.at_angle(angle + np.pi / 2), axis=-1)
    move = move @ actual + dofs[:2]
    return LinearisedRod(move, turn, bend, strain, shear_strain, weights, across, local, geometric, spare)


def _variations(
    strains: Float[Array, "3"], force: Float[Array, "2"]
) -> tuple[Float[Array, "2 3"], Float[Array, "3 3"]]:
    """The derivative of the centre line's tangent in ε, γ and θ; and the Hessian of the section's work against it."""

    def tangent(strains: Float[Array, "3"]) -> Float[Array, "2"]:
        strain, shear_strain, angle = strains
        return jnp.stack(Vector(1 + strain, shear_strain).turned(Vector.at_angle(angle)))

    return jax.jacfwd(tangent)(strains), jax.hessian(lambda varied: -force @ tangent(varied))(strains)


def _strain_rows(strain: Any, shear_strain: DofRows | None, turn: DofRows) -> Float[Array, "piece point 3 dof"]:
    return jnp.stack([strain, jnp.zeros_like(strain) if shear_strain is None else shear_strain, turn], axis=2)
