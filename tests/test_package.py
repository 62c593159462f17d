"""Importing, the layers of the source, and the examples."""

import ast
import graphlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxbeam as jb

ROOT = Path(__file__).parents[1]
# A module may import from its own entry, and from those before it.
LAYERS = {
    "jaxbeam": "errors numerics limits runtime model elements results assembly solvers analyses studies files "
    "report __init__ cli __main__",
}


def python(code, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"} | variables
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)


def test_import_turns_on_float64_and_loads_no_heavy_library():
    heavy = "{'matplotlib', 'pydantic', 'tomllib', 'xarray', 'zarr', 'dask', 'optax', 'pint'} & set(sys.modules)"
    assert python(f"import sys, jax, jaxbeam; print(jax.numpy.ones(1).dtype, {heavy})").stdout == "float64 set()\n"


def test_an_analysis_in_float32_is_an_error():
    done = python("import jaxbeam as jb; jb.transfer([0] * 6, jb.Span(1, 1))", JAX_ENABLE_X64="0")
    assert "needs float64" in done.stderr


def imports():
    """Of each module, those that it imports from jaxbeam, but for types alone."""
    files = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in (ROOT / "jaxbeam").rglob("*.py")}

    def named(node):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            return set()
        if not isinstance(node, ast.Import | ast.ImportFrom):
            return {name for child in ast.iter_child_nodes(node) for name in named(child)}
        full = [".".join(filter(None, (getattr(node, "module", None), alias.name))) for alias in node.names]
        ways = [
            (name, name.rpartition(".")[0], f"{name}.__init__", f"{name.rpartition('.')[0]}.__init__") for name in full
        ]
        return {next(filter(files.__contains__, way)) for way in ways if way[0].startswith("jaxbeam")}

    return {name: named(ast.parse(file.read_text("utf-8"))) for name, file in files.items()}


def test_imports_point_one_way():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()  # which raises at a cycle
    for package, entries in LAYERS.items():
        inside = {name: name.split(".")[package.count(".") + 1] for name in graph if name.startswith(package + ".")}
        rank = {name: entries.split().index(entry) for name, entry in inside.items()}
        upwards = [(name, other) for name in rank for other in graph[name] & rank.keys() if rank[other] > rank[name]]
        assert not upwards


def test_lapack_is_called_through_one_module():
    """Any other call could deadlock XLA's threads."""
    direct = re.compile(r"\b(jnp|lax|scipy)\.linalg\.(?!norm\b)\w|from jax\S*linalg import (?!block_diag\n)")
    files = [file for file in (ROOT / "jaxbeam").rglob("*.py") if direct.search(file.read_text("utf-8"))]
    # The first only lowers a call, so that JAX loads LAPACK, and the second calls SciPy.
    assert sorted(file.name for file in files) == ["background.py", "factorisations.py", "lapack.py"]


def test_every_example_loads_and_the_readmes_balances():
    assert all(jb.load(file).title for file in (ROOT / "examples").iterdir() if file.suffix in (".toml", ".json"))
    np.testing.assert_allclose(jb.run(ROOT / "examples" / "fishing_rod.toml").reaction("grip")[:2], (-3, 14), rtol=1e-9)


def test_an_analysis_takes_from_another_only_its_public_function():
    def family(module):
        return module.split(".")[2]

    for file in (ROOT / "jaxbeam" / "analyses").rglob("*.py"):
        shared = ("damping", "driver", "registry", family(".".join(file.relative_to(ROOT).parts)))
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxbeam.analyses."):
                assert family(node.module) in shared or {alias.name for alias in node.names} <= set(jb.__all__), file
