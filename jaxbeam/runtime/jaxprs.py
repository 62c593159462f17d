"""What can be read from a traced function: its identity, the size of its arrays, and its use of LAPACK."""

import hashlib
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params

from jaxbeam.numerics import lapack
from jaxbeam.numerics.checkpoints import is_checkpoint

# The primitives of `transforms`, which stand for a `Program`.
CALL = "jaxbeam_call"

_ADDRESS = re.compile(r"0x[0-9a-f]+")
# These parameters name or place a computation, and do not change it.
_LABELS = {"name", "debug_info", "ctx_mesh", "in_shardings", "out_shardings"}


def parameters_of(step: JaxprEqn) -> dict[str, Any]:
    return {"jaxpr": step.params["program"].jaxpr} if _is_deferred(step) else step.params


def digest(value: Any) -> str:
    """A hash of jaxprs, arrays and plain data, with every constant closed over. All processes get the same."""
    known: dict[int, str] = {}

    def describe(value: Any) -> str:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if id(value) not in known:
                known[id(value)] = _hashed("\n".join(lines(value)).encode())
            return known[id(value)]
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
            return f"{array.dtype}{array.shape}{_hashed(array.tobytes())}"
        if isinstance(value, dict):
            return describe(list(value.items()))
        if isinstance(value, tuple | list):
            return f"({','.join(map(describe, value))})"
        if isinstance(value, set | frozenset):
            return describe(sorted(map(describe, value)))
        return repr(value) if isinstance(value, str) else _ADDRESS.sub("", repr(value))

    def lines(closed: Any) -> Iterator[str]:
        jaxpr, numbers = getattr(closed, "jaxpr", closed), {}

        def names(atoms: Any) -> list[Any]:
            return [describe(a.val) if isinstance(a, Literal) else numbers.setdefault(a, len(numbers)) for a in atoms]

        yield describe(list(getattr(closed, "consts", ())))
        yield f"{names(jaxpr.constvars)}{names(jaxpr.invars)}{[str(a.aval) for a in jaxpr.invars]}"
        for step in jaxpr.eqns:
            options = sorted((key, describe(value)) for key, value in parameters_of(step).items() if key not in _LABELS)
            yield f"{step.primitive}{options}{names(step.invars)}{names(step.outvars)}"
        yield str(names(jaxpr.outvars))

    return _hashed(describe(value).encode())


def largest_array(traced: ClosedJaxpr, *, deferred: bool) -> int:
    """Its size in numbers. To look into the `deferred` calls is to trace them."""
    steps = _steps(traced.jaxpr, set(), lambda step: _is_deferred(step) and not deferred)
    return max((getattr(a.aval, "size", 0) for step in steps for a in step.outvars), default=1)


def calls_lapack_directly(traced: ClosedJaxpr) -> bool:
    """Other than through `numerics.lapack`."""
    routines = {value for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}
    steps = _steps(traced.jaxpr, set(), lambda step: lapack.is_grouped(step) or _is_deferred(step))
    return any(step.primitive in routines for step in steps)


def calls_python(traced: ClosedJaxpr) -> bool:
    """Whether it has a callback. Its digest then does not tell what it computes."""
    return any("callback" in step.params for step in _steps(traced.jaxpr, set()))


def has_fewer_equations(traced: ClosedJaxpr, count: int) -> bool:
    return next(itertools.islice(_steps(traced.jaxpr, set()), count - 1, None), None) is None


def split_at_checkpoints(traced: ClosedJaxpr, first: int) -> tuple[ClosedJaxpr, ClosedJaxpr]:
    """Two functions, to find the results from `first` on a second time without the searches.

    The one returns also the checkpoints that those results need, ahead of them. The other takes the arguments and these
    checkpoints, and returns those results alone.
    """
    jaxpr = traced.jaxpr
    early, late = jaxpr.outvars[:first], jaxpr.outvars[first:]
    needed, steps, saved = {atom for atom in late if isinstance(atom, Var)}, [], []
    for step in reversed(jaxpr.eqns):
        if needed.isdisjoint(step.outvars):
            continue
        if is_checkpoint(step.primitive):
            saved += step.outvars
        else:
            steps.append(step)
            needed.update(atom for atom in step.invars if isinstance(atom, Var))
    names = jaxpr.debug_info.with_unknown_names()
    saving = jaxpr.replace(outvars=[*early, *saved, *late], debug_info=names)
    resuming = jaxpr.replace(invars=[*jaxpr.invars, *saved], outvars=late, eqns=steps[::-1], debug_info=names)
    return ClosedJaxpr(saving, traced.consts), ClosedJaxpr(resuming, traced.consts)


def _steps(jaxpr: Jaxpr, seen: set[int], is_closed: Callable[[JaxprEqn], bool] = lambda _: False) -> Iterator[JaxprEqn]:
    seen.add(id(jaxpr))
    for step in jaxpr.eqns:
        yield step
        for inner in () if is_closed(step) else jaxprs_in_params(parameters_of(step)):
            if id(inner) not in seen:
                yield from _steps(inner, seen, is_closed)


def _is_deferred(step: JaxprEqn) -> bool:
    return step.primitive.name == CALL


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key)


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
