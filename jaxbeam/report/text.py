"""Sentences and tables in plain text."""

import unicodedata
from collections.abc import Iterable
from typing import Any

from jaxbeam.report.tables import Part, Table, parts_of, units_of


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
    """In a terminal's columns."""
    wide = (unicodedata.east_asian_width(c) in "WF" for c in text if not unicodedata.combining(c))
    return len(text) if text.isascii() else sum(1 + each for each in wide)


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else c.encode("unicode_escape").decode() for c in text
    )
