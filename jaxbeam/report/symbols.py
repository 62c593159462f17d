"""The symbols of supports, hinges, foundations and loads, on the undeformed frame."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from jaxbeam.model import geometry
from jaxbeam.model.rows import RIGID
from jaxbeam.model.support import DOFS
from jaxbeam.report.outline import Outline, Points, xy

_INK, _LOAD = "0.25", "tab:red"

# Each symbol stands at 0 and reaches down the imaginary axis, about one unit.
_TRIANGLE = np.array([0, -0.55 - 0.9j, 0.55 - 0.9j, 0])
_GROUND = np.concatenate([[-0.9, 0.9], *([np.nan, x, x - 0.3 - 0.35j] for x in np.linspace(-0.6, 0.9, 5))])
_SQUARE = 0.35 * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 1 + 1j])
_ZIGZAG = np.array([0, -0.4j, *(0.3 * (-1) ** i - (0.5 + 0.2 * i) * 1j for i in range(5)), -1.4j, -1.7j])
_SPIRAL = np.linspace(0, 0.8, 60) * np.exp(1j * np.linspace(0, 3.5 * np.pi, 60))


def draw_supports(axes: Axes, outline: Outline) -> None:
    layout, nodes = outline.frame.layout, outline.frame.nodes
    unit = min(0.04 * outline.size, 0.15 * outline.lengths.max())
    for node in layout.supports:
        rigid = [nodes[f"springs.{dof}"][node] >= RIGID for dof in DOFS[2]]
        ux, uy, rz = map(bool, np.logical_or(layout.fixed[node], rigid))
        up, inward = complex(np.exp(1j * float(nodes["angle"][node])) * 1j), outline.inward(node)
        # A symbol goes on the side that has no members.
        ups = [way if (inward / way).real > -0.5 else -way for way in (-1j * up, up)]
        senses = (nodes[f"one_way.{dof}"][node] for dof in DOFS[2])
        ups = [sense * axis or way for sense, axis, way in zip(senses, (-1j * up, up), ups, strict=False)]
        shapes: list[tuple[Any, complex]] = []
        if ux and uy and rz:
            shapes.append((_GROUND, inward / abs(inward) if abs(inward) > 0.5 else up))
        elif ux or uy:
            way, gap = ups[uy], 0.9j if ux and uy else 1.2j
            shapes += [(_TRIANGLE, way), (_GROUND - gap, way), *([(_SQUARE, way)] if rz else [])]
        elif rz:
            shapes.append((_SQUARE, up))
        for dof, way in zip(DOFS[2], map(complex, (*ups, up)), strict=True):
            if 0 < nodes[f"springs.{dof}"][node] < RIGID:
                shapes += [(_SPIRAL, way)] if dof == "rz" else [(_ZIGZAG, way), (0.6 * _GROUND - 1.7j, way)]
        for shape, way in shapes:
            _line(axes, outline.nodes[node] + unit * shape * way / 1j, _INK)

    for end, member in np.argwhere(outline.tips != outline.nodes[outline.ends.T]):
        axes.plot(
            *xy(np.array([outline.nodes[outline.ends[member, end]], outline.tips[end, member]])),
            color=_INK,
            linewidth=3,
        )
    for _, *pair in layout.links:
        axes.plot(*xy(outline.nodes[pair]), ":", color=_INK, linewidth=1)
    for member, end in np.argwhere(layout.released):
        inset = min(0.3 * unit / outline.lengths[member], 0.2)
        hinge = outline.point(member, abs(end - inset))
        if layout.semi_rigid[member, end]:
            _line(axes, hinge + 0.6 * unit * _SPIRAL, _INK)
        axes.plot(*xy(hinge), "o", color=_INK, markerfacecolor="white", markersize=5, zorder=4)
    for member in np.flatnonzero(np.asarray(outline.frame.members["foundation"]) > 0).tolist():
        positions = _spaced(0, 1, outline.lengths[member] / unit)
        bed = outline.point(member, positions) + 0.4 * unit * _ZIGZAG[:, None] * outline.tangent(member, positions)
        _line(axes, bed, "0.6")


def draw_loads(axes: Axes, outline: Outline) -> None:
    """Arrows are in proportion among the concentrated forces, and among the line loads."""
    frame, layout = outline.frame, outline.frame.layout
    unit = min(0.14 * outline.size, 0.4 * outline.lengths.max())
    nodal, points, lines = frame.loads
    on, positions = geometry.owners(layout.point_loads), np.asarray(geometry.point_positions(frame))
    axis = outline.tangent(on, positions)
    spots = outline.point(on, positions) + 1j * axis * points["offset.y"]
    spots = np.concatenate([outline.nodes[geometry.owners(layout.nodal_loads)], spots])
    turn = np.where([load.local for load in layout.point_loads], axis, 1)
    forces = np.concatenate([nodal["fx"] + 1j * nodal["fy"], (points["fx"] + 1j * points["fy"]) * turn])
    for spot, force, couple in zip(spots, forces, np.concatenate([nodal["mz"], points["mz"]]), strict=True):
        if force:
            tail = spot - unit * force / abs(force) * max(abs(force) / abs(forces).max(), 0.4)
            _arrow(axes, np.array([tail, spot]))
            _label(axes, tail, abs(force))
        if couple:
            _label(axes, _couple(axes, spot, couple, 0.3 * unit), abs(couple))

    first, last = (np.asarray(lines[f"qx.{end}"] + 1j * lines[f"qy.{end}"]) for end in ("first", "last"))
    largest = abs(np.concatenate([first, last])).max(initial=0)
    for row, (load, start, end) in enumerate(zip(layout.line_loads, *geometry.line_positions(frame), strict=True)):
        positions = _spaced(start, end, 3 * (end - start) * outline.lengths[load.on] / unit)
        axis = outline.tangent(load.on, positions)
        heads = outline.point(load.on, positions) + 1j * axis * lines["offset.y"][row]
        force = np.linspace(first[row], last[row], len(positions)) * (axis if load.local else 1)
        if force.any():
            tails = heads - 0.55 * unit * force / largest
            _line(axes, tails, _LOAD, 0.7)
            for tail, head in zip(tails[force != 0], heads[force != 0], strict=True):
                _arrow(axes, np.array([tail, head]), 0.7)
            for i in [len(positions) // 2] if first[row] == last[row] else [0, -1]:
                _label(axes, tails[i], abs(force[i]))
        if load.kind == "heat":
            axes.plot(*xy(heads), color="tab:orange", linewidth=6, alpha=0.35, solid_capstyle="butt")
        couples = np.linspace(lines["mz.first"][row], lines["mz.last"][row], len(positions))
        for head, couple in zip(heads[couples != 0], couples[couples != 0], strict=True):
            _couple(axes, head, couple, 0.12 * unit)


def _spaced(start: float, end: float, count: float) -> np.ndarray:
    return np.linspace(start, end, int(np.clip(count, 3, 60)))


def _line(axes: Axes, points: Points, colour: str, width: float = 1.0) -> None:
    axes.plot(*xy(points), color=colour, linewidth=width)


def _arrow(axes: Axes, points: Points, width: float = 1.3) -> None:
    path = Path(np.column_stack(xy(points)))
    axes.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=8 * width, color=_LOAD, linewidth=width))


def _couple(axes: Axes, centre: complex, couple: float, radius: float) -> complex:
    """Draw it, and return a place for its label."""
    _arrow(axes, centre + 1j * radius * np.exp(1j * np.sign(couple) * np.linspace(-2.2, 2.2, 14)), 1.0)
    return centre + 1j * radius


def _label(axes: Axes, at: complex, size: float) -> None:
    axes.annotate(f"{size:.4g}", xy(at), (0, 3), textcoords="offset points", ha="center", color=_LOAD, size=8)
