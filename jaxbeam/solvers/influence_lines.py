"""Influence lines by Müller-Breslau's principle.

A line is the derivative of its response with respect to a force at each place, which is one solve with the transposed
equations. The places are *probes*, at the Gauss points of the line's pieces.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.direct.resolution import LINEAR, DirectResolution
from jaxbeam.assembly.shooting.mesh import DEFAULT_CAPACITY
from jaxbeam.elements.prismatic.loads import Probes
from jaxbeam.model import geometry
from jaxbeam.model.loads import PointLoad
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.numerics import legendre
from jaxbeam.results.influence import InfluenceLine
from jaxbeam.results.state import State
from jaxbeam.results.status import Status, first_failure
from jaxbeam.solvers.direct_statics import direct_linear
from jaxbeam.solvers.shooting_statics import shooting_state

# On uniform straight members that do not warp the line is a cubic. Elsewhere it is a series with a small tail.
_TERMS, _TAIL = 14, 1e-7


class Crossing(NamedTuple):
    """All that is static."""

    path: tuple[tuple[str, bool], ...]  # each member, and whether it is crossed from its end
    intervals: int
    resolution: DirectResolution | None  # None for shooting


def influence_lines(
    model: Model,
    crossing: Crossing,
    force: Float[Array, " axis"],
    sections: Mapping[str, Array],
    read: Callable[[State], Float[Array, " response"]],
    status: Int[Array, ""],
    *,
    moves: bool = False,
) -> tuple[InfluenceLine, Float[Array, " response"], Int[Array, ""]]:
    """The lines, with their series on a first axis; the responses to the model's own loads; and the status.

    `sections` has the distances along members at which the responses are read. They are forces, unless it `moves`.
    """
    frame, (path, intervals, resolution) = pack(model), crossing
    crossed = np.array([frame.names.members.index(name) for name, _ in path])
    lengths, terms = geometry.lengths(frame)[crossed], 4 if resolution == LINEAR and not frame.layout.warps else _TERMS

    # A line may jump or kink at the section itself, so a piece ends there.
    edges, owners = [], []
    for index, (name, backwards) in enumerate(path):
        cuts = np.linspace(0, 1, intervals + 1)
        if name in sections:
            section = geometry.relative_position(sections[name], lengths[index])
            cuts = jnp.sort(jnp.append(cuts, 1 - section if backwards else section))
        edges.append(jnp.stack([cuts[:-1], cuts[1:]]))
        owners += [index] * (len(cuts) - 1)
    (low, high), owner = jnp.concatenate(edges, axis=1), np.array(owners)
    positions = low[:, None] + (high - low)[:, None] * legendre.gauss(terms)[0]
    positions = jnp.where(np.array([backwards for _, backwards in path])[owner, None], 1 - positions, positions)
    probes = Probes(np.repeat(crossed[owner], terms), positions.ravel(), jnp.zeros((len(force), positions.size)))

    def solved(forces: Float[Array, "axis probe"]) -> tuple[Array, Array]:
        state = _probed(model, probes._replace(forces=forces), status, sections, crossing)
        return read(state), state.status

    standing, transposed, ended = jax.vjp(solved, probes.forces, has_aux=True)
    bounds = jnp.append((jnp.cumsum(lengths) - lengths)[owner] + low * lengths[owner], lengths.sum())

    def line(weights: Float[Array, " response"]) -> tuple[Float[Array, "piece term"], Bool[Array, ""]]:
        (by_axis,) = transposed(weights)
        series = (force @ by_axis).reshape(-1, terms) @ legendre.projection(terms)
        # A line that is zero but for rounding has no tail to speak of.
        rounding = 1e-12 * abs(force).max() * (abs(by_axis).max() if moves else 1.0) * jnp.maximum(1.0, lengths.sum())
        tail = abs(series[:, -2:]).max(axis=1) * InfluenceLine(bounds, series).is_real * (terms == _TERMS)
        return series, tail.max() > _TAIL * abs(series).max() + rounding

    series, is_coarse = lax.map(line, jnp.eye(len(standing)))
    failures = (jnp.isnan(series).any(), Status.INVALID_MODEL), (is_coarse.any(), Status.UNRESOLVED)
    return InfluenceLine(bounds, series), standing, first_failure(ended, *failures)


def _probed(
    model: Model, probes: Probes, status: Int[Array, ""], sections: Mapping[str, Array], crossing: Crossing
) -> State:
    """The linear state under the model's own loads and the probes."""
    names, (_, intervals, resolution) = list(model.members), crossing
    nothing: dict[str, Any] = {"fz": 0.0} if model.dimension == 3 else {}
    if resolution not in (None, LINEAR):
        # As point loads the probes would divide the members, whose matrices grow with the square of their pieces.
        cuts = [PointLoad(member, at, **nothing) for member, at in sections.items()]
        frame = pack(dataclasses.replace(model, loads=[*model.loads, *cuts]))
        return direct_linear(frame, status, probes, resolution=resolution)[0]
    moving = [PointLoad(names[member], 0.0, **nothing) for member in probes.members]
    frame = pack(dataclasses.replace(model, loads=[*model.loads, *moving]))
    columns, rows = frame.layout.tables["point_loads"], np.arange(len(frame.layout.point_loads))[-len(moving) :]
    places = np.array([columns[name].first + rows for name in ("at", "fx", "fy", "fz")[: 1 + model.dimension]])
    values = jnp.vstack([probes.xi * geometry.lengths(frame)[probes.members], probes.forces])
    frame = dataclasses.replace(frame, numbers=jnp.asarray(frame.numbers).at[places].set(values))
    if resolution is not None:
        return direct_linear(frame, status, resolution=resolution)[0]
    return shooting_state(frame, status, second=False, capacity=max(DEFAULT_CAPACITY, 1 << intervals.bit_length()))[0]
