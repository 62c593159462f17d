"""`response_spectrum`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbeam.analyses.damping import checked_damping
from jaxbeam.analyses.driver import Capacity, Failure, validate
from jaxbeam.analyses.dynamics import options
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.ritz.forced import Columns
from jaxbeam.assembly.ritz.system import Grouping
from jaxbeam.errors import ModelError, ModelWarning, unknown, warn
from jaxbeam.limits import require_counts, require_flag
from jaxbeam.model.checks import require_mass
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import Number, is_traced
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.status import Status
from jaxbeam.solvers.dynamics.response_spectrum import ENOUGH, Checks, combined_modes

RULES = ("cqc", "srss")
_TERMS, _FEWER_TERMS = 16, 8
_USUAL_DAMPING = {"ratio": 0.05}


@registered
def response_spectrum(
    model: Model,
    *,
    spectrum: Any = None,
    direction: str = "ux",
    modes: int | None = None,
    damping: Mapping[str, Number] | None = None,
    rule: str = "cqc",
    rotary_inertia: bool = False,
    max_intervals: int | None = None,
    max_modes: int | None = None,
) -> ResponseSpectrum:
    """The peak response of a plane or space frame to a design spectrum. Every value is combined mode by mode.

    The modes are those of `vibration`: the model's loads give their geometric stiffness, and are no part of the peaks.

    Args:
        model: It needs mass.
        spectrum: Rows of a period and its pseudo-acceleration, which are interpolated linearly.
        direction: The translation along which the ground moves.
        modes: How many of the lowest count; by default enough for 90% of the mass. A repeated frequency counts whole.
        damping: That of the spectrum, for the correlation of the modes: by default a "ratio" of 0.05.
        rule: "cqc", the complete quadratic combination; or "srss", the square root of the sum of the squares.
        rotary_inertia: As in `vibration`.
        max_intervals: The number of equal pieces a member.
        max_modes: The size of the basis in which a large frame's modes are sought, of which about a quarter converge.
            A call outside `jit` and `vmap` finds both.

    Returns:
        The peaks. A plain call gives a `ModelWarning` if the modes have less than 90% of the mass.

    Raises:
        ModelError: The model or an option is invalid, the model has no mass, or the spectrum lacks a mode's period.
        AnalysisError: The loads are above the buckling load, or point masses alone give fewer modes than asked for.
    """
    frame, status, _ = problem = validate(model, "response_spectrum")
    require_flag("rotary_inertia", rotary_inertia)
    require_counts(modes=modes, max_intervals=max_intervals, max_modes=max_modes)
    if not isinstance(rule, str) or rule not in RULES:
        raise ModelError(f"rule: {unknown('rule', rule, RULES)}")
    if spectrum is None:
        raise ModelError("response_spectrum needs a spectrum, a list of rows [period, acceleration].")
    table = options.checked_table("spectrum", spectrum, "period", "acceleration")
    if not is_traced(table.y) and min(table.x[0], table.y.min()) < 0:
        raise ModelError("spectrum: no period and no acceleration may be negative.")
    coefficients = checked_damping(_USUAL_DAMPING if damping is None else damping)
    require_mass(frame)
    is_loaded, axis = bool(actions(model.loads, model.supports)), options.axis_of("direction", direction, model)
    columns = Columns(Grouping((0,) * len(model.loads), 0, 1), int(is_loaded), ground=(axis,))
    ladder = options.resolutions(model, max_intervals, _TERMS, _FEWER_TERMS, rotary_inertia)

    def attempt(capacity: Capacity) -> tuple[ResponseSpectrum, Checks]:
        static = {"columns": columns, "resolution": ladder[capacity.intervals], "size": capacity.modes}
        count = None if modes is None else int(modes)
        return combined_modes(frame, status, table, coefficients, **static, modes=count, correlates=rule == "cqc")

    def explain(failure: Failure) -> Any:
        (shortest, longest), available = np.asarray(failure.details.periods), int(failure.details.available)
        if failure.status == Status.NO_MODES:
            remedy = "Ask for fewer, or give the members a density."
            return f"the model has only {available} modes, and {modes or 1} were asked for. {remedy}"
        return failure.status == Status.INVALID_MODEL and ModelError(
            f"the spectrum does not cover the period {longest if longest > table.x[-1] else shortest:.6g} of a mode. "
            f"It runs from {table.x[0]:g} to {table.x[-1]:g}, and the modes from {shortest:.6g} to {longest:.6g}."
        )

    sizes = options.basis_sizes(model, max_modes, 4 * (modes or 0) + 32)
    result = problem.solve(attempt, options.explained(ladder, explain), list(ladder), modes=sizes)
    if not is_traced(result.mass_share) and (share := float(result.mass_share)) < ENOUGH:
        remedy = "Ask for more, or leave modes out." if modes else "The rest cannot move."
        warn(
            f"the modes have {share:.1%} of the mass along {direction}, which is less than 90%. {remedy}", ModelWarning
        )
    return result
