"""The two searches of `stability`. Each gives the critical point, each member's share of its error, and any state."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxbeam.analyses.balance import doubting, has_lost_stiffness, refusing
from jaxbeam.analyses.ritz.followers import is_conservative
from jaxbeam.analyses.ritz.refining import tail_work
from jaxbeam.analyses.ritz.residual import RESIDUAL_WORK, leaves_no_residual, rounding_work
from jaxbeam.analyses.ritz.system import Fineness, linear_response
from jaxbeam.analyses.stability.deflected import Deflected, first_loss_on_path
from jaxbeam.analyses.stability.motions import Motions
from jaxbeam.analyses.stability.scan import STABLE, Critical
from jaxbeam.analyses.stability.search import first_buckling, first_instability
from jaxbeam.analyses.stability.sensitivity import Point, Posed, correction, load_slope
from jaxbeam.analyses.status import Status


def undeformed(
    problem: tuple[Posed, Array], *, fineness: Fineness, watched: int, follows: bool
) -> tuple[Critical, Array, None]:
    (posed, limit), (matrices, tail, _) = problem, problem[0].discretised(fineness)
    motions = Motions(matrices, posed.damping)
    found = (
        first_instability(motions, limit, watched, is_conservative(posed.frame))
        if follows
        else first_buckling(matrices, limit)
    )
    point = Point(*found[1:5])
    matrix, lost = motions.at(point.factor, point.omega), found.kind != STABLE
    change = correction(motions, found.kind, point, point.left @ (matrix @ point.right))
    found = found._replace(
        factor=jnp.where(lost & (abs(change) < 1e-4 * found.factor), found.factor + change, found.factor)
    )
    size = abs(point.factor * load_slope(motions, point))
    exact = motions.at(found.factor, point.omega)
    sound = jnp.where(
        lost,
        leaves_no_residual(exact, point.left, point.right, size) | (size <= 1e-7),
        ~has_lost_stiffness(posed.frame),
    )
    status = doubting(posed.frame, refusing(found.status, sound), Status.BUCKLED)
    found = found._replace(status=jnp.where(matrices.is_balanced, status, Status.ILL_CONDITIONED))
    return found, jnp.where(lost & (size > 1e-7), tail_work(tail, matrix, point.left, point.right) / size, 0.0), None


def on_path(problem: tuple[Posed, Array], *, fineness: Fineness, watched: int) -> tuple[Critical, Array, Deflected]:
    posed, limit = problem
    # The loads rival the stiffness when their stresses do, or when they turn a section through a radian.
    linear, matrices = linear_response(posed.frame, fineness), posed.discretised(fineness).system
    turns = abs(linear.stiffness.local(linear.response)[:, (2, 5), -1]).max()
    rate = jnp.maximum(turns, matrices.raised.size_beside(matrices.stiffness))
    found, state = first_loss_on_path(
        posed.frame, posed.damping, fineness, watched, 1 / jnp.where(rate > 0, rate, 1.0), limit
    )
    matrices, tail, _ = state.discretised(fineness)
    matrix = Motions(matrices, posed.damping).at(jnp.ones(()), found.omega)
    # The search brackets the loss of stability and has no eigenpair to check, so only rounding is in question.
    sound = (found.kind == STABLE) | (rounding_work(matrix, found.left, found.right) <= RESIDUAL_WORK)
    status = doubting(posed.frame, refusing(found.status, sound), Status.OK, Status.BUCKLED)
    found = found._replace(status=status)
    return found, jnp.where(found.kind == STABLE, 0.0, tail_work(tail, matrix, found.left, found.right)), state
