"""A model as the analyses take it: a static layout, and one vector of all its numbers.

The numbers form tables, with a row for each node, member, support or load and a column for each field.
A column that no row gives is left out, so an analysis knows at compile time which features a model uses.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.model.member import ENDS
from jaxbeam.model.model import Model
from jaxbeam.model.rows import Kind
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import namespace
from jaxbeam.numerics.piecewise import Piecewise
from jaxbeam.runtime.compiling import Label
from jaxbeam.runtime.records import Record

# A bar's I over A L², for the solvers that know only beams. It then neither buckles nor sags by its own inertia.
BAR_RIGIDITY = 1e4


class LoadLayout(NamedTuple):
    """What is static about a load."""

    number: int  # in the model's list, from 1
    on: int  # the index of its node or member
    constant: bool
    local: bool
    kind: Kind
    source: Literal["given", "projected", "gravity"]  # for its label in a picture


class LinkLayout(NamedTuple):
    """A pair of a link's nodes."""

    number: int  # in the model's list, from 1
    leader: int
    follower: int


class Column(NamedTuple):
    table: str
    name: str
    first: int  # its place in the vector of numbers
    given: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Connectivity, and where each number lies. Models with equal layouts share compiled programs."""

    dimension: int
    nodes: range
    members: range
    ends: tuple[tuple[int, int], ...]
    released: tuple[tuple[bool, ...], ...]  # hinged as a whole, or on a spring
    supports: tuple[int, ...]
    fixed: tuple[tuple[bool, ...], ...]  # by node and degree of freedom
    nodal_loads: tuple[LoadLayout, ...]
    point_loads: tuple[LoadLayout, ...]
    line_loads: tuple[LoadLayout, ...]
    columns: tuple[Column, ...]
    links: tuple[LinkLayout, ...]
    up: str | None

    def __hash__(self) -> int:
        """A hash of what is quick to hash. Every call looks a layout up several times."""
        return hash((self.nodes, self.members, self.ends[-1:], len(self.columns), len(self.loads)))

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has cached, so that its key in the store is always the same."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def loads(self) -> tuple[LoadLayout, ...]:
        return self.nodal_loads + self.point_loads + self.line_loads

    @functools.cached_property
    def tables(self) -> dict[str, dict[str, Column]]:
        names = ("nodes", "members", "nodal_loads", "point_loads", "line_loads", "links")
        return {name: {c.name: c for c in self.columns if c.table == name} for name in names}

    @functools.cached_property
    def end_nodes(self) -> Int[np.ndarray, "2 member"]:
        return np.transpose(self.ends)

    @functools.cached_property
    def link_nodes(self) -> Int[np.ndarray, "2 link"]:
        return np.array([link[1:] for link in self.links], int).reshape(-1, 2).T

    def given(self, table: str, column: str) -> Bool[np.ndarray, " row"]:
        entry = self.tables[table].get(column)
        return np.zeros(len(getattr(self, table)), bool) if entry is None else np.array(entry.given)

    @functools.cached_property
    def fields(self) -> frozenset[str]:
        """Those of the model that have a column, such as "foundation"."""
        return frozenset(column.name.partition(".")[0] for column in self.columns)

    @functools.cached_property
    def twists(self) -> Bool[np.ndarray, " member"]:
        return ~(self.given("members", "bar") | self.given("members", "untwisted"))

    @functools.cached_property
    def semi_rigid(self) -> Bool[np.ndarray, "member 2"]:
        return np.stack([self.given("members", f"springs.{end}") for end in ENDS], axis=1)

    @property
    def warps(self) -> bool:
        return self.dimension == 3 and "Cw" in self.tables["members"]

    def lines_of(self, kind: Kind) -> Bool[np.ndarray, " load"]:
        return np.array([load.kind == kind for load in self.line_loads], bool)


class Names(NamedTuple):
    nodes: tuple[str, ...]
    members: tuple[str, ...]


class NumberTable:
    """One table of a frame. `table["E"]` is a column, with zeros in the rows that do not give it."""

    def __init__(self, frame: "Frame", name: str) -> None:
        self.name, self.columns = name, frame.layout.tables[name]
        self._numbers, self._rows = frame.numbers, len(getattr(frame.layout, name))

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def __getitem__(self, column: str) -> Float[Array, " row"]:
        if column not in self:
            return namespace(self._numbers).zeros(self._rows)
        first = self.columns[column].first
        return self._numbers[first : first + self._rows]

    def get(self, column: str) -> Float[Array, " row"] | None:
        """The column, or None if no row gives it."""
        return self[column] if column in self.columns else None

    def given(self, column: str) -> Bool[np.ndarray, " row"]:
        return np.array(self.columns[column].given) if column in self else np.zeros(self._rows, bool)


class Frame(Record):
    """A packed model. Supports and masses are columns of the nodes' table, and sections of the members'."""

    layout: Layout = eqx.field(static=True)
    numbers: Float[Array, " number"]
    profiles: dict[str, Piecewise]  # by each field that tapers, its ratio to the value in its column
    label: Label[Names]

    @property
    def names(self) -> Names:
        """A `compiled` function cannot read them, so that a new name needs no new program."""
        return self.label.text

    def describe(self, table: str, row: int) -> str:
        """A row as an error names it."""
        if table in Names._fields:
            return f'{table[:-1]} "{getattr(self.names, table)[row]}"'
        load = getattr(self.layout, table)[row]
        if table == "links":
            return f"link {load.number}"
        return f"load {load.number} on {self.describe('nodes' if table == 'nodal_loads' else 'members', load.on)}"

    @property
    def nodes(self) -> NumberTable:
        return NumberTable(self, "nodes")

    @property
    def members(self) -> NumberTable:
        return NumberTable(self, "members")

    @property
    def nodal_loads(self) -> NumberTable:
        return NumberTable(self, "nodal_loads")

    @property
    def point_loads(self) -> NumberTable:
        return NumberTable(self, "point_loads")

    @property
    def line_loads(self) -> NumberTable:
        return NumberTable(self, "line_loads")

    @property
    def links(self) -> NumberTable:
        return NumberTable(self, "links")

    @property
    def loads(self) -> tuple[NumberTable, NumberTable, NumberTable]:
        return self.nodal_loads, self.point_loads, self.line_loads


def members_at_once(count: int) -> Callable[..., float]:
    """The `width` for `compiled_in_chunks` that takes so many members over all designs.

    The function's first argument is a model or a frame, or has a `frame`.
    """

    def width(first: Any, *_: Any, **__: Any) -> float:
        return count / len(first.members if isinstance(first, Model) else getattr(first, "frame", first).layout.members)

    return width


def load_cases(layout: Layout) -> Float[np.ndarray, "case 2"]:
    """For each case, the weights of the constant loads and of the others."""
    return np.eye(2)[0 if any(load.constant for load in layout.loads) else 1 :]


def load_weights(loads: tuple[LoadLayout, ...], factor: Any, constant: Any = 1.0) -> Float[Array, " load"]:
    """The load factor for each load, but for a constant one."""
    return jnp.where(np.array([load.constant for load in loads], bool), constant, factor)


def joint_springs(frame: Frame) -> Float[Array, "member 2"]:
    """The stiffness of the semi-rigid joint at each end, or zero."""
    return jnp.stack([frame.members[f"springs.{end}"] for end in ENDS], axis=1)


def coupling_matrices(frame: Frame) -> Float[Array, "6 6 member"]:
    """Each section's `coupling` on both sides of a diagonal of zeros."""
    rows = [[frame.members[f"coupling.{min(i, j)}.{max(i, j)}"] for j in range(6)] for i in range(6)]
    return namespace(frame.numbers).array(rows)


def member_masses(frame: Frame) -> Float[Array, " member"]:
    """Per length."""
    own = frame.members["density"] * frame.members["A"]
    return own + frame.members["mass"] if "mass" in frame.members else own


def nodal_masses(frame: Frame) -> Float[Array, "dof node"]:
    """For each degree of freedom of a rigid body."""
    nodes, dimension = frame.nodes, frame.layout.dimension
    masses = nodes["mass"] * (np.arange(3 * dimension - 3) < dimension)[:, None]
    columns = [f"mass.{dof}" for dof in DOFS[dimension][:6]]
    by_dof = any(column in nodes for column in columns)
    return masses + namespace(frame.numbers).stack([nodes[column] for column in columns]) if by_dof else masses


def has_mass(frame: Frame) -> Any:
    return (member_masses(frame) > 0).any() | (nodal_masses(frame) > 0).any()
