"""A model as the analyses take it: a static layout, and one vector of all its numbers.

The numbers form tables, with a row for each node, member, support or load and a column for each field.
A column that no row gives is left out, so an analysis knows at compile time which features a model uses.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.errors import ModelError
from jaxbeam.model.load_rows import load_rows
from jaxbeam.model.member import ENDS, Member
from jaxbeam.model.member_rows import member_row
from jaxbeam.model.model import Model
from jaxbeam.model.rows import SPACE_ONLY, TAPERED, Kind, Row, link_rows, node_row
from jaxbeam.model.support import DOFS
from jaxbeam.model.taper import fitted
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.piecewise import Piecewise
from jaxbeam.runtime.compiling import Label, compiled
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


def cases_of_numbers(model: Model, layout: Layout) -> Int[np.ndarray, " number"]:
    """The index of its load case, for each number that is the size of a load or a settlement; and −1 for any other."""
    case = indices(model.cases) | {None: -1}
    rows = {"nodes": [case.get(getattr(model.supports.get(node), "case", None), -1) for node in model.nodes]}
    for table in ("nodal_loads", "point_loads", "line_loads"):
        rows[table] = [case[model.loads[load.number - 1].case] for load in getattr(layout, table)]

    def is_size(table: str, field: str) -> bool:
        return (
            field == "settle"
            if table in ("nodes", "members", "links")
            else field not in ("at", "start", "end", "follower", "offset")
        )

    return np.concatenate(
        [
            rows[c.table] if is_size(c.table, c.name.partition(".")[0]) else np.full(len(c.given), -1)
            for c in layout.columns
        ]
    )


def load_weights(loads: tuple[LoadLayout, ...], factor: Any, constant: Any = 1.0) -> Float[Array, " load"]:
    """The load factor for each load, but for a constant one."""
    return jnp.where(np.array([load.constant for load in loads], bool), constant, factor)


def joint_springs(frame: Frame) -> Float[Array, "member 2"]:
    """The stiffness of the semi-rigid joint at each end, or zero."""
    return jnp.stack([frame.members[f"springs.{end}"] for end in ENDS], axis=1)


def indices(names: Iterable[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}


def pack(model: Model) -> Frame:
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {type(model).__name__}. Read a model file with jaxbeam.load.")
    node_index, member_index = indices(model.nodes), indices(model.members)
    nodes = {name: node_row(model, name) for name in model.nodes}
    sections: dict[int, Row] = {}
    members = {name: member_row(model, name, sections) for name in model.members}
    is_tapered = any(name.startswith("taper.") for row in sections.values() for name in row)
    profiles = _fit_tapers(list(members.values()), model.dimension) if is_tapered else {}
    layouts: dict[str, list[LoadLayout]] = {"nodal_loads": [], "point_loads": [], "line_loads": []}
    rows = {"nodes": list(nodes.values()), "members": list(members.values())} | {table: [] for table in layouts}
    for number, load in enumerate(model.loads, 1):
        for table, on, row, kind in load_rows(model, load, f"load {number}", nodes, members):
            index = node_index[on] if table == "nodal_loads" else member_index[on]
            layouts[table].append(LoadLayout(number, index, load.constant, getattr(load, "local", False), kind))
            rows[table].append(row)
    links, rows["links"] = [], []
    for number, link in enumerate(model.links, 1):
        for leader, follower, row in link_rows(model, link, f"link {number}"):
            links.append(LinkLayout(number, node_index[leader], node_index[follower]))
            rows["links"].append(row)
    if any("Mp" in row or "taper.Mp" in row for row in sections.values()):
        for row in (row for row in members.values() if "bar" in row):
            row["Mp"] = 1.0

    columns, values = [], []
    for table, items in rows.items():
        for name in sorted(set().union(*items)):
            columns.append(Column(table, name, len(values), tuple([name in row for row in items])))
            values += [row.get(name, 0.0) for row in items]

    held = {node: support.fixed(model.dimension, model.up) for node, support in model.supports.items()}
    dofs = DOFS[model.dimension]
    free = (False,) * len(dofs)
    layout = Layout(
        dimension=model.dimension,
        nodes=range(len(model.nodes)),
        members=range(len(model.members)),
        ends=tuple((node_index[m.start], node_index[m.end]) for m in model.members.values()),
        released=tuple([_released(member, model.dimension) for member in model.members.values()]),
        supports=tuple(sorted(node_index[node] for node in model.supports)),
        fixed=tuple([tuple(dof in held[node] for dof in dofs) if node in held else free for node in model.nodes]),
        columns=tuple(columns),
        links=tuple(links),
        up=model.up if model.dimension == 3 else None,
        **{table: tuple(loads) for table, loads in layouts.items()},
    )
    frame = Frame(_known(layout), _vector(values), profiles, Label(Names(tuple(model.nodes), tuple(model.members))))
    if frame.layout.twists.all():
        return frame
    return dataclasses.replace(frame, numbers=(_traced_stand_ins if is_traced(frame.numbers) else _stand_ins)(frame))


def _released(member: Member, dimension: int) -> tuple[bool, ...]:
    if member.kind != "beam" or not (member.release or member.springs):
        return (True, True) if member.kind != "beam" else (False, False)
    words = {*member.release, *member.springs}
    return tuple(end in words or (dimension == 2 and f"{end}.rz" in words) for end in ENDS)


def _stand_ins(frame: Frame) -> Any:
    """The numbers, with properties of a fitting size for the ways in which some members do not deform."""
    xp, of, is_bar, numbers = namespace(frame.numbers), frame.members, frame.members.given("bar"), frame.numbers
    rigid = BAR_RIGIDITY * of["A"] * (chords(frame) ** 2).sum(0)
    sizes = {"I": rigid, "Iy": rigid, "G": of["E"], "J": xp.where(is_bar, rigid, of["I"] + of["Iy"])}
    sizes["Mp"] = xp.where(is_bar.all(), 1.0, xp.where(is_bar, 0.0, of["Mp"]).max())
    for name in (name for name in sizes if name in of):
        first, lacks = of.columns[name].first, ~frame.layout.twists if name == "J" else is_bar
        column = xp.where(lacks & of.given(name), sizes[name], of[name])
        numbers = xp.concatenate([numbers[:first], column, numbers[first + len(column) :]])
    return numbers


_traced_stand_ins = compiled(_stand_ins)


def coordinates(frame: Frame) -> Float[Array, "axis node"]:
    """The columns are packed in the order of their names, so these lie side by side."""
    first, shape = frame.layout.tables["nodes"]["x"].first, (frame.layout.dimension, len(frame.layout.nodes))
    return frame.numbers[first : first + shape[0] * shape[1]].reshape(shape)


def rigid_arms(frame: Frame) -> Float[Array, "axis 2 member"] | None:
    """From the nodes to the members' ends."""
    if "offsets" not in frame.layout.fields:
        return None
    axes = "xyz"[: frame.layout.dimension]
    return namespace(frame.numbers).array([[frame.members[f"offsets.{end}.{axis}"] for end in ENDS] for axis in axes])


