"""Compiling for the cores or the devices of this process."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbeam.studies.sweep.jaxprs import calls_lapack


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many chunks to run at once. XLA spreads one over several devices, but hardly over several cores."""
    return cores() if jax.default_backend() == "cpu" else 1


def compile_batch(one: ClosedJaxpr, width: int) -> Callable[[Sequence[np.ndarray]], list[np.ndarray]]:
    """A function of up to `width` designs, which any number of threads may call at once."""
    batch, devices = jax.vmap(jaxpr_as_fun(one)), jax.local_devices()
    if jax.default_backend() == "cpu" and jax.__version_info__ < (0, 12) and cores() > 1 and calls_lapack(one):
        devices = _roomy_cpu().devices()
    # JAX 0.12 gave the class's job to a function.
    on_one = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    sharding = on_one(devices[0])
    if len(devices) > 1:
        mesh, split = Mesh(np.array(devices), "design"), PartitionSpec("design")
        batch = jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        sharding, width = NamedSharding(mesh, split), -(-width // len(devices)) * len(devices)
    shapes = [jax.ShapeDtypeStruct((width, *a.shape), a.dtype, sharding=sharding) for a in one.in_avals]  # pyright: ignore[reportAttributeAccessIssue]
    program = jax.jit(batch, keep_unused=True).lower(*shapes).compile()
    _return_free_memory()

    def run(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        count = len(columns[0])
        padded = np.minimum(np.arange(width), count - 1)
        return [np.asarray(found)[:count] for found in program(*(column[padded] for column in columns))]

    return run


def _return_free_memory() -> None:
    """The compiler frees hundreds of megabytes, which glibc would keep for the threads that used them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@functools.cache
def _roomy_cpu() -> Any:
    """A CPU client with spare threads.

    In JAX 0.10 a batched LAPACK call blocks a thread of the client's pool until the others have done its work. With a
    chunk for each thread they all wait for ever. The environment is the only way to size that pool.
    """
    from jaxlib.xla_client import make_cpu_client

    before = os.environ.get("PJRT_NPROC")
    os.environ["PJRT_NPROC"] = str(4 * cores())
    try:
        return make_cpu_client(num_devices=1)
    finally:
        os.environ.pop("PJRT_NPROC")
        os.environ.update({} if before is None else {"PJRT_NPROC": before})
