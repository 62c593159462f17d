"""A record of a value against time: CSV, columns of numbers, or PEER's AT2. What is in doubt is refused."""

import collections
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbeam import limits
from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.csv_text import Row, is_number, numbers_of, rows_of
from jaxbeam.files.decoding import read_text
from jaxbeam.files.units import Dimension, Units

_TIME, _ACCELERATION = Dimension(time=1), Dimension(0, 1, -2)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_PEER_SIZES = re.compile(rf"NPTS\s*=\s*(\d+)\s*,?\s*DT\s*=\s*({_NUMBER})|^\s*(\d+)\s+({_NUMBER})\s+NPTS\s*,\s*DT", re.I)
# The units of acceleration that are known without brackets, in a heading or a title.
_USUAL = r"%\s*g|m?g|gals?|(?:[cm]?m|in|ft)\s*(?:/\s*s(?:ec)?\s*(?:\^?2|²|\*\*2|/\s*s(?:ec)?)|[_ ]s2|ps2)"
_IN_TITLE = re.compile(rf"(?:\bunits?\W*(?:of|are|is)?\W*|\bin\s+|[(\[]\s*)({_USUAL})(?![\w/])", re.I)
_IN_HEADING = re.compile(rf"[(\[]\s*(?:in\s+)?([^)\]]*?)\s*[)\]]|(?:^|[\s_,/])({_USUAL}|m?s|sec|seconds|min)$", re.I)
_TIMES = re.compile(r"(t|time\w*|zeit|temps|tiempo|sec\w*|period\w*|時間|時刻|周期)(?![a-z])", re.I)
_INDEX = re.compile(r"(#|no\.?|nr\.?|n|i|index|step|point|sample)?$", re.I)
_OTHER_MOTION = re.compile(r"\b(vel|disp)", re.I)
_FREQUENCY = re.compile(r"freq|\bhz\b", re.I)
_SPOILED = re.compile(r"\d|^#\w|^\W*(\w|n/?a|null|none)?\W*$", re.I)  # a number, or what is left in its place
_BRACKETS = str.maketrans("【〔{<】〕}>∕", "(((())))/")
_SEPARATORS = ";\t|, "
_PROBED = 300  # lines, by which the separator is chosen


class _Column(NamedTuple):
    values: Float[np.ndarray, " row"]
    heading: str = ""


def read_record(
    path: str | os.PathLike[str],
    *,
    units: Mapping[str, str] | None = None,
    given_in: str | None = None,
    step: float | None = None,
    column: str | int | None = None,
) -> Float[np.ndarray, "row 2"]:
    """The rows of a time and an acceleration in a CSV or AT2 file, as `ground` and `spectrum` take them.

    Args:
        path: The file.
        units: The model's, such as `{"force": "kN", "length": "m"}`. A record that has units is converted to them.
        given_in: The units of the record, such as "g" or "cm/s^2", if it does not say.
        step: That of time, for a record that has no column of times.
        column: Its heading, or its number from 1, if the file has several.
    """
    return read_table(Path(path), Units(None if units is None else dict(units)), _ACCELERATION, given_in, step, column)


def read_table(path: Path, units: Units, dimension: Dimension, given_in: Any, step: Any, column: Any) -> np.ndarray:
    """The values have this `dimension`."""
    try:
        step = None if step is None else limits.require_number("step", step, positive=True)
        if not isinstance(given_in, str | None) or isinstance(column, bool) or not isinstance(column, str | int | None):
            raise ModelError("the units of a record are text, and its column is a heading or a number.")
        text = read_text(path, limits.MODEL_BYTES)
        lines = text.split("\n")
        sizes = next((i for i, line in enumerate(lines[:20]) if _PEER_SIZES.search(line)), None)
        is_peer = sizes is not None and not any(mark in "".join(lines[sizes + 1 : sizes + 4]) for mark in ",;")
        title, times, values = (
            _peer(lines, sizes, step) if is_peer and sizes is not None else _table(text, step, column)
        )
        if dimension == _ACCELERATION and _OTHER_MOTION.search(values.heading):
            raise ModelError(f'"{values.heading}" is no acceleration.')
        if _FREQUENCY.search(times.heading):
            raise ModelError(f'"{times.heading}" is no time and no period.')
        for row in np.flatnonzero(~np.isfinite(times.values + values.values))[:1]:
            raise ModelError(f"row {row + 1} of the record is not finite.")
        for row in np.flatnonzero(np.diff(times.values) <= 0)[:1]:
            raise ModelError(f"the times must ascend, but {times.values[row + 1]:g} follows {times.values[row]:g}.")
        named = {name for name in (given_in, _unit_of(values.heading)) if name}
        named = named or {found[1] for found in _IN_TITLE.finditer(title) if dimension == _ACCELERATION}
        scales = {name: _scale(name, units, dimension) for name in named}
        if scales and np.ptp(list(scales.values())) > 1e-9 * max(scales.values()):
            raise ModelError(f"its units are given both as {' and as '.join(map(repr, sorted(scales)))}.")
        of_time = _unit_of(times.heading)
        # Seconds are the unit of time unless a model says otherwise.
        per_time = (
            _scale(of_time, units if units.names else Units({"force": "N", "length": "m"}), _TIME) if of_time else 1
        )
        return np.column_stack([per_time * times.values, next(iter(scales.values()), 1.0) * values.values])
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _unit_of(heading: str) -> str | None:
    found = [match[1] or match[2] for match in _IN_HEADING.finditer(heading.strip())]
    return found[-1] if found and found[-1] not in (None, "-", "1") else None


