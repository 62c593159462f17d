"""One function at one set of argument types, and the choice of how each call of it runs.

On a CPU a first call is interpreted. If it goes on for long, the function is compiled with few optimisations, and the
call starts afresh on that code if it is ready first. If it is called again, it is compiled with all of them.
"""

import collections
import contextlib
import contextvars
import functools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxbeam.errors import setting
from jaxbeam.runtime import background, jaxprs, progress, tuning
from jaxbeam.runtime.background import Job
from jaxbeam.runtime.routine import Routine
from jaxbeam.runtime.settings import compile_mode, cores
from jaxbeam.runtime.store import Store, key_of
from jaxbeam.runtime.translation import translate

# Seconds of interpreting.
LONG_CALL = 4.0  # about half of what compiling takes; a call that goes on for longer starts it
WORTH_COMPILING = 0.005  # over two calls or more
# Lowering holds the GIL, so it waits for a pause of this length in the user's calls, or until they have been long.
_PAUSE = 0.5
_LOADING = 0.5  # what it takes to load a compiled program from the store

_LARGE = 2**24  # bytes: on such an array, code that is not optimised is no quicker than NumPy
_KINDS = {True: "optimised", False: "quick"}  # of compiled program, in the store
_TRACING = "tracing the solver for a new layout"
_TINY = 60  # equations, which compile sooner than a process starts

# A solver's kernels take about a thousand of the 65,530 memory maps that Linux allows a process. A session that kept
# a hundred would crash.
MOST_LOADED = 32
_loaded: collections.OrderedDict["Program", None] = collections.OrderedDict()
_in_turn = threading.Lock()  # for the jobs that nobody waits for
_stop: contextvars.ContextVar[Callable[[], bool]] = contextvars.ContextVar("stop", default=bool)

Type = tuple[tuple[int, ...], np.dtype]
Executable = Callable[..., list[jax.Array]]


class Signature(NamedTuple):
    results: list[Type]
    tree: Any  # what else the function returns, which depends on the types alone


class Chunking(NamedTuple):
    """How `vmap` maps a program whose working memory must not grow with the batch."""

    width: int  # designs at once
    residuals: int = 0  # its last results are kept for a derivative; or, with a `source`, so many of its arguments
    source: "Program | None" = None  # makes those again from its first arguments, which they follow


class _Superseded(Exception):
    """The interpreter gives way to the compiler."""


def interrupted_by(stop: Callable[[], bool]) -> contextlib.AbstractContextManager:
    """Ctrl-C reaches the main thread alone. In another, a call raises `InterruptedError` once `stop` says so."""
    return setting(_stop, stop)


def _check_interruption() -> None:
    if _stop.get()():
        raise InterruptedError


