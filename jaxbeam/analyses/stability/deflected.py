"""The first loss of stability along the path of `large_displacement`.

The state changes with the load, so each sample of the scan is a solve of its own. A batch of them covers a range, which
grows until one is unstable, and then shrinks round the first that is.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxbeam.analyses.balance import refusing
from jaxbeam.analyses.large_displacement.continuation import Settings, raise_load, unloaded
from jaxbeam.analyses.large_displacement.linearising import jacobian
from jaxbeam.analyses.large_displacement.verb import elastica_structure
from jaxbeam.analyses.ritz.discretised import Discretised, about_state
from jaxbeam.analyses.ritz.followers import is_conservative
from jaxbeam.analyses.ritz.system import Fineness, System
from jaxbeam.analyses.shooting.equations import Mesh, Unknowns
from jaxbeam.analyses.shooting.outcomes import equilibrium, is_unstable, joints_balance
from jaxbeam.analyses.shooting.room import shooting_room
from jaxbeam.analyses.stability.motions import Damping, Motions
from jaxbeam.analyses.stability.reduced import Reduced, leading_shapes, reduce
from jaxbeam.analyses.stability.scan import DIVERGENCE, FLUTTER, STABLE, Critical, null_vectors
from jaxbeam.analyses.stability.spectrum import outlook
from jaxbeam.analyses.status import Status
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import choose
from jaxbeam.runtime.batching import in_chunks

_SAMPLES = 16
_WIDTH = 3e-8
_GROWTH, _FAR = 3.0, 250.0


class Deflected(NamedTuple):
    """A frame in equilibrium at the load `factor`. It stands in for `Posed`."""

    frame: Frame
    damping: Damping | None
    factor: Array
    root: Unknowns
    mesh: Mesh

    def discretised(self, fineness: Fineness, factor: Array | None = None) -> Discretised:
        """`factor` has the state's value, and serves to carry a derivative along the path."""
        factor = self.factor if factor is None else self.factor + factor - lax.stop_gradient(factor)
        structure = elastica_structure(self.frame).scaled(1.0, factor)
        state = equilibrium(self.frame, jnp.zeros((), int), structure, self.root, self.mesh, jacobian, judged=False)
        return about_state(state, factor, fineness, is_conservative(self.frame))

    def motions(self, fineness: Fineness) -> "_AlongPath":
        return _AlongPath(self, fineness)

    def loaded(self, fineness: Fineness, factor: Array) -> tuple[Motions, Array]:
        """The motions at any load factor, and their own factor there. That is NaN beyond a limit point."""
        posed, status, _ = _equilibrium(*lax.stop_gradient((self.frame, self.damping, factor)), fineness)
        system = posed._replace(frame=self.frame).discretised(fineness, factor).system
        return Motions(system, self.damping), jnp.where(status == Status.OK, 1.0, jnp.nan)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["posed"], meta_fields=["fineness"])
@dataclasses.dataclass(frozen=True)
class _AlongPath:
    """Stands in for `Motions`."""

    posed: Deflected
    fineness: Fineness

    @property
    def damping(self) -> Damping | None:
        return self.posed.damping

    @property
    def system(self) -> System:
        return self.posed.discretised(self.fineness).system

    def at(self, factor: Array, omega: Array) -> Any:
        return Motions(self.posed.discretised(self.fineness, factor).system, self.damping).at(jnp.ones(()), omega)


def first_loss_on_path(
    frame: Frame, damping: Damping | None, fineness: Fineness, watched: int, unit: Array, limit: Array
) -> tuple[Critical, Deflected]:
    """`unit` is about the factor at which the loads rival the stiffness. `limit` is NaN if the user gave none."""
    end = jnp.where(jnp.isnan(limit), _FAR * unit, limit)

    def sample(factor: Array) -> tuple[Critical, Deflected]:
        posed, status, negatives = _equilibrium(frame, damping, factor, fineness)
        reduced, in_unknowns = _reduced(posed, fineness, watched)
        seen = outlook(reduced, 1 / reduced.factor_unit, jnp.asarray(watched), watched + 1, jnp.ones(()))
        diverges = (status != Status.OK) | is_unstable(frame, negatives)
        kind = jnp.where(diverges, DIVERGENCE, jnp.where((seen.growth > 0) & ~is_conservative(frame), FLUTTER, STABLE))
        omega = jnp.where(kind == FLUTTER, seen.omega, 0.0)
        matrix = reduced.at(1 / reduced.factor_unit, omega)
        right, left = null_vectors(matrix)
        # Newton's method may fail at a critical point for no other reason than that it is one.
        singular = (status == Status.LIMIT_POINT) | (jnp.linalg.norm(matrix @ right) < 1e-5)
        singular &= status != Status.ILL_CONDITIONED
        status = jnp.where(
            singular | (status == Status.OK), jnp.where(posed.factor == 0, Status.BUCKLED, Status.OK), status
        )
        return Critical(
            kind, posed.factor, omega * reduced.omega_unit, in_unknowns(right), in_unknowns(left), status
        ), posed

    def scan(state: tuple[Array, Array, Any, Int[Array, ""]]) -> tuple[Array, Array, Any, Int[Array, ""]]:
        low, high, _, rounds = state
        factors = low + (high - low) * np.arange(1, _SAMPLES + 1) / _SAMPLES
        samples = jax.vmap(sample)(factors)
        lost = samples[0].kind != STABLE
        first = jnp.where(lost.any(), lost.argmax(), _SAMPLES - 1)
        inside = jnp.where(first > 0, factors[first - 1], low), factors[first]
        return (
            *choose(lost.any(), inside, (high, jnp.minimum(_GROWTH * high, end))),
            jax.tree.map(lambda a: a[first], samples),
            rounds + 1,
        )

    def goes_on(state: tuple[Array, Array, Any, Int[Array, ""]]) -> Bool[Array, ""]:
        low, high, _, rounds = state
        return (rounds == 0) | (high - low > _WIDTH * high) & (high > 1e-9 * unit) & (rounds < 60)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sample, end))
    low, _, (found, posed), _ = lax.while_loop(
        goes_on, scan, (0 * end, jnp.minimum(unit, end), blank, jnp.zeros((), int))
    )
    return found._replace(status=jnp.where((low == 0) & (found.kind != STABLE), Status.BUCKLED, found.status)), posed


def _equilibrium(
    frame: Frame, damping: Damping | None, factor: Array, fineness: Fineness
) -> tuple[Deflected, Int[Array, ""], Int[Array, ""]]:
    """Or, if that factor cannot be reached, the last before it. Also its status and its negative pivots."""
    settings = Settings(tolerance=1e-10, max_intervals=shooting_room(fineness.intervals), max_iterations=5000)
    solve, blank = functools.partial(raise_load, settings=settings), functools.partial(unloaded, settings=settings)
    structure = elastica_structure(frame).scaled(1.0, factor)
    found = in_chunks(solve, blank, len(frame.layout.members))((structure, jnp.zeros((), int)))
    return (
        Deflected(frame, damping, factor * found.factor * ~found.holding, found.unknowns, found.mesh),
        refusing(found.status, joints_balance(frame, structure, found.unknowns, factor)),
        found.negatives,
    )


def _reduced(posed: Deflected, fineness: Fineness, watched: int) -> tuple[Reduced, Any]:
    motions, in_unknowns = Motions(posed.discretised(fineness).system, posed.damping).cheapest()
    basis = leading_shapes(motions, 3 * watched, 3 * watched)
    return reduce(motions, basis), lambda vector: in_unknowns(basis @ vector)
