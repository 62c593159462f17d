"""From a TOML or JSON file to plain Python data."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from jaxbeam.errors import ModelError

# UTF-32's marks come first, because the little-endian one starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_document(path: Path) -> Any:
    suffix, raw = path.suffix.lower(), read_bytes(path)
    if suffix not in (".toml", ".json"):
        raise ModelError("the name of a model file must end in .toml or .json.")
    text = decode(raw)
    try:
        return tomllib.loads(text) if suffix == ".toml" else json.loads(text, object_pairs_hook=_without_repeats)
    except tomllib.TOMLDecodeError as error:
        last = f"line {len(text.splitlines())}, the end of the file"
        raise ModelError(f"syntax error: {str(error).replace('end of document', last)}.") from None
    except json.JSONDecodeError as error:
        raise ModelError(f"syntax error: {error.msg} (at line {error.lineno}, column {error.colno}).") from None
    except RecursionError:
        raise ModelError("syntax error: the brackets are nested too deeply.") from None


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot read the file: {error.strerror}.") from None


def decode(raw: bytes) -> str:
    """With every line ending in a line feed."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"line {line} is not in UTF-8, and a code page cannot be told. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise ModelError("the file is not text, or is UTF-16 without a byte-order mark. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON lets a later key replace an earlier one, which would drop a node or a load in silence."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f'the key "{key}" appears twice in one table.')
        table[key] = value
    return table
