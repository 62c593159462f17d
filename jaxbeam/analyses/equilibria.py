"""`equilibria`, and its result."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.driver import Capacity, Failure, validate
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.balance import has_lost_stiffness, require_accuracy
from jaxbeam.assembly.shooting.residual import residual
from jaxbeam.assembly.shooting.structure import elastica_structure
from jaxbeam.assembly.shooting.tangent_transfer import rod_jacobian
from jaxbeam.limits import require_count, require_number
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.model.model import Model
from jaxbeam.model.profiles import least
from jaxbeam.numerics.arrays import Counts, Number, is_traced, namespace
from jaxbeam.numerics.implicit import implicit_root
from jaxbeam.results.result import PaddedTable, Result, for_each_design, size_if_solved
from jaxbeam.results.state import PathState
from jaxbeam.results.states import States, at_nodes_of
from jaxbeam.results.status import Status, first_failure, has_numbers
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.arc_length.record import entries_balance, entry_state
from jaxbeam.solvers.deflation import EquilibriumSet, deflated_newton

_WAVES = 2.5  # L √(N/EI) of an interval at the greatest force
_TRACED_CAPACITY, _MOST_CAPACITY = 8, 128


class Equilibria(Result):
    """The distinct equilibria that were found at one load."""

    frame: Frame
    solutions: EquilibriumSet

    @property
    def states(self) -> States:
        """The stable ones first, and then by the number of their unstable modes."""
        size = size_if_solved(self.solutions.size, self.status)
        table = PaddedTable(size, {"unstable_modes": self.solutions.entries.sign_count})
        return States(
            table, lambda _, index: _state(self, index).titled(self.title), self.frame, lambda: _at_nodes(self)
        )

    def to_dict(self) -> dict[str, Any]:
        return self._heading() | {"states": [state.to_dict() for state in self.states]}


@registered
def equilibria(
    model: Model,
    *,
    max_force: Number | None = None,
    starts: int = 256,
    max_states: int = 64,
    max_intervals: int | None = None,
) -> Equilibria:
    """Search for a plane frame's equilibria at load factor 1. The search is no proof that there are no others.

    Newton's method sets out from batches of random shapes, and is kept away from the equilibria that it has, until two
    batches in a row find nothing new. The starts are seeded, so the answer is always the same. Shapes that differ by
    whole turns count once. The members are those of `large_displacement`.

    Args:
        model: A plane model.
        max_force: The largest internal force to search for. Without a limit, a frame has equilibria without end.
        starts: How many a batch.
        max_states: The capacity for equilibria.
        max_intervals: The capacity for shooting intervals, a member. Under a transform the default is 8, enough for
            L √(`max_force`/EI) up to 20.

    Raises:
        ModelError: The model or an option is invalid, or the model is a mechanism.
        AnalysisError: There are more than `max_states`, or `max_force` is too large to resolve.
    """
    frame, status, _ = problem = validate(model, "equilibria")
    force = require_number("max_force", max_force, positive=True)
    for name, value in (("starts", starts), ("max_states", max_states), ("max_intervals", max_intervals or 1)):
        require_count(name, value)
    needed = _intervals(frame, force).max()
    enough = _TRACED_CAPACITY if is_traced(needed) else min(2 ** math.ceil(math.log2(needed)), _MOST_CAPACITY)

    def attempt(capacity: Capacity) -> tuple[Equilibria, None]:
        sizes = {"capacity": capacity.intervals, "states": int(max_states), "starts": int(starts)}
        return _solve(frame, force, status, **sizes), None

    def explain(failure: Failure) -> str:
        if failure.status == Status.UNRESOLVED:
            return f"max_force needs {needed:.0f} intervals in a member. Lower it, or raise max_intervals."
        if failure.status == Status.BUFFER_FULL:
            return f"there are more than {max_states} equilibria. Lower max_force, or raise max_states."
        return failure.numerical()

    return problem.solve(attempt, explain, [max_intervals or enough], may_raise=not is_traced(force))


def _intervals(frame: Frame, force: Any) -> Any:
    members, xp = frame.members, namespace(frame.numbers, force)
    EI, stretch = members["E"] * least(frame, "I"), 1 + force / (members["E"] * least(frame, "A"))
    shear = members.given("As") / xp.where(members.given("As"), members["G"] * least(frame, "As"), 1.0)
    bedding = xp.sqrt(members["foundation"] / EI) + members["foundation_shear"] / EI + members["foundation"] * shear
    waves = xp.sqrt(force * (stretch + force * shear) / EI + bedding) * geometry.lengths(frame)
    # Even with no force, a member may be bent into loops.
    return xp.maximum(xp.ceil(waves / _WAVES), 2)


@compiled_in_chunks(members_at_once(16))
def _solve(
    frame: Frame, force: Array, status: Int[Array, ""], *, capacity: int, states: int, starts: int
) -> Equilibria:
    fixed, force = jax.lax.stop_gradient((frame, force))
    needed = _intervals(fixed, force)
    status = first_failure(status, (needed.max() > capacity, Status.UNRESOLVED))
    status = jnp.where(force > 0, status, Status.INVALID_MODEL)
    intervals = jnp.where(status == Status.OK, needed, 1).astype(int)
    structure = elastica_structure(fixed)
    solutions = deflated_newton(structure, intervals, force, capacity=capacity, states=states, starts=starts)
    status = first_failure(status, (solutions.size > states, Status.BUFFER_FULL))
    is_accurate = entries_balance(fixed, solutions.entries, solutions.size, axis=-1)
    is_accurate &= (solutions.size > 0) | ~has_lost_stiffness(fixed)
    return Equilibria(require_accuracy(status, is_accurate), frame, solutions)


def _state_in_row(result: Equilibria, index: Counts) -> PathState:
    status = jnp.where(has_numbers(result.status) & (index < 0), Status.ABSENT, result.status)
    entry = jax.tree.map(lambda a: a[..., index], result.solutions.entries)
    structure = elastica_structure(result.frame)
    unknowns = implicit_root(residual, rod_jacobian, entry.point.unknowns, (structure, entry.mesh))
    return entry_state(result.frame, status, entry, entry.point._replace(unknowns=unknowns))


_state = for_each_design(_state_in_row)


@for_each_design
def _at_nodes(result: Equilibria) -> Float[Array, "2 dof node state"]:
    found = result.solutions
    return at_nodes_of(functools.partial(_state_in_row, result), found.size, len(found.entries.sign_count))
