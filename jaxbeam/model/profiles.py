"""The tapers of a packed model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.model.frame import Frame
from jaxbeam.numerics.piecewise import Piecewise

_GRID = np.linspace(0, 1, 257)


def tapers(frame: Frame, *fields: str) -> bool:
    """Whether any of these fields tapers in any member; with none named, any field."""
    return any(not fields or field in fields for field in frame.profiles)


def profile(frame: Frame, field: str) -> Piecewise:
    """The taper of a field's ratio to its value at mid-length, with a lane for each member."""
    return frame.profiles.get(field) or Piecewise.one(len(frame.layout.members))


def least(frame: Frame, field: str) -> Float[Array, " member"]:
    return frame.members[field] * (profile(frame, field).sampled().min(0) if tapers(frame, field) else 1.0)


def graded_breaks(frame: Frame, pieces: int) -> Float[Array, "mark member"]:
    """Positions that divide each member into pieces: equal ones, or shorter ones where a stiffness changes fast."""
    even = np.arange(1, pieces) / pieces
    steep = [lax.stop_gradient(profile(frame, field)) for field in ("A", "I", "As", "depth") if tapers(frame, field)]
    if not steep:
        return jnp.asarray(even[:, None] * np.ones(len(frame.layout.members)))
    changes = jnp.stack([abs(jnp.diff(jnp.log(taper.at(_GRID[:, None])), axis=0)) for taper in steep]).max(axis=0)
    passed = 4 * _GRID[:, None] + jnp.pad(jnp.cumsum(changes, axis=0), ((1, 0), (0, 0)))
    return jax.vmap(lambda taper: jnp.interp(even, taper / taper[-1], _GRID), 1, 1)(passed)
