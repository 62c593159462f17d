"""Importing, the layers of the source, and the examples."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxbeam as jb

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "limits",
    "numerics",
    "model",
    "elements",
    "analyses",
    "studies",
    "files",
    "report",
    "__init__",
    "cli",
    "__main__",
]


def python(code, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"} | variables
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)


def test_import_turns_on_float64_and_loads_no_heavy_library():
    heavy = "{'matplotlib', 'pydantic', 'tomllib', 'xarray', 'zarr', 'dask', 'optax', 'pint'} & set(sys.modules)"
    assert python(f"import sys, jax, jaxbeam; print(jax.numpy.ones(1).dtype, {heavy})").stdout == "float64 set()\n"


def test_an_analysis_in_float32_is_an_error():
    done = python("import jaxbeam as jb; jb.transfer([0] * 6, jb.Span(1, 1))", JAX_ENABLE_X64="0")
    assert "needs float64" in done.stderr


def test_imports_point_one_way():
    for file in (ROOT / "jaxbeam").rglob("*.py"):
        own = LAYERS.index(file.relative_to(ROOT).parts[1].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxbeam."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{file.name} imports {node.module}"


def test_every_example_loads_and_the_readmes_balances():
    assert all(jb.load(file).title for file in (ROOT / "examples").iterdir() if file.suffix in (".toml", ".json"))
    np.testing.assert_allclose(jb.run(ROOT / "examples" / "fishing_rod.toml").reaction("grip")[:2], (-3, 14), rtol=1e-9)


PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_give_the_values_in_their_comments(page):
    names, checked = {}, 0
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names)
        for expression, shown in re.findall(r"^(\S.*?)  # (-?\d+\.\d+)$", block, re.MULTILINE):
            assert f"{eval(expression, names):.{len(shown.partition('.')[2])}f}" == shown
            checked += 1
    assert checked
