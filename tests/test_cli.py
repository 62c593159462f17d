"""The command line, its tables and its plots."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import cubic_elements
import jax
import matplotlib.image
import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.cli import main
from jaxbeam.files.writing import replacing

EXAMPLES = Path(__file__).parents[1] / "examples"
MODEL = """title = "Bent by a couple, $5 \\\\oops$ \\u001b[31m"
sections.s = { E = 1, A = 1e8, I = 1 }
nodes = { A = [0, 0], B = [1, 0] }
members.AB = { start = "A", end = "B", section = "s" }
supports.A = "fixed"
loads = [{ node = "B", %s }]
analysis.type = "large_displacement"
"""


@pytest.fixture
def file(tmp_path):
    def write(load="mz = 2.0"):
        (tmp_path / "model.toml").write_text(MODEL % load)
        return str(tmp_path / "model.toml")

    return write


def test_tables(file, capsys):
    assert main(["run", file()]) == 0
    text = capsys.readouterr().out
    rows = [line.split() for line in text.splitlines()]
    assert ["B", f"{np.sin(2) / 2 - 1:.6g}", f"{(1 - np.cos(2)) / 2:.6g}", "2"] in rows
    assert ["A", "0", "0", "-2"] in rows
    assert "\x1b" not in text


def test_json_is_to_dict(file, capsys):
    assert main(["run", file(), "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    expected = jb.run(file()).to_dict()
    assert jax.tree.structure(data) == jax.tree.structure(expected)
    # The command compiles with other options, which may change the last digits.
    for found, own in zip(jax.tree.leaves(data), jax.tree.leaves(expected), strict=True):
        assert found == (pytest.approx(own, rel=1e-12, abs=1e-12) if isinstance(own, float) else own)
    assert (data["status"], data["stable"]) == ("ok", True)
    assert data["members"]["AB"]["min"]["M"] == pytest.approx(2)


def test_an_unstable_state_is_printed_with_a_warning(file, capsys):
    assert main(["run", file("fx = -5.0"), "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["stable"] is False
    assert "unstable" in printed.err


@pytest.mark.filterwarnings("ignore:Glyph")
def test_plot(file, tmp_path):
    assert main(["run", file(), "--plot", str(tmp_path / "out.png")]) == 0
    assert matplotlib.image.imread(tmp_path / "out.png").std() > 0.05
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.toml", "out.png"]
    shape, *_, moment = jb.run(file()).plot().axes
    x, y = shape.lines[1].get_data()
    np.testing.assert_allclose(np.hypot(x, y - 0.5), 0.5, rtol=1e-7)
    assert [label.get_text() for label in moment.texts] == ["2"]


def test_a_plot_that_cannot_be_saved_is_refused_before_the_analysis(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "model.toml", "--plot", "no/such/folder.png"])
    assert "no folder" in capsys.readouterr().err


def test_a_failure_is_one_line(file):
    done = subprocess.run([sys.executable, "-m", "jaxbeam", "run", file("fy = nan")], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.count("\n") == 1
    assert 'load 1 on node "B": fy is NaN' in done.stderr


def test_no_output_replaces_the_model(file, capsys):
    assert main(["run", file(), "--report", file()]) == 1
    assert "would replace" in capsys.readouterr().err


def test_examples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example"]) == 0
    assert "fishing_rod" in capsys.readouterr().out
    assert main(["example", "rail"]) == main(["example", "rail"]) == 0
    assert (tmp_path / "rail.toml").read_bytes() == (EXAMPLES / "rail.toml").read_bytes()
    (tmp_path / "rail.toml").write_text("mine")
    assert main(["example", "rail"]) == main(["example", "rial"]) == 1
    assert (tmp_path / "rail.toml").read_text() == "mine"
    assert 'Did you mean "rail"' in capsys.readouterr().err


@pytest.mark.parametrize(("flag", "words"), [("--version", jb.__version__), ("--help", "run")])
def test_flags(flag, words, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert words in capsys.readouterr().out


@pytest.mark.slow
def test_modes_in_tables(capsys):
    assert main(["run", str(EXAMPLES / "sway_frame.toml")]) == 0
    factors, _ = cubic_elements.eigenvalues(jb.load(EXAMPLES / "sway_frame.toml"), 2)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [float(row[1]) for row in rows[4:6]] == pytest.approx(factors, rel=1e-5)
    assert ["Mode", "4"] in rows


def test_a_doubtful_model_is_solved_with_a_warning(capsys):
    assert main(["run", str(Path(__file__).parent / "cases" / "faults" / "node_on_a_member.toml")]) == 0
    assert 'jaxbeam: warning: node "B" lies on member "AC"' in capsys.readouterr().err


@pytest.mark.skipif(os.name == "nt", reason="it needs links, modes and named pipes")
def test_an_output_keeps_its_link_its_mode_and_its_pipe(tmp_path):
    real, link, pipe = (tmp_path / name for name in ("real.csv", "link.csv", "pipe"))
    real.write_text("old"), real.chmod(0o640), link.symlink_to(real.name), os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    for path in (link, pipe):
        with replacing(path) as partial:
            partial.write_text("new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (True, "new", 0o640)
    assert (pipe.is_fifo(), os.read(reader, 9)) == (True, b"new")
    os.close(reader)
    assert sorted(tmp_path.iterdir()) == [link, pipe, real]


def test_redirected_output_is_utf8_whatever_the_code_page(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["example", "cantilever", "-o", str(tmp_path / "梁 Träger.toml")]) == 0
    assert sys.stdout.buffer.getvalue().decode("utf-8").strip().endswith("梁 Träger.toml")
