"""The state of the stepped search, and what one Newton iteration shows of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.analyses.collapse.stepped import judging
from jaxbeam.analyses.collapse.stepped.equations import Kinked, Loaded, Posed, Vector, linearised
from jaxbeam.analyses.collapse.stepped.stages import (
    FOLDS,
    Stage,
)
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Counts, divide

BACKWARDS = 1e-7  # a turn, over the greatest

Turns = Float[Array, " slot"]


class Trace(NamedTuple):
    status: Counts
    stages: Stage  # with a row for each
    taken: Counts
    unstable: Bool[Array, ""]
    turns: Turns  # of the mechanism
    least_margin: Float[Array, ""]


class Climb(NamedTuple):
    """Within a stage."""

    base: Vector  # the last equilibrium short of its end
    rate: Vector
    trial: Vector
    tries: Counts
    first: Bool[Array, ""]  # the trial is at the load at which the stage opened
    high: Float[Array, ""]  # a load beyond its end
    beyond: Counts  # the kind of closing that lies below that
    floor: Float[Array, "sign kind piece member"]  # the margins that were negative as it opened


class Search(NamedTuple):
    trace: Trace
    kinked: Kinked
    climb: Climb
    choosing: Bool[Array, ""]
    newest: Counts  # the slot of the hinge that opened the stage
    turns: Turns  # the last rates that had the right signs
    idling: Counts  # changes of the hinges since the load last rose
    iterations: Counts


class Point(NamedTuple):
    """What one iteration shows. `z` and `found` are corrected."""

    z: Vector
    found: Loaded
    rate: Vector
    rates: Loaded
    converged: Bool[Array, ""]
    definite: Bool[Array, ""]
    stable: Bool[Array, ""]
    pushed: Turns  # when the newest hinge turns under a fixed load
    nulls: Float[Array, "2 2 row"]  # for `FOLDS` and `BUCKLES`, the left and the right


def opened(z: Vector, floor: Array) -> Climb:
    return Climb(z, 0 * z, z, jnp.array(0), jnp.array(True), jnp.array(jnp.inf), jnp.array(FOLDS), 0 * floor)


def examine(posed: Posed, search: Search) -> Point:
    z, turns = search.climb.trial, posed.sections[1]
    found, slopes, held = linearised(posed, search.kinked, z)
    factors, size = lapack.lu(jnp.stack([slopes.rows[:, :-1], held[:, :-1]])), len(found.rows)
    arbitrary = np.random.default_rng(0).normal(size=size)
    causes = jnp.stack([-found.rows, -slopes.rows[:, -1], jnp.arange(size) == turns + search.newest, arbitrary], axis=1)
    rights = factors.solve(jnp.stack([causes, causes]))
    lefts = factors.solve_transposed(jnp.stack([causes, causes])[..., 3:])[..., 0]
    nulls = jnp.nan_to_num(jnp.stack([lefts, rights[..., 3]], axis=1))
    definite = judging.is_definite(posed, held[:, :-1])

    correction, rate = jnp.append(rights[0, :, 0], 0.0), jnp.append(rights[0, :, 1], 1.0)
    return Point(
        z=z + correction,
        found=jax.tree.map(lambda a, slope: a + slope @ correction, found, slopes),
        rate=rate,
        rates=jax.tree.map(lambda slope: slope @ rate, slopes),
        converged=abs(correction).max() <= 1e-7 * abs(z[:-1]).max(),
        definite=definite,
        stable=definite & (factors.determinant_sign.prod() > 0),
        pushed=rights[0, turns:, 2],
        nulls=divide(nulls, abs(nulls).max(axis=2, keepdims=True)),
    )


def turns_backwards(posed: Posed, point: Point) -> Bool[Array, " slot"]:
    return point.rate[posed.sections[1] : -1] < -1e-2 * BACKWARDS * abs(point.rate[:-1]).max()
