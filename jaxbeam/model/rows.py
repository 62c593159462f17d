"""From the model's classes to rows of named numbers."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp

from jaxbeam.errors import ModelError
from jaxbeam.model.link import Link
from jaxbeam.model.loads import LineLoad, Temperature
from jaxbeam.model.model import Model

Row = dict[str, Any]

# Fields that hold several numbers get a column for each, named "offset.y" and so on.
_PARTS: dict[str, Any] = {"shear_centre": "yz", "wagner": "yz", "offset": "yz", "z_axis": "xyz"}
_PARTS["coupling"] = [f"{i}.{j}" for i in range(6) for j in range(i + 1, 6)]
LINEAR = ("qx", "qy", "qz", "mx", "my", "mz", "uniform", "difference", "difference_z")  # along a member

TAPERED = ("A", "I", "As", "Asz", "Iy", "J", "Mp", "Np", "depth", "width")
SPACE_ONLY = ("Asz", "Iy", "J", "width")

# The spring of a rigid support that holds one way. It stands alone on the diagonal, and so costs no digits.
RIGID = 1e100

# How a row of the line loads differs from a plain trapezoid. It is a free strain, in the columns `stretch`, `bend` and
# `bend_z`; or it goes with the area of a tapered member; or with the projection of an arc.
Kind = Literal["plain", "heat", "weight", "projected"]
EXTREMES = ("first", "last")


def node_row(model: Model, name: str) -> Row:
    row: Row = dict(zip("xyz", model.nodes[name], strict=False))
    if name in model.masses:
        mass = model.masses[name]
        row |= {f"mass.{dof}": size for dof, size in mass.items()} if isinstance(mass, Mapping) else {"mass": mass}
    row = checked(f'node "{name}"', row)
    if name not in model.supports:
        return row
    support = model.supports[name]
    for dof, sense in support.senses.items():
        row |= {f"one_way.{dof}": sense, f"springs.{dof}": RIGID}
    return row | numeric_row(f'support at "{name}"', support)


def link_rows(model: Model, link: Link, where: str) -> Iterator[tuple[str, str, Row]]:
    """A row for each node but the first, with that one and itself."""
    row = numeric_row(where, link) | {f"rigid.{dof}": 1.0 for dof in link.rigid_dofs(model.dimension)} | {"link": 1.0}
    row = {f"springs.{dof}": 0.0 for dof in link.dampers} | row  # which gives the nodes that degree of freedom
    return ((link.nodes[0], node, row) for node in link.nodes[1:])


def numeric_row(where: str, item: eqx.Module) -> Row:
    return checked(where, columns_of(where, item))


def checked(where: str, values: Row) -> Row:
    for name, value in values.items():
        if isinstance(value, float):
            continue
        if isinstance(value, tuple) or getattr(value, "ndim", 0):
            raise ModelError(f"{where}: {name} must be one number, not several. To sweep, use jax.vmap.")
        if not (hasattr(value, "dtype") and jnp.isdtype(value.dtype, ("real floating", "integral"))):
            raise ModelError(f"{where}: {name} must be a real number, not {value!r}.")
    return values


def columns_of(where: str, item: eqx.Module) -> Row:
    row, fields = {}, vars(item)
    for name, optional, ends in _numeric_fields(type(item)):
        value = fields[name]
        if value is None and optional:
            continue
        if ends and not isinstance(value, tuple):
            row[ends[0]] = row[ends[1]] = value
        elif ends or name in _PARTS:
            row.update(parts_of(where, name, value, EXTREMES if ends else _PARTS[name]))
        elif name in ("springs", "settle", "dampers") and isinstance(value, (dict, Mapping)):
            row |= {f"{name}.{dof}": number for dof, number in value.items()} if value else {}
        else:
            row[name] = value
    return row


@functools.cache
def _numeric_fields(kind: type) -> list[tuple[str, bool, list[str]]]:
    """Each name, whether it may be None, and its two columns if it is linear along a member."""
    fields = [f for f in dataclasses.fields(kind) if not (f.metadata.get("static") or f.metadata.get("note"))]
    linear = LINEAR if issubclass(kind, LineLoad | Temperature) else ()
    ends = {f.name: [f"{f.name}.{end}" for end in EXTREMES if f.name in linear] for f in fields}
    return [(f.name, f.default is None, ends[f.name]) for f in fields if f.name != "section"]


def parts_of(where: str, name: str, value: Any, parts: Iterable[str]) -> Iterator[tuple[str, Any]]:
    parts = tuple(parts)
    if not isinstance(value, tuple) or len(value) != len(parts):
        raise ModelError(f"{where}: {name} takes {len(parts)} numbers, [{', '.join(parts)}]. To sweep, use jax.vmap.")
    return ((f"{name}.{part}", number) for part, number in zip(parts, value, strict=True))
