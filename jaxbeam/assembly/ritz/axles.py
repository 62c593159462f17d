"""A train of axles that crosses Ritz elements at speed.

On a piece, a force does the same work as the line load Σ pₖ(ξ) pₖ(x), in Legendre's polynomials. So it is a combination
of fixed loads, whose static responses are found once. Those are smooth, and lack the kink under the axle: the part of
its exact field that is orthogonal to the polynomials. That part is known in closed form, and moves no node.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.ritz.forced import ForcedSystem
from jaxbeam.assembly.series_fields import SeriesFields
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.lobpcg import Block

_RAMP = 2.0**-20  # of the path: an axle comes on over so much, which gives the time of that a derivative
_INSIDE = 2e-7  # of a member: the nearest that an axle stands to its end


class Places(NamedTuple):
    leg: Int[Array, " axle"]  # the member's place in the path
    xi: Float[Array, " axle"]
    loads: Float[Array, " axle"]  # zero off the path


class Train(eqx.Module):
    """Its first axle is at the path's start at time 0."""

    axles: Float[Array, "axle 2"]  # the distance behind the first, and the load
    speed: Float[Array, ""]
    direction: Float[Array, "3"]
    path: tuple[tuple[int, bool], ...] = eqx.field(static=True)  # each member, and whether it is crossed backwards

    @property
    def members(self) -> Int[np.ndarray, " leg"]:
        return np.array([member for member, _ in self.path])

    @property
    def is_valid(self) -> Any:
        return (
            jnp.isfinite(self.axles).all()
            & jnp.isfinite(self.direction).all()
            & (self.speed > 0)
            & (self.speed < jnp.inf)
        )

    def crossings(self, lengths: Float[Array, " leg"]) -> Float[Array, " time"]:
        """When an axle passes a node, or starts or ends its ramp."""
        nodes, ramp = jnp.append(0.0, jnp.cumsum(lengths)), _RAMP * lengths.sum()
        return (
            (jnp.concatenate([nodes, jnp.stack([-ramp, nodes[-1] + ramp])]) + self.axles[:, :1]) / self.speed
        ).ravel()

    def places(self, lengths: Float[Array, " leg"], time: Array, within: Array) -> Places:
        """At a crossing, on the side of the time `within`."""
        starts, whole = jnp.cumsum(lengths) - lengths, lengths.sum()
        at, side = self.speed * time - self.axles[:, 0], lax.stop_gradient(self.speed * within - self.axles[:, 0])
        leg, ramp = jnp.sum(side[:, None] > starts[1:], axis=1), _RAMP * whole
        on = jnp.where(side < 0, 1 + at / ramp, jnp.where(side > whole, 1 + (whole - at) / ramp, 1.0))
        passed = (at - starts[leg]) / lengths[leg]
        passed += lax.stop_gradient(jnp.clip(passed, _INSIDE, 1 - _INSIDE) - passed)
        xi = jnp.where(jnp.asarray([backwards for _, backwards in self.path])[leg], 1 - passed, passed)
        return Places(leg, xi, self.axles[:, 1] * jnp.where((side > -ramp) & (side < whole + ramp), on, 0.0))

    def load_vectors(self, system: ForcedSystem) -> Block:
        """The fixed loads: by leg, piece and term."""
        points, count = system.elements.basis.points, len(system.weights)
        rows = jnp.einsum("mqia,i->mqa", system.motion_rows[self.members, :, :3], self.direction)
        local = jnp.einsum(
            "mpqa,qk->mapk", rows.reshape(len(rows), -1, points, rows.shape[-1]), legendre.projection(points)
        )
        spread = jnp.einsum("lapk,ml->malpk", local, np.eye(count)[:, self.members])
        return system.load_vectors(spread.reshape(count, local.shape[1], -1))

    def factors(self, pieces: Division, terms: int, places: Places) -> Float[Array, " column"]:
        """Those of the fixed loads. The `pieces` are those of the legs."""
        start, dxi = pieces.start[places.leg], pieces.dxi[places.leg]
        piece, axle = jnp.sum(start[:, 1:] <= places.xi[:, None], axis=1), np.arange(len(start))
        values = places.loads[:, None] * legendre.polynomials(
            (places.xi - start[axle, piece]) / dxi[axle, piece], terms
        )
        return (jax.nn.one_hot(places.leg * dxi.shape[1] + piece, pieces.dxi.size).T @ values).ravel()

    def with_kinks(self, fields: SeriesFields, elements: Element, members: Array, places: Places) -> SeriesFields:
        """The fields of these members, divided at the axles and with their kinks."""
        is_on = (jnp.asarray(self.members)[places.leg] == members[:, None]) & (places.loads != 0)
        start = jnp.sort(jnp.hstack([fields.division.start, jnp.where(is_on, places.xi, 1.0)]), axis=1)
        dxi, terms = jnp.diff(start, axis=1, append=1.0), fields.series.shape[-1]
        xi = (start[..., None] + dxi[..., None] * legendre.gauss(terms)[0]).reshape(len(start), -1)
        smooth = fields.at(jnp.repeat(jnp.arange(len(xi)), xi.shape[1]), xi.ravel()).reshape(-1, *xi.shape)
        forces = (is_on * places.loads)[..., None] * self.direction
        values = smooth + jax.vmap(_kinks, (0, 0, None, 0), 1)(elements, xi, places.xi, forces)
        return SeriesFields(Division(start, dxi), values.reshape(-1, *start.shape, terms) @ legendre.projection(terms))


