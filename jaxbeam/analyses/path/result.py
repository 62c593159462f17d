"""The result of `equilibrium_path`. It holds the solver's record, and makes a state when one is asked for.

The values along the members of a small disturbance of a deflected state.
"""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.joints import joints_of
from jaxbeam.assembly.ritz.fields import SeriesFields
from jaxbeam.assembly.shooting.fields import ShootingFields
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import elastica_structure
from jaxbeam.elements.thin_walled import packing
from jaxbeam.model.packing import Frame
from jaxbeam.numerics import legendre
from jaxbeam.numerics.arrays import Counts
from jaxbeam.results.modes import normalised
from jaxbeam.results.result import PaddedTable, Result, Rows, for_each_design, last_row, named, size_if_solved
from jaxbeam.results.state import PathState, Shape, State
from jaxbeam.results.status import Status, has_numbers, nan_if_failed
from jaxbeam.solvers.arc_length.critical_points import LIMIT
from jaxbeam.solvers.arc_length.record import CriticalEntry, Goal, PathEntry, PathRecord, entry_state, fields_of
from jaxbeam.solvers.arc_length.sensitivity import critical_point, regular_point

_POINTS = 16


class CriticalPoint(PathState):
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
        return (
            {"kind": self.kind, "multiplicity": int(self.multiplicity)}
            | super().to_dict()
            | {"mode": self.mode.to_dict()}
        )


class Path(Result):
    """The equilibria that follow one another from the unloaded frame."""

    frame: Frame
    goal: Goal
    record: PathRecord

    @property
    def factors(self) -> Float[Array, "*batch state"]:
        """Of the `states`. Under a transform or for a batch, NaN pads them."""
        return Rows(
            PaddedTable(self._size(self.record.entries.size), {"factor": _factors(self)}), lambda row, _: row
        ).factor

    @property
    def states(self) -> Rows[PathState]:
        """The critical points are among them. Derivatives hold the load factor, but the last one's hold the goal."""
        table = PaddedTable(self._size(self.record.entries.size), {"factor": self.record.entries.rows.point.factor})
        return Rows(table, lambda _, index: _state(self, index).titled(self.title))

    @property
    def final(self) -> PathState:
        return _state(self, last_row(self.record.entries.size)).titled(self.title)

    @property
    def critical_points(self) -> Rows[CriticalPoint]:
        """In order, with the derivatives of critical points."""
        table = PaddedTable(self._size(self.record.criticals.size), {"row": self.record.criticals.rows.row})
        return Rows(table, lambda _, index: _critical(self, index).titled(self.title))

    def animate(self, file: Any, *, seconds: float = 5.0) -> None:
        """Write a GIF of the frame as it follows the path."""
        animate(self, file, seconds)

    def to_dict(self) -> dict[str, Any]:
        return self._heading() | {
            "factors": np.asarray(self.factors).tolist(),
            "critical_points": [point.to_dict() for point in self.critical_points],
            "final": self.final.to_dict(),
            "states": [state.to_dict() for state in self.states],
        }

    def _size(self, size: Counts) -> Counts:
        return size_if_solved(size, self.status)


@functools.singledispatch
def animate(path: Result, file: Any, seconds: float) -> None:
    """`jaxbeam.report` registers this, as it does the drawings."""
    raise NotImplementedError


def _entry(path: Path, row: Counts, exists: Array) -> tuple[Int[Array, ""], PathEntry]:
    status = jnp.where(has_numbers(path.status) & ~exists, Status.ABSENT, path.status)
    entry: PathEntry = jax.tree.map(lambda a: a[row], path.record.entries.rows)
    return status, entry._replace(mesh=entry.mesh.where(has_numbers(status)))


def _state_in_row(path: Path, row: Counts) -> PathState:
    status, entry = _entry(path, row, row >= 0)
    point = regular_point(
        entry.point, elastica_structure(path.frame), entry.mesh, path.goal, row == path.record.entries.size - 1
    )
    return entry_state(path.frame, status, entry, point)


_state = for_each_design(_state_in_row)


@for_each_design
def _factors(path: Path) -> Float[Array, " state"]:
    last = path.record.entries.size - 1
    return path.record.entries.rows.point.factor.at[last].set(_state_in_row(path, last).factor)


@for_each_design
def _critical(path: Path, index: Counts) -> CriticalPoint:
    critical: CriticalEntry = jax.tree.map(lambda a: a[index], path.record.criticals.rows)
    (status, entry), is_limit = _entry(path, critical.row, index >= 0), critical.kind == LIMIT
    point = critical_point(entry.point, elastica_structure(path.frame), entry.mesh, critical.mode, is_limit)
    state = entry_state(path.frame, status, entry, point)
    return CriticalPoint(**fields_of(state), is_limit=is_limit, multiplicity=critical.modes, null_vector=critical.mode)


@for_each_design
def _mode(point: CriticalPoint) -> Shape:
    return mode_shape(jax.lax.stop_gradient(point), point.null_vector)


def mode_shape(state: State, mode: Unknowns) -> Shape:
    """The derivative of the state's own fields along `mode`, as a series on a piece for every other interval."""
    frame, fields = state.frame, cast(ShootingFields, state.fields)
    division = packing.thin_walled_members(frame, 2, min(32, max(2, len(mode.starts) // 2))).elements.division
    positions = division.start[..., None] + division.dxi[..., None] * legendre.gauss(_POINTS)[0]
    member = jnp.repeat(jnp.arange(len(positions)), positions[0].size)

    def values(starts: jax.Array) -> jax.Array:
        return jnp.stack(dataclasses.replace(fields, starts=starts).along(member, positions.ravel()))

    series = jax.jvp(values, (fields.starts,), (mode.starts,))[1].reshape(-1, *positions.shape) @ legendre.projection(
        _POINTS
    )
    at_nodes = joints_of(frame).to_global(dof_map(frame.layout).scatter(mode.free)[1])
    return Shape(state.status, frame, nan_if_failed(state.status) * at_nodes, SeriesFields(division, series))
