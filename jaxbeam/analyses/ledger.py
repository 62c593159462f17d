"""The statuses of the verbs that a user's function calls, for a study that sees only what the function returns."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from jax.extend.core import get_opaque_trace_state

from jaxbeam.analyses.result import Result
from jaxbeam.numerics.arrays import is_traced

Options = ParamSpec("Options")
Answer = TypeVar("Answer", bound=Result)


class Ledger:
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


_open: contextvars.ContextVar[Ledger | None] = contextvars.ContextVar("ledger", default=None)


@contextlib.contextmanager
def recording() -> Iterator[Ledger]:
    token = _open.set(ledger := Ledger())
    try:
        yield ledger
    finally:
        _open.reset(token)


def recorded(verb: Callable[Options, Answer]) -> Callable[Options, Answer]:
    """Every verb is decorated with this."""

    @functools.wraps(verb)
    def call(*arguments: Options.args, **options: Options.kwargs) -> Answer:
        result = verb(*arguments, **options)
        if (ledger := _open.get()) is not None:
            ledger.enter(result.status)
        return result

    return call
