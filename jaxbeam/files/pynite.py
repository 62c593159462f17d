"""A model from a frame of Pynite's. Nothing of Pynite is imported, and its model is not changed."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbeam.errors import ModelError, ModelWarning, warn
from jaxbeam.limits import require_number
from jaxbeam.model.link import Link
from jaxbeam.model.loads import AnyLoad, LineLoad, NodalLoad, PointLoad
from jaxbeam.model.member import ENDS, Member
from jaxbeam.model.model import Model
from jaxbeam.model.notes import noted
from jaxbeam.model.section import Section
from jaxbeam.model.splitting import shared_out, unused
from jaxbeam.model.support import DOFS, Support

_THEIRS = dict(zip(DOFS[3], ("DX", "DY", "DZ", "RX", "RY", "RZ"), strict=False))
_SURFACES = {"plates": "plate", "quads": "quad", "meshes": "mesh", "shear_walls": "shear wall", "mats": "mat"}
_ENFORCED = "enforced displacements"  # the load case, which every combination has in full
_STIFFER = 1e8  # than its member, a bar that keeps a skew end from sliding


class _Parts(NamedTuple):
    nodes: dict[str, Any]
    members: dict[str, Member]
    links: list[Link]
    loads: list[AnyLoad]


def from_pynite(frame: Any, *, g: float = 1.0) -> Model:
    """The space model of a `Pynite.FEModel3D`, with its releases, springs, load cases and combinations.

    Members keep Pynite's local axes. One that passes through other nodes is divided there, as Pynite divides it, into
    "M1a", "M1b" and so on. A spring between two nodes becomes a bar.

    Args:
        frame: It need not have been analysed.
        g: The acceleration of gravity. Pynite's `rho` is a weight per volume, so the density is `rho`/`g`.

    Raises:
        ModelError: It has plates, or a one-way member that is no pin-ended bar.
    """
    if not all(hasattr(frame, name) for name in ("nodes", "members", "springs", "materials", "load_combos")):
        raise ModelError(f"from_pynite takes a Pynite.FEModel3D, not {type(frame).__name__}.")
    if not require_number("g", g) > 0:
        raise ModelError(f"g must be positive, not {g!r}.")
    for table, kind in _SURFACES.items():
        for name in getattr(frame, table, ()):
            raise ModelError(f'{kind} "{name}": jaxbeam solves frames, and cannot honour plates. Remove it.')

    parts = _Parts({name: (node.X, node.Y, node.Z) for name, node in frame.nodes.items()}, {}, [], [])
    points, sections = np.array(list(parts.nodes.values()), float), {}
    for name, member in frame.members.items():
        if (key := (member.material.name, member.section.name)) not in sections:
            sections[key] = noted(_section(member, g), name=key[1])
        _add_member(parts, frame, name, member, sections[key], _stations(member, list(frame.nodes), points))
    for name, spring in frame.springs.items():
        ends = spring.i_node.name, spring.j_node.name
        section = Section(spring.ks * math.dist(*map(parts.nodes.__getitem__, ends)), 1.0, density=0.0)
        label = unused(name, frame.members.keys() | parts.members.keys())
        parts.members[label] = Member(*ends, noted(section, name=name), kind=_kind(spring) or "bar")
    for name, node in frame.nodes.items():
        parts.loads.extend(NodalLoad(name, case=case, **{way.lower(): size}) for way, size, case in node.NodeLoads)

    used = {node for member in parts.members.values() for node in (member.start, member.end)}
    used |= {node for link in parts.links for node in link.nodes} | {n for n in frame.nodes if frame.nodes[n].NodeLoads}
    supports = {name: support for name, node in frame.nodes.items() if name in used and (support := _support(node))}
    nodes = {name: point for name, point in parts.nodes.items() if name in used}
    model = Model(nodes, parts.members, supports, parts.loads, up="y", links=parts.links)
    return dataclasses.replace(model, combinations=_combinations(frame, model.cases))


def _section(member: Any, g: float) -> Section:
    material, shape = member.material, member.section
    return Section(material.E, shape.A, shape.Iz, G=material.G, Iy=shape.Iy, J=shape.J, density=material.rho / g)


def _kind(element: Any) -> str | None:
    return "tie" if element.tension_only else "strut" if element.comp_only else None


def _stations(member: Any, names: list[str], points: np.ndarray) -> list[tuple[float, str]]:
    """The nodes that lie on the member, with their distances along it. The tolerance is Pynite's."""
    start, length = member.i_node, float(member.L())
    if not length > 0:
        raise ModelError(f'member "{member.name}" has no length.')
    local = (points - (start.X, start.Y, start.Z)) @ np.asarray(member.T())[:3, :3].T
    is_on = (np.hypot(*local.T[1:]) <= 1e-12 * (1 + length)) & (abs(local[:, 0] / length - 0.5) < 0.5 - 1e-12)
    inner = sorted((float(local[i, 0]), names[i]) for i in np.flatnonzero(is_on))
    return [(0.0, start.name), *inner, (length, member.j_node.name)]


