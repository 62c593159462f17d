"""What the benchmarks share. Import it first: it pins the process to one core before any library starts threads."""

import json
import math
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

RECORD = "JAXBEAM_BENCHMARK_RECORD"  # a file for the rows, which run_all.py names

# These benchmarks time compiled code, and its compilation. `first_answer.py` times what comes before that.
os.environ |= {"JAXBEAM_COMPILE": "always", "JAXBEAM_NO_CACHE": "1"}

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
else:
    print("This system cannot pin a process to one core, so the figures are for all cores.")


def best_times(tasks: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The least time of each task. They take turns, so that a noisy spell slows them all."""
    best = dict.fromkeys(tasks, math.inf)
    for _ in range(rounds):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def worst_error(found: Any, reference: Any) -> float:
    """The largest error of any design (row), relative to that design's largest value. A failure counts as infinite."""
    worst = float((abs(found - reference).max(axis=1) / abs(reference).max(axis=1)).max())
    return math.inf if math.isnan(worst) else worst


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class Solver(NamedTuple):
    name: str
    run: Callable[[], Any]  # gives a row for each design that it solves, from the first
    note: str


def sweeper(design: Callable[..., tuple], designs: Any, note: str = "defaults") -> tuple[Solver, float]:
    """jaxbeam on all the designs (rows) in one batch. Also the time to compile it."""
    import jax
    import numpy as np

    start = time.perf_counter()
    program = jax.jit(jax.vmap(design)).lower(*designs.T).compile()
    return Solver("jaxbeam", lambda: np.column_stack(program(*designs.T)), note), time.perf_counter() - start


def report(
    title: str,
    design: Callable[..., tuple],
    designs: Any,
    peers: list[Solver] | Callable[[Any], list[Solver]],
    reference: Any,
    others: Callable[[], list[Solver]] = list,
) -> None:
    """Time `design` in a batch and in plain calls, beside the peers, of which the first is the main one.

    The `peers` may be chosen from jaxbeam's answers.
    `reference` has rows for the first designs. The `others` are the solvers at further settings, for the plot.
    """
    import numpy as np

    ours, compiling = sweeper(design, designs)
    peers = peers(ours.run()) if callable(peers) else peers
    solvers = [ours, *peers]
    answers = [solver.run() for solver in solvers]
    if math.isnan(answers[0].sum()):
        sys.exit("jaxbeam failed on a design.")
    memory, sample = peak_megabytes(), designs[: len(reference)].tolist()
    solvers.append(Solver("plain call", lambda: np.array([np.hstack(design(*one)) for one in sample]), "defaults"))
    solvers += others() if RECORD in os.environ else []
    answers += [solver.run() for solver in solvers[len(answers) :]]
    times = best_times(dict(enumerate(solver.run for solver in solvers)), rounds=10)

    rows = [
        {
            "workload": title,
            "solver": solver.name,
            "seconds": times[i] / len(answer),
            "error": worst_error(answer[: len(reference)], reference[: len(answer)]),
            "note": solver.note,
        }
        for i, (solver, answer) in enumerate(zip(solvers, answers, strict=True))
    ]
    each, peer = rows[0]["seconds"], rows[1]["seconds"]
    print(f"\n{title}: {len(designs)} designs\n{'':12}{'µs a design':>12}{'÷ jaxbeam':>11}{'error':>10}")
    for row in rows[: len(peers) + 2]:
        print(
            "{solver:12}{0:12.1f}{1:11.1f}{error:10.1e}  {note}".format(
                row["seconds"] * 1e6, row["seconds"] / each, **row
            )
        )
    print(f"A plain call takes {rows[len(peers) + 1]['seconds'] / peer:.2f} times as long as {peers[0].name}.")
    print(f"Compiling the batch took {compiling:.1f} s, which {compiling / (peer - each):.0f} designs pay back.")
    print(f"Peak memory of the batch and the peers: {memory:.0f} MB.")
    if RECORD in os.environ:
        with open(os.environ[RECORD], "a", encoding="utf-8") as file:
            file.writelines(json.dumps(row) + "\n" for row in rows)


def in_processes(parts: dict[str, Callable[[], None]]) -> None:
    """Run the part that the command names, or each in a process of its own, so that none inherits another's memory."""
    if sys.argv[1:]:
        return parts[sys.argv[1]]()
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    # Another process asks, or this one would hold on to a GPU's memory.
    ask = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind, end='')"]
    device = subprocess.run(ask, capture_output=True, text=True).stdout
    print(f"{processor}, one core, Python {platform.python_version()}, JAX {version('jax')} on {device}", flush=True)
    for name in parts:
        subprocess.run([sys.executable, sys.argv[0], name], check=True)
