"""Which picture each model and result has."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.shakedown import Shakedown
from jaxbeam.analyses.stability import Stability
from jaxbeam.model.model import Model
from jaxbeam.report import path_plots, plots, space_plots
from jaxbeam.report.collapse_plots import draw_collapse
from jaxbeam.report.stability_plots import draw_stability
from jaxbeam.report.strokes import legible
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Modal
from jaxbeam.results.moving_load import MovingLoad
from jaxbeam.results.state import Shape
from jaxbeam.studies.optimize.optimum import Optimum

_DRAWINGS: dict[type, Callable[[Any], Figure]] = {
    Optimum: plots.draw_history,
    Stability: draw_stability,
    Collapse: draw_collapse,
    Combinations: plots.draw_combinations,
    Influence: plots.draw_influence,
    MovingLoad: plots.draw_moving_load,
    Shakedown: plots.draw_shakedown,
    Path: path_plots.draw_path,
    Equilibria: path_plots.draw_equilibria,
}
# In a plane, and in space.
_BY_DIMENSION: dict[type, tuple[Callable[[Any], Figure], ...]] = {
    Model: (plots.draw_model, space_plots.draw_space_model),
    Shape: (plots.draw_state, space_plots.draw_space_state),
    Modal: (plots.draw_modes, space_plots.draw_space_modes),
}


def drawing(item: Any) -> Figure:
    for kind, (in_plane, in_space) in _BY_DIMENSION.items():
        if isinstance(item, kind):
            whole = item if isinstance(item, Model) else getattr(item, "shapes", item).frame.layout
            return legible((in_plane if whole.dimension == 2 else in_space)(item))
    return legible(next(draw for kind, draw in _DRAWINGS.items() if isinstance(item, kind))(item))
