"""One Newton iteration towards the path, on a plane across it or at the goal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.analyses.large_displacement import meshing
from jaxbeam.analyses.large_displacement.linearising import linearise
from jaxbeam.analyses.path.metric import Point, Ruler
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns
from jaxbeam.elements.elastica.gauge import Gauge
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide


class Iterate(NamedTuple):
    point: Point  # corrected
    rate: Point  # with the load factor
    mode: Unknowns  # the softest
    softness: Lanes
    pure: Mask
    negatives: Counts
    correction: Lanes  # relative
    gauge: Gauge
    crowding: Lanes  # by member
    gaps: Lanes


def iterate(
    structure_at: Callable[[Lanes], Structure],
    trial: Point,
    mode: Unknowns,
    mesh: Mesh,
    constraint: Callable[[Point], Lanes],
    wanted: Lanes,
    tolerance: Lanes,
) -> Iterate:
    """Bring the linear `constraint` to `wanted`. The same solve takes one step of inverse iteration on `mode`."""
    tangent, residuals, gauge = linearise(structure_at, trial.factor, trial.unknowns, mesh, reversible=False)
    beam, axes = tangent.structure.beam, Unknowns(2, 1, 1)  # pyright: ignore[reportArgumentType]
    ruler, zero = Ruler(beam, mesh.intervals), jnp.zeros_like(trial.factor)
    cases = jax.tree.map(
        lambda a, b, axis: jnp.concatenate([a, jnp.expand_dims(b, axis)], axis), residuals, ruler.pushed(mode), axes
    )
    changes, negatives = tangent.cancel(cases)
    mend, rate, softer = (jax.tree.map(lambda a, axis, i=i: jnp.take(a, i, axis), changes, axes) for i in range(3))

    mend, rate = Point(mend, zero), Point(rate, zero + 1)
    mend = mend.plus((wanted - constraint(trial) - constraint(mend)) / constraint(rate), rate)
    correction = _relative(ruler, mend.unknowns, trial.plus(1.0, mend).unknowns)
    softness = divide(ruler.work(mode, softer), ruler.work(softer, softer))
    pure = softness * ruler.work(mode, softer) > (1 - 1e-5) * ruler.work(mode, mode)
    crowding = meshing.crowding(beam, gauge, mesh, tolerance)
    return Iterate(
        trial.plus(1.0, mend),
        rate,
        ruler.normal(softer),
        softness,
        pure,
        negatives,
        correction,
        gauge,
        crowding,
        residuals.starts,
    )


def _relative(ruler: Ruler, change: Unknowns, state: Unknowns) -> Lanes:
    """A straight column has next to no motion, and a frame that settles no force. Each has the other's rounding."""
    rod, motion = ruler.beam.rod, ruler.sizes(state).max(0)
    force = ruler.force(state).max(0) + 1e-6 * (rod.EA + rod.EI / ruler.beam.length**2) * motion
    turns = divide(ruler.sizes(change), motion + 1e-4 * jnp.minimum(1.0, ruler.thrust(state)))
    return jnp.maximum(turns, divide(ruler.force(change), force)).max(0)
