"""`buckling` and `vibration`."""

import dataclasses
import functools
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.capacity import (
    greatest_beta_length,
    shooting_capacity,
    with_ritz_intervals,
    with_shooting_capacity,
)
from jaxbeam.analyses.driver import has_mass, validate
from jaxbeam.analyses.large_displacement import large_displacement
from jaxbeam.analyses.options import is_deflected, is_plain, require_count, require_flag
from jaxbeam.analyses.recorder import recorded
from jaxbeam.assembly.follower_loads import conservative_rows, has_followers
from jaxbeam.assembly.shooting.elastica import ELASTICA_BETA_LENGTH
from jaxbeam.assembly.shooting.fields import ShootingFields, numerical_failure
from jaxbeam.elements.beam_column.error_estimate import MAX_GROWTH
from jaxbeam.elements.elastica.member import Elastica
from jaxbeam.errors import AnalysisError, ModelError, ModelWarning, UnstableWarning, silencing
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.results.modes import Buckling, Modal, Vibration
from jaxbeam.results.state import State
from jaxbeam.results.status import Status
from jaxbeam.runtime.compiling import is_transformed
from jaxbeam.solvers.symmetric_eigen import ritz_eigenmodes
from jaxbeam.solvers.wittrick_williams import exact_modes


@recorded
def buckling(model: Model, *, modes: int = 1, max_intervals: int | None = None) -> Buckling:
    """The lowest positive load factors at which a frame buckles, and the modes.

    The stresses are those of linear theory, and constant loads are held. In a plane, members are exact, and the factors
    are found by Wittrick and Williams' count, so none is missed. In space they are the thin-walled elements of
    `stability`. A repeated factor is repeated, and each copy has the derivative of their mean.

    Args:
        model: A plane or a space model, with conservative loads.
        modes: How many.
        max_intervals: Room for shooting intervals, a member. The default of 32 is enough for 15 half waves in a member,
            and a call outside `jit` and `vmap` makes more room as it needs.

    Raises:
        ModelError: The model is invalid, is a mechanism, or has loads that are not conservative.
        AnalysisError: It cannot buckle, or does so under the constant loads alone.
    """
    return _modal(model, "buckling", modes, max_intervals)


@recorded
def vibration(
    model: Model,
    *,
    modes: int = 1,
    about: str | State = "undeformed",
    rotary_inertia: bool = False,
    max_intervals: int | None = None,
) -> Vibration:
    """The lowest natural frequencies of a frame under its loads, and the modes.

    Members have the mass `density` × A per length, and the inertia of twisting. `rotary_inertia` adds that of
    bending rotations and of warping. The method and the other options are those of `buckling`.

    By default the motion is about the undeformed shape, under the stresses of linear theory. For a plane model `about`
    may be "deflected", for the state of `large_displacement`; or any state of it from `equilibrium_path` or
    `equilibria`.

    Raises:
        ModelError: The model is invalid, is a mechanism, has loads that are not conservative, or has no mass.
        AnalysisError: The loads are above the buckling load, or point masses alone give fewer modes than asked for.
    """
    return _modal(model, "vibration", modes, max_intervals, rotary_inertia, about)


def _modal(
    model: Model,
    analysis: str,
    modes: int,
    max_intervals: int | None,
    rotary_inertia: bool = False,
    about: str | State = "undeformed",
) -> Any:
    require_count("modes", modes)
    require_count("max_intervals", 1 if max_intervals is None else max_intervals)
    require_flag("rotary_inertia", rotary_inertia)
    frame, status = validate(model, analysis)
    if not is_traced(frame.numbers):
        _refuse_meaningless(frame, analysis)
    options: dict[str, Any] = {"vibrates": analysis == "vibration", "modes": int(modes)}
    state = _state_to_disturb(model, frame, about, max_intervals)
    if model.dimension == 3 or rotary_inertia or has_followers(frame) or state is not None:
        result, (statuses, needed), capacity = ritz_modes(
            model, frame, status, state, max_intervals, **options, rotary_inertia=rotary_inertia
        )
    else:
        result, (statuses, needed) = with_shooting_capacity(
            model, max_intervals, MAX_GROWTH, functools.partial(exact_modes, frame, status, **options)
        )
        capacity = cast(ShootingFields, result.shapes.fields).starts.shape[1]
    if not is_plain(frame, result.status) or (ended := Status(int(result.status))) == Status.OK:
        return result.titled(model.title)

    if ended == Status.BUCKLED and state is not None:
        raise AnalysisError(
            "the deflected state is unstable, so it has no frequencies. Take a stable one from equilibrium_path."
        )
    if ended == Status.BUCKLED and analysis == "vibration":
        raise AnalysisError(above_buckling(model))
    if ended == Status.BUCKLED:
        raise AnalysisError(
            "the constant loads alone are above the buckling load. Lower them, or let the factor scale them."
        )
    if ended != Status.NO_MODES:
        raise AnalysisError(numerical_failure(ended, frame, needed, capacity))
    count = int(np.sum(np.asarray(statuses) == Status.OK))
    if analysis == "buckling" and not count:
        raise AnalysisError("the model cannot buckle: the loads that the factor scales put no member in compression.")
    remedy = "Ask for fewer" + (", or give the members a density." if analysis == "vibration" else ".")
    raise AnalysisError(f"the model has only {count} {analysis} modes, and {modes} were asked for. {remedy}")


