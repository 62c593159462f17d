"""`large_displacement`: from a model to a state, or to the reason why there is none."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxbeam.analyses.joints import reactions
from jaxbeam.analyses.large_displacement.continuation import Outcome, Settings, raise_load, unloaded
from jaxbeam.analyses.large_displacement.equations import Mesh, Structure, residual
from jaxbeam.analyses.large_displacement.fields import ElasticaFields
from jaxbeam.analyses.large_displacement.tangent import jacobian
from jaxbeam.analyses.screening import require_count, screen_plane
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import Status
from jaxbeam.errors import AnalysisError, ModelError, UnstableWarning
from jaxbeam.model import geometry
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.numerics.batching import in_chunks
from jaxbeam.numerics.implicit import implicit_root

# The room for intervals that is compiled in by default, then what a plain call goes on to.
_INTERVALS = (32, 512, 8192)
_MOST_IN_ALL = 2**20  # over all members, which takes about 2 GB


def large_displacement(
    model: Model, *, tolerance: float = 1e-8, max_intervals: int | None = None, max_iterations: int = 5000
) -> State:
    """The equilibrium of a plane frame that is reached by raising the load from zero, however far it deflects.

    Members are linear elastic, stretch and bend but do not shear, and may turn through any angle. They are solved by
    the transfer functions of Ai and Murakami, chained by multiple shooting. Constant loads come on first.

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
    if max_intervals is not None:
        require_count("max_intervals", max_intervals)
    frame, status = screen_plane(model, "large_displacement")

    rooms = [n for n in _INTERVALS if n == _INTERVALS[0] or n * len(model.members) <= _MOST_IN_ALL]
    rooms = rooms if max_intervals is None else [int(max_intervals)]
    while True:
        settings = Settings(tolerance, rooms.pop(0), int(max_iterations))
        state, outcome = _solve(frame, status, settings, model.title)
        if is_traced(state.status) or int(state.status) != Status.UNRESOLVED or not rooms:
            break
    if not (is_traced(frame.numbers) or is_traced(state.status)):
        _report(Status(int(state.status)), outcome, frame, settings)
    return state


@functools.partial(jax.jit, static_argnames=("settings", "title"))
def _solve(frame: Frame, status: Int[Array, ""], settings: Settings, title: str) -> tuple[State, Outcome]:
    layout, structure = frame.layout, Structure.of(frame)
    solve, blank = functools.partial(raise_load, settings=settings), functools.partial(unloaded, settings=settings)
    search = in_chunks(solve, blank, len(layout.members))
    outcome = search(jax.lax.stop_gradient((structure, status)))

    solved = outcome.status == Status.OK
    # NaN comes in as a factor, so that a failed design's derivatives are NaN too, and never a plausible zero.
    poison = jnp.where(solved, 1.0, jnp.nan)
    mesh = Mesh(*(jnp.where(solved, count, 1) for count in outcome.mesh))
    unknowns = implicit_root(residual, jacobian, outcome.unknowns, (structure, mesh))
    at_nodes = structure.joints.displacements(layout, unknowns.free)[1]

    # Under follower loads the tangent is not symmetric, and only the sign of its determinant has a meaning.
    conservative = jnp.all(jnp.concatenate([loads["follower"] == 0 for loads in frame.loads]))
    unstable = jnp.where(conservative, outcome.negatives > 0, outcome.negatives % 2 == 1)
    state = State(
        frame=frame,
        title=title,
        status=jnp.where(solved & unstable, Status.UNSTABLE, outcome.status),
        conservative=conservative,
        node_displacements=poison * structure.joints.to_global(at_nodes),
        node_reactions=poison * reactions(layout, structure.joints, at_nodes, unknowns.end_forces),
        fields=ElasticaFields(structure.beam, unknowns, mesh),
    )
    return state, outcome._replace(unknowns=None)


def _report(status: Status, outcome: Outcome, frame: Frame, settings: Settings) -> None:
    """Say in words what went wrong, if anything did."""
    if status == Status.OK:
        return
    first = float(outcome.bifurcation)
    passed = f"near load factor {first:.3g}" if first > 0 else "under the constant loads"
    if status == Status.UNSTABLE:
        warnings.warn(status.message.replace("bifurcation", f"bifurcation {passed}"), UnstableWarning, stacklevel=3)
        return

    factor, member = float(outcome.factor), frame.layout.place("members", int(np.argmax(outcome.blame)))
    where = f"{factor:.6g} of the constant loads" if outcome.holding else f"load factor {factor:.6g}"
    if status == Status.LIMIT_POINT:
        message = f"the structure reaches a limit point at {where}, where {member} gives way."
        message += f" It had passed a bifurcation {passed}." if np.isfinite(first) else ""
        message += " Lower the load, or stiffen the structure."
    elif status == Status.CRUSHED:
        message = f"{member} is compressed to zero length by {where}. Check the units of the loads and of E and A."
    elif status == Status.UNRESOLVED:
        message = f"{member} needs more than {settings.max_intervals} intervals at {where}. Raise max_intervals."
    elif outcome.iterations >= settings.max_iterations:
        message = (
            f"no convergence in {settings.max_iterations} iterations, which reached {where}. Raise max_iterations."
        )
    else:
        message = f"no convergence beyond {where}. {_conditioning(frame)}"
    raise AnalysisError(message)


def _conditioning(frame: Frame) -> str:
    members, length = frame.members, geometry.lengths(frame)
    stiffest = members["E"] * np.maximum(members["A"], 12 * members["I"] / length**2) / length
    ratio = stiffest.max() / (members["E"] * members["I"] / length**3).min()
    return (
        f"The stiffest part, {frame.layout.place('members', int(stiffest.argmax()))}, is {ratio:.0e} times as stiff as "
        "the softest is in bending. Above about 1e12, lower its A or I; look for a spring that is nearly zero, too."
    )
