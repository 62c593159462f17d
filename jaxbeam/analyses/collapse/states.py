"""The displaced frame, from its loads and the turns that its hinges have made."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.collapse.history import Turns
from jaxbeam.analyses.collapse.response import Loading, Response, loading, respond
from jaxbeam.analyses.collapse.sites import NO_SITE, PEAK, Sites
from jaxbeam.analyses.elastic.linearising import beam_of, linear_structure
from jaxbeam.analyses.joints import reactions
from jaxbeam.analyses.shooting.equations import Mesh, Structure
from jaxbeam.analyses.shooting.fields import Fields
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import poison
from jaxbeam.elements.beam import NOWHERE, Lines
from jaxbeam.elements.beam_column.hinged import Hinged, Kinks
from jaxbeam.elements.beam_column.simple_span import SimpleSpan, end_forces, simple_span
from jaxbeam.elements.packing import marked_beams
from jaxbeam.model import geometry
from jaxbeam.model.packing import Frame, load_cases
from jaxbeam.numerics.arrays import divide

# A trail shorter than this share of its member is a kink.
_NARROW = 1e-6


def loaded(structure: Structure, weights: Float[Array, " case"]) -> tuple[Structure, SimpleSpan]:
    structure = structure.scaled(*(weights @ load_cases(structure.layout)))
    return structure, simple_span(structure.beam)


def with_plastic(structure: Structure, span: SimpleSpan, plastic: Float[Array, "2 member"]) -> Loading:
    forces, strains = loading(structure, span)
    return Loading(forces, strains.at[1:].add(plastic))


def hinged_state(
    frame: Frame, status: Int[Array, ""], sites: Sites, weights: Float[Array, " case"], turns: Turns
) -> State:
    """`turns` has one axis, and those that do not count have no site."""
    site = jnp.where(turns.site == NO_SITE, sites.size, turns.site)

    def gathered(start: float, how: str, values: Array) -> Float[Array, "2 kind piece member"]:
        return getattr(jnp.full(sites.size, start).at[site], how)(values, mode="drop").reshape(sites.shape)

    angle, levered = gathered(0.0, "add", turns.angle), gathered(0.0, "add", turns.levered)
    low = gathered(NOWHERE, "min", jnp.minimum(turns.first, turns.last))
    high = gathered(-NOWHERE, "max", jnp.maximum(turns.first, turns.last))

    structure, span = loaded(linear_structure(frame), weights)
    plastic = jnp.stack([angle - levered, levered]).sum(axis=(1, 2, 3))
    response = respond(structure, jax.tree.map(lambda a: a[..., None], with_plastic(structure, span, plastic)))
    free, basic = Response(*(a[..., 0] for a in response))
    beam, joints = structure.beam, structure.joints
    at_ends, at_nodes = joints.displacements(frame.layout, free)
    at_ends = joints.turn_ends(frame.layout, at_ends, to_global=True)
    forces = end_forces(beam.tangent, beam.length, basic) + span.end_forces

    one = jnp.ones(len(beam.length), int)
    start, end = jnp.concatenate([at_ends[:3], -forces[:3]]), jnp.concatenate([at_ends[3:], forces[3:]])
    members = _hinged(frame, weights, angle, levered, low, high)
    return State(
        status=status,
        frame=frame,
        node_displacements=poison(status) * joints.to_global(at_nodes),
        fields=Fields(members, start[None], end, Mesh(one, one)),
        node_reactions=poison(status) * reactions(frame.layout, joints, at_nodes, forces),
        conservative=None,
    )


def _hinged(
    frame: Frame, weights: Float[Array, " case"], angle: Array, levered: Array, low: Array, high: Array
) -> Hinged:
    """A trail has the straight-line curvature with the right total and centre, which is exact on both sides of it."""
    members, used = angle.shape[-1], high >= low
    wide: Bool[Array, "2 kind piece member"] = high - low > _NARROW
    centre = jnp.where(angle != 0, jnp.clip(divide(levered, angle), low - _NARROW, high + _NARROW), low)
    first = jnp.where(
        used,
        geometry.share_of(jnp.where(wide | (jnp.arange(angle.shape[1]) < PEAK)[:, None, None], low, centre), 1.0),
        NOWHERE,
    )
    last = jnp.where(wide, high, NOWHERE)[:, PEAK:].reshape(-1, members)

    plain = beam_of(linear_structure(frame))
    theory = functools.partial(Hinged, theory=plain.theory, kinks=None, trails=None)  # pyright: ignore[reportArgumentType]
    beam, numbers = marked_beams(frame, theory, jnp.concatenate([first.reshape(-1, members), last]))
    opens, closes = numbers[: len(numbers) - len(last)], numbers[len(numbers) - len(last) :]

    width = jnp.where(wide, high - low, 0.0)
    slope = divide(12 * (levered - angle * (low + high) / 2), width**3 * beam.length)
    value = divide(angle, width * beam.length) - slope * width / 2
    value, slope, low, starts = (
        a[:, PEAK:].reshape(-1, members) for a in (value, slope, low, opens.reshape(angle.shape))
    )
    kinks = Kinks(jnp.where(wide, 0.0, angle).reshape(-1, members), opens)
    trails = Lines(value, slope, low, starts + 1, closes + 1, jnp.zeros_like(value))
    beam = dataclasses.replace(beam, kinks=kinks, trails=trails).scaled(*(weights @ load_cases(frame.layout)))
    return dataclasses.replace(beam, kinks=kinks, trails=trails)
