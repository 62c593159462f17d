"""A *stage* lasts while the set of hinges stays the same. How one closes, and opens the next; and their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.beam_column.plastic import SHORTEST_PIECE
from jaxbeam.elements.loaded_member import NOWHERE
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Counts, divide, tree_where
from jaxbeam.numerics.implicit import LinearOperator, implicit_root, known_value
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.solvers.plasticity.incremental.equations import (
    IDLE,
    LOAD,
    HingeProblem,
    HingeResidual,
    HingeUnknowns,
    PlasticState,
    YieldSite,
    hinge_residual,
)

# What closes a stage: a section yields; a hinge stops turning; the constant loads are complete; the Jacobian becomes
# singular; or it does so with the axial forces held.
YIELDS, UNLOADS, PRELOADED, LIMIT_POINT, BUCKLES = range(5)
_FARTHEST_MERGE = 0.15  # of a member's length
BESIDE = 0.03  # likewise: sections at yield that are this close are one hinge


class StageEvent(NamedTuple):
    kind: Int[Array, ""]
    site: YieldSite
    slot: Int[Array, ""]  # that the new hinge takes
    kink: Int[Array, ""]  # likewise, in its member
    merged: Int[Array, ""]  # the kink that first takes over that one's angle, or the same one
    left: HingeUnknowns  # the null vectors, if it is singular
    right: HingeUnknowns
    peaks: YieldSite  # by slot, the peak that a travelling hinge is following. These have no sign where there is none.
    companions: YieldSite  # the other sections at yield


class StageValues(NamedTuple):
    """The numbers of a stage, as it closes. The last two include any new hinge, and then the companions."""

    z: HingeUnknowns
    xi: Float[Array, "kink member"]
    angle: Float[Array, "kink member"]  # before the stage's turns
    spots: Float[Array, " column"]
    moments: Float[Array, " column"]


class Stage(NamedTuple):
    numbers: StageValues
    kinks: Int[Array, " slot"]
    sign: Float[Array, " slot"]
    preloading: Bool[Array, ""]
    event: StageEvent

    @property
    def hinges(self) -> PlasticState:
        return PlasticState(self.numbers.xi, self.numbers.angle, self.kinks, self.sign, self.preloading)


def free_kink(hinges: PlasticState, member: Int[Array, ""]) -> tuple[Array, Array, Bool[Array, ""]]:
    """A kink that is free or, failing that, two old ones that are best merged. Also whether there is either."""
    xi, angle, count = hinges.xi[:, member], hinges.angle[:, member], len(hinges.xi)
    idle = ~(jnp.arange(count)[:, None] * hinges.xi.shape[1] + member == hinges.kinks).any(axis=1)
    apart, weight = abs(xi[:, None] - xi), divide(angle[:, None] * angle, abs(angle[:, None]) + abs(angle))
    may_merge = (apart < _FARTHEST_MERGE) & ((weight >= 0) | (apart < SHORTEST_PIECE))
    allowed = idle[:, None] & idle & ~np.eye(count, dtype=bool) & may_merge
    kink, merged = jnp.divmod(jnp.where(allowed, abs(weight) * apart, jnp.inf).argmin(), count)
    free = (xi == NOWHERE).argmax()
    return *tree_where(xi[free] == NOWHERE, (free, free), (kink, merged)), (xi[free] == NOWHERE) | allowed.any()  # pyright: ignore[reportReturnType]


def close_stage(
    problem: HingeProblem, hinges: PlasticState, z: HingeUnknowns, residual: HingeResidual, event: StageEvent
) -> tuple[StageValues, PlasticState]:
    """The stage's record, and the kinks that the next begins with."""
    kind, site, slot, kink, merged, *_ = event
    after, member = problem.turned(hinges, z), site.member
    first, second = after.angle[jnp.stack([kink, merged]), member]
    one, other = after.xi[jnp.stack([kink, merged]), member]
    centre = other + divide(abs(first), abs(first) + abs(second)) * (one - other)
    xi = site.xi(residual.pieces)
    formed = after._replace(
        xi=after.xi.at[merged, member].set(centre).at[kink, member].set(xi),
        angle=after.angle.at[merged, member].add(first).at[kink, member].set(0.0),
        kinks=after.kinks.at[slot].set(kink * after.xi.shape[1] + member),
        sign=after.sign.at[slot].set(site.sign),
    )
    after = tree_where(kind == YIELDS, formed, after._replace(preloading=after.preloading & (kind != PRELOADED)))
    moments = jnp.where(kind == YIELDS, residual.moments.at[slot].set(site.moment(residual.pieces)), residual.moments)
    at_peaks = event.peaks.xi(residual.pieces), event.peaks.moment(residual.pieces)
    spots, moments = tree_where(event.peaks.sign != 0, at_peaks, (after.of_hinges(after.xi), moments))
    spots = jnp.append(spots, event.companions.xi(residual.pieces))
    moments = jnp.append(moments, event.companions.moment(residual.pieces))
    return StageValues(z, hinges.xi, hinges.angle, spots, moments), after


