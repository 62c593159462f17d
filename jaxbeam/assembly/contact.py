"""The state of all that may let go: one-way supports, tensionless foundations, ties and struts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.loaded_member import NOWHERE
from jaxbeam.model.frame import Layout
from jaxbeam.numerics.arrays import divide

ROUNDING = 1e-10  # a gap or a pull, over the largest displacement or force


class Edges(NamedTuple):
    """Where the gap under each member opens or closes."""

    starts_lifted: Bool[Array, "member *lanes"]
    positions: Float[Array, "edge member *lanes"]  # ascending, and then `NOWHERE`
    number: Int[Array, "member *lanes"]  # which may be more than are listed


class Contact(NamedTuple):
    released: Bool[Array, "dof node"]
    slack: Bool[Array, " member"]
    starts_lifted: Bool[Array, " member"]
    edges: Float[Array, "edge member"]  # the positions at which a member leaves or meets its foundation, ascending
    loose: Bool[Array, ""]  # the frame is falling on something else

    @staticmethod
    def closed(layout: Layout, most_edges: int) -> "Contact":
        released, none = (
            jnp.zeros((3 * layout.dimension - 3, len(layout.nodes)), bool),
            jnp.zeros(len(layout.members), bool),
        )
        edges = jnp.full((most_edges * ("tensionless" in layout.fields), len(layout.members)), NOWHERE)
        return Contact(released, none, none, edges, jnp.array(False))

    @property
    def has_let_go(self) -> Bool[Array, ""]:
        return self.released.any() | self.slack.any() | self.starts_lifted.any() | (self.edges < 1).any()


def edge_in_cell(gap: Callable[[Array], tuple[Array, Array]], cell: Any, gaps: Any, beyond: Any = (0, 0)) -> Array:
    """The root of the `gap`, which comes with its slope, by Newton's method from the secant.

    `cell` and `gaps` are the positions and the gaps at the two ends. The root may lie so far `beyond` each.
    """
    (low, high), (before, after) = cell, gaps

    def improve(_: int, at: Array) -> Array:
        return jnp.clip(at - divide(*gap(at)), low - beyond[0], high + beyond[1])

    return lax.fori_loop(0, 4, improve, low + (high - low) * jnp.clip(divide(before, before - after), 0, 1))


def has_contact(layout: Layout) -> bool:
    return not layout.fields.isdisjoint(("tensionless", "one_way", "slackens"))
