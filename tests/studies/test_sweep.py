"""Labels, chunks, failures and devices."""

import importlib
import os
import subprocess
import sys
import warnings

import frames
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxbeam as jb
from jaxbeam.numerics import lapack
from jaxbeam.studies.sweep import devices


def test_a_list_is_traced_once_and_its_last_chunk_is_padded():
    calls = []

    def function(a, b, power):
        calls.append(power)
        return {"sum": a + b**power, "of": {"sign": a > 5}}

    a = np.arange(11.0)
    data = jb.sweep(function, {"a": a, "b": a[::-1], "power": 2}, chunk=4)
    assert calls == [2]
    np.testing.assert_array_equal(data["sum"], a + a[::-1] ** 2)
    assert data["of.sign"].dtype == bool
    assert (data["sum"].dims, data.a.dims, data.power.item()) == (("design",), ("design",), 2)
    assert (data.error == "").all()


@pytest.mark.parametrize("chunk", [1, 3, 7, 25, None])
def test_a_grid_has_a_dimension_for_each_input(chunk):
    a, b, c = np.array([1.0, 2, 3]), np.arange(4), np.arange(10.0).reshape(5, 2)
    inputs, dims = {"a": a, "b": b, "c": c}, {"c": "axis", "y": "axis"}
    data = jb.sweep(lambda a, b, c: {"y": 100 * a + 10 * b + c}, inputs, grid=True, chunk=chunk, dims=dims)
    assert data.y.dims == ("a", "b", "c_index", "axis")
    np.testing.assert_array_equal(data.y, 100 * a[:, None, None, None] + 10 * b[:, None, None] + c)
    assert data.y.sel(a=2, b=3)[4, 1] == 239


def test_designs_may_be_rows():
    rows = [{"a": 1, "b": 2.0}, {"b": 4.0, "a": 3}]
    for designs in (rows, pandas.DataFrame(rows)):
        assert jb.sweep(lambda a, b: a / b, designs).value.values.tolist() == [0.5, 0.75]


def test_a_failed_design_is_refined_alone_or_gives_its_message():
    def pulled(pull, EI):
        state = jb.second_order(frames.cantilever(fx=pull, fy=1.0, EI=EI))
        return {"tip": state.displacement("B").uy, "one": 1, "never": jnp.nan}

    # The second is too taut for the capacity that a batch has.
    pull = np.array([1.0, 250_000.0, -5.0, 4.0, 4.0])
    data = jb.sweep(jax.jit(pulled), {"pull": pull, "EI": [1, 1, 1, -1, 1]})
    good = [0, 1, 4]
    np.testing.assert_allclose(data.tip[good], (1 - np.tanh(pull[good] ** 0.5) / pull[good] ** 0.5) / pull[good], 1e-9)
    np.testing.assert_array_equal(data.one, [1, 1, np.nan, np.nan, 1])
    assert data.error.values[good].tolist() == [""] * 3
    assert "buckling load, which is at load factor 0.49348" in data.error.values[2]
    assert data.error.values[3] == 'ModelError: member "AB": I must be positive, not -1.'


def test_nan_without_an_analysis_is_a_failure():
    data = jb.sweep(lambda a: {"root": jnp.sqrt(a), "twice": 2 * a}, {"a": [4.0, -1.0]})
    np.testing.assert_array_equal(data.twice, [8, np.nan])
    assert 'NaN for "root"' in data.error.values[1]


