"""The checks of a model's names, types and connectivity, which need none of its numbers."""

import math
from collections.abc import Collection, Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbeam import limits
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.fields import FrozenDict, name_of
from jaxbeam.model.link import Link
from jaxbeam.model.loads import AnyLoad, Gravity, LineLoad, NodalLoad, Temperature, actions
from jaxbeam.model.member import ENDS, KINDS, Member, is_plain
from jaxbeam.model.section import Section
from jaxbeam.model.support import DOFS, SUPPORT_KINDS, Support
from jaxbeam.model.suspicions import explain
from jaxbeam.model.taper import is_taper
from jaxbeam.numerics.arrays import Number, is_traced

if TYPE_CHECKING:
    from jaxbeam.model.model import Model


def check_names(model: "Model") -> None:
    if not model.members:
        raise ModelError("the model has no members.")
    check_sizes(model.members, model.loads, model.combinations)
    _check_nodes(model.nodes)
    if model.up is not None:
        require_known("up", "axis", model.up, ("y", "z")[: model.dimension - 1])
    nodes, sound = model.nodes, set()  # the sections that have passed on a plain member
    for name, member in model.members.items():
        section = id(member.section) if type(member) is Member and is_plain(member) else None
        if section is None or section not in sound or not _joins(member, nodes):
            _check_member(f'member "{name}"', member, model)
            sound.add(section)
    for node, support in model.supports.items():
        require_known("supports", "node", node, model.nodes)
        _check_support(f'support at "{node}"', support, model.dimension, model.up)
    for node, mass in model.masses.items():
        _check_mass(node, mass, model)
    for number, link in enumerate(model.links, 1):
        _check_link(f"link {number}", link, model)
    for number, load in enumerate(model.loads, 1):
        _check_load(f"load {number}", load, model)
    _check_cases(model)
    joined = {node for member in model.members.values() for node in (member.start, member.end)}
    joined.update(node for link in model.links for node in link.nodes)
    for node in model.nodes:
        if node not in joined:
            raise ModelError(
                f'node "{node}" belongs to no member, which makes a mechanism. Join it or remove it.'
                + explain(model, node)
            )


def check_sizes(members: Sized, loads: Sized, combinations: Sized) -> None:
    limits.require_at_most("members", len(members), limits.MEMBERS)
    limits.require_at_most("loads", len(loads), limits.LOADS)
    limits.require_at_most("combinations", len(combinations), limits.COMBINATIONS)


def checked_names(table: str, items: Mapping[str, Any]) -> dict[str, Any]:
    _require_type(table, items, Mapping, "a dictionary by name")
    if all(type(name) is str for name in items):
        return FrozenDict(items)
    named = {}
    for given, item in items.items():
        _require_type(f"{table}: the name {given!r}", name := name_of(given), str, "a string or a whole number")
        if name in named:
            raise ModelError(f'{table}: the name "{name}" appears twice, once as a number.')
        named[name] = item
    return FrozenDict(named)


