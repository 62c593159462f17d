"""`jb.sweep` on one core and on all of them, and its memory over a million designs.

Each run is a process of its own. The rate is read off the store, from the times at which its chunks were finished, so
it leaves compiling out and counts the writing in.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

SIZES = {"large_displacement": 300_000, "stability": 30_000}


def measure(workload: str, count: int) -> dict[str, float]:
    import numpy as np

    import jaxbeam as jb

    def design(a: Any, b: Any) -> Any:
        follows = workload == "stability"
        loads = [jb.NodalLoad("B", fy=-2 * a), jb.LineLoad("AB", qy=-4 * b)]
        model = jb.Model(
            nodes={"A": (0, 0), "B": (1, 0)},
            members={
                "AB": jb.Member("A", "B", jb.Section(1, 1e4, 1, density=1e-4), foundation=50 * b if follows else None)
            },
            supports={"A": "fixed"},
            loads=[jb.NodalLoad("B", fx=-1, follower=0.6 + 0.4 * a)] if follows else loads,
        )
        return jb.stability(model).factor if follows else jb.large_displacement(model).displacement("B")

    a, b = np.random.default_rng(0).uniform(0.1, 1, (2, count))
    with tempfile.TemporaryDirectory() as folder:
        start = time.time()
        data = jb.sweep(design, {"a": a, "b": b}, store=folder)
        ends = sorted(file.stat().st_mtime for file in Path(folder, "error", "c").iterdir())
    if (data.error != "").any():
        sys.exit("A design failed.")
    # From the end of the first round of chunks, one a core.
    first = len(os.sched_getaffinity(0))
    each = (ends[-1] - ends[first - 1]) / (len(ends) - first) * len(ends) / count
    return {"µs": each * 1e6, "s": ends[-1] - start, "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10}


def in_process(workload: str, count: int, cores: set[int]) -> dict[str, float]:
    command = [sys.executable, __file__, workload, str(count), *map(str, cores)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    cores = os.sched_getaffinity(0)
    for workload, count in SIZES.items():
        rounds = [[in_process(workload, count, used)["µs"] for used in ({min(cores)}, cores)] for _ in range(2)]
        one, every = map(min, zip(*rounds, strict=True))
        print(
            f"{workload}: {one:.1f} µs a design on one core, {one / every:.2f} times faster on {len(cores)}", flush=True
        )
    found = in_process("large_displacement", 10**6, cores)
    print(f"A million of large_displacement: {found['s']:.0f} s with compiling, and {found['MB']:.0f} MB at the peak")


if __name__ == "__main__" and sys.argv[1:]:
    os.sched_setaffinity(0, map(int, sys.argv[3:]))
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
elif __name__ == "__main__":
    main()
