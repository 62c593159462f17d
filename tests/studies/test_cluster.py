"""Sweeps on a real Dask cluster of two processes."""

import os
import signal
import time
import warnings

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.cli import main
from jaxbeam.studies.sweep import workers


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "env": {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_workers_make_one_program_each_and_give_the_local_result_in_float64(client):
    table = jnp.array([1.0, 1 + 1e-13])

    def tip(EI):
        return {"uy": jb.transfer((0, 0, 0, 0, 0, 1.0), jb.Span(1.0, EI), order=12).y, "tiny": table[1] - table[0]}

    def listen():
        from jaxbeam.studies.sweep import program

        program.made, batch = [], program.Batch
        program.Batch = lambda *given: program.made.append(given) or batch(*given)

    client.run(listen)
    EI = np.linspace(0.5, 2, 203)
    data = jb.sweep(tip, {"EI": EI}, executor=client, chunk=8)
    counts = client.run(lambda: len(jb.studies.sweep.program.made))
    assert list(counts.values()) == [1, 1]
    assert data.identical(jb.sweep(tip, {"EI": EI}, chunk=8))
    np.testing.assert_allclose(data.uy, EI * (1 - np.cos(1 / EI)), rtol=1e-12)
    np.testing.assert_allclose(data.tiny, 1e-13, rtol=1e-2)


def test_the_command_line_takes_a_scheduler(client, tmp_path, capsys):
    (tmp_path / "model.toml").write_text("""
        parameters = { I = 1 }
        nodes = { A = [0, 0], B = [1, 0] }
        members.AB = { start = "A", end = "B", section = { E = 1, A = 1, I = "$I" } }
        supports.A = "fixed"
        loads = [{ node = "B", fy = 3 }]
        analysis.type = "linear"
    """)
    (tmp_path / "designs.csv").write_text("I\n4\n")
    files = [str(tmp_path / name) for name in ("model.toml", "designs.csv")]
    assert main(["sweep", *files, "--output", "displacements.B.uy", "--scheduler", client.scheduler.address]) == 0
    assert float(capsys.readouterr().out.splitlines()[1].split(",")[1]) == pytest.approx(0.25, rel=1e-12)
    assert any(client.run(lambda: workers._unpacked.cache_info().misses).values())


def test_a_worker_is_killed_part_way(client, tmp_path):
    """The design that fails runs alone, in Python, and kills the first worker that meets it."""
    mark = tmp_path / "killed"

    def root(a):
        if not isinstance(a, jax.core.Tracer) and not mark.exists():
            mark.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
            time.sleep(60)
        return jnp.sqrt(a)

    a, before = np.where(np.arange(200) == 90, -1.0, np.arange(200.0) ** 2), client.run(os.getpid).values()
    data = jb.sweep(root, {"a": a}, executor=client, chunk=5, store=tmp_path / "store")
    assert int(mark.read_text()) in before
    np.testing.assert_array_equal(data.value, np.where(a < 0, np.nan, np.arange(200)))
    assert np.flatnonzero(data.error != "").tolist() == [90]


@pytest.mark.parametrize("event", ["joins", "cancels", pytest.param("is lost", marks=pytest.mark.slow)])
def test_a_cluster_with_no_workers_says_so_and_waits(event):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "silence_logs": 60}
    with (
        distributed.LocalCluster(n_workers=0, processes=False, **options) as cluster,
        distributed.Client(cluster.scheduler_address, set_as_default=False, timeout=2) as client,
        warnings.catch_warnings(action="always"),
    ):
        actions = {
            "joins": lambda: cluster.scale(1),
            "cancels": lambda: client.cancel([distributed.Future(key, client) for key in client.futures]),
            "is lost": lambda: cluster.sync(cluster.scheduler.close),
        }
        warnings.showwarning = lambda message, *_: "has no workers" in str(message) and actions[event]()
        if event == "joins":
            assert jb.sweep(lambda a: 2 * a, {"a": [1, 2]}, executor=client).value.values.tolist() == [2, 4]
            client.close()
        with pytest.raises(jb.JaxbeamError, match="cancelled designs" if event == "cancels" else "its scheduler"):
            jb.sweep(lambda a: 2 * a, {"a": [1, 2]}, executor=client)
