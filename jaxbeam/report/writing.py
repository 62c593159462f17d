"""Writing a file so that one which is already there stays whole if the new one cannot be finished."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jaxbeam.errors import JaxbeamError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives the file to write, which then takes the place of `path`."""
    partial = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise JaxbeamError(f"cannot write {path}: {error.strerror}.") from None
    finally:
        partial.unlink(missing_ok=True)
