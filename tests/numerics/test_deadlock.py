"""Programs that once stopped XLA's threads for ever. Each runs in a process of its own, on every core."""

import os
import subprocess
import sys

import pytest

START = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, range(os.cpu_count()))
import jax, jax.numpy as jnp, numpy as np, jaxbeam as jb

def cantilever(I, members, load):
    section = jb.Section(1, 1e4, I, G=1, J=9, Iy=9, density=1e-4)
    nodes = {str(i): (i / members, 0, 0) for i in range(members + 1)}
    bars = {str(i): jb.Member(str(i), str(i + 1), section) for i in range(members)}
    return jb.Model(nodes, bars, {"0": "fixed"}, [jb.NodalLoad(str(members), **load)])

def tip(I, members=2):
    return jb.linear(cantilever(I, members, {"fy": 3})).displacement(str(members)).uy

I = np.linspace(1, 2, 64)
"""
FACTORISATIONS = """
from jaxbeam.numerics import lapack
matrix = np.eye(100) + 0.01
all_four = jax.jit(jax.vmap(lambda I: sum(lapack.cholesky(k * I * matrix).lower[0, 0] ** 2 for k in (1, 2, 3, 4))))
for _ in range(100):
    np.testing.assert_allclose(all_four(I), 10.1 * I, rtol=1e-12)
"""
TWO_MODELS = """
both = jax.jit(jax.vmap(lambda I: tip(I) + tip(2 * I)))
for _ in range(20):
    np.testing.assert_allclose(both(I), 1.5 / I, rtol=1e-9)
"""
THREE_ANALYSES = """
def three(I):
    column = cantilever(I, 2, {"fx": -1})
    return jax.grad(tip)(I), jb.buckling(column).factors[0], jb.vibration(cantilever(I, 2, {})).omega[0]
program = jax.jit(jax.vmap(three))
for _ in range(5):
    np.testing.assert_allclose(program(I), [-1 / I**2, np.pi**2 / 4 * I, 3.5160153 * I**0.5], rtol=1e-6)
"""
MANY_CORES = """
from jaxbeam.studies.sweep import devices
devices.cores = lambda: 32
matrix = np.eye(60) + 0.01

def own_lapack(I):
    return tip(I, 1) + sum(jnp.linalg.inv(k * I * matrix)[0] @ matrix[0] for k in (1, 2))

many = np.tile(I, 32)
np.testing.assert_allclose(jb.sweep(own_lapack, {"I": many}).value, 2.5 / many, rtol=1e-9)
np.testing.assert_allclose(jb.sweep(lambda I: tip(I) + tip(2 * I), {"I": many}).value, 1.5 / many, rtol=1e-9)
"""


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(FACTORISATIONS, id="factorisations"),
        pytest.param(TWO_MODELS, id="two models", marks=pytest.mark.slow),
        pytest.param(THREE_ANALYSES, id="three analyses", marks=pytest.mark.slow),
        pytest.param(MANY_CORES, id="sweeps on 32 cores", marks=pytest.mark.slow),
    ],
)
def test_no_hang(code):
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "PJRT_NPROC": "2"}
    done = subprocess.run(
        [sys.executable, "-c", START + code], capture_output=True, text=True, env=environment, timeout=300
    )
    assert done.returncode == 0, done.stderr
