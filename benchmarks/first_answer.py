"""How long a first answer takes, in a new process on all cores: by default, compiled first, and from the store.

The clock starts after `import jaxbeam`.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbeam as jb

EXAMPLES = Path(__file__).parents[1] / "examples"
STEEL = jb.Section(2.1e8, 8e-3, 1.2e-4, G=8.1e7, Iy=6e-5, J=1e-4, Mp=150)


def frame(bays: tuple[int, ...], storeys: int) -> jb.Model:
    """In a plane or, with two numbers of bays, in space."""
    grid = list(product(range(storeys + 1), *(range(count + 1) for count in bays)))
    nodes = {str(at): (5.0 * at[1], 3.0 * at[0], *(4.0 * i for i in at[2:])) for at in grid}
    steps = np.eye(1 + len(bays), dtype=int)
    pairs = [(tuple((at - step).tolist()), at) for at in grid if at[0] for step in steps if min(at - step) >= 0]
    members = {f"{a}-{b}": jb.Member(str(a), str(b), STEEL) for a, b in pairs}
    loads = [jb.LineLoad(f"{a}-{b}", qy=-10) for a, b in pairs if a[0] == b[0]]
    supports = {str(at): "fixed" for at in grid if not at[0]}
    return jb.Model(nodes, members, supports, [*loads, jb.NodalLoad(str(grid[-1]), fx=15)])


def beam(spans: int) -> jb.Model:
    nodes = {str(i): (5.0 * i, 0.0) for i in range(spans + 1)}
    members = {a: jb.Member(a, b, STEEL) for a, b in pairwise(nodes)}
    return jb.Model(nodes, members, dict.fromkeys(nodes, "pinned"), [jb.LineLoad(name, qy=-10) for name in members])


def tip(depth: Any) -> Any:
    members = {"AB": jb.Member("A", "B", jb.Section.rectangle(0.02, depth, 210e9))}
    model = jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "fixed"}, [jb.NodalLoad("B", fy=-18.9)])
    return jb.large_displacement(model).displacement("B").uy


def bend(load: float) -> jax.Array:
    section = jb.Section(1e7, 1.0, 1 / 12, G=5e6, Iy=1 / 12, J=1 / 6)
    nodes, members = {"A": (0, 0, 0), "B": (70.71, 29.29, 0)}, {"AB": jb.Member("A", "B", section, arc=np.pi / 4)}
    model = jb.Model(nodes, members, {"A": "fixed"}, [jb.NodalLoad("B", fz=load)])
    return jb.large_displacement(model).displacement("B").uz


JOBS: dict[str, Callable[[], Any]] = {
    "linear, three spans": lambda: jb.linear(beam(3)).to_dict(),
    "linear, a plane frame of 1,025 members": lambda: jb.linear(frame((20,), 25)).to_dict(),
    "linear, a space frame of 87 members": lambda: jb.linear(frame((3, 2), 3)).to_dict(),
    "large_displacement, a cantilever": lambda: float(tip(0.003)),
    "jax.grad of that": lambda: float(jax.grad(tip)(0.003)),
    "jb.sweep of 200 of them": lambda: jb.sweep(tip, {"depth": np.linspace(0.002, 0.006, 200)}),
    "large_displacement, the 45° bend": lambda: float(bend(600.0)),
    "buckling, a portal": lambda: jb.buckling(frame((1,), 1), modes=2).to_dict(),
    "collapse, a portal": lambda: jb.collapse(frame((1,), 1)).to_dict(),
    "stability, Beck's column": lambda: jb.run(EXAMPLES / "beck_column.toml").to_dict(),
    "equilibrium_path, Lee's frame": lambda: jb.run(EXAMPLES / "lee_frame.toml").to_dict(),
}


def seconds(job: str, store: str, mode: str) -> float:
    environment = os.environ | {"JAXBEAM_CACHE": store, "JAXBEAM_COMPILE": mode, "JAXBEAM_NO_CACHE": ""}
    return float(subprocess.check_output([sys.executable, __file__, job], env=environment))


def waits(job: str) -> list[float]:
    with tempfile.TemporaryDirectory() as usual, tempfile.TemporaryDirectory() as other:
        return [seconds(job, usual, "auto"), seconds(job, other, "always"), seconds(job, usual, "auto")]


if __name__ == "__main__":
    if sys.argv[1:]:
        start = time.perf_counter()
        JOBS[sys.argv[1]]()
        print(time.perf_counter() - start)
    else:
        print(f"{'s':40}{'first':>8}{'compiled first':>16}{'from the store':>16}")
        for name in JOBS:
            print("{:40}{:8.1f}{:16.1f}{:16.1f}".format(name, *waits(name)), flush=True)
