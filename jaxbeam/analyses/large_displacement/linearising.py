"""The residual of a deflected frame with its derivatives, by forward autodiff of the transfer functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.analyses.shooting.equations import Mesh, Station, Structure, Unknowns, gap, joint_residual
from jaxbeam.analyses.shooting.tangent import Tangent, node_stiffness
from jaxbeam.elements.beam import Beam
from jaxbeam.elements.cut import Cut
from jaxbeam.elements.elastica.gauge import Gauge
from jaxbeam.elements.marching import Stretch, interval, march
from jaxbeam.numerics.arrays import Lanes, leading
from jaxbeam.numerics.loops import Index, scan_first


class Linearisation(NamedTuple):
    tangent: Tangent
    residuals: Unknowns  # two cases: the residual, and its rate with the load factor
    gauge: Gauge


def linearise(
    structure_at: Callable[[Lanes], Structure],
    factor: Lanes,
    unknowns: Unknowns,
    mesh: Mesh,
    *,
    reversible: bool,
    into: Array | None = None,
) -> Linearisation:
    """`into` is a buffer for the transfers."""
    structure = structure_at(factor)

    def shoot(state: tuple[Station, Gauge], index: Index, start: Station) -> tuple[tuple, tuple[Array, Array]]:
        stretch = interval(structure.beam, index, *mesh)
        shot = _shoot(lambda f: structure_at(f).beam, factor, start, stretch, state[1], reversible=reversible)
        following, missed = gap(start, shot.reached, state[0], index < mesh.intervals)
        return (following, shot.gauge), (shot.matrix, jnp.stack([missed, shot.rate], axis=1))

    state, rows = (unknowns.end, Gauge.blank(structure.beam)), unknowns.starts
    (_, gauge), (transfers, gaps) = scan_first(
        mesh.intervals, shoot, state, rows, length=len(rows), reverse=True, reversible=reversible, into=(into, None)
    )
    at_joints = jax.jvp(lambda f: joint_residual(structure_at(f), unknowns), (factor,), (jnp.ones_like(factor),))
    misfit, imbalance = (jnp.stack(cases, axis=1) for cases in zip(*at_joints, strict=True))

    tangent = Tangent(structure, mesh.intervals, transfers, node_stiffness(structure, unknowns.free), reversible)
    return Linearisation(tangent, Unknowns(gaps, misfit, imbalance), gauge)


def jacobian(unknowns: Unknowns, parameters: tuple[Structure, Mesh]) -> Tangent:
    """Of `equations.residual`, for implicit differentiation."""
    structure, mesh = parameters
    return linearise(lambda _: structure, jnp.ones(()), unknowns, mesh, reversible=True).tangent


class _Shot(NamedTuple):
    """The transfer over one interval, with its derivatives."""

    reached: Station
    matrix: Float[Array, "6 6 member *lanes"]
    rate: Station  # with the load factor
    gauge: Gauge


def _shoot(
    beam_at: Callable[[Lanes], Beam], factor: Lanes, start: Station, stretch: Stretch, gauge: Gauge, *, reversible: bool
) -> _Shot:
    """`beam_at` gives the members at a load factor."""
    beam = beam_at(factor)
    # Without a foundation, moving the start moves the end alike: ux and uy need no tangent directions.
    trivial = 2 if beam.rod.foundation is None else 0

    def reach(start: Station, factor: Lanes) -> tuple[Station, Gauge]:
        loaded = beam_at(factor)
        end, seen = march(loaded, Cut(*start), stretch, lambda g, s: g.read(beam, s), gauge, reversible=reversible)
        return jnp.stack(end), seen

    def along(direction: Float[Array, "7"]) -> tuple[Station, Station, Gauge]:
        push = jnp.broadcast_to(leading(direction[:6], start), start.shape), jnp.full_like(factor, direction[6])
        return jax.jvp(reach, (start, factor), push, has_aux=True)

    # Nor does the load factor, if only the nodes are loaded.
    loaded = beam.is_loaded
    directions: Any = np.eye(7)[trivial : 6 + loaded]
    reached, columns, gauge = jax.vmap(along, out_axes=(None, 1, None))(directions)
    identity = jnp.broadcast_to(leading(np.eye(6, trivial), columns), (6, trivial, *start.shape[1:]))
    matrix = jnp.concatenate([identity, columns[:, : 6 - trivial]], axis=1)
    return _Shot(reached, matrix, columns[:, -1] if loaded else jnp.zeros_like(reached), gauge)
