"""Derivatives of a critical point.

With A the dynamic stiffness and x, y its null vectors, y·A·x stays zero to first order. That gives the critical
factor's derivative even at flutter, where a root's is infinite. All else, and higher derivatives, come from the g in
A x + g b = 0, c·x = 1. It is smooth, and zero just where A is singular; at undamped flutter ∂g/∂ω is zero too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jaxbeam.assembly.ritz.discretisation import Discretisation
from jaxbeam.assembly.ritz.dynamics import Damping, DynamicSystem
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.assembly.ritz.system import Resolution, SystemMatrices
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import rate_of
from jaxbeam.numerics.implicit import fixed_refinement, known_value
from jaxbeam.solvers.flutter.instability import FLUTTER, Instability

NullVector = Inexact[Array, " unknown"]
# A solve that stands in for the singular one is made this far from the critical factor.
_SHIFT = 1e-6


class Dynamics(Protocol):
    """The small motions of a frame, as a function of the load factor."""

    @property
    def system(self) -> SystemMatrices: ...

    @property
    def damping(self) -> Damping | None: ...

    def dynamic_stiffness(self, factor: Array, omega: Array) -> Any: ...


class StabilityProblem(Protocol):
    """A frame and the state about which it moves: `UndeformedProblem`, or `DeflectedProblem`."""

    @property
    def frame(self) -> Frame: ...

    @property
    def damping(self) -> Damping | None: ...

    def discretisation(self, resolution: Resolution) -> Discretisation: ...

    def dynamics(self, resolution: Resolution) -> Dynamics: ...

    def loaded(self, resolution: Resolution, factor: Array) -> tuple[DynamicSystem, Array]:
        """The motions at a load factor, and the factor at which to take them."""
        ...


class SingularPoint(NamedTuple):
    factor: Array
    omega: Array
    right: NullVector
    left: NullVector

    def work(self, dynamics: Dynamics) -> Array:
        """y·A·x."""
        return self.left @ (dynamics.dynamic_stiffness(self.factor, self.omega) @ self.right)

    @staticmethod
    def of(instability: Instability) -> "SingularPoint":
        return SingularPoint(instability.factor, instability.omega, instability.right, instability.left)


def load_slope(dynamics: Dynamics, point: SingularPoint) -> Array:
    """The derivative of y·A·x with the load factor."""
    return rate_of(lambda factor: point._replace(factor=factor).work(dynamics))(point.factor)


def factor_correction(dynamics: Dynamics, kind: Array, point: SingularPoint, missed: Array) -> Array:
    """The change of the factor that makes up for a change `missed` in y·A·x."""

    by_factor = load_slope(dynamics, point)
    if dynamics.damping is None:
        return -missed / by_factor
    # The frequency takes up one of the two real equations.
    by_omega = rate_of(lambda omega: point._replace(omega=omega).work(dynamics))(point.omega)
    across = jnp.where(kind == FLUTTER, 1j * by_omega, by_factor).conj()
    return -(across * missed).real / (across * by_factor).real


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def critical_factor(resolution: Resolution, problem: StabilityProblem, instability: Instability) -> Array:
    return instability.factor


@critical_factor.defjvp
def _(
    resolution: Resolution,
    primals: tuple[StabilityProblem, Instability],
    tangents: tuple[StabilityProblem, Instability],
) -> tuple[Array, Array]:
    problem, instability = primals
    point = singular_point(resolution, problem, instability)

    def work(problem: StabilityProblem) -> tuple[Array, Dynamics]:
        dynamics = problem.dynamics(resolution)
        return point.work(dynamics), dynamics

    _, missed, dynamics = jax.jvp(work, (problem,), tangents[:1], has_aux=True)
    change = factor_correction(dynamics, instability.kind, point, missed)
    return critical_factor(resolution, problem, instability), change


def singular_point(resolution: Resolution, problem: StabilityProblem, instability: Instability) -> SingularPoint:
    """The critical point, with derivatives. Those of the vectors are right but for their scale."""
    return known_value(_solver(resolution), SingularPoint.of(instability), (problem, lax.stop_gradient(instability)))


@functools.cache
def _solver(resolution: Resolution) -> Callable[[tuple[StabilityProblem, Instability]], SingularPoint]:
    return functools.partial(_as_root, resolution)


def _as_root(resolution: Resolution, parameters: tuple[StabilityProblem, Instability]) -> SingularPoint:
    dynamics, instability = parameters[0].dynamics(resolution), lax.stop_gradient(parameters[1])
    fixed = lax.stop_gradient(dynamics)
    near = fixed.dynamic_stiffness(instability.factor * (1 - _SHIFT), instability.omega)
    solvers = [matrix.factorise(fixed.system.scale).solve for matrix in (near, near.T)]
    b, c = (_border(fixed.system.stiffness, vector) for vector in (instability.left, instability.right))

    def null(matrix: FrameMatrix, side: int) -> tuple[NullVector, Array]:
        """x and g for side 0; y and g for side 1."""
        free = matrix.free
        column, row = (b, c)[side], (c, b)[side]

        def matvec(joined: NullVector) -> NullVector:
            return jnp.append(free * (matrix @ (free * joined[:-1])) + joined[-1] * column, row @ joined[:-1])

        def solve(side: int, matvec: Callable[[NullVector], NullVector], right: NullVector) -> NullVector:
            pushed = solvers[side]((b, c)[side][:, None])[:, 0]

            def bordered(missed: NullVector) -> NullVector:
                moved = solvers[side](missed[:-1, None])[:, 0]
                g = ((c, b)[side] @ moved - missed[-1]) / ((c, b)[side] @ pushed)
                return jnp.append(moved - g * pushed, g)

            return fixed_refinement(bordered, matvec, right, rounds=3)

        last = jnp.zeros(len(free) + 1, b.dtype).at[-1].set(1.0)
        solves = functools.partial(solve, side), functools.partial(solve, 1 - side)
        joined = lax.custom_linear_solve(matvec, last, *solves)
        return joined[:-1], joined[-1]

    def equations(point: Array) -> Array:
        factor, omega = point
        g, slope = jax.jvp(
            lambda omega: null(dynamics.dynamic_stiffness(factor, omega), 0)[1], (omega,), (jnp.ones(()),)
        )
        second = slope if dynamics.damping is None else g.imag
        return jnp.stack([g.real, jnp.where(instability.kind == FLUTTER, second, omega)])

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        (p, q), (r, s) = jax.jacfwd(linear)(jnp.zeros(2))
        return jnp.stack([s * right[0] - q * right[1], p * right[1] - r * right[0]]) / (p * s - q * r)

    root = jnp.stack([instability.factor, instability.omega])
    factor, omega = lax.custom_root(equations, root, lambda _, point: point, solve_linear)
    matrix = dynamics.dynamic_stiffness(factor, omega)
    return SingularPoint(factor, omega, null(matrix, 0)[0], null(matrix.T, 1)[0])


def _border(stiffness: FrameMatrix, vector: NullVector) -> NullVector:
    """A border whose product with `vector` is one."""
    border = stiffness.free * (stiffness @ vector.conj())
    return border / (border @ vector)
