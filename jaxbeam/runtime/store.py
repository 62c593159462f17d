"""Programs on disk, so that a new process neither traces nor compiles what an earlier one did.

JAX's own cache is looked up by the traced program, and tracing a solver takes a second or more. This one is looked up
by what would be traced: the source, the function, and the layout and types of its arguments. A file that cannot be read
or written costs time, and nothing else.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import stat
import sys
import tempfile
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
import scipy

from jaxbeam.runtime.settings import store_folder

MOST_BYTES = 500 * 2**20
_DIGEST = hashlib.sha256().digest_size
# The code of these packages is known from `_software`. A user's may change while its name stays.
_KNOWN_CODE = {"jaxbeam", "jax", "jaxlib", "equinox", "numpy", "builtins", "functools"}


class Store:
    """Programs on disk. With no folder it holds nothing."""

    def __init__(self, folder: Path | None) -> None:
        """Raises `OSError` unless the folder is the user's alone, as whoever writes in it can run code as the user."""
        if folder is not None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(folder.stat()):
                raise PermissionError(0, "other users may write in it")
        self._folder = folder

    @staticmethod
    def of_user() -> "Store":
        try:
            return Store(store_folder())
        except (OSError, RuntimeError):
            return Store(None)

    def __bool__(self) -> bool:
        return self._folder is not None

    def holds(self, key: str | None, kind: str) -> bool:
        return self._folder is not None and key is not None and os.path.exists(self._folder / _file_name(key, kind))

    def read(self, key: str | None, kind: str) -> Any:
        if self._folder is None or key is None:
            return None
        path = self._folder / _file_name(key, kind)
        with contextlib.suppress(Exception), path.open("rb") as file:
            digest, data = file.read(_DIGEST), file.read()
            if _is_private(os.fstat(file.fileno())) and _checksum(path.name, data) == digest:
                with contextlib.suppress(OSError):
                    os.utime(path)
                return pickle.loads(data)
        return None

    def write(self, key: str | None, kind: str, value: Any) -> None:
        if self._folder is None or key is None:
            return
        name = _file_name(key, kind)
        with contextlib.suppress(Exception), tempfile.TemporaryDirectory(dir=self._folder) as scratch:
            _Pickler(buffer := io.BytesIO()).dump(value)
            data, partial = buffer.getvalue(), Path(scratch, name)
            partial.touch(mode=0o600)
            partial.write_bytes(_checksum(name, data) + data)
            partial.replace(self._folder / name)
            _prune(self._folder)


def key_of(description: Any) -> str | None:
    """A key that is the same in every process; or None if the description holds a user's function or class."""
    describer = _Describer(buffer := io.BytesIO())
    describer.fast = True  # so that it does not matter which equal objects are one
    try:
        describer.dump(description)
    except Exception:
        return None
    return hashlib.sha256(buffer.getvalue()).hexdigest()


class _Pickler(pickle.Pickler):
    """The trees of Equinox hold marker objects, of which a copy would not do."""

    def reducer_override(self, obj: Any) -> Any:
        home = type(obj).__module__
        names = vars(sys.modules[home]).items() if home.startswith("equinox") else ()
        return next(((_global, (home, name)) for name, value in names if value is obj), NotImplemented)


def _global(module: str, name: str) -> Any:
    return getattr(sys.modules[module], name)


class _Describer(_Pickler):
    """What it writes is only hashed. A function is known by its code and by what it closes over."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type | types.FunctionType) and obj is not _global:
            home = obj.__module__ if isinstance(obj, type) else obj.__globals__["__name__"]
            if home.partition(".")[0] not in _KNOWN_CODE:
                raise pickle.PicklingError
            if isinstance(obj, types.FunctionType):
                held = [cell.cell_contents for cell in obj.__closure__ or ()]
                return tuple, ((home, obj.__code__.co_qualname, obj.__code__.co_firstlineno, held),)
        return super().reducer_override(obj)


def _file_name(key: str, kind: str) -> str:
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    return hashlib.sha256(repr((_software(), settings, key, kind)).encode(errors="backslashreplace")).hexdigest()


def _checksum(name: str, data: bytes) -> bytes:
    """It covers the name, so that a sound file in the wrong place is not taken either."""
    return hashlib.sha256(name.encode() + data).digest()


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such bits, and keeps a user's local application data private."""
    return os.name == "nt" or (status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _prune(folder: Path) -> None:
    """Remove the programs that were used longest ago, and no other file."""
    files, kept = {file: file.stat() for file in folder.glob("[0-9a-f]" * 2 * _DIGEST)}, 0
    for file in sorted(files, key=lambda file: -files[file].st_mtime):
        kept += files[file].st_size
        if kept > MOST_BYTES:
            file.unlink()


def _sources() -> list[tuple[str, int, int]]:
    """Each source file's time and size. An upgrade under a running process must not refile old programs."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [(str(file), status.st_mtime_ns, status.st_size) for file in files for status in [file.stat()]]


_SOURCES = _sources()


@functools.cache
def _software() -> str:
    """A digest of all else that a program depends on."""
    processor = Path("/proc/cpuinfo")
    lines = processor.read_text().splitlines() if processor.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    versions = sys.version, *(package.__version__ for package in (jax, jaxlib.version, eqx, np, scipy))
    digest = hashlib.sha256(repr((features, jax.local_devices()[0].device_kind, versions)).encode())
    for name, *_ in _SOURCES:
        digest.update(Path(name).read_bytes())
    if _sources() != _SOURCES:
        digest.update(repr(_SOURCES).encode())
    return digest.hexdigest()