def _state_to_disturb(model: Model, frame: Frame, about: str | State, max_intervals: int | None) -> State | None:
    if not isinstance(about, State):
        if not is_deflected(model, about, "vibration"):
            return None
        # A plain call finds the intervals that it needs, and any call allows for the foundations that are known.
        capacity = shooting_capacity(max_intervals or 1)
        is_asked = capacity > max(
            shooting_capacity(1), greatest_beta_length(model) / ELASTICA_BETA_LENGTH
        ) and is_transformed(frame.numbers)
        with silencing(UnstableWarning, ModelWarning):
            return large_displacement(model, max_intervals=capacity if is_asked else None)
    known = not (is_traced(frame.numbers) or is_traced(about.frame.numbers))
    numbers = map(np.array_equal, jax.tree.leaves(about.frame), jax.tree.leaves(frame))
    same = (about.frame.layout, about.frame.names) == (frame.layout, frame.names) and (not known or all(numbers))
    if not (same and isinstance(getattr(about.fields, "beam", None), Elastica)):
        raise ModelError(
            "about must be one state of this same model, from large_displacement, equilibrium_path or equilibria."
        )
    return about


def above_buckling(model: Model) -> str:
    """Tell how far a model with dead loads is above its buckling load."""
    remedy = "Lower the loads, or stiffen the structure."
    all_raised = dataclasses.replace(model, loads=[dataclasses.replace(load, constant=False) for load in model.loads])
    shifted = "the structure has no stable equilibrium: as it deflects, its axial forces shift until it buckles"
    for version, scope in ((model, ""), (all_raised, " on all loads, the constant ones too")):
        try:
            factor = float(buckling(version).factors[0])
        except AnalysisError:
            continue
        if factor <= 1:
            return f"the loads are above the buckling load, which is at load factor {factor:.6g}{scope}. {remedy}"
        return (
            f"{shifted}, below the buckling load of the undeformed shape at load factor {factor:.6g}{scope}. {remedy}"
        )
    return f"{shifted}. {remedy}"


def _refuse_meaningless(frame: Frame, analysis: str) -> None:
    for loads, rows in zip(frame.loads, conservative_rows(frame), strict=True) if has_followers(frame) else ():
        for row in np.flatnonzero(~rows):
            raise ModelError(
                f"{frame.describe(loads.name, int(row))}: {analysis} cannot honour a follower load that is not "
                "conservative, under which a frame may flutter. Use stability, or make it a dead load."
            )
    if analysis == "vibration" and not has_mass(frame):
        raise ModelError("the model has no mass. Give a section a density, or a node a mass.")


def ritz_modes(
    model: Model, frame: Frame, status: Int[Array, ""], state: State | None, max_intervals: int | None, **options: Any
) -> tuple[Modal, tuple[Int[Array, " mode"], Float[Array, " member"]], int]:
    """About `state`, if there is one. Also each mode's status, each member's share of the error, and the intervals."""
    attempt = functools.partial(ritz_eigenmodes, frame, status, state and state.titled(""), **options)
    # A deflected member has waves of its own.
    waves = (options["modes"] + 1) / len(model.members) + 3 * (state is not None)
    return with_ritz_intervals(model, max_intervals, attempt, waves=waves)
