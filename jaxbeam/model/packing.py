"""A model as the analyses take it: a static layout, and one vector of all its numbers.

The numbers form tables, with a row for each node, member, support or load and a column for each field.
A column that no row gives is left out, so an analysis knows at compile time which features a model uses.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.errors import ModelError
from jaxbeam.model.loads import LineLoad, NodalLoad, PointLoad
from jaxbeam.model.member import ENDS
from jaxbeam.model.model import Model
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import is_traced, namespace

# Fields that hold several numbers get a column for each, named "offset.y" and so on.
_PARTS = {"shear_centre": "yz", "wagner": "yz", "offset": "yz", "z_axis": "xyz"}
INTENSITIES = ("qx", "qy", "qz", "mx", "my", "mz")


class Placed(NamedTuple):
    """What is static about a load."""

    number: int  # in the model's list, from 1
    on: int  # the index of its node or member
    constant: bool
    local: bool


class Column(NamedTuple):
    table: str
    name: str
    first: int  # its place in the vector of numbers
    given: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Names, connectivity, and where each number lies. Models with equal layouts share compiled programs."""

    dimension: int
    nodes: tuple[str, ...]
    members: tuple[str, ...]
    ends: tuple[tuple[int, int], ...]
    released: tuple[tuple[bool, ...], ...]
    supports: tuple[int, ...]
    fixed: tuple[tuple[bool, ...], ...]  # by node and degree of freedom
    nodal_loads: tuple[Placed, ...]
    point_loads: tuple[Placed, ...]
    line_loads: tuple[Placed, ...]
    columns: tuple[Column, ...]

    @property
    def loads(self) -> tuple[Placed, ...]:
        return self.nodal_loads + self.point_loads + self.line_loads

    @functools.cached_property
    def tables(self) -> dict[str, dict[str, Column]]:
        names = ("nodes", "members", "nodal_loads", "point_loads", "line_loads")
        return {name: {c.name: c for c in self.columns if c.table == name} for name in names}

    def place(self, table: str, row: int) -> str:
        """A row as an error names it."""
        item = getattr(self, table)[row]
        if not isinstance(item, Placed):
            return f'{table[:-1]} "{item}"'
        on = "nodes" if table == "nodal_loads" else "members"
        return f"load {item.number} on {self.place(on, item.on)}"


class Table:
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


class Frame(eqx.Module):
    """A packed model. Supports and masses are columns of the nodes' table, and sections of the members'."""

    layout: Layout = eqx.field(static=True)
    numbers: Float[Array, " number"]

    @property
    def nodes(self) -> Table:
        return Table(self, "nodes")

    @property
    def members(self) -> Table:
        return Table(self, "members")

    @property
    def nodal_loads(self) -> Table:
        return Table(self, "nodal_loads")

    @property
    def point_loads(self) -> Table:
        return Table(self, "point_loads")

    @property
    def line_loads(self) -> Table:
        return Table(self, "line_loads")

    @property
    def loads(self) -> tuple[Table, Table, Table]:
        return self.nodal_loads, self.point_loads, self.line_loads


def load_cases(layout: Layout) -> Float[np.ndarray, "case 2"]:
    """For each case, the weights of the constant loads and of the others."""
    return np.eye(2)[0 if any(load.constant for load in layout.loads) else 1 :]


