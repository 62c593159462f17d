"""The groups of loads that vary independently."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.frame import Frame
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.numerics.arrays import is_traced

Group = tuple[str | None, bool]  # a case, and whether its loads are constant


def _group(action: Any) -> Group:
    return action.case, getattr(action, "constant", False)


def groups_of(model: Model) -> list[Group]:
    return list(dict.fromkeys(map(_group, actions(model.loads, model.supports).values()))) or [(None, False)]


def read_ranges(model: Model, given: Any) -> dict[str | None, Any]:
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


def loaded_by(model: Model, weights: Float[Array, " group"]) -> Frame:
    groups = groups_of(model)
    return pack(model.weighted(lambda action: weights[groups.index(_group(action))]))


def are_valid(ranges: Float[Array, "2 group"], shape_factor: Array) -> Bool[Array, ""]:
    return (shape_factor >= 1) & (ranges[0] <= ranges[1]).all() & (abs(ranges) < math.inf).all()
