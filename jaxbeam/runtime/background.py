"""Compiling in the background.

XLA cannot be interrupted, and a process that ends while one of its threads is in XLA may crash. So a thread of this
process only lowers the function, and a process of its own compiles it, which can be killed at any moment. That also
keeps the compiler's memory out of the user's process.
"""

import atexit
import contextlib
import ctypes
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

# These halve the wait for the compiler, and its code then runs about five times slower.
QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
if jaxlib.version.__version__.startswith("0.10."):
    QUICK["xla_cpu_use_fusion_emitters"] = False

WORKER = Path(__file__).with_name("worker.py")

_jobs: set["Job"] = set()


class Job:
    """A piece of work on a thread that the end of the process does not wait for."""

    def __init__(self, work: Callable[["Job"], None]) -> None:
        self.done, self.wanted = threading.Event(), threading.Event()  # the second tells that a caller waits for it
        self.is_cancelled = False
        self._worker: subprocess.Popen[bytes] | None = None
        self._thread = threading.Thread(target=self._run, args=(work,), name="jaxbeam compiler", daemon=True)

    def start(self) -> "Job":
        _jobs.add(self)
        try:
            self._thread.start()
        except RuntimeError:  # no thread can be had, or Python is ending
            self._end()
        return self

    def _run(self, work: Callable[["Job"], None]) -> None:
        # Whatever fails here is done again by the caller, where an error can be raised.
        with contextlib.suppress(Exception, SystemExit):
            try:
                with jax.enable_x64(True):
                    work(self)
            finally:
                self._end()

    def _end(self) -> None:
        self.done.set()
        _jobs.discard(self)

    def compile(self, export: Callable[[], bytes], options: dict[str, Any] | None) -> Any:
        """The executable, serialised. `export` runs while the worker imports JAX."""
        if getattr(sys, "frozen", False):
            raise OSError("a frozen application has no Python to start")
        path = os.pathsep.join(filter(None, sys.path))
        settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1", "PYTHONPATH": path}
        with subprocess.Popen(
            [sys.executable, "-P", str(WORKER)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
            start_new_session=True,  # Ctrl-C stops the user's call, and the next one finds the program ready
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        ) as worker:
            self._worker = worker
            try:
                request = export(), options
                if self.is_cancelled:
                    raise InterruptedError
                pickle.dump(request, worker.stdin)  # pyright: ignore[reportArgumentType]
                worker.stdin.flush()  # pyright: ignore[reportOptionalMemberAccess]
                return pickle.load(worker.stdout)  # pyright: ignore[reportArgumentType]
            finally:
                worker.kill()

    def cancel(self) -> None:
        self.is_cancelled = True
        self.wanted.set()
        if self._worker is not None:
            self._worker.kill()

    def abort(self) -> None:
        """For the end of the process alone, as it may stop the thread anywhere in JAX."""
        while self._thread.is_alive():
            # Lowering is Python, so an exception can be raised in it from outside.
            thread = ctypes.c_ulong(self._thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))
            self.cancel()
            self._thread.join(0.2)
        self._end()


@atexit.register
def _abort_all() -> None:
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None  # the exception may land in a finaliser
    try:
        for job in list(_jobs):
            job.abort()
    finally:
        sys.unraisablehook = hook


def load(serialised: Any) -> Callable[..., Any]:
    if b"lapack" in serialised[0]:
        # JAX finds LAPACK as it lowers a call of it. Without that, the loaded program would crash.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    return serialize_executable.deserialize_and_load(*serialised, execution_devices=jax.local_devices()[:1])