def _add_member(
    parts: _Parts, frame: Any, name: str, theirs: Any, section: Section, stations: list[tuple[float, str]]
) -> None:
    (distances, nodes), axes = map(list, zip(*stations, strict=True)), np.asarray(theirs.T())[:3, :3]
    freed: dict[str, Any] = dict(zip(ENDS, np.reshape(theirs.Releases, (2, 6)).astype(bool), strict=True))
    if kind := _kind(theirs):
        _check_one_way(name, freed, is_divided=len(nodes) > 2, is_loaded=bool(theirs.PtLoads or theirs.DistLoads))
        parts.members[name] = Member(nodes[0], nodes[-1], section, kind=kind)
        return
    for index, end in zip((0, -1), ENDS, strict=True):
        if freed[end][:3].any():
            nodes[index] = _slider(parts, f"{name} {end}", nodes[index], axes, ~freed[end][:3], section, distances[-1])
    # Within 2° of vertical jaxbeam stands a member as a column, where Pynite follows its lean.
    leans = 0 < math.hypot(axes[0, 0], axes[0, 2]) < 0.04
    placing: Any = {"z_axis": axes[2].tolist()} if leans else {"roll": math.radians(theirs.rotation) or None}
    names = [name]
    if len(nodes) > 2:
        suffixes = (chr(ord("a") + i) if i < 26 else f"_{i + 1}" for i in range(len(nodes) - 1))
        names = [unused(name + suffix, frame.members.keys() | parts.members.keys()) for suffix in suffixes]
    for i, (part, pair) in enumerate(zip(names, itertools.pairwise(nodes), strict=True)):
        ends = ["start"] * (i == 0) + ["end"] * (i == len(names) - 1)
        release = {
            end: [dof for dof, is_free in zip(DOFS[3][3:6], freed[end][3:], strict=True) if is_free] for end in ends
        }
        parts.members[part] = Member(*pair, section, release=release, **placing)
    for load in _member_loads(name, theirs, distances[-1]):
        parts.loads.extend(shared_out(load, names, distances))


def _check_one_way(name: str, freed: dict[str, np.ndarray], *, is_divided: bool, is_loaded: bool) -> None:
    """Pynite switches a whole beam off, where a tie or a strut has never had more than its axial force."""
    where, both = f'member "{name}" is tension-only or compression-only', np.array(list(freed.values()))
    if not both[:, 4:].all() or both[:, :3].any():
        raise ModelError(f"{where}, and so must be a pin-ended bar. Release Ry and Rz at both its ends, and no force.")
    if is_divided or is_loaded:
        raise ModelError(f"{where}, and so can have no node or load between its ends, self-weight included.")
    if not both[:, 3].any():
        warn(f"{where}, so its torsion is left out. Release Rx at one end for Pynite to do the same.", ModelWarning)


def _slider(
    parts: _Parts, name: str, node: str, axes: np.ndarray, is_held: np.ndarray, section: Any, length: float
) -> str:
    """A node for the end of a member, which follows `node` in rotation, and along those of its axes that are held."""
    parts.nodes[name := unused(name, parts.nodes)], turns = parts.nodes[node], DOFS[3][3:6]
    if (abs(axes[is_held]).max(axis=1) > 1 - 1e-15).all():
        parts.links.append(Link([node, name], rigid=[*(DOFS[3][i] for i in abs(axes[is_held]).argmax(axis=1)), *turns]))
        return name
    # A link has the global axes, so stiff bars guide a skew end.
    stiff = _STIFFER * section.E
    parts.links.append(Link([node, name], springs=dict.fromkeys(turns, stiff * max(section.I, section.Iy) / length)))
    for axis in np.flatnonzero(is_held).tolist():
        area, arm = (section.A, section.I / length**2, section.Iy / length**2)[axis], (length * axes[axis]).tolist()
        guide = Member(name, node, Section(stiff, area, density=0.0), kind="bar", offsets={"end": arm})
        parts.members[unused(f"{name}, guide {'xyz'[axis]}", parts.members)] = guide
    return name


def _member_loads(name: str, theirs: Any, length: float) -> Iterator[AnyLoad]:
    """The case of the axis in a direction, such as "Fy" or "FY", tells local from global."""
    for way, size, at, case in theirs.PtLoads:
        yield PointLoad(name, at, local=way[1].islower(), case=case, **{way.lower(): size})
    for way, first, last, start, end, case, *_ in theirs.DistLoads:
        if start > end:
            raise ModelError(f'member "{name}": a distributed load has x1 beyond x2.')
        extent = {"start": start or None, "end": None if end == length else end}
        size: Any = {f"q{way[1].lower()}": first if first == last else (first, last)}
        yield from [LineLoad(name, local=way[1].islower(), case=case, **extent, **size)] * int(start < end)


def _support(node: Any) -> Support | None:
    enforced = {dof: size for dof, word in _THEIRS.items() if (size := getattr(node, f"Enforced{word}")) is not None}
    fix = [dof for dof, word in _THEIRS.items() if getattr(node, f"support_{word}") or dof in enforced]
    sprung = {dof: spring for dof, word in _THEIRS.items() if (spring := getattr(node, f"spring_{word}"))[0]}
    sprung = {dof: spring for dof, spring in sprung.items() if dof not in fix}
    if not (fix or sprung):
        return None
    settle = {dof: size for dof, size in enforced.items() if size}
    return Support(
        fix,
        springs={dof: spring[0] for dof, spring in sprung.items()},
        # Pynite names the displacement that a spring resists, and jaxbeam the way that it pushes.
        one_way=[{"+": "-", "-": "+"}[spring[1]] + dof for dof, spring in sprung.items() if spring[1]],
        settle=settle,
        case=_ENFORCED if settle else None,
    )


def _combinations(frame: Any, cases: tuple[str, ...]) -> dict[str, dict[str, float]]:
    """Pynite takes a factor for a case that has no loads, and leaves out a case that has no factor."""
    given = {name: combination.factors for name, combination in frame.load_combos.items()}
    given = {name: factors | {_ENFORCED: 1.0} for name, factors in (given or {"Combo 1": {"Case 1": 1.0}}).items()}
    idle = set(cases).difference(*given.values())
    combinations = {
        name: {case: factors.get(case, 0.0) for case in cases if case in factors or case in idle}
        for name, factors in given.items()
    }
    return combinations if cases else {}
