"""`large_displacement`: from a model to a state, or to the reason why there is none."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxbeam.analyses.balance import breakdown, doubting, refusing
from jaxbeam.analyses.large_displacement.continuation import Outcome, Settings, raise_load, unloaded
from jaxbeam.analyses.large_displacement.linearising import jacobian
from jaxbeam.analyses.large_displacement.meshing import BEDDED
from jaxbeam.analyses.ledger import recorded
from jaxbeam.analyses.options import is_plain, require_count
from jaxbeam.analyses.screening import screen
from jaxbeam.analyses.shooting.contact import Contact, in_contact
from jaxbeam.analyses.shooting.equations import Structure
from jaxbeam.analyses.shooting.lifting import settled
from jaxbeam.analyses.shooting.outcomes import equilibrium, is_unstable, joints_balance, unresolved
from jaxbeam.analyses.shooting.room import with_room
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import Status
from jaxbeam.elements.elastica.member import Elastica
from jaxbeam.errors import AnalysisError, ModelError, UnstableWarning, warn
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled


@recorded
def large_displacement(
    model: Model, *, tolerance: float = 1e-8, max_intervals: int | None = None, max_iterations: int = 5000
) -> State:
    """The equilibrium of a plane frame that is reached by raising the load from zero, however far it deflects.

    Members are linear elastic, stretch and bend, shear if they have a shear area, and may turn through any angle.
    They are solved by the transfer functions of Ai and Murakami, chained by multiple shooting. Constant loads come
    on first.

    Args:
        model: A plane model.
        tolerance: The relative error aimed at, in truncation and in the iteration.
        max_intervals: Room for shooting intervals, a member. By default there are 32, enough for L √(N/EI) up to 110
            in tension and 80 in compression, and a call outside `jit` and `vmap` makes more room as it needs.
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
    frame, status = screen(model, "large_displacement")

    def attempt(room: int) -> tuple[State, tuple[Outcome, Settings]]:
        settings = Settings(tolerance, room, int(max_iterations))
        state, outcome = _solve(frame, status, settings=settings)
        return state, (outcome, settings)

    state, (outcome, settings) = with_room(model, max_intervals, BEDDED, attempt)
    if is_plain(frame, state.status):
        _report(Status(int(state.status)), outcome, frame, settings)
    return state.titled(model.title)


def elastica_structure(frame: Frame, contact: Contact | None = None) -> Structure:
    return Structure(frame.layout, *in_contact(frame, Elastica, contact))


@compiled
def _solve(frame: Frame, status: Int[Array, ""], *, settings: Settings) -> tuple[State, Outcome]:
    solve, blank = functools.partial(raise_load, settings=settings), functools.partial(unloaded, settings=settings)
    search = in_chunks(solve, blank, len(frame.layout.members))

    def attempt(structure: Structure) -> Outcome:
        return search(jax.lax.stop_gradient((structure, status)))

    outcome, structure = settled(frame, elastica_structure, attempt, jacobian)
    unstable = (outcome.status == Status.OK) & is_unstable(frame, outcome.negatives)
    ended = jnp.where(unstable, Status.UNSTABLE, outcome.status)
    ended = doubting(frame, ended, Status.UNSTABLE, Status.LIMIT_POINT)
    ended = refusing(ended, joints_balance(frame, structure, outcome.unknowns))
    state = equilibrium(frame, ended, structure, outcome.unknowns, outcome.mesh, jacobian, judged=True)
    return state, outcome._replace(unknowns=None)


def _report(status: Status, outcome: Outcome, frame: Frame, settings: Settings) -> None:
    """Say in words what went wrong, if anything did."""
    if status == Status.OK:
        return
    first = float(outcome.bifurcation)
    passed = f"near load factor {first:.3g}" if first > 0 else "under the constant loads"
    if status == Status.UNSTABLE:
        warn(status.message.replace("bifurcation", f"bifurcation {passed}"), UnstableWarning)
        return

    factor, member = float(outcome.factor), frame.place("members", int(np.argmax(outcome.blame)))
    where = f"{factor:.6g} of the constant loads" if outcome.holding else f"load factor {factor:.6g}"
    if status == Status.LIMIT_POINT:
        message = f"the structure reaches a limit point at {where}, where {member} gives way."
        message += f" It had passed a bifurcation {passed}." if np.isfinite(first) else ""
        message += " Lower the load, stiffen the structure, or go on with equilibrium_path."
    elif status == Status.CRUSHED:
        message = f"{member} is compressed to zero length by {where}. Check the units of the loads and of E and A."
    elif status == Status.OVERTURNED:
        message = status.message
    elif status == Status.UNRESOLVED:
        message = unresolved(member, settings.max_intervals)
    elif status != Status.ILL_CONDITIONED and outcome.iterations >= settings.max_iterations:
        message = (
            f"no convergence in {settings.max_iterations} iterations, which reached {where}. Raise max_iterations."
        )
    else:
        message = breakdown(status, frame, f" beyond {where}" * (status != Status.ILL_CONDITIONED))
    raise AnalysisError(message)
