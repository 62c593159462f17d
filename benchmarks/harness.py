"""What the benchmarks share. Import it first: it pins the process to one core before any library starts threads."""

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

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
else:
    print("This system cannot pin a process to one core, so the figures are for all cores.")


def best_times(tasks: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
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


def report(title: str, solvers: list[Solver], reference: Any, compiling: float) -> None:
    """Time the solvers, jaxbeam first and its main peer second. `reference` has rows for the first designs."""
    answers = [solver.run() for solver in solvers]
    if math.isnan(answers[0].sum()):
        sys.exit("jaxbeam failed on a design.")
    times = best_times({solver.name: solver.run for solver in solvers}, rounds=10)
    each = [times[solver.name] / len(answer) for solver, answer in zip(solvers, answers, strict=True)]
    print(f"\n{title}: {len(answers[0])} designs\n{'':12}{'µs a design':>12}{'÷ jaxbeam':>11}{'error':>10}")
    for solver, answer, seconds in zip(solvers, answers, each, strict=True):
        error = worst_error(answer[: len(reference)], reference[: len(answer)])
        print(f"{solver.name:12}{seconds * 1e6:12.1f}{seconds / each[0]:11.1f}{error:10.1e}  {solver.note}")
    print(f"Compiling took {compiling:.1f} s, which {compiling / (each[1] - each[0]):.0f} designs pay back.")
    print(f"Peak memory, peers included: {peak_megabytes():.0f} MB.")


def in_processes(parts: dict[str, Callable[[], None]]) -> None:
    """Run the part that the command names, or each in a process of its own, so that none inherits another's memory."""
    if sys.argv[1:]:
        return parts[sys.argv[1]]()
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    print(f"{processor}, one core, Python {platform.python_version()}, JAX {version('jax')}", flush=True)
    for name in parts:
        subprocess.run([sys.executable, sys.argv[0], name], check=True)
