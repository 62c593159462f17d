"""Compiling for the cores or the devices of this process."""

import contextlib
import functools
import gc
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from jaxbeam.numerics import lapack
from jaxbeam.runtime.jaxprs import calls_lapack_directly
from jaxbeam.runtime.program import Program
from jaxbeam.runtime.settings import compile_mode, cores
from jaxbeam.studies.sweep.memory import return_free_memory, spare_maps

# Up to about this many designs, the interpreter finishes before the compiler would.
_FEW_DESIGNS = 2000
# Each holds a copy of the program.
_MOST_CLIENTS = 16


def threads() -> int:
    """How many chunks to run at once. XLA spreads one over several devices, but hardly over several cores."""
    return cores() if jax.default_backend() == "cpu" else 1


class Batch:
    """A function of up to `width` designs, which any number of threads may call at once. The sweep has `total`."""

    def __init__(self, one: ClosedJaxpr, width: int, total: int) -> None:
        batch, devices = jax.vmap(jaxpr_as_fun(one)), jax.local_devices()
        self._width, self._program, self._in_turn = width, None, threading.Lock()
        if lapack.can_deadlock() and cores() > 1 and calls_lapack_directly(one):
            self._run = _on_own_clients(lambda device: _compiled(batch, one, width, [device]))
        elif len(devices) > 1:
            self._width = -(-width // len(devices)) * len(devices)
            self._run = _compiled(batch, one, self._width, devices)
        else:
            types = [((width, *aval.shape), aval.dtype) for aval in one.in_avals]  # pyright: ignore[reportAttributeAccessIssue]
            self._run = self._program = Program(lambda *columns: (batch(*columns), None), types, repeated=True)
            if total > _FEW_DESIGNS and compile_mode() != "never":
                self._program.executable(optimised=True)
        if self._program is None:
            return_free_memory()

    def __call__(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        count = len(columns[0])
        padded = np.minimum(np.arange(self._width), count - 1)
        # Two threads in the interpreter would only hand the GIL to and fro.
        with self._in_turn if self._program and not self._program.is_compiled else contextlib.nullcontext():
            results = self._run(*(column[padded] for column in columns))
        return [np.asarray(arrays)[:count] for arrays in results]

    def close(self) -> None:
        if self._program is not None:
            self._program.cancel()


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
    """Run each chunk on a CPU client that has one thread, and no other chunk.

    This is for the user's own calls of LAPACK, which can deadlock a pool of threads as `numerics.lapack` explains.
    """
    idle: queue.SimpleQueue[Compiled] = queue.SimpleQueue()
    gc.collect()  # the programs of earlier sweeps give up their memory maps
    before = spare_maps()
    idle.put(original := compile_for(_client(0).devices()[0]))
    spare = spare_maps()
    copies = min(cores() - 1, _MOST_CLIENTS - 1, spare // max(1, before - spare))
    serialised = functools.cache(lambda: serialize_executable.serialize(original))
    for client in map(_client, range(1, 1 + copies)):
        if spare_maps() <= 0:
            break
        try:
            idle.put(serialize_executable.deserialize_and_load(*serialised(), backend=client))
        except Exception:  # a callback to Python, for one, cannot be copied
            idle.put(compile_for(client.devices()[0]))

    def call(*columns: np.ndarray) -> Any:
        program = idle.get()
        try:
            return jax.block_until_ready(program(*columns))
        finally:
            idle.put(program)

    return call


@functools.cache
def _client(_number: int) -> Any:
    """The environment is the only way to size a client's pool."""
    from jaxlib.xla_client import make_cpu_client

    before = os.environ.get("PJRT_NPROC")
    os.environ["PJRT_NPROC"] = "1"
    try:
        return make_cpu_client(num_devices=1)
    finally:
        os.environ.pop("PJRT_NPROC")
        os.environ.update({} if before is None else {"PJRT_NPROC": before})
