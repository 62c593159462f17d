"""Frequency responses, peaks under a spectrum, and time histories, still and animated."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbeam.report.dynamics_tables import leading_translations
from jaxbeam.report.frame_plots import state_panels
from jaxbeam.report.outline import xy
from jaxbeam.report.panels import Panel, Sheet, Slot, heading_of, new_figure
from jaxbeam.report.path_plots import Shapes
from jaxbeam.report.wireframe import Wireframe
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.stresses import has_signs

_CHART = Slot(9, 2.8)
_SAMPLES = 2001


def _draw_curves(x: Any, curves: dict[str, Any], labels: tuple[str, str], axes: Axes, _: Any = None) -> None:
    for name, values in curves.items():
        axes.plot(x, values, marker="o" if len(x) < 20 else "", linewidth=1.2, label=name.replace("$", r"\$"))
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.margins(x=0.01)
    axes.grid(color="0.92")
    axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def _named(curves: dict[tuple[str, str], Any]) -> dict[str, Any]:
    return {f"{dof}, {place}": values for (place, dof), values in curves.items()}


def _of_state(state: Any, members: Any, remark: str, usual: tuple[str, ...] | None) -> list[Panel]:
    """The panels of one state, with a remark in their titles. Those that are not `usual` must be asked for."""

    def draw(panel: Panel, axes: Axes, scale: Any) -> None:
        panel.draw(axes, scale)
        first, _, rest = axes.get_title().partition("\n")
        first = first if has_signs(state.fields) else first.removesuffix(", on the tension side")
        axes.title.set_text(f"{first}, {remark}\n{rest}".strip())

    return [
        panel._replace(
            draw=functools.partial(draw, panel),
            is_usual=panel.is_usual and (panel.name != "shape" if usual is None else panel.name in usual),
        )
        for panel in state_panels({"": state}, members)
    ]


def spectrum_sheet(result: ResponseSpectrum, members: Any) -> Sheet:
    heading = heading_of(result.title, f"base shear {result.base_shear:.5g}, with {result.mass_share:.0%} of the mass")
    return Sheet(heading, _of_state(result, members, "peaks", None))


def harmonic_sheet(result: Harmonic, members: Any) -> Sheet:
    order = np.argsort(np.asarray(result.omega))
    omega, curves = np.asarray(result.omega)[order], _named(leading_translations(result))

    def draw_amplitudes(axes: Axes, _: Any) -> None:
        _draw_curves(omega, {name: abs(values[order]) for name, values in curves.items()}, ("ω", "amplitude"), axes)
        axes.set_yscale("log" if all(values.any() for values in curves.values()) else "linear")

    phases = {name: np.degrees(np.unwrap(np.angle(values[order]))) for name, values in curves.items()}
    draw_phases = functools.partial(_draw_curves, omega, phases, ("ω", "phase, in degrees"))
    greatest = int(abs(next(iter(curves.values()))).argmax())
    diagrams = _of_state(result.amplitudes[greatest], members, f"amplitude at ω = {result.omega[greatest]:.5g}", ())
    return Sheet(
        result.title, [Panel("amplitude", draw_amplitudes, _CHART), Panel("phase", draw_phases, _CHART), *diagrams]
    )


def _finely(result: TimeHistory) -> TimeHistory:
    return result.at(np.linspace(0, float(result.duration), _SAMPLES))


def history_sheet(result: TimeHistory, members: Any) -> Sheet:
    """The diagrams are those of the time at which it has moved furthest."""
    fine, axes = _finely(result), result.frame.layout.dimension
    times, moved = np.asarray(fine.times), _named(leading_translations(fine))
    panels = [Panel("displacements", functools.partial(_draw_curves, times, moved, ("time", "displacement")), _CHART)]
    if reactions := [reaction[:axes] for reaction in fine.states.reactions.values()]:
        sums = {f"f{axis}": values for axis, values in zip("xyz", np.sum(reactions, axis=0), strict=False)}
        draw = functools.partial(_draw_curves, times, sums, ("time", "sum of the reactions"))
        panels.append(Panel("reactions", draw, _CHART))
    furthest = int(abs(next(iter(moved.values()))).argmax())
    diagrams = _of_state(fine.states[furthest], members, f"time {times[furthest]:.4g}", ("shape", "M"))
    return Sheet(result.title, [*panels, *diagrams])


def history_scene(result: TimeHistory, frames: int) -> tuple[Figure, Callable[[int], list[Any]]]:
    """A figure, and what shows each frame of its animation."""
    fine, shown = _finely(result), result.at(np.linspace(0, float(result.duration), frames))
    figure, shapes = new_figure((9, 3.6), result.title), Shapes(Wireframe(result.frame), list(shown.states))
    shape, chart = figure.subplots(1, 2)
    _draw_curves(np.asarray(fine.times), _named(leading_translations(fine, 2)), ("time", "displacement"), chart)
    line, now = shapes.draw(0, "Deflected shape", shape), chart.axvline(0, color="black", linewidth=1)

    def show(frame: int) -> list[Any]:
        line.set_data(*xy(shapes.rest + shapes.scale * shapes.moves[frame]))
        now.set_xdata([float(shown.times[frame])] * 2)
        return [line, now]

    return figure, show
