"""A short cut over a straight, uniform segment whose axial force is constant, or does not bend it.

Its equations have constant coefficients. So every entry of the transfer matrix is a derivative or an integral of the
one function with φ⁗ = a φ″ − b φ and φ‴(0) = 1, where a = N h²/EI and b = k h⁴/EI. That takes one scalar series, where
the general member sums six for each column. It gives the end of the segment only, and nothing of the inside.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.beam_column.member import BeamColumn
from jaxbeam.elements.state_vector import Expansion, StateVector, Trapezoid
from jaxbeam.numerics.arrays import Counts, Lanes, leading
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.loops import batch_any
from jaxbeam.numerics.planar import Vector

_TERMS = 14  # each is two powers, so the series is longer than the general member's
# Row n holds the fraction of the n-th term in φ's third, second and first integrals, in φ, and in four derivatives.
_WEIGHTS = np.array(
    [[1 / math.factorial(p) if p >= 0 else 0.0 for p in range(2 * n + 6, 2 * n - 2, -1)] for n in range(_TERMS)]
)


class Prismatic(BeamColumn):
    def expand(
        self, state: StateVector, piece: Counts, xi: Lanes, dxi: Lanes, *, order: int = 0, reverse_mode: bool = True
    ) -> Expansion:
        """The expansion of a state with columns. The only terms that it returns are those of the axial force."""
        section, h, (loaded, _) = self.section_over(piece, xi, dxi), dxi * self.length, self.weights(state)
        u, v, theta, ft, fn, m = start = state.turned(self.tangent.mirrored)
        loads = self.line_loads(piece, xi, dxi)[0] or Trapezoid(*jnp.zeros((2, 3, *h.shape)))
        (t0, n0), (t1, n1) = (Vector(part[0], part[1]).turned(self.tangent.mirrored) for part in loads)
        t0, n0, c0, t1, n1, c1 = (loaded * a for a in (t0, n0, loads.value[2], t1, n1, loads.change[2]))

        k, layer = (0.0 if a is None else a for a in (section.foundation, section.layer))
        bending, second_order = h**2 / section.EI, jnp.stack([self.theory.loaded, self.theory.perturbed])
        both = _fundamental((second_order * ft[0] + layer) * bending, k * h**2 * bending + 0 * second_order)
        phi = jnp.where(loaded > 0, both[:, :1], both[:, 1:])
        # v = v(0) + h Σ source × φ, over φ's two integrals, φ itself and two derivatives.
        sources = n1 * h * bending, ((n0 - k * v) * h - c1) * bending, -(fn + c0) * bending, m * h / section.EI, theta
        mean, rise, turn, bend = (total(a * phi[i + j] for j, a in enumerate(sources)) for i in range(4))
        end = StateVector(
            ux=u + (ft - h * (t0 / 2 + t1 / 6)) * h / section.EA,
            uy=v + h * rise,
            rz=turn,
            fx=ft - h * (t0 + t1 / 2),
            fy=fn + h * (k * (v + h * mean) - n0 - n1 / 2),
            m=jnp.where(h == 0, m, bend * section.EI / jnp.where(h == 0, 1.0, h)),
        )
        nothing = jax.tree.map(jnp.zeros_like, start)
        terms = nothing._replace(fx=jnp.stack([ft, -h * t0, -h * t1 / 2]))
        return Expansion(end.turned(self.tangent), nothing, terms, ft[0] / section.EA, ft[0])


def prismatic_short_cut(beam: Beam) -> tuple[Prismatic, Bool[Array, ""]] | None:
    """The members as `Prismatic`, and whether their theory allows that for all. None if it never may."""
    if type(beam) is not BeamColumn or beam.has_varying_loads:
        return None
    section, theory = beam.section, beam.theory
    if jax.tree.leaves(
        (section.curvature, section.shear, section.tapers, beam.followers, beam.thermal, theory.inertia)
    ):
        return None
    varies = jnp.zeros_like(beam.length)
    if beam.dead is not None:
        along = (abs(beam.tangent.dot(Vector(part[0], part[1]))) for part in (beam.dead.value, beam.dead.slope))
        varies = total(along).sum(0) * (abs(theory.loaded) + abs(theory.perturbed))
    varies += 0.0 if theory.coupling is None else abs(theory.coupling)
    members = Prismatic(**{field.name: getattr(beam, field.name) for field in dataclasses.fields(beam)})
    return members, ~batch_any(varies > 0)


def _fundamental(a: Lanes, b: Lanes) -> Float[Array, "8 *lanes"]:
    """The fundamental solution at the end of the segment, from φ's third integral to its fourth derivative."""

    def add(state: tuple[Array, Lanes, Lanes], weights: Float[Array, "8"]) -> tuple[tuple, None]:
        so_far, term, before = state
        return (so_far + leading(weights, so_far) * term, a * term - b * before, term), None

    first = jnp.zeros((8, *a.shape)), jnp.ones_like(a), jnp.zeros_like(a)
    return lax.scan(add, first, jnp.asarray(_WEIGHTS), unroll=_TERMS // 2)[0][0]
