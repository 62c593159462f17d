"""A table of designs in CSV."""

import csv
import io
import math
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxbeam import limits
from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.csv_text import QUOTING, SEPARATORS, Row, is_number, numbers_of, rows_of
from jaxbeam.files.decoding import read_text

# A column with one of these names, if it is no parameter, labels the designs.
LABELS = ("name", "label", "id", "case", "design", "note", "notes", "remarks", "comment", "comments", "description")
_SUMS = ("total", "totals", "grand total", "sum", "summe", "合計")
_LONGEST_HEADER = 100_000  # characters


class DesignTable(NamedTuple):
    labels: dict[str, list[str]]
    values: dict[str, np.ndarray]


def read_designs(path: Path, parameters: Collection[str]) -> DesignTable:
    """Lines above the header are a title, and empty rows and columns are skipped."""
    try:
        text = read_text(path, limits.TABLE_BYTES)
        limits.require_at_most("lines", text.count("\n") - 1, limits.TABLE_DESIGNS)
        separator, (line, header), rows = _split(text, parameters)
        names = [_column(cell, parameters, line) if cell else "" for cell in header]
        for name in {name for name in names if name and names.count(name) > 1}:
            raise ModelError(f'line {line}: the column "{name}" appears twice.')
        if not rows:
            raise ModelError("there are no designs below the header.")
        if any(cell.casefold().rstrip(":") in _SUMS for cell in rows[-1][1]):
            raise ModelError(f"line {rows[-1][0]} looks like a total, not a design. Remove it, or rename it.")
        columns = _columns(names, rows)
        numbers = {name: cells for name, cells in columns.items() if name in parameters}
        values = numbers_of(numbers, [line for line, _ in rows], separator)
        return DesignTable({name: cells for name, cells in columns.items() if name not in numbers}, values)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _split(text: str, parameters: Collection[str]) -> tuple[str, Row, list[Row]]:
    """The header is the row above the first design that names most parameters, with the separator by which it does."""

    first_designs: list[int] = []  # by each separator that finds one

    def headers(separator: str) -> Iterator[tuple[tuple[int, int, int], str, Row]]:
        columns: list[int] = []  # of the parameters, in the latest row that could be a header
        for line, row in enumerate(io.StringIO(text), 1):
            # Line by line, so that a stray quote in a title hides nothing.
            cells = [cell.strip() for _, line_cells in rows_of(row[:_LONGEST_HEADER], separator) for cell in line_cells]
            numbers, named = [is_number(cell) for cell in cells], _named(cells, parameters)
            if columns and all(i < len(cells) and numbers[i] for i in columns):
                first_designs.append(line)
                return
            if not any(numbers):
                columns = named or columns
            elif sum(numbers) > len(cells) / 2 and not named:
                return
            if cells:
                yield (len(named), line, len(cells)), separator, (line, cells)

    candidates = [header for separator in SEPARATORS for header in headers(separator)]
    candidates = [header for header in candidates if header[2][0] < min(first_designs, default=math.inf)]
    (count, *_), separator, (line, cells) = max(candidates, key=lambda header: header[0], default=((0,), ",", (1, [])))
    if not count:
        first = next((cell for _, _, (_, cells) in candidates for cell in cells if cell), None)
        hint = "" if first is None else f" The first line has an {unknown('parameter', first, parameters)}"
        raise ModelError(f"there is no header that names a parameter: {', '.join(parameters)}.{hint}")
    # In a table of one column, a comma can only be part of a number.
    separator = ";" if len(cells) == 1 else separator
    rows = list(rows_of(text, separator, line + 1))
    if '"' in text:
        _check_quotes(text, rows, separator, _named(cells, parameters))
    return separator, (line, cells), [(number, [cell.strip() for cell in line_cells]) for number, line_cells in rows]


def _check_quotes(text: str, rows: list[Row], separator: str, columns: list[int]) -> None:
    """A quoted cell may have several lines. A stray quote or a ditto mark opens one, which swallows designs."""
    lines = text.split("\n")
    for line, cells in rows:
        if not (breaks := sum(cell.count("\n") for cell in cells)):
            continue
        quoted = lines[line - 1 : line + breaks]
        # Its lines must be well formed as one row, and no two of them may read as designs when quotes mean nothing.
        try:
            parts = [f"{part.rstrip()}\n" for part in quoted]
            next(csv.reader(parts, delimiter=separator, skipinitialspace=separator != "\t", strict=True))
        except csv.Error:
            raise ModelError(f"line {line}: a quote opens a cell that is not closed. {QUOTING}") from None
        bare = [[cell.strip(' "') for cell in part.split(separator)] for part in quoted]
        whole = [row for row in bare if len(row) > max(columns)]
        if sum(any(is_number(row[i]) for i in columns) for row in whole) > 1:
            raise ModelError(f"line {line}: a quote opens a cell that runs on into the next designs. {QUOTING}")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _matches(cell: str, names: Collection[str]) -> list[str]:
    name = cell.removeprefix("$")
    return [name] if name in names else [known for known in names if _folded(known) == _folded(name)]


def _named(cells: list[str], parameters: Collection[str]) -> list[int]:
    """The places of the cells that name a parameter."""
    return [column_index for column_index, cell in enumerate(cells) if _matches(cell, parameters)]


def _column(cell: str, parameters: Collection[str], line: int) -> str:
    matches = _matches(cell, parameters)
    if len(matches) > 1:
        raise ModelError(f'line {line}: the column "{cell}" could be "{matches[0]}" or "{matches[1]}".')
    if not matches and not _matches(cell, LABELS):
        raise ModelError(f'line {line}: {unknown("parameter", cell, parameters)} A column of labels is called "name".')
    return matches[0] if matches else cell


def _columns(names: list[str], rows: list[Row]) -> dict[str, list[str]]:
    for line, cells in rows:
        for column_index, cell in enumerate(cells):
            if cell and not (column_index < len(names) and names[column_index]):
                raise ModelError(
                    f'line {line}: "{cell:.40}" is in column {column_index + 1}, which has no name. '
                    "Name the column or, if the numbers have decimal commas, separate the columns by semicolons."
                )
    return {name: [cells[i] if i < len(cells) else "" for _, cells in rows] for i, name in enumerate(names) if name}
