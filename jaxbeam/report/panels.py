"""A picture is a list of named panels. This lays out those that are asked for, or draws one on the user's axes."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from mpl_toolkits.mplot3d import Axes3D

from jaxbeam.errors import ModelError, unknown
from jaxbeam.report.labels import Labels, make_legible
from jaxbeam.report.wireframe import Wireframe


class Slot(NamedTuple):
    """The size of a panel in inches, and how many stand in a row."""

    width: float
    height: float
    columns: int = 1


CHART = Slot(8, 3.2)


class Panel(NamedTuple):
    name: str
    draw: Callable[[Axes, Any], None]  # which takes the scale, or None
    slot: Slot = CHART
    kind: Literal["chart", "frame", "shape", "diagram"] = "chart"  # the last two have a scale
    in_space: bool = False
    is_usual: bool = True  # it is shown without being asked for


class Sheet(NamedTuple):
    heading: str
    panels: Sequence[Panel]


def heading_of(title: str, subject: str) -> str:
    return f"{title}: {subject}" if title else subject[:1].upper() + subject[1:]


def frame_slot(wire: Wireframe) -> Slot:
    """In two columns or, if it is little but a horizontal line, in one."""
    if wire.is_space:
        return Slot(5.0, 5.2, 3)
    width, height, _ = wire.extent / wire.size
    return (
        Slot(9, 2.4) if height < 0.1 else Slot(5.8, float(np.clip(1.7 + 4.2 * height / max(width, 0.8), 2.8, 6.5)), 2)
    )


def new_figure(size: tuple[float, float], heading: str) -> Figure:
    figure = plt.figure(figsize=size, layout="constrained")
    figure.suptitle(heading, parse_math=False)
    return figure


def compose(sheet: Sheet, diagram: Any, ax: Axes | None, scale: Any) -> Figure | Axes:
    panels = _chosen(sheet, diagram, is_single=ax is not None)
    scaled = ("shape",) if diagram is None else ("shape", "diagram")
    if scale is not None:
        if np.ndim(scale) or np.asarray(scale).dtype.kind not in "fiu" or not math.isfinite(scale):
            raise ModelError(f"scale must be a finite number, not {scale!r}.")
        if not any(panel.kind in scaled for panel in panels):
            raise ModelError("scale is for a displaced shape, or for a diagram of forces that is asked for by name.")
    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    if isinstance(ax, Axes3D) and not panels[0].in_space:
        raise ModelError(f'"{panels[0].name}" is a plane picture, so ax must not have the projection "3d".')
    figure, every = (None, [ax]) if ax is not None else _laid_out(sheet.heading, panels)
    for panel, axes in zip(panels, every, strict=True):
        panel.draw(axes, float(scale) if scale is not None and panel.kind in scaled else None)
    if figure is not None:
        pairs = zip(panels, every, strict=True)
        _line_up(figure, [axes for panel, axes in pairs if panel.kind != "chart" and panel.slot.columns == 1])
        return finished(figure)
    Labels.of(every[0]).write()
    make_legible(every[0])
    every[0].apply_aspect()
    Labels.of(every[0]).place()
    return every[0]


def finished(figure: Figure) -> Figure:
    labels = figure.findobj(Labels)
    for each in labels:
        each.write()
    make_legible(figure)
    figure.draw_without_rendering()
    for each in labels:
        each.remove_hidden()
    return figure


def _line_up(figure: Figure, stacked: list[Axes]) -> None:
    """Give pictures of a beam, which stand one above another, the widest range of x that any of them needs."""
    if len(stacked) < 2:
        return
    figure.draw_without_rendering()
    drawn = Bbox.union([axes.dataLim for axes in stacked])
    to_fit = max(axes.dataLim.height * axes.bbox.width / axes.bbox.height for axes in stacked)
    width = max(1.2 * drawn.width, 1.35 * to_fit)
    for axes in stacked:
        axes.update_datalim([((drawn.x0 + drawn.x1 + side * width) / 2, 0.0) for side in (-1, 1)], updatey=False)
        axes.margins(0.0)
        axes.autoscale_view()


def _chosen(sheet: Sheet, diagram: Any, *, is_single: bool) -> list[Panel]:
    if diagram is None:
        return [panel for panel in sheet.panels if panel.is_usual][: 1 if is_single else None]
    known = {panel.name: panel for panel in sheet.panels}
    names = diagram if isinstance(diagram, list | tuple) else [diagram]
    names = [f"mode {name}" if isinstance(name, int) and "mode 1" in known else str(name) for name in names]
    for name in (name for name in names if name not in known):
        raise ModelError(unknown("diagram", name, known))
    if not names or (is_single and len(names) > 1):
        raise ModelError(f"name one diagram{' for ax' * is_single}, not {len(names)}.")
    return [known[name] for name in names]


def _laid_out(heading: str, panels: list[Panel]) -> tuple[Figure, list[Axes]]:
    groups = [(slot, list(group)) for slot, group in itertools.groupby(panels, lambda panel: panel.slot)]
    rows = [math.ceil(len(group) / slot.columns) for slot, group in groups]
    columns = [math.ceil(len(group) / count) for (_, group), count in zip(groups, rows, strict=True)]
    width = max(slot.width * count for (slot, _), count in zip(groups, columns, strict=True))
    heights = [slot.height * count for (slot, _), count in zip(groups, rows, strict=True)]
    larger = 1.4 if len(panels) == 1 and panels[0].slot.columns > 1 else 1.0
    figure, every = new_figure((larger * width, 0.4 + larger * sum(heights)), heading), []
    grid = figure.add_gridspec(len(groups), 1, height_ratios=heights)
    for i, (_, group) in enumerate(groups):
        cells = grid[i].subgridspec(rows[i], columns[i])
        every += [
            figure.add_subplot(cells[k], projection="3d" if one.in_space else None) for k, one in enumerate(group)
        ]
    return figure, every
