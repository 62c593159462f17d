"""Whether the members' polynomials have resolved an answer, and trying again with more intervals if not."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.refinement import Answer, Extra, asked_room, longest_bed, until_resolved
from jaxbeam.analyses.ritz.matrix import Matrix
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.model.profiles import tapers
from jaxbeam.model.rows import TAPERED
from jaxbeam.model.taper import is_taper

TERMS = 12
# The share of an eigenvalue that the last terms may carry. What the terms beyond would add is far less.
_TAIL = 1e-5
# The series of a tapered member converge slowly and unevenly, so its last terms say less of those beyond.
_TAPERED_TAIL = 2e-8

_GROWTH = 3
_MOST_NUMBERS = 3e7  # in one matrix
_BED = 4.0  # (k/EI)^¼ × length, an interval


def allowed_tail(frame: Frame) -> float:
    return _TAPERED_TAIL if tapers(frame) else _TAIL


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
    most = max(1, int(math.sqrt(_MOST_NUMBERS / len(model.members)) / (TERMS * (6 if model.dimension == 3 else 2))))
    if asked is not None:
        counts = asked_room(asked, 4 * most)
    else:
        tapered = any(is_taper(getattr(member.section, name)) for member in model.members.values() for name in TAPERED)
        needed = max(1.0, longest_bed(model) / _BED, waves / 3, 3 * tapered)
        counts = [min(most, _GROWTH ** math.ceil(math.log(min(needed, most), _GROWTH)))]
        while counts[-1] * _GROWTH <= most:
            counts.append(counts[-1] * _GROWTH)
    return until_resolved(counts, lambda intervals: attempt(intervals=intervals))
