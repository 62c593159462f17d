"""Compiled programs on disk, for a process that solves one model and ends.

JAX's own cache is looked up by the traced program, and tracing a solver takes seconds. This one is looked up by what
would be traced: the source, the function, and the layout and types of its arguments.
"""

import contextlib
import hashlib
import io
import os
import pickle
import platform
import stat
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

MOST_BYTES = 500 * 2**20
_DIGEST = hashlib.sha256().digest_size

# One model runs for milliseconds, so optimising its code would cost far more than it saves.
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
if jaxlib.version.__version__.startswith("0.10."):
    _QUICKLY["xla_cpu_use_fusion_emitters"] = False


class ProgramStore:
    """With no folder it only compiles quickly. A file that cannot be read or written costs time, and nothing else."""

    def __init__(self, folder: Path | None) -> None:
        """Raises `OSError` unless the folder is the user's alone, as whoever writes in it can run code as the user."""
        if folder is not None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(folder.stat()):
                raise PermissionError(0, "other users may write in it")
        self._folder, self._surroundings = folder, _surroundings()
        self._loaded: dict[str, Callable[..., Any]] = {}

    def call(self, program: Any, identity: Any, arguments: tuple) -> Any:
        """`identity` holds the function that was jitted into `program`, and its static arguments."""
        leaves, structure = jax.tree.flatten(arguments)
        about = self._surroundings, _described(identity), structure, [jax.typeof(leaf) for leaf in leaves]
        name = hashlib.sha256(repr(about).encode(errors="backslashreplace")).hexdigest()
        if name not in self._loaded:
            found = self._read(name)
            if found is None or found.in_tree != jax.tree.structure((arguments, {})):
                found = program.lower(*arguments).compile(_QUICKLY if jax.default_backend() == "cpu" else None)
                self._write(name, found)
            self._loaded[name] = found
        return self._loaded[name](*arguments)

    def _read(self, name: str) -> Any:
        if self._folder is None:
            return None
        with contextlib.suppress(Exception), (self._folder / name).open("rb") as file:
            digest, data = file.read(_DIGEST), file.read()
            if _is_private(os.fstat(file.fileno())) and hashlib.sha256(data).digest() == digest:
                if b"lapack" in data:
                    # JAX finds LAPACK as it lowers a call of it. Without that, the stored program would crash.
                    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
                os.utime(self._folder / name)
                parts = _Unpickler(io.BytesIO(data)).load()
                return serialize_executable.deserialize_and_load(*parts, execution_devices=jax.local_devices()[:1])
        return None

    def _write(self, name: str, program: Any) -> None:
        if self._folder is None:
            return
        with contextlib.suppress(Exception), tempfile.TemporaryDirectory(dir=self._folder) as scratch:
            _Pickler(buffer := io.BytesIO()).dump(serialize_executable.serialize(program))
            data, partial = buffer.getvalue(), Path(scratch, name)
            partial.touch(mode=0o600)
            partial.write_bytes(hashlib.sha256(data).digest() + data)
            partial.replace(self._folder / name)
            _prune(self._folder)


class _Pickler(pickle.Pickler):
    """The trees of Equinox hold marker objects, of which a copy would not do."""

    def persistent_id(self, obj: Any) -> tuple[str, str] | None:
        home = type(obj).__module__
        names = vars(sys.modules[home]).items() if home.startswith("equinox") else ()
        return next(((home, name) for name, value in names if value is obj), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: tuple[str, str]) -> Any:
        return getattr(sys.modules[pid[0]], pid[1])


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


def _surroundings() -> str:
    """A digest of all else that a program depends on."""
    processor = Path("/proc/cpuinfo")
    lines = processor.read_text().splitlines() if processor.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = sys.version, jax.__version__, jaxlib.version.__version__, eqx.__version__, np.__version__
    digest = hashlib.sha256(repr((features, jax.local_devices()[0].device_kind, settings, versions)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _described(item: Any) -> Any:
    """Without addresses, which differ between processes. A closure is known by its code and by what it holds."""
    if isinstance(item, types.FunctionType):
        held = tuple(cell.cell_contents for cell in item.__closure__ or ())
        return item.__module__, item.__qualname__, item.__code__.co_firstlineno, _described(held)
    return [type(item).__name__, *map(_described, item)] if isinstance(item, tuple) else item
