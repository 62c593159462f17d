"""The result of `stability`."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxbeam.analyses.modes import normalised
from jaxbeam.analyses.result import Result, for_each_design, named
from jaxbeam.analyses.ritz.system import Fineness
from jaxbeam.analyses.stability.reduced import reduce_smoothly
from jaxbeam.analyses.stability.scan import FLUTTER, STABLE, Critical
from jaxbeam.analyses.stability.sensitivity import critical_point
from jaxbeam.analyses.stability.spectrum import roots_alone
from jaxbeam.analyses.state import Shape
from jaxbeam.analyses.status import Status, poison
from jaxbeam.numerics.arrays import as_floats

KINDS = ("stable", "divergence", "flutter", "failed")


class Stability(Result):
    """The first loss of stability as the load factor rises."""

    factor: Float[Array, "*batch"]  # infinite if there is none
    posed: Any  # a `Posed`, or a `Deflected`
    found: Critical
    fineness: Fineness = eqx.field(static=True)
    watched: int = eqx.field(static=True)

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
    return jnp.where((result.status == Status.OK) & (result.found.kind == STABLE), Status.NO_MODES, result.status)


@for_each_design
def _kind_index(result: Stability) -> Array:
    return jnp.where(result.status == Status.OK, result.found.kind, len(KINDS) - 1)


@for_each_design
def _searched(result: Stability) -> Array:
    return poison(result.status) * result.found.factor


@for_each_design
def _omega(result: Stability) -> Array:
    omega = critical_point(result.fineness, result.posed, result.found).omega
    return poison(_mode_status(result)) * jnp.where(
        result.found.kind == FLUTTER, jnp.where(omega < 0, jnp.inf, omega), 0.0
    )


@for_each_design
def _mode(result: Stability) -> Shape:
    vector = critical_point(result.fineness, result.posed, result.found).right
    motions = result.posed.discretised(result.fineness)
    if jnp.iscomplexobj(vector):
        vector = (vector * jnp.exp(-0.5j * jnp.angle(vector @ (motions.system.stiffness @ vector)))).real
    return motions.shape(_mode_status(result), vector)


def _roots_of_one(result: Stability, factors: Float[Array, " factor"]) -> Complex[Array, "factor root"]:
    posed, factors = result.posed, jnp.atleast_1d(factors)

    def at(factor: Array) -> tuple[Array, Array]:
        motions, own = posed.loaded(result.fineness, factor)
        reduced = reduce_smoothly(motions, result.watched)
        return roots_alone(reduced, own / reduced.factor_unit), reduced.omega_unit + 0 * own

    roots, units = jax.vmap(at)(factors)
    if posed.damping is None:
        roots = (jnp.sqrt(-roots[:, : result.watched])[..., None] * np.array([1, -1])).reshape(len(factors), -1)
    else:
        # Internal damping stops the highest modes from swinging, and piles their roots up on the real axis.
        piled = (roots.imag == 0) & (roots.real * units[:, None] * posed.damping[0] < -0.9)
        roots = jnp.take_along_axis(roots, jnp.argsort(jnp.where(piled, 1e30, 1.0) * abs(roots), axis=1), axis=1)
    return poison(result.status) * units[:, None] * roots[:, : 2 * result.watched]


_roots = for_each_design(_roots_of_one, shared=1)
