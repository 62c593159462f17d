"""What the last release offered and wrote must go on working. `python tests/test_released.py` records a release."""

import enum
import inspect
import json
from pathlib import Path

import pytest

import jaxbeam as jb

FOLDER = Path(__file__).parent / "released"
FILES = sorted(FOLDER.glob("*.toml"))


def interface():
    """Of each public name, and each public method: the values of an enumeration, or the parameters."""
    found = {}
    for name in jb.__all__:
        item = getattr(jb, name)
        methods = inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else []
        for key, own in [(name, item), *((f"{name}.{key}", own) for key, own in methods if key[0] != "_")]:
            if isinstance(own, enum.EnumType):
                found[key] = [f"{member.name}={member.value}" for member in own]
            elif getattr(own, "__module__", None) and own.__module__.startswith("jaxbeam") and callable(own):
                # No user builds a result or an error.
                is_given = inspect.isclass(own) and (issubclass(own, Exception) or hasattr(own, "to_dict"))
                parameters = [] if is_given else inspect.signature(own).parameters.values()
                found[key] = ["*" * (p.kind >= p.KEYWORD_ONLY) + p.name for p in parameters]
    return found


def keys(item, path=""):
    """The paths of the values in a result's JSON. The first row stands for a list."""
    if isinstance(item, dict):
        return {own for key, value in item.items() for own in keys(value, f"{path}.{key}")}
    return keys(item[0], f"{path}.0") if isinstance(item, list) and item else {path}


def test_every_name_keeps_its_parameters():
    now = interface()
    for name, released in json.loads((FOLDER / "interface.json").read_text()).items():
        in_order = [word for word in released if word[0] != "*"]
        assert now[name][: len(in_order)] == in_order, name
        assert {word.lstrip("*") for word in released} <= {word.lstrip("*") for word in now[name]}, name


@pytest.mark.parametrize("file", FILES, ids=[file.stem for file in FILES])
def test_a_model_file_runs_and_its_result_keeps_its_keys(file):
    assert set(file.with_suffix(".keys").read_text().split()) <= keys(jb.run(file).to_dict())


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(words)}" for name, words in interface().items())
    (FOLDER / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for file in FILES:
        file.with_suffix(".keys").write_text("\n".join(sorted(keys(jb.run(file).to_dict()))) + "\n")
