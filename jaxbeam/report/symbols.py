"""The symbols of supports, hinges and foundations, on an undeformed plane frame."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxbeam.model.rows import RIGID
from jaxbeam.model.support import DOFS
from jaxbeam.report.outline import Outline, Points, xy

_INK = "0.25"

# Each symbol stands at 0 and reaches down the imaginary axis, about one unit.
_TRIANGLE = np.array([0, -0.55 - 0.9j, 0.55 - 0.9j, 0])
_GROUND = np.concatenate([[-0.9, 0.9], *([np.nan, x, x - 0.3 - 0.35j] for x in np.linspace(-0.6, 0.9, 5))])
_SQUARE = 0.35 * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 1 + 1j])
_ZIGZAG = np.array([0, -0.4j, *(0.3 * (-1) ** i - (0.5 + 0.2 * i) * 1j for i in range(5)), -1.4j, -1.7j])
_SPIRAL = np.linspace(0, 0.8, 60) * np.exp(1j * np.linspace(0, 3.5 * np.pi, 60))


def draw_supports(axes: Axes, outline: Outline) -> None:
    wire = outline.wire
    layout, nodes, unit = wire.frame.layout, wire.frame.nodes, min(0.04 * wire.size, 0.15 * wire.longest)
    for node in (node for node in layout.supports if wire.shown_nodes[node]):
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

    member, end = np.nonzero(np.array(layout.released) & wire.shown[:, None])
    hinges = outline.point(member, abs(end - np.minimum(0.3 * unit / wire.lengths[member], 0.2)))
    for hinge in hinges[layout.semi_rigid[member, end]]:
        _line(axes, hinge + 0.6 * unit * _SPIRAL, _INK)
    if len(hinges):
        axes.plot(
            *xy(hinges), "o", color=_INK, markerfacecolor="white", markersize=5 if len(hinges) < 60 else 3, zorder=4
        )
    for member in np.flatnonzero((np.asarray(wire.frame.members["foundation"]) > 0) & wire.shown).tolist():
        positions = np.linspace(0, 1, int(np.clip(wire.lengths[member] / unit, 3, 60)))
        bed = outline.point(member, positions) + 0.4 * unit * _ZIGZAG[:, None] * outline.tangent(member, positions)
        _line(axes, bed, "0.6")


def _line(axes: Axes, points: Points, colour: str) -> None:
    axes.plot(*xy(points), color=colour, linewidth=1)
