import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from jaxbeam.numerics.program_store import ProgramStore

from jaxbeam.numerics import program_store
from jaxbeam.runtime.compiling import compiled, stored_in

SCRIPT = """
import pathlib, sys
import jax.numpy as jnp, numpy as np, jaxbeam as jb
from jaxbeam.model.packing import pack
from jaxbeam.runtime.compiling import compiled, stored_in
from jaxbeam.numerics.program_store import ProgramStore

@compiled
def root(frame):
    print("traced")
    return frame, jnp.linalg.cholesky(jnp.diag(frame.members["E"]))[0, 0]

model = jb.Model({"A": (0, 0), "B": (1, 0)}, {"AB": jb.Member("A", "B", jb.Section(float(sys.argv[2]), 1, 1))})
with stored_in(ProgramStore(pathlib.Path(sys.argv[1]))):
    print(root(pack(model))[1])
"""


def power(exponent):
    return compiled(lambda x, *, shift: jnp.sum(x**exponent) + shift)


def call(folder, exponent=2, shift=0, x=(1.0, 2.0)):
    with stored_in(ProgramStore(folder)):
        return power(exponent)(np.array(x), shift=shift)


def test_another_process_neither_traces_nor_compiles(tmp_path):
    def run(modulus):
        command = [sys.executable, "-c", SCRIPT, tmp_path / "cache", modulus]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    assert (run("4"), run("9")) == (["traced", "2.0"], ["3.0"])
    assert not any(file.stat().st_mode & 0o077 for file in tmp_path.rglob("*"))


def test_whatever_changes_a_program_gives_another(tmp_path):
    found = (
        call(tmp_path),
        call(tmp_path, 3),
        call(tmp_path, shift=1),
        call(tmp_path, x=(1.0, 2.0, 3.0)),
        call(tmp_path),
    )
    assert found == (5, 9, 6, 14, 5)
    assert len(list(tmp_path.iterdir())) == 4


def test_a_damaged_file_is_made_again(tmp_path):
    call(tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(damaged := file.read_bytes()[:-100] + bytes(100))
    assert call(tmp_path) == 5
    assert file.read_bytes() != damaged


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_what_others_may_write_is_not_trusted(tmp_path):
    call(tmp_path / "a"), call(tmp_path / "b", 3)
    (square,), (cube,) = (tmp_path / "a").iterdir(), (tmp_path / "b").iterdir()
    square.write_bytes(cube.read_bytes())
    square.chmod(0o666)
    assert call(tmp_path / "a") == 5
    tmp_path.chmod(0o777)
    with pytest.raises(PermissionError, match="other users"):
        ProgramStore(tmp_path)


def test_old_programs_make_room_and_other_files_stay(tmp_path, monkeypatch):
    call(tmp_path)
    (old,) = tmp_path.iterdir()
    os.utime(old, (0, 0))
    (tmp_path / "notes.txt").write_text("mine" * 10**5)
    monkeypatch.setattr(program_store, "MOST_BYTES", 1.5 * old.stat().st_size)
    call(tmp_path, 3)
    assert not old.exists()
    assert len(list(tmp_path.iterdir())) == 2