def without_hinge(hinges: PlasticState, slot: Int[Array, ""]) -> PlasticState:
    return hinges._replace(kinks=hinges.kinks.at[slot].set(IDLE), sign=hinges.sign.at[slot].set(0.0))


def with_derivatives(problem: HingeProblem, stages: Stage, taken: Counts) -> Stage:
    """Each stage ends at a root of its equations and its closing, and hands its kinks to the next."""
    stages = lax.stop_gradient(stages)
    return stages._replace(numbers=known_value(_retraced, stages.numbers, (problem, stages, taken)))


def _retraced(parameters: tuple[HingeProblem, Stage, Counts]) -> StageValues:
    problem, stages, taken = parameters

    def retrace(
        plastic_rotations: tuple[Array, Array], _: Index, stage: Stage
    ) -> tuple[tuple[Array, Array], StageValues]:
        hinges, event = stage.hinges._replace(xi=plastic_rotations[0], angle=plastic_rotations[1]), stage.event
        z = implicit_root(_residual, _jacobian, stage.numbers.z, (problem, hinges, event))
        residual = hinge_residual(problem, hinges, z)
        names = "site", "peaks", "companions"
        sites = {name: getattr(event, name).polished(problem, residual.pieces) for name in names}
        numbers, after = close_stage(problem, hinges, z, residual, event._replace(**sites))
        return (after.xi, after.angle), numbers

    stages = lax.stop_gradient(stages)
    first = stages.numbers.xi[0], stages.numbers.angle[0]
    return bounded_scan(taken, retrace, first, stages, length=len(stages.sign), reverse_mode=True)[1]


def _residual(z: HingeUnknowns, parameters: tuple[HingeProblem, PlasticState, StageEvent]) -> HingeUnknowns:
    """The equations of a stage's event, but for a constant in the last row, which no derivative sees."""
    problem, hinges, event = parameters
    kind, site, left, right = event.kind, event.site, event.left, event.right
    residual = hinge_residual(problem, hinges, z)
    last = jnp.where(kind == YIELDS, site.polished(problem, residual.pieces).margin(problem, residual.pieces), z[LOAD])
    if problem.rules.feel_axial_force:

        def rows(varied: HingeUnknowns) -> HingeUnknowns:
            return hinge_residual(problem, hinges, varied, jnp.where(kind == BUCKLES, z, varied)).rows

        change = jax.jvp(rows, (z,), (jnp.append(right, 0.0),))[1]
        last = jnp.where(kind >= LIMIT_POINT, left @ change, last)
    return jnp.append(residual.rows, last)


def _jacobian(z: HingeUnknowns, parameters: tuple[HingeProblem, PlasticState, StageEvent]) -> LinearOperator:
    matrix = jax.jacfwd(_residual)(z, parameters)
    factors = lapack.lu(lax.stop_gradient(matrix))
    return LinearOperator(lambda vector: matrix @ vector, lambda vector: factors.solve(vector[:, None])[:, 0])
