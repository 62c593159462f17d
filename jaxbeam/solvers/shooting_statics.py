"""The linear or second-order state of a plane frame, by multiple shooting."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxbeam.assembly.balance import require_accuracy, require_reliable_pivots
from jaxbeam.assembly.contact import Contact
from jaxbeam.assembly.shooting.beam_column import linear_structure, with_theory
from jaxbeam.assembly.shooting.fields import is_unstable, joints_balance, state_at_root
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.numerics.arrays import Counts, Lanes, Mask
from jaxbeam.numerics.loops import Index
from jaxbeam.results.state import State
from jaxbeam.results.status import RUNNING, Status
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.active_set import solve_contact
from jaxbeam.solvers.beam_column_newton import StaticSolution, solve_static, unloaded_solution


@compiled_in_chunks(members_at_once(4096))
def shooting_state(frame: Frame, status: Int[Array, ""], *, second: bool, capacity: int) -> tuple[State, Lanes]:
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
