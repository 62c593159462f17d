"""How many intervals a member has room for. It is the one size of a solver that is fixed at compile time."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxbeam.analyses.result import Result
from jaxbeam.analyses.screening import require_count
from jaxbeam.analyses.status import Status
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.numerics.planar import chord_ratio

_ROOMS = (32, 512, 8192)
_MOST_IN_ALL = 2**20  # over all members, which takes about 2 GB

Answer = TypeVar("Answer", bound=Result)
Extra = TypeVar("Extra")


def with_room(
    model: Model, asked: int | None, bedded: float, attempt: Callable[..., tuple[Answer, Extra]]
) -> tuple[Answer, Extra]:
    """Call `attempt` with the room that was asked for or, by default, with ever more until it is enough.

    Under `jit` or `vmap` there is one attempt only. It allows for the foundations whose numbers are not traced,
    with (k/EI)^¼ × length = `bedded` an interval.
    """
    if asked is not None:
        require_count("max_intervals", asked)
        return attempt(room=int(asked))
    *rooms, last = (room for room in _ROOMS if room == _ROOMS[0] or room * len(model.members) <= _MOST_IN_ALL)
    needed = longest_bed(model) / bedded
    for room in rooms:
        if room >= needed:
            result, extra = attempt(room=room)
            if is_traced(result.status) or int(result.status) != Status.UNRESOLVED:
                return result, extra
    return attempt(room=last)


def longest_bed(model: Model) -> float:
    """The greatest (k/EI)^¼ × length of the members whose numbers are not traced."""
    longest = 0.0
    for member in model.members.values():
        ends = model.nodes[member.start], model.nodes[member.end]
        numbers = k, E, I, arc = member.foundation, member.section.E, member.section.I, member.arc
        if k is not None and not any(map(is_traced, jax.tree.leaves((numbers, ends)))):
            with np.errstate(all="ignore"):
                length = math.dist(*ends) / chord_ratio(float(arc or 0))
                longest = max(longest, float(np.divide(k, E * min(jax.tree.leaves(I))) ** 0.25 * length))
    return longest
