"""Sentences, tables and figures in HTML. Every name is escaped."""

import base64
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from html import escape

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxbeam.report.tables import Part, Table

_LONG = 14  # rows; a longer table is folded, if any is
_WIDE, _WRAPS = 112, 24  # characters across a page, and of a cell before its text wraps
_NUMBER = re.compile(r"[-+.\de]+(\u00a0\(\d+\))?")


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
    if not table.lines:
        return ""
    is_folded = table.is_folded or (folds and len(table.lines) > _LONG + 1)
    body = "".join(map(_grid, _narrowed(table)))
    return f"<details{'' if is_folded else ' open'}><summary>{escape(table.heading)}</summary>{body}</details>"


def _narrowed(table: Table) -> Iterator[list[tuple[str, ...]]]:
    """Its columns, in groups that fit a page. Each group starts with the labels."""
    columns = list(zip(*table.lines, strict=True))
    widths = [2 + min(_WRAPS, max(map(len, (*header.split(" ["), *cells)))) for header, *cells in columns]
    available, own = max(_WIDE - sum(widths[: table.labels]), _WIDE // 2), np.cumsum(widths[table.labels :], dtype=int)
    count = max(1, -(-own.max(initial=0) // available))
    groups = (own - 1) * count // own.max(initial=1)
    for group in np.unique(np.append(groups, groups[:1] if len(groups) else 0)):
        yield [*columns[: table.labels], *itertools.compress(columns[table.labels :], groups == group)]


def _grid(columns: list[tuple[str, ...]]) -> str:
    """Numbers stand to the right, and a unit under the name of its column."""
    sides = [
        "right" if i and any(_NUMBER.fullmatch(cell) for cell in cells[1:]) else "left"
        for i, cells in enumerate(columns)
    ]

    def row(cells: Iterable[str], tag: str) -> str:
        inner = (f'<{tag} style="text-align:{side}">{cell}</{tag}>' for side, cell in zip(sides, cells, strict=True))
        return f"<tr>{''.join(inner)}</tr>"

    header, *rows = (list(map(escape, line)) for line in zip(*columns, strict=True))
    head = row((re.sub(r" (\[[^[]*\])$", r" <small>\1</small>", cell) for cell in header), "th")
    short = ' class="short"' * (len(rows) <= _LONG)
    return f"<table{short}><thead>{head}</thead><tbody>{''.join(row(cells, 'td') for cells in rows)}</tbody></table>"
