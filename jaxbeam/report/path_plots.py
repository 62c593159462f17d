"""Equilibrium paths, still and animated, and sets of equilibria."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path as File
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.errors import ModelError
from jaxbeam.model.support import DOFS
from jaxbeam.report.outline import Outline, Points, xy
from jaxbeam.report.strokes import HEIGHT, legible, new_figure, sampled
from jaxbeam.report.symbols import draw_supports
from jaxbeam.report.writing import replacing
from jaxbeam.results.state import PathState

_SHAPES = 6
_FRAMES_A_SECOND = 12
_MARKERS = {"limit": "o", "bifurcation": "D"}


class _Track(NamedTuple):
    """A path as a drawing needs it."""

    outline: Outline
    states: list[PathState]
    factors: np.ndarray
    readings: np.ndarray
    label: str
    kinds: dict[int, str]  # of the states that are critical
    curves: Points  # by state, with NaN between members
    rest: Points
    scale: float


def draw_path(path: Path) -> Figure:
    track = _tracked(path)
    figure = new_figure((11, 6.4), path.title)
    wanted = [*itertools.islice(track.kinds, _SHAPES - 2), len(track.states) - 1]
    others = np.linspace(0, len(track.states) - 1, _SHAPES - len(wanted) + 2)[1:-1].round().astype(int)
    shown = sorted({*wanted, *others.tolist()})
    grid = figure.add_gridspec(2, len(shown), height_ratios=(2, 1))
    curve = figure.add_subplot(grid[0, :])
    _draw_curve(curve, track)
    for column, i in enumerate(shown):
        axes, letter = figure.add_subplot(grid[1, column]), "abcdefgh"[column]
        _draw_state(axes, track.outline, track.rest, track.curves[shown], track.curves[i], track.states[i])
        magnified = f", drawn × {track.scale:g}" if track.scale != 1 else ""
        axes.set_title(f"{letter}: {track.factors[i]:.4g}{magnified}", size=9)
        curve.annotate(letter, (track.readings[i], track.factors[i]), (4, 6), textcoords="offset points", size=10)
    return figure


def animate_path(path: Path, file: str | os.PathLike[str], seconds: float) -> None:
    if File(file).suffix.lower() != ".gif" or not 0 < seconds <= 600:
        raise ModelError("an animation needs a file that ends in .gif, and from 0 to 600 seconds.")
    track = _tracked(path)
    figure = new_figure((8, 3.6), path.title)
    shape, curve = figure.subplots(1, 2)
    _draw_curve(curve, track)
    line = _draw_state(shape, track.outline, track.rest, track.curves, track.curves[0], track.states[0])
    (dot,) = curve.plot([], [], "o", color="black")
    numbers = np.arange(len(track.states))

    def show(at: float) -> list[Any]:
        before, after = int(at), min(int(at) + 1, numbers[-1])
        line.set_data(*xy(track.curves[before] + (at - before) * (track.curves[after] - track.curves[before])))
        line.set_linestyle("--" if _is_unstable(track, before, after) else "-")
        dot.set_data([np.interp(at, numbers, track.readings)], [np.interp(at, numbers, track.factors)])
        return [line, dot]

    # The layout is worked out once, or the axes would jitter.
    legible(figure).canvas.draw()
    figure.set_layout_engine("none")
    frames = np.linspace(0, numbers[-1], max(2, round(seconds * _FRAMES_A_SECOND))).tolist()
    try:
        with replacing(File(file)) as partial:
            FuncAnimation(figure, show, frames).save(partial, PillowWriter(fps=_FRAMES_A_SECOND), dpi=80)
    finally:
        plt.close(figure)


def draw_equilibria(result: Equilibria) -> Figure:
    states, outline = list(result.states), Outline(result.frame)
    if not states:
        raise ModelError("there is nothing to plot: no equilibrium was found.")
    rest, curves, scale = _curves(states, outline)
    columns = min(len(states), 4)
    rows = -(-len(states) // columns)
    magnified = f" (displacements × {scale:g})" if scale != 1 else ""
    figure = new_figure((2.8 * columns, 0.4 + 2.2 * rows), result.title + magnified)
    for i, state in enumerate(states):
        axes = figure.add_subplot(rows, columns, i + 1)
        _draw_state(axes, outline, rest, curves, curves[i], state)
        axes.set_title(f"{i + 1}" + {True: ": stable", False: ": unstable", None: ""}[_stable(state)], size=9)
    return figure


def _stable(state: PathState) -> bool | None:
    return None if state.stable is None else bool(state.stable)


def _curves(states: Sequence[PathState], outline: Outline) -> tuple[Points, Points, float]:
    """The frame at rest and in each state, and by how much displacements too small to see are magnified."""
    moves = []
    for state in states:
        samples, values = sampled(state, outline, detail=states[-1].fields.detail)
        moves.append(values["ux"] + 1j * values["uy"])
    gaps = np.flatnonzero(np.diff(samples.member)) + 1  # pyright: ignore[reportPossiblyUnboundVariable]
    rest, largest = np.insert(outline.point(*samples), gaps, np.nan), np.abs(moves).max()  # pyright: ignore[reportPossiblyUnboundVariable]
    scale = 1.0 if largest == 0 or largest > 0.05 * outline.size else float(f"{HEIGHT * outline.size / largest:.1g}")
    return rest, rest + scale * np.insert(moves, gaps, 0, axis=1), scale


def _tracked(path: Path) -> _Track:
    states, outline = list(path.states), Outline(path.frame)
    rest, curves, scale = _curves(states, outline)
    if path.goal.dof_and_node is not None:
        (dof, node), moves = path.goal.dof_and_node, np.array([state.node_displacements for state in states])
        readings, label = moves[:, dof, node], f"{DOFS[2][dof]} of {path.frame.names.nodes[node]}"
    else:
        moves = np.array(xy((curves - rest) / scale))
        dof, _, point = np.unravel_index(np.nanargmax(abs(moves)), moves.shape)
        readings, label = moves[dof, :, point], f"{DOFS[2][dof]} at ({rest[point].real:.4g}, {rest[point].imag:.4g})"
    sign = -1 if readings[abs(readings).argmax()] < 0 else 1
    kinds = dict(zip(path.critical_points.row.tolist(), (point.kind for point in path.critical_points), strict=True))
    label = "−" * (sign < 0) + label
    return _Track(outline, states, np.asarray(path.factors), sign * readings, label, kinds, curves, rest, scale)


def _is_unstable(track: _Track, *rows: int) -> bool:
    return any(_stable(track.states[row]) is False for row in rows)


def _draw_curve(axes: Axes, track: _Track) -> None:
    stretches = itertools.groupby(range(len(track.states) - 1), lambda i: _is_unstable(track, i, i + 1))
    named: set[str] = set()

    def once(label: str) -> str | None:
        return None if label in named else named.add(label) or label

    # The states are far apart, so a curve is laid through them. This kind has its peaks at theirs.
    points = np.column_stack([track.readings, track.factors])
    chords = np.diff(points, axis=0) / (np.ptp(points, axis=0) + 1e-300)
    distance = np.append(0, np.cumsum(1e-12 + np.hypot(*chords.T)))
    for unstable, steps in stretches:
        first, *rest = steps
        along = np.linspace(distance[first], distance[first + len(rest) + 1], 20 * len(rest) + 20)
        curve = PchipInterpolator(distance, points)(along)
        axes.plot(*curve.T, "--" if unstable else "-", color="tab:blue", label=once("unstable") if unstable else None)
    for row, kind in track.kinds.items():
        axes.plot(track.readings[row], track.factors[row], _MARKERS[kind], color="tab:red", label=once(kind))
    axes.set_xlabel(track.label, parse_math=False)
    axes.set_ylabel("load factor")
    axes.grid(color="0.92")
    if named:
        axes.legend(fontsize=8)


def _draw_state(axes: Axes, outline: Outline, rest: Points, extent: Points, curve: Points, state: PathState) -> Any:
    """All the shapes of `extent` fit, so that a row of them has one scale. Returns the line of the shape."""
    axes.plot(*xy(rest), color="0.7", linewidth=1)
    draw_supports(axes, outline)
    axes.update_datalim(np.column_stack(xy(extent[np.isfinite(extent)])))
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    return axes.plot(*xy(curve), "--" if _stable(state) is False else "-", color="tab:blue", linewidth=2)[0]
