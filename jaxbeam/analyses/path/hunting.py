"""Many equilibria at one load, by Newton's method from many starts.

The starts of a round are the lanes of one solve. The equilibria of earlier rounds are deflated, after Farrell,
Birkisson and Funke: the residual is multiplied by a factor with a pole at each, which only rescales Newton's step.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.large_displacement import meshing
from jaxbeam.analyses.large_displacement.linearising import linearise
from jaxbeam.analyses.path.metric import Point, Ruler
from jaxbeam.analyses.path.record import Entry
from jaxbeam.analyses.shooting.equations import Mesh, Station, Structure, Unknowns
from jaxbeam.elements.cut import Cut
from jaxbeam.elements.marching import MOST_SEGMENTS, interval, march
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, choose, divide
from jaxbeam.numerics.loops import Index, scan_first

_ITERATIONS = 60
_TOLERANCE = 1e-10
_SAME = 1e-5  # a distance between fingerprints
_BARREN = 2  # rounds in a row that find nothing
_MOST_ROUNDS = 24


class Found(NamedTuple):
    """The equilibria are on the last axis."""

    entries: Entry
    size: Int[Array, ""]  # may pass the room, which then was too little


class _Hunt(NamedTuple):
    structure: Structure  # with a lane for each start
    intervals: Counts
    force: Array  # the greatest

    @property
    def ruler(self) -> Ruler:
        return Ruler(self.structure.beam, self.intervals)

    def fingerprint(self, unknowns: Unknowns) -> Float[Array, "feature lane"]:
        """The members' ends, in numbers near one that whole turns leave alone."""
        beam, (ux, uy, rz, fx, fy, m) = self.structure.beam, jnp.stack([unknowns.starts[0], unknowns.end], axis=1)
        length, EI = beam.length[..., :1], beam.rod.EI[..., :1]
        moment = jnp.sqrt(self.force * EI) + EI / length
        parts = (
            ux / length.max(),
            uy / length.max(),
            jnp.cos(rz),
            jnp.sin(rz),
            fx / self.force,
            fy / self.force,
            m / moment,
        )
        return jnp.stack(parts).reshape(-1, rz.shape[-1]) / math.sqrt(2 * len(length))


