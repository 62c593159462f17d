"""The limits of sizes and options. They lie far above real use, and refuse an input before it can fill the memory."""

import contextlib
import functools
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.numerics.arrays import is_traced

MODEL_BYTES = 32 * 2**20
TABLE_BYTES = 256 * 2**20
NESTING = 32
MEMBERS = 100_000
LOADS = 1_000_000
COMBINATIONS = 10_000
TABLE_DESIGNS = 5_000_000
DESIGNS = 10**9

# Of the analyses' options that are counts.
COUNTS = {
    "modes": 500,
    "max_intervals": 2**16,
    "max_modes": 2048,
    "max_steps": 100_000,
    "max_states": 10_000,
    "starts": 100_000,
    "switch": 100_000,
}
OTHER_COUNTS = 10**9


def require_at_most(things: str, count: int, most: int) -> None:
    if count > most:
        raise ModelError(f"there are {count:,} {things}, and the limit is {most:,}.")


@functools.cache
def memory() -> int:
    """The bytes that this machine has, or its container allows."""
    limits = [read_number("/sys/fs/cgroup/memory.max")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(filter(None, limits), default=sys.maxsize)


def read_number(path: str) -> int | None:
    try:
        return int(Path(path).read_text())
    except (OSError, ValueError):
        return None


def require_memory(
    size: float, subject: str, advice: str = "Make the model smaller.", error: type[Exception] = ModelError
) -> None:
    """An operating system may grant more than it has, and end the process without a word when it is used."""
    if size > memory():
        raise error(
            f"{subject} {size / 1e9:,.1f} GB, and this machine has {memory() / 1e9:,.1f} GB of memory. {advice}"
        )


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ModelError(f"{name} must be true or false, not {value!r}.")


def require_number(name: str, value: Any, *, positive: bool = False) -> Any:
    """An option that is not negative. If it is traced, the analysis must check it."""
    if is_traced(value):
        return value
    is_number = not np.ndim(value) and np.asarray(value).dtype.kind in "fiu"
    if not is_number or not 0 <= value < np.inf or (positive and not value):
        sign = "positive" if positive else "not negative"
        shown = np.asarray(value).item() if is_number else value
        raise ModelError(f"{name} must be a finite number that is {sign}, not {shown!r}.")
    return float(value)


def require_counts(**options: object) -> None:
    """Each is a count, or None for the default."""
    for name, value in options.items():
        require_count(name, 1 if value is None else value)


def require_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ModelError(f"{name} must be a whole number from 1, not {value!r}.")
    if value > (most := COUNTS.get(name, OTHER_COUNTS)):
        raise ModelError(f"{name} is {value:,}, and the limit is {most:,}.")
