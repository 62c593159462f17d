"""A table of designs in CSV, as people and spreadsheets save it."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxbeam import limits
from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.decoding import read_text

# A column with one of these names, if it is no parameter, labels the designs.
LABELS = ("name", "label", "id", "case", "design", "note", "notes", "remarks", "comment", "comments", "description")
_SUMS = ("total", "totals", "grand total", "sum", "summe", "合計")
_SEPARATORS = ",;\t|"
_LONGEST_HEADER = 100_000  # characters
_QUOTING = 'Close the quote or remove it, and write out what a ditto mark (") stands for.'

Row = tuple[int, list[str]]  # with the number of its line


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
        values = _numbers(numbers, [line for line, _ in rows], separator)
        return DesignTable({name: cells for name, cells in columns.items() if name not in numbers}, values)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _rows(text: str, separator: str, first: int = 1) -> Iterator[Row]:
    """The rows from line `first` on. A row has the number of the line on which it starts."""
    lines = itertools.islice(io.StringIO(text), first - 1, None)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"), first
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        hint = f" {_QUOTING}" if first + reader.line_num > line + 1 else ""
        raise ModelError(f"line {line}: {error}.{hint}") from None


def _split(text: str, parameters: Collection[str]) -> tuple[str, Row, list[Row]]:
    """The header is the row above the first design that names most parameters, with the separator by which it does."""

    first_designs: list[int] = []  # by each separator that finds one

    def headers(separator: str) -> Iterator[tuple[tuple[int, int, int], str, Row]]:
        columns: list[int] = []  # of the parameters, in the latest row that could be a header
        for line, row in enumerate(io.StringIO(text), 1):
            # Line by line, so that a stray quote in a title hides nothing.
            cells = [cell.strip() for _, line_cells in _rows(row[:_LONGEST_HEADER], separator) for cell in line_cells]
            numbers, named = [_is_number(cell) for cell in cells], _named(cells, parameters)
            if columns and all(i < len(cells) and numbers[i] for i in columns):
                first_designs.append(line)
                return
            if not any(numbers):
                columns = named or columns
            elif sum(numbers) > len(cells) / 2 and not named:
                return
            if cells:
                yield (len(named), line, len(cells)), separator, (line, cells)

    candidates = [header for separator in _SEPARATORS for header in headers(separator)]
    candidates = [header for header in candidates if header[2][0] < min(first_designs, default=math.inf)]
    (count, *_), separator, (line, cells) = max(candidates, key=lambda header: header[0], default=((0,), ",", (1, [])))
    if not count:
        first = next((cell for _, _, (_, cells) in candidates for cell in cells if cell), None)
        hint = "" if first is None else f" The first line has an {unknown('parameter', first, parameters)}"
        raise ModelError(f"there is no header that names a parameter: {', '.join(parameters)}.{hint}")
    # In a table of one column, a comma can only be part of a number.
    separator = ";" if len(cells) == 1 else separator
    rows = list(_rows(text, separator, line + 1))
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
            raise ModelError(f"line {line}: a quote opens a cell that is not closed. {_QUOTING}") from None
        bare = [[cell.strip(' "') for cell in part.split(separator)] for part in quoted]
        whole = [row for row in bare if len(row) > max(columns)]
        if sum(any(_is_number(row[i]) for i in columns) for row in whole) > 1:
            raise ModelError(f"line {line}: a quote opens a cell that runs on into the next designs. {_QUOTING}")


def _is_number(cell: str) -> bool:
    return any(style.fullmatch(_plain(cell)) for style in _STYLES.values())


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


def _pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:nan|inf)", re.ASCII)


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _numbers(columns: dict[str, list[str]], lines: list[int], separator: str) -> dict[str, np.ndarray]:
    """One decimal mark holds for the whole table. If both would do, they must agree, or a comma separates the cells."""
    plain = {name: [_plain(cell) for cell in cells] for name, cells in columns.items()}
    marks, doubt = list(_STYLES), None
    for name, cells in plain.items():
        for line, cell in zip(lines, cells, strict=True):
            fitting = [mark for mark in marks if _STYLES[mark].fullmatch(cell)]
            if not fitting:
                mixed = any(style.fullmatch(cell) for style in _STYLES.values())
                cause = "has another decimal mark than the numbers before it" if mixed else "is not a number"
                raise ModelError(
                    f'line {line}, column "{name}": ' + (f'"{cell:.40}" {cause}.' if cell else "it is empty.")
                )
            if doubt is None and ("," in cell or ("." in cell and separator == ";" and len(plain) > 1)):
                doubt = f'line {line}, column "{name}": "{cell}"'
            marks = fitting
    if len(marks) > 1 and doubt:
        raise ModelError(
            f"{doubt} could have a decimal mark or a thousands separator. "
            "Write it with four decimals, or with no thousands separator."
        )
    digits = str.maketrans(marks[0], ".", " '’" + ".,".replace(marks[0], ""))
    return {name: np.array([float(cell.translate(digits)) for cell in cells]) for name, cells in plain.items()}


def _plain(cell: str) -> str:
    """The text with ordinary digits, spaces and minus signs. NFKC alone would read 10² as 102."""
    if cell.isascii():
        return cell
    wide = (unicodedata.normalize("NFKC", c) if unicodedata.category(c) != "No" else c for c in cell)
    return "".join(wide).replace("−", "-")
