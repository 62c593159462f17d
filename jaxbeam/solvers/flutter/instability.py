"""What a search for the loss of stability finds."""

from typing import NamedTuple

from jaxtyping import Array, Inexact, Int

STABLE, DIVERGENCE, FLUTTER = range(3)


class Instability(NamedTuple):
    kind: Int[Array, ""]
    factor: Array  # if stable, the greatest that was searched
    omega: Array  # negative for a motion that grows without swinging
    right: Inexact[Array, " unknown"]
    left: Inexact[Array, " unknown"]
    status: Int[Array, ""]