def _kinks(
    element: Element, xi: Float[Array, " point"], at: Float[Array, " axle"], forces: Float[Array, "axle 3"]
) -> Float[Array, "field point"]:
    """What the polynomials lack of the fields under these forces."""
    basis, (start, dxi) = element.basis, element.division
    piece, loaded = (jnp.sum(start[1:] <= x[:, None], axis=1) for x in (xi, at))
    z, a = ((x - start[i]) / dxi[i] for x, i in ((xi, piece), (at, loaded)))
    local = jnp.einsum("aij,aj->ia", jax.vmap(element.axes_at)(at), forces)[:, None] * (piece[:, None] == loaded)
    h, size, section = element.length * dxi[piece], basis.terms + 2, element.sections(xi)
    (points, weights), polynomials = legendre.gauss(size), legendre.polynomials(z, size)
    beyond = legendre.polynomials(a[:, None] + (1 - a[:, None]) * points, basis.terms)

    def lack(degree: int, terms: int, integrals: int) -> Float[Array, "3 point"]:
        """Of (z − a)₊ to this degree, less its projection on so many terms; integrated so many times."""
        projected = jnp.einsum("aqk,q->ak", beyond[..., :terms], weights * points**degree) * (1 - a[:, None]) ** (
            degree + 1
        )
        power = degree + integrals
        exact = jnp.where(z[:, None] > a, (z[:, None] - a) ** power, 0.0) / math.factorial(power)
        return (local * (exact - polynomials @ legendre.derivative(-integrals, terms, size) @ projected.T)).sum(-1)

    shear, moment, slope, deflection = (h**j * lack(1, basis.terms, j - 1)[1:] for j in range(4))
    axial, stretch = (-(h**j) * lack(0, basis.families[0].terms, j)[0] for j in range(2))
    rigidities = jnp.stack([section.EI, section.EIy if basis.space else section.EI]).reshape(2, -1)
    slope, deflection = slope / rigidities, deflection / rigidities
    if section.GAs is not None:
        by_shear = (
            h * lack(0, basis.terms, 1)[1 : 1 + basis.shears] * divide(1.0, section.GAs.reshape(-1, basis.shears).T)
        )
        deflection = deflection.at[: basis.shears].add(-by_shear)
    zero, axes = 0 * axial, jax.vmap(element.axes_at)(xi)
    motion = jnp.array([[stretch / section.EA, *deflection], [zero, -slope[1], slope[0]]])
    move, turn = jnp.einsum("kiq,qij->kjq", motion, axes)
    if not basis.space:
        return jnp.stack([axial, shear[0], moment[0], *move[:2], turn[2], zero])
    return jnp.stack([axial, shear[0], -shear[1], zero, -moment[1], moment[0], zero, *move, *turn, zero, zero])
