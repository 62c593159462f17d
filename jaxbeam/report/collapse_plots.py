"""The way to collapse: load against deflection, the moments with the hinges, and the mechanism."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbeam.analyses.collapse.first_order import FirstOrderCollapse
from jaxbeam.report.outline import Outline
from jaxbeam.report.strokes import HEIGHT, draw_diagram, draw_shape, new_panels, sampled
from jaxbeam.report.symbols import draw_loads
from jaxbeam.results.collapse import Collapse, Hinge
from jaxbeam.results.state import State

_HINGE = "tab:purple"
_MOST_NUMBERS = 40


def draw_collapse(result: Collapse) -> Figure:
    outline = Outline(result.frame)
    heading = f"{'loss of stability' if result.unstable else 'collapse'} at load factor {result.factor:.6g}"
    title = f"{result.title}: {heading}" if result.title else heading.capitalize()
    figure, (moments, mechanism, curve) = new_panels(2, outline, title, charts=1)

    samples, values = sampled(result.state, outline)
    draw_diagram(moments, outline, samples, values["M"], -1)
    _mark(moments, ((hinge, 0j) for hinge in (result.events[-1].hinges if result.events else ())))
    moments.set_title("M at collapse, on the tension side; a hollow hinge has unloaded", size=10)

    is_first_order = isinstance(result, FirstOrderCollapse)
    mode = result.mode if is_first_order else result.state
    samples, values = sampled(mode, outline)
    moves = values["ux"] + 1j * values["uy"]
    # Only a joint may be turning.
    scale = HEIGHT * outline.size / max(abs(moves).max(), 1e-6 * outline.size * abs(values["rz"]).max(), 1e-300)
    draw_shape(mechanism, outline, samples, scale * moves)
    draw_loads(mechanism, outline)
    moved = ((hinge, mode.along(hinge.member, hinge.at)) for hinge in result.mechanism)
    _mark(mechanism, ((hinge, scale * complex(at.ux, at.uy)) for hinge, at in moved))
    mechanism.set_title("Mechanism" if is_first_order else "Deflected shape at collapse", size=10)

    fields = {key: abs(values[key]) for key in ("ux", "uy")} | {"rz": 1e-6 * outline.size * abs(values["rz"])}
    key = max(fields, key=lambda key: fields[key].max())
    point = int(fields[key].argmax())
    member = samples.member[point]
    at = samples.xi[point] * outline.lengths[member]
    _draw_curve(curve, result, result.frame.names.members[member], at, key, np.sign(values[key][point]))
    return figure


def _mark(axes: Axes, hinges: Iterable[tuple[Hinge, complex]]) -> None:
    hinges = list(hinges)
    for hinge, move in hinges:
        at, face = (hinge.x + move.real, hinge.y + move.imag), _HINGE if hinge.yielding else "white"
        axes.plot(*at, "o", color=_HINGE, markerfacecolor=face, markersize=7, zorder=5)
        if len(hinges) <= _MOST_NUMBERS:
            style = {"color": _HINGE, "weight": "bold", "size": 9, "ha": "right", "zorder": 6}
            axes.annotate(str(hinge.number), at, (-5, 5), textcoords="offset points", **style)


def _draw_curve(axes: Axes, result: Collapse, member: str, at: float, key: str, sign: float) -> None:
    """Load against the deflection that is greatest in the mechanism. The solver's steps show the bends."""

    def deflection(state: State) -> float:
        return sign * float(getattr(state.along(member, at), key))

    path = [(0.0, 0.0), *((deflection(state), factor) for factor, state in result.steps())]
    deflections, loads = np.transpose(path)
    axes.plot(deflections, loads, color="tab:blue")
    if isinstance(result, FirstOrderCollapse):
        plateau = deflections[-1] + np.array([0, 0.2]) * np.ptp(deflections)
        axes.plot(plateau, [loads[-1]] * 2, "--", color="tab:blue")

    labels: dict[tuple[float, float], list[str]] = {}
    for event in result.events:
        point = deflection(event.state), event.factor
        face, size = (_HINGE, 5) if event.forms else ("none", 10)
        axes.plot(*point, "o", color=_HINGE, markerfacecolor=face, markersize=size)
        rounded = float(f"{point[0]:.6g}"), float(f"{point[1]:.6g}")
        labels.setdefault(rounded, []).append(f"{event.number}" if event.forms else f"{event.number} unloads")
    for point, words in labels.items() if len(labels) <= _MOST_NUMBERS else ():
        axes.annotate(", ".join(words[:8]), point, (5, -12), textcoords="offset points", color=_HINGE, size=9)
    axes.set_xlabel(f"{'−' if sign < 0 else ''}{key} of {member} at {at:.4g}", parse_math=False)
    axes.set_ylabel("load factor")
