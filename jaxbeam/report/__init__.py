"""Tables, plots and pages."""

from typing import TYPE_CHECKING, Any

from jaxbeam.analyses.path import Path, animate
from jaxbeam.model.showing import draw, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def register_drawings() -> None:
    """Give models and results their `plot` and their display. Matplotlib is not imported until one is used."""

    @render.register(object)
    def _(item: object, html: bool) -> str | None:
        from jaxbeam.report.notebook import display_of

        return display_of(item, html)

    @draw.register(object)
    def _(item: Any) -> "Figure":
        from jaxbeam.report.drawings import drawing

        return drawing(item)

    @animate.register(Path)
    def _(path: Path, file: str, seconds: float) -> None:
        from jaxbeam.report.path_plots import animate_path

        animate_path(path, file, seconds)
