"""How an analysis ended."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# The status of a search that has not ended. No result has it.
RUNNING = -1
# That of a valid space frame with a spin that nothing resists or loads, on its way to a linear solver.
IDLE_SPIN = -2


class Status(enum.IntEnum):
    """A result's `status` is an integer array that compares equal to one of these.

    The numbers of a result are valid under `OK` and `UNSTABLE`, and NaN under every other status.
    """

    OK = 0
    UNSTABLE = 1
    INVALID_MODEL = 2
    MECHANISM = 3
    LIMIT_POINT = 4
    NO_CONVERGENCE = 5
    UNRESOLVED = 6
    CRUSHED = 7
    BUCKLED = 8
    NO_MODES = 9
    NO_COLLAPSE = 10
    OVERLOADED = 11
    BUFFER_FULL = 12
    ABSENT = 13
    OVERTURNED = 14
    ILL_CONDITIONED = 15
    CLOSED_BRANCH = 16
    TRUNCATED = 17
    RESONANCE = 18
    OVERFLOW = 19

    @property
    def message(self) -> str:
        """What happened, and what to change."""
        return _MESSAGES[self]


def has_numbers(status: Int[Array, "*batch"] | Status) -> Any:
    return (status == Status.OK) | (status == Status.UNSTABLE)


def first_termination(
    status: Int[Array, "*batch"], terminations: Sequence[tuple[Bool[Array, "*batch"], Any]]
) -> Int[Array, "*batch"]:
    """Where `status` is still `RUNNING`, the first of the endings that has happened."""
    for happened, termination in terminations:
        status = jnp.where((status == RUNNING) & happened, termination, status)
    return status


def set_running(status: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The status with which a search sets out: only a design that is `OK` so far takes part."""
    return jnp.where(status == Status.OK, RUNNING, status)


def first_failure(status: Int[Array, "*batch"], *failures: tuple[Any, Any]) -> Int[Array, "*batch"]:
    """Where `status` is `OK`, the first of the failures that has happened. Each is a condition and its status."""
    for happened, failure in failures:
        status = jnp.where((status == Status.OK) & happened, failure, status)
    return status


def nan_if_failed(status: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """One, or NaN for a failure. As a factor it makes derivatives NaN too, where a `where` would make them zero."""
    return jnp.where(has_numbers(status), 1.0, jnp.nan)


_MESSAGES = {
    Status.OK: "Solved.",
    Status.UNSTABLE: "The state is unstable: the load has passed a bifurcation. "
    "Lower the load, or add a small imperfection to follow the buckled shape.",
    Status.INVALID_MODEL: "A number of the model is invalid. Run this design outside any transform to learn which.",
    Status.MECHANISM: "The structure is a mechanism. Run this design outside any transform to learn where.",
    Status.LIMIT_POINT: "The structure reaches a limit point before the full load. Lower the load, or stiffen it.",
    Status.NO_CONVERGENCE: "The iteration did not converge. Run this design outside any transform to learn more.",
    Status.UNRESOLVED: "A member needs more intervals than were compiled in. Raise max_intervals.",
    Status.BUCKLED: "The loads are above the buckling load. Lower them, or stiffen the structure.",
    Status.NO_MODES: "The model has fewer modes than were asked for: it lacks compression, or mass.",
    Status.NO_COLLAPSE: "No load factor makes a mechanism: the loads that it scales are carried without bending.",
    Status.OVERLOADED: "The constant loads alone make a mechanism. Lower them, or let the factor scale them.",
    Status.BUFFER_FULL: "The history is longer than the buffer that was compiled in. Raise max_steps.",
    Status.ABSENT: "The list that this belongs to is shorter. Compare the index with its size.",
    Status.OVERTURNED: "The structure lifts off its one-way supports or its foundation, or its ties or struts go "
    "slack, until too little holds it. Add weight, or something that acts both ways.",
    Status.ILL_CONDITIONED: "Rounding has spoiled the answer, as some part is too stiff or too short beside the rest. "
    "Run this design outside any transform to learn which.",
    Status.CLOSED_BRANCH: "The branch closes on itself without reaching the goal. Choose a goal that lies on it.",
    Status.TRUNCATED: "The response needs more modes than were compiled in. Raise max_modes.",
    Status.RESONANCE: "A frequency is at an undamped resonance, where no steady response exists. Add damping.",
    Status.OVERFLOW: "The motion is unstable, and grows until it overflows. Lower the loads, or end it sooner.",
    Status.CRUSHED: "A member is compressed to zero length. Check the units of its loads and of E and A.",
}
