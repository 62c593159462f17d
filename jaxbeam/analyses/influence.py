"""`influence`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.driver import Capacity, Failure, direct_ladder, ritz_ladder, validate
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.direct.resolution import LINEAR, DirectResolution
from jaxbeam.assembly.direct.structure import is_direct
from jaxbeam.assembly.shooting.mesh import DEFAULT_CAPACITY
from jaxbeam.elements.prismatic.loads import Probes
from jaxbeam.errors import ModelError, unknown
from jaxbeam.limits import require_number
from jaxbeam.model import geometry
from jaxbeam.model.anonymous import anonymous, numbered
from jaxbeam.model.loads import PointLoad
from jaxbeam.model.model import Model
from jaxbeam.model.naming import require_known
from jaxbeam.model.packing import Frame, members_at_once, pack
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import Number, is_traced
from jaxbeam.results.influence import Influence, InfluenceLine, checked_axles
from jaxbeam.results.state import VALUE_TYPES, State
from jaxbeam.results.status import Status, first_failure, nan_if_failed
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.direct_statics import direct_linear
from jaxbeam.solvers.shooting_statics import shooting_state

_FORMS = 'of must be {"member": ..., "at": ..., "value": ...}, or {"node": ..., "value": ...}'
# On uniform straight members that do not warp the line is a cubic. Elsewhere it is a series with a small tail.
_TERMS, _TAIL = 14, 1e-7


class _Quantity(NamedTuple):
    node: str | None
    member: str | None
    value: str

    def read(self, state: State, at: Array) -> Array:
        if self.member is not None:
            return getattr(state.along(self.member, at), self.value)
        moves = self.value in state.kinds.displacement._fields
        return getattr((state.displacements if moves else state.reactions)[str(self.node)], self.value)


@registered
def influence(
    model: Model,
    *,
    of: Mapping[str, Any] | None = None,
    path: Sequence[str] | None = None,
    axles: Any = None,
    direction: Sequence[Number] | None = None,
    max_intervals: int | None = None,
) -> Influence:
    """The influence line of one response of a plane or space frame, in linear theory, with its exact extremes.

    Args:
        model: Its own loads give `standing`, and are no part of the line.
        of: `{"member": "AB", "at": 3.5, "value": "M"}`, or `{"node": "B", "value": "fy"}` for a displacement or a
            reaction.
        path: The members that the force crosses, in order; by default all. Each may point either way.
        axles: A train, as a list of (distance behind the first axle, load).
        direction: The components of the force: by default −1 along y.
        max_intervals: The pieces of the line on each member. A call outside `jit` and `vmap` finds what it needs.

    Raises:
        ModelError: The model or an option is invalid, or the model is a mechanism.
    """
    frame, status, _ = problem = validate(model, "influence")
    response, at = _response(model, frame, of)
    force = (0.0, -1.0, 0.0)[: model.dimension] if direction is None else direction
    if isinstance(force, str) or not hasattr(force, "__len__") or len(force) != model.dimension:
        raise ModelError(f"direction takes {model.dimension} numbers, the components of the force, not {force!r}.")
    pack(dataclasses.replace(model, loads=[_force(next(iter(model.members)), 0.0, force)]))

    numbers = at, list(force), None if axles is None else checked_axles(axles), status
    nodes, members = numbered(model.nodes), numbered(model.members)
    crossed = tuple((members[name], backwards) for name, backwards in crossed_members(model, path))
    read = _Quantity(nodes.get(response.node), members.get(response.member), response.value)

    def attempt(capacity: Capacity) -> tuple[Influence, None]:
        options = {"intervals": capacity.intervals, "resolution": ladder[capacity.intervals]}
        return _solve(anonymous(model), *numbers, response=read, path=crossed, **options), None

    def explain(failure: Failure) -> str:
        if failure.status == Status.UNRESOLVED:
            return f"the line needs more than {failure.capacity.intervals} pieces on a member. Raise max_intervals."
        if failure.status == Status.INVALID_MODEL:
            return f"direction must be finite, not {direction!r}."
        return failure.numerical()

    if is_direct(frame.layout):
        ladder = direct_ladder(model, frame, max_intervals, "influence")
    else:
        ladder = dict.fromkeys(ritz_ladder(model, max_intervals))
    result = problem.solve(attempt, explain, list(ladder))
    subject = f"{response.value} " + (f"at {response.node}" if response.member is None else f"in {response.member}")
    return dataclasses.replace(result, subject=subject)


def _force(member: str, at: Number, components: Any) -> PointLoad:
    return PointLoad(member, at, **dict(zip(("fx", "fy", "fz"), components, strict=False)))


def _response(model: Model, frame: Frame, of: Any) -> tuple[_Quantity, Number]:
    if not isinstance(of, Mapping) or set(of) not in ({"member", "at", "value"}, {"node", "value"}):
        raise ModelError(f"{_FORMS}, not {of!r}.")
    kinds = VALUE_TYPES[model.dimension]
    if "node" in of:
        require_known("of", "node", of["node"], model.nodes)
        require_known("of", "value", of["value"], kinds.displacement._fields + kinds.reaction._fields)
        if of["value"] in kinds.reaction._fields and of["node"] not in model.supports:
            raise ModelError(f"of: {unknown('supported node', of['node'], model.supports)}")
        return _Quantity(of["node"], None, of["value"]), 0.0
    require_known("of", "member", of["member"], model.members)
    require_known("of", "value", of["value"], kinds.values._fields)
    at, length = require_number("of: at", of["at"]), geometry.lengths(frame)[frame.names.members.index(of["member"])]
    if not is_traced(at) and not is_traced(length) and geometry.relative_position(at, length) > 1:
        raise ModelError(f'of: at = {at:.12g} is off member "{of["member"]}", which runs from 0 to {length:.12g}.')
    return _Quantity(None, of["member"], of["value"]), at


def crossed_members(model: Model, path: Any) -> tuple[tuple[str, bool], ...]:
    """Each member, and whether it is crossed from its end."""
    names = list(model.members) if path is None else [path] if isinstance(path, str) else path
    if not isinstance(names, list | tuple) or not names:
        raise ModelError(f"path must be a list of members, not {path!r}.")
    for name in names:
        require_known("path", "member", name, model.members)
    ends = [(model.members[name].start, model.members[name].end) for name in names]
    node, chain = ends[0][len(ends) > 1 and ends[0][1] not in ends[1]], []
    for name, pair in zip(names, ends, strict=True):
        if node not in pair or name in dict(chain):
            raise ModelError(
                f'path: member "{name}" does not go on from node "{node}". List the members to cross, in order.'
            )
        chain.append((name, pair[0] != node))
        node = pair[pair[0] == node]
    return tuple(chain)


@compiled_in_chunks(members_at_once(1024))
def _solve(
    model: Model,
    at: Array,
    force: list[Array],
    axles: Array | None,
    status: Int[Array, ""],
    *,
    response: _Quantity,
    path: tuple[tuple[str, bool], ...],
    intervals: int,
    resolution: DirectResolution | None,  # None for shooting
) -> Influence:
    frame = pack(model)
    crossed = np.array([frame.names.members.index(name) for name, _ in path])
    lengths = geometry.lengths(frame)[crossed]
    terms = 4 if resolution == LINEAR and not frame.layout.warps else _TERMS

    # The line may jump or kink at the section itself, so a piece ends there.
    edges, owners, section = [], [], jnp.zeros(())
    for index, (name, backwards) in enumerate(path):
        cuts = jnp.linspace(0, 1, intervals + 1)
        if name == response.member:
            section = geometry.relative_position(at, lengths[index])
            cuts = jnp.sort(jnp.append(cuts, 1 - section if backwards else section))
        edges.append(jnp.stack([cuts[:-1], cuts[1:]]))
        owners += [index] * (len(cuts) - 1)
    (low, high), owner = jnp.concatenate(edges, axis=1), np.array(owners)
    positions = low[:, None] + (high - low)[:, None] * legendre.gauss(terms)[0]
    positions = jnp.where(np.array([backwards for _, backwards in path])[owner, None], 1 - positions, positions)

    probes = Probes(np.repeat(crossed[owner], terms), positions.ravel(), jnp.zeros((len(force), positions.size)))

    def solved(forces: Float[Array, "axis probe"]) -> tuple[Array, Array]:
        state = _probed(model, probes._replace(forces=forces), status, (response.member, at), intervals, resolution)
        return response.read(state, at), state.status

    # Müller-Breslau's principle: the line is the derivative of the response with respect to a force at each place,
    # which is one solve with the transposed equations.
    (standing, ended), lines = jax.value_and_grad(solved, has_aux=True)(probes.forces)
    values, greatest = jnp.stack(force) @ lines, abs(jnp.stack(force)).max() * abs(lines).max()
    series = values.reshape(-1, terms) @ legendre.projection(terms)
    bounds = jnp.append((jnp.cumsum(lengths) - lengths)[owner] + low * lengths[owner], lengths.sum())
    # A line that is zero but for rounding has no tail to speak of.
    moved = response.value in VALUE_TYPES[model.dimension].displacement._fields
    rounding = 1e-12 * (greatest if moved else abs(jnp.stack(force)).max()) * jnp.maximum(1.0, lengths.sum())
    tail = abs(series[:, -2:]).max(axis=1) * InfluenceLine(bounds, series).is_real * (terms == _TERMS)
    is_coarse = tail.max() > _TAIL * abs(series).max() + rounding
    status = first_failure(status, (True, ended))
    status = first_failure(status, (jnp.isnan(values).any(), Status.INVALID_MODEL), (is_coarse, Status.UNRESOLVED))
    valid = nan_if_failed(status)
    return Influence(status, InfluenceLine(valid * bounds, valid * series), valid * standing, axles, "")


def _probed(
    model: Model,
    probes: Probes,
    status: Int[Array, ""],
    section: tuple[str | None, Array],
    intervals: int,
    resolution: DirectResolution | None,
) -> State:
    """The linear state under the model's own loads and the probes."""
    names, nothing = list(model.members), [0.0] * model.dimension
    if resolution is not None and resolution != LINEAR:
        # As point loads the probes would divide the members, whose matrices grow with the square of their pieces.
        cuts = [] if section[0] is None else [_force(section[0], section[1], nothing)]
        frame = pack(dataclasses.replace(model, loads=[*model.loads, *cuts]))
        return direct_linear(frame, status, probes, resolution=resolution)[0]
    moving = [_force(names[member], 0.0, nothing) for member in probes.members]
    frame = pack(dataclasses.replace(model, loads=[*model.loads, *moving]))
    columns, rows = frame.layout.tables["point_loads"], np.arange(len(frame.layout.point_loads))[-len(moving) :]
    places = np.array([columns[name].first + rows for name in ("at", "fx", "fy", "fz")[: 1 + model.dimension]])
    values = jnp.vstack([probes.xi * geometry.lengths(frame)[probes.members], probes.forces])
    frame = dataclasses.replace(frame, numbers=jnp.asarray(frame.numbers).at[places].set(values))
    if resolution is not None:
        return direct_linear(frame, status, resolution=resolution)[0]
    return shooting_state(frame, status, second=False, capacity=max(DEFAULT_CAPACITY, 1 << intervals.bit_length()))[0]
