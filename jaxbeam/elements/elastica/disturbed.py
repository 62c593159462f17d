"""Small motions of a member about a deflected state, in global axes.

The turn θ, the strain ε and the shear γ are polynomials on each piece. The displacement is the integral of
(ε − γ₀ θ) e + (γ + (1 + ε₀) θ) n, with e normal to the deflected section and n along it. So bending never stretches
the member, however it is curved. The bubbles are corrected,
at the least energy, so that the integral meets the far end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxbeam.elements.cut import Values
from jaxbeam.elements.thin_walled.basis import Family, Points, end_values, functions
from jaxbeam.elements.thin_walled.mechanics import Properties
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import divide

Rows = Float[Array, "piece point dof"]


class Base(NamedTuple):
    """The deflected state's forces along e and n, and its strains."""

    axial: Float[Array, "piece point"]
    across: Float[Array, "piece point"]
    strain: Float[Array, "piece point"]
    slide: Float[Array, "piece point"]


class Disturbed(NamedTuple):
    """At the start of each piece, and then at its Gauss points. The first six degrees of freedom are the ends'."""

    move: Float[Array, "piece point 2 dof"]
    turn: Rows
    bend: Rows
    strain: Rows
    slide: Rows | None
    weights: Float[Array, "piece point"]
    across: Float[Array, "piece point 2"]  # the undeformed local y
    section: Properties  # at the points, if it tapers
    base: Base
    spare: Float[Array, "dof dof"]  # holds the sums of bubbles that are no motion

    def integral(self, weight: Array | float, a: Array, b: Array) -> Float[Array, "dof dof"]:
        size = a.shape[-1]
        weighted = (self.weights * weight).reshape(*self.weights.shape, *(1,) * (a.ndim - 2)) * a
        return weighted.reshape(-1, size).T @ b.reshape(-1, size)

    @property
    def sinking(self) -> Rows:
        return jnp.einsum("pqi,pqin->pqn", self.across, self.move)

    def stiffness(self) -> Array:
        section = self.section
        parts = [(section.EA, self.strain), (section.EI, self.bend), (section.foundation, self.sinking)]
        parts += [] if section.layer is None else [(section.layer, self.turn)]
        parts += [] if section.GAs is None or self.slide is None else [(section.GAs[..., 0], self.slide)]
        return sum((self.integral(weight, rows, rows) for weight, rows in parts), self.spare)

    def mass(self, rotary_inertia: bool) -> Array:
        rotary = self.integral(self.section.rotary[..., 1] * rotary_inertia, self.turn, self.turn)
        return self.integral(self.section.mass, self.move, self.move) + rotary

    def initial_stress(self) -> Array:
        axial, across, strain, slide = self.base
        mixed = self.integral(-across, self.strain, self.turn)
        if self.slide is not None:
            mixed += self.integral(axial, self.slide, self.turn)
        return self.integral(axial * (1 + strain) + across * slide, self.turn, self.turn) + mixed + mixed.T


def within(points: int) -> Float[np.ndarray, " point"]:
    return np.append(0.0, legendre.gauss(points)[0])


def places(element: Element) -> Float[Array, "piece point"]:
    return element.division.start[:, None] + element.division.share[:, None] * within(element.plan.points)


def tail(element: Element) -> Bool[np.ndarray, " bubble"]:
    """The last two terms of every piece."""
    pieces, terms = element.plan.pieces, element.plan.terms
    firsts = pieces == 1, *[0] * (1 + element.plan.shears)
    return np.concatenate([np.tile(np.arange(first, terms) >= terms - 2, pieces) for first in firsts])


