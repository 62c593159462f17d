"""The way to collapse: the moments with the hinges, the mechanism, and load against deflection; and shakedown."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxbeam.analyses.collapse.first_order import FirstOrderCollapse
from jaxbeam.analyses.collapse.space import SpaceCollapse
from jaxbeam.report.canvas import Canvas
from jaxbeam.report.diagrams import Band, draw_diagram
from jaxbeam.report.frame_plots import loading_of, state_panels
from jaxbeam.report.labels import ESSENTIAL, Labels
from jaxbeam.report.motion import HEIGHT, Motion
from jaxbeam.report.panels import Panel, Sheet, frame_slot, heading_of
from jaxbeam.report.quantities import STRESSES, force_diagrams
from jaxbeam.report.shapes import draw_loads, draw_motion, draw_surroundings
from jaxbeam.report.wireframe import Wireframe
from jaxbeam.results.collapse import Collapse, Event, Hinge, Spot
from jaxbeam.results.shakedown import Shakedown
from jaxbeam.results.state import State

HINGE = "tab:purple"
_MOST_LABELS = 40


def collapse_sheet(result: Collapse, members: Any) -> Sheet:
    wire, state, loading = Wireframe(result.frame, members), result.state, loading_of(result, result.factor)
    mode = getattr(result, "mode", state)
    samples = wire.samples(int(mode.fields.detail))
    values = wire.values(mode, samples)
    moves, turns = (("ux", "uy", "uz"), ("rx", "ry", "rz")) if wire.is_space else (("ux", "uy"), ("rz",))

    def draw_moments(axes: Axes, scale: float | None) -> None:
        moments, canvas = wire.values(state, samples)["M"], Canvas(axes, wire)
        draw_diagram(canvas, samples, Band(moments, moments), force_diagrams(wire)["M"], scale)
        mark_hinges(canvas, ((hinge, np.zeros(3)) for hinge in (result.events[-1].hinges if result.events else ())))
        canvas.finish("M at collapse, on the tension side; a hollow hinge has unloaded")

    def draw_mechanism(axes: Axes, scale: float | None) -> None:
        motion, canvas = Motion(wire, samples, values), Canvas(axes, wire)
        # Only a joint may be turning.
        size = max(motion.largest, 1e-6 * wire.size * max(abs(values[key]).max() for key in turns), 1e-300)
        scale = HEIGHT * wire.size / size if scale is None else scale
        draw_motion(canvas, motion, scale)
        moved = ((hinge, mode.along(hinge.member, hinge.at)) for hinge in result.mechanism)
        mark_hinges(canvas, ((hinge, scale * np.array([at.ux, at.uy, getattr(at, "uz", 0)])) for hinge, at in moved))
        title = "Deflected shape" if mode is state else "Mechanism"
        canvas.finish(f"{title}, and the loads at collapse{draw_loads(canvas, loading)}")

    def draw_curve(axes: Axes, _: Any) -> None:
        fields = {key: abs(values[key]) * (1e-6 * wire.size if key in turns else 1) for key in (*moves, *turns)}
        key = max(fields, key=lambda key: fields[key].max())
        member, xi = (part[point := int(fields[key].argmax())] for part in samples)
        name, sign = result.frame.names.members[member], np.sign(values[key][point])
        _draw_curve(axes, result, name, xi * wire.lengths[member], key, sign)

    others = (panel for panel in state_panels({"": state}, members, loading) if panel.name not in ("M", *STRESSES))
    panels = [
        Panel("M", draw_moments, frame_slot(wire), "diagram"),
        Panel("mechanism", draw_mechanism, frame_slot(wire), "shape"),
        Panel("curve", draw_curve),
        *(panel._replace(is_usual=False) for panel in others),
    ]
    heading = f"{'loss of stability' if result.unstable else 'collapse'} at load factor {result.factor:.6g}"
    return Sheet(heading_of(result.title, heading), panels)


def _point(spot: Spot) -> np.ndarray:
    return np.array([spot.x, spot.y, getattr(spot, "z", 0.0)])


def mark_hinges(canvas: Canvas, hinges: Iterable[tuple[Hinge, np.ndarray]]) -> None:
    for hinge, move in (pair for pair in hinges if canvas.wire.shown[pair[0].member_index]):
        at, face = move + _point(hinge), HINGE if hinge.yielding else "white"
        canvas.line(at[None], "o", color=HINGE, markerfacecolor=face, markersize=7, zorder=5)
        canvas.label(str(hinge.number), at, np.array([-1, 1, 0]), ESSENTIAL, color=HINGE, weight="bold", size=9)


def _draw_curve(axes: Axes, result: Collapse, member: str, at: float, key: str, sign: float) -> None:
    """Load against the deflection that is greatest in the mechanism. The solver's steps show the bends."""

    def deflection(state: State) -> float:
        return sign * float(getattr(state.along(member, at), key))

    path = [(0.0, 0.0), *((deflection(state), factor) for factor, state in result.steps())]
    deflections, loads = np.transpose(path)
    axes.plot(deflections, loads, color="tab:blue")
    if isinstance(result, FirstOrderCollapse | SpaceCollapse):
        plateau = deflections[-1] + np.array([0, 0.2]) * np.ptp(deflections)
        axes.plot(plateau, [loads[-1]] * 2, "--", color="tab:blue")

    mark_events(axes, ((event, deflection(event.state), event.factor) for event in result.events))
    axes.set_xlabel(f"{'−' if sign < 0 else ''}{key} of {member}, at s = {at:.4g}", parse_math=False)
    axes.set_ylabel("load factor")
    axes.grid(color="0.9")


def mark_events(axes: Axes, events: Iterable[tuple[Event, Any, Any]]) -> None:
    """Each at its point of a curve."""
    labels: dict[tuple[float, float], list[str]] = {}
    for event, *point in events:
        face, size = (HINGE, 5) if event.forms else ("none", 10)
        axes.plot(*point, "o", color=HINGE, markerfacecolor=face, markersize=size)
        rounded = float(f"{point[0]:.6g}"), float(f"{point[1]:.6g}")
        labels.setdefault(rounded, []).append(f"{event.number}" if event.forms else f"{event.number} unloads")
    for point, words in labels.items() if len(labels) <= _MOST_LABELS else ():
        Labels.of(axes).add(", ".join(words[:8]), point, (1, -1), color=HINGE, size=9)


def shakedown_sheet(result: Shakedown, members: Any) -> Sheet:
    wire = Wireframe(result.frame, members)

    def draw(axes: Axes, scale: float | None) -> None:
        samples, (start, end), canvas = wire.evenly(33), np.asarray(result.end_moments), Canvas(axes, wire)
        moments = start[samples.member] + (end - start)[samples.member] * samples.xi
        moments *= abs(moments) > 1e-8 * wire.frame.members["Mp"].max()
        draw_diagram(canvas, samples, Band(moments, moments), force_diagrams(wire)["M"], scale)
        draw_surroundings(canvas)
        spots = np.reshape([_point(section) for section in result.sections], (-1, 3))
        canvas.line(spots[wire.shown[result.sections.member_index]], "o", color=HINGE, markersize=7, zorder=5)
        canvas.finish(f"A residual moment, and the sections that fail first ({result.kind})")

    heading = heading_of(result.title, f"shakedown at load factor {result.factor:.6g}")
    return Sheet(heading, [Panel("M", draw, frame_slot(wire), "diagram")])