def hunt(structure: Structure, intervals: Counts, force: Array, *, room: int, states: int, starts: int) -> Found:
    """The structure and its intervals are those of one design."""
    structure, intervals = jax.tree.map(
        lambda a: jnp.broadcast_to(a[..., None], (*a.shape, starts)), (structure, intervals)
    )
    task = _Hunt(structure, intervals, force)

    def another(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        found, number, barren = state
        entries, valid = _solve(task, _guesses(task, room, number), found)
        merged = _merged(task, found, entries, valid)
        return merged, number + 1, jnp.where(merged.size > found.size, 0, barren + 1)

    one = Entry(
        Point(Unknowns.zero(structure, room), jnp.ones(starts)), Mesh(intervals, intervals), jnp.zeros(starts, int)
    )
    empty = Found(jax.tree.map(lambda a: jnp.repeat(a[..., :1], states, axis=-1), one), jnp.zeros((), int))
    state = empty, jnp.zeros((), int), jnp.zeros((), int)
    found = lax.while_loop(lambda s: (s[2] < _BARREN) & (s[1] < _MOST_ROUNDS) & (s[0].size <= states), another, state)[
        0
    ]

    ends = found.entries.point.unknowns
    turning = (abs(ends.starts[0, 2]) + abs(ends.end[2])).sum(0)
    order = jnp.lexsort((turning, found.entries.negatives, np.arange(states) >= found.size))
    return found._replace(entries=jax.tree.map(lambda a: a[..., order], found.entries))


def _guesses(task: _Hunt, room: int, number: Array) -> Unknowns:
    """Each member is shot from a random state. Some starts are mild, as a taut member must be nearly straight."""
    beam, blank = task.structure.beam, Unknowns.zero(task.structure, room)
    turn, direction, size, bend, bent, _ = random = jax.random.uniform(jax.random.key(number), blank.end.shape)
    lane = jnp.arange(random.shape[-1])
    wild = jnp.where(lane % 8 == 0, random[5, 0] ** 3, 1.0) * (lane > 0)
    force = wild * task.force * size ** jnp.where(lane % 2 == 0, 0.5, 2.0)
    moment = (2 * bend - 1) * (bent < 0.6) * (2 * jnp.sqrt(force * beam.rod.EI) + 8 * wild * beam.rod.EI / beam.length)
    angle = math.tau * direction
    start = jnp.stack(
        [0 * turn, 0 * turn, wild * math.pi * (2 * turn - 1), force * jnp.cos(angle), force * jnp.sin(angle), moment]
    )

    def shoot(start: Station, index: Index, _: None) -> tuple[Station, Station]:
        end = jnp.stack(march(beam, Cut(*start), interval(beam, index, task.intervals, 4 + 0 * task.intervals))[0])
        return jnp.where(index < task.intervals, end, start), start

    end, starts = scan_first(task.intervals, shoot, start, length=room)
    # The mildest are not shot at all: they set out from the unloaded frame.
    return choose(wild < 0.01, blank, Unknowns(starts, end, blank.free))


class _Newton(NamedTuple):
    unknowns: Unknowns
    segments: Counts
    negatives: Counts
    done: Mask
    lost: Mask
    iterations: Int[Array, ""]


def _solve(task: _Hunt, guesses: Unknowns, known: Found) -> tuple[Entry, Mask]:
    structure, ruler, one = task.structure, task.ruler, jnp.ones(task.intervals.shape[-1])
    poles = task.fingerprint(known.entries.point.unknowns)[..., None]
    counts = (jnp.arange(poles.shape[1]) < known.size)[:, None]

    def deflation(unknowns: Unknowns) -> Lanes:
        """The logarithm of the factor."""
        return jnp.where(
            counts, jnp.log1p(0.3 / (((task.fingerprint(unknowns)[:, None] - poles) ** 2).sum(0) + 1e-30)), 0.0
        ).sum(0)

    def improve(state: _Newton) -> _Newton:
        going = ~state.done & ~state.lost
        mesh = Mesh(task.intervals, state.segments).where(going, segments=0)
        tangent, residuals, gauge = linearise(lambda _: structure, one, state.unknowns, mesh, reversible=False)
        change, negatives = tangent.cancel_one(
            Unknowns(residuals.starts[:, :, 0], residuals.end[:, 0], residuals.free[:, 0])
        )
        size = jnp.maximum(ruler.sizes(change), 2 * ruler.force(change) / task.force).max(0)
        share = jnp.where(size < 1e-4, 1.0, 1 / (1 - jax.jvp(deflation, (state.unknowns,), (change,))[1]))
        share = jnp.clip(share, -divide(0.8, size), divide(0.8, size) + (size == 0))
        unknowns = jax.tree.map(lambda a, b: a + share * b, state.unknowns, change)

        error, own = (
            gauge.error.max(0),
            jnp.maximum(ruler.sizes(unknowns), 2 * ruler.force(unknowns) / task.force).max(0),
        )
        crowded = meshing.crowding(structure.beam, gauge, mesh, _TOLERANCE).max(0) > 1
        done = (size <= 1e-9 * own) & (error <= _TOLERANCE)
        lost = (
            ~(ruler.force(unknowns).max(0) < 4 * task.force)
            | ~(size < jnp.inf)
            | (done & (crowded | (gauge.strain.min(0) <= -1)))
        )
        segments = meshing.next_segments(
            structure.beam, gauge, mesh, _TOLERANCE, size, jnp.zeros((2, *mesh.segments.shape)), size > 0.1
        )
        new = (
            unknowns,
            jnp.where(done, state.segments, jnp.minimum(segments, jnp.where(size > 0.1, 6, MOST_SEGMENTS))),
            negatives,
            done,
            lost,
        )
        return _Newton(*choose(going, new, state[:5]), state.iterations + 1)

    def goes_on(state: _Newton) -> Bool[Array, ""]:
        return (~state.done & ~state.lost).any() & (state.iterations < _ITERATIONS)

    found = lax.while_loop(
        goes_on,
        improve,
        _Newton(guesses, 3 + 0 * task.intervals, jnp.zeros(len(one), int), one < 0, one < 0, jnp.zeros((), int)),
    )
    valid = found.done & ~found.lost & (ruler.force(found.unknowns).max(0) <= task.force * (1 + 1e-9))
    return Entry(Point(found.unknowns, one), Mesh(task.intervals, found.segments), found.negatives), valid


def _merged(task: _Hunt, known: Found, new: Entry, valid: Mask) -> Found:
    """Of the copies of one shape, that which has turned least is kept."""
    states = len(known.entries.negatives)
    both: Entry = jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=-1), known.entries, new)
    valid, prints = jnp.append(jnp.arange(states) < known.size, valid), task.fingerprint(both.point.unknowns)
    same = ((prints[:, :, None] - prints[:, None]) ** 2).sum(0) < _SAME**2
    rank = jnp.argsort(jnp.argsort(abs(both.point.unknowns.starts[0, 2] + both.point.unknowns.end[2]).sum(0)))
    kept = valid & ~(same & valid & (rank < rank[:, None])).any(axis=1)
    order = jnp.argsort(~kept)[:states]
    return Found(jax.tree.map(lambda a: a[..., order], both), kept.sum())
