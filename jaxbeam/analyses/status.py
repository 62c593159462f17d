"""How an analysis ended."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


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

    @property
    def message(self) -> str:
        """What happened, and what to change."""
        return _MESSAGES[self]


def has_numbers(status: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    return (status == Status.OK) | (status == Status.UNSTABLE)


def first_ending(
    status: Int[Array, "*batch"], running: int, endings: list[tuple[Bool[Array, "*batch"], Status]]
) -> Int[Array, "*batch"]:
    """Where `status` is still `running`, the first of the endings that has happened."""
    for happened, ending in endings:
        status = jnp.where((status == running) & happened, ending, status)
    return status


def poison(status: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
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
    Status.CRUSHED: "A member is compressed to zero length. Check the units of its loads and of E and A.",
}
