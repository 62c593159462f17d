"""Rerun every benchmark, and draw error against time: python benchmarks/run_all.py [-o IMAGE] [NAME ...]"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

FOLDER, RECORD = Path(__file__).parent, "JAXBEAM_BENCHMARK_RECORD"
NAMES = (
    *("large_displacement", "space_rods", "second_order", "collapse", "stability", "path", "dynamics", "frames"),
    *("batches", "first_answer", "command", "gradient", "pushover", "scale", "sizing", "sweep"),
)
STYLES = {"jaxbeam": ("tab:blue", "o"), "plain call": ("tab:blue", "x"), "OpenSeesPy": ("tab:red", "s")}
STYLES |= {"PyCBA": ("tab:purple", "D"), "solve_bvp": ("tab:green", "^")}
STYLES |= {"HiGHS": ("tab:orange", "v"), "NumPy": ("tab:brown", "P")}
LABELS = {"jaxbeam": "jaxbeam, in a batch", "plain call": "jaxbeam, a plain call"}


def draw(rows: list[dict[str, Any]], image: Path) -> None:
    workloads = list(dict.fromkeys(row["workload"] for row in rows))
    lines, handles = len(workloads) // 4 + 1, {}
    figure = plt.figure(figsize=(12, 3 * lines + 0.3), layout="constrained")
    for number, workload in enumerate(workloads, 1):
        axes = figure.add_subplot(lines, 4, number, xlim=(2e-6, 3), ylim=(1e-16, 0.1))
        own = [row for row in rows if row["workload"] == workload]
        for solver in dict.fromkeys(row["solver"] for row in own):
            points = sorted((max(row["error"], 2e-16), row["seconds"]) for row in own if row["solver"] == solver)
            (errors, seconds), (colour, marker) = zip(*points, strict=True), STYLES[solver]
            (handles[solver],) = axes.loglog(seconds, errors, marker=marker, color=colour, linewidth=0.8)
        axes.set_title(workload, size=10)
        axes.grid(color="0.92")
    key, drawn = figure.add_subplot(lines, 4, len(workloads) + 1), [name for name in STYLES if name in handles]
    key.legend([handles[name] for name in drawn], [LABELS.get(name, name) for name in drawn], loc="center")
    key.axis("off")
    figure.supxlabel("seconds a design, on one core", size=10)
    figure.supylabel("worst relative error", size=10)
    figure.savefig(image, dpi=100)
    print(f"\nError against time is drawn in {image}.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", metavar="NAME", nargs="*", help=f"by default all: {', '.join(NAMES)}")
    parser.add_argument("-o", "--image", type=Path, default=Path("error_against_time.png"))
    options = parser.parse_args()
    for name in set(options.names) - set(NAMES):
        parser.error(f"there is no benchmark {name}")
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        (record := Path(folder, "rows")).touch()
        for name in options.names or NAMES:
            print(f"\n===== {name}", flush=True)
            # On a GPU, a process that only starts others must not take all of its memory.
            environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ, RECORD: str(record)}
            if subprocess.run([sys.executable, FOLDER / f"{name}.py"], env=environment).returncode:
                failed.append(name)
        if rows := list(map(json.loads, record.read_text("utf-8").splitlines())):
            draw(rows, options.image)
    if failed:
        print(f"These failed: {', '.join(failed)}.", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