def chords(frame: Frame) -> Float[Array, "axis member"]:
    (start, end), points, arms = frame.layout.end_nodes, coordinates(frame), rigid_arms(frame)
    between = points[:, end] - points[:, start]
    return between if arms is None else between + arms[:, 1] - arms[:, 0]


def _fit_tapers(members: list[Row], dimension: int) -> dict[str, Piecewise]:
    """In the rows, each taper gives way to its value at mid-length, and its own column to the same."""
    profiles = {}
    for field in TAPERED:
        column = f"taper.{field}"
        tapers = {index: row.pop(column) for index, row in enumerate(members) if column in row}
        if not tapers or (field == "width" and dimension == 2):
            continue
        middles, ratios = fitted(field, tapers, len(members))
        matters = dimension == 3 or field not in SPACE_ONLY
        profiles |= {field: ratios} if matters else {}
        for index, middle in middles.items():
            members[index] |= dict.fromkeys([field] * (field not in ("depth", "width")) + [column] * matters, middle)
    return profiles


@functools.lru_cache(maxsize=64)
def _known(layout: Layout) -> Layout:
    """The same object for equal layouts, which are then compared at a glance."""
    return layout


def _vector(values: list[Any]) -> Any:
    """Stack the numbers. A traced one counts once, however many members share it."""
    if set(map(type, values)) <= {float, np.float64}:
        return np.array(values)
    known = np.array([0.0 if is_traced(value) else value for value in values], dtype=float)
    traced = {id(value): value for value in values if is_traced(value)}
    if not traced:
        return known
    position = {key: i for i, key in enumerate(traced)}
    source = [position.get(id(value), -1) for value in values]
    return _gathered(list(traced.values()), known, np.array(source))


@compiled
def _gathered(traced: list[Any], known: Float[Array, " number"], source: Int[Array, " number"]) -> Array:
    stacked = jnp.stack([jax.lax.convert_element_type(value, float) for value in traced])
    return jnp.where(source < 0, known, jnp.take(stacked, source, mode="clip"))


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