def disturbed(element: Element, state: Values, free: Float[Array, "piece point"] | float) -> Disturbed:
    """`state`, and the `free` strain of heat, are at `places`."""
    plan, section, length, share = element.plan, element.section, element.length, element.division.share
    family, at, pieces = Family(1, plan.terms, plan.pieces), within(plan.points), np.arange(plan.pieces)
    own = functions(family, element.division, Points(np.repeat(pieces, len(at)), np.tile(at, plan.pieces)))  # pyright: ignore[reportArgumentType]
    strains = np.kron(np.eye(plan.pieces), legendre.polynomials(at, plan.terms)) / jnp.sqrt(
        jnp.repeat(share, plan.terms)
    )

    # First in terms of the two end turns and the bubbles as they are.
    shape, count, shears = (plan.pieces, len(at), -1), strains.shape[1], plan.shears
    columns = np.eye(own.shape[2] + count * (1 + shears))
    turn, bend = ((own[:, j] / length**j @ columns[: own.shape[2]]).reshape(shape) for j in range(2))
    strain = (strains @ columns[own.shape[2] :][:count]).reshape(shape)
    GAs = jnp.zeros(()) if section.GAs is None else section.GAs[0]
    slide = ((GAs > 0) * strains @ columns[-count:]).reshape(shape) if shears else None

    local = element.sections(places(element).ravel())
    if element.tapers is not None:
        local = jax.tree.map(lambda a: a.reshape(*shape[:2], *a.shape[1:]), local)
    across = (0.0 if section.layer is None else section.layer * state.rz) - state.V
    slid = 0 * across if local.GAs is None else divide(across, local.GAs[..., 0])
    base = Base(state.N, across, state.N / local.EA + free, slid)
    angle = jnp.arctan2(element.axes[0, 1], element.axes[0, 0]) + section.curvature * length * places(element)
    along, normal = _direction(angle + state.rz), _direction(angle + state.rz + np.pi / 2)
    lengthwise, sideways = strain, (1 + base.strain)[..., None] * turn
    if slide is not None:
        lengthwise, sideways = lengthwise - base.slide[..., None] * turn, sideways + slide
    rate = along[..., None] * lengthwise[:, :, None] + normal[..., None] * sideways[:, :, None]

    size = plan.points + 1
    running = (
        legendre.polynomials(np.append(at, 1.0), size)
        @ legendre.derivative(-1, plan.points, size)
        @ legendre.projection(plan.points).T
    )
    gained = length * jnp.einsum("p,qk,pkin->pqin", share, running, rate[:, 1:])
    move, whole = gained[:, :-1] + (jnp.cumsum(gained[:, -1], axis=0) - gained[:, -1])[:, None], gained[:, -1].sum(0)

    by_field = [jnp.full(family.bubbles, length / section.EI), jnp.full(count, 1 / (section.EA * length))]
    flexibility = jnp.concatenate([*by_field, jnp.full(count * shears, divide(1.0, GAs * length))])
    (a, b), (_, d) = (whole[:, 2:] * flexibility) @ whole[:, 2:].T
    stiffness = jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)
    dofs = np.eye(len(flexibility) + 6)
    plain = dofs[[2, 5, *range(6, len(dofs))]]
    mending = (flexibility[:, None] * whole[:, 2:].T @ stiffness) @ (dofs[3:5] - dofs[:2] - whole @ plain)
    actual = plain + jnp.pad(mending, ((2, 0), (0, 0)))

    ends = end_values(family, element.division).reshape(1, -1)[:, family.first :] * (plan.pieces > 1)
    idle = (GAs == 0) * section.EI / length * jnp.eye(count * shears)
    held = block_diag(section.EI / length * ends.T @ ends, jnp.zeros((count, count)), idle)
    spare = jnp.pad(whole[:, 2:].T @ stiffness @ whole[:, 2:] + held, (6, 0))
    weights = length * share[:, None] * np.append(0.0, legendre.gauss(plan.points)[1])
    turn, bend, strain, slide = jax.tree.map(lambda own: own @ actual, (turn, bend, strain, slide))
    across = _direction(angle + np.pi / 2)
    return Disturbed(move @ actual + dofs[:2], turn, bend, strain, slide, weights, across, local, base, spare)


def _direction(angle: Array) -> Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1)
