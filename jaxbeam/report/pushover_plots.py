"""The capacity curve of a pushover with its events, still and animated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.report.canvas import Canvas
from jaxbeam.report.collapse_plots import HINGE, collapse_sheet, mark_events, mark_hinges
from jaxbeam.report.diagrams import Band, draw_diagram
from jaxbeam.report.frame_plots import loading_of, state_panels
from jaxbeam.report.panels import Panel, Sheet, Slot, frame_slot, heading_of
from jaxbeam.report.path_plots import Scene, Shapes, Track, draw_track, track_scene, tracked
from jaxbeam.report.quantities import STRESSES, force_diagrams
from jaxbeam.report.tables import collapse_heading
from jaxbeam.report.wireframe import Wireframe
from jaxbeam.results.collapse import Hinge
from jaxbeam.results.state import State


def pushover_sheet(result: Pushover, members: Any) -> Sheet:
    if result.rules.stops:
        return collapse_sheet(result, members)
    wire, final, hinges = Wireframe(result.frame, members), result.final, list(result.hinges)

    def draw_curve(axes: Axes, _: Any) -> None:
        draw_track(axes, track := _tracked(result, wire))
        _mark_events(axes, result, track)

    def draw_shape(axes: Axes, scale: float | None) -> None:
        shapes = Shapes(wire, [final])
        shapes.draw(0, "Shape at the end; a hollow hinge has unloaded", axes, scale)
        for line, points in zip(_markers(axes), _places(final, hinges, scale or shapes.scale), strict=True):
            line.set_data(*points)

    def draw_moments(axes: Axes, scale: float | None) -> None:
        samples, canvas = wire.samples(int(final.fields.detail)), Canvas(axes, wire)
        moments = wire.values(final, samples)["M"]
        draw_diagram(canvas, samples, Band(moments, moments), force_diagrams(wire)["M"], scale)
        mark_hinges(canvas, ((hinge, np.zeros(3)) for hinge in hinges))
        canvas.finish("M at the end, on the tension side")

    others = state_panels({"": final}, members, loading_of(result, final.factor))
    panels = [
        Panel("curve", draw_curve, Slot(11, 4)),
        Panel("mechanism", draw_shape, frame_slot(wire), "shape"),
        Panel("M", draw_moments, frame_slot(wire), "diagram"),
        *(panel._replace(is_usual=False) for panel in others if panel.name not in ("M", *STRESSES)),
    ]
    return Sheet(heading_of(result.title, collapse_heading(result, 6)), panels)


def pushover_scene(result: Pushover, frames: int) -> Scene:
    track = _tracked(result, wire := Wireframe(result.frame))
    (figure, show_frame), shapes = track_scene(track, wire, result.title, frames)
    _mark_events(figure.axes[1], result, track)
    lines, last = _markers(figure.axes[0]), len(track.states) - 1

    def show(frame: int) -> list[Any]:
        before, part = divmod(frame * last / (frames - 1), 1)
        hinges, states = list(result.hinges_at(int(before))), track.states[int(before) : int(before) + 2]
        first, second = (_places(state, hinges, shapes.scale) for state in (states[0], states[-1]))
        for line, a, b in zip(lines, first, second, strict=True):
            line.set_data(*a + part * (b - a))
        return [*show_frame(frame), *lines]

    return figure, show


def _tracked(result: Pushover, wire: Wireframe) -> Track:
    return tracked(result, wire)._replace(corners=frozenset(result.event_rows.tolist()))


def _mark_events(axes: Axes, result: Pushover, track: Track) -> None:
    rows = zip(result.events, result.event_rows.tolist(), strict=True)
    mark_events(axes, ((event, track.x.values[row], track.y.values[row]) for event, row in rows))


def _markers(axes: Axes) -> list[Any]:
    return [axes.plot([], [], "o", color=HINGE, markerfacecolor=face, zorder=5)[0] for face in ("white", HINGE)]


def _places(state: State, hinges: Sequence[Hinge], scale: float) -> list[np.ndarray]:
    """Of the hinges that have unloaded, and of the others."""
    moved = [(hinge, state.along(hinge.member, hinge.at)) for hinge in hinges]
    places = np.reshape([(hinge.x + scale * at.ux, hinge.y + scale * at.uy) for hinge, at in moved], (-1, 2))
    return [places[[hinge.yielding == yielding for hinge in hinges]].reshape(-1, 2).T for yielding in (False, True)]
