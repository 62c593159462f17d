"""Sentences, tables and figures in HTML. Every name is escaped."""

import base64
import io
from collections.abc import Iterable
from html import escape

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxbeam.report.tables import Part, Table

_LONG = 14  # rows; a longer table is folded, if any is


def as_html(parts: Iterable[Part], *, folds: bool = True) -> str:
    shown = filter(None, parts)
    return "".join(_table(part, folds) if isinstance(part, Table) else f"<p>{escape(part)}</p>" for part in shown)


def picture(figure: Figure, description: str, dpi: int = 80) -> str:
    """A figure as HTML. It closes the figure, which a notebook would otherwise show a second time."""
    try:
        figure.savefig(png := io.BytesIO(), format="png", dpi=dpi)
    finally:
        plt.close(figure)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img style="max-width:100%" alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _table(table: Table, folds: bool) -> str:
    def row(cells: list[str], tag: str) -> str:
        sides = ("left" if i < table.labels else "right" for i in range(len(cells)))
        inner = (
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    if not table.lines:
        return ""
    header, *rows = table.lines
    lines = "".join(row(cells, "td") for cells in rows)
    body = f"<table><thead>{row(header, 'th')}</thead><tbody>{lines}</tbody></table>"
    folded = "" if folds and len(rows) > _LONG else " open"
    return f"<details{folded}><summary>{escape(table.heading)}</summary>{body}</details>"
