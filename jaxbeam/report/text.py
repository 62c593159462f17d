"""Sentences and tables in plain text."""

from collections.abc import Iterable
from typing import Any

from jaxbeam.report.tables import Part, Table, parts_of, units_of


def format_result(result: Any) -> str:
    return as_text([result.title, units_of(result), *parts_of(result)])


def as_text(parts: Iterable[Part]) -> str:
    return "\n\n".join(filter(None, (_table(part) if isinstance(part, Table) else _printable(part) for part in parts)))


def _table(table: Table) -> str:
    lines = [list(map(_printable, line)) for line in table.lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]

    def aligned(line: list[str]) -> str:
        return "  ".join(
            cell.ljust(width) if i < table.labels else cell.rjust(max(width, 11))
            for i, (cell, width) in enumerate(zip(line, widths, strict=True))
        )

    return "\n".join([_printable(table.heading), *("  " + aligned(line) for line in lines)]) if lines else ""


def _printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
