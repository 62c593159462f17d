"""Trying again with more room. That is the one size of a solver which is fixed at compile time."""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import numpy as np

from jaxbeam.analyses.options import require_count
from jaxbeam.analyses.result import Result
from jaxbeam.analyses.status import Status
from jaxbeam.errors import ModelError
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.numerics.planar import chord_ratio

Answer = TypeVar("Answer", bound=Result)
Extra = TypeVar("Extra")


def until_resolved(rooms: Iterable[int], attempt: Callable[[int], tuple[Answer, Extra]]) -> tuple[Answer, Extra, int]:
    """The first attempt that has room enough, or the last; and its room. Under `jit` or `vmap` there is only one."""
    *earlier, last = rooms
    for room in earlier:
        result, extra = attempt(room)
        if is_traced(result.status) or int(result.status) != Status.UNRESOLVED:
            return result, extra, room
    return *attempt(last), last


def asked_room(asked: int, most: int) -> list[int]:
    require_count("max_intervals", asked)
    if asked > most:
        raise ModelError(f"max_intervals is {asked:,}, and the limit for this model is {most:,}.")
    return [int(asked)]


def longest_bed(model: Model) -> float:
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
