"""From a Python function of time to a table."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeam.analyses.dynamics.options import numbers
from jaxbeam.errors import ModelError
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.numerics.tables import Table

_FIRST, _MOST = 509, 2**18  # intervals. A prime shares no period with a round number of cycles.
_HALVINGS = 16  # after which a jump is left as a steep ramp


def sampled(
    name: str, function: Callable[[Any], Any], duration: Any, tolerance: float, samples: int
) -> tuple[Table, Any]:
    """The table, and whether it follows the function. One that is traced has so many `samples`."""
    with jax.ensure_compile_time_eval():
        times = duration * np.linspace(0, 1, _FIRST + 1)
        values = _values(name, function, times)
        if not is_traced(values) and not is_traced(duration):
            return _refined(name, function, np.asarray(times), values, tolerance / 4), True
    values = _values(name, function, times := jax.lax.stop_gradient(duration) * np.linspace(0, 1, samples + 1))
    # By the mean, which a jump passes.
    return Table(times, values, True), abs(jnp.diff(values, 2)).mean() / 12 <= tolerance * abs(values).mean()


def _refined(name: str, function: Callable[[Any], Any], times: Any, values: Any, tolerance: float) -> Table:
    """Halve the intervals until the middle of each lies on its chord: all of them, while many do not."""
    for _ in range(_HALVINGS):
        middles = (times[:-1] + times[1:]) / 2
        between = _values(name, function, middles)
        is_off = abs(between - (values[:-1] + values[1:]) / 2) > tolerance * max(abs(values).max(), abs(between).max())
        if not is_off.any():
            break
        places = np.flatnonzero(is_off | (is_off.mean() > 0.05))
        if len(times) + len(places) > _MOST:
            raise ModelError(f"{name} varies too quickly to follow in {_MOST:,} samples. Shorten it, or give a table.")
        times, values = np.insert(times, places + 1, middles[places]), np.insert(values, places + 1, between[places])
    return Table(times, values, True) if times[-1] > 0 else Table(times[:1], values[:1], True)


def _values(name: str, function: Callable[[Any], Any], times: Any) -> Any:
    """The function may take one number only."""
    try:
        values = jax.vmap(function)(times) if is_traced(times) else function(times)
    except (TypeError, ValueError):
        values = ()
    if np.shape(values) != times.shape:
        if is_traced(times):
            raise ModelError(f"{name} must be written in jax.numpy, as the times are traced.")
        values = [function(time) for time in times.tolist()]
    values = numbers(name, values, "a function that returns a number")
    if values.shape != times.shape:
        raise ModelError(f"{name} must return one number for a time.")
    return values
