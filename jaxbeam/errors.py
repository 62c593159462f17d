"""What jaxbeam raises and warns of."""

import difflib
from collections.abc import Iterable
from typing import Any


class JaxbeamError(Exception):
    """Base of jaxbeam's own errors."""


class ModelError(JaxbeamError, ValueError):
    """The input is invalid, or the structure is a mechanism."""


class AnalysisError(JaxbeamError, RuntimeError):
    """A valid model has no answer to the question, or the solver did not find it."""


class PathError(AnalysisError):
    """`equilibrium_path` has not reached its goal. `path` is what it traced, or None if that is nothing."""

    def __init__(self, message: str, path: Any = None) -> None:
        super().__init__(message)
        self.path = path


class UnstableWarning(UserWarning):
    """The state returned is an equilibrium, but the structure would not stay in it."""


class FileWarning(UserWarning):
    """A file does not say how it is encoded, and has been read in the only way that makes sense of it."""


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
