"""From a TOML or JSON file to plain Python data."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxbeam import limits
from jaxbeam.errors import ModelError
from jaxbeam.files.decoding import read_text

# Strings and comments, in which nothing else counts.
_QUOTED = r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|\'\'\'.*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|\#[^\n]*+'''
_STRUCTURE = re.compile(rf"{_QUOTED}|([][{{}}.,=\n])", re.DOTALL)
_BARE = re.compile(rf"{_QUOTED}|([\w\u0300-\u036f-]++)(?=[^\S\n]*+([=.\]]?))|[\xa0\u3000]", re.DOTALL)


def read_document(path: Path) -> Any:
    suffix, text = path.suffix.lower(), read_text(path, limits.MODEL_BYTES)
    if suffix not in (".toml", ".json"):
        raise ModelError("the name of a model file must end in .toml or .json.")
    _check_nesting(text)
    try:
        return _toml(text) if suffix == ".toml" else json.loads(text, object_pairs_hook=_without_repeats)
    except tomllib.TOMLDecodeError as error:
        last = f"line {len(text.splitlines())}, the end of the file"
        raise ModelError(f"syntax error: {str(error).replace('end of document', last)}.") from None
    except json.JSONDecodeError as error:
        raise ModelError(f"syntax error: {error.msg} (at line {error.lineno}, column {error.colno}).") from None
    except ModelError:
        raise
    except ValueError:
        raise ModelError("a whole number has thousands of digits.") from None


def _check_nesting(text: str) -> None:
    """Limit the depth of brackets, and of the dots in one key."""
    depth = dots = 0
    for token in _STRUCTURE.finditer(text):
        if (sign := token[1]) is not None:
            depth, dots = depth + (sign in "[{") - (sign in "]}"), dots + 1 if sign == "." else 0
            if max(depth, dots) > limits.NESTING:
                line = text.count("\n", 0, token.start()) + 1
                raise ModelError(f"line {line} is nested too deeply. The limit is {limits.NESTING} levels.")


def _toml(text: str) -> dict[str, Any]:
    """Beyond the standard, a bare key may be in any script, true and false in any case, and a space of any kind."""

    def standard(token: re.Match[str]) -> str:
        word, follows = token.groups()
        if token[0].isspace():
            return " "
        if word and follows and not word.isascii():
            return f'"{word}"'
        return word.lower() if word and follows in ("", "]") and word.lower() in ("true", "false") else token[0]

    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_BARE.sub(standard, text))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON lets a later key replace an earlier one, which would drop a node or a load in silence."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f'the key "{key}" appears twice in one table.')
        table[key] = value
    return table
