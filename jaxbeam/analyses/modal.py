"""`buckling` and `vibration`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxbeam.analyses.driver import (
    Capacity,
    Failure,
    above_buckling,
    direct_ladder,
    greatest_beta_length,
    is_deflected,
    ritz_ladder,
    shooting_ladder,
    validate,
)
from jaxbeam.analyses.large_displacement import large_displacement
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.direct.resolution import AMPLE_TERMS, FEW_TERMS, MANY_MEMBERS, DirectResolution
from jaxbeam.assembly.direct.structure import is_direct, needs_direct
from jaxbeam.assembly.follower_loads import first_nonconservative, has_followers
from jaxbeam.assembly.ritz.error_estimate import TERMS
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.assembly.shooting.mesh import ELASTICA_BETA_LENGTH
from jaxbeam.elements.beam_column.error_estimate import MAX_GROWTH
from jaxbeam.elements.elastica.member import Elastica
from jaxbeam.elements.space_rod.member import SpaceRod
from jaxbeam.errors import ModelError, ModelWarning, UnstableWarning, silencing
from jaxbeam.limits import require_count, require_counts, require_flag
from jaxbeam.model.checks import require_mass
from jaxbeam.model.frame import Frame
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.results.modes import Buckling, Modal, Vibration
from jaxbeam.results.state import State
from jaxbeam.results.status import Status
from jaxbeam.runtime.compiling import is_transformed
from jaxbeam.solvers.direct_modes import direct_modes
from jaxbeam.solvers.fallback import Solver, with_fallback
from jaxbeam.solvers.flutter.deflected import shooting_capacity
from jaxbeam.solvers.symmetric_eigen import ritz_eigenmodes
from jaxbeam.solvers.wittrick_williams import exact_modes


@registered
def buckling(model: Model, *, modes: int = 1, max_intervals: int | None = None) -> Buckling:
    """The lowest positive load factors at which a frame buckles, and the modes.

    The stresses are those of linear theory, and constant loads are held. A count of the factors below the last shows
    that none is missed. In a plane, members are exact; in space they are thin-walled. A repeated factor is repeated,
    and each copy has the derivative of their mean.

    Args:
        model: A plane or a space model, with conservative loads.
        modes: How many.
        max_intervals: In a plane, the capacity for shooting intervals, a member: the default of 32 is enough for 15
            half waves. In space, and with follower loads, `rotary_inertia` or `about`, it is the number of equal pieces
            a member: a few will do. A call outside `jit` and `vmap` finds either.

    Raises:
        ModelError: The model is invalid, is a mechanism, or has loads that are not conservative.
        AnalysisError: It cannot buckle, or does so under the constant loads alone.
    """
    return _modal(model, "buckling", modes, max_intervals)


@registered
def vibration(
    model: Model,
    *,
    modes: int = 1,
    about: str | State = "undeformed",
    rotary_inertia: bool = False,
    max_intervals: int | None = None,
    free: bool = False,
) -> Vibration:
    """The lowest natural frequencies of a frame under its loads, with the modes, periods and effective masses.

    Members have the mass `density` × A per length, and the inertia of twisting. `rotary_inertia` adds that of
    bending rotations and of warping. The method and the other options are those of `buckling`.

    By default the motion is about the undeformed shape, under the stresses of linear theory. `about`
    may be "deflected", for the state of `large_displacement`; or any state of it from `equilibrium_path` or
    `equilibria`.

    With `free`, a frame that has no loads may lack supports. Its rigid-body modes come first, with `omega` 0.

    Raises:
        ModelError: The model is invalid, is a mechanism, has loads that are not conservative, or has no mass.
        AnalysisError: The loads are above the buckling load, or point masses alone give fewer modes than asked for.
    """
    return _modal(model, "vibration", modes, max_intervals, rotary_inertia, about, free)


def _modal(
    model: Model,
    analysis: str,
    modes: int,
    max_intervals: int | None,
    rotary_inertia: bool = False,
    about: str | State = "undeformed",
    free: bool = False,
) -> Any:
    require_count("modes", modes)
    require_counts(max_intervals=max_intervals)
    require_flag("rotary_inertia", rotary_inertia)
    require_flag("free", free)
    # Loads need supports, and a frame that has enough of those has no rigid-body modes.
    deflected = isinstance(about, State) or is_deflected(about)
    free = free and isinstance(model, Model) and not actions(model.loads, model.supports) and not deflected
    frame, status, _ = problem = validate(model, analysis, free=free, deflected=deflected)
    if not is_traced(frame.numbers):
        _refuse_meaningless(frame, analysis)
    options: dict[str, Any] = {"vibrates": analysis == "vibration", "modes": int(modes)}
    state = _state_to_disturb(model, frame, about, max_intervals)
    is_straight = "arc" not in frame.layout.fields
    takes_directly = ((free and is_straight) or is_direct(frame.layout)) and not has_followers(frame) and state is None

    def by_count(capacity: Capacity) -> tuple[Modal, Any]:
        quick = None
        if takes_directly and len(model.members) >= MANY_MEMBERS and capacity.intervals == ladder[0]:
            resolution = DirectResolution(FEW_TERMS if 4 * modes <= len(model.members) else AMPLE_TERMS)
            quick = Solver.of(direct_modes, **options, resolution=resolution, quick=True)
        return with_fallback(quick, Solver.of(exact_modes, **options, capacity=capacity.intervals), frame, status)

    def by_ritz(capacity: Capacity) -> tuple[Modal, Any]:
        base = state and state.titled("")
        resolution = Resolution(TERMS, capacity.intervals, rotary_inertia)
        return ritz_eigenmodes(frame, status, base, **options, resolution=resolution, free=free)

    def by_stiffness(capacity: Capacity) -> tuple[Modal, Any]:
        resolution = resolutions[capacity.intervals]
        return direct_modes(frame, status, **options, resolution=resolution, rotary_inertia=rotary_inertia, free=free)

    explain = functools.partial(_explain, model, analysis, state is not None)
    if not (needs_direct(frame.layout) or free or rotary_inertia or has_followers(frame)) and state is None:
        ladder = shooting_ladder(model, max_intervals, MAX_GROWTH)
        result = problem.solve(by_count, explain, ladder)
    elif takes_directly:
        resolutions = direct_ladder(model, frame, max_intervals, analysis, modes)
        result = problem.solve(by_stiffness, explain, list(resolutions))
    else:
        # A deflected member has waves of its own. One that warps has three pieces for each anyway.
        waves = (modes + 1) / len(model.members) + 3 * (state is not None and not frame.layout.warps)
        result = problem.solve(by_ritz, explain, ritz_ladder(model, max_intervals, waves, deflected=deflected))
    turned = state.titled("") if state is not None and model.dimension == 3 else None
    if analysis == "buckling" or not (rotary_inertia or turned):
        return result
    return dataclasses.replace(result, about=turned, rotary_inertia=rotary_inertia)


def _explain(model: Model, analysis: str, is_deflected: bool, failure: Failure) -> str:
    statuses, needed = failure.details
    if failure.status == Status.BUCKLED:
        if is_deflected:
            return "the deflected state is unstable, so it has no frequencies. Take a stable one from equilibrium_path."
        if analysis == "vibration":
            return above_buckling(model)
        return "the constant loads alone are above the buckling load. Lower them, or let the factor scale them."
    if failure.status != Status.NO_MODES:
        return failure.numerical(needed)
    count = int(np.sum(np.asarray(statuses) == Status.OK))
    if analysis == "buckling" and not count:
        return "the model cannot buckle: the loads that the factor scales put no member in compression."
    remedy = "Ask for fewer" + (", or give the members a density." if analysis == "vibration" else ".")
    return f"the model has only {count} {analysis} modes, and {len(statuses)} were asked for. {remedy}"


def _state_to_disturb(model: Model, frame: Frame, about: str | State, max_intervals: int | None) -> State | None:
    if not isinstance(about, State):
        if not is_deflected(about):
            return None
        # A plain call finds the intervals that it needs, and any call allows for the foundations that are known.
        capacity = shooting_capacity(max_intervals or 1)
        by_default = max(shooting_capacity(1), greatest_beta_length(model) / ELASTICA_BETA_LENGTH)
        is_asked = capacity > by_default and is_transformed(frame.numbers)
        with silencing(UnstableWarning, ModelWarning):
            return large_displacement(model, max_intervals=capacity if is_asked else None)
    known = not (is_traced(frame.numbers) or is_traced(about.frame.numbers))
    numbers = map(np.array_equal, jax.tree.leaves(about.frame), jax.tree.leaves(frame))
    same = (about.frame.layout, about.frame.names) == (frame.layout, frame.names) and (not known or all(numbers))
    if not (same and isinstance(getattr(about.fields, "beam", None), Elastica | SpaceRod)):
        raise ModelError(
            "about must be one state of this same model, from large_displacement, equilibrium_path or equilibria."
        )
    return about


def _refuse_meaningless(frame: Frame, analysis: str) -> None:
    if has_followers(frame) and (load := first_nonconservative(frame)):
        raise ModelError(
            f"{load}: {analysis} cannot honour a follower load that is not conservative, under which a frame may "
            "flutter. Use stability, or make it a dead load."
        )
    if analysis == "vibration":
        require_mass(frame)
