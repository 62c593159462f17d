"""The rows and the numbers of CSV, as people and spreadsheets save it."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from jaxbeam.errors import ModelError

SEPARATORS = ",;\t|"
QUOTING = 'Close the quote or remove it, and write out what a ditto mark (") stands for.'

Row = tuple[int, list[str]]  # with the number of its line


def rows_of(text: str, separator: str, first: int = 1) -> Iterator[Row]:
    """The rows from line `first` on. A row has the number of the line on which it starts."""
    lines = itertools.islice(io.StringIO(text), first - 1, None)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"), first
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        hint = f" {QUOTING}" if first + reader.line_num > line + 1 else ""
        raise ModelError(f"line {line}: {error}.{hint}") from None


def is_number(cell: str) -> bool:
    return any(style.fullmatch(_plain(cell)) for style in _STYLES.values())


def _pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:nan|inf)", re.ASCII)


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def numbers_of(columns: dict[str, list[str]], lines: list[int], separator: str) -> dict[str, np.ndarray]:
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
