"""`linear` and `second_order`."""

import os
import jax
from jaxbeam.assembly.direct.structure import Resolution, is_prismatic
from jaxbeam.solvers.direct_statics import direct_linear, direct_second_order
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxbeam.analyses.driver import Capacity, Failure, above_buckling, ritz_ladder, shooting_ladder, validate
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.balance import require_accuracy, require_reliable_pivots
from jaxbeam.assembly.shooting.beam_column import linear_structure, with_theory
from jaxbeam.assembly.shooting.fields import is_unstable, joints_balance, state_at_root
from jaxbeam.assembly.shooting.structure import Contact, Structure, has_contact
from jaxbeam.elements.beam_column.error_estimate import MAX_GROWTH
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Counts, Lanes, Mask
from jaxbeam.numerics.loops import Index
from jaxbeam.results.state import State
from jaxbeam.results.status import RUNNING, Status
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled
from jaxbeam.solvers.active_set import solve_contact
from jaxbeam.solvers.beam_column_newton import StaticSolution, solve_static, unloaded_solution
from jaxbeam.solvers.ritz_statics import ritz_linear


@registered
def linear(model: Model, *, max_intervals: int | None = None) -> State:
    """The equilibrium of a frame on its undeformed shape.

    It is exact to rounding in a plane. In space, warping torsion and foundations are converged to about 1e-7.

    Args:
        model: A plane or a space model.
        max_intervals: In a plane, the capacity for shooting intervals, a member. It matters only under `jit` or `vmap`,
            for a traced foundation with βL above 200. In space, the number of Ritz pieces a member.

    Raises:
        ModelError: The model is invalid, or a mechanism.
    """
    return _static(model, "linear", max_intervals)


@registered
def second_order(model: Model, *, max_intervals: int | None = None) -> State:
    """The equilibrium of a plane frame on its deflected shape, in the linearised theory of beam-columns.

    Rotations are small, axial forces are iterated, and bending does not shorten a member. Within that theory the
    result is exact to rounding. Follower and offset loads turn with their sections, to first order.

    Args:
        model: A plane model.
        max_intervals: The capacity for shooting intervals, a member. The default of 32 is enough for L √(N/EI) up to
            280 in tension and 96 in compression, and a call outside `jit` and `vmap` raises it as it needs.

    Raises:
        ModelError: The model is invalid, or a mechanism.
        AnalysisError: The loads are above the buckling load, which the message gives.
    """
    return _static(model, "second_order", max_intervals)


def _static(model: Model, analysis: str, max_intervals: int | None) -> State:
    frame, status, _ = problem = validate(model, analysis)

    def in_space(capacity: Capacity) -> tuple[State, Lanes]:
        assert analysis == "linear"
        return ritz_linear(frame, status, intervals=capacity.intervals)

    def in_plane(capacity: Capacity) -> tuple[State, Lanes]:
        return _solve(frame, status, second=analysis == "second_order", capacity=capacity.intervals)

    def explain(failure: Failure) -> str:
        if failure.status != Status.BUCKLED:
            return failure.numerical(failure.details)
        if has_contact(frame.layout):
            return "the structure buckles, on what is left of its one-way supports. Lower the loads."
        if not np.asarray(failure.result.conservative):
            return "the follower loads are above the buckling load, at which it diverges. Lower them."
        return above_buckling(model)

    if analysis == "linear" and is_prismatic(frame.layout) and not os.environ.get("OLD"):
        return problem.solve(lambda _: (direct_linear(frame, status), None), explain)
    if analysis == "second_order" and is_prismatic(frame.layout) and not os.environ.get("OLD"):
        return problem.solve(lambda c: direct_second_order(frame, status, resolution=Resolution(int(os.environ.get("T",12)), c.intervals, c.intervals>1)), explain, [1,3,9])
    if model.dimension == 3:
        return problem.solve(in_space, explain, ritz_ladder(model, max_intervals))
    return problem.solve(in_plane, explain, shooting_ladder(model, max_intervals, MAX_GROWTH))


@compiled
def _solve(frame: Frame, status: Int[Array, ""], *, second: bool, capacity: int) -> tuple[State, Lanes]:
    def start(problem: tuple[Structure, Counts]) -> StaticSolution:
        return unloaded_solution(*problem, capacity)

    def search(problem: tuple[Structure, Counts], spare: Index) -> tuple[StaticSolution, Mask]:
        solution = solve_static(problem[0], start(problem), second_order=second, spare=spare)
        return solution, solution.status == RUNNING

    def attempt(structure: Structure) -> StaticSolution:
        return in_chunks(search, start, len(frame.layout.members))(jax.lax.stop_gradient((structure, status)))

    def structure_at(frame: Frame, contact: Contact | None) -> Structure:
        structure = linear_structure(frame, contact)
        return with_theory(structure, Theory(jnp.ones(()), jnp.ones(()))) if second else structure

    solution, structure = solve_contact(frame, structure_at, attempt)
    ended = solution.status
    if second:
        under_linear, at_last = solution.sign_count
        unstable = is_unstable(frame, under_linear) | (ended == Status.OK) & is_unstable(frame, at_last)
        ended = jnp.where(unstable & (ended != Status.OVERTURNED), Status.BUCKLED, ended)
    ended = require_reliable_pivots(frame, ended, Status.BUCKLED)
    ended = require_accuracy(ended, joints_balance(frame, structure, solution.unknowns))
    return state_at_root(frame, ended, structure, solution.unknowns, solution.mesh, judged=second), solution.needed
