"""Batches that have no peer, and what their gradients cost: python benchmarks/batches.py [PART]

A design has two numbers. Its gradient is checked against a central difference.
"""

import harness  # isort: skip

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxbeam as jb

BAYS, STOREYS = 3, 4


def frame(a: Any, b: Any) -> jb.Model:
    """With floor loads and a wind. The numbers scale I and Mp of the columns, and of the beams."""
    column, beam = (jb.Section(2.1e8, 8e-3, 1e-4 * scale, Mp=Mp * scale) for scale, Mp in ((a, 250.0), (b, 200.0)))
    grid = [(i, j) for j in range(STOREYS + 1) for i in range(BAYS + 1)]
    columns = {f"c{i},{j}": jb.Member(f"{i},{j - 1}", f"{i},{j}", column) for i, j in grid if j}
    beams = {f"b{i},{j}": jb.Member(f"{i - 1},{j}", f"{i},{j}", beam) for i, j in grid if i and j}
    wind = [jb.NodalLoad(f"0,{j}", fx=10.0 * (1 + j / STOREYS)) for j in range(1, STOREYS + 1)]
    return jb.Model(
        nodes={f"{i},{j}": (6.0 * i, 3.5 * j) for i, j in grid},
        members=columns | beams,
        supports={f"{i},0": "fixed" for i in range(BAYS + 1)},
        loads=[*wind, *(jb.LineLoad(name, qy=-20.0) for name in beams)],
    )


def sway(analysis: Callable, a: Any, b: Any) -> Any:
    return analysis(frame(a, b)).displacement(f"0,{STOREYS}").ux


def cantilever(a: Any, b: Any) -> Any:
    members = {"AB": jb.Member("A", "B", jb.Section(1.0, 1e4, 1.0))}
    loads = [jb.LineLoad("AB", qy=-2 * a), jb.NodalLoad("B", fy=-b)]
    return (
        jb.large_displacement(jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "fixed"}, loads)).displacement("B").uy
    )


def footing(a: Any, b: Any, **contact: bool) -> Any:
    """A strip under a column, whose far end would lift."""
    section = jb.Section(3e7, 0.5, 0.01 * a)
    members = {name: jb.Member(*name, section, foundation=4e4 * b, **contact) for name in ("AB", "BC")}
    loads = [jb.NodalLoad("B", fy=-500.0, mz=100 * a), *(jb.LineLoad(name, qy=-3.0) for name in members)]
    model = jb.Model({"A": (0, 0), "B": (4, 0), "C": (14, 0)}, members, {"A": jb.Support("ux")}, loads)
    return jb.linear(model).displacement("B").uy


WORKLOADS = {
    "linear": (functools.partial(sway, jb.linear), 1024),
    "second_order": (functools.partial(sway, jb.second_order), 1024),
    "large_displacement": (functools.partial(sway, jb.large_displacement), 256),
    "buckling": (lambda a, b: jb.buckling(frame(a, b)).factors[0], 256),
    "collapse": (lambda a, b: jb.collapse(frame(a, b)).factor, 256),
    "cantilever": (cantilever, 4096),
    "footing": (footing, 150),
    "tensionless footing": (functools.partial(footing, tensionless=True), 150),
}


def measure(name: str) -> None:
    design, count = WORKLOADS[name]
    a, b = np.random.default_rng(0).uniform(0.7, 1.4, (2, count))
    # The gradient goes first, so that the peak of memory is its own.
    programs, costs = (
        {"both": jax.jit(jax.vmap(jax.value_and_grad(design, (0, 1)))), "value": jax.jit(jax.vmap(design))},
        {},
    )
    for kind, program in programs.items():
        start = time.perf_counter()
        jax.block_until_ready(program(a, b))
        costs[kind] = time.perf_counter() - start, harness.peak_megabytes()
    times = harness.best_times({kind: lambda p=p: jax.block_until_ready(p(a, b)) for kind, p in programs.items()}, 10)

    difference = (programs["value"](a + 1e-5, b) - programs["value"](a - 1e-5, b)) / 2e-5
    error = np.median(abs(programs["both"](a, b)[1][0] - difference)) / abs(difference).max()
    print(
        f"{name:20}{count:5} designs, {times['value'] / count * 1e6:7.1f} µs each; with the gradient "
        f"{times['both'] / times['value']:.2f} times that, in {costs['both'][1]:.0f} MB; "
        f"off a difference by {error:.0e}; compiled in {costs['value'][0]:.0f} s and {costs['both'][0]:.0f} s"
    )


if __name__ == "__main__":
    harness.in_processes({name: functools.partial(measure, name) for name in WORKLOADS})
