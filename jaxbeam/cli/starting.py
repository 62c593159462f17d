"""What makes a process that solves one model start and end quickly."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxbeam.numerics.compiling import stored_in
from jaxbeam.numerics.program_store import ProgramStore


@contextlib.contextmanager
def quickly(*, cached: bool) -> Iterator[None]:
    # Tracing makes millions of objects, and records where each came from.
    thresholds, frames = gc.get_threshold(), jax.config.values["jax_traceback_in_locations_limit"]
    gc.set_threshold(500_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        with stored_in(_store() if cached else ProgramStore(None)):
            yield
    finally:
        gc.set_threshold(*thresholds)
        jax.config.update("jax_traceback_in_locations_limit", frames)


def _store() -> ProgramStore:
    folder = None
    try:
        return ProgramStore(folder := _cache_folder())
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        warnings.warn(f"compiled programs are not kept in {folder or 'a cache'}: {cause}.", stacklevel=1)
        return ProgramStore(None)


def _cache_folder() -> Path:
    if chosen := os.environ.get("JAXBEAM_CACHE"):
        return Path(chosen)
    root = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    if not os.path.isabs(root):
        root = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(root, "jaxbeam")
