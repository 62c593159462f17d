"""The piecewise linear yield surface of a section in space.

With each stress resultant over its fully plastic value, b = |mz| + |my| is the bending. It and the torque t lie within
the regular octagon inscribed in a circle, whose radius the axial force n may lower:

    max(b + c |t|, c b + |t|) ≤ f(n)        c = √2 − 1

The resultants are N, the moments of the directions y and z (M and −My), and T. A *facet* is one linear inequality.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import divide

_OCTAGON = (1.0, 2**0.5 - 1), (2**0.5 - 1, 1.0)
# The sides of f, each as its intercept and its slope. The rectangle's parabola has four chords.
_SIDES = {
    None: [(1.0, 0.0)],
    "linear": [(1.0, 1.0)],
    "i_beam": [(1.0, 0.0), (1.18, 1.18)],
    "rectangle": [(1 + k * (k + 1) / 16, (2 * k + 1) / 4) for k in range(4)],
}


@functools.cache
def facets(interaction: str | None) -> Float[np.ndarray, "facet 4"]:
    """Each row times (n, mz, my, t) is at most one. The second half are the opposites of the first."""
    sides = dict.fromkeys((intercept, sign * slope) for intercept, slope in _SIDES[interaction] for sign in (1, -1))
    choices = itertools.product(sides, _OCTAGON, (1, -1), (1, -1))
    half = np.array([np.divide([slope, b, y * b, x * t], intercept) for (intercept, slope), (b, t), y, x in choices])
    return np.concatenate([half, -half])


def reciprocal_strengths(frame: Frame) -> Float[Array, "4 member"]:
    """Zero for a resultant that a member does not have, or in which it cannot yield."""
    of, bends = frame.members, ~frame.members.given("bar")
    strengths = of["Np"], of["Mp"] * bends, of["Mpy"] * bends, of["Tp"] * (bends & frame.layout.twists)
    return divide(1.0, jnp.stack(strengths))


def normals(frame: Frame, interaction: str | None) -> Float[Array, "4 facet member"]:
    """Each facet's utilisation for a unit of each resultant. A bar has only ±N/Np."""
    rows = facets(interaction)
    of_bar = np.zeros_like(rows)
    of_bar[[0, len(rows) // 2], 0] = 1, -1
    chosen = np.where(frame.members.given("bar"), of_bar.T[..., None], rows.T[..., None])
    return reciprocal_strengths(frame)[:, None] * chosen
