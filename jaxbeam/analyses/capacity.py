"""The ladders of capacities that a plain call climbs. Under `jit` or `vmap` only the first rung is tried."""

import math

import jax
import numpy as np

from jaxbeam.analyses.options import require_count
from jaxbeam.assembly.ritz.error_estimate import TERMS
from jaxbeam.assembly.shooting.mesh import DEFAULT_CAPACITY
from jaxbeam.errors import ModelError
from jaxbeam.model.model import Model
from jaxbeam.model.rows import TAPERED
from jaxbeam.model.taper import is_taper
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.numerics.planar import chord_ratio

_CAPACITIES = (DEFAULT_CAPACITY, 512, 8192)
_MOST_IN_ALL = 2**20  # over all members, which takes about 2 GB

_GROWTH = 3
_MOST_NUMBERS = 3e7  # in one matrix
_BETA_LENGTH = 4.0  # (k/EI)^¼ × length, an interval


def shooting_ladder(model: Model, asked: int | None, beta_length: float) -> list[int]:
    """Capacities for shooting intervals. The first allows for known foundations, at `beta_length` an interval."""
    if asked is not None:
        return _asked(asked, max(DEFAULT_CAPACITY, 4 * _MOST_IN_ALL // len(model.members)))
    *lower, last = (size for size in _CAPACITIES if size <= max(DEFAULT_CAPACITY, _MOST_IN_ALL // len(model.members)))
    needed = greatest_beta_length(model) / beta_length
    return [*(size for size in lower if size >= needed), last]


def ritz_ladder(model: Model, asked: int | None, waves: float = 0) -> list[int]:
    """Numbers of equal pieces. The first allows for known foundations, tapers, and `waves` half waves a member."""
    most = max(1, int(math.sqrt(_MOST_NUMBERS / len(model.members)) / (TERMS * (6 if model.dimension == 3 else 2))))
    if asked is not None:
        return _asked(asked, 4 * most)
    tapered = any(is_taper(getattr(member.section, name)) for member in model.members.values() for name in TAPERED)
    needed = max(1.0, greatest_beta_length(model) / _BETA_LENGTH, waves / 3, 3 * tapered)
    counts = [min(most, _GROWTH ** math.ceil(math.log(min(needed, most), _GROWTH)))]
    while counts[-1] * _GROWTH <= most:
        counts.append(counts[-1] * _GROWTH)
    return counts


def _asked(asked: int, most: int) -> list[int]:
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
