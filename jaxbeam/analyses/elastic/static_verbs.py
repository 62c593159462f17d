"""`linear` and `second_order`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxbeam.analyses.balance import doubting, refusing
from jaxbeam.analyses.elastic import statics
from jaxbeam.analyses.elastic.linearising import jacobian, linear_structure, under
from jaxbeam.analyses.elastic.modal_verbs import above_buckling
from jaxbeam.analyses.ledger import recorded
from jaxbeam.analyses.options import is_plain
from jaxbeam.analyses.ritz.statics import space_linear
from jaxbeam.analyses.screening import screen
from jaxbeam.analyses.shooting.contact import Contact, lifts
from jaxbeam.analyses.shooting.equations import Structure
from jaxbeam.analyses.shooting.lifting import settled
from jaxbeam.analyses.shooting.outcomes import equilibrium, is_unstable, joints_balance, numerical_failure
from jaxbeam.analyses.shooting.room import with_room
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import RUNNING, Status
from jaxbeam.elements.beam_column.gauge import GROWTH
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.errors import AnalysisError
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Counts, Lanes, Mask
from jaxbeam.numerics.loops import Index
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled


@recorded
def linear(model: Model, *, max_intervals: int | None = None) -> State:
    """The equilibrium of a frame on its undeformed shape.

    It is exact to rounding in a plane. In space, warping torsion and foundations are converged to about 1e-7.

    Args:
        model: A plane or a space model.
        max_intervals: Room for shooting intervals, a member. It matters only under `jit` or `vmap`, for a member whose
            foundation is traced and has βL above 200.

    Raises:
        ModelError: The model is invalid, or a mechanism.
    """
    return _static(model, "linear", max_intervals)


@recorded
def second_order(model: Model, *, max_intervals: int | None = None) -> State:
    """The equilibrium of a plane frame on its deflected shape, in the linearised theory of beam-columns.

    Rotations are small, axial forces are iterated, and bending does not shorten a member. Within that theory the
    result is exact to rounding. Follower and offset loads turn with their sections, to first order.

    Args:
        model: A plane model.
        max_intervals: Room for shooting intervals, a member. By default there are 32, enough for L √(N/EI) up to 280
            in tension and 96 in compression, and a call outside `jit` and `vmap` makes more room as it needs.

    Raises:
        ModelError: The model is invalid, or a mechanism.
        AnalysisError: The loads are above the buckling load, which the message gives.
    """
    return _static(model, "second_order", max_intervals)


def _static(model: Model, verb: str, max_intervals: int | None) -> State:
    frame, status = screen(model, verb)
    if model.dimension == 3:
        return space_linear(model, frame, status, max_intervals)
    attempt = functools.partial(_solve, frame, status, second=verb == "second_order")
    state, needed = with_room(model, max_intervals, GROWTH, attempt)
    if is_plain(frame, state.status) and (ended := Status(int(state.status))) != Status.OK:
        if ended != Status.BUCKLED:
            raise AnalysisError(numerical_failure(ended, frame, needed, len(state.fields.starts)))
        if lifts(frame.layout):
            raise AnalysisError("the structure buckles, on what is left of its one-way supports. Lower the loads.")
        if not np.asarray(state.conservative):
            raise AnalysisError("the follower loads are above the buckling load, at which it diverges. Lower them.")
        raise AnalysisError(above_buckling(model))
    return state.titled(model.title)


@compiled
def _solve(frame: Frame, status: Int[Array, ""], *, second: bool, room: int) -> tuple[State, Lanes]:
    def start(problem: tuple[Structure, Counts]) -> statics.Found:
        return statics.unloaded(*problem, room)

    def search(problem: tuple[Structure, Counts], spare: Index) -> tuple[statics.Found, Mask]:
        found = statics.solve(problem[0], start(problem), second_order=second, spare=spare)
        return found, found.status == RUNNING

    def attempt(structure: Structure) -> statics.Found:
        return in_chunks(search, start, len(frame.layout.members))(jax.lax.stop_gradient((structure, status)))

    def posed(frame: Frame, contact: Contact | None) -> Structure:
        structure = linear_structure(frame, contact)
        return under(structure, Theory(jnp.ones(()), jnp.ones(()))) if second else structure

    found, structure = settled(frame, posed, attempt, jacobian)
    ended = found.status
    if second:
        unstable = is_unstable(frame, found.negatives[0]) | (
            (ended == Status.OK) & is_unstable(frame, found.negatives[1])
        )
        ended = jnp.where(unstable & (ended != Status.OVERTURNED), Status.BUCKLED, ended)
    ended = refusing(doubting(frame, ended, Status.BUCKLED), joints_balance(frame, structure, found.unknowns))
    return equilibrium(frame, ended, structure, found.unknowns, found.mesh, jacobian, judged=second), found.needed
