"""`stability`, and its result."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxbeam.analyses.damping import checked_damping
from jaxbeam.analyses.driver import Capacity, Failure, is_deflected, ritz_ladder, validate
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.follower_loads import first_nonconservative, has_followers, is_conservative
from jaxbeam.assembly.ritz.dynamics import differentiable_reduced_system
from jaxbeam.assembly.ritz.error_estimate import TERMS, allowed_tail
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.errors import ModelError
from jaxbeam.limits import require_count, require_flag, require_number
from jaxbeam.model.frame import has_mass, members_at_once
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import Number, as_floats, is_traced
from jaxbeam.results.modes import normalised
from jaxbeam.results.result import Result, for_each_design, named
from jaxbeam.results.state import Shape
from jaxbeam.results.status import Status, first_failure, nan_if_failed
from jaxbeam.runtime.batching import one_by_one
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.flutter.deflected import deflected_instability
from jaxbeam.solvers.flutter.instability import FLUTTER, STABLE, Instability
from jaxbeam.solvers.flutter.sensitivity import StabilityProblem, critical_factor, singular_point
from jaxbeam.solvers.flutter.spectrum import roots_alone
from jaxbeam.solvers.flutter.undeformed import UndeformedProblem, undeformed_instability

KINDS = ("stable", "divergence", "flutter", "failed")


class Stability(Result):
    """The first loss of stability as the load factor rises."""

    factor: Float[Array, "*batch"]  # infinite if there is none
    problem: StabilityProblem
    instability: Instability
    resolution: Resolution = eqx.field(static=True)
    n_modes: int = eqx.field(static=True)

    @property
    def kind_index(self) -> Int[Array, "*batch"]:
        """0 if stable, 1 for divergence, 2 for flutter, and 3 if the analysis failed."""
        return _kind_index(self)

    @property
    def kind(self) -> Any:
        """One of "flutter", "divergence" and "stable"; an array of them for a batch, and None if traced."""
        return named(KINDS, self.kind_index)

    @property
    def searched(self) -> Float[Array, "*batch"]:
        """The load factor below which the structure is stable."""
        return _searched(self)

    @property
    def omega(self) -> Float[Array, "*batch"]:
        """The frequency of flutter, in radians per unit time. It is zero at divergence, and NaN if stable."""
        return _omega(self)

    @property
    def mode(self) -> Shape:
        """Scaled as a buckling mode is. Damped flutter is a travelling wave, given at its greatest strain energy."""
        return normalised(_mode(self)).titled(self.title)

    def roots(self, factors: ArrayLike) -> Complex[Array, "*batch factor root"]:
        """The lowest p at each load factor, in pairs, for motions exp(pt). One with a positive real part grows.

        They have first derivatives, which are infinite where two of them meet.
        """
        return _roots(self, as_floats(factors))

    def to_dict(self) -> dict[str, Any]:
        heading, lost = self._heading(), self.kind in KINDS[1:3]
        return heading | {
            "kind": self.kind,
            "factor": float(self.factor) if lost else None,
            "omega": float(self.omega) if lost and math.isfinite(self.omega) else None,
            "searched": float(self.searched) if math.isfinite(self.searched) else None,
            "mode": self.mode.to_dict() if lost else None,
        }


def _mode_status(result: Stability) -> Int[Array, ""]:
    return first_failure(result.status, (result.instability.kind == STABLE, Status.NO_MODES))


@for_each_design
def _kind_index(result: Stability) -> Array:
    return jnp.where(result.status == Status.OK, result.instability.kind, len(KINDS) - 1)


@for_each_design
def _searched(result: Stability) -> Array:
    return nan_if_failed(result.status) * result.instability.factor


@for_each_design
def _omega(result: Stability) -> Array:
    omega = singular_point(result.resolution, result.problem, result.instability).omega
    omega = jnp.where(result.instability.kind == FLUTTER, jnp.where(omega < 0, jnp.inf, omega), 0.0)
    return nan_if_failed(_mode_status(result)) * omega


@for_each_design
def _mode(result: Stability) -> Shape:
    vector = singular_point(result.resolution, result.problem, result.instability).right
    dynamics = result.problem.discretisation(result.resolution)
    if jnp.iscomplexobj(vector):
        vector = (vector * jnp.exp(-0.5j * jnp.angle(vector @ (dynamics.system.stiffness @ vector)))).real
    return dynamics.shape(_mode_status(result), vector)


def _roots_of_one(result: Stability, factors: Float[Array, " factor"]) -> Complex[Array, "factor root"]:
    problem, factors = result.problem, jnp.atleast_1d(factors)

    def at(factor: Array) -> tuple[Array, Array]:
        dynamics, local_factor = problem.loaded(result.resolution, factor)
        reduced = differentiable_reduced_system(dynamics, result.n_modes)
        return roots_alone(reduced, local_factor / reduced.factor_unit), reduced.omega_unit + 0 * local_factor

    roots, units = jax.vmap(at)(factors)
    if problem.damping is None:
        roots = (jnp.sqrt(-roots[:, : result.n_modes])[..., None] * np.array([1, -1])).reshape(len(factors), -1)
    else:
        # Internal damping stops the highest modes from swinging, and piles their roots up on the real axis.
        piled = (roots.imag == 0) & (roots.real * units[:, None] * problem.damping[0] < -0.9)
        roots = jnp.take_along_axis(roots, jnp.argsort(jnp.where(piled, 1e30, 1.0) * abs(roots), axis=1), axis=1)
    return nan_if_failed(result.status) * units[:, None] * roots[:, : 2 * result.n_modes]


_roots = for_each_design(_roots_of_one, shared=1)


@registered
def stability(
    model: Model,
    *,
    max_factor: Number | None = None,
    about: str = "undeformed",
    damping: Mapping[str, Number] | None = None,
    modes: int | None = None,
    rotary_inertia: bool = False,
    max_intervals: int | None = None,
) -> Stability:
    """The lowest load factor at which a plane or space frame flutters or diverges.

    The theory is Aida and Iwasa's: small motions about the undeformed shape, under the stresses of linear theory, of
    thin-walled members whose loads may follow. Constant loads are held.

    Args:
        model: It needs mass if its loads are not conservative.
        max_factor: Search no further. By default the range is found from the model.
        about: "deflected" takes the motions about the state of `large_displacement` at each factor.
        damping: Rayleigh's coefficients, by the keys "stiffness" and "mass".
        modes: How many of the lowest modes are watched for flutter. The default is 6 for one member in a plane and 10
            in space, and grows to 24 with more members.
        rotary_inertia: Count the inertia of bending rotations and of warping. That of twisting always counts.
        max_intervals: The number of Ritz pieces a member. A call outside `jit` and `vmap` finds what it needs.

    Raises:
        ModelError: The model is invalid, is a mechanism, or lacks mass.
        AnalysisError: The constant loads alone make it unstable.
    """
    deflected = is_deflected(about)
    frame, status, _ = problem = validate(model, "stability", deflected=deflected)
    require_flag("rotary_inertia", rotary_inertia)
    modes = min(24, (4 if model.dimension == 2 else 8) + 2 * len(model.members)) if modes is None else modes
    require_count("modes", modes)
    limit = math.nan if max_factor is None else require_number("max_factor", max_factor)
    coefficients, follows = _damping(damping), has_followers(frame)
    if not is_traced(frame.numbers) and not has_mass(frame) and (load := first_nonconservative(frame)):
        remedy = "Give a section a density, or a node a mass."
        raise ModelError(f"{load} is a follower load, which may cause flutter, but the model has no mass. {remedy}")
    options = {"n_modes": int(modes), "rotary_inertia": rotary_inertia, "follows": follows, "deflected": deflected}

    def attempt(capacity: Capacity) -> tuple[Stability, Float[Array, " member"]]:
        undeformed = UndeformedProblem(frame, coefficients if follows else None)
        return _solve(undeformed, limit, status, **options, intervals=capacity.intervals)

    def explain(failure: Failure) -> str:
        if failure.status == Status.BUCKLED:
            return "the constant loads alone make the structure unstable. Lower them, or let the factor scale them."
        reached = failure.result.instability.factor
        hint = f" It is stable up to about {reached:.3g}: if that is enough, give a lower max_factor."
        return failure.numerical(failure.details) + hint * (failure.status == Status.UNRESOLVED)

    return problem.solve(
        attempt,
        explain,
        ritz_ladder(model, max_intervals, waves=4 * (deflected and not frame.layout.warps), deflected=deflected),
    )


def _damping(damping: Mapping[str, Number] | None) -> Float[Array, "2"] | None:
    values = checked_damping(damping, ("stiffness", "mass"))[:2]
    return None if all(value is None for value in values) else as_floats([0.0 if v is None else v for v in values])


@compiled_in_chunks(members_at_once(128))
def _solve(
    problem: UndeformedProblem,
    limit: Array,
    status: Int[Array, ""],
    *,
    n_modes: int,
    rotary_inertia: bool,
    follows: bool,
    deflected: bool,
    intervals: int,
) -> tuple[Stability, Float[Array, " member"]]:
    resolution, members = Resolution(TERMS, intervals, rotary_inertia), len(problem.frame.layout.members)
    method = deflected_instability if deflected else functools.partial(undeformed_instability, follows=follows)
    search = functools.partial(method, resolution=resolution, n_modes=n_modes)
    unknowns = TERMS * intervals * (6 if problem.frame.layout.dimension == 3 else 2)  # about, of a member
    size = members * unknowns**2 * (100 if deflected else 1)
    instability, tails, state = one_by_one(search, jax.lax.stop_gradient((problem, limit)), size)
    if deflected:
        problem = state._replace(frame=problem.frame, damping=problem.damping)
    valid = (has_mass(problem.frame) | is_conservative(problem.frame)) & ~(limit < 0)
    valid &= problem.damping is None or jnp.all(problem.damping >= 0)
    ended = first_failure(instability.status, (~(tails.sum() <= allowed_tail(problem.frame)), Status.UNRESOLVED))
    status = first_failure(status, (~valid, Status.INVALID_MODEL), (True, ended))
    factor = jnp.where(instability.kind == STABLE, jnp.inf, critical_factor(resolution, problem, instability))
    return Stability(status, nan_if_failed(status) * factor, problem, instability, resolution, n_modes), tails
