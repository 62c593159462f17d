"""Each notebook runs in a kernel, and then a cell of ours checks its numbers."""

from importlib.metadata import version
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from scipy.optimize import brentq, minimize

FOLDER = Path(__file__).parents[1] / "notebooks"
CHECKS = {
    "building": """
        close([totals.fx["storm x"], totals.fy["storm y"]], [-1.5 * 105, -1.5 * 180])
        close(totals.fz["floors"] - totals.fz["storm x"], 0.45 * 3 * 18 * 10 * 3)
        close(slopes.sum(), (sway(np.full(len(bent), 1.001)) - sway(np.full(len(bent), 0.999))) / 0.002, rtol=1e-5)
        assert jb.load("office.toml") == building and "kN" in open("office_report.html", encoding="utf-8").read()
    """,
    "design": """
        assert strongest.status == "converged" and strongest.violation < 1e-7
        close(-strongest.value, STRONGEST, rtol=2e-6)
        assert confirmed.kind == "flutter" and confirmed.factor > 3 * 20.05095
        close(first_growing, confirmed.factor, rtol=2e-3)
        close(lightest.value, programme.fun, rtol=1e-6)
        close(lightest.x, programme.x[:3], rtol=1e-5)
        close([fitted.x["force"], fitted.x["EI"]], [3, 2], rtol=1e-6)
        close(by_scipy.x, [3, 2], rtol=1e-5)
    """,
    "soft_rod": """
        close(found, TRUE, rtol=0.05)
        assert (abs(np.log(found / TRUE)) < 4 * spread).all()
    """,
    "stability_map": """
        assert (data.error == "").all() and residual.count() > 500 and abs(residual).max() < 1e-7
        close(data.factor.sel(spring=0, share=0), np.pi**2 / 4, rtol=1e-8)
        assert (data.flutters.sel(spring=0) == (data.share > 0.5)).all()
    """,
    "tuned_mass_damper": """
        close(modal_mass, 0.785 * 15, rtol=1e-8)
        close(best.x["tuning"], 1 / 1.03, rtol=2e-3)
        close([best.x["ratio"], best.x["peak"]], [0.1045, 8.226], rtol=0.02)
        close(peaks["no damper"], static * 100 * (1 - np.exp(-0.075 * natural)), rtol=0.01)
    """,
    "large_displacements": """
        close([end.x, end.y], [0.8433458226, -0.4945178827], rtol=2e-6)
        close(cantilever.reaction("A").mz, -state[5], rtol=1e-5)
        assert 6 <= np.log2(errors[-2] / errors[-1]) < 7
        assert np.isclose(found[distinct, 1], -36.288 / 2).sum() >= 2
    """,
    "beam_columns": """
        close(turning[0, 2::6], closed, rtol=1e-10)
        close([30 * by_axial[0], 420 * by_bed[0]], [[36, 3, -36, 3], [156, 22, 54, -13]], rtol=1e-10)
        close(under_wheel, endless, rtol=1e-7)
        close(data.factor, (waves**2 + data.bed.values / waves**2).min(axis=0), rtol=1e-10)
    """,
    "plastic_hinges": """
        close(clamped.events.factor, [9 / 4, 81 / 28, 3], rtol=1e-7)
        close(travelling.factor, 16 / 9, rtol=1e-9)
        close(data.collapse, 6 / (data.at * (3 - data.at)), rtol=1e-9)
    """,
    "flutter": """
        close(table["five elements"], table["paper"], atol=0.005)
        close(table["jaxbeam"], table["paper"], rtol=0.005)
        close(torques, [0.710, 1.157], atol=0.0005)
    """,
}


def strongest_column(pieces=16):
    """By SciPy alone. Along a piece the distance y from the line of thrust obeys A² y″ + P y = 0."""

    def at_tip(load, areas):
        y, slope = 1.0, 0.0
        for k in np.sqrt(load) / areas:
            cos, sin = np.cos(k / pieces), np.sin(k / pieces)
            y, slope = y * cos + slope * sin / k, slope * cos - y * k * sin
        return y

    def weakness(areas):
        return -brentq(at_tip, 0.1, 5.0, (areas / areas.mean(),), xtol=1e-14)

    return -minimize(weakness, np.linspace(1.3, 0.5, pieces), bounds=[(0.2, 2)] * pieces, tol=1e-13).fun


def pictures(notebook):
    outputs = (output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ()))
    return sum("image/png" in data or "image/png" in data.get("text/html", "") for data in outputs)


def test_every_notebook_is_checked():
    assert {file.stem for file in FOLDER.glob("*.ipynb")} == set(CHECKS)


def test_a_sweep_shows_its_progress_in_a_kernel():
    cell = nbformat.v4.new_code_cell("import jaxbeam as jb; data = jb.sweep(lambda a: a, {'a': [1.0, 2.0, 3.0]})")
    notebook = nbclient.NotebookClient(nbformat.v4.new_notebook(cells=[cell])).execute()
    assert "/3 [" in str(notebook.cells[0].outputs)


def test_a_long_wait_is_explained_in_a_kernel():
    code = "import time; from jaxbeam.runtime.progress import waiting\nwith waiting(lambda: 'why'): time.sleep(3)"
    notebook = nbclient.NotebookClient(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])).execute()
    assert "jaxbeam: why" in str(notebook.cells[0].outputs)


# The searches and sweeps in them are compiled, which takes minutes.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name,
            marks=pytest.mark.slow if name in ("design", "soft_rod", "tuned_mass_damper") else pytest.mark.compiled,
        )
        for name in CHECKS
    ],
)
def test_notebook(name, tmp_path, monkeypatch):
    if name == "building":
        pytest.importorskip("structuralcodes")
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    saved = pictures(notebook)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import gc; gc.set_threshold(200_000, 50, 100)"))
    given = "close = np.testing.assert_allclose" + (f"; STRONGEST = {strongest_column()}" if name == "design" else "")
    notebook.cells += map(nbformat.v4.new_code_cell, [given, CHECKS[name]])
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    if version("jaxlib").startswith("0.10."):
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    monkeypatch.setenv("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    # IPython prints an error in a display, and goes on.
    assert not [out for cell in notebook.cells for out in cell.get("outputs", ()) if out.output_type == "error"]
    assert pictures(notebook) == saved > 0
