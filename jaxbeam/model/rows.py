"""From the fields of the model's classes to rows of named numbers, each checked to be one."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbeam.errors import ModelError
from jaxbeam.model.loads import LineLoad, Temperature
from jaxbeam.model.model import Model
from jaxbeam.model.taper import Taper, is_taper

Row = dict[str, Any]

# Fields that hold several numbers get a column for each, named "offset.y" and so on.
_PARTS = {"shear_centre": "yz", "wagner": "yz", "offset": "yz", "z_axis": "xyz"}
LINEAR = ("qx", "qy", "qz", "mx", "my", "mz", "uniform", "difference")  # along a member

TAPERED = ("A", "I", "As", "Asz", "Iy", "J", "Mp", "Np", "depth")
SPACE_ONLY = ("Asz", "Iy", "J")
_THIN_WALLED = ("Cw", "shear_centre", "wagner", "wagner_warping")

# The spring of a rigid support that holds one way. It stands alone on the diagonal, and so costs no digits.
RIGID = 1e100


def node_row(model: Model, name: str) -> Row:
    row: Row = dict(zip("xyz", model.nodes[name], strict=False))
    if name in model.masses:
        row["mass"] = model.masses[name]
    row = checked(f'node "{name}"', row.items())
    if name not in model.supports:
        return row
    support = model.supports[name]
    for dof, sense in support.senses.items():
        row |= {f"one_way.{dof}": sense, f"springs.{dof}": RIGID}
    return row | numeric_row(f'support at "{name}"', support)


def member_row(model: Model, name: str) -> Row:
    """A property that tapers is left as it is, in the column "taper.I" and so on."""
    where, member = f'member "{name}"', model.members[name]
    row = numeric_row(where, member) | ({"tensionless": 1.0} if member.tensionless else {})
    for column, value in _columns(where, member.section):
        if not is_taper(value):
            row |= checked(where, [(column, value)])
        elif column in TAPERED:
            row[f"taper.{column}"] = _checked_taper(where, column, value)
        elif column.partition(".")[0] not in _THIN_WALLED:
            raise ModelError(f"{where}: {column} cannot taper. Only these can: {', '.join(TAPERED)}.")
        elif model.dimension == 3:
            raise ModelError(
                f"{where}: a space model cannot honour a taper of {column}. Divide it into uniform members."
            )
    depth = member.section.depth
    return row | {"taper.depth": _checked_taper(where, "depth", depth)} if isinstance(depth, Taper) else row


def numeric_row(where: str, item: eqx.Module) -> Row:
    return checked(where, _columns(where, item))


def checked(where: str, row: Iterable[tuple[str, Any]]) -> Row:
    values = dict(row)
    for name, value in values.items():
        if isinstance(value, float):
            continue
        if isinstance(value, tuple) or getattr(value, "ndim", 0):
            raise ModelError(f"{where}: {name} must be one number, not several. To sweep, use jax.vmap.")
        if not (hasattr(value, "dtype") and jnp.isdtype(value.dtype, ("real floating", "integral"))):
            raise ModelError(f"{where}: {name} must be a real number, not {value!r}.")
    return values


def _checked_taper(where: str, column: str, taper: Taper) -> Taper:
    for number in jax.tree.leaves(taper):
        checked(where, [(column, number)])
    return taper


def _columns(where: str, item: eqx.Module) -> Iterator[tuple[str, Any]]:
    for name, optional in _numeric_fields(type(item)):
        value = getattr(item, name)
        if value is None and optional:
            continue
        if name in ("springs", "settle") and isinstance(value, Mapping):
            yield from ((f"{name}.{dof}", number) for dof, number in value.items())
        elif name in _PARTS:
            yield from _parts(where, name, value, _PARTS[name])
        elif name in LINEAR and isinstance(item, LineLoad | Temperature):
            yield from _parts(where, name, value if isinstance(value, tuple) else (value, value), ("first", "last"))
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


def _parts(where: str, name: str, value: Any, parts: Iterable[str]) -> Iterator[tuple[str, Any]]:
    parts = tuple(parts)
    if not isinstance(value, tuple) or len(value) != len(parts):
        raise ModelError(f"{where}: {name} takes {len(parts)} numbers, [{', '.join(parts)}]. To sweep, use jax.vmap.")
    return ((f"{name}.{part}", number) for part, number in zip(parts, value, strict=True))
