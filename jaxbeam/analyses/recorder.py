"""The statuses of the verbs that a user's function calls, for a study that sees only what the function returns."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from jax.extend.core import get_opaque_trace_state

from jaxbeam.numerics.arrays import is_traced
from jaxbeam.results.result import Result

Options = ParamSpec("Options")
Answer = TypeVar("Answer", bound=Result)


class StatusRecorder:
    def __init__(self) -> None:
        self.statuses: list[Any] = []
        self._transform, self._missed = get_opaque_trace_state(), False

    @property
    def complete(self) -> bool:
        """Whether there were verbs, and none within a further transform, which a status cannot leave."""
        return bool(self.statuses) and not self._missed

    def enter(self, status: Any) -> None:
        if is_traced(status) and get_opaque_trace_state() != self._transform:
            self._missed = True
        else:
            self.statuses.append(status)


_open: contextvars.ContextVar[StatusRecorder | None] = contextvars.ContextVar("ledger", default=None)


@contextlib.contextmanager
def recording() -> Iterator[StatusRecorder]:
    token = _open.set(recorder := StatusRecorder())
    try:
        yield recorder
    finally:
        _open.reset(token)


def recorded(analysis: Callable[Options, Answer]) -> Callable[Options, Answer]:
    """Every verb is decorated with this."""

    @functools.wraps(analysis)
    def call(*arguments: Options.args, **options: Options.kwargs) -> Answer:
        result = analysis(*arguments, **options)
        if (recorder := _open.get()) is not None:
            recorder.enter(result.status)
        return result

    return call
