"""What makes a process that solves one model start and end quickly."""

import contextlib
import gc
import os
import warnings
from collections.abc import Iterator

import jax

from jaxbeam.runtime.settings import store_folder
from jaxbeam.runtime.store import Store


@contextlib.contextmanager
def quickly(*, cached: bool) -> Iterator[None]:
    # Tracing makes millions of objects, and records where each came from.
    thresholds, frames = gc.get_threshold(), jax.config.values["jax_traceback_in_locations_limit"]
    gc.set_threshold(500_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        with _storing(cached):
            yield
    finally:
        gc.set_threshold(*thresholds)
        jax.config.update("jax_traceback_in_locations_limit", frames)


@contextlib.contextmanager
def _storing(cached: bool) -> Iterator[None]:
    before, folder = os.environ.get("JAXBEAM_NO_CACHE"), None
    try:
        if cached:
            Store(folder := store_folder())
        else:
            os.environ["JAXBEAM_NO_CACHE"] = "1"
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        warnings.warn(f"compiled programs are not kept in {folder or 'a cache'}: {cause}.", stacklevel=1)
    try:
        yield
    finally:
        os.environ.pop("JAXBEAM_NO_CACHE", None)
        os.environ.update({} if before is None else {"JAXBEAM_NO_CACHE": before})
