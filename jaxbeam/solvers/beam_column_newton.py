"""Newton's method for a linear or second-order equilibrium of beam-columns. Arrays end in an axis of designs.

The first pass is linear, and the second takes its axial forces. While those still shift, Newton's method follows. The
last pass holds them again, so its tangent stiffness is the symmetric one whose negative pivots tell of buckling. In
both theories it is also an iterative refinement, which makes up for the digits that a stiff member costs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.shooting.beam_column import (
    beam_of,
    end_axial_forces,
    linearise_beam_columns,
    refined_mesh,
    with_theory,
)
from jaxbeam.assembly.shooting.jacobian import Workspace
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns, joint_residual
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.beam_column.error_estimate import TOLERANCE, BeamColumnEstimate
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, tree_where
from jaxbeam.numerics.loops import Index
from jaxbeam.results.status import RUNNING, Status, first_termination, set_running

_MOST_PASSES = 600
# Relative corrections: one that ends the iteration; what may remain after it; and those that rounding may keep up.
_CONVERGED, _REMAINDER, _STAGNANT, _HARMLESS = 1e-11, 1e-13, 1e-7, 1e-6
_NEAR_RAMP = 1e-3  # a correction at which the ramp moves on
_SHORTEST_RAMP = 1e-5  # a step of it; the loads are at a limit point
_ROUNDING = 1e-14  # in an axial force, over EA/L times the displacements
_SHIFT = 1e-10  # of an axial force, over EI/L², that calls for Newton's method
_LEAST_MOTION = 1e-4  # the scale of a motion, over that which the forces could cause
_LEAST_ACTION = 1e-7  # and the other way round


class StaticSolution(NamedTuple):
    unknowns: Unknowns
    mesh: Mesh
    status: Int[Array, "*design"]
    needed: Float[Array, "member *design"]  # intervals
    compression: Float[Array, "member *design"]  # the most
    sign_count: Int[Array, "2 *design"]  # pivots, under the linear solution's axial forces and under the last


class _Ramp(NamedTuple):
    """The weight of the second-order terms. Raising it from 0 to 1 is raising the loads, with the solution rescaled."""

    reached: Lanes
    tried: Lanes
    base: Unknowns | None  # the solution at `reached`


class _StepDecision(NamedTuple):
    """What a pass does with its correction."""

    running: Mask
    confirms: Mask  # it is not applied
    kept: Mask | bool = False  # the result is the ramp's new base
    diverged: Mask | bool = False  # the search goes back to that base
    remeshed: Mask | bool = False  # it starts from zero, on a finer mesh

    def corrected(self, old: Array, change: Array) -> Array:
        return jnp.where(self.confirms, old, old + change)


class _NewtonState(NamedTuple):
    solution: StaticSolution
    stage: Counts  # passes since the mesh last changed
    correction: Lanes  # the last one, relative
    newton: Mask  # for the next pass
    confirms: Mask  # Newton's method has converged, and the next pass only checks that and counts pivots
    ramp: _Ramp
    passes: Index
    workspace: Workspace


def unloaded_solution(structure: Structure, status: Counts, capacity: int) -> StaticSolution:
    ones = jnp.ones(structure.beam.length.shape, int)
    mesh, needed = refined_mesh(structure, BeamColumnEstimate.initial(beam_of(structure)), Mesh(ones, ones), capacity)
    sign_count = jnp.zeros((2, *status.shape), int)
    return StaticSolution(Unknowns.zero(structure, capacity), mesh, status, needed, 0 * needed, sign_count)


def solve_static(
    structure: Structure, start: StaticSolution, *, second_order: bool, spare: Index | int = 0
) -> StaticSolution:
    """Iterate the designs whose status is OK from the unloaded `start`, until no more than `spare` are left."""
    start = start._replace(status=set_running(start.status))
    zero = jnp.zeros(start.status.shape)
    ramp = _Ramp(zero, zero + 1, start.unknowns if second_order else None)
    stage, workspace = jnp.zeros_like(start.status), Workspace.like(start.unknowns, cases=1)
    state = _NewtonState(start, stage, zero, zero > 0, zero > 0, ramp, jnp.zeros((), int), workspace)
    iterate = functools.partial(_iterate, structure, second_order)
    return lax.while_loop(lambda s: jnp.sum(s.solution.status == RUNNING) > spare, iterate, state).solution


class _Pass(NamedTuple):
    """What one solve has shown."""

    mesh: Mesh
    change: Unknowns
    sign_count: Counts
    estimate: BeamColumnEstimate
    workspace: Workspace
    size: Lanes  # of the change, relative
    beyond_rounding: Lanes  # the same, without what rounding causes
    is_settled: Mask
    diverged: Mask


def _iterate(structure: Structure, second_order: bool, state: _NewtonState) -> _NewtonState:
    solution, stage, done = state.solution, state.stage, _solve_once(structure, second_order, state)
    current = with_theory(structure, Theory(state.ramp.tried, state.ramp.tried)) if second_order else structure
    finer, needed = refined_mesh(current, done.estimate, done.mesh, len(done.change.starts))
    finer = tree_where(done.diverged, done.mesh, finer)
    remeshed = (finer.intervals > done.mesh.intervals).any(axis=0)
    is_exact = (done.estimate.error <= 2 * TOLERANCE).all(axis=0) & ~remeshed
    converged = is_exact & jnp.where(state.confirms, done.beyond_rounding <= _STAGNANT, done.is_settled & ~state.newton)
    decision = _StepDecision(solution.status == RUNNING, state.confirms, remeshed=remeshed)
    following = state._replace(correction=done.size, passes=state.passes + 1, workspace=done.workspace)
    if second_order:
        following, decision = _next_method(structure.beam, following, done, decision, is_exact)

    # The second pass has the axial forces of linear theory, so it tells whether the loads are above the buckling load.
    under_linear = jnp.where((stage == 1) & ~remeshed, done.sign_count, solution.sign_count[0])
    ramp, pivots = following.ramp, jnp.stack([under_linear, done.sign_count])
    terminations = [
        (~done.diverged & (needed > finer.intervals).any(axis=0), Status.UNRESOLVED),
        (second_order & ((under_linear % 2 == 1) | (ramp.tried - ramp.reached < _SHORTEST_RAMP)), Status.BUCKLED),
        (converged, Status.OK),
        ((state.passes >= _MOST_PASSES) | (jnp.isnan(following.correction) & ~done.diverged), Status.NO_CONVERGENCE),
    ]
    unknowns, base = _moved(decision, solution.unknowns, ramp.base, done.change, done.mesh.intervals)
    status, mesh = first_termination(solution.status, terminations), tree_where(converged, done.mesh, finer)
    old = solution._replace(unknowns=None)
    new = StaticSolution(old.unknowns, mesh, status, needed, done.estimate.compression, pivots)
    solution = tree_where(decision.running, new, old)._replace(unknowns=unknowns)
    return following._replace(solution=solution, stage=jnp.where(remeshed, 0, stage + 1), ramp=ramp._replace(base=base))


def _solve_once(structure: Structure, second_order: bool, state: _NewtonState) -> _Pass:
    unknowns, previous, running = state.solution.unknowns, state.correction, state.solution.status == RUNNING
    mesh = state.solution.mesh.where(running, segments=0)
    if second_order:
        weight = state.ramp.tried * (state.stage > 0)
        structure = with_theory(structure, Theory(weight, weight, coupling=weight * state.newton))
    tangent, gaps, estimate = linearise_beam_columns(
        structure, unknowns, mesh, reverse_mode=False, first_order=not second_order, into=state.workspace.transfers
    )
    residual = Unknowns(gaps, *joint_residual(structure, unknowns))
    change, sign_count, workspace = tangent.corrections_in(state.workspace, residual.as_case())
    change = change.case(0)
    # Only the members' ends are read of this. The whole state moves once the pass has been judged.
    corrected = jax.tree.map(_StepDecision(running, state.confirms).corrected, unknowns, change)
    if second_order:
        estimate = estimate.with_axial_forces(end_axial_forces(structure, corrected) * (state.stage == 0))

    size, beyond_rounding = _relative(structure.beam, change, corrected)
    # What remains after a correction is about that times the rate of contraction, unless axial forces were held.
    small = (size <= _CONVERGED) | ((size**2 <= _REMAINDER * previous) & (state.newton | (not second_order)))
    is_settled = (state.stage > 0) & (small | ((beyond_rounding <= _STAGNANT) & (2 * size > previous)))
    diverged = state.newton & ~((beyond_rounding <= _HARMLESS) | (size <= 0.5 * jnp.minimum(previous, 0.6)))
    return _Pass(mesh, change, sign_count, estimate, workspace, size, beyond_rounding, is_settled, diverged)


def _next_method(
    beam: Beam, state: _NewtonState, done: _Pass, decision: _StepDecision, is_exact: Mask
) -> tuple[_NewtonState, _StepDecision]:
    """In second order: move the ramp, and choose between Newton's method and a pass that holds the axial forces."""
    arrives = (state.stage > 0) & (state.ramp.tried < 1) & (done.size < _NEAR_RAMP) & ~done.diverged
    ramp = _next_ramp(state.ramp, arrives, done.diverged, jnp.asarray(decision.remeshed))
    confirms = state.newton & done.is_settled & is_exact & (ramp.tried == 1) & ~arrives & ~done.diverged
    may_go_on = (state.stage > 0) & ~jnp.asarray(decision.remeshed) & ~confirms
    newton = may_go_on & (state.newton | _shifts(beam, done.change))
    # Newton's first correction is judged by its size alone.
    correction = jnp.where(done.diverged | arrives | (newton & ~state.newton), 1.0, done.size)
    following = state._replace(correction=correction, newton=newton, confirms=confirms, ramp=ramp)
    return following, decision._replace(kept=(state.stage == 0) | arrives, diverged=done.diverged)


