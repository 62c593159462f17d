"""Writing a file so that one which is already there stays whole if the new one cannot be finished."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxbeam.errors import JaxbeamError

# These name a file that is already open, as a shell's redirection is.
_DESCRIPTORS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives the file to write, which then takes the place of `path`, or of the file that `path` links to.

    A pipe or a device cannot be replaced, so it is sent the finished file.
    """
    try:
        is_stream = (path.exists() and not path.is_file()) or str(path.absolute()).startswith(_DESCRIPTORS)
        with _sending(path) if is_stream else _renaming(Path(os.path.realpath(path)), path.suffix) as partial:
            yield partial
    except OSError as error:
        raise JaxbeamError(f"cannot write {path}: {error.strerror}.") from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")


@contextlib.contextmanager
def _renaming(target: Path, suffix: str) -> Iterator[Path]:
    partial, before = target.with_name(f".{target.stem}.{os.getpid()}{suffix}"), None
    try:
        with contextlib.suppress(FileNotFoundError):
            before = target.stat()
            partial.touch(mode=0o600)  # no one else may read it before it has its mode
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if before is not None:
            with contextlib.suppress(AttributeError, OSError):
                os.chown(partial, before.st_uid, before.st_gid)
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _sending(stream: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield (whole := Path(folder) / stream.name)
        with whole.open("rb") as source, stream.open("ab") as sink:
            shutil.copyfileobj(source, sink)
