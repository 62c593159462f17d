"""A sweep's dataset on disk, in Zarr. Its folder must hold the arrays' names, and one process lays it out.

Zarr puts each file in place by a rename. A chunk's `error` is written after its values, and marks it as finished.
"""

import collections
import contextlib
import errno
import functools
import hashlib
import os
import tempfile
import threading
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.errors import ContainsArrayError, ContainsGroupError

from jaxbeam.errors import FileWarning, JaxbeamError, ModelError, warn
from jaxbeam.runtime.jaxprs import digest
from jaxbeam.studies.sweep.designs import Arrays, Chunk

_IN_THIS_PROCESS = threading.Lock()

FORMAT = 1
UNFINISHED = "not run yet"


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
        clashes = f"sweep: {clash} differ only in case, so the store {folder} cannot be copied to macOS or Windows."
        warn(f"{clashes} Rename one.", FileWarning)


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


class Origin(NamedTuple):
    """Digests of what a sweep was made from."""

    inputs: str
    function: str
    software: str  # another release traces the same function differently

    @staticmethod
    def of(labels: xr.Dataset, traced: Any) -> "Origin":
        # This digest is part of the format, so it leans on nothing that a release might change.
        inputs = hashlib.sha256()
        for name in sorted(map(str, labels.coords)):
            values = labels[name].values
            inputs.update(f"{name} {labels[name].dims} {values.shape}".encode())
            inputs.update(str(values).encode() if values.dtype.kind == "U" else values.astype("<f8").tobytes())
        return Origin(inputs.hexdigest(), digest(traced), _software())


@functools.cache
def _software() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return digest([jax.__version__, np.__version__, jax.default_backend(), [file.read_bytes() for file in sources]])


class SweepStore:
    """Opens the store of this sweep, or makes it. `dataset` gives the labels, and the names and shapes of the rest."""

    def __init__(self, path: Any, dataset: xr.Dataset, origin: Origin, chunk_shape: tuple[int, ...]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"sweep: store must be the path of a folder, not {type(path).__name__}.")
        self.path, self._origin = Path(path).expanduser(), origin
        require_portable(names := list(map(str, dataset.variables)))
        with self._writing(), self._exclusive():
            group = self._open(origin, chunk_shape, names)
            marks: Any = group.attrs.asdict()
            self._check(marks, origin)
            self.chunk_shape: tuple[int, ...] = tuple(marks["chunk"])
            self.same_software: bool = marks["software"] == origin.software
            if not marks["ready"]:
                self._lay_out(group, dataset)
            self._arrays: dict[str, Any] = dict(zarr.open_group(self.path, mode="r+").arrays())

        layout = {name: variable.shape for name, variable in dataset.variables.items()}
        if layout != {name: array.shape for name, array in self._arrays.items()}:
            raise self.refusal("another function")
        self._outputs = [*(str(name) for name in dataset.data_vars if name != "error"), "error"]

    def read(self, chunk: Chunk) -> Arrays | None:
        """A chunk's arrays, or None unless the chunk is finished and whole."""
        try:
            errors = self._arrays["error"][chunk.box].astype(object)
            if (errors == UNFINISHED).any() or not all(self._has(name, chunk) for name in self._outputs):
                return None
            return {name: self._arrays[name][chunk.box] for name in self._outputs[:-1]} | {"error": errors}
        except (RuntimeError, ValueError):
            # A power cut can leave a file that fails its checksum.
            return None

    def write(self, chunk: Chunk, values: Arrays) -> None:
        with self._writing():
            for name in self._outputs:
                self._arrays[name].with_config({"write_empty_chunks": True})[chunk.box] = values[name]

    def adopt(self) -> None:
        """Mark the store, before this release adds to a store that another began."""
        with self._writing(), self._exclusive():
            zarr.open_group(self.path, mode="r+").attrs.update(self._origin._asdict())

    def refusal(self, cause: str) -> ModelError:
        return ModelError(
            f"sweep: the store {self.path} was made from {cause}. It is unchanged, and xarray.open_zarr opens it. "
            "Name another folder, or delete that one."
        )

    def _has(self, name: str, chunk: Chunk) -> bool:
        """Zarr reads a file that is missing as NaN."""
        number = [side.start // length for side, length in zip(chunk.box, self.chunk_shape, strict=True)]
        key = self._arrays[name].metadata.encode_chunk_key((*number, *[0] * (self._arrays[name].ndim - len(number))))
        return (self.path / name / key).is_file()

    def _open(self, origin: Origin, chunk_shape: tuple[int, ...], names: list[str]) -> zarr.Group:
        if self.path.is_dir() and all(p.match("zarr.*.partial") for p in self.path.iterdir()):
            require_distinct(names, self.path)
            for leftover in self.path.glob("zarr.*.partial"):
                leftover.unlink()
            marks = {"jaxbeam_sweep": FORMAT, **origin._asdict(), "chunk": chunk_shape, "ready": False}
            return zarr.create_group(self.path, attributes=marks, zarr_format=3)
        with contextlib.suppress(ValueError, TypeError, FileNotFoundError, NotADirectoryError, FileExistsError):
            if "jaxbeam_sweep" in zarr.open_group(self.path, mode="r").attrs:
                return zarr.open_group(self.path, mode="r+", use_consolidated=False)
        raise ModelError(f"sweep: {self.path} exists, and is not the store of a sweep. Name a new or empty folder.")

    def _check(self, marks: dict[str, Any], origin: Origin) -> None:
        if marks["jaxbeam_sweep"] != FORMAT:
            raise self.refusal(f"another jaxbeam, in format {marks['jaxbeam_sweep']}; this one reads format {FORMAT}")
        if marks["inputs"] != origin.inputs:
            raise self.refusal("other inputs")
        if marks["software"] == origin.software and marks["function"] != origin.function:
            raise self.refusal("another function")

    def _lay_out(self, group: zarr.Group, dataset: xr.Dataset) -> None:
        """Again from the start, if it was interrupted."""
        coordinates = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
        shared: dict[str, Any] = {"coordinates": coordinates}
        for name, variable in dataset.variables.items():
            is_output, is_text = name in dataset.data_vars, variable.dtype.kind in "OU"
            array = group.create_array(
                str(name),
                shape=variable.shape,
                dtype=str if is_text else variable.dtype,
                chunks=self.chunk_shape + variable.shape[len(self.chunk_shape) :] if is_output else "auto",
                fill_value=(UNFINISHED if is_text else np.nan) if is_output else None,
                compressors=ZstdCodec(level=1, checksum=True),
                dimension_names=tuple(map(str, variable.dims)),
                attributes=shared if is_output and shared["coordinates"] else None,
                overwrite=True,
            )
            if not is_output:
                array[...] = variable.values
        zarr.consolidate_metadata(self.path)
        zarr.open_group(self.path, mode="r+").attrs["ready"] = True

    @contextlib.contextmanager
    def _exclusive(self) -> Iterator[None]:
        """A lock for work on the layout. It also keeps two threads from swapping the filters of warnings at once."""
        try:
            with locked(self.path), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata|Object at .*partial")
                yield
        except (ContainsArrayError, ContainsGroupError) as error:
            raise JaxbeamError(f"sweep: another process is making the store {self.path}. Try again.") from error

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = " Make room, and the same call will resume." if error.errno in (errno.ENOSPC, errno.EFBIG) else ""
            raise JaxbeamError(f"sweep: cannot write the store {self.path}: {error.strerror}.{remedy}") from None