def _moved(
    decision: _StepDecision, unknowns: Unknowns, base: Unknowns | None, change: Unknowns, intervals: Counts
) -> tuple[Unknowns, Unknowns | None]:
    """The unknowns for the next pass, and the ramp's base."""

    def rebased(base: Array, old: Array, change: Array) -> Array:
        return jnp.where(decision.kept, decision.corrected(old, change), base)

    def moved(old: Array, change: Array, base: Array | None = None) -> Array:
        new = decision.corrected(old, change)
        new = new if base is None else jnp.where(decision.diverged, base, new)
        return jnp.where(decision.running, jnp.where(decision.remeshed, 0.0, new), old)

    if base is None:
        return unknowns.updated(intervals, moved, change), None
    base = base.updated(intervals, rebased, unknowns, change)
    return unknowns.updated(intervals, moved, change, base), base


def _next_ramp(ramp: _Ramp, arrives: Mask, diverged: Mask, remeshed: Mask) -> _Ramp:
    """The full weight is tried first. Only where Newton's method strays is it approached in steps."""
    step = (ramp.tried - ramp.reached) * jnp.where(arrives, 1.5, 0.4)
    reached = jnp.where(remeshed, 0.0, jnp.where(arrives, ramp.tried, ramp.reached))
    tried = jnp.where(arrives | diverged, reached + step, ramp.tried)
    tried = jnp.where(arrives & (tried > 0.9999), 1.0, tried)
    return _Ramp(reached, jnp.where(remeshed, 1.0, tried), ramp.base)


