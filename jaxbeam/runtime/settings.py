"""The switches, which are read from the environment at each call, and the facts of the machine."""

import os
import sys
from pathlib import Path

from jaxbeam.errors import JaxbeamError, unknown

MODES = ("auto", "always", "never")


def compile_mode() -> str:
    mode = os.environ.get("JAXBEAM_COMPILE") or "auto"
    if mode not in MODES:
        raise JaxbeamError(f"JAXBEAM_COMPILE: {unknown('value', mode, MODES)}")
    return mode


def store_folder() -> Path | None:
    """None if the store is turned off. Raises `RuntimeError` for a user who has no home."""
    if os.environ.get("JAXBEAM_NO_CACHE", "") not in ("", "0"):
        return None
    if chosen := os.environ.get("JAXBEAM_CACHE"):
        return Path(chosen).absolute()
    root = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    if not os.path.isabs(root):
        root = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(root, "jaxbeam")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
