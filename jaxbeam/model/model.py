"""The model, and the checks of its names and connectivity."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.fields import floats
from jaxbeam.model.loads import LineLoad, NodalLoad, PointLoad
from jaxbeam.model.member import ENDS, Member
from jaxbeam.model.section import Section
from jaxbeam.model.showing import Shown
from jaxbeam.model.support import DOFS, KINDS, Support
from jaxbeam.numerics.arrays import Number

AnyLoad = NodalLoad | PointLoad | LineLoad


class Model(Shown, eqx.Module):
    """A frame with its supports and loads.

    Names and connectivity are static, and are checked here. Every number may be traced, and is checked by the verb.

    Attributes:
        nodes: Coordinates by name: two for a plane model, three for a space model.
        members: Members by name.
        supports: By node, a `Support` or one of "fixed", "pinned" and "roller".
        loads: Nodal, point and line loads.
        masses: Point mass by node.
        title: A heading for tables and plots.
    """

    nodes: dict[str, tuple[Number, ...]]
    members: dict[str, Member]
    supports: dict[str, Support]
    loads: tuple[AnyLoad, ...]
    masses: dict[str, Number]
    title: str = eqx.field(static=True)

    def __init__(
        self,
        nodes: Mapping[str, Any],
        members: Mapping[str, Member],
        supports: Mapping[str, Support | str] | None = None,
        loads: Iterable[AnyLoad] = (),
        masses: Mapping[str, Number] | None = None,
        title: str = "",
    ) -> None:
        self.nodes = floats(_named("nodes", nodes))
        self.members = _named("members", members)
        supports = _named("supports", supports or {})
        self.supports = {node: Support(s) if isinstance(s, str) else s for node, s in supports.items()}
        if not isinstance(loads, Iterable):
            raise ModelError("loads must be a list of loads.")
        self.loads = tuple(loads)
        self.masses = floats(_named("masses", masses or {}))
        self.title = title

    def __check_init__(self) -> None:
        if not self.members:
            raise ModelError("the model has no members.")
        _check_nodes(self.nodes)
        for name, member in self.members.items():
            _check_member(f'member "{name}"', member, self)
        for node, support in self.supports.items():
            _require_known("supports", "node", node, self.nodes)
            _check_support(f'support at "{node}"', support, self.dimension)
        for node in self.masses:
            _require_known("masses", "node", node, self.nodes)
        for number, load in enumerate(self.loads, 1):
            _require_type(f"load {number}", load, AnyLoad, "a NodalLoad, a PointLoad or a LineLoad")
            if isinstance(load, NodalLoad):
                _require_known(f"load {number}", "node", load.node, self.nodes)
            else:
                _require_known(f"load {number}", "member", load.member, self.members)
                _require_type(f"load {number}: local", load.local, bool, "True or False")
            _require_type(f"load {number}: constant", load.constant, bool, "True or False")
        joined = {node for member in self.members.values() for node in (member.start, member.end)}
        for node in self.nodes:
            if node not in joined:
                raise ModelError(f'node "{node}" belongs to no member, which makes a mechanism. Join it or remove it.')

    @property
    def dimension(self) -> int:
        """2 for a plane model, 3 for a space model."""
        return len(next(iter(self.nodes.values()), (0, 0)))


def _named(table: str, items: Mapping[str, Any]) -> dict[str, Any]:
    _require_type(table, items, Mapping, "a dictionary by name")
    for name in items:
        _require_type(f"{table}: the name {name!r}", name, str, "a string")
    return dict(items)


def _require_type(place: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise ModelError(f"{place} must be {wanted}, not {type(value).__name__}.")


def _require_known(place: str, kind: str, name: object, known: Collection[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise ModelError(f"{place}: {unknown(kind, name, known)}")


def _check_nodes(nodes: Mapping[str, Sequence[Number]]) -> None:
    first = next(iter(nodes), "")
    for name, point in nodes.items():
        if not isinstance(point, tuple) or len(point) not in DOFS:
            raise ModelError(f'node "{name}" needs two coordinates, or three in a space model.')
        if len(point) != len(nodes[first]):
            raise ModelError(f'node "{name}" has {len(point)} coordinates, but node "{first}" has {len(nodes[first])}.')


def _check_member(place: str, member: Member, model: Model) -> None:
    _require_type(place, member, Member, "a Member")
    _require_type(f"{place}: section", member.section, Section, "a Section")
    for node in (member.start, member.end):
        _require_known(place, "node", node, model.nodes)
    if member.start == member.end:
        raise ModelError(f'{place} has zero length: it starts and ends at "{member.end}". Make a ring of two arcs.')
    for end in member.release:
        _require_known(place, "release", end, ENDS)
    if member.z_axis is not None and model.dimension == 2:
        raise ModelError(f"{place}: z_axis has no meaning in a plane model. Remove it.")


def _check_support(place: str, support: Support, dimension: int) -> None:
    _require_type(place, support, Support, 'a Support, "fixed", "pinned" or "roller"')
    for word in support.fix:
        _require_known(place, "restraint", word, (*KINDS, *DOFS[dimension]))
    for field, values in (("springs", support.springs), ("settle", support.settle)):
        _require_type(f"{place}: {field}", values, dict, "a dictionary by degree of freedom")
        for dof in values:
            _require_known(f"{place}: {field}", "degree of freedom", dof, DOFS[dimension])
    fixed = support.fixed(dimension)
    for dof in support.springs:
        if dof in fixed:
            raise ModelError(f"{place}: {dof} is both fixed and on a spring. Choose one.")
    for dof in support.settle:
        if dof not in fixed and dof not in support.springs:
            raise ModelError(f"{place}: {dof} settles, but nothing holds it. Fix it, or give it a spring.")
