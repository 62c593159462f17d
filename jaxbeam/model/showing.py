"""How models and results show themselves. `jaxbeam.report` registers the means, so that nothing below imports it."""

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@functools.singledispatch
def draw(item: Any) -> "Figure":
    raise NotImplementedError(f"no drawing is registered for {type(item).__name__}")


@functools.singledispatch
def render(item: Any, html: bool) -> str | None:
    """Tables in plain text, or in HTML with a picture. None if its numbers are traced."""
    raise NotImplementedError


class Shown:
    """Has a picture, and displays in Jupyter and IPython."""

    def plot(self) -> "Figure":
        """Draw it in a matplotlib figure."""
        return draw(self)

    def _repr_html_(self) -> str | None:
        return render(self, True)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(render(self, False) or repr(self))