def test_progress(capsys):
    importlib.import_module("ipykernel")  # which does not make this a notebook
    jb.sweep(lambda a: a, {"a": np.arange(7)})
    assert not capsys.readouterr().err
    jb.sweep(lambda a: a, {"a": np.arange(7)}, progress=True)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("function", "inputs", "options", "words"),
    [
        (lambda a, b: a, {"a": [1, 2], "b": [1]}, {}, '"a" has 2, "b" has 1'),
        (lambda a: a, {"a": []}, {}, "no designs"),
        (lambda a: a, {"a": 1.0}, {}, "no input varies"),
        (lambda a: a, {"a": ["x"]}, {}, "real numbers"),
        (lambda a: a, {"a": [[1], [1, 2]]}, {}, "differ in shape"),
        (lambda a: a, [1, 2], {}, "by name"),
        (lambda a: a, {"b": [1]}, {}, "keywords b"),
        (lambda a: {"a": a}, {"a": [1]}, {}, "both an input and an output"),
        (lambda a: {"error": a}, {"a": [1]}, {}, "own use"),
        (lambda a: {"kind": None}, {"a": [1]}, {}, "return its index"),
        (lambda a: {}, {"a": [1]}, {}, "dictionary of arrays"),
        (lambda a: a, {"a": [1]}, {"chunk": 0}, "chunk must be"),
        (lambda a: a, {"a": [1]}, {"dims": {"value": "s"}}, "0 axes"),
        (lambda a: a, {"a": [1]}, {"executor": "tcp://"}, "Client"),
        (lambda a, b: a, dict.fromkeys("ab", range(10**5)), {"grid": True}, "the limit is"),
    ],
)
def test_bad_input(function, inputs, options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.sweep(function, inputs, **options)


SOLVES = """
import importlib
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, range(os.cpu_count()))
import jax, numpy as np, jaxbeam as jb
a = np.random.default_rng(0).normal(size=(40001, 8, 8)) + 20 * np.eye(8)
data = jb.sweep(lambda a: jax.numpy.linalg.solve(a, a[:, 0]), {"a": a}, chunk=2000)
assert np.allclose(data.value, np.eye(8)[0])
twice = lambda x: jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="expand_dims")
data = jb.sweep(lambda a: twice(jax.numpy.linalg.solve(a, a[:, 0])), {"a": a[:100]}, chunk=10)
assert np.allclose(data.value, 2 * np.eye(8)[0])
data = jb.sweep(lambda a: jax.lax.while_loop(lambda n: n * n < a, lambda n: n + 1, 0), {"a": np.arange(101)})
assert (data.value == np.ceil(np.arange(101) ** 0.5)).all()
print(jax.local_device_count())
"""


def test_all_cores_and_devices_at_once():
    """Batched LAPACK on several threads hangs in JAX 0.10, unless the sweep takes care."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", SOLVES], capture_output=True, text=True, env=environment, timeout=120)
    assert done.stdout == "2\n", done.stderr


def test_a_sweep_that_is_too_large_for_memory():
    axis = np.arange(1000.0)
    with pytest.raises(jb.JaxbeamError, match=r"1,000,000,000 designs take 8,000,008\.0 GB"):
        jb.sweep(lambda a, b, c: a * jnp.ones(10**6), {"a": axis, "b": axis, "c": axis}, grid=True)


def test_designs_that_run_alone_leave_the_warnings_as_they_were(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 8)
    jb.sweep(lambda a: a, {"a": [1.0]})
    before, seen = list(warnings.filters), []

    def root(a):
        seen.append(warnings.filters == before)
        return jnp.sqrt(a)

    assert (jb.sweep(root, {"a": -np.arange(1.0, 40)}, chunk=2).error != "").all()
    assert all(seen) and warnings.filters == before


def test_a_program_is_copied_only_for_lapack_of_its_own_and_within_the_memory_maps(monkeypatch):
    used, client, spare = [], devices._client, iter([3000, 2000, 1000, 1, 0])
    monkeypatch.setattr(devices, "cores", lambda: 16)
    monkeypatch.setattr(devices, "_client", lambda number: used.append(number) or client(number))
    monkeypatch.setattr(devices, "spare_maps", lambda: next(spare))
    a = np.arange(1.0, 33)
    safe = jb.sweep(lambda a: lapack.lu(a * jnp.eye(2)).solve(jnp.eye(2))[0, 0], {"a": a})
    assert used == []
    own = jb.sweep(lambda a: jnp.linalg.inv(a * jnp.eye(2))[0, 0], {"a": a})
    assert used == [0, 1, 2] * lapack.can_deadlock()
    np.testing.assert_allclose([safe.value, own.value], [1 / a] * 2)
