"""Second-order equilibrium in space: the stresses in the geometric stiffness are iterated, for any discretisation.

Most frames are far from buckling, and plain substitution converges. Otherwise the iteration is accelerated, each state
is tested for stability, and if need be the second-order terms are brought in by steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.implicit import closure_root, without_tangents
from jaxbeam.numerics.krylov import CONVERGED, Vector, anderson, linear_solve
from jaxbeam.results.status import RUNNING, Status, first_termination

_CONTRACTION = 0.4  # a step of substitution must leave less of the residual
_SHORTEST_RAMP = 1e-4  # a step of the weight; the loads are at a limit point

Weight = Float[Array, ""]  # of the second-order terms: raising it from 0 to 1 is raising the loads


class StressProblem(NamedTuple):
    """The unknowns are scaled to be near one."""

    substitute: Callable[[Vector, Weight], Vector]  # the next unknowns, under the stresses of these
    # Of the tangent stiffness under the stresses of these unknowns or, if the flag is set, of linear theory.
    is_stable: Callable[[Vector, Weight, Bool[Array, ""]], Bool[Array, ""]]
    start: Vector
    # The start holds a trace of every mode that could be unstable, and substitution would amplify it. So convergence
    # itself shows that the state is stable.
    is_seeded: bool


class _Ramp(NamedTuple):
    reached: Weight  # negative until the stresses of linear theory have been tested
    tried: Weight
    base: Vector
    status: Int[Array, ""]


def iterate_stresses(
    problem: StressProblem, status: Int[Array, ""], *, quick: bool = False
) -> tuple[Vector, Int[Array, ""]]:
    """The fixed point with its derivatives, and the status. Nothing is iterated unless `status` is `OK`.

    A `quick` search ends with `NO_CONVERGENCE` where substitution does not serve.
    """

    def search() -> tuple[Vector, Array]:
        found, converged = _substitution(problem, problem.start, status == Status.OK)
        ended = jnp.where((status == Status.OK) & ~(converged & problem.is_seeded), RUNNING, status)
        if quick:
            return found, jnp.where(ended == RUNNING, Status.NO_CONVERGENCE, ended)
        first = _Ramp(-jnp.ones(()), jnp.ones(()), jnp.where(converged, found, problem.start), ended)
        last = lax.while_loop(lambda ramp: ramp.status == RUNNING, lambda ramp: _climb(problem, ramp), first)
        return last.base, last.status

    def residual(unknowns: Vector) -> tuple[Vector, None]:
        return unknowns - problem.substitute(unknowns, jnp.ones(())), None

    found, ended = without_tangents(search)
    return closure_root(residual, found, linear_solve)[0], ended


def _substitution(problem: StressProblem, start: Vector, goes: Bool[Array, ""]) -> tuple[Vector, Bool[Array, ""]]:
    def step(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        following = problem.substitute(state[0], jnp.ones(()))
        error = abs(following - state[0]).max()
        return following, error, (error > CONVERGED) & (error < _CONTRACTION * state[1])

    found, error, _ = lax.while_loop(lambda state: state[2], step, (start, jnp.array(jnp.inf), goes))
    return found, error <= CONVERGED


def _climb(problem: StressProblem, ramp: _Ramp) -> _Ramp:
    is_linear = ramp.reached < 0
    found, converged = anderson(
        lambda x: problem.substitute(x, ramp.tried), ramp.base, jnp.where(is_linear, jnp.inf, 1.0)
    )
    arrives = problem.is_stable(found, ramp.tried, is_linear | ~converged) & (converged | is_linear)
    step = (ramp.tried - ramp.reached) * jnp.where(arrives, 1.5, 0.4)
    reached = jnp.where(is_linear, 0.0, jnp.where(arrives, ramp.tried, ramp.reached))
    terminations = [((is_linear & ~arrives) | (step < _SHORTEST_RAMP), Status.BUCKLED), (reached == 1, Status.OK)]
    base = jnp.where(arrives & ~is_linear, found, ramp.base)
    return _Ramp(reached, jnp.minimum(reached + step, 1.0), base, first_termination(ramp.status, terminations[::-1]))
