"""The search for the n-th eigenvalue by Wittrick and Williams' count. Arrays end in an axis of designs.

The negative pivots at a trial value are the number of eigenvalues below it, so bisection misses none, be it repeated or
inside a member. Every trial also solves for an arbitrary load: next to an eigenvalue, the response is its mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.elastic import statics
from jaxbeam.analyses.elastic.eigenproblem import Prestressed, Problem
from jaxbeam.analyses.elastic.linearising import beam_of, refined
from jaxbeam.analyses.joints import numbering
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns
from jaxbeam.analyses.status import RUNNING, Status, first_ending
from jaxbeam.elements.beam_column.gauge import TOLERANCE, levers
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, choose, leading
from jaxbeam.numerics.loops import Index

_REMESH = RUNNING - 1
# Where a mode of the frame is also one of a clamped member, counts much closer than this are rounding.
_WIDTH = 4e-9
_GROWTH = 3.7  # uneven, so that no trial lands on a round eigenvalue
_FARTHEST = 1e24  # times the first guess
_MOST_TRIALS = 400


class Eigenpair(NamedTuple):
    value: Float[Array, "*design"]  # to `_WIDTH`
    mode: Unknowns
    cases: Unknowns  # the prestress
    mesh: Mesh
    status: Int[Array, "*design"]
    needed: Float[Array, "member *design"]  # intervals


class _Bracket(NamedTuple):
    low: Lanes  # negative until zero has been tried
    high: Lanes
    guess: Lanes
    trials: Counts


Task = tuple[Problem, Counts, Counts]  # with the status so far, and which eigenvalue, from 1


def blank(task: Task, room: int) -> Eigenpair:
    problem, status, _ = task
    start = statics.unloaded(problem.structure, status, room)
    cases = jax.tree.map(lambda a: jnp.zeros((len(problem.load_cases), *a.shape)), start.unknowns)
    return Eigenpair(jnp.zeros(status.shape), start.unknowns, cases, start.mesh, status, start.needed)


def search(task: Task, _spare: Index, room: int) -> tuple[Eigenpair, Mask]:
    problem, status, number = task
    load = _arbitrary_load(problem.structure, number, room)

    def on_mesh(state: tuple[Eigenpair, _Bracket]) -> tuple[Eigenpair, _Bracket]:
        """Find the prestress on the present mesh, and count until that mesh is too coarse."""
        pair, bracket = state
        goes = pair.status == _REMESH
        start = statics.unloaded(problem.structure, jnp.where(goes, Status.OK, pair.status), room)._replace(
            mesh=pair.mesh
        )
        found = lax.map(
            lambda weights: statics.solve(problem.structure.scaled(*weights), start, second_order=False),
            problem.load_cases,
        )
        status, mesh = found.status.max(axis=0), pair.mesh._replace(segments=found.mesh.segments.max(axis=0))
        guess = jnp.where(bracket.low < 0, _first_guess(problem, found), bracket.guess)
        status = jnp.where(status == Status.OK, RUNNING, status)
        pair = choose(goes, pair._replace(cases=found.unknowns, mesh=mesh, status=status), pair)
        return lax.while_loop(lambda s: jnp.any(s[0].status == RUNNING), count, (pair, bracket._replace(guess=guess)))

    def count(state: tuple[Eigenpair, _Bracket]) -> tuple[Eigenpair, _Bracket]:
        pair, (low, high, guess, trials) = state
        goes, mesh = pair.status == RUNNING, pair.mesh.where(pair.status == RUNNING, segments=0)
        inside = jnp.where(low > 0, (low + high) / 2, high / _GROWTH)
        value = jnp.where(low < 0, 0.0, jnp.where(high < jnp.inf, inside, jnp.where(low > 0, low * _GROWTH, guess)))
        tangent, _, gauge = Prestressed(problem, pair.cases, mesh).linearise(value, reversible=False)
        mode, negatives = tangent.cancel_one(load)

        finer, needed = refined(tangent.structure, gauge, mesh, room)
        coarse = (finer.intervals > mesh.intervals).any(axis=0)
        counts = goes & (needed <= mesh.intervals).all(axis=0) & (gauge.error <= 2 * TOLERANCE).all(axis=0)
        above = negatives >= number
        bracket = _Bracket(
            jnp.where(counts & ~above, value, low), jnp.where(counts & above, value, high), guess, trials + goes
        )
        endings = [
            ((needed > finer.intervals).any(axis=0), Status.UNRESOLVED),
            (coarse, _REMESH),
            (counts & (low < 0) & (negatives > 0), Status.BUCKLED),
            (bracket.high - bracket.low <= _WIDTH * bracket.low, Status.OK),
            (counts & ((guess == jnp.inf) | (bracket.low > _FARTHEST * guess)), Status.NO_MODES),
            (trials >= _MOST_TRIALS, Status.NO_CONVERGENCE),
        ]
        status = first_ending(pair.status, endings)
        # A trial that lands on the eigenvalue itself has no finite response; the one before it is near enough.
        finite = jnp.isfinite(mode.end).all(axis=(0, 1))
        found = Eigenpair(value, choose(finite, mode, pair.mode), pair.cases, finer, status, needed)
        return choose(goes, found._replace(cases=None), pair._replace(cases=None))._replace(cases=pair.cases), bracket

    zero = jnp.zeros(status.shape)
    pair = blank(task, room)._replace(status=jnp.where(status == Status.OK, _REMESH, status))
    bracket = _Bracket(zero - 1, zero + jnp.inf, zero, jnp.zeros_like(status))
    pair, _ = lax.while_loop(lambda s: jnp.any(s[0].status == _REMESH), on_mesh, (pair, bracket))
    return pair, zero > 0


def _first_guess(problem: Problem, prestress: statics.Found) -> Lanes:
    """About the lowest eigenvalue of the weakest member, or infinity if there can be none."""
    structure, masses = problem.structure, problem.masses
    beam = beam_of(structure)
    if masses is not None:
        mass = masses.members * beam.length + masses.nodes[numbering(structure.layout).ends].sum(axis=0)
        return 2.3 / (mass * beam.length**3 / beam.rod.EI).max(axis=0)
    # The axial force of a beam that carries its load across is rounding, and must not buckle it.
    end = prestress.unknowns.end[-1]
    forces = abs(prestress.unknowns.starts[-1, 0, 3:]) + abs(end[3:])
    rounding = 1e-9 * (forces[0] + forces[1] + forces[2] / beam.length.max(axis=0)).max(axis=0)
    rounding += 1e-14 * (beam.rod.EA * (abs(end[0]) + abs(end[1])) / beam.length).max(axis=0)
    compression = prestress.compression[-1] + levers(beam.scaled(0.0, 1.0))
    return 2.3 / (jnp.where(compression > rounding, compression, 0.0) * beam.length**2 / beam.rod.EI).max(axis=0)


def _arbitrary_load(structure: Structure, number: Counts, room: int) -> Unknowns:
    """Forces and couples on every station, different for each mode, so that a repeated eigenvalue gets several."""
    beam, shape = structure.beam, Unknowns.zero(structure, room)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (room + 1, 3, len(beam.length)))
    force = (beam.rod.EI / beam.length**2).min(axis=0) + 0 * beam.length
    loads = jnp.stack([force, force, force * beam.length]) * jnp.sin(leading(phases, shape.starts) * number)
    # An interval's gap loads its end, so the members' starts are loaded through the joints.
    at_nodes = jnp.zeros((3, len(structure.layout.nodes), len(number)))
    joints = numbering(structure.layout).collect(jnp.concatenate([loads[0], 0 * loads[0]]), at_nodes)
    return Unknowns(jnp.concatenate([0 * loads[1:], loads[1:]], axis=1), shape.end, joints)
