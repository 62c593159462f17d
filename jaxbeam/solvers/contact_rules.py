"""The rules of the active-set method, for any discretisation: what lets go, what lands, and where the edges go."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.contact import ROUNDING, Contact, Edges
from jaxbeam.elements.loaded_member import NOWHERE
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.numerics.brackets import bracketed_root

_STILL = 1e-7  # a move of an edge, over the narrowest stretch; the error is its square
_NARROWEST = 1e-3  # the stretch that this is held against, at the least

# From positions along the members to the gaps along the undeformed local y, and their rates with the position.
Gap = Callable[[Float[Array, "point member"]], tuple[Array, Array]]


class Margins(NamedTuple):
    """A *pull* is a force of the sign that a contact cannot carry. A *gap* is positive while it is clear."""

    support_pulls: Float[Array, "dof node"]
    support_gaps: Float[Array, "dof node"]
    member_pulls: Float[Array, " member"]
    member_gaps: Float[Array, " member"]
    force: Float[Array, ""]  # the largest in the frame
    motion: Float[Array, ""]


def most_rounds(layout: Layout) -> int:
    return 200 + 4 * (len(layout.supports) + int(layout.given("members", "slackens").sum()))


def exchanged(contact: Contact, margins: Margins, together: Bool[Array, ""] | int) -> Contact:
    """All that penetrates lands. All that pulls lets go `together`; or else the hardest pull, if nothing has landed."""

    def joined(supports: Array, members: Array) -> Array:
        return jnp.append(supports, members)

    is_clear = joined(contact.released, contact.slack)
    pulls = jnp.where(is_clear, 0.0, joined(margins.support_pulls, margins.member_pulls))
    lands = is_clear & (joined(margins.support_gaps, margins.member_gaps) < -ROUNDING * margins.motion)
    is_hardest = (jnp.arange(pulls.size) == pulls.argmax()) & ~lands.any()
    leaves = (pulls > ROUNDING * jnp.maximum(margins.force, abs(pulls).max())) & (is_hardest | (together != 0))
    released, slack = jnp.split((is_clear & ~lands) | leaves, [contact.released.size])
    return contact._replace(released=released.reshape(contact.released.shape), slack=slack)


def changes(one: Contact, other: Contact) -> Int[Array, ""]:
    return (one.released != other.released).sum() + (one.slack != other.slack).sum()


def is_same(one: Contact, other: Contact) -> Bool[Array, ""]:
    return changes(one, other) == 0


def sampled_edges(gap: Gap, samples: int, most: int, members: int) -> Edges:
    """By samples of the gap and Newton's method. A gap of mere rounding is contact."""
    gaps = gap(jnp.asarray(np.linspace(0, 1, samples + 1)[:, None] * np.ones(members)))[0]
    level = ROUNDING * abs(gaps).max()
    lifted = gaps > level
    turns = lifted[1:] != lifted[:-1]
    cell = jnp.argsort(~turns, axis=0, stable=True)[:most]
    cell = jnp.pad(cell, ((0, most - len(cell)), (0, 0)))
    at_ends = [jnp.take_along_axis(gaps, cell + i, axis=0) - level for i in range(2)]

    def above_level(positions: Array) -> tuple[Array, Array]:
        value, slope = gap(positions)
        return value - level, slope

    positions = bracketed_root(above_level, (cell / samples, (cell + 1) / samples), at_ends)
    edges = jnp.where(jnp.arange(most)[:, None] < turns.sum(axis=0), positions, NOWHERE)
    return Edges(lifted[0], edges, turns.sum(axis=0))


def with_edges(frame: Frame, contact: Contact, found: Edges) -> tuple[Contact, Bool[Array, ""], Bool[Array, ""]]:
    """Also whether the edges are where they were, and whether a member has more of them than the capacity."""
    lifts = frame.members.given("tensionless")
    starts_lifted, edges = found.starts_lifted & lifts, jnp.where(lifts, found.positions, NOWHERE)
    widths = jnp.diff(jnp.minimum(edges, 1.0), axis=0, prepend=0.0, append=1.0)
    narrowest = jnp.maximum(jnp.where(widths > 0, widths, 1.0).min(axis=0), _NARROWEST)
    is_still = (starts_lifted == contact.starts_lifted).all() & (abs(edges - contact.edges) <= _STILL * narrowest).all()
    return (
        contact._replace(starts_lifted=starts_lifted, edges=edges),
        is_still,
        (found.number * lifts > len(edges)).any(),
    )
