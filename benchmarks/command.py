"""How long `jaxbeam run` takes beside `python -c "import jax"`: with an empty cache, and after that."""

import harness  # isort: skip

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

EXAMPLES = ("cantilever", "footing", "rail", "sway_frame", "plastic_girder", "beck_column", "lee_frame")


def python(cache: Path, *arguments: str) -> None:
    environment = os.environ | {"JAXBEAM_CACHE": str(cache), "JAXBEAM_COMPILE": "auto", "JAXBEAM_NO_CACHE": ""}
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL, env=environment)


def run(cache: Path, name: str, *, first: bool) -> None:
    if first:
        shutil.rmtree(cache, ignore_errors=True)
    python(cache, "-m", "jaxbeam", "run", str(Path(__file__).parents[1] / "examples" / f"{name}.toml"))


if __name__ == "__main__":
    print(f"{'':16}{'import jax, s':>14}{'first run':>11}{'later':>8}")
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        for name in EXAMPLES:
            tasks = {first: functools.partial(run, cache, name, first=first) for first in (True, False)}
            times = harness.best_times({"import": functools.partial(python, cache, "-c", "import jax")} | tasks, 2)
            ratios = (times[first] / times["import"] for first in (True, False))
            print("{:16}{:14.2f}{:10.1f}×{:7.1f}×".format(name, times["import"], *ratios), flush=True)
