"""A table of results as CSV."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def csv_lines(columns: Mapping[str, Sequence[Any]]) -> Iterator[str]:
    """Numbers keep all their digits."""
    yield _line(list(columns))
    yield from map(_line, zip(*columns.values(), strict=True))


def _line(cells: Sequence[Any]) -> str:
    text = io.StringIO()
    safe = ("'" + cell if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA) else cell for cell in cells)
    csv.writer(text, lineterminator="\n").writerow(safe)
    return text.getvalue()
