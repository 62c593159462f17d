"""The events of plastic hinges, each as a margin that falls to zero, and what each does to the hinges."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.propagation import Segment
from jaxbeam.model.frame import Layout
from jaxbeam.numerics.arrays import Counts, Lanes, Mask
from jaxbeam.solvers.arc_length.metric import InternalVariables
from jaxbeam.solvers.plasticity.pushover.equations import CURVATURE, DRAG, HingedFrame, Sections
from jaxbeam.solvers.plasticity.pushover.hinges import (
    INSET,
    SAME,
    BySlot,
    Edges,
    Ends,
    Hinges,
    end_positions,
    from_twin,
    outwards,
    placed,
    rotation_near,
    with_inheritance,
)
from jaxbeam.solvers.plasticity.pushover.sections import SPARE, WeakestSection
from jaxbeam.solvers.plasticity.pushover.strength import Demand, Strength

_REACH = 0.15  # of an interval: a peak so near to a hinge is that hinge's own
# The slope of the margin at which a hinge leaves its station. So between two point loads a second hinge forms first.
_DEPARTS = 1e-6
_BESIDE = 1e-5  # a station so near to a travelling hinge needs no step of its own
_OTHER_SIDE = 1e3  # keeps a hinge from leaving on the side of a point load that has not yielded
AT_YIELD = 1e-7  # a margin that is zero
SQUASHED = 1e-6  # the `Demand.reduction` of such a section


class Sites(NamedTuple):
    """A number for each event that may happen."""

    yields: Float[Array, "3 sign member *lanes"]  # at the start, at the end and inside; for a negative moment first
    leaves_end: Ends
    leaves_station: Edges
    turns_too_far: BySlot
    unloads: BySlot
    travels: Edges  # to a station, or as far as it may in a step

    def rows(self) -> Float[Array, "site member *lanes"]:
        return jnp.concatenate([a.reshape(-1, *self.unloads.shape[1:]) for a in self])

    def like(self, rows: Array) -> "Sites":
        sizes = np.cumsum([a.size // rows[0].size for a in self])
        return Sites(*(part.reshape(a.shape) for a, part in zip(self, jnp.split(rows, sizes[:-1]), strict=True)))

    def chosen(self, event: Counts) -> "Sites":
        """Which is the `event`: an index into all sites of all members, or −1."""
        shape = self.rows().shape
        index = np.arange(shape[0] * shape[1]).reshape(*shape[:2], *[1] * (len(shape) - 2))
        return self.like(index == event)

    @staticmethod
    def spare(hinges: Hinges) -> "Sites":
        slots, edges = jnp.full_like(hinges.sign, SPARE), jnp.full_like(hinges.edges, SPARE)
        return Sites(jnp.stack([slots[:2]] * 3), slots[:2], edges, slots, slots, edges)


class Survey(NamedTuple):
    """Of all sections, at one point of the path."""

    margins: Sites  # but for those that need the path's tangent
    weakest: WeakestSection
    reduction: Float[Array, "3 sign member *lanes"]  # of the plastic moment, by the axial force
    reduction_at_slots: BySlot
    end_signs: Ends  # of the hinge at each end, in whichever slot or member it is
    axial: Ends


class ElasticSections(NamedTuple):
    """The sections that are no part of a hinge that yields."""

    frame: HingedFrame
    variables: InternalVariables

    def margins(self, margin: Lanes, xi: Lanes, is_peak: Mask) -> Lanes:
        """Of sites on a first axis, and for each sign on the second."""
        hinges, strength, structure = self.frame.hinges, self.frame.strength, self.frame.structure_at(jnp.zeros(()))
        ends, sign = jnp.stack([end_positions(strength.Mp)] * 2), outwards(margin[0])
        edges, trails = (jnp.concatenate([ends, a], axis=1) for a in (self.variables.positions, hinges.extent))
        is_free, is_peak = jnp.concatenate([ends < 0, hinges.is_free], axis=1), is_peak[:, :, None, None]
        beyond, past_trail = (outwards(edges) * (xi[:, :, None, None] - a) for a in (edges, trails))
        # The moment in a trail is not exact, and may seem to have a peak.
        beyond = jnp.where(is_peak, jnp.minimum(beyond, past_trail), beyond)
        near = jnp.where(is_free | is_peak, _REACH / self.frame.mesh.intervals, 10 * SAME)
        covers = ((beyond < near).all(axis=2) | strength.bars) & (hinges.sign == sign[:, None])
        if strength.hardening is not None:
            positions = xi.reshape(-1, *strength.Mp.shape)
            rotation = rotation_near(structure.layout, strength, hinges, self.variables.angles, positions)
            margin = strength.hardened(margin, sign, rotation.reshape(xi.shape))
        return jnp.where(covers.any(axis=2), SPARE, margin)

    def observe(self, beam: Beam, weakest: WeakestSection, segment: Segment) -> WeakestSection:
        stations = self.frame.hinges.stations(beam)
        return weakest.update(beam, self.frame.strength, stations, self.margins, segment)


def survey(frame: HingedFrame, sections: Sections, weakest: WeakestSection) -> Survey:
    (on_ends, on_edges, from_ends, from_edges, axial), variables = frame.readings(sections), sections.variables
    structure, strength, hinges = frame.structure_at(sections.factor), frame.strength, frame.hinges
    layout, ends = structure.layout, end_positions(strength.Mp)
    sign, own = outwards(ends), jnp.sign((hinges.at_ends() * hinges.sign).sum(axis=1))
    by_sign = Demand(*(a[:, None] for a in on_ends)).margin(sign)
    xi = jnp.broadcast_to(ends[:, None], by_sign.shape)
    yields = jnp.concatenate([ElasticSections(frame, variables).margins(by_sign, xi, xi < 0), weakest.margin[None]])
    twin = from_twin(layout, own)
    is_shared = (own == 0) & (abs(jnp.where(twin > 0, yields[:2, 1], yields[:2, 0])) < AT_YIELD)
    end_signs = jnp.where(is_shared, twin, hinges.sign[:2])
    leaves_end = jnp.where(end_signs == 0, SPARE, _DEPARTS - sign * from_ends.margin(end_signs))

    sides, way = on_edges.margin(hinges.sign[2:]), outwards(hinges.edges)
    rises, clearance = way * from_edges.margin(hinges.sign[2:]), hinges.clearance(structure.beam)
    travel = hinges.travel(variables)
    arrives = _DEPARTS + rises + DRAG * travel + CURVATURE * (clearance - travel)
    leaves = _DEPARTS + rises + _OTHER_SIDE * jnp.maximum(sides - sides[::-1], 0.0)
    is_inside = jnp.where(way > 0, 1 - hinges.edges, hinges.edges) > SAME
    stands = ~hinges.is_free & (hinges.sign[2:] != 0) & is_inside & ~strength.bars
    margins = Sites.spare(hinges)._replace(travels=jnp.where(clearance > _BESIDE, arrives, SPARE))
    margins = margins._replace(yields=yields, leaves_end=leaves_end, leaves_station=jnp.where(stands, leaves, SPARE))
    if strength.rotation_limit is not None:
        spare = 1 - abs(variables.angles + hinges.inherited) / strength.rotation_limit
        margins = margins._replace(turns_too_far=jnp.where((hinges.sign != 0) & ~strength.bars, spare, SPARE))

    reduction = jnp.concatenate([on_ends.reduction[:, None] + 0 * by_sign, weakest.reduction[None]])
    at_slots = jnp.concatenate(
        [on_ends.reduction, jnp.where(sides[1] < sides[0], on_edges.reduction[1], on_edges.reduction[0])]
    )
    return Survey(margins, weakest, reduction, at_slots, end_signs, axial)


class Switch(NamedTuple):
    hinges: Hinges
    formed: Bool[Array, "slot member *lanes"]
    lacks_slot: Mask


def switched(layout: Layout, strength: Strength, hinges: Hinges, found: Survey, event: Sites) -> Switch:
    """The hinges after the event that is marked."""
    ends = end_positions(strength.Mp)
    signs = (outwards(ends) * event.yields).sum(axis=1)
    leaving = event.leaves_end * found.end_signs
    vacated = event.leaves_end | (from_twin(layout, 1.0 * event.leaves_end) != 0)
    # A section that is squashed reaches yield with the other sign too, and its hinge stays as it is.
    at_ends = (signs[:2] != 0) & (hinges.sign[:2] == 0) & ~strength.bars
    sign = jnp.where(event.unloads | (hinges.at_ends() & vacated[:, None]).any(axis=0), 0.0, hinges.sign)
    new = hinges._replace(sign=sign.at[:2].add(signs[:2] * at_ends), is_free=hinges.is_free | event.leaves_station)

    from_ends = leaving + signs[:2] * strength.bars
    xi = (event.yields[2] * found.weakest.xi + abs(from_ends) * jnp.clip(ends, INSET, 1 - INSET)).sum(axis=0)
    is_free = (event.yields[2] & found.weakest.is_peak | event.leaves_end).any(axis=0) & ~strength.bars
    inside = signs[2] + from_ends.sum(axis=0)
    new, taken = placed(new, strength, inside, xi, is_free)
    formed = jnp.concatenate([at_ends, taken])
    reduction = (event.yields * found.reduction).sum(axis=(0, 1)) + (event.leaves_end * found.reduction[:2, 0]).sum(
        axis=0
    )
    reduction = jnp.where(formed, reduction, jnp.where(hinges.sign != 0, found.reduction_at_slots, hinges.reduction))
    new = with_inheritance(layout, strength, new, formed)._replace(reduction=reduction)
    return Switch(new, formed, ((inside != 0) & ~taken.any(axis=0)).any(axis=0))
