"""`harmonic`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbeam.analyses.damping import checked_damping
from jaxbeam.analyses.driver import Capacity, Failure, validate
from jaxbeam.analyses.dynamics import options
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.direct.resolution import FEW_MEMBERS
from jaxbeam.assembly.follower_loads import may_follow
from jaxbeam.assembly.ritz.forced import Columns
from jaxbeam.assembly.ritz.system import Grouping
from jaxbeam.errors import ModelError
from jaxbeam.limits import require_counts, require_flag
from jaxbeam.model.checks import require_mass
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import Number
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.status import Status
from jaxbeam.solvers.dynamics.harmonic import Checks, harmonic_response
from jaxbeam.solvers.dynamics.modal_basis import BasisSize

_TERMS, _FEWER_TERMS = 20, 12
_MOST_MODES = 256  # that are tried before the dynamic stiffness


@registered
def harmonic(
    model: Model,
    *,
    omega: Any = None,
    damping: Mapping[str, Number] | None = None,
    ground: Mapping[str, Number] | None = None,
    rotary_inertia: bool = False,
    max_intervals: int | None = None,
    max_modes: int | None = None,
) -> Harmonic:
    """The steady response of a plane or space frame to loads, or to an acceleration of the ground, that go as cos ωt.

    Constant loads give their geometric stiffness, and are no part of the response.

    Args:
        model: It needs mass.
        omega: The circular frequencies.
        damping: Rayleigh's coefficients, by the keys "stiffness" and "mass"; or the "ratio" of every mode.
        ground: The amplitude of its acceleration by translation, as `{"ux": 1.0}`. Displacements are relative to it.
        rotary_inertia: As in `vibration`.
        max_intervals: The number of equal pieces a member, each good for about three half waves.
        max_modes: The size of the modal basis of a large frame, which a damping ratio needs. A call outside `jit` and
            `vmap` finds both.

    Raises:
        ModelError: The model or an option is invalid, or the model is a mechanism or has no mass.
        AnalysisError: A frequency is at an undamped resonance, or the constant loads are above the buckling load.
    """
    frame, status, _ = problem = validate(model, "harmonic")
    require_flag("rotary_inertia", rotary_inertia)
    require_counts(max_intervals=max_intervals, max_modes=max_modes)
    if omega is None:
        raise ModelError("harmonic needs omega, a list of circular frequencies.")
    omega, coefficients = options.number_list("omega", omega), checked_damping(damping)
    shaken = options.by_axis(ground, model, "1.0")
    accelerations = options.numbers("ground", list(shaken.values()), "one number for each translation")
    if accelerations.ndim != 1:
        raise ModelError("ground must be one number for each translation: the amplitude of its acceleration.")
    require_mass(frame)
    for node in (node for node, support in model.supports.items() if support.settle):
        raise ModelError(f'support at "{node}": harmonic cannot honour a settlement. Shake all supports by ground.')
    if not shaken and all(load.constant for load in model.loads):
        raise ModelError("harmonic needs a load that is not constant, or a ground that moves.")

    held = [load for load in model.loads if load.constant]
    grouping = Grouping(tuple(int(not load.constant) for load in model.loads), 0, 2)
    columns = Columns(grouping, int(bool(held)), any(map(may_follow, held)), tuple(shaken))
    ladder = options.resolutions(model, max_intervals, _TERMS, _FEWER_TERMS, rotary_inertia)
    arbitrary = options.arbitrary_starts(frame, omega, coefficients, accelerations)
    sizes = options.basis_sizes(model, max_modes, 64 * arbitrary)
    if held and coefficients.stiffness is not None:
        # Damping by the elastic stiffness moves a prestressed frame out of the span of its Ritz vectors.
        sizes = [0]
    elif coefficients.ratio is None and max_modes is None:
        is_large = len(model.members) > FEW_MEMBERS and len(omega) > 2 and not arbitrary
        sizes = [*(size for size in sizes if is_large and size <= _MOST_MODES), 0]

    def attempt(capacity: Capacity) -> tuple[Harmonic, Checks]:
        modes = BasisSize(capacity.modes, arbitrary) if capacity.modes else None
        static = {"columns": columns, "resolution": ladder[capacity.intervals], "modes": modes}
        return harmonic_response(frame, status, omega, coefficients, accelerations, **static)

    def explain(failure: Failure) -> str | None:
        if failure.status != Status.RESONANCE:
            return None
        worst = omega[np.argmax(np.nan_to_num(failure.details.magnification, nan=np.inf))]
        return (
            f"omega = {worst:.9g} is a natural frequency with no damping, and an undamped resonance has no steady "
            "response. Add damping, or move the frequency."
        )

    return problem.solve(attempt, options.explained(ladder, explain), list(ladder), modes=sizes)
