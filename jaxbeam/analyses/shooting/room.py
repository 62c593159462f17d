"""How many shooting intervals a member has room for."""

from collections.abc import Callable

from jaxbeam.analyses.refinement import Answer, Extra, asked_room, longest_bed, until_resolved
from jaxbeam.model.model import Model

_ROOMS = (32, 512, 8192)
_MOST_IN_ALL = 2**20  # over all members, which takes about 2 GB


def shooting_room(pieces: int) -> int:
    """For a deflected state whose small motions have so many `pieces` a member. A piece spans several intervals."""
    return max(_ROOMS[0], 1 << (8 * int(pieces) - 1).bit_length())


def with_room(
    model: Model, asked: int | None, bedded: float, attempt: Callable[..., tuple[Answer, Extra]]
) -> tuple[Answer, Extra]:
    """Call `attempt` with the room that was asked for or, by default, with ever more until it is enough.

    Under `jit` or `vmap` there is one attempt only. It allows for the foundations whose numbers are not traced,
    with (k/EI)^¼ × length = `bedded` an interval.
    """
    if asked is not None:
        rooms = asked_room(asked, max(_ROOMS[0], 4 * _MOST_IN_ALL // len(model.members)))
    else:
        *rooms, last = (room for room in _ROOMS if room == _ROOMS[0] or room * len(model.members) <= _MOST_IN_ALL)
        needed = longest_bed(model) / bedded
        rooms = [*(room for room in rooms if room >= needed), last]
    return until_resolved(rooms, lambda room: attempt(room=room))[:2]
