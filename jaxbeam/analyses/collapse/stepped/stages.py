"""A *stage* lasts while the set of hinges stays the same. How one closes, and opens the next; and their derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.stepped.equations import IDLE, Kinked, Loaded, Posed, Vector, loaded
from jaxbeam.analyses.collapse.stepped.judging import Site
from jaxbeam.elements.beam import NOWHERE
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Counts, choose, divide
from jaxbeam.numerics.implicit import implicit_root, known_value
from jaxbeam.numerics.loops import Index, scan_first

# What closes a stage: a section yields; a hinge stops turning; the constant loads are complete; the Jacobian becomes
# singular; or it does so with the axial forces held.
YIELDS, UNLOADS, HELD, FOLDS, BUCKLES = range(5)
_FARTHEST_MERGE = 0.15  # of a member's length
BESIDE = 0.03  # likewise: sections at yield that are this close are one hinge


class Closing(NamedTuple):
    kind: Int[Array, ""]
    site: Site
    slot: Int[Array, ""]  # that the new hinge takes
    kink: Int[Array, ""]  # likewise, in its member
    merged: Int[Array, ""]  # the kink that first takes over that one's angle, or the same one
    left: Vector  # the null vectors, if it is singular
    right: Vector
    peaks: Site  # by slot, the peak that a travelling hinge is following. These have no sign where there is none.
    companions: Site  # the other sections at yield


class Numbers(NamedTuple):
    """Of a stage, as it closes. The last two include any new hinge, and then the companions."""

    z: Vector
    place: Float[Array, "kink member"]
    angle: Float[Array, "kink member"]  # before the stage's turns
    spots: Float[Array, " column"]
    moments: Float[Array, " column"]


class Stage(NamedTuple):
    numbers: Numbers
    hinges: Int[Array, " slot"]
    sign: Float[Array, " slot"]
    holding: Bool[Array, ""]
    closing: Closing

    @property
    def kinked(self) -> Kinked:
        return Kinked(self.numbers.place, self.numbers.angle, self.hinges, self.sign, self.holding)


def room_for_kink(kinked: Kinked, member: Int[Array, ""]) -> tuple[Array, Array, Bool[Array, ""]]:
    """A kink that is free or, failing that, two old ones that are best merged. Also whether there is any room."""
    place, angle, count = kinked.place[:, member], kinked.angle[:, member], len(kinked.place)
    idle = ~(jnp.arange(count)[:, None] * kinked.place.shape[1] + member == kinked.hinges).any(axis=1)
    apart, share = abs(place[:, None] - place), divide(angle[:, None] * angle, abs(angle[:, None]) + abs(angle))
    allowed = (
        idle[:, None] & idle & ~np.eye(count, dtype=bool) & (apart < _FARTHEST_MERGE) & ((share >= 0) | (apart < 1e-9))
    )
    kink, merged = jnp.divmod(jnp.where(allowed, abs(share) * apart, jnp.inf).argmin(), count)
    free = (place == NOWHERE).argmax()
    return *choose(place[free] == NOWHERE, (free, free), (kink, merged)), (place[free] == NOWHERE) | allowed.any()  # pyright: ignore[reportReturnType]


def closed(posed: Posed, kinked: Kinked, z: Vector, found: Loaded, closing: Closing) -> tuple[Numbers, Kinked]:
    """The stage's record, and the kinks that the next begins with."""
    kind, site, slot, kink, merged, *_ = closing
    after, member = posed.turned(kinked, z), site.member
    (first, second), (one, other) = (
        after.angle[jnp.stack([kink, merged]), member],
        after.place[jnp.stack([kink, merged]), member],
    )
    centre = other + divide(abs(first), abs(first) + abs(second)) * (one - other)
    place = site.place(found.pieces)
    formed = after._replace(
        place=after.place.at[merged, member].set(centre).at[kink, member].set(place),
        angle=after.angle.at[merged, member].add(first).at[kink, member].set(0.0),
        hinges=after.hinges.at[slot].set(kink * after.place.shape[1] + member),
        sign=after.sign.at[slot].set(site.sign),
    )
    after = choose(kind == YIELDS, formed, after._replace(holding=after.holding & (kind != HELD)))
    moments = jnp.where(kind == YIELDS, found.moments.at[slot].set(site.moment(found.pieces)), found.moments)
    at_peaks = closing.peaks.place(found.pieces), closing.peaks.moment(found.pieces)
    spots, moments = choose(closing.peaks.sign != 0, at_peaks, (after.of_hinges(after.place), moments))
    spots = jnp.append(spots, closing.companions.place(found.pieces))
    moments = jnp.append(moments, closing.companions.moment(found.pieces))
    return Numbers(z, kinked.place, kinked.angle, spots, moments), after


def without(kinked: Kinked, slot: Int[Array, ""]) -> Kinked:
    return kinked._replace(hinges=kinked.hinges.at[slot].set(IDLE), sign=kinked.sign.at[slot].set(0.0))


def with_derivatives(posed: Posed, stages: Stage, taken: Counts) -> Stage:
    """Each stage ends at a root of its equations and its closing, and hands its kinks to the next."""
    stages = lax.stop_gradient(stages)
    return stages._replace(numbers=known_value(_retraced, stages.numbers, (posed, stages, taken)))


def _retraced(parameters: tuple[Posed, Stage, Counts]) -> Numbers:
    posed, stages, taken = parameters

    def retrace(kinks: tuple[Array, Array], _: Index, stage: Stage) -> tuple[tuple[Array, Array], Numbers]:
        kinked, closing = stage.kinked._replace(place=kinks[0], angle=kinks[1]), stage.closing
        z = implicit_root(_residual, _Jacobian, stage.numbers.z, (posed, kinked, closing))
        found = loaded(posed, kinked, z)
        sites = {name: getattr(closing, name).polished(posed, found.pieces) for name in ("site", "peaks", "companions")}
        numbers, after = closed(posed, kinked, z, found, closing._replace(**sites))
        return (after.place, after.angle), numbers

    stages = lax.stop_gradient(stages)
    first = stages.numbers.place[0], stages.numbers.angle[0]
    return scan_first(taken, retrace, first, stages, length=len(stages.sign), reversible=True)[1]


def _residual(z: Vector, parameters: tuple[Posed, Kinked, Closing]) -> Vector:
    """But for a constant in the last row, which no derivative sees."""
    posed, kinked, closing = parameters
    kind, site, left, right = closing.kind, closing.site, closing.left, closing.right
    found = loaded(posed, kinked, z)
    last = jnp.where(kind == YIELDS, site.polished(posed, found.pieces).margin(posed, found.pieces), z[-1])
    if posed.rules.feel_axial_force:
        change = jax.jvp(
            lambda own: loaded(posed, kinked, own, jnp.where(kind == BUCKLES, z, own)).rows,
            (z,),
            (jnp.append(right, 0.0),),
        )[1]
        last = jnp.where(kind >= FOLDS, left @ change, last)
    return jnp.append(found.rows, last)


class _Jacobian:
    def __init__(self, z: Vector, parameters: Any) -> None:
        self._matrix = jax.jacfwd(functools.partial(_residual, parameters=parameters))(z)
        self._factors = lapack.lu(lax.stop_gradient(self._matrix))

    def times(self, vector: Vector, /) -> Vector:
        return self._matrix @ vector

    def solve(self, vector: Vector, /) -> Vector:
        return self._factors.solve(vector[:, None])[:, 0]
