"""The tangent transfer of a rod in space, by `elements.extrapolation`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.elements.extrapolation import Extrapolation, extrapolated_transfer
from jaxbeam.elements.rod import Interval, StateRows
from jaxbeam.elements.space_rod.member import SpaceRod
from jaxbeam.elements.space_rod.series import RodState, rod_rates
from jaxbeam.numerics.arrays import Counts, Lanes, cross, leading
from jaxbeam.numerics.dense import contract, total
from jaxbeam.numerics.extrapolation import extrapolated_midpoint
from jaxbeam.numerics.rotations import Triple, spin_of

Columns = Float[Array, "row axis *lanes"]


def extrapolated_increment(
    rod_at: Callable[[Lanes], SpaceRod], factor: Lanes, start: StateRows, interval: Interval, how: Extrapolation
) -> Callable[[StateRows, Lanes], StateRows]:
    """The increment at the interval's end, from those of the state at its start and of the load factor."""
    rod = rod_at(factor)
    state, first, last = rod.state_at(start, interval.start), rod.axes(interval.start), rod.axes(interval.end)

    def reach(state: RodState, factor: Lanes) -> RodState:
        return extrapolated_transfer(_step, rod_at(factor), state, interval, how)

    def increment(push: StateRows, rise: Lanes) -> StateRows:
        turned = jnp.stack([cross(push[3:6], director) for director in first + state.change])
        end, change = jax.jvp(reach, (state, factor), (rod.state_with(push, turned), rise))
        return rod.rows_with(change, total(map(cross, last + end.change, change.change)) / 2)

    return increment


def _step(rod: SpaceRod, state: RodState, piece: Counts, xi: Lanes, dxi: Lanes, columns: Counts) -> RodState:
    section, loads = rod.over(piece, xi, dxi)
    rates, framed = functools.partial(rod_rates, section=section, loads=loads), (state, rod.axes(xi))
    return extrapolated_midpoint(rates, framed, dxi * rod.length, columns)[0]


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