def _scale(name: str, units: Units, dimension: Dimension) -> float:
    word = re.sub(r"\s", "", name)
    if re.fullmatch(_USUAL, name, re.I):
        word = re.sub(r"(/s(ec)?/s(ec)?|_s2|ps2|(?<!/)s2|/sec(\^?2|²))$", "/s^2", word.lower()).replace("gals", "gal")
    size, word = {"%g": (0.01, "g"), "mg": (0.001, "g")}.get(word, (1.0, word))
    if dimension != Dimension() and not units.names:
        raise ModelError(f'the record is in "{name}", so the model needs its [units], to which it is converted.')
    return size * units.convert(f"1 {word}", dimension)


def _peer(lines: list[str], sizes: int, step: float | None) -> tuple[str, _Column, _Column]:
    """The values follow one another along the lines, and may touch."""
    count, own = (group for group in _PEER_SIZES.search(lines[sizes]).groups() if group)  # pyright: ignore[reportOptionalMemberAccess]
    numbers = []
    for number, line in enumerate(lines[sizes + 1 :], sizes + 2):
        cells = re.sub(r"(?<=[\d.])-", " -", line.replace("\x1a", "")).split()
        for cell in (cell for cell in cells if not re.fullmatch(_NUMBER, cell, re.ASCII)):
            raise ModelError(f'line {number}: "{cell:.40}" is not a number.')
        numbers += [float(cell.lower().replace("d", "e")) for cell in cells]
    if len(numbers) < int(count) or any(numbers[int(count) :]) or not numbers:
        raise ModelError(f"it has {len(numbers):,} values, and its header says {int(count):,}.")
    if step is not None:
        raise ModelError(f"it has its own step, {float(own):g}. Leave step out.")
    title = "\n".join(lines[:sizes])
    kind = next((line.strip() for line in lines[:sizes] if re.search(r"time\s+(series|history)", line, re.I)), "")
    units = re.search(r"units\s+of\s+(\S+?)\.?(?:\s|,|$)", title, re.I)
    heading = f"{kind.split(' ')[0]} ({units[1] if units else 'g'})"
    return "", _Column(float(own) * np.arange(int(count)), "(s)"), _Column(np.array(numbers[: int(count)]), heading)


def _split(text: str, separator: str, first: int = 1) -> list[Row]:
    if separator == " ":
        rows = [(number, line.split()) for number, line in enumerate(text.split("\n"), 1) if number >= first]
    else:
        rows = [(number, [cell.strip() for cell in cells]) for number, cells in rows_of(text, separator, first)]
    return [(number, cells) for number, cells in rows if any(cells)]


def _width(cells: list[str]) -> int:
    """How many numbers a row of data has; and zero for any other row."""
    count = sum(map(is_number, cells))
    return count if 2 * count > sum(map(bool, cells)) else 0


def _layout(text: str, is_one_column: bool) -> tuple[str, int]:
    """The separator by which most lines are data, and the first of them. Each is read alone, for a title's quote."""
    found = []
    for separator in _SEPARATORS:
        lines = enumerate(text.split("\n", _PROBED)[:_PROBED], 1)
        widths = {number: _width(cells) for number, line in lines for _, cells in _split(line[:10_000], separator)}
        for width, count in collections.Counter(filter(None, widths.values())).most_common(1):
            first = next(number for number, each in widths.items() if each == width)
            found.append(((count, (width == 1) == is_one_column), separator, first))
    if not found:
        raise ModelError("there are no rows of numbers.")
    return max(found, key=lambda each: each[0])[1:]