def pack(model: Model) -> Frame:
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {type(model).__name__}. Read a model file with jaxbeam.load.")
    node_index = {name: i for i, name in enumerate(model.nodes)}
    member_index = {name: i for i, name in enumerate(model.members)}
    rows = {
        "nodes": [_node_row(model, name) for name in model.nodes],
        "members": [
            _row(f'member "{name}"', m) | _row(f'member "{name}"', m.section) for name, m in model.members.items()
        ],
    }
    placed: dict[str, tuple[Placed, ...]] = {}
    for table, kind in (("nodal_loads", NodalLoad), ("point_loads", PointLoad), ("line_loads", LineLoad)):
        loads = [(number, load) for number, load in enumerate(model.loads, 1) if isinstance(load, kind)]
        rows[table] = [_row(f"load {number}", load) for number, load in loads]
        placed[table] = tuple(
            Placed(number, node_index[load.node], load.constant, False)
            if isinstance(load, NodalLoad)
            else Placed(number, member_index[load.member], load.constant, load.local)
            for number, load in loads
        )

    columns, values = [], []
    for table, items in rows.items():
        for name in sorted({name for row in items for name in row}):
            columns.append(Column(table, name, len(values), tuple(name in row for row in items)))
            values += [row.get(name, 0.0) for row in items]

    held = {node: support.fixed(model.dimension) for node, support in model.supports.items()}
    layout = Layout(
        dimension=model.dimension,
        nodes=tuple(model.nodes),
        members=tuple(model.members),
        ends=tuple((node_index[m.start], node_index[m.end]) for m in model.members.values()),
        released=tuple(tuple(end in m.release for end in ENDS) for m in model.members.values()),
        supports=tuple(sorted(node_index[node] for node in model.supports)),
        fixed=tuple(tuple(dof in held.get(node, ()) for dof in DOFS[model.dimension]) for node in model.nodes),
        columns=tuple(columns),
        **placed,
    )
    return Frame(layout, _vector(values))


def _node_row(model: Model, name: str) -> dict[str, Any]:
    row: dict[str, Any] = dict(zip("xyz", model.nodes[name], strict=False))
    if name in model.masses:
        row["mass"] = model.masses[name]
    row = _checked(f'node "{name}"', row.items())
    return row | _row(f'support at "{name}"', model.supports[name]) if name in model.supports else row


def _row(place: str, item: eqx.Module) -> dict[str, Any]:
    return _checked(place, _columns(place, item))


def _columns(place: str, item: eqx.Module) -> Iterator[tuple[str, Any]]:
    for name, optional in _numeric_fields(type(item)):
        value = getattr(item, name)
        if value is None and optional:
            continue
        if isinstance(value, Mapping) and name in ("springs", "settle"):
            yield from ((f"{name}.{dof}", number) for dof, number in value.items())
        elif name in _PARTS:
            yield from _parts(place, name, value, _PARTS[name])
        elif name in INTENSITIES and isinstance(item, LineLoad):
            yield from _parts(place, name, value if isinstance(value, tuple) else (value, value), ("first", "last"))
        else:
            yield name, value


@functools.cache
def _numeric_fields(kind: type) -> list[tuple[str, bool]]:
    fields = [
        f
        for f in dataclasses.fields(kind)
        if not (f.metadata.get("static") or f.metadata.get("note") or f.name == "section")
    ]
    return [(f.name, f.default is None) for f in fields]


def _parts(place: str, name: str, value: Any, parts: Iterable[str]) -> Iterator[tuple[str, Any]]:
    parts = tuple(parts)
    if not isinstance(value, tuple) or len(value) != len(parts):
        raise ModelError(f"{place}: {name} takes {len(parts)} numbers, [{', '.join(parts)}]. To sweep, use jax.vmap.")
    return ((f"{name}.{part}", number) for part, number in zip(parts, value, strict=True))


def _checked(place: str, row: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(row)
    for name, value in values.items():
        if isinstance(value, float):
            continue
        if isinstance(value, tuple) or getattr(value, "ndim", 0):
            raise ModelError(f"{place}: {name} must be one number, not several. To sweep, use jax.vmap.")
        if not (hasattr(value, "dtype") and jnp.isdtype(value.dtype, ("real floating", "integral"))):
            raise ModelError(f"{place}: {name} must be a real number, not {value!r}.")
    return values


def _vector(values: list[Any]) -> Any:
    """Stack the numbers. A traced one counts once, however many members share it."""
    known = np.array([0.0 if is_traced(value) else value for value in values], dtype=float)
    traced = {id(value): value for value in values if is_traced(value)}
    if not traced:
        return known
    position = {key: i for i, key in enumerate(traced)}
    source = [position.get(id(value), len(traced) + i) for i, value in enumerate(values)]
    stacked = jnp.stack([jax.lax.convert_element_type(value, float) for value in traced.values()])
    return jnp.concatenate([stacked, known])[np.array(source)]
