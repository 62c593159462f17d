"""Telling a user who watches, in a terminal or a notebook, what a wait is for."""

import contextlib
import contextvars
import importlib.util
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxbeam.errors import setting

QUIET_SECONDS = 2.0
_PAUSE = 0.2  # seconds: waits that lie closer together are one


_muted = contextvars.ContextVar("muted", default=False)


def muted(mute: bool = True) -> contextlib.AbstractContextManager:
    """Show no waits, for a caller that has a bar of its own, or was asked for none."""
    return setting(_muted, mute or _muted.get())


def is_watched() -> bool:
    # Other libraries import IPython and its kernel too, so only a running kernel tells of a notebook.
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    with contextlib.suppress(AttributeError, ValueError):  # the stream is absent, or closed
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False


def bar(shown: bool | None = None, **options: Any) -> Any:
    """A `tqdm`. By default it shows if somebody watches."""
    # Without ipywidgets, `tqdm.auto` would warn in a notebook.
    if importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm

    return tqdm(disable=not (is_watched() if shown is None else shown), **options)


class _Waits:
    """The waits of all threads. One line tells of the oldest, which is the outermost."""

    def __init__(self) -> None:
        self._reasons: list[Callable[[], str]] = []
        self._changed, self._line = threading.RLock(), ""
        self._began = self._ended = -float("inf")
        self._timer: threading.Timer | None = None

    def is_idle_for(self, seconds: float) -> bool:
        return not self._reasons and time.monotonic() - self._ended >= seconds

    @contextlib.contextmanager
    def waiting(self, reason: Callable[[], str]) -> Iterator[None]:
        try:
            with self._changed:
                if self.is_idle_for(_PAUSE):
                    self._began = time.monotonic()
                self._reasons.append(reason)
                if self._timer is None and not _muted.get() and is_watched():
                    # A loop of short calls is no wait, however long it goes on.
                    self._tell_in(max(self._began + QUIET_SECONDS - time.monotonic(), 2 * _PAUSE))
            yield
        finally:
            with self._changed:
                with contextlib.suppress(ValueError):
                    self._reasons.remove(reason)
                self._ended = time.monotonic()
                if self._timer is not None and not self._reasons:
                    self._timer.cancel()
                    self._timer = None
                    self._show("")

    def _tell_in(self, seconds: float) -> None:
        self._timer = threading.Timer(seconds, self._tell)
        self._timer.daemon = True
        with contextlib.suppress(RuntimeError):
            self._timer.start()

    def _tell(self) -> None:
        with self._changed:
            if self._timer is threading.current_thread():
                self._show(f"jaxbeam: {self._reasons[0]()} ({time.monotonic() - self._began:.0f} s)")
                self._tell_in(0.5)

    def _show(self, line: str) -> None:
        if line != self._line:
            with contextlib.suppress(AttributeError, OSError, ValueError):
                sys.stderr.write(f"\r{line.ljust(len(self._line))}" + "\r" * (not line))
                sys.stderr.flush()
            self._line = line


_waits = _Waits()
waiting, is_idle_for = _waits.waiting, _waits.is_idle_for