def _table(text: str, step: float | None, column: str | int | None) -> tuple[str, _Column, _Column]:
    separator, first = _layout(text, step is not None and column is None)
    rows = _split(text, separator, first)
    above = [unicodedata.normalize("NFKC", line).translate(_BRACKETS) for line in text.split("\n", first)[: first - 1]]
    # Some files close with a line of words.
    if not re.search(r"\d", "".join(rows[-1][1])) and len(list(filter(None, rows[-1][1]))) == 1:
        rows.pop()
    width = max(len(cells) for _, cells in rows)
    used = [i for i in range(width) if any(i < len(cells) and is_number(cells[i]) for _, cells in rows)]
    headings = _headings(above, separator, used, len(rows[0][1]))
    has_spare = len(used) > 2 - (step is not None) and any(headings.values())
    if has_spare and _INDEX.match(headings[used[0]]) and _counts_rows(rows, used[0]):
        used = used[1:]

    times = next((i for i in used if _TIMES.match(headings[i])), None if step is not None else used[0])
    if times is not None and step is not None:
        raise ModelError(f'it has the column "{headings[times]}". Leave step out.')
    chosen = _chosen({i: headings[i] for i in used if i != times}, column, step)
    names = {
        i: headings[i] if list(headings.values()).count(headings[i]) == 1 and headings[i] else str(i + 1) for i in used
    }
    cells = {names[i]: [row[i] if i < len(row) else "" for _, row in rows] for i in (times, chosen) if i is not None}
    *ticks, values = numbers_of(cells, [line for line, _ in rows], separator).values()
    ticks = _Column(ticks[0], headings[times]) if times is not None else _Column((step or 0) * np.arange(len(values)))
    return "\n".join(above), ticks, _Column(values, headings[chosen])


def _counts_rows(rows: list[Row], column: int) -> bool:
    cells = [row[column] for _, row in rows if column < len(row)]
    return any(cells == [str(first + i) for i in range(len(rows))] for first in (0, 1))


def _headings(above: list[str], separator: str, used: list[int], width: int) -> dict[int, str]:
    """From the last line above the data, or the last two if the second has the units alone."""
    _require_no_data(above, separator, width)
    lines = [line.lstrip("#%! ") for line in above if line.strip(f"#%!-=_ {separator}")][-2:]
    # Between spaces, a unit in brackets belongs to the word before it.
    lines = [re.sub(r"(?<=[^\s)\]])\s+(?=[(\[])", "", line) if separator == " " else line for line in lines]
    rows = [cells for line in lines for _, cells in _split(line, separator)]
    rows = [cells for cells in rows if max(used) < len(cells) <= width + 1 and not any(map(is_number, cells))]
    if len(rows) == 2 and re.fullmatch(rf"[(\[]?({_USUAL})[)\]]?|[(\[].*[)\]]", rows[1][used[-1]], re.I):
        return {i: f"{rows[0][i]} ({rows[1][i].strip('()[]')})" for i in used}
    return {i: rows[-1][i] if rows else "" for i in used}


def _require_no_data(above: list[str], separator: str, width: int) -> None:
    """A first row that is spoiled must not pass for a title."""
    rows = [(number, cells) for number, line in enumerate(above, 1) for _, cells in _split(line, separator)]
    has_words = [not any(map(is_number, cells)) for _, cells in rows]
    last = max((i for i, is_text in enumerate(has_words) if is_text), default=-1)
    is_headed = any(_TIMES.match(cell) for _, cells in rows[max(last - 1, 0) : last + 1] for cell in cells)
    for number, cells in rows[last + 1 :]:
        is_spoiled = len(cells) == width and all(_SPOILED.search(cell) for cell in cells)
        if is_spoiled or (is_headed and len(cells) <= width and not cells[0].startswith(("# ", "%", "!"))):
            raise ModelError(f'line {number}: "{above[number - 1]:.60}" is neither a header nor a row of numbers.')


def _chosen(headings: dict[int, str], column: str | int | None, step: float | None) -> int:
    if not headings:
        raise ModelError("it has one column of numbers. Give the step of time between them.")
    if isinstance(column, str):
        folded = {i: re.sub(r"\s*[(\[].*", "", heading).casefold() for i, heading in headings.items()}
        matches = [i for i in headings if column.casefold() in (folded[i], headings[i].casefold())]
        if len(matches) != 1:
            raise ModelError(
                f'the column "{column}" appears twice.' if matches else unknown("column", column, headings.values())
            )
        return matches[0]
    if column is None and len(headings) == 1:
        return next(iter(headings))
    if column is None or column - 1 not in headings:
        listed = ", ".join(f'{i + 1} "{heading}"' if heading else str(i + 1) for i, heading in headings.items())
        raise ModelError(f"name one of its columns of values: {listed}." + " Or leave step out." * (step is not None))
    return column - 1
