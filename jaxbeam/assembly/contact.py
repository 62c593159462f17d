"""The state of all that may let go: one-way supports, tensionless foundations, ties and struts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.loaded_member import NOWHERE
from jaxbeam.model.frame import Layout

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
        released = jnp.zeros((3 * layout.dimension - 3, len(layout.nodes)), bool)
        none = jnp.zeros(len(layout.members), bool)
        edges = jnp.full((most_edges * ("tensionless" in layout.fields), len(layout.members)), NOWHERE)
        return Contact(released, none, none, edges, jnp.array(False))

    @property
    def has_let_go(self) -> Bool[Array, ""]:
        return self.released.any() | self.slack.any() | self.starts_lifted.any() | (self.edges < 1).any()


def has_contact(layout: Layout) -> bool:
    return not layout.fields.isdisjoint(("tensionless", "one_way", "slackens"))
