"""What every analysis does around its solver: validate the model, retry, and raise.

A solver's buffers are sized at compile time, and it reports by a status alone. So a plain call climbs a *ladder* of
capacities, and puts a failure into words. Under `jit` or `vmap` there is one attempt, and the status is the answer.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.analyses.registry import ANALYSES, SCOPES, Answer, check_scope, refuse_together
from jaxbeam.assembly.balance import conditioning_advice
from jaxbeam.assembly.direct.resolution import (
    AMPLE_TERMS,
    FEW_MEMBERS,
    FEW_TERMS,
    LINEAR,
    VARYING_TERMS,
    DirectResolution,
    working_numbers,
)
from jaxbeam.assembly.mechanism import check_restrained
from jaxbeam.assembly.ritz.error_estimate import TERMS
from jaxbeam.assembly.shooting.mesh import DEFAULT_CAPACITY
from jaxbeam.elements.prismatic.sections import is_tapered
from jaxbeam.elements.prismatic.varying import is_varying, twist_varies
from jaxbeam.errors import AnalysisError, ModelError, UnstableWarning, unknown, warn
from jaxbeam.limits import memory, require_count, require_memory
from jaxbeam.model.checks import check_numbers, check_space_sections
from jaxbeam.model.frame import Frame
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.model.rows import TAPERED
from jaxbeam.model.suspicions import warn_if_suspicious
from jaxbeam.model.taper import is_taper
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.planar import chord_ratio
from jaxbeam.results.status import IDLE_SPIN, Status
from jaxbeam.runtime.settings import require_float64

_CAPACITIES = (DEFAULT_CAPACITY, 512, 8192)
_MOST_IN_ALL = 2**20  # over all members, which takes about 2 GB

_GROWTH = 3
_MOST_NUMBERS = 3e7  # in one matrix
_COPIES = 60  # of such a matrix, at the peak
_MOST_PIECES, _MOST_DIRECT = 200_000, 243  # of the direct stiffness method: over all members, and of one
_MOST_VARYING = 81  # of one with a taper or a foundation, whose matrix is dense
_BETA_LENGTH = 4.0  # (k/EI)^¼ × length, an interval
_ABOUT = "undeformed", "deflected"


class Capacity(NamedTuple):
    intervals: int  # of a member
    steps: int  # of a history
    modes: int = 1  # of a modal basis


class Failure(NamedTuple):
    """A last attempt whose status is not `OK`."""

    status: Status
    result: Any
    details: Any  # what else the attempt returned
    frame: Frame
    capacity: Capacity

    def numerical(self, needed: Float[Array, " member"] | None = None, where: str = "") -> str:
        """The message for a failure that any solver may have. `needed` is greatest for an unresolved member."""
        if self.status == Status.OVERTURNED:
            return self.status.message
        if self.status == Status.UNRESOLVED and needed is not None:
            member = self.frame.describe("members", int(np.argmax(needed)))
            return f"{member} needs more than {self.capacity.intervals} intervals. Raise max_intervals."
        unbalanced = "the equations are ill-conditioned, and rounding leaves the joints out of balance"
        what = unbalanced if self.status == Status.ILL_CONDITIONED else "no convergence"
        return f"{what}{where}. {conditioning_advice(self.frame)}"


class Validated(NamedTuple):
    frame: Frame
    status: Any  # `OK` or `IDLE_SPIN`, unless traced numbers say otherwise
    title: str

    def solve(
        self,
        attempt: Callable[[Capacity], tuple[Answer, Any]],
        explain: Callable[[Failure], str | Exception] = Failure.numerical,
        intervals: Sequence[int] = (1,),
        steps: Sequence[int] = (1,),
        modes: Sequence[int] = (1,),
        *,
        may_raise: bool = True,
    ) -> Answer:
        """Take the next of the `intervals`, the `steps` or the `modes`, while the status says that they are too few."""
        ladders = {Status.UNRESOLVED: list(intervals), Status.BUFFER_FULL: list(steps), Status.TRUNCATED: list(modes)}
        while True:
            capacity = Capacity(*(int(ladder[0]) for ladder in ladders.values()))
            result, details = attempt(capacity)
            result = result.titled(self.title)
            if is_traced(result.status):
                return result
            status = Status(int(result.status))
            if len(ladders.get(status, ())) <= 1:
                break
            del ladders[status][0]
        if status == Status.OK or is_traced(self.frame.numbers) or not may_raise:
            return result
        cause = explain(Failure(status, result, details, self.frame, capacity))
        if status == Status.UNSTABLE:
            warn(str(cause), UnstableWarning)
            return result
        raise cause if isinstance(cause, Exception) else AnalysisError(cause)


def validate(model: Model, analysis: str, *, free: bool = False, deflected: bool = False) -> Validated:
    """Pack the model. A fault in numbers that are known raises a `ModelError`; one in traced numbers is a status."""
    require_float64()
    frame = pack(model)
    if model.combinations and not _is_one_set_of_loads(model):
        raise ModelError(
            f"the model has combinations, and {analysis} solves one set of loads. Call jaxbeam.combinations(model, "
            f'jaxbeam.{analysis}), or {analysis}(model.combined("{next(iter(model.combinations))}")).'
        )
    status = check_frame(model, frame, analysis, free=free, deflected=deflected)
    warn_if_suspicious(model)
    return Validated(frame, status, model.title)


def _is_one_set_of_loads(model: Model) -> bool:
    """Whether its only combination has every case in full."""
    factors, *others = model.combinations.values()
    return not others and all(not is_traced(factors[case]) and factors[case] == 1 for case in model.cases)


def check_frame(model: Model, frame: Frame, analysis: str, *, free: bool = False, deflected: bool = False) -> Any:
    """The status of a packed model. A `free` one may be a mechanism, and a `deflected` one moves about a state."""
    if model.dimension == 3 and SCOPES[analysis].space:
        check_space_sections(frame)
    scope = SCOPES[analysis]._replace(space=SCOPES[analysis].rods) if deflected else SCOPES[analysis]
    of_rods = model.dimension == 3 and (deflected or analysis in ("large_displacement", "equilibrium_path"))
    is_valid = check_scope(frame, analysis, scope) & check_numbers(frame, of_rods=of_rods)
    if model.dimension == 2 and "arc" in frame.layout.fields:
        refuse_together(frame, analysis, ("bow",), "an arc")
    is_linear = analysis in ("linear", "influence", "moving_load")
    is_restrained, twists = (True, False) if free else check_restrained(model, frame, is_linear=is_linear)
    xp = namespace(is_valid, is_restrained)
    status = xp.where(twists, IDLE_SPIN, int(Status.OK)) if is_linear and model.dimension == 3 else int(Status.OK)
    status = xp.where(is_restrained, status, int(Status.MECHANISM))
    return xp.where(is_valid, status, int(Status.INVALID_MODEL)).astype(np.int64)


def above_buckling(model: Model) -> str:
    """The message for a model with dead loads that has no stable equilibrium, with its buckling load factor."""
    remedy = "Lower the loads, or stiffen the structure."
    straight = {name: dataclasses.replace(m, bow=None) for name, m in model.members.items() if m.bow is not None}
    model = dataclasses.replace(model, members=model.members | straight)
    all_raised = dataclasses.replace(model, loads=[dataclasses.replace(load, constant=False) for load in model.loads])
    shifted = "the structure has no stable equilibrium: as it deflects, its axial forces shift until it buckles"
    for version, scope in ((model, ""), (all_raised, " on all loads, the constant ones too")):
        try:
            factor = float(ANALYSES["buckling"](version).factors[0])
        except AnalysisError:
            continue
        where = f"load factor {factor:.6g}{scope}"
        if factor <= 1:
            return f"the loads are above the buckling load, which is at {where}. {remedy}"
        return f"{shifted}, below the buckling load of the undeformed shape at {where}. {remedy}"
    return f"{shifted}. {remedy}"


def shooting_ladder(model: Model, asked: int | None, beta_length: float) -> list[int]:
    """Capacities for shooting intervals. The first allows for known foundations, at `beta_length` an interval."""
    if asked is not None:
        return _asked(asked, max(DEFAULT_CAPACITY, 4 * _MOST_IN_ALL // len(model.members)))
    *lower, last = (size for size in _CAPACITIES if size <= max(DEFAULT_CAPACITY, _MOST_IN_ALL // len(model.members)))
    needed = greatest_beta_length(model) / beta_length
    return [*(size for size in lower if size >= needed), last]


def ritz_ladder(model: Model, asked: int | None, waves: float = 0, *, deflected: bool = False) -> list[int]:
    """Numbers of equal pieces. The first allows for known foundations, tapers, and `waves` half waves a member."""
    most = max(1, int(math.sqrt(_MOST_NUMBERS / len(model.members)) / (TERMS * (6 if model.dimension == 3 else 2))))
    dense = 8 * _COPIES * len(model.members) * ((asked or 1) * TERMS * (6 if model.dimension == 3 else 2)) ** 2
    # A deflected rod starts with three pieces, for its waves or for its warping, and has four fields of the six.
    dense *= 4 if deflected and model.dimension == 3 else 1
    counts = None if asked is None else _asked(asked, 4 * most)
    require_memory(
        dense, f"this model has {len(model.members):,} thin-walled elements, whose dense matrices need about"
    )
    if counts:
        return counts
    tapered = any(is_taper(getattr(member.section, name)) for member in model.members.values() for name in TAPERED)
    return _growing(max(greatest_beta_length(model) / _BETA_LENGTH, waves / 3, 3 * tapered), most)


def direct_ladder(
    model: Model, frame: Frame, asked: int | None, analysis: str, modes: int = 0
) -> dict[int, DirectResolution]:
    """The resolutions of the direct stiffness method, by the most equal pieces that a member has in each.

    The first allows for so many `modes`, and for known foundations and tapers.
    """
    layout, is_linear = frame.layout, analysis in ("linear", "influence")
    varies, members = is_varying(layout).any(), len(layout.members)
    most = min(max(1, _MOST_PIECES // (members * (1 + modes // 4))), _MOST_VARYING if varies else _MOST_DIRECT)
    needed = max(greatest_beta_length(model) / _BETA_LENGTH, 3 * bool(is_tapered(layout).any())) if varies else 1
    plain = _growing((modes + 1) / members / 3, most)
    counts = _growing(max(needed, plain[0]), most) if asked is None else _asked(asked, 4 * max(most, _MOST_DIRECT))

    def resolution(count: int, uniform: int) -> DirectResolution:
        if is_linear and not varies:
            return LINEAR
        # In a large frame the lowest modes have few waves in any one member, and its first attempt has fewer terms.
        is_ample = not is_linear and (members <= max(FEW_MEMBERS, 4 * modes) or uniform > 1 or asked is not None)
        terms = VARYING_TERMS if varies and not modes else AMPLE_TERMS if is_ample or varies else FEW_TERMS
        # The line of a member that warps is no cubic.
        uniform = uniform if not is_linear else count if analysis == "influence" and layout.warps else 1
        return DirectResolution(terms, uniform, layout.warps and (is_ample or twist_varies(layout)), varying=count)

    ladder = {count: resolution(count, asked or uniform) for count, uniform in zip(counts, plain, strict=False)}
    sizes = {count: 8 * working_numbers(layout, each, modes) for count, each in ladder.items()}
    require_memory(sizes[counts[0]], f"{analysis} of this model, with {members:,} members, needs about")
    return {count: ladder[count] for count, size in sizes.items() if size <= max(sizes[counts[0]], memory())}


def _growing(needed: float, most: int) -> list[int]:
    counts = [min(most, _GROWTH ** math.ceil(math.log(min(max(1.0, needed), most), _GROWTH)))]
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


def is_deflected(about: object) -> bool:
    if not isinstance(about, str) or about not in _ABOUT:
        word = about if isinstance(about, str) else type(about).__name__
        raise ModelError(f"about: {unknown('shape', word, _ABOUT)}")
    return about == "deflected"
