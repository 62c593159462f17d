"""A second transfer function for a rod in space, whose only use is its derivative.

Differentiating a Taylor series doubles each of its Cauchy products, for each of nine directions. Extrapolation needs
only the right side of the equations, and its order can follow the accuracy that an iterate is worth.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.elements.propagation import MOST_SEGMENTS, propagate
from jaxbeam.elements.rod import Interval, StateRows
from jaxbeam.elements.space_rod.member import ORDER, RodEstimate, SpaceRod
from jaxbeam.elements.space_rod.series import RodState, rod_rates
from jaxbeam.numerics.arrays import Counts, Lanes, cross, leading
from jaxbeam.numerics.dense import contract, total
from jaxbeam.numerics.extrapolation import MOST_COLUMNS, extrapolated_midpoint
from jaxbeam.numerics.rotations import Triple, spin_of

Columns = Float[Array, "row axis *lanes"]

_LONGEST_PHASE = 3.0  # of a step. Beyond it, two steps of a lower order are cheaper.
_LEAST_COLUMNS = 3  # fewer would miss what a slight curvature adds to the axial flexibility
_RADIUS = 11.0  # the phase at which extrapolation stops converging
_ROUGH = 1e-3  # an error of the tangent that does not slow Newton's first iterations


class Extrapolation(NamedTuple):
    steps: Counts  # in the interval
    columns: Counts


class _Step(NamedTuple):
    end: RodState


def extrapolation_for(estimate: RodEstimate, segments: Counts, tolerance: Lanes | float) -> Extrapolation:
    """From the error of the Taylor series on so many segments. If that meets the tolerance, the tangent does too.

    Each error is turned into the phase of the sine that would have it. The bounds are fitted to random rods, and hold
    to a factor of about ten.
    """
    count = jnp.maximum(segments, 1)
    errors = jnp.nan_to_num(jnp.stack([estimate.error, estimate.tangent_remainder]))
    phases = count * (math.factorial(ORDER) * errors / count) ** (1 / ORDER)
    steps = jnp.clip(jnp.ceil(phases[0] / _LONGEST_PHASE), 1, MOST_SEGMENTS)
    allowed = jnp.maximum(jnp.minimum(errors[0] ** 2 / tolerance, _ROUGH), tolerance)
    of_state, of_waves = jnp.log(allowed / 3) / jnp.log(phases / (_RADIUS * steps)) / 2
    # A flexibility starts with the cube of the length, so it has two orders less.
    columns = jnp.clip(jnp.ceil(jnp.maximum(of_state, of_waves + 1)), _LEAST_COLUMNS, MOST_COLUMNS)
    return Extrapolation(jnp.where(segments > 0, steps, 0).astype(int), columns.astype(int))


def extrapolated_increment(
    rod_at: Callable[[Lanes], SpaceRod], factor: Lanes, start: StateRows, interval: Interval, how: Extrapolation
) -> Callable[[StateRows, Lanes], StateRows]:
    """The increment at the interval's end, from those of the state at its start and of the load factor."""
    rod = rod_at(factor)
    state, first, last = rod.state_at(start, interval.start), rod.axes(interval.start), rod.axes(interval.end)

    def reach(state: RodState, factor: Lanes) -> RodState:
        loaded = rod_at(factor)
        expand = functools.partial(_step, loaded, how.columns)
        return propagate(loaded, state, interval._replace(segments=how.steps), expand=expand)[0]

    def increment(push: StateRows, rise: Lanes) -> StateRows:
        turned = jnp.stack([cross(push[3:6], director) for director in first + state.change])
        end, change = jax.jvp(reach, (state, factor), (rod.state_with(push, turned), rise))
        return rod.rows_with(change, total(map(cross, last + end.change, change.change)) / 2)

    return increment


def _step(rod: SpaceRod, columns: Counts, state: RodState, piece: Counts, xi: Lanes, dxi: Lanes) -> _Step:
    section, loads = rod.over(piece, xi, dxi)
    rates, framed = functools.partial(rod_rates, section=section, loads=loads), (state, rod.axes(xi))
    return _Step(extrapolated_midpoint(rates, framed, dxi * rod.length, jnp.where(dxi > 0, columns, 0))[0])


def rigid_turns(rod: SpaceRod, interval: Interval, start: StateRows, end: StateRows) -> tuple[Columns, Columns]:
    """The increments of both states when the interval turns about its start, forces and all, about each axis."""
    length, n = (interval.end - interval.start) * rod.length, rod.n_dof
    chord = length * rod.axes(interval.start)[0]
    if rod.material.curvature is not None:
        chord = spin_of(length * contract(rod.material.curvature[:, None], rod.start_axes), chord)
    spins = leading(np.eye(3), start[:, None]) + jnp.zeros_like(length)

    def turned(arm: Triple, state: StateRows) -> Columns:
        move, force, moment = (cross(spins, each[:, None]) for each in (arm, state[n : n + 3], state[n + 3 : n + 6]))
        warping = 0 * spins[: n - 6]
        return jnp.concatenate([move, spins, warping, force, moment, warping])

    return turned(0 * chord, start), turned(chord + end[:3] - start[:3], end)
