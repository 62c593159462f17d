"""Which picture each model and result has."""

import functools
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.stability import Stability
from jaxbeam.errors import ModelError
from jaxbeam.files.writing import replacing
from jaxbeam.model.model import Model
from jaxbeam.model.showing import File
from jaxbeam.report import (
    collapse_plots,
    dynamics_plots,
    frame_plots,
    path_plots,
    pushover_plots,
    stability_plots,
    traffic_plots,
)
from jaxbeam.report.governing import governing_result
from jaxbeam.report.labels import make_legible
from jaxbeam.report.panels import Panel, Sheet, Slot, compose, heading_of
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Modal
from jaxbeam.results.moving_load import MovingLoad
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.shakedown import Shakedown
from jaxbeam.results.state import Shape, State
from jaxbeam.studies.optimize.optimum import Optimum

_FRAMES_A_SECOND = 12


def plot(item: Any, diagram: Any, ax: Axes | None, scale: Any, members: Any) -> Figure | Axes:
    return compose(_sheet(item, members), diagram, ax, scale)


def animate(item: Path | Pushover | TimeHistory, file: File, seconds: float) -> None:
    if pathlib.Path(file).suffix.lower() != ".gif" or not 0 < seconds <= 600:
        raise ModelError("an animation needs a file that ends in .gif, and from 0 to 600 seconds.")
    frames = max(2, round(seconds * _FRAMES_A_SECOND))
    if isinstance(item, Path):
        figure, show = path_plots.path_scene(item, frames)
    elif isinstance(item, Pushover):
        figure, show = pushover_plots.pushover_scene(item, frames)
    else:
        figure, show = dynamics_plots.history_scene(item, frames)
    # The layout is worked out once, or the axes would jitter.
    make_legible(figure)
    figure.canvas.draw()
    figure.set_layout_engine("none")
    try:
        with replacing(pathlib.Path(file)) as partial:
            FuncAnimation(figure, show, frames).save(partial, PillowWriter(fps=_FRAMES_A_SECOND), dpi=80)
    finally:
        plt.close(figure)


def pages_of(item: Any) -> Iterator[Figure]:
    """Its usual picture, in parts whose labels can be read on a sheet of A4."""
    heading, panels = _sheet(item, None)
    panels = [panel for panel in panels if panel.is_usual]
    if panels[-1].slot.width < 4:
        yield plot(item, None, None, None, None)  # pyright: ignore[reportReturnType]
        return
    panels = [panel._replace(slot=panel.slot._replace(columns=min(panel.slot.columns, 2))) for panel in panels]
    size = 3 if len(panels) % 4 == 1 and len(panels) % 3 != 1 else 4  # so that none is left alone
    for first in range(0, len(panels), size):
        yield compose(Sheet(heading * (not first), panels[first : first + size]), None, None, None)  # pyright: ignore[reportReturnType]


def _sheet(item: Any, members: Any) -> Sheet:
    return next(make for kind, make in _SHEETS.items() if isinstance(item, kind))(item, members)


def _combinations_sheet(result: Combinations, members: Any) -> Sheet:
    """The envelope of states. Of other results, the combination that governs."""
    if not isinstance(result.batch, State):
        return _sheet(governing_result(result), members)
    panels = frame_plots.state_panels(dict(result.combinations), members)
    return Sheet(heading_of(result.title, f"envelope of {len(result.names)} combinations"), panels)


def _history_sheet(best: Optimum, members: Any) -> Sheet:
    if members is not None:
        raise ModelError("the history of an optimisation has no members.")
    violations = np.where(best.history.violation > 0, best.history.violation, np.nan)

    def draw(name: str, axes: Axes, _: Any) -> None:
        if name == "objective":
            axes.plot(best.history.value)
        else:
            axes.semilogy(violations, ".", color="tab:orange")
        axes.set(xlabel="iteration", ylabel=name)
        axes.grid(color="0.9")

    names = ("objective", "violation")[: 1 + bool(np.isfinite(violations).any())]
    return Sheet("", [Panel(name, functools.partial(draw, name), Slot(4.4, 2.4, 2)) for name in names])


_SHEETS: dict[type, Callable[[Any, Any], Sheet]] = {
    Model: frame_plots.model_sheet,
    ResponseSpectrum: dynamics_plots.spectrum_sheet,
    Harmonic: dynamics_plots.harmonic_sheet,
    TimeHistory: dynamics_plots.history_sheet,
    Shape: frame_plots.state_sheet,
    Modal: frame_plots.modes_sheet,
    Combinations: _combinations_sheet,
    Stability: stability_plots.stability_sheet,
    Pushover: pushover_plots.pushover_sheet,
    Collapse: collapse_plots.collapse_sheet,
    Shakedown: collapse_plots.shakedown_sheet,
    Influence: traffic_plots.influence_sheet,
    MovingLoad: traffic_plots.moving_load_sheet,
    Path: path_plots.path_sheet,
    Equilibria: path_plots.equilibria_sheet,
    Optimum: _history_sheet,
}
