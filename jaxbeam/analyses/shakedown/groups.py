"""The groups of loads that come and go independently: those of one case that are constant, and those that are not."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.frame import Layout
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.model.packing import groups_of_numbers
from jaxbeam.numerics.arrays import is_traced


class LoadGroups(eqx.Module):
    of_numbers: Int[Array, " number"]
    pairs: list[Any]  # the least and the greatest multiple of each
    shape_factor: Float[Array, ""]
    is_scaled: tuple[bool, ...] = eqx.field(static=True)

    @property
    def ranges(self) -> Float[Array, "2 group"]:
        return jnp.array(self.pairs).T

    @property
    def are_valid(self) -> Bool[Array, ""]:
        low, high = ranges = self.ranges
        return (self.shape_factor >= 1) & (low <= high).all() & (abs(ranges) < math.inf).all()


def load_groups(model: Model, layout: Layout, ranges: Any, shape_factor: Any) -> LoadGroups:
    def key(action: Any) -> tuple[str | None, bool]:
        return action.case, not getattr(action, "constant", False)

    keys = list(dict.fromkeys(map(key, actions(model.loads, model.supports).values()))) or [(None, True)]
    numbers: Any = groups_of_numbers(model, layout, lambda action: keys.index(key(action)))
    by_case = _ranges(model, ranges)
    return LoadGroups(numbers, [by_case[case] for case, _ in keys], shape_factor, tuple(scaled for _, scaled in keys))


def _ranges(model: Model, given: Any) -> dict[str | None, Any]:
    if not isinstance(given, Mapping):
        raise ModelError(f"ranges must be a dictionary by load case, not {given!r}.")
    for case, pair in given.items():
        if case not in model.cases:
            raise ModelError(f"ranges: {unknown('case', case, model.cases)}")
        known = [limit for limit in jax.tree.leaves(pair) if not is_traced(limit)]
        is_pair = not isinstance(pair, str | Mapping) and hasattr(pair, "__len__") and len(pair) == 2
        numbers = is_pair and all(np.asarray(limit).dtype.kind in "fiu" and np.isfinite(limit).all() for limit in known)
        if not numbers or (not is_traced(wrong := pair[0] > pair[1]) and wrong):
            raise ModelError(
                f'ranges: "{case}" takes two finite numbers, the least and then the greatest, not {pair!r}.'
            )
    return {None: [1.0, 1.0]} | {case: [1.0 * limit for limit in given.get(case, (0, 1))] for case in model.cases}
