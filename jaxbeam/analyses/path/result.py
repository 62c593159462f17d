"""The result of `equilibrium_path`. It holds the solver's record, and makes a state when one is asked for."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.large_displacement.verb import elastica_structure
from jaxbeam.analyses.modes import normalised
from jaxbeam.analyses.path.crossing import LIMIT
from jaxbeam.analyses.path.goal import Goal
from jaxbeam.analyses.path.metric import Point
from jaxbeam.analyses.path.mode_fields import mode_shape
from jaxbeam.analyses.path.record import Critical, Entry, Record
from jaxbeam.analyses.path.sensitivity import critical_point, regular_point
from jaxbeam.analyses.result import Result, for_each_design, last_row, named, size_if_solved
from jaxbeam.analyses.rows import Rows, Table
from jaxbeam.analyses.shooting.equations import Unknowns
from jaxbeam.analyses.shooting.outcomes import has_dead_loads_only, is_unstable, joints_balance, state_of
from jaxbeam.analyses.state import Shape, State
from jaxbeam.analyses.status import Status, has_numbers, poison
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Counts


class PathState(State):
    """An equilibrium, with its load factor and, under dead loads, the number of its unstable modes."""

    factor: Float[Array, "*batch"]
    unstable_modes: Int[Array, "*batch"]

    def to_dict(self) -> dict[str, Any]:
        state = super().to_dict()
        known = self.stable is not None and bool(self.conservative)
        return {"factor": float(self.factor), "unstable_modes": int(self.unstable_modes) if known else None} | state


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
    record: Record

    @property
    def factors(self) -> Float[Array, "*batch state"]:
        """Of the `states`. Under a transform or for a batch, NaN pads them."""
        return Rows(Table(self._size(self.record.entries.size), {"factor": _factors(self)}), lambda row, _: row).factor

    @property
    def states(self) -> Rows[PathState]:
        """The critical points are among them. Derivatives hold the load factor, but the last one's hold the goal."""
        table = Table(self._size(self.record.entries.size), {"factor": self.record.entries.rows.point.factor})
        return Rows(table, lambda _, index: _state(self, index).titled(self.title))

    @property
    def final(self) -> PathState:
        return _state(self, last_row(self.record.entries.size)).titled(self.title)

    @property
    def critical_points(self) -> Rows[CriticalPoint]:
        """In order, with the derivatives of critical points."""
        table = Table(self._size(self.record.criticals.size), {"row": self.record.criticals.rows.row})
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


def entry_state(frame: Frame, status: Int[Array, ""], entry: Entry, point: Point) -> PathState:
    """`point` is the entry's, with its derivatives."""
    status = jnp.where((status == Status.OK) & is_unstable(frame, entry.negatives), Status.UNSTABLE, status)
    state = state_of(
        frame, status, elastica_structure(frame).scaled(1.0, point.factor), point.unknowns, entry.mesh, judged=True
    )
    modes = jnp.where(has_dead_loads_only(frame) & has_numbers(status), entry.negatives, -1)
    return PathState(**_fields_of(state), factor=poison(status) * point.factor, unstable_modes=modes)


def entry_balances(frame: Frame, entry: Entry) -> Bool[Array, ""]:
    unknowns, factor = entry.point
    return joints_balance(frame, elastica_structure(frame).scaled(1.0, factor), unknowns, factor)


def _fields_of(state: State) -> dict[str, Any]:
    return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}


def _entry(path: Path, row: Counts, exists: Array) -> tuple[Int[Array, ""], Entry]:
    status = jnp.where(has_numbers(path.status) & ~exists, Status.ABSENT, path.status)
    entry: Entry = jax.tree.map(lambda a: a[row], path.record.entries.rows)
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
    found: Critical = jax.tree.map(lambda a: a[index], path.record.criticals.rows)
    (status, entry), is_limit = _entry(path, found.row, index >= 0), found.kind == LIMIT
    point = critical_point(entry.point, elastica_structure(path.frame), entry.mesh, found.mode, is_limit)
    state = entry_state(path.frame, status, entry, point)
    return CriticalPoint(**_fields_of(state), is_limit=is_limit, multiplicity=found.modes, null_vector=found.mode)


@for_each_design
def _mode(point: CriticalPoint) -> Shape:
    return mode_shape(jax.lax.stop_gradient(point), point.null_vector)
