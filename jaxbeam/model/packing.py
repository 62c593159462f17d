"""From a model to a `Frame`."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.frame import BAR_RIGIDITY, Column, Frame, Layout, LinkLayout, LoadLayout, Names
from jaxbeam.model.load_rows import load_rows
from jaxbeam.model.loads import Gravity
from jaxbeam.model.member import ENDS, Member
from jaxbeam.model.member_rows import member_row
from jaxbeam.model.model import Model
from jaxbeam.model.rows import SPACE_ONLY, TAPERED, Row, link_rows, node_row
from jaxbeam.model.support import DOFS
from jaxbeam.model.taper import fitted
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.piecewise import Piecewise
from jaxbeam.runtime.compiling import Label, compiled


def groups_of_numbers(model: Model, layout: Layout, group: Callable[[Any], int]) -> Int[np.ndarray, " number"]:
    """The `group` of its load or its support, for each number that is a load or a settlement; and −1 for any other."""
    supports = map(model.supports.get, model.nodes)
    rows = {"nodes": [group(support) if support and support.settle else -1 for support in supports]}
    for table in ("nodal_loads", "point_loads", "line_loads"):
        rows[table] = [group(model.loads[load.number - 1]) for load in getattr(layout, table)]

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


def loaded_by(frame: Frame, groups: Int[Array, " number"], index: Int[Array, ""]) -> Frame:
    """With the loads of one of the `groups_of_numbers` alone."""
    return dataclasses.replace(frame, numbers=jnp.where((groups >= 0) & (groups != index), 0.0, frame.numbers))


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
        source = "gravity" if isinstance(load, Gravity) else "projected" if getattr(load, "projected", 0) else "given"
        for table, on, row, kind in load_rows(model, load, f"load {number}", nodes, members):
            index = node_index[on] if table == "nodal_loads" else member_index[on]
            layouts[table].append(LoadLayout(number, index, load.constant, getattr(load, "local", False), kind, source))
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
    rigid = BAR_RIGIDITY * of["A"] * (geometry.chords(frame) ** 2).sum(0)
    sizes = {"I": rigid, "Iy": rigid, "G": of["E"], "J": xp.where(is_bar, 100 * rigid, of["I"] + of["Iy"])}
    sizes["Mp"] = xp.where(is_bar.all(), 1.0, xp.where(is_bar, 0.0, of["Mp"]).max())
    for name in (name for name in sizes if name in of):
        first, lacks = of.columns[name].first, ~frame.layout.twists if name == "J" else is_bar
        column = xp.where(lacks & of.given(name), sizes[name], of[name])
        numbers = xp.concatenate([numbers[:first], column, numbers[first + len(column) :]])
    return numbers


_traced_stand_ins = compiled(_stand_ins)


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