def _require_type(where: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise ModelError(f"{where} must be {wanted}, not {type(value).__name__}.")


def require_known(where: str, kind: str, name: object, known: Collection[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise ModelError(f"{where}: {unknown(kind, name, known)}")


def _check_nodes(nodes: Mapping[str, Sequence[Number]]) -> None:
    first = next(iter(nodes), "")
    for name, point in nodes.items():
        if not isinstance(point, tuple) or len(point) not in DOFS:
            raise ModelError(f'node "{name}" needs two coordinates, or three in a space model.')
        if len(point) != len(nodes[first]):
            raise ModelError(f'node "{name}" has {len(point)} coordinates, but node "{first}" has {len(nodes[first])}.')


def _joins(member: Member, nodes: Collection[str]) -> bool:
    start, end = member.start, member.end
    return type(start) is type(end) is str and start != end and start in nodes and end in nodes


def _check_member(where: str, member: Member, model: "Model") -> None:
    _require_type(where, member, Member, "a Member")
    _require_type(f"{where}: section", member.section, Section, "a Section")
    for node in (member.start, member.end):
        require_known(where, "node", node, model.nodes)
    if member.start == member.end:
        raise ModelError(f'{where} has zero length: it starts and ends at "{member.end}". Make a ring of two arcs.')
    if member.release:
        _check_releases(where, member, model.dimension)
    _require_type(f"{where}: springs", member.springs, dict, 'a dictionary by "start" or "end"')
    for end in member.springs:
        require_known(f"{where}: springs", "end", end, ENDS)
        if end in member.release or {f"{end}.ry", f"{end}.rz"} & set(member.release):
            raise ModelError(f"{where}: its {end} is both released and on a spring. Choose one.")
    _require_type(f"{where}: tensionless", member.tensionless, bool, "True or False")
    if member.tensionless and (member.foundation is None or member.foundation_shear is not None):
        raise ModelError(f"{where}: tensionless needs a foundation, and one with no foundation_shear.")
    section = member.section
    if (section.As is not None or section.Asz is not None) and section.G is None:
        raise ModelError(f"{where}: a shear area needs the shear modulus. Give the section a G.")
    if section.As is not None and member.foundation_shear is not None:
        raise ModelError(f"{where}: foundation_shear is for a member that does not shear. Remove it, or As.")
    for field in ("z_axis", "roll", "twist") if model.dimension == 2 else ():
        if getattr(member, field) is not None:
            raise ModelError(f"{where}: {field} has no meaning in a plane model. Remove it.")
    if member.kind != "beam" or section.I is None:
        _check_bar(where, member)
    if member.offsets or member.bow is not None or member.mass is not None or section.as_drawn:
        _check_details(where, member, model.dimension)


def _check_releases(where: str, member: Member, dimension: int) -> None:
    for word in member.release:
        end, _, dof = str(word).partition(".")
        require_known(where, "release", end, ENDS if dof else (*ENDS, "both"))
        if dof:
            require_known(f"{where}: release", "rotation", dof, DOFS[dimension][dimension:])
    if member.section.as_drawn and any((f"{e}.ry" in member.release) != (f"{e}.rz" in member.release) for e in ENDS):
        raise ModelError(f"{where}: a section as_drawn takes a release about y and z together, or about neither.")


def _check_bar(where: str, member: Member) -> None:
    if member.kind not in KINDS:
        raise ModelError(f'{where}: unknown kind "{member.kind}". Choose "beam", "bar" (of a truss), "tie" or "strut".')
    if member.kind == "beam":
        raise ModelError(f'{where}: a beam needs I. Give its section one, or make it kind="bar".')
    for field in ("arc", "foundation", "foundation_shear", "springs", "bow", "twist"):
        if (value := getattr(member, field)) is not None and not (isinstance(value, dict) and not value):
            raise ModelError(
                f"{where}: a {member.kind} carries axial force only, so it has no {field}. Make it a beam."
            )


def _check_details(where: str, member: Member, dimension: int) -> None:
    _require_type(f"{where}: offsets", member.offsets, dict, 'a dictionary by "start" or "end"')
    for end in member.offsets:
        require_known(f"{where}: offsets", "end", end, ENDS)
    for axis in member.bow if isinstance(member.bow, dict) else ():
        require_known(f"{where}: bow", "axis", axis, ("y", "z")[: dimension - 1])
    if member.mass is not None and is_taper(member.section.A):
        raise ModelError(f"{where}: a member whose area tapers takes no further mass. Put it at the nodes.")
    _require_type(f"{where}: as_drawn", member.section.as_drawn, bool, "True or False")
    if member.section.as_drawn and not (member.foundation is None and member.foundation_shear is None):
        raise ModelError(f"{where}: a foundation acts along a principal axis, so the section cannot be as_drawn.")


def _check_mass(node: str, mass: object, model: "Model") -> None:
    require_known("masses", "node", node, model.nodes)
    for dof in mass if isinstance(mass, dict) else ():
        require_known(f'mass at "{node}"', "degree of freedom", dof, DOFS[model.dimension][:6])
        if getattr(model.supports.get(node), "angle", None) is not None:
            raise ModelError(f'mass at "{node}": on a support with an angle, it must be one number.')


def _check_link(where: str, link: Link, model: "Model") -> None:
    _require_type(where, link, Link, "a Link")
    parts = {"springs": link.springs, "dampers": link.dampers}
    for name, by_dof in parts.items():
        _require_type(f"{where}: {name}", by_dof, dict, "a dictionary by degree of freedom")
    for node in link.nodes:
        require_known(where, "node", node, model.nodes)
    if len(link.nodes) < 2 or len(set(link.nodes)) < len(link.nodes):
        raise ModelError(f"{where} needs two or more nodes, each named once.")
    rigid = link.rigid_dofs(model.dimension)
    for dof in (*rigid, *link.springs, *link.dampers):
        require_known(where, "degree of freedom", dof, DOFS[model.dimension][:6])
    if not (rigid or link.springs or link.dampers):
        raise ModelError(f"{where} joins nothing. Make it rigid, or give it springs or dampers.")
    for name, by_dof in parts.items():
        if by_dof and len(link.nodes) > 2:
            raise ModelError(f"{where}: {name} lie between two nodes, and it has {len(link.nodes)}.")
        for dof in (dof for dof in by_dof if dof in rigid):
            raise ModelError(f"{where}: {dof} is both rigid and on a {name[:-1]}. Choose one.")


def _check_support(where: str, support: Support, dimension: int, up: str | None) -> None:
    _require_type(where, support, Support, 'a Support, "fixed", "pinned" or "roller"')
    for word in support.fix:
        require_known(where, "restraint", word, (*SUPPORT_KINDS, *DOFS[dimension]))
    for field, values in (("springs", support.springs), ("settle", support.settle)):
        _require_type(f"{where}: {field}", values, dict, "a dictionary by degree of freedom")
        for dof in values:
            require_known(f"{where}: {field}", "degree of freedom", dof, DOFS[dimension])
    for word in support.one_way:
        require_known(
            f"{where}: one_way", "direction", word, [sign + dof for dof in DOFS[dimension][:6] for sign in "+-"]
        )
    if len(support.senses) < len(support.one_way):
        raise ModelError(f"{where}: one_way names a degree of freedom twice. To hold it both ways, fix it.")
    fixed = support.fixed(dimension, up)
    for dof in support.springs:
        if dof in fixed:
            raise ModelError(f"{where}: {dof} is both fixed and on a spring. Choose one.")
    for dof in support.settle:
        if dof not in (*fixed, *support.springs, *support.senses):
            raise ModelError(f"{where}: {dof} settles, but nothing holds it. Fix it, or give it a spring.")


def _check_load(where: str, load: AnyLoad, model: "Model") -> None:
    _require_type(where, load, AnyLoad, "a NodalLoad, a PointLoad, a LineLoad, a Gravity or a Temperature")
    if isinstance(load, NodalLoad):
        require_known(where, "node", load.node, model.nodes)
    elif not isinstance(load, Gravity):
        require_known(where, "member", load.member, model.members)
        if (kind := model.members[load.member].kind) != "beam":
            _check_load_on_bar(f'{where} on member "{load.member}"', load, kind)
    for flag in ("local", "constant", "projected"):
        _require_type(f"{where}: {flag}", getattr(load, flag, False), bool, "True or False")
    if isinstance(load, LineLoad) and load.projected and (load.local or load.follower is not None or load.offset):
        raise ModelError(
            f"{where}: a projected load is dead, global and on the centroid. Remove local, follower or offset."
        )


def _check_load_on_bar(where: str, load: AnyLoad, kind: str) -> None:
    """That a force acts along the bar is checked with the numbers."""
    if isinstance(load, Temperature):
        if load.difference is not None or load.difference_z is not None:
            raise ModelError(f"{where}: a {kind} does not bend, so it takes a uniform temperature only.")
    elif kind != "bar":
        raise ModelError(f"{where}: a {kind} takes no load between its nodes. Put it on them.")


def _check_cases(model: "Model") -> None:
    """No combination may drop a load without a word."""
    by_label = actions(model.loads, model.supports)
    for where, action in by_label.items():
        _require_type(f"{where}: case", action.case, str | None, "a string")
    if not model.combinations:
        return
    check_factors({f'combination "{name}"': factors for name, factors in model.combinations.items()}, model)
    used = {case for factors in model.combinations.values() for case in factors}
    for where, action in by_label.items():
        if action.case not in used:
            raise ModelError(f'{where} is in the case "{action.case}", which no combination uses. Add it to one.')


def check_factors(combinations: Mapping[str, Mapping[str, Number]], model: "Model") -> None:
    """`combinations` has the factors of each, by its name in an error."""
    for name, action in actions(model.loads, model.supports).items():
        if action.case is None:
            raise ModelError(f"{name} has no case, so no combination could include it. Give it one.")
    cases = dict.fromkeys(model.cases)
    for where, factors in combinations.items():
        for case, factor in factors.items():
            require_known(where, "case", case, cases)
            if not _is_finite_number(factor):
                raise ModelError(f'{where}: the factor of "{case}" must be one finite number, not {factor!r}.')


def _is_finite_number(factor: Any) -> bool:
    """A traced one is taken on trust."""
    if isinstance(factor, float):
        return math.isfinite(factor)
    return is_traced(factor) or (not np.ndim(factor) and np.asarray(factor).dtype.kind in "fiu" and np.isfinite(factor))
