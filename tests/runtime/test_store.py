import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from frames import cantilever

import jaxbeam as jb
from jaxbeam.runtime import background, compiling, store
from jaxbeam.runtime.store import Store, key_of

SCRIPT = """
import sys, jaxbeam as jb
from jaxbeam.runtime.program import Program

trace = Program._trace
Program._trace = lambda self: print("traced") or trace(self)
a, b, modulus = sys.argv[1:]
section = jb.Section(float(modulus), 1, 1, G=1, J=1, Iy=1)
model = jb.Model({a: (0, 0, 0), b: (1, 0, 0)}, {"m": jb.Member(a, b, section)}, {a: "fixed"}, [jb.NodalLoad(b, fx=8)])
print(round(float(jb.linear(model).displacement(b).ux), 9))
"""


@pytest.mark.parametrize("mode", ["auto", "always"])
def test_another_process_neither_traces_nor_compiles(mode, cache, monkeypatch):
    def run(*arguments):
        return subprocess.run([sys.executable, "-c", SCRIPT, *arguments], capture_output=True, text=True, check=True)

    monkeypatch.setenv("JAXBEAM_COMPILE", mode)
    assert set(run("A", "B", "4").stdout.split()) == {"traced", "2.0"}
    assert run("P", "Q", "2").stdout.split() == ["4.0"]
    assert not any(file.stat().st_mode & 0o077 for file in [cache, *cache.rglob("*")])


def test_a_sweep_finds_its_compiled_program_by_what_it_computes(monkeypatch):
    def sweep(scale):
        series = lambda x: sum(np.float64(scale) * x**n for n in range(40))  # noqa: E731
        return float(jb.sweep(series, {"x": np.ones(3000)}).value[0])

    compilations, compile = [], background.Job.compile
    monkeypatch.setattr(background.Job, "compile", lambda *given: compilations.append(1) or compile(*given))
    assert (sweep(1), sweep(2), sweep(1), len(compilations)) == (40, 80, 40, 2)


def test_a_users_own_analysis_is_never_taken_from_the_store(monkeypatch):
    def analysis(model):
        return jb.linear(model.weighted(lambda _: float(os.environ["FACTOR"])))

    model = cantilever()
    model = jb.Model(model.nodes, model.members, model.supports, [jb.NodalLoad("B", fy=3, case="one")])
    for factor in (1, 2):
        monkeypatch.setenv("FACTOR", str(factor))
        compiling.forget()
        assert jb.combinations(model, analysis)["one"].displacement("B").uy == pytest.approx(factor)


def test_whatever_changes_a_program_changes_its_key():
    long = np.zeros(5000)
    descriptions = jb.linear, jb.second_order, (jb.linear, 1), (jb.linear, 1.0), long, long + np.eye(1, 5000, 2500)[0]
    assert len(set(map(key_of, descriptions)) - {None}) == len(descriptions)
    assert key_of(("ab", "ab")) == key_of(("ab", "".join("ab")))


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("mishap", ["off", "no folder", "full", "damaged", "cut short", "swapped"])
def test_the_answer_is_right_whatever_happens_to_the_store(mishap, cache, traced, monkeypatch):
    def stiffness():
        compiling.forget()
        traced.clear()
        return jb.stiffness_matrix(2.0, 1.0)[0].tolist(), jb.transfer([0] * 6, jb.Span(3, 1)).x

    expected = pytest.approx([24, 12, -24, 12]), pytest.approx(3)
    if mishap == "off":
        monkeypatch.setenv("JAXBEAM_NO_CACHE", "1")
    elif mishap == "no folder":
        cache.write_text("a file")
    elif mishap == "full":
        monkeypatch.setattr(Path, "write_bytes", full_disk)
    assert stiffness() == expected
    files = sorted(cache.glob("*"))
    assert bool(files) == (mishap in ("damaged", "cut short", "swapped"))
    contents = [file.read_bytes() for file in files]
    for file, own, other in zip(files, contents, contents[1:] + contents[:1], strict=True):
        file.write_bytes({"damaged": own[:-9] + bytes(9), "cut short": own[:20], "swapped": other}[mishap])
    assert stiffness() == expected and "_stiffness" in traced
    assert stiffness() == expected and bool(traced) != bool(files)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_what_others_may_write_is_not_trusted(cache):
    Store(cache).write("key", "kind", 5)
    assert Store.of_user().read("key", "kind") == 5
    next(cache.iterdir()).chmod(0o666)
    assert Store.of_user().read("key", "kind") is None
    cache.chmod(0o777)
    assert not Store.of_user()
    with pytest.raises(PermissionError, match="other users"):
        Store(cache)


def test_old_programs_make_room_and_other_files_stay(cache, monkeypatch):
    Store(cache).write("old", "kind", bytes(1000))
    (old,) = cache.iterdir()
    os.utime(old, (0, 0))
    (cache / "notes.txt").write_text("mine" * 10**5)
    monkeypatch.setattr(store, "MOST_BYTES", 1500)
    Store(cache).write("new", "kind", bytes(1000))
    assert not old.exists()
    assert len(list(cache.iterdir())) == 2
