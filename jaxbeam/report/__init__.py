"""Tables, plots and pages."""

from typing import TYPE_CHECKING, Any

from jaxbeam.analyses.collapse.result import Collapse
from jaxbeam.analyses.collapse.shakedown import Shakedown
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.elastic.modes import Modal
from jaxbeam.analyses.influence.result import Influence
from jaxbeam.analyses.path.equilibria import Equilibria
from jaxbeam.analyses.path.result import Path, animate
from jaxbeam.analyses.stability.result import Stability
from jaxbeam.analyses.state import Shape
from jaxbeam.model.model import Model
from jaxbeam.model.showing import draw, render
from jaxbeam.report import summary_tables as summary_tables  # it registers its tables
from jaxbeam.studies.optimize.result import Optimum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def register_drawings() -> None:
    """Give models and results their `plot` and their display. Matplotlib is not imported until one is used."""

    @render.register(object)
    def _(item: object, html: bool) -> str | None:
        from jaxbeam.report.notebook import display_of

        return display_of(item, html)

    @draw.register(Model)
    def _(model: Model) -> "Figure":
        from jaxbeam.report import plots, space_plots

        return (plots.draw_model if model.dimension == 2 else space_plots.draw_space_model)(model)

    @draw.register(Optimum)
    def _(best: Optimum) -> "Figure":
        from jaxbeam.report.history_plots import draw_history

        return draw_history(best)

    @draw.register(Shape)
    def _(state: Shape) -> "Figure":
        from jaxbeam.report import plots, space_plots

        return (plots.draw_state if state.frame.layout.dimension == 2 else space_plots.draw_space_state)(state)

    @draw.register(Modal)
    def _(result: Modal) -> "Figure":
        from jaxbeam.report import plots, space_plots

        return (plots.draw_modes if result.shapes.frame.layout.dimension == 2 else space_plots.draw_space_modes)(result)

    @draw.register(Stability)
    def _(result: Stability) -> "Figure":
        from jaxbeam.report.stability_plots import draw_stability

        return draw_stability(result)

    @draw.register(Collapse)
    def _(result: Collapse) -> "Figure":
        from jaxbeam.report.collapse_plots import draw_collapse

        return draw_collapse(result)

    @draw.register(Combinations | Influence | Shakedown)
    def _(result: Any) -> "Figure":
        from jaxbeam.report import summary_plots as plots

        drawings = {
            Combinations: plots.draw_combinations,
            Influence: plots.draw_influence,
            Shakedown: plots.draw_shakedown,
        }
        return drawings[type(result)](result)

    @draw.register(Path)
    def _(path: Path) -> "Figure":
        from jaxbeam.report.path_plots import draw_path

        return draw_path(path)

    @draw.register(Equilibria)
    def _(result: Equilibria) -> "Figure":
        from jaxbeam.report.path_plots import draw_equilibria

        return draw_equilibria(result)

    @animate.register(Path)
    def _(path: Path, file: str, seconds: float) -> None:
        from jaxbeam.report.path_plots import animate_path

        animate_path(path, file, seconds)
