"""Sentences and tables in plain text, and as CSV."""

import csv
import io
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from jaxbeam.report import dynamics_tables  # noqa: F401, which registers its tables
from jaxbeam.report.tables import Part, Table, parts_of, units_of

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def format_result(result: Any) -> str:
    return as_text([result.title, units_of(result), *parts_of(result)])


def as_text(parts: Iterable[Part]) -> str:
    return "\n\n".join(filter(None, (_table(part) if isinstance(part, Table) else printable(part) for part in parts)))


def _table(table: Table) -> str:
    lines = [list(map(printable, line)) for line in table.lines]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

    def aligned(line: list[str]) -> str:
        return "  ".join(
            cell + " " * (width - _width(cell)) if i < table.labels else " " * (max(width, 11) - _width(cell)) + cell
            for i, (cell, width) in enumerate(zip(line, widths, strict=True))
        )

    return "\n".join([printable(table.heading), *("  " + aligned(line) for line in lines)]) if lines else ""


def _width(text: str) -> int:
    """The width of a text in a terminal's columns."""
    wide = (unicodedata.east_asian_width(c) in "WF" for c in text if not unicodedata.combining(c))
    return len(text) if text.isascii() else sum(1 + each for each in wide)


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else c.encode("unicode_escape").decode() for c in text
    )


def csv_lines(columns: Mapping[str, Sequence[Any]]) -> Iterator[str]:
    """Numbers keep all their digits."""
    yield _line(list(columns))
    yield from map(_line, zip(*columns.values(), strict=True))


def _line(cells: Sequence[Any]) -> str:
    text = io.StringIO()
    safe = ("'" + cell if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA) else cell for cell in cells)
    csv.writer(text, lineterminator="\n").writerow(safe)
    return text.getvalue()
