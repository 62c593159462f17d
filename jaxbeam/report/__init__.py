"""Tables and plots."""

from typing import TYPE_CHECKING

from jaxbeam.analyses.result import draw
from jaxbeam.analyses.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def register_drawings() -> None:
    """Give results their `plot`. Matplotlib is not imported until one is called."""

    @draw.register(State)
    def _(state: State) -> "Figure":
        from jaxbeam.report.plots import draw_state

        return draw_state(state)
