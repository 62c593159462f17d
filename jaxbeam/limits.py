"""Sizes far above real use. Past them an input is refused at once, before it can fill the memory."""

from jaxbeam.errors import ModelError

MODEL_BYTES = 32 * 2**20
TABLE_BYTES = 256 * 2**20
NESTING = 32
MEMBERS = 100_000
LOADS = 1_000_000
COMBINATIONS = 10_000
TABLE_DESIGNS = 5_000_000
DESIGNS = 10**9

# Of the analyses' options that are counts.
COUNTS = {
    "modes": 500,
    "max_intervals": 2**16,
    "max_steps": 100_000,
    "max_states": 10_000,
    "starts": 100_000,
    "switch": 100_000,
}
OTHER_COUNTS = 10**9


def require_at_most(things: str, count: int, most: int) -> None:
    if count > most:
        raise ModelError(f"there are {count:,} {things}, and the limit is {most:,}.")
