"""Plain data as TOML, with a line for each entry of a table. The libraries spread every list over many lines."""

import json
import re
from collections.abc import Mapping
from typing import Any


def toml_text(document: Mapping[str, Any]) -> str:
    """At the top level a dictionary is a table, and a list is an array of tables."""
    blocks = [_entries({key: value for key, value in document.items() if not isinstance(value, dict | list)})]
    for key, value in document.items():
        if isinstance(value, dict):
            blocks.append(f"[{key}]\n{_entries(value)}")
        elif isinstance(value, list):
            blocks += [f"[[{key}]]\n{_entries(table)}" for table in value]
    return "\n".join(blocks)


def _entries(table: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {inline(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else inline(key)


def inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
