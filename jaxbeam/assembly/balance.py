"""The checks that rounding has not spoiled a result: its joints balance, and an eigenpair leaves no residual."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, NumberTable, load_weights
from jaxbeam.numerics.arrays import Number, namespace
from jaxbeam.results.status import Status, has_numbers

# The force that a joint may lack, as a fraction of the greatest force in the frame.
IMBALANCE = 1e-5
# Past this ratio of two members' bending stiffnesses, the softer is lost in their sum.
_LOST = 1e15


def require_accuracy(status: Int[Array, ""], is_accurate: Bool[Array, ""]) -> Int[Array, ""]:
    """The status of a result that would have numbers, but is not `is_accurate`."""
    return jnp.where(has_numbers(status) & ~is_accurate, Status.ILL_CONDITIONED, status)


def require_reliable_pivots(frame: Frame, status: Int[Array, ""], *claims: Status) -> Int[Array, ""]:
    """Some endings, such as `BUCKLED`, rest on the signs of pivots alone, and have no residual to check."""
    claimed = jnp.any(status == np.array(claims))
    return jnp.where(claimed & has_lost_stiffness(frame), Status.ILL_CONDITIONED, status)


def has_lost_stiffness(frame: Frame) -> Bool[Array, ""]:
    bending = jax.lax.stop_gradient(_bending_stiffness(frame))
    return 12 * bending.max() > _LOST * bending.min()


def is_balanced(frame: Frame, residuals: tuple[Array, ...], carried: tuple[Array, ...], factor: Number = 1.0) -> Array:
    """Whether the `residuals`, the forces and moments that the joints lack, are small beside those `carried`.

    A frame may carry next to nothing, so its loads at the load `factor` count too, and so do the forces that would bend
    its softest member as far as its settlements and temperatures move it. Rounding is never held against rounding.
    """
    frame, residuals, carried, factor = jax.lax.stop_gradient((frame, residuals, carried, factor))
    size = geometry.extent(frame)

    def force(pair: tuple[Array, ...]) -> Array:
        return abs(pair[0]).max(initial=0.0) + abs(pair[1]).max(initial=0.0) / size

    return force(residuals) <= IMBALANCE * (force(carried) + greatest_load(frame, abs(factor)))


def greatest_load(frame: Frame, factor: Number = 1.0) -> Array:
    size = geometry.extent(frame)
    softest = (frame.members["E"] * frame.members["I"]).min() / size**3
    length = geometry.lengths(frame)[geometry.owners(frame.layout.line_loads)]
    at_points = {"f": 1.0, "m": 1 / size}
    along = {"q": length, "m": length / size, "stretch": softest * length, "bend": softest * length * size}
    sizes = _as_forces(frame.nodes, {"settle.u": softest * factor, "settle.r": softest * size * factor})
    for table, units in zip(frame.loads, (at_points, at_points, along), strict=True):
        weights = load_weights(getattr(frame.layout, table.name), factor)
        sizes += [weights * force for force in _as_forces(table, units)]
    return abs(jnp.concatenate([jnp.zeros(1), *sizes])).max()


def _as_forces(table: NumberTable, units: dict[str, Any]) -> list[Float[Array, " row"]]:
    """Each column that starts with a key of `units`, times its unit."""
    loads = [name for name in table.columns if name not in ("follower", "mass")]
    return [table[name] * unit for start, unit in units.items() for name in loads if name.startswith(start)]


def _bending_stiffness(frame: Frame) -> Float[Array, " member"]:
    return frame.members["E"] * frame.members["I"] / geometry.lengths(frame) ** 3


def conditioning_advice(frame: Frame) -> str:
    """The likely cause of a result that rounding has spoiled, or of an iteration that does not converge."""
    members, bending = frame.members, _bending_stiffness(frame)
    stiffness = namespace(frame.numbers).maximum(members["E"] * members["A"] / geometry.lengths(frame), 12 * bending)
    if (ratio := stiffness.max() / bending.min()) < 1e8:
        return "Look for a spring that is nearly zero or nearly rigid, and for a frame that is nearly a mechanism."
    stiffest = frame.describe("members", int(stiffness.argmax()))
    return (
        f"The stiffest part, {stiffest}, is {ratio:.0e} times as stiff as the softest is in bending. Lower its A or I "
        "or, if it is very short, merge it with its neighbour. Look for a spring that is nearly zero, too."
    )
