"""The extremes of a time history, between its reported times too.

A search lays a parabola through three samples of each short stretch of time, and keeps the time of each value's
highest. The value is then read at that time, which gives it the first derivatives of an extreme. Along a member the
search has stations, and the reading is exact.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import divide, leading
from jaxbeam.numerics.implicit import without_tangents
from jaxbeam.numerics.loops import map_in_groups

# From the best so far, and the coordinates and the times at the start, the middle and the end of some stretches.
Visit = Callable[[Any, Any, Float[Array, "3 stretch"]], Any]

_MEMBERS_AT_ONCE, _NODES_AT_ONCE = 16, 64
_FEW = 30  # members


class Motion(Protocol):
    """A frame's motion at any time. What its *coordinates* are is its own affair."""

    def at(self, times: Float[Array, " time"]) -> Any:
        """The coordinates, with the times on their first axis."""

    def at_node(self, coordinates: Any, kind: int, node: Array) -> Float[Array, "*time dof"]:
        """The displacements, or with `kind` 1 the reactions."""
        ...

    def reader(self, members: Int[Array, " chosen"]) -> Callable[[Any], Any]:
        """From the coordinates of one time to the `SeriesFields` of these members."""
        ...

    def sampler(self, member: Array, stations: np.ndarray) -> Callable[[Any], Float[Array, "field place"]]:
        """Likewise to the `at_stations` of one member, for many calls."""
        ...

    def sweeper(self, *, of_forces: bool) -> Callable[[Visit, Any], Any]:
        """A loop over all the time, in stretches that are short enough for the forces or for the displacements."""
        ...

    def energy(self, coordinates: Any) -> Float[Array, "*time"] | None: ...


class TimeEnvelope(NamedTuple):
    """The extremes of a value over a history, and when they happen."""

    max: Any
    min: Any
    max_time: Any
    min_time: Any


class _Best(NamedTuple):
    height: Float[Array, "2 *value"]  # of the value, and of its negative
    time: Float[Array, "2 *value"]


def _search(sweep: Callable[[Visit, Any], Any], read: Callable[[Any], Array], like: Any) -> _Best:
    """A value may be NaN where it does not exist."""

    def visit(best: _Best, coordinates: Any, times: Array) -> _Best:
        values = jax.vmap(jax.vmap(read))(coordinates)
        first, middle, last = jnp.stack([values, -values], axis=2)
        slope, bend = (last - first) / 2, first + last - 2 * middle
        at = jnp.where(bend < 0, jnp.clip(-divide(slope, bend), -1, 1), jnp.where(slope > 0, 1.0, -1.0))
        height = middle + at * (slope + at * bend / 2)
        height = jnp.where(jnp.isnan(height), -jnp.inf, height)
        time = leading(times[0], at) + (at + 1) / 2 * leading(times[2] - times[0], at)
        highest = height.max(0)
        when = jnp.where(height == highest, time, jnp.inf).min(0)
        return _Best(jnp.maximum(highest, best.height), jnp.where(highest > best.height, when, best.time))

    shape = (2, *jax.eval_shape(read, like).shape)
    return sweep(visit, _Best(jnp.full(shape, -jnp.inf), jnp.zeros(shape)))


def _coordinates(motion: Motion, times: Array) -> Any:
    return jax.tree.map(lambda a: a.reshape(*times.shape, *a.shape[1:]), motion.at(times.ravel()))


def node_envelopes(motion: Motion, like: Any, kind: int, nodes: Int[Array, " node"]) -> Float[Array, "node 4 dof"]:
    """`like` are the coordinates of any time."""

    def search() -> Array:
        sweep = motion.sweeper(of_forces=bool(kind))
        return map_in_groups(
            lambda node: _search(sweep, lambda at: motion.at_node(at, kind, node), like).time, nodes, _NODES_AT_ONCE
        )

    def read(given: tuple[Array, Any]) -> Array:
        values = jax.vmap(jax.vmap(lambda at: motion.at_node(at, kind, given[0])))(given[1])
        return jnp.diagonal(values, axis1=1, axis2=2)

    times = without_tangents(search)
    return jnp.concatenate([map_in_groups(read, (nodes, _coordinates(motion, times)), _NODES_AT_ONCE), times], axis=1)


def member_envelopes(
    motion: Motion, like: Any, members: Int[Array, " member"], count: int
) -> Float[Array, "member 3 4 field"]:
    """At the start, at the end, and along each. The frame has `count` members."""
    stations = np.linspace(0, 1, 33 if count <= _FEW else 7)

    def when(sweep: Any, member: Array) -> Float[Array, "3 2 field"]:
        height, time = _search(sweep, motion.sampler(member, stations), like)
        along = jnp.take_along_axis(time, height.argmax(-1)[..., None], -1)
        return jnp.stack([time[..., 0], time[..., 1], along[..., 0]])

    def search() -> Array:
        sweep = motion.sweeper(of_forces=True)
        return map_in_groups(lambda member: when(sweep, member), members, _MEMBERS_AT_ONCE)

    def read(given: tuple[Array, Any]) -> Float[Array, "3 2 field"]:
        fields_at = motion.reader(given[0][None])

        def one(coordinates: Any, field: Array, sign: Array) -> Float[Array, "3"]:
            fields = fields_at(coordinates)
            fields = dataclasses.replace(fields, series=lax.dynamic_index_in_dim(fields.series, field))
            peak = sign * legendre.global_maximum(sign * fields.series[0], fields.is_real).value
            return jnp.append(fields.at(jnp.zeros(2, int), jnp.array([0.0, 1.0])), peak)

        by_field = jax.vmap(one, (0, 0, None))
        by_sign = jax.vmap(by_field, (0, None, 0))
        values = jax.vmap(by_sign, (0, None, None))(given[1], jnp.arange(times.shape[-1]), jnp.array([1.0, -1.0]))
        return jnp.moveaxis(jnp.diagonal(values, axis1=0, axis2=3), -1, 0)

    times = without_tangents(search)
    return jnp.concatenate(
        [map_in_groups(read, (members, _coordinates(motion, times)), _MEMBERS_AT_ONCE), times], axis=2
    )
