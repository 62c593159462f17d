"""The first loss of stability about the undeformed shape, with its checks and each member's part of its error."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxbeam.assembly.balance import has_lost_stiffness, require_accuracy, require_reliable_pivots
from jaxbeam.assembly.follower_loads import is_conservative
from jaxbeam.assembly.ritz.dynamics import DynamicSystem
from jaxbeam.assembly.ritz.error_estimate import leaves_no_residual, tail_work
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.results.status import Status
from jaxbeam.solvers.flutter.search import STABLE, Instability, first_buckling, first_instability
from jaxbeam.solvers.flutter.sensitivity import SingularPoint, UndeformedProblem, factor_correction, load_slope


def undeformed_instability(
    task: tuple[UndeformedProblem, Array], *, resolution: Resolution, n_modes: int, follows: bool
) -> tuple[Instability, Array, None]:
    (problem, limit), (matrices, tail, _) = task, task[0].discretisation(resolution)
    dynamics = DynamicSystem(matrices, problem.damping)
    instability = (
        first_instability(dynamics, limit, n_modes, is_conservative(problem.frame))
        if follows
        else first_buckling(matrices, limit)
    )
    point = SingularPoint.of(instability)
    matrix, lost = dynamics.dynamic_stiffness(point.factor, point.omega), instability.kind != STABLE
    change = factor_correction(dynamics, instability.kind, point, point.left @ (matrix @ point.right))
    instability = instability._replace(
        factor=jnp.where(
            lost & (abs(change) < 1e-4 * instability.factor), instability.factor + change, instability.factor
        )
    )
    size = abs(point.factor * load_slope(dynamics, point))
    exact = dynamics.dynamic_stiffness(instability.factor, point.omega)
    is_accurate = jnp.where(
        lost,
        leaves_no_residual(exact, point.left, point.right, size) | (size <= 1e-7),
        ~has_lost_stiffness(problem.frame),
    )
    status = require_reliable_pivots(problem.frame, require_accuracy(instability.status, is_accurate), Status.BUCKLED)
    instability = instability._replace(status=jnp.where(matrices.is_balanced, status, Status.ILL_CONDITIONED))
    return (
        instability,
        jnp.where(lost & (size > 1e-7), tail_work(tail, matrix, point.left, point.right) / size, 0.0),
        None,
    )