def _shifts(beam: Beam, change: Unknowns) -> Mask:
    """Whether a correction changes an axial force, by enough to matter and by more than the solve's rounding."""
    start, end = StateVector(*change.starts[0]), StateVector(*change.end)
    rounding = _ROUNDING * beam.section.EA * (abs(start.ux) + abs(start.uy) + abs(end.ux) + abs(end.uy)) / beam.length
    shift = beam.tangent.dot(start.force) if beam.section.curvature is None else abs(start.fx) + abs(start.fy)
    return (abs(shift) > _SHIFT * beam.section.EI / beam.length**2 + rounding.max(axis=0)).any(axis=0)


def _relative(beam: Beam, change: Unknowns, state: Unknowns) -> tuple[Lanes, Lanes]:
    """The size of a change over that of the state, in motion or in action. The members' ends stand for the rest.

    The second measure leaves out the forces that rounding in the displacements causes in stiff members.
    """
    longest = beam.length.max(axis=0)

    def sizes(u: Unknowns) -> tuple[Lanes, Lanes]:
        ux, uy, rz, fx, fy, m = jnp.maximum(abs(u.starts[0]), abs(u.end))
        return (ux + uy) / longest + rz, fx + fy + m / longest

    (motion, action), (turn, pull) = sizes(state), sizes(change)
    # Each is held against no less than the rounding errors that it inherits from the other.
    motion_scale = (motion + _LEAST_MOTION * action * beam.length**2 / beam.section.EI).max(axis=0)
    moved, bending = divide(turn, motion_scale), beam.section.EI / beam.length**2
    scales = (
        action.max(axis=0) + _LEAST_ACTION * stiffness * motion for stiffness in (bending, bending + beam.section.EA)
    )
    strict, lenient = (jnp.maximum(moved, divide(pull, scale)).max(axis=0) for scale in scales)
    return strict, lenient
