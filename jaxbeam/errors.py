"""What jaxbeam raises and warns of."""

import contextlib
import contextvars
import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any


class JaxbeamError(Exception):
    """Base of jaxbeam's own errors."""


class ModelError(JaxbeamError, ValueError):
    """The input is invalid, or the structure is a mechanism."""


class ImmutableError(ModelError, TypeError):
    """A part of a model was assigned to."""


class KeywordError(ModelError, TypeError):
    """A class or a function was given a keyword that it lacks."""


class AnalysisError(JaxbeamError, RuntimeError):
    """A valid model has no answer to the question, or the solver did not find it."""


class PathError(AnalysisError):
    """`equilibrium_path` has not reached its goal. `path` is what it traced, or None if that is nothing."""

    def __init__(self, message: str, path: Any = None) -> None:
        super().__init__(message)
        self.path = path


class UnstableWarning(UserWarning):
    """The state returned is an equilibrium, but the structure would not stay in it."""


class ModelWarning(UserWarning):
    """The model is valid and is analysed as it stands, but it is probably not what was meant."""


class FileWarning(UserWarning):
    """A file has been read in the only encoding that makes sense of it, or will not open on every system."""


_silenced: contextvars.ContextVar[tuple[type[Warning], ...]] = contextvars.ContextVar("silenced", default=())


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar, value: Any) -> Iterator[Any]:
    """Within this, the context variable has this value."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def silencing(*categories: type[Warning]) -> contextlib.AbstractContextManager:
    """Within this, `warn` gives none of these in this thread.

    `warnings.catch_warnings` swaps the filters of the whole process, and threads that overlap restore the wrong ones.
    """
    return setting(_silenced, _silenced.get() + categories)


def is_silenced(category: type[Warning]) -> bool:
    return issubclass(category, _silenced.get())


def warn(message: str, category: type[Warning]) -> None:
    """The warning points at the line that called jaxbeam."""
    if is_silenced(category):
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxbeam", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no `kind` that we know, and offer the nearest that we do."""
    known = list(known)
    by_lower = {word.lower(): word for word in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    if nearest:
        hint = f'Did you mean "{by_lower[nearest[0]]}"?'
    elif known:
        hint = "Choose from " + ", ".join(f'"{word}"' for word in known[:15]) + (", ..." if known[15:] else ".")
    else:
        hint = "None is defined."
    return f'unknown {kind} "{name}". {hint}'


def require_keywords(function: Callable[..., Any], given: Iterable[str]) -> None:
    """Raise for a keyword that the function or the class does not take, with the nearest that it does."""
    known = inspect.signature(function).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in known.values()):
        for keyword in (keyword for keyword in given if keyword not in known):
            raise KeywordError(f"{function.__name__}: {unknown('keyword', keyword, known)}") from None
