"""The first loss of stability about the undeformed shape, with its checks and each member's part of its error."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxbeam.assembly.balance import has_lost_stiffness, require_accuracy, require_reliable_pivots
from jaxbeam.assembly.follower_loads import is_conservative
from jaxbeam.assembly.ritz.discretisation import Discretisation, about_undeformed
from jaxbeam.assembly.ritz.dynamics import Damping, DynamicSystem
from jaxbeam.assembly.ritz.error_estimate import leaves_no_residual, tail_work
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.model.frame import Frame
from jaxbeam.results.status import Status
from jaxbeam.solvers.flutter.instability import STABLE, Instability
from jaxbeam.solvers.flutter.search import first_buckling, first_instability
from jaxbeam.solvers.flutter.sensitivity import SingularPoint, factor_correction, load_slope

_LAST_CORRECTION = 1e-4  # of the factor; a greater one is not trusted
_NO_WORK = 1e-7  # of the loads on a mode, whose factor then has no error to speak of


class UndeformedProblem(NamedTuple):
    """A `StabilityProblem` under the stresses of linear theory."""

    frame: Frame
    damping: Damping | None

    def discretisation(self, resolution: Resolution) -> Discretisation:
        return about_undeformed(self.frame, resolution, is_conservative(self.frame))

    def dynamics(self, resolution: Resolution) -> DynamicSystem:
        return DynamicSystem(self.discretisation(resolution).system, self.damping)

    def loaded(self, resolution: Resolution, factor: Array) -> tuple[DynamicSystem, Array]:
        return self.dynamics(resolution), factor


def undeformed_instability(
    task: tuple[UndeformedProblem, Array], *, resolution: Resolution, n_modes: int, follows: bool
) -> tuple[Instability, Array, None]:
    (problem, limit), (matrices, tail, _) = task, task[0].discretisation(resolution)
    dynamics = DynamicSystem(matrices, problem.damping)
    if follows:
        instability = first_instability(dynamics, limit, n_modes, is_conservative(problem.frame))
    else:
        instability = first_buckling(matrices, limit)
    point = SingularPoint.of(instability)
    matrix, lost = dynamics.dynamic_stiffness(point.factor, point.omega), instability.kind != STABLE
    change = factor_correction(dynamics, instability.kind, point, point.left @ (matrix @ point.right))
    factor = jnp.where(lost & (abs(change) < _LAST_CORRECTION * point.factor), point.factor + change, point.factor)
    size = abs(point.factor * load_slope(dynamics, point))
    exact = dynamics.dynamic_stiffness(factor, point.omega)
    fits = leaves_no_residual(exact, point.left, point.right, size) | (size <= _NO_WORK)
    is_accurate = jnp.where(lost, fits, ~has_lost_stiffness(problem.frame))
    status = require_reliable_pivots(problem.frame, require_accuracy(instability.status, is_accurate), Status.BUCKLED)
    status = jnp.where(matrices.is_balanced, status, Status.ILL_CONDITIONED)
    tails = jnp.where(lost & (size > _NO_WORK), tail_work(tail, matrix, point.left, point.right) / size, 0.0)
    return instability._replace(factor=factor, status=status), tails, None
