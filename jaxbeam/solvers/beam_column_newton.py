"""The search for a linear or second-order equilibrium. Arrays end in an axis of designs.

The first pass is linear, and the second takes its axial forces. While those still shift, Newton's method follows. The
last pass holds them again, so its matrix is the symmetric one whose negative pivots tell of buckling. In both theories
it also refines the solution, which makes up for the digits that a stiff member costs.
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
from jaxbeam.assembly.shooting.residual import Mesh, Structure, Unknowns, joint_residual
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.beam_column.error_estimate import TOLERANCE, BeamColumnEstimate
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, safe_divide, tree_where
from jaxbeam.numerics.loops import Index
from jaxbeam.results.status import RUNNING, Status, first_termination

_MOST_PASSES = 600


class StaticSolution(NamedTuple):
    unknowns: Unknowns
    mesh: Mesh
    status: Int[Array, "*design"]
    needed: Float[Array, "member *design"]  # intervals
    compression: Float[Array, "member *design"]  # the most
    negative_pivots: Int[Array, "2 *design"]  # pivots, under the linear solution's axial forces and under the last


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
    return StaticSolution(
        Unknowns.zero(structure, capacity), mesh, status, needed, 0 * needed, jnp.zeros((2, *status.shape), int)
    )


def solve_static(
    structure: Structure, start: StaticSolution, *, second_order: bool, spare: Index | int = 0
) -> StaticSolution:
    """From the unloaded `start`, for the designs whose status is OK, until no more than `spare` are `RUNNING`."""
    start = start._replace(status=jnp.where(start.status == Status.OK, RUNNING, start.status))
    zero = jnp.zeros(start.status.shape)
    ramp = _Ramp(zero, zero + 1, start.unknowns if second_order else None)
    state = _NewtonState(
        start,
        jnp.zeros_like(start.status),
        zero,
        zero > 0,
        zero > 0,
        ramp,
        jnp.zeros((), int),
        Workspace.like(start.unknowns, cases=1),
    )
    iterate = functools.partial(_iterate, structure, second_order)
    return lax.while_loop(lambda s: jnp.sum(s.solution.status == RUNNING) > spare, iterate, state).solution


def _iterate(structure: Structure, second_order: bool, state: _NewtonState) -> _NewtonState:
    solution, stage, previous, newton, confirms, ramp, passes, workspace = state
    running, beam = solution.status == RUNNING, structure.beam
    mesh, current = solution.mesh.where(running, segments=0), structure
    if second_order:
        weight = ramp.tried * (stage > 0)
        current = with_theory(structure, Theory(weight, weight, coupling=weight * newton))

    tangent, gaps, estimate = linearise_beam_columns(
        current, solution.unknowns, mesh, reverse_mode=False, first_order=not second_order, into=workspace.transfers
    )
    residual = Unknowns(gaps, *joint_residual(current, solution.unknowns))
    change, negative_pivots, workspace = tangent.corrections_in(workspace, residual.as_case())
    change, decision = change.case(0), _StepDecision(running, confirms)
    # Only the members' ends are read of this. The whole state moves once the pass has been judged.
    unknowns = jax.tree.map(decision.corrected, solution.unknowns, change)
    size, beyond_rounding = _relative(beam, change, unknowns)
    # What remains after a correction is about that times the rate of contraction, unless axial forces were held.
    small = (size <= 1e-11) | ((size**2 <= 1e-13 * previous) & (newton | (not second_order)))
    settled = (stage > 0) & (small | ((beyond_rounding <= 1e-7) & (2 * size > previous)))
    diverged = newton & ~((beyond_rounding <= 1e-6) | (size <= 0.5 * jnp.minimum(previous, 0.6)))

    if second_order:
        estimate = estimate.with_axial_forces(end_axial_forces(current, unknowns) * (stage == 0))
        current = with_theory(structure, Theory(ramp.tried, ramp.tried))
    finer, needed = refined_mesh(current, estimate, mesh, len(change.starts))
    finer = tree_where(diverged, mesh, finer)
    remeshed = (finer.intervals > mesh.intervals).any(axis=0)
    exact = (estimate.error <= 2 * TOLERANCE).all(axis=0) & ~remeshed
    converged = exact & jnp.where(confirms, beyond_rounding <= 1e-7, settled & ~newton)

    if second_order:
        shifts = _shifts(beam, change)
        arrives = (stage > 0) & (ramp.tried < 1) & (size < 1e-3) & ~diverged
        ramp, decision = (
            _next_ramp(ramp, arrives, diverged, remeshed),
            decision._replace(kept=(stage == 0) | arrives, diverged=diverged),
        )
        confirms = newton & settled & exact & (ramp.tried == 1) & ~arrives & ~diverged
        keeps_newton = (stage > 0) & ~remeshed & ~confirms & (newton | shifts)
        # Newton's first correction is judged by its size alone.
        size, newton = jnp.where(diverged | arrives | (keeps_newton & ~newton), 1.0, size), keeps_newton

    # The second pass has the axial forces of linear theory, so it tells whether the loads are above the buckling load.
    counts = jnp.stack(
        [jnp.where((stage == 1) & ~remeshed, negative_pivots, solution.negative_pivots[0]), negative_pivots]
    )
    terminations = [
        (~diverged & (needed > finer.intervals).any(axis=0), Status.UNRESOLVED),
        (second_order & ((counts[0] % 2 == 1) | (ramp.tried - ramp.reached < 1e-5)), Status.BUCKLED),
        (converged, Status.OK),
        ((passes >= _MOST_PASSES) | (jnp.isnan(size) & ~diverged), Status.NO_CONVERGENCE),
    ]
    unknowns, base = _moved(decision._replace(remeshed=remeshed), solution.unknowns, ramp.base, change, mesh.intervals)
    status = first_termination(solution.status, terminations)
    following = StaticSolution(None, tree_where(converged, mesh, finer), status, needed, estimate.compression, counts)  # pyright: ignore[reportArgumentType]
    solution = tree_where(running, following, solution._replace(unknowns=None))._replace(unknowns=unknowns)
    stage, ramp = jnp.where(remeshed, 0, stage + 1), ramp._replace(base=base)
    return _NewtonState(solution, stage, size, newton, confirms, ramp, passes + 1, workspace)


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
    rounding = 1e-14 * beam.section.EA * (abs(start.ux) + abs(start.uy) + abs(end.ux) + abs(end.uy)) / beam.length
    shift = beam.tangent.dot(start.force) if beam.section.curvature is None else abs(start.fx) + abs(start.fy)
    return (abs(shift) > 1e-10 * beam.section.EI / beam.length**2 + rounding.max(axis=0)).any(axis=0)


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
    motion_scale = (motion + 1e-4 * action * beam.length**2 / beam.section.EI).max(axis=0)
    moved, bending = safe_divide(turn, motion_scale), beam.section.EI / beam.length**2
    strict, lenient = (
        jnp.maximum(moved, safe_divide(pull, action.max(axis=0) + 1e-7 * stiffness * motion)).max(axis=0)
        for stiffness in (bending, bending + beam.section.EA)
    )
    return strict, lenient
