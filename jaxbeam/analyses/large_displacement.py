"""`large_displacement`: from a model to a state, or to the reason why there is none."""

import functools

import numpy as np
from jaxtyping import Array, Int

from jaxbeam.analyses.driver import Capacity, Failure, shooting_ladder, validate
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.balance import require_accuracy, require_reliable_pivots
from jaxbeam.assembly.shooting.fields import is_unstable, joints_balance, state_at_root
from jaxbeam.assembly.shooting.mesh import ELASTICA_BETA_LENGTH
from jaxbeam.assembly.shooting.structure import elastica_structure
from jaxbeam.errors import ModelError
from jaxbeam.limits import require_count
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.model import Model
from jaxbeam.results.state import State
from jaxbeam.results.status import Status, first_failure
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.active_set import solve_contact
from jaxbeam.solvers.load_control.continuation import LoadControlResult, LoadControlSettings, load_control


@registered
def large_displacement(
    model: Model, *, tolerance: float = 1e-8, max_intervals: int | None = None, max_iterations: int = 5000
) -> State:
    """The equilibrium of a frame that is reached by raising the load from zero, however far it deflects.

    Members are linear elastic, stretch and bend, shear if they have a shear area, and may turn through any angle.
    In space they are geometrically exact rods, which twist and warp too. They are solved by the transfer functions of
    Ai and Murakami, chained by multiple shooting. Constant loads come on first.

    Args:
        model: A plane or a space model.
        tolerance: The relative error aimed at, in truncation and in the iteration.
        max_intervals: The capacity for shooting intervals, a member. The default of 32 is enough for L √(N/EI) up to
            110 in tension and 80 in compression, and a call outside `jit` and `vmap` raises it as it needs.
        max_iterations: Newton iterations over all load steps.

    Returns:
        The state. Past a bifurcation it is the one on the unbuckled path, with the status `UNSTABLE` and, from a plain
        call, an `UnstableWarning`. Under a transform a failure gives NaN and its status.

    Raises:
        ModelError: The model is invalid, or a mechanism.
        AnalysisError: The path has a limit point below the full load, or could not be followed.
    """
    if isinstance(tolerance, bool) or not isinstance(tolerance, float) or not 1e-13 <= tolerance <= 1e-3:
        raise ModelError(f"tolerance must be a plain number from 1e-13 to 1e-3, not {tolerance!r}.")
    require_count("max_iterations", max_iterations)
    frame, status, _ = problem = validate(model, "large_displacement")

    def attempt(capacity: Capacity) -> tuple[State, LoadControlResult]:
        return _solve(frame, status, settings=LoadControlSettings(tolerance, capacity.intervals, int(max_iterations)))

    ladder = shooting_ladder(model, max_intervals, ELASTICA_BETA_LENGTH)
    return problem.solve(attempt, functools.partial(_explain, max_iterations), ladder)


@compiled_in_chunks(members_at_once(4096))
def _solve(frame: Frame, status: Int[Array, ""], *, settings: LoadControlSettings) -> tuple[State, LoadControlResult]:
    outcome, structure = solve_contact(frame, elastica_structure, lambda tried: load_control(tried, status, settings))
    ended = first_failure(outcome.status, (is_unstable(frame, outcome.sign_count), Status.UNSTABLE))
    ended = require_reliable_pivots(frame, ended, Status.UNSTABLE, Status.LIMIT_POINT)
    ended = require_accuracy(ended, joints_balance(frame, structure, outcome.unknowns))
    state = state_at_root(frame, ended, structure, outcome.unknowns, outcome.mesh, judged=True)
    return state, outcome._replace(unknowns=None)


def _explain(max_iterations: int, failure: Failure) -> str:
    status, outcome = failure.status, failure.details
    first = float(outcome.bifurcation)
    passed = f"near load factor {first:.3g}" if first > 0 else "under the constant loads"
    factor, member = float(outcome.factor), failure.frame.describe("members", int(np.argmax(outcome.blame)))
    where = f"{factor:.6g} of the constant loads" if outcome.preloading else f"load factor {factor:.6g}"
    if status == Status.UNSTABLE:
        return status.message.replace("bifurcation", f"bifurcation {passed}")
    if status == Status.LIMIT_POINT:
        message = f"the structure reaches a limit point at {where}, where {member} gives way."
        message += f" It had passed a bifurcation {passed}." if np.isfinite(first) else ""
        return message + " Lower the load, stiffen the structure, or go on with equilibrium_path."
    if status == Status.CRUSHED:
        return f"{member} is compressed to zero length by {where}. Check the units of the loads and of E and A."
    if status == Status.NO_CONVERGENCE and outcome.iterations >= max_iterations:
        return f"no convergence in {max_iterations} iterations, which reached {where}. Raise max_iterations."
    return failure.numerical(outcome.blame, f" beyond {where}" * (status != Status.ILL_CONDITIONED))
