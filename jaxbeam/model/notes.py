"""What is kept beside a section, a model or a result: where it came from, or tables that have been worked out.

Equinox's tree structure would change with a further attribute, so notes lie in a table of their own, for as long as
their owner lives. A transform or a copy has none. A note must not refer to its owner.
"""

import weakref
from typing import Any, TypeVar

Noted = TypeVar("Noted")

_NOTES: dict[int, tuple[weakref.ref, dict[str, Any]]] = {}


def noted(item: Noted, **notes: Any) -> Noted:
    """The same object, with these notes added."""
    if (key := id(item)) not in _NOTES:
        _NOTES[key] = weakref.ref(item, lambda _, forget=_NOTES.pop: forget(key)), {}
    _NOTES[key][1].update(notes)
    return item


def notes_of(item: Any) -> dict[str, Any]:
    return _NOTES.get(id(item), (None, {}))[1]


def cache_of(item: Any) -> dict[str, Any]:
    return notes_of(noted(item)).setdefault("cache", {})
