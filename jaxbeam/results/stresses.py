"""The stresses of a solved frame: at a section, and their extremes along each member.

A member is sampled between its loads. The highest few peaks of the samples are then closed in on, and the stress is
read at the best place found, which gives it the derivatives of an extreme.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.elements.prismatic.pieces import divided
from jaxbeam.elements.section_stresses import Stresses, has_stresses, section_stresses
from jaxbeam.errors import ModelError
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.implicit import without_tangents

KEYS: tuple[str, ...] = ("stress", "shear_stress", "von_mises")

_SAMPLES, _MOST_SAMPLES = 17, 129  # on a piece
_PEAKS, _ROUNDS = 3, 3
_BEFORE = 2e-7  # of the length: the nearest to a load that the values short of it are read
_SIGNS = np.array([1.0, -1.0, 1.0, 1.0])


def stresses_at(
    frame: Frame, fields: Any, member: Int[Array, " point"], xi: Float[Array, " point"]
) -> Float[Array, "4 point"]:
    return jnp.stack(section_stresses(frame, member, xi, fields.along(member, xi)))


def extreme_stresses(frame: Frame, fields: Any) -> Float[Array, "4 member"]:
    """The `Stresses` over each member."""
    count = len(frame.layout.members)
    pieces, (fields, waves) = divided(frame, np.ones(count, int))[0], fields.for_sampling()
    samples = np.linspace(0, 1, min(_SAMPLES + 4 * (waves - 1), _MOST_SAMPLES))
    ends = pieces.start + pieces.dxi
    # Short of a load the values are taken a little way off, and carried on to it.
    margin = jnp.where((ends < 1 - _BEFORE) | (pieces.rank < pieces.counts[pieces.owner] - 1), _BEFORE, 0.0)
    span, is_real = jnp.maximum(pieces.dxi - margin, 0.0), pieces.dxi > 2 * _BEFORE

    @jax.jit
    def signed(piece: Int[Array, " point"], at: Float[Array, " point"]) -> Float[Array, "4 point"]:
        xi = jnp.minimum(pieces.start[piece] + span[piece] * at, 1.0)
        return stresses_at(frame, fields, jnp.asarray(pieces.owner)[piece], xi) * _SIGNS[:, None]

    def own(piece: Int[Array, "... 4 member"], at: Array) -> Array:
        """Each of the four at its own places."""
        values = signed(piece.ravel(), at.ravel()).reshape(4, *at.shape)
        return jnp.stack([values[i, ..., i, :] for i in range(4)], axis=-2)

    def search() -> tuple[Array, Array]:
        every = jnp.arange(len(span))
        values = jnp.where(is_real, lax.map(lambda at: signed(every, at + 0 * span), samples), -jnp.inf)
        padded = jnp.pad(values, ((1, 1), (0, 0), (0, 0)), constant_values=-jnp.inf)
        peaks = jnp.where((values > padded[:-2]) & (values >= padded[2:]), values, -jnp.inf)
        grid = jnp.where(pieces.table >= 0, peaks[..., pieces.table], -jnp.inf).swapaxes(1, 2).reshape(-1, 4, count)
        order = jnp.argsort(-grid, axis=0)[:_PEAKS]
        order = jnp.where(jnp.take_along_axis(grid, order, 0) > -jnp.inf, order, order[0])
        sample, rank = jnp.divmod(order, len(pieces.table))
        piece = jnp.asarray(pieces.table)[rank, np.arange(count)]
        at, best = _closed_in(functools.partial(own, piece), jnp.asarray(samples)[sample], samples[1])
        return tuple(jnp.take_along_axis(a, best.argmax(0)[None], 0)[0] for a in (piece, at))  # pyright: ignore[reportReturnType]

    piece, at = without_tangents(search)
    step = divide(margin, span)[piece] * (at == 1)
    near, far = own(jnp.stack([piece, piece]), jnp.stack([at, at - step]))
    return _SIGNS[:, None] * (2 * near - far)


def _closed_in(function: Callable[[Array], Array], start: Array, step: float) -> tuple[Array, Array]:
    """A peak near each start, between 0 and 1, and its value: by parabolas through ever nearer points."""

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, best, width = state
        middle = jnp.clip(at, width, 1 - width)
        below, centre, above = values = lax.map(function, places := jnp.stack([middle - width, middle, middle + width]))
        vertex = jnp.clip(
            middle + width * jnp.clip(divide(above - below, 4 * centre - 2 * (above + below)), -1, 1), 0, 1
        )
        places, values = (
            jnp.concatenate([at[None], places, vertex[None]]),
            jnp.concatenate([best[None], values, function(vertex)[None]]),
        )
        return jnp.take_along_axis(places, values.argmax(0)[None], 0)[0], values.max(0), width / 8

    return lax.fori_loop(0, _ROUNDS, improve, (start, jnp.full(start.shape, -jnp.inf), jnp.array(step)))[:2]


def as_keys(stresses: Stresses, side: str) -> dict[str, Any]:
    """The `KEYS` at a section, or for the "max" or the "min" of a member."""
    if side == "min":
        return {"stress": stresses.min}
    xp = jnp if isinstance(stresses.max, jax.Array) else np
    normal = stresses.max if side == "max" else xp.where(stresses.max >= -stresses.min, stresses.max, stresses.min)
    return dict(zip(KEYS, (normal, stresses.shear, stresses.von_mises), strict=True))


@functools.lru_cache(maxsize=16)
def known_keys(layout: Layout) -> list[tuple[str, ...]]:
    """Those that each member has."""
    counts = has_stresses(layout) + 2 * has_stresses(layout, shear=True)
    return [KEYS[:count] for count in counts]


def reader(frame: Frame, member: int, find: Callable[[], dict[str, Any]]) -> Callable[[str], Any]:
    """For the stresses of a `Values`, which are worked out when one is first asked for."""
    found: dict[str, Any] = {}

    def read(key: str) -> Any:
        if key not in known_keys(frame.layout)[member]:
            remedy = "Make it from a shape" + (", or give it fibres." if key == "stress" else ".")
            raise ModelError(
                f"{frame.describe('members', member)}: its section does not say where to find {key}. {remedy}"
            )
        found.update(found or find())
        if key not in found:
            raise ModelError(f"{key} is a size, so a member has its max and no min.")
        return found[key]

    return read
