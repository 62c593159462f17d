"""Small motions of a member about a deflected state, in global axes.

The turn θ and the strain ε are polynomials on each piece, and the displacement is the integral of ε e + (1 + ε₀) θ n
along the deflected tangent e and normal n. So bending never stretches the member, however it is curved. The bubbles
are corrected, at the least energy, so that the integral meets the far end.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxbeam.elements.cut import Values
from jaxbeam.elements.thin_walled.basis import Family, Points, end_values, functions
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.numerics import legendre

Rows = Float[Array, "piece point dof"]


class Disturbed(NamedTuple):
    """At the start of each piece, and then at its Gauss points. The first six degrees of freedom are the ends'."""

    move: Float[Array, "piece point 2 dof"]
    turn: Rows
    bend: Rows
    strain: Rows
    weights: Float[Array, "piece point"]
    across: Float[Array, "piece point 2"]  # the undeformed local y
    spare: Float[Array, "dof dof"]  # holds the sums of bubbles that are no motion

    def integral(self, weight: Array | float, a: Array, b: Array) -> Float[Array, "dof dof"]:
        size = a.shape[-1]
        weighted = (self.weights * weight).reshape(*self.weights.shape, *(1,) * (a.ndim - 2)) * a
        return weighted.reshape(-1, size).T @ b.reshape(-1, size)

    @property
    def sinking(self) -> Rows:
        return jnp.einsum("pqi,pqin->pqn", self.across, self.move)

    def stiffness(self, element: Element) -> Array:
        section = element.section
        parts = (section.EA, self.strain), (section.EI, self.bend), (section.foundation, self.sinking)
        return sum((self.integral(weight, rows, rows) for weight, rows in parts), self.spare)

    def mass(self, element: Element, rotary_inertia: bool) -> Array:
        rotary = self.integral(element.section.rotary[1] * rotary_inertia, self.turn, self.turn)
        return self.integral(element.section.mass, self.move, self.move) + rotary

    def initial_stress(self, element: Element, state: Values) -> Array:
        sheared = self.integral(state.V, self.strain, self.turn)
        return self.integral(state.N * (1 + state.N / element.section.EA), self.turn, self.turn) + sheared + sheared.T


def within(points: int) -> Float[np.ndarray, " point"]:
    return np.append(0.0, legendre.gauss(points)[0])


def places(element: Element) -> Float[Array, "piece point"]:
    return element.division.start[:, None] + element.division.share[:, None] * within(element.plan.points)


def tail(element: Element) -> Bool[np.ndarray, " bubble"]:
    """The last two terms of every piece."""
    pieces, terms = element.plan.pieces, element.plan.terms
    return np.concatenate([np.tile(np.arange(first, terms) >= terms - 2, pieces) for first in (pieces == 1, 0)])


def disturbed(element: Element, state: Values) -> Disturbed:
    """`state` is at `places`."""
    plan, section, length, share = element.plan, element.section, element.length, element.division.share
    family, at, pieces = Family(1, plan.terms, plan.pieces), within(plan.points), np.arange(plan.pieces)
    own = functions(family, element.division, Points(np.repeat(pieces, len(at)), np.tile(at, plan.pieces)))  # pyright: ignore[reportArgumentType]
    strains = np.kron(np.eye(plan.pieces), legendre.polynomials(at, plan.terms)) / jnp.sqrt(
        jnp.repeat(share, plan.terms)
    )

    # First in terms of the two end turns and the bubbles as they are.
    shape = plan.pieces, len(at), -1
    turn, bend = (jnp.pad(own[:, j] / length**j, ((0, 0), (0, strains.shape[1]))).reshape(shape) for j in range(2))
    strain = jnp.pad(strains, ((0, 0), (own.shape[2], 0))).reshape(shape)
    angle = jnp.arctan2(element.axes[0, 1], element.axes[0, 0]) + section.curvature * length * places(element)
    along, normal = _direction(angle + state.rz), _direction(angle + state.rz + np.pi / 2)
    rate = (
        along[..., None] * strain[:, :, None]
        + ((1 + state.N / section.EA)[..., None] * normal)[..., None] * turn[:, :, None]
    )

    size = plan.points + 1
    running = (
        legendre.polynomials(np.append(at, 1.0), size)
        @ legendre.derivative(-1, plan.points, size)
        @ legendre.projection(plan.points).T
    )
    gained = length * jnp.einsum("p,qk,pkin->pqin", share, running, rate[:, 1:])
    move, whole = gained[:, :-1] + (jnp.cumsum(gained[:, -1], axis=0) - gained[:, -1])[:, None], gained[:, -1].sum(0)

    flexibility = jnp.concatenate(
        [jnp.full(family.bubbles, length / section.EI), jnp.full(strains.shape[1], 1 / (section.EA * length))]
    )
    (a, b), (_, d) = (whole[:, 2:] * flexibility) @ whole[:, 2:].T
    stiffness = jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)
    dofs = np.eye(len(flexibility) + 6)
    plain = dofs[[2, 5, *range(6, len(dofs))]]
    mending = (flexibility[:, None] * whole[:, 2:].T @ stiffness) @ (dofs[3:5] - dofs[:2] - whole @ plain)
    actual = plain + jnp.pad(mending, ((2, 0), (0, 0)))

    ends = end_values(family, element.division).reshape(1, -1)[:, family.first :] * (plan.pieces > 1)
    spare = whole[:, 2:].T @ stiffness @ whole[:, 2:] + block_diag(
        section.EI / length * ends.T @ ends, jnp.zeros((strains.shape[1],) * 2)
    )
    weights = length * share[:, None] * np.append(0.0, legendre.gauss(plan.points)[1])
    rows = turn @ actual, bend @ actual, strain @ actual
    return Disturbed(move @ actual + dofs[:2], *rows, weights, _direction(angle + np.pi / 2), jnp.pad(spare, (6, 0)))


def _direction(angle: Array) -> Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1)
