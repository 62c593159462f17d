"""One Newton iteration towards the path, on a plane across it or at the goal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.analyses.large_displacement import meshing
from jaxbeam.analyses.large_displacement.linearising import linearise
from jaxbeam.analyses.large_displacement.measures import measure
from jaxbeam.analyses.path.metric import Point, Ruler
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns
from jaxbeam.elements.elastica.gauge import Gauge
from jaxbeam.numerics.arrays import Counts, Lanes, divide

# Truncation breaks a frame's symmetry, and more than this would turn its bifurcations into sharp bends.
TOLERANCE = 1e-11


class Iterate(NamedTuple):
    point: Point  # corrected
    rate: Point  # with the load factor
    mode: Unknowns  # the softest
    softness: Lanes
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
    both = jax.tree.map(lambda a, axis: jnp.stack([a, a], axis), mend.unknowns, axes)
    correction = measure(beam, mesh.intervals, zero, trial.unknowns, trial.unknowns, trial.unknowns, both).correction
    softness = divide(ruler.work(mode, softer), ruler.work(softer, softer))
    crowding = meshing.crowding(beam, gauge, mesh, TOLERANCE)
    return Iterate(
        trial.plus(1.0, mend),
        rate,
        ruler.normal(softer),
        softness,
        negatives,
        correction,
        gauge,
        crowding,
        residuals.starts,
    )
