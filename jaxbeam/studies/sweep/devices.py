"""Compiling for the cores or the devices of this process."""

import ctypes
import functools
import os
import queue
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from jaxbeam.studies.sweep.jaxprs import calls_lapack

# Each holds a copy of the program, and Linux limits the memory maps of a process.
_MOST_CLIENTS = 16


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many chunks to run at once. XLA spreads one over several devices, but hardly over several cores."""
    return cores() if jax.default_backend() == "cpu" else 1


def compile_batch(one: ClosedJaxpr, width: int) -> Callable[[Sequence[np.ndarray]], list[np.ndarray]]:
    """A function of up to `width` designs, which any number of threads may call at once."""
    batch, devices = jax.vmap(jaxpr_as_fun(one)), jax.local_devices()
    if jax.default_backend() == "cpu" and jax.__version_info__ < (0, 12) and cores() > 1 and calls_lapack(one):
        program = _on_own_clients(lambda device: _compiled(batch, one, width, [device]))
    else:
        width = -(-width // len(devices)) * len(devices)
        program = _compiled(batch, one, width, devices)
    _return_free_memory()

    def run(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        count = len(columns[0])
        padded = np.minimum(np.arange(width), count - 1)
        return [np.asarray(found)[:count] for found in program(*(column[padded] for column in columns))]

    return run


def _compiled(batch: Callable[..., Any], one: ClosedJaxpr, width: int, devices: Sequence[Any]) -> Compiled:
    # JAX 0.12 gave the class's job to a function.
    on_one = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    sharding = on_one(devices[0])
    if len(devices) > 1:
        mesh, split = Mesh(np.array(devices), "design"), PartitionSpec("design")
        batch = jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        sharding = NamedSharding(mesh, split)
    shapes = [jax.ShapeDtypeStruct((width, *a.shape), a.dtype, sharding=sharding) for a in one.in_avals]  # pyright: ignore[reportAttributeAccessIssue]
    return jax.jit(batch, keep_unused=True).lower(*shapes).compile()


def _on_own_clients(compile_for: Callable[[Any], Compiled]) -> Callable[..., Any]:
    """Run each chunk on a CPU client that has no other.

    In JAX 0.10 a batched LAPACK call hands its work to the other threads of the client's pool, and waits. That costs
    more than a small matrix does, and with a chunk for each thread they all wait for ever.
    """
    first, *others = _clients(cores())
    idle: queue.SimpleQueue[Compiled] = queue.SimpleQueue()
    idle.put(original := compile_for(first.devices()[0]))
    try:
        parts = serialize_executable.serialize(original)
        copies = [serialize_executable.deserialize_and_load(*parts, backend=client) for client in others]
    except Exception:  # a callback to Python, for one, cannot be copied
        copies = [compile_for(client.devices()[0]) for client in others]
    for copy in copies:
        idle.put(copy)

    def call(*columns: np.ndarray) -> Any:
        program = idle.get()
        try:
            return jax.block_until_ready(program(*columns))
        finally:
            idle.put(program)

    return call


def _return_free_memory() -> None:
    """The compiler frees hundreds of megabytes, which glibc would keep for the threads that used them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@functools.cache
def _clients(cores: int) -> list[Any]:
    """They share out the cores. The environment is the only way to size a client's pool."""
    from jaxlib.xla_client import make_cpu_client

    count, before = min(cores, _MOST_CLIENTS), os.environ.get("PJRT_NPROC")
    os.environ["PJRT_NPROC"] = str(cores // count)
    try:
        return [make_cpu_client(num_devices=1) for _ in range(count)]
    finally:
        os.environ.pop("PJRT_NPROC")
        os.environ.update({} if before is None else {"PJRT_NPROC": before})
