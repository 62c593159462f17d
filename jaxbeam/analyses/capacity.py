"""How many shooting intervals a member has room for."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxbeam.analyses.driver import Answer, Extra, until_resolved
from jaxbeam.analyses.options import require_count
from jaxbeam.assembly.ritz.error_estimate import TERMS
from jaxbeam.errors import ModelError
from jaxbeam.model.model import Model
from jaxbeam.model.rows import TAPERED
from jaxbeam.model.taper import is_taper
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.numerics.planar import chord_ratio

_CAPACITIES = (32, 512, 8192)
_MOST_IN_ALL = 2**20  # over all members, which takes about 2 GB

_GROWTH = 3
_MOST_NUMBERS = 3e7  # in one matrix
_BETA_LENGTH = 4.0  # (k/EI)^¼ × length, an interval


def shooting_capacity(pieces: int) -> int:
    """For a deflected state whose small motions have so many `pieces` a member. A piece spans several intervals."""
    return max(_CAPACITIES[0], 1 << (8 * int(pieces) - 1).bit_length())


def with_shooting_capacity(
    model: Model, asked: int | None, beta_length: float, attempt: Callable[..., tuple[Answer, Extra]]
) -> tuple[Answer, Extra]:
    """Call `attempt` with the room that was asked for or, by default, with ever more until it is enough.

    Under `jit` or `vmap` there is one attempt only. It allows for the foundations whose numbers are not traced,
    with (k/EI)^¼ × length = `beta_length` an interval.
    """
    if asked is not None:
        capacities = asked_capacity(asked, max(_CAPACITIES[0], 4 * _MOST_IN_ALL // len(model.members)))
    else:
        *capacities, last = (
            capacity
            for capacity in _CAPACITIES
            if capacity == _CAPACITIES[0] or capacity * len(model.members) <= _MOST_IN_ALL
        )
        needed = greatest_beta_length(model) / beta_length
        capacities = [*(capacity for capacity in capacities if capacity >= needed), last]
    return until_resolved(capacities, lambda capacity: attempt(capacity=capacity))[:2]


def with_ritz_intervals(
    model: Model, asked: int | None, attempt: Callable[..., tuple[Answer, Extra]], *, waves: float = 0
) -> tuple[Answer, Extra, int]:
    """Call `attempt` with the intervals that were asked for or, by default, with ever more until they are enough.

    Under `jit` or `vmap` there is one attempt only. It allows for foundations whose numbers are not traced, for
    tapers, and for `waves` half waves in a member.
    """
    most = max(1, int(math.sqrt(_MOST_NUMBERS / len(model.members)) / (TERMS * (6 if model.dimension == 3 else 2))))
    if asked is not None:
        counts = asked_capacity(asked, 4 * most)
    else:
        tapered = any(is_taper(getattr(member.section, name)) for member in model.members.values() for name in TAPERED)
        needed = max(1.0, greatest_beta_length(model) / _BETA_LENGTH, waves / 3, 3 * tapered)
        counts = [min(most, _GROWTH ** math.ceil(math.log(min(needed, most), _GROWTH)))]
        while counts[-1] * _GROWTH <= most:
            counts.append(counts[-1] * _GROWTH)
    return until_resolved(counts, lambda intervals: attempt(intervals=intervals))


def asked_capacity(asked: int, most: int) -> list[int]:
    require_count("max_intervals", asked)
    if asked > most:
        raise ModelError(f"max_intervals is {asked:,}, and the limit for this model is {most:,}.")
    return [int(asked)]


def greatest_beta_length(model: Model) -> float:
    """The greatest (k/EI)^¼ × length of the members whose numbers are not traced."""
    longest = 0.0
    for member in model.members.values():
        ends = model.nodes[member.start], model.nodes[member.end]
        numbers = k, E, I, arc = member.foundation, member.section.E, member.section.I, member.arc
        if k is not None and not any(map(is_traced, jax.tree.leaves((numbers, ends)))):
            with np.errstate(all="ignore"):
                length = math.dist(*ends) / (chord_ratio(float(arc)) if arc else 1.0)
                longest = max(longest, float(np.divide(k, E * min(jax.tree.leaves(I))) ** 0.25 * length))
    return longest
