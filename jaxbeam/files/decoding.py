"""From the bytes of a file to its text."""

import codecs
import re
from pathlib import Path

from jaxbeam.errors import FileWarning, ModelError, warn

# UTF-32's marks come first, because the little-endian one starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

_ACCENTED = "À-ÖØ-öø-ÿœ"
_SIGNS = "\xa0°±²³µ·×÷½¼¾€£§©«»‘’“”„–—…•ºª¿¡"
# What Western text does not have: a foreign sign, a word of accents alone, or a sign where a letter would be.
_NOT_WESTERN = re.compile(
    rf"[^\0-\x7f{_ACCENTED}{_SIGNS}]|[{_ACCENTED}]{{4}}|(?<![A-Za-z{_ACCENTED}])[{_ACCENTED}]{{2,}}(?![A-Za-z{_ACCENTED}])"
    rf"|[‘“”„–—…•][{_ACCENTED}]|[‘’“”„–—…•][‘’“”„–—…•@\\^_`{{|}}~]|•\S"
    rf"|[A-Za-z{_ACCENTED}][±²³½¼¾£¿¡][a-z{_ACCENTED}]"
)
_JAPANESE = re.compile("[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]")


def read_text(path: Path, most: int) -> str:
    """The text, with every line ending in a line feed. The file may have `most` bytes."""
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise ModelError(f"cannot read the file: {error.strerror}.") from None
    if len(raw) > most:
        raise ModelError(f"the file is larger than the limit, {most // 2**20} MB.")
    return _decoded(raw, path).replace("\r\n", "\n").replace("\r", "\n")


def _decoded(raw: bytes, path: Path) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None) or _unmarked_utf16(raw)
    if b"\0" in raw and marked in (None, "utf-8-sig"):
        raise ModelError("the file is not text. Save it as TOML, JSON or CSV, in UTF-8.")
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    if marked:
        raise ModelError(f"the file starts as {marked.upper()}, but line {line} is not. Save it again as UTF-8.")
    readings = {name: text for name, read in _CODE_PAGES.items() if (text := read(raw)) is not None}
    # A file that has UTF-8 in it too has been put together from two encodings.
    if len(readings) != 1 or len(re.findall(r"[^\0-\x7f]", raw.decode(errors="ignore"))) > _stray(readings):
        raise ModelError(f"line {line} is not in UTF-8, and its code page cannot be told. Save the file as UTF-8.")
    ((name, text),) = readings.items()
    advice = "If a name comes out wrong, save it as UTF-8."
    warn(f"{path} is not in UTF-8, and is read as {name}. {advice}", FileWarning)
    return text


def _stray(readings: dict[str, str]) -> int:
    """How many characters may be valid UTF-8 by chance: in Shift JIS, many pairs of bytes are."""
    return sum(len(_JAPANESE.findall(text)) for text in readings.values())


def _unmarked_utf16(raw: bytes) -> str | None:
    """Most of a file is ASCII, so every other byte is zero."""
    even, odd = (raw[i:2000:2].count(0) for i in range(2))
    return None if max(even, odd) <= min(len(raw), 2000) / 4 else "utf-16-le" if odd > even else "utf-16-be"


def _western(raw: bytes) -> str | None:
    text = raw.decode("cp1252", "replace")
    return None if _NOT_WESTERN.search(text) else text


def _japanese(raw: bytes) -> str | None:
    """Other text reads as rare kanji, or as single ones in the middle of Latin words."""
    text = raw.decode("cp932", "replace")
    matches = _JAPANESE.findall(text)
    common = sum(character.encode("cp932")[0] <= 0x98 for character in matches)
    inside_words = len(re.findall(r"[a-z][^\0-\x7f](?![^\0-\x7f])|(?<![^\0-\x7f])[^\0-\x7f][a-z]", text))
    fits = "\ufffd" not in text and 2 * common > len(re.findall(r"[^\0-\x7f]", text)) and inside_words < len(matches)
    return text if fits else None


_CODE_PAGES = {"Windows-1252": _western, "Shift JIS": _japanese}
