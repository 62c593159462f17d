"""What a store asks of its folder: that it can hold the arrays' names, and that one process at a time lays it out."""

import collections
import contextlib
import os
import tempfile
import threading
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from jaxbeam.errors import FileWarning, ModelError, warn

_IN_THIS_PROCESS = threading.Lock()


def require_portable(names: list[str]) -> None:
    for name in names:
        if {"/", "\\", " "} & set(name) or name.startswith("__") or name.strip(".") in ("", "zarr.json"):
            raise ModelError(f'sweep: a store cannot hold the name "{name}". Use no slash and no space.')


def require_distinct(names: list[str], folder: Path) -> None:
    """Each array is a folder that bears its name, and macOS and Windows take `M` and `m` for one."""
    alike = collections.defaultdict(list)
    for name in ["zarr.json", *names]:
        alike[unicodedata.normalize("NFC", name).casefold()].append(f'"{name}"')
    for clash in (" and ".join(group) for group in alike.values() if len(group) > 1):
        if _ignores_case(folder):
            raise ModelError(f"sweep: a store cannot hold {clash} on this disk, which ignores case. Rename one.")
        warn(
            f"sweep: {clash} differ only in case, so the store {folder} cannot be copied to macOS or Windows. "
            "Rename one.",
            FileWarning,
        )


def _ignores_case(folder: Path) -> bool:
    with tempfile.NamedTemporaryFile(prefix="zarr.", suffix=".partial", dir=folder) as probe:
        return (folder / Path(probe.name).name.upper()).exists()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder, and holds it against other threads and, where the system can lock one, other processes."""
    with _IN_THIS_PROCESS, contextlib.ExitStack() as stack:
        if not folder.exists():
            folder.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
