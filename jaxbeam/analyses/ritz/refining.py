"""Whether the members' polynomials have resolved an answer, and trying again with more intervals if not."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.result import Result
from jaxbeam.analyses.ritz.matrix import Matrix
from jaxbeam.analyses.screening import require_count
from jaxbeam.analyses.shooting.room import longest_bed
from jaxbeam.analyses.status import Status
from jaxbeam.model.model import Model
from jaxbeam.model.taper import is_taper
from jaxbeam.numerics.arrays import is_traced

TERMS = 12
# The share of an eigenvalue that the last terms may carry. What the terms beyond would add is far less.
TAIL = 1e-5

_GROWTH = 3
_MOST_NUMBERS = 3e7  # in one matrix
_BED = 4.0  # (k/EI)^¼ × length, an interval

Answer = TypeVar("Answer", bound=Result)
Extra = TypeVar("Extra")


def tail_work(tail: Bool[np.ndarray, " bubble"], matrix: Matrix, left: Array, right: Array) -> Float[Array, " member"]:
    """By how much left · matrix · right would change if each member lost its last terms."""
    own = tail * jnp.diagonal(matrix.inner, axis1=1, axis2=2)[:, -len(tail) :]
    return abs(matrix.split(left[:, None])[1][..., 0] * own * matrix.split(right[:, None])[1][..., 0]).sum(1)


def with_intervals(
    model: Model, asked: int | None, attempt: Callable[..., tuple[Answer, Extra]], *, waves: float = 0
) -> tuple[Answer, Extra, int]:
    """Call `attempt` with the intervals that were asked for or, by default, with ever more until they are enough.

    Under `jit` or `vmap` there is one attempt only. It allows for foundations whose numbers are not traced, for
    tapers, and for `waves` half waves in a member.
    """
    if asked is not None:
        require_count("max_intervals", asked)
        return *attempt(intervals=int(asked)), int(asked)
    most = max(1, int(math.sqrt(_MOST_NUMBERS / len(model.members)) / (TERMS * (6 if model.dimension == 3 else 2))))
    needed = max(1.0, np.nan_to_num(longest_bed(model)) / _BED, waves / 3)
    needed = max(needed, 3 * any(map(is_taper, jax.tree.leaves(model.members, is_taper))))
    intervals = min(most, _GROWTH ** math.ceil(math.log(min(needed, most), _GROWTH)))
    while True:
        result, extra = attempt(intervals=intervals)
        if is_traced(result.status) or int(result.status) != Status.UNRESOLVED or intervals * _GROWTH > most:
            return result, extra, intervals
        intervals *= _GROWTH
