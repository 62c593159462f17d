"""The search for a linear or second-order equilibrium. Arrays end in an axis of designs.

The first pass is linear. In second-order theory each later pass takes the axial forces of the one before. If that is
slow, as it is near buckling, Newton's method takes over, but the last pass is always of the first kind: its matrix is
the symmetric one whose negative pivots tell of buckling. In both theories the last pass also refines the solution,
which makes up for the digits that a stiff member costs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.elastic.linearising import beam_of, end_axial_forces, linearise, refined, under
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns, joint_residual
from jaxbeam.analyses.status import Status
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.beam_column.gauge import TOLERANCE, Gauge
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.numerics.arrays import Counts, Lanes, choose, divide
from jaxbeam.numerics.loops import Index

RUNNING = -1
_MOST_PASSES = 60


class Found(NamedTuple):
    unknowns: Unknowns
    mesh: Mesh
    status: Int[Array, "*design"]
    needed: Float[Array, "member *design"]  # intervals
    compression: Float[Array, "member *design"]  # the most
    negatives: Int[
        Array, "2 *design"
    ]  # pivots, under the linear solution's axial forces and under the last (or the worst, if it fails)


class _Search(NamedTuple):
    found: Found
    stage: Counts  # passes since the mesh last changed
    correction: Lanes  # the last one, relative
    passes: Index


def unloaded(structure: Structure, status: Counts, room: int) -> Found:
    ones = jnp.ones(structure.beam.length.shape, int)
    mesh, needed = refined(structure, Gauge.blank(beam_of(structure)), Mesh(ones, ones), room)
    return Found(Unknowns.zero(structure, room), mesh, status, needed, 0 * needed, jnp.zeros((2, *status.shape), int))


def solve(structure: Structure, start: Found, *, second_order: bool, spare: Index | int = 0) -> Found:
    """From the unloaded `start`, for the designs whose status is OK, until no more than `spare` are `RUNNING`."""

    def iterate(search: _Search) -> _Search:
        found, stage = search.found, search.stage
        running, unknowns, room = found.status == RUNNING, found.unknowns, len(found.unknowns.starts)
        mesh, current = found.mesh.where(running, segments=0), structure
        newton = second_order & (stage > 2) & (search.correction > 1e-7)
        if second_order:
            current = under(structure, Theory(1.0 * (stage > 0), 1.0 * (stage > 0), coupling=1.0 * newton))

        tangent, gaps, gauge = linearise(current, unknowns, mesh, reversible=False)
        change, negatives = tangent.cancel_one(Unknowns(gaps, *joint_residual(current, unknowns)))
        unknowns = jax.tree.map(jnp.add, unknowns, change)
        if second_order:
            gauge = gauge.knowing(end_axial_forces(current, unknowns))
            current = under(structure, Theory(jnp.ones(()), jnp.ones(())))
        finer, needed = refined(current, gauge, mesh, room)
        anew = (finer.intervals > mesh.intervals).any(axis=0)

        size = _relative(structure.beam, change, unknowns)
        # What remains after a correction is about that times the rate of contraction; or it has stalled at rounding.
        small = (
            (size <= 1e-10) | (size**2 <= 1e-13 * search.correction) | ((size <= 1e-7) & (2 * size > search.correction))
        )
        exact = (gauge.error <= 2 * TOLERANCE).all(axis=0)
        converged = small & exact & (stage > 0) & ~newton & ~anew
        worst = jnp.where(converged, negatives, jnp.maximum(negatives, found.negatives[1]))
        # The stiffness under the linear forces is known after the second pass, whatever comes of the others.
        counts = jnp.stack([jnp.where(stage == 1, negatives, found.negatives[0]), worst])
        status = jnp.where(converged, Status.OK, RUNNING)
        status = jnp.where(
            ~converged & ((search.passes >= _MOST_PASSES) | jnp.isnan(size)), Status.NO_CONVERGENCE, status
        )
        status = jnp.where((needed > finer.intervals).any(axis=0), Status.UNRESOLVED, status)

        unknowns = jax.tree.map(lambda a: jnp.where(anew, 0.0, a), unknowns)
        following = Found(unknowns, choose(converged, mesh, finer), status, needed, gauge.compression, counts)
        return _Search(choose(running, following, found), jnp.where(anew, 0, stage + 1), size, search.passes + 1)

    start = start._replace(status=jnp.where(start.status == Status.OK, RUNNING, start.status))
    search = _Search(start, jnp.zeros_like(start.status), jnp.zeros(start.status.shape), jnp.zeros((), int))
    return lax.while_loop(lambda s: jnp.sum(s.found.status == RUNNING) > spare, iterate, search).found


def _relative(beam: Beam, change: Unknowns, state: Unknowns) -> Lanes:
    """The size of a change over that of the state, in motion or in action. The members' ends stand for the rest."""
    longest = beam.length.max(axis=0)

    def sizes(u: Unknowns) -> tuple[Lanes, Lanes]:
        ux, uy, rz, fx, fy, m = jnp.maximum(abs(u.starts[0]), abs(u.end))
        return (ux + uy) / longest + rz, fx + fy + m / longest

    (motion, action), (turn, pull) = sizes(state), sizes(change)
    # Each is held against no less than the rounding errors that it inherits from the other.
    motion_scale = (motion + 1e-4 * action * beam.length**2 / beam.rod.EI).max(axis=0)
    action_scale = action.max(axis=0) + 1e-7 * (beam.rod.EA + beam.rod.EI / beam.length**2) * motion
    return jnp.maximum(divide(turn, motion_scale), divide(pull, action_scale)).max(axis=0)
