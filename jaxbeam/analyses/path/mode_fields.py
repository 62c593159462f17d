"""The values along the members of a small disturbance of a deflected state."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp

from jaxbeam.analyses.joints import joints, numbering
from jaxbeam.analyses.ritz.fields import SeriesFields
from jaxbeam.analyses.shooting.equations import Unknowns
from jaxbeam.analyses.shooting.fields import Fields
from jaxbeam.analyses.state import Shape, State
from jaxbeam.analyses.status import poison
from jaxbeam.elements.thin_walled import packing
from jaxbeam.numerics import legendre

_POINTS = 16


def mode_shape(state: State, mode: Unknowns) -> Shape:
    """The derivative of the state's own fields along `mode`, as a series on a piece for every other interval."""
    frame, fields = state.frame, cast(Fields, state.fields)
    division = packing.members(frame, 2, min(32, max(2, len(mode.starts) // 2))).elements.division
    places = division.start[..., None] + division.share[..., None] * legendre.gauss(_POINTS)[0]
    member = jnp.repeat(jnp.arange(len(places)), places[0].size)

    def values(starts: jax.Array) -> jax.Array:
        return jnp.stack(dataclasses.replace(fields, starts=starts).along(member, places.ravel()))

    series = jax.jvp(values, (fields.starts,), (mode.starts,))[1].reshape(-1, *places.shape) @ legendre.projection(
        _POINTS
    )
    at_nodes = joints(frame).to_global(numbering(frame.layout).spread(mode.free)[1])
    return Shape(state.status, frame, poison(state.status) * at_nodes, SeriesFields(division, series))
