"""Tables and plots."""

from typing import TYPE_CHECKING

from jaxbeam.analyses.collapse.result import Collapse
from jaxbeam.analyses.elastic.modes import Modal
from jaxbeam.analyses.path.equilibria import Equilibria
from jaxbeam.analyses.path.result import Path, animate
from jaxbeam.analyses.result import draw
from jaxbeam.analyses.stability.result import Stability
from jaxbeam.analyses.state import Shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def register_drawings() -> None:
    """Give results their `plot`. Matplotlib is not imported until one is called."""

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
