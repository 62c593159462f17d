"""How models and results show themselves. `jaxbeam.report` registers the means, so that nothing below imports it."""

import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

MEANS: dict[str, Callable[..., Any]] = {}

File = str | os.PathLike[str]


class Shown:
    """Has pictures and tables, and displays in Jupyter and IPython."""

    def plot(
        self,
        diagram: str | int | Iterable[str] | None = None,
        *,
        ax: "Axes | None" = None,
        scale: float | None = None,
        members: str | Iterable[str] | None = None,
    ) -> Any:
        """Draw it with matplotlib, and return the new figure, or `ax`.

        Args:
            diagram: A panel's name, such as "shape", "M", "mode 2" or a load case; or a list of them.
            ax: The axes for one panel. Those of a space frame may have the projection "3d", or none.
            scale: The length at which a displacement of one is drawn, or a value of one in a diagram that is named.
            members: The names of those to show.
        """
        self._require_numbers("plot")
        return MEANS["plot"](self, diagram, ax, scale, members)

    def view(self, file: File | None = None) -> Any:
        """An interactive view in three dimensions, which displays in a notebook. It needs the extra `jaxbeam[view]`.

        With a `file`, write it there as one HTML page that loads nothing.
        """
        self._require_numbers("view")
        return MEANS["view"](self, file)

    def to_dataframe(self, table: str | None = None) -> "DataFrame":
        """One of its tables for pandas, such as "displacements", "reactions" or "members"; by default the first."""
        self._require_numbers("to_dataframe")
        return MEANS["to_dataframe"](self, table)

    def _require_numbers(self, purpose: str) -> None:
        """Raise if there is nothing to show."""

    def __str__(self) -> str:
        return MEANS["summary"](self)

    def _repr_html_(self) -> str | None:
        return MEANS["display"](self, True)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(MEANS["display"](self, False) or repr(self))
