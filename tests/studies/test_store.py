"""A store survives interruptions, and belongs to one sweep."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxbeam as jb
from jaxbeam.studies.sweep import program, store
from jaxbeam.studies.sweep import store as sweep_store
from jaxbeam.studies.sweep.store import _ignores_case

INPUTS = {"a": np.linspace(-0.1, 4, 12), "b": np.arange(3)}


def function(a, b):
    return {"root": jnp.sqrt(a) + b, "wave": jnp.sin(a * jnp.arange(400) + b)}


def sweep(folder, function=function, inputs=INPUTS):
    return jb.sweep(function, inputs, grid=True, chunk=6, store=folder)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture
def runs(monkeypatch):
    """The chunks that are computed."""
    seen, run = [], program.SweepProgram.run
    monkeypatch.setattr(program.SweepProgram, "run", lambda *arguments: seen.append(1) or run(*arguments))
    return seen


@pytest.fixture(scope="module")
def whole():
    return sweep(None)


def test_xarray_opens_it_and_a_second_call_computes_nothing(tmp_path, whole, runs):
    assert sweep(tmp_path).identical(whole)
    assert xarray.open_zarr(tmp_path).load().equals(whole)
    assert xarray.open_zarr(tmp_path).attrs["jaxbeam_sweep"] == 1
    assert jb.sweep(function, INPUTS, grid=True, store=tmp_path).identical(whole)
    assert len(runs) == 6


INTERRUPTED = """
import os, resource, signal, sys, zarr
sys.path.insert(0, sys.argv[1])
import test_store
signal.signal(signal.SIGINT, signal.default_int_handler)
write, count = zarr.Array.__setitem__, 0

def interrupted(array, *arguments):
    global count
    count += array.basename == "wave"
    if count == 4:
        %s
    write(array, *arguments)

zarr.Array.__setitem__ = interrupted
test_store.sweep(sys.argv[2])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("blow", "code", "words"),
    [
        ("os.kill(os.getpid(), signal.SIGKILL)", -9, ""),
        ("signal.raise_signal(signal.SIGINT)", -signal.SIGINT, "KeyboardInterrupt"),
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))", 1, "Make room, and the same call will resume"),
    ],
    ids=["kill", "ctrl-c", "no room"],
)
def test_it_resumes_after_a_blow_in_the_middle_of_a_chunk(tmp_path, whole, runs, blow, code, words):
    command = [sys.executable, "-c", INTERRUPTED % blow, Path(__file__).parent, tmp_path]
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == code, done.stderr
    assert words in done.stderr
    assert (xarray.open_zarr(tmp_path).error.values == "not run yet").sum() == 18
    assert sweep(tmp_path).identical(whole)
    assert len(runs) == 3


def test_a_damaged_or_missing_file_is_made_again(tmp_path, whole, runs):
    sweep(tmp_path)
    (tmp_path / "root/c/2/0").unlink()
    damaged = tmp_path / "wave/c/4/0/0"
    damaged.write_bytes(damaged.read_bytes()[:-9])
    assert sweep(tmp_path).identical(whole)
    assert len(runs) == 8


def test_an_interrupted_layout_is_made_again(tmp_path, whole, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(store.zarr, "consolidate_metadata", lambda _: 1 / 0)
        sweep(tmp_path)
    assert sweep(tmp_path).identical(whole)


def test_another_sweep_is_refused(tmp_path):
    def scaled(table):
        return lambda a, b: {"y": a * table[b]}

    sweep(tmp_path, scaled(jnp.array([1.0, 2, 3])))
    before = contents(tmp_path)
    with pytest.raises(jb.ModelError, match="another function"):
        sweep(tmp_path, scaled(jnp.array([1.0, 2, 3 + 1e-15])))
    with pytest.raises(jb.ModelError, match="other inputs"):
        sweep(tmp_path, scaled(jnp.array([1.0, 2, 3])), INPUTS | {"b": [0, 2, 1]})
    assert contents(tmp_path) == before


def test_a_folder_that_is_no_store_is_left_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(jb.ModelError, match="not the store of a sweep"):
            sweep(path)
    assert contents(tmp_path) == {tmp_path / "thesis.txt": b"mine"}


def test_a_later_format_is_refused(tmp_path):
    sweep(tmp_path)
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["attributes"]["jaxbeam_sweep"] = 2
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(jb.ModelError, match="format 2"):
        sweep(tmp_path)


def test_a_store_of_format_1_from_other_software_resumes(tmp_path):
    """The fixture holds a + b for the first two of three chunks."""
    folder, inputs = tmp_path / "copy", {"a": [1.0, 2, 3, 4, 5, 6], "b": 10}
    shutil.copytree(Path(__file__).parent / "format_1.zarr", folder)
    before = contents(folder)
    with pytest.raises(jb.ModelError, match="another function"):
        jb.sweep(lambda a, b: a - b, inputs, store=folder)
    assert contents(folder) == before
    assert jb.sweep(lambda a, b: a + b, inputs, store=folder).value.values.tolist() == [11, 12, 13, 14, 15, 16]


def test_names_that_differ_only_in_case(tmp_path, monkeypatch):
    def moments(m):
        return {"M": 2 * m}

    monkeypatch.setattr(sweep_store, "_ignores_case", lambda _: True)
    with pytest.raises(jb.ModelError, match='cannot hold "M" and "m" on this disk'):
        jb.sweep(moments, {"m": [1, 2]}, store=tmp_path / "store")
    monkeypatch.undo()
    if not _ignores_case(tmp_path):
        with pytest.warns(jb.FileWarning, match="cannot be copied to macOS or Windows") as warned:
            assert jb.sweep(moments, {"m": [1, 2]}, store=tmp_path / "store").M.values.tolist() == [2, 4]
        assert warned[0].filename == __file__


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot lock a folder")
def test_two_processes_make_the_same_stores_at_once(tmp_path):
    code = """
import sys, jaxbeam as jb
for number in range(4):
    print(flush=True), input()
    assert jb.sweep(lambda a: 2 * a, {"a": range(9)}, store=f"{sys.argv[1]}/{number}").value.sum() == 72
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    both = [subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) for _ in range(2)]
    for _ in range(4):
        assert [process.stdout.readline() for process in both] == ["\n"] * 2
        for process in both:
            process.stdin.write("\n")
    assert [process.wait(60) for process in both] == [0, 0]
    assert xarray.open_zarr(tmp_path / "3").value.values.tolist() == list(range(0, 18, 2))
