"""Lead times, which let an explicit series take long steps while hinges travel.

The motion of a hinge may be a stiff differential equation. Where the moment is nearly uniform, as in a column that only
its own weight bends, a hinge relaxes almost at once to the position at which it keeps the shear from changing, and then
drifts with that position. An explicit series can take no step longer than the relaxation time, however slow the drift.
So such a hinge turns a little ahead of its peak: where the peak will be after the *lead time* τ. That adds τ to the
relaxation time, as the backward Euler method does.

Equilibrium and the yield condition stay exact, and so does the collapse factor. The moments on the way err by the lead
times their curvature, which `_MOMENT_ERROR` bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide, leading
from jaxbeam.solvers.plasticity.slots import BySlot

_PATIENCE = 10  # steps in a row without an event, before any hinge is given a lead
_MOST_IDLE = 6
_MOMENT_ERROR = 1e-5  # in plastic moments
_FLAT = 0.03  # a curvature of the moment over a piece, in plastic moments
_LONGEST_LEAD = 1e-2  # of the piece
_NO_STEP = 1e-3  # of the lead time


class LeadControl(NamedTuple):
    """What the steps so far ask of the lead time."""

    uneventful: Counts  # steps in a row with no event
    idle: Counts  # steps in a row that an event cut to next to nothing
    lead_time: Lanes  # the longest that is of use

    @staticmethod
    def first(zero: Counts) -> "LeadControl":
        return LeadControl(zero, zero, 0.0 * zero)

    def after(self, size: Lanes, has_event: Mask) -> "LeadControl":
        uneventful = jnp.where(has_event, 0, self.uneventful + 1)
        idle = jnp.where(has_event & (size < _NO_STEP * self.lead_time), self.idle + 1, 0)
        grows = (uneventful >= _PATIENCE) | ((uneventful > 0) & (self.lead_time > 0))
        longer = jnp.maximum(self.lead_time, jnp.clip(2 * self.lead_time, 2 * size, 100 * size))
        # Leads can send the choice of hinges round in a circle. Without them it always ends.
        return LeadControl(uneventful, idle, jnp.where(grows, longer, self.lead_time) * (idle < _MOST_IDLE))


class Travel(NamedTuple):
    """The hinges' speeds, and what their leads add to the other rates."""

    speed: BySlot
    swept: BySlot
    rotation: BySlot
    shear: BySlot


class Drift(NamedTuple):
    """The travelling hinges at the start of a step. Each moves so that `curvature` × speed makes up for `imbalance`."""

    imbalance: BySlot  # the rate at which the slope of the moment falls there
    curvature: BySlot  # of the moment, and zero for a hinge that does not travel
    Mp: BySlot
    rotation: BySlot

    @property
    def is_flat(self) -> Mask:
        return abs(self.curvature) < _FLAT * self.Mp


def leading_travel(
    drift: Drift, lead_time: Lanes, respond: Callable[[BySlot], tuple[BySlot, BySlot, BySlot]]
) -> Float[Array, "slot 4 slot *lanes"]:
    """The `Travel` for a unit of imbalance at each hinge.

    `respond` gives the turn, the shear and the imbalance that a rate of swept rotation causes.
    """
    count = len(drift.rotation)
    unit = leading(jnp.eye(count), drift.rotation[None]) + jnp.zeros_like(drift.rotation)
    turn, shear, imbalance = jax.vmap(respond)(unit)
    travels = drift.curvature != 0

    def speeds(lead_times: BySlot, imbalances: Float[Array, "case slot *lanes"]) -> Float[Array, "case slot *lanes"]:
        lead = lax.stop_gradient(drift.rotation * lead_times)
        matrix = unit * jnp.where(travels, drift.curvature, 1.0) - lead[:, None] * imbalance * travels
        matrix, right = (jnp.moveaxis(a, (0, 1), (-1, -2)) for a in (matrix, imbalances * travels))
        return jnp.moveaxis(lapack.lu(matrix).solve(right), (-1, -2), (0, 1))

    restoring = jnp.maximum((unit * imbalance).sum(0) * drift.rotation, 0.0) * travels
    relaxation = divide(abs(drift.curvature), restoring)
    wanted = jnp.maximum(lead_time - 3 * relaxation, 0.0) * (restoring > 0)
    alone = jnp.minimum(wanted, _within_error(drift, relaxation, divide(abs(drift.imbalance), restoring)))
    # Hinges in flat moments move each other's resting positions, so they are judged together.
    offset = abs(speeds(jnp.where(drift.is_flat, wanted, alone), drift.imbalance[None])[0]) * (relaxation + wanted)
    together = jnp.minimum(wanted, _within_error(drift, relaxation, offset))
    lead_times = lax.stop_gradient(jnp.where(drift.is_flat, together, alone))
    speed = speeds(lead_times, unit)
    swept = speed * lax.stop_gradient(drift.rotation) * lead_times
    return jnp.stack([speed, swept, *(jnp.einsum("ij...,jk...->ik...", swept, a) for a in (turn, shear))], axis=1)


def _within_error(drift: Drift, relaxation: BySlot, offset: BySlot) -> BySlot:
    """The longest lead times for hinges that are `offset` from their resting positions. One that is far has none.

    They are continuous in all that they depend on, so that the steps can be taken again.
    """
    # A hinge in a curved moment seldom needs a lead, and is held to less.
    error = jnp.where(drift.is_flat, _MOMENT_ERROR, 0.1 * _MOMENT_ERROR) * drift.Mp
    allowed = jnp.minimum(_LONGEST_LEAD, divide(error, abs(drift.curvature)))
    # The lead is offset × τ / (relaxation + τ).
    lead = jnp.clip((20 * allowed - offset) / 19, 0.0, offset)
    return jnp.where(lead < offset, relaxation * divide(lead, offset - lead), jnp.inf)
