"""Handing chunks to this process's threads, or to a Dask cluster."""

import concurrent.futures as futures
import contextlib
import functools
import itertools
import pickle
import threading
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from jaxbeam.errors import JaxbeamError, ModelError, warn
from jaxbeam.studies.sweep import devices
from jaxbeam.studies.sweep.designs import Arrays, Chunk, Designs
from jaxbeam.studies.sweep.program import SweepProgram

_UNPACKING = threading.Lock()
_RESUMING = "With a store, the same call resumes from the chunks that have finished."


def count_workers(client: Any) -> int:
    """How many chunks can run at once."""
    if client is None:
        return devices.threads()
    if not hasattr(client, "get_executor"):
        raise ModelError(f"sweep: executor must be a dask.distributed.Client, not {type(client).__name__}.")
    return max(1, _cluster_threads(client))


def _cluster_threads(client: Any) -> int:
    with _reaching(client):
        return sum(client.nthreads().values())


@contextlib.contextmanager
def _reaching(client: Any) -> Iterator[None]:
    """Dask tells of a closed or lost scheduler by many kinds of exception."""
    try:
        yield
    except Exception as error:
        if client is None or (client.status == "running" and not isinstance(error, OSError)):
            raise
        raise JaxbeamError(f"sweep: the Dask client is closed, or has lost its scheduler. {_RESUMING}") from error


def run_chunks(
    program: SweepProgram, designs: Designs, chunks: Iterable[Chunk], width: int, client: Any
) -> Generator[tuple[Chunk, Arrays], None, None]:
    """Yield the chunks as they finish. Few are in flight, so memory does not grow with their number."""
    if client is None:
        pool, task = futures.ThreadPoolExecutor(devices.threads()), program.run
    else:
        pool, task = client.get_executor(pure=False), functools.partial(_run_on_worker, _packed(program))
    waiting, running, threads = iter(chunks), {}, None
    try:
        while True:
            threads, before = devices.threads() if client is None else _cluster_threads(client), threads
            with _reaching(client):
                for chunk in itertools.islice(waiting, max(0, 2 * max(1, threads) + 1 - len(running))):
                    running[pool.submit(task, designs.rows(chunk.first, chunk.size), width, designs.size)] = chunk
            if not running:
                return
            if threads == 0 and before != 0:
                # A cluster that scales with its load starts workers only once it has tasks.
                warn("sweep: the Dask cluster has no workers. The sweep waits until one joins.", RuntimeWarning)
            # A wait without end cannot be interrupted on Windows.
            for done in futures.wait(running, 1.0, futures.FIRST_COMPLETED).done:
                chunk = running.pop(done)
                yield chunk, _result(done, chunk)
    finally:
        program.stopped = bool(running)
        program.close()
        for future in running:
            future.cancel()
        with contextlib.suppress(Exception):  # a lost scheduler cannot be told
            pool.shutdown(wait=False)


def _result(future: futures.Future, chunk: Chunk) -> Arrays:
    designs = f"designs {chunk.first} to {chunk.first + chunk.size - 1}"
    if future.cancelled() or isinstance(future.exception(), futures.CancelledError):
        raise JaxbeamError(
            f"sweep: the cluster cancelled {designs}, as it does when it restarts or loses its scheduler. {_RESUMING}"
        )
    if type(future.exception()).__name__ == "KilledWorker":
        raise JaxbeamError(
            f"sweep: {designs} ended every worker that took them. "
            "Give the workers more memory, or pass a smaller chunk."
        ) from future.exception()
    return future.result()


def _packed(program: SweepProgram) -> bytes:
    """The work as bytes, so that a worker has turned on float64 before it meets the function's arrays."""
    import cloudpickle

    try:
        return cloudpickle.dumps(program.recipe)
    except (TypeError, pickle.PicklingError) as error:
        raise ModelError(f"sweep: the function cannot be sent to the cluster: {error}.") from None


def _run_on_worker(packed: bytes, designs: Arrays, width: int, total: int) -> Arrays:
    with _UNPACKING:
        program = _unpacked(packed)
    return program.run(designs, width, total)


@functools.lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> SweepProgram:
    """A worker keeps its programs, and so compiles once even if two sweeps share it."""
    return SweepProgram(*pickle.loads(packed))
