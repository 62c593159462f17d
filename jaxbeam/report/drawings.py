"""Which picture each model and result has."""

import functools
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.shakedown import Shakedown
from jaxbeam.analyses.stability import Stability
from jaxbeam.model.model import Model
from jaxbeam.report import path_plots, plots, space_plots, summary_plots
from jaxbeam.report.collapse_plots import draw_collapse
from jaxbeam.report.lettering import legible
from jaxbeam.report.stability_plots import draw_stability
from jaxbeam.report.summary_plots import draw_history
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Modal
from jaxbeam.results.state import Shape
from jaxbeam.studies.optimize.optimum import Optimum

_DRAWINGS: dict[type, Callable[[Any], Figure]] = {
    Optimum: draw_history,
    Stability: draw_stability,
    Collapse: draw_collapse,
    Combinations: summary_plots.draw_combinations,
    Influence: summary_plots.draw_influence,
    Shakedown: summary_plots.draw_shakedown,
    Path: path_plots.draw_path,
    Equilibria: path_plots.draw_equilibria,
}


def drawing(item: Any) -> Figure:
    return legible(_drawn(item))


@functools.singledispatch
def _drawn(item: Any) -> Figure:
    return next(draw for kind, draw in _DRAWINGS.items() if isinstance(item, kind))(item)


@_drawn.register
def _(model: Model) -> Figure:
    return (plots.draw_model if model.dimension == 2 else space_plots.draw_space_model)(model)


@_drawn.register
def _(state: Shape) -> Figure:
    return (plots.draw_state if state.frame.layout.dimension == 2 else space_plots.draw_space_state)(state)


@_drawn.register
def _(result: Modal) -> Figure:
    return (plots.draw_modes if result.shapes.frame.layout.dimension == 2 else space_plots.draw_space_modes)(result)