class Program:
    """Any number of threads may call it at once.

    Args:
        function: Takes arrays, and returns a list of arrays and a static value.
        types: Of its arguments.
        description: All that determines the function, if that is known without tracing it. It is then not traced in
            a later process.
        repeated: It is known to be called many times, so only optimised code is worth the wait.
        chunking: Without it, `vmap` takes a whole batch at once.
        has_lanes: Its arrays are small and have the lanes last, so on a CPU its loops gain by being `in_kernels`.
        off_cpu: What is lowered in its place for any other device.
    """

    def __init__(
        self,
        function: Callable[..., tuple[list, Any]],
        types: Sequence[Type],
        description: Any = None,
        *,
        repeated: bool = False,
        chunking: Chunking | None = None,
        has_lanes: bool = False,
        off_cpu: "Program | None" = None,
    ) -> None:
        self.chunking, self.has_lanes, self.off_cpu = chunking, has_lanes, off_cpu
        self.types, self._description, self._repeated = list(types), description, repeated
        self.tree: Any = None  # the static value, once the function has been traced

        def flat(*arguments: Any) -> list[Any]:
            results, self.tree = function(*arguments)
            return results

        flat.__name__ = self.name = getattr(function, "__name__", "program")
        # JAX's caches hold this closure weakly, so its traces and programs go when it does.
        self.jitted = jax.jit(flat)
        self._lock, self._store = threading.RLock(), Store(None)
        self._traced: Any = None
        self._digest: str | None = None
        self._signature: Signature | None = None
        self._routine: Routine | Exception | None = None
        self._executables: dict[bool, Executable] = {}  # by whether it is optimised
        self._jobs: dict[bool, Job] = {}
        self._calls, self._spent = 0, 0.0

    def __call__(self, *arguments: Any) -> list[jax.Array]:
        """Run it, outside any transform."""
        mode = compile_mode()
        if mode != "never" and (executable := self._executables.get(True)):
            with contextlib.suppress(KeyError):
                _loaded.move_to_end(self)
            return executable(*arguments)
        self._store = Store.of_user()
        if mode == "always" or jax.default_backend() != "cpu":
            return self.executable(optimised=True)(*arguments)
        self._calls += 1
        if mode == "auto" and self._calls > 1 and self._spent >= WORTH_COMPILING:
            self._job(optimised=True)
        if mode == "never" or False not in self._executables:
            with contextlib.suppress(_Superseded), progress.waiting(self._reason):
                return self._interpret(arguments, patient=mode == "never")
        return self.executable(optimised=False not in self._jobs)(*arguments)

    @property
    def is_compiled(self) -> bool:
        return bool(self._executables)

    @property
    def is_compiling(self) -> bool:
        return any(not job.done.is_set() for job in self._jobs.copy().values())

    @property
    def jaxpr(self) -> Any:
        return self._trace().jaxpr

    @property
    def signature(self) -> Signature:
        if self._signature is None:
            self._signature = Store.of_user().read(self._key, "signature")
            if self._signature is None:
                with progress.waiting(lambda: _TRACING):
                    results = [(aval.shape, aval.dtype) for aval in self.jaxpr.out_avals]
                self._signature = Signature(results, self.tree)
                Store.of_user().write(self._key, "signature", self._signature)
        return self._signature

    @signature.setter
    def signature(self, known: Signature) -> None:
        self._signature = known

    def cancel(self) -> None:
        """Stop compiling, as no more calls will come."""
        jobs, self._jobs = self._jobs, {}
        for job in jobs.copy().values():
            job.cancel()

    def executable(self, *, optimised: bool) -> Executable:
        """Wait for it, or for a better one."""
        if loaded := self._executables.get(True) or self._executables.get(optimised):
            return loaded
        self._store = Store.of_user()
        with progress.waiting(lambda: "compiling the solver for this layout"):
            if jax.default_backend() == "cpu" and not self._is_tiny():
                (job := self._job(optimised)).wanted.set()
                while not job.done.wait(0.1):  # a wait without end cannot be interrupted on Windows
                    _check_interruption()
            with self._lock:
                return self._executables.get(True) or self._executables.get(optimised) or self._compile_here()

    def unload(self) -> None:
        self._executables, self._jobs, self._calls, self._spent = {}, {}, 0, 0.0

    def _reason(self) -> str:
        return _TRACING if self._routine is None else "solving in NumPy" + ", and compiling" * self.is_compiling

    def _trace(self) -> Any:
        with self._lock:
            if self._traced is None:
                with tuning.for_tracing():
                    self._traced = self.jitted.trace(*(jax.ShapeDtypeStruct(*aval) for aval in self.types))
            return self._traced

    @functools.cached_property
    def _key(self) -> str | None:
        return None if self._description is None else key_of((self._description, self.types))

    def _is_tiny(self) -> bool:
        return self._traced is not None and jaxprs.has_fewer_equations(self.jaxpr, _TINY)

    def _translated(self) -> Routine | Exception:
        if self._routine is None:
            with self._lock, tuning.for_tracing():
                self._routine = self._routine or self._store.read(self._key, "routine")
                if self._routine is None:
                    jaxpr = self.jaxpr
                    try:
                        self._routine = translate(jaxpr)
                        self._store.write(self._key, "routine", self._routine)
                    except Exception as error:  # whatever a new JAX brings, its compiler can do
                        self._routine = error.with_traceback(None)
        return self._routine

    def _interpret(self, arguments: Sequence[Any], *, patient: bool) -> list[jax.Array]:
        routine, has_ended = self._translated(), any(job.done.is_set() for job in self._jobs.copy().values())
        if isinstance(routine, Exception) or (has_ended and not patient):
            raise _Superseded
        arrays = [np.asarray(argument, dtype)[()] for argument, (_, dtype) in zip(arguments, self.types, strict=True)]
        start = time.monotonic()
        try:
            with tuning.for_interpreting():
                results = routine(arrays) if patient else routine(arrays, self._checkpoint(routine, start))
        except (_Superseded, InterruptedError):
            raise
        except Exception as error:
            if patient:
                raise
            self._routine = error.with_traceback(None)
            raise _Superseded from None
        finally:
            self._spent += time.monotonic() - start
        # A copy, as a result may be a view of an argument, and JAX may keep the memory that it is given.
        return jax.device_put([np.array(result, order="C") for result in results])

    def _checkpoint(self, routine: Routine, start: float) -> Callable[[], None]:
        """What the interpreter calls at each turn of a loop."""
        is_stored = any(self._store.holds(self._key, kind) for kind in _KINDS.values())
        deadline = start + (_LOADING if is_stored else LONG_CALL)

        def checkpoint() -> None:
            if self._executables:
                raise _Superseded
            if time.monotonic() > deadline:
                _check_interruption()
                optimised = self._repeated or routine.largest > _LARGE
                job = self._jobs.get(False) or self._jobs.get(True) or self._job(optimised)
                job.wanted.set()
                # A single core is better spent on the compiler.
                if job.done.is_set() or cores() == 1:
                    raise _Superseded

        return checkpoint

    def _job(self, optimised: bool) -> Job:
        job = Job(functools.partial(self._compile_behind, optimised))
        return job.start() if (known := self._jobs.setdefault(optimised, job)) is job else known

    def _compile_behind(self, optimised: bool, job: Job) -> None:
        with contextlib.ExitStack() as turn:
            while not job.wanted.wait(0.05):
                is_due = progress.is_idle_for(_PAUSE) or self._spent > LONG_CALL / (2 if self._repeated else 1)
                if is_due and _in_turn.acquire(blocking=False):
                    turn.callback(_in_turn.release)
                    break
            if not job.is_cancelled and not self._load_stored(optimised):
                serialised = job.compile(self._export, None if optimised else background.QUICK)
                self._keep(background.load(serialised), optimised)
                self._store.write(self._compiled_key, _KINDS[optimised], serialised)

    def _export(self) -> bytes:
        self._trace()
        return bytes(jax.export.export(self.jitted)(*(jax.ShapeDtypeStruct(*aval) for aval in self.types)).serialize())

    def _compile_here(self) -> Executable:
        """Compile in this process: for an accelerator, what cannot be exported, or if no other can start."""
        if not (loaded := self._load_stored(True)):
            loaded = self._keep(self._trace().lower().compile(), True)
            if self._store:
                with contextlib.suppress(Exception):  # a callback to Python, for one, cannot be serialised
                    self._store.write(self._compiled_key, _KINDS[True], serialize_executable.serialize(loaded))
        return loaded

    @property
    def _compiled_key(self) -> str | None:
        """A user's function is known only by what it computes."""
        if self._store and self._key is None and not jaxprs.calls_python(self.jaxpr):
            self._digest = self._digest or jaxprs.digest(self.jaxpr)
        return self._key or self._digest

    def _load_stored(self, optimised: bool) -> Executable | None:
        for kind in dict.fromkeys([True, optimised]):
            with contextlib.suppress(Exception):
                if serialised := self._store.read(self._compiled_key, _KINDS[kind]):
                    return self._keep(background.load(serialised), kind)
        return None

    def _keep(self, executable: Any, optimised: bool) -> Any:
        if optimised or True not in self._executables:
            self._executables = {optimised: executable}
        if not self._is_tiny():
            _loaded[self] = None
            while len(_loaded) > MOST_LOADED:
                _loaded.popitem(last=False)[0].unload()
        return executable
