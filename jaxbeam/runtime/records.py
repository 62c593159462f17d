"""Equinox modules that are quick to make and to read.

Equinox wraps every method that is looked up, and flattens every argument of a constructor in search of mistakes. For
a small model that took longer than its analysis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx

from jaxbeam.errors import require_keywords


class _Plan(NamedTuple):
    positional: tuple[str, ...]
    names: frozenset[str]
    defaults: dict[str, Any]  # a record's parts are immutable, so a factory is called only once
    converters: dict[str, Callable[[Any], Any]]


@functools.cache
def _plan(kind: type) -> _Plan | None:
    """None for a class that may do more than store its arguments, as a user's subclass may."""
    if not kind.__module__.startswith("jaxbeam.") or hasattr(kind, "__check_init__"):
        return None
    fields = dataclasses.fields(kind)
    return _Plan(
        positional=tuple(f.name for f in fields if not f.kw_only),
        names=frozenset(f.name for f in fields),
        defaults={f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        | {f.name: f.default_factory() for f in fields if f.default_factory is not dataclasses.MISSING},
        converters={f.name: f.metadata["converter"] for f in fields if "converter" in f.metadata},
    )


class _Storing(type(eqx.Module)):
    def __call__(cls: Any, *arguments: Any, **named: Any) -> Any:
        plan = _plan(cls)
        if plan is None:
            try:
                return super().__call__(*arguments, **named)
            except TypeError:
                require_keywords(cls, named)
                raise
        given = dict(zip(plan.positional, arguments, strict=False), **named)
        values = plan.defaults | given
        if (
            len(given) != len(arguments) + len(named)
            or len(values) != len(plan.names)
            or not plan.names.issuperset(named)
        ):
            require_keywords(cls, named)
            return super().__call__(*arguments, **named)  # which says what is wrong
        for name in given.keys() & plan.converters.keys():
            values[name] = plan.converters[name](given[name])
        record: Any = object.__new__(cls)
        record.__dict__.update(values)
        return record


if TYPE_CHECKING:
    Record = eqx.Module
else:

    class Record(eqx.Module, metaclass=_Storing):
        """One that has an `__init__` of its own must have a `__check_init__` too."""

        __getattribute__ = object.__getattribute__
