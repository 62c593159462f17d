"""The elastic response of a space frame to its loads, and to the plastic deformation of its hinges.

A *kink* is the plastic extension, the two rotations and the twist at one section. It moves the rest of its member as a
rigid body, so all that the frame feels of a member's kinks is a *misfit* at its end. The self-stress that follows is
told by the forces on those ends. Both are in local axes.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.direct.fields import state_of
from jaxbeam.assembly.direct.resolution import LINEAR
from jaxbeam.assembly.direct.stiffness import Response
from jaxbeam.assembly.direct.structure import LoadCase, Structure
from jaxbeam.assembly.series_fields import SeriesFields
from jaxbeam.elements.state_vector import SpaceValues
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import Lanes, divide
from jaxbeam.numerics.dense import total
from jaxbeam.results.state import State

AtEnd = Float[Array, "6 member"]
Resultants = Float[Array, "4 ..."]  # or the parts of a kink, which work on them

_CUBIC = np.linspace(0, 1, 4)
_TO_POWERS = np.linalg.solve(np.vander(_CUBIC, increasing=True), legendre.polynomials(_CUBIC, 4))


class Arms(NamedTuple):
    """From some sections to the ends of their members."""

    length: Lanes
    eccentricity: Float[Array, "2 ..."]

    def carried(self, kink: Resultants) -> Float[Array, "6 ..."]:
        """The motion of the end."""
        extension, first, second, twist = kink
        across = kink[1:3] * self.length + self.eccentricity * twist
        return jnp.stack(jnp.broadcast_arrays(extension, *across, twist, -second, first))

    def resultants(self, forces: Float[Array, "6 ..."]) -> Resultants:
        """The transpose of `carried`."""
        fx, fy, fz, mx, my, mz = forces
        torque = mx + self.eccentricity[0] * fy + self.eccentricity[1] * fz
        return jnp.stack(jnp.broadcast_arrays(fx, mz + fy * self.length, fz * self.length - my, torque))


class LoadEffect(NamedTuple):
    resultants: Float[Array, "power 4 piece"]
    gross: Float[Array, " member"]  # a moment of which those have the rounding
    is_balanced: Bool[Array, ""]


class Kinks(NamedTuple):
    """At the start of each piece, at its end, and at any places inside it."""

    size: Float[Array, "4 place piece"]
    lever: Float[Array, "4 place piece"]  # the sum of each part times its position in the piece

    @property
    def at(self) -> Float[Array, "place piece"]:
        """The centroid of the rotation."""
        inside = divide((self.lever * self.size)[1:, 2:].sum(0), (self.size[1:, 2:] ** 2).sum(0))
        return jnp.pad(jnp.clip(inside, 0, 1), ((2, 0), (0, 0))).at[1].set(1.0)


class ElasticFrame:
    def __init__(self, frame: Frame) -> None:
        self.structure = structure = Structure(frame, LINEAR)
        self.pieces = structure.pieces
        self._stiffness = structure.stiffness()
        eccentricity = structure.sections.eccentricity
        self.eccentricity = jnp.zeros((2, len(self.pieces.counts))) if eccentricity is None else eccentricity
        self._compatibility = structure.members.compatibility[:, :6, 1]
        self._unloaded = jax.tree.map(jnp.zeros_like, structure.load_case().loads)

    def deformations(self, misfit: Float[Array, "6 ... member"]) -> Float[Array, "mode ... member"]:
        return jnp.stack([total(row * misfit[i] for i, row in enumerate(mode)) for mode in self._compatibility])

    def self_stress(self, misfit: AtEnd) -> AtEnd:
        return self._stiffness.solve(self._unloaded, None, self.deformations(misfit)).end_forces[:6, 1]

    def clamped_stiffness(self, kinks: Float[Array, "4 kink member"]) -> Float[Array, "kink member"]:
        """What resists each at a member's start, if both ends are held."""
        deformations = self.deformations(Arms(self.pieces.span, self.eccentricity[:, None]).carried(kinks))
        return (self.structure.members.stiffness[:, None] * deformations**2).sum(0)

    def effect(self, case: LoadCase) -> LoadEffect:
        structure, pieces = self.structure, self.pieces
        response = structure.respond(self._stiffness, case)
        axial, moments, _, torque, _ = structure.prestress(structure.members, case, response).stresses
        assert torque is not None
        resultants = jnp.tensordot(_TO_POWERS, jnp.hstack([axial, moments, torque]), 1)
        moved, span = abs(response.displacements.ends[:6]).max(1), pieces.span
        turn = moved[:3].max(0) / span + moved[3:].max(0)
        gross = abs(response.end_forces[:3]).max((0, 1)) * span + turn * structure.sections.EI.max(0) / span
        return LoadEffect(resultants, gross, structure.is_balanced(response))

    def _motion(self, kinks: Kinks, xi: Float[Array, "... member"], passed: Float[Array, "... member"]) -> Array:
        """The rigid motion at `xi` from the kinks before the position `passed`, on a first axis of six."""
        pieces, axes = self.pieces, tuple(range(-xi.ndim, -1))
        positions, size, moment = (
            jnp.expand_dims(pieces.to_grid(a).reshape(*a.shape[:-2], -1, len(pieces.counts)), axes)
            for a in (
                pieces.start + pieces.dxi * kinks.at,
                kinks.size,
                pieces.start * kinks.size + pieces.dxi * kinks.lever,
            )
        )
        size, moment = (jnp.sum(a * (positions < passed), axis=1) for a in (size, moment))
        moved = Arms(xi * pieces.span, jnp.expand_dims(self.eccentricity, axes)).carried(size)
        return moved.at[1:3].add(-moment[1:3] * pieces.span)

    def misfit(self, kinks: Kinks) -> AtEnd:
        end = jnp.ones_like(self.pieces.span)
        return self._motion(kinks, end, 2 * end)

    def state(self, status: Int[Array, ""], case: LoadCase, kinks: Kinks) -> State:
        """A hinge that has travelled shows as one kink, which is exact on both sides of its trail."""
        structure, misfit = self.structure, self.misfit(kinks)
        response: Response = structure.respond(self._stiffness, case, self.deformations(misfit))
        elastic = response.displacements._replace(ends=response.displacements.ends.at[:6, 1].add(-misfit))
        state = state_of(structure, status, case, response._replace(displacements=elastic))
        fields: SeriesFields = state.fields.for_sampling()[0]  # pyright: ignore[reportAssignmentType]
        if kinks.size.shape[1] > 2:
            cuts = self.pieces.to_grid(self.pieces.start + self.pieces.dxi * kinks.at[2:]).swapaxes(1, 2)
            fields = fields.cut(jnp.repeat(cuts, fields.detail // cuts.shape[-1], axis=-1))
        start, dxi = (a.T for a in fields.division)
        first, last = (self._motion(kinks, xi, start + dxi / 2) for xi in (start, start + dxi))
        local = jnp.stack([(first + last) / 2, (last - first) * 12**-0.5]).reshape(2, 2, 3, *start.shape)
        moved = jnp.einsum("tvipm,ijm->vjmpt", local, geometry.direction_cosines(structure.frame))
        ux = SpaceValues._fields.index("ux")
        series = fields.series.at[ux : ux + 6, ..., :2].add(moved.reshape(6, *moved.shape[2:]))
        return dataclasses.replace(state, fields=dataclasses.replace(fields, series=series))
