"""Equilibrium paths, still and animated, and sets of equilibria."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.errors import ModelError
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.rotations import rotated
from jaxbeam.report.canvas import Canvas
from jaxbeam.report.labels import Labels
from jaxbeam.report.motion import HEIGHT
from jaxbeam.report.outline import as_complex, xy
from jaxbeam.report.panels import Panel, Sheet, Slot, new_figure
from jaxbeam.report.shapes import draw_surroundings
from jaxbeam.report.wireframe import Wireframe, vector
from jaxbeam.results.state import PathState, State

Scene = tuple[Figure, Callable[[int], list[Any]]]  # a figure, and what shows each frame of its animation

_SHAPES = 6
_MARKERS = {"limit": "o", "bifurcation": "D"}


class Shapes:
    """The frame at rest and in some states, with NaN between members."""

    def __init__(self, wire: Wireframe, states: Sequence[State]) -> None:
        samples = wire.samples(int(states[-1].fields.detail))
        self.wire, self.states, self.points = wire, states, samples.joined(wire.point(*samples))
        self.displacements = np.array([samples.joined(vector(wire.values(s, samples), "u")) for s in states])
        self.rest, self.moves = (as_complex(each @ wire.camera.T) for each in (self.points, self.displacements))
        largest = np.nanmax(abs(self.displacements))
        self.scale = 1.0 if largest == 0 or largest > 0.05 * wire.size else float(f"{HEIGHT * wire.size / largest:.1g}")

    def draw(self, index: int, title: str, axes: Axes, scale: float | None = None) -> Any:
        """All the shapes fit, so that a row of them has one size. Returns the line of the shape."""
        scale = self.scale if scale is None else scale
        curves = self.rest + scale * self.moves
        axes.plot(*xy(self.rest), color="0.7", linewidth=1)
        draw_surroundings(Canvas(axes, self.wire))
        axes.update_datalim(np.column_stack(xy(curves[np.isfinite(curves)])))
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
        axes.set_title(title + f", drawn × {scale:g}" * (scale != 1 and bool(title)), size=9)
        style = "--" if _stable(self.states[index]) is False else "-"
        return axes.plot(*xy(curves[index]), style, color="tab:blue", linewidth=2)[0]


class _Axis(NamedTuple):
    values: np.ndarray  # by state
    label: str


class Track(NamedTuple):
    """A path as its curve needs it."""

    states: list[PathState]
    x: _Axis
    y: _Axis
    kinds: dict[int, str]  # of the states that are critical
    corners: frozenset[int] = frozenset()  # the states at which the curve has one


def path_sheet(path: Path, members: Any) -> Sheet:
    wire = Wireframe(path.frame, members)
    track = tracked(path, wire)
    wanted = [*itertools.islice(track.kinds, _SHAPES - 2), len(track.states) - 1]
    others = np.linspace(0, len(track.states) - 1, _SHAPES - len(wanted) + 2)[1:-1].round().astype(int)
    shown = dict(zip("abcdefgh", sorted({*wanted, *others.tolist()}), strict=False))
    shapes = Shapes(wire, [track.states[row] for row in shown.values()])

    def draw_curve(axes: Axes, _: Any) -> None:
        draw_track(axes, track)
        for letter, row in shown.items():
            axes.plot(*(point := (track.x.values[row], track.y.values[row])), ".", color="black", zorder=1.9)
            Labels.of(axes).add(letter, point, (1, 1), size=10)

    panels = [Panel("curve", draw_curve, Slot(11, 4))]
    for i, (letter, row) in enumerate(shown.items()):
        draw = functools.partial(shapes.draw, i, f"{letter}: {track.y.values[row]:.4g}")
        panels.append(Panel(letter, draw, Slot(1.8, 2, 8), "shape"))
    return Sheet(path.title, panels)


def path_scene(path: Path, frames: int) -> Scene:
    return track_scene(tracked(path, wire := Wireframe(path.frame)), wire, path.title, frames)[0]


def track_scene(track: Track, wire: Wireframe, title: str, frames: int) -> tuple[Scene, Shapes]:
    figure, shapes = new_figure((8, 3.6), title), Shapes(wire, track.states)
    shape, curve = figure.subplots(1, 2)
    draw_track(curve, track)
    line, curves = shapes.draw(0, "", shape), shapes.rest + shapes.scale * shapes.moves
    (dot,) = curve.plot([], [], "o", color="black")
    numbers = np.arange(len(track.states))

    def show(frame: int) -> list[Any]:
        at = frame * numbers[-1] / (frames - 1)
        before, after = int(at), min(int(at) + 1, numbers[-1])
        line.set_data(*xy(curves[before] + (at - before) * (curves[after] - curves[before])))
        line.set_linestyle("--" if _is_unstable(track, before, after) else "-")
        dot.set_data([np.interp(at, numbers, track.x.values)], [np.interp(at, numbers, track.y.values)])
        return [line, dot]

    return (figure, show), shapes


def equilibria_sheet(result: Equilibria, members: Any) -> Sheet:
    if not (states := list(result.states)):
        raise ModelError("there is nothing to plot: no equilibrium was found.")
    shapes, words = Shapes(Wireframe(result.frame, members), states), {True: ": stable", False: ": unstable", None: ""}
    draws = (functools.partial(shapes.draw, i, f"{i + 1}{words[_stable(state)]}") for i, state in enumerate(states))
    return Sheet(result.title, [Panel(str(i), draw, Slot(2.8, 2.2, 4), "shape") for i, draw in enumerate(draws, 1)])


def _stable(state: State) -> bool | None:
    return None if state.stable is None else bool(state.stable)


def tracked(path: Path | Pushover, wire: Wireframe) -> Track:
    states, factors, goal = list(path.states), np.asarray(path.factors), path.goal.dof_and_node
    kinds = dict(zip(path.critical_points.row.tolist(), (point.kind for point in path.critical_points), strict=True))
    if (driven := _settlement(path, wire)) is not None:
        return Track(states, *driven, kinds)
    if goal is not None:
        name = wire.frame.names.nodes[goal[1]]
        readings = np.asarray(path.displacement(name)[goal[0]])
        label = f"{DOFS[wire.frame.layout.dimension][goal[0]]} of {name}"
    else:
        shapes = Shapes(wire, states)
        moves = shapes.displacements
        _, point, dof = np.unravel_index(np.nanargmax(abs(moves)), moves.shape)
        place = ", ".join(f"{x:.4g}" for x in shapes.points[point, : wire.frame.layout.dimension])
        readings, label = moves[:, point, dof], f"u{'xyz'[dof]} at ({place})"
    return Track(states, _rising(readings, label, readings), _Axis(factors, "load factor"), kinds)


def _rising(values: np.ndarray, label: str, like: np.ndarray) -> _Axis:
    """Reversed, if `like` is mostly negative."""
    return _Axis(-values, f"−{label}") if like[abs(like).argmax()] < 0 else _Axis(values, label)


def _settlement(path: Path | Pushover, wire: Wireframe) -> tuple[_Axis, _Axis] | None:
    """The settlement and its reaction, in the support's axes, if it is the goal or all that the factor scales."""
    frame, goal = wire.frame, path.goal.dof_and_node
    dofs = DOFS[frame.layout.dimension][:6]
    sizes = np.array([frame.nodes[f"settle.{dof}"] for dof in dofs])
    if goal is None or not sizes[goal]:
        if not sizes.any() or not all(load.constant for load in frame.layout.loads):
            return None
        goal = np.unravel_index(
            abs(sizes * [[1 if dof[0] == "u" else wire.size] for dof in dofs]).argmax(), sizes.shape
        )
    dof, node = goal
    name, moved = frame.names.nodes[node], sizes[dof, node] * np.asarray(path.factors)
    reaction = path.reaction(name)
    triples = np.reshape(reaction[:6], (-1, 3, len(moved))).swapaxes(0, 1)
    reactions = rotated(np.reshape([0, 0, -float(frame.nodes["angle"][node])], (3, 1, 1)), triples)[dof % 3, dof // 3]
    words = f"{dofs[dof]} of {name}, the settlement", f"{reaction._fields[dof]} at {name}, its reaction"
    return _rising(moved, words[0], moved), _rising(reactions, words[1], moved)


def _is_unstable(track: Track, *rows: int) -> bool:
    return any(_stable(track.states[row]) is False for row in rows)


def draw_track(axes: Axes, track: Track) -> None:
    stretches = itertools.groupby(range(len(track.states) - 1), lambda i: _is_unstable(track, i, i + 1))
    named: set[str] = set()

    def once(label: str) -> str | None:
        return None if label in named else named.add(label) or label

    # The states are far apart, so a curve is laid through them. This kind has its peaks at theirs.
    points = np.column_stack([track.x.values, track.y.values])
    chords = np.diff(points, axis=0) / (np.ptp(points, axis=0) + 1e-300)
    distance = np.append(0, np.cumsum(1e-12 + np.hypot(*chords.T)))
    for unstable, steps in stretches:
        first, *rest = steps
        along = np.linspace(distance[first], distance[first + len(rest) + 1], 20 * len(rest) + 20)
        along = np.union1d(along, distance[first : first + len(rest) + 2])
        curve = np.empty((len(along), 2))
        for a, b in itertools.pairwise(sorted({0, len(points) - 1, *track.corners})):
            within = (distance[a] <= along) & (along <= distance[b])
            curve[within] = PchipInterpolator(distance[a : b + 1], points[a : b + 1])(along[within])
        axes.plot(*curve.T, "--" if unstable else "-", color="tab:blue", label=once("unstable") if unstable else None)
    for row, kind in track.kinds.items():
        axes.plot(*points[row], _MARKERS[kind], color="tab:red", label=once(kind))
    axes.set_xlabel(track.x.label, parse_math=False)
    axes.set_ylabel(track.y.label, parse_math=False)
    axes.grid(color="0.92")
    if named:
        axes.legend(fontsize=8)
