"""Settings of the whole process that are changed while a function is traced or interpreted, and then put back."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


def _shared(change: Callable[[contextlib.ExitStack], None]) -> Callable[[], Any]:
    """The first thread to enter makes the change, and the last to leave undoes it."""
    users, lock, undo = set(), threading.RLock(), contextlib.ExitStack()

    @contextlib.contextmanager
    def changed() -> Iterator[None]:
        user = object()
        try:
            with lock:
                users.add(user)
                if len(users) == 1:
                    change(undo)
            yield
        finally:
            with lock:
                users.discard(user)
                if not users:
                    undo.close()

    return changed


@_shared
def for_tracing(undo: contextlib.ExitStack) -> None:
    """Tracing makes millions of objects that stay, and searching them for cycles takes a quarter of its time."""
    if gc.isenabled():
        undo.callback(gc.enable)
        gc.disable()


@_shared
def for_interpreting(undo: contextlib.ExitStack) -> None:
    """Each of these made a space frame three times quicker."""
    # NumPy and SciPy each have a BLAS, whose threads spin as they wait and so starve the other's.
    undo.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
    # NumPy asks for huge pages, which a virtual machine is slow to find.
    advise: Any = getattr(np._core.multiarray, "_set_madvise_hugepage", bool)  # pyright: ignore[reportAttributeAccessIssue]
    undo.callback(advise, advise(False))


_thread_pools = functools.cache(ThreadpoolController)
