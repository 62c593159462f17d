"""The memory that a sweep may use, in bytes and in memory maps."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxbeam import limits
from jaxbeam.errors import JaxbeamError

_ADVICE = "Return fewer numbers for each design, or divide the designs among several sweeps."


def require_memory(size: int, designs: int) -> None:
    limits.require_memory(size, f"sweep: the results of {designs:,} designs take", _ADVICE, JaxbeamError)


@contextlib.contextmanager
def explaining_exhaustion() -> Iterator[None]:
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)):
            raise
        raise JaxbeamError(f"sweep: the memory ran out. Pass a smaller chunk. If that fails: {_ADVICE}") from error


def spare_maps() -> int:
    """How many more memory maps leave the process half of what Linux allows it. Past the limit, XLA aborts."""
    if (allowed := limits.read_number("/proc/sys/vm/max_map_count")) is None:
        return sys.maxsize
    return allowed // 2 - Path("/proc/self/maps").read_bytes().count(b"\n")


def return_free_memory() -> None:
    """The compiler frees hundreds of megabytes, which glibc would keep for the threads that used them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
