"""The options that the dynamic analyses share: the ground, lists and tables, and how finely to resolve."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.analyses.driver import Failure, ritz_ladder
from jaxbeam.assembly.direct.resolution import FEW_MEMBERS
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.errors import ModelError, unknown
from jaxbeam.limits import COUNTS
from jaxbeam.model.model import Model
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.numerics.tables import Table
from jaxbeam.results.status import Status
from jaxbeam.runtime.compiling import is_transformed

_MODES = 64
_MOST_NUMBERS = 6e7  # in a modal basis


def axis_of(where: str, name: Any, model: Model) -> int:
    translations = DOFS[model.dimension][: model.dimension]
    if not isinstance(name, str) or name not in translations:
        raise ModelError(f"{where}: {unknown('translation', name, translations)}")
    return translations.index(name)


def by_axis(ground: Any, model: Model, example: str) -> dict[int, Any]:
    if not isinstance(ground, Mapping | None):
        raise ModelError(f'ground must be a dictionary by translation, such as {{"ux": {example}}}.')
    return {axis_of("ground", name, model): value for name, value in (ground or {}).items()}


def numbers(name: str, given: Any, form: str = "a list of numbers") -> Any:
    """An array, which is NumPy's unless it is traced. Numbers that are known must be finite."""
    given = np.asarray(given) if hasattr(given, "__array__") and not is_traced(given) else given
    leaves = jax.tree.leaves(given, lambda leaf: leaf is None) if not isinstance(given, range) else [0]
    try:
        if not all(isinstance(a, float) or np.result_type(getattr(a, "dtype", type(a))).kind in "fiu" for a in leaves):
            raise TypeError
        values = jnp.asarray(given, float) if any(map(is_traced, leaves)) else np.asarray(given, float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be {form}, not {given!r:.60}.") from None
    if not is_traced(values) and not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, 0] + 1
        raise ModelError(f"{name} has a number that is not finite, in row {row}.")
    return values


def number_list(name: str, given: Any) -> Float[Array, " row"]:
    """One number will do, and none may be negative."""
    values = numbers(name, given)
    if values.ndim > 1 or not values.size:
        raise ModelError(f"{name} must be a list of one or more numbers, not an array of the shape {values.shape}.")
    if not is_traced(values) and values.min() < 0:
        raise ModelError(f"{name} must not be negative, and has {values.min():g}.")
    return values.reshape(-1)


def require_ascending(name: str, values: Any) -> None:
    if not is_traced(values):
        for row in np.flatnonzero(np.diff(values) <= 0)[:1]:
            raise ModelError(
                f"{name} must ascend, but {values[row + 1]:.12g} in row {row + 2} follows {values[row]:.12g}."
            )


def checked_table(name: str, given: Any, first: str, second: str) -> Table:
    """A list of rows, each a `first` and a `second`."""
    rows = numbers(name, given, form := f"a list of rows [{first}, {second}]")
    if rows.ndim != 2 or rows.shape[1] != 2 or not len(rows):
        raise ModelError(f"{name} must be {form}, not an array of the shape {rows.shape}.")
    # In a list, one column may be known though the other is traced.
    x = numbers(name, [row[0] for row in given]) if is_traced(rows) and isinstance(given, list | tuple) else rows[:, 0]
    require_ascending(f"{name}: the {first}s", x)
    return Table(x, rows[:, 1])


def resolutions(model: Model, asked: int | None, terms: int, fewer: int, rotary_inertia: bool) -> dict[int, Resolution]:
    """By the terms of a member. The members of a large frame have short waves only if its response is unusual."""
    pieces = ritz_ladder(model, asked)
    ladder = [Resolution(terms, count, rotary_inertia) for count in pieces]
    if len(model.members) > FEW_MEMBERS and asked is None and pieces[0] == 1:
        ladder.insert(0, Resolution(fewer, 1, rotary_inertia))
    return {each.terms * each.intervals: each for each in ladder}


def basis_sizes(model: Model, asked: int | None, least: int = 0) -> list[int]:
    most = min(COUNTS["max_modes"], _MOST_NUMBERS / (len(model.members) * 20 * (model.dimension - 1)))
    sizes = [asked or max(_MODES, least)]
    while asked is None and 2 * sizes[-1] <= most:
        sizes.append(2 * sizes[-1])
    return sizes


def arbitrary_starts(*given: Any) -> int:
    """Those of a Krylov subspace. Only a derivative needs any."""
    return 2 * is_transformed(*jax.tree.leaves(given))


def explained(ladder: Mapping[int, Resolution], own: Callable[[Failure], Any]) -> Callable[[Failure], Any]:
    """The message for a failure: the analysis' `own`, if it has one."""
    return functools.partial(_explain, ladder, own)


def _explain(ladder: Mapping[int, Resolution], own: Callable[[Failure], Any], failure: Failure) -> Any:
    if message := own(failure):
        return message
    if failure.status == Status.BUCKLED:
        return "the loads that stay are above the buckling load, so the frame has no stable state to move about."
    if failure.status == Status.TRUNCATED:
        return f"the response needs more than {failure.capacity.modes} modes. Raise max_modes."
    if failure.status == Status.OVERFLOW:
        return failure.status.message
    capacity = failure.capacity._replace(intervals=ladder[failure.capacity.intervals].intervals)
    tails = np.nan_to_num(np.atleast_2d(failure.details.tails)).max(0)
    return failure._replace(capacity=capacity).numerical(tails)
