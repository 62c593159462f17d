"""Where a path is to end, and the record of its points in buffers of a fixed size."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.follower_loads import has_dead_loads_only
from jaxbeam.assembly.shooting.fields import is_unstable, joints_balance, state_of
from jaxbeam.assembly.shooting.mesh import Mesh, initial_mesh
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import Structure, elastica_structure
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.fields import name_of
from jaxbeam.model.frame import Frame
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, is_traced
from jaxbeam.results.state import PathState, State
from jaxbeam.results.status import Status, first_failure, has_numbers, nan_if_failed
from jaxbeam.solvers.arc_length.events import PathEvents
from jaxbeam.solvers.arc_length.metric import PathPoint

_FORMS = 'until must be {"factor": ...}, or {"node": ..., "dof": ..., "value": ...}'


class PathEntry(NamedTuple):
    point: PathPoint
    mesh: Mesh
    sign_count: Counts
    step: "StepEntry | None" = None


class StepEntry(NamedTuple):
    """With events the record has every step, those of the constant loads too."""

    history: Any
    preloading: Mask
    has_moved: Mask  # a point that restarts the path stands where the last did
    is_critical: Mask  # it lies within the next entry's step


class CriticalEntry(NamedTuple):
    row: Counts  # of the entries
    kind: Counts
    modes: Counts
    mode: Unknowns


class Buffer(NamedTuple):
    """While it is being filled, a row is one vector of numbers, so that it takes one copy to append."""

    rows: Any
    size: Counts  # may pass the capacity

    @staticmethod
    def empty(row: Any, capacity: int) -> "Buffer":
        designs, numbers = _packed(row).shape
        return Buffer(jnp.zeros((designs, capacity, numbers)), jnp.zeros(designs, int))

    @property
    def is_overfull(self) -> Mask:
        return self.size > self.rows.shape[1]

    def append(self, wanted: Mask, row: Any) -> "Buffer":
        index = jnp.where(wanted, self.size, self.rows.shape[1])
        return Buffer(self.rows.at[jnp.arange(len(wanted)), index].set(_packed(row), mode="drop"), self.size + wanted)

    def unpacked(self, row: Any) -> "Buffer":
        """The buffer of one design, with the arrays of `row`, each behind an axis of rows."""
        return Buffer(jax.vmap(ravel_pytree(row)[1])(self.rows), self.size)


def _packed(row: Any) -> Array:
    return jnp.concatenate([a.reshape(-1, a.shape[-1]) for a in jax.tree.leaves(row)], dtype=float).T


class PathRecord(NamedTuple):
    status: Counts
    entries: Buffer
    criticals: Buffer
    preloading: Mask  # the constant loads were not yet complete
    bifurcations: Counts
    memory: Any = None  # of the events, after the last step

    def designs_last(self) -> "PathRecord":
        entries, criticals = (b._replace(rows=jnp.moveaxis(b.rows, 0, -1)) for b in (self.entries, self.criticals))
        return self._replace(entries=entries, criticals=criticals)

    def unpacked(self, structure: Structure, intervals: int, events: PathEvents | None = None) -> "PathRecord":
        """The record of one design."""
        entry = blank_entry(structure, intervals, events)[0]
        count, entries = entry.sign_count, self.entries.unpacked(entry)
        criticals = self.criticals.unpacked(CriticalEntry(count, count, count, entry.point.unknowns))
        return self._replace(entries=entries, criticals=criticals)


def blank_entry(structure: Structure, intervals: int, events: PathEvents | None) -> tuple[PathEntry, Any]:
    """That of the unloaded frame, and the memory of its events."""
    unknowns, mesh = Unknowns.zero(structure, intervals), initial_mesh(structure.rod, intervals)
    zero = jnp.zeros(structure.rod.length.shape[1:])
    if events is None:
        return PathEntry(PathPoint(unknowns, zero), mesh, zero.astype(int)), None
    (internal, memory), never = events.initial(structure), zero > 0
    step = StepEntry(events.entry(memory), never, never, never)
    return PathEntry(PathPoint(unknowns, zero, internal), mesh, zero.astype(int), step), memory


class Goal(eqx.Module):
    """A value of the load factor or, if `dof_and_node` is a degree of freedom and a node, of that displacement."""

    dof_and_node: tuple[int, int] | None = eqx.field(static=True)
    value: Lanes

    def value_at(self, structure: Structure, point: PathPoint) -> Lanes:
        """What the goal names, which is linear and so serves for a direction too. The loads are not scaled."""
        if self.dof_and_node is None:
            return point.factor
        joints = structure.connections.scaled(structure.layout, 0.0, point.factor)
        return joints.node_displacements(structure.layout, point.unknowns.free)[self.dof_and_node]

    def structure(self, frame: Frame) -> Structure:
        """In space the goal is linear only if the rotations of its node are added."""
        dof, node = self.dof_and_node or (0, 0)
        return elastica_structure(frame, counted=node if dof >= 3 else None)

    def describe(self, frame: Frame) -> str:
        if self.dof_and_node is None:
            return f"load factor {float(self.value):.6g}"
        dof, node = self.dof_and_node
        return f"{DOFS[frame.layout.dimension][dof]} = {float(self.value):.6g} at {frame.describe('nodes', node)}"


def read_goal(frame: Frame, until: Mapping[str, Any] | None) -> Goal:
    if not isinstance(until, Mapping):
        raise ModelError(f"{_FORMS}, not {until!r}.")
    for key in set(until) - {"factor", "node", "dof", "value"}:
        raise ModelError(f"until: {unknown('key', key, ('factor', 'node', 'dof', 'value'))}")
    if set(until) not in ({"factor"}, {"node", "dof", "value"}):
        raise ModelError(f"{_FORMS}, but has the keys {', '.join(sorted(until)) or 'of neither'}.")
    value, layout = until.get("factor", until.get("value")), frame.layout
    if not is_traced(value):
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not math.isfinite(value):
            raise ModelError(f"until: the value must be a finite number, not {value!r}.")
        value = np.float64(value)
    if "factor" in until:
        return Goal(None, value)  # pyright: ignore[reportArgumentType]

    dofs = DOFS[layout.dimension][:6]
    until = {key: name_of(word) if key == "node" else word for key, word in until.items()}
    for key, known in (("node", frame.names.nodes), ("dof", dofs)):
        if until[key] not in known:
            raise ModelError(f"until: {unknown(key, until[key], known)}")
    dof, node = dofs.index(until["dof"]), frame.names.nodes.index(until["node"])
    settles, inclined = (frame.nodes.given(column)[node] for column in (f"settle.{until['dof']}", "angle"))
    if dof_map(layout).node_equations[dof, node] < 0 and not (settles or inclined):
        raise ModelError(f"until: {until['dof']} of {frame.describe('nodes', node)} is held, and so is never reached.")
    turns = (dof_map(layout).node_equations[3:, node] >= 0).sum()
    if dof >= 3 and turns > 1 and not is_traced(value) and abs(value) >= 2 * math.pi:
        raise ModelError("until: a rotation vector is singular at a full turn. Name a displacement, or the factor.")
    return Goal((dof, node), value)  # pyright: ignore[reportArgumentType]


def entry_state(frame: Frame, status: Int[Array, ""], entry: PathEntry, point: PathPoint) -> PathState:
    """`point` is the entry's, with its derivatives."""
    status = first_failure(status, (is_unstable(frame, entry.sign_count), Status.UNSTABLE))
    structure = elastica_structure(frame).scaled(1.0, point.factor)
    state = state_of(frame, status, structure, point.unknowns, entry.mesh, judged=True)
    modes = jnp.where(has_dead_loads_only(frame) & has_numbers(status), entry.sign_count, -1)
    return PathState(**fields_of(state), factor=nan_if_failed(status) * point.factor, unstable_modes=modes)


def entries_balance(frame: Frame, entries: PathEntry, size: Counts, axis: int) -> Bool[Array, ""]:
    """Whether the joints balance in the first `size` entries, which lie along this axis."""

    def balances(entry: PathEntry) -> Bool[Array, ""]:
        unknowns, factor, _ = entry.point
        return joints_balance(frame, elastica_structure(frame).scaled(1.0, factor), unknowns, factor)

    each = jax.vmap(balances, axis)(entries)
    return jnp.all(each | (jnp.arange(len(each)) >= size))


def fields_of(state: State) -> dict[str, Any]:
    return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
