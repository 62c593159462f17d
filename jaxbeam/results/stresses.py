"""The stresses of a solved frame: at a section, and their extremes along each member.

A member is sampled between its loads. The highest peak of each stretch is then closed in on, and the stress is read
at the best place found, which gives it the derivatives of an extreme.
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

_POINTS = 16  # on each piece, in one evaluation: all have this shape, so that it is traced once
_GROUPS, _MOST_GROUPS = 2, 16  # of so many points, that sample a piece
_ROUNDS = 2
_BEFORE = 2e-7  # of the length: the nearest to a load that the values short of it are read
_SIGNS = np.array([1.0, -1.0, 1.0, 1.0])


def has_signs(fields: Any) -> bool:
    """Peaks and amplitudes have none."""
    return getattr(fields, "has_signs", True)


def stresses_at(
    frame: Frame, fields: Any, member: Int[Array, " point"], xi: Float[Array, " point"]
) -> Float[Array, "4 point"]:
    if not has_signs(fields):
        raise ModelError("peaks and amplitudes have no stresses, as the forces that make one do not peak together.")
    return jnp.stack(section_stresses(frame, member, xi, fields.along(member, xi)))


def member_stresses(frame: Frame, fields: Any) -> Float[Array, "3 4 member"]:
    """The `Stresses` at the start of each member, at its end, and over it."""
    count = len(frame.layout.members)
    pieces, (fields, waves) = divided(frame, np.ones(count, int))[0], fields.for_sampling()
    owners = np.tile(pieces.owner, _POINTS)
    # Short of a load the values are taken a little way off, and carried on to it.
    is_inner = (pieces.start + pieces.dxi < 1 - _BEFORE) | (pieces.rank < pieces.counts[pieces.owner] - 1)
    margin = jnp.where(is_inner, _BEFORE, 0.0)
    span = jnp.maximum(pieces.dxi - margin, 0.0)

    @jax.jit
    def signed(xi: Float[Array, "point piece"]) -> Float[Array, "4 point piece"]:
        values = stresses_at(frame, fields, jnp.asarray(owners), jnp.minimum(xi, 1.0).ravel())
        return values.reshape(4, *xi.shape) * _SIGNS[:, None, None]

    def on_pieces(at: Float[Array, "group point piece"]) -> Float[Array, "group 4 point piece"]:
        return lax.map(signed, pieces.start + span * at)

    at = without_tangents(lambda: _peaks(on_pieces, len(span), min(_GROUPS + waves // 2, _MOST_GROUPS)))
    places = pieces.start + span * jnp.vstack([at, at - divide(margin, span) * (at == 1)])
    values = signed(jnp.vstack([places, (np.arange(_POINTS - 8) % 2)[:, None] + 0 * span]))
    near, far = (jnp.diagonal(values[:, first : first + 4]).T for first in (0, 4))
    peaks = jnp.where(
        (pieces.table >= 0) & pieces.to_grid(pieces.dxi > 2 * _BEFORE), pieces.to_grid(2 * near - far), -jnp.inf
    )
    return jnp.stack([values[:, 8, :count], values[:, 9, :count], peaks.max(1)]) * _SIGNS[:, None]


def _peaks(on_pieces: Callable[[Array], Array], pieces: int, groups: int) -> Float[Array, "4 piece"]:
    """Where each of the four is greatest on each piece, from 0 to 1."""
    samples = np.linspace(0, 1, groups * _POINTS)[:, None] + np.zeros(pieces)
    values = on_pieces(jnp.asarray(samples).reshape(groups, _POINTS, pieces)).swapaxes(0, 1).reshape(4, -1, pieces)

    def close_in(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        at, step = state
        low, width = jnp.clip(at - step, 0, 1 - 2 * step), 2 * step
        places = (
            (low[:, None] + width * np.linspace(0, 1, _POINTS)[:, None])
            .at[:, -1]
            .set(jnp.where(at + step < 1, low + width, 1.0))
        )
        own = jnp.moveaxis(jnp.diagonal(on_pieces(places)), -1, 0)
        return _highest(places, own), step / 7

    return lax.fori_loop(0, _ROUNDS, close_in, (_highest(samples[None], values), jnp.array(samples[1, 0])))[0]


def _highest(places: Any, values: Float[Array, "4 point piece"]) -> Float[Array, "4 piece"]:
    """The place of the peak among evenly spaced samples, by the parabola through each that tops its neighbours."""
    places, step = places + 0 * values, places[:, 1:2] - places[:, :1]
    below, centre, above = values[:, :-2], values[:, 1:-1], values[:, 2:]
    shift = divide(above - below, 4 * centre - 2 * (above + below))
    shift = jnp.where((centre >= below) & (centre >= above), shift, 0.0)
    rise, moved = (jnp.pad(a, ((0, 0), (1, 1), (0, 0))) for a in (shift * (above - below) / 4, shift * step))
    return jnp.take_along_axis(places + moved, (values + rise).argmax(1)[:, None], 1)[:, 0]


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
