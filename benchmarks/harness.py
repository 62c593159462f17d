"""What the benchmarks share. Import it first: it pins the process to one core before any library starts threads."""

import math
import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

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


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, one core, Python {platform.python_version()}"
