"""How `second_order` grows with the model: python benchmarks/scale.py

A plain call: the time includes building the model in Python. Compiling is the first call less a later one.
"""

import harness  # isort: skip

import functools
import itertools
import time
from collections.abc import Callable

import jaxbeam as jb

SECTION = jb.Section(E=2e8, A=0.01, I=3e-4)


def beam(spans: int) -> jb.Model:
    nodes = {f"n{i}": (6.0 * i, 0.0) for i in range(spans + 1)}
    members = {a + b: jb.Member(a, b, SECTION, foundation=100.0) for a, b in itertools.pairwise(nodes)}
    loads = [*(jb.LineLoad(name, qy=-15.0) for name in members), jb.NodalLoad(f"n{spans}", fx=-2000.0)]
    return jb.Model(nodes, members, dict.fromkeys(nodes, "roller") | {"n0": "pinned"}, loads)


def tower(bays: int, storeys: int) -> jb.Model:
    grid = list(itertools.product(range(bays + 1), range(storeys + 1)))
    columns = {f"c{i},{j}": jb.Member(f"{i},{j - 1}", f"{i},{j}", SECTION) for i, j in grid if j}
    beams = {f"b{i},{j}": jb.Member(f"{i - 1},{j}", f"{i},{j}", SECTION) for i, j in grid if i and j}
    wind = [jb.NodalLoad(f"0,{j + 1}", fx=10.0) for j in range(storeys)]
    return jb.Model(
        nodes={f"{i},{j}": (6.0 * i, 3.0 * j) for i, j in grid},
        members=columns | beams,
        supports={f"{i},0": "fixed" for i in range(bays + 1)},
        loads=[*wind, *(jb.LineLoad(name, qy=-15.0) for name in beams)],
    )


def measure(name: str, build: Callable[[], jb.Model]) -> None:
    def solve() -> None:
        jb.second_order(build()).node_displacements.block_until_ready()

    start = time.perf_counter()
    solve()
    first = time.perf_counter() - start
    later = harness.best_times({name: solve}, rounds=7)[name]
    print(f"{name:22}{later * 1e3:8.1f} ms{first - later:7.1f} s to compile{harness.peak_megabytes():7.0f} MB")


if __name__ == "__main__":
    models = {
        "200 spans": lambda: beam(200),
        "2000 spans": lambda: beam(2000),
        "20 bays, 50 storeys": lambda: tower(20, 50),
    }
    harness.in_processes({name: functools.partial(measure, name, build) for name, build in models.items()})
