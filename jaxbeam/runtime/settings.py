"""The switches of the environment, and double precision, without which stiffness ratios of 1e8 leave no digits."""

import os
import sys
from pathlib import Path

import jax

from jaxbeam.errors import AnalysisError, JaxbeamError, unknown

MODES = ("auto", "always", "never")


def compile_mode() -> str:
    mode = os.environ.get("JAXBEAM_COMPILE") or "auto"
    if mode not in MODES:
        raise JaxbeamError(f"JAXBEAM_COMPILE: {unknown('value', mode, MODES)}")
    return mode


def store_folder() -> Path | None:
    """The store's folder, or None if the store is turned off. Raises `RuntimeError` for a user who has no home."""
    if _is_set("JAXBEAM_NO_CACHE"):
        return None
    if chosen := os.environ.get("JAXBEAM_CACHE"):
        return Path(chosen).absolute()
    root = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    if not os.path.isabs(root):
        root = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(root, "jaxbeam")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prefer_float64() -> None:
    """Turn float64 on, unless the user has made a choice."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise AnalysisError("jaxbeam needs float64, which is turned off in JAX. Unset JAX_ENABLE_X64, or set it to 1.")


def allows_kernels() -> bool:
    return not _is_set("JAXBEAM_NO_KERNELS")


def _is_set(name: str) -> bool:
    return os.environ.get(name, "") not in ("", "0")
