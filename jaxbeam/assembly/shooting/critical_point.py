"""A limit point or a bifurcation of a path, and its mode."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxbeam.assembly.dofs import with_rate_of_twist
from jaxbeam.assembly.ritz.fields import SeriesFields
from jaxbeam.assembly.shooting.fields import ShootingFields
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import elastica_structure
from jaxbeam.elements.thin_walled import packing
from jaxbeam.numerics import legendre
from jaxbeam.results.modes import normalised
from jaxbeam.results.result import for_each_design, named
from jaxbeam.results.state import PathState, Shape, State
from jaxbeam.results.status import nan_if_failed

_POINTS = 16


class CriticalPoint(PathState):
    """A limit point or a bifurcation on an equilibrium path: the state there, and its buckling mode."""

    is_limit: Array
    multiplicity: Int[Array, "*batch"]
    null_vector: Unknowns

    @property
    def kind(self) -> Any:
        """ "limit" or "bifurcation"; an array of them for a batch, and None if traced."""
        return named(("bifurcation", "limit"), self.is_limit)

    @property
    def mode(self) -> Shape:
        """Scaled as a buckling mode is. It has no derivatives."""
        return normalised(_mode(self)).titled(self.title)

    def to_dict(self) -> dict[str, Any]:
        first = {"kind": self.kind, "multiplicity": int(self.multiplicity)}
        return first | super().to_dict() | {"mode": self.mode.to_dict()}


@for_each_design
def _mode(point: CriticalPoint) -> Shape:
    return mode_shape(jax.lax.stop_gradient(point), point.null_vector)


def mode_shape(state: State, mode: Unknowns) -> Shape:
    """The derivative of the state's own fields along `mode`, as a series on a piece for every other interval."""
    frame, layout, fields = state.frame, state.frame.layout, cast(ShootingFields, state.fields)
    division = packing.thin_walled_members(frame, 2, min(32, max(2, len(mode.starts) // 2))).elements.division
    positions = division.start[..., None] + division.dxi[..., None] * legendre.gauss(_POINTS)[0]
    member = jnp.repeat(jnp.arange(len(positions)), positions[0].size)

    def values(starts: jax.Array) -> jax.Array:
        return jnp.stack(dataclasses.replace(fields, starts=starts).along(member, positions.ravel()))

    changes = jax.jvp(values, (fields.starts,), (mode.starts,))[1]
    series = changes.reshape(-1, *positions.shape) @ legendre.projection(_POINTS)
    shape = SeriesFields(division, series)
    at_nodes = elastica_structure(frame).connections.scaled(layout, 0.0, 0.0).node_displacements(layout, mode.free)
    if layout.dimension == 3:
        at_nodes = with_rate_of_twist(frame, at_nodes, jnp.stack([end.warp for end in shape.ends()]))
    return Shape(state.status, frame, nan_if_failed(state.status) * at_nodes, shape)
